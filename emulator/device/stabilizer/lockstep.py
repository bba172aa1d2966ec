"""Lines up what the sequencers have played, so that the device can perform it a step at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from operator import or_
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from emulator.device.stabilizer.step_tables import StepTables, Waveforms
from protocol.batches.batch import Batch
from protocol.batches.column import Column, later, sooner
from protocol.batches.shots import Shots, select
from protocol.wire.frames import Train

WORDS_IN_A_TURN = 128  # of results, which keeps frames small however long the circuit
_STEPS_AT_ONCE = 4096

_UNKNOWN = "got a waveform from {} that it has no meaning for, or one of another length"
_DISAGREE = "got different steps from {} and {}, so one of them took a wrong branch or a wrong word"
_OUT_OF_STEP = (
    "got the pulses of sequencers that share qubits a whole gate out of step, as a late message "
    "stalled one of them for longer"
)
_LEFT_OVER = "got more steps from {} than from another sequencer"


@dataclass(slots=True, eq=False)
class _Run:
    """Waveforms, by number, that one line plays back to back in some shots."""

    shots: Shots
    start: Column
    waveforms: Waveforms


class DueSteps(NamedTuple):
    """Steps that some shots play alike. Both maps are by line, and may lack a silent one."""

    shots: Shots
    steps: NDArray[np.int64]
    waveforms: dict[str, NDArray[np.int64]]
    stalls: dict[str, Column]  # for how long each line has been silent before it
    start: Column  # on the latest line


class Lockstep:
    """One batch's played pulses. A step is due once every line has played it."""

    def __init__(self, tables: StepTables, batch: Batch) -> None:
        self._tables, self._batch, self._lines = tables, batch, tables.settings.lines
        self._runs: dict[str, list[_Run]] = {name: [] for name in self._lines}
        self._ends: dict[str, Column] = dict.fromkeys(self._lines, 0)
        self._begun: Shots = 0
        self._in_wait: dict[int, Shots] = {}  # by wait, the shots whose last step was its own
        self.failed: Shots = 0
        self.put_off: Shots = 0
        self.failures: dict[str, Shots] = {}

    def add(self, line: str, train: Train) -> None:
        runs = self._tables.runs_of(line, train)
        if runs is None:
            return self._fail(train.shots, _UNKNOWN.format(line))
        self._runs[line] += (_Run(train.shots, train.time + offset, own) for offset, own in runs)

    def take(self, shots: Shots) -> Iterator[DueSteps]:
        """In order for each shot. The caller performs each before it asks for the next.

        Shots that leave a wait are put off while others are still in it, so that all go on as one
        group. That changes no time of theirs. `put_off` then has them.
        """
        self.put_off = served = 0
        while cohorts := self._cohorts(shots & ~self.failed):
            if in_waits := [each for each in cohorts if self._is_in_wait(each[1])]:
                cohorts = in_waits
                served |= _shots_of(cohorts)
            elif early := self._early(_shots_of(cohorts), served):
                self.put_off, shots = self.put_off | early, shots & ~early
                continue
            for own, heads in cohorts:
                for part, playing in self._playing(own, heads):
                    count, is_full = self._common_steps(playing)
                    count = count if len(playing) == len(heads) else min(count, 1)
                    shots &= ~part if is_full else -1
                    if stretch := self._remove(part, playing, count):
                        yield stretch

    def left_over(self) -> Iterator[tuple[str, Shots]]:
        """The shots in which some line has played what the others have not."""
        for line, runs in self._runs.items():
            yield _LEFT_OVER.format(line), reduce(or_, (run.shots for run in runs), 0)

    def _fail(self, shots: Shots, reason: str) -> None:
        if shots := shots & ~self.failed:
            self.failed |= shots
            self.failures[reason] = self.failures.get(reason, 0) | shots

    def _cohorts(self, shots: Shots) -> list[tuple[Shots, dict[str, _Run]]]:
        """The shots, by the run that is next on each line. Those that lack one are left out."""
        cohorts: list[tuple[Shots, dict[str, _Run]]] = [(shots, {})]
        for line in self._runs:
            runs, refined = self._join_heads(line), []
            for left, heads in cohorts:
                for run in runs:
                    if own := run.shots & left:
                        refined.append((own, heads | {line: run}))
                        if not (left := left ^ own):
                            break
            cohorts = refined
        return cohorts

    def _join_heads(self, line: str) -> list[_Run]:
        """Joins the runs that are alike and next for their shots. Returns the line's runs."""
        runs, alike, seen = list[_Run](), dict[bytes, list[_Run]](), 0
        for run in (each for each in self._runs[line] if each.shots & ~self.failed):
            if run.shots & seen or len(run.waveforms) > _STEPS_AT_ONCE:
                runs.append(run)
            else:
                alike.setdefault(run.waveforms.tobytes(), []).append(run)
            seen |= run.shots
        for first, *others in alike.values():
            if others:
                first.start = self._batch.join((e.shots, e.start) for e in (first, *others))
                first.shots = reduce(or_, (each.shots for each in others), first.shots)
        self._runs[line] = [each[0] for each in alike.values()] + runs
        return self._runs[line]

    def _early(self, due: Shots, served: Shots) -> Shots:
        """Returns those of `due` whose wait goes on in other shots, which this turn has served."""
        staying = served & ~due & ~self.put_off & ~self.failed
        return due & reduce(or_, (own for own in self._in_wait.values() if own & staying), 0)

    def _is_in_wait(self, heads: dict[str, _Run]) -> bool:
        step = self._first_step(*next(iter(heads.items())))
        return self._tables.settings.steps[step].wait is not None

    def _first_step(self, line: str, run: _Run) -> int:
        return int(self._tables.step_of[line][run.waveforms[0]])

    def _playing(self, shots: Shots, heads: dict[str, _Run]) -> list[tuple[Shots, dict[str, _Run]]]:
        """If the lines differ, one that starts only after another's step has left that step out."""
        steps = {line: self._first_step(line, run) for line, run in heads.items()}
        if len(set(steps.values())) == 1:
            return [(shots, heads)]
        ends = (run.start + int(self._tables.ticks[steps[line]]) for line, run in heads.items())
        first_end, parts = reduce(sooner, ends), [(shots, dict[str, _Run]())]
        for line, run in heads.items():
            plays = select(run.start < first_end, shots)
            halves = (((own & plays, on | {line: run}), (own & ~plays, on)) for own, on in parts)
            parts = [half for pair in halves for half in pair if half[0]]
        return parts

    def _common_steps(self, heads: dict[str, _Run]) -> tuple[int, bool]:
        """How many steps all have next and one call may take, and whether they fill the turn."""
        size = min(_STEPS_AT_ONCE, *(len(run.waveforms) for run in heads.values()))
        rows = np.array([self._tables.step_of[n][run.waveforms[:size]] for n, run in heads.items()])
        differs = np.flatnonzero((rows != rows[0]).any(axis=0))
        size = int(differs[0]) if len(differs) else size
        filled = int(self._tables.words[rows[0, :size]].cumsum().searchsorted(WORDS_IN_A_TURN))
        return min(size, filled + 1), filled < size

    def _remove(self, shots: Shots, heads: dict[str, _Run], count: int) -> DueSteps | None:
        (first, run), batch = next(iter(heads.items())), self._batch
        if not count:
            step = self._first_step(first, run)
            other = next(n for n, each in heads.items() if self._first_step(n, each) != step)
            self._fail(shots, _DISAGREE.format(first, other))
        if shared := [run.start for line, run in heads.items() if self._lines[line].shares_qubits]:
            skew = reduce(later, shared) - reduce(sooner, shared)
            self._fail(select(skew >= self._tables.settings.skew, shots), _OUT_OF_STEP)
        if not (shots := shots & ~self.failed):
            return None
        steps = self._tables.step_of[first][run.waveforms[:count]]
        ticks, stalls = int(self._tables.ticks[steps].sum()), dict[str, Column]()
        for line, run in heads.items():
            silence = later(run.start - self._ends[line], 0)
            stalls[line] = batch.where(shots & self._begun, silence, 0)
            self._ends[line] = batch.where(shots, run.start + ticks, self._ends[line])
            run.shots ^= shots
            if count < len(run.waveforms):
                rest = _Run(shots, run.start + ticks, run.waveforms[count:])
                self._runs[line].insert(self._runs[line].index(run), rest)
        self._begun |= shots
        self._in_wait = {n: own & ~shots for n, own in self._in_wait.items() if own & ~shots}
        if (wait := self._tables.settings.steps[steps[-1]].wait) is not None:
            self._in_wait[wait] = self._in_wait.get(wait, 0) | shots
        waveforms = {line: run.waveforms[:count].astype(np.int64) for line, run in heads.items()}
        start = reduce(later, (run.start for run in heads.values()))
        return DueSteps(shots, steps, waveforms, stalls, start)


def _shots_of(cohorts: list[tuple[Shots, dict[str, _Run]]]) -> Shots:
    return reduce(or_, (shots for shots, _ in cohorts))
