"""Makes a failing case as small as it can be while it still fails."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import TypeVar

T = TypeVar("T")


def shrink(
    case: T,
    steps: Iterable[Callable[[T], Iterable[T]]],
    fails: Callable[[T], bool],
    deadline: float,
    trials: float = math.inf,
) -> T:
    """Returns the smallest failing case that it finds. Each of `steps` gives smaller variants.

    It stops when no step helps any more, when its trials are used up, or at the `deadline`, which
    is a time of `time.monotonic`. A step or a trial that may take long must watch that time too.
    """
    before = None
    while case is not before:
        before = case
        for step in steps:
            # After a success it goes on from the same place, as earlier variants will fail again.
            variants: Iterator[tuple[int, T]] = enumerate(step(case))
            while found := next(variants, None):
                if (trials := trials - 1) < 0 or time.monotonic() > deadline:
                    return case
                if fails(found[1]):
                    case, variants = found[1], islice(enumerate(step(found[1])), found[0], None)
    return case


def spans(length: int) -> Iterator[tuple[int, int]]:
    """Yields spans to delete: the whole, then halves, then quarters, down to single items."""
    size = length
    while size:
        yield from ((start, min(start + size, length)) for start in range(0, length, size))
        size = (size + 1) // 2 if size > 1 else 0


def fewer(items: tuple[T, ...], least: int = 0) -> Iterator[tuple[T, ...]]:
    for start, end in spans(len(items)):
        if len(items) - (end - start) >= least:
            yield items[:start] + items[end:]
