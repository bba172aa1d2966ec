"""Draws random numbers, each as a function of the seed, its purpose and the shot."""

import hashlib

import numpy as np
from numpy.typing import NDArray

_WORDS_AT_ONCE = 1 << 14  # so that they stay in the CPU's cache


def stream_key(*parts: object) -> int:
    """Returns a 64-bit hash of the parts. Unlike `hash`, it is the same in every process."""
    text = "\0".join(map(str, parts)).encode(errors="surrogatepass")
    return int.from_bytes(hashlib.blake2b(text, digest_size=8).digest(), "little")


def mix(z: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """Applies the output function of SplitMix64."""
    if z.ndim == 1 and len(z) > _WORDS_AT_ONCE:
        starts = range(0, len(z), _WORDS_AT_ONCE)
        return np.concatenate([mix(z[start : start + _WORDS_AT_ONCE]) for start in starts])
    z = z ^ z >> np.uint64(30)
    z *= np.uint64(0xBF58476D1CE4E5B9)
    z ^= z >> np.uint64(27)
    z *= np.uint64(0x94D049BB133111EB)
    z ^= z >> np.uint64(31)
    return z
