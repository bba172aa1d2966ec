"""Implements the processor of a program of tasks, which runs a thread for each task."""

import heapq
from collections import defaultdict
from functools import partial, reduce
from itertools import chain

from emulator.instruments.bit_rows import BitRows
from emulator.instruments.latency import LatencyLog
from emulator.instruments.loaded_program import LoadedProgram
from emulator.instruments.reports import InstrumentReport, Stall
from emulator.instruments.settings import ProcessorSettings
from emulator.instruments.tasks.dispatcher import Dispatcher
from emulator.instruments.tasks.messages import DISCARD
from emulator.instruments.tasks.playing_time import PlayedTask, playing_time
from emulator.instruments.tasks.thread import SharedState, Thread
from protocol.batches.batch import Batch
from protocol.batches.column import Column, later, sooner
from protocol.batches.shots import Shots, select
from protocol.wire.clock import NEVER
from protocol.wire.frames import Burst, Turn
from protocol.wire.message import (
    DECODED_WORDS,
    EVENTS,
    INPUT,
    ORDER_WORD,
    REQUEST,
    RESULTS,
    TRIGGER,
    kind_of,
    words_for,
)

# A shot is deadlocked, as after a lost message, if it makes no progress for so many turns. A
# message passes from the processor to a node, on to another, and back, in fewer.
_DEADLOCK_TURNS = 8


class TaskProcessor:
    """Runs one batch. The turn that `step` returns has a turn for each listener in its `routed`."""

    def __init__(
        self, name: str, settings: ProcessorSettings, program: LoadedProgram, batch: Batch
    ) -> None:
        assert settings.circuit
        assert settings.circuit.threads
        self._name, self._settings, self._program, self._batch = name, settings, program, batch
        self._tables = tables = settings.circuit.threads
        self._addresses = dict(tables.addresses) | {INPUT: INPUT, ORDER_WORD: ORDER_WORD}
        shots_where_true = defaultdict[int, Shots](int)

        def where(node: int, shots: Shots) -> Shots:
            return program.logic.among(
                node, shots, lambda variable: shots_where_true[variable] & shots
            )

        self._dispatcher = Dispatcher(tables, batch, where)
        log = LatencyLog(batch, settings.events)
        self._shared = SharedState(
            batch, settings.circuit, tables, log, shots_where_true, self._dispatcher
        )
        self._successors = defaultdict[int, list[int]](list)
        for number, task in enumerate(tables.tasks):
            for earlier in task.predecessors:
                self._successors[earlier].append(number)
        self._last_tasks = [n for n in range(len(tables.tasks)) if n not in self._successors]
        self._threads: dict[int, Thread] = {}
        self._running = {n for n, task in enumerate(tables.tasks) if not task.predecessors}
        self._stopped: Shots = 0  # that a thread has failed or discarded
        self._discarded: Shots = 0
        self._finished: Shots = 0
        self._promise: Column = 0  # no thread makes a further message for a node before this
        self._reported: Column = NEVER  # no job that the nodes know of ends before this
        self._unanswered_turns: Column = 0  # in a row, in which nothing came nearer to an answer
        self._still_turns: Column = 0  # in a row, in which nothing happened at all

    def step(self, turns: list[Turn]) -> Turn:
        batch, tables, shared = self._batch, self._tables, self._shared
        out, before = turns[0].relay(self._name, []), (self._promise, self._reported)
        heard, progressed = self._receive(turns)
        shared.no_answer_before = sooner(
            self._reported + 2 * tables.link, self._promise + tables.least_job
        )
        shared.may_get_answer = select(self._unanswered_turns < _DEADLOCK_TURNS, batch.all)
        words = {name: list[Burst]() for name in tables.sequencers}
        for bursts in words.values() if out.number == 0 else ():
            bursts.append(Burst(out.live, 0, TRIGGER, out.segment, 0))
        ran, progressed_in_threads = self._run_threads(out, words)
        self._finish(out)
        out.waiting = batch.all ^ self._finished
        for turn in turns:
            out.waiting |= turn.waiting
        self._dispatcher.give_out_windows()
        unsent = self._dispatcher.earliest()
        no_end_before = self._make_promise(unsent)
        for_nodes = self._dispatcher.release(self._promise)
        progressed |= progressed_in_threads | select(unsent < shared.latest_ask + 1, batch.all)
        changed = select((self._promise != before[0]) | (self._reported != before[1]), batch.all)
        self._unanswered_turns = batch.where(progressed, 0, self._unanswered_turns + 1)
        self._still_turns = batch.where(heard | ran | changed, 0, self._still_turns + 1)
        # The device goes on with a shot, and with its idle blocks, for as long as it has a `wake`.
        going_on = select(
            self._still_turns < _DEADLOCK_TURNS, shared.may_get_answer & ~self._finished
        )
        out.clock, out.wake = NEVER, batch.where(going_on & ~self._stopped, no_end_before, NEVER)
        out.routed = {name: out.relay(self._name, bursts) for name, bursts in words.items()}
        # Other shots may keep the batch going, and must not let this one's jobs come any further.
        clock = batch.where(going_on, self._clock_for_nodes(for_nodes), 0)
        clock = batch.where(self._stopped | self._finished, NEVER, clock)
        for name, bursts in zip(tables.decoders, for_nodes, strict=True):
            out.routed[name] = out.relay(self._name, bursts)
            out.routed[name].clock = clock
        return out

    def _receive(self, turns: list[Turn]) -> tuple[Shots, Shots]:
        """Returns the shots that got any message, and those that came nearer to an answer."""
        batch, shared, heard, progressed = self._batch, self._shared, 0, 0
        from_nodes = turns[-len(self._tables.decoders) :]
        clocks = reduce(sooner, (turn.clock for turn in from_nodes))
        unknown = select(clocks < NEVER, batch.all)
        self._reported = batch.where(unknown, later(clocks - 2 * self._tables.link, 0), NEVER)
        for turn in from_nodes:  # a node's `wake` is when the oldest job that it works on was due
            progressed |= select(turn.wake < shared.latest_ask + 1, batch.all)
        for burst in (burst for turn in turns for burst in turn.bursts):
            heard |= burst.shots
            if kind_of(burst.address) == RESULTS:
                shared.results[burst.address].put(burst)
            elif burst.address == DISCARD:
                self._discarded |= burst.shots & ~self._stopped
                self._stopped |= burst.shots
            elif kind_of(burst.address) == REQUEST:
                progressed |= burst.shots
                self._keep_answer(burst)
        return heard, progressed

    def _keep_answer(self, word: Burst) -> None:
        if known := self._shared.answers.get(word.address):
            where = partial(self._batch.where, known.shots)
            columns = where(known.time, word.time), where(known.data, word.data)
            origin = where(known.origin, word.origin)
            word = Burst(known.shots | word.shots, columns[0], word.address, columns[1], origin)
        self._shared.answers[word.address] = word

    def _run_threads(self, out: Turn, words: dict[str, list[Burst]]) -> tuple[Shots, Shots]:
        """Runs the threads in the file's order, in which no thread enables an earlier one.

        Returns the shots in which any sent a word, and those in which a task made real progress.
        """
        heap, self._running, ran, progressed = sorted(self._running), set(), 0, 0
        queued = {*heap}
        while heap:
            thread = self._thread(number := heapq.heappop(heap))
            ended, times = (
                thread.ended.shots,
                [(group.shots, group.now) for group in thread.blocked],
            )
            started = self._start_where_due(thread)
            for group in thread.blocked:
                group.shots &= ~self._stopped
            thread.blocked, thread.awaiting = [group for group in thread.blocked if group.shots], 0
            thread.run(out)
            self._stopped |= thread.failed
            self._discarded |= thread.decisions.discarded
            moved = started | thread.ended.shots ^ ended | self._moved_on(thread, times)
            ran |= moved
            progressed |= 0 if thread.table.is_idle else moved & ~thread.ordered_ahead
            for burst in thread.outbox.bursts:
                for name in thread.table.sequencers:
                    words[name].append(burst._replace(address=self._addresses[burst.address]))
            thread.outbox.bursts.clear()
            if thread.blocked:
                self._running.add(number)
            for later_task in self._successors[number] if thread.ended.shots != ended else ():
                if later_task not in queued:
                    queued.add(later_task)
                    heapq.heappush(heap, later_task)
        return ran, progressed

    def _thread(self, number: int) -> Thread:
        if number not in self._threads:
            self._threads[number] = Thread(number, self._settings, self._program, self._shared)
        return self._threads[number]

    def _start_where_due(self, thread: Thread) -> Shots:
        shots = self._batch.all & ~thread.started & ~self._stopped
        for number in thread.table.predecessors:
            shots &= self._threads[number].ended.shots if number in self._threads else 0
        if shots:
            thread.start(shots, self._threads)
        return shots

    def _moved_on(self, thread: Thread, times: list[tuple[Shots, Column]]) -> Shots:
        """Returns the shots in which a thread is now held up at a later time than before."""
        before, moved = self._batch.join(times, NEVER), 0
        for group in thread.blocked:
            moved |= select(group.now > before, group.shots)
        return moved

    def _finish(self, out: Turn) -> None:
        """Gives the host the decoded observables of the shots that are now over."""
        shared, over = self._shared, self._batch.all & ~self._stopped
        for number in self._last_tasks:
            over &= self._threads[number].ended.shots if number in self._threads else 0
        out.bursts, shared.variables = shared.variables, []
        if shots := over & ~self._finished:
            for index in range(max(words_for(shared.tables.observables), 1)):
                word = shared.decoded.get(index, 0)
                out.bursts.append(Burst(shots, 0, DECODED_WORDS + index, word, 0))
        self._finished |= over

    def _make_promise(self, unsent: Column) -> Column:
        """Sets `_promise`. Returns a time before which no running task, but an idle one, ends."""
        batch, least_job = self._batch, self._tables.least_job
        times: dict[bool, Column] = {False: NEVER, True: NEVER}  # by whether the thread is idle
        awaiting = 0
        for thread in map(self._threads.__getitem__, self._running):
            awaiting |= thread.awaiting
            held = ((group.shots & ~thread.awaiting, group.now) for group in thread.blocked)
            is_idle = thread.table.is_idle
            times[is_idle] = sooner(times[is_idle], batch.join(held, NEVER))
        next_message = sooner(sooner(times[False], times[True]) + self._settings.store, NEVER)
        answer = sooner(self._reported, sooner(unsent, next_message) + least_job)
        answer = batch.where(awaiting, answer, NEVER)
        self._promise = batch.where(self._stopped, NEVER, sooner(next_message, answer))
        no_end_before = sooner(times[False], answer)
        return batch.where(select(no_end_before < NEVER, batch.all), no_end_before, 0)

    def _clock_for_nodes(self, for_nodes: list[list[Burst]]) -> Column:
        """Returns the promise, which with several nodes also covers what they send each other."""
        clock = self._promise
        for burst in (burst for bursts in for_nodes for burst in bursts if len(for_nodes) > 1):
            if kind_of(burst.address) != EVENTS:
                clock = sooner(clock, self._batch.where(burst.shots, burst.time, NEVER))
        return sooner(clock, self._reported) if len(for_nodes) > 1 else clock

    def counts(self) -> dict[tuple[str, int], Column]:
        """Returns what each shot's record has of its path, playing times and detection events."""
        dispatcher = self._dispatcher
        counts = {("passes", column): passes for column, passes in enumerate(dispatcher.passes)}
        by_node: list[list[PlayedTask]] = [[] for _ in self._tables.decoders]
        for number, thread in self._threads.items() if self._finished else ():
            # The readouts' own times count, as a slow link holds the thread up and not the qubits.
            times = thread.first_origin, thread.ended.unit.origin
            played = PlayedTask(*times, len(thread.table.sequencers))
            if (model := self._tables.plan.tasks[number]).uses:  # a mere request plays nothing
                by_node[model.node].append(played)
        for node, tasks in enumerate(by_node):
            counts["node_playing_ticks", node] = playing_time(tasks, self._batch, self._finished)
        counts["playing_ticks", 0] = playing_time([*chain(*by_node)], self._batch, self._finished)
        return counts | {("events", 0): dispatcher.events, ("detectors", 0): dispatcher.detectors}

    def events(self) -> BitRows | None:
        return self._dispatcher.detections() if self._tables.keeps_events else None

    def report(self, live: Shots) -> InstrumentReport:
        report = self._shared.latencies.report()
        for number, thread in sorted(self._threads.items()):
            line = self._tables.tasks[number].line
            for stall in thread.stalls(live) if thread.blocked or thread.failed else ():
                reason = f"{stall.reason}, in the task of line {line}"
                report.stalls.append(Stall(kind=stall.kind, reason=reason, shots=stall.shots))
        if self._discarded:
            report.discarded = self._batch.pack(self._discarded)
        return report
