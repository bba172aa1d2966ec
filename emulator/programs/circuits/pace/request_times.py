"""Predicts a request's time if the circuit went on, for a decoder that reports its times.

The rack file gives the time of any job. A board or a stream shows only the times of the requests
that the run made, so all that is known of longer histories comes from comparing those.
"""

import math
from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

from emulator.instruments.work_meter import RequestSums

_STANDARD_ERRORS = 4  # by which two mean times must differ
_MACHINE_NOISE = 0.2  # the fraction by which two measured times must differ too


class Growth(Enum):
    """Says whether a request takes longer, the more rounds the whole shot has had."""

    NONE = auto()
    UNKNOWN = auto()
    WITH_HISTORY = auto()


class MeanRequest(NamedTuple):
    """Holds one request of the program, averaged over the shots that made it."""

    new_rounds: float  # since the request before
    all_rounds: float
    ticks: float
    margin: float  # the ticks by which another run's mean might differ

    @classmethod
    def of(cls, sums: RequestSums, is_measured: bool) -> "MeanRequest":
        count, ticks = sums.requests, sums.request_ticks / sums.requests
        variance = max(sums.squared_ticks / count - ticks**2, 0)
        margin = 1 + _STANDARD_ERRORS * math.sqrt(variance / count)
        margin += _MACHINE_NOISE / 2 * ticks if is_measured else 0
        return cls(sums.new_rounds / count, sums.all_rounds / count, ticks, margin)

    def takes_longer_than(self, other: "MeanRequest") -> bool:
        return self.ticks - other.ticks > self.margin + other.margin


class RequestTime(NamedTuple):
    """Predicts the time of a request that is like `seen`, and follows any count of new rounds."""

    seen: MeanRequest
    ticks_per_round: float = 0  # for each round since the request before
    growth: Growth = Growth.NONE

    def after(self, new_rounds: int) -> int:
        further_rounds = new_rounds - self.seen.new_rounds
        return max(round(self.seen.ticks + self.ticks_per_round * further_rounds), 0)


def from_repeats(requests: Sequence[MeanRequest]) -> RequestTime:
    """Infers a request's time from two or more repeats of it, given in order."""
    *earlier, last = requests
    for other in earlier:
        if other.new_rounds >= last.new_rounds:  # so that only its history is shorter
            grows = last.takes_longer_than(other)
            return RequestTime(last, growth=Growth.WITH_HISTORY if grows else Growth.NONE)
    # The waits were still lengthening at the run's end, so either count of rounds may be the cause.
    if not last.takes_longer_than(earlier[0]):
        return RequestTime(last)
    first, middle, rise = earlier[0], requests[len(requests) // 2], last.ticks - earlier[0].ticks
    per_new_round = rise / (last.new_rounds - first.new_rounds)
    per_round_so_far = rise / (last.all_rounds - first.all_rounds)

    def explains_middle(predicted_rise: float) -> bool:
        return abs(first.ticks + predicted_rise - middle.ticks) <= first.margin + middle.margin

    by_new = explains_middle(per_new_round * (middle.new_rounds - first.new_rounds))
    by_history = explains_middle(per_round_so_far * (middle.all_rounds - first.all_rounds))
    if by_new == by_history:
        return RequestTime(last, per_new_round, Growth.UNKNOWN)
    if by_new:
        return RequestTime(last, per_new_round)
    return RequestTime(last, growth=Growth.WITH_HISTORY)


def from_one(
    request: MeanRequest, others: Sequence[MeanRequest], fixed_up_to: float
) -> RequestTime:
    """Takes a request's time as fixed if it is at most `fixed_up_to`, or if all `others` match it.

    A request that took longer may have done work for each round, and one length cannot show that.
    """
    is_matched = any(other.new_rounds != request.new_rounds for other in others) and all(
        abs(other.ticks - request.ticks) <= 1 for other in others
    )
    is_fixed = is_matched or request.ticks <= fixed_up_to
    return RequestTime(request, growth=Growth.NONE if is_fixed else Growth.UNKNOWN)
