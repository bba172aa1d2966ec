"""Finds the loops in a long list that repeats itself, so that a program need not be as long."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

_TRIED_PERIODS = 12  # an item may occur this often in one pass of a loop that it begins


class Loop(Struct, frozen=True, array_like=True):
    """`count` passes through `body`, whose items are numbers or further loops."""

    count: int
    body: "tuple[int | Loop, ...]"


Item: TypeAlias = int | Loop


def roll(items: Sequence[Item]) -> tuple[Item, ...]:
    """The same list with its repeats as loops. Each sweep finds the loops around the last ones."""
    while len(rolled := list(_sweep(items))) < len(items):
        items = rolled
    return tuple(items)


def unroll(items: Sequence[Item]) -> NDArray[np.int64]:
    parts = [[i] if isinstance(i, int) else np.tile(unroll(i.body), i.count) for i in items]
    return np.concatenate([np.empty(0, np.int64), *parts])


def relabel(items: Sequence[Item], number_of: Callable[[int], int]) -> tuple[Item, ...]:
    """The same loops, with each number in them replaced."""
    return tuple(
        number_of(each)
        if isinstance(each, int)
        else Loop(each.count, relabel(each.body, number_of))
        for each in items
    )


def _sweep(items: Sequence[Item]) -> Iterator[Item]:
    numbers: dict[Item, int] = {}
    codes = np.array([numbers.setdefault(item, len(numbers)) for item in items], np.int64)
    places = defaultdict[int, list[int]](list)
    for place, code in enumerate(codes.tolist()):
        places[code].append(place)
    occurrences = {code: np.array(own) for code, own in places.items()}
    at = 0
    while at < len(items):
        own = occurrences[int(codes[at])]
        periods = own[own.searchsorted(at) + 1 :][:_TRIED_PERIODS] - at
        loops = [(_passes(codes, at, period), period) for period in periods.tolist()]
        count, period = max(loops, key=_saving, default=(1, 1))
        if count > 1:
            yield Loop(count, roll(items[at : at + period]))
            at += count * period
        else:
            yield items[at]
            at += 1


def _saving(loop: tuple[int, int]) -> int:
    count, period = loop
    return (count - 1) * period


def _passes(codes: NDArray[np.int64], start: int, period: int) -> int:
    """How often the `period` items from `start` occur in a row."""
    matched, size = 0, 16
    while len(later := codes[start + period + matched :][:size]):
        differs = later != codes[start + matched :][: len(later)]
        if differs.any():
            matched += int(differs.argmax())
            break
        matched, size = matched + len(later), 2 * size
    return 1 + matched // period
