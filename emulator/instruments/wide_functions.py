"""Implements the processor's wide functions, for rounds and verdicts: rules W2 to W7."""

from collections.abc import Callable, Hashable

from emulator.instruments.decisions import Decisions, Group
from emulator.instruments.interpreter import Interpreter
from emulator.instruments.named_bits import BitFunctions
from emulator.instruments.outbox import Outbox
from emulator.instruments.parallel_passes import ParallelPasses
from emulator.instruments.parities import Parities, xor_words
from emulator.instruments.processor_registers import Registers, WideRegisters, Words
from emulator.instruments.settings import CircuitTables, RoundTable
from protocol.batches.column import Column, later
from protocol.batches.shots import Shots, select
from protocol.isa.instructions import Function, Instruction
from protocol.wire.frames import Burst, BurstArray
from protocol.wire.message import (
    EVENTS,
    REQUEST,
    RESULTS,
    ROUND,
    SECTION,
    WORD_BITS,
    kind_of,
    words_for,
)


class WideFunctions:
    """Runs the wide functions for one batch. `store` is the processor's step, in ticks."""

    def __init__(
        self,
        processor: Interpreter[Registers],
        outbox: Outbox,
        tables: CircuitTables,
        store: int,
        decisions: Decisions | None = None,
    ) -> None:
        self._processor, self._batch, self._tables = processor, processor.batch, tables
        self._outbox, self._store = outbox, store
        self.decisions = decisions = decisions or Decisions(processor, outbox, tables, store)
        self.bits = bits = BitFunctions(processor, outbox, decisions, tables, store)
        self.passes: ParallelPasses | None = None  # needed if results come as arrays
        self._functions: dict[int, Callable[[Group, int], bool]] = {
            Function.TAKE_RESULTS: self._take_results,
            Function.SEND_RESULT: self._send_result,
            Function.CLOSE_ROUND: self._close_round,
            Function.ASK_LAST: decisions.ask_last,
            Function.AWAIT_VERDICT: decisions.await_verdict,
            Function.ORDER_PASS: decisions.order_pass,
            Function.ASK: decisions.ask,
            Function.COLLECT: decisions.collect,
            Function.SEND_CONDITION: decisions.send_condition,
            Function.TEST_CONDITION: decisions.test_condition,
            Function.ENTER_SECTION: self._enter_section,
            Function.SKIP_RESULTS: self._skip_results,
            Function.BEGIN_ATTEMPT: decisions.begin_attempt,
            Function.ORDER_ATTEMPT: decisions.order_attempt,
            Function.STORE_BIT: self._store_bit,
            Function.SEND_BITS: bits.send,
            Function.DEFINE: bits.define,
            Function.CHECK: bits.check,
        }

    def receive(self, message: Burst | BurstArray) -> None:
        if isinstance(message, BurstArray):
            assert self.passes
            self.passes.receive(message)
        elif kind_of(message.address) in (RESULTS, REQUEST):
            if self.passes and (earlier := self.passes.count(message.address)):
                self._unpack_results(message.address, earlier)
            self.decisions.inboxes[message.address].put(message)

    def _unpack_results(self, address: int, count: int) -> None:
        """Moves the oldest words that have come in arrays to their inbox."""
        assert self.passes
        for burst in self.passes.take(address, count).bursts():
            self.decisions.inboxes[address].put(burst)

    def run_passes(self, group: Group) -> None:
        """Runs many passes at once where it can, for a group at a REPEAT that will jump."""
        if self.passes:
            self.passes.run(group, lambda address: bool(self.decisions.inboxes[address]))

    def execute(self, group: Group, instruction: Instruction) -> bool:
        """Returns False if the group cannot simply go on."""
        function, operand = instruction.mode, instruction.operand
        if function in (Function.TAKE_RESULTS, Function.ORDER_PASS):
            operand = instruction.address
        return self._functions[function](group, operand)

    def begin_record(
        self, wide: WideRegisters, imports: list[tuple[int, WideRegisters, int]]
    ) -> None:
        """Gives a thread the results that it begins with.

        Each has its look-back here, the registers of its own task, and its look-back there.
        """
        count, words, known = (
            imports[-1][0] if imports else 0,
            Words(),
            self._processor.program.parities,
        )
        for source in {id(source): source for _, source, _ in imports}.values():
            moves = tuple((count - slot, -back) for slot, owner, back in imports if owner is source)
            if (key := (moves, source.widths)) not in known:
                known[key] = Parities(((place, [offset]) for place, offset in moves), source.widths)
            for index, word in known[key].of([*source.closed.values()], {}).items():
                words[index] = xor_words(word, words.get(index, 0))
        self._record(wide, count, words)

    def _enter_section(self, group: Group, place: int) -> bool:
        self.decisions.tell_decoder(group, SECTION + place, group.unit.wide.rounds)
        return True

    def _skip_results(self, group: Group, count: int) -> bool:
        self._record(group.unit.wide, count, {})
        return True

    def _take_results(self, group: Group, index: int) -> bool:
        address = RESULTS + index
        is_in_array = self.passes and self.passes.count(address)
        if is_in_array and self.decisions.inboxes[address].unread(group.shots) != group.shots:
            self._unpack_results(address, 1)
        for word in self.decisions.take(group, [address]):
            wide = group.unit.wide
            earlier = wide.opened.get(index)
            wide.opened = wide.opened | {
                index: word.data if earlier is None else earlier | word.data
            }
            group.now, group.unit.origin, group.steps = later(group.now, word.time), word.origin, 0
            self.bits.note_results(group.shots, word.time, word.origin)
        return bool(group.shots)

    def _parities(self, group: Group, key: Hashable, outputs: list[tuple[int, list[int]]]) -> Words:
        wide, known = group.unit.wide, self._processor.program.parities
        if (key, wide.widths) not in known:
            known[key, wide.widths] = Parities(outputs, wide.widths)
        return known[key, wide.widths].of([*wide.closed.values()], wide.opened)

    def _result(self, group: Group, offset: int) -> Column:
        return self._parities(group, ("result", offset), [(0, [offset])]).get(0, 0) & 1

    def _send_result(self, group: Group, offset: int) -> bool:
        time, origin = later(group.now, 0), group.unit.origin
        self._outbox.send_on(group.shots, time, self._result(group, offset), origin)
        self.bits.note_input(group.shots, time, origin)
        return True

    def _store_bit(self, group: Group, number: int) -> bool:
        return self.bits.store(group, number, self._result(group, self._tables.stores[number][0]))

    def _close_round(self, group: Group, number: int) -> bool:
        wide, table = group.unit.wide, self._tables.rounds[number]
        events = self._parities(group, ("detectors", number), [*enumerate(table.detectors)])
        included = self._parities(group, ("observables", number), table.observables)
        wide.parities = wide.parities | {
            index: xor_words(word, wide.parities.get(index, 0)) for index, word in included.items()
        }
        self._processor.latencies.stage("store", group.shots, later(group.now, 0), self._store)
        words = [
            xor_words(events.get(n, 0), expected)
            for n, expected in enumerate(self._expected(group, table))
        ]
        for node, detectors in table.only_where:
            silent = group.shots ^ self.decisions.where(group, node)
            masks = (0xFFFF_FFFF ^ _word(detectors, n) for n in range(len(words)))
            words = [
                self._batch.where(silent, word & mask, word)
                for word, mask in zip(words, masks, strict=True)
            ]
        fired: Shots = 0
        for index, word in enumerate(words):
            self.decisions.tell_decoder(group, EVENTS + index, word)
            if tested := _word(table.postselected, index):
                fired |= select(word & tested != 0, group.shots)
        self.decisions.tell_decoder(group, ROUND + len(table.detectors), wide.rounds)
        wide.rounds += 1
        self._record(wide, table.results, wide.opened)
        wide.opened = {}
        return not fired or self.decisions.reject(group, fired)

    def _expected(self, group: Group, table: RoundTable) -> list[Column]:
        """Returns the detectors' parities without noise."""
        indices = range(words_for(len(table.detectors)))
        words: list[Column] = [_word(table.expected, index) for index in indices]
        for node, flips in table.by_condition:
            flipped = self.decisions.where(group, node)
            words = [
                self._batch.where(flipped, word ^ _word(flips, n), word)
                for n, word in enumerate(words)
            ]
        return words

    def _record(self, wide: WideRegisters, results: int, values: Words) -> None:
        """Adds results to the record, and drops those that no offset can reach."""
        indices = range(words_for(results))
        widths = [*wide.widths, *(min(results - WORD_BITS * n, WORD_BITS) for n in indices)]
        words = [*wide.closed.values(), *(values.get(index, 0) for index in indices)]
        dropped, kept = 0, sum(widths)
        while dropped < len(widths) and kept - widths[dropped] >= self._tables.look_back:
            dropped, kept = dropped + 1, kept - widths[dropped]
        wide.widths, wide.closed = tuple(widths[dropped:]), dict(enumerate(words[dropped:]))


def _word(bits: bytes, index: int) -> int:
    return int.from_bytes(bits[4 * index : 4 * index + 4], "little")
