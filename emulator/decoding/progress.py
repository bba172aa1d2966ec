"""Decodes a part span by span, and keeps what its windows have committed for later requests.

What has been committed before a section depends only on the shot's own past, and on the frontier
there. A request therefore goes backwards only until it meets a frontier at which an earlier request
has paused. Its answer is the same as if it had decoded every span again.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from emulator.common.bits import Packed, pack_bits, read_bits
from emulator.common.caches import Cache
from emulator.decoding.layout import EventReader, ShotPath, equal_rows, rows_by_path
from emulator.decoding.modelled_rounds import ModelledRounds
from emulator.decoding.models import ErrorModels, PlayedSpan
from emulator.decoding.passes import Frontier
from emulator.decoding.plan import Histories, PartPlan
from emulator.decoding.spans import Spans
from emulator.decoding.stream import Flags, Rows

_KEPT_PAUSES = 16  # for each component


class Verdicts(NamedTuple):
    """What windows have committed. Each array has a row for each shot."""

    flips: NDArray[np.uint8]  # a byte for each observable of the part
    discarded: Flags
    unexplained: Flags
    gaps_db: NDArray[np.float64]  # for each observable, or for none if the run has no gaps

    @classmethod
    def blank(cls, shots: int, observables: int, has_gaps: bool) -> "Verdicts":
        flips, gaps = np.zeros((shots, observables), np.uint8), observables if has_gaps else 0
        discarded, unexplained = np.zeros((2, shots), bool)
        return cls(flips, discarded, unexplained, np.full((shots, gaps), np.inf))

    def put(self, rows: Rows, others: "Verdicts") -> None:
        self.flips[rows], self.gaps_db[rows] = others.flips, others.gaps_db
        self.discarded[rows], self.unexplained[rows] = others.discarded, others.unexplained

    def only(self, rows: Rows) -> "Verdicts":
        return Verdicts._make(array[rows] for array in self)

    def add(self, rows: Rows | slice, later: "Verdicts") -> None:
        """Adds what later windows have committed in those rows."""
        self.flips[rows] ^= later.flips
        self.discarded[rows] |= later.discarded
        self.unexplained[rows] |= later.unexplained
        if self.gaps_db.shape[1]:
            self.gaps_db[rows] = np.minimum(self.gaps_db[rows], later.gaps_db)


class Undecided(NamedTuple):
    """Rounds that some shots have in common, with each shot's events as windows have left them."""

    rows: Rows  # in the batch
    rounds: ModelledRounds
    events: Packed
    observables: int  # of the part
    span: PlayedSpan  # with which the rounds end
    is_last: bool  # the request follows them


# Decodes what it can of some rounds. It changes their events, and returns the rounds that are left.
DecodeRounds: TypeAlias = Callable[[Undecided], tuple[Verdicts, ModelledRounds]]


class _Pause:
    """Where shots stand between two spans. Each array has a row for each shot."""

    def __init__(self, shots: int, observables: int, has_gaps: bool) -> None:
        self.rounds = np.full(shots, -1)  # as numbered by `Progress`, or -1 if it is not known
        self.events: Packed = np.zeros((shots, 0), np.uint8)
        self.verdicts = Verdicts.blank(shots, observables, has_gaps)

    def put(self, rows: Rows, rounds: NDArray[np.int64] | int, events: Packed) -> None:
        if (lacking := events.shape[1] - self.events.shape[1]) > 0:
            self.events = np.pad(self.events, ((0, 0), (0, lacking)))
        self.rounds[rows], self.events[rows, : events.shape[1]] = rounds, events

    def copy_rows(self, rows: Rows, other: "_Pause", others: Rows) -> None:
        self.put(rows, other.rounds[others], other.events[others])
        self.verdicts.put(rows, other.verdicts.only(others))


class _Step(NamedTuple):
    """Shots that played a span alike, with the same frontier after it."""

    rows: Rows
    played: PlayedSpan
    end: Frontier


class Progress:
    """How far the shots of one batch have been decoded."""

    def __init__(self, models: ErrorModels, spans: Spans, shots: int) -> None:
        self._models, self._spans, self._shots = models, spans, shots
        self._pauses = defaultdict[int | None, Cache[_Pause]](lambda: Cache(_KEPT_PAUSES))
        self._has_gaps = models.plan.min_gap_db is not None
        self._left: list[ModelledRounds] = []  # the distinct rounds that are undecided at a pause
        self._numbers: dict[ModelledRounds, int] = {}

    def decode(
        self, part: PartPlan, spans: list[range], histories: Histories, decode: DecodeRounds
    ) -> Verdicts:
        """Returns the verdicts on a part that is cut into those spans."""
        count, observables = len(histories.rows), len(part.observables)
        now = _Pause(count, observables, self._has_gaps)
        reader = EventReader(self._models.plan, histories)
        for span, steps in reversed([*self._backwards(part, spans, histories, now)]):
            is_last = span is spans[-1]
            for step in steps:
                for rows in equal_rows(step.rows, [now.rounds[step.rows]]):
                    rounds, events = step.played.rounds, reader.read(rows, step.played.runs)
                    if (number := now.rounds[rows[0]]) >= 0:
                        rounds, events = self._after(
                            self._left[number], now.events[rows], rounds, events
                        )
                    own = Undecided(
                        histories.rows[rows], rounds, events, observables, step.played, is_last
                    )
                    verdicts, left = decode(own)
                    now.verdicts.add(
                        rows if len(rows) < count or len(spans) > 1 else slice(None), verdicts
                    )
                    if not is_last:
                        bits = read_bits(
                            events, rounds.detectors - left.detectors, rounds.detectors
                        )
                        now.put(rows, self._number_of(left), pack_bits(bits))
                if not is_last and self._spans.is_asked_again(part):
                    pause = self._pause(part, span.stop, step.end)
                    pause.copy_rows(histories.rows[step.rows], now, step.rows)
        return now.verdicts

    def _backwards(
        self, part: PartPlan, spans: list[range], histories: Histories, now: _Pause
    ) -> Iterator[tuple[range, list[_Step]]]:
        """Yields the spans that must be decoded, from the last. It puts earlier ones into `now`."""
        models = self._models
        ends = {models.end_of(part): np.arange(len(histories.rows))}
        for span in reversed(spans):
            steps, starts = [], defaultdict[Frontier, list[Rows]](list)
            sections = models.layout.sections(part, span)
            for end, rows in ends.items():
                for alike in rows_by_path(models.plan, histories, sections, rows):
                    played = models.span(part, span, ShotPath.of(histories, alike[0]), end)
                    steps.append(_Step(alike, played, end))
                    starts[played.start].append(alike)
            yield span, steps
            ends = {}
            for start, groups in starts.items() if span is not spans[0] else ():
                rows = np.concatenate(groups)
                if pause := self._pauses[part.component].find(self._key(part, span.start, start)):
                    is_known = pause.rounds[histories.rows[rows]] >= 0
                    now.copy_rows(rows[is_known], pause, histories.rows[rows[is_known]])
                    rows = rows[~is_known]
                if len(rows):
                    ends[start] = rows
            if not ends:
                return

    def _pause(self, part: PartPlan, section: int, frontier: Frontier) -> _Pause:
        return self._pauses[part.component].get(
            self._key(part, section, frontier),
            lambda: _Pause(self._shots, len(part.observables), self._has_gaps),
        )

    def _key(self, part: PartPlan, section: int, frontier: Frontier) -> Hashable:
        return section, frontier, self._spans.observables_before(part, section)

    def _number_of(self, left: ModelledRounds) -> int:
        left = self._models.shared(left)
        if left not in self._numbers:
            self._numbers[left] = len(self._left)
            self._left.append(left)
        return self._numbers[left]

    def _after(
        self, earlier: ModelledRounds, earlier_events: Packed, later: ModelledRounds, events: Packed
    ) -> tuple[ModelledRounds, Packed]:
        """Returns two runs of rounds as one, and likewise their events."""
        bits = (
            read_bits(earlier_events, 0, earlier.detectors),
            read_bits(events, 0, later.detectors),
        )
        return self._models.joined(earlier, later), pack_bits(np.hstack(bits))
