"""Samples a block: one shot's operations up to and including a set of simultaneous projections."""

import math

import numpy as np

from emulator.common.compiling import GOLDEN, at, compiled, mix
from emulator.paper.statevector.arrays import (
    Array,
    ChipArrays,
    Workspace,
)
from emulator.paper.statevector.layout import (
    DECAY_SLOTS,
    EDGE,
    KIND_SHIFT,
    PROJECT,
    RANK_BITS,
    X_WITH_ZZ,
)
from emulator.paper.statevector.planning import kind_of, target_of
from emulator.paper.statevector.random_numbers import RandomNumber, choose, roll
from emulator.paper.statevector.trajectory import (
    apply_gate,
    collapse,
    decay,
    flip,
    populations,
    tabulate_decay,
    zz_error,
)
from protocol.wire.clock import QUAD


@compiled
def _axis(operations: Array, index: int, time: int) -> complex:
    turns = operations[at(index)]["axis"] + operations[at(index)]["drift"] * time
    if turns == 0:
        return 1 + 0j
    angle = 2 * math.pi * (turns - math.floor(turns))
    return complex(math.cos(angle), math.sin(angle))


@compiled
def _pulse_fails(shot_key: np.uint64, pulse_key: int, chance: float) -> bool:
    """Returns whether a pulse fails. Every slice of the pulse gets the same answer."""
    return roll(mix(shot_key + np.uint64(pulse_key) * GOLDEN))[0] < chance


@compiled
def evolve(
    shot_key: np.uint64,
    block: Array,
    start: tuple[int, int, int, RandomNumber],
    operations: Array,
    chip: ChipArrays,
    workspace: Workspace,
) -> tuple[int, int, int, RandomNumber]:
    """Samples one block. `block` has each operation's key and row.

    `start` has the time, the SHOT's `bits` and `superposed`, and the block's random number. It
    returns the new `bits` and `superposed`, the n-th projection's result in bit n, and the number.
    """
    now, bits, superposed, random = start
    bank, qubits, zz = chip
    state, axes, decay_ticks, decay_table, _ = workspace
    results, taken, grouped, length = 0, 0, -1, len(block)
    for place in range(length):
        key, index = block[at(place), 0], block[at(place), 1]
        time, kind, target = key >> RANK_BITS, kind_of(key), target_of(key)
        operation, bit = operations[at(index)], 1 << target
        if time > now and bits | superposed:
            slot = ((time - now) // QUAD) & (DECAY_SLOTS - 1)  # pulses start on whole quads
            if decay_ticks[at(slot)] != time - now:
                decay_ticks[at(slot)] = time - now
                tabulate_decay(decay_table, slot, qubits, time - now)
            bits, superposed, random = decay(state, bits, superposed, decay_table, slot, random)
        now = time
        if not PROJECT < kind <= EDGE:
            if superposed & bit:
                ground, excited = populations(state, superposed, bit)
                is_excited, random = choose(excited / (ground + excited), random)
                bits, superposed = bits | bit * is_excited, superposed ^ bit
                collapse(state, superposed, bit * is_excited, excited if is_excited else ground)
            wrong, random = choose(qubits[at(target)]["readout_error"], random)
            results |= (((bits >> target) & 1) ^ wrong) << taken
            kicked, random = choose(qubits[at(target)]["back_action"], random)
            bits, taken = bits ^ bit * kicked, taken + 1
            continue
        if kind == X_WITH_ZZ and grouped != time:
            grouped, flipped, ticks, ahead = time, 0, 0, place
            while ahead < length and block[at(ahead), 0] >> KIND_SHIFT == key >> KIND_SHIFT:
                other, qubit = block[at(ahead), 1], target_of(block[at(ahead), 0])
                element = 1j * bank[operations[at(other)]["gate"], 1 << qubit, 1]
                axes[qubit] = element / abs(element) * _axis(operations, other, time)
                flipped |= 1 << qubit
                ticks, ahead = max(ticks, operations[at(other)]["ticks"]), ahead + 1
            zz_error(state, bits, superposed, flipped, axes, zz, ticks)
            bits, superposed = bits & ~flipped, superposed | flipped
        if operation["since"] and operation["chance"]:
            pulse_key = key - (operation["since"] << RANK_BITS)
            unlucky = _pulse_fails(shot_key, pulse_key, operation["chance"])
            # The block's first number no longer decides the outcome, so the outcome is not cached.
            random = roll(random[3])
        else:
            unlucky, random = choose(operation["chance"], random)
        if kind != EDGE and unlucky:
            continue
        if kind != EDGE and not superposed & bit and bank[at(operation["gate"]), 0, 0] == 0:
            bits ^= bit
            continue
        apply_gate(
            state, bits, superposed, bit, bank, operation["gate"], _axis(operations, index, time)
        )
        bits, superposed = bits & ~bit, superposed | bit
        if unlucky:
            flip(state, bits, superposed, bit)
    return bits, superposed, results, random
