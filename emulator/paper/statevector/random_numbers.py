"""Draws random choices in kernels. One number decides a whole block, as in arithmetic decoding.

Each choice narrows an interval around that number. Every number in the final interval leads to the
same choices, so an outcome that is remembered for the interval is exact for all of it.
"""

from typing import TypeAlias

import numpy as np

from emulator.common.compiling import GOLDEN, compiled, mix
from emulator.paper.statevector.arrays import (
    Array,
)
from emulator.paper.statevector.layout import MEMO_SLOTS

# The number, the two ends of its interval, and the generator's counter.
RandomNumber: TypeAlias = tuple[float, float, float, np.uint64]

_NARROWEST = 2.0**-20  # which leaves each choice 33 of the number's 53 bits
_LEVELS = (6, 10, 14, 18)  # leading bits of the number that pick a slot, tried in turn


@compiled
def roll(counter: np.uint64) -> RandomNumber:
    counter += GOLDEN
    return float(np.int64(mix(counter) >> np.uint64(11))) * 2.0**-53, 0.0, 1.0, counter


@compiled
def refreshed(random: RandomNumber) -> RandomNumber:
    """Draws a new number if the interval around this one has become too narrow."""
    return roll(random[3]) if random[2] - random[1] < _NARROWEST else random


@compiled
def choose(chance: float, random: RandomNumber) -> tuple[bool, RandomNumber]:
    """Returns True with probability `chance`, and the narrowed random number."""
    return narrow(chance, refreshed(random))


@compiled
def narrow(chance: float, random: RandomNumber) -> tuple[bool, RandomNumber]:
    """Chooses as `choose` does, but never draws a new number, so that choices nest."""
    number, low, high, counter = random
    cut = low + (high - low) * chance if chance < 1 else high
    if number < cut:
        return True, (number, low, cut, counter)
    return False, (number, cut, high, counter)


@compiled
def recall(memo: Array, signature: np.uint64, number: float) -> tuple[bool, np.uint64, np.uint64]:
    """Looks a block's outcome up. Returns whether it was found, its slot, and its tag."""
    slot = tag = signature
    for level in _LEVELS:
        tag = signature + np.uint64(np.int64((1 + number) * (1 << level)))
        # Neighbouring numbers of one block lie together, which spares the processor's caches.
        slot = tag & np.uint64(MEMO_SLOTS - 1)
        entry = memo[slot]
        if entry["tag"] != tag:
            break
        if (entry["low"] <= number) & (number < entry["high"]):
            return True, slot, tag
    return False, slot, tag
