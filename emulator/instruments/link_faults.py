"""Draws the faults of each message, as a function of the seed, link, shot and message."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import NDArray

from emulator.common.randomness import mix, stream_key
from protocol.batches.batch import Batch
from protocol.batches.column import Column, narrowest, patched, spread
from protocol.batches.shots import Shots, from_members, select
from protocol.wire.clock import NEVER, ticks
from protocol.wire.frames import Burst

if TYPE_CHECKING:
    from emulator.config.faults import LinkFaults

_ACTIONS = {
    "drop": "dropped",
    "duplicate": "duplicated",
    "reorder": "reordered",
    "corrupt": "corrupted",
}
_STEP = np.uint64(0x9E3779B97F4A7C15)
_BLOCK = 1 << 14  # hashes at a time, which stay in the cache
_DRAWS = 16  # gaps drawn at once for a stretch of shots, which holds about half as many faults


@dataclass(slots=True)
class FaultOutcome:
    """Holds the faults that hit the message with one number, in each shot."""

    delay: Column
    dropped: Shots = 0
    duplicated: Shots = 0
    reordered: Shots = 0
    corrupted: Shots = 0
    flips: Column = 0  # of the data
    moves: dict[int, Shots] = field(default_factory=dict)  # by the bit of the address to flip
    resent: list[tuple[Shots, Shots]] = field(default_factory=list)  # each try's dropped, corrupted

    @classmethod
    def join(cls, batch: Batch, parts: list[tuple[Shots, Self]]) -> Self:
        """Merges outcomes, taking each part's for its shots."""
        if len(parts) == 1:
            return parts[0][1]
        outcome = cls(batch.join((shots, part.delay) for shots, part in parts))
        outcome.flips = batch.join((shots, part.flips) for shots, part in parts)
        for shots, part in parts:
            for name in _ACTIONS.values():
                setattr(outcome, name, getattr(outcome, name) | getattr(part, name) & shots)
            for bit, moved in part.moves.items():
                outcome.moves[bit] = outcome.moves.get(bit, 0) | moved & shots
            outcome.resent += [(0, 0)] * (len(part.resent) - len(outcome.resent))
            for place, (dropped, corrupted) in enumerate(part.resent):
                others = outcome.resent[place]
                outcome.resent[place] = others[0] | dropped & shots, others[1] | corrupted & shots
        return outcome


class FaultSource:
    """Draws the faults of one link for one batch."""

    def __init__(self, name: str, keys: "LinkFaults", seed: int, batch: Batch) -> None:
        self._batch = batch
        self._keys = keys
        self._seed = stream_key(seed, "link", name)
        self.hits_triggers: bool = keys.triggers
        self.hold = ticks(keys.reorder_ns)
        self.spacing = keys.message_ticks
        self._jitter = ticks(keys.jitter_ns)
        self.uneven = bool(self._jitter or any(line.delay_ns for line in keys.script))
        self.delays_all = bool(self._jitter or self.spacing or keys.delay_ns)
        self.scripted: set[int] = set()  # the script's lines that have hit a message
        self.misleads = any(getattr(keys, key) for key in (*_ACTIONS, "script", "outages"))

    def decide(self, segment: int, number: int) -> FaultOutcome:
        keys, batch = self._keys, self._batch
        outcome = FaultOutcome(ticks(keys.delay_ns))
        if self._jitter:
            outcome.delay = outcome.delay + self._draw_jitter(
                stream_key(self._seed, segment, number)
            )
        for action, name in _ACTIONS.items():
            if not (chance := getattr(keys, action)):
                continue
            key = stream_key(self._seed, segment, number, action)
            struck = self._strike(key, chance)
            setattr(outcome, name, from_members(struck))
            if action == "corrupt" and len(struck):
                choices = np.array(keys.corrupt_bits)
                bits = choices[_hash(key + 1, struck + batch.first) % np.uint64(len(choices))]
                outcome.flips = patched(batch.count, 0, struck, (bits < 32) << (bits & 31))
                moved = {*bits[bits >= 32].tolist()}
                outcome.moves = {bit - 32: from_members(struck[bits == bit]) for bit in moved}
        for index, line in enumerate(keys.script):
            if line.segment not in (None, segment) or line.message != number:
                continue
            hit = batch.all if line.shot is None else self._span(line.shot, line.shot + 1)
            if hit:
                self.scripted.add(index)
            if line.action == "delay":
                outcome.delay = batch.where(
                    hit, outcome.delay + ticks(line.delay_ns), outcome.delay
                )
                continue
            name = _ACTIONS[line.action]
            setattr(outcome, name, getattr(outcome, name) | hit)
            if line.action == "corrupt":
                bit = line.bit
                outcome.flips = batch.where(hit, (bit < 32) << bit, outcome.flips)
                outcome.moves = {other: shots & ~hit for other, shots in outcome.moves.items()}
                if bit >= 32:
                    outcome.moves[bit - 32] = outcome.moves.get(bit - 32, 0) | hit
        if keys.recovery == "retry":
            outcome.resent = [*self._resendings(segment, number, outcome)]
        return outcome

    def _resendings(
        self, segment: int, number: int, first: FaultOutcome
    ) -> Iterator[tuple[Shots, Shots]]:
        """Yields the shots in which each further try is dropped, and those where it is damaged."""
        keys, failing = self._keys, first.dropped | first.corrupted | first.reordered

        def struck(action: str, attempt: int) -> Shots:
            key, chance = (
                stream_key(self._seed, segment, number, action, attempt),
                getattr(keys, action),
            )
            return from_members(self._strike(key, chance)) if chance else 0

        for attempt in range(keys.most_retries if keys.drop or keys.corrupt else 0):
            if not (failing or keys.outages):  # an outage may fail any try
                return
            dropped, corrupted = struck("drop", attempt), struck("corrupt", attempt)
            failing &= dropped | corrupted
            yield dropped, corrupted

    def cut(self, burst: Burst) -> Shots:
        """Returns the shots whose message is sent during an outage."""
        lost = 0
        for outage in self._keys.outages:
            end = NEVER if outage.to_ns is None else ticks(outage.to_ns)
            during = (burst.time >= ticks(outage.from_ns)) & (burst.time < end)
            lost |= select(during, burst.shots & self._span(outage.from_shot, outage.to_shot))
        return lost

    def copies(self, burst: Burst, outcome: FaultOutcome) -> Iterator[Burst]:
        """Yields the copies that arrive of a message that was not dropped."""
        hit = burst.shots & outcome.corrupted
        parts = [burst._replace(data=burst.data ^ outcome.flips) if hit else burst]
        for bit, shots in sorted(outcome.moves.items()):
            if shots := shots & hit:
                parts[0] = parts[0].only(parts[0].shots ^ shots)
                parts.append(burst._replace(shots=shots, address=burst.address ^ 1 << bit))
        for part in parts:
            for shots in (part.shots, part.shots & outcome.duplicated):
                if shots:
                    yield part.only(shots)

    def _span(self, start: int, end: int | None) -> Shots:
        first, count = self._batch.first, self._batch.count
        low, high = (min(max(n - first, 0), count) for n in (start, end or first + count))
        return (1 << high) - (1 << low) if high > low else 0

    def _draw_jitter(self, key: int) -> Column:
        """Draws each shot's jitter. One hash serves two shots."""
        first, count = self._batch.first, self._batch.count
        start, end = first // 2, (first + count + 1) // 2
        delays = np.empty(2 * (end - start), narrowest(self._jitter))
        for at in range(start, end, _BLOCK):
            halves = _hash(key, np.arange(at, min(at + _BLOCK, end))).view("<u4")
            block = delays[2 * (at - start) :][: len(halves)]
            np.multiply(halves, (self._jitter + 1) / 2**32, out=block, casting="unsafe")
        return spread(delays[first % 2 :][:count])

    def _strike(self, key: int, chance: float) -> NDArray[np.int64]:
        """Returns the shots that a fault hits, found from the geometric distances between them.

        The distances restart at fixed shot numbers, so the result does not depend on the batch.
        """
        first, count = self._batch.first, self._batch.count
        if chance == 1:
            return np.arange(count)
        size = int(min(_DRAWS / 2 / chance, 1 << 40))
        stretches = np.arange(first // size, (first + count - 1) // size + 1)
        seeds, places = _hash(key, stretches)[:, None], np.full((len(stretches), 1), -1.0)
        found, rate = [], max(-math.log1p(-chance), 1e-300)
        while len(stretches):
            seeds = seeds[:, -1:] + _STEP * np.arange(1, _DRAWS + 1, dtype=np.uint64)
            gaps = np.floor(-np.log1p(-(2.0**-53) * (mix(seeds) >> np.uint64(11))) / rate) + 1
            places = places[:, -1:] + gaps.cumsum(axis=1)
            rows, columns = np.nonzero(places < size)
            found.append(stretches[rows] * size - first + places[rows, columns].astype(np.int64))
            more = places[:, -1] < size
            stretches, seeds, places = stretches[more], seeds[more], places[more]
        struck = np.concatenate(found)
        return struck[(struck >= 0) & (struck < count)]


def _hash(key: int, numbers: NDArray[np.int64]) -> NDArray[np.uint64]:
    return mix(numbers.view(np.uint64) * _STEP + np.uint64(key % (1 << 64)))
