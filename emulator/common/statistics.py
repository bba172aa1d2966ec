"""Computes error bars and percentiles from counts."""

import math
from collections.abc import Mapping
from typing import Any, TypedDict

import numpy as np
from numpy.typing import NDArray

Z95 = 1.959964


class Percentiles(TypedDict):
    """Holds the mean of some times, and their spread."""

    mean: float
    min: float
    p50: float
    p90: float
    p99: float
    p999: float
    max: float


def sum_where(values: NDArray[Any], chosen: NDArray[np.bool_]) -> int:
    if int(values.max()) < 1 << 44:
        return int((values * chosen).sum(dtype=np.int64))
    return sum(values[chosen].tolist())  # int64 would overflow


def mean(total: float, count: int) -> float | None:
    return total / count if count else None


def standard_error(share: float | None, shots: int) -> float | None:
    return None if share is None else math.sqrt(share * (1 - share) / shots)


def with_error(share: float | None, shots: int) -> str:
    return "-" if share is None else f"{share:.4f} +/- {standard_error(share, shots):.4f}"


def wilson(hits: float, shots: int) -> tuple[float | None, float | None]:
    """Returns the 95% Wilson score interval of a proportion."""
    if not shots:
        return None, None
    centre, spread = hits + Z95**2 / 2, math.sqrt(hits * (shots - hits) / shots + Z95**2 / 4)
    low, high = ((centre + sign * Z95 * spread) / (shots + Z95**2) for sign in (-1, 1))
    return (max(low, 0) if hits else 0), (min(high, 1) if hits < shots else 1)


def percentiles(histogram: Mapping[float, int], unit: int = 1) -> Percentiles | None:
    """Returns the mean and the percentiles of a histogram's values, divided by `unit`."""
    if not histogram:
        return None
    values, weights = np.array(sorted(histogram.items())).T
    scaled, below = values / unit, np.cumsum(weights)

    def at(share: float) -> float:
        return float(scaled[np.searchsorted(below, share * below[-1])])

    average = float(np.average(scaled, weights=weights))
    return Percentiles(
        mean=average, min=at(0), p50=at(0.5), p90=at(0.9), p99=at(0.99), p999=at(0.999), max=at(1)
    )


def error_bounds(errors: int, completed: int, failed: int) -> list[float] | None:
    """Returns the error rate if every failed shot was right, and if every one was wrong."""
    shots = completed + failed
    return [errors / shots, (errors + failed) / shots] if shots else None
