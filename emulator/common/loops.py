"""Finds the loops in a long list that repeats itself, so that a program need not be as long."""

from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from itertools import groupby, pairwise
from typing import Any, TypeAlias

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

_TRIED_PERIODS = 12  # an item may occur this often in one pass of a loop that it begins
_COMPARED_AT_ONCE = 1 << 20

Numbers: TypeAlias = NDArray[np.signedinteger[Any]]


class Loop(Struct, frozen=True, array_like=True):
    """Repeats `body` for `count` passes. Its items are numbers or further loops."""

    count: int
    body: "tuple[int | Loop, ...]"


Item: TypeAlias = int | Loop


def roll(items: Sequence[Item] | Numbers) -> tuple[Item, ...]:
    """Returns the same list with its repeats as loops, whichever loops it came with."""
    if not isinstance(items, np.ndarray) and len(items) < 2 and Loop not in map(type, items):
        return tuple(items)  # as most sections of a program with many branches are
    return _roll(items if isinstance(items, np.ndarray) else unroll(items), int)


def unroll(items: Sequence[Item]) -> Numbers:
    """Returns the list with no loops, in the narrowest type that holds its numbers."""
    kind = np.min_scalar_type(-1 - max(counts(items), default=0))
    parts = [np.empty(0, kind)]
    for is_number, run in groupby(items, lambda item: isinstance(item, int)):
        if is_number:
            parts.append(np.array([*run], kind))
        else:
            parts += (
                np.tile(unroll(loop.body), loop.count) for loop in run if isinstance(loop, Loop)
            )
    return np.concatenate(parts)


def counts(items: Iterable[Item]) -> dict[int, int]:
    """Returns how often each number occurs, in order of first occurrence."""
    found: dict[int, int] = {}
    for item in items:
        if isinstance(item, int):
            found[item] = found.get(item, 0) + 1
        elif item.count:
            for number, count in counts(item.body).items():
                found[number] = found.get(number, 0) + item.count * count
    return found


def runs(values: NDArray[Any]) -> Iterator[tuple[int, int]]:
    """Yields where each run of equal values starts and ends."""
    changes = (np.flatnonzero(values[1:] != values[:-1]) + 1).tolist()
    return pairwise([0, *changes, len(values)] if len(values) else [])


def only(items: Sequence[Item], numbers: Container[int]) -> tuple[Item, ...]:
    """Returns the same loops with only those numbers in them."""
    return tuple(
        item if isinstance(item, int) else Loop(item.count, only(item.body, numbers))
        for item in items
        if isinstance(item, Loop) or item in numbers
    )


def relabel(items: Sequence[Item], number_of: Callable[[int], int]) -> tuple[Item, ...]:
    """Returns the same loops with each number replaced."""
    return tuple(
        number_of(item)
        if isinstance(item, int)
        else Loop(item.count, relabel(item.body, number_of))
        for item in items
    )


def _roll(codes: Numbers, item_of: Callable[[int], Item]) -> tuple[Item, ...]:
    """Finds nested loops in codes that each stand for an item, one level per sweep."""
    rolled = tuple(_sweep(codes, item_of))
    if len(rolled) == len(codes):
        return rolled
    numbers: dict[Item, int] = {}
    codes = np.array([numbers.setdefault(item, len(numbers)) for item in rolled])
    return _roll(codes, [*numbers].__getitem__)


def _sweep(codes: Numbers, item_of: Callable[[int], Item]) -> Iterator[Item]:
    distinct, occurrences = np.unique(codes, return_counts=True)
    recurring, at = set(distinct[occurrences > 1].tolist()), 0
    while at < len(codes):
        periods = _distances(codes, at) if (code := int(codes[at])) in recurring else []
        loops = [(passes_from(codes, at, period), period) for period in periods]
        count, period = max(loops, key=_saving, default=(1, 1))
        if count > 1:
            yield Loop(count, _roll(codes[at : at + period], item_of))
            at += count * period
        else:
            yield item_of(code)
            at += 1


def _distances(codes: Numbers, at: int) -> list[int]:
    """Returns how far after `at` its code occurs the next few times."""
    size = 256
    while True:
        found = np.flatnonzero(codes[at + 1 :][:size] == codes[at])[:_TRIED_PERIODS] + 1
        if len(found) == _TRIED_PERIODS or at + size >= len(codes):
            return [*found.tolist()]
        size *= 8


def _saving(loop: tuple[int, int]) -> int:
    count, period = loop
    return (count - 1) * period


def passes_from(codes: NDArray[Any], start: int, period: int) -> int:
    """Returns how often the `period` items from `start` occur in a row."""
    matched, size = 0, 16
    while len(later := codes[start + period + matched :][:size]):
        differs = later != codes[start + matched :][: len(later)]
        if differs.any():
            matched += int(differs.argmax())
            break
        matched, size = matched + len(later), min(2 * size, _COMPARED_AT_ONCE)
    return 1 + matched // period
