"""Plans a sweep's points from the keys that vary, and checks them."""

import itertools
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from emulator.common.arguments import check_mapping
from emulator.common.errors import InputError
from emulator.config.dotted import parse_value
from emulator.programs.job import Job
from emulator.reports.result import Result
from emulator.reports.sheets import SheetRow

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_EXAMPLE = '{"decoder.job_ns": [1000, 8000]}'
MAX_POINTS = 10_000
CLOCK_KEY = "clock_mhz"  # of an outside Verilog module, which is no part of a job


class Point(NamedTuple):
    """Describes one run of a sweep: a program, with a value of each key that varies."""

    program: Any
    values: dict[str, Any]  # by key

    @property
    def for_the_job(self) -> "Point":
        return self._replace(values={k: v for k, v in self.values.items() if k != CLOCK_KEY})


class SweptKind(Protocol):
    """Says what is swept: the paper's protocols, or circuits."""

    @property
    def programs(self) -> list[Any]:
        """The programs, each of which is run at every combination of the values."""

    def build(self, point: Point) -> Job: ...

    def first_invalid(self, key: str, values: list[Any]) -> int | None:
        """Returns the index of a value that the key plainly refuses, without building a job."""

    def row(self, point: Point, result: Result) -> SheetRow:
        """Returns a point's columns of sweep.csv, after those of the keys that vary."""

    @property
    def main_columns(self) -> tuple[str, ...]:
        """The columns that a notebook shows."""

    def plot(self, rows: list[SheetRow], keys: list[str], ax: "Axes | None") -> "Figure": ...


def parse_axes(vary: list[str]) -> dict[str, list[Any]]:
    """Reads the values of the --vary options."""
    axes: dict[str, list[Any]] = {}
    for option in vary:
        key, _, text = (part.strip() for part in option.partition("="))
        if not (all(key.split(".")) and text) or key in axes:
            raise InputError(f"--vary must be KEY=A,B,C, once for each key, got {option!r}")
        if found := re.search(r"\d+,0\d+(?![.\d])", text):
            remedy = "commas separate the values, so write no decimal comma or thousands separator"
            raise InputError(f"--vary {key:.60}: {found[0]:.40} is ambiguous; {remedy}")
        listed = parse_value(f"[{text}]")
        axes[key] = listed if isinstance(listed, list) else [*map(parse_value, text.split(","))]
    return axes


def checked_axes(vary: Mapping[str, Iterable[Any]]) -> dict[str, list[Any]]:
    """Returns the values that a caller has given, with Python's numbers in place of numpy's."""
    check_mapping(vary or False, "vary", _EXAMPLE)
    for key, values in vary.items():
        if isinstance(values, str) or not isinstance(values, Iterable):
            raise InputError(f"vary[{key!r:.60}] must be a list of values, as in {_EXAMPLE}")
    return {
        key: [v.item() if isinstance(v, np.generic) else v for v in given]
        for key, given in vary.items()
    }


def plan(
    subject: SweptKind,
    axes: Mapping[str, Sequence[Any]],
    progress: Callable[[int, int], None] | None = None,
) -> list[Point]:
    """Builds every point once, so that a bad one is refused before any runs."""
    if not 0 < (size := len(subject.programs) * math.prod(map(len, axes.values()))) <= MAX_POINTS:
        raise InputError(f"a sweep must have 1 to {MAX_POINTS} points, got {size}; check --vary")
    points = [
        Point(program, dict(zip(axes, values, strict=True)))
        for *values, program in itertools.product(*axes.values(), subject.programs)
    ]
    for done, point in enumerate([*_suspects(subject, axes, points), *points]):
        if progress:
            progress(min(done, size), size)
        try:
            subject.build(point.for_the_job)
        except InputError as error:
            where = ", ".join(f"{key:.60}={value!s:.60}" for key, value in point.values.items())
            raise InputError(f"--vary at {where}: {str(error).removeprefix('--set ')}") from None
    return points


def _suspects(
    subject: SweptKind, axes: Mapping[str, Sequence[Any]], points: list[Point]
) -> Iterator[Point]:
    """Yields the points most likely to be invalid, as building them all may take a minute."""
    for key, values in axes.items():
        bad = subject.first_invalid(key, [*values])
        numbers = [value for value in values if type(value) in (int, float)]
        picked = [values[bad]] if bad is not None else []
        picked += [min(numbers), max(numbers)] if numbers else []
        if key == "decoder":
            picked += [*{str(value): value for value in values}.values()][:100]
        for value in picked:
            yield points[0]._replace(values=points[0].values | {key: value})
    yield points[-1]
    yield from {point.program: point for point in points}.values()
