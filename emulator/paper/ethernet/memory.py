"""Provides a large address space that holds only what was written."""

_PAGE = 4096


class Memory:
    """Keeps those pages of a module's large memory that have been written."""

    def __init__(self, limit: int, blank: bytes = b"\0") -> None:
        self._most, self._blank = limit // _PAGE, blank * _PAGE
        self._pages: dict[int, bytearray] = {}

    def read(self, address: int, size: int) -> bytes:
        pages = (self._pages.get(number, self._blank) for number in _span(address, size))
        return b"".join(pages)[address % _PAGE :][:size]

    def write(self, address: int, data: bytes) -> bool:
        """Writes the data. Returns False, and changes nothing, if that would exceed the limit."""
        numbers = _span(address, len(data))
        if len(self._pages) + sum(n not in self._pages for n in numbers) > self._most:
            return False
        for number in numbers:
            page = self._pages.setdefault(number, bytearray(self._blank))
            start = number * _PAGE - address
            part = data[max(start, 0) : start + _PAGE]
            page[max(-start, 0) : max(-start, 0) + len(part)] = part
        return True


def _span(address: int, size: int) -> range:
    return range(address // _PAGE, (address + size + _PAGE - 1) // _PAGE)
