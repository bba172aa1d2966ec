"""Runs the kernel's code on one noiseless shot whose random bits are left unknown.

Each bit of the frame and each result is a *form*: an int whose lowest bit is a constant, and whose
other bits say which coins are added to that.
"""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from emulator.circuit.gates import gives_results
from emulator.circuit.operation import Operation
from emulator.common.compiling import Kernel
from emulator.device.stabilizer import kernel
from emulator.device.stabilizer.active import VectorPauli
from emulator.device.stabilizer.amplitudes import Vector, project, rotate
from emulator.device.stabilizer.lowering import RowLayout
from emulator.device.stabilizer.reference import ReferenceRuns
from emulator.device.stabilizer.settings import Action
from emulator.device.stabilizer.states import Lowered

_MOST_CASES = 2048


class _VectorStep(NamedTuple):
    """A rotation whose sign is `form`, or a projection whose result is."""

    is_rotation: bool
    form: int
    option: int  # whether a rotation adds an active qubit, or the qubit that a projection drops
    pauli: VectorPauli


class _Case(NamedTuple):
    """Some values of the coins, with the vector that they lead to before step number `step`."""

    step: int
    vector: Vector
    zeros: dict[int, int]  # forms that are 0, each by its highest bit


class SymbolicShot:
    """Its qubits start in 0 if `is_fresh`, and otherwise in any state."""

    def __init__(self, qubits: Sequence[int], most_width: int, is_fresh: bool) -> None:
        self._layout = RowLayout(qubits, result_words=1)
        self._runs = ReferenceRuns(self._layout.numbers, min(most_width, len(qubits)))
        self._state, self._coins = self._runs.ground, 0
        self._rows, self._steps = [0] * self._layout.rows, list[_VectorStep]()
        self._run([*self._layout.start()], iter(()))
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
            one = Operation(operation.name, (), (group,))
            lowered = Lowered.of(self._layout, [Action(0, one, (0,) if has_result else ())], ())
            change = self._runs.follow(self._state, one, lowered.operations)
            self._state = change.state
            self._run(
                lowered.with_vector_steps(self._layout, change).tolist(), iter(change.results)
            )
            if has_result:
                results.append(self._rows[self._layout.first_result])
                self._rows[self._layout.first_result] = 0
        return results

    def values(self, forms: Collection[int]) -> dict[int, int | None]:
        """Returns each form's value in all shots, or None if it has both.

        If there are too many cases, it leaves out the forms that have had one value so far.
        """
        found: dict[int, int | None] = {form: form for form in forms if form <= 1}
        left, seen = {*forms} - {*found}, dict[int, int]()
        for number, zeros in enumerate(self._cases() if left else ()):
            for form in [*left]:
                value = _reduced(form, zeros)
                if value > 1 or seen.setdefault(form, value) != value:
                    found[form] = None
                    left.remove(form)
            if not left or number == _MOST_CASES:
                return found
        return found | {form: seen[form] for form in left}

    def _cases(self) -> Iterator[dict[int, int]]:
        """Yields the forms that are 0 in each case that a shot can come to."""
        stack = [_Case(0, np.ones(1, np.complex128), {})]
        while stack:
            case = stack.pop()
            if case.step == len(self._steps):
                yield case.zeros
            else:
                stack += _after(self._steps[case.step], case)

    def _run(self, code: list[int], references: Iterator[int]) -> None:
        rows, end = self._rows, 0
        while end < len(code):
            op, start = code[end], end + 2
            numbers = code[start : (end := start + code[start - 1])]
            if op == kernel.XOR:
                for row, other in zip(numbers[::2], numbers[1::2], strict=True):
                    rows[row] ^= rows[other]
            elif op in (kernel.ROTATE, kernel.PROJECT):
                row, option, *pauli = numbers
                if op == kernel.PROJECT:
                    rows[row] = self.coin()
                is_rotation = op == kernel.ROTATE
                self._steps.append(_VectorStep(is_rotation, rows[row], option, VectorPauli(*pauli)))
            else:
                for row in numbers:
                    rows[row] = self._changed(op, rows[row], references)

    def _changed(self, op: int, form: int, references: Iterator[int]) -> int:
        if op == kernel.RANDOM:
            return self.coin()
        if op == kernel.REFERENCE:
            return form ^ int(next(references))
        return {kernel.CLEAR: 0, kernel.FLIP: form ^ 1}[op]


def _after(step: _VectorStep, case: _Case) -> Iterator[_Case]:
    """Yields the cases that a step leads to.

    A T gate that adds an active qubit anticommutes with a stabilizer. A frame with that stabilizer
    and one without it are the same state, so it is enough to follow one sign.
    """
    form, (width, x, z, turns) = _reduced(step.form, case.zeros), step.pauli
    is_one_state = step.is_rotation and step.option
    for value in (form,) if form <= 1 else (0,) if is_one_state else (0, 1):
        vector = np.zeros(1 << width, np.complex128)
        kept = case.vector[: len(vector) >> bool(is_one_state)]
        vector[: len(kept)] = kept
        if step.is_rotation:
            _rotate(vector, width, x, z, turns + 2 * value)
        elif _project(vector, width, x, z, turns, step.option, float(value)) != value:
            continue  # that result has no amplitude
        zeros = case.zeros if form <= 1 else case.zeros | {form.bit_length(): form ^ value}
        yield _Case(case.step + 1, vector, zeros)


def _reduced(form: int, zeros: dict[int, int]) -> int:
    """Returns 0 or 1 if the zeros decide the form, and otherwise a form with a free coin."""
    while zero := zeros.get(form.bit_length()):
        form ^= zero
    return form


@Kernel
def _rotate(vector: Vector, width: int, x: int, z: int, turns: int) -> None:
    rotate(vector, width, x, z, turns)


@Kernel
def _project(
    vector: Vector, width: int, x: int, z: int, turns: int, pivot: int, draw: float
) -> bool:
    return project(vector, width, x, z, turns, pivot, draw)
