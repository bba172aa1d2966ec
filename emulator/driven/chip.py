"""Holds the qubits of a driven device, and writes the kernel's code for their plays."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from emulator.common.bursts import ErrorBurst
from emulator.config.circuit_rack import bursts_of
from emulator.config.schema import CircuitRack
from emulator.device.stabilizer.lowering import RowLayout
from emulator.device.stabilizer.settings import Lifetimes
from emulator.device.stabilizer.states import Lowered, as_array
from emulator.driven.plays import TimedLayer, TimedPlay
from protocol.wire.message import WORD_BITS, words_for

QubitSet = int  # has bit n for the qubit that the layout numbers n

# A play is cut into pieces. Each ends with the layer that brings it to one of these two sizes.
_PIECE_WORDS, _PIECE_CODE = 128, 1 << 18
KEPT_PLAYS = 1024  # in each cache of compiled plays, which drops the least recently used


class ResultWord(NamedTuple):
    """Holds up to 32 results of one round, which travel as one message."""

    position: int  # among the words of its round
    width: int
    ticks: int  # from the start of its piece until it leaves


class PlayPiece(NamedTuple):
    """Layers that the kernel performs in one call."""

    lowered: Lowered
    words: list[ResultWord]
    ticks: int


class PlayCode(NamedTuple):
    """Holds a play, lowered for one chip."""

    qubits: QubitSet
    exposure: NDArray[np.int64]  # the code that exposes those to the bursts that name no qubits
    pieces: list[PlayPiece]


class DecayRun(NamedTuple):
    """Holds the kernel's code for idle qubits that share a clock, with that clock's index."""

    clock: int
    code: NDArray[np.int64]


class _QubitBurst(NamedTuple):
    """Holds the part of a burst without named qubits that strikes one qubit."""

    number: int  # among the layout's bursts
    whole: int  # the number of the burst of which it is a part
    burst: ErrorBurst


class DrivenChip:
    """Lays out the frames' rows for a set of qubits, and lowers plays to the kernel's code.

    It holds no shot's state, so batches share it. A qubit that a shot has not played on has no
    effect on that shot. A play that needs more rows gets a new chip.

    Args:
        relaxes: Whether an idle qubit's leakage ends, as it does under the rack's noise.
        words: The most words of results in one layer.
    """

    def __init__(
        self,
        rack: CircuitRack,
        relaxes: bool,
        qubits: Sequence[int] = (),
        words: int = 0,
        may_leak: bool = False,
    ) -> None:
        struck = (qubit for burst in rack.bursts or () for qubit in burst.qubits or ())
        self.qubits = [*dict.fromkeys([*qubits, *struck])]
        self.rack, self._relaxes, self._words, self._may_leak = rack, relaxes, words, may_leak
        self.bursts = bursts_of(rack, self.qubits)
        unnamed = [number for number, burst in enumerate(rack.bursts or ()) if not burst.qubits]
        for number in unnamed:
            self.bursts[number] = self.bursts[number]._replace(qubits=[])
        # Such a burst strikes a qubit only in the shots that have played on it, so it has a row for
        # each qubit. A larger chip keeps these rows' numbers.
        self._qubit_bursts: dict[int, list[_QubitBurst]] = {}
        count = len(self.bursts)
        for qubit in self.qubits if unnamed else ():
            self._qubit_bursts[qubit] = [
                _QubitBurst(number, whole, self.bursts[whole]._replace(qubits=[qubit]))
                for number, whole in enumerate(unnamed, count)
            ]
            count += len(unnamed)
        self.layout = RowLayout(self.qubits, words, count, may_leak)
        self._code_if_it_fits = lru_cache(maxsize=KEPT_PLAYS)(self._lower_if_it_fits)
        self.decay_runs = lru_cache(maxsize=KEPT_PLAYS)(self._decay_runs)

    def prepared_for(self, play: TimedPlay) -> tuple["DrivenChip", PlayCode]:
        """Returns a chip with room for the play, itself if possible, and the play's code on it."""
        if code := self._code_if_it_fits(play):
            return self, code
        return self.with_room_for(play).prepared_for(play)

    def with_room_for(self, *plays: TimedPlay) -> "DrivenChip":
        """Returns itself if the plays fit, and otherwise a chip whose first qubits are its own."""
        if all(map(self._fits, plays)):
            return self
        known = self.layout.numbers
        added = sorted({qubit for play in plays for qubit in play.qubits if qubit not in known})
        words = max(self._words, *(play.widest_words for play in plays))
        may_leak = self._may_leak or any(play.may_leak for play in plays)
        return DrivenChip(self.rack, self._relaxes, self.qubits + added, words, may_leak)

    def qubit_set(self, qubits: Sequence[int]) -> QubitSet:
        """Returns the set of those qubits, without any that the chip does not have."""
        numbers = self.layout.numbers
        return sum(1 << numbers[qubit] for qubit in set(qubits) if qubit in numbers)

    def _fits(self, play: TimedPlay) -> bool:
        has_qubits = all(qubit in self.layout.numbers for qubit in play.qubits)
        return has_qubits and play.widest_words <= self._words and play.may_leak <= self._may_leak

    def _lower_if_it_fits(self, play: TimedPlay) -> PlayCode | None:
        if not self._fits(play):
            return None
        exposure = list[int]()
        for qubit in play.qubits:
            for part in self._qubit_bursts.get(qubit, ()):
                exposure += self.layout.copy_burst_mark(part.whole, part.number)
        return PlayCode(self.qubit_set(play.qubits), as_array(exposure), [*self._pieces(play)])

    def _pieces(self, play: TimedPlay) -> Iterator[PlayPiece]:
        lowered = {layer: self._lower(layer) for layer in play.layers.values}

        @lru_cache(maxsize=64)
        def piece(*layers: TimedLayer) -> PlayPiece:
            words, ticks = list[ResultWord](), 0
            for layer in layers:
                for index in range(words_for(layer.results)):
                    width = min(layer.results - WORD_BITS * index, WORD_BITS)
                    words.append(ResultWord(index, width, ticks + layer.readout_ticks))
                ticks += layer.ticks
            return PlayPiece(Lowered.joined([lowered[layer] for layer in layers]), words, ticks)

        layers, words, length = list[TimedLayer](), 0, 0
        for layer in play.layers:
            layers.append(layer)
            words += words_for(layer.results)
            length += len(lowered[layer].code) + 1
            if words >= _PIECE_WORDS or length >= _PIECE_CODE:
                yield piece(*layers)
                layers, words, length = [], 0, 0
        if layers:
            yield piece(*layers)

    def _lower(self, layer: TimedLayer) -> Lowered:
        layout, words = self.layout, range(words_for(layer.results))
        ending = [number for word in words for number in layout.read(word)]
        if layer.results:
            for qubit in sorted(self._qubit_bursts):  # an order that no other shot can change
                for part in self._qubit_bursts[qubit]:
                    ending += layout.strike(part.number, part.burst)
            ending += layout.end_round(self.bursts)
        parts = Lowered.of(layout, layer.leading, ending), Lowered.of(layout, layer.trailing, ())
        return Lowered.joined(parts)

    def _decay_runs(self, clocks: tuple[QubitSet, ...]) -> list[DecayRun]:
        """Returns the code for the decay of the qubits of some clocks.

        It takes the qubits in the order of their numbers, and all leakage first. A shot's draws
        then do not depend on which qubits share a clock, and so not on the other shots.
        """
        runs = list[DecayRun]()
        clock_of = {
            self.qubits[number]: clock
            for clock, members in enumerate(clocks)
            for number in _numbers_in(members)
        }
        for lifetimes in (self._leakage_lifetimes, self._coherence_lifetimes):
            for clock, run in groupby(sorted(clock_of), clock_of.__getitem__):
                code = list[int]()
                for shared_lifetimes, qubits in groupby(run, lifetimes):
                    code += self.layout.decay(shared_lifetimes, [*qubits])
                if code:
                    runs.append(DecayRun(clock, as_array(code)))
        return runs

    def _leakage_lifetimes(self, qubit: int) -> Lifetimes:
        leaked_us = self.rack.qubit(qubit).leakage_t1_us if self._relaxes else None
        return Lifetimes(math.inf, math.inf, leaked_us or math.inf)

    def _coherence_lifetimes(self, qubit: int) -> Lifetimes:
        return Lifetimes(self.rack.qubit(qubit).t1_us, self.rack.qubit(qubit).t2_us)


def _numbers_in(qubits: QubitSet) -> Iterator[int]:
    while qubits:
        number = qubits.bit_length() - 1
        yield number
        qubits ^= 1 << number
