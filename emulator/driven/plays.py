"""Compiles what a controller plays in one go: its layers, their times and their noise."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby

from msgspec.structs import replace

from emulator.circuit.gates import Kind, kind_of, takes_time
from emulator.circuit.parsing import parse_circuit
from emulator.circuit.tree import Block, Circuit, SourceFile, Statement
from emulator.common.looped import Looped
from emulator.config.schema import CircuitRack
from emulator.device.stabilizer.settings import Action
from emulator.programs.circuits.layers import Layer
from emulator.programs.circuits.noise import RackNoise, without_noise
from emulator.programs.circuits.schedule import LayerSchedule, Placed
from emulator.programs.circuits.unrolling import Sections, Unrolling
from protocol.wire.clock import QUAD
from protocol.wire.message import words_for

_NO_DECISIONS = (
    "the controller makes the decisions, so a play has no condition, feedback, wait, retry or "
    "task; play the gates by themselves, in the shots that need them"
)


@dataclass(frozen=True, eq=False)
class TimedLayer:
    """Holds a layer with its noise, in the order in which the ring's device performs it.

    Attributes:
        leading: The operations that start no later than its last measurement.
        trailing: The others.
        ticks: Its length, in the clock's ticks.
        results: How many results it gives. They leave together.
        readout_ticks: The time from its start until they leave.
    """

    leading: list[Action]
    trailing: list[Action]
    ticks: int
    results: int
    readout_ticks: int


def parse_plays(name: str, text: str, may_be_empty: bool) -> Circuit:
    """Parses a play, or a file of plays. Raises InputError, with the line at fault."""
    return parse_circuit(name, text, may_be_empty)


def playable(file: SourceFile, block: Block, rack: CircuitRack) -> Circuit:
    """Returns a block as a circuit of its own. Raises InputError if a device cannot play it."""
    circuit = Circuit(file, Block(1, block.line, body=_operations(file, block)), {}, {})
    if circuit.root.operations > rack.limits.operations:
        file.refuse(
            max(circuit.root.body, key=lambda entry: entry.operations).line,
            "unrolled, this play has more operations than limits.operations, which is "
            f"{rack.limits.operations:,}; shorten it, or raise that limit",
        )
    return circuit


def has_timed_gates(statements: Iterable[Statement]) -> bool:
    """Returns whether any is a gate, a reset or a measurement. Channels and heralds are not."""
    return any(takes_time(statement.name) and statement.qubits for statement in statements)


class TimedPlay:
    """Describes a compiled play.

    It holds all of its `qubits` from its first layer until its last has ended.

    Attributes:
        noise: The source of its gates' noise: "circuit", "rack" or "none". None if it has no gates.
        ticks: Its length, in the clock's ticks of 1/6 ns. They are not Stim's TICKs.
    """

    def __init__(self, circuit: Circuit, rack: CircuitRack, noise: str) -> None:
        self.noise = noise if has_timed_gates(circuit.statements) else None
        self.qubits, self.has_rotations = circuit.qubits, bool(circuit.rotations)
        (section,) = Sections(circuit, Unrolling()).all
        timed = partial(_timed, circuit, rack, noise)
        self.layers: Looped[TimedLayer] = section.layers.map(timed)
        self.ticks = self.layers.total(lambda layer: layer.ticks)
        self.results = self.layers.total(lambda layer: layer.results)
        self.words = self.layers.total(lambda layer: words_for(layer.results))
        distinct = self.layers.values
        self.widest_words = max((words_for(layer.results) for layer in distinct), default=0)
        actions = (action for layer in distinct for action in layer.leading + layer.trailing)
        self.may_leak = any(action.operation.name == "LEAKAGE" for action in actions)


def _operations(file: SourceFile, block: Block) -> list[Statement | Block]:
    """Returns a block's passes without detectors and observables, which are the controller's."""
    if block.decides:
        file.refuse(block.line, _NO_DECISIONS)
    body: list[Statement | Block] = []
    for entry in block.body:
        if isinstance(entry, Block):
            body += _operations(file, entry)
        elif entry.name == "TICK" or kind_of(entry.name) != Kind.ANNOTATION:
            if entry.condition or entry.asks or entry.discards:
                file.refuse(entry.line, _NO_DECISIONS)
            body.append(Statement(entry.operation, entry.line) if entry.into else entry)
    if block.count == 1 or not body:
        return body
    return [Block(block.count, block.line, body=body)]


def _timed(circuit: Circuit, rack: CircuitRack, noise: str, layer: Layer) -> TimedLayer:
    statements = [*(layer.statements if noise == "circuit" else without_noise(layer.statements))]
    lasts = has_timed_gates(statements)
    if noise == "rack" and lasts:
        statements = RackNoise(rack, circuit.qubits, statements).statements
    schedule = LayerSchedule(statements, rack.timing, circuit.has_else)
    placed = sorted(schedule.placed, key=lambda part: part.start)
    reading = [part for part in placed if part.result is not None]
    leading = [part for part in placed if not reading or part.start <= reading[-1].start]
    ends = (schedule.elapsed(part.start) + part.quads for part in reading)
    return TimedLayer(
        leading=[*_actions(statements, leading)],
        trailing=[*_actions(statements, placed[len(leading) :])],
        ticks=QUAD * sum(schedule.level_quads) if lasts else 0,
        results=len(reading),
        readout_ticks=QUAD * max(ends, default=0),
    )


def _actions(statements: Sequence[Statement], placed: list[Placed]) -> Iterator[Action]:
    """Joins the targets of a statement that start together."""
    for (_, rank), together in groupby(placed, lambda part: (part.start, part.statement)):
        parts, whole = [*together], statements[rank].operation
        groups = tuple(whole.groups[part.group] for part in parts)
        places = tuple(part.result for part in parts if part.result is not None)
        yield Action(rank, replace(whole, groups=groups, tag=""), places)
