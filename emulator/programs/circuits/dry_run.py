"""Asks the device's simulator two things that depend on how it plays a circuit, with no rack.

They are how wide the circuit's rotations make it, and what it reports of an observable's Pauli
targets in a shot with no error. Both follow from the order in which the sequencers play.
"""

from collections.abc import Iterator
from functools import cache, reduce
from itertools import accumulate, groupby
from operator import xor
from typing import NamedTuple

from emulator.circuit.gates import ERASURES
from emulator.circuit.operation import Operation, zeros
from emulator.circuit.tree import Formula
from emulator.config.schema import CircuitRack
from emulator.device.stabilizer.batch_reference import BatchReference
from emulator.device.stabilizer.lowering import RowLayout
from emulator.device.stabilizer.reference import ReferenceRuns
from emulator.device.stabilizer.settings import Action
from emulator.device.stabilizer.states import FramedStates, Lowered
from emulator.device.stabilizer.subsystems import OperationRun
from emulator.device.stabilizer.vector_memory import VectorMemory
from emulator.instruments.settings import Outcome
from emulator.programs.circuits.played import PlayedCircuit
from emulator.programs.circuits.schedule import LayerSchedule, Moment, Placed
from emulator.programs.circuits.steps import LayerPulses
from protocol.batches.batch import Batch
from protocol.wire.message import WORD_BITS, words_for

_SHOT = Batch(0, 1)
_WAIT_PASSES = 4  # for which the width is followed


class _Guarded(NamedTuple):
    """Operations of one layer that are played together, or not at all."""

    formula: Formula | None
    control: int | None  # the offset of the result that decides it, from the layer's first
    places: list[int]  # of its results in the layer
    lowered: Lowered


class DryRun:
    """Plays the layers of a circuit in the device's own order."""

    def __init__(self, played: PlayedCircuit, rack: CircuitRack) -> None:
        self._circuit, self._sections, self._rack = played.circuit, played.sections, rack
        self._layers = dict(zip(played.sections.all, played.steps.by_section, strict=True))
        widest = max(layer.results for layer in played.sections.layers)
        self._layout = RowLayout(
            self._circuit.qubits,
            words_for(widest),
            observable_words=words_for(self._circuit.observables),
        )
        lines = enumerate(played.steps.lines.values())
        self._line_of = {qubit: number for number, line in lines for qubit in line.qubits}
        self._pieces = cache(self._cut)

    def amplitudes(self) -> int:
        """Returns how many amplitudes a shot needs room for, in all its clusters.

        It follows the paths on which all verdicts and named bits are 0 and all are 1, and refuses a
        circuit with too wide a cluster. It keeps no amplitudes, so even a far too wide circuit
        costs little.
        """
        runs, memories, stretch_of = ReferenceRuns(), list[VectorMemory](), cache(self._stretch)
        sources = enumerate(self._sections.verdicts.observable_of)
        bits = (variable for variable, source in sources if isinstance(source, str))
        for true_variables in (
            frozenset[int](),
            frozenset([*range(self._circuit.observables), *bits]),
        ):
            reference, memory = BatchReference(runs, _SHOT.all), VectorMemory()
            for pulses, formulas in self._on_path(true_variables):
                for placed in reference.follow(
                    _SHOT.all, stretch_of(pulses, formulas)
                ).vector_steps:
                    memory.place(_SHOT.all, placed.step)
            memories.append(memory)
        width, limit = max(memory.width for memory in memories), self._rack.limits.active_qubits
        if width > limit:
            self._circuit.refuse(
                self._circuit.rotations[0].line,
                f"the circuit's T gates and rotations need a width of {width}, counted in "
                f"entangled active qubits, and limits.active_qubits is {limit}; measure each "
                "magic state before making more, or raise that limit",
            )
        return max(memory.amplitudes for memory in memories)

    def sums_with_pauli_targets(self) -> list[int]:
        """Returns the sum of each observable's results and the device's report on its targets.

        It plays one noiseless shot of a circuit of Clifford gates.
        """
        logic, holds = self._sections.logic, self._sections.logic.holds
        states = FramedStates(self._layout, ReferenceRuns(), most_width=0, seed=0, batch=_SHOT)
        sums, true_variables, record = [0] * self._circuit.observables, set[int](), list[int]()
        before = list[list[int]]()  # the sums at the start of each attempt that is under way
        ends: list[int] = []  # of each task, in the record
        is_rejected = False  # by the condition of a retry, in the attempt under way
        for section in self._sections.all:
            if not holds(section.guard, true_variables):
                continue
            if section.imports:
                imported = {slot: record[ends[n] - back] for slot, n, back, _ in section.imports}
                record += (imported.get(slot, 0) for slot in range(max(imported), 0, -1))
            if section.ends_task:
                ends.append(len(record))
            if section.begins_attempt:
                before.append([*sums])
            for ask in (ask for ask in section.asks if holds(ask.guard, true_variables)):
                true_variables |= {
                    v for k, v in zip(ask.observables, ask.variables, strict=True) if sums[k]
                }
            first = len(record)
            for layer, pulses, _ in self._layers[section]:
                start = len(record)
                record += [0] * layer.results
                for piece in self._pieces(pulses):
                    if piece.formula and piece.formula.bits:
                        section.set_bits(logic, true_variables, record[first:])
                    is_played = not piece.formula or holds(
                        section.conditions[piece.formula], true_variables
                    )
                    if is_played and (piece.control is None or record[start + piece.control]):
                        words = states.frames.blank_results(words_for(len(piece.places)))
                        states.sample(_SHOT.all, piece.lowered, words)
                        for bit, place in enumerate(piece.places):
                            record[start + place] = _bit(words[:, 0].tolist(), bit)
                for include, offsets in layer.includes:
                    results = (record[start + offset] for offset in offsets)
                    sums[include.observable or 0] ^= reduce(xor, results, 0)
            section.set_bits(logic, true_variables, record[first:])
            record += [0] * section.zeros
            for node, outcome in section.checks:
                is_rejected |= outcome == Outcome.REJECT and holds(node, true_variables)
            if section.order:
                if is_rejected and section.order.variable is not None:
                    true_variables.add(section.order.variable)
                    sums = before[-1]
                before.pop()
                is_rejected = False
        reported = states.pauli_target_words()[:, 0].tolist()
        return [total ^ _bit(reported, k) for k, total in enumerate(sums)]

    def _on_path(
        self, true_variables: frozenset[int]
    ) -> Iterator[tuple[LayerPulses, frozenset[Formula]]]:
        """Yields each layer that is played where those variables are 1, and what holds there."""
        holds = self._sections.logic.holds
        for section in (
            section for section in self._sections.all if holds(section.guard, true_variables)
        ):
            held = frozenset(
                formula
                for formula, node in section.conditions.items()
                if holds(node, true_variables)
            )
            for _ in range(_WAIT_PASSES if section.varies else 1):
                for _, pulses, _ in self._layers[section]:
                    yield pulses, held.intersection(piece.formula for piece in self._pieces(pulses))

    def _stretch(self, pulses: LayerPulses, held: frozenset[Formula]) -> OperationRun:
        pieces = (
            piece for piece in self._pieces(pulses) if not piece.formula or piece.formula in held
        )
        return OperationRun(
            tuple(operation for piece in pieces for operation in piece.lowered.stretch.operations)
        )

    def _cut(self, pulses: LayerPulses) -> list[_Guarded]:
        statements = pulses.statements
        starts = [0, *accumulate(statement.results for statement in statements)]

        def condition(placed: Placed) -> tuple[Formula | None, int | None]:
            statement = statements[placed.statement]
            return statement.formula, starts[
                placed.statement
            ] - statement.look_back if statement.look_back else None

        def order(placed: Placed) -> tuple[Moment, int, int]:
            qubits = statements[placed.statement].qubits[placed.group]
            return placed.start, placed.statement, self._line_of[qubits[0]] if qubits else 0

        def acts(placed: Placed) -> bool:
            is_target = statements[placed.statement].has_pauli_targets
            return bool(placed.quads) or placed.result is not None or is_target

        schedule = LayerSchedule(statements, self._rack.timing, self._circuit.has_else)
        pieces = []
        for key, run in groupby(sorted(filter(acts, schedule.placed), key=order), condition):
            actions, places = [], list[int]()
            for placed in run:
                whole = statements[placed.statement].operation
                index = whole.arguments if whole.name == "OBSERVABLE_INCLUDE" else ()
                single = Operation(
                    whole.name, index, (whole.groups[placed.group],), angles=whole.angles
                )
                result_places = () if placed.result is None else (len(places),)
                actions.append(
                    Action(0, zeros(1) if whole.name in ERASURES else single, result_places)
                )
                places += [] if placed.result is None else [placed.result]
            reading = (n for word in range(words_for(len(places))) for n in self._layout.read(word))
            pieces.append(_Guarded(*key, places, Lowered.of(self._layout, actions, reading)))
        return pieces


def _bit(words: list[int], number: int) -> int:
    return words[number // WORD_BITS] >> (number % WORD_BITS) & 1
