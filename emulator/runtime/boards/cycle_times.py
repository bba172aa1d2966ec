"""Gives a Verilog module its messages at their virtual times, and tells its work from its waiting.

A module may take a round at once and work on it unseen. So a second copy gets the same messages
back to back. The first copy shows when the answer comes, and the second how much work it took.
"""

import math
from collections.abc import Sequence
from itertools import accumulate

from emulator.runtime.boards import verilog
from emulator.runtime.boards.simulator import Answered, ModuleError, ModuleProcess
from protocol.wire.message import EVENTS, ROUND, SHOT, SPENT, kind_of

Message = tuple[int, int]
_HANDSHAKE_CYCLES = 2  # by which two ways to feed the same work may differ
_LONGEST_IDLE = 4096  # cycles that are simulated of a gap, beyond all the work that is under way


class TimedModule:
    """Answers a request at a time, with the times that a board would report, in cycles."""

    def __init__(self, paced: ModuleProcess, hurried: ModuleProcess, clock_mhz: float) -> None:
        self._paced, self._cycles_per_ns = paced, clock_mhz / 1000
        self._hurried: ModuleProcess | None = hurried
        self._ns = self._skipped = self._done = 0

    def reply(self, messages: Sequence[Message]) -> list[Message]:
        """Returns the reply to `messages`, which end in their one request."""
        if any(address == SHOT for address, _ in messages):
            self._ns = self._skipped = self._done = 0
        work = self._back_to_back(messages)
        longest = _LONGEST_IDLE + (
            sum(work.rounds) + work.request if work else verilog.PATIENCE_CYCLES
        )
        rounds = [(address, data) for address, data in messages if kind_of(address) == ROUND]
        arrivals, latest = list[int](), self._done
        for _, ns in rounds:
            self._ns += (ns - self._ns) % (1 << 32)  # the link's times wrap round
            cycle = math.ceil(self._ns * self._cycles_per_ns)
            self._skipped = max(self._skipped, cycle - latest - longest)
            arrivals.append(cycle - self._skipped)
            latest = max(latest, arrivals[-1])
        closed = accumulate((kind_of(address) == ROUND for address, _ in messages), initial=0)
        starts = [
            arrivals[min(n, len(arrivals) - 1)] if kind_of(address) in (EVENTS, ROUND) else 0
            for (address, _), n in zip(messages, closed, strict=False)
        ]
        (real,) = self._paced.feed(messages, starts)
        if not work or work.message != real.message:  # it cannot take messages back to back
            work = Answered(real.message, [0] * len(rounds), 0, 0)
        spent, request = _share_out(
            work, [max(arrival, self._done) for arrival in arrivals], real.at, latest
        )
        self._done = real.at
        times = zip((address for address, _ in rounds), spent, strict=True)
        return [*times, (SPENT, request), *real.messages]

    def _back_to_back(self, messages: Sequence[Message]) -> Answered | None:
        try:
            return self._hurried.feed(messages)[0] if self._hurried else None
        except ModuleError:
            self._hurried = None
            return None


def _share_out(
    work: Answered, arrivals: list[int], answered: int, asked: int
) -> tuple[list[int], int]:
    """Returns times for the rounds and the request, which queue up to the real answer's cycle.

    Back to back, unseen work on rounds delays only the request. As much of it is given back to the
    rounds as is needed to explain why the real answer came sooner.
    """
    # When all would be done, if the module had not rested since each round's arrival.
    tails = [*accumulate(reversed(work.rounds))][::-1]
    ends = [start + tail + work.request for start, tail in zip(arrivals, tails, strict=True)]
    if abs(max(ends, default=asked + work.request) - answered) <= _HANDSHAKE_CYCLES:
        return work.rounds, work.request
    unseen = most = work.request / max(len(ends), 1)
    if ends and ends[0] < answered - _HANDSHAKE_CYCLES:
        unseen = min(max([0, *((end - answered) / n for n, end in enumerate(ends) if n)]), most)
    spent = [
        seen + round(unseen * (n + 1)) - round(unseen * n) for n, seen in enumerate(work.rounds)
    ]
    tails = [*accumulate(reversed(spent))][::-1]
    done = max([asked, *(start + tail for start, tail in zip(arrivals, tails, strict=True))])
    return spent, max(answered - done, 0)
