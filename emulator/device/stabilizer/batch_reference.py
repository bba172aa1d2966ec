"""Tracks which state of the reference run each shot is in, subsystem by subsystem.

Shots that have played different gates on one patch still share the states of all other patches. So
the count of states is a sum over the patches, and not a product.

A shot's results do not depend on how the qubits are divided, and so not on the shots beside it.
"""

import copy
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

from emulator.common.graphs import components
from emulator.device.stabilizer.active import VectorStep
from emulator.device.stabilizer.reference import Places, ReferenceRuns
from emulator.device.stabilizer.subsystems import OperationRun, Subsystem
from emulator.device.stabilizer.tableaus import ReferenceState
from protocol.batches.shots import Shots

_States: TypeAlias = dict[ReferenceState, Shots]

_STATES_FOR_A_SPLIT = 8  # of one subsystem, from which it is worth looking for factors


class ShotsStep(NamedTuple):
    """Holds a step on some shots' vectors, and the operation and the group that call for it."""

    operation: int
    group: int
    shots: Shots
    step: VectorStep


class BatchChange(NamedTuple):
    """Holds what a stretch gives in the reference runs of a batch's shots."""

    results: int
    ones: dict[int, Shots]  # by a result's place, the shots in which it is 1, if there are any
    vector_steps: list[ShotsStep]  # in the order of play


class BatchReference:
    """Joins subsystems when a gate acts on several, and splits one whose states grow too many."""

    def __init__(self, runs: ReferenceRuns, shots: Shots) -> None:
        self._runs, self._all = runs, shots
        self._partition = runs.partitions.partition(frozenset())
        self._states: dict[Subsystem, _States] = {}
        self._unsplit: dict[Subsystem, int] = {}  # its count of states when a split last failed

    def copy(self) -> "BatchReference":
        """Returns one in the same states, which can be followed without changing this one."""
        twin = copy.copy(self)
        twin._states, twin._unsplit = {**self._states}, {**self._unsplit}
        return twin

    def follow(self, shots: Shots, stretch: OperationRun) -> BatchChange:
        division = self._runs.partitions.divide(self._partition, stretch)
        self._partition = division.partition
        for subsystem, parts in division.joins.items():
            self._join(subsystem, parts)
        shots_with_one, steps = defaultdict[int, Shots](int), list[ShotsStep]()
        for subsystem, share in division.shares.items():
            after = defaultdict[ReferenceState, Shots](int)
            for state, sharing in self._states[subsystem].items():
                if rest := sharing & ~shots:
                    after[state] |= rest
                if playing := sharing & shots:
                    change = self._runs.follow(state, share.stretch)
                    after[change.state] |= playing
                    for result in change.ones:
                        shots_with_one[share.results[result]] |= playing
                    for operation, group, step in change.vector_steps:
                        place, groups = share.origins[operation]
                        steps.append(ShotsStep(place, groups[group], playing, step.on(subsystem)))
            self._states[subsystem] = after
            if len(after) >= _STATES_FOR_A_SPLIT:
                self._try_split(subsystem)
        steps.sort(key=lambda step: (step.operation, step.group))
        return BatchChange(division.results, shots_with_one, steps)

    def _join(self, subsystem: Subsystem, parts: Sequence[Subsystem]) -> None:
        place_of = {qubit: place for place, qubit in enumerate(subsystem)}
        cases: list[tuple[Shots, tuple[tuple[ReferenceState, Places], ...]]] = [(self._all, ())]
        for part in parts:
            places, states = tuple(place_of[qubit] for qubit in part), self._states.pop(part)
            self._unsplit.pop(part, None)
            cases = [
                (both, (*factors, (state, places)))
                for shots, factors in cases
                for state, sharing in states.items()
                if (both := shots & sharing)
            ]
        joined = self._states[subsystem] = defaultdict(int)
        for shots, factors in cases:
            joined[self._runs.product(len(subsystem), factors)] |= shots

    def separate(self, qubits: Iterable[int], patch_of: Mapping[int, int]) -> None:
        """Splits the subsystems of those qubits into patches, or into entangled sets of them.

        Otherwise the merges of a large machine would soon make one subsystem of all its patches.
        """
        for subsystem in {self._partition.subsystem_of(qubit) for qubit in qubits}:
            patches = defaultdict[int, list[int]](list)
            for place, qubit in enumerate(subsystem):
                patches[patch_of[qubit]].append(place)
            if len(patches) > 1:
                pieces = _unentangled_pieces(self._states[subsystem], patches.values())
                if len(pieces) > 1:
                    self._split(subsystem, pieces, self._factors(subsystem, pieces))

    def _factors(self, subsystem: Subsystem, pieces: tuple[Places, ...]) -> list[_States]:
        by_piece: list[_States] = [defaultdict(int) for _ in pieces]
        for state, shots in self._states[subsystem].items():
            for states, factor in zip(by_piece, self._runs.factors(state, pieces), strict=True):
                states[factor] |= shots
        return by_piece

    def _split(
        self, subsystem: Subsystem, pieces: tuple[Places, ...], by_piece: list[_States]
    ) -> None:
        parts = [tuple(subsystem[place] for place in piece) for piece in pieces]
        del self._states[subsystem]
        self._unsplit.pop(subsystem, None)
        self._states.update(zip(parts, by_piece, strict=True))
        self._partition = self._partition.replacing([subsystem], parts)

    def _try_split(self, subsystem: Subsystem) -> None:
        """Splits a subsystem into pieces that no shot entangles, if those have fewer states.

        After a failure, it waits until the states have doubled.
        """
        states = self._states[subsystem]
        if len(states) < 2 * self._unsplit.get(subsystem, 0):
            return
        self._unsplit[subsystem] = len(states)
        pieces = _unentangled_pieces(states)
        if len(pieces) == 1:
            return
        by_piece = self._factors(subsystem, pieces)
        if 2 * max(map(len, by_piece)) <= len(states):
            self._split(subsystem, pieces, by_piece)


def _unentangled_pieces(
    states: _States, kept_whole: Iterable[list[int]] = ()
) -> tuple[Places, ...]:
    groups = [*kept_whole, *(group for state in states for group in state.entangled_groups())]
    pieces = defaultdict[int, list[int]](list)
    for qubit, number in sorted(components(groups).items()):
        pieces[number].append(qubit)
    return tuple(map(tuple, pieces.values()))
