"""Runs the kernel's code on one noiseless shot whose random bits are left unknown.

Each bit of the frame and each result is a *form*: an int whose lowest bit is a constant, and whose
other bits say which coins are added to that.
"""

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from emulator.circuit.gates import gives_results
from emulator.circuit.operation import Operation
from emulator.common.compiling import Kernel
from emulator.common.graphs import components
from emulator.device.stabilizer import amplitudes, kernel
from emulator.device.stabilizer.active import (
    Cluster,
    Merge,
    Projection,
    Renaming,
    Rotation,
    VectorStep,
)
from emulator.device.stabilizer.amplitudes import Lanes, Vectors
from emulator.device.stabilizer.batch_reference import BatchReference
from emulator.device.stabilizer.lowering import RowLayout
from emulator.device.stabilizer.reference import ReferenceRuns
from emulator.device.stabilizer.settings import Action
from emulator.device.stabilizer.states import Lowered, TooWideError

Vector = NDArray[np.complex128]

_MOST_CASES = 2048
_SHOT = 1  # the set of its one shot


class _Step(NamedTuple):
    """Holds a step on the vectors. `form` is a rotation's sign, or a projection's result."""

    step: VectorStep
    form: int


class _Case(NamedTuple):
    """Holds some values of the coins, and the vectors that they lead to after so many steps."""

    steps: int
    vectors: dict[Cluster, Vector]
    zeros: dict[int, int]  # forms that are 0, each by its highest bit


class SymbolicShot:
    """Simulates a symbolic shot. Its qubits start in 0 if `is_fresh`, and else in any state."""

    def __init__(self, qubits: Sequence[int], most_width: int, is_fresh: bool) -> None:
        self._layout = RowLayout(qubits, result_words=1)
        self._reference = BatchReference(ReferenceRuns(), _SHOT)
        self._most_width, self._coins = most_width, 0
        self._rows, self._steps = [0] * self._layout.rows, list[_Step]()
        self._run([*self._layout.start()], reference=0)
        for number in () if is_fresh else range(len(qubits)):
            self._rows[2 * number] = self.coin()

    def coin(self) -> int:
        self._coins += 1
        return 1 << self._coins

    def flip_if(self, pauli: Operation, form: int) -> None:
        """Plays a Pauli gate where a form is 1."""
        _, _, *rows = self._layout.lower(Action(0, pauli, ()))
        for row in rows:
            self._rows[row] ^= form

    def perform(self, operation: Operation) -> list[int]:
        """Returns the forms of the operation's results. Raises TooWideError."""
        results, has_result = [], gives_results(operation.name)
        for group in operation.groups:
            for part in operation.bare([group]).elementary():
                self._perform(Action(0, part, (0,) if has_result else ()))
            if has_result:
                results.append(self._rows[self._layout.first_result])
                self._rows[self._layout.first_result] = 0
        return results

    def _perform(self, action: Action) -> None:
        lowered = Lowered.of(self._layout, [action], ())
        change = self._reference.follow(_SHOT, lowered.stretch)
        for placed in change.vector_steps:
            self._add_step(placed.step)
        self._run(lowered.code.tolist(), reference=len(change.ones))

    def values(self, forms: Collection[int]) -> dict[int, int | None]:
        """Returns each form's value in all shots, or None if it has both.

        If there are too many cases, it leaves out the forms that have had one value so far.
        """
        found: dict[int, int | None] = {form: form for form in forms if form <= 1}
        for steps, part_forms in self._independent_parts({*forms} - {*found}):
            found |= _values(steps, part_forms)
        return found

    def _independent_parts(self, forms: set[int]) -> Iterator[tuple[list[_Step], set[int]]]:
        """Yields groups of the forms, each with the steps that share coins or clusters with it."""
        links = [[*_coins(form), *_cluster_names(step)] for step, form in self._steps]
        part_of = components([*links, *map(_coins, forms)])
        steps, forms_of = defaultdict[int, list[_Step]](list), defaultdict[int, set[int]](set)
        for step, link in zip(self._steps, links, strict=True):
            steps[part_of[link[0]]].append(step)
        for form in forms:
            forms_of[part_of[_coins(form)[0]]].add(form)
        return ((steps[part], forms_of[part]) for part in forms_of)

    def _add_step(self, step: VectorStep) -> None:
        if step.cluster.width > self._most_width:
            raise TooWideError
        form = 0
        if isinstance(step, Rotation):
            for row in self._layout.anticommuting(step.axis):
                form ^= self._rows[row]
        elif isinstance(step, Projection):
            form = self.coin()
            for row in self._layout.flipped(step.flip, ""):
                self._rows[row] ^= form
        self._steps.append(_Step(step, form))

    def _run(self, code: list[int], reference: int) -> None:
        """Runs the code. `reference` is the reference run's result, if the code measures."""
        rows, end = self._rows, 0
        while end < len(code):
            op, start = code[end], end + 2
            numbers = code[start : (end := start + code[start - 1])]
            if op == kernel.XOR:
                for row, other in zip(numbers[::2], numbers[1::2], strict=True):
                    rows[row] ^= rows[other]
            else:
                for row in numbers:
                    rows[row] = self._changed(op, rows[row], reference)

    def _changed(self, op: int, form: int, reference: int) -> int:
        if op == kernel.RANDOM:
            return self.coin()
        return {kernel.CLEAR: 0, kernel.FLIP: form ^ 1, kernel.REFERENCE: form ^ reference}[op]


def _coins(form: int) -> list[Hashable]:
    coins, form = list[Hashable](), form & ~1
    while form:
        coins.append(form.bit_length())
        form ^= 1 << (form.bit_length() - 1)
    return coins


def _cluster_names(step: VectorStep) -> list[Hashable]:
    """Returns what stays of each cluster's name as its width changes."""
    clusters = step if isinstance(step, Merge | Renaming) else (step.cluster,)
    return [(cluster.qubit, cluster.ordinal) for cluster in clusters]


def _values(steps: list[_Step], forms: set[int]) -> dict[int, int | None]:
    found, left, seen = dict[int, int | None](), {*forms}, dict[int, int]()
    for number, zeros in enumerate(_cases(steps)):
        for form in [*left]:
            value = _reduced(form, zeros)
            if value > 1 or seen.setdefault(form, value) != value:
                found[form] = None
                left.remove(form)
        if not left or number == _MOST_CASES:
            return found
    return found | {form: seen[form] for form in left}


def _cases(steps: list[_Step]) -> Iterator[dict[int, int]]:
    """Yields the forms that are 0 in each case that a shot can come to."""
    stack = [_Case(0, {}, {})]
    while stack:
        case = stack.pop()
        if case.steps == len(steps):
            yield case.zeros
        else:
            stack += _after(*steps[case.steps], case)


def _after(step: VectorStep, form: int, case: _Case) -> Iterator[_Case]:
    """Yields the cases that a step leads to.

    A rotation that adds an active qubit anticommutes with a stabilizer. A frame with that
    stabilizer and one without it are the same state, so it is enough to follow one sign.
    """
    form = _reduced(form, case.zeros)
    is_one_state = isinstance(step, Rotation) and step.is_new
    for value in (form,) if form <= 1 else (0,) if is_one_state else (0, 1):
        vectors = {**case.vectors}
        if _apply(step, value, vectors):
            zeros = case.zeros if form <= 1 else case.zeros | {form.bit_length(): form ^ value}
            yield _Case(case.steps + 1, vectors, zeros)


def _apply(step: VectorStep, value: int, vectors: dict[Cluster, Vector]) -> bool:
    """Replaces the vectors that a step acts on. Returns False if its result has no amplitude."""
    if isinstance(step, Merge):
        vectors[step.cluster] = np.outer(vectors.pop(step.high), vectors.pop(step.low)).ravel()
        return True
    if isinstance(step, Renaming):
        vectors[step.cluster] = vectors.pop(step.old)
        return True
    width, (x, z, turns) = step.cluster.width, step.pauli
    if isinstance(step, Rotation):
        vector = np.array([1, 0] if step.is_new else vectors[step.cluster], np.complex128)
        _rotate(_one_lane(vector), x, z, turns, step.angle, np.full(1, 1.0 - 2 * value))
        vectors[step.cluster] = vector
        return True
    rest = vectors[step.cluster.shrunk] = np.empty(1 << (width - 1), np.complex128)
    lanes = _one_lane(vectors.pop(step.cluster)), _one_lane(rest), np.empty(1), np.empty(1)
    return _project(*lanes, x, z, turns, step.pivot, float(value)) == value


def _one_lane(vector: Vector) -> Vectors:
    return vector.view(np.float64).reshape(-1, 1)


def _reduced(form: int, zeros: dict[int, int]) -> int:
    """Returns 0 or 1 if the zeros decide the form, and otherwise a form with a free coin."""
    while zero := zeros.get(form.bit_length()):
        form ^= zero
    return form


@Kernel
def _rotate(vector: Vectors, x: int, z: int, turns: int, angle: float, sign: Lanes) -> None:
    amplitudes.rotate(vector, x, z, turns, angle, sign)


@Kernel
def _project(
    vector: Vectors,
    rest: Vectors,
    mean: Lanes,
    result: Lanes,
    x: int,
    z: int,
    turns: int,
    pivot: int,
    draw: float,
) -> bool:
    """Returns whether the result is -1. `mean` and `result` are scratch."""
    amplitudes.expectation(vector, x, z, turns, mean)
    is_minus = amplitudes.is_minus(mean[0], draw)
    result[0] = 1.0 - 2.0 * is_minus
    amplitudes.project(vector, x, z, turns, pivot, result, rest, mean)
    return is_minus
