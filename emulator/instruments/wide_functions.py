"""The processor's wide functions: a circuit's rounds, feedback and verdicts (rules W2 to W7)."""

from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING

from emulator.instruments.decisions import Decisions, Group
from emulator.instruments.parities import Parities, xor_words
from emulator.instruments.settings import CircuitTables, ProcessorSettings, RoundTable
from emulator.instruments.wide_registers import WideRegisters, Words, bit_of
from protocol.batches.column import Column, later
from protocol.batches.shots import Shots, select
from protocol.isa.instructions import Function, Instruction
from protocol.wire.frames import Burst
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

if TYPE_CHECKING:
    from emulator.instruments.processor import Processor


def awaited(instruction: Instruction) -> str:
    """What a program that is held at this wide function waits for."""
    if instruction.mode == Function.TAKE_RESULTS:
        return f"word {instruction.address} of a round's results"
    return "the decoder's answer"


class WideFunctions:
    """Runs them for one batch, on behalf of its processor."""

    def __init__(
        self, processor: "Processor", settings: ProcessorSettings, tables: CircuitTables
    ) -> None:
        self._processor, self._batch, self._tables = processor, processor.batch, tables
        self._store = settings.store
        self.decisions = decisions = Decisions(processor, tables, settings.store)
        self._functions: dict[int, Callable[[Group, int], bool]] = {
            Function.TAKE_RESULTS: self._take_results,
            Function.SEND_RESULT: self._send_result,
            Function.CLOSE_ROUND: self._close_round,
            Function.REQUEST_VERDICT: decisions.request_verdict,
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
        }

    def receive(self, burst: Burst) -> None:
        if kind_of(burst.address) in (RESULTS, REQUEST):
            self.decisions.inboxes[burst.address].put(burst)

    def execute(self, group: Group, instruction: Instruction) -> bool:
        """Returns False if the group cannot simply go on."""
        function, operand = instruction.mode, instruction.operand
        if function in (Function.TAKE_RESULTS, Function.ORDER_PASS):
            operand = instruction.address
        elif function == Function.REQUEST_VERDICT:
            operand = instruction.value
        return self._functions[function](group, operand)

    def _enter_section(self, group: Group, place: int) -> bool:
        self.decisions.tell_decoder(group, SECTION + place, group.unit.wide.rounds)
        return True

    def _skip_results(self, group: Group, count: int) -> bool:
        self._keep_round(group.unit.wide, count)
        return True

    def _take_results(self, group: Group, index: int) -> bool:
        for word in self.decisions.take(group, [RESULTS + index]):
            wide = group.unit.wide
            earlier = wide.opened.get(index)
            wide.opened = wide.opened | {
                index: word.data if earlier is None else earlier | word.data
            }
            group.now, group.unit.origin, group.steps = later(group.now, word.time), word.origin, 0
        return bool(group.shots)

    def _parities(self, group: Group, key: Hashable, outputs: list[tuple[int, list[int]]]) -> Words:
        wide, known = group.unit.wide, self._processor.program.parities
        if (key, wide.widths) not in known:
            known[key, wide.widths] = Parities(outputs, wide.widths)
        return known[key, wide.widths].of([*wide.closed.values()], wide.opened)

    def _send_result(self, group: Group, offset: int) -> bool:
        result = self._parities(group, ("result", offset), [(0, [offset])]).get(0, 0) & 1
        self._processor.send_on(group.shots, later(group.now, 0), result, group.unit.origin)
        return True

    def _close_round(self, group: Group, number: int) -> bool:
        wide, table = group.unit.wide, self._tables.rounds[number]
        events = self._parities(group, ("detectors", number), [*enumerate(table.detectors)])
        included = self._parities(group, ("observables", number), table.observables)
        wide.parities = wide.parities | {
            index: xor_words(word, wide.parities.get(index, 0)) for index, word in included.items()
        }
        self._processor.latencies.stage("store", group.shots, later(group.now, 0), self._store)
        words = [xor_words(events.get(n, 0), w) for n, w in enumerate(self._expected(group, table))]
        for node, detectors in table.only_where:
            silent = group.shots ^ self.decisions.where(group, node)
            masks = (0xFFFF_FFFF ^ _word(detectors, n) for n in range(len(words)))
            words = [self._batch.where(silent, w & m, w) for w, m in zip(words, masks, strict=True)]
        fired: Shots = 0
        for index, word in enumerate(words):
            self.decisions.tell_decoder(group, EVENTS + index, word)
            if tested := _word(table.postselected, index):
                fired |= select(word & tested != 0, group.shots)
        self.decisions.tell_decoder(group, ROUND + len(table.detectors), wide.rounds)
        wide.rounds += 1
        self._keep_round(wide, table.results)
        return not fired or self.decisions.reject(group, fired)

    def _expected(self, group: Group, table: RoundTable) -> list[Column]:
        """The detectors' parities without noise."""
        wide, indices = group.unit.wide, range(words_for(len(table.detectors)))
        words: list[Column] = [_word(table.expected, index) for index in indices]
        changes = [(select(bit_of(wide.decoded, k), group.shots), b) for k, b in table.by_verdict]
        changes += [(self.decisions.where(group, node), bits) for node, bits in table.by_condition]
        for ones, flips in changes:
            words = [self._batch.where(ones, w ^ _word(flips, n), w) for n, w in enumerate(words)]
        return words

    def _keep_round(self, wide: WideRegisters, results: int) -> None:
        indices = range(words_for(results))
        widths = [*wide.widths, *(min(results - WORD_BITS * n, WORD_BITS) for n in indices)]
        words = [*wide.closed.values(), *(wide.opened.get(index, 0) for index in indices)]
        dropped, kept = 0, sum(widths)
        while dropped < len(widths) and kept - widths[dropped] >= self._tables.look_back:
            dropped, kept = dropped + 1, kept - widths[dropped]
        wide.widths, wide.closed = tuple(widths[dropped:]), dict(enumerate(words[dropped:]))
        wide.opened = {}


def _word(bits: bytes, index: int) -> int:
    return int.from_bytes(bits[4 * index : 4 * index + 4], "little")
