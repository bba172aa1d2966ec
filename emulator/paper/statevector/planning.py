"""Plans a shot's turn independently of its quantum state: which operations, in which blocks."""

from typing import Any

import numpy as np

from emulator.common.compiling import at, compiled, mix
from emulator.paper.statevector.arrays import (
    Array,
    PlanArrays,
    TurnArrays,
)
from emulator.paper.statevector.layout import (
    KIND_SHIFT,
    LISTEN,
    PROJECT,
    RANK_BITS,
    READ,
    TARGET_SHIFT,
)
from protocol.wire.clock import NEVER

_MAX_RESULTS = 32  # of one block


@compiled
def has(members: Array, row: int, shot: int) -> int:
    """Returns 1 if the shot is in that row's set, and 0 otherwise."""
    return np.int64((members[at(row), at(shot >> 3)] >> (shot & 7)) & 1)  # type: ignore[return-value]


@compiled
def kind_of(key: int) -> int:
    return (key >> KIND_SHIFT) & 7


@compiled
def target_of(key: int) -> int:
    return (key >> TARGET_SHIFT) & 7


@compiled
def _bound(time: int) -> int:
    """Returns the key below which operations may act, if nothing more can start before `time`."""
    return (time << RANK_BITS) + ((PROJECT + 1) << KIND_SHIFT)


@compiled
def gather(shot: int, done: int, timing: int, turn: TurnArrays, room: PlanArrays) -> int:
    """Lists the shot's pending operations in `room`, in the shot's order. Returns their count."""
    operations, members, times, keys, order = (
        turn.operations,
        turn.members,
        turn.times,
        room.keys,
        room.order,
    )
    selected = total = 0
    for index in range(len(operations)):
        order[at(selected)] = index
        selected += has(members, operations[at(index)]["members"], shot)
    for position in range(selected):
        index, place = order[at(position)], total
        key, row = operations[at(index)]["key"], operations[at(index)]["delays"]
        if row >= 0:
            key += times[at(row), at(timing)] << RANK_BITS
        if key < done:
            continue
        while place and keys[at(place - 1)] > key:
            keys[at(place)], order[at(place)] = keys[at(place - 1)], order[at(place - 1)]
            place -= 1
        keys[at(place)], order[at(place)], total = key, index, total + 1
    return total


@compiled
def make_plan(
    which: np.uint64,
    record: Any,
    timing: int,
    total: int,
    turn: TurnArrays,
    room: PlanArrays,
    needed: Array,
) -> None:
    """Cuts what `gather` listed into blocks, as plan number `which`. `record` is the shot's SHOT.

    Operations act only once a projection follows them, so blocks do not depend on the turns.
    """
    plan, steps, listed = room.plans[which], room.steps[which], room.listed[which]
    operations, keys, order = turn.operations, room.keys, room.order
    promise, wake = turn.times[-2, at(timing)], turn.times[-1, at(timing)]
    now, done, closes = record["now"], record["done"], record["acquisition_end"]
    # Every instrument is waiting or done, so only a wake or an acquisition can start a pulse.
    horizon = max(promise, min(wake, closes if closes else NEVER))
    place, length, count, any_closed = 0, 0, 0, False
    while True:
        resume, projections, group, closed, signature = place, 0, -1, 0, np.uint64(0)
        while place < total and projections < _MAX_RESULTS:
            key, index = keys[at(place)], order[at(place)]
            if key >= _bound(horizon) or (projections and key >> KIND_SHIFT != group):
                break
            place += 1
            operation, time, kind = operations[at(index)], key >> RANK_BITS, kind_of(key)
            if kind != LISTEN:
                listed[at(length), 0], listed[at(length), 1] = key, index
                since = np.uint64(time - now) + operation["clocked"] * np.uint64(time)
                signature += mix(operation["signature"] + since)
                length += 1
            if kind >= READ:
                if closes and time >= closes:
                    closed, closes, any_closed = closes, 0, True
                closes = max(closes, time + operation["ticks"])
                if not any_closed:
                    horizon = max(promise, min(wake, closes))
            if kind in (PROJECT, READ):
                projections, group = projections + 1, key >> KIND_SHIFT
        if not projections and closes and closes <= horizon:
            closed, closes = closes, 0
        step, count = steps[at(count)], count + 1
        step["closes"], step["now"], step["end"] = closed, now, length
        step["projections"], step["signature"] = projections, signature
        if not projections:
            break
        now, done = listed[at(length - 1), 0] >> RANK_BITS, listed[at(length - 1), 0] + 1
    for rest in range(resume, total):
        needed[at(order[rest])] = True
    plan["now"], plan["done"], plan["acquisition_end"], plan["horizon"] = now, done, closes, horizon
