"""Gives each fault that the device has noted its line in the file, its time and its place."""

from functools import cache
from itertools import islice
from typing import NamedTuple

from emulator.circuit.gates import HERALDS, Kind, kind_of
from emulator.circuit.tree import Statement
from emulator.device.strikes import DeviceFault, Source
from emulator.explaining.activities import ActivityLog, PlayedStep
from emulator.explaining.history import TrueFault
from emulator.explaining.layer_map import LayerMap, Slot, StepIndex
from emulator.explaining.places import Places
from emulator.programs.circuits.layers import Layer
from emulator.programs.circuits.source import CircuitSource
from protocol.wire.clock import TICKS_PER_NS

_RACK_CAUSES = {
    "X_ERROR": "readout's back-action",
    "Z_ERROR": "readout's back-action",
    "DEPOLARIZE1": "gate error",
    "DEPOLARIZE2": "gate error",
    "LEAKAGE": "leakage",
}


class LayerInShot(NamedTuple):
    """Holds one layer, as one shot plays it."""

    section: int
    task: int | None
    map: LayerMap
    written: Layer  # with the file's lines
    steps: list[PlayedStep]
    round: int
    first_result: int


class FaultNamer:
    """Names the faults of one job's shots."""

    def __init__(self, source: CircuitSource, index: StepIndex, places: Places) -> None:
        self._source, self._index, self._places = source, index, places
        has_circuit_noise = source.played.noise == "circuit"
        self._lines = cache(lambda layer, written: layer.file_lines(written, has_circuit_noise))

    def name(
        self, noted: DeviceFault, layer: LayerInShot, step_index: int, log: ActivityLog
    ) -> tuple[Slot, TrueFault]:
        """Returns the slot of the layer that a fault precedes, and the fault.

        A misread result has the slot of its measurement.
        """
        step, layer_map = layer.steps[step_index], layer.map
        lines, place = self._lines(layer_map, layer.written), self._places.of_section[layer.section]
        result = None if noted.result is None else noted.result - layer_map.first_result_bit
        qubits = tuple(dict.fromkeys(target.qubit for target in noted.group))
        if noted.source == Source.OPERATION and layer_map.statements[noted.rank].name == "MPAD":
            qubits = ()
        sequencers = (self._index.sequencer_of[qubit] for qubit in qubits)
        sequencer = next(sequencers, None) or next(iter(step.sequence.waveforms))
        time = step.start(sequencer)
        words = [f"{target.pauli}{target.qubit}" for target in noted.paulis]
        words += [f"qubit {qubit} leaks" for qubit in noted.leaked]
        line: int | None
        if noted.source == Source.OPERATION:
            statement = layer_map.statements[noted.rank]
            slot, line = _slot_after(layer_map, noted, result, step_index), lines[noted.rank]
            cause = _cause(statement, self._source.played.noise == "rack")
            if result is not None:
                words.append("herald" if statement.name in HERALDS else "misread result")
        elif noted.source == Source.BURST:
            slot, line, cause = layer_map.next_use(qubits[0], step_index + 1), None, "burst"
            time += step.ticks
        else:
            slot = layer_map.next_use(qubits[0], step_index)
            held_up = (rank for rank, sites in layer_map.sites.items() if step_index in dict(sites))
            line = next((lines[rank] for rank in held_up), None) or self._next_line(layer.section)
            cause = f"decay in a stall of {step.sequence.stalls[sequencer] / TICKS_PER_NS:,.0f} ns"
            loop = log.loop_just_left(sequencer, layer.task)
            place = loop or self._places.stall(layer.section, line)
        return slot, TrueFault(
            " ".join(words),
            cause,
            line or None,
            qubits,
            time,
            layer.round,
            place,
            noted.paulis,
            None if result is None else layer.first_result + result,
            is_leak=bool(noted.leaked),
            is_from_burst=noted.source == Source.BURST,
        )

    def _next_line(self, section: int) -> int | None:
        """Returns the first line from a section on. A step that only branches has none."""
        sections = islice(self._source.with_lines.all, section, None)
        layers = (layer for later in sections for layer in later.layers.counts())
        lines = (statement.line for layer in layers for statement in layer.statements)
        return next(filter(None, lines), None)


def _slot_after(layer: LayerMap, noted: DeviceFault, result: int | None, step_index: int) -> Slot:
    rank, statement = noted.rank, layer.statements[noted.rank]
    if result is not None:
        return Slot(rank, result - sum(earlier.results for earlier in layer.statements[:rank]))
    groups = statement.operation.groups
    if kind_of(statement.name) == Kind.NOISE:
        return Slot(rank, len(groups))
    performed = [(group, site.step) for group, site in zip(groups, layer.sites[rank], strict=True)]
    return Slot(rank, 1 + performed.index((noted.group, step_index)))


def _cause(statement: Statement, is_rack_noise: bool) -> str:
    name, kind = statement.name, kind_of(statement.name)
    if kind == Kind.UNITARY:
        return f"a leaked qubit in {name}"
    if name == "PAULI_CHANNEL_1" and not statement.line:
        return "decay"
    if not is_rack_noise:
        return name
    return "readout error" if kind == Kind.MEASUREMENT else _RACK_CAUSES.get(name, name)
