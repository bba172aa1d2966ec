"""Describes the timing of a whole program, and the parts of it that repeat."""

from collections import Counter
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from emulator.common.loops import Item, unroll
from emulator.programs.circuits.pace.stretches import Stretch, Stretches
from emulator.programs.circuits.pace.timing import TimedRound, TimedSection
from emulator.programs.job import Counts

SHOTS_WITH_PATHS = 64  # a run's first shots, whose paths are counted
_COMMON = 0.1  # the fraction of those that must take a path
_PATHS_TRIED = 4  # if no path is common
_PLAIN_REPEATS = 4  # places with requests, from which a program plainly repeats a cycle


class RequestCycle(NamedTuple):
    """Sections that run from one request to the next that is like it."""

    sections: list[TimedSection]
    # By request of the cycle: the requests that stand at its place of each repeat, in order.
    repeats_of: dict[int, list[int]]


class TimedProgram(NamedTuple):
    """Holds all rounds and sections of a circuit that has more than one round."""

    rounds: list[TimedRound]
    sections: list[TimedSection]
    labels: tuple[Item, ...]  # the stretch of each round, with one pass of each wait
    stretches: dict[int, Stretch]
    whole: Stretch
    requests: int  # before the last, which has this number

    @classmethod
    def of(cls, found: Stretches, requests: int) -> "TimedProgram | None":
        if not found.whole:
            return None
        return cls(found.rounds, found.sections, found.numbers, found.all, found.whole, requests)

    def paths(self, counts: Counts) -> list["TimedPath"]:
        """Returns the paths that a run's shots commonly took, or else a few of their paths.

        With no block, or no completed shot, it returns one path through all sections.
        """
        taken = sorted((-count, key[1]) for key, count in counts.items() if key[0] == "path")
        shots = -sum(count for count, _ in taken)
        common = [path for count, path in taken if -count >= _COMMON * shots]
        return [
            TimedPath(self, [s for s in self.sections if s.column is None or path[s.column] == "1"])
            for path in common or [path for _, path in taken[:_PATHS_TRIED]]
        ] or [TimedPath(self, self.sections)]


class TimedPath:
    """Holds the sections that some shots play."""

    def __init__(self, program: TimedProgram, sections: list[TimedSection]) -> None:
        self._program, self.sections, self._labels = program, sections, unroll(program.labels)
        self.rounds = sum(section.round_count * section.usual_passes for section in sections)
        # Requests with no round between them stand in one place, which its first section names.
        self._places: dict[int, list[int]] = {}
        numbers: list[int] | None = None
        for place, section in enumerate(sections):
            if section.asks and not section.is_further_attempt:
                numbers = self._places.setdefault(place, []) if numbers is None else numbers
                numbers += [request.number for request in section.asks]
            if section.round_count:
                numbers = None

    @property
    def request_places(self) -> int:
        """The number of places where the path makes requests, not counting further attempts."""
        return len(self._places)

    @property
    def repeats_requests(self) -> bool:
        return self.request_places > 1

    def labelled_rounds(self, section: TimedSection) -> Iterator[tuple[TimedRound, int]]:
        """Yields each round of a section with the number of its stretch."""
        labels = self._labels[section.first_round :][: section.round_count].tolist()
        rounds = (self._program.rounds[number] for number in unroll(section.rounds).tolist())
        return zip(rounds, labels, strict=True)

    def extended_loops(self) -> Iterator[tuple[int, int]]:
        """Yields each loop of rounds that might go on, as its stretch and the request after it.

        Where requests repeat, a loop counts only if it has most of the rounds.
        """
        too_few: float = 0
        if self.repeats_requests:
            too_few = self.rounds if self.request_places >= _PLAIN_REPEATS else self.rounds / 2
        rounds, next_request, request = Counter[int](), dict[int, int](), self._program.requests
        for section in reversed(self.sections):
            labels = self._labels[section.first_round :][: section.round_count]
            for label, count in zip(*np.unique(labels, return_counts=True), strict=True):
                rounds[int(label)] += int(count)
                next_request.setdefault(int(label), request)
            request = section.asks[0].number if section.asks else request
        for label, stretch in self._program.stretches.items():
            if stretch.loop and rounds[label] > too_few:
                yield label, next_request[label]

    def cycle(self) -> RequestCycle | None:
        """Returns the last cycle that the path repeats.

        With requests that follow no pattern, that is all from the first to the last. With requests
        in just one place, it is the whole path.
        """
        if not self._places:
            return None
        if not self.repeats_requests:
            return RequestCycle(self.sections, _each_by_itself(self.sections))
        period, places = self._period(), [*self._places]
        sections = self.sections[places[-1 - period] : places[-1]]
        repeats_of = _each_by_itself(sections)
        for index in range(len(places) - 1 - period, len(places) - 1):
            # The first request of all follows the program's opening, and not a cycle.
            repeats = [
                self._places[places[n]] for n in range(index % period, len(places), period) if n
            ]
            for column, number in enumerate(self._places[places[index]]):
                repeats_of[number] = [
                    requests[column] for requests in repeats if column < len(requests)
                ]
        return RequestCycle(sections, repeats_of)

    def _period(self) -> int:
        """Returns the count of places with requests in one cycle. The first cycle may differ."""
        places, numbers = [*self._places], dict[object, int]()
        spans = [
            numbers.setdefault(
                tuple(section.likeness for section in self.sections[start:end]), len(numbers)
            )
            for start, end in pairwise(places)
        ]
        for period in range(1, len(spans) // 2 + 1):
            first = 0 if len(spans) == 2 * period else 1
            if spans[first:-period] == spans[first + period :]:
                return period
        return len(spans)


def _each_by_itself(sections: list[TimedSection]) -> dict[int, list[int]]:
    return {request.number: [request.number] for section in sections for request in section.asks}
