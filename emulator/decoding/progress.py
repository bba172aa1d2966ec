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

_KEPT_PAUSES = 32  # for each component


class Committed(NamedTuple):
    """Holds what windows have committed. Each array has a row for each shot."""

    flips: NDArray[np.uint8]  # a byte for each observable of the part
    discarded: Flags
    unexplained: Flags
    # These two have a column for each observable, or none if the run has no gaps.
    gaps_db: NDArray[np.float64]  # the least that any slab has given
    undetected: NDArray[np.float64]  # the probability of a flip that no detector shows

    @classmethod
    def blank(cls, shots: int, observables: int, has_gaps: bool) -> "Committed":
        flips, shape = (
            np.zeros((shots, observables), np.uint8),
            (shots, observables if has_gaps else 0),
        )
        discarded, unexplained = np.zeros((2, shots), bool)
        return cls(flips, discarded, unexplained, np.full(shape, np.inf), np.zeros(shape))

    def put(self, rows: Rows, others: "Committed") -> None:
        self.flips[rows] = others.flips
        self.discarded[rows], self.unexplained[rows] = others.discarded, others.unexplained
        self.gaps_db[rows], self.undetected[rows] = others.gaps_db, others.undetected

    def only(self, rows: Rows) -> "Committed":
        return Committed._make(array[rows] for array in self)

    def add(self, rows: Rows, later: "Committed") -> None:
        """Adds what later windows have committed in those rows."""
        self.flips[rows] ^= later.flips
        self.discarded[rows] |= later.discarded
        self.unexplained[rows] |= later.unexplained
        if self.gaps_db.shape[1]:
            self.gaps_db[rows] = np.minimum(self.gaps_db[rows], later.gaps_db)
            self.undetected[rows] += later.undetected * (1 - 2 * self.undetected[rows])


class Undecided(NamedTuple):
    """Holds rounds that some shots share, with each shot's events as windows have left them."""

    rows: Rows  # in the batch
    rounds: ModelledRounds
    events: Packed
    original_events: Packed  # as they came, if a window's buffer reaches a committed region
    earlier_run: Packed  # what the latest run of jobs has flipped, which only gaps read
    observables: int  # of the part
    span: PlayedSpan  # with which the rounds end
    is_last: bool  # the request follows them


class Remainder(NamedTuple):
    """Holds what is still undecided after the jobs of a span."""

    rounds: ModelledRounds
    earlier_run: Packed


# Decodes what it can of some rounds, and changes their events accordingly.
DecodeRounds: TypeAlias = Callable[[Undecided], tuple[Committed, Remainder]]


class _Bits(NamedTuple):
    """Holds the fields of `Undecided` that differ from shot to shot."""

    events: Packed
    original_events: Packed
    earlier_run: Packed


class _Pause:
    """Records where shots stand between two spans. Each array has a row for each shot."""

    def __init__(self, shots: int, observables: int, has_gaps: bool) -> None:
        self.rounds = np.full(shots, -1)  # as numbered by `BatchProgress`, or -1 if it is not known
        self.bits = _Bits._make(np.zeros((3, shots, 0), np.uint8))
        self.committed = Committed.blank(shots, observables, has_gaps)

    def put(self, rows: Rows, rounds: NDArray[np.int64] | int, bits: _Bits) -> None:
        self.rounds[rows] = rounds
        tables = zip(self.bits, bits, strict=True)
        self.bits = _Bits._make(_with_rows(table, rows, new) for table, new in tables)

    def copy_rows(self, rows: Rows, other: "_Pause", others: Rows) -> None:
        self.put(rows, other.rounds[others], _Bits._make(table[others] for table in other.bits))
        self.committed.put(rows, other.committed.only(others))


def _with_rows(table: Packed, rows: Rows, bits: Packed) -> Packed:
    """Puts bits into some rows of a table, which it widens if it must. Further bits become 0."""
    if (lacking := bits.shape[1] - table.shape[1]) > 0:
        table = np.pad(table, ((0, 0), (0, lacking)))
    if table.shape[1]:
        table[rows] = 0
        table[rows, : bits.shape[1]] = bits
    return table


class _PlayedAlike(NamedTuple):
    """Groups shots that played a span alike, with the same frontier after it."""

    rows: Rows
    played: PlayedSpan
    end: Frontier


class BatchProgress:
    """Tracks how far the shots of one batch have been decoded."""

    def __init__(self, models: ErrorModels, spans: Spans, shots: int) -> None:
        self._models, self._spans, self._shots = models, spans, shots
        self._pauses = defaultdict[int | None, Cache[_Pause]](lambda: Cache(_KEPT_PAUSES))
        self._has_gaps = models.plan.needs_gaps
        window = models.plan.window
        self._keeps_originals = bool(window and window.parallel and window.buffer > window.commit)
        self._left: list[ModelledRounds] = []  # the distinct rounds that are undecided at a pause
        self._numbers: dict[ModelledRounds, int] = {}

    def decode(
        self, part: PartPlan, spans: list[range], histories: Histories, decode: DecodeRounds
    ) -> Committed:
        """Returns the verdicts on a part that is cut into those spans."""
        now = _Pause(len(histories.rows), len(part.observables), self._has_gaps)
        reader = EventReader(self._models.plan, histories)
        for span, steps in reversed([*self._backwards(part, spans, histories, now)]):
            is_last = span is spans[-1]
            for step in steps:
                for rows in equal_rows(step.rows, [now.rounds[step.rows]]):
                    rounds, bits = self._with_span(now, rows, step.played, reader)
                    committed, remainder = decode(
                        Undecided(
                            histories.rows[rows],
                            rounds,
                            *bits,
                            len(part.observables),
                            step.played,
                            is_last,
                        )
                    )
                    if len(spans) == 1 and len(rows) == len(histories.rows):
                        return committed
                    now.committed.add(rows, committed)
                    if not is_last:
                        now.put(
                            rows, self._number_of(remainder.rounds), _left(bits, rounds, remainder)
                        )
                if not is_last and self._spans.may_go_on(part, span.stop):
                    pause = self._pause(part, span.stop, step.end)
                    pause.copy_rows(histories.rows[step.rows], now, step.rows)
        return now.committed

    def _backwards(
        self, part: PartPlan, spans: list[range], histories: Histories, now: _Pause
    ) -> Iterator[tuple[range, list[_PlayedAlike]]]:
        """Yields the spans that must be decoded, from the last.

        Shots that meet a pause need no earlier span, and it loads their state there into `now`.
        """
        models = self._models
        ends = {models.end_of(part): np.arange(len(histories.rows))}
        for span in reversed(spans):
            steps, starts = [], defaultdict[Frontier, list[Rows]](list)
            sections = models.layout.sections(part, span)
            for end, rows in ends.items():
                for alike in rows_by_path(models.plan, histories, sections, rows):
                    played = models.span(part, span, ShotPath.of(histories, alike[0]), end)
                    steps.append(_PlayedAlike(alike, played, end))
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

    def _with_span(
        self, now: _Pause, rows: Rows, span: PlayedSpan, reader: EventReader
    ) -> tuple[ModelledRounds, _Bits]:
        """Returns the undecided rounds of some shots, followed by a span's, with their bits."""
        new = reader.read(rows, span.runs)
        events, original, earlier_run = (table[rows] for table in now.bits)
        if (number := now.rounds[rows[0]]) < 0:
            return span.rounds, _Bits(
                new, new.copy() if self._keeps_originals else original, earlier_run
            )
        earlier, later = self._left[number], read_bits(new, 0, span.rounds.detectors)

        def extended(packed: Packed) -> Packed:
            return pack_bits(np.hstack([read_bits(packed, 0, earlier.detectors), later]))

        bits = _Bits(
            extended(events), extended(original) if self._keeps_originals else original, earlier_run
        )
        return self._models.joined(earlier, span.rounds), bits


def _left(bits: _Bits, rounds: ModelledRounds, remainder: Remainder) -> _Bits:
    """Returns the bits of the rounds that remain."""
    start, end = rounds.detectors - remainder.rounds.detectors, rounds.detectors
    events, original = (
        pack_bits(read_bits(packed, start, end)) if packed.shape[1] else packed
        for packed in bits[:2]
    )
    return _Bits(events, original, remainder.earlier_run)
