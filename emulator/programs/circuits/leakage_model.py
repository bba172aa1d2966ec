"""Puts leakage into Pauli faults for a decoder's model, since Stim knows no leakage.

It keeps the chance that each qubit has leaked since its last reset or herald. For a decoder that
uses heralds, each qubit also gets a *flag*: a further qubit that its herald reads. Every Pauli that
a leak may cause then comes together with a flip of that flag.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import TypeAlias

from emulator.circuit.gates import LEAKAGE_HERALD, PASS_LEAKAGE_ON, resets
from emulator.circuit.operation import Group, Operation, on_qubits
from emulator.circuit.tree import Statement
from emulator.decoding.plan import LEAKAGE_TAG

Leaks: TypeAlias = tuple[tuple[int, float], ...]  # qubits, each with its chance of being leaked

_FLAG = 1 << 24  # added to a qubit's number, and above any that Stim allows
_UNEXPECTED = 1e-9  # the least chance of a herald, so that the model can explain any that fires


class LeakageModel:
    """Follows a circuit's layers in order. Without `uses_heralds`, it models only the heralds."""

    def __init__(self, uses_heralds: bool) -> None:
        self._uses_heralds, self._chances = uses_heralds, defaultdict[int, float](float)

    def follow(
        self, before: Leaks, statements: Iterable[Statement]
    ) -> tuple[list[Statement], Leaks]:
        """Returns statements that Stim can model, and the chances after them."""
        self._chances = defaultdict(float, before)
        modelled = [replace(s, operation=each) for s in statements for each in self._model(s)]
        # Rounded, so that the passes of a loop soon come out alike.
        return modelled, tuple(sorted((q, _rounded(p)) for q, p in self._chances.items() if p))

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
                yield from self._herald(qubit, max(_rounded(chances.pop(qubit, 0)), _UNEXPECTED))
        else:
            yield operation
        if name in PASS_LEAKAGE_ON:
            yield from self._faults([*self._pass_on(statement)])
        elif name == "RL" or resets(name):
            chances.update(dict.fromkeys(qubits, 0))
            if self._uses_heralds:
                yield Operation("R", (), tuple(on_qubits(_FLAG + each) for each in qubits))

    def _herald(self, qubit: int, chance: float) -> Iterator[Operation]:
        if self._uses_heralds:
            yield Operation("MR", (chance,), (on_qubits(_FLAG + qubit),))
        else:
            yield Operation("MPAD", (chance,), (on_qubits(0),))

    def _pass_on(self, statement: Statement) -> Iterator[tuple[int, int, float]]:
        chances, arguments = self._chances, statement.operation.arguments or (0, 0, 0, 0)
        for pair in statement.qubits:
            for side, (source, partner) in enumerate((pair, pair[::-1])):
                leaked, spread, move = chances[source], arguments[side], arguments[2 + side]
                yield source, partner, leaked
                chances[partner] = min(chances[partner] + leaked * (spread + move), 1)
                chances[source] = leaked * (1 - move)

    def _faults(self, harms: Iterable[tuple[int, int, float]]) -> Iterator[Operation]:
        """Each has a qubit, the qubit that gets a random Pauli if it is leaked, and that chance."""
        pairs = defaultdict[float, list[Group]](list)
        for source, victim, chance in harms if self._uses_heralds else ():
            pairs[_rounded(chance)] += [on_qubits(_FLAG + source, victim)] * bool(chance)
        for chance, groups in pairs.items():
            # XX and XZ, among the fifteen products. Half of the Paulis have an X, and half a Z.
            each = min(chance, 0.5) / 2
            arguments = (0, 0, 0, 0, each, 0, each, *[0] * 8)
            yield Operation("PAULI_CHANNEL_2", arguments, tuple(groups), LEAKAGE_TAG)


def _rounded(chance: float) -> float:
    return float(f"{chance:.2g}")
