"""Uses a server of NVIDIA's three decoder calls as a circuit's decoder."""

import time
from collections import defaultdict

import numpy as np
from numpy.typing import NDArray

from emulator.decoding.raw_results import Bits, RecordMap
from emulator.decoding.requests import Request
from emulator.decoding.stream import Answer, Rows, Stream, StreamDecoder
from emulator.runtime.boards.address import BoardPlan
from emulator.runtime.boards.cudaq_link import CudaqLink
from emulator.runtime.peers.wall_clock import scaled
from protocol import cudaq
from protocol.batches.batch import Batch
from protocol.batches.column import to_words
from protocol.cudaq import CallStatus
from protocol.wire.clock import TICKS_PER_NS
from protocol.wire.frames import Burst
from protocol.wire.message import INDEX, WORD_BITS

_BITS_AT_ONCE = 1 << 24


class RawResults:
    """Stores the words of results that the processor has received in one batch."""

    def __init__(self, record: RecordMap, batch: Batch) -> None:
        self._record, self.batch = record, batch
        self._words = np.zeros((batch.count, len(record.words)), "<u4")
        columns = defaultdict[int, list[int]](list)
        for column, (index, _) in enumerate(record.words):
            columns[index].append(column)
        self._columns = {index: np.array(listed) for index, listed in columns.items()}
        self._counts = {index: np.zeros(batch.count, np.intp) for index in columns}

    def add(self, message: Burst) -> None:
        """Stores a word as the next with its index. It drops a word for which there is no room."""
        if (index := message.address & INDEX) not in self._columns:
            return
        columns, counts = self._columns[index], self._counts[index]
        members = self.batch.members(message.shots)
        members = members[counts[members] < len(columns)]
        data = to_words(message.data)
        self._words[members, columns[counts[members]]] = (
            data if isinstance(data, int) else data[members]
        )
        counts[members] += 1

    def of(self, rows: Rows) -> Bits:
        """Returns those shots' results, in the circuit's order.

        A word that comes in parts has zeros for the other parts, so all words are ORed.
        """
        bits = np.unpackbits(self._words[rows].view(np.uint8), axis=1, bitorder="little")
        results = np.zeros((len(rows), self._record.results + WORD_BITS), np.uint8)
        for column, (_, place) in enumerate(self._record.words):
            results[:, place : place + WORD_BITS] |= bits[:, WORD_BITS * column :][:, :WORD_BITS]
        return results[:, :-WORD_BITS]


class CudaqClient(StreamDecoder, Stream):
    """Sends each shot's raw results when its request comes.

    Where a link has changed a shot's detection events, the results are changed to give those.
    """

    def __init__(self, plan: BoardPlan) -> None:
        assert plan.record
        self._record, self._wall_clock = plan.record, plan.wall_clock
        self.link = CudaqLink(plan)
        self._batches: dict[int, RawResults] = {}  # by their first shot

    def hear(self, batch: Batch, words: list[Burst]) -> None:
        """Takes words of results as the processor has got them."""
        if batch.first not in self._batches:
            self._batches[batch.first] = RawResults(self._record, batch)
        for word in words:
            self._batches[batch.first].add(word)

    def forget(self, first: int) -> None:
        """Drops the results of the batch that began with that shot."""
        self._batches.pop(first, None)

    def begin(self, shots: int) -> Stream:
        return self

    def answer(self, rows: Rows, request: Request) -> Answer:
        raw, count = self._batches[int(request.shots[0] - rows[0])], request.observables
        flips, failed = np.zeros((len(rows), count), bool), np.zeros(len(rows), bool)
        seconds, step = np.zeros(len(rows)), _BITS_AT_ONCE // self._record.results + 1
        for start in range(0, len(rows), step):
            events = request.events[start : start + step].view(np.uint8)
            records = self._record.with_events(raw.of(rows[start : start + step]), events)
            for row, results in enumerate(records, start):
                word, seconds[row] = self._decode(results, count, may_fail=True)
                if word is None:
                    self._decode(self._quiet_shot(), count, may_fail=False)
                    failed[row] = True
                elif word:
                    flips[row] = [word >> observable & 1 for observable in range(count)]
        return Answer(flips, self._spent_ns(seconds), unexplained=failed)

    def _decode(self, results: Bits, count: int, may_fail: bool) -> tuple[int | None, float]:
        """Returns the corrections, or None for an internal error, and the seconds that they took.

        Those run from the sending of the last results.
        """
        link = self.link
        link.require_ok(cudaq.reset_decoder(link.decoder))
        for call in link.enqueuings(results, self._record.round_results):
            started = time.perf_counter()
            link.require_ok(call)
        reply = link.call_until_ready(call := cudaq.get_corrections(link.decoder, count, 1))
        seconds = time.perf_counter() - started
        if reply.status == CallStatus.INTERNAL_ERROR and may_fail:
            return None, seconds
        return link.corrections(call, reply, count), seconds

    def _quiet_shot(self) -> Bits:
        """Returns the results of a shot with no detection event.

        A server that fails on such a shot is at fault itself, and ends the run.
        """
        zeros = np.zeros((1, self._record.results), np.uint8)
        no_events = np.zeros((1, len(self._record.detectors)), np.uint8)
        results: Bits = self._record.with_events(zeros, no_events)[0]
        return results

    def _spent_ns(self, seconds: NDArray[np.float64]) -> NDArray[np.float64] | None:
        if not self._wall_clock:
            return None
        ticks = (scaled(spent, self._wall_clock) for spent in seconds.tolist())
        return np.array([spent / TICKS_PER_NS for spent in ticks])
