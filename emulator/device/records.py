"""Stores what happened in each shot of a batch, as named columns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from emulator.common.randomness import mix, stream_key
from emulator.instruments.bit_rows import BitRows
from protocol.batches.column import Column, Spread

ABSENT = -1

# Each kind of column, with its type in results.
KINDS: dict[str, np.dtype[Any]] = {
    "readout": np.dtype("i1"),  # name: the qubit; position: its n-th readout in the segment
    "marker_count": np.dtype("<i4"),  # name: the sequencer; position: the marker
    "marker_time": np.dtype("<i8"),  # of the first time it was raised
    "word": np.dtype("<i8"),  # position: an address of RAM; the last word broadcast to it
    "end": np.dtype("<i8"),  # of the segment's last readout
    "count": np.dtype("<i8"),  # name and position: what a circuit's device or decoder counted
    "reaction": np.dtype("<i8"),  # name: the sequencer; position: the verdict's address in RAM
    "bits": np.dtype("<i4"),  # name: measurements or detections; position: which 32 of them
}
_ON_REQUEST = "bits"  # kept only if records are wanted, and so no part of a fingerprint


PackedValues: TypeAlias = int | bytes  # one value for all shots, or a little-endian array
PackedColumn: TypeAlias = tuple[str, int, str, int, PackedValues]  # a RecordKey, then its values


class RecordKey(NamedTuple):
    """Names one column of the records. `KINDS` says what its name and position stand for."""

    kind: str
    segment: int
    name: str
    position: int


DISCARDED_KEY = RecordKey("count", 0, "discarded", 0)  # 1, or ABSENT in a shot that was kept
POSTSELECTED_KEY = RecordKey("count", 0, "postselected", 0)  # likewise, where the processor decided


@dataclass
class Records:
    """Holds a batch's columns.

    A column has ABSENT for a shot without the event, and is one int where all shots agree.
    """

    first: int
    count: int
    columns: dict[RecordKey, int | NDArray[Any]] = field(default_factory=dict)
    # Per shot, an index into `reasons`, or ABSENT if it completed.
    cause: NDArray[np.int32] = field(default_factory=lambda: np.empty(0, np.int32))
    reasons: list[str] = field(default_factory=list)

    def array(self, name: RecordKey) -> NDArray[Any]:
        column = self.columns.get(name, ABSENT)
        return np.full(self.count, column, KINDS[name.kind]) if isinstance(column, int) else column

    def discarded(self) -> NDArray[np.bool_]:
        """Returns whether the decoder or the program discarded each shot."""
        return np.asarray((self.array(DISCARDED_KEY) & self.array(POSTSELECTED_KEY)) != ABSENT)

    def bit_rows(self, name: str) -> NDArray[np.uint8]:
        """Undoes `pack_bit_rows`: a row for each shot, with bit k in bit k % 8 of byte k // 8."""
        keys = sorted(key for key in self.columns if (key.kind, key.name) == (_ON_REQUEST, name))
        return np.stack([self.array(key) for key in keys], axis=1).view(np.uint8)

    def fingerprints(self) -> NDArray[np.uint64]:
        """Returns a hash of each shot, which does not depend on the batch's set of columns."""
        total: NDArray[np.uint64] = (self.cause != ABSENT).astype(np.uint64)
        columns = {name: c for name, c in self.columns.items() if name.kind != _ON_REQUEST}
        shared = {_key(name): c for name, c in columns.items() if isinstance(c, int)}
        total += _hash(np.array([*shared], np.uint64), np.array([*shared.values()], np.int64)).sum()
        for name, column in columns.items():
            if isinstance(column, int):
                continue
            key = np.uint64(_key(name))
            if column.dtype == np.int8:
                table = _hash(key, np.arange(256, dtype=np.uint8).view(np.int8))
                total += table.take(column.view(np.uint8))
            else:
                total += _hash(key, column)
        return total


@lru_cache(maxsize=1 << 16)
def _key(name: RecordKey) -> int:
    return stream_key(*name)


def _hash(key: np.uint64 | NDArray[np.uint64], values: NDArray[Any]) -> NDArray[np.uint64]:
    hashes = mix(values.astype(np.uint64) + key)
    hashes *= values != ABSENT
    return hashes


def pack_columns(columns: Mapping[RecordKey, Column | NDArray[Any]]) -> list[PackedColumn]:
    """Packs columns for a frame, each in the smallest type that holds it."""
    return [(*name, pack_values(column)) for name, column in columns.items()]


def pack_bit_rows(name: str, rows: BitRows) -> list[PackedColumn]:
    words = enumerate(rows.words().view("<i4"))
    return pack_columns({RecordKey(_ON_REQUEST, 0, name, index): row for index, row in words})


def pack_values(column: Column | NDArray[Any]) -> int | bytes:
    if isinstance(column, int):
        return column
    values = column.array() if isinstance(column, Spread) else column
    low, high = map(int, (values.min(), values.max()) if len(values) > 1 else [values[0]] * 2)
    return low if low == high else values.tobytes()


def unpack_values(raw: int | bytes, count: int) -> int | NDArray[Any]:
    return raw if isinstance(raw, int) else np.frombuffer(raw, f"<i{len(raw) // count}")


def unpack_columns(packed: list[PackedColumn], count: int) -> dict[RecordKey, int | NDArray[Any]]:
    return {RecordKey(*column[:4]): unpack_values(column[4], count) for column in packed}
