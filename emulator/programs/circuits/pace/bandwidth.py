"""Computes the rate that each link needs over the parts of a circuit that `keeps_up` extends."""

import math
from collections.abc import Iterator, Mapping
from typing import TypeAlias

from emulator.instruments.settings import DecoderTiming
from emulator.programs.circuits.pace.extrapolation import Extrapolation, interior
from emulator.programs.circuits.pace.links import LinkModel
from emulator.programs.circuits.pace.periods import NO_WORK, round_ticks
from emulator.programs.circuits.pace.player import Queues, TimingPlayer, WorkedRound
from emulator.programs.circuits.pace.program import RequestCycle, TimedPath, TimedProgram
from emulator.programs.circuits.pace.settling import (
    WorkedCycle,
    WorkedSections,
    cycle_settles,
    settled_rate_to_decoder,
)
from emulator.programs.circuits.pace.timing import TimedSection

_INSTANT = DecoderTiming(job=0, round=0, event=0, workers=1, measured_scale=None)

_FIRST_MARGIN, _PRECISION = 0.005, 0.01  # of a search upwards from a cycle's mean rate, relative
_LONG_CYCLE = 500  # rounds, from which the first margin is taken without a trial

Periods: TypeAlias = Mapping[int | None, float]  # as `round_ticks` returns them


class Bandwidth:
    """Computes the links' required rates. All but the result are in messages per tick."""

    def __init__(
        self, program: TimedProgram, queues: Queues, extrapolation: Extrapolation, longest_wait: int
    ) -> None:
        self._program, self._extrapolation = program, extrapolation
        self._queues, self._longest_wait = queues, longest_wait
        self._paths = program.paths(queues.counts)

    def needed_mbps(self, periods: Periods) -> dict[str, float | None]:
        """Returns the Mbit/s that each link needs, by name."""
        links, counts = self._queues.links, self._queues.counts
        queues = self._queues._replace(links=links.with_unlimited_decoder())
        rates = self._highest_rates(queues, periods)
        if (unlimited := queues._replace(links=links.unlimited())).links != queues.links:
            # The rate of a receiver's or a sequencer's link may itself have slowed the rounds down.
            at_full_pace = self._highest_rates(unlimited, round_ticks(self._program, unlimited))
            for link in (*links.receivers, *links.sequencers):
                rates[link.name] = at_full_pace[link.name]
        return {link.name: link.needed_mbps(rates[link.name], counts) for link in links.all}

    def _highest_rates(self, queues: Queues, periods: Periods) -> dict[str, float]:
        highest = {link.name: 0.0 for link in queues.links.all}
        for path in self._paths:
            for rates in self._rates_on(path, queues, periods):
                for link, rate in rates.items():
                    highest[link.name] = max(highest[link.name], rate)
        return highest

    def _rates_on(
        self, path: TimedPath, queues: Queues, periods: Periods
    ) -> Iterator[dict[LinkModel, float]]:
        """Yields the rates in each part of a path that repeats."""
        labels: list[int | None] = [label for label, _ in path.extended_loops()]
        if cycle := path.cycle():
            yield self._rates_in_cycle(path, cycle, queues, periods)
        elif not labels and sum(section.round_count for section in path.sections) >= 3:
            yield _steady_rates(queues, interior(_with_rounds(path, path.sections)))
        elif not labels:
            labels = [None]  # which stands for the whole circuit
        for label in labels:
            yield self._rates_in_stretch(label, queues, periods)

    def _rates_in_stretch(
        self, label: int | None, queues: Queues, periods: Periods
    ) -> dict[LinkModel, float]:
        if label not in periods:
            return {}
        stretch = self._program.whole if label is None else self._program.stretches[label]
        messages = queues.links.messages(stretch)
        return {link: count / periods[label] for link, count in messages.items()}

    def _rates_in_cycle(
        self, path: TimedPath, cycle: RequestCycle, queues: Queues, periods: Periods
    ) -> dict[LinkModel, float]:
        """Returns the rates that a cycle needs.

        A wait lasts until the decoder's link has caught up, if that link carries the wait's rounds.
        A slower link keeps up too, if the cycle's other rounds leave it the time.
        """
        rates = _steady_rates(queues, _with_rounds(path, cycle.sections))
        waits = [section for section in cycle.sections if section.is_variable_wait]
        if not waits:
            return rates
        rates[queues.links.to_decoder] = 0
        for label in {label for wait in waits for _, label in path.labelled_rounds(wait)}:
            for link, rate in self._rates_in_stretch(label, queues, periods).items():
                rates[link] = max(rates[link], rate)
        worked, link = self._extrapolation.worked_cycle(path, cycle), queues.links.to_decoder
        rates[link] = self._least_that_settles(queues, worked, rates[link])
        return rates

    def _least_that_settles(self, queues: Queues, cycle: WorkedCycle, in_waits: float) -> float:
        """Tries rates of the decoder's link from the cycle's mean, up to that of its waits."""
        is_long = sum(len(rounds) for _, rounds in cycle.sections) > _LONG_CYCLE
        mean = settled_rate_to_decoder(queues, cycle, self._longest_wait, 1 if is_long else 2)
        too_low, enough, margin = mean or in_waits, in_waits, _FIRST_MARGIN
        link = queues.links.to_decoder
        while enough > too_low * (1 + _PRECISION):
            rate = min(too_low * (1 + margin), math.sqrt(too_low * enough))
            slow = link._replace(message=int(1 / rate / (1 + link.retries(queues.counts))))
            limited = queues._replace(links=queues.links._replace(to_decoder=slow))
            if is_long or cycle_settles(limited, cycle, self._longest_wait, at_once=True):
                enough = rate
            else:
                too_low, margin = rate, 4 * margin
        return enough


def _with_rounds(path: TimedPath, sections: list[TimedSection]) -> WorkedSections:
    return [
        (section, [WorkedRound(timed, NO_WORK) for timed, _ in path.labelled_rounds(section)])
        for section in sections
    ]


def _steady_rates(queues: Queues, sections: WorkedSections) -> dict[LinkModel, float]:
    """Plays the sections twice with a decoder that takes no time, and measures the second play."""
    player = TimingPlayer(Queues(queues.links, _INSTANT, None, queues.counts), {})
    for _ in range(2):
        start, before = player.now, player.messages_sent()
        for section, rounds in sections:
            for request in section.asks:
                player.ask(request)
            player.play_section(section, rounds)
    ticks = max(player.now - start, 1)
    return {link: (sent - before[link]) / ticks for link, sent in player.messages_sent().items()}
