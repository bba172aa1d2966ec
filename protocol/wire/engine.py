"""Defines the bodies of an engine's `decode` and `decoded` frames."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from protocol.batches.column import Values
from protocol.errors import ProtocolError
from protocol.wire.clock import HORIZON
from protocol.wire.codec import bounded, expect
from protocol.wire.frames import MAX_BATCH, Body

Rows: TypeAlias = NDArray[np.uint8]  # for each shot, its syndromes as a little-endian number

MAX_SHOTS = MAX_BATCH
MAX_CYCLES = 1 << 24
_WORD_CYCLES = 16


def width(cycles: int) -> int:
    return max(1, (cycles + 3) // 4)


def to_rows(cycles: int, words: Values, count: int) -> Rows:
    numbers = np.full(count, words, "<i8")
    return numbers.view(np.uint8).reshape(count, 8)[:, : width(cycles)]


def from_row(row: Rows) -> int:
    return int.from_bytes(row.tobytes(), "little")


def pack_request(cycles: int, rows: Rows) -> Body:
    if len(rows) == 1 and cycles <= _WORD_CYCLES:
        return {"cycles": cycles, "word": from_row(rows)}
    return {"cycles": cycles, "words": rows.tobytes()}


def unpack_request(body: Body) -> tuple[int, int | Rows]:
    if "words" not in body:
        cycles = bounded(body.get("cycles"), 0, _WORD_CYCLES, "cycles, with a word,")
        return cycles, bounded(body.get("word"), 0, 4**cycles - 1, "word")
    cycles = bounded(body.get("cycles"), 0, MAX_CYCLES, "cycles")
    raw, size = expect(body["words"], bytes, "words"), width(cycles)
    if len(raw) % size or not 0 < len(raw) // size <= MAX_SHOTS:
        raise ProtocolError(f"words must be {size} bytes for each shot, got {len(raw)} in all")
    return cycles, np.frombuffer(raw, np.uint8).reshape(-1, size)


def pack_reply(request: Body, found: Values, spent: Values) -> Body:
    if "words" not in request:
        word, latency = (c if isinstance(c, int) else int(c[0]) for c in (found, spent))
        return {"word": word, "latency": latency}
    times = spent if isinstance(spent, int) else spent.astype("<i8").tobytes()
    return {"words": np.asarray(found, np.uint8).tobytes(), "latency": times}


def unpack_reply(request: Body, body: Body) -> tuple[Values, Values]:
    latency = body.get("latency")
    if "words" not in request:
        return bounded(body.get("word"), 0, 255, "word"), bounded(latency, 0, HORIZON, "latency")
    count = len(request["words"]) // width(request["cycles"])
    found = np.frombuffer(expect(body.get("words"), bytes, "words"), np.uint8).astype(np.int64)
    if len(found) != count or (type(latency) is bytes and len(latency) != 8 * count):
        raise ProtocolError(f"words and latency must have an entry for each of {count} shots")
    if type(latency) is not bytes:
        return found, bounded(latency, 0, HORIZON, "latency")
    bounded(int(np.frombuffer(latency, "<u8").max()), 0, HORIZON, "latency")
    return found, np.frombuffer(latency, "<i8")
