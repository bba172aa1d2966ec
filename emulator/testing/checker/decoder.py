"""Models what the decoder must answer in one shot, and when: rules D1 to D4.

Which flips it predicts is its own affair, and so is whether it can match the events at all.
"""

from collections import Counter
from typing import Any

from emulator.testing.checker.history import EVENTS, REQUEST, ROUND, VERDICT, SeenMessage
from emulator.testing.checker.model import HORIZON, Code, Required, RoleModel, field, is_true

EVERY_OBSERVABLE = 0xFFFF_FFFF
_SECTION, NUMBERED, _DOUBT = 0xD600_0000, 0x8000_0000, 63


class DecoderModel(RoleModel):
    """Models the decoder. Set `said` to the turn's real answer before each step."""

    def __init__(self, code: Code) -> None:
        super().__init__(code)
        self.said: list[SeenMessage] = []
        self._plan, self._timing = self.settings["plan"], self.settings["timing"]
        self._open: dict[int, int] = {}
        self._events: list[int] = []  # of each round, their count
        self._detectors: list[int] = []  # likewise
        self._strong = self.settings.get("strong")
        # Each way in which the second tier's workers may stand, as the times when they are free.
        self._strong_free = {(0,) * self._strong["timing"]["workers"]} if self._strong else set()
        self._asked_after = [0, 0]  # the counts of rounds before the last two places with requests
        self._last_answer = 0
        self._answered = self._charged = self._finished = self._window_end = 0
        self._since = [0, 0]  # rounds and detectors since the last request
        self._free = [0] * self._timing["workers"]
        self._ones, self._passes = set[int](), Counter[int]()  # variables; by section, its passes
        self._entered: tuple[int, int] | None = None

    def step(self, segment: int, heard: list[list[SeenMessage]], clock: int) -> None:
        self.segment, self.sends = segment, []
        for message in heard[0]:
            if self.stall:
                return
            if message.kind == EVENTS:
                self._open[field(message.address, 23, 0)] = message.data
            elif message.kind == ROUND and message.data != len(self._events) - 1:
                self._close_round(message, field(message.address, 23, 0))
            elif message.address == REQUEST:
                self._request(message)
            elif message.kind == VERDICT and message.data & 1:
                self._ones.add(field(message.address, 23, 0))
            elif message.kind == VERDICT:
                self._ones.discard(field(message.address, 23, 0))
            elif message.kind == _SECTION and message.address - _SECTION < len(
                self._plan["sections"]
            ):
                entered = message.address - _SECTION, message.data
                self._passes[entered[0]] += entered != self._entered
                self._entered = entered

    def _close_round(self, message: SeenMessage, detectors: int) -> None:
        if message.data != len(self._events) or detectors > self._plan["widest_round"]:
            self.stall = "fault"
            return
        bits = sum(word << (32 * n) for n, word in self._open.items() if 32 * n < detectors)
        self._events.append((bits % (1 << detectors)).bit_count())
        self._detectors.append(detectors)
        self._open, self._since = {}, [self._since[0] + 1, self._since[1] + detectors]
        if self._plan["window"]:
            self._run_window(message.time, *self._plan["window"])

    def _run_window(self, time: int, commit: int, buffer: int, is_parallel: bool) -> None:
        end, gap = len(self._events), commit if is_parallel and self._charged else 0
        if end == self._charged + gap + commit + buffer:
            done = self._start(time) + self._cost(end - commit - buffer * (1 + bool(gap)), end)
            previous, self._window_end = self._window_end, done
            if gap:
                done = max(done, previous) + self._cost(self._charged, self._charged + gap)
            self._finish(done)
            self._charged = end - buffer

    def _cost(self, start: int, end: int, timing: dict[str, Any] | None = None) -> int:
        timing, events = timing or self._timing, sum(self._events[max(start, 0) : end])
        ticks: float = timing["job"] + timing["round"] * (end - start) + timing["event"] * events
        ticks += timing.get("detector", 0) * sum(self._detectors[max(start, 0) : end])
        return round(min(ticks, HORIZON))

    def _with_strong_tier(self, ready: int, seen: int) -> int:
        """Returns the answer's time, which is `seen` if the second tier can account for that.

        Whether a verdict is doubtful is the decoder's own affair, so both cases are followed.
        """
        assert self._strong
        if self._asked_after[1] < len(self._events):
            self._asked_after = [self._asked_after[1], len(self._events)]
        timing, earliest = self._strong["timing"], max(ready, self._last_answer)
        if self._strong["is_outside"] or timing["measured_scale"]:
            self._last_answer = max(seen, earliest)
            return self._last_answer
        cost, fitting = self._cost(self._asked_after[0], len(self._events), timing), set()
        for free in self._strong_free:
            soonest, *others = (max(time, ready) for time in free)
            end = min(soonest + cost, HORIZON)
            if seen == earliest:
                fitting.add((soonest, *others))
            if seen == max(end, earliest):
                fitting.add(tuple(sorted([end, *others])))
        self._strong_free = fitting or self._strong_free
        self._last_answer = seen if fitting else earliest
        return self._last_answer

    def _start(self, ready: int) -> int:
        return int(max(ready, self._free.pop(self._free.index(min(self._free)))))

    def _finish(self, time: int) -> None:
        self._free.append(min(time, HORIZON))
        self._finished = max(self._finished, self._free[-1])

    def _fits(self, number: int) -> bool:
        """Returns whether a path since the last request explains the rounds and detectors."""
        plan, (rounds, detectors) = self._plan, self._since
        ends = [0, *(request["end_section"] for request in plan["requests"])]
        for place in range(ends[self._answered], ends[number + 1]):
            section, passes = plan["sections"][place], 1
            if (column := section["column"]) is not None:
                guard, is_wait = plan["columns"][column]
                passes = self._holds(guard) * max(self._passes[place] * is_wait, 1)
            rounds -= passes * section["rounds"]
            detectors -= passes * section["detectors"]
        return rounds == detectors == 0 and self._holds(plan["requests"][number]["guard"])

    def _holds(self, node: int) -> bool:
        return is_true(node, self._plan["decisions"], self._ones)

    def _first_address(self, number: int) -> int:
        return REQUEST + 64 * (number + 1)

    def _request(self, message: SeenMessage) -> None:
        earlier = range(len(self._plan["requests"]) - 1)
        names = [*(NUMBERED + n for n in earlier), EVERY_OBSERVABLE]
        if self._answered and message.data == names[self._answered - 1]:
            return
        given, due = self.said[len(self.sends) :], names[self._answered :]
        number = names.index(message.data) if message.data in due else None
        if number is None or not self._fits(number) or not given:
            self.stall = "fault"
            return
        self._finish(self._start(message.time) + self._cost(self._charged, len(self._events)))
        self._charged = self._charged if self._plan["window"] else len(self._events)
        self._answered, self._since = number + 1, [0, 0]
        keeps_own_time = self.settings["is_outside"] or self._timing["measured_scale"]
        time = max(given[0].time, message.time) if keeps_own_time else self._finished
        if self._strong and not keeps_own_time:
            time = self._with_strong_tier(time, given[0].time)
        every = range(max(1, -(-self._plan["observables"] // 32)))
        indices, first = [*every], REQUEST
        if message.data != EVERY_OBSERVABLE:
            indices = sorted({k // 32 for k in self._plan["requests"][number]["observables"]})
            first = self._first_address(number)
        doubt = [] if self._plan.get("min_gap_db") is None else [_DOUBT]
        for place, index in enumerate(indices + doubt):
            flips = given[place].data if place < len(given) else 0
            self.sends.append(Required("D3", time, first + index, flips, message.origin))
