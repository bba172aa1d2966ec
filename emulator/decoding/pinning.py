"""Lets Stim model parities that are random in the circuit that it is given.

That happens where S stands in for T, and where only a verdict makes an observable certain. Stim
refuses such a circuit, yet what a fault flips is still plain: follow its Pauli through the gates
and the measurements. To *pin* a parity is to hide each measurement and reset from it, so that Stim
does just that.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import stim

from emulator.circuit.for_stim import exact_text
from emulator.decoding.faults import FaultModel
from emulator.decoding.pieces import Fault, Piece, Symptom


class _Instruction(NamedTuple):
    """Holds one instruction's text, and the qubits that it collapses."""

    text: str
    collapsed: set[int] | None  # the qubits, if it measures or resets
    is_reset: bool


class _Repeat(NamedTuple):
    """Holds a loop of instructions."""

    passes: int
    body: "list[_Instruction | _Repeat]"


def pinned_model(
    circuit: stim.Circuit, make: Callable[[stim.Circuit], stim.DetectorErrorModel]
) -> stim.DetectorErrorModel:
    """Returns the error model that `make` gives once all random parities are pinned.

    Stim can pin only observables, so each random detector temporarily becomes an observable.
    """
    pinned = _with_pinned_observables(circuit)
    if not (random := _random_detectors(pinned)):
        return make(pinned)
    first = circuit.num_observables
    observable_of = {detector: first + place for place, detector in enumerate(random)}
    dem = make(_with_pinned_observables(_with_detectors_as_observables(circuit, observable_of)))

    def restored(symptom: Symptom) -> Symptom:
        further = (random[k - first] for k in symptom.observables if k >= first)
        observables = tuple(k for k in symptom.observables if k < first)
        return Symptom(tuple(sorted([*symptom.detectors, *further])), observables)

    contents, lines = Piece(dem).contents, []
    for fault in (*contents.faults, *contents.undetected):
        lines.append(Fault(fault.chance, fault.tag, tuple(map(restored, fault.symptoms))).text())
    model = stim.DetectorErrorModel("\n".join(lines))
    for line in dem:  # which has no loop, as its circuit has none
        is_further = line.type == "logical_observable" and line.targets_copy()[0].val >= first
        if line.type != "error" and not is_further:
            model.append(line)
    if model.num_observables < first:
        model += stim.DetectorErrorModel(f"logical_observable L{first - 1}")
    return model


def _random_detectors(circuit: stim.Circuit) -> list[int]:
    """Returns the detectors that are random, for which a noiseless model has a fault."""
    dem = circuit.without_noise().detector_error_model(allow_gauge_detectors=True)
    faults = FaultModel(dem).touching(0, dem.num_detectors)
    symptoms = ((symptom, shift) for fault, shift in faults for symptom in fault.symptoms)
    return sorted({number + shift for symptom, shift in symptoms for number in symptom.detectors})


def _with_detectors_as_observables(
    circuit: stim.Circuit, observable_of: dict[int, int]
) -> stim.Circuit:
    """Turns those detectors into observables. Each stays as a detector that reads nothing."""
    changed, numbers = stim.Circuit(), itertools.count()

    def add(block: stim.Circuit) -> None:
        for line in block:
            if isinstance(line, stim.CircuitRepeatBlock):
                for _ in range(line.repeat_count):
                    add(line.body_copy())
            elif line.name == "DETECTOR" and (number := next(numbers)) in observable_of:
                changed.append("DETECTOR", [], line.gate_args_copy(), tag=line.tag)
                changed.append("OBSERVABLE_INCLUDE", line.targets_copy(), observable_of[number])
            else:
                changed.append(line)

    add(circuit)
    return changed


def _with_pinned_observables(circuit: stim.Circuit) -> stim.Circuit:
    """Returns the circuit with Pauli targets that hide each collapse from its observables.

    Each fault flips the same detectors and observables as before. Passes that get the same targets
    stay a loop.
    """
    read, ticks = _read(circuit), itertools.count(1)
    marked = stim.Circuit("\n".join(["TICK", *_with_ticks(read)]))
    regions = marked.detecting_regions(targets=["L"], ignore_anticommutation_errors=True)

    def pins(tick: int, qubits: set[int] | range) -> Iterator[str]:
        """Cancels, or restores, what the observables depend on at those qubits."""
        for target, by_tick in regions.items():
            touched = by_tick[tick].pauli_indices() if tick in by_tick else []
            if paulis := [f"{'_XYZ'[by_tick[tick][q]]}{q}" for q in touched if q in qubits]:
                yield f"OBSERVABLE_INCLUDE({target.val}) {' '.join(paulis)}"

    def pinned(block: list[_Instruction | _Repeat]) -> Iterator[str]:
        for item in block:
            if isinstance(item, _Repeat):
                passes = ["\n".join(pinned(item.body)) for _ in range(item.passes)]
                for text, alike in itertools.groupby(passes):
                    yield f"REPEAT {len([*alike])} {{\n{text}\n}}"
            else:
                pin_lines = [] if item.collapsed is None else [*pins(next(ticks), item.collapsed)]
                yield from (*(() if item.is_reset else pin_lines), item.text, *pin_lines)

    return stim.Circuit("\n".join([*pins(0, range(circuit.num_qubits)), *pinned(read)]))


def _read(circuit: stim.Circuit) -> list[_Instruction | _Repeat]:
    block: list[_Instruction | _Repeat] = []
    for line in circuit:
        if isinstance(line, stim.CircuitRepeatBlock):
            block.append(_Repeat(line.repeat_count, _read(line.body_copy())))
        elif line.name != "TICK":
            gate, qubits = stim.gate_data(line.name), None
            measures = gate.produces_measurements and not gate.name.startswith(("MPAD", "HER"))
            if gate.is_reset or measures:
                qubits = {target.qubit_value for target in line.targets_copy()}
            block.append(_Instruction(exact_text(line), qubits, gate.is_reset))
    return block


def _with_ticks(block: list[_Instruction | _Repeat]) -> Iterator[str]:
    """Yields a block's lines, with a TICK after each collapse."""
    for item in block:
        if isinstance(item, _Repeat):
            yield from (f"REPEAT {item.passes} {{", *_with_ticks(item.body), "}")
        else:
            yield item.text if item.collapsed is None else f"{item.text}\nTICK"
