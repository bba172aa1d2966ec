"""Finds the qubits' tones in a readout pulse, however weak or short one is beside another."""

import math
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from emulator.paper.statevector.envelopes import SAMPLE_NS, Complex, samples
from protocol.isa.instructions import FULL_SCALE

_ROUNDING = 0.6 / FULL_SCALE  # the rms error that the DAC's codes leave in a sample, with a margin
_CONTRAST = 5  # leaving a tone out must make the misfit this many times the rounding
_STRONG = 0.3  # of the pulse's peak; leakage from another tone stays below this
_HALVINGS, _SHORTEST = 6, 48  # bound the shortest stretch: halvings of the pulse, and samples


@lru_cache(maxsize=256)
def find_tones(shape: bytes, count: int, offsets_mhz: tuple[float, ...]) -> tuple[int, ...]:
    """Returns the indices of the played tones. `offsets_mhz` are their offsets from the NCO."""
    envelope = samples(shape)
    turns = np.array(offsets_mhz) * SAMPLE_NS / 1000  # by tone, in each sample
    if len(envelope) == 1:
        nearest = int(abs(turns).argmin())
        return (nearest,) if abs(turns[nearest]) * count < 0.5 else ()
    played = np.flatnonzero(envelope)
    envelope = envelope[played[0] : played[-1] + 1]
    carriers = np.exp(-2j * math.pi * np.outer(np.arange(len(envelope)), turns))
    strongest = int(abs(envelope @ carriers.conj()).argmax())
    across = _off_axis(envelope * carriers[:, strongest].conj())
    if across is not None and abs(across).max() < 2.5 / FULL_SCALE:
        return (strongest,)
    found: set[int] = set()
    closest = min((abs(a - b) for a, b in combinations(turns, 2)), default=1.0)
    for window in _windows(len(envelope)):
        if len(found) < len(turns):
            found |= _evident_tones(envelope[window], carriers[window], found)
    for window in _windows(len(envelope)):
        if closest * (window.stop - window.start) >= 1.9:
            found |= _strong_tones(envelope[window], carriers[window], abs(envelope).max())
    found = found or _strong_tones(envelope, carriers, abs(envelope).max())
    if found == {strongest} and across is not None:
        found |= _beating_tone(across, turns - turns[strongest])
    return tuple(sorted(found))


def _off_axis(demodulated: Complex) -> NDArray[np.float64] | None:
    """Returns the signal's component off the axis that a lone tone of any envelope stays on.

    The axis may drift by less than a turn, as QGL stretches time slightly. None if it drifts more.
    """
    weights = abs(demodulated)
    places = np.flatnonzero(weights > 0.1 * weights.max())
    if len(places) < 2:
        return None
    phases = np.unwrap(np.angle(demodulated[places] ** 2)) / 2  # squaring hides the envelope's sign
    slope, start = np.polyfit(places, phases, 1, w=weights[places])
    across = (demodulated * np.exp(-1j * (start + slope * np.arange(len(weights))))).imag
    return across if abs(slope) * len(weights) < 2 * math.pi else None


def _beating_tone(across: NDArray[np.float64], distances: NDArray[np.float64]) -> set[int]:
    """Returns the tone whose offset from the strongest equals the beat in `across`, if any."""
    spectrum = abs(np.fft.rfft(across, 8 * len(across)))
    beat = int(spectrum.argmax()) / (8 * len(across))
    near = np.flatnonzero(abs(abs(distances) - beat) < 0.3 * beat)
    return set(near.tolist()) if len(near) == 1 and beat * len(across) > 0.9 else set()


def _strong_tones(envelope: Complex, carriers: Complex, peak: float) -> set[int]:
    """Fits all tones at once, under a taper that keeps unknown ones from leaking in."""
    taper = np.sin(math.pi * (np.arange(len(envelope)) + 0.5) / len(envelope))
    fitted = np.linalg.lstsq(carriers * taper[:, None], envelope * taper)[0]
    return set(np.flatnonzero(abs(fitted) > _STRONG * peak).tolist())


def _windows(count: int) -> Iterator[slice]:
    """Yields overlapping windows of the pulse, the longest first."""
    for size in (count >> halvings for halvings in range(_HALVINGS + 1)):
        if size >= _SHORTEST:
            yield from (slice(at, at + size) for at in range(0, count - size + 1, size // 3))


def _evident_tones(envelope: Complex, carriers: Complex, known: set[int]) -> set[int]:
    """Returns the tones that are needed to fit this window, if any tones fit it.

    Each tone's envelope is taken to be a polynomial, and the fit must be as good as the DAC.
    """
    time = np.linspace(-1, 1, len(envelope))

    def misfit(tones: Iterable[int], terms: int) -> float:
        shapes = np.polynomial.legendre.legvander(time, terms - 1)
        return _misfit(envelope, [carriers[:, [tone]] * shapes for tone in tones])

    unknown = sorted(set(range(carriers.shape[1])) - known)
    for terms in (1, 2, 4, 6):
        if 4 * terms * len(known) > len(envelope) or misfit([*known, *unknown], terms) > _ROUNDING:
            continue
        for size in range(len(unknown) + 1):
            fits = [
                extra
                for extra in combinations(unknown, size)
                if misfit([*known, *extra], terms) < _ROUNDING
            ]
            if len(fits) == 1:
                chosen = known.union(*fits)
                # The others get as many terms as all had, or any tone would help as more terms do.
                more = -(-terms * len(chosen) // max(len(chosen) - 1, 1)) + (terms > 1)
                return {t for t in fits[0] if misfit(chosen - {t}, more) > _CONTRAST * _ROUNDING}
            if fits:
                break
    return set()


def _misfit(envelope: Complex, columns: list[Complex]) -> float:
    """Returns the rms residual of the least-squares fit of these columns."""
    left = envelope
    if columns:
        basis = np.hstack(columns)
        left = envelope - basis @ np.linalg.lstsq(basis, envelope)[0]
    return float(np.linalg.norm(left)) / math.sqrt(len(envelope))
