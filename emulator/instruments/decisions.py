"""Makes the processor's decisions: verdicts, conditions, and orders to wait or try again."""

from collections import defaultdict
from functools import reduce
from typing import TypeAlias

from emulator.instruments.inbox import Inbox, coalesce
from emulator.instruments.interpreter import Interpreter
from emulator.instruments.outbox import Outbox
from emulator.instruments.processor_registers import (
    BeforeAttempt,
    Registers,
    Words,
    bit_of,
    with_bit,
)
from emulator.instruments.settings import CircuitTables
from emulator.instruments.shot_groups import ShotGroup
from protocol.batches.column import Column, later
from protocol.batches.shots import Shots, select
from protocol.wire.frames import Burst
from protocol.wire.message import (
    ANSWER_WORDS,
    DECODED_WORDS,
    DOUBT_WORD,
    EVERY_OBSERVABLE,
    NUMBERED,
    ORDER_WORD,
    REQUEST,
    VERDICT,
    WORD_BITS,
    words_for,
)

Group: TypeAlias = ShotGroup[Registers]

FELL_BEHIND = (
    "the decoder fell behind, so that a wait for its verdict would pass limits.wait_rounds; make "
    "the decoder faster, or raise that limit"
)
_LAST = -1  # stands for the number of the request that ends a circuit


class Decisions:
    """Makes one batch's decisions. A function returns False if its group cannot simply go on.

    `store` is the time of one step of the processor's, in ticks.
    """

    def __init__(
        self, processor: Interpreter[Registers], outbox: Outbox, tables: CircuitTables, store: int
    ) -> None:
        self._processor, self._batch, self._tables = processor, processor.batch, tables
        self._outbox, self._store = outbox, store
        self.inboxes: defaultdict[int, Inbox] = defaultdict(Inbox)  # by address
        self.discarded: Shots = 0
        self._ones = defaultdict[int, Shots](int)  # by variable of the program's logic

    def take(self, group: Group, addresses: list[int]) -> list[Burst]:
        """Takes the oldest message to each address.

        Shots that lack one leave the group and wait.
        """
        ready = group.shots
        for address in addresses:
            ready &= self.inboxes[address].unread(ready)
        if ready != group.shots:
            self._processor.block(group.fork(group.shots ^ ready))
        taken = (self.inboxes[address].take(ready) for address in addresses if ready)
        return [coalesce(self._batch, bursts)[0] for bursts in taken]

    def tell_decoder(self, group: Group, address: int, data: Column) -> None:
        time, origin = later(group.now, 0) + self._store, later(group.unit.origin, 0)
        self._outbox.bursts.append(Burst(group.shots, time, address, data, origin))

    def where(self, group: Group, node: int) -> Shots:
        """Returns the group's shots in which a node of the program's logic is 1."""
        logic = self._processor.program.logic
        return logic.among(node, group.shots, lambda variable: self._ones[variable] & group.shots)

    def reject(self, group: Group, shots: Shots) -> bool:
        """Fails the attempt, or discards the shots, after a postselected event or a low gap."""
        wide = group.unit.wide
        if wide.attempts:
            wide.fired = self._batch.where(shots, 1, wide.fired)
            return bool(group.shots)
        return self.discard(group, shots)

    def discard(self, group: Group, shots: Shots) -> bool:
        if shots:
            self.discarded |= shots
            self._processor.fail(group.fork(shots), "post-selection has discarded the shot")
        return bool(group.shots)

    def ask_last(self, group: Group, _: int) -> bool:
        # A damaged copy of an earlier answer must not pass for this one.
        for address in range(REQUEST, REQUEST + ANSWER_WORDS):
            while address in self.inboxes and self.inboxes[address].take(group.shots):
                pass
        self._forget_answers(group)
        group.unit.wide.awaited = (_LAST,)
        self.tell_decoder(group, REQUEST, EVERY_OBSERVABLE)
        return True

    def ask(self, group: Group, number: int) -> bool:
        request, wide = self._tables.requests[number], group.unit.wide
        if not (asking := self.where(group, request.guard)):
            return True
        if asking != group.shots:
            self._go_on(group.fork(group.shots ^ asking))
        wide.out |= {number}
        for observable in request.observables:
            wide.decided = with_bit(wide.decided, observable, 1)
        self.tell_decoder(group, REQUEST, NUMBERED + number)
        return True

    def collect(self, group: Group, number: int) -> bool:
        if number in (wide := group.unit.wide).out:
            wide.out, wide.awaited = wide.out - {number}, (*wide.awaited, number)
        return True

    def await_verdict(self, group: Group, _: int) -> bool:
        if not self._has_answers(group):
            return False
        wide = group.unit.wide
        group.now = reduce(later, wide.answer_times.values(), group.now)
        if _LAST in wide.awaited:  # any other verdict left as soon as it came
            wide.answer_times = wide.answer_times | {_LAST: group.now}
        return self._send_verdicts(group)

    def order_pass(self, group: Group, wait: int) -> bool:
        if not self._has_answers(group):
            return False
        if times := group.unit.wide.answer_times.values():
            left = reduce(later, times) - later(group.now, 0)
            if hopeless := select(left > self._tables.longest_waits[wait], group.shots):
                self._processor.fail(group.fork(hopeless), FELL_BEHIND)
            if late := select(left > 0, group.shots):
                self.order_again(group.fork(late))
            if not (group.shots and self._send_verdicts(group)):
                return False
        self._send_order(group, ORDER_WORD, 0)
        return True

    def order_again(self, group: Group) -> None:
        """Orders a further pass of a wait."""
        self._send_order(group, ORDER_WORD, 1)
        self._go_on(group)

    def test_condition(self, group: Group, number: int) -> bool:
        if not self._processor.meet(group):
            return False
        self._evaluate(group, number)
        return True

    def _evaluate(self, group: Group, condition: int) -> None:
        node = self._tables.conditions[condition][1]
        group.register = self._batch.where(self.where(group, node), 1, 0)

    def send_condition(self, group: Group, number: int) -> bool:
        """Sends a condition's value, which is computed as soon as the latest verdict is in."""
        self._evaluate(group, number)
        wide, word = group.unit.wide, self._tables.conditions[number][0]
        self._processor.latencies.stage("store", group.shots, wide.verdict_time, self._store)
        time = wide.verdict_time + self._store
        group.now = later(group.now, time)
        self._outbox.send_on(group.shots, time, group.register, wide.verdict_origin, word)
        return True

    def begin_attempt(self, group: Group, _: int) -> bool:
        wide = group.unit.wide
        wide.attempts += (BeforeAttempt(wide.parities, wide.decided, wide.fired, wide.out),)
        wide.fired = 0
        return True

    def order_attempt(self, group: Group, number: int) -> bool:
        """Orders a retry or an exit.

        A failed last attempt is a rejection in the enclosing block.
        """
        wide, (word, variable) = group.unit.wide, self._tables.attempts[number]
        if not wide.attempts:
            return self._processor.fail(group, "no attempt is under way; begin one first")
        failed, before = select(wide.fired, group.shots), wide.attempts[-1]
        wide.attempts, wide.fired = wide.attempts[:-1], before.fired
        # The order must come after every word of the attempt, which the sequencers then clear.
        self._processor.latencies.stage("store", group.shots, later(group.now, 0), self._store)
        group.now = later(group.now, 0) + max(self._store, 1)
        if variable is None:
            self.reject(group, failed)
        elif failed:
            again = group.fork(failed)
            retrying = again.unit.wide
            retrying.parities, retrying.decided, retrying.out = (
                before.parities,
                before.decided,
                retrying.out & before.out,
            )
            # No condition may be sent before its word is cleared.
            retrying.verdict_time = again.now
            self.set_variable(again, variable, 1)
            self._send_order(again, word, 1)
            self._go_on(again)
        if group.shots:
            self._send_order(group, word, 0)
        return bool(group.shots)

    def _go_on(self, group: Group) -> None:
        group.pc += 1
        self._processor.ready.append(group)

    def _send_order(self, group: Group, word: int, order: int) -> None:
        group.register = order
        self._outbox.send_on(group.shots, later(group.now, 0), order, group.unit.origin, word)

    def set_variable(self, group: Group, variable: int, value: Column) -> None:
        self._ones[variable] = self._ones[variable] & ~group.shots | select(value, group.shots)
        self.tell_decoder(group, VERDICT + variable, value)

    def _words_of(self, request: int) -> dict[int, int]:
        """Returns the address of each word of a request's answer, by the word's index."""
        if request == _LAST:
            indices = [*range(max(1, words_for(self._tables.observables)))]
        else:
            indices = sorted({k // WORD_BITS for k in self._tables.requests[request].observables})
        if self._tables.has_gaps:
            indices.append(DOUBT_WORD)
        return {index: REQUEST + ANSWER_WORDS * (request + 1) + index for index in indices}

    def _has_answers(self, group: Group) -> bool:
        """Collects the awaited answers, and returns whether all were delivered.

        An answer is delivered before its timestamp, and is then compared with the group's clock.
        """
        wide = group.unit.wide
        missing = [request for request in wide.awaited if request not in wide.answer_times]
        if not missing:
            return True
        requests = {at: request for request in missing for at in self._words_of(request).values()}
        words = self.take(group, [*requests])
        answers, times, origins = {**wide.answers}, {**wide.answer_times}, {**wide.answer_origins}
        for word in words:
            request = requests[word.address]
            answers[word.address], origins[request] = word.data, word.origin
            times[request] = later(times.get(request, 0), word.time)
        wide.answers, wide.answer_times, wide.answer_origins = answers, times, origins
        return bool(words)

    def _forget_answers(self, group: Group) -> None:
        wide = group.unit.wide
        wide.awaited, wide.answers, wide.answer_times, wide.answer_origins = (), {}, {}, {}

    def _send_verdicts(self, group: Group) -> bool:
        wide = group.unit.wide
        for request in sorted({*wide.awaited}, key=lambda number: (number == _LAST, number)):
            flips = {index: wide.answers[at] for index, at in self._words_of(request).items()}
            if not self.reject(group, select(flips.pop(DOUBT_WORD, 0) & 1, group.shots)):
                return False
            values = self._values(group, request, flips)
            time, origin = wide.answer_times[request], wide.answer_origins[request]
            wide.verdict_time, wide.verdict_origin = later(wide.verdict_time, time), origin
            if request == _LAST:
                self._decide_the_rest(group, values)
                for index in values:
                    word = wide.decoded[index]
                    self._outbox.send_on(group.shots, time, word, origin, DECODED_WORDS + index)
                continue
            table = self._tables.requests[request]
            for observable, variable in zip(table.observables, table.variables, strict=True):
                verdict = bit_of(values, observable)
                wide.decoded = with_bit(wide.decoded, observable, verdict)
                self._outbox.send_on(group.shots, time, verdict, origin, observable)
                self.set_variable(group, variable, verdict)
        self._forget_answers(group)
        return True

    def _values(self, group: Group, request: int, flips: Words) -> Words:
        """Returns the words of a request's verdicts, given those of its answer."""
        return {
            index: group.unit.wide.parities.get(index, 0) ^ flip for index, flip in flips.items()
        }

    def _decide_the_rest(self, group: Group, values: dict[int, Column]) -> None:
        """Takes the value of each observable that no earlier request has asked for."""
        wide, every = group.unit.wide, (1 << self._tables.observables) - 1
        for index, word in values.items():
            mask, decided = (every >> (WORD_BITS * index)) & 0xFFFF_FFFF, wide.decided.get(index, 0)
            kept, fresh = wide.decoded.get(index, 0) & decided, (decided ^ 0xFFFF_FFFF) & mask
            wide.decoded = wide.decoded | {index: kept | word & fresh}
            wide.decided = wide.decided | {index: decided | mask}
