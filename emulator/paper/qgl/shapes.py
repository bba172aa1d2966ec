"""Computes a library's calibrated pulses as QGL 2020.1 would sample them."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from emulator.common.errors import InputError
from emulator.paper.qgl.library import LibraryChannel
from emulator.paper.statevector.envelopes import SAMPLE_NS, Complex
from protocol.isa.instructions import FULL_SCALE

Real: TypeAlias = NDArray[np.float64]
_MAX_SAMPLES = 1 << 20
_SHORTEST = 8  # samples; QGL drops a shorter waveform


def _bell(channel: LibraryChannel, count: int, first: int, last: int) -> tuple[Real, Real, float]:
    """Returns a Gaussian from `first` to `last` cutoffs, lowered to zero one sample beyond them."""
    cutoff = channel.number("cutoff", 2)
    x, step = np.linspace(first * cutoff, last * cutoff, count, retstep=True)
    floor = float(np.exp(-((cutoff + step) ** 2) / 2))
    return x, (np.exp(-(x**2) / 2) - floor) / (1 - floor), floor


def _drag(channel: LibraryChannel, count: int, seconds: float) -> Complex:
    x, bell, floor = _bell(channel, count, -1, 1)
    per_sample = 2 * channel.number("cutoff", 2) * SAMPLE_NS / (seconds * 1e9)
    slope = x * np.exp(-(x**2) / 2) / (1 - floor) * per_sample
    return np.asarray(bell + 1j * channel.number("drag_scaling", 0.5) * slope, complex)


def _tanh(channel: LibraryChannel, count: int, seconds: float) -> Real:
    rise = np.linspace(0, seconds, count) / channel.number("sigma") - channel.number("cutoff", 2)
    return np.asarray((np.tanh(rise) + np.tanh(rise[::-1])) / 2, float)


def _exp_decay(channel: LibraryChannel, count: int, seconds: float) -> Real:
    steady, time = channel.number("steady_state", 0.4), np.arange(count) * SAMPLE_NS * 1e-9
    return np.asarray(steady + (1 - steady) * np.exp(-time / channel.number("sigma")), float)


SHAPES: dict[str, Callable[[LibraryChannel, int, float], Real | Complex]] = {
    "constant": lambda channel, count, seconds: np.ones(count),
    "square": lambda channel, count, seconds: np.ones(count),
    "gaussian": lambda channel, count, seconds: _bell(channel, count, -1, 1)[1],
    "gaussOn": lambda channel, count, seconds: _bell(channel, count, -1, 0)[1],
    "gaussOff": lambda channel, count, seconds: _bell(channel, count, 0, 1)[1],
    "drag": _drag,
    "tanh": _tanh,
    "exp_decay": _exp_decay,
}


def waveform(channel: LibraryChannel, shape: str, seconds: float, amplitude: complex) -> Complex:
    """Returns a pulse's samples, cut to whole quads, clipped and truncated to DAC codes."""
    count = round(seconds * 1e9 / SAMPLE_NS)
    if not 0 <= count <= _MAX_SAMPLES:
        raise InputError(f"{channel.label} has a pulse length of {seconds:g} s; correct it in QGL")
    if count < _SHORTEST:
        return np.zeros(0, complex)
    with np.errstate(all="ignore"):
        samples = np.asarray(amplitude * SHAPES[shape](channel, count, seconds), complex)
    parts = np.nan_to_num(samples[: count // 4 * 4].view(float)).clip(-1, 1)
    codes: Real = np.trunc(parts * FULL_SCALE) / FULL_SCALE
    return codes.view(complex)


def flat_top(edge: LibraryChannel) -> Complex:
    """Returns one half of an edge's echoed cross-resonance pulse, without its phase."""
    rise, top, amplitude = (edge.number(key) for key in ("riseFall", "length", "amp"))
    pieces = ("gaussOn", rise), ("constant", top), ("gaussOff", rise)
    return np.concatenate([waveform(edge, shape, seconds, amplitude) for shape, seconds in pieces])
