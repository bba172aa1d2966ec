"""Simulates the noiseless run from which each shot's frame differs, for one subsystem.

It leaves Pauli gates to the frames, and takes 0 for every random result. So it depends only on the
other operations that a shot has played, and shots whose histories lead to one state share it.
Rotations and later measurements leave work for each shot's vectors, which `active.py` describes.
"""

import contextlib
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from itertools import groupby
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast
from weakref import WeakValueDictionary

import stim

from emulator.circuit.gates import Kind, basis_of, kind_of, resets
from emulator.circuit.operation import Group, Operation, Target
from emulator.device.stabilizer.active import ActiveQubits, VectorStep
from emulator.device.stabilizer.subsystems import OperationRun, Partitions
from emulator.device.stabilizer.tableaus import ReferenceState, tensor_product

T = TypeVar("T")
Places: TypeAlias = tuple[int, ...]  # of some qubits within their subsystem

_KEPT_BYTES = 256 << 20  # of states that only remembered transitions lead to
_LEAST_STATE_BYTES = 20_000
# With thousands of qubits, to work a short loop out again is cheaper than to see that it repeats.
_QUBITS_FOR_EACH_LOOKALIKE = 1000


class PlacedStep(NamedTuple):
    """Holds a step on the vectors, with the places of the operation and group that cause it."""

    operation: int
    group: int
    step: VectorStep


class ReferenceChange(NamedTuple):
    """Says where some operations lead from a state, and what they give on the way."""

    state: ReferenceState
    ones: list[int]  # the places of the results that are 1
    vector_steps: list[PlacedStep]


def changes_reference(operation: Operation) -> bool:
    return kind_of(operation.name) in (Kind.UNITARY, Kind.MEASUREMENT, Kind.RESET)


def _is_on_separate_qubits(operation: Operation) -> bool:
    """Returns whether it has targets, each a separate qubit in the operation's own basis."""
    qubits = {
        group[0].qubit for group in operation.groups if len(group) == 1 and not group[0].pauli
    }
    return len(qubits) == len(operation.groups) > 0


def _with_shares_joined(operations: Iterable[Operation]) -> Iterator[Operation]:
    """Joins the sequencers' shares of a measurement or reset, as each would cost a transposing."""
    for name, run in groupby(operations, lambda operation: operation.name):
        shares = list(run)
        if kind_of(name) in (Kind.MEASUREMENT, Kind.RESET):
            whole = Operation(name, (), tuple(group for share in shares for group in share.groups))
            shares = [whole] if _is_on_separate_qubits(whole) else shares
        yield from shares


class ReferenceRuns:
    """Works each transition between states out once, for all batches and subsystems."""

    def __init__(self) -> None:
        self.partitions = Partitions()
        self._states = WeakValueDictionary[bytes, ReferenceState]()
        self._first_alike = WeakValueDictionary[Hashable, ReferenceState]()
        self._transitions: dict[Hashable, Any] = {}
        self._kept_bytes = 0
        self._gates: dict[Operation, stim.Circuit] = {}

    def follow(self, state: ReferenceState, stretch: OperationRun) -> ReferenceChange:
        return self._remembered(self._follow, state, stretch)

    def product(
        self, qubits: int, factors: tuple[tuple[ReferenceState, Places], ...]
    ) -> ReferenceState:
        """Returns the tensor product of some states, with any further qubits in 0."""
        return self._remembered(self._product, qubits, factors)

    def factors(self, state: ReferenceState, pieces: tuple[Places, ...]) -> list[ReferenceState]:
        """Undoes `product`."""
        return self._remembered(self._factors, state, pieces)

    def _remembered(self, function: Callable[..., T], *arguments: Hashable) -> T:
        if (key := (function, *arguments)) not in self._transitions:
            if self._kept_bytes > _KEPT_BYTES:
                self._transitions.clear()
                self._gates.clear()
                self._kept_bytes = 0
            self._transitions[key] = function(*arguments)
        return cast(T, self._transitions[key])

    def _product(
        self, qubits: int, factors: tuple[tuple[ReferenceState, Places], ...]
    ) -> ReferenceState:
        return self._shared(tensor_product(qubits, factors))

    def _factors(self, state: ReferenceState, pieces: tuple[Places, ...]) -> list[ReferenceState]:
        return [self._shared(factor) for factor in state.factors(pieces)]

    def _follow(self, state: ReferenceState, stretch: OperationRun) -> ReferenceChange:
        active = ActiveQubits(state.simulator.copy(), state.qubits, state.slots)
        operations: Iterable[Operation] = stretch.operations
        # A step on the vectors needs its operation's place, which joining would change.
        if not state.slots and not any(operation.angles for operation in operations):
            operations = _with_shares_joined(operations)
        results, steps = list[bool](), list[PlacedStep]()
        for place, operation in enumerate(operations):
            for group, step in self._perform(active, operation, results):
                steps.append(PlacedStep(place, group, step))
        after = self._shared(ReferenceState(active.simulator, state.qubits, active.slots))
        places_of_ones = [place for place, is_one in enumerate(results) if is_one]
        return ReferenceChange(after, places_of_ones, steps)

    def _shared(self, made: ReferenceState) -> ReferenceState:
        """Returns an equal state if one is known.

        A state needs its costly key only once another has the same Z for every qubit.
        """
        self._kept_bytes += made.simulator.num_qubits**2 // 2 + _LEAST_STATE_BYTES
        glimpse = bytes(made.simulator.peek_z(qubit) + 1 for qubit in range(made.qubits))
        if (first := self._first_alike.setdefault((glimpse, *made.slots), made)) is made:
            return made
        first.lookalikes += 1
        if first.lookalikes <= made.qubits // _QUBITS_FOR_EACH_LOOKALIKE:
            return made
        made.first_alike = self._states.setdefault(first.key, first)
        return self._states.setdefault(made.key, made)

    def _perform(
        self, active: ActiveQubits, operation: Operation, results: list[bool]
    ) -> Iterator[tuple[int, VectorStep]]:
        """Adds the operation's results to `results`. Yields each group's steps on the vectors."""
        name, kind, simulator = operation.name, kind_of(operation.name), active.simulator
        if operation.angles:
            radians = operation.angles[0] * math.pi
            for place, axis in enumerate(operation.groups):
                yield from ((place, step) for step in active.rotate(axis, radians))
        elif kind == Kind.UNITARY:
            if operation not in self._gates:
                self._gates[operation] = stim.Circuit(operation.text())
            simulator.do_circuit(self._gates[operation])
        elif not active.slots and _is_on_separate_qubits(operation):
            outcomes = _collapse_each(simulator, name, [target for (target,) in operation.groups])
            if kind == Kind.MEASUREMENT:
                results += outcomes
        else:
            for place, group in enumerate(operation.groups):
                if active.slots:
                    product = _product_of(name, group)
                    if not simulator.peek_observable_expectation(product):
                        yield from ((place, step) for step in active.project(product))
                is_one = _collapse(simulator, name, group)
                if kind == Kind.MEASUREMENT:
                    results.append(is_one)


def _product_of(name: str, targets: Group) -> stim.PauliString:
    product = stim.PauliString(0)
    for target in targets:
        product *= stim.PauliString(f"{target.pauli or basis_of(name)}{target.qubit}")
    return product


def _collapse_each(
    simulator: stim.TableauSimulator, name: str, targets: Sequence[Target]
) -> list[bool]:
    """Collapses single qubits in one call if it can, as each call transposes Stim's tableau."""
    axis = (targets[0].pauli or basis_of(name)).lower()
    qubits = [target.qubit for target in targets]
    peek, postselect, reset = (
        getattr(simulator, f"{verb}_{axis}") for verb in ("peek", "postselect", "reset")
    )
    while undecided := [qubit for qubit in qubits if not peek(qubit)]:
        # It stops at a qubit that the earlier ones have made a 1.
        with contextlib.suppress(ValueError):
            postselect(undecided, desired_value=False)
    outcomes = [(peek(target.qubit) < 0) != target.is_inverted for target in targets]
    if resets(name):
        reset(*qubits)
    return outcomes


def _collapse(simulator: stim.TableauSimulator, name: str, targets: Group) -> bool:
    if len(targets) == 1:
        return _collapse_each(simulator, name, targets)[0]
    product = _product_of(name, targets)
    if not (expectation := simulator.peek_observable_expectation(product)):
        simulator.postselect_observable(product, desired_value=False)
    return bool((sum(target.is_inverted for target in targets) + (expectation < 0)) % 2)
