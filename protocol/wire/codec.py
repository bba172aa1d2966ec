"""Encodes frames as msgpack, and decodes them. Decoding trusts nothing in the bytes."""

from typing import Any, TypeVar

import msgpack
import numpy as np

from protocol.batches.batch import Batch
from protocol.batches.column import Column
from protocol.batches.shots import Shots
from protocol.errors import ProtocolError
from protocol.wire.clock import HORIZON, NEVER
from protocol.wire.frames import (
    MAX_BATCH,
    MAX_FRAME_BYTES,
    MAX_OWN_BATCH,
    VERSION,
    Body,
    Burst,
    BurstArray,
    Control,
    Frame,
    Marker,
    Pulse,
    PulseLoop,
    Train,
    Turn,
)
from protocol.wire.message import Message
from protocol.wire.shared import RawFrame, SharedArrays, split_frame

T = TypeVar("T")
_TIME = np.dtype("<i8")
_WORD = np.dtype(">u4")
_MAX_ADDRESSES = 2048  # in one burst; each costs a set of shots
_FEWEST_PULSE_BYTES = 10  # in a long train
_NAMES = {int: "an integer", str: "a string", bytes: "a bin", list: "an array", dict: "a map"}


def encode(frame: Frame, shared: bool = False) -> bytes:
    """Returns a frame's bytes. `shared` is only for our own actors; see `protocol.wire.shared`."""
    arrays = SharedArrays.of(frame) if shared and isinstance(frame, Turn) else None
    if isinstance(frame, Control):
        value = {"type": frame.kind, "body": frame.body}
    else:
        value = _turn_to_map(frame, arrays, shared)
    if frame.to:
        value["to"] = frame.to
    raw: bytes = msgpack.packb({"v": VERSION, "from": frame.sender, "run": frame.run, **value})
    if arrays:
        raw = arrays.appended_to(raw)
    if len(raw) > MAX_FRAME_BYTES:
        raise ProtocolError(
            f"a frame may take {MAX_FRAME_BYTES} bytes, and {frame.sender}'s needs {len(raw)}; "
            "use a smaller batch, or a shorter shot"
        )
    return raw


def decode(raw: RawFrame, cells: int | None = None, shared: bool = False) -> Frame:
    """Parses a frame. `cells` bounds its arrays, which may be far larger than its bytes."""
    if len(raw) > MAX_FRAME_BYTES:
        raise ProtocolError(f"a frame may take {MAX_FRAME_BYTES} bytes, got {len(raw)}")
    raw, bulk = split_frame(raw) if shared else (raw, None)
    try:
        value = msgpack.unpackb(raw)
    except (ValueError, TypeError) as error:
        reason = str(error) or type(error).__name__
        raise ProtocolError(f"a frame must be one whole msgpack value ({reason})") from None
    expect(value, dict, "a frame")
    if expect(value.get("v"), int, "v") != VERSION:
        raise ProtocolError(f"v must be {VERSION}, the only frame version known, got {value['v']}")
    kind = expect(value.get("type"), str, "type")
    sender = expect(value.get("from"), str, "from")
    run = bounded(value.get("run"), 0, 1 << 62, "run")
    frame: Frame
    if kind == "turn":
        frame = _turn_from_map(sender, run, value, cells, shared, bulk)
    else:
        frame = Control(kind, sender, run, expect(value.get("body"), dict, "body"))
    if "to" in value:
        frame.to = expect(value["to"], str, "to")
    return frame


def expect(value: object, kind: type[T], name: str) -> T:
    if type(value) is not kind:
        got = "nothing" if value is None else repr(value)[:40]
        raise ProtocolError(f"{name} must be {_NAMES[kind]}, got {got}")
    return value


def bounded(value: object, low: int, high: int, name: str) -> int:
    if type(value) is not int or not low <= value <= high:
        raise ProtocolError(f"{name} must be an integer from {low} to {high}, got {value!r:.40}")
    return value


def pack_shots(batch: Batch, shots: Shots) -> bool | bytes:
    """Returns True for the whole batch, False for no shot, or else a bit per shot."""
    return bool(shots) if not shots or shots == batch.all else batch.pack(shots)


def unpack_shots(batch: Batch, value: object, name: str) -> Shots:
    if type(value) is bool:
        return batch.all if value else 0
    raw = expect(value, bytes, name)
    shots = int.from_bytes(raw, "little")
    if len(raw) != (batch.count + 7) // 8 or shots > batch.all:
        raise ProtocolError(
            f"{name} must have one bit for each of {batch.count} shots, got {len(raw)} bytes "
            f"with bits up to {shots.bit_length() - 1}"
        )
    return shots


def _pack_times(
    batch: Batch, shots: Shots, times: Column, arrays: SharedArrays | None
) -> int | bytes | list[int]:
    if isinstance(times, int):
        return times
    if arrays and (reference := arrays.refer(times)):
        return reference
    values = batch.compress(shots, times)
    return values if isinstance(values, int) else values.astype(_TIME, copy=False).tobytes()


def _unpack_times(
    batch: Batch, shots: Shots, value: object, name: str, arrays: SharedArrays | None
) -> Column:
    if type(value) is int and 0 <= value <= NEVER:
        return value
    if arrays and type(value) is list:
        return arrays.look_up(*value)
    if type(value) is not bytes:
        return bounded(value, 0, NEVER, name)
    if not value and not shots:
        return 0
    if len(value) != 8 * shots.bit_count():
        raise ProtocolError(
            f"{name} must have 8 bytes for each of {shots.bit_count()} shots, got {len(value)}"
        )
    times = np.frombuffer(value, _TIME)
    bounded(int(times.view("<u8").max()), 0, NEVER, name)
    return batch.expand(shots, times)


def _turn_to_map(turn: Turn, arrays: SharedArrays | None, shared: bool) -> Body:
    batch = turn.batch
    value: Body = {
        "type": "turn",
        "first": batch.first,
        "count": batch.count,
        "turn": turn.number,
        "segment": turn.segment,
        "live": pack_shots(batch, turn.live),
        "clock": _pack_times(batch, batch.all, turn.clock, arrays),
    }
    if not (isinstance(turn.wake, int) and turn.wake == NEVER):
        value["wake"] = _pack_times(batch, batch.all, turn.wake, arrays)
    if turn.waiting:
        value["waiting"] = pack_shots(batch, turn.waiting)
    if turn.parked:
        value["parked"] = pack_shots(batch, turn.parked)
    if turn.bursts:
        value["bursts"] = [
            {
                "shots": pack_shots(batch, burst.shots),
                "time": _pack_times(batch, burst.shots, burst.time, arrays),
                "origin": _pack_times(batch, burst.shots, burst.origin, arrays),
                "messages": _pack_messages(batch, burst, arrays),
            }
            for burst in turn.bursts
        ]
    if turn.burst_arrays:
        assert shared, "a ring with a peer or a capture has no arrays of bursts"
        value["burst_arrays"] = [
            [place, *(values.tobytes() for values in array)] for place, array in turn.burst_arrays
        ]
    if turn.trains:
        shapes: dict[bytes, int] = {}
        value["trains"] = [
            {
                "shots": pack_shots(batch, train.shots),
                "time": _pack_times(batch, train.shots, train.time, arrays),
                "pulses": [
                    (offset, shapes.setdefault(shape, len(shapes)), quads, frequency, phase)
                    for offset, shape, quads, frequency, phase in train.pulses
                ],
                "markers": train.markers,
                **({"loops": train.loops} if train.loops else {}),
            }
            for train in (turn.trains if shared else map(_written_out, turn.trains))
        ]
        value["shapes"] = list(shapes)
    if arrays:
        value["arrays"] = arrays.pack()
    return value


def _written_out(train: Train) -> Train:
    """Unrolls a train's loops for the wire, and first refuses a train that cannot fit a frame."""
    repeated = sum((loop.end - loop.start) * loop.times for loop in train.loops)
    if repeated * _FEWEST_PULSE_BYTES > MAX_FRAME_BYTES:
        raise ProtocolError(
            f"a frame may take {MAX_FRAME_BYTES} bytes, too few for {repeated:,} pulses; capture "
            "or trace a shorter shot"
        )
    return train.written_out()


def _pack_messages(batch: Batch, burst: Burst, arrays: SharedArrays | None) -> bytes | list[int]:
    if arrays and not isinstance(burst.data, int) and (reference := arrays.refer(burst.data)):
        return [burst.address, *reference]
    data = batch.compress(burst.shots, burst.data)
    if isinstance(data, int):
        return Message(burst.address, data).pack()
    messages = np.empty((len(data), 2), _WORD)
    messages[:, 0], messages[:, 1] = burst.address, data
    return messages.tobytes()


def unpack_batch(value: Body, shared: bool = False) -> Batch:
    return Batch(
        bounded(value.get("first"), 0, 1 << 62, "first"),
        bounded(value.get("count"), 1, MAX_OWN_BATCH if shared else MAX_BATCH, "count"),
    )


def _turn_from_map(
    sender: str, run: int, value: Body, cells: int | None, shared: bool, bulk: memoryview | None
) -> Turn:
    batch = unpack_batch(value, shared)
    arrays = None if bulk is None else SharedArrays.unpack(batch.count, value["arrays"], bulk)
    if cells and (needed := batch.count * _arrays(value)) > cells:
        text = f"a frame's arrays may have {cells} entries, got {needed}; use a smaller batch"
        raise ProtocolError(text, "F5")
    turn = Turn(
        sender,
        run,
        batch,
        bounded(value.get("turn"), 0, 1 << 62, "turn"),
        bounded(value.get("segment"), 0, 1 << 31, "segment"),
        unpack_shots(batch, value.get("live"), "live"),
        _unpack_times(batch, batch.all, value.get("clock"), "clock", arrays),
    )
    if "wake" in value:
        turn.wake = _unpack_times(batch, batch.all, value["wake"], "wake", arrays)
    if "waiting" in value:
        turn.waiting = unpack_shots(batch, value["waiting"], "waiting")
    if "parked" in value:
        turn.parked = unpack_shots(batch, value["parked"], "parked")
    if "bursts" in value:
        for burst in expect(value["bursts"], list, "bursts"):
            turn.bursts += _unpack_burst(batch, expect(burst, dict, "a burst"), arrays)
            if cells and len(turn.bursts) * batch.count > 64 * cells:
                raise ProtocolError("a frame has too many bursts; use a smaller batch", "F5")
    for place, *fields in value.get("burst_arrays", ()) if shared else ():
        times, addresses, data, origins = map(np.frombuffer, fields, ("i8", "i8", "u4", "i8"))
        array = BurstArray(times, addresses, data.reshape(-1, batch.count), origins)
        turn.burst_arrays.append((place, array))
    if "trains" in value:
        shapes = expect(value.get("shapes", []), list, "shapes")
        for train in expect(value["trains"], list, "trains"):
            unpacked = _unpack_train(batch, expect(train, dict, "a train"), shapes, arrays, shared)
            turn.trains += [unpacked] if unpacked.shots else []
    return turn


def _arrays(turn: Body) -> int:
    lists = [turn[key] for key in ("bursts", "trains") if type(turn.get(key)) is list]
    maps = [entry for listed in lists for entry in listed if type(entry) is dict]
    columns = (entry.get(key) for entry in maps for key in ("time", "origin", "messages"))
    return sum(type(column) is bytes and len(column) > 8 for column in columns)


def _unpack_burst(batch: Batch, value: Body, arrays: SharedArrays | None) -> list[Burst]:
    shots = unpack_shots(batch, value.get("shots"), "a burst's shots")
    time = _unpack_times(batch, shots, value.get("time"), "a burst's time", arrays)
    origin = _unpack_times(batch, shots, value.get("origin"), "a burst's origin", arrays)
    if arrays and type(value.get("messages")) is list:
        address, *reference = value["messages"]
        return [Burst(shots, time, address, arrays.look_up(*reference), origin)]
    raw = expect(value.get("messages"), bytes, "a burst's messages")
    if len(raw) == 8 or not (raw or shots):
        return [Burst(shots, time, *Message.unpack(raw), origin)] if shots else []
    if len(raw) != 8 * shots.bit_count():
        raise ProtocolError(
            f"a burst's messages must be 8 bytes, or 8 for each of its {shots.bit_count()} shots, "
            f"got {len(raw)}",
            "M1",
        )
    words = np.frombuffer(raw, _WORD).astype(np.int64)
    data = batch.expand(shots, words[1::2])
    addresses = words[0::2]
    if (addresses == addresses[0]).all():
        return [Burst(shots, time, int(addresses[0]), data, origin)]
    if (distinct := len(np.unique(addresses))) > _MAX_ADDRESSES:
        raise ProtocolError(f"a burst may have {_MAX_ADDRESSES} addresses, got {distinct}")
    parts = batch.partition(shots, batch.expand(shots, addresses))
    return [Burst(part, time, address, data, origin) for address, part in parts]


def _unpack_train(
    batch: Batch, value: Body, shapes: list[Any], arrays: SharedArrays | None, shared: bool
) -> Train:
    shots = unpack_shots(batch, value.get("shots"), "a train's shots")
    time = _unpack_times(batch, shots, value.get("time"), "a train's time", arrays)
    if shared:  # our own node has sent it, and has checked any that came from a peer
        pulses = [Pulse(offset, shapes[shape], *rest) for offset, shape, *rest in value["pulses"]]
        loops = tuple(map(PulseLoop._make, value.get("loops", ())))
        return Train(shots, time, pulses, [*map(Marker._make, value["markers"])], loops)
    train = Train(shots, time, [], [])
    for row in expect(value.get("pulses", []), list, "pulses"):
        if type(row) is not list or len(row) != 5:
            raise ProtocolError(f"a pulse must be an array of 5 integers, got {row!r:.40}")
        shape = expect(shapes[bounded(row[1], 0, len(shapes) - 1, "shape")], bytes, "a shape")
        quads = bounded(row[2], 1, 1 << 21, "a pulse's quads")
        if len(shape) not in (4, 16 * quads):
            raise ProtocolError(f"a shape must be 4 or {16 * quads} bytes, got {len(shape)}")
        train.pulses.append(
            Pulse(
                bounded(row[0], 0, HORIZON, "a pulse's offset"),
                shape,
                quads,
                bounded(row[3], 0, (1 << 30) - 1, "a pulse's frequency"),
                bounded(row[4], 0, (1 << 28) - 1, "a pulse's phase"),
            )
        )
    for row in expect(value.get("markers", []), list, "markers"):
        if type(row) is not list or len(row) != 3:
            raise ProtocolError(f"a marker must be an array of 3 integers, got {row!r:.40}")
        train.markers.append(
            Marker(
                bounded(row[0], 0, HORIZON, "a marker's offset"),
                bounded(row[1], 0, 3, "a marker's number"),
                bounded(row[2], 1, 1 << 32, "a marker's quads"),
            )
        )
    return train
