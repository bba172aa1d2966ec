"""Holds the arrays that the kernel works on, for one batch through one segment."""

import os
from concurrent.futures import ThreadPoolExecutor
from itertools import compress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from emulator.common.randomness import stream_key
from emulator.paper.statevector.arrays import (
    ChipArrays,
    OutputArrays,
    PlanArrays,
    StateArrays,
    TurnArrays,
    Workspace,
)
from emulator.paper.statevector.kernel import advance
from emulator.paper.statevector.layout import (
    DECAY_SLOTS,
    MEMO,
    MEMO_SLOTS,
    PLAN,
    QUBIT,
    SHOT,
    STEP,
)
from emulator.paper.statevector.operations import PulseTranslator
from emulator.paper.statevector.schedule import Schedule, Tables
from emulator.paper.statevector.timetable import Timetable
from protocol.batches.batch import Batch
from protocol.batches.column import Column
from protocol.batches.shots import Shots, from_flags

_THREADS = min(os.cpu_count() or 1, 4)
_WORK_PER_THREAD = 200_000  # shots times operations; for less, starting a thread costs too much


class Acquisition(NamedTuple):
    """Readouts that overlap in time, and so make one input word."""

    shots: Shots
    words: NDArray[np.uint16]  # by shot: the qubits read in bits 15-8, and their results in 7-0
    end: Column


class Chip:
    """Holds the qubits' properties and each thread's caches, which all batches of a run share."""

    def __init__(self, translator: PulseTranslator, seed: int) -> None:
        self.translator, self.seed, model = translator, seed, translator.model
        self.zz = model.zz()
        self.qubits = np.zeros(len(model.names), QUBIT)
        self.qubits["decay"], self.qubits["dephasing"] = model.rates()
        for key in ("readout_error", "back_action"):
            self.qubits[key] = model.column(key)
        self._workspaces: dict[int, Workspace] = {}

    def workspace(self, thread: int) -> Workspace:
        if thread not in self._workspaces:
            size = len(self.zz)
            self._workspaces[thread] = Workspace(
                state=np.empty(size + 8, np.complex128),  # padded, so threads share no cache line
                axes=np.ones(len(self.qubits), np.complex128),
                decay_ticks=np.zeros(DECAY_SLOTS, np.int64),
                decay_table=np.empty((DECAY_SLOTS, size, 2)),
                memo=np.zeros(MEMO_SLOTS, MEMO),
            )
        return self._workspaces[thread]

    def load_kernel(self) -> None:
        """Compiles the kernel, or loads it from numba's cache, as part of start-up."""
        batch = Batch(0, 1)
        ShotStates(self, batch, 0).advance(Schedule(batch), 0, 0, 0)


class ShotStates:
    """Holds the state of each shot of a batch, in the arrays that the kernel works on."""

    def __init__(self, chip: Chip, batch: Batch, segment: int) -> None:
        self._chip, self._batch = chip, batch
        self._seed = np.uint64(stream_key(chip.seed, "qubits", segment))
        self._shots = np.zeros(batch.count, SHOT)
        # Rows are used from the first on, and the system backs only the pages that are touched.
        self._amplitudes = np.empty((len(chip.zz), batch.count), np.complex128)
        self._counts = np.zeros((len(chip.qubits), batch.count), np.int32)
        self._readouts = np.zeros((len(chip.qubits), 0, batch.count), np.int8)
        self._taken = [0] * len(chip.qubits)  # at least as many as any shot has had
        self._horizons = np.zeros(batch.count, np.int64)
        self.horizon: Column = 0  # no pulse may start before it

    def advance(
        self, schedule: Schedule, live: Shots, promise: Column, wake: Column
    ) -> list[Acquisition]:
        """Advances the shots as far as is safe. Returns the acquisitions that closed."""
        batch, ahead = self._batch, schedule.readouts()
        self._make_room(ahead)
        acquisitions = np.zeros((ahead.total() + 1, batch.count), np.uint16)
        ends = np.empty(acquisitions.shape, np.int64)
        tables = schedule.tables(live)
        timetable = Timetable(batch, live, [*tables.delays, promise, wake])
        needed = np.zeros(len(tables.operations), np.bool_)
        output = OutputArrays(acquisitions, ends, self._horizons, needed)
        closed = self._run_kernel(batch.size(live), tables, timetable, output)
        schedule.keep(compress(tables.keys, needed), live)
        self.horizon = batch.expand(batch.all, self._horizons.copy())
        results = []
        for words, end in zip(acquisitions[:closed], ends, strict=False):
            shots = from_flags(words != 0)
            end_times = end if shots == batch.all else end.take(batch.members(shots))
            results.append(Acquisition(shots, words, batch.expand(shots, end_times)))
        return results

    def _run_kernel(
        self, shots: int, tables: Tables, timetable: Timetable, output: OutputArrays
    ) -> int:
        """Shares the batch among threads. Returns the most acquisitions that a shot closed."""
        chip, batch = self._chip, self._batch
        size, sets = len(tables.operations), len(tables.members)
        constants = ChipArrays(chip.translator.bank, chip.qubits, chip.zz)
        states = StateArrays(self._shots, self._amplitudes, self._counts, self._readouts)
        plans = 1 << (min(batch.count, 128, 1 + (1 << 16) // (size + 1)).bit_length() - 1)
        threads = max(1, min(_THREADS, shots * size // _WORK_PER_THREAD))

        def share(thread: int) -> int:
            start, stop = (batch.count * n // threads for n in (thread, thread + 1))
            room = PlanArrays(  # the small arrays are padded, so that threads share no cache line
                memberships=np.empty(sets + 8, np.int64)[: (sets + 6) // 8],
                keys=np.empty(size + 8, np.int64),
                order=np.empty(size + 8, np.int64),
                plans=np.zeros(plans, PLAN),
                steps=np.empty((plans, len(output.acquisitions)), STEP),
                listed=np.empty((plans, size, 2), np.int64),
            )
            most, workspace = 0, chip.workspace(thread)
            for places, times in timetable.stretches(start, stop):
                span = self._seed, batch.first, places.start, places.stop
                turn = TurnArrays(tables.operations, tables.members, timetable.timings, times)
                most = max(most, advance(span, constants, turn, states, output, room, workspace))
            return most

        if threads == 1:
            return share(0)
        with ThreadPoolExecutor(threads) as pool:
            return max(pool.map(share, range(threads)))

    def readouts(self) -> list[NDArray[np.int8]]:
        """Returns each qubit's results, a row per readout, with -1 where a shot had none."""
        most = self._counts.max(axis=1)
        return [rows[:count] - np.int8(1) for rows, count in zip(self._readouts, most, strict=True)]

    def _make_room(self, ahead: dict[int, int]) -> None:
        room = self._readouts.shape[1]
        for qubit, count in ahead.items():
            self._taken[qubit] += count
        if max(self._taken) <= room:
            return
        most: list[int] = self._counts.max(axis=1).tolist()
        self._taken = [count + ahead.get(qubit, 0) for qubit, count in enumerate(most)]
        if max(self._taken) > room:
            shape = len(most), max(*self._taken, 2 * room, 8), self._batch.count
            grown = np.zeros(shape, np.int8)
            for qubit, count in enumerate(most):
                grown[qubit, :count] = self._readouts[qubit, :count]
            self._readouts = grown
