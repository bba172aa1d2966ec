"""Steps each shot through its own operations, in its own order, as far as is safe.

Shots in the same situation share a plan, and those that enter a block in the same basis state share
its outcomes. Both are only remembered work: a shot gets the same result if it finds neither.
"""

from typing import Any

import numpy as np

from emulator.common.compiling import GOLDEN, Kernel, at, compiled, mix
from emulator.paper.statevector.arrays import (
    Array,
    ChipArrays,
    OutputArrays,
    PlanArrays,
    StateArrays,
    TurnArrays,
    Workspace,
)
from emulator.paper.statevector.block import evolve
from emulator.paper.statevector.planning import gather, has, make_plan, target_of
from emulator.paper.statevector.random_numbers import recall, roll

_FAN_OUT = np.uint64(0x8040201008040201)  # eight copies of a byte, nine bits apart
_LOW_BITS = np.uint64(0x0101010101010101)


@compiled
def _wide(value: np.uint8) -> int:
    return np.int64(value)  # type: ignore[return-value]  # numba's int() keeps the narrow type


@compiled
def _fold(digest: np.uint64, value: int) -> np.uint64:
    digest = (digest ^ np.uint64(value)) * GOLDEN
    return digest ^ digest >> np.uint64(29)


@compiled
def _transpose(members: Array, octet: int, rows: Array) -> None:
    """Transposes the set memberships of eight shots into `rows`: a byte per shot, a bit per set."""
    for first in range(1, len(members), 8):
        word = np.uint64(0)
        for row in range(first, min(first + 8, len(members))):
            bit_to_byte = ((members[at(row), at(octet)] * _FAN_OUT) >> np.uint64(7)) & _LOW_BITS
            word += word + bit_to_byte
        rows[at(first >> 3)] = word


@compiled
def _byte_of(word: int, shot: int) -> int:
    """Returns a shot's byte of a word from `_transpose`. The first shot has the highest byte."""
    return (word >> (8 * (7 - (shot & 7)))) & 0xFF


@compiled
def _in_step(digest: np.uint64, shot: int, rows: Array) -> np.uint64:
    """Hashes the situation of a shot with the common timing, which only its sets determine."""
    belongs = 0
    for index in range(len(rows)):
        belongs = (belongs << 8) | _byte_of(rows[at(index)], shot)
        if index & 7 == 7:
            digest, belongs = _fold(digest, belongs), 0
    return mix(_fold(digest, belongs))


@compiled
def _out_of_step(
    digest: np.uint64, promise: int, wake: int, keys: Array, order: Array, total: int
) -> np.uint64:
    digest = _fold(_fold(~digest, promise), wake)
    for place in range(total):
        digest = _fold(digest + np.uint64(order[at(place)]) * GOLDEN, keys[at(place)])
    return mix(digest)


@compiled
def _choose_plan(
    shot: int, record: Any, turn: TurnArrays, room: PlanArrays, needed: Array
) -> tuple[np.uint64, bool]:
    """Returns the index of the shot's plan, made if necessary, and whether other shots share it."""
    timing, done, total = _wide(turn.timings[at(shot)]), record["done"], 0
    situation = _fold(mix(np.uint64(done) + GOLDEN), record["acquisition_end"])
    if timing:
        total = gather(shot, done, timing, turn, room)
        promise, wake = turn.times[-2, at(timing)], turn.times[-1, at(timing)]
        situation = _out_of_step(situation, promise, wake, room.keys, room.order, total)
    else:
        situation = _in_step(situation, shot, room.memberships)
    which = situation & at(len(room.plans) - 1)
    is_known = room.plans[which]["situation"] == situation
    if not is_known:
        if not timing:
            total = gather(shot, done, timing, turn, room)
        room.plans[which]["situation"] = situation
        make_plan(which, record, timing, total, turn, room, needed)
    return which, is_known or not timing


@compiled
def _copy_amplitudes(state: Array, kept: Array, shot: int, superposed: int, saves: bool) -> None:
    """Copies amplitudes between the full state vector and a shot's compact rows."""
    index, row = 0, 0
    while superposed:
        if saves:
            kept[at(row), at(shot)] = state[at(index)]
        else:
            state[at(index)] = kept[at(row), at(shot)]
        index, row = (index - superposed) & superposed, row + 1  # the next subset of those bits
        if not index:
            break


@compiled
def _record_results(
    projections: Array, results: int, acquisition: int, shot: int, states: StateArrays
) -> int:
    """Stores each projection's result, and returns the open acquisition with them added."""
    for place in range(len(projections)):
        target, result = target_of(projections[at(place), 0]), (results >> place) & 1
        acquisition = (acquisition & ~(1 << target)) | ((0x100 | result) << target)
        states.readouts[at(target), at(states.counts[at(target), at(shot)]), at(shot)] = result + 1
        states.counts[at(target), at(shot)] += 1
    return acquisition


@Kernel
def advance(
    span: tuple[np.uint64, int, int, int],
    chip: ChipArrays,
    turn: TurnArrays,
    states: StateArrays,
    output: OutputArrays,
    room: PlanArrays,
    workspace: Workspace,
) -> int:
    """Advances some shots. Returns the most acquisitions that any of them closed.

    `span` has the seed, the number of the batch's first shot, and the places to start and stop at.
    """
    seed, first, start, stop = span
    most, octet, memo = 0, -1, workspace.memo
    for shot in range(start, stop):
        if not has(turn.members, 0, shot):
            continue
        if not turn.timings[at(shot)] and shot >> 3 != octet:
            octet = shot >> 3
            _transpose(turn.members, octet, room.memberships)
        me, record = at(shot), states.shots[at(shot)]
        which, is_shared = _choose_plan(shot, record, turn, room, output.needed)
        plan, steps, listed = room.plans[which], room.steps[which], room.listed[which]
        bits, superposed = _wide(record["bits"]), _wide(record["superposed"])
        shot_key = mix(seed + mix(np.uint64(first + shot) * GOLDEN))
        acquisition = _wide(record["acquisition"])
        counter = record["draws"] if record["done"] else shot_key
        workspace.state[0] = 1.0
        _copy_amplitudes(workspace.state, states.amplitudes, shot, superposed, False)
        closed = begin = 0
        for number in range(len(steps)):
            step = steps[at(number)]
            if step["closes"]:
                output.acquisitions[at(closed), me] = acquisition
                output.ends[at(closed), me] = step["closes"]
                closed, acquisition = closed + 1, 0
            projections, end = step["projections"], step["end"]
            if not projections:
                break
            random = roll(counter)
            counter, is_known, slot, tag = random[3], False, at(0), at(0)
            remembers = is_shared and not superposed  # a lone timing would only crowd the memo
            if remembers:
                is_known, slot, tag = recall(memo, step["signature"] + at(bits) * GOLDEN, random[0])
            entry = memo[slot]
            if is_known:
                bits, results = _wide(entry["bits"]), _wide(entry["results"])
            else:
                before = step["now"], bits, superposed, random
                bits, superposed, results, random = evolve(
                    shot_key, listed[begin:end], before, turn.operations, chip, workspace
                )
                if remembers and not superposed and random[3] == counter:
                    entry["tag"], entry["low"], entry["high"] = tag, random[1], random[2]
                    entry["bits"], entry["results"] = bits, results
                counter = random[3]
            read = listed[end - projections : end]
            acquisition, begin = _record_results(read, results, acquisition, shot, states), end
        most = max(most, closed)
        _copy_amplitudes(workspace.state, states.amplitudes, shot, superposed, True)
        record["now"], record["done"], record["draws"] = plan["now"], plan["done"], counter
        record["bits"], record["superposed"] = bits, superposed
        record["acquisition"], record["acquisition_end"] = acquisition, plan["acquisition_end"]
        output.horizons[me] = plan["horizon"]
    return most
