"""Implements the second tier, which decodes doubtful verdicts again on its own workers."""

import numpy as np
from numpy.typing import NDArray

from emulator.decoding.plan import Histories, Prediction, Predictor
from emulator.instruments.latency import LatencyLog
from emulator.instruments.settings import StrongSettings
from emulator.instruments.work_meter import STRONG_DECODER, EscalationSums, WorkMeter
from emulator.instruments.workers import Workers, job_ticks
from protocol.batches.batch import Batch
from protocol.batches.column import Column, later, sooner
from protocol.batches.shots import Shots, from_members
from protocol.wire.clock import HORIZON


class StrongDecoding:
    """Has the second tier's `predictor` decode one batch's doubtful verdicts again."""

    def __init__(self, settings: StrongSettings, batch: Batch, predictor: Predictor) -> None:
        self._plan, self._predictor = settings.plan, predictor
        self._predict = None if settings.may_report else predictor.begin(batch.count)

    def correct(
        self, histories: Histories, is_doubtful: NDArray[np.bool_], prediction: Prediction
    ) -> NDArray[np.int64]:
        """Replaces the doubtful verdicts of `prediction`, in place.

        `is_doubtful` has the shape of the flips. Returns the ticks that the decoder has reported
        for each shot with such a verdict, or -1.
        """
        places = np.flatnonzero(is_doubtful.any(axis=1))
        again = self._decode(histories.only(places))
        prediction.flips[places] = np.where(
            is_doubtful[places], again.flips, prediction.flips[places]
        )
        prediction.unexplained[places] |= again.unexplained
        prediction.discarded[places] |= again.discarded
        reported = np.minimum(again.spent.clip(0).sum(axis=1, dtype=float), HORIZON)
        return np.where(again.spent.max(axis=1) < 0, -1, reported.astype(np.int64))

    def _decode(self, histories: Histories) -> Prediction:
        """Decodes the escalated shots.

        A stream missed the earlier requests, so it gets them whole.
        """
        count = len(histories.rows)
        if self._predict:
            return self._predict(histories._replace(arrivals=np.zeros((count, 0), np.int64)))
        end = self._plan.requests[histories.request].end_section
        rounds = int(self._plan.rounds_before(end, histories.passes).max())
        whole = histories._replace(
            rows=np.arange(count),
            earlier_rounds=np.zeros(count, np.int64),
            arrivals=np.zeros((count, rounds), np.int64),
        )
        return self._predictor.begin(count)(whole)


class StrongQueue:
    """Schedules the second tier in virtual time. It is told of every round and request.

    A job covers the rounds since the last request. Requests with no round between them cover the
    same rounds. Answers leave in the order of their requests.
    """

    def __init__(
        self, settings: StrongSettings, batch: Batch, log: LatencyLog, meter: WorkMeter
    ) -> None:
        self._timing, self._batch, self._log, self._meter = settings.timing, batch, log, meter
        self._workers = Workers(settings.timing.workers, batch)
        self._covered: list[Column] = [0, 0, 0]  # the rounds, detectors and events of the next job
        self._asked: Shots = 0  # that have had no round since their last request
        self.last_answer: Column = 0

    def add_round(self, shots: Shots, detectors: int, events: Column) -> None:
        batch, anew = self._batch, shots & self._asked
        self._asked ^= anew
        self._covered = [
            batch.where(shots, batch.where(anew, 0, total) + more, total)
            for total, more in zip(self._covered, (1, detectors, events), strict=True)
        ]

    def add_request(
        self,
        number: int,
        shots: Shots,
        ready: Column,
        escalated: NDArray[np.intp],
        reported: NDArray[np.int64],
    ) -> Column:
        """Returns when the answer leaves.

        Args:
            number: The request's place in the plan.
            shots: The shots that have made the request.
            ready: When the first tier's answer is ready.
            escalated: The places in the batch of the shots that the second tier decodes.
            reported: For each of those, the ticks that the decoder has reported, or -1.
        """
        batch, doubtful = self._batch, from_members(escalated)
        self._asked |= shots
        rounds, detectors, events = self._covered
        cost = job_ticks(self._timing, batch, shots, rounds, detectors, events)
        timed = from_members(escalated[reported >= 0])
        if timed:
            cost = batch.where(timed, batch.expand(timed, reported[reported >= 0]), cost)
        if doubtful:
            start = later(ready, self._workers.soonest_free)
            self._log.stage(STRONG_DECODER, doubtful, start, cost)
            ready = batch.where(doubtful, sooner(start + cost, HORIZON), ready)
            self._workers.occupy(doubtful, ready)
            self._meter.add(EscalationSums._fields[1:-1], number, doubtful, (1, rounds, cost))
        self._meter.add(EscalationSums._fields[:1], number, shots, (1,))
        if timed:
            self._meter.add(EscalationSums._fields[-1:], number, timed, (1,))
        self.last_answer = batch.where(shots, later(ready, self.last_answer), self.last_answer)
        return self.last_answer
