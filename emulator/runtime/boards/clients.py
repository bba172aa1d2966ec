"""Uses a board as a circuit's decoder, or as the engine of the paper's processor."""

import numpy as np
from numpy.typing import NDArray

from emulator.common.bits import read_bits
from emulator.decoding.plan import DecodingPlan
from emulator.decoding.requests import Request
from emulator.decoding.stream import Answer, Rows, Stream, StreamDecoder
from emulator.instruments.engines import ShotTimes
from emulator.runtime.boards.address import BoardPlan
from emulator.runtime.boards.link import BoardLink
from emulator.runtime.boards.pacing import RoundPacer
from emulator.runtime.boards.paths import BarePlan
from emulator.runtime.peers.remote_engine import HistoryRecorder
from emulator.runtime.peers.wall_clock import scaled
from protocol.bare import GAP_STEPS, INFINITE_GAP, Reply, pack_messages, pack_requests
from protocol.batches.column import Values
from protocol.wire import engine
from protocol.wire.clock import HORIZON, TICKS_PER_NS
from protocol.wire.message import EVERY_OBSERVABLE, REQUEST, WORD_BITS, words_for

_ROUNDS_PER_WAIT = 1000  # a simulator has its time for an answer again for so many
_IF_PATHS_ARE_NEW = (
    "; this circuit tells a board each shot's path, so the board must follow rules B9 and B10, and "
    "must have been made for the same circuit and options"
)


class BoardClient:
    """Sends each shot's rounds with its request, so that the link's round trip is paid once."""

    def __init__(self, plan: BoardPlan) -> None:
        self._plan = plan
        self.link = BoardLink(plan.name, plan.board, plan.seconds)
        self.pacer = RoundPacer(self.link, plan.round_s) if plan.round_s else None

    def _ask_all(
        self, requests: list[bytes], rounds: range
    ) -> tuple[list[Reply], NDArray[np.int64]]:
        """Returns each shot's reply, and its ticks for each round and then for the request.

        All ticks of a shot are -1 if the board has reported none.
        """
        replies, spent = list[Reply](), np.full((len(requests), len(rounds) + 1), -1.0)
        if self._plan.is_simulated:
            self.link.seconds = self._plan.seconds * (1 + len(rounds) // _ROUNDS_PER_WAIT)
        for row, request in enumerate(requests):
            if self.pacer and self._plan.round_s:
                reply, seconds = self.pacer.ask(request, rounds)
                self.link.confirm(request, reply)
                replies.append(reply)
                unit_s = self._plan.round_s * self._plan.unit_ticks / self._plan.round_ticks
                spent[row] = np.array(seconds) / unit_s
                continue
            answer = self.link.ask(request, rounds)
            replies.append(answer)
            if self._plan.wall_clock:
                ticks = scaled(self.link.round_trip_s, self._plan.wall_clock)
                spent[row] = [*[0] * len(rounds), ticks / self._plan.unit_ticks]
            elif answer.has_times:
                times = answer.round_times
                spent[row] = [
                    *(times.get(number, 0) for number in rounds),
                    answer.request_time or 0,
                ]
        if len(requests) > 1 or self._plan.board.is_udp:
            self.link.settle()
        ticks_spent = np.rint(np.minimum(spent * self._plan.unit_ticks, HORIZON))
        return replies, np.where(spent < 0, -1, ticks_spent).astype(np.int64)


def _words(replies: list[Reply]) -> NDArray[np.int64]:
    return np.array([reply.flips for reply in replies], np.int64)


class BoardDecoder(BoardClient, StreamDecoder, Stream):
    """Uses a board as a stream. A circuit with several requests must run one shot at a time."""

    def __init__(self, board: BoardPlan, plan: DecodingPlan) -> None:
        super().__init__(board)
        self._bare, self._gaps_option = BarePlan(plan), plan.gaps_option
        if self._bare.tells_path:
            self.link.advice = _IF_PATHS_ARE_NEW

    def begin(self, shots: int) -> Stream:
        return self

    def answer(self, rows: Rows, request: Request) -> Answer:
        rounds = request.rounds
        first, start = (rounds[0].number, rounds[0].detectors.start) if rounds else (0, 0)
        widths = [len(round_.detectors) for round_ in rounds]
        (passes, true_variables), (leading, *further) = (
            request.path,
            self._bare.requests(request.number),
        )
        requests = pack_requests(
            request.shots if self._bare.previous(request.number, true_variables) is None else None,
            request.events[:, start : start + sum(widths)].view(np.uint8),
            widths,
            first,
            np.array([round_.arrival_ns for round_ in rounds], np.int64).reshape(-1, len(rows)).T,
            leading.data,
            self._bare.path_messages(request.number, passes, true_variables),
        )
        replies, ticks = self._ask_all(requests, range(first, first + len(rounds)))
        flips = self._flips(replies, request)
        for data, (observable,) in further:  # the shot is alone, as it has several requests
            more, (spent,) = self._ask_all([pack_messages([(REQUEST, data)])], range(0))
            flips[:, observable] = _words(more) >> observable & 1
            if spent[-1] >= 0:
                ticks = ticks.clip(0)
                ticks[:, -1] += spent[-1]
        ns = np.ma.masked_less(ticks / TICKS_PER_NS, 0)
        gaps = self._gaps_db(replies, request) if request.needs_gaps else None
        return Answer(flips, ns[:, -1], gaps_db=gaps, rounds_ns=ns[:, :-1])

    def _flips(self, replies: list[Reply], request: Request) -> NDArray[np.bool_]:
        words = np.zeros((len(replies), max(words_for(request.observables), 1)), "<u4")
        words[:, 0] = _words(replies)
        for index in {observable // WORD_BITS for observable in request.asked} - {0}:
            if not all(index in reply.further_words for reply in replies):
                raise self.link.error(
                    f"gave no word {index} of its flips, which the observables from "
                    f"L{WORD_BITS * index} on need; have the board follow rule B12",
                    "B12",
                )
            words[:, index] = [reply.further_words[index] for reply in replies]
        return read_bits(words.view(np.uint8), 0, request.observables).astype(bool)

    def _gaps_db(self, replies: list[Reply], request: Request) -> NDArray[np.float64]:
        gaps = np.full((len(replies), request.observables), np.inf)
        for row, reply in zip(gaps, replies, strict=True):
            for observable in request.asked:
                if observable not in reply.gaps:
                    raise self.link.error(
                        f"gave no gap for L{observable}, which {self._gaps_option} needs; drop "
                        "that, or have the board follow rule B11, as `serve decoder` does with "
                        "decoder.min_gap_db",
                        "B11",
                    )
                if reply.gaps[observable] != INFINITE_GAP:
                    row[observable] = reply.gaps[observable] / GAP_STEPS
        return gaps


class BoardEngine(BoardClient):
    """Uses a board as an `Engine`. `latency` is its time in ticks where it reports none."""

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
        """Returns the correction words and their latencies.

        Without `timing`, as after the shots, it numbers the shots itself, and all rounds arrive at
        0.
        """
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
        replies, spent = self._ask_all(requests, range(cycles))
        words = _words(replies)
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
