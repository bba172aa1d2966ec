"""Approximates leakage by Pauli errors for a decoder's error model, as Stim has no leakage.

It keeps the probability that each qubit is leaked, and depolarizes the qubit's partners by that
probability. A decoder that uses heralds counts only the leaks since the qubit's last herald. For
that decoder, each qubit also gets a *flag*: a further qubit that its herald reads. Every Pauli that
a leak may cause then comes together with a flip of that flag.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import permutations
from typing import TypeAlias

from emulator.circuit.gates import LEAKAGE_HERALD, passes_leakage_on, resets
from emulator.circuit.operation import Group, Operation, on_qubits
from emulator.circuit.tree import Statement
from emulator.decoding.plan import LEAKAGE_TAG

# qubits, each with its probability of being leaked
Leaks: TypeAlias = tuple[tuple[int, float], ...]

_FLAG = 1 << 24  # added to a qubit's number, and above any that Stim allows
_UNEXPECTED = 1e-9  # the least probability of a herald, so that the model explains any that fires


class LeakageModel:
    """Follows a circuit's layers in order. Without `uses_heralds`, no fault goes with a herald."""

    def __init__(self, uses_heralds: bool) -> None:
        self._uses_heralds, self._chances = uses_heralds, defaultdict[int, float](float)

    def follow(
        self, before: Leaks, statements: Iterable[Statement]
    ) -> tuple[list[Statement], Leaks]:
        """Returns statements that Stim can model, and the leakage probabilities after them."""
        self._chances = defaultdict(float, before)
        modelled = [
            replace(statement, operation=operation)
            for statement in statements
            for operation in self._model(statement)
        ]
        # Rounded, so that the passes of a loop soon come out alike.
        return modelled, tuple(
            sorted(
                (qubit, _rounded(probability))
                for qubit, probability in self._chances.items()
                if probability
            )
        )

    def _model(self, statement: Statement) -> Iterator[Operation]:
        operation, chances = statement.operation, self._chances
        name, qubits = operation.name, [q for group in statement.qubits for q in group]
        if name == "LEAKAGE":
            for qubit in qubits:
                chances[qubit] += (1 - chances[qubit]) * operation.arguments[0]
            yield from self._faults((q, q, operation.arguments[0]) for q in qubits)
        elif name == "RELAX":
            chances.update({q: chances[q] * (1 - operation.arguments[0]) for q in qubits})
        elif name == LEAKAGE_HERALD:
            for qubit in qubits:
                yield from self._herald(qubit, max(_rounded(chances[qubit]), _UNEXPECTED))
                if self._uses_heralds:  # a later fault goes with the next herald
                    chances[qubit] = 0
        else:
            yield operation
        if passes_leakage_on(name):
            yield from self._faults([*self._pass_on(statement)])
        elif name == "RL" or resets(name):
            chances.update(dict.fromkeys(qubits, 0))
            if self._uses_heralds:
                yield Operation("R", (), tuple(on_qubits(_FLAG + qubit) for qubit in qubits))

    def _herald(self, qubit: int, chance: float) -> Iterator[Operation]:
        if self._uses_heralds:
            yield Operation("MR", (chance,), (on_qubits(_FLAG + qubit),))
        else:
            yield Operation("MPAD", (chance,), (on_qubits(0),))

    def _pass_on(self, statement: Statement) -> Iterator[tuple[int, int, float]]:
        """Yields the errors that a gate passes on from leaked qubits, and moves the leakage."""
        chances, arguments = self._chances, statement.operation.arguments
        for group in statement.qubits:
            before = {qubit: chances[qubit] for qubit in group}
            for source, partner in permutations(before, 2):
                yield source, partner, before[source]
                if arguments:
                    spread, move = arguments[group.index(source) :: 2]
                    alone = before[source] * (1 - before[partner])
                    chances[partner] += alone * (spread + (1 - spread) * move)
                    chances[source] -= alone * (1 - spread) * move

    def _faults(self, harms: Iterable[tuple[int, int, float]]) -> Iterator[Operation]:
        """Yields channels, given each qubit, its partner and its leakage probability."""
        groups = defaultdict[float, list[Group]](list)
        for source, victim, chance in harms:
            if chance:
                qubits = (_FLAG + source, victim) if self._uses_heralds else (victim,)
                groups[_rounded(chance)].append(on_qubits(*qubits))
        for chance, alike in groups.items():
            if not self._uses_heralds:
                yield Operation("DEPOLARIZE1", (0.75 * chance,), tuple(alike))
                continue
            # XX and XZ, among the fifteen products. Half of the Paulis have an X, and half a Z.
            half = min(chance, 0.5) / 2
            arguments = (0, 0, 0, 0, half, 0, half, *[0] * 8)
            yield Operation("PAULI_CHANNEL_2", arguments, tuple(alike), LEAKAGE_TAG)


def _rounded(chance: float) -> float:
    return float(f"{chance:.2g}")
