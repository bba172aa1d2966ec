"""Implements one task's thread, which runs that task's part of the processor's program."""

from collections import defaultdict
from dataclasses import dataclass, field
from functools import reduce

from emulator.instruments.decisions import FELL_BEHIND, Decisions, Group
from emulator.instruments.inbox import Inbox
from emulator.instruments.interpreter import Interpreter
from emulator.instruments.latency import LatencyLog
from emulator.instruments.loaded_program import LoadedProgram
from emulator.instruments.outbox import Outbox
from emulator.instruments.parities import xor_words
from emulator.instruments.processor_registers import Registers, Words, bit_of, with_bit
from emulator.instruments.settings import CircuitTables, ProcessorSettings, ThreadTables
from emulator.instruments.shot_groups import ShotGroup, join
from emulator.instruments.tasks.dispatcher import Dispatcher
from emulator.instruments.wide_functions import WideFunctions
from protocol.batches.batch import Batch
from protocol.batches.column import Column, later
from protocol.batches.shots import Shots, select
from protocol.isa.instructions import Instruction, Op
from protocol.wire.clock import NEVER
from protocol.wire.frames import Burst
from protocol.wire.message import EVENTS, INDEX, RESULTS, ROUND, SECTION, kind_of


@dataclass
class SharedState:
    """Holds what the threads of one batch have in common."""

    batch: Batch
    tables: CircuitTables
    threads: ThreadTables
    latencies: LatencyLog
    ones: defaultdict[int, Shots]  # by variable of the program's logic
    dispatcher: Dispatcher
    results: defaultdict[int, Inbox] = field(default_factory=lambda: defaultdict(Inbox))
    answers: dict[int, Burst] = field(default_factory=dict)  # the first word to each address
    parities: Words = field(
        default_factory=dict
    )  # of the observables, over the tasks that are over
    decoded: Words = field(default_factory=dict)
    ask_times: dict[int, Column] = field(default_factory=dict)  # by request
    asked_parities: dict[int, Words] = field(default_factory=dict)  # likewise
    variables: list[Burst] = field(default_factory=list)  # that were set in this turn
    latest_ask: Column = -1
    no_answer_before: Column = 0  # beside those that are in `answers`
    may_get_answer: Shots = 0  # in which an answer that is not in may still come

    def merged(self, shots: Shots, new: Words, old: Words) -> Words:
        """Returns words that are `new` in those shots, and otherwise as before."""
        return old | {n: self.batch.where(shots, word, old.get(n, 0)) for n, word in new.items()}

    def with_parities(self, added: Words) -> Words:
        """Returns the observables' parities, with what a running thread has added to them."""
        return self.parities | {n: xor_words(w, self.parities.get(n, 0)) for n, w in added.items()}


class Thread(Interpreter[Registers]):
    """Runs one task for a batch.

    Attributes:
        started: The shots in which it has begun.
        first_origin: When the last readout before its start was made.
        ended: Its state in the shots in which it is over.
        awaiting: The shots in which it is held up by an answer that is not in.
        ordered_ahead: Those in which it has ordered its latest pass with the answer not yet in.
    """

    def __init__(
        self, number: int, settings: ProcessorSettings, program: LoadedProgram, shared: SharedState
    ) -> None:
        super().__init__(f"task {number}", program, shared.batch, Registers())
        self.number, self.table, self.shared = number, shared.threads.tasks[number], shared
        self.ready, self.latencies, self.store = [], shared.latencies, settings.store
        self.words = shared.results[RESULTS + self.table.first_word + shared.threads.words]
        self.outbox = Outbox(self.latencies, settings.forward)
        self.decisions = _ThreadDecisions(self)
        self.wide = WideFunctions(self, self.outbox, shared.tables, self.store, self.decisions)
        self.started: Shots = 0
        self.first_origin: Column = 0
        self.awaiting: Shots = 0
        self.ordered_ahead: Shots = 0
        self.ended = ShotGroup(0, Registers())

    def start(self, shots: Shots, threads: "dict[int, Thread]") -> None:
        """Begins in those shots, in which its predecessors among `threads` are over."""
        group = ShotGroup(shots, Registers(origin=0), self.table.entry, now=0, triggers=1)
        for earlier in map(threads.__getitem__, self.table.predecessors):
            group.now = later(group.now, earlier.ended.now)
            group.unit.origin = later(group.unit.origin, earlier.ended.unit.origin)
            self.wide.bits.inherit(shots, earlier.wide.bits)
        imports = ((slot, threads[n].ended.unit.wide, back) for slot, n, back in self.table.imports)
        self.wide.begin_record(group.unit.wide, [*imports])
        self.started |= shots
        self.first_origin = self.batch.where(shots, group.unit.origin, self.first_origin)
        self.ready.append(group)

    def execute(self, group: Group, instruction: Instruction) -> bool:
        if instruction.is_wide:
            return self.wide.execute(group, instruction)
        return self.fail(group, "a task's thread runs only the wide functions")

    def pause(self, group: Group) -> None:
        """Ends the task if the thread has jumped to 0, and adds its part to the observables."""
        if self.program.code[group.pc].op != Op.GOTO:
            return
        shared, wide = self.shared, group.unit.wide
        shared.dispatcher.end(self.number, group.shots, group.now + self.store)
        total = shared.with_parities(wide.parities)
        changed = {index: total[index] for index in wide.parities}
        shared.parities = shared.merged(group.shots, changed, shared.parities)
        group.pc, group.triggers, wide.parities, wide.decoded = 0, 0, {}, {}
        (self.ended,) = join(self.batch, [part for part in (self.ended, group) if part.shots])

    def loaded(self, group: Group, message: Burst) -> None:
        self.ready.append(group)

    def triggered(self, group: Group) -> None:
        """Does nothing, as a thread waits for no trigger."""


class _ThreadDecisions(Decisions):
    """Keeps each answer for all threads to read, as any of them may wait for a request."""

    def __init__(self, thread: Thread) -> None:
        self._thread, self._shared = thread, thread.shared
        super().__init__(thread, thread.outbox, thread.shared.tables, thread.store)
        self.inboxes, self._ones = thread.shared.results, thread.shared.ones
        self._events: list[Column] = []  # of the round that is being closed

    def take(self, group: Group, addresses: list[int]) -> list[Burst]:
        if kind_of(addresses[0]) == RESULTS:
            return super().take(
                group, [address + self._thread.table.first_word for address in addresses]
            )
        if lacking := self._unanswered(group.shots, addresses):
            self._thread.awaiting |= lacking
            self._processor.block(group.fork(lacking))
        return [
            self._shared.answers[address].only(group.shots) for address in addresses if group.shots
        ]

    def _unanswered(self, shots: Shots, addresses: list[int]) -> Shots:
        answered = shots
        for address in addresses:
            answered &= (
                self._shared.answers[address].shots if address in self._shared.answers else 0
            )
        return shots ^ answered

    def tell_decoder(self, group: Group, address: int, data: Column) -> None:
        dispatcher, task, time = (
            self._shared.dispatcher,
            self._thread.number,
            group.now + self._store,
        )
        if (kind := kind_of(address)) == EVENTS:
            self._events.append(data)
        elif kind == ROUND:
            dispatcher.add_slice(task, group.shots, time, self._events)
            self._events = []
        elif kind == SECTION:
            dispatcher.enter(task, group.shots, time, address & INDEX)
        else:
            self._shared.variables.append(Burst(group.shots, time, address, data, 0))
            self._shared.latencies.event(
                "variable", group.shots, time, time, self._shared.variables[-1]
            )

    def ask(self, group: Group, number: int) -> bool:
        shared, time = self._shared, group.now + self._store
        if shots := self.where(group, self._tables.requests[number].guard):
            shared.dispatcher.finish_section(self._thread.number, shots, time)
            shared.dispatcher.ask(number, shots, time, group.unit.origin)
            parities = shared.with_parities(group.unit.wide.parities)
            asked = {index: parities.get(index, 0) for index in self._words_of(number)}
            earlier = shared.asked_parities.get(number, {})
            shared.asked_parities[number] = shared.merged(shots, asked, earlier)
            shared.latest_ask = later(shared.latest_ask, self._batch.where(shots, time, -1))
            earlier_times = shared.ask_times.get(number, NEVER)
            shared.ask_times[number] = self._batch.where(shots, time, earlier_times)
        return True

    def collect(self, group: Group, number: int) -> bool:
        if not (shots := self.where(group, self._shared.threads.standing_requests[number])):
            return True
        if shots != group.shots:
            self._go_on(group.fork(group.shots ^ shots))
        group.unit.wide.awaited += (number,)
        self._shared.dispatcher.wait_for(number, shots, group.now + self._store)
        return True

    def order_pass(self, group: Group, wait: int) -> bool:
        """Orders a pass, even without the answer if that is known to come too late for it."""
        thread, awaited = self._thread, group.unit.wide.awaited
        addresses = [address for request in awaited for address in self._words_of(request).values()]
        if lacking := self._unanswered(group.shots, addresses):
            self._order_without_answer(group.fork(lacking), wait)
        thread.ordered_ahead &= ~group.shots
        return bool(group.shots) and super().order_pass(group, wait)

    def _order_without_answer(self, group: Group, wait: int) -> None:
        shared, batch = self._shared, self._batch
        asks = (shared.ask_times.get(number, NEVER) for number in group.unit.wide.awaited)
        asked = reduce(later, (batch.where(select(at < NEVER, batch.all), at, -1) for at in asks))
        waited = group.now - asked
        is_overdue = (waited > self._tables.longest_waits[wait]) & (asked >= 0)
        if overdue := select(is_overdue, group.shots):
            self._processor.fail(group.fork(overdue), FELL_BEHIND)
        is_too_soon = (waited < shared.threads.least_job) & (asked >= 0)
        is_late = (group.now < shared.no_answer_before) | is_too_soon
        if late := select(is_late, group.shots & shared.may_get_answer):
            self._thread.ordered_ahead |= late
            self.order_again(group.fork(late))
        if group.shots:
            self._processor.block(group)

    def _values(self, group: Group, request: int, flips: Words) -> Words:
        shared = self._shared
        parities = shared.asked_parities.get(request, {})
        values = {index: xor_words(word, parities.get(index, 0)) for index, word in flips.items()}
        for observable in self._tables.requests[request].observables:
            old = bit_of(shared.decoded, observable)
            verdict = self._batch.where(group.shots, bit_of(values, observable), old)
            shared.decoded = with_bit(shared.decoded, observable, verdict)
        return values
