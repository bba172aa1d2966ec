"""Exact chances of a small noisy circuit's records. It shares no code with the package.

A step is (name, qubits, chance, condition). The condition is None, or the place of the result that
must be 1. A rotation has its angles in place of the chance, and its name may be a Pauli product.
"""

import itertools
from functools import reduce

import numpy as np

ONE = {
    "I": np.eye(2),
    "X": np.array([[0, 1], [1, 0]]),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.diag([1, -1]),
    "H": np.array([[1, 1], [1, -1]]) / np.sqrt(2),
    "S": np.diag([1, 1j]),
    "S_DAG": np.diag([1, -1j]),
    "1": np.diag([0, 1]),
    "SQRT_X": np.array([[1 + 1j, 1 - 1j], [1 - 1j, 1 + 1j]]) / 2,
    "T": np.diag([1, np.exp(1j * np.pi / 4)]),
    "T_DAG": np.diag([1, np.exp(-1j * np.pi / 4)]),
}
MEASURED = {"M": "Z", "MX": "X", "MY": "Y", "MR": "Z", "MRX": "X", "MZZ": "ZZ", "MYY": "YY"}


# The gate on the last qubit, where all others are 1.
CONTROLLED = {"CCZ": "Z", "CCX": "X", "CH": "H", "CS": "S", "CS_DAG": "S_DAG"}


def u3(theta, phi, lam):
    cos, sin = np.cos(np.pi * theta / 2), np.sin(np.pi * theta / 2)
    first, last = np.exp(1j * np.pi * lam), np.exp(1j * np.pi * phi)
    return np.array([[cos, -first * sin], [last * sin, first * last * cos]])


def chances(steps, count):
    """Returns the chance of each record, whose first result is the lowest bit of its index."""

    def on(names, qubits):
        own = dict(zip(qubits, names, strict=True))
        return reduce(np.kron, [ONE[own.get(q, "I")] for q in range(count)])

    def turned(gate, rho):
        return gate @ rho @ gate.conj().T

    def halves(names, qubits, rho):
        return [turned((np.eye(2**count) + sign * on(names, qubits)) / 2, rho) for sign in (1, -1)]

    def after(name, qubits, p, rho):
        """Returns the state for each result, or just one state."""
        if name in MEASURED:
            zero, one = halves(MEASURED[name], qubits, rho)
            if name.startswith("MR"):
                one = turned(on("X" if name == "MR" else "Z", qubits), one)
            return [(1 - p) * zero + p * one, p * zero + (1 - p) * one]
        if name.startswith("R_"):
            half = np.pi * p[0] / 2
            return [
                turned(np.cos(half) * on("", ()) - 1j * np.sin(half) * on(name[2:], qubits), rho)
            ]
        if name == "U3":
            factors = [u3(*p) if q in qubits else ONE["I"] for q in range(count)]
            return [turned(reduce(np.kron, factors), rho)]
        if name in CONTROLLED:
            ones = on("1" * (len(qubits) - 1), qubits[:-1])
            return [turned(on("", ()) - ones + ones @ on([CONTROLLED[name]], qubits[-1:]), rho)]
        if name == "R":
            zero, one = halves("Z", qubits, rho)
            return [zero + turned(on("X", qubits), one)]
        if name.startswith("DEPOLARIZE"):
            paulis = [*itertools.product("IXYZ", repeat=len(qubits))][1:]
            return [
                (1 - p) * rho + p * sum(turned(on(e, qubits), rho) for e in paulis) / len(paulis)
            ]
        if name in ("CX", "CZ"):
            terms = (("II", 1), ("ZI", 1), ("I" + name[1], 1), ("Z" + name[1], -1))
            return [turned(sum(sign * on(each, qubits) for each, sign in terms) / 2, rho)]
        return [turned(on([name], qubits), rho)]

    ground = np.zeros((2**count, 2**count), complex)
    ground[0, 0] = 1
    branches = {(): ground}
    for name, qubits, p, condition in steps:
        earlier, branches = branches, {}
        for record, rho in earlier.items():
            is_played = condition is None or record[condition]
            for result, state in enumerate(after(name, qubits, p, rho) if is_played else [rho]):
                branches[record + (result,) * (name in MEASURED)] = state
    found = np.zeros(2 ** len(next(iter(branches))))
    for record, rho in branches.items():
        found[sum(bit << place for place, bit in enumerate(record))] = rho.trace().real
    return found.clip(0)
