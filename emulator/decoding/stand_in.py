"""Lets Stim model a circuit in which S stands in for T.

Such a circuit's observables may be random where the true one's are certain, and Stim then refuses
it. What a fault flips is still plain: follow its Pauli through the gates and the measurements.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import stim

from emulator.circuit.for_stim import exact_text


class _Instruction(NamedTuple):
    text: str
    collapsed: set[int] | None  # the qubits, if it measures or resets
    is_reset: bool


class _Repeat(NamedTuple):
    passes: int
    body: "list[_Instruction | _Repeat]"


def is_certain_without_noise(circuit: stim.Circuit) -> bool:
    """Whether every detector and observable is. Stim finds that out far sooner with no faults."""
    try:
        circuit.without_noise().detector_error_model()
    except ValueError:
        return False
    return True


def with_pinned_observables(circuit: stim.Circuit) -> stim.Circuit:
    """Returns the circuit with Pauli targets that hide each collapse from its observables.

    Each fault flips the same detectors and observables as before. Passes that get the same targets
    stay a loop, so that the model of a wait can be stretched.
    """
    read, ticks = _read(circuit), itertools.count(1)
    marked = stim.Circuit("\n".join(["TICK", *_with_ticks(read)]))
    regions = marked.detecting_regions(targets=["L"], ignore_anticommutation_errors=True)

    def pins(tick: int, qubits: set[int] | range) -> Iterator[str]:
        """Cancels, or restores, what the observables depend on at those qubits."""
        for target, own in regions.items():
            touched = own[tick].pauli_indices() if tick in own else []
            if paulis := [f"{'_XYZ'[own[tick][q]]}{q}" for q in touched if q in qubits]:
                yield f"OBSERVABLE_INCLUDE({target.val}) {' '.join(paulis)}"

    def pinned(block: list[_Instruction | _Repeat]) -> Iterator[str]:
        for each in block:
            if isinstance(each, _Repeat):
                passes = ["\n".join(pinned(each.body)) for _ in range(each.passes)]
                for text, alike in itertools.groupby(passes):
                    yield f"REPEAT {len([*alike])} {{\n{text}\n}}"
            else:
                own = [] if each.collapsed is None else [*pins(next(ticks), each.collapsed)]
                yield from (*(() if each.is_reset else own), each.text, *own)

    return stim.Circuit("\n".join([*pins(0, range(circuit.num_qubits)), *pinned(read)]))


def _read(circuit: stim.Circuit) -> list[_Instruction | _Repeat]:
    block: list[_Instruction | _Repeat] = []
    for each in circuit:
        if isinstance(each, stim.CircuitRepeatBlock):
            block.append(_Repeat(each.repeat_count, _read(each.body_copy())))
        elif each.name != "TICK":
            gate, qubits = stim.gate_data(each.name), None
            measures = gate.produces_measurements and not gate.name.startswith(("MPAD", "HER"))
            if gate.is_reset or measures:
                qubits = {target.qubit_value for target in each.targets_copy()}
            block.append(_Instruction(exact_text(each), qubits, gate.is_reset))
    return block


def _with_ticks(block: list[_Instruction | _Repeat]) -> Iterator[str]:
    """A TICK marks the end of each collapse."""
    for each in block:
        if isinstance(each, _Repeat):
            yield from (f"REPEAT {each.passes} {{", *_with_ticks(each.body), "}")
        else:
            yield each.text if each.collapsed is None else f"{each.text}\nTICK"
