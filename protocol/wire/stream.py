"""Cuts a byte stream into frames, however it is split."""

from collections.abc import Iterator

from protocol.errors import ProtocolError
from protocol.wire.codec import decode
from protocol.wire.frames import MAX_CELLS, MAX_DEPTH, MAX_FRAME_BYTES, MAX_VALUES, Frame

# msgpack's own Unpacker learns that a length is absurd only once its buffer is full, and a silent
# peer never fills it. Walking the headers here refuses such a frame at its fifth byte.
_FIXED = {0xC0: 0, 0xC2: 0, 0xC3: 0, 0xCA: 4, 0xCB: 8}
_FIXED |= {first + n: 1 << n for first in (0xCC, 0xD0) for n in range(4)}
_BYTES = {0xC4: 1, 0xC5: 2, 0xC6: 4, 0xD9: 1, 0xDA: 2, 0xDB: 4}
_CONTAINERS = {0xDC: (2, 1), 0xDD: (4, 1), 0xDE: (2, 2), 0xDF: (4, 2)}


class FrameParser:
    """Parses frames from the bytes that it is fed. Errors name `source` and the faulty byte."""

    def __init__(self, source: str = "the stream", limit: int = MAX_FRAME_BYTES) -> None:
        self._source, self.limit = source, limit
        self._buffer = bytearray()
        self._start = 0  # of the buffer, within the stream
        self._scanned = 0
        self._values = 1
        self._open = [1]  # values still owed at each depth

    def feed(self, data: bytes) -> None:
        self._buffer += data

    @property
    def pending(self) -> int:
        """Bytes fed and not yet given back as a frame."""
        return len(self._buffer)

    def __iter__(self) -> Iterator[Frame]:
        while (cut := self.cut()) is not None:
            yield cut[0]

    def cut(self) -> tuple[Frame, bytes] | None:
        """Returns the next frame with its bytes, or None until all of it has been fed."""
        if not self._scan():
            return None
        raw = bytes(self._buffer[: self._scanned])
        try:
            frame = decode(raw, MAX_CELLS)
        except ProtocolError as error:
            raise self._error(0, str(error), error.rule) from None
        del self._buffer[: len(raw)]
        self._start += len(raw)
        self._scanned, self._values, self._open = 0, 1, [1]
        return frame, raw

    def close(self) -> None:
        """Declares the end of the stream, which must fall between frames."""
        if self._buffer:
            raise self._error(0, f"it ends {len(self._buffer)} bytes into a frame")

    def _scan(self) -> bool:
        buffer, owed = self._buffer, self._open
        while owed:
            at = self._scanned
            if at >= len(buffer):
                return False
            code = buffer[at]
            if at == 0 and not (0x80 <= code <= 0x8F or code in (0xDE, 0xDF)):
                raise self._error(0, f"a frame must begin as a msgpack map, got 0x{code:02x}")
            width = size = children = 0
            if 0x80 <= code <= 0x9F:
                children = (code & 15) * (2 if code < 0x90 else 1)
            elif 0xA0 <= code <= 0xBF:
                size = code & 31
            elif code in _FIXED:
                size = _FIXED[code]
            elif code in _BYTES:
                width = _BYTES[code]
                size = int.from_bytes(buffer[at + 1 : at + 1 + width])
            elif code in _CONTAINERS:
                width, values_per_item = _CONTAINERS[code]
                children = values_per_item * int.from_bytes(buffer[at + 1 : at + 1 + width])
            elif 0x80 <= code < 0xE0:
                raise self._error(at, f"frames do not use the msgpack type 0x{code:02x}")
            if at + 1 + width > len(buffer):
                return False
            end = at + 1 + width + size
            if end > self.limit:
                raise self._error(at, f"a frame may take {self.limit} bytes, got {end}", "F5")
            if self._values + children > MAX_VALUES:
                total = self._values + children
                raise self._error(at, f"a frame may hold {MAX_VALUES} values, got {total}", "F5")
            if children and len(owed) > MAX_DEPTH:
                raise self._error(at, f"a frame may nest {MAX_DEPTH} deep, got more", "F5")
            self._scanned, self._values = end, self._values + children
            owed[-1] -= 1
            owed.append(children)
            while owed and not owed[-1]:
                owed.pop()
        return self._scanned <= len(buffer)

    def _error(self, at: int, reason: str, rule: str = "F1") -> ProtocolError:
        return ProtocolError(f"{self._source}, byte {self._start + at}: {reason}", rule)
