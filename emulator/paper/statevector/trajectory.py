"""Evolves one shot's quantum trajectory, in compiled functions.

Qubits in a basis state are kept as plain `bits`. Only the `superposed` ones have amplitudes, at
indices that are subsets of `superposed`, so the work grows with the superposition, not with the
device. Amplitudes are not kept normalised. Decay is sampled as quantum jumps, which is exact on
average.
"""

import math
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from emulator.common.compiling import at, compiled
from emulator.paper.statevector.arrays import (
    Array,
)
from emulator.paper.statevector.random_numbers import RandomNumber, narrow, refreshed

Amplitudes: TypeAlias = NDArray[np.complex128]


@compiled
def weight(amplitude: complex) -> float:
    return amplitude.real * amplitude.real + amplitude.imag * amplitude.imag


@compiled
def scaled(amplitude: complex, factor: float) -> complex:
    return complex(amplitude.real * factor, amplitude.imag * factor)


@compiled
def populations(state: Amplitudes, superposed: int, bit: int) -> tuple[float, float]:
    rest, index, ground, excited = superposed ^ bit, 0, 0.0, 0.0
    while True:
        ground += weight(state[at(index)])
        excited += weight(state[at(index | bit)])
        index = (index - rest) & rest
        if not index:
            return ground, excited


@compiled
def collapse(state: Amplitudes, rest: int, kept: int, norm: float) -> None:
    """Keeps the half of the state in which a qubit, no longer in `rest`, has the value `kept`."""
    if not rest:
        state[0] = 1.0
        return
    index, factor = 0, 1 / math.sqrt(norm)
    while True:
        state[at(index)] = scaled(state[at(index | kept)], factor)
        index = (index - rest) & rest
        if not index:
            return


@compiled
def scale_excited(state: Amplitudes, superposed: int, bit: int, factor: float) -> None:
    rest, index = superposed ^ bit, 0
    while True:
        state[at(index | bit)] = scaled(state[at(index | bit)], factor)
        index = (index - rest) & rest
        if not index:
            return


@compiled
def flip(state: Amplitudes, bits: int, superposed: int, bit: int) -> int:
    if not superposed & bit:
        return bits ^ bit
    rest, index = superposed ^ bit, 0
    while True:
        state[at(index)], state[at(index | bit)] = state[at(index | bit)], state[at(index)]
        index = (index - rest) & rest
        if not index:
            return bits


@compiled
def apply_gate(
    state: Amplitudes, bits: int, superposed: int, bit: int, bank: Array, gate: int, axis: complex
) -> None:
    """Applies a gate about `axis` to the target `bit`, which is superposed afterwards."""
    rest, index, was_live, value = superposed & ~bit, 0, superposed & bit, bits & bit
    others, row, turned = bits & ~bit, at(gate), axis != 1
    while True:
        low, high = at(others | index), at(others | index | bit)
        if was_live:
            ground, excited = state[at(index)], state[at(index | bit)]
            if turned:
                excited *= axis.conjugate()
            new_ground = bank[row, low, 0] * ground + bank[row, low, 1] * excited
            new_excited = bank[row, high, 0] * excited + bank[row, high, 1] * ground
        else:
            column = at(value != 0)
            new_ground = bank[row, low, column] * state[at(index)]
            new_excited = bank[row, high, column ^ at(1)] * state[at(index)]
        state[at(index)] = new_ground
        state[at(index | bit)] = new_excited * axis if turned else new_excited
        index = (index - rest) & rest
        if not index:
            return


@compiled
def tabulate_decay(table: Array, slot: int, qubits: Array, ticks: int) -> None:
    """Tabulates, for each set of qubits, the excited amplitude left and P(no Z flip)."""
    table[slot, 0, 0] = table[slot, 0, 1] = 1.0
    for qubit in range(len(qubits)):
        left = math.exp(-0.5 * qubits[qubit]["decay"] * ticks)
        coherent = 0.5 + 0.5 * math.exp(-qubits[qubit]["dephasing"] * ticks)
        for index in range(1 << qubit):
            table[slot, index | 1 << qubit, 0] = table[slot, index, 0] * left
            table[slot, index | 1 << qubit, 1] = table[slot, index, 1] * coherent


@compiled
def decay(
    state: Amplitudes, bits: int, superposed: int, table: Array, slot: int, random: RandomNumber
) -> tuple[int, int, RandomNumber]:
    row, index, before, after = at(slot), 0, 0.0, 0.0
    while True:
        share, left = weight(state[at(index)]), table[row, at(index), 0]
        before += share
        after += share * left * left
        index = (index - superposed) & superposed
        if not index:
            break
    left, random = table[row, at(bits), 0], refreshed(random)
    calm, narrowed = narrow(after / before * left * left * table[row, at(superposed), 1], random)
    if calm:  # nothing jumps, which is the usual case
        index = -superposed & superposed
        while index:
            state[at(index)] = scaled(state[at(index)], table[row, at(index), 0])
            index = (index - superposed) & superposed
        return bits, superposed, narrowed
    # From the same number, qubit by qubit: the calm choices nest, so one of these will be a jump.
    # A new number before that jump would forget that there is one, and so make jumps too rare.
    remaining, jumped = bits | superposed, False
    while remaining:
        bit = remaining & -remaining
        remaining ^= bit
        left, ground, excited = table[row, at(bit), 0], 0.0, 1.0
        if superposed & bit:
            ground, excited = populations(state, superposed, bit)
        stays = (ground + excited * left * left) / (ground + excited)
        calm, random = narrow(stays, refreshed(random) if jumped else random)
        if not calm:
            if superposed & bit:
                collapse(state, superposed ^ bit, bit, excited)
            bits, superposed = bits & ~bit, superposed & ~bit
        elif superposed & bit:
            calm, random = narrow(table[row, at(bit), 1], refreshed(random) if jumped else random)
            scale_excited(state, superposed, bit, left if calm else -left)
        jumped |= not calm
    return bits, superposed, random


@compiled
def zz_error(
    state: Amplitudes,
    bits: int,
    superposed: int,
    flipped: int,
    axes: Amplitudes,
    zz: Array,
    ticks: int,
) -> None:
    """Applies what Eq. S9 adds to plain X pulses on the qubits `flipped`, and superposes them."""
    both, index = superposed | flipped, 0
    fresh, bits_left = flipped & ~superposed, bits & ~flipped
    if fresh:
        while True:
            amplitude, part = state[at(index)], 0
            while True:
                state[at(index | part)] = amplitude if part == bits & fresh else 0j
                part = (part - fresh) & fresh
                if not part:
                    break
            index = (index - superposed) & superposed
            if not index:
                break
    while True:
        partner = index ^ flipped
        if index < partner:
            axis = 1 + 0j  # of the product of the pulses, from `index` to `partner`
            for qubit in range(len(axes)):
                if flipped >> qubit & 1:
                    axis *= axes[qubit].conjugate() if index >> qubit & 1 else axes[qubit]
            phase, partner_phase = (
                zz[at(bits_left | index)] * ticks,
                zz[at(bits_left | partner)] * ticks,
            )
            z, mean = (phase - partner_phase) / 2, (phase + partner_phase) / 2
            angle = math.sqrt(z * z + math.pi * math.pi / 4)
            sine, common = math.sin(angle) / angle, complex(math.cos(mean), -math.sin(mean))
            stay, cross = sine * math.pi / 2, complex(sine * z, math.cos(angle))
            a, b = state[at(index)], state[at(partner)]
            state[at(index)] = common * (stay * a - cross.conjugate() * axis.conjugate() * b)
            state[at(partner)] = common * (stay * b + cross * axis * a)
        index = (index - both) & both
        if not index:
            return
