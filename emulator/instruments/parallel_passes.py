"""Runs many passes of the processor's loop over rounds at once, each as if it were a shot.

The passes run on a second processor, whose batch has a *lane* for each pass of each shot. A pass
begins with the registers that the pass before it leaves, which are not known at first. So all
lanes run again, until each has begun with what its predecessor has ended with.
"""

from collections import Counter, defaultdict
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from emulator.instruments.decisions import Group
from emulator.instruments.outbox import Outbox
from emulator.instruments.parities import xor_words
from emulator.instruments.processor_registers import Registers, WideRegisters
from emulator.instruments.settings import CircuitTables
from emulator.instruments.shot_groups import ShotGroup
from protocol.batches.batch import Batch
from protocol.batches.column import Column, as_int64, from_words, spread, to_words
from protocol.isa.instructions import Function, Instruction
from protocol.wire.frames import Burst, BurstArray
from protocol.wire.message import RESULTS

if TYPE_CHECKING:
    from emulator.instruments.processor import Processor

_FEWEST_PASSES = 24  # below this, they are quicker one by one
_MOST_RUNS = 8  # iterations towards a fixed point; a loop that needs more runs pass by pass


class _Start(NamedTuple):
    """Holds the registers with which each pass begins."""

    now: NDArray[np.int64]  # by pass
    closed: NDArray[np.uint32]  # of shape (words, passes, shots)


class ParallelPasses:
    """Keeps the words of results that have come as arrays, until the program takes them.

    `new_processor` makes a processor with the same program for another batch.
    """

    def __init__(
        self,
        processor: "Processor",
        outbox: Outbox,
        tables: CircuitTables,
        new_processor: Callable[[Batch], "Processor"],
    ) -> None:
        self._processor, self._batch, self._outbox = processor, processor.batch, outbox
        self._tables, self._new_processor = tables, new_processor
        self._waiting = defaultdict[int, list[BurstArray]](list)  # by address, oldest first
        self._unfit: set[int] = set()  # the REPEAT instructions whose passes go one by one

    def receive(self, array: BurstArray) -> None:
        for address in np.unique(array.addresses).tolist():
            self._waiting[address].append(array.part(array.addresses == address))

    def count(self, address: int) -> int:
        """Returns how many words for that address are kept here."""
        return sum(len(array.times) for array in self._waiting.get(address, ()))

    def take(self, address: int, count: int) -> BurstArray:
        """Removes the oldest words for an address, of which there must be some."""
        array = BurstArray.joined(self._waiting.pop(address))
        if count < len(array.times):
            self._waiting[address].append(array.part(slice(count, None)))
        return array.part(slice(count))

    def run(self, group: Group, has_older_word: Callable[[int], bool]) -> None:
        """Runs the passes whose words are all here, for a group at a REPEAT that will jump."""
        wide, code = group.unit.wide, self._processor.program.code
        if not self._waiting or group.pc in self._unfit or group.shots != self._batch.all:
            return
        body = code[code[group.pc].address : group.pc]
        if not self._is_plain(body) or len(wide.widths) > _MOST_RUNS * len(body):
            self._unfit.add(group.pc)
            return
        taken = Counter(
            RESULTS + instruction.address
            for instruction in body
            if instruction.mode == Function.TAKE_RESULTS
        )
        left, now, rounds = group.repeat, group.now, wide.rounds
        if not (isinstance(left, int) and isinstance(now, int) and isinstance(rounds, int)):
            return
        passes = min(left - 1, *(self.count(address) // taken[address] for address in taken))
        if passes < _FEWEST_PASSES or wide.opened or any(map(has_older_word, taken)):
            return
        words = {address: self.take(address, passes * taken[address]) for address in taken}
        if self._run_lanes(group, body, passes, words, now, rounds):
            group.repeat = left - passes
        else:
            for address, array in words.items():
                self._waiting[address].insert(0, array)

    def _is_plain(self, body: list[Instruction]) -> bool:
        """Returns whether a loop only takes results and closes rounds, with no decision."""
        modes = [instruction.mode if instruction.is_wide else None for instruction in body]
        if {*modes} != {Function.TAKE_RESULTS, Function.CLOSE_ROUND} or self._tables.has_bits:
            return False
        rounds = (
            self._tables.rounds[instruction.operand]
            for instruction in body
            if instruction.mode == Function.CLOSE_ROUND
        )
        decides = (
            any(table.postselected) or table.only_where or table.by_condition for table in rounds
        )
        is_whole = (modes[0], modes[-1]) == (Function.TAKE_RESULTS, Function.CLOSE_ROUND)
        return is_whole and not any(decides)

    def _run_lanes(
        self,
        group: Group,
        body: list[Instruction],
        passes: int,
        words: dict[int, BurstArray],
        now: int,
        rounds: int,
    ) -> bool:
        """Runs the passes. Returns False, and changes nothing, if their registers never settle."""
        wide, shape = group.unit.wide, (passes, self._batch.count)
        closed = np.zeros((len(wide.widths), *shape), np.uint32)
        for row, word in zip(closed, wide.closed.values(), strict=True):
            row[0] = to_words(word)
        start = _Start(np.full(passes, now), closed)
        each_pass = sum(instruction.mode == Function.CLOSE_ROUND for instruction in body)
        numbers = self._by_pass(rounds + each_pass * np.arange(passes))
        bursts = [burst for array in words.values() for burst in self._in_lanes(array, passes)]
        for _ in range(_MOST_RUNS):
            lanes = self._new_processor(Batch(0, passes * self._batch.count))
            begun = {index: from_words(row.ravel()) for index, row in enumerate(start.closed)}
            registers = Registers(wide=WideRegisters(wide.widths, begun, rounds=numbers))
            ended = ShotGroup(lanes.batch.all, registers, now=self._by_pass(start.now))
            sent = lanes.run_straight(ended, body, bursts)
            if registers.wide.widths != wide.widths:
                return False  # the record still has words from before the loop
            following = _Start(start.now.copy(), start.closed.copy())
            following.now[1:] = _table(ended.now, shape)[:-1, 0]
            for row, word in zip(following.closed, registers.wide.closed.values(), strict=True):
                row[1:] = _table(word, shape)[:-1]
            if (start.now == following.now).all() and (start.closed == following.closed).all():
                self._processor.latencies.add_stages(lanes.latencies)
                self._outbox.send_array(_in_order(sent, shape))
                _take_over(group, ended, shape)
                return True
            start = following
        self._unfit.add(group.pc)
        return False

    def _by_pass(self, values: NDArray[np.int64]) -> Column:
        return spread(values.repeat(self._batch.count))

    def _in_lanes(self, array: BurstArray, passes: int) -> list[Burst]:
        """Returns a burst for each word that a pass takes from one address."""
        step, every = len(array.times) // passes, (1 << passes * self._batch.count) - 1
        return [
            Burst(
                every,
                self._by_pass(array.times[place::step]),
                int(array.addresses[0]),
                from_words(array.data[place::step].ravel()),
                self._by_pass(array.origins[place::step]),
            )
            for place in range(step)
        ]


def _table(column: Column, shape: tuple[int, int]) -> NDArray[Any]:
    """Returns the lanes' values, with a row for each pass."""
    return np.broadcast_to(as_int64(column), shape[0] * shape[1]).reshape(shape)


def _in_order(sent: list[Burst], shape: tuple[int, int]) -> BurstArray:
    """Returns what the lanes have sent, one pass after another."""
    return BurstArray(
        np.stack([_table(burst.time, shape)[:, 0] for burst in sent], 1).ravel(),
        np.tile(np.array([burst.address for burst in sent], np.int64), shape[0]),
        np.stack([_table(burst.data, shape) for burst in sent], 1)
        .astype(np.uint32)
        .reshape(-1, shape[1]),
        np.stack([_table(burst.origin, shape)[:, 0] for burst in sent], 1).ravel(),
    )


def _take_over(group: Group, ended: Group, shape: tuple[int, int]) -> None:
    """Gives a group the registers of its last pass, and the observables' parities of all."""
    wide, lanes = group.unit.wide, ended.unit.wide
    group.now, group.unit.origin, wide.rounds = (
        int(_table(column, shape)[-1, 0]) for column in (ended.now, ended.unit.origin, lanes.rounds)
    )
    wide.closed = {
        index: from_words(_table(word, shape)[-1]) for index, word in lanes.closed.items()
    }
    for index, word in lanes.parities.items():
        parity = from_words(np.bitwise_xor.reduce(_table(word, shape)))
        wide.parities = wide.parities | {index: xor_words(parity, wide.parities.get(index, 0))}
