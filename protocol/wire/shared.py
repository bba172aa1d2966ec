"""Packs the arrays of a frame between our own actors, each once however many columns use it.

No peer or capture sees this form, so it is no part of the wire specification. The same holds for
the loops of a `Train`. The arrays follow the frame's msgpack value, so that they are copied once as
it is made, and are read in place.
"""

from typing import Any, Self, TypeAlias

import numpy as np

from protocol.batches.column import Column, Spread
from protocol.wire.frames import Turn

RawFrame: TypeAlias = bytes | memoryview

_SPARE_BYTES = 2 << 20  # in a frame
_HAS_ARRAYS = 0xC1  # the first byte of such a frame, with which no msgpack value begins
_ALIGNMENT = 8  # bytes; the mark and the length of the msgpack value take as many


class SharedArrays:
    """Lets a frame between our own nodes carry an array once, however many columns use it."""

    def __init__(self, columns: list[Spread]) -> None:
        self._columns = columns
        self._places = {id(column.deltas): place for place, column in enumerate(columns)}

    @classmethod
    def of(cls, turn: Turn) -> Self | None:
        """Selects the arrays that are smaller whole than at eight bytes per shot that uses them.

        A frame may spend some more bytes on them, because gathering and scattering shots is slow.
        """
        if turn.batch.count == 1:
            return None
        uses = [(turn.batch.all, turn.clock), (turn.batch.all, turn.wake)]
        for burst in turn.bursts:
            uses += ((burst.shots, column) for column in (burst.time, burst.origin, burst.data))
        for train in turn.trains:
            uses.append((train.shots, train.time))
        spare = _SPARE_BYTES
        room: dict[int, int] = {}
        chosen: dict[int, Spread] = {}
        for shots, column in uses:
            if isinstance(column, Spread) and (key := id(column.deltas)) not in chosen:
                room[key] = room.get(key, 0) + 8 * turn.batch.size(shots)
                listing = 0 if column.members is None else 4 * len(column.members)
                allowed = room[key] if turn.batch.is_rare(shots) else room[key] + spare
                if allowed >= (size := column.deltas.nbytes + listing):
                    chosen[key], spare = column, spare - max(size - room[key], 0)
        return cls(list(chosen.values())) if chosen else None

    @classmethod
    def unpack(cls, count: int, rows: list[Any], bulk: memoryview) -> Self:
        columns, start = [], 0
        for kind, listing, low, high in rows:
            members = listing and np.frombuffer(listing, "<i4").astype(np.intp)
            deltas = np.frombuffer(bulk, kind, count if members is None else len(members), start)
            start += deltas.nbytes + -deltas.nbytes % _ALIGNMENT
            # Words are used up at once. A time may be kept, and must not keep its whole frame.
            kept = deltas if deltas.dtype.kind == "u" else deltas.copy()
            columns.append(Spread(count, 0, kept, members, (low, high)))
        return cls(columns)

    def pack(self) -> list[Any]:
        """Returns what the msgpack value says of the arrays."""
        return [
            (
                column.deltas.dtype.str,
                None if column.members is None else column.members.astype("<i4").tobytes(),
                column.low - column.offset,
                column.high - column.offset,
            )
            for column in self._columns
        ]

    def appended_to(self, value: bytes) -> bytes:
        """Returns the frame that has this msgpack value."""
        parts: list[RawFrame] = [(len(value) << 8 | _HAS_ARRAYS).to_bytes(_ALIGNMENT, "little")]
        arrays = (np.ascontiguousarray(column.deltas).data for column in self._columns)
        for part in (memoryview(value), *arrays):
            parts += part, bytes(-part.nbytes % _ALIGNMENT)
        return b"".join(parts)

    def refer(self, column: Spread) -> list[int] | None:
        place = self._places.get(id(column.deltas))
        return None if place is None else [place, column.offset]

    def look_up(self, place: int, offset: int) -> Column:
        return self._columns[place] + offset


def split_frame(raw: RawFrame) -> tuple[RawFrame, memoryview | None]:
    """Returns the msgpack value of a frame from one of our own nodes, and any arrays after it."""
    if raw[0] != _HAS_ARRAYS:
        return raw, None
    whole, end = memoryview(raw), _ALIGNMENT + int.from_bytes(raw[1:_ALIGNMENT], "little")
    return whole[_ALIGNMENT:end], whole[end + -end % _ALIGNMENT :]
