"""Implements the processor (TDM), which turns input words into broadcasts."""

from functools import lru_cache, partial, reduce

import numpy as np
from numpy.typing import NDArray

from emulator.instruments import engines
from emulator.instruments.inbox import Inbox, coalesce
from emulator.instruments.interpreter import Interpreter
from emulator.instruments.loaded_program import LoadedProgram
from emulator.instruments.outbox import Outbox
from emulator.instruments.parallel_passes import ParallelPasses
from emulator.instruments.processor_registers import Registers
from emulator.instruments.ram import ALL_BITS, Cell
from emulator.instruments.reports import InstrumentReport
from emulator.instruments.settings import ProcessorSettings
from emulator.instruments.shot_groups import ShotGroup
from emulator.instruments.wide_functions import WideFunctions
from protocol.batches.batch import Batch
from protocol.batches.column import Column, Values, later, sooner
from protocol.batches.shots import Shots, select
from protocol.isa.instructions import Function, Instruction, Op, RamOperation
from protocol.wire.clock import HORIZON, LONG_AGO, NEVER
from protocol.wire.frames import Burst, Turn
from protocol.wire.message import INPUT, TRIGGER


class Processor(Interpreter[Registers]):
    """Takes the receivers' input words, runs its program on them, and broadcasts the results."""

    def __init__(
        self,
        name: str,
        settings: ProcessorSettings,
        program: LoadedProgram,
        batch: Batch,
        decoder: engines.Engine,
    ) -> None:
        super().__init__(name, program, batch, Registers())
        self._store, self._engine = settings.store, settings.engine
        self._decoder = decoder
        self._stream: engines.SyndromeFilter | None = None
        self._outbox = Outbox(self.latencies, settings.forward)
        self._stores: list[tuple[Shots, Column]] = []  # of this segment, with their ends
        self._wide: WideFunctions | None = None
        if settings.circuit:
            self._wide = WideFunctions(self, self._outbox, settings.circuit, settings.store)
            another = partial(Processor, name, settings, program, decoder=decoder)
            self._wide.passes = ParallelPasses(self, self._outbox, settings.circuit, another)

    def report(self, live: Shots) -> InstrumentReport:
        report = super().report(live)
        if self._wide and self._wide.decisions.discarded:
            report.discarded = self.batch.pack(self._wide.decisions.discarded)
        return report

    def step(self, turns: list[Turn]) -> Turn:
        out = turns[0].relay(self.name, [])
        self._outbox.bursts, self._outbox.burst_arrays = out.bursts, out.burst_arrays
        for turn in turns[1:]:
            out.clock, out.wake = sooner(out.clock, turn.clock), sooner(out.wake, turn.wake)
            out.waiting, out.parked = out.waiting | turn.waiting, out.parked | turn.parked
        if out.number == 0 or out.segment != self.segment:
            self.begin(out)
            self._stores = []
            trigger = Burst(out.live, 0, TRIGGER, out.segment, 0)
            self.triggers.put(trigger)
            out.bursts.append(trigger)
        if self._wide:
            for turn in turns:
                for message in turn.messages():
                    self._wide.receive(message)
        words = input_words(turns)
        if self.program.code:
            for burst in coalesce(self.batch, words):
                self.words.put(burst)
            self.run(out)
        else:
            for burst in words:
                self._outbox.send_on(burst.shots, burst.time, burst.data & 0xFF, burst.origin)
        return out

    def skip_passes(self, group: ShotGroup[Registers]) -> None:
        if self._wide:
            self._wide.run_passes(group)

    def run_straight(
        self, group: ShotGroup[Registers], code: list[Instruction], results: list[Burst]
    ) -> list[Burst]:
        """Runs wide functions that need nothing but those results, and returns what they send."""
        assert self._wide
        for burst in results:
            self._wide.receive(burst)
        for instruction in code:
            self._wide.execute(group, instruction)
        return self._outbox.bursts

    def execute(self, group: ShotGroup[Registers], instruction: Instruction) -> bool:
        unit, mode = group.unit, instruction.mode
        if instruction.is_wide:
            assert self._wide, "a program with wide functions and no tables is refused"
            return self._wide.execute(group, instruction)
        if instruction.op == Op.CUSTOM:
            return self._call_engine(group, instruction)
        if instruction.op == Op.RAM and mode == RamOperation.ROUTE:
            unit.routes = tuple(
                instruction.value if instruction.select >> n & 1 else route
                for n, route in enumerate(unit.routes)
            )
        elif instruction.op == Op.RAM:
            measured = unit.word >> 8
            bits, values = _route(unit.routes, measured), _route(unit.routes, unit.word & measured)
            for cell in self.ram.read(instruction.address, group.shots):
                stored = Cell(cell.shots, cell.data & ~bits | values, cell.valid | bits)
                self.write(instruction.address, stored, group.now + self._store)
            unit.unstored = False
            if self._decoder.keeps_time:
                self._stores.append((group.shots, later(group.now, 0) + self._store))
            return self._spend(group, "store", self._store)
        return True

    def _call_engine(self, group: ShotGroup[Registers], instruction: Instruction) -> bool:
        unit, word = group.unit, self.ram.data(instruction.value, group.shots)
        if instruction.mode == Function.SET_MASK:
            unit.mask = word
        elif instruction.mode == Function.SET_FRAME:
            unit.frame = word
        elif instruction.mode == Function.SET_CYCLES:
            unit.cycles = engines.ones(word)
        elif instruction.mode == Function.MAJORITY:
            vote = engines.majority(word ^ unit.frame, unit.mask)
            return self._publish(group, instruction.address, vote, self._engine)
        else:
            step = self._look_up if instruction.mode == Function.DECODE else self._feed_stream
            try:
                return step(group, instruction, word)
            except engines.UnknownCycles as error:
                return self.fail(group, f"{error}; check function 2's count, and --decoder")
        return True

    def _look_up(self, group: ShotGroup[Registers], instruction: Instruction, word: Column) -> bool:
        cycles = self.agree(group, group.unit.cycles)
        shots = group.shots
        syndromes = self.batch.compress(shots, word & (4**cycles - 1) % (1 << 32))
        answer = self._decoder.decode(cycles, syndromes, shots.bit_count(), self._timing(group))
        return self._publish_decoded(group, instruction.address, answer)

    def _feed_stream(
        self, group: ShotGroup[Registers], instruction: Instruction, word: Column
    ) -> bool:
        stream = self._stream = self._stream or self._decoder.stream(self.batch.count)
        members = self.batch.members(group.shots)
        if instruction.mode == Function.STREAM_START:
            stream.start(members)
            return True
        stream.push(members, self.batch.compress(group.shots, word & 3))
        if instruction.mode == Function.STREAM_PUSH:
            return self._spend(group, "engine", self._engine)
        return self._publish_decoded(
            group, instruction.address, stream.finish(members, self._timing(group))
        )

    def _timing(self, group: ShotGroup[Registers]) -> engines.ShotTimes | None:
        if not self._decoder.keeps_time:
            return None
        batch, members = self.batch, self.batch.members(group.shots)
        stores = [(common, end) for shots, end in self._stores if (common := shots & group.shots)]
        arrivals = np.zeros((len(members), len(stores)), np.int64)
        places = np.full(len(members), len(stores))
        for shots, end in reversed(stores):
            rows = members.searchsorted(batch.members(shots))
            places[rows] -= 1
            arrivals[rows, places[rows]] = batch.compress(shots, end)
        now = np.zeros(len(members), np.int64) + batch.compress(group.shots, later(group.now, 0))
        return engines.ShotTimes(batch.first + members, arrivals, now)

    def _publish_decoded(
        self, group: ShotGroup[Registers], address: int, answer: tuple[Values, Values]
    ) -> bool:
        batch, shots = self.batch, group.shots
        word, spent = (batch.expand(shots, values) for values in answer)
        return self._publish(group, address, word, spent)

    def _publish(
        self, group: ShotGroup[Registers], address: int, word: Column, spent: Column
    ) -> bool:
        if not self._spend(group, "engine", spent):
            return False
        self.write(address, Cell(group.shots, word, ALL_BITS), group.now)
        self._outbox.broadcast(group.shots, group.now, address, word, group.unit.origin)
        return True

    def _spend(self, group: ShotGroup[Registers], stage: str, ticks: Column) -> bool:
        start = later(group.now, 0)
        group.now = start + ticks
        self.latencies.stage(stage, group.shots, start, ticks)
        if late := select(group.now > HORIZON, group.shots):
            self.fail(group.fork(late), "the segment has outlasted the clock; shorten it")
        return bool(group.shots)

    def pause(self, group: ShotGroup[Registers]) -> None:
        unit = group.unit
        if unit.unstored:
            unit.unstored = False
            self._outbox.send_on(group.shots, later(group.now, 0), unit.word & 0xFF, unit.origin)

    def triggered(self, group: ShotGroup[Registers]) -> None:
        group.unit.origin = LONG_AGO

    def loaded(self, group: ShotGroup[Registers], message: Burst) -> None:
        if message.address == INPUT:
            unit = group.unit
            unit.word, unit.origin, unit.unstored = message.data, message.origin, True
        self.ready.append(group)


def input_words(turns: list[Turn]) -> list[Burst]:
    """Merges the receivers' parts of each acquisition, which have the same origin."""
    inputs = [[burst for burst in turn.bursts if burst.address == INPUT] for turn in turns]
    parts = [bursts for bursts in inputs if bursts]
    if len(parts) < 2:
        return parts[0] if parts else []
    batch, inboxes, words = turns[0].batch, [Inbox() for _ in parts], []
    for inbox, bursts in zip(inboxes, parts, strict=True):
        for burst in coalesce(batch, bursts):
            inbox.put(burst)
    while heads := [(inbox, inbox.oldest()) for inbox in inboxes if inbox.unread()]:
        origins = [
            batch.join(((burst.shots, burst.origin) for burst in head), NEVER) for _, head in heads
        ]
        first = reduce(sooner, origins)
        word = Burst(0, 0, INPUT, 0, first)
        for (inbox, _), origin in zip(heads, origins, strict=True):
            for share in inbox.take(select(origin == first, batch.all)):
                word = word._replace(
                    shots=word.shots | share.shots,
                    time=later(word.time, batch.where(share.shots, share.time, 0)),
                    data=word.data | batch.where(share.shots, share.data, 0),
                )
        words.append(word)
    return words


def _route(routes: tuple[int, ...], inputs: Column) -> Column:
    table, inputs = _crossbar(routes), inputs & 0x7F
    return int(table[inputs]) if isinstance(inputs, int) else inputs.map(table.take)


@lru_cache(maxsize=256)
def _crossbar(routes: tuple[int, ...]) -> NDArray[np.int64]:
    """Returns, for each set of inputs, the RAM bits that they are routed to."""
    table = np.zeros(1, np.int64)
    for route in routes:
        table = np.concatenate([table, table | route])
    return table
