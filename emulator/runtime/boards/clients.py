"""A board as a circuit's decoder, or as the engine of the paper's processor."""

import numpy as np
from numpy.typing import NDArray

from emulator.common.bits import read_bits
from emulator.decoding.requests import Request
from emulator.decoding.stream import Answer, Rows, Stream, StreamDecoder
from emulator.instruments.engines import ShotTimes
from emulator.runtime.boards.address import BoardPlan
from emulator.runtime.boards.link import BoardLink
from emulator.runtime.boards.pacing import RoundPacer
from emulator.runtime.peers.remote_engine import HistoryRecorder
from emulator.runtime.peers.wall_clock import scaled
from protocol.bare import pack_requests
from protocol.batches.column import Values
from protocol.wire import engine
from protocol.wire.clock import HORIZON, TICKS_PER_NS
from protocol.wire.message import EVERY_OBSERVABLE

_ROUNDS_PER_WAIT = 1000  # a simulator has its time for an answer again for so many


class _Client:
    """Sends each shot's rounds with its request, so that the link's round trip is paid once."""

    def __init__(self, plan: BoardPlan) -> None:
        self._plan = plan
        self.link = BoardLink(plan.name, plan.board, plan.seconds)
        self.pacer = RoundPacer(self.link, plan.round_s) if plan.round_s else None

    def _ask_all(
        self, requests: list[bytes], rounds: range
    ) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """Returns each shot's answer, and its ticks for each round and then for the request.

        All ticks of a shot are -1 if the board has reported none.
        """
        flips, spent = list[int | None](), np.full((len(requests), len(rounds) + 1), -1.0)
        if self._plan.is_simulated:
            self.link.seconds = self._plan.seconds * (1 + len(rounds) // _ROUNDS_PER_WAIT)
        for row, request in enumerate(requests):
            if self.pacer and self._plan.round_s:
                reply, seconds = self.pacer.ask(request, rounds)
                self.link.confirm(request, reply)
                flips.append(reply.flips)
                unit_s = self._plan.round_s * self._plan.unit_ticks / self._plan.round_ticks
                spent[row] = np.array(seconds) / unit_s
                continue
            answer = self.link.ask(request, rounds)
            flips.append(answer.flips)
            if self._plan.wall_clock:
                ticks = scaled(self.link.round_trip_s, self._plan.wall_clock)
                spent[row] = [*[0] * len(rounds), ticks / self._plan.unit_ticks]
            elif answer.has_times:
                times = answer.round_times
                spent[row] = [*(times.get(each, 0) for each in rounds), answer.request_time or 0]
        if len(requests) > 1 or self._plan.board.is_udp:
            self.link.settle()
        ticks_spent = np.rint(np.minimum(spent * self._plan.unit_ticks, HORIZON))
        return np.array(flips, np.int64), np.where(spent < 0, -1, ticks_spent).astype(np.int64)


class BoardDecoder(_Client, StreamDecoder, Stream):
    """A board as a stream. A circuit with several requests must run one shot at a time."""

    def begin(self, shots: int) -> Stream:
        return self

    def answer(self, rows: Rows, request: Request) -> Answer:
        rounds = request.rounds
        first, start = (rounds[0].number, rounds[0].detectors.start) if rounds else (0, 0)
        widths = [len(each.detectors) for each in rounds]
        requests = pack_requests(
            None if request.number else request.shots,
            request.events[:, start : start + sum(widths)].view(np.uint8),
            widths,
            first,
            np.array([each.arrival_ns for each in rounds], np.int64).reshape(-1, len(rows)).T,
            EVERY_OBSERVABLE if request.is_last else request.asked[0],
        )
        words, ticks = self._ask_all(requests, range(first, first + len(rounds)))
        ns = np.ma.masked_less(ticks / TICKS_PER_NS, 0)
        flips = (words[:, None] >> np.arange(request.observables)) & 1 == 1
        return Answer(flips, ns[:, -1], rounds_ns=ns[:, :-1])


class BoardEngine(_Client):
    """An `Engine`. `latency` is its time, in ticks, for a shot on which it reports none."""

    own_decoder = keeps_time = True

    def __init__(self, plan: BoardPlan, latency: int) -> None:
        super().__init__(plan)
        self._latency, self._decoded = latency, 0

    def decode(
        self, cycles: int, words: Values, count: int, timing: ShotTimes | None = None
    ) -> tuple[Values, Values]:
        return self.decode_rows(cycles, engine.to_rows(cycles, words, count), timing)

    def decode_rows(
        self, cycles: int, rows: engine.Rows, timing: ShotTimes | None = None
    ) -> tuple[Values, Values]:
        """Without `timing`, as after the shots, it numbers them itself, and all arrive at 0."""
        count = len(rows)
        if timing is None:
            numbers, self._decoded = self._decoded + np.arange(count), self._decoded + count
            timing = ShotTimes(
                numbers, np.zeros((count, cycles), np.int64), np.zeros(count, np.int64)
            )
        arrivals = timing.latest_arrivals(cycles)
        events = read_bits(np.ascontiguousarray(rows), 0, 2 * cycles)
        requests = pack_requests(
            timing.shots, events, [2] * cycles, 0, arrivals // TICKS_PER_NS, EVERY_OBSERVABLE
        )
        words, spent = self._ask_all(requests, range(cycles))
        if words.max() > 255:
            raise self.link.error(
                f"must answer with a correction word up to 255, got {words.max()}"
            )
        done = np.zeros(count, np.int64)
        for cycle in range(cycles):
            done = np.maximum(done, arrivals[:, cycle]) + spent[:, cycle]
        late = np.maximum(done - timing.now, 0) + spent[:, -1]
        return words, np.where(spent[:, -1] < 0, self._latency, np.minimum(late, HORIZON))

    def stream(self, count: int) -> HistoryRecorder:
        return HistoryRecorder(self.decode_rows, count)
