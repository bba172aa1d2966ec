"""Defines the registers that the processor keeps for each group of shots."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeAlias

from emulator.instruments.parities import regrouped
from protocol.batches.batch import Batch
from protocol.batches.column import Column
from protocol.batches.shots import Shots
from protocol.wire.clock import LONG_AGO
from protocol.wire.message import WORD_BITS

INPUTS = 7
Words: TypeAlias = dict[int, Column]  # by index; one that is missing is 0

_WORD_MAPS = (
    *("closed", "opened", "parities", "decoded", "decided"),
    *("answers", "answer_times", "answer_origins"),
)
_COLUMNS = ("rounds", "verdict_time", "verdict_origin", "fired")


class BeforeAttempt(NamedTuple):
    """Holds the registers as they were when an attempt began."""

    parities: Words
    decided: Words
    fired: Column
    out: frozenset[int]


@dataclass(slots=True)
class WideRegisters:
    """Holds the state of the wide functions. Its maps are replaced, and never changed in place."""

    widths: tuple[int, ...] = ()  # of the words of closed rounds that are kept, oldest first
    closed: Words = field(default_factory=dict)
    opened: Words = field(default_factory=dict)
    rounds: Column = 0
    parities: Words = field(default_factory=dict)  # of each observable's results so far
    decoded: Words = field(default_factory=dict)
    decided: Words = field(default_factory=dict)  # the observables that need no further verdict
    out: frozenset[int] = frozenset()  # the requests that have been made, and are not yet awaited
    awaited: tuple[int, ...] = ()
    answers: Words = field(default_factory=dict)  # the words for those, by their addresses
    answer_times: Words = field(default_factory=dict)  # by request
    answer_origins: Words = field(default_factory=dict)
    verdict_time: Column = 0  # of the latest verdict that has been sent
    verdict_origin: Column = 0
    fired: Column = 0  # 1 if the attempt under way has failed
    attempts: tuple[BeforeAttempt, ...] = ()  # that are under way, from the outermost

    def copy(self) -> "WideRegisters":
        return replace(self)

    def key(self) -> Hashable:
        earlier = tuple(attempt.out for attempt in self.attempts)
        return self.out, self.awaited, earlier, *self.answers

    def absorb(self, units: list[tuple[Shots, "WideRegisters"]], batch: Batch) -> None:
        def words(maps: list[tuple[Shots, Words]]) -> Words:
            indices = sorted({index for _, part in maps for index in part})
            return {i: batch.join((shots, part.get(i, 0)) for shots, part in maps) for i in indices}

        def before(depth: int) -> BeforeAttempt:
            saved = [(shots, unit.attempts[depth]) for shots, unit in units]
            return BeforeAttempt(
                words([(shots, attempt.parities) for shots, attempt in saved]),
                words([(shots, attempt.decided) for shots, attempt in saved]),
                batch.join((shots, attempt.fired) for shots, attempt in saved),
                self.attempts[depth].out,
            )

        # Paths that differ have cut their results into words at different places.
        widths = max((unit.widths for _, unit in units), key=lambda sizes: (sum(sizes), sizes))
        for _, unit in units:
            if unit.widths != widths:
                closed = regrouped([*unit.closed.values()], unit.widths, widths)
                unit.widths, unit.closed = widths, dict(enumerate(closed))
        for name in _COLUMNS:
            setattr(self, name, batch.join((shots, getattr(unit, name)) for shots, unit in units))
        for name in _WORD_MAPS:
            setattr(self, name, words([(shots, getattr(unit, name)) for shots, unit in units]))
        self.attempts = tuple(map(before, range(len(self.attempts))))


@dataclass(slots=True)
class Registers:
    """Holds what the processor keeps for a group of shots, beside its RAM."""

    routes: tuple[int, ...] = (0,) * INPUTS
    unstored: bool = False
    word: Column = 0  # the last input word, with the inputs measured in bits 15-8
    origin: Column = LONG_AGO
    mask: Column = 0
    frame: Column = 0
    cycles: Column = 0
    wide: WideRegisters = field(default_factory=WideRegisters)

    def copy(self) -> "Registers":
        return replace(self, wide=self.wide.copy())

    def key(self) -> Hashable:
        return self.routes, self.unstored, self.wide.key()

    def absorb(self, units: list[tuple[Shots, "Registers"]], batch: Batch) -> None:
        for name in ("word", "origin", "mask", "frame", "cycles"):
            setattr(self, name, batch.join((shots, getattr(unit, name)) for shots, unit in units))
        self.wide.absorb([(shots, unit.wide) for shots, unit in units], batch)


def bit_of(words: Words, place: int) -> Column:
    return (words.get(place // WORD_BITS, 0) >> (place % WORD_BITS)) & 1


def with_bit(words: Words, place: int, bit: Column) -> Words:
    index, shift = divmod(place, WORD_BITS)
    return words | {index: words.get(index, 0) & (0xFFFF_FFFF ^ 1 << shift) | bit << shift}
