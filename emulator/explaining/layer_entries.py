"""Adds one layer's operations to a shot's history, as they were played, with faults between."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from typing import NamedTuple

from msgspec.structs import replace

from emulator.circuit.operation import Group, Operation, Target, zeros
from emulator.circuit.tree import Formula, Statement
from emulator.explaining.fault_naming import LayerInShot
from emulator.explaining.history import (
    Decision,
    Entry,
    Feedback,
    Include,
    Misread,
    ShotHistory,
    TrueFault,
)
from emulator.explaining.layer_map import Slot, StepIndex

_PAULIS = "X", "Y", "Z"
_LOOKED_BACK = "rec"  # stands for the result of `CX rec[-1] 0` in a decision, as a named bit would


class BlockReach(NamedTuple):
    """Says what a block acts on, and adds to."""

    qubits: frozenset[int]
    observables: frozenset[int]


class EntryWriter:
    """Writes the layers of one shot, whose measurement results are `results`.

    Attributes:
        imported: The results of earlier tasks that the look-backs at a task's start stand for.
    """

    def __init__(self, history: ShotHistory, index: StepIndex, results: Sequence[int]) -> None:
        self._history, self._index, self._results = history, index, results
        self._bits: dict[str, int] = {}  # the result that each named bit holds
        self.imported: dict[int, int] = {}

    def write(self, layer: LayerInShot, faults: Mapping[Slot, list[TrueFault]]) -> None:
        if faults or not layer.map.is_plain:
            self._history.entries += self._entries(layer, faults)
        else:
            self._history.entries += layer.map.operations
        self._history.measured += layer.map.measured
        self._history.result_rounds += [layer.round] * len(layer.map.measured)

    def decide_block(self, formula: Formula, value: int, reach: BlockReach, round_: int) -> None:
        results, bits = len(self._history.measured), self._bits_of(formula)
        qubits, observables = reach
        decision = Decision(
            formula.terms, bits, value, formula.word, qubits, results, round_, observables
        )
        self._history.entries.append(decision)
        self._history.decisions.append(decision)

    def _bits_of(self, formula: Formula) -> dict[str, int]:
        return {name: self._bits[name] for name in formula.bits if name in self._bits}

    def _entries(
        self, layer: LayerInShot, faults: Mapping[Slot, list[TrueFault]]
    ) -> Iterator[Entry]:
        """Cuts each statement at its faults, and yields every piece after the faults before it."""
        count, struck = layer.first_result, {slot.rank for slot in faults}
        for rank, statement in enumerate(layer.map.statements):
            size, whole = len(statement.operation.groups), layer.map.noiseless[rank]
            cuts = [slot.group for slot in faults if slot.rank == rank] if rank in struck else []
            misread = {
                fault.result - count: fault
                for group in cuts
                for fault in faults[Slot(rank, group)]
                if fault.result is not None
            }
            bounds = sorted({0, size, *cuts, *(group + 1 for group in misread)})
            for start, end in zip(bounds, [*bounds[1:], size], strict=True):
                yield from faults.get(Slot(rank, start), ())
                if start == size:
                    if whole and not size:
                        yield whole
                elif statement.has_pauli_targets:
                    targets = statement.operation.bare(statement.operation.groups[start:end])
                    self._history.includes.append(Include(statement.observable or 0, (), targets))
                    yield self._history.includes[-1]
                elif whole and start in misread:
                    yield Misread(whole.bare(whole.groups[start:end]), misread[start])
                    self._store(statement, count)
                elif whole:
                    yield from self._as_played(layer, rank, range(start, end), count)
            count += statement.results
        yield from faults.get(Slot(len(layer.map.statements), 0), ())

    def _as_played(
        self, layer: LayerInShot, rank: int, groups: range, count: int
    ) -> Iterator[Entry]:
        """Yields a statement's groups as they were played. `count` results come before it."""
        statement, whole = layer.map.statements[rank], layer.map.noiseless[rank]
        assert whole

        def was_played(group: int) -> bool:
            if not statement.condition:
                return True
            step_index, sequencer = layer.map.sites[rank][group]
            step = layer.steps[step_index]
            waveforms = step.sequence.waveforms
            wanted = self._index.waveforms[step.number][sequencer]
            return sequencer in waveforms and bool(waveforms[sequencer][step.position] == wanted)

        controls = self._controls(statement, count)
        results_of_one = sum(
            self._results[result] for result in controls if result < len(self._results)
        )
        for is_played, alike in groupby(groups, was_played):
            operation = replace(whole, groups=tuple(whole.groups[group] for group in alike))
            # The feedback entries play the gate if their parity is 1, and this makes up the rest.
            needs_gate = is_played != results_of_one % 2
            if statement.formula or (statement.look_back and needs_gate):
                yield self._decide_gate(statement, operation, is_played, count, layer.round)
            yield from (Feedback(operation, result) for result in controls)
            if needs_gate:
                yield operation
                self._store(statement, count)
            elif statement.results:
                yield zeros(len(operation.groups))

    def _decide_gate(
        self, statement: Statement, operation: Operation, value: int, count: int, round_: int
    ) -> Decision:
        targets = [target.qubit for group in operation.groups for target in group]
        paulis: Group = ()
        if statement.name in _PAULIS:
            paulis = tuple(Target(qubit, statement.name) for qubit in targets)
        controls, formula = self._controls(statement, count), statement.formula
        decision = Decision(
            formula.terms if formula else (_LOOKED_BACK,),
            self._bits_of(formula) if formula else {_LOOKED_BACK: controls[0]},
            int(value),
            formula.word if formula else None,
            frozenset(targets),
            count,
            round_,
            paulis=paulis,
            has_feedback=bool(controls),
        )
        self._history.decisions.append(decision)
        return decision

    def _controls(self, statement: Statement, count: int) -> list[int]:
        """Returns the results whose parity plays a Pauli gate. Stim can follow such a gate."""
        if statement.name not in _PAULIS:
            return []
        if statement.look_back:
            return [self.imported.get(count - statement.look_back, count - statement.look_back)]
        if not ((formula := statement.formula) and formula.is_parity):
            return []
        bits = self._bits_of(formula).items()
        return [result for name, result in bits if formula.terms.count(name) % 2]

    def _store(self, statement: Statement, result: int) -> None:
        if statement.into:
            self._bits[statement.into] = result
            self._history.bit_names[result] = statement.into
