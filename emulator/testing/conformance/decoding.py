"""Tables and filters whose right answers are plain to see."""

import hashlib
import struct

from protocol.wire.frames import Body

NEARLY_TIED = [0.5, 1 - 1.5e-9, 1 - 0.7e-9, 1]  # word 2 is the first within 10^-9 of the best


def table(cycles: int) -> bytes:
    """Returns a table with no symmetry, so that any other bit order gives other words."""
    return hashlib.shake_128(b"%d" % cycles).digest(4**cycles)


def _floats(values: list[float]) -> bytes:
    return struct.pack(f"<{len(values)}d", *values)


def folding_filter(gain: float = 1.0) -> Body:
    """Returns a filter whose one live state is `folded(syndromes)`, which every cycle affects."""
    steps = [
        [gain * (after == (3 * before + syndrome) % 7) for before in range(7) for after in range(7)]
        for syndrome in range(4)
    ]
    rows = [_floats([float(state == word) for state in range(7)]) for word in range(8)]
    return {"start": rows[0], "steps": list(map(_floats, steps)), "scores": rows}


def folded(syndromes: list[int]) -> int:
    state = 0
    for syndrome in syndromes:
        state = (3 * state + syndrome) % 7
    return state


def scoring_filter(scores: list[float]) -> Body:
    unit = _floats([1.0])
    return {"start": unit, "steps": [unit] * 4, "scores": [_floats([score]) for score in scores]}


def syndromes(count: int) -> list[int]:
    return [byte & 3 for byte in hashlib.shake_128(b"syndromes").digest(count)]
