"""Steps each shot through its own operations, in its own order, as far as is safe."""

import math

import numba
import numpy as np

from emulator.device.layout import (
    DECAY_SLOTS,
    EDGE,
    KIND_SHIFT,
    LISTEN,
    PROJECT,
    RANK_BITS,
    READ,
    TARGET_SHIFT,
    X_WITH_ZZ,
)
from emulator.device.trajectory import (
    GOLDEN,
    Table,
    apply_gate,
    at,
    collapse,
    compiled,
    decay,
    draw,
    flip,
    mix,
    populations,
    tabulate_decay,
    zz_error,
)
from protocol.clock import NEVER


@compiled
def _has(members: Table, row: int, shot: int) -> bool:
    return bool(members[at(row), at(shot >> 3)] >> (shot & 7) & 1)


@compiled
def _wide(value: np.uint8) -> int:
    return np.int64(value)  # type: ignore[return-value]  # numba's int() keeps the narrow type


@compiled
def _bound(time: int) -> int:
    """Keys below this may act when nothing more can start before `time`."""
    return (time << RANK_BITS) + (PROJECT + 1 << KIND_SHIFT)


@compiled
def _axis(operations: Table, index: int, time: int) -> complex:
    turns = operations[at(index)]["axis"] + operations[at(index)]["drift"] * time
    if turns == 0:
        return 1 + 0j
    angle = 2 * math.pi * (turns - math.floor(turns))
    return complex(math.cos(angle), math.sin(angle))


@compiled
def _sort(operations: Table, delays: Table, shot: int, keys: Table, order: Table) -> None:
    """By insertion, as the order of the shot before is nearly right."""
    for place in range(len(order)):
        index = order[place]
        key, row = operations[at(index)]["key"], operations[at(index)]["delays"]
        if row >= 0:
            key += delays[at(row), at(shot)] << RANK_BITS
        while place and keys[at(place - 1)] > key:
            keys[at(place)], order[at(place)] = keys[at(place - 1)], order[at(place - 1)]
            place -= 1
        keys[at(place)], order[at(place)] = key, index


def _advance(
    seed: np.uint64,
    first: int,
    start: int,
    stop: int,
    operations: Table,
    members: Table,
    delays: Table,
    promises: Table,
    wakes: Table,
    bank: Table,
    qubits: Table,
    zz: Table,
    shots: Table,
    amplitudes: Table,
    counts: Table,
    readouts: Table,
    acquisitions: Table,
    ends: Table,
    horizons: Table,
    needed: Table,
    keys: Table,
    order: Table,
    state: Table,
    axes: Table,
    decay_ticks: Table,
    decay_table: Table,
) -> int:
    """Advance the shots from `start` to `stop`. Returns the most acquisitions that any one closed.

    Row 0 of `members` holds the shots to advance. `promises` and `wakes` may have one entry.
    """
    total, most, varied = len(operations), 0, len(delays) > 0
    earliest_left = total
    for index in range(total):
        order[index], keys[index] = index, operations[index]["key"]
    if not varied:
        _sort(operations, delays, 0, keys, order)
    for shot in range(start, stop):
        if not _has(members, 0, shot):
            continue
        if varied:
            _sort(operations, delays, shot, keys, order)
        me = at(shot)
        record = shots[me]
        now, done, counter = record["now"], record["done"], record["draws"]
        bits, live = _wide(record["bits"]), _wide(record["live"])
        acquisition, closes = _wide(record["acquisition"]), record["acquisition_end"]
        if not done:
            counter = mix(seed + mix(np.uint64(first + shot) * GOLDEN))
        state[0] = 1.0
        index, row = 0, 0
        while live:
            state[at(index)] = amplitudes[at(row), me]
            index, row = (index - live) & live, row + 1
            if not index:
                break
        promise = promises[me if len(promises) > 1 else at(0)]
        wake = wakes[me if len(wakes) > 1 else at(0)]
        # Every instrument is waiting or done, so only a wake or an acquisition can start a pulse.
        horizon = max(promise, min(wake, closes if closes else NEVER))
        closed, place, grouped = 0, 0, -1
        while place < total:
            key, index = keys[at(place)], order[at(place)]
            if key >= _bound(horizon):
                break
            place += 1
            operation = operations[at(index)]
            if key < done or not _has(members, operation["members"], shot):
                continue
            time, kind, target = key >> RANK_BITS, key >> KIND_SHIFT & 7, key >> TARGET_SHIFT & 7
            bit = 1 << target
            if time > now and kind != LISTEN:
                if bits | live:
                    slot = (time - now) * 0x9E3779B1 >> 20 & DECAY_SLOTS - 1
                    if decay_ticks[at(slot)] != time - now:
                        decay_ticks[at(slot)] = time - now
                        tabulate_decay(decay_table, slot, qubits, time - now)
                    bits, live, counter = decay(state, bits, live, decay_table, slot, counter)
                now = time
            if PROJECT < kind <= EDGE:
                if kind == X_WITH_ZZ and grouped != time:
                    grouped, flipped, ticks, ahead = time, 0, 0, place - 1
                    while ahead < total and keys[at(ahead)] >> KIND_SHIFT == key >> KIND_SHIFT:
                        other, qubit = order[at(ahead)], keys[at(ahead)] >> TARGET_SHIFT & 7
                        if _has(members, operations[at(other)]["members"], shot):
                            own = 1j * bank[operations[at(other)]["gate"], 1 << qubit, 1]
                            axes[qubit] = own / abs(own) * _axis(operations, other, time)
                            flipped |= 1 << qubit
                            ticks = max(ticks, operations[at(other)]["ticks"])
                        ahead += 1
                    zz_error(state, bits, live, flipped, axes, zz, ticks)
                    bits, live = bits & ~flipped, live | flipped
                chance, counter = draw(counter)
                unlucky, gate = chance < operation["chance"], operation["gate"]
                if kind != EDGE and unlucky:
                    continue
                if kind != EDGE and not live & bit and bank[at(gate), 0, 0] == 0:
                    bits ^= bit
                    continue
                apply_gate(state, bits, live, bit, bank, gate, _axis(operations, index, time))
                bits, live = bits & ~bit, live | bit
                if unlucky:
                    flip(state, bits, live, bit)
                continue
            if kind != PROJECT:
                if closes and time >= closes:
                    acquisitions[at(closed), me], ends[at(closed), me] = acquisition, closes
                    closed, closes, acquisition = closed + 1, 0, 0
                closes = max(closes, time + operation["ticks"])
                if not closed:
                    horizon = max(promise, min(wake, closes))
            if kind in (PROJECT, READ):
                chance, counter = draw(counter)
                if live & bit:
                    ground, excited = populations(state, live, bit)
                    kept = bit * (chance * (ground + excited) < excited)
                    bits, live = bits | kept, live ^ bit
                    collapse(state, live, kept, excited if kept else ground)
                chance, counter = draw(counter)
                result = (bits >> target & 1) ^ (chance < qubits[at(target)]["readout_error"])
                chance, counter = draw(counter)
                bits ^= bit * (chance < qubits[at(target)]["back_action"])
                acquisition = acquisition & ~bit | bit << 8 | result << target
                readouts[at(target), at(counts[at(target), me]), me] = result + 1
                counts[at(target), me] += 1
        if closes and closes <= horizon:
            acquisitions[at(closed), me], ends[at(closed), me] = acquisition, closes
            closed, closes, acquisition = closed + 1, 0, 0
        most = max(most, closed)
        if varied or place < earliest_left:
            earliest_left = place
            for rest in range(place, total):
                needed[at(order[rest])] = True
        index, row = 0, 0
        while live:
            amplitudes[at(row), me] = state[at(index)]
            index, row = (index - live) & live, row + 1
            if not index:
                break
        record["now"], record["done"], record["draws"] = now, _bound(horizon), counter
        record["bits"], record["live"] = bits, live
        record["acquisition"], record["acquisition_end"] = acquisition, closes
        horizons[me] = horizon
    return most


# numba keys its cache on this file alone: after editing trajectory.py or layout.py, touch this one.
advance = numba.njit(cache=True, nogil=True, error_model="numpy", _nrt=False)(_advance)
