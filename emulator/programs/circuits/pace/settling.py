"""Extends a repeated stretch until its reaction time settles or clearly grows.

Each function returns True if it settles, False if it grows, and None if that would take too long to
find out. Jobs and messages take their mean times, so the outcome is deterministic.
"""

import math
from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import NamedTuple, TypeAlias

from emulator.programs.circuits.pace.links import LinkModel
from emulator.programs.circuits.pace.player import Queues, TimingPlayer, WorkedRound, window_period
from emulator.programs.circuits.pace.request_times import RequestTime
from emulator.programs.circuits.pace.timing import TimedRequest, TimedSection

_MOST_ROUNDS = 1_000_000  # to play, at some microseconds each
_LONGEST_BACKLOG = 20_000  # rounds. A wait that does not recover from that many counts as growing.
_LAST_REQUEST = TimedRequest(number=-1, verdicts=1, answer_words=1)
_FEW_WORKERS = 64  # up to which a play has a request for each worker
_TIMED_CYCLES = 8  # that are played to reach a steady pace, and again to measure it

WorkedSections: TypeAlias = list[tuple[TimedSection, list[WorkedRound]]]


class WorkedCycle(NamedTuple):
    """Sections that a program repeats, with one or more requests among them."""

    sections: WorkedSections
    times: Mapping[int, RequestTime]  # by request, if the decoder reports its own


def loop_settles(queues: Queues, body: list[WorkedRound], time: RequestTime | None) -> bool | None:
    """Follows the reaction to a request after ever more passes of a loop with no request in it."""
    return _settles_after(queues, len(body), lambda player: player.play_rounds(body), time)


def sections_settle(queues: Queues, body: WorkedSections, time: RequestTime | None) -> bool | None:
    """Does the same as `loop_settles` for sections, which may stall for the orders of retries."""

    def play_pass(player: TimingPlayer) -> None:
        for section, rounds in body:
            player.play_section(section, rounds)

    return _settles_after(queues, sum(len(rounds) for _, rounds in body), play_pass, time)


def _settles_after(
    queues: Queues, rounds: int, play_pass: Callable[[TimingPlayer], None], time: RequestTime | None
) -> bool | None:
    """Returns whether the reaction settles as passes double. `play_pass` plays `rounds` rounds."""
    period = window_period(queues.window) * queues.timing.workers
    # The windows must be in the same phase after each count of passes.
    passes = 2 * period // math.gcd(period, rounds)
    while passes * rounds < _warm_up_rounds(queues):
        passes *= 2
    reactions = list[int]()
    while passes * rounds <= _MOST_ROUNDS:
        player = TimingPlayer(queues, {_LAST_REQUEST.number: time} if time else {})
        for _ in range(passes):
            play_pass(player)
        player.ask(_LAST_REQUEST)
        reactions += player.reactions
        if _has_settled(reactions) or _grows_steadily(reactions):
            return _has_settled(reactions)
        passes *= 2
    return None


def cycle_settles(
    queues: Queues, cycle: WorkedCycle, longest_wait: int, at_once: bool = False
) -> bool | None:
    """Follows the longest reaction over ever more repeats of a cycle.

    `longest_wait` is the most rounds that a wait may take before its shot fails. With `at_once`,
    waits that still lengthen after a few repeats count as growing.
    """
    player = _CyclePlayer(queues, cycle, longest_wait)
    usual = player.repeat(1)
    if player.has_waits:
        if player.has_stopped:
            return False
        player.ceiling = min(player.ceiling, 8 * usual)
    requests = sum(len(section.asks) for section, _ in cycle.sections)
    period, workers = window_period(queues.window), queues.timing.workers
    if queues.window and workers > _FEW_WORKERS:  # windows take their turns as requests do
        jobs = requests + player.rounds // period
        workers = max(math.ceil(workers * requests / jobs), _FEW_WORKERS)
    repeats = max(2, math.ceil(max(period, workers) / requests))
    reactions = list[int]()
    while player.rounds < _warm_up_rounds(queues) and not player.has_stopped:
        player.repeat(1)
    while not player.has_stopped:
        reactions.append(player.repeat(repeats))
        if _has_settled(reactions) and not player.has_stopped:
            return True
        if player.has_waits and len(reactions) == 2:
            break
        if _grows_steadily(reactions):
            return False
        repeats *= 2
    if at_once:
        return False
    return _recovers(queues, cycle, longest_wait, usual) if player.has_waits else None


def message_rates(queues: Queues, cycle: WorkedCycle, longest_wait: int) -> dict[LinkModel, float]:
    """Returns the messages for each tick that a cycle brings each link, verdicts included.

    A cycle that awaits its verdicts lasts until the links have caught up, so they are busy through
    it however well they keep up. Only the verdicts' link, which no round loads, is then returned.
    """
    player = _CyclePlayer(queues, cycle, longest_wait)
    if player.has_waits:
        player.ceiling = min(player.ceiling, _LONGEST_BACKLOG // _TIMED_CYCLES * player.round_ticks)
    player.repeat(_TIMED_CYCLES)
    start, before = player.now, player.messages_sent()
    player.repeat(_TIMED_CYCLES)
    if player.has_stopped or player.now == start:
        return {}
    sent = player.messages_sent()
    is_held_up = any(section.collects for section, _ in cycle.sections)
    links = [queues.links.from_decoder] if is_held_up else [*sent]
    return {link: (sent[link] - before[link]) / (player.now - start) for link in links}


def settled_rate_to_decoder(
    queues: Queues, cycle: WorkedCycle, longest_wait: int, repeats: int
) -> float | None:
    """Returns the messages per tick that a cycle with waits sends the decoder.

    It plays twice so many `repeats`, and returns None if the waits get longer meanwhile.
    """
    player, link = _CyclePlayer(queues, cycle, longest_wait), queues.links.to_decoder
    player.ceiling = min(player.ceiling, _LONGEST_BACKLOG // _TIMED_CYCLES * player.round_ticks)
    reaction = player.repeat(repeats)
    start, before = player.now, player.messages_sent()[link]
    if player.has_stopped or (player.repeat(repeats) > reaction and repeats > 1):
        return None
    if player.has_stopped:
        return None
    return (player.messages_sent()[link] - before) / (player.now - start)


def _recovers(queues: Queues, cycle: WorkedCycle, longest_wait: int, usual: int) -> bool | None:
    """Holds the decoder up, and returns whether the next waits then get shorter.

    Each wait gives the next one more rounds to decode. Near a load of 1, waits take thousands of
    cycles to settle, but they settle below any length from which they recover. `usual` is the
    reaction with no backlog.
    """
    hold, last_excess = 4 * usual, math.inf
    while True:
        player = _CyclePlayer(queues, cycle, longest_wait)
        longest_hold = min(
            longest_wait * player.round_ticks,
            max(_LONGEST_BACKLOG * player.round_ticks, 16 * usual),
        )
        hold = min(max(hold, 4 * _warm_up_rounds(queues) * player.round_ticks), longest_hold)
        player.ceiling = 4 * hold
        player.hold_up_decoder(hold)
        longest = player.repeat(1)
        excess = longest - hold if player.has_stopped else player.repeat(1) - longest
        if player.is_worn_out:
            return None
        if excess < 0:
            return True
        # Four times the backlog makes four times the excess, if that goes by the backlog.
        if excess > 2 * last_excess > 0 or hold == longest_hold:
            return False
        hold, last_excess = 4 * hold, excess


class _CyclePlayer(TimingPlayer):
    """Plays a cycle again and again. It stops before a wait whose reaction passes `ceiling`."""

    def __init__(self, queues: Queues, cycle: WorkedCycle, longest_wait: int) -> None:
        super().__init__(queues, cycle.times)
        self._sections = cycle.sections
        asked = [request.number for section, _ in cycle.sections for request in section.asks]
        self._numbers = range(asked[0], asked[-1] + 1)
        self._most_rounds = _MOST_ROUNDS + 16 * sum(len(rounds) for _, rounds in cycle.sections)
        waits = [rounds for section, rounds in cycle.sections if section.is_wait]
        self.has_waits = bool(waits)
        self.round_ticks = min((_ticks_of(rounds) // len(rounds) for rounds in waits), default=0)
        self.ceiling = longest_wait * self.round_ticks if waits else math.inf
        self._is_over_ceiling = False

    @property
    def is_worn_out(self) -> bool:
        return self.rounds + len(self.reactions) > self._most_rounds

    @property
    def has_stopped(self) -> bool:
        return self._is_over_ceiling or self.is_worn_out

    def repeat(self, times: int) -> int:
        """Returns the longest reaction."""
        start = len(self.reactions)
        for _ in range(times):
            for section, rounds in self._sections:
                for request in section.asks:
                    self.ask(request)
                if section.is_wait and max(self.reactions[-1:], default=0) > self.ceiling:
                    self._is_over_ceiling = True
                    return max(self.reactions[start:], default=self.reactions[-1])
                self.play_section(section, rounds)
            # A cycle may wait for a request of the cycle before, which has a lower number.
            for number in self._numbers:
                self.answers[number - len(self._numbers)] = self.answers.get(number, 0)
        return max(self.reactions[start:])


def _ticks_of(rounds: list[WorkedRound]) -> int:
    return sum(step.ticks for timed, _ in rounds for step in timed.steps)


def _warm_up_rounds(queues: Queues) -> int:
    """Returns the rounds after which every worker has had a window."""
    buffers = 2 * queues.window.buffer if queues.window else 0
    return window_period(queues.window) * (queues.timing.workers + 1) + buffers


def _has_settled(reactions: list[int]) -> bool:
    return len(reactions) > 1 and reactions[-1] <= reactions[-2]


def _grows_steadily(reactions: list[int]) -> bool:
    """Returns whether each increase doubles, as it does when a play twice as long lags more."""
    increases = [later - earlier for earlier, later in pairwise(reactions[-4:])]
    return len(increases) == 3 and all(
        later >= 1.5 * earlier > 0 for earlier, later in pairwise(increases)
    )
