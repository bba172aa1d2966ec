"""Finds the worst value of a key that keeps up, keeps shots, and has errors within their limit.

The search takes each of those to get only worse with the key. It goes in levels, each with four
times the shots of the last. A level first finds a value that is clearly within the limit and one
that is clearly past it, starting from the last level's interval. It then tries values between them.
The interval ends where the straight lines between the readings' 95% bounds cross the limit.

A value that does not keep up, that makes a shot last too long, or that discards nearly every shot,
is *barred*. When the search meets one, it finds the worst value that is not barred, and goes no
further than that.
"""

from itertools import pairwise
from typing import Literal, NamedTuple, TypeAlias

from emulator.studies.budgets.instalments import ErrorLimit, ErrorReading, InstalmentRunner, compare
from emulator.studies.budgets.keys import Scale

Outcome: TypeAlias = Literal["found", "never reached", "missed at best", "cannot tell"]
Binding: TypeAlias = Literal["errors", "failed shots", "load", "duration", "discards"]

_FEWEST_SHOTS, _GROWTH = 1000, 4  # in a level; from one to the next
_ENOUGH_ERRORS, _FEWEST_ERRORS = 20, 8  # at the limit or the best: to begin with; to say anything
_PROBES = 12
_LONGEST_WAIT = 500  # rounds. Errors that such waits leave within the limit are all but saturated.


class Crossing(NamedTuple):
    """Says what a search has found, as badnesses. What it could not find is None."""

    outcome: Outcome
    low: float | None = None
    middle: float | None = None
    high: float | None = None
    binds: Binding | None = None
    are_errors_unclear: bool = False  # the shots do not show that they are within the limit


class _BarredError(Exception):
    """The search has read a value that no budget may rest on."""

    def __init__(self, badness: float, cause: Binding, is_unsure: bool = False) -> None:
        self.badness, self.cause = badness, cause
        self.is_unsure = is_unsure  # the circuit cannot tell whether that value keeps up


def instalments(most_shots: int) -> list[int]:
    """Returns the shots that each level adds, so that the last has `most_shots` in all."""
    totals = [most_shots]
    while totals[0] // _GROWTH >= _FEWEST_SHOTS:
        totals.insert(0, totals[0] // _GROWTH)
    return [after - before for before, after in pairwise([0, *totals])]


class Search:
    """Searches one key, and stops once its interval is within the relative `precision`.

    With `loads_scatter`, a run's loads depend on its seed, so a budget stays clear of a load of 1.
    With `max_duration_ns`, a value is accepted unless its errors are clearly past the limit. With
    `worst_may_be_quicker`, the worst value may meet that duration although milder ones miss it.
    """

    def __init__(
        self,
        run: InstalmentRunner,
        scale: Scale,
        limit: ErrorLimit,
        levels: int,
        precision: float,
        loads_scatter: bool = False,
        max_duration_ns: float | None = None,
        worst_may_be_quicker: bool = False,
    ) -> None:
        self._max_duration_ns, self._worst_may_be_quicker = max_duration_ns, worst_may_be_quicker
        self._run, self._scale, self._limit = run, scale, limit
        self._levels, self._narrow = levels, (1 + precision) ** 2
        self._clearance = 1 + precision / 2 if loads_scatter and not scale.is_whole else 1
        self._mildest, self._worst = scale.badness(scale.mildest), scale.badness(scale.worst)
        self._barred: _BarredError | None = None  # the mildest that is known
        self._level, self._current = 0, dict[float, ErrorReading]()
        self.readings: dict[float, ErrorReading] = {}  # the latest at each badness

    def find(self) -> Crossing:
        self._read(0)
        if self._run(0, 0).keeps_up is False:
            return Crossing("missed at best", binds="load")
        if self._max_duration_ns is None:
            return self._by_levels()
        crossing = Crossing("missed at best", binds="duration")
        if not self._takes_too_long(0):
            self._find_barred()
            crossing = self._by_levels()
            if crossing.outcome == "cannot tell" and not crossing.binds:
                crossing = self._with_too_few_errors()
        if crossing.binds == "duration" and self._worst_may_be_quicker:
            return self._at_the_worst() or crossing
        return crossing

    def _by_levels(self) -> Crossing:
        low = high = self._scale.badness(self._scale.first)
        crossing = Crossing("cannot tell")
        for level in range(self._levels):
            self._level, self._current = level, {}
            best = self._read(0)
            if not best.shots:
                crossing = Crossing("cannot tell", binds="discards")
                continue
            if best.is_above and (self._is_last_level or best.excess > 2 * best.margin):
                binds: Binding = "failed shots" if 2 * best.failed > best.errors else "errors"
                return Crossing("missed at best", binds=binds)
            errors = best.errors if self._limit.ratio else best.shots * (self._limit.rate or 0)
            fewest = _FEWEST_ERRORS if self._is_last_level else _ENOUGH_ERRORS
            if errors < fewest or not best.is_below:
                crossing = Crossing("cannot tell")
                continue
            crossing, is_final = self._search_level(low, high)
            if is_final:
                break
            low = crossing.low or 0
            high = crossing.high or self._worst
        return crossing

    def _takes_too_long(self, badness: float) -> bool:
        if self._max_duration_ns is None:
            return False
        first = self._run(badness, 0)
        return first.failed == first.shots or (first.duration_ns or 0) > self._max_duration_ns

    def _find_barred(self) -> None:
        """Finds the mildest barred value with the first shots, unless errors rule it out before."""
        badness = self._scale.badness(self._scale.first)
        try:
            while not self._read(badness).is_above and badness < self._worst:
                badness *= 2 if self._scale.is_whole else 4
        except _BarredError as barred:
            self._stop_short_of(barred)

    def _with_too_few_errors(self) -> Crossing:
        """Finds the worst value that is neither barred nor clearly past the limit of errors."""
        while True:
            try:
                if not self._read(self._worst).is_above:
                    return self._at_the_edge()
                allowed, past = 0.0, self._worst
                while self._scale.is_whole or past > allowed * self._narrow:
                    if (middle := self._scale.between(allowed, past)) is None:
                        break
                    if self._read(middle).is_above:
                        past = middle
                    else:
                        allowed = middle
                return Crossing("found", allowed, allowed, past, "errors", True)
            except _BarredError as barred:
                self._stop_short_of(barred)

    def _at_the_edge(self) -> Crossing:
        """Accepts the worst value that is not barred, although its errors are unclear."""
        worst, barred = self._worst, self._barred
        if barred is None:
            return Crossing("never reached", worst, are_errors_unclear=True)
        if barred.is_unsure and not worst:
            return Crossing("cannot tell", binds="load")
        return Crossing("found", worst, worst, barred.badness, barred.cause, True)

    def _at_the_worst(self) -> Crossing | None:
        """Returns the crossing if the key's very worst value is within all limits."""
        worst = self._scale.badness(self._scale.worst)
        try:
            reading = self._checked_reading(worst, self._level)
        except _BarredError:
            return None
        if reading.is_above:
            return None
        return Crossing("never reached", worst, are_errors_unclear=not reading.is_below)

    def _waits_very_long(self, reading: ErrorReading) -> bool:
        """Returns whether very long waits should end a search that has no other end."""
        has_an_end = self._scale.is_whole or self._max_duration_ns is not None
        return reading.wait_rounds > _LONGEST_WAIT and not has_an_end

    @property
    def _is_last_level(self) -> bool:
        return self._level == self._levels - 1

    def _search_level(self, low: float, high: float) -> tuple[Crossing, bool]:
        """Returns what this level's shots show, and whether more shots would add nothing."""
        if self._barred and self._barred.cause == "discards":  # more shots keep more of them
            self._barred, self._worst = None, self._scale.badness(self._scale.worst)
        while True:
            try:
                if not self._bracket(low, high):
                    return self._with_nothing_past_the_limit()
                crossing = self._whole_number() if self._scale.is_whole else self._narrowed()
            except _BarredError as barred:
                self._stop_short_of(barred)
                continue
            mild, bad = crossing.low or 0, crossing.high or 0
            is_narrow = not self._scale.is_whole and bad <= mild * self._narrow
            is_final = is_narrow or self._is_exhausted(mild, bad)
            return crossing._replace(binds=self._what_rose()), is_final

    def _with_nothing_past_the_limit(self) -> tuple[Crossing, bool]:
        worst, barred = self._read(self._worst), self._barred
        is_clear = worst.is_below and (self._is_last_level or worst.excess < -2 * worst.margin)
        if self._max_duration_ns is not None and self._is_last_level and not worst.is_below:
            return self._at_the_edge(), True
        if barred is None or self._waits_very_long(worst):
            if is_clear:
                return Crossing("never reached", self._worst), True
            return Crossing("cannot tell", self._within().badness), False
        if barred.is_unsure and not worst.badness:
            return Crossing("cannot tell", binds="load"), True
        if not worst.is_below:
            self._approach(worst.badness)
        safe = self._within().badness
        binds = barred.cause if worst.excess <= 0 or barred.cause == "discards" else "errors"
        is_final = is_clear and barred.cause != "discards"
        return Crossing("found", safe, safe, barred.badness, binds), is_final

    def _approach(self, unclear: float) -> None:
        """Looks for the worst value that is clearly within the limit, short of an unclear one."""
        while unclear > self._within().badness * self._narrow**0.5 or self._scale.is_whole:
            if (middle := self._scale.between(self._within().badness, unclear)) is None:
                break
            if not self._read(middle).is_below:
                unclear = middle

    def _stop_short_of(self, barred: _BarredError) -> None:
        """Makes the search's worst value the last before those that are barred."""
        allowed = max(badness for badness in self._current if badness < barred.badness)
        while (middle := self._scale.between(allowed, barred.badness)) is not None:
            # The first shots decide the load and the duration. The discards need all shots.
            is_exact = barred.cause != "discards"
            if not (is_exact or self._scale.is_whole) and barred.badness <= allowed * self._narrow:
                break
            try:
                reading = self._checked_reading(middle, 0 if is_exact else self._level)
            except _BarredError as milder:
                barred = milder
                continue
            allowed = middle
            if reading.is_above:
                break  # the errors bind first
        else:
            allowed /= self._clearance if barred.cause == "load" else 1
        self._barred, self._worst = barred, allowed
        self._worst = self._snapped(allowed)
        self._current = {
            badness: read for badness, read in self._current.items() if badness <= self._worst
        }

    def _snapped(self, badness: float) -> float:
        capped = min(badness, self._worst)
        return self._scale.badness(self._scale.value(capped if capped >= self._mildest else 0))

    def _read(self, badness: float) -> ErrorReading:
        """Reads a value's error rate at the current level, or raises _BarredError."""
        if (badness := self._snapped(badness)) not in self._current:
            self._current[badness] = self._checked_reading(badness, self._level)
        return self._current[badness]

    def _checked_reading(self, badness: float, level: int) -> ErrorReading:
        """Reads a value's error rate at a level, or raises _BarredError.

        If the key's best value keeps up, so must this one. Otherwise it must not fall behind.
        """
        keeps_up = self._run(badness, 0).keeps_up
        falls_behind = badness > 0 and (
            keeps_up is False or (self._run(0, 0).keeps_up and not keeps_up)
        )
        takes_too_long = badness > 0 and self._takes_too_long(badness)
        numbers = range(1 if falls_behind or takes_too_long else level + 1)
        at_value, best = ([self._run(at, number) for number in numbers] for at in (badness, 0))
        reading = compare(badness, at_value, best, self._limit)
        if badness not in self.readings or reading.shots >= self.readings[badness].shots:
            self.readings[badness] = reading
        if falls_behind:
            raise _BarredError(badness, "load", is_unsure=keeps_up is None)
        if takes_too_long:
            raise _BarredError(badness, "duration")
        kept_at_best = sum(instalment.shots - instalment.discarded for instalment in best)
        if (
            reading.shots * reading.allowed < _FEWEST_ERRORS / 2
            and 2 * reading.shots < kept_at_best
        ):
            raise _BarredError(badness, "discards")
        return reading

    def _bracket(self, low: float, high: float) -> bool:
        """Reads outwards until both sides are clear. Returns False if nothing is past the limit."""
        step = 2.0 if low == high else min(max((high / max(low, self._mildest)) ** 0.5, 1.2), 2)
        high = max(high, self._mildest)
        while not (reading := self._read(high)).is_above:
            if self._waits_very_long(reading):
                self._worst = reading.badness
            if max(high, reading.badness) >= self._worst:
                return False
            # Where the key has changed nothing yet, there is no risk of leaping far past the limit.
            high *= 8 if reading.errors == self._current[0].errors else step
            step = min(step**2, 2)
        while not self._read(low).is_below:
            low, step = low / step, min(step**2, 4)
        return True

    def _past(self) -> ErrorReading:
        return min(reading for reading in self._current.values() if reading.is_above)

    def _within(self) -> ErrorReading:
        past = min(
            (reading.badness for reading in self._current.values() if reading.is_above),
            default=float("inf"),
        )
        return max(
            reading
            for reading in self._current.values()
            if reading.is_below and reading.badness < past
        )

    def _between(self) -> list[ErrorReading]:
        """Returns the readings from the last that is clearly within to the first clearly past."""
        first, last = self._within(), self._past()
        return sorted(reading for reading in self._current.values() if first <= reading <= last)

    def _what_rose(self) -> Binding:
        """Returns whether failed shots or logical errors make most of the rise to the limit."""
        best, past = self._current[0], self._past()
        rise = past.errors / past.shots - best.errors / best.shots
        by_failures = past.failed / past.shots - best.failed / best.shots
        return "failed shots" if 2 * by_failures > rise else "errors"

    def _is_exhausted(self, low: float, high: float) -> bool:
        """Returns whether both values were read, and the key has no value between them."""
        return self._scale.between(low, high) is None and {low, high} <= {*self._current}

    def _whole_number(self) -> Crossing:
        """Finds two neighbours, of which the milder is within the limit and the worse is not."""
        while True:
            readings = self._between()
            within, past = next(pair for pair in pairwise(readings) if pair[1].excess > 0)
            if (middle := self._scale.between(within.badness, past.badness)) is None:
                return Crossing("found", readings[0].badness, within.badness, readings[-1].badness)
            self._read(middle)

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
        if self._is_last_level or self._is_narrow():
            for side in (1, -1):
                self._read(_zero(self._between(), side))
        readings = self._between()
        low, middle, high = (_zero(readings, side) for side in (1, 0, -1))
        return Crossing("found", low, middle, high)

    def _is_narrow(self) -> bool:
        return _zero(self._between(), -1) <= _zero(self._between(), 1) * self._narrow


def _zero(readings: list[ErrorReading], side: int) -> float:
    """Returns where the upper bounds (`side` 1), the rates (0) or the lower bounds (-1) cross."""
    points = [(reading.badness, reading.excess + side * reading.margin) for reading in readings]
    crossings = [
        left + (right - left) * before / (before - after)
        for (left, before), (right, after) in pairwise(points)
        if (before < 0) != (after < 0)
    ]
    return crossings[{1: 0, 0: len(crossings) // 2, -1: -1}[side]]
