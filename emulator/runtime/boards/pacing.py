"""Feeds a board its rounds on the wall clock, and times its replies."""

import time
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple, Protocol

from protocol.bare import Reply, last_answer_address, split_rounds

_LATE = 0.1  # of the period, by which a round must be late to count as that
_GLANCES = 20  # at the link in each period; a reply is timed to the end of the glance that finds it
_LONGEST_GLANCE_S = 1e-3
_SPIN_S = 150e-6  # the end of each period, for which the system's timers are too coarse


class PacedLink(Protocol):
    """Defines what a `RoundPacer` needs of a link."""

    def send(self, raw: bytes) -> None:
        """Sends whole messages."""

    def listen(self, reply: Reply, seconds: float) -> bool:
        """Adds what comes within that time to the reply, and returns whether anything came."""

    def check_silence(self, seconds: float) -> None:
        """Raises an error if a board may not be silent for so long."""


class PacedAnswer(NamedTuple):
    """Holds a board's reply, with the seconds of its work on each round and on the request."""

    reply: Reply
    seconds: list[float]


class RoundPacer:
    """Sends one round every `period` seconds, and a request right after its last round.

    Each reply is timed from when its round really left, so our lateness is never the board's.
    `counts` adds up over requests, and the run's summary reads it.
    """

    def __init__(
        self, link: PacedLink, period: float, clock: Callable[[], float] = time.perf_counter
    ) -> None:
        self._link, self._period, self._clock = link, period, clock
        self.counts = Counter[tuple[str, float]]()
        self._heard: dict[int, float] = {}  # by round, when its reply came
        self._last_heard = 0.0

    def ask(self, request: bytes, rounds: range) -> PacedAnswer:
        reply = Reply(rounds, address=last_answer_address(request))
        self._heard, sent = {}, list[float]()
        due = self._clock()
        for piece in split_rounds(request):
            while (left := due - self._clock()) > 0:
                self._glance(reply, left - _SPIN_S)
            sent.append(self._clock())
            self._link.send(piece)
            if sent[1:]:
                self._count_departure(sent[-1] - due, sent[-1] - sent[-2])
            # After a hiccup the beat starts afresh, so that no rush of rounds follows it.
            due = max(due, sent[-1] - _LATE * self._period) + self._period
        self._last_heard = self._clock()
        while reply.flips is None:
            self._glance(reply, _LONGEST_GLANCE_S)
            self._link.check_silence(self._clock() - self._last_heard)
        return PacedAnswer(reply, self._work(rounds, sent))

    def _glance(self, reply: Reply, most: float) -> None:
        seconds = max(min(most, self._period / _GLANCES), 0)
        end = self._clock() + seconds
        if self._link.listen(reply, seconds):
            # If this process was held up, the reply may have come long before it was read.
            self._last_heard = min(self._clock(), end)
            for number in list(reply.round_times)[len(self._heard) :]:
                self._heard[number] = self._last_heard

    def _count_departure(self, lateness: float, interval: float) -> None:
        self.counts["late", 0] += lateness > _LATE * self._period
        self.counts["lateness_us", float(f"{lateness * 1e6:.2g}")] += 1
        self.counts["interval_us", float(f"{interval * 1e6:.3g}")] += 1

    def _work(self, rounds: range, sent: list[float]) -> list[float]:
        """Returns the seconds of work on each round, and then on the request.

        A board that keeps its replies until its answer shows nothing of its rounds.
        """
        heard, answered = [self._heard.get(number) for number in rounds], self._last_heard
        times = [moment for moment in heard if moment is not None]
        is_timed = bool(times) and len(times) == len(rounds) and times[0] < answered
        self.counts["timed" if is_timed else "untimed", 0] += len(rounds)
        if not is_timed:
            return [0] * len(rounds) + [max(answered - sent[-1], 0)]
        growth = (times[-1] - sent[-1]) - (times[0] - sent[0])
        self.counts["delay_growth_ppm", 0] += round(1e6 * growth / self._period)
        self.counts["intervals", 0] += len(rounds) - 1
        begun = map(max, [*sent, sent[-1]], [sent[0], *times])
        return [max(end - start, 0) for start, end in zip(begun, [*times, answered], strict=True)]
