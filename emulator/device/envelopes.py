"""What a waveform's samples amount to: a rotation, an area, or readout tones."""

import math
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from protocol.clock import SAMPLE, TICKS_PER_NS
from protocol.instructions import FULL_SCALE

Complex: TypeAlias = NDArray[np.complex128]

SAMPLE_NS = SAMPLE / TICKS_PER_NS
_WEAKEST_TONE = 0.05  # of the pulse's largest sample


def samples(shape: bytes) -> Complex:
    pairs: NDArray[np.float64] = np.frombuffer(shape, "<i2") / FULL_SCALE
    return pairs.view(np.complex128)


def _ramp(count: int, mhz: float) -> Complex:
    """The phase that a carrier `mhz` above the frame adds to each sample."""
    ramp: Complex = np.exp(-2e-3j * math.pi * mhz * SAMPLE_NS * np.arange(count))
    return ramp


def area_ns(envelope: Complex, count: int, detuning_mhz: float) -> complex:
    """The integral of an envelope of `count` samples, or of one sample held that long."""
    if len(envelope) == 1 and not detuning_mhz:
        return complex(envelope[0]) * count * SAMPLE_NS
    return complex((envelope * _ramp(count, detuning_mhz)).sum()) * SAMPLE_NS


def rotation(envelope: Complex, count: int, detuning_mhz: float, pi_area_ns: float) -> Complex:
    """The product of the samples' rotations, in order."""
    half = math.pi / 2 * SAMPLE_NS / pi_area_ns
    if len(envelope) == 1:
        # A held sample repeats one step in the carrier's frame, so a power does millions at once.
        step = _ramp(2, detuning_mhz)[1]
        repeated = np.diag([1, step.conjugate()]) @ _matrices(half * envelope)[0]
        matrix = np.diag([1, step**count]) @ np.linalg.matrix_power(repeated, count)
    else:
        factors = _matrices(half * envelope * _ramp(count, detuning_mhz))
        while len(factors) > 1:
            paired = len(factors) // 2 * 2
            factors = np.concatenate([factors[1:paired:2] @ factors[0:paired:2], factors[paired:]])
        matrix = factors[0]
    # No waveform can set its area more finely than one DAC code in one sample. Within that, a
    # half turn is exact, which keeps a basis state a basis state.
    exact: Complex = np.where(abs(matrix) < min(half / FULL_SCALE, 1e-5), 0, matrix)
    return exact


def _matrices(half_angles: Complex) -> Complex:
    size = abs(half_angles)
    cosine, sine = np.cos(size), -1j * np.sinc(size / math.pi)
    rows = [cosine, sine * half_angles.conj(), sine * half_angles, cosine]
    return np.stack(rows, axis=1).reshape(-1, 2, 2)


def tones(envelope: Complex, count: int, offsets_mhz: list[float]) -> list[int]:
    """Which of the tones, given as offsets from the NCO, a readout pulse contains."""
    if len(envelope) == 1:
        nearest = min(range(len(offsets_mhz)), key=lambda n: abs(offsets_mhz[n]))
        return [nearest] if abs(offsets_mhz[nearest]) * count * SAMPLE_NS < 500 else []
    carriers = np.stack([_ramp(count, mhz) for mhz in offsets_mhz], axis=1)
    # A lone tone is known by its phase, whatever the envelope. QGL stretches time by a sample.
    stretched = np.stack([_ramp(count, mhz * count / (count - 1)) for mhz in offsets_mhz], axis=1)
    match = np.maximum(abs(envelope @ carriers.conj()), abs(envelope @ stretched.conj()))
    if match.max() > 0.999 * abs(envelope).sum():
        return [int(match.argmax())]
    # Otherwise fit all tones at once, under a window that keeps unknown ones from leaking in.
    window = np.sin(math.pi * (np.arange(count) + 0.5) / count)
    fitted = np.linalg.lstsq(carriers * window[:, None], envelope * window)[0]
    return np.flatnonzero(abs(fitted) > _WEAKEST_TONE * abs(envelope).max()).tolist()
