"""The noiseless run from which each shot's frame differs.

It leaves Pauli gates to the frames, and takes 0 for every random result. So it depends only on the
other operations that a shot has played, and shots whose histories lead to one state share it.
"""

import hashlib
from collections.abc import Hashable, Iterable
from typing import NamedTuple
from weakref import WeakValueDictionary

import numpy as np
import stim
from numpy.typing import NDArray

from emulator.circuit.gates import Kind, basis_of, kind_of, resets
from emulator.circuit.operation import Group, Operation

_KEPT_BYTES = 256 << 20  # of states that only remembered transitions lead to


class ReferenceState:
    """A stabilizer state. There is one object for each, so they compare by identity."""

    def __init__(self, simulator: stim.TableauSimulator) -> None:
        self.simulator = simulator


class ReferenceChange(NamedTuple):
    """Where some operations lead from a state, and the results that they give on the way."""

    state: ReferenceState
    results: NDArray[np.uint8]


def changes_reference(operation: Operation) -> bool:
    return kind_of(operation.name) not in (Kind.PAULI, Kind.NOISE)


class ReferenceRuns:
    """Works each transition out once. `numbers` gives each qubit its place, counted from 0."""

    def __init__(self, numbers: dict[int, int]) -> None:
        self._numbers = numbers
        self._states = WeakValueDictionary[bytes, ReferenceState]()
        self._transitions: dict[tuple[ReferenceState, Hashable], ReferenceChange] = {}
        self._most = _KEPT_BYTES // (len(numbers) ** 2 // 2 + 20_000) + 1
        self._gates: dict[Operation, stim.Circuit] = {}
        simulator = stim.TableauSimulator()
        simulator.set_num_qubits(len(numbers))
        self.ground = self._state_of(simulator)

    def follow(
        self, state: ReferenceState, key: Hashable, operations: Iterable[Operation]
    ) -> ReferenceChange:
        """`key` stands for the operations, which are read only if it is new."""
        if (state, key) not in self._transitions:
            if len(self._transitions) >= self._most:
                self._transitions.clear()
            simulator, results = state.simulator.copy(), list[bool]()
            for operation in operations:
                results += self._perform(simulator, operation)
            after = self._state_of(simulator)
            self._transitions[state, key] = ReferenceChange(after, np.array(results, np.uint8))
        return self._transitions[state, key]

    def _state_of(self, simulator: stim.TableauSimulator) -> ReferenceState:
        text = "".join(map(str, simulator.canonical_stabilizers()))
        key = hashlib.blake2b(text.encode(), digest_size=16).digest()
        return self._states.setdefault(key, ReferenceState(simulator))

    def _perform(self, simulator: stim.TableauSimulator, operation: Operation) -> list[bool]:
        kind = kind_of(operation.name)
        if kind == Kind.PADDING:
            return [value.qubit == 1 for (value,) in operation.groups]
        if kind == Kind.UNITARY:
            if operation not in self._gates:
                self._gates[operation] = stim.Circuit(operation.text(self._numbers.__getitem__))
            simulator.do_circuit(self._gates[operation])
            return []
        results = [self._collapse(simulator, operation.name, each) for each in operation.groups]
        return results if kind == Kind.MEASUREMENT else []

    def _collapse(self, simulator: stim.TableauSimulator, name: str, targets: Group) -> bool:
        basis = basis_of(name)
        if len(targets) == 1:
            axis, qubit = (targets[0].pauli or basis).lower(), self._numbers[targets[0].qubit]
            if not (expectation := getattr(simulator, f"peek_{axis}")(qubit)):
                getattr(simulator, f"postselect_{axis}")(qubit, desired_value=False)
            if resets(name):
                getattr(simulator, f"reset_{axis}")(qubit)
        else:
            product = stim.PauliString(len(self._numbers))
            for each in targets:
                product *= stim.PauliString(f"{each.pauli or basis}{self._numbers[each.qubit]}")
            if not (expectation := simulator.peek_observable_expectation(product)):
                simulator.postselect_observable(product, desired_value=False)
        return bool((sum(each.is_inverted for each in targets) + (expectation < 0)) % 2)
