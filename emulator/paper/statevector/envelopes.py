"""Integrates a waveform's samples to a rotation or an area."""

import math
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from protocol.isa.instructions import FULL_SCALE
from protocol.wire.clock import SAMPLE, TICKS_PER_NS

Complex: TypeAlias = NDArray[np.complex128]

SAMPLE_NS = SAMPLE / TICKS_PER_NS


def samples(shape: bytes) -> Complex:
    pairs: NDArray[np.float64] = np.frombuffer(shape, "<i2") / FULL_SCALE
    return pairs.view(np.complex128)


def _ramp(count: int, mhz: float) -> Complex:
    """Returns the phase that a carrier `mhz` above the frame adds to each sample."""
    ramp: Complex = np.exp(-2e-3j * math.pi * mhz * SAMPLE_NS * np.arange(count))
    return ramp


def area_ns(envelope: Complex, count: int, detuning_mhz: float) -> complex:
    """Returns the integral of `count` samples, or of one sample that is held that long."""
    if len(envelope) == 1 and not detuning_mhz:
        return complex(envelope[0]) * count * SAMPLE_NS
    return complex((envelope * _ramp(count, detuning_mhz)).sum()) * SAMPLE_NS


def rotation(
    envelope: Complex, count: int, detuning_mhz: float, pi_area_ns: float, drag: float = 0
) -> Complex:
    """Returns the time-ordered product of the samples' rotations."""
    half = math.pi / 2 * SAMPLE_NS / pi_area_ns
    if len(envelope) == 1:
        # A held sample repeats one step in the carrier's frame, so a power does millions at once.
        step = _ramp(2, detuning_mhz)[1]
        repeated = np.diag([1, step.conjugate()]) @ _matrices(half * envelope, drag)[0]
        matrix = np.diag([1, step**count]) @ np.linalg.matrix_power(repeated, count)
    else:
        factors = _matrices(half * envelope * _ramp(count, detuning_mhz), drag)
        while len(factors) > 1:
            paired = len(factors) // 2 * 2
            factors = np.concatenate([factors[1:paired:2] @ factors[0:paired:2], factors[paired:]])
        matrix = factors[0]
    # No waveform can set its area more finely than one DAC code in one sample. Within that, a
    # half turn is exact, which keeps a basis state a basis state.
    exact: Complex = np.where(abs(matrix) < min(half / FULL_SCALE, 1e-5), 0, matrix)
    return exact


def _matrices(half_angles: Complex, drag: float) -> Complex:
    """Returns each sample's rotation. With `drag`, a strong drive also detunes the qubit.

    That shift tilts the axis towards Z, by just the angle that a DRAG pulse's quadrature undoes.
    """
    size = abs(half_angles)
    cosine, sine = np.cos(size), -1j * np.sinc(size / math.pi)
    tilt = 2 * drag * size
    across, along = sine * np.cos(tilt), sine * size * np.sin(tilt)
    rows = [cosine + along, across * half_angles.conj(), across * half_angles, cosine - along]
    return np.stack(rows, axis=1).reshape(-1, 2, 2)
