"""What the decoder must answer in one shot, and when: rules D1 to D4.

Which flips it predicts is its own affair, and so is whether it can match the events at all.
"""

from emulator.testing.checker.history import EVENTS, REQUEST, ROUND, SeenMessage
from emulator.testing.checker.model import HORIZON, Code, Required, RoleModel, field

_EVERY_OBSERVABLE = 0xFFFF_FFFF


class DecoderModel(RoleModel):
    """Set `said` to the turn's real answer before each step."""

    def __init__(self, code: Code) -> None:
        super().__init__(code)
        self.said: list[SeenMessage] = []
        self._plan, self._timing = self.settings["plan"], self.settings["timing"]
        self._open: dict[int, int] = {}
        self._events: list[int] = []  # of each round, their count
        self._answered = self._charged = self._finished = self._window_end = 0
        self._since = [0, 0]  # rounds and detectors since the last request
        self._free = [0] * self._timing["workers"]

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

    def _close_round(self, message: SeenMessage, detectors: int) -> None:
        if message.data != len(self._events) or detectors > self._plan["widest_round"]:
            self.stall = "fault"
            return
        bits = sum(word << (32 * n) for n, word in self._open.items() if 32 * n < detectors)
        self._events.append((bits % (1 << detectors)).bit_count())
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

    def _cost(self, start: int, end: int) -> int:
        timing, events = self._timing, sum(self._events[max(start, 0) : end])
        ticks: float = timing["job"] + timing["round"] * (end - start) + timing["event"] * events
        return round(min(ticks, HORIZON))

    def _start(self, ready: int) -> int:
        return int(max(ready, self._free.pop(self._free.index(min(self._free)))))

    def _finish(self, time: int) -> None:
        self._free.append(min(time, HORIZON))
        self._finished = max(self._finished, self._free[-1])

    def _fits(self) -> bool:
        """Whether some length of the last wait gives the rounds and detectors that have come."""
        ends = [0, *(each["end_section"] for each in self._plan["requests"])]
        sections = self._plan["sections"][ends[self._answered] : ends[self._answered + 1]]
        rounds = self._since[0] - sum(each["rounds"] for each in sections)
        detectors = self._since[1] - sum(each["detectors"] for each in sections)
        for wait in (each for each in sections if each["wait"] is not None):
            more = max(rounds // wait["rounds"], 0)
            rounds, detectors = rounds - more * wait["rounds"], detectors - more * wait["detectors"]
        return bool(rounds == detectors == 0)

    def _request(self, message: SeenMessage) -> None:
        asked = [None, *(each["observable"] for each in self._plan["requests"]), None]
        previous, due = asked[self._answered : self._answered + 2]
        if message.data == previous:
            return
        given = self.said[len(self.sends) :]
        if message.data != due or not self._fits() or not given:
            self.stall = "fault"
            return
        self._finish(self._start(message.time) + self._cost(self._charged, len(self._events)))
        self._charged = self._charged if self._plan["window"] else len(self._events)
        self._answered, self._since = self._answered + 1, [0, 0]
        keeps_own_time = self.settings["is_outside"] or self._timing["measured_scale"]
        time = max(given[0].time, message.time) if keeps_own_time else self._finished
        every = range(max(1, -(-self._plan["observables"] // 32)))
        for place, index in enumerate(every if due == _EVERY_OBSERVABLE else [due // 32]):
            flips = given[place].data if place < len(given) else 0
            self.sends.append(Required("D3", time, REQUEST + index, flips, message.origin))
