"""Averages the work that a run's rounds and requests brought the decoder."""

import copy
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from emulator.decoding.plan import Window
from emulator.instruments.decoder_queue import round_work
from emulator.instruments.settings import DecoderTiming
from emulator.instruments.work_meter import SLICES, RequestSums, RoundSums
from emulator.programs.circuits.pace.player import RoundWork, window_period
from emulator.programs.circuits.pace.request_times import (
    Growth,
    MeanRequest,
    RequestTime,
    from_one,
    from_repeats,
)
from emulator.programs.circuits.pace.round_times import RoundTimeRange
from emulator.programs.circuits.pace.stretches import NO_STRETCH
from emulator.programs.job import Counts


class DecoderWork:
    """Holds the decoder's mean work.

    `first_sections` has the first section that each request decodes.

    It is None for a board or a stream, which decodes what it likes. `detectors` has those of a
    mean round, by stretch.
    """

    def __init__(
        self,
        counts: Counts,
        timing: DecoderTiming,
        window: Window | None,
        first_sections: list[int] | None,
        detectors: Mapping[int | None, float],
    ) -> None:
        self._detectors = detectors
        self._timing, self._window, self._first_sections = timing, window, first_sections
        numbers = {
            name: sorted({key[2] for key in counts if key[:2] == ("work", name)})
            for name in ("rounds", "requests")
        }
        self._rounds = {
            number: RoundSums(*(counts["work", name, number] for name in RoundSums._fields))
            for number in numbers["rounds"]
        }
        self._total = RoundSums(*np.sum([RoundSums(), *self._rounds.values()], axis=0).tolist())
        self.requests = {
            number: MeanRequest.of(
                RequestSums(*(counts["work", name, number] for name in RequestSums._fields)),
                bool(timing.measured_scale) or any(key[0] == "paced" for key in counts),
            )
            for number in numbers["requests"]
        }
        self._assumed: dict[int | None, float] = {}  # by stretch, in place of the reported mean
        self._ranges = {} if self._measures_windows else self._find_ranges(counts)

    def _find_ranges(self, counts: Counts) -> dict[int, RoundTimeRange]:
        slices = defaultdict[int, list[float]](list)
        for number in sorted(key[2] for key in counts if key[:2] == ("work", "slice_rounds")):
            rounds, ticks = (
                counts["work", name, number] for name in ("slice_rounds", "slice_ticks")
            )
            slices[number // SLICES].append(ticks / rounds)
        ranges = {}
        for stretch, times in slices.items():
            if (mean := self.of_round(stretch).reported) is not None:
                # The rack file's time for the rounds that reported none is spread evenly.
                sums = self._sums(stretch)
                unreported = mean - sums.reported_ticks / sums.rounds
                ranges[stretch] = RoundTimeRange.of(mean, [time + unreported for time in times])
        loops = set(self._rounds) - {NO_STRETCH}
        if len(loops) == 1 and (whole := self.of_round(None).reported) is not None:
            # A job of every so many rounds may have fallen on the round before or after the loop.
            in_loop = self.of_round(loop := loops.pop()).reported or 0
            found = ranges.get(loop, RoundTimeRange(in_loop, in_loop, False))
            ranges[loop] = found._replace(most=max(found.most, whole))
        return ranges

    @property
    def is_uneven(self) -> bool:
        return any(found.most - found.least >= 1 for found in self._ranges.values())

    @property
    def is_rising(self) -> bool:
        return any(found.is_rising for found in self._ranges.values())

    def at_least(self) -> "DecoderWork":
        """Returns the work if rounds take the least mean time that their reports allow."""
        return self._assuming({stretch: found.least for stretch, found in self._ranges.items()})

    def at_most(self) -> "DecoderWork":
        return self._assuming({stretch: found.most for stretch, found in self._ranges.items()})

    def _assuming(self, ticks: dict[int | None, float]) -> "DecoderWork":
        work = copy.copy(self)
        work._assumed = ticks
        return work

    def of_round(self, stretch: int | None) -> RoundWork:
        """Returns the mean for a round of a stretch, or of the whole circuit for None."""
        if stretch in self._assumed:
            return RoundWork(0, round(self._assumed[stretch]))
        sums = self._sums(stretch)
        unreported = sums.rounds - sums.reported_rounds
        by_events = self._timing.event * sums.events / max(unreported, 1)
        if not sums.reported_rounds:
            return RoundWork(round(by_events), None)
        if self._measures_windows:
            # A short shot has fewer windows for its rounds than a long one.
            rounds_apart = window_period(self._window)
            sums = sums if sums.busy_rounds else self._total
            return RoundWork(
                0, round(sums.reported_ticks / max(sums.busy_rounds, 1) / rounds_apart)
            )
        by_detectors = self._timing.detector * self._detectors_of(stretch)
        total = sums.reported_ticks + unreported * (self._timing.round + by_detectors + by_events)
        return RoundWork(0, round(total / sums.rounds))

    def ticks_per_round(self, stretch: int | None) -> float:
        """Returns how much of each worker's time a round takes in the long run."""
        if (reported := self.of_round(stretch).reported) is None:
            sums = self._sums(stretch)
            events = sums.events / max(sums.rounds, 1)
            return round_work(self._timing, self._window, self._detectors_of(stretch), events)
        is_shared = self._window and self._timing.measured_scale
        return reported / self._timing.workers if is_shared else reported

    def of_request(self, repeats: Sequence[int], round_ticks: float) -> RequestTime | None:
        """Returns the time of a request, or None if the rack file gives it.

        `repeats` has the requests at its place of each repeat of a cycle, or just the one request.
        """
        seen = [self.requests[number] for number in repeats if number in self.requests]
        if not seen:
            return None
        if self._first_sections is not None:
            return self._of_measured(repeats, seen[-1], self._first_sections)
        if len(seen) > 1:
            return from_repeats(seen)
        # A decoder that works on the rounds as they come, and answers within one, has none left.
        fixed_up_to = round_ticks if self._total.reported_ticks else 0
        return from_one(seen[0], [*self.requests.values()], fixed_up_to)

    def _of_measured(
        self, repeats: Sequence[int], seen: MeanRequest, first_sections: list[int]
    ) -> RequestTime:
        """Extrapolates a measured time. A sinter decoder gets the last window, or all history."""
        if self._window:
            has_no_window = not self._total.busy_rounds
            return RequestTime(seen, growth=Growth.UNKNOWN if has_no_window else Growth.NONE)
        starts = [first_sections[number] for number in repeats[-2:]]
        growth = Growth.WITH_HISTORY if starts[:1] == starts[1:] else Growth.NONE
        return RequestTime(seen, seen.ticks / max(seen.new_rounds, 1), growth)

    @property
    def _measures_windows(self) -> bool:
        return bool(self._window) and self._first_sections is not None

    def _detectors_of(self, stretch: int | None) -> float:
        return self._detectors.get(stretch, self._detectors[None])

    def _sums(self, stretch: int | None) -> RoundSums:
        return self._total if stretch is None else self._rounds.get(stretch, self._total)
