"""What befalls each message on a faulty link: a function of the seed, link, shot and message."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from emulator.randomness import mix, stream_key
from protocol.batch import Batch, Column, Shots, from_flags, select
from protocol.clock import NEVER, TICKS_PER_NS, ticks
from protocol.frames import Burst

_ACTIONS = {
    "drop": "dropped",
    "duplicate": "duplicated",
    "reorder": "reordered",
    "corrupt": "corrupted",
}
_STEP = 0x9E3779B97F4A7C15


@dataclass(slots=True)
class Fate:
    delay: Column
    dropped: Shots = 0
    duplicated: Shots = 0
    reordered: Shots = 0
    corrupted: Shots = 0
    bit: Column = 0  # the one to flip: 0 to 31 in the data, 32 to 63 in the address


class Faults:
    def __init__(self, name: str, settings: dict[str, Any], batch: Batch) -> None:
        self._batch = batch
        self._keys = keys = settings["faults"]
        self._seed = stream_key(settings["seed"], "link", name)
        self.hits_triggers: bool = keys["triggers"]
        self.hold = ticks(keys["reorder_ns"])
        rate = keys["rate_mbps"]
        self.spacing = math.ceil(64_000 * TICKS_PER_NS / rate) if rate else 0
        self._jitter = ticks(keys["jitter_ns"])
        # One number picks among the 16 combinations of four independent faults, "none" last.
        shares = np.ones(1)
        for action in _ACTIONS:
            shares = np.concatenate([shares * keys[action], shares * (1 - keys[action])])
        self._bounds = np.cumsum(shares[:-1])
        self._any = 1 - float(shares[-1])
        self.misleads = bool(self._any or keys["script"] or keys["outages"])
        if self._any or self._jitter:
            numbers = np.arange(batch.first, batch.first + batch.count, dtype=np.uint64)
            self._streams = mix(numbers * np.uint64(_STEP) + np.uint64(self._seed))

    def decide(self, burst: Burst, segment: int, number: Column) -> Fate:
        keys, shots = self._keys, burst.shots
        fate = Fate(ticks(keys["delay_ns"]))
        if self._any or self._jitter:
            self._draw(fate, shots, number + (segment << 32))
        for outage in keys["outages"]:
            end = NEVER if outage["to_ns"] is None else ticks(outage["to_ns"])
            during = (burst.time >= ticks(outage["from_ns"])) & (burst.time < end)
            span = self._span(outage["from_shot"], outage["to_shot"])
            fate.dropped |= select(during, shots & span)
        for line in keys["script"]:
            if line["segment"] not in (None, segment):
                continue
            hit = select(number == line["message"], shots)
            if line["shot"] is not None:
                hit &= self._span(line["shot"], line["shot"] + 1)
            if line["action"] == "delay":
                fate.delay = self._batch.where(
                    hit, fate.delay + ticks(line["delay_ns"]), fate.delay
                )
                continue
            name = _ACTIONS[line["action"]]
            setattr(fate, name, getattr(fate, name) | hit)
            if line["action"] == "corrupt":
                fate.bit = self._batch.where(hit, line["bit"], fate.bit)
        return fate

    def copies(self, burst: Burst, fate: Fate) -> Iterator[Burst]:
        """What arrives of a message that was not dropped."""
        parts = [burst]
        if hit := burst.shots & fate.corrupted:
            moved = select(fate.bit >= 32, hit)
            flips = self._batch.where(hit ^ moved, 1 << (fate.bit & 31), 0)
            parts = [burst._replace(shots=burst.shots ^ moved, data=burst.data ^ flips)]
            for bit, shots in self._batch.partition(moved, fate.bit):
                parts.append(burst._replace(shots=shots, address=burst.address ^ 1 << bit - 32))
        for part in parts:
            for shots in (part.shots, part.shots & fate.duplicated):
                if shots:
                    yield part._replace(shots=shots)

    def _span(self, start: int, end: int | None) -> Shots:
        first, count = self._batch.first, self._batch.count
        low, high = (min(max(n - first, 0), count) for n in (start, end or first + count))
        return (1 << high) - (1 << low) if high > low else 0

    def _draw(self, fate: Fate, shots: Shots, counter: Column) -> None:
        batch = self._batch
        offsets = np.array(counter, ndmin=1).astype(np.uint64) * np.uint64(_STEP)
        numbers = mix(self._streams + offsets)
        halves = numbers.view("<u4")
        if self._jitter:
            share = halves[0::2] * ((self._jitter + 1) / 2**32)
            fate.delay = fate.delay + batch.expand(batch.all, share.astype(np.int64))
        if not self._any:
            return
        struck = np.flatnonzero(halves[1::2] <= min(int(self._any * 2**32), 2**32 - 1))
        chances = (numbers[struck] >> np.uint64(11)) * 2.0**-53
        struck, chances = struck[chances < self._any], chances[chances < self._any]
        combination = np.searchsorted(self._bounds[:-1], chances, side="right")
        for place, (action, name) in enumerate(_ACTIONS.items()):
            if self._keys[action]:
                setattr(fate, name, self._set(struck[combination >> place & 1 == 0]) & shots)
        if fate.corrupted:
            choices = np.array(self._keys["corrupt_bits"])
            bits = np.zeros(batch.count, np.int64)
            bits[struck] = choices[mix(numbers[struck]) % np.uint64(len(choices))]
            fate.bit = batch.expand(batch.all, bits)

    def _set(self, members: NDArray[np.intp]) -> Shots:
        flags = np.zeros(self._batch.count, np.bool_)
        flags[members] = True
        return from_flags(flags)
