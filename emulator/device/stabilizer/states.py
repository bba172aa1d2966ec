"""The quantum states of a batch's shots, and the lowered operations that change them."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from emulator.circuit.operation import Operation
from emulator.device.stabilizer.frames import PauliFrames
from emulator.device.stabilizer.lowering import RowLayout
from emulator.device.stabilizer.reference import (
    ReferenceChange,
    ReferenceRuns,
    ReferenceState,
    changes_reference,
)
from emulator.device.stabilizer.settings import Action
from protocol.batches.batch import Batch
from protocol.batches.shots import Shots


def as_array(code: Iterable[int]) -> NDArray[np.int64]:
    return np.fromiter(code, np.int64)


class Lowered(NamedTuple):
    """What some operations do to the frames, and those of them that change the reference run."""

    code: NDArray[np.int64]
    operations: list[Operation]
    starts: list[int]  # where each of `operations` begins in the code

    @classmethod
    def of(cls, layout: RowLayout, actions: Iterable[Action], ending: Iterable[int]) -> "Lowered":
        code, operations, starts = list[int](), [], []
        for each in actions:
            if changes_reference(each.operation):
                operations.append(each.operation)
                starts.append(len(code))
            code += layout.lower(each)
        return cls(as_array([*code, *ending]), operations, starts)

    @classmethod
    def joined(cls, pieces: Sequence["Lowered"]) -> "Lowered":
        operations, starts, length = list[Operation](), list[int](), 0
        for each in pieces:
            operations += each.operations
            starts += (length + start for start in each.starts)
            length += len(each.code)
        return cls(np.concatenate([each.code for each in pieces]), operations, starts)

    def with_vector_steps(self, layout: RowLayout, change: ReferenceChange) -> NDArray[np.int64]:
        """Returns the code with each step on the vectors put in before its operation."""
        if not change.vector_steps:
            return self.code
        places, numbers = list[int](), list[int]()
        for operation, step in change.vector_steps:
            numbers += layout.vector_step(step)
            places += [self.starts[operation]] * (len(numbers) - len(places))
        return np.insert(self.code, places, numbers)


class FramedStates:
    """Each shot has a frame and a vector of its own, and shares one state of the reference run."""

    def __init__(self, layout: RowLayout, runs: ReferenceRuns, seed: int, batch: Batch) -> None:
        self._layout, self._runs, self._batch = layout, runs, batch
        self.frames = PauliFrames(layout.rows, seed, batch)
        self.frames.run(batch.all, as_array(layout.start()))
        self._references: dict[ReferenceState, Shots] = {runs.ground: batch.all}

    def sample(
        self, shots: Shots, key: Hashable, lowered: Lowered, results: NDArray[np.uint32]
    ) -> None:
        """Performs `lowered`, for which `key` stands, and fills in the shots' `results`.

        Raises TooWideError.
        """
        after, changes = defaultdict[ReferenceState, Shots](int), []
        for state, sharing in self._references.items():
            if rest := sharing & ~shots:
                after[state] |= rest
            if own := sharing & shots:
                change = self._runs.follow(state, key, lowered.operations)
                after[change.state] |= own
                changes.append((own, change))
        self._references = after
        for number, (own, change) in enumerate(changes):
            written = self.frames.blank_results(len(results)) if number else results
            self.frames.widen(change.width)
            self.frames.run(
                own, lowered.with_vector_steps(self._layout, change), change.results, written
            )
            if number:
                results[:, self._batch.members(own)] = written[:, self._batch.members(own)]

    def pauli_target_words(self) -> NDArray[np.uint32]:
        """Returns whether each shot's frames flipped each observable's Pauli targets.

        Observable k is bit k % 32 of row k // 32. It can be called once, at the shots' end.
        """
        words = self.frames.blank_results(self._layout.observable_words)
        if len(words):
            code = as_array(self._layout.read_pauli_targets())
            self.frames.run(self._batch.all, code, results=words)
        return words[:, : self._batch.count]
