"""The noiseless run from which each shot's frame differs.

It leaves Pauli gates to the frames, and takes 0 for every random result. So it depends only on the
other operations that a shot has played, and shots whose histories lead to one state share it.
T gates and later measurements leave work for each shot's vector, which `active.py` describes.
"""

import contextlib
import hashlib
from collections.abc import Hashable, Iterable, Iterator, Sequence
from functools import cached_property
from itertools import groupby
from typing import NamedTuple
from weakref import WeakValueDictionary

import numpy as np
import stim
from numpy.typing import NDArray

from emulator.circuit.gates import T_GATES, Kind, basis_of, kind_of, resets
from emulator.circuit.operation import Group, Operation, Target
from emulator.device.stabilizer.active import ActiveQubits, Projection, Rotation

_KEPT_BYTES = 256 << 20  # of states that only remembered transitions lead to
# With thousands of qubits, to work a short loop out again is cheaper than to see that it repeats.
_QUBITS_FOR_EACH_LOOKALIKE = 1000


class ReferenceState:
    """A stabilizer state. States compare by identity, and equal ones mostly share an object."""

    def __init__(self, simulator: stim.TableauSimulator, width: int) -> None:
        self.simulator, self.width = simulator, width
        self.first_alike: ReferenceState | None = None  # held, so that it outlives this one
        self.lookalikes = 0  # the later states that have the same Z for every qubit

    @cached_property
    def key(self) -> bytes:
        """It is equal for equal states. Its time grows as the cube of the qubits."""
        text = "".join(map(str, self.simulator.canonical_stabilizers()))
        return hashlib.blake2b(text.encode(), digest_size=16).digest()


class ReferenceChange(NamedTuple):
    """Where some operations lead from a state, and the results that they give on the way."""

    state: ReferenceState
    results: NDArray[np.uint8]
    vector_steps: list[tuple[int, Rotation | Projection]]  # each with its operation's place
    width: int  # the most active qubits on the way


def changes_reference(operation: Operation) -> bool:
    return kind_of(operation.name) not in (Kind.PAULI, Kind.NOISE, Kind.ANNOTATION)


def _is_on_separate_qubits(operation: Operation) -> bool:
    """Whether it has targets, each a single qubit of its own in the operation's basis."""
    qubits = {
        group[0].qubit for group in operation.groups if len(group) == 1 and not group[0].pauli
    }
    return len(qubits) == len(operation.groups) > 0


def _with_shares_joined(operations: Iterable[Operation]) -> Iterator[Operation]:
    """Joins the sequencers' shares of a measurement or reset, as each would cost a transposing."""
    for name, run in groupby(operations, lambda each: each.name):
        shares = list(run)
        if kind_of(name) in (Kind.MEASUREMENT, Kind.RESET):
            whole = Operation(name, (), tuple(group for each in shares for group in each.groups))
            shares = [whole] if _is_on_separate_qubits(whole) else shares
        yield from shares


class ReferenceRuns:
    """Works each transition out once.

    `numbers` gives each qubit its place, counted from 0. Up to `slots` qubits may be active.
    """

    def __init__(self, numbers: dict[int, int], slots: int) -> None:
        self._numbers, self._slots = {qubit: n + slots for qubit, n in numbers.items()}, slots
        self._states = WeakValueDictionary[bytes, ReferenceState]()
        self._first_alike = WeakValueDictionary[bytes, ReferenceState]()
        self._transitions: dict[tuple[ReferenceState, Hashable], ReferenceChange] = {}
        self._most = _KEPT_BYTES // ((len(numbers) + slots) ** 2 // 2 + 20_000) + 1
        self._gates: dict[Operation, stim.Circuit] = {}
        simulator = stim.TableauSimulator()
        simulator.set_num_qubits(len(numbers) + slots)
        self.ground = self._state_of(simulator, 0)

    def follow(
        self, state: ReferenceState, key: Hashable, operations: Iterable[Operation]
    ) -> ReferenceChange:
        """`key` stands for the operations, which are read only if it is new.

        Raises TooWideError.
        """
        if (state, key) not in self._transitions:
            if len(self._transitions) >= self._most:
                self._transitions.clear()
            active = ActiveQubits(state.simulator.copy(), self._slots, state.width)
            results, steps = list[bool](), list[tuple[int, Rotation | Projection]]()
            if not self._slots:  # or a step on the vectors would need its operation's place
                operations = _with_shares_joined(operations)
            for place, operation in enumerate(operations):
                steps += ((place, each) for each in self._perform(active, operation, results))
            width = max([state.width, *(each.pauli.width for _, each in steps)])
            after = self._state_of(active.simulator, active.width)
            change = ReferenceChange(after, np.array(results, np.uint8), steps, width)
            self._transitions[state, key] = change
        return self._transitions[state, key]

    def _state_of(self, simulator: stim.TableauSimulator, width: int) -> ReferenceState:
        """A state needs its costly key only once another has the same Z for every qubit."""
        made = ReferenceState(simulator, width)
        glimpse = bytes(simulator.peek_z(each) + 1 for each in range(simulator.num_qubits))
        if (first := self._first_alike.setdefault(glimpse, made)) is made:
            return made
        first.lookalikes += 1
        if first.lookalikes <= simulator.num_qubits // _QUBITS_FOR_EACH_LOOKALIKE:
            return made
        made.first_alike = self._states.setdefault(first.key, first)
        return self._states.setdefault(made.key, made)

    def _perform(
        self, active: ActiveQubits, operation: Operation, results: list[bool]
    ) -> Iterator[Rotation | Projection]:
        """Adds the operation's results to `results`, and yields what it does to the vectors."""
        name, kind, simulator = operation.name, kind_of(operation.name), active.simulator
        if kind == Kind.PADDING:
            results += (value.qubit == 1 for (value,) in operation.groups)
        elif name in T_GATES:
            qubits = (self._numbers[each.qubit] for (each,) in operation.groups)
            yield from filter(None, (active.rotate(each, name == "T_DAG") for each in qubits))
        elif kind == Kind.UNITARY:
            if operation not in self._gates:
                text = operation.stand_in().text(self._numbers.__getitem__)
                self._gates[operation] = stim.Circuit(text)
            simulator.do_circuit(self._gates[operation])
        elif not active.width and _is_on_separate_qubits(operation):
            ones = self._collapse_each(simulator, name, [each for (each,) in operation.groups])
            if kind == Kind.MEASUREMENT:
                results += ones
        else:
            for group in operation.groups:
                if active.width:
                    product = self._product(name, group)
                    is_open = not simulator.peek_observable_expectation(product)
                    if is_open and (projection := active.project(product)):
                        yield projection
                is_one = self._collapse(simulator, name, group)
                if kind == Kind.MEASUREMENT:
                    results.append(is_one)

    def _product(self, name: str, targets: Group) -> stim.PauliString:
        product = stim.PauliString(len(self._numbers) + self._slots)
        for each in targets:
            product *= stim.PauliString(
                f"{each.pauli or basis_of(name)}{self._numbers[each.qubit]}"
            )
        return product

    def _collapse_each(
        self, simulator: stim.TableauSimulator, name: str, targets: Sequence[Target]
    ) -> list[bool]:
        """Stim transposes its tableau for each call to postselect, so all go in one if they can."""
        axis = (targets[0].pauli or basis_of(name)).lower()
        qubits = [self._numbers[each.qubit] for each in targets]
        peek, postselect, reset = (
            getattr(simulator, f"{verb}_{axis}") for verb in ("peek", "postselect", "reset")
        )
        while undecided := [each for each in qubits if not peek(each)]:
            # It stops at a qubit that the earlier ones have made a 1.
            with contextlib.suppress(ValueError):
                postselect(undecided, desired_value=False)
        ones = [(peek(q) < 0) != each.is_inverted for q, each in zip(qubits, targets, strict=True)]
        if resets(name):
            reset(*qubits)
        return ones

    def _collapse(self, simulator: stim.TableauSimulator, name: str, targets: Group) -> bool:
        if len(targets) == 1:
            return self._collapse_each(simulator, name, targets)[0]
        product = self._product(name, targets)
        if not (expectation := simulator.peek_observable_expectation(product)):
            simulator.postselect_observable(product, desired_value=False)
        return bool((sum(each.is_inverted for each in targets) + (expectation < 0)) % 2)
