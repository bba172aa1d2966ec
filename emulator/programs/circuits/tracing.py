"""Follows a product of Paulis and results backwards through Clifford operations, without noise."""

from collections.abc import Iterable
from functools import lru_cache
from heapq import heapify, heappop, heappush
from typing import NamedTuple

import stim

from emulator.circuit.gates import Kind, basis_of, kind_of, resets
from emulator.circuit.operation import Group, Operation, Target

_CYCLE = "XYZX"


class Parity(NamedTuple):
    """Holds the product of some Paulis and some earlier results, at one moment."""

    paulis: frozenset[tuple[int, str]]  # each with its qubit
    look_backs: frozenset[int]


class _Event(NamedTuple):
    """Holds an operation on one group of targets."""

    name: str
    kind: Kind
    basis: str
    group: Group
    look_back: int  # of the result that controls it, or 0
    results: int  # before it
    earlier: list[tuple[int, int]]  # each of its qubits that an earlier event has, with the last


class Passage:
    """Holds some operations in a row.

    Each comes with the look-back of any result that controls it.
    """

    def __init__(self, operations: Iterable[tuple[Operation, int]]) -> None:
        self._events: list[_Event] = []
        self._last: dict[int, int] = {}  # by qubit, the last event on it
        self._by_result: list[int] = []
        self._known: dict[Parity, tuple[Parity, bool] | None] = {}
        for played, look_back in operations:
            operation = played.stand_in()
            name = operation.name
            kind, basis = kind_of(name), basis_of(name)
            for group in operation.groups if kind not in (Kind.ANNOTATION, Kind.NOISE) else ():
                qubits = [target.qubit for target in group if kind != Kind.PADDING]
                earlier = [(qubit, self._last[qubit]) for qubit in qubits if qubit in self._last]
                for qubit in qubits:
                    self._last[qubit] = len(self._events)
                count = len(self._by_result)
                self._events.append(_Event(name, kind, basis, group, look_back, count, earlier))
                if kind in (Kind.MEASUREMENT, Kind.PADDING):
                    self._by_result.append(len(self._events) - 1)

    def before(self, parity: Parity) -> tuple[Parity, bool] | None:
        """Returns what decides the parity before these operations, and whether they flip it.

        Returns None if they make it random.
        """
        if parity not in self._known:
            self._known[parity] = self._follow(parity)
        return self._known[parity]

    def _follow(self, parity: Parity) -> tuple[Parity, bool] | None:
        paulis, flips, at = dict(parity.paulis), False, len(self._events)
        results = {len(self._by_result) - look_back for look_back in parity.look_backs}
        # The events that may matter, negated so that the heap gives the latest first.
        waiting = [-self._by_result[result] for result in results if result >= 0]
        waiting += [-self._last[qubit] for qubit in paulis if qubit in self._last]
        if not (waiting or results):
            return parity, False
        heapify(waiting)
        while waiting:
            if (latest := -heappop(waiting)) == at:
                continue
            at = latest
            name, kind, basis, group, look_back, count, earlier = self._events[at]
            if kind == Kind.PAULI and look_back:
                if _anticommutes(paulis, group, name):
                    results ^= {count - look_back}
                    if count >= look_back:
                        heappush(waiting, -self._by_result[count - look_back])
            elif kind in (Kind.PAULI, Kind.UNITARY):
                flips ^= _conjugate(paulis, name, group)
            elif kind == Kind.PADDING:
                flips ^= count in results and group[0].qubit == 1
                results.discard(count)
            elif _anticommutes(paulis, group, basis):
                return None
            else:
                if resets(name):
                    paulis.pop(group[0].qubit, None)
                if kind == Kind.MEASUREMENT and count in results:
                    flips ^= _multiply(paulis, group, basis)
                    results.remove(count)
            for qubit, event in earlier:
                if qubit in paulis:
                    heappush(waiting, -event)
        return Parity(frozenset(paulis.items()), frozenset(-result for result in results)), flips


def times_paulis(parity: Parity, targets: Iterable[Group]) -> Parity:
    """Returns the product with an observable's Pauli targets. As in Stim, its phase is dropped."""
    paulis = dict(parity.paulis)
    for group in targets:
        _multiply(paulis, group, "")
    return Parity(frozenset(paulis.items()), parity.look_backs)


def turned(parity: Parity, axis: Group) -> tuple[Parity, int] | None:
    """Returns a parity and its sign before a quarter turn about `axis`, or None if they commute."""
    if not _anticommutes(paulis := dict(parity.paulis), axis, ""):
        return None
    sign = -1 if _multiply(paulis, axis, "") else 1
    return Parity(frozenset(paulis.items()), parity.look_backs), sign


def _anticommutes(paulis: dict[int, str], group: Group, basis: str) -> bool:
    """Returns whether `paulis` anticommute with a product.

    `basis` is for targets that name none.
    """
    return (
        sum(paulis.get(qubit, pauli or basis) != (pauli or basis) for qubit, pauli, _ in group) % 2
        == 1
    )


def _multiply(paulis: dict[int, str], group: Group, basis: str) -> bool:
    """Multiplies `paulis` by a product. Returns whether they get a factor of -1 or -i."""
    turns = 0  # of the phase, in quarters
    for qubit, named, is_inverted in group:
        old, new = paulis.pop(qubit, ""), named or basis
        turns += 2 * is_inverted
        if not old:
            paulis[qubit] = new
        elif old != new:
            paulis[qubit] = "XYZ".replace(old, "").replace(new, "")
            turns += 1 if old + new in _CYCLE else 3
    return turns % 4 >= 2


def _conjugate(paulis: dict[int, str], name: str, group: Group) -> bool:
    """Makes `paulis` what they were before a gate. Returns whether they get a minus."""
    qubits, local = _renumbered(group)
    is_negative, before = _before(name, local, "".join([paulis.pop(q, "_") for q in qubits]))
    for place, pauli in before:
        paulis[qubits[place]] = pauli
    return is_negative


@lru_cache(maxsize=1 << 14)
def _renumbered(group: Group) -> tuple[list[int], Group]:
    """Returns a group's qubits, and the group with each qubit's place among them."""
    qubits = list(dict.fromkeys(target.qubit for target in group))
    return qubits, tuple(Target(qubits.index(qubit), pauli, sign) for qubit, pauli, sign in group)


@lru_cache(maxsize=1 << 14)
def _before(name: str, group: Group, paulis: str) -> tuple[bool, list[tuple[int, str]]]:
    """Returns whether a product has a minus before a gate, and its Paulis with their places."""
    before = str(stim.PauliString(paulis).before(stim.Circuit(str(Operation(name, (), (group,))))))
    return before[0] == "-", [(n, pauli) for n, pauli in enumerate(before[1:]) if pauli != "_"]
