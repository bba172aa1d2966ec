"""Caches values that are expensive to compute, and drops the least recently used."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

T = TypeVar("T")


class Cache(Generic[T]):
    """Keeps the `size` values that were used last."""

    def __init__(self, size: int = 256) -> None:
        self._size, self._values = size, OrderedDict[Hashable, T]()

    def find(self, key: Hashable) -> T | None:
        """Returns a value if it is kept."""
        if key in self._values:
            self._values.move_to_end(key)
        return self._values.get(key)

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        if key not in self._values:
            self._values[key] = make()
            if len(self._values) > self._size:
                self._values.popitem(last=False)
        self._values.move_to_end(key)
        return self._values[key]
