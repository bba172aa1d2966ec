"""Finds the badness at which the error rate crosses its limit, given that it only rises.

The search goes in levels, each with four times the shots of the last. A level first finds a value
that is clearly within the limit and one that is clearly past it, starting from the last level's
interval. It then tries values between them. The interval ends where the straight lines between the
readings' 95% bounds cross the limit.
"""

from itertools import pairwise
from typing import Literal, NamedTuple, TypeAlias

from emulator.studies.budgets.instalments import ErrorLimit, InstalmentRunner, Reading, compare
from emulator.studies.budgets.keys import Scale

Outcome: TypeAlias = Literal["found", "never reached", "missed at best", "cannot tell"]

_FEWEST_SHOTS, _GROWTH = 1000, 4  # in a level; from one to the next
_ENOUGH_ERRORS, _FEWEST_ERRORS = 20, 8  # at the limit or the best: to begin with; to say anything
_PROBES = 12
_LONGEST_WAIT = 500  # rounds. Errors that such waits leave within the limit are all but saturated.


class Crossing(NamedTuple):
    """What a search has found, as badnesses. What it could not find is None."""

    outcome: Outcome
    low: float | None = None
    middle: float | None = None
    high: float | None = None


def instalments(most_shots: int) -> list[int]:
    """Returns the shots that each level adds, so that the last has `most_shots` in all."""
    totals = [most_shots]
    while totals[0] // _GROWTH >= _FEWEST_SHOTS:
        totals.insert(0, totals[0] // _GROWTH)
    return [after - before for before, after in pairwise([0, *totals])]


class Search:
    """It stops early once its interval is within `precision` of the answer, as a share."""

    def __init__(
        self, run: InstalmentRunner, scale: Scale, limit: ErrorLimit, levels: int, precision: float
    ) -> None:
        self._run, self._scale, self._limit = run, scale, limit
        self._levels, self._narrow = levels, (1 + precision) ** 2
        self._mildest, self._worst = scale.badness(scale.mildest), scale.badness(scale.worst)
        self._level, self._current = 0, dict[float, Reading]()
        self.readings: dict[float, Reading] = {}  # the latest at each badness

    def find(self) -> Crossing:
        low = high = self._scale.badness(self._scale.first)
        crossing = Crossing("cannot tell")
        for level in range(self._levels):
            self._level, self._current, is_last = level, {}, level == self._levels - 1
            best = self._read(0)
            if best.is_above and (is_last or best.excess > 2 * best.margin):
                return Crossing("missed at best")
            errors = best.errors if self._limit.ratio else best.shots * (self._limit.rate or 0)
            if errors < (_FEWEST_ERRORS if is_last else _ENOUGH_ERRORS) or not best.is_below:
                continue
            if not self._bracket(low, high):
                worst = self._read(self._worst)
                if worst.is_below and (is_last or worst.excess < -2 * worst.margin):
                    return Crossing("never reached", self._worst)
                crossing, high = Crossing("cannot tell", self._within().badness), self._worst
                continue
            crossing = self._narrowed()
            low, high = crossing.low or 0, crossing.high or 0
            if high <= low * self._narrow or self._is_exhausted(low, high):
                break
        return crossing

    def _snapped(self, badness: float) -> float:
        own = min(badness, self._worst) if badness >= self._mildest else 0
        return self._scale.badness(self._scale.value(own))

    def _read(self, badness: float) -> Reading:
        if (badness := self._snapped(badness)) not in self._current:
            own, best = ([self._run(b, n) for n in range(self._level + 1)] for b in (badness, 0))
            self._current[badness] = self.readings[badness] = compare(
                badness, own, best, self._limit
            )
        return self._current[badness]

    def _bracket(self, low: float, high: float) -> bool:
        """Reads outwards until both sides are clear. Returns False if nothing is past the limit."""
        step = 2.0 if low == high else min(max((high / max(low, self._mildest)) ** 0.5, 1.2), 2)
        while not (reading := self._read(high)).is_above:
            if reading.wait_rounds > _LONGEST_WAIT:
                self._worst = reading.badness
            if max(high, reading.badness) >= self._worst:
                return False
            # Where the key has changed nothing yet, there is no risk of leaping far past the limit.
            high *= 8 if reading.errors == self._current[0].errors else step
            step = min(step**2, 2)
        while not self._read(low).is_below:
            low, step = low / step, min(step**2, 4)
        return True

    def _past(self) -> Reading:
        return min(each for each in self._current.values() if each.is_above)

    def _within(self) -> Reading:
        past = min((e.badness for e in self._current.values() if e.is_above), default=float("inf"))
        return max(each for each in self._current.values() if each.is_below and each.badness < past)

    def _between(self) -> list[Reading]:
        """Returns the readings from the last that is clearly within to the first clearly past."""
        first, last = self._within(), self._past()
        return sorted(each for each in self._current.values() if first <= each <= last)

    def _is_exhausted(self, low: float, high: float) -> bool:
        """Whether the key has no value between those two."""
        return self._snapped((low + high) / 2) in (low, high) and {low, high} <= {*self._current}

    def _narrowed(self) -> Crossing:
        for _ in range(_PROBES):
            if len(readings := self._between()) > 2:
                break
            low, high = readings[0].badness, readings[1].badness
            if high <= low * self._narrow**0.5 or self._is_exhausted(low, high):
                # The rate jumps between them, as it does when a wait gets a round longer.
                return Crossing("found", low, low, high)
            # Near an end, a probe would hardly shorten the span if the rate is far from straight.
            self._read(min(max(_zero(readings, 0), 0.7 * low + 0.3 * high), 0.3 * low + 0.7 * high))
        if self._level == self._levels - 1 or self._is_narrow():
            for side in (1, -1):
                self._read(_zero(self._between(), side))
        readings = self._between()
        return Crossing("found", *(_zero(readings, side) for side in (1, 0, -1)))

    def _is_narrow(self) -> bool:
        return _zero(self._between(), -1) <= _zero(self._between(), 1) * self._narrow


def _zero(readings: list[Reading], side: int) -> float:
    """Returns where the upper bounds (`side` 1), the rates (0) or the lower bounds (-1) cross."""
    points = [(each.badness, each.excess + side * each.margin) for each in readings]
    crossings = [
        left + (right - left) * before / (before - after)
        for (left, before), (right, after) in pairwise(points)
        if (before < 0) != (after < 0)
    ]
    return crossings[{1: 0, 0: len(crossings) // 2, -1: -1}[side]]
