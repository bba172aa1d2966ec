"""Approximates a rotation for the decoder's error model, as a Clifford gate and a Pauli channel."""

from collections.abc import Iterator
from itertools import groupby, product

from emulator.circuit.angles import twirl
from emulator.circuit.operation import Group, Operation, on_qubits

_UNLIKELY = 1e-9


def twirled(rotation: Operation) -> Iterator[Operation]:
    """Yields the rotation, which Stim gets as its nearest Clifford, and the twirl of the rest."""
    qubits = [target.qubit for group in rotation.groups for target in group]
    is_disjoint = len({*qubits}) == len(qubits)
    for groups in [rotation.groups] if is_disjoint else zip(rotation.groups):
        yield rotation.bare(groups)
        for paulis, alike in groupby(groups, _paulis):
            yield from _channels(paulis, tuple(alike), twirl(rotation.angles))


def _paulis(group: Group) -> str:
    return "".join(target.pauli for target in group)


def _channels(
    paulis: str, groups: tuple[Group, ...], probabilities: tuple[float, ...]
) -> Iterator[Operation]:
    """Yields channels that Stim can each split into edges. `paulis` is empty for U3."""
    qubits = tuple(on_qubits(*(target.qubit for target in group)) for group in groups)
    if not paulis:
        yield Operation("PAULI_CHANNEL_1", probabilities, qubits)
    elif len(paulis) <= 2:
        _, *outcomes = map("".join, product("IXYZ", repeat=len(paulis)))
        arguments = tuple(probabilities[0] if outcome == paulis else 0.0 for outcome in outcomes)
        yield Operation(f"PAULI_CHANNEL_{len(paulis)}", arguments, qubits)
    else:
        yield from (Operation("E", probabilities, (group,)) for group in groups)
        # Stim splits a correlated error only into edges that other faults have.
        singles = tuple((target,) for group in qubits for target in group)
        yield Operation("DEPOLARIZE1", (_UNLIKELY,), singles)
