"""Drives a board or a stream with ever more events, and finds where it stops keeping up."""

import contextlib
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from emulator.common.errors import RunError
from emulator.common.files import make_folder
from emulator.common.statistics import percentiles
from emulator.instruments.decoder_queue import DecoderQueue
from emulator.instruments.latency import LatencyLog
from emulator.instruments.settings import DecoderTiming
from emulator.reports.board_stress import DecoderStress, NoiseLevel
from emulator.runtime.peers.channel import UnreachableError
from emulator.testing.boards.responders import Responder
from emulator.testing.boards.subjects import FaultGraph
from emulator.testing.boards.vectors import Vector, write_vectors
from emulator.testing.junit import CaseOutcome
from emulator.testing.shrinking import fewer, shrink
from emulator.testing.time_limit import OutOfTimeError, TimeLimit
from protocol.batches.batch import Batch
from protocol.batches.column import first
from protocol.wire.clock import TICKS_PER_NS

SCALES = (1, 2, 4, 8, 16, 32)  # factors on the probability of every error mechanism
_BURST_SCALE, _BURST_ROUNDS = 100, 3  # as when a cosmic ray strikes the chip
_SHRINK_TRIALS, _SHRINK_S = 60, 30
_SHOT = Batch(0, 1)
_UNTIMED = DecoderTiming(job=0, round=0, event=0, workers=1, measured_scale=None)


class TimedJob(NamedTuple):
    """Holds a round or a request of a shot, with the ticks that the decoder reported for it."""

    is_request: bool
    round_number: int  # of the round with which it arrives
    ticks: int


def _play(
    jobs: list[TimedJob], queue: DecoderQueue, first_round: int, round_ns: float
) -> list[int]:
    """Returns the ticks from each request's arrival to its answer."""
    latencies = []
    for job in jobs:
        now = round((first_round + job.round_number) * round_ns * TICKS_PER_NS)
        if job.is_request:
            latencies.append(first(queue.add_request(_SHOT.all, now, job.ticks)) - now)
        else:
            queue.add_round(_SHOT.all, now, 0, 0, job.ticks)
    return latencies


def _new_queue() -> DecoderQueue:
    return DecoderQueue(_UNTIMED, None, _SHOT, LatencyLog(_SHOT))


@dataclass
class Level:
    """Says what the board did at one level of noise. Times are in ns."""

    name: str
    fault_chance: float  # the mean over the graph's edges
    round_ns: float
    latencies: list[float] = field(default_factory=list)  # of each shot's slowest answer
    # Each shot's count of rounds, with its jobs.
    shots: list[tuple[int, list[TimedJob]]] = field(default_factory=list)
    worst: Vector | None = None

    def add(self, vector: Vector, jobs: list[TimedJob]) -> None:
        latency = max(_play(jobs, _new_queue(), 0, self.round_ns), default=0) / TICKS_PER_NS
        if latency >= max(self.latencies, default=0):
            self.worst = vector
        self.latencies.append(latency)
        self.shots.append((len(vector.widths), jobs))

    def load(self) -> float | None:
        """Returns the work that the rounds bring, over the time that they take."""
        ticks = sum(job.ticks for _, jobs in self.shots for job in jobs if not job.is_request)
        rounds = sum(rounds for rounds, _ in self.shots)
        return ticks / TICKS_PER_NS / (rounds * self.round_ns) if rounds else None

    def keeps_up(self) -> bool:
        """Plays the shots back to back three times. The first play leaves the usual backlog."""
        queue, first_round, longest = _new_queue(), 0, []
        for _ in range(3):
            latencies = []
            for rounds, jobs in self.shots:
                latencies += _play(jobs, queue, first_round, self.round_ns)
                first_round += rounds
            longest.append(max(latencies, default=0))
        return longest[2] <= longest[1] + 1  # as arrivals are rounded to ticks


class BoardStress:
    """Stress-tests a decoder whose rounds arrive every `round_ns`.

    A shot fails if the board breaks the link or changes its answer.
    """

    def __init__(
        self,
        connect: Callable[[], Responder],
        graph: FaultGraph,
        round_ns: float,
        limit: TimeLimit,
    ) -> None:
        self._connect, self._graph, self._round_ns, self._limit = connect, graph, round_ns, limit
        self._has_times = False

    def run(self, shots: int, seed: int, folder: Path) -> DecoderStress:
        levels, failure, random = list[Level](), None, np.random.default_rng(seed)
        timed = CaseOutcome("rising noise")
        with self._limit.timing(timed):
            with contextlib.closing(self._connect()) as link:
                for level, faults in self._levels(shots, random):
                    levels.append(level)
                    if failure := self._run_level(link, level, faults):
                        break
            failure = failure and self._shrunk(*failure)
        report = self._report(levels, folder, seed)
        if self._limit.is_cut_short:
            report["cut_short"] = timed.text
        if failure:
            fewest, text = failure
            stem = make_folder(folder) / f"decoder-failure-{seed}"
            saved = write_vectors(self._graph.with_faults([fewest]), stem)[0]
            report["failure"] = {"text": text, "faults": len(fewest), "saved": str(saved)}
        return report

    def _levels(
        self, shots: int, random: np.random.Generator
    ) -> Iterator[tuple[Level, list[list[int]]]]:
        chances, rounds, widths = self._graph.chances, self._graph.rounds, self._graph.widths

        def drawn(probabilities: NDArray[np.float64]) -> list[int]:
            return list(
                np.flatnonzero(
                    random.random(len(probabilities)) < np.minimum(probabilities, 0.5)
                ).tolist()
            )

        for scale in SCALES:
            level = Level(
                f"{scale}x", float(np.minimum(scale * chances, 0.5).mean()), self._round_ns
            )
            yield level, [drawn(scale * chances) for _ in range(shots)]
        hit = (
            abs(rounds - centre) <= _BURST_ROUNDS // 2
            for centre in random.integers(len(widths), size=shots)
        )
        yield (
            Level("bursts", float(chances.mean()), self._round_ns),
            [drawn(chances * np.where(h, _BURST_SCALE, 1)) for h in hit],
        )

    def _run_level(
        self, link: Responder, level: Level, shots: list[list[int]]
    ) -> tuple[list[int], str] | None:
        for faults in shots:
            for vector in self._graph.with_faults([faults]):
                try:
                    level.add(vector, self._try(link, vector))
                except RunError as error:
                    self._limit.check()  # which may have shortened the wait for an answer
                    return faults, link.explained(error)
        return None

    def _try(self, link: Responder, vector: Vector) -> list[TimedJob]:
        replies, again = (
            link.replies(vector, 0, lambda n: round(self._round_ns * (n + 1))) for _ in range(2)
        )
        if [reply.flips for reply in replies] != [reply.flips for reply in again]:
            raise RunError("the decoder gave two answers to the same shot")
        jobs, number = list[TimedJob](), 0
        for reply in replies:
            self._has_times |= reply.has_times
            for number in reply.rounds:
                spent = round(link.unit_ticks * reply.round_times.get(number, 0))
                jobs.append(TimedJob(False, number, spent))
            jobs.append(TimedJob(True, number, round(link.unit_ticks * (reply.request_time or 0))))
        return jobs

    def _shrunk(self, faults: list[int], text: str) -> tuple[list[int], str]:
        texts = [text]

        def fails(smaller: tuple[int, ...]) -> bool:
            """Retries on a new connection. A board that can no longer be reached proves nothing."""
            with (
                contextlib.suppress(UnreachableError, OutOfTimeError),
                contextlib.closing(self._connect()) as link,
            ):
                try:
                    for vector in self._graph.with_faults([smaller]):
                        self._try(link, vector)
                except UnreachableError:
                    raise
                except RunError as error:
                    texts.append(link.explained(error))
                    return True
            return False

        deadline = time.monotonic() + min(_SHRINK_S, self._limit.seconds_left())
        return [*shrink(tuple(faults), [fewer], fails, deadline, _SHRINK_TRIALS)], texts[-1]

    def _report(self, levels: list[Level], folder: Path, seed: int) -> DecoderStress:
        rows = list[NoiseLevel]()
        for level in (level for level in levels if level.latencies):
            values, counts = np.unique(level.latencies, return_counts=True)
            latency = percentiles(dict(zip(values.tolist(), counts.tolist(), strict=True)))
            rows.append(
                NoiseLevel(
                    level=level.name,
                    shots=len(level.latencies),
                    fault_chance=level.fault_chance,
                    load=level.load() if self._has_times else None,
                    keeps_up=level.keeps_up() if self._has_times else None,
                    latency_ns=latency if self._has_times else None,
                )
            )
        kept = [*takewhile(lambda row: row["keeps_up"] and row["level"] != "bursts", rows)]
        worst = max(levels, key=lambda level: max(level.latencies, default=0))
        report = DecoderStress(
            levels=rows, keeps_up_to=None, worst_shot=None, failure=None, cut_short=None
        )
        if self._has_times and worst.worst:
            saved = write_vectors([worst.worst], make_folder(folder) / f"decoder-worst-{seed}")[0]
            events, ns = int(worst.worst.events.sum()), max(worst.latencies)
            report["worst_shot"] = {
                "level": worst.name,
                "events": events,
                "latency_ns": ns,
                "saved": str(saved),
            }
            report["keeps_up_to"] = kept[-1]["fault_chance"] if kept else 0
        return report
