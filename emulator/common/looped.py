"""Stores long, repetitive lists as loops, and fast-forwards through their repeats."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

from emulator.common.loops import Item, Loop, counts, relabel, roll

T = TypeVar("T", bound=Hashable)
U = TypeVar("U", bound=Hashable)

FEWEST_PASSES = 8  # of a loop in which repeats are looked for
_LONGEST_PERIOD = 64  # in passes


class Looped(Generic[T]):
    """Keeps a list as its distinct `values`, and as `items`, which are their numbers in loops."""

    def __init__(self, values: Iterable[T] = ()) -> None:
        self.values: list[T] = []
        self.items: list[Item] = []
        self._numbers: dict[T, int] = {}
        for value in values:
            self.append(value)

    def __bool__(self) -> bool:
        return bool(self.items)

    def __iter__(self) -> Iterator[T]:
        return self._played(self.items)

    def append(self, value: T) -> None:
        self.items.append(self._number(value))

    def pop(self) -> T:
        while isinstance(last := self.items.pop(), Loop):
            if last.count > 1:
                self.items.append(Loop(last.count - 1, last.body))
            self.items += last.body
        return self.values[last]

    def repeat_from(self, place: int, times: int) -> None:
        """Appends `times` more copies of `items[place:]`."""
        if body := tuple(self.items[place:]):
            self.items[place:] = [Loop(times + 1, body)]

    def counts(self) -> dict[T, int]:
        """Returns how often each value occurs, in order of first occurrence."""
        return {self.values[number]: count for number, count in counts(self.items).items()}

    def total(self, amount: Callable[[T], int]) -> int:
        return sum(amount(value) * count for value, count in self.counts().items())

    def map(self, function: Callable[[T], U]) -> "Looped[U]":
        """Maps the values, with one call for each distinct one in order of first occurrence."""
        mapped = Looped[U]()
        numbers = {n: mapped._number(function(self.values[n])) for n in counts(self.items)}
        mapped.items = [*relabel(self.items, numbers.__getitem__)]
        return mapped

    def rolled(self, number_of: Callable[[T], int]) -> tuple[Item, ...]:
        """Returns a number for each value, with all repeats of those numbers as loops."""
        return roll(relabel(self.items, lambda number: number_of(self.values[number])))

    def _number(self, value: T) -> int:
        number = self._numbers.setdefault(value, len(self.values))
        if number == len(self.values):
            self.values.append(value)
        return number

    def _played(self, items: Iterable[Item]) -> Iterator[T]:
        for item in items:
            if isinstance(item, int):
                yield self.values[item]
            else:
                for _ in range(item.count):
                    yield from self._played(item.body)


class _Mark(NamedTuple):
    """Holds what a `FastForward` saw before one pass."""

    passes: int
    state: object
    totals: Sequence[int]
    lengths: list[int]  # of the outputs' items


class FastForward(NamedTuple):
    """Plays a loop until its player is back in an earlier state, and then copies what it made.

    Attributes:
        state: Returns all that decides what the player's further passes do.
        outputs: Returns the lists to which the player appends.
        totals: Returns the player's counters, which grow with each pass and decide nothing.
        skip: Gets what each counter gains in one period, and the most periods that may be skipped.
            It moves the counters on, and returns the count of periods that it has moved them by.
    """

    state: Callable[[], object]
    outputs: Callable[[], Sequence[Looped[Any]]]
    totals: Callable[[], Sequence[int]] = tuple
    skip: Callable[[list[int], int], int] = lambda _, most: most

    def follow(self, row: Looped[T], step: Callable[[T], None]) -> None:
        """Does what a call to `step` for each of the row's values would do."""

        def play(items: Sequence[Item]) -> None:
            for item in items:
                if isinstance(item, int):
                    step(row.values[item])
                else:
                    self.repeat(item.count, partial(play, item.body))

        play(row.items)

    def repeat(self, count: int, play: Callable[[], None]) -> None:
        """Does what `count` calls to `play` would do. It finds periods by Brent's method."""
        done, mark = 0, None
        while done < count:
            if mark and (times := self._skip_since(mark, done, count)):
                done, mark = done + times * (done - mark.passes), None
            elif count >= FEWEST_PASSES and (not mark or done >= 2 * mark.passes):
                lengths = [len(output.items) for output in self.outputs()]
                mark = _Mark(done, self.state(), self.totals(), lengths)
            play()
            done += 1

    def _skip_since(self, mark: _Mark, done: int, count: int) -> int:
        """Returns how many periods it has skipped. The last pass is always left to be played."""
        period = done - mark.passes
        most = (count - 1 - done) // period
        if not most or period > _LONGEST_PERIOD or self.state() != mark.state:
            return 0
        gains = [now - then for now, then in zip(self.totals(), mark.totals, strict=True)]
        if times := self.skip(gains, most):
            for output, length in zip(self.outputs(), mark.lengths, strict=True):
                output.repeat_from(length, times)
        return times
