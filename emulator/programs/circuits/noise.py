"""Chooses a layer's noise: the file's own channels, those of the rack file, or none."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby, pairwise
from typing import TypeAlias

from emulator.circuit.gates import ERASURES, Kind, basis_of, kind_of, passes_leakage_on, resets
from emulator.circuit.operation import Group, Operation, on_qubits, zeros
from emulator.circuit.tree import Statement
from emulator.config.schema import CircuitRack
from emulator.programs.circuits.schedule import LayerSchedule, Placed
from protocol.wire.clock import QUAD, TICKS_PER_NS

Channel: TypeAlias = tuple[str, tuple[float, ...], Group]  # its name, probabilities and targets


def without_noise(statements: Iterable[Statement]) -> Iterator[Statement]:
    """Strips noise. An erasure herald stays in the record as a 0, and a leakage herald is exact."""
    for statement in statements:
        name, groups = statement.name, statement.operation.groups
        if name in ERASURES:
            yield replace(statement, operation=zeros(len(groups)))
        elif statement.results:
            yield replace(statement, operation=Operation(name, (), groups, statement.operation.tag))
        elif statement.operation.arguments and passes_leakage_on(name):
            yield replace(statement, operation=statement.operation.stand_in())
        elif kind_of(name) != Kind.NOISE:
            yield statement


def decay(rack: CircuitRack, spans: Iterable[tuple[int, int]]) -> list[Statement]:
    """Returns Pauli-twirled relaxation and dephasing. `spans` pairs each qubit with its ticks."""
    channels = []
    for qubit, ticks in spans:
        keys, us = rack.qubit(qubit), ticks / TICKS_PER_NS / 1000
        flip = -math.expm1(-us / keys.t1_us) / 4
        phase = max(-math.expm1(-us / keys.t2_us) / 2 - flip, 0)
        channels.append(("PAULI_CHANNEL_1", (flip, flip, phase), on_qubits(qubit)))
    return _gathered(channels, None)


def _gathered(channels: Iterable[Channel], like: Statement | None) -> list[Statement]:
    """Returns one statement for all groups with the same channel, played where `like` is."""
    groups = defaultdict[tuple[str, tuple[float, ...]], list[Group]](list)
    for name, chances, group in channels:
        if any(chances):
            groups[name, chances].append(group)
    operations = (Operation(*channel, tuple(targets)) for channel, targets in groups.items())
    return [
        replace(like, operation=operation, into="") if like else Statement(operation, 0)
        for operation in operations
    ]


class RackNoise:
    """Adds the rack file's noise to one noiseless layer."""

    def __init__(
        self, rack: CircuitRack, qubits: list[int], statements: Sequence[Statement]
    ) -> None:
        self._rack, self._schedule = rack, LayerSchedule(statements, rack.timing, False)
        self._decayed = dict.fromkeys(qubits, 0)  # up to so many quads into the layer
        by_statement = groupby(self._schedule.placed, lambda entry: entry.statement)
        placed = {index: list(entries) for index, entries in by_statement}
        self.statements: list[Statement] = []
        for index, statement in enumerate(statements):
            if not any(entry.quads for entry in placed.get(index, ())):
                self.statements.append(statement)
                continue
            for part in _disjoint_parts(statement, placed[index]):
                self._add(statement, part)
        self._decay_until(dict.fromkeys(qubits, sum(self._schedule.level_quads)))

    def _decay_until(self, times: dict[int, int]) -> None:
        spans = [(qubit, (time - self._decayed[qubit]) * QUAD) for qubit, time in times.items()]
        self.statements += decay(self._rack, spans)
        self.statements += _gathered(self._relaxation(spans), None)
        self._decayed |= times

    def _relaxation(self, spans: list[tuple[int, int]]) -> Iterator[Channel]:
        for qubit, ticks in spans:
            if lifetime := self._rack.qubit(qubit).leakage_t1_us:
                chance = -math.expm1(-ticks / TICKS_PER_NS / 1000 / lifetime)
                yield "RELAX", (chance,), on_qubits(qubit)

    def _add(self, statement: Statement, part: list[Placed]) -> None:
        kind, rack = kind_of(statement.name), self._rack
        starts = {
            q: self._schedule.elapsed(p.start) for p in part for q in statement.qubits[p.group]
        }
        ends = {q: starts[q] + p.quads for p in part for q in statement.qubits[p.group]}
        projects_last = kind == Kind.MEASUREMENT and rack.noise.projection == "end"
        if statement.formula and resets(statement.name):
            self._decay_until(ends)  # for the shots in which it is not played
        elif kind != Kind.RESET:
            self._decay_until(ends if projects_last else starts)
        groups = [statement.operation.groups[placed.group] for placed in part]
        if kind == Kind.MEASUREMENT:
            self._measure(statement, groups)
        else:
            operation = statement.operation.bare(groups)
            self.statements.append(replace(statement, operation=operation))
        if resets(statement.name):
            self._decayed |= ends  # a reset ends with its qubit in a known state
        elif kind != Kind.MEASUREMENT and statement.name not in ("I", "II", "RL"):
            self.statements += _gathered(
                (channel for group in groups for channel in self._gate_errors(group)), statement
            )

    def _measure(self, statement: Statement, groups: list[Group]) -> None:
        """Adds a noisy measurement. A product is misread as often as its worst qubit."""
        name, tag, rack = statement.name, statement.operation.tag, self._rack

        def errors(group: Group) -> tuple[float, ...]:
            """Returns the readout error, or those for a result of 0 and of 1 if they differ."""
            qubits = [rack.qubit(target.qubit) for target in group]
            misread_zero = max(qubit.readout_error for qubit in qubits)
            misread_one = max(
                qubit.readout_error if qubit.readout_error_1 is None else qubit.readout_error_1
                for qubit in qubits
            )
            if misread_zero == misread_one:
                return (misread_zero,) if misread_zero else ()
            return (
                (misread_one, misread_zero)
                if sum(target.is_inverted for target in group) % 2
                else (misread_zero, misread_one)
            )

        for chances, alike in groupby(groups, errors):
            operation = Operation(name, chances, tuple(alike), tag)
            self.statements.append(replace(statement, operation=operation))
        flips = (
            ("Z_ERROR" if (pauli or basis_of(name)) == "X" else "X_ERROR", qubit)
            for group in groups
            for qubit, pauli, _ in group
            if not resets(name)
        )
        channels = ((error, (rack.qubit(q).back_action,), on_qubits(q)) for error, q in flips)
        self.statements += _gathered(channels, statement if statement.formula else None)

    def _gate_errors(self, group: Group) -> Iterator[Channel]:
        """Yields a gate's error channels. A longer rotation errs as a chain of two-qubit gates."""
        qubits = list(dict.fromkeys(target.qubit for target in group))
        if len(qubits) == 1:
            yield "DEPOLARIZE1", (self._rack.qubit(qubits[0]).gate_error,), on_qubits(qubits[0])
        for first, second in pairwise(qubits):
            edge = self._rack.edge(first, second)
            yield "DEPOLARIZE2", (edge.error,), on_qubits(first, second)
            yield from (("LEAKAGE", (edge.leakage or 0,), on_qubits(q)) for q in (first, second))


def _disjoint_parts(statement: Statement, placed: list[Placed]) -> Iterator[list[Placed]]:
    """Splits a statement where two of its gates share a qubit, so that noise can come between."""
    part, used = list[Placed](), set[int]()
    for entry in placed:
        if used.intersection(statement.qubits[entry.group]):
            yield part
            part, used = [], set()
        part.append(entry)
        used.update(statement.qubits[entry.group])
    yield part
