"""Puts the stabilizer simulator behind the device's interface."""

from collections import defaultdict
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from emulator.common.errors import RunError
from emulator.device.records import RecordKey, pack_bit_rows, pack_columns
from emulator.device.simulator import Readouts, SegmentOutcome
from emulator.device.stabilizer.kernel import HASH
from emulator.device.stabilizer.lockstep import DueSteps, Lockstep
from emulator.device.stabilizer.lowering import RowLayout
from emulator.device.stabilizer.reference import ReferenceRuns
from emulator.device.stabilizer.settings import (
    Action,
    DeviceTask,
    Lifetimes,
    StabilizerSettings,
    StepReadout,
)
from emulator.device.stabilizer.states import FramedStates, Lowered, TooWideError, as_array
from emulator.device.stabilizer.step_tables import StepSchedule, StepTables, ends_round
from emulator.device.stabilizer.task_barriers import TaskBarriers
from emulator.instruments.bit_rows import BitRows
from protocol.batches.batch import Batch
from protocol.batches.column import Column, from_words, later, offset, spread, to_words
from protocol.batches.shots import Shots, from_flags, select
from protocol.wire.clock import NEVER
from protocol.wire.frames import Burst, BurstArray, Train
from protocol.wire.message import WIDE_SIGNAL, WORD_BITS

_FEWEST_WORDS_IN_AN_ARRAY = 48
_COUNTS = ("results", "rounds", "first_round_end", "last_round_end")
_TASK_COUNTS = ("round_gaps", "round_gap_ticks")  # between two rounds of one task
_OTHER_LENGTH = (
    "played another count of results than the recorded shot has, as its waits or retries differ; "
    "replay with the rack and the decoder that made the recording"
)


class StabilizerSimulator:
    """Holds what is worked out once for a run: each step's code, and the reference runs."""

    def __init__(self, settings: StabilizerSettings, seed: int) -> None:
        self.settings, self.seed, self.tables = settings, seed, StepTables(settings)
        words = (max(s.readout.words) + 1 for s in settings.steps if s.readout and s.readout.words)
        lifetimes = dict(settings.lifetimes)
        self.layout = RowLayout(
            lifetimes,
            max(words, default=0),
            len(settings.bursts),
            settings.may_leak,
            settings.observable_words,
        )
        self.references = ReferenceRuns()
        self.decay_code = {}
        for name, line in settings.lines.items():
            alike = defaultdict[Lifetimes, list[int]](list)
            for qubit in line.qubits:
                alike[lifetimes[qubit]].append(qubit)
            codes = (self.layout.decay(*entry) for entry in alike.items())
            self.decay_code[name] = as_array(number for code in codes for number in code)
        waits, retries, idles = settings.counted
        self.count_keys = [(name, 0) for name in _COUNTS]
        if settings.tasks:
            self.count_keys += [(name, 0) for name in _TASK_COUNTS]
        for count, names in (
            (waits, ("wait_rounds", "wait_ticks")),
            (retries, ("attempts", "retry_ticks")),
            (idles, ("idle_rounds", "idle_ticks")),
        ):
            self.count_keys += [(name, number) for number in range(count) for name in names]
        self.patch_of = {qubit: n for n, patch in enumerate(settings.patches) for qubit in patch}
        self._step = lru_cache(maxsize=1 << 16)(self._compile_step)
        self.compile = lru_cache(maxsize=256 + 32 * len(settings.patches))(self._compile_stretch)
        self.qubits(Batch(0, 1), 0, None)  # so that the kernel is loaded before the first batch

    def qubits(self, batch: Batch, segment: int, given: bytes | None) -> "StabilizerQubits":
        return StabilizerQubits(self, batch, segment, given)

    def _compile_step(self, played: tuple[tuple[str, int], ...]) -> Lowered:
        waveforms = [self.settings.lines[line].waveforms[number] for line, number in played]
        actions = sorted(
            (a for waveform in waveforms for a in waveform.actions), key=lambda a: a.rank
        )
        return self._lower_step(actions, self._ending(waveforms[0].step))

    def _lower_step(self, actions: list[Action], ending: list[int]) -> Lowered:
        return Lowered.of(self.layout, actions, ending)

    def _ending(self, step: int) -> list[int]:
        """Returns the code that reads a step's results, and ends its round."""
        readout = self.settings.steps[step].readout
        ending = [n for word in (readout.words if readout else ()) for n in self.layout.read(word)]
        ending += self.layout.end_round(self.settings.bursts) if ends_round(readout) else ()
        return ending

    def _compile_stretch(self, played: tuple[tuple[str, bytes], ...]) -> Lowered:
        rows = ([(line, n) for n in np.frombuffer(raw, np.int64).tolist()] for line, raw in played)
        return Lowered.joined([self._step(step) for step in zip(*rows, strict=True)])


class StabilizerQubits:
    """Simulates one batch through one segment, as `Qubits` describes.

    `given` has recorded results to give in place of sampled ones, as `Recording.rows` has them.
    """

    horizon: Column = 0  # steps are lined up by their order, so no pulse can come too early

    def __init__(
        self, simulator: StabilizerSimulator, batch: Batch, segment: int, given: bytes | None
    ) -> None:
        self._simulator, self._batch, self._segment = simulator, batch, segment
        self._settings = simulator.settings
        self._lockstep = (TaskBarriers if self._settings.tasks else Lockstep)(
            simulator.tables, batch
        )
        self._states = FramedStates(
            simulator.layout, simulator.references, self._settings.most_width, simulator.seed, batch
        )
        self._frames = self._states.frames
        self._given = None if given is None else _as_words(given, batch.count)
        self._results = defaultdict[int, BitRows](lambda: BitRows(batch))  # by task
        self._round_ends: dict[int, Column] = {}  # of each task's latest round
        self._opened = defaultdict[int, dict[int, Column]](dict)  # by their tasks' first words
        # Every shot has every count, so that its record does not depend on the shots beside it.
        self._counts: dict[tuple[str, int], Column] = dict.fromkeys(simulator.count_keys, 0)
        for number, burst in enumerate(self._settings.bursts):
            struck = from_flags(burst.strikes(simulator.seed, number, batch.first, batch.count))
            self._frames.run(struck, as_array(simulator.layout.mark_burst(number)))
            self._counts["burst", number] = batch.where(struck, 1, 0)
        self.clock: Column = 0

    def play(self, trains: list[tuple[str, Train]]) -> None:
        trains = [played for played in trains if played[1].pulses]
        # A peer may list its trains in any order. Ours are in order for each shot.
        if all(isinstance(train.time, int) for _, train in trains):
            trains.sort(key=lambda played: offset(played[1].time) + min(played[1].pulses).offset)
        for line, train in trains:
            self._lockstep.add(line, train)

    def advance(self, shots: Shots, promise: Column, wake: Column) -> Readouts:
        signals, read = defaultdict[str, list[Burst | BurstArray]](list), 0
        receivers, share = self._settings.receivers, self._settings.words_per_receiver
        for due in self._lockstep.take(shots, wake):
            if isinstance(due, DueSteps) and (array := self._perform_as_array(due)):
                places = (array.addresses - WIDE_SIGNAL) // share % len(receivers)
                for place in np.unique(places).tolist():
                    signals[receivers[place]].append(array.part(places == place))
                read |= due.shots
                continue
            for burst in self._perform(due) if isinstance(due, DueSteps) else [due]:
                place = (burst.address - WIDE_SIGNAL) // share % len(receivers)
                signals[receivers[place]].append(burst)
                read |= burst.shots
        read |= self._lockstep.put_off
        # Only once no readout can come first may a link give up a message that it holds back.
        self.clock = self._batch.where(select(wake < NEVER, shots & ~read), wake, 0)
        return Readouts(signals, read)

    def outcome(self) -> SegmentOutcome:
        for index, word in enumerate(self._states.pauli_target_words()):
            self._counts["pauli_targets", index] = spread(word.astype(np.int64))
        counts = {RecordKey("count", self._segment, *key): n for key, n in self._counts.items()}
        hashes = (self._frames.hashes >> np.uint64(1)).astype(np.int64)
        columns = pack_columns(counts) + pack_columns({RecordKey("count", 0, "hash", 0): hashes})
        if self._settings.keeps_results:
            rows = BitRows.joined(self._batch, [self._results[n] for n in sorted(self._results)])
            columns += pack_bit_rows("measurements", rows)
        failures, unfinished = self._lockstep.failures.items(), self._lockstep.left_over()
        if self._given is not None:
            unlike = select(self._counts["results", 0] != spread(self._given[0]), self._batch.all)
            unfinished = iter([*unfinished, (_OTHER_LENGTH, unlike)])
        return SegmentOutcome(
            columns, {}, 0, tuple(failures), tuple(unfinished), tuple(self._lockstep.holds)
        )

    def _perform(self, stretch: DueSteps) -> list[Burst]:
        """Performs the steps, and returns their signals."""
        schedule = self._simulator.tables.schedule(stretch.steps)
        words = map(from_words, self._results_of(stretch, schedule))
        ends = (stretch.start + time for time in schedule.word_times.tolist())
        return [
            Burst(stretch.shots, end, WIDE_SIGNAL + index, word, end)
            for end, index, word in zip(ends, schedule.word_indices.tolist(), words, strict=True)
        ]

    def _perform_as_array(self, stretch: DueSteps) -> BurstArray | None:
        """Does what `_perform` does if the signals make an array, and otherwise nothing."""
        is_for_all = self._lockstep.sends_arrays and stretch.shots == self._batch.all
        if not (is_for_all and isinstance(stretch.start, int)):
            return None
        schedule = self._simulator.tables.schedule(stretch.steps)
        if len(times := stretch.start + schedule.word_times) < _FEWEST_WORDS_IN_AN_ARRAY:
            return None
        results = self._results_of(stretch, schedule)
        return BurstArray(times, WIDE_SIGNAL + schedule.word_indices, results, times)

    def _results_of(self, stretch: DueSteps, schedule: StepSchedule) -> NDArray[np.uint32]:
        """Performs the steps, and returns their words of results, of shape (words, shots)."""
        simulator, shots = self._simulator, stretch.shots
        task = DeviceTask() if stretch.task is None else self._settings.tasks[stretch.task]
        steps, lengths = schedule.steps, schedule.lengths
        if steps[0].decays_in_stall:
            for line, ticks in stretch.stalls.items():
                if len(simulator.decay_code[line]) and (stalled := select(ticks > 0, shots)):
                    self._frames.decay(stalled, simulator.decay_code[line], ticks)
        results = self._frames.blank_results(len(schedule.word_times))
        if self._given is None:
            self._sample(stretch, results)
        else:
            self._replay(shots, [readout for _, readout in schedule.readouts], results)
        results = results[:, : self._batch.count]
        self._add(("results", 0), shots, schedule.results)
        if self._settings.keeps_results:
            self._keep(stretch, task.first_word, schedule, results)
        self._count_rounds(stretch, schedule.round_ends)
        for wait in schedule.waits:
            inside = [n for n, step in enumerate(steps) if step.wait == wait]
            rounds = sum(ends_round(steps[n].readout) for n in inside)
            stall = 0 if inside[0] else stretch.stall
            self._add(("wait_rounds", task.first_wait + wait), shots, rounds)
            self._add(
                ("wait_ticks", task.first_wait + wait),
                shots,
                stall + int(lengths[inside].sum()),
            )
        for retry in schedule.retries:
            inside = [n for n, step in enumerate(steps) if retry in step.retries]
            ends = sum(steps[n].ends_attempt and steps[n].retries[-1] == retry for n in inside)
            stall = 0 if inside[0] else stretch.stall
            self._add(("attempts", task.first_retry + retry), shots, ends)
            self._add(
                ("retry_ticks", task.first_retry + retry), shots, stall + int(lengths[inside].sum())
            )
        if task.idle is not None:
            self._add(("idle_rounds", task.idle), shots, len(schedule.round_ends))
            self._add(("idle_ticks", task.idle), shots, int(lengths.sum()))
        if steps[-1].ends_task and len(task.lines) > 1:
            qubits = (self._settings.lines[line].qubits[0] for line in task.lines)
            self._states.separate(qubits, simulator.patch_of)
        return results

    def _sample(self, stretch: DueSteps, results: NDArray[np.uint32]) -> None:
        key = tuple((line, waveforms.tobytes()) for line, waveforms in stretch.waveforms.items())
        try:
            self._states.sample(stretch.shots, self._simulator.compile(key), results)
        except TooWideError:
            raise RunError(
                "a shot took a path on which its T gates entangle more than "
                f"{self._settings.most_width} active qubits; raise limits.active_qubits"
            ) from None

    def _replay(
        self, shots: Shots, readouts: list[StepReadout], results: NDArray[np.uint32]
    ) -> None:
        """Gives recorded results. A word sent in parts is whole each time, as parts are ORed."""
        assert self._given is not None
        rows = iter(results[:, : self._batch.count])
        start = self._batch.compress(shots, self._counts["results", 0])
        members = self._batch.members(shots)
        for readout in readouts:
            for index in readout.words:
                word, shift = np.divmod(start + WORD_BITS * (index + 1), WORD_BITS)
                word = np.minimum(word, len(self._given) - 2)  # past its end, the shot fails
                pair = self._given[word, members] | self._given[word + 1, members] << WORD_BITS
                width = min((readout.round_size or 1 << 30) - WORD_BITS * index, WORD_BITS)
                next(rows)[members] = (pair >> shift) & ((1 << width) - 1)
            start = start + (readout.round_size or 0)
        self._frames.run(shots, as_array([HASH, 0] * len(results)), results=results)

    def _keep(
        self,
        stretch: DueSteps,
        first_word: int,
        schedule: StepSchedule,
        results: NDArray[np.uint32],
    ) -> None:
        """Adds the results to the shots' records."""
        batch, shots, rows = self._batch, stretch.shots, iter(results)
        opened = self._opened[first_word]
        for _, readout in schedule.readouts:
            for index in readout.words:
                earlier = opened.get(index - first_word, 0)
                joined = from_words(to_words(earlier) | next(rows))
                opened[index - first_word] = batch.where(shots, joined, earlier)
            if readout.round_size:
                self._results[stretch.task or 0].append(shots, opened, readout.round_size)
                opened |= {index: batch.where(shots, 0, word) for index, word in opened.items()}

    def _count_rounds(self, stretch: DueSteps, ends: list[int]) -> None:
        if not ends:
            return
        shots, counts = stretch.shots, self._counts
        earliest, latest = stretch.start + ends[0], stretch.start + ends[-1]
        if stretch.task is not None:
            before = self._round_ends.get(stretch.task, -1)
            goes_on = select(before >= 0, shots)
            self._add(
                ("round_gaps", 0), shots, self._batch.where(goes_on, len(ends), len(ends) - 1)
            )
            self._add(
                ("round_gap_ticks", 0), shots, latest - self._batch.where(goes_on, before, earliest)
            )
            self._round_ends[stretch.task] = self._batch.where(shots, latest, before)
            latest = later(latest, counts["last_round_end", 0])
        self._set(("first_round_end", 0), select(counts["rounds", 0] == 0, shots), earliest)
        self._set(("last_round_end", 0), shots, latest)
        self._add(("rounds", 0), shots, len(ends))

    def _set(self, key: tuple[str, int], shots: Shots, value: Column) -> None:
        self._counts[key] = self._batch.where(shots, value, self._counts[key])

    def _add(self, key: tuple[str, int], shots: Shots, amount: Column) -> None:
        self._set(key, shots, self._counts[key] + amount)


def _as_words(rows: bytes, count: int) -> NDArray[np.int64]:
    """Returns rows of bytes as an array of (words, shots), with a word of zeros at the end."""
    octets = np.frombuffer(rows, np.uint8).reshape(count, -1)
    padded = np.pad(octets, ((0, 0), (0, 4 + -octets.shape[1] % 4)))
    return padded.view("<u4").T.astype(np.int64)
