"""Values that may differ from shot to shot: one int where all agree, and otherwise a Spread.

A column covers the whole batch, but means something only for the shots that it comes with.
Columns and their arrays are never changed in place, so they are shared freely.
"""

import operator
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import Any, NoReturn, TypeAlias

import numpy as np
from numpy.typing import NDArray

Members: TypeAlias = NDArray[np.intp]  # places in a batch, each once
Values: TypeAlias = int | NDArray[Any]  # of some shots alone, in order

_SPARSE = 6  # a listed shot is about as much work as this many in an array of all
_RARE = 24  # and as this many, if it must be picked out of such an array first
SMALL_BATCH = 2048
_KINDS = [np.dtype(f"<i{size}") for size in (1, 2, 4, 4, 8, 8, 8, 8)]


class Spread:
    """Acts as an integer array: `offset` plus a delta for each shot, or for the `members` alone.

    Times differ little between shots, or only in the few that a fault struck. So deltas are as
    narrow as will do, adding an int touches no array, and the bounds settle most comparisons.
    """

    __slots__ = ("count", "deltas", "high", "low", "members", "offset")
    __array_ufunc__ = None  # numpy would take a Spread for one object

    def __init__(
        self,
        count: int,
        offset: int,
        deltas: NDArray[Any],
        members: Members | None,
        bounds: tuple[int, int],
    ) -> None:
        self.count, self.offset, self.deltas, self.members = count, offset, deltas, members
        self.low, self.high = bounds

    def deltas_of(self, members: Members | None) -> NDArray[Any]:
        """Returns the deltas of `members` in their order, or of all shots for None."""
        deltas = self.deltas
        if members is self.members:
            return deltas
        if self.members is not None:
            deltas = np.zeros(self.count, deltas.dtype)
            deltas[self.members] = self.deltas
        return deltas if members is None else deltas.take(members)

    def at(self, members: Members | None, origin: int = 0, kind: Any = np.int64) -> NDArray[Any]:
        """Returns the values of `members`, minus `origin`."""
        deltas = self.deltas_of(members)
        if origin == self.offset:
            return deltas.astype(kind, copy=False)
        # A step may wrap round, but the sum fits.
        shift = np.int64(self.offset - origin).astype(kind)
        values: NDArray[Any] = np.add(deltas, shift, dtype=kind, casting="unsafe")
        return values

    def array(self) -> NDArray[Any]:
        """Returns every shot's value, in the narrowest type that holds them."""
        return self.at(None, 0, narrowest(self.low, self.high))

    def map(self, function: Callable[[Any], Any]) -> "Column":
        """Applies an elementwise `function`, which must not rely on the array's integer width."""
        return _apply(lambda values, _: function(values), self, 0)

    def __bool__(self) -> NoReturn:
        raise TypeError("a column is true for some shots only; use select")

    def __add__(self, other: "Column") -> "Column":
        if isinstance(other, int):
            bounds = self.low + other, self.high + other
            return Spread(self.count, self.offset + other, self.deltas, self.members, bounds)
        return _sum(operator.add, self, other)

    def __sub__(self, other: "Column") -> "Column":
        if isinstance(other, int):
            return self + -other
        if other.deltas is self.deltas:
            return self.offset - other.offset
        return _sum(operator.sub, self, other)

    def __rsub__(self, other: int) -> "Column":
        return _sum(operator.sub, other, self)

    def __lt__(self, other: "Column") -> "Column":
        return _below(self, other)

    def __gt__(self, other: "Column") -> "Column":
        return _below(other, self)

    def __ge__(self, other: "Column") -> "Column":
        return _below(other, self + 1)

    def __eq__(self, other: "Column") -> "Column":  # type: ignore[override]
        if (lead := _lead(self, other)) is not None:
            return lead == 0
        return _apply(operator.eq, self, other, self.offset)

    def __ne__(self, other: "Column") -> "Column":  # type: ignore[override]
        return (self == other) ^ 1

    def __and__(self, other: "Column") -> "Column":
        if isinstance(other, int) and self.low >= 0:
            used = (1 << self.high.bit_length()) - 1
            if other & used in (0, used):
                return self if other & used else 0
            other &= used
        return _apply(operator.and_, self, other)

    def __or__(self, other: "Column") -> "Column":
        return self if same(other, 0) else _apply(operator.or_, self, other)

    def __xor__(self, other: "Column") -> "Column":
        if same(self, other):
            return 0
        return self if same(other, 0) else _apply(operator.xor, self, other)

    def __invert__(self) -> "Column":
        return -1 - self

    def __rshift__(self, bits: int) -> "Column":
        if self.low >> bits == self.high >> bits:
            return self.low >> bits
        return _apply(operator.rshift, self, bits) if bits else self

    def __lshift__(self, bits: int) -> "Column":
        return _apply(operator.lshift, self, bits, room=(self.low << bits, self.high << bits))

    __radd__, __rand__, __ror__, __rxor__ = __add__, __and__, __or__, __xor__


Column: TypeAlias = int | Spread


def is_small(count: int) -> bool:
    """Returns whether numpy's call overhead dominates such a batch, so that deltas stay int64."""
    return count <= SMALL_BATCH


def few(listed: float, count: int) -> bool:
    """Returns whether listing so many shots is cheaper than an array over all `count`."""
    return not is_small(count) and listed * _SPARSE <= count


def rare(listed: float, count: int) -> bool:
    """Returns whether so many shots are worth gathering from an array over all `count`."""
    return not is_small(count) and listed * _RARE <= count


def narrowest(*values: int) -> np.dtype[Any]:
    return _KINDS[min(max(max(values), ~min(values)).bit_length() // 8, 7)]


def spread(deltas: NDArray[Any], offset: int = 0) -> Column:
    """Returns the column with a delta for every shot."""
    if deltas.dtype == np.bool_:
        true_count = np.count_nonzero(deltas)
        if true_count in (0, len(deltas)):
            return offset + bool(true_count)
        return Spread(len(deltas), offset, deltas.view(np.int8), None, (offset, offset + 1))
    if is_small(len(deltas)):
        deltas = deltas.astype(np.int64, copy=False)
        low, high = deltas.item(deltas.argmin()), deltas.item(deltas.argmax())
        bounds = offset + low, offset + high
        return offset + low if low == high else Spread(len(deltas), offset, deltas, None, bounds)
    low, high = int(deltas.min()), int(deltas.max())
    if low == high:
        return offset + low
    bounds, kind, whole = (offset + low, offset + high), narrowest(high - low), narrowest(low, high)
    if kind.itemsize < whole.itemsize:
        shift = np.int64(low).astype(kind)
        deltas, offset = np.subtract(deltas, shift, dtype=kind, casting="unsafe"), offset + low
    else:
        deltas = deltas.astype(whole, copy=False)
    return Spread(len(deltas), offset, deltas, None, bounds)


def patched(count: int, offset: int, members: Members, deltas: NDArray[Any]) -> Column:
    """Returns the column that equals `offset` for all shots but `members`."""
    if not len(deltas):
        return offset
    low, high = min(deltas.item(deltas.argmin()), 0), max(deltas.item(deltas.argmax()), 0)
    if low == high:
        return offset
    deltas = deltas.astype(narrowest(low, high))
    column = Spread(count, offset, deltas, members, (offset + low, offset + high))
    if few(len(members), count):
        return column
    return spread(column.deltas_of(None), offset)


def from_words(words: Values) -> Column:
    """Returns a column of 32-bit words. Its deltas are unsigned, so they take at most 4 bytes."""
    if isinstance(words, int):
        return words
    if words.size == 1:
        return int(words.item())
    high = int(words.max())
    deltas = words.astype(np.min_scalar_type(high), copy=False)
    return Spread(words.size, 0, deltas, None, (0, high)) if high else 0


def to_words(column: Column) -> Values:
    """Undoes `from_words`. An array has the type uint32."""
    return column if isinstance(column, int) else column.at(None, 0, np.uint32)


def _count(a: Column, b: Column) -> int:
    """Returns the batch's size if either column is a Spread, and a huge number otherwise."""
    return a.count if isinstance(a, Spread) else b.count if isinstance(b, Spread) else 1 << 62


def as_int64(column: Column, origin: int = 0) -> Values:
    """Returns every shot's value minus `origin`, as int64."""
    if isinstance(column, int):
        return column - origin
    values = column.deltas_of(None).astype(np.int64, copy=False)
    return values if column.offset == origin else values + (column.offset - origin)


def bounds(column: Column) -> tuple[int, int]:
    return (column, column) if isinstance(column, int) else (column.low, column.high)


def offset(column: Column) -> int:
    return column if isinstance(column, int) else column.offset


def first(column: Column) -> int:
    """Returns the value for the batch's first shot, its only one in a trace or in real time."""
    return column if isinstance(column, int) else int(column.array()[0])


def same(a: Column, b: Column) -> bool:
    """Returns whether two columns are known to be equal without reading their arrays."""
    if isinstance(a, int):
        return isinstance(b, int) and a == b
    return isinstance(b, Spread) and a.deltas is b.deltas and a.offset == b.offset


def later(a: Column, b: Column) -> Column:
    if isinstance(a, int) and isinstance(b, int):
        return a if a > b else b
    if (lead := _lead(a, b)) is not None:
        return a if lead > 0 else b
    return _apply(np.maximum, a, b, offset(a)) + offset(a)


def latest(times: Iterable[Column], at_least: Column = 0) -> Column:
    return reduce(later, times, at_least)


def sooner(a: Column, b: Column) -> Column:
    if isinstance(a, int) and isinstance(b, int):
        return a if a < b else b
    if (lead := _lead(a, b)) is not None:
        return b if lead > 0 else a
    return _apply(np.minimum, a, b, offset(a)) + offset(a)


def round_up(column: Column, step: int) -> Column:
    if isinstance(column, int):
        return (column + step - 1) // step * step
    origin, column = column.offset // step * step, column + (step - 1)
    room = (bounds(column)[0] - origin - step, step)
    return _apply(lambda values, _: values // step * step, column, origin, origin, room) + origin


def align(columns: Sequence[Column]) -> tuple[Members | None, Sequence[Column]]:
    """Returns one list of members and the columns over it.

    The list is None if a column is dense.
    """
    spreads = [column for column in columns if isinstance(column, Spread)]
    lists: dict[int, Members] = {}
    for spread_column in spreads:
        if spread_column.members is None:
            return None, columns
        lists[id(spread_column.members)] = spread_column.members
    union, *others = sorted(lists.values(), key=len, reverse=True) or [np.empty(0, np.intp)]
    if not others:
        return union, columns
    # Each listed shot's place in the union. The rest is never cleared, so a place is checked.
    rank = np.empty(spreads[0].count, np.int32)
    rank[union] = np.arange(len(union), dtype=np.int32)
    for members in others:
        if len(new := members[union.take(rank.take(members).clip(0, len(union) - 1)) != members]):
            rank[new] = np.arange(len(union), len(union) + len(new), dtype=np.int32)
            union = np.concatenate([union, new])

    def relist(column: Column) -> Column:
        if isinstance(column, int) or column.members is None or column.members is union:
            return column
        deltas = np.zeros(len(union), column.deltas.dtype)
        deltas[rank.take(column.members).astype(np.intp)] = column.deltas
        return Spread(column.count, column.offset, deltas, union, (column.low, column.high))

    return union, [relist(column) for column in columns]


def _lead(a: Column, b: Column) -> int | None:
    """Returns a number with the sign of a - b in every shot, if offsets or bounds decide it."""
    if isinstance(a, Spread) and isinstance(b, Spread) and a.deltas is b.deltas:
        return a.offset - b.offset
    (a_low, a_high), (b_low, b_high) = bounds(a), bounds(b)
    return 1 if a_low > b_high else -1 if a_high < b_low else None


def _below(a: Column, b: Column) -> Column:
    if bounds(a)[0] >= bounds(b)[1]:
        return False
    lead = _lead(a, b)
    return _apply(operator.lt, a, b, offset(a)) if lead is None else lead < 0


def _sum(function: Callable[[Any, Any], Any], a: Column, b: Column) -> Column:
    """Adds or subtracts two columns, treating offsets and deltas separately."""
    if is_small(_count(a, b)):
        return spread(function(as_int64(a), as_int64(b)))
    x, y = a - offset(a), b - offset(b)
    room = [function(p, q) for p in bounds(x) for q in bounds(y)]
    total: int = function(offset(a), offset(b))
    return _apply(function, x, y, room=room) + total


def _apply(
    function: Callable[[Any, Any], Any],
    a: Column,
    b: Column,
    origin: int = 0,
    room: Iterable[int] = (),
) -> Column:
    """Applies `function` to both columns minus `origin`, in a type that also holds `room`."""
    if is_small(_count(a, b)):
        return spread(function(as_int64(a, origin), as_int64(b, origin)))
    members, (a, b) = align((a, b))
    kind = _KINDS[-1]
    if members is None:
        limits = bounds(a) + bounds(b)
        kind = narrowest(min(limits) - origin, max(limits) - origin, *room)
    values = function(
        a - origin if isinstance(a, int) else a.at(members, origin, kind),
        b - origin if isinstance(b, int) else b.at(members, origin, kind),
    )
    if members is None:
        return spread(values)
    rest = int(function(offset(a) - origin, offset(b) - origin))
    return patched(_count(a, b), rest, members, np.subtract(values, rest, dtype=np.int64))
