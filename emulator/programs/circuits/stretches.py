"""Finds the stretches of a circuit: its waits, and the runs of rounds that repeat.

Load is taken in each of them, so that a slow tail cannot hide a stretch which is too fast.
"""

from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from emulator.common.loops import Item, Loop, roll, unroll
from emulator.programs.circuits.sections import Section
from emulator.programs.circuits.steps import PlayedLayer
from emulator.programs.circuits.timeline import SectionCourse
from protocol.wire.clock import TICKS_PER_NS
from protocol.wire.message import words_for

NO_STRETCH = 0  # the number of the rounds that lie in none, which count only in the whole circuit
_FEWEST_ROUNDS, _FEWEST_INNER_ROUNDS = 3, 8  # of a stretch, and of one that lies in another


class Pace(NamedTuple):
    """How long a round takes, and what it sends."""

    gap: int  # in ticks, since the last round
    result_words: tuple[int, ...]  # the index of each word of results
    to_decoder: int  # messages
    to_sequencers: int


class Stretch(NamedTuple):
    """Rounds that come at a steady pace. Each count is a mean for one round."""

    round_ns: float
    result_words: dict[int, float]  # by index
    to_decoder: float
    to_sequencers: float


class Stretches:
    """`numbers` has each round's stretch, with one pass of each wait. `all` has each by number."""

    def __init__(
        self,
        sections: list[Section],
        played: list[list[PlayedLayer]],
        courses: list[SectionCourse],
        round_ns: float | None,
        numbers_requests: bool,
    ) -> None:
        self._numbers_requests = numbers_requests
        self._paces: list[Pace] = []  # of each distinct round
        self._known: dict[Hashable, int] = {}
        self._numbers: dict[tuple[Item, ...], int] = {}  # of the stretches, by their bodies
        self.all: dict[int, Stretch] = {}
        numbers, whole = list[int](), Counter[int]()
        for section, layers, course in zip(sections, played, courses, strict=True):
            rounds = [*self._rounds(section, layers, course)]
            if not section.detours:
                whole.update({each: n * course.passes for each, n in Counter(rounds).items()})
            if section.varies:
                numbers += [self._add(tuple(rounds), course.period)] * len(rounds)
                continue
            # Rounds that differ only in their noise still make a stretch together.
            labelled = zip(rounds, self._label(roll(rounds), _FEWEST_ROUNDS), strict=True)
            for number, run in groupby(labelled, lambda each: each[1]):
                own = [each for each, _ in run]
                alike = roll([self._round(self._paces[each]) for each in own if not number])
                numbers += [number] * len(own) if number else self._label(alike, _FEWEST_ROUNDS)
        self.numbers = roll(numbers)
        self.whole = self._mean(whole)._replace(round_ns=round_ns) if round_ns else None

    def _round(self, pace: Pace, layers: tuple[int, ...] = ()) -> int:
        number = self._known.setdefault((pace, layers), len(self._paces))
        self._paces += [pace] * (number == len(self._paces))
        return number

    def _rounds(
        self, section: Section, layers: list[PlayedLayer], course: SectionCourse
    ) -> Iterator[int]:
        words, sends, start = list[int](), int(section.wait is not None), 0
        entering = int(self._numbers_requests)  # the message that begins the section
        for task in course.tasks:
            words, sends = [*words, *task.words], sends + len(task.sends)
            if task.closes is not None:
                to_decoder = entering + 1 + words_for(len(section.layers[task.closes].detectors))
                own = tuple(each.number for each in layers[start : task.closes + 1])
                yield self._round(Pace(task.gap, tuple(words), to_decoder, sends), own)
                words, sends, start, entering = [], 0, task.closes + 1, 0

    def _label(self, items: Sequence[Item], fewest: int) -> list[int]:
        """Returns each round's stretch, which is the innermost loop that is long enough."""
        labels = list[int]()
        for item in items:
            inner = self._label(item.body, _FEWEST_INNER_ROUNDS) if isinstance(item, Loop) else [0]
            if isinstance(item, Loop):
                is_stretch = not any(inner) and item.count * len(inner) >= fewest
                inner = ([self._add(item.body)] * len(inner) if is_stretch else inner) * item.count
            labels += inner
        return labels

    def _add(self, body: tuple[Item, ...], period: int | None = None) -> int:
        if body not in self._numbers:
            rounds = unroll(body).tolist()
            stretch = self._mean(Counter(rounds))
            round_ns = period / len(rounds) / TICKS_PER_NS if period else stretch.round_ns
            self._numbers[body] = len(self.all) + 1
            self.all[len(self.all) + 1] = stretch._replace(round_ns=round_ns)
        return self._numbers[body]

    def _mean(self, rounds: Counter[int]) -> Stretch:
        shares = [(self._paces[each], count / rounds.total()) for each, count in rounds.items()]
        words = dict[int, float]()
        for pace, share in shares:
            for index in pace.result_words:
                words[index] = words.get(index, 0) + share
        gap, to_decoder, to_sequencers = np.sum(
            [np.array([p.gap, p.to_decoder, p.to_sequencers]) * share for p, share in shares],
            axis=0,
        ).tolist()
        return Stretch(gap / TICKS_PER_NS, words, to_decoder, to_sequencers)
