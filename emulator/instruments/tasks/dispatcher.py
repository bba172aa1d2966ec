"""Sends each task's rounds from the processor to its node, and gives out the jobs."""

import heapq
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cache, partial, reduce
from typing import NamedTuple

from emulator.common.loops import unroll
from emulator.decoding.tasks.plan import FINAL, Boundary
from emulator.instruments.bit_rows import BitRows
from emulator.instruments.engines import ones
from emulator.instruments.settings import ThreadTables
from emulator.instruments.tasks import messages
from emulator.instruments.tasks.agreement import in_agreement
from emulator.instruments.tasks.history import JobSize, TaskHistory
from emulator.instruments.tasks.node_links import NodeOutbox
from emulator.instruments.tasks.planning import JobPlanner, Lacking, PlannedJob
from protocol.batches.batch import Batch
from protocol.batches.column import Column, sooner
from protocol.batches.shots import Shots, select
from protocol.wire.clock import NEVER
from protocol.wire.frames import Burst
from protocol.wire.message import EVENTS, ROUND, SECTION


class _Position:
    """Records how far a thread has come among its slices, with one pass of each section."""

    next: Column = 0
    section_end: Column = 0


class _Ask(NamedTuple):
    """Holds a request that is not yet a job, or a thread's notice that it waits for one."""

    request: int
    shots: Shots
    time: Column
    origin: Column = 0


class Dispatcher:
    """Serves one batch. `where` gives those of some shots in which a node of the logic is 1.

    Attributes:
        passes: By the column of a section, how often each shot has played it.
        events: Each shot's count of detection events.
    """

    def __init__(
        self, tables: ThreadTables, batch: Batch, where: Callable[[int, Shots], Shots]
    ) -> None:
        self._tables, self._plan, self._batch, self._where = tables, tables.plan, batch, where
        self._history = cache(lambda task: TaskHistory(batch))
        self._order = cache(lambda task: unroll(self._plan.tasks[task].order))
        self._sections = cache(
            lambda task: {n: span for n, *span in self._plan.tasks[task].sections}
        )
        self._positions = defaultdict[int, _Position](_Position)
        self._planner = JobPlanner(self._plan, self._history)
        self._outboxes = [NodeOutbox(batch, queues) for queues in tables.has_link_queues]
        self._changed = set[int]()  # the tasks that have come further in this turn
        self._lacking = defaultdict[int, set[int]](set)  # by task, those whose windows wait for it
        self._asks: list[_Ask] = []
        self._waits: list[_Ask] = []
        self._needs = defaultdict[int, list[tuple[Shots, tuple[Boundary, ...]]]](list)  # by request
        self._forwarded: dict[tuple[int, int], Column] = {}  # when, by the order's address and data
        self._rows = defaultdict[int, BitRows](partial(BitRows, batch))
        self.passes: list[Column] = [0] * len(tables.waiting_columns)
        self.events: Column = 0
        self.detectors: Column = 0

    def enter(self, task: int, shots: Shots, time: Column, section: int) -> None:
        """Begins a pass of a section."""
        batch, position = self._batch, self._positions[task]
        self.finish_section(task, shots, time)
        start, end = self._sections(task).get(section, (0, 0))
        position.next = batch.where(shots, start, position.next)
        position.section_end = batch.where(shots, end, position.section_end)
        if (column := self._tables.columns[section]) is not None:
            passes = self.passes[column] + 1 if self._tables.waiting_columns[column] else 1
            self.passes[column] = batch.where(shots, passes, self.passes[column])

    def finish_section(self, task: int, shots: Shots, time: Column) -> None:
        """Sends the slice that follows a section's last round, if it has one."""
        position = self._positions[task]
        if left := select(position.next < position.section_end, shots):
            self.add_slice(task, left, time, [])

    def add_slice(self, task: int, shots: Shots, time: Column, events: list[Column]) -> None:
        """Sends a task's next slice. `events` are the words of its round."""
        batch, model, position = self._batch, self._plan.tasks[task], self._positions[task]
        history, count = self._history(task), sum(map(ones, events), start=0)
        for place, alike in batch.partition(shots, position.next):
            use = model.uses[self._order(task)[place]]
            slice_, case = self._plan.slices[use.slice], self._case(use.conditions, alike)
            for index, at_index in batch.partition(alike, history.slices.count):
                history.add_slice(
                    at_index, index, time, JobSize(int(slice_.is_round), slice_.detectors, count)
                )
                words = [(EVENTS + number, word) for number, word in enumerate(events)]
                words += (SECTION + use.slice, case), (ROUND + task, index)
                self._outboxes[model.node].put(at_index, time, time, words)
            self.detectors = batch.where(alike, self.detectors + slice_.detectors, self.detectors)
            if self._tables.keeps_events:
                self._rows[task].append(alike, dict(enumerate(events)), slice_.detectors)
        position.next = batch.where(shots, position.next + 1, position.next)
        self.events = batch.where(shots, self.events + count, self.events)
        self._changed.add(task)

    def _case(self, conditions: tuple[int, ...], shots: Shots) -> Column:
        case: Column = 0
        for bit, node in enumerate(conditions):
            case = case + self._batch.where(self._where(node, shots), 1 << bit, 0)
        return case

    def end(self, task: int, shots: Shots, time: Column) -> None:
        self.finish_section(task, shots, time)
        self._history(task).end(shots, time)
        self._changed.add(task)

    def ask(self, request: int, shots: Shots, time: Column, origin: Column) -> None:
        self._asks.append(_Ask(request, shots, time, origin))

    def wait_for(self, request: int, shots: Shots, time: Column) -> None:
        if self._tables.is_critical_first:
            self._waits.append(_Ask(request, shots, time))

    def detections(self) -> BitRows:
        """Returns each shot's detection events, with the tasks in the file's order."""
        return BitRows.joined(self._batch, [self._rows[task] for task in sorted(self._rows)])

    def give_out_windows(self) -> None:
        """Gives out each window whose buffer is now in. One may let later tasks' follow."""
        due = {task for changed in self._changed for task in self._lacking.pop(changed, ())}
        heap = sorted(due | self._changed)
        self._changed, previous = set(), None
        while heap:
            if (task := heapq.heappop(heap)) != previous and self._give_out_windows_of(task):
                for waiting in self._lacking.get(task, ()):
                    if waiting > task:
                        heapq.heappush(heap, waiting)
            previous = task

    def _give_out_windows_of(self, task: int) -> bool:
        """Returns whether the task's last window was among them, in any shot."""
        batch, history = self._batch, self._history(task)
        shots, before = batch.all ^ history.committed, history.committed
        while shots:
            outcomes = [*in_agreement(batch, shots, partial(self._planner.next_window, task))]
            for agreeing, planned in outcomes:
                if isinstance(planned, Lacking):
                    shots ^= agreeing
                    if planned.task is not None:
                        self._lacking[planned.task].add(task)
                    continue
                self._send(self._plan.tasks[task].node, agreeing, planned, planned.time)
                ((index, _),) = batch.partition(agreeing, history.windows.count)
                history.windows.append(agreeing, index, planned.time)
                if planned.job.commits == (task, FINAL):
                    shots, history.committed = shots ^ agreeing, history.committed | agreeing
                    history.commit_time = batch.where(agreeing, planned.time, history.commit_time)
        return history.committed != before

    def earliest(self) -> Column:
        """Returns the time of each shot's earliest message or request that has not yet left."""
        asked = (self._batch.where(ask.shots, ask.time, NEVER) for ask in self._asks)
        return reduce(sooner, [*asked, *(outbox.earliest() for outbox in self._outboxes)])

    def release(self, promise: Column) -> list[list[Burst]]:
        """Returns each node's messages. No thread sends another round before `promise`."""
        batch, asks, self._asks = self._batch, self._asks, []
        for ask in sorted(asks, key=lambda ask: ask.request):
            due = select(ask.time < promise + 1, ask.shots)
            if due != ask.shots:
                self._asks.append(ask._replace(shots=ask.shots ^ due))
            plan = partial(self._planner.request, ask.request, ask.time)
            for shots, planned in [*in_agreement(batch, due, plan)]:
                self._send(self._plan.requests[ask.request].node, shots, planned, ask.origin)
                self._needs[ask.request].append((shots, planned.job.needs))
                for task, slices in planned.charged:
                    history = self._history(task)
                    history.charged = batch.where(shots, slices, history.charged)
        self._announce_waits()
        return [outbox.take(promise) for outbox in self._outboxes]

    def _announce_waits(self) -> None:
        """Tells the nodes which jobs a waiting task depends on, once its request is a job."""
        waits, self._waits = self._waits, []
        for wait in sorted(waits, key=lambda wait: wait.request):
            left = wait.shots
            for planned, needs in self._needs[wait.request]:
                if shots := planned & left:
                    left ^= shots
                    self._tell(
                        wait,
                        shots,
                        self._plan.requests[wait.request].node,
                        messages.AWAITED + wait.request,
                        0,
                    )
                    self._urge(wait, shots, needs if self._plan.has_timed_windows else ())
            if left:
                self._waits.append(wait._replace(shots=left))

    def _urge(self, wait: _Ask, shots: Shots, needs: tuple[Boundary, ...]) -> None:
        left = [(need, shots) for need in needs]
        while left:
            (task, slices), among = left.pop()
            history, model = self._history(task), self._plan.tasks[task]
            if new := select(history.urged < slices, among):
                if first_time := select(history.urged == 0, new):
                    left += ((Boundary(source, FINAL), first_time) for source, _ in model.inputs)
                history.urged = self._batch.where(new, slices, history.urged)
                self._tell(wait, new, model.node, messages.URGENT + task, slices)

    def _tell(self, wait: _Ask, shots: Shots, node: int, address: int, data: int) -> None:
        self._outboxes[node].put(shots, wait.time, wait.time, [(address, data)])

    def _send(self, node: int, shots: Shots, planned: PlannedJob, origin: Column) -> None:
        """Sends a job to a node, and has the other nodes forward what it needs of them."""
        job, time, charge, _ = planned
        for holder, address, place in self._held_elsewhere(node, planned):
            order = address, node << messages.NODE_SHIFT | place
            earlier = self._forwarded.get(order, NEVER)
            if new := select(time < earlier, shots):
                self._forwarded[order] = self._batch.where(new, time, earlier)
                self._outboxes[holder].put(new, time, origin, [order])
        described = messages.described(job)
        words: list[tuple[int, Column]] = [*described.items()]
        words += ((messages.CHARGE + number, amount) for number, amount in enumerate(charge or ()))
        words.append((messages.JOB, messages.checksum(described)))
        self._outboxes[node].put(shots, time, origin, words)

    def _held_elsewhere(self, node: int, planned: PlannedJob) -> Iterator[tuple[int, int, int]]:
        """Yields each other node that has an input of a job, with the order that forwards it."""
        tasks = self._plan.tasks
        for task, first, end, _, _ in planned.job.readings:
            for index in range(first, end) if tasks[task].node != node else ():
                yield tasks[task].node, messages.FORWARD_SLICE + task, index
        for task, slices in planned.job.needs:
            if tasks[task].node != node:
                yield tasks[task].node, messages.FORWARD_BOUNDARY + task, slices
