"""Finds the stretches of a circuit: its waits, and the runs of rounds that repeat.

Load is taken in each of them, so that a slow tail cannot hide a stretch which is too fast.
"""

from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from emulator.common.logic import TRUE
from emulator.common.looped import FastForward, Looped
from emulator.common.loops import Item, Numbers, counts, relabel, roll, runs, unroll
from emulator.programs.circuits.pace.timing import (
    TimedRequest,
    TimedRound,
    TimedSection,
    needing,
    timed_steps,
)
from emulator.programs.circuits.played import PlayedCircuit
from emulator.programs.circuits.sections import Section
from emulator.programs.circuits.shot_layout import PathColumns
from emulator.programs.circuits.timeline import ProcessorAction, SectionCourse
from emulator.programs.circuits.verdicts import Ask
from protocol.wire.clock import TICKS_PER_NS
from protocol.wire.message import WORD_BITS, words_for

NO_STRETCH = 0  # the number of the rounds that lie in none, which count only in the whole circuit
_FEWEST_ROUNDS, _FEWEST_INNER_ROUNDS = 3, 8  # of a stretch, and of one that lies in another
_LABEL = np.int32
_NO_LABELS = np.empty(0, _LABEL)


class NominalRound(NamedTuple):
    """Says how long a round takes in a shot with no fault, and what it sends."""

    gap: int  # in ticks, since the last round
    result_words: tuple[int, ...]  # the index of each word of results
    to_decoder: int  # messages
    to_sequencers: int
    detectors: int  # as in `TimedRound`
    timed: int  # the number of its `TimedRound`


class Stretch(NamedTuple):
    """Rounds that come at a steady pace. Each count is a mean for one round."""

    round_ns: float
    result_words: dict[int, float]  # by index
    to_decoder: float
    to_sequencers: float
    detectors: float  # as in `TimedRound`
    loop: tuple[Item, ...] = ()  # the timed rounds that it repeats, unless it is a wait


class Stretches:
    """Holds a circuit's stretches. `all` has each by number, and `numbers` has each round's.

    `sections` and `rounds` have the whole program's timing.
    """

    def __init__(self, played: PlayedCircuit, has_gaps: bool) -> None:
        self._layers, self._has_gaps = played.steps.pulses, has_gaps
        self._times_detectors = played.timeline.times_detectors
        self._columns = PathColumns(played.sections.all)
        self._paces: list[NominalRound] = []  # of each distinct round
        self._known: dict[Hashable, int] = {}
        self._timed: dict[TimedRound, int] = {}
        self._numbers: dict[Hashable, int] = {}  # of the stretches, by their bodies and periods
        self.all: dict[int, Stretch] = {}
        self.sections: list[TimedSection] = []
        numbers, whole = [_NO_LABELS], Counter[int]()
        for section, course in zip(played.sections.all, played.timeline.courses, strict=True):
            rounds = self._rounds(section, course)
            self._add_section(section, course, rounds.rolled(self._timed_number))
            if not section.detours:
                whole.update({number: n * course.passes for number, n in rounds.counts().items()})
            if section.varies:
                numbers.append(
                    np.full(section.rounds, self._add((*rounds,), course.period), _LABEL)
                )
            else:
                numbers += self._labels(rounds.rolled(int))
        self.numbers = roll(np.concatenate(numbers))
        self.rounds = [*self._timed]
        round_ns = played.timeline.round_ns
        self.whole = self._mean(whole)._replace(round_ns=round_ns) if round_ns else None

    def _timed_number(self, round_number: int) -> int:
        return self._paces[round_number].timed

    def _add_section(
        self, section: Section, course: SectionCourse, rounds: tuple[Item, ...]
    ) -> None:
        def timed(ask: Ask) -> TimedRequest:
            words = len({observable // WORD_BITS for observable in ask.observables})
            return TimedRequest(ask.number, len(ask.observables), words + self._has_gaps)

        last = self.sections[-1] if self.sections else None
        self.sections.append(
            TimedSection(
                rounds=rounds,
                tail=timed_steps(self._layers[number] for number in course.tail),
                asks=tuple(map(timed, section.asks)),
                collects=tuple(map(timed, section.collects)),
                conditions=len(section.sends),
                branch=needing(section.branch.formula) if section.branch else None,
                variables=len(section.definitions),
                is_wait=section.wait is not None,
                ends_attempt=section.order is not None,
                is_further_attempt=any(attempt.number for attempt in section.attempts),
                is_usual=not section.detours,
                announces=last is not None and section.rounds > 0,
                column=None if section.guard == TRUE else self._columns.of(section),
                first_round=last.first_round + last.round_count if last else 0,
                round_count=section.rounds,
                usual_passes=course.passes,
            )
        )

    def _round(self, pace: NominalRound, layers: tuple[int, ...] = ()) -> int:
        number = self._known.setdefault((pace, layers), len(self._paces))
        if number == len(self._paces):
            self._paces.append(pace)
        return number

    def _rounds(self, section: Section, course: SectionCourse) -> Looped[int]:
        """Returns the number of each round's pace and layers."""
        rounds, actions = Looped[int](), list[ProcessorAction]()

        def add(action: ProcessorAction) -> None:
            actions.append(action)
            if action.closes:
                steps = timed_steps(self._layers[number] for number in action.layers)
                to_decoder = 1 + words_for(len(action.closes.detectors))
                to_decoder += sum(len(earlier.stores) for earlier in actions)
                detectors = len(action.closes.detectors) if self._times_detectors else 0
                timed = TimedRound(steps, action.closes.results, to_decoder, detectors)
                number = self._timed.setdefault(timed, len(self._timed))
                # A section's first round also has any order to wait, and its opening message.
                sends = sum(len(earlier.sends) for earlier in actions)
                sends += section.wait is not None and not rounds
                if self.sections and not rounds:
                    to_decoder += 1
                words = tuple(word for earlier in actions for word in earlier.words)
                pace = NominalRound(action.gap, words, to_decoder, sends, detectors, number)
                rounds.append(self._round(pace, action.layers))
                actions.clear()

        FastForward(lambda: ([*actions], bool(rounds)), lambda: [rounds]).follow(
            course.actions, add
        )
        return rounds

    def _labels(self, rounds: tuple[Item, ...]) -> Iterator[Numbers]:
        """Yields each round's stretch. Rounds that differ only in their noise share a stretch."""
        labels, every = self._label(rounds, _FEWEST_ROUNDS), unroll(rounds)
        for start, end in runs(labels):
            if labels[start] == NO_STRETCH:
                alike = [self._round(self._paces[number]) for number in every[start:end].tolist()]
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
        """Returns the number of a body's stretch. `period` is that of a wait's pass, in ticks."""
        if (body, period) not in self._numbers:
            rounds = Counter(counts(body))
            stretch = self._mean(rounds)
            if period:
                stretch = stretch._replace(round_ns=period / rounds.total() / TICKS_PER_NS)
            else:
                stretch = stretch._replace(loop=relabel(body, self._timed_number))
            self._numbers[body, period] = len(self.all) + 1
            self.all[len(self.all) + 1] = stretch
        return self._numbers[body, period]

    def _mean(self, rounds: Counter[int]) -> Stretch:
        shares = [(self._paces[number], count / rounds.total()) for number, count in rounds.items()]
        words = dict[int, float]()
        for pace, share in shares:
            for index in pace.result_words:
                words[index] = words.get(index, 0) + share
        gap, to_decoder, to_sequencers = np.sum(
            [np.array([p.gap, p.to_decoder, p.to_sequencers]) * share for p, share in shares],
            axis=0,
        ).tolist()
        detectors = sum(pace.detectors * share for pace, share in shares)
        return Stretch(gap / TICKS_PER_NS, words, to_decoder, to_sequencers, detectors)
