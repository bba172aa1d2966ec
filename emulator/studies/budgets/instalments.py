"""Keeps the shots that a search has run, and compares them with its limit."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from msgspec import Struct

from emulator.common.statistics import Z95


class Instalment(Struct):
    """Holds one instalment of shots at one value. Every value uses the same seed for it."""

    shots: int
    wrong: list[int]  # the shots that failed or had a logical error
    discarded: int = 0
    warnings: list[str] = []
    wait_rounds: float = 0  # in a shot, on average
    is_best: bool = False  # whether the key was at its best
    failed: int = 0
    keeps_up: bool | None = None  # as in a result, and False too where any load reaches 1
    duration_ns: float | None = None  # the mean, or 0 with no completed shot; None in older files


# Runs an instalment, given a badness and the instalment's number.
InstalmentRunner: TypeAlias = Callable[[float, int], Instalment]


class ErrorLimit(NamedTuple):
    """The errors that are allowed: `ratio` times those at the key's best, or else `rate`."""

    ratio: float | None
    rate: float | None


class ErrorReading(NamedTuple):
    """The error rate at one badness. It lies `excess` above the limit, give or take `margin`."""

    badness: float
    errors: int
    shots: int  # that were not discarded
    excess: float
    margin: float  # half of the 95% interval
    wait_rounds: float
    failed: int  # of its `errors`
    allowed: float  # the error rate at the limit

    @property
    def is_below(self) -> bool:
        return self.excess + self.margin < 0

    @property
    def is_above(self) -> bool:
        return self.excess - self.margin > 0


def compare(
    badness: float, at_value: list[Instalment], best: list[Instalment], limit: ErrorLimit
) -> ErrorReading:
    """Compares a value's error rate with the limit. Shared seeds make the comparison paired."""
    (errors, shots), (base_errors, base_shots) = (
        (
            sum(len(instalment.wrong) for instalment in instalments),
            sum(instalment.shots - instalment.discarded for instalment in instalments),
        )
        for instalments in (at_value, best)
    )
    count, base_count = max(shots, 1), max(base_shots, 1)
    rate, base = errors / count, base_errors / base_count
    if limit.ratio is None:
        allowed = limit.rate or 0
        variance = allowed * (1 - allowed) / count
    else:
        both = sum(len({*a.wrong} & {*b.wrong}) for a, b in zip(at_value, best, strict=True))
        allowed = limit.ratio * base
        # Each count is taken as at least one, so that a few shots never seem exact.
        variance = max(errors * (1 - rate), 1) / count**2
        variance += limit.ratio**2 * max(base_errors * (1 - base), 1) / base_count**2
        variance -= 2 * limit.ratio * (both - errors * base) / (count * base_count)
    margin = Z95 * math.sqrt(max(variance, 0))
    failed = sum(instalment.failed for instalment in at_value)
    return ErrorReading(
        badness, errors, shots, rate - allowed, margin, at_value[0].wait_rounds, failed, allowed
    )
