"""Tabulates what each line's waveforms mean, and finds those that a train stands for."""

from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from emulator.device.stabilizer.settings import (
    SharedStep,
    StabilizerSettings,
    StepReadout,
    number_of,
)
from protocol.wire.clock import QUAD
from protocol.wire.frames import Pulse, PulseLoop, Train

Waveforms: TypeAlias = NDArray[np.unsignedinteger[Any]]  # by their numbers

_SHORT_TRAIN = 256  # pulses, up to which a train is remembered, as each pass of a wait repeats it


class StepSchedule(NamedTuple):
    """Says what happens during some steps in a row.

    Times are in ticks from the start of the first.
    """

    steps: list[SharedStep]
    lengths: NDArray[np.int64]  # of each step
    readouts: list[tuple[int, StepReadout]]  # each with the time at which its results leave
    round_ends: list[int]
    word_times: NDArray[np.int64]  # of each word of results
    word_indices: NDArray[np.int64]
    results: int  # of the rounds that end
    waits: set[int]
    retries: set[int]


def ends_round(readout: StepReadout | None) -> bool:
    return bool(readout and readout.words and readout.round_size)


class StepTables:
    """Holds the settings as arrays, which all batches share."""

    def __init__(self, settings: StabilizerSettings) -> None:
        self.settings, steps = settings, settings.steps
        self.ticks = np.array([step.quads * QUAD for step in steps], np.int64)
        self.words = np.array([len(s.readout.words) if s.readout else 0 for s in steps], np.int64)
        self.ends_task = np.array([step.ends_task for step in steps], bool)
        self.step_of = {
            name: np.array([waveform.step for waveform in line.waveforms], np.int64)
            for name, line in settings.lines.items()
        }
        self._of_short = lru_cache(maxsize=256 * len(settings.lines))(self._cut)
        self._schedules = lru_cache(maxsize=256)(self._make_schedule)

    def schedule(self, steps: NDArray[np.int64]) -> StepSchedule:
        return self._schedules(steps.tobytes())

    def _make_schedule(self, raw: bytes) -> StepSchedule:
        numbers = np.frombuffer(raw, np.int64)
        steps, lengths = [self.settings.steps[n] for n in numbers.tolist()], self.ticks[numbers]
        timed = zip((lengths.cumsum() - lengths).tolist(), steps, strict=True)
        readouts = [(at + step.readout.delay, step.readout) for at, step in timed if step.readout]
        words = [(time, index) for time, readout in readouts for index in readout.words]
        word_times, word_indices = np.array(words, np.int64).reshape(-1, 2).T
        return StepSchedule(
            steps,
            lengths,
            readouts,
            [time for time, readout in readouts if ends_round(readout)],
            word_times,
            word_indices,
            sum(readout.round_size or 0 for _, readout in readouts),
            {step.wait for step in steps if step.wait is not None},
            {retry for step in steps for retry in step.retries},
        )

    def runs_of(self, line: str, train: Train) -> list[tuple[int, Waveforms]] | None:
        """Returns the offset and the waveforms of each part of a train that has no gap.

        Returns None if the line has no meaning for one of the pulses.
        """
        if any(_length(train.pulses[start:end]) != period for start, end, _, period in train.loops):
            train = train.written_out()
        is_short = len(train.pulses) <= _SHORT_TRAIN and not train.loops
        return (self._of_short if is_short else self._cut)(line, (*train.pulses,), train.loops)

    def _cut(
        self, line: str, pulses: tuple[Pulse, ...], loops: tuple[PulseLoop, ...]
    ) -> list[tuple[int, Waveforms]] | None:
        offsets, shapes, quads, _, _ = zip(*sorted(pulses), strict=True)
        known, steps = {shape: number_of(shape) for shape in set(shapes)}, self.step_of[line]
        if not all(0 <= number < len(steps) for number in known.values()):
            return None
        waveforms = np.array([known[shape] for shape in shapes], np.min_scalar_type(len(steps)))
        starts, lengths = np.array(offsets), np.array(quads) * QUAD
        if (lengths != self.ticks[steps[waveforms]]).any():
            return None
        ends, runs = starts + lengths, []
        for _, end, times, period in loops:
            ends[end - 1] += times * period
        gaps = (np.flatnonzero(starts[1:] != ends[:-1]) + 1).tolist()
        for first, last in pairwise([0, *gaps, len(waveforms)]):
            pieces, done = [waveforms[:0]], first
            for start, end, times, _ in (loop for loop in loops if first <= loop.start < last):
                pieces += waveforms[done:end], np.tile(waveforms[start:end], times)
                done = end
            runs.append((offsets[first], np.concatenate([*pieces, waveforms[done:last]])))
        return runs


def _length(pulses: list[Pulse]) -> int:
    return QUAD * sum(pulse.quads for pulse in pulses)
