"""The keys that have a budget. Each gets a *badness*, which is 0 at its best and grows."""

import math
import re
from typing import NamedTuple

from emulator.common.errors import InputError
from emulator.common.text import nearest
from emulator.config.faults import MAX_RETRIES
from emulator.config.schema import Latency


class Scale(NamedTuple):
    """How a search moves through a key's values, from `first` and between `mildest` and `worst`.

    A key whose best is not 0 gets worse as it falls, and its badness is then a reciprocal.
    """

    best: float | None  # None is no limit at all
    mildest: float
    first: float
    worst: float
    unit: str = ""
    is_whole: bool = False

    @property
    def falls(self) -> bool:
        return self.best != 0

    def badness(self, value: float | None) -> float:
        if value is None or value == self.best:
            return 0
        return 1 / (value + self.is_whole) if self.falls else value

    def exact_value(self, badness: float) -> float | None:
        if not badness:
            return self.best
        return 1 / badness - self.is_whole if self.falls else badness

    def value(self, badness: float) -> float | None:
        """Returns the nearest value that is worth a run, and that the rack file takes."""
        if (exact := self.exact_value(badness)) is None:
            return None
        rounded = float(f"{exact:.3g}")
        return round(rounded) if self.is_whole or self.unit == "ns" else rounded

    def between(self, milder: float, worse: float) -> float | None:
        """Returns the badness of a value about halfway, or None if the key has none between."""
        if self.is_whole:
            middle = self.badness(((self.value(milder) or 0) + (self.value(worse) or 0)) // 2)
        else:
            exact = math.sqrt(milder * worse) if milder else worse / 8
            middle = self.badness(self.value(max(exact, self.badness(self.mildest))))
        return middle if milder < middle < worse else None

    def shown(self, value: float) -> str:
        number = f"{float(f'{value:.3g}'):,.0f}" if value >= 100 else f"{value:.3g}"
        return f"{number} {self.unit}".strip()


_DELAY = Scale(0, 1, 1000, 1e9, "ns")
_WORK = Scale(0, 1, 100, 1e9, "ns")  # too much of it makes waits grow without end, so start low
_CHANCE = Scale(0, 1e-9, 1e-4, 1)
_OF_DECODER = {
    "job_ns": _DELAY,
    "link_ns": _DELAY,
    "round_ns": _WORK,
    "event_ns": _WORK,
    "workers": Scale(64, 63, 16, 1, is_whole=True),
}
_OF_LINKS = {
    **dict.fromkeys(("delay_ns", "jitter_ns", "reorder_ns", "retry_ns"), _WORK),
    **dict.fromkeys(("drop", "duplicate", "reorder", "corrupt"), _CHANCE),
    "rate_mbps": Scale(None, 1e7, 1000, 0.001, "Mbit/s"),
    "overhead": Scale(0, 0.001, 0.1, 1000),
    "retries": Scale(MAX_RETRIES, MAX_RETRIES - 1, 8, 0, is_whole=True),
}
_SCALES = {
    **{f"decoder.{key}": scale for key, scale in _OF_DECODER.items()},
    **{f"faults.{key}": scale for key, scale in _OF_LINKS.items()},
    **{f"latency.{key}": _WORK for key in Latency.model_fields if key != "deadline_ns"},
}


def scale_of(key: str) -> Scale:
    general = re.sub(r"^faults\.links\.[^.]+\.", "faults.", str(key))
    if general not in _SCALES:
        raise InputError(
            f"--find {key!s:.80} is no key of the decoder or the links that can get worse; "
            f"{nearest(general, _SCALES)}"
        )
    return _SCALES[general]
