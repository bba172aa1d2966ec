"""Implements the decoder, which answers rounds and requests with flips: rules D1 to D4."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from emulator.decoding.plan import Histories, Prediction, Predictor
from emulator.instruments.bit_rows import BitRows
from emulator.instruments.decoder_queue import DecoderQueue
from emulator.instruments.inbox import coalesce
from emulator.instruments.latency import LatencyLog
from emulator.instruments.reports import InstrumentReport, Stall
from emulator.instruments.settings import DecoderSettings
from emulator.instruments.strong_tier import StrongDecoding, StrongQueue
from emulator.instruments.work_meter import STRONG_DECODER, WorkMeter, WorkSums
from protocol.batches.batch import Batch
from protocol.batches.column import Column, Values, bounds, from_words, later, spread, to_words
from protocol.batches.shots import Shots, from_members, select
from protocol.wire.frames import DECODER, Burst, BurstArray, Turn
from protocol.wire.message import (
    ANSWER_WORDS,
    DOUBT_WORD,
    EVENTS,
    EVERY_OBSERVABLE,
    INDEX,
    NUMBERED,
    REQUEST,
    ROUND,
    SECTION,
    VERDICT,
    WORD_BITS,
    kind_of,
)

_LOST_ROUND = "got a round out of turn, so one was lost, overtaken or corrupted on its link"
_ODD_REQUEST = "got a request that fits neither the circuit nor the rounds that have come"
DISCARDED = "gave the shot up on purpose"
UNEXPLAINED = (
    "cannot match the detection events, as no set of the error model's faults explains them"
)


class _Round(NamedTuple):
    """Holds a round whose time in the queue is not known until its request is answered."""

    shots: Shots
    time: Column
    detectors: int
    events: Column
    place: Column  # among the shot's rounds since its last request
    stretch: Column


class Decoder:
    """Keeps each shot's history, and has `predictor` answer its requests.

    The predictor gets a shot's rounds with the request that follows them, as only that shows how
    long a wait was. Virtual time does not show it: each round is queued at its own arrival.
    """

    def __init__(
        self,
        name: str,
        settings: DecoderSettings,
        batch: Batch,
        predictor: Predictor,
        strong_predictor: Predictor | None = None,
    ) -> None:
        self._name, self._settings, self._batch = name, settings, batch
        self._predict = predictor.begin(batch.count)
        self._plan = plan = settings.plan
        self._log = LatencyLog(batch, settings.events)
        self._queue = DecoderQueue(
            settings.timing, plan.window, batch, self._log, settings.burst_ends
        )
        self._history, self._opened = BitRows(batch), dict[int, Column]()
        self._rounds: Column = 0
        self._requests: Column = 0  # the number after that of the last to be answered
        self._rounds_answered: Column = 0
        self._untimed: list[_Round] = []
        self._meter = WorkMeter(settings, batch)
        # Otherwise the load that the rounds bring is known before the run.
        self._meters_rounds = settings.may_report or bool(settings.timing.event)
        self._strong: tuple[StrongDecoding, StrongQueue] | None = None
        if (strong := settings.strong) and strong_predictor:
            self._strong = (
                StrongDecoding(strong, batch, strong_predictor),
                StrongQueue(strong, batch, self._log, self._meter),
            )
        self._counts_events = bool(settings.timing.event or (strong and strong.timing.event))
        self._last_arrival: Column = 0  # of a round
        self._verdicts = self._escalated = 0  # in all shots, if there is a second tier
        self._passes = np.zeros((batch.count, len(plan.columns)), np.int64)
        self._entered: Column = -1  # tells the latest message that began a section from its copy
        self._variables = np.zeros((batch.count, plan.variables), np.uint8)
        self._gaps = np.full((batch.count, plan.observables if plan.needs_gaps else 0), np.nan)
        self._failed: Shots = 0
        self.discarded: Shots = 0
        self._stalls: list[Stall] = []

    def step(self, turns: list[Turn]) -> Turn:
        (turn,) = turns
        out, done = turn.relay(self._name, []), 0
        for place, array in turn.burst_arrays:
            out.bursts += self._receive_all(turn.bursts[done:place])
            out.bursts += self._receive_rounds(array)
            done = place
        out.bursts += self._receive_all(turn.bursts[done:])
        out.waiting |= self._failed
        return out

    def _receive_all(self, bursts: list[Burst]) -> list[Burst]:
        """Returns the answers to any requests among the bursts."""
        answers, requests = list[Burst](), list[Burst]()
        for burst in coalesce(self._batch, bursts):
            # Requests are put off for as long as their shots are quiet, to be decoded together.
            if any(burst.shots & request.shots for request in requests):
                answers += self._answer_all(requests)
            if shots := burst.shots & ~self._failed if self._failed else burst.shots:
                self._receive(burst.only(shots), requests)
        return answers + self._answer_all(requests)

    def _receive_rounds(self, array: BurstArray) -> list[Burst]:
        """Takes whole rounds: the words of each one's events in order, and then its end."""
        is_alike = not self._failed and isinstance(self._history.length, int)
        is_metered = self._meters_rounds or self._strong
        if is_metered or not (is_alike and self._queue.takes_many_rounds):
            return self._receive_all(array.bursts())
        is_end = array.addresses & ~INDEX == ROUND
        ends, words = array.part(is_end), array.part(~is_end)
        detectors = (ends.addresses & INDEX)[is_end.cumsum()[~is_end]]  # of each word's round
        widths = detectors - WORD_BITS * (words.addresses & INDEX)
        octets = np.ascontiguousarray(words.data.T, "<u4").view(np.uint8)
        is_event = (np.arange(WORD_BITS) < widths[:, None]).ravel()
        self._history.append_to_all(np.unpackbits(octets, 1, None, "little").compress(is_event, 1))
        self._queue.add_rounds(ends.times)
        self._rounds, self._last_arrival = self._rounds + len(ends.times), int(ends.times[-1])
        return []

    def report(self, live: Shots) -> InstrumentReport:
        report = self._log.report()
        report.stalls = self._stalls
        return report

    def counts(self) -> dict[str, Column]:
        """Returns the counts of the decoder's work that go into each shot's record."""
        events = np.bitwise_count(self._history.words()).sum(axis=0, dtype=np.int32)
        return {
            "events": spread(events),
            "detectors": self._history.length,
            "decoder_rounds": self._rounds,
            "backlog_sum": self._queue.backlog_sum,
            "backlog_max": self._queue.backlog_max,
            "reported_ticks": self._queue.reported,
        }

    def work(self) -> WorkSums:
        """Returns the sums from which the loads, the utilization and the escalations follow.

        A shot's workers are at hand from its trigger until its last answer, or its last round.
        """
        batch, end = self._batch, later(self._queue.finished, self._last_arrival)
        tiers = {DECODER: self._queue.worker_counts()}
        sums = self._meter.sums()
        if self._strong and self._settings.strong:
            end = later(end, self._strong[1].last_answer)
            tiers[STRONG_DECODER] = [(batch.all, self._settings.strong.timing.workers)]
            sums += [("verdicts", 0, self._verdicts), ("escalated", 0, self._escalated)]
        for tier, (stage, workers) in enumerate(tiers.items()):
            at_hand = sum(
                count * self._meter.total(shots, end) for shots, count in workers if shots
            )
            sums += [("busy_ticks", tier, self._log.total(stage)), ("worker_ticks", tier, at_hand)]
        return [(name, number, float(value)) for name, number, value in sums]

    def tables(self) -> dict[str, NDArray[np.int64]]:
        """Returns each shot's path and complementary gaps. A gap is a float64's bits, or -1."""
        gaps = np.where(np.isnan(self._gaps), -1, self._gaps.view(np.int64))
        if not self._plan.has_blocks:
            return {"gap": gaps}
        return {"gap": gaps, "passes": self._passes}

    def burst_counts(self) -> dict[tuple[str, int], Column]:
        """Returns each shot's recovery from each burst, keyed by a name and the burst's number."""
        counts = dict[tuple[str, int], Column]()
        for number, meter in enumerate(self._queue.bursts):
            counts["clear_ticks", number] = meter.ticks
            counts["still_behind", number] = self._batch.where(meter.still_behind, 1, 0)
        return counts

    def events(self) -> BitRows | None:
        return self._history if self._settings.keeps_events else None

    def _receive(self, burst: Burst, requests: list[Burst]) -> None:
        kind, index = kind_of(burst.address), burst.address & INDEX
        if kind == EVENTS:
            self._opened[index] = self._batch.where(
                burst.shots, burst.data, self._opened.get(index, 0)
            )
        elif kind == ROUND:
            self._close_round(burst, index)
        elif burst.address == REQUEST:
            requests.append(burst)
        elif kind == SECTION and index < len(self._plan.sections):
            self._enter(burst, index)
        elif kind == VERDICT and index < self._plan.variables:
            value = self._batch.compress(burst.shots, burst.data & 1)
            self._variables[self._batch.members(burst.shots), index] = value

    def _enter(self, message: Burst, section: int) -> None:
        entered = message.data << 24 | section
        shots = select(entered != self._entered, message.shots)
        self._entered = self._batch.where(shots, entered, self._entered)
        column = self._plan.sections[section].column
        if column is not None and self._plan.columns[column].is_wait:
            self._passes[self._batch.members(shots), column] += 1
        if self._meters_rounds:
            self._meter.enter(shots, section)

    def _fail(self, shots: Shots, reason: str) -> None:
        if shots:
            self._failed |= shots
            self._stalls.append(Stall(kind="fault", reason=reason, shots=self._batch.pack(shots)))

    def _close_round(self, message: Burst, detectors: int) -> None:
        batch, lead = self._batch, message.data - self._rounds
        shots = select(lead == 0, message.shots) if detectors <= self._plan.widest_round else 0
        self._fail(message.shots ^ shots ^ select(lead == -1, message.shots), _LOST_ROUND)
        if not shots:
            return
        self._history.append(shots, self._opened, detectors)
        events = self._count_opened(detectors) if self._counts_events else 0
        self._opened = {index: batch.where(shots, 0, word) for index, word in self._opened.items()}
        stretch = self._meter.next_round(shots) if self._meters_rounds else 0
        closed = _Round(shots, message.time, detectors, events, 0, stretch)
        self._last_arrival = batch.where(shots, message.time, self._last_arrival)
        if self._strong:
            self._strong[1].add_round(shots, detectors, events)
        if self._settings.may_report:
            self._untimed.append(closed._replace(place=self._rounds - self._rounds_answered))
        else:
            self._queue_round(closed, -1)
        self._rounds = batch.where(shots, self._rounds + 1, self._rounds)

    def _count_opened(self, detectors: int) -> Column:
        count = np.zeros(self._batch.count, np.int32)
        for index, word in self._opened.items():
            width = min(max(detectors - WORD_BITS * index, 0), WORD_BITS)
            count += np.bitwise_count(to_words(word) & np.uint32((1 << width) - 1))
        return spread(count)

    def _answer_all(self, requests: list[Burst]) -> list[Burst]:
        """Empties `requests`, no two of which have a shot in common."""
        answers = []
        for request in coalesce(self._batch, requests):
            for lowest, shots in self._batch.partition(request.shots, self._requests):
                for data, asking in self._batch.partition(shots, request.data):
                    number = self._number_of(data)
                    if number == lowest - 1:
                        continue  # a second copy
                    is_due = number is not None and number >= lowest
                    fitting = self._fitting(number or 0, lowest, asking) if is_due else 0
                    self._fail(asking ^ fitting, _ODD_REQUEST)
                    if fitting and number is not None:
                        answers += self._answer(number, request.only(fitting))
        requests.clear()
        return answers

    def _number_of(self, data: int) -> int | None:
        """Returns the number of the request that a message's data names, if there is one."""
        last = len(self._plan.requests) - 1
        if data == EVERY_OBSERVABLE:
            return last
        return data - NUMBERED if 0 <= data - NUMBERED < last else None

    def _fitting(self, number: int, lowest: int, shots: Shots) -> Shots:
        """Returns the shots whose rounds and detectors fit some path through the program."""
        batch, members = self._batch, self._batch.members(shots)
        rounds, length = (
            batch.compress(shots, self._rounds),
            batch.compress(shots, self._history.length),
        )
        has_one_path = not (self._passes.size or self._variables.size)
        rows = members[:1] if has_one_path and isinstance(rounds, int) else members
        passes = self._passes[rows]
        fits, detectors = self._plan.fit(number, passes, rounds, self._variables[rows], lowest)
        self._passes[rows] = passes
        fits = np.broadcast_to(fits & (detectors == length), len(members))
        return shots if fits.all() else from_members(members[fits])

    def _answer(self, number: int, request: Burst) -> list[Burst]:
        batch, shots = self._batch, request.shots
        members, rounds = batch.members(shots), self._take_untimed(shots)
        histories = Histories(
            number,
            members,
            batch.first + members,
            self._history.packed(shots),
            self._passes[members],
            self._variables[members],
            np.zeros(len(members), np.int64) + batch.compress(shots, self._rounds_answered),
            self._arrivals(shots, rounds),
        )
        prediction = self._predict(histories)
        done = self._time(number, request, rounds, prediction.spent)
        gaps = self._note_gaps(number, members, prediction)
        if self._strong:
            done = self._escalate(shots, histories, prediction, gaps, done)
        self._fail(from_members(members[prediction.unexplained]), UNEXPLAINED)
        discarded = from_members(members[prediction.discarded & ~prediction.unexplained])
        self._fail(discarded, DISCARDED)
        self.discarded |= discarded
        self._requests = batch.where(shots, number + 1, self._requests)
        self._rounds_answered = batch.where(shots, self._rounds, self._rounds_answered)
        planned = self._plan.requests[number]
        asked = planned.observables if planned.variables else range(max(1, self._plan.observables))
        words = {
            n: self._word(shots, prediction, n) for n in sorted({k // WORD_BITS for k in asked})
        }
        if self._plan.min_gap_db is not None:
            is_doubtful = (gaps < self._plan.min_gap_db).any(axis=1)
            words[DOUBT_WORD] = batch.where(from_members(members[is_doubtful]), 1, 0)
        first = REQUEST + ANSWER_WORDS * (number + 1) if planned.variables else REQUEST
        return [
            Burst(answered, done, first + index, word, request.origin)
            for index, word in words.items()
            if (answered := shots & ~self._failed)
        ]

    def _note_gaps(
        self, number: int, members: NDArray[np.intp], prediction: Prediction
    ) -> NDArray[np.float64]:
        """Keeps the gaps of a request's verdicts, and returns them by observable, or else NaN."""
        planned, new_gaps = self._plan.requests[number], np.full(prediction.gaps_db.shape, np.nan)
        if not self._plan.needs_gaps:
            return new_gaps
        cells, gaps = (
            (members[:, None], [*planned.observables]),
            prediction.gaps_db[:, planned.observables],
        )
        # The last request also covers verdicts that only some shots have asked for already.
        is_new = np.isnan(self._gaps[cells]) | bool(planned.variables)
        self._gaps[cells] = np.where(is_new, gaps + 0.0, self._gaps[cells])
        new_gaps[:, planned.observables] = np.where(is_new, gaps, np.nan)
        return new_gaps

    def _escalate(
        self,
        shots: Shots,
        histories: Histories,
        prediction: Prediction,
        gaps: NDArray[np.float64],
        ready: Column,
    ) -> Column:
        """Has the second tier correct the doubtful verdicts, and returns when the answer leaves."""
        assert self._strong
        decoding, queue = self._strong
        is_answered = ~(prediction.unexplained | prediction.discarded)
        is_kept = is_answered & ~(gaps < (self._plan.min_gap_db or 0)).any(axis=1)
        is_doubtful = (gaps < (self._plan.below_db or 0)) & is_kept[:, None]
        self._verdicts += int(np.count_nonzero(~np.isnan(gaps[is_answered])))
        self._escalated += int(np.count_nonzero(is_doubtful))
        escalated, reported = histories.rows[is_doubtful.any(axis=1)], np.zeros(0, np.int64)
        if len(escalated):
            reported = decoding.correct(histories, is_doubtful, prediction)
        return queue.add_request(histories.request, shots, ready, escalated, reported)

    def _word(self, shots: Shots, prediction: Prediction, index: int) -> Column:
        words = np.zeros(self._batch.count, np.uint32)
        flips = prediction.flips[:, WORD_BITS * index :][:, :WORD_BITS]
        members = slice(None) if shots == self._batch.all else self._batch.members(shots)
        for bit, column in enumerate(flips.T):
            words[members] |= column.astype(np.uint32) << bit
        return from_words(words) if flips.shape[1] > 8 else spread(words)

    def _take_untimed(self, shots: Shots) -> list[_Round]:
        taken = [pending._replace(shots=pending.shots & shots) for pending in self._untimed]
        rest = [pending._replace(shots=pending.shots & ~shots) for pending in self._untimed]
        self._untimed = [pending for pending in rest if pending.shots]
        return [pending for pending in taken if pending.shots]

    def _cells(self, shots: Shots, pending: _Round) -> tuple[NDArray[np.intp] | slice, Values]:
        """Returns a round's index in a table of `shots` by rounds."""
        batch, place = self._batch, self._batch.compress(pending.shots, pending.place)
        if pending.shots == shots and isinstance(place, int):
            return slice(None), place
        return batch.members(shots).searchsorted(batch.members(pending.shots)), place

    def _arrivals(self, shots: Shots, rounds: list[_Round]) -> NDArray[np.int64]:
        most = max((bounds(pending.place)[1] + 1 for pending in rounds), default=0)
        arrivals = np.full((most, self._batch.size(shots)), -1).T
        for pending in rounds:
            arrivals[self._cells(shots, pending)] = self._batch.compress(
                pending.shots, pending.time
            )
        return arrivals

    def _queue_round(self, closed: _Round, spent: Values) -> None:
        """Queues a round. `spent` has the ticks that each of its shots reported, or -1."""
        for shots, ticks in self._by_reporting(closed.shots, spent):
            self._queue.add_round(shots, closed.time, closed.detectors, closed.events, ticks)
            if self._meters_rounds:
                self._meter.add_rounds(shots, closed.stretch, closed.events, ticks)

    def _by_reporting(self, shots: Shots, spent: Values) -> Iterator[tuple[Shots, Column | None]]:
        """Yields the shots that have reported no time, and then the others with their ticks."""
        low, high = (spent, spent) if isinstance(spent, int) else (spent.min(), spent.max())
        if high < 0:
            yield shots, None
        elif isinstance(spent, int) or low >= 0:
            yield shots, int(low) if low == high else self._batch.expand(shots, spent)
        else:
            timed = from_members(self._batch.members(shots)[spent >= 0])
            yield from (
                (shots ^ timed, None),
                (timed, self._batch.expand(timed, spent[spent >= 0])),
            )

    def _time(
        self, number: int, request: Burst, rounds: list[_Round], spent: NDArray[np.int64]
    ) -> Column:
        """Queues the rounds that were put off, and then the request. Returns when it is done."""
        shots = request.shots
        for pending in rounds:
            self._queue_round(pending, spent[self._cells(shots, pending)])
        # As with a board, a decoder that has timed a round has timed its request too.
        request_ticks: Values = -1
        if spent.max() >= 0:
            request_ticks = np.where(spent.max(axis=1) < 0, -1, spent[:, -1].clip(0))
        done: Column = 0
        for part, ticks in self._by_reporting(shots, request_ticks):
            done = self._queue.add_request(part, request.time, ticks)
            if ticks is not None:
                new = self._rounds - self._rounds_answered
                self._meter.add_request(part, number, new, self._rounds, ticks)
        return done
