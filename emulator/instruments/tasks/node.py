"""Implements a decoder node, which turns slices and jobs into verdicts and boundaries.

A job is decoded as soon as the emulator has its inputs. When it starts and ends in virtual time is
worked out afterwards, and only then does its result leave the node.
"""

from collections import defaultdict
from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from emulator.decoding.tasks.plan import Boundary, DecodingJob, JobInputs, Solution
from emulator.instruments.bit_rows import BitRows
from emulator.instruments.decoder import UNEXPLAINED
from emulator.instruments.latency import LatencyLog
from emulator.instruments.reports import InstrumentReport, Stall
from emulator.instruments.settings import DecoderTiming, NodeSettings
from emulator.instruments.tasks import messages
from emulator.instruments.tasks.agreement import Agreement, in_agreement
from emulator.instruments.tasks.forwarding import forwarded
from emulator.instruments.tasks.history import SUMMED_NODE_COUNTS, JobSize
from emulator.instruments.tasks.node_inputs import ArrivedJob, HeldWords, NodeInputs
from emulator.instruments.tasks.packing import as_words, unpacked
from emulator.instruments.tasks.pool import WITHOUT_WORKER, Pool, QueuedJob, ResultTimes, StartedJob
from protocol.batches.batch import Batch
from protocol.batches.column import Column, Values, as_int64, from_words, later, sooner, spread
from protocol.batches.shots import Shots, from_members, select
from protocol.wire.clock import HORIZON, NEVER
from protocol.wire.frames import Burst, Turn
from protocol.wire.message import (
    ANSWER_WORDS,
    DOUBT_WORD,
    INDEX,
    REQUEST,
    ROUND,
    WORD_BITS,
    kind_of,
)


class Tiers(Protocol):
    """Decodes a node's jobs. It raises RunError if a decoder fails."""

    def solve(self, job: DecodingJob, inputs: JobInputs, is_strong: bool) -> Solution:
        """Returns what the first tier makes of a job, or with `is_strong` the second."""


class _Queued(NamedTuple):
    """Holds a job that has been decoded, and waits for its virtual time."""

    job: DecodingJob
    origin: Column
    answer: dict[int, Column]  # the words that leave when it ends, by their addresses
    is_strong: bool = False


class DecoderNode:
    """Serves one batch. The turn that `step` returns has a turn for each link in its `routed`."""

    def __init__(
        self, name: str, settings: NodeSettings, batch: Batch, tiers: Tiers, is_traced: bool
    ) -> None:
        self._name, self._settings, self._batch, self._tiers = name, settings, batch, tiers
        self._plan, self._log = settings.plan, LatencyLog(batch, is_traced)
        self._inputs, self._times = NodeInputs(settings.plan, batch), ResultTimes(batch.count)
        timings = [settings.timing, *([settings.strong_timing] if settings.strong_timing else [])]
        self._pools = [Pool(timing.workers, batch.count, self._times) for timing in timings]
        self._queued: list[_Queued] = []
        self._commits = defaultdict[int, set[int]](set)  # by task, the boundaries of its windows
        self._urgent = defaultdict[int, list[Burst]](list)  # by task
        self._counts = defaultdict[str, Column](int)
        self._gaps: dict[int, NDArray[np.int64]] = {}  # by observable, as the bits of floats
        self._failed: Shots = 0
        self._stalls: list[Stall] = []

    def step(self, turns: list[Turn]) -> Turn:
        """Takes the processor's turn, followed by those of the other nodes, and answers it."""
        batch, inputs, settings = self._batch, self._inputs, self._settings
        for turn in turns:
            for burst in turn.bursts:
                inputs.receive(turn.sender, burst)
        for shots, reason in inputs.failures:
            self._fail(shots, reason)
        for boundary in inputs.new_boundaries:
            self._note_time(self._times.row(boundary), inputs.boundaries[boundary])
        self._decode_jobs()
        for notice in inputs.notices:
            self._note_urgency(notice)
        inputs.failures, inputs.new_boundaries, inputs.notices = [], [], []
        clock = np.zeros(batch.count, np.int64) + as_int64(turns[0].clock)
        oldest, next_end = np.full((2, batch.count), NEVER)
        sent: dict[str, list[Burst]] = {link: [] for link in settings.links}
        for pool, least in zip(self._pools, (settings.least_job, 1), strict=False):
            started, next_start = pool.run(clock)
            np.minimum(next_end, next_start + least, out=next_end)
            pool.note_oldest(oldest)
            for job in sorted(started, key=lambda job: _order_of(self._queued[job.job].job)):
                sent[settings.links[settings.node]] += self._finish(job, oldest)
        out = turns[0].relay(self._name, [])
        out.clock, out.wake = spread(next_end), spread(oldest)
        for node, burst in forwarded(inputs, settings, batch):
            sent[settings.links[node]].append(burst)
            if kind_of(burst.address) in (ROUND, messages.BOUNDARY):
                out.clock = sooner(out.clock, batch.where(burst.shots, burst.time, NEVER))
                out.wake = sooner(out.wake, batch.where(burst.shots, burst.origin, NEVER))
        out.waiting = self._failed
        for turn in turns:
            out.waiting |= turn.waiting
        out.routed = {link: out.relay(link, bursts) for link, bursts in sent.items()}
        return out

    def counts(self) -> dict[tuple[str, int], Column]:
        """Returns what each shot's record has of the node's work."""
        names = (*SUMMED_NODE_COUNTS, "last_job_end")
        counts = {(name, self._settings.node): self._counts[name] for name in names}
        for request in self._plan.requests:
            if self._plan.needs_gaps and request.node == self._settings.node:
                for observable in request.observables:
                    gaps = self._gaps.get(observable)
                    counts["gap", observable] = -1 if gaps is None else spread(gaps)
        return counts

    def events(self) -> BitRows | None:
        """Returns None, as the processor keeps the detection events of a program of tasks."""
        return None

    def report(self, live: Shots) -> InstrumentReport:
        report = self._log.report()
        report.stalls = self._stalls
        return report

    def _fail(self, shots: Shots, reason: str) -> None:
        if shots := shots & ~self._failed:
            self._failed |= shots
            self._stalls.append(Stall(kind="fault", reason=reason, shots=self._batch.pack(shots)))

    def _add(self, name: str, shots: Shots, amount: Column) -> None:
        self._counts[name] = self._counts[name] + self._batch.where(shots, amount, 0)

    def _note_time(self, row: int, held: HeldWords) -> None:
        times = self._times.done[row]
        np.minimum(times, as_int64(held.time), out=times)

    def _note_urgency(self, notice: Burst) -> None:
        index = notice.address & INDEX
        if kind_of(notice.address) == messages.AWAITED:
            for is_strong in (False, True):
                self._make_urgent(("request", index, is_strong), notice.shots, notice.time)
            return
        self._urgent[index].append(notice)
        for slices in self._commits[index]:
            self._urge_window(Boundary(index, slices), notice)

    def _urge_window(self, commits: Boundary, notice: Burst) -> None:
        """Makes a window urgent in the shots whose notice reaches as far as its boundary."""
        self._make_urgent(commits, select(notice.data >= commits.slices, notice.shots), notice.time)

    def _make_urgent(self, result: tuple[object, ...], shots: Shots, since: Column) -> None:
        row, time = self._times.row(result), self._batch.where(shots, since, NEVER)
        np.minimum(self._times.urgent[row], as_int64(time), out=self._times.urgent[row])

    def _decode_jobs(self) -> None:
        """Decodes each job whose inputs are there. Those come from jobs earlier in this order."""
        inputs = self._inputs
        waiting, inputs.jobs = sorted(inputs.jobs, key=lambda arrived: _order_of(arrived.job)), []
        for arrived in waiting:
            job, wanted = arrived.job, arrived.shots & ~self._failed
            shots = wanted
            for boundary in job.needs:
                shots &= inputs.boundaries[boundary].shots
            slices = [
                [inputs.slices[Boundary(task, index)] for index in range(first, end)]
                for task, first, end, _, _ in (job.readings if shots else ())
            ]
            for held in (held for row in slices for held in row):
                shots &= held.shots
            if shots != wanted:
                inputs.jobs.append(arrived._replace(shots=wanted ^ shots))
            for alike, kinds in in_agreement(self._batch, shots, partial(_kinds, slices)):
                self._decode(arrived._replace(shots=alike), slices, kinds)

    def _decode(
        self,
        arrived: ArrivedJob,
        slices: list[list[HeldWords]],
        kinds: tuple[tuple[tuple[int, int], ...], ...],
    ) -> None:
        batch, plan, job, shots = self._batch, self._plan, arrived.job, arrived.shots
        held = [stored for row in slices for stored in row]
        models = [plan.slices[number] for row in kinds for number, _ in row]
        events = unpacked(
            batch,
            shots,
            [(stored, model.detectors) for stored, model in zip(held, models, strict=True)],
        )
        widths = {need: plan.tasks[need.task].layout.width for need in job.needs}
        boundaries = {
            need: unpacked(batch, shots, [(self._inputs.boundaries[need], width)])
            for need, width in widths.items()
        }
        arrived = arrived._replace(
            time=reduce(later, (stored.time for stored in held), arrived.time)
        )
        if job.commits:
            counted = (
                batch.expand(shots, events.sum(axis=1, dtype=np.int64))
                if self._settings.timing.event
                else 0
            )
            arrived = arrived._replace(
                charge=JobSize(sum(model.is_round for model in models), events.shape[1], counted)
            )
        inputs = JobInputs(kinds, events, boundaries)
        solution = self._tiers.solve(job, inputs, False)
        needs = [self._times.row(need) for need in job.needs]
        if job.commits:
            self._commit(arrived, job.commits, solution, needs)
        else:
            self._answer(arrived, solution, needs, partial(self._solve_again, job, inputs))

    def _solve_again(self, job: DecodingJob, inputs: JobInputs, rows: NDArray[np.intp]) -> Solution:
        boundaries = {need: bits[rows] for need, bits in inputs.boundaries.items()}
        return self._tiers.solve(
            job, JobInputs(inputs.kinds, inputs.events[rows], boundaries), True
        )

    def _fail_unexplained(self, members: NDArray[np.intp], solution: Solution) -> None:
        self._fail(from_members(members[solution.unexplained]), UNEXPLAINED)

    def _commit(
        self, arrived: ArrivedJob, commits: Boundary, solution: Solution, needs: list[int]
    ) -> None:
        batch, shots = self._batch, arrived.shots
        members = batch.members(shots)
        self._fail_unexplained(members, solution)
        self._inputs.boundaries[commits].put(
            batch, HeldWords(shots, NEVER, as_words(batch, members, solution.outputs))
        )
        self._commits[commits.task].add(commits.slices)
        for notice in self._urgent[commits.task]:
            self._urge_window(commits, notice)
        cost: Values = WITHOUT_WORKER
        if self._plan.has_timed_windows and self._commits_a_round(arrived.job, commits, shots):
            cost = self._cost(self._settings.timing, arrived, solution)
            self._add("round_ticks", shots, batch.expand(shots, cost))
        self._queue(
            _Queued(arrived.job, arrived.origin, self._discards(members, solution)),
            arrived,
            cost,
            commits,
            needs,
        )

    def _commits_a_round(self, job: DecodingJob, commits: Boundary, shots: Shots) -> bool:
        """Returns False for a window of gates alone, which passes its boundary on for free."""
        (committed,) = (reading for reading in job.readings if reading.task == commits.task)
        indices = range(committed.first, min(committed.end, commits.slices))
        held = (self._inputs.slices[Boundary(committed.task, index)] for index in indices)
        return any(
            self._plan.slices[Agreement(self._batch, shots).value(stored.slice)].is_round
            for stored in held
        )

    def _discards(self, members: NDArray[np.intp], solution: Solution) -> dict[int, Column]:
        discarded = from_members(members[solution.discarded])
        return {messages.DISCARD: self._batch.where(discarded, 1, 0)} if discarded else {}

    def _answer(
        self,
        arrived: ArrivedJob,
        solution: Solution,
        needs: list[int],
        solve_again: Callable[[NDArray[np.intp]], Solution],
    ) -> None:
        batch, settings, number = self._batch, self._settings, arrived.job.request or 0
        shots, members = arrived.shots, batch.members(arrived.shots)
        observables, kept = self._plan.requests[number].observables, ~solution.unexplained
        self._fail_unexplained(members, solution)
        cost, least = self._cost(settings.timing, arrived, solution), np.full(len(members), np.inf)
        if solution.gaps_db is not None:
            least = solution.gaps_db.min(axis=1, initial=np.inf)
            for observable, gaps in zip(observables, solution.gaps_db.T, strict=True):
                row = self._gaps.setdefault(observable, np.full(batch.count, -1))
                row[members] = (gaps + 0.0).view(np.int64)
        self._add("verdicts", shots, len(observables))
        self._count_request(number, shots, batch.expand(shots, cost))
        doubtful = (
            np.flatnonzero(kept & (least < settings.below_db))
            if settings.strong_timing
            else members[:0]
        )
        escalated, first = from_members(members[doubtful]), ("request", number, False)
        if len(doubtful) and solution.gaps_db is not None:
            strong = solve_again(doubtful)
            is_doubtful = solution.gaps_db[doubtful] < settings.below_db
            self._fail_unexplained(members[doubtful], strong)
            solution.outputs[doubtful] = np.where(
                is_doubtful, strong.outputs, solution.outputs[doubtful]
            )
            solution.discarded[doubtful] |= strong.discarded
            self._add("escalated", escalated, batch.expand(escalated, is_doubtful.sum(axis=1)))
        answer = self._discards(members, solution) | self._answer_words(
            number, members, solution, least
        )
        for part, words in ((shots ^ escalated, answer), (escalated, {})):
            if part:
                part_cost = batch.compress(part, batch.expand(shots, cost))
                self._queue(
                    _Queued(arrived.job, arrived.origin, words),
                    arrived._replace(shots=part),
                    part_cost,
                    first,
                    needs,
                )
        if escalated and settings.strong_timing:
            again = arrived._replace(shots=escalated)
            queued = _Queued(arrived.job, arrived.origin, answer, is_strong=True)
            cost = self._cost(settings.strong_timing, again, strong)
            self._queue(queued, again, cost, ("request", number, True), [self._times.row(first)])

    def _count_request(self, number: int, shots: Shots, ticks: Column) -> None:
        """Adds a request's time to the load. Without timed windows, it pays for the rounds."""
        for_rounds: Column = 0
        if not self._plan.has_timed_windows:
            for_rounds = later(ticks - round(self._settings.timing.job), 0)
            self._add("round_ticks", shots, for_rounds)
        if not self._plan.requests[number].is_final:
            self._add("request_ticks", shots, ticks - for_rounds)

    def _answer_words(
        self, number: int, members: NDArray[np.intp], solution: Solution, least: NDArray[np.float64]
    ) -> dict[int, Column]:
        observables = self._plan.requests[number].observables
        first = REQUEST + ANSWER_WORDS * (number + 1)
        words = defaultdict[int, NDArray[np.uint32]](lambda: np.zeros(self._batch.count, np.uint32))
        for observable, flips in zip(observables, solution.outputs.T, strict=True):
            words[observable // WORD_BITS][members] |= (
                flips.astype(np.uint32) << observable % WORD_BITS
            )
        if self._settings.min_gap_db is not None:
            words[DOUBT_WORD][members] = least < self._settings.min_gap_db
        return {first + index: from_words(words[index]) for index in sorted(words)}

    def _cost(self, timing: DecoderTiming, arrived: ArrivedJob, solution: Solution) -> Values:
        """Returns a job's ticks. A time that the decoder reports replaces the rack file's."""
        rounds, detectors, events = (
            self._batch.compress(arrived.shots, amount) for amount in arrived.charge
        )
        ticks = (
            timing.job + timing.round * rounds + timing.detector * detectors + timing.event * events
        )
        if solution.spent is not None:
            ticks = np.where(solution.spent < 0, ticks, solution.spent)
        whole = np.rint(np.minimum(ticks, HORIZON)).astype(np.int64)
        return whole if whole.ndim else int(whole)

    def _queue(
        self,
        queued: _Queued,
        arrived: ArrivedJob,
        cost: Values,
        result: tuple[object, ...],
        needs: list[int],
    ) -> None:
        batch, shots = self._batch, arrived.shots
        origin, ready = (batch.compress(shots, times) for times in (arrived.origin, arrived.time))
        members, row = batch.members(shots), self._times.row(result)
        self._pools[queued.is_strong].add(
            QueuedJob(len(self._queued), members, origin, ready, cost, row, needs)
        )
        self._queued.append(queued)

    def _finish(self, started: StartedJob, oldest: NDArray[np.int64]) -> list[Burst]:
        """Notes a job's time, and returns its messages for the processor."""
        batch, shots, queued = self._batch, from_members(started.members), self._queued[started.job]
        start, end = batch.expand(shots, started.start), batch.expand(shots, started.end)
        origins = batch.compress(shots, queued.origin)
        oldest[started.members] = np.minimum(oldest[started.members], origins)
        if queued.job.commits:
            held = self._inputs.boundaries[queued.job.commits]
            held.time = batch.where(shots, end, held.time)
        if queued.job.request is not None or (started.end > started.start).any():
            stage = "strong_decoder" if queued.is_strong else "decoder"
            task = queued.job.commits.task if queued.job.commits else -1 - (queued.job.request or 0)
            self._log.stage(
                stage, shots, start, end - start, Burst(0, 0, task, int(started.worker[0]), 0)
            )
            self._add("strong_ticks" if queued.is_strong else "busy_ticks", shots, end - start)
            self._counts["last_job_end"] = later(
                self._counts["last_job_end"], batch.where(shots, end, 0)
            )
        answers = (
            (address, word, shots & ~self._failed) for address, word in queued.answer.items()
        )
        return [
            Burst(told, end, address, word, queued.origin)
            for address, word, live in answers
            if (told := select(word, live) if address == messages.DISCARD else live)
        ]


def _order_of(job: DecodingJob) -> tuple[int, ...]:
    """Windows come in the order of their tasks and boundaries, and then requests in theirs."""
    return (0, *job.commits) if job.commits else (1, job.request or 0)


def _kinds(
    slices: list[list[HeldWords]], shots: Agreement
) -> tuple[tuple[tuple[int, int], ...], ...]:
    return tuple(
        tuple((shots.value(held.slice), shots.value(held.case)) for held in row) for row in slices
    )
