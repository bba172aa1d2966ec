"""The qubits of a driven device, and the kernel's code for what is played on them."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from emulator.common.errors import InputError
from emulator.config.circuit_rack import bursts_of
from emulator.config.schema import CircuitRack
from emulator.device.stabilizer.lowering import RowLayout
from emulator.device.stabilizer.settings import Lifetimes
from emulator.device.stabilizer.states import Lowered, as_array
from emulator.driven.plays import TimedLayer, TimedPlay
from protocol.wire.message import WORD_BITS, words_for

QubitSet = int  # has bit n for the qubit that the layout numbers n

_PIECE_WORDS, _PIECE_CODE = 128, 1 << 18  # from which a piece takes no further layer
_KEPT_PLAYS = 1024


class ResultWord(NamedTuple):
    """Up to 32 results of one round, which travel as one message."""

    place: int  # among the words of its round
    width: int
    ticks: int  # from the start of its piece until it leaves


class PlayPiece(NamedTuple):
    """Layers that the kernel performs in one call."""

    lowered: Lowered
    words: list[ResultWord]
    ticks: int


class PlayCode(NamedTuple):
    """A play, lowered for one chip."""

    qubits: QubitSet
    pieces: list[PlayPiece]


class DecayRun(NamedTuple):
    """The kernel's code for idle qubits that have one clock, which is given by its place."""

    clock: int
    code: NDArray[np.int64]


class DrivenChip:
    """Has room for some `qubits`, and for rounds of so many `words`. Shots share it.

    `relaxes` says whether the leakage of an idle qubit ends, as it does under the rack's noise.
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
        if len(self.qubits) > rack.limits.qubits:
            raise InputError(
                f"the device would have {len(self.qubits):,} qubits, more than limits.qubits, "
                f"which is {rack.limits.qubits:,}; use fewer, or raise that limit"
            )
        self.rack, self._relaxes, self._words, self._may_leak = rack, relaxes, words, may_leak
        self.bursts = bursts_of(rack, self.qubits)
        self.layout = RowLayout(self.qubits, words, len(self.bursts), may_leak)
        self.lowered: dict[TimedPlay, PlayCode] = {}
        self.decay_runs = lru_cache(maxsize=_KEPT_PLAYS)(self._decay_runs)

    def with_room_for(self, *plays: TimedPlay) -> "DrivenChip":
        """Returns itself if it will do, and otherwise a chip whose first qubits are its own."""
        known = self.layout.numbers
        added = sorted({qubit for play in plays for qubit in play.qubits if qubit not in known})
        words = max(self._words, *(play.widest_words for play in plays))
        may_leak = self._may_leak or any(play.may_leak for play in plays)
        if not added and (words, may_leak) == (self._words, self._may_leak):
            return self
        return DrivenChip(self.rack, self._relaxes, self.qubits + added, words, may_leak)

    def qubit_set(self, qubits: Sequence[int]) -> QubitSet:
        """Leaves out the qubits that the chip does not have."""
        numbers = self.layout.numbers
        return sum(1 << numbers[qubit] for qubit in set(qubits) if qubit in numbers)

    def code(self, play: TimedPlay) -> PlayCode:
        """The chip must have room for the play."""
        if play not in self.lowered:
            if len(self.lowered) >= _KEPT_PLAYS:
                del self.lowered[next(iter(self.lowered))]
            self.lowered[play] = PlayCode(self.qubit_set(play.qubits), [*self._pieces(play)])
        return self.lowered[play]

    def _pieces(self, play: TimedPlay) -> Iterator[PlayPiece]:
        lowered = {layer: self._lower(layer) for layer in play.layers.values}

        @lru_cache(maxsize=64)
        def piece(*layers: TimedLayer) -> PlayPiece:
            words, ticks = list[ResultWord](), 0
            for layer in layers:
                for place in range(words_for(layer.results)):
                    width = min(layer.results - WORD_BITS * place, WORD_BITS)
                    words.append(ResultWord(place, width, ticks + layer.readout_ticks))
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
            self.qubits[number]: place
            for place, members in enumerate(clocks)
            for number in _numbers_in(members)
        }
        for lifetimes in (self._leakage_lifetimes, self._coherence_lifetimes):
            for clock, run in groupby(sorted(clock_of), clock_of.__getitem__):
                alike = groupby(run, lifetimes)
                code = [n for own, qubits in alike for n in self.layout.decay(own, [*qubits])]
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
