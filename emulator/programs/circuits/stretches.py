"""Finds the stretches of a circuit: its waits, and the runs of rounds that repeat.

Load is taken in each of them, so that a slow tail cannot hide a stretch which is too fast.
"""

from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from emulator.common.looped import FastForward, Looped
from emulator.common.loops import Item, Numbers, counts, roll, runs, unroll
from emulator.programs.circuits.sections import Section
from emulator.programs.circuits.timeline import SectionCourse, Task
from protocol.wire.clock import TICKS_PER_NS
from protocol.wire.message import words_for

NO_STRETCH = 0  # the number of the rounds that lie in none, which count only in the whole circuit
_FEWEST_ROUNDS, _FEWEST_INNER_ROUNDS = 3, 8  # of a stretch, and of one that lies in another
_LABEL = np.int32
_NO_LABELS = np.empty(0, _LABEL)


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
        courses: list[SectionCourse],
        round_ns: float | None,
        numbers_requests: bool,
    ) -> None:
        self._numbers_requests = numbers_requests
        self._paces: list[Pace] = []  # of each distinct round
        self._known: dict[Hashable, int] = {}
        self._numbers: dict[tuple[Item, ...], int] = {}  # of the stretches, by their bodies
        self.all: dict[int, Stretch] = {}
        numbers, whole = [_NO_LABELS], Counter[int]()
        for section, course in zip(sections, courses, strict=True):
            rounds = self._rounds(section, course)
            if not section.detours:
                whole.update({each: n * course.passes for each, n in rounds.counts().items()})
            if section.varies:
                numbers.append(
                    np.full(section.rounds, self._add((*rounds,), course.period), _LABEL)
                )
            else:
                numbers += self._labels(rounds.rolled(int))
        self.numbers = roll(np.concatenate(numbers))
        self.whole = self._mean(whole)._replace(round_ns=round_ns) if round_ns else None

    def _round(self, pace: Pace, layers: tuple[int, ...] = ()) -> int:
        number = self._known.setdefault((pace, layers), len(self._paces))
        self._paces += [pace] * (number == len(self._paces))
        return number

    def _rounds(self, section: Section, course: SectionCourse) -> Looped[int]:
        """Returns the number of each round's pace and layers."""
        rounds, tasks = Looped[int](), list[Task]()

        def add(task: Task) -> None:
            tasks.append(task)
            if task.closes:
                # A section's first round also has any order to wait, and its opening message.
                sends = sum(len(each.sends) for each in tasks)
                sends += section.wait is not None and not rounds
                to_decoder = 1 + words_for(len(task.closes.detectors))
                to_decoder += self._numbers_requests and not rounds
                words = tuple(word for each in tasks for word in each.words)
                rounds.append(self._round(Pace(task.gap, words, to_decoder, sends), task.layers))
                tasks.clear()

        FastForward(lambda: ([*tasks], bool(rounds)), lambda: [rounds]).follow(course.tasks, add)
        return rounds

    def _labels(self, rounds: tuple[Item, ...]) -> Iterator[Numbers]:
        """Rounds that differ only in their noise still make a stretch together."""
        labels, every = self._label(rounds, _FEWEST_ROUNDS), unroll(rounds)
        for start, end in runs(labels):
            if labels[start] == NO_STRETCH:
                alike = [self._round(self._paces[each]) for each in every[start:end].tolist()]
                yield self._label(roll(alike), _FEWEST_ROUNDS)
            else:
                yield labels[start:end]

    def _label(self, items: Sequence[Item], fewest: int) -> Numbers:
        """Returns each round's stretch, which is the innermost loop that is long enough."""
        labels = [_NO_LABELS]
        for item in items:
            if isinstance(item, int):
                labels.append(np.full(1, NO_STRETCH, _LABEL))
                continue
            inner = self._label(item.body, _FEWEST_INNER_ROUNDS)
            if not inner.any() and item.count * len(inner) >= fewest:
                inner[:] = self._add(item.body)
            labels.append(np.tile(inner, item.count))
        return np.concatenate(labels)

    def _add(self, body: tuple[Item, ...], period: int | None = None) -> int:
        if body not in self._numbers:
            rounds = Counter(counts(body))
            stretch = self._mean(rounds)
            round_ns = period / rounds.total() / TICKS_PER_NS if period else stretch.round_ns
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
