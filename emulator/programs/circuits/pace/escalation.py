"""Averages the work that a run's requests brought the second tier."""

from typing import NamedTuple

import numpy as np

from emulator.instruments.settings import DecoderTiming
from emulator.instruments.work_meter import EscalationSums
from emulator.programs.job import Counts


class StrongWork(NamedTuple):
    """Holds the second tier's work.

    `by_request` has each request's sums, and `total` those of all.
    """

    timing: DecoderTiming
    by_request: dict[int, EscalationSums]
    total: EscalationSums

    @classmethod
    def of(cls, timing: DecoderTiming, counts: Counts) -> "StrongWork":
        by_request = {
            key[2]: EscalationSums(
                *(counts["work", name, key[2]] for name in EscalationSums._fields)
            )
            for key in counts
            if key[:2] == ("work", "answers")
        }
        total = np.sum([EscalationSums(), *by_request.values()], axis=0, dtype=float)
        return cls(timing, by_request, EscalationSums(*total.tolist()))

    def mean_ticks(self, request: int, rounds: int) -> float:
        """Returns the time of a request's job over so many rounds, times its probability.

        A time that the decoder has reported is taken as fixed.
        """
        sums = self.by_request.get(request, self.total)
        if not sums.strong_jobs:
            return 0
        ticks = sums.strong_ticks / sums.strong_jobs
        if sums.strong_rounds and not sums.timed_jobs:
            by_rounds = max(ticks - round(self.timing.job), 0)
            ticks += by_rounds * (rounds * sums.strong_jobs / sums.strong_rounds - 1)
        return ticks * sums.strong_jobs / sums.answers
