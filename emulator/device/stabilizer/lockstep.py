"""Lines up what the sequencers have played, so that the device can perform it a step at a time.

Sequencers whose qubits interact share a barrier, like a wired-AND "ready" line in a real rack. A
pulse's timestamp is when its sequencer is ready to play it, and the step starts once all at the
barrier are ready. A sequencer need not know that it was held. Its queue ends at the latest time at
which any of its words allowed it to go on, so the latest of those ends is the barrier's true time.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import reduce
from operator import or_
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from emulator.device.simulator import Hold
from emulator.device.stabilizer.settings import SharedStep
from emulator.device.stabilizer.step_tables import StepTables, Waveforms
from protocol.batches.batch import Batch
from protocol.batches.column import Column, first, later, sooner
from protocol.batches.shots import Shots, select
from protocol.wire.frames import Burst, Train

WORDS_IN_A_TURN = 128  # of results, which keeps frames small however long the circuit
_STEPS_AT_ONCE = 4096
# Where readouts leave as arrays, a stretch and a turn have more words.
MOST_SHOTS_IN_ARRAYS = 512
_WORDS_IN_AN_ARRAY, _ARRAYS_IN_A_TURN, _MOST_CELLS_IN_A_TURN = 512, 16, 1 << 18

_UNKNOWN = "got a waveform from {} that it has no meaning for, or one of another length"
_DISAGREE = "got different steps from {} and {}, so one of them took a wrong branch or a wrong word"
_LEFT_OVER = "got more steps from {} than from another sequencer"


@dataclass(slots=True, eq=False)
class Run:
    """Holds the numbers of waveforms that one line plays back to back in some shots."""

    shots: Shots
    start: Column
    waveforms: Waveforms


_Cohort: TypeAlias = tuple[Shots, dict[str, Run]]  # shots that have the same run next on each line


class DueSteps(NamedTuple):
    """Holds steps that some shots play alike. Both maps are by line, and may lack a silent one."""

    shots: Shots
    steps: NDArray[np.int64]
    waveforms: dict[str, NDArray[np.int64]]
    stalls: dict[str, Column]  # for how long each line has been silent before it
    start: Column  # on the latest line
    stall: Column  # from the end of the step before, on the latest line, up to `start`
    task: int | None = None


class Lockstep:
    """Lines up one batch's pulses. A step is due once every line has played it."""

    def __init__(self, tables: StepTables, batch: Batch) -> None:
        self._tables, self._batch, self._lines = tables, batch, tables.settings.lines
        self._runs: dict[str, list[Run]] = {name: [] for name in self._lines}
        self._ends: dict[str, Column] = dict.fromkeys(self._lines, 0)
        self._last_end: Column = 0  # of any line
        self._begun: Shots = 0
        self.sends_arrays = tables.settings.may_send_arrays and batch.count <= MOST_SHOTS_IN_ARRAYS
        self._stretch_words, self._turn_words = WORDS_IN_A_TURN, 0
        if self.sends_arrays:
            self._stretch_words, most = _WORDS_IN_AN_ARRAY, _MOST_CELLS_IN_A_TURN // batch.count
            self._turn_words = min(_ARRAYS_IN_A_TURN * _WORDS_IN_AN_ARRAY, most)
        self._in_wait: dict[int, Shots] = {}  # by wait, the shots whose last step was its own
        self.failed: Shots = 0
        self.put_off: Shots = 0
        self.failures: dict[str, Shots] = {}
        self.holds: list[Hold] = []  # of the batch's first shot, if it is traced

    def add(self, line: str, train: Train) -> None:
        runs = self._tables.runs_of(line, train)
        if runs is None:
            return self._fail(train.shots, _UNKNOWN.format(line))
        self._runs[line] += (
            Run(train.shots, train.time + offset, waveforms) for offset, waveforms in runs
        )

    def take(self, shots: Shots, wake: Column) -> Iterator[DueSteps | Burst]:
        """Yields the steps that are due, in order for each shot. The caller performs each in turn.

        Shots are put off so that they go on in large groups, which changes no time of theirs. Those
        that leave a wait are put off while others are still in it. Those that come to a decision
        are put off until all have come to one, and the earliest decision goes first. `put_off`
        then has the shots that must wait for the next turn.
        """
        self.put_off, served, moving, words_in_turn = 0, 0, shots, 0
        while cohorts := self._cohorts(shots & ~self.failed, self._lines):
            shots = _shots_of(cohorts)
            if in_waits := [cohort for cohort in cohorts if self._next(cohort).wait is not None]:
                cohorts = in_waits
                served |= _shots_of(cohorts)
            elif early := self._early(shots, served):
                self.put_off, shots = self.put_off | early, shots & ~early
                continue
            elif plain := [cohort for cohort in cohorts if self._next(cohort).decision is None]:
                cohorts = plain
            elif moving & ~shots & ~self.failed:
                self.put_off |= shots
                return
            else:
                earliest = min(self._next(cohort).decision or 0 for cohort in cohorts)
                cohorts = [cohort for cohort in cohorts if self._next(cohort).decision == earliest]
            for members, heads in cohorts:
                for part, playing in self._playing(members, heads):
                    count, words = self._common_steps(playing)
                    count = count if len(playing) == len(heads) else min(count, 1)
                    words_in_turn += words
                    if words >= WORDS_IN_A_TURN and words_in_turn >= self._turn_words:
                        shots &= ~part
                    if stretch := self._remove(part, playing, count):
                        yield stretch

    def left_over(self) -> Iterator[tuple[str, Shots]]:
        """Yields the shots in which some line has played what the others have not."""
        for line, runs in self._runs.items():
            yield _LEFT_OVER.format(line), reduce(or_, (run.shots for run in runs), 0)

    def _fail(self, shots: Shots, reason: str) -> None:
        if shots := shots & ~self.failed:
            self.failed |= shots
            self.failures[reason] = self.failures.get(reason, 0) | shots

    def _cohorts(self, shots: Shots, lines: Iterable[str]) -> list[_Cohort]:
        """Groups shots by the run that is next on each line, without those that lack one."""
        cohorts: list[_Cohort] = [(shots, {})]
        for line in lines:
            runs, refined = self._join_heads(line, shots), []
            for left, heads in cohorts:
                for run in runs:
                    if shared := run.shots & left:
                        refined.append((shared, heads | {line: run}))
                        if not (left := left ^ shared):
                            break
            cohorts = refined
        return cohorts

    def _join_heads(self, line: str, shots: Shots) -> list[Run]:
        """Joins the runs that are alike and next for their shots.

        Returns the line's first runs, as far as the last that is next for one of `shots`.
        """
        runs, alike, seen, count = list[Run](), dict[bytes, list[Run]](), 0, 0
        for run in self._runs[line]:
            if not shots & ~seen:
                break
            count += 1
            if not run.shots & ~self.failed:
                continue
            if run.shots & seen or len(run.waveforms) > _STEPS_AT_ONCE:
                runs.append(run)
            else:
                alike.setdefault(run.waveforms.tobytes(), []).append(run)
            seen |= run.shots
        for head, *others in alike.values():
            if others:
                head.start = self._batch.join((run.shots, run.start) for run in (head, *others))
                head.shots = reduce(or_, (run.shots for run in others), head.shots)
        runs[:0] = [head for head, *_ in alike.values()]
        self._runs[line][:count] = runs
        return runs

    def _early(self, due: Shots, served: Shots) -> Shots:
        """Returns those of `due` whose wait goes on in other shots, which this turn has served."""
        staying = served & ~due & ~self.put_off & ~self.failed
        return due & reduce(
            or_, (waiting for waiting in self._in_wait.values() if waiting & staying), 0
        )

    def _next(self, cohort: _Cohort) -> SharedStep:
        """Returns the step that a cohort has next on the first line."""
        line, run = next(iter(cohort[1].items()))
        return self._tables.settings.steps[self._first_step(line, run)]

    def _first_step(self, line: str, run: Run) -> int:
        return int(self._tables.step_of[line][run.waveforms[0]])

    def _playing(self, shots: Shots, heads: dict[str, Run]) -> list[_Cohort]:
        """Groups shots by the lines that play next.

        If the lines differ, one that starts only after another's step has left that step out.
        """
        steps = {line: self._first_step(line, run) for line, run in heads.items()}
        if len(set(steps.values())) == 1:
            return [(shots, heads)]
        ends = (run.start + int(self._tables.ticks[steps[line]]) for line, run in heads.items())
        first_end, parts = reduce(sooner, ends), [(shots, dict[str, Run]())]
        for line, run in heads.items():
            plays = select(run.start < first_end, shots)
            halves = (
                ((members & plays, on | {line: run}), (members & ~plays, on))
                for members, on in parts
            )
            parts = [half for pair in halves for half in pair if half[0]]
        return parts

    def _common_steps(self, heads: dict[str, Run]) -> tuple[int, int]:
        """Returns how many steps all have next and one call may take, and their result words."""
        size = min(_STEPS_AT_ONCE, *(len(run.waveforms) for run in heads.values()))
        rows = np.array([self._tables.step_of[n][run.waveforms[:size]] for n, run in heads.items()])
        differs = np.flatnonzero((rows != rows[0]).any(axis=0))
        size = int(differs[0]) if len(differs) else size
        totals = self._tables.words[rows[0, :size]].cumsum()
        count = min(size, int(totals.searchsorted(self._stretch_words)) + 1)
        return count, totals.item(count - 1) if count else 0

    def _starts(self, heads: dict[str, Run]) -> dict[str, Column]:
        """Returns when each line's next step starts, which is when its barrier opens."""
        starts: dict[str, Column] = {}
        for barrier in self._tables.settings.barriers:
            if playing := [line for line in barrier if line in heads]:
                ready = reduce(later, (heads[line].start for line in playing))
                starts |= dict.fromkeys(playing, ready)
        return starts

    def _remove(self, shots: Shots, heads: dict[str, Run], count: int) -> DueSteps | None:
        (leader, run), batch = next(iter(heads.items())), self._batch
        if not count:
            self._fail_for_disagreeing(shots, heads)
        if not (shots := shots & ~self.failed):
            return None
        steps = self._tables.step_of[leader][run.waveforms[:count]]
        ticks, stalls = int(self._tables.ticks[steps].sum()), dict[str, Column]()
        starts = self._starts(heads)
        for line, run in heads.items():
            if self._tables.settings.keeps_holds and shots & 1:
                ready = later(run.start, self._ends[line])
                self.holds.append(Hold(line, first(run.start), first(ready), first(starts[line])))
            stalls[line] = self._silence(shots, self._ends[line], starts[line])
            self._ends[line] = batch.where(shots, starts[line] + ticks, self._ends[line])
            self._consume(line, run, shots, count, ticks)
        start = reduce(later, starts.values())
        stall = self._silence(shots, self._last_end, start)
        self._last_end = batch.where(shots, start + ticks, self._last_end)
        self._begun |= shots
        self._in_wait = {
            n: waiting & ~shots for n, waiting in self._in_wait.items() if waiting & ~shots
        }
        if (wait := self._tables.settings.steps[steps[-1]].wait) is not None:
            self._in_wait[wait] = self._in_wait.get(wait, 0) | shots
        waveforms = {line: run.waveforms[:count].astype(np.int64) for line, run in heads.items()}
        return DueSteps(shots, steps, waveforms, stalls, start, stall)

    def _fail_for_disagreeing(self, shots: Shots, heads: dict[str, Run]) -> None:
        leader, run = next(iter(heads.items()))
        step = self._first_step(leader, run)
        other = next(name for name, head in heads.items() if self._first_step(name, head) != step)
        self._fail(shots, _DISAGREE.format(leader, other))

    def _consume(self, line: str, run: Run, shots: Shots, count: int, ticks: int) -> None:
        """Takes the first `count` waveforms, which last so many ticks, from a run in some shots."""
        run.shots ^= shots
        if count < len(run.waveforms):
            rest = Run(shots, run.start + ticks, run.waveforms[count:])
            self._runs[line].insert(self._runs[line].index(run), rest)

    def _silence(self, shots: Shots, end: Column, start: Column) -> Column:
        """Returns the ticks from `end` to `start`. The time before a shot's first step is none."""
        return self._batch.where(shots & self._begun, later(start - end, 0), 0)


def _shots_of(cohorts: list[_Cohort]) -> Shots:
    return reduce(or_, (shots for shots, _ in cohorts))
