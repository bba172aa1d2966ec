"""Holds the quantum states of a batch's shots, and applies lowered operations to them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import astuple
from numpy.typing import NDArray

from emulator.circuit.operation import Operation
from emulator.device.stabilizer.batch_reference import BatchReference, ShotsStep
from emulator.device.stabilizer.frames import PauliFrames
from emulator.device.stabilizer.kernel import TILE_SHOTS
from emulator.device.stabilizer.lowering import RowLayout
from emulator.device.stabilizer.reference import ReferenceRuns, changes_reference
from emulator.device.stabilizer.settings import Action
from emulator.device.stabilizer.subsystems import OperationRun
from emulator.device.stabilizer.vector_memory import VectorMemory
from protocol.batches.batch import Batch
from protocol.batches.shots import Shots


class TooWideError(ValueError):
    """A cluster has more active qubits than it may."""


def as_array(code: Iterable[int]) -> NDArray[np.int64]:
    return np.fromiter(code, np.int64)


class Lowered(NamedTuple):
    """Holds some operations' code for the frames, and those that change the reference run."""

    code: NDArray[np.int64]
    stretch: OperationRun
    starts: list[int]  # where each operation of the stretch begins in the code

    @classmethod
    def of(cls, layout: RowLayout, actions: Iterable[Action], ending: Iterable[int]) -> "Lowered":
        code, operations, starts = list[int](), [], []
        for rank, whole, places in map(astuple, actions):
            for operation in whole.elementary():
                if changes_reference(operation):
                    operations.append(operation)
                    starts.append(len(code))
                code += layout.lower(Action(rank, operation, places))
        return cls(as_array([*code, *ending]), OperationRun(tuple(operations)), starts)

    @classmethod
    def joined(cls, pieces: Sequence["Lowered"]) -> "Lowered":
        operations, starts, length = list[Operation](), list[int](), 0
        for piece in pieces:
            operations += piece.stretch.operations
            starts += (length + start for start in piece.starts)
            length += len(piece.code)
        return cls(
            np.concatenate([piece.code for piece in pieces]),
            OperationRun(tuple(operations)),
            starts,
        )


class FramedStates:
    """Gives each shot its own frame and vectors, on top of the shared reference run.

    No cluster may have more than `most_width` active qubits.
    """

    def __init__(
        self, layout: RowLayout, runs: ReferenceRuns, most_width: int, seed: int, batch: Batch
    ) -> None:
        self._layout, self._most_width, self._batch = layout, most_width, batch
        self._reference, self._memory = BatchReference(runs, batch.all), VectorMemory()
        self.frames = PauliFrames(layout.rows, seed, batch)
        self.frames.run(batch.all, as_array(layout.start()))

    def enlarge(self, layout: RowLayout) -> None:
        """Goes over to a layout with all rows of the old one. Its further qubits start in 0."""
        old, new = self._layout.lasting_rows(), layout.lasting_rows()
        self.frames.move_rows(layout.rows, [*old.values()], [new[meaning] for meaning in old])
        added = [qubit for qubit in layout.numbers if qubit not in self._layout.numbers]
        self.frames.randomize([new["Z", qubit] for qubit in added], added)
        self._layout = layout

    def room_needed(self, shots: Shots, pieces: Iterable[Lowered]) -> VectorMemory:
        """Returns the memory as it would be after those operations, and changes nothing."""
        reference, memory = self._reference.copy(), self._memory.copy()
        for lowered in pieces:
            for placed in reference.follow(shots, lowered.stretch).vector_steps:
                memory.place(placed.shots, placed.step)
                if memory.width > self._most_width:
                    return memory
        return memory

    def sample(self, shots: Shots, lowered: Lowered, results: NDArray[np.uint32]) -> None:
        """Performs `lowered`, and fills in the shots' `results`. Raises TooWideError."""
        change = self._reference.follow(shots, lowered.stretch)
        subsets: dict[Shots, int] = {0: 0}  # each with its number
        reference = np.zeros(change.results, np.int64)
        for result, shots_with_one in change.ones.items():
            reference[result] = subsets.setdefault(shots_with_one, len(subsets))
        code = lowered.code
        if change.vector_steps:
            code = self._with_vector_steps(lowered, change.vector_steps, subsets)
        self.frames.run(shots, code, reference, [*subsets], results)

    def _with_vector_steps(
        self, lowered: Lowered, steps: list[ShotsStep], subsets: dict[Shots, int]
    ) -> NDArray[np.int64]:
        """Makes room for the steps, adds their shots to `subsets`, and returns the whole code."""
        places, numbers = list[int](), list[int]()
        # Vectors that begin here are worked on in a tile's room, and only the last ones are kept.
        in_tile = VectorMemory(is_for_tile=True)
        is_tiled = self._memory.is_empty and self._batch.count > 2 * TILE_SHOTS
        memory = in_tile if is_tiled else self._memory
        for operation, _, step_shots, step in steps:
            if step.cluster.width > self._most_width:
                raise TooWideError
            subset = subsets.setdefault(step_shots, len(subsets))
            numbers += self._layout.vector_step(step, subset, memory.place(step_shots, step))
            places += [lowered.starts[operation]] * (len(numbers) - len(places))
        for step_shots, step, offsets in in_tile.move_to(self._memory):
            numbers += self._layout.vector_step(
                step, subsets.setdefault(step_shots, len(subsets)), offsets
            )
        places += [len(lowered.code)] * (len(numbers) - len(places))
        self.frames.make_room(self._memory.amplitudes, in_tile.amplitudes)
        # Each step on the vectors goes in before its operation.
        return np.insert(lowered.code, places, numbers)

    def separate(self, qubits: Iterable[int], patch_of: Mapping[int, int]) -> None:
        """Keeps the patches around those qubits apart again, wherever they are not entangled."""
        self._reference.separate(qubits, patch_of)

    def pauli_target_words(self) -> NDArray[np.uint32]:
        """Returns whether each shot's frames flipped each observable's Pauli targets.

        Observable k is bit k % 32 of row k // 32. It can be called once, at the shots' end.
        """
        words = self.frames.blank_results(self._layout.observable_words)
        if len(words):
            code = as_array(self._layout.read_pauli_targets())
            self.frames.run(self._batch.all, code, results=words)
        return words[:, : self._batch.count]
