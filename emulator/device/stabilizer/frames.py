"""Holds a batch's Pauli frames, and calls the kernel to change them."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from emulator.common.randomness import mix, stream_key
from emulator.device.stabilizer.kernel import (
    TILE_SHOTS,
    TILE_WORDS,
    Frames,
    Work,
    run_code,
    seed_shots,
)
from protocol.batches.batch import Batch
from protocol.batches.column import Column
from protocol.batches.shots import Shots

_NO_REFERENCE = np.empty(0, np.int64)


class PauliFrames:
    """Holds a batch's frames. Every shot's draws follow from the seed and its number alone."""

    def __init__(self, rows: int, seed: int, batch: Batch) -> None:
        self._batch, tiles = batch, -(-batch.count // TILE_SHOTS)
        self._padded, self._seed = tiles * TILE_SHOTS, seed
        counters, budgets = np.empty(self._padded, np.uint64), np.empty(self._padded)
        seed_shots(batch.first, np.uint64(stream_key(seed, "frames")), counters, budgets)
        np.negative(np.log(budgets, out=budgets), out=budgets)
        bits = np.zeros((tiles, rows, TILE_WORDS), np.uint64)
        hashes, rounds = np.zeros(self._padded, np.uint64), np.zeros(batch.count, np.int64)
        # A small batch may have wide vectors, for which spare lanes would take too much memory.
        lanes = min(1 << max(batch.count.bit_length() - 3, 0), 64)
        vectors = np.empty((0, lanes))
        self._frames = Frames(bits, counters, budgets, hashes, rounds, vectors)
        self._stalls, self._amplitudes = np.zeros(batch.count), 0
        self._chosen, self._subsets = _PackedSets(tiles), _PackedSets(tiles)
        self._no_results = self.blank_results(0)
        members, marked = np.empty(TILE_SHOTS + 1, np.int64), np.empty(TILE_SHOTS, np.int64)
        self._scratch = members, marked, np.zeros(64 * TILE_WORDS, np.uint64), np.zeros((2, lanes))

    @property
    def hashes(self) -> NDArray[np.uint64]:
        return self._frames.hashes[: self._batch.count]

    def blank_results(self, words: int) -> NDArray[np.uint32]:
        """Returns zeros of shape (words, shots), with room for whole tiles."""
        return np.zeros((words, self._padded), np.uint32)

    def make_room(self, amplitudes: int, in_tile: int) -> None:
        """Makes room for so many amplitudes in each shot, and so many more in those of one tile."""
        old, lanes = self._frames.vectors, self._frames.vectors.shape[1]
        rows = 2 * -(-self._batch.count // lanes)  # for each amplitude
        size = amplitudes * rows + 2 * in_tile * TILE_SHOTS // lanes
        if size > len(old):
            # It doubles, so that copying stays cheap. Pages that are never written cost nothing.
            vectors = np.zeros((max(size, 2 * len(old)), lanes))
            used = self._amplitudes * rows
            vectors[:used] = old[:used]
            self._frames = self._frames._replace(vectors=vectors)
        self._amplitudes = amplitudes

    def move_rows(self, rows: int, old: Sequence[int], new: Sequence[int]) -> None:
        """Makes the frames so many `rows` long. Those at `old` go to `new`, and the rest are 0."""
        bits = np.zeros((len(self._frames.rows), rows, TILE_WORDS), np.uint64)
        bits[:, new] = self._frames.rows[:, old]
        self._frames = self._frames._replace(rows=bits)

    def randomize(self, rows: Sequence[int], labels: Sequence[int]) -> None:
        """Fills rows with bits that follow from the seed, the shot and each row's label alone.

        It takes nothing from the shots' own draws, so it does not matter when it is called.
        """
        first, shift = divmod(self._batch.first, 64)
        keys = mix(np.array(labels, np.uint64) + np.uint64(stream_key(self._seed, "rows")))
        places = mix(np.arange(first, first + self._padded // 64 + 1, dtype=np.uint64))
        words = mix(keys[:, None] + places)
        bits = words[:, :-1] >> np.uint64(shift) | words[:, 1:] << np.uint64(63 - shift) << 1
        tiles = len(self._frames.rows)
        self._frames.rows[:, rows] = bits.reshape(len(rows), tiles, TILE_WORDS).swapaxes(0, 1)

    def watch(self) -> None:
        """Makes room for what WATCH and NOTE entries find."""
        watched = np.zeros(self._frames.rows.shape[1], np.bool_)
        self._frames = self._frames._replace(watched=watched, notes=np.zeros(1, np.int64))

    def take_notes(self) -> list[list[int]]:
        """Returns each label and note that NOTE entries have added since the last call."""
        notes = self._frames.notes
        count, notes[0] = notes[0], 0
        return list(notes[1 : 1 + 2 * count].reshape(-1, 2).tolist())

    def decay(self, shots: Shots, code: NDArray[np.int64], ticks: Column) -> None:
        self._stalls[:] = ticks if isinstance(ticks, int) else ticks.at(None)
        self.run(shots, code)

    def run(
        self,
        shots: Shots,
        code: NDArray[np.int64],
        reference: NDArray[np.int64] = _NO_REFERENCE,
        subsets: Sequence[Shots] = (),
        results: NDArray[np.uint32] | None = None,
    ) -> None:
        """Fills in `results`, in which only the entries of `shots` then mean anything.

        The code and `reference` name `subsets` of the shots by their places.
        """
        work = Work(
            code,
            code.view(np.float64),
            self._chosen((shots,))[0],
            self._subsets(tuple(subsets)),
            reference,
            self._stalls,
            self._no_results if results is None else results,
            *self._scratch,
        )
        if len(notes := self._frames.notes) and len(notes) <= 2 * (notes[0] + len(code)):
            self._frames = self._frames._replace(notes=np.pad(notes, (0, 2 * len(code))))
        run_code(self._frames, work)


class _PackedSets:
    """Turns sets of shots into the kernel's words. It keeps the last, which often recur."""

    def __init__(self, tiles: int) -> None:
        self._tiles = tiles
        self._sets: tuple[Shots, ...] = ()
        self._words = np.zeros((0, tiles, TILE_WORDS), np.uint64)

    def __call__(self, sets: tuple[Shots, ...]) -> NDArray[np.uint64]:
        if sets and sets != self._sets:
            packed = (shots.to_bytes(self._tiles * TILE_SHOTS // 8, "little") for shots in sets)
            words = np.frombuffer(bytearray().join(packed), "<u8")
            self._sets, self._words = sets, words.reshape(len(sets), self._tiles, TILE_WORDS)
        return self._words
