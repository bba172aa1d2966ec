"""A batch's Pauli frames, and the calls to the kernel that change them."""

import numpy as np
from numpy.typing import NDArray

from emulator.common.randomness import mix, stream_key
from emulator.device.stabilizer.kernel import TILE_SHOTS, TILE_WORDS, Frames, Work, run_code
from protocol.batches.batch import Batch
from protocol.batches.column import Column
from protocol.batches.shots import Shots

_NO_REFERENCE = np.empty(0, np.uint8)


class PauliFrames:
    """Every shot's draws follow from the seed and its number alone."""

    def __init__(self, rows: int, seed: int, batch: Batch) -> None:
        self._batch, tiles = batch, -(-batch.count // TILE_SHOTS)
        self._padded = tiles * TILE_SHOTS
        numbers = np.arange(batch.first, batch.first + self._padded, dtype=np.uint64)
        counters = mix(mix(numbers) + np.uint64(stream_key(seed, "frames")))
        budgets = -np.log1p(-(2.0**-53) * (mix(counters) >> np.uint64(11)))
        bits = np.zeros((tiles, rows, TILE_WORDS), np.uint64)
        hashes, rounds = np.zeros(self._padded, np.uint64), np.zeros(batch.count, np.int64)
        vectors = np.ones((batch.count, 1), np.complex128)
        self._frames = Frames(bits, counters, budgets, hashes, rounds, vectors)
        self._stalls = np.zeros(batch.count)

    @property
    def hashes(self) -> NDArray[np.uint64]:
        return self._frames.hashes[: self._batch.count]

    def blank_results(self, words: int) -> NDArray[np.uint32]:
        """Of shape (words, shots), with room for whole tiles."""
        return np.zeros((words, self._padded), np.uint32)

    def widen(self, width: int) -> None:
        """Makes room for so many active qubits."""
        if (lacking := (1 << width) - self._frames.vectors.shape[1]) > 0:
            vectors = np.pad(self._frames.vectors, ((0, 0), (0, lacking)))
            self._frames = self._frames._replace(vectors=vectors)

    def decay(self, shots: Shots, code: NDArray[np.int64], ticks: Column) -> None:
        self._stalls[:] = ticks if isinstance(ticks, int) else ticks.at(None)
        self.run(shots, code)

    def run(
        self,
        shots: Shots,
        code: NDArray[np.int64],
        reference: NDArray[np.uint8] = _NO_REFERENCE,
        results: NDArray[np.uint32] | None = None,
    ) -> None:
        """Fills in `results`, in which only the entries of `shots` then mean anything."""
        chosen = np.frombuffer(bytearray(shots.to_bytes(self._padded // 8, "little")), "<u8")
        work = Work(
            code=code,
            numbers=code.view(np.float64),
            chosen=chosen.reshape(-1, TILE_WORDS),
            reference=reference,
            stalls=self._stalls,
            results=self.blank_results(0) if results is None else results,
            members=np.empty(TILE_SHOTS + 1, np.int64),
            marked=np.empty(TILE_SHOTS, np.int64),
            block=np.zeros(64 * TILE_WORDS, np.uint64),
        )
        run_code(self._frames, work)
