"""Lists the keys that have a budget. Each gets a *badness*, which grows from 0 at its best."""

import math
import re
from typing import NamedTuple

from emulator.common.errors import InputError
from emulator.common.text import nearest
from emulator.config.faults import MAX_RETRIES
from emulator.config.schema import MAX_NODES, MAX_WORKERS, DecoderKeys, Latency


class Scale(NamedTuple):
    """Says how a search moves through a key's values, from `first`, within `mildest` and `worst`.

    A key whose best is not 0 gets worse as it falls, and its badness is then a reciprocal.
    """

    best: float | None  # None is no limit at all
    mildest: float
    first: float
    worst: float
    unit: str = ""
    is_whole: bool = False
    has_fractions: bool = False  # of a nanosecond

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
        if self.is_whole:
            return round(exact)
        rounded = float(f"{exact:.3g}")
        return round(rounded) if self.unit == "ns" and not self.has_fractions else rounded

    def between(self, milder: float, worse: float) -> float | None:
        """Returns the badness of a value about halfway, or None if the key has none between."""
        if self.is_whole:
            above, below = ((self.value(badness) or 0) + 1 for badness in (milder, worse))
            middle = self.badness(round(math.sqrt(above * below)) - 1)
        else:
            exact = math.sqrt(milder * worse) if milder else worse / 8
            middle = self.badness(self.value(max(exact, self.badness(self.mildest))))
        return middle if milder < middle < worse else None

    def shown(self, value: float) -> str:
        value = value if self.is_whole else float(f"{value:.3g}")
        number = f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
        return f"{number} {self.unit}".strip()


_DELAY = Scale(0, 1, 1000, 1e9, "ns")
_WORK = Scale(0, 1, 100, 1e9, "ns")  # too much of it makes waits grow without end, so start low
_CHANCE = Scale(0, 1e-9, 1e-4, 1)
WORKERS, NODES = "decoder.workers", "decoder.nodes"


def _fewest(most: int, first: int, least: int) -> Scale:
    """Returns the scale of a count that is best at `most`."""
    return Scale(most, most - 1, max(min(first, most - 1), least), least, is_whole=True)


_OF_TIERS = {
    "job_ns": _DELAY,
    "round_ns": _WORK,
    "detector_ns": Scale(0, 0.001, 1, 1e9, "ns", has_fractions=True),
    "event_ns": _WORK,
    "workers": _fewest(MAX_WORKERS, 16, 1),
}
_OF_DECODER = {**_OF_TIERS, "link_ns": _DELAY, "hop_ns": _DELAY, "nodes": _fewest(MAX_NODES, 8, 1)}
_OF_STRONG_DECODER = {**_OF_TIERS, "below_db": Scale(1000, 999, 10, 0.01, "dB")}
_OF_LINKS = {
    **dict.fromkeys(("delay_ns", "jitter_ns", "reorder_ns", "retry_ns"), _WORK),
    **dict.fromkeys(("drop", "duplicate", "reorder", "corrupt"), _CHANCE),
    "rate_mbps": Scale(None, 1e7, 1000, 0.001, "Mbit/s"),
    "overhead": Scale(0, 0.001, 0.1, 1000),
    "retries": Scale(MAX_RETRIES, MAX_RETRIES - 1, 8, 0, is_whole=True),
}
_SCALES = {
    **{f"decoder.{key}": scale for key, scale in _OF_DECODER.items()},
    **{f"strong_decoder.{key}": scale for key, scale in _OF_STRONG_DECODER.items()},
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


def scale_on(key: str, decoder: DecoderKeys, patches: int) -> Scale:
    """Returns a key's scale on a rack with that decoder, each of whose nodes needs a worker.

    `patches` counts those of a program of tasks, which can use no more nodes than that.
    """
    if key == WORKERS:
        return _fewest(MAX_WORKERS, 16, decoder.nodes)
    if key != NODES:
        return scale_of(key)
    if patches < 2:
        raise InputError(f"--find {NODES} needs a program with tasks on several patches; drop it")
    most = min(MAX_WORKERS // _workers_per_node(decoder), MAX_NODES)
    if most < 2:
        raise InputError(
            f"--find {NODES} keeps the rack's {_workers_per_node(decoder)} workers per node, and "
            f"two such nodes would exceed {MAX_WORKERS:,} workers; lower {WORKERS}"
        )
    return _fewest(min(most, patches), 8, 1)


def settings_for(
    key: str, value: float | None, decoder: DecoderKeys | None
) -> dict[str, float | None]:
    """Returns the settings with which a value is tried. More nodes bring more workers."""
    if key == NODES and decoder and value:
        return {NODES: value, WORKERS: value * _workers_per_node(decoder)}
    return {key: value}


def _workers_per_node(decoder: DecoderKeys) -> int:
    return math.ceil(decoder.workers / decoder.nodes)
