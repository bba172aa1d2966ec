"""A sweep's points: planned from --vary, checked, and run one by one."""

import dataclasses
import hashlib
import itertools
import math
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from emulator.common.errors import InputError, RunError
from emulator.common.text import Json
from emulator.config.load import parse_value
from emulator.programs.job import Job
from emulator.reports.result import Result
from emulator.reports.sheets import write_csv
from emulator.runs.options import Options
from emulator.runs.resuming import conditions, job_hash
from emulator.runs.runner import Runner
from emulator.studies.sweeps.progress_file import NAME, FinishedPoint, SweepProgress

_OTHER_SWEEP = (
    "--resume: {} holds the points of another sweep; give the same options as the one that was "
    "stopped, or drop --resume"
)
_SURVIVORS = (
    "some points' figures are of their surviving shots alone; the logical_error_bound columns "
    "count the failed shots too"
)
MAX_POINTS = 10_000
CLOCK_KEY = "clock_mhz"  # of an outside Verilog module, which is no part of a job


class Point(NamedTuple):
    """One run of a sweep: one of the subject's programs, with a value of each key that varies."""

    program: Any
    values: Json

    @property
    def for_the_job(self) -> "Point":
        return self._replace(values={k: v for k, v in self.values.items() if k != CLOCK_KEY})


class SweptKind(Protocol):
    """What is swept: the paper's protocols, or circuits."""

    @property
    def programs(self) -> list[Any]:
        """Each is run at every combination of the values."""

    def build(self, point: Point) -> Job: ...

    def first_invalid(self, key: str, values: list[Any]) -> int | None:
        """The place of a value that is plainly wrong for the key, found without building."""

    def row(self, point: Point, result: Json) -> Json:
        """Its columns of sweep.csv, after those of the keys that vary."""

    def plot(self, rows: list[Json], keys: list[str], path: Path) -> None: ...


def _axes(vary: list[str]) -> dict[str, list[Any]]:
    axes: dict[str, list[Any]] = {}
    for option in vary:
        key, _, text = (part.strip() for part in option.partition("="))
        if not (all(key.split(".")) and text) or key in axes:
            raise InputError(f"--vary must be KEY=A,B,C, once for each key, got {option!r}")
        if found := re.search(r"\d+,0\d+(?![.\d])", text):
            remedy = "commas part the values, so write no decimal comma or thousands separator"
            raise InputError(f"--vary {key:.60}: {found[0]:.40} is ambiguous; {remedy}")
        listed = parse_value(f"[{text}]")
        axes[key] = listed if isinstance(listed, list) else [*map(parse_value, text.split(","))]
    return axes


def plan(
    subject: SweptKind, vary: list[str], progress: Callable[[int, int], None] | None = None
) -> list[Point]:
    """Builds every point once, so that a bad one is refused before any runs."""
    axes = _axes(vary)
    if not 0 < (size := math.prod(map(len, [subject.programs, *axes.values()]))) <= MAX_POINTS:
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
    subject: SweptKind, axes: dict[str, list[Any]], points: list[Point]
) -> Iterator[Point]:
    """The points most likely to be bad. Building all of a large sweep takes a minute."""
    for key, values in axes.items():
        bad = subject.first_invalid(key, values)
        numbers = [value for value in values if type(value) in (int, float)]
        picked = [values[bad]] if bad is not None else []
        picked += [min(numbers), max(numbers)] if numbers else []
        picked += [*dict.fromkeys(map(str, values))][:100] * (key == "decoder")
        for value in picked:
            yield points[0]._replace(values=points[0].values | {key: value})
    yield points[-1]
    yield from {each.program: each for each in points}.values()


class Swept(NamedTuple):
    """What a sweep gives."""

    rows: list[Json]
    has_stalled: bool  # shots failed at a point with no fault injected
    warnings: list[str]


def run_sweep(
    runner: Runner,
    subject: SweptKind,
    points: list[Point],
    options: Options,
    saved: SweepProgress,
    folder: Path,
    progress: Callable[[int, int], None],
) -> Swept:
    """Runs the points that `saved` lacks.

    The table is written after every point, and the plot however the sweep ends.
    """
    rows, kept = list[Json](), [*saved.points]
    if len(kept) > len(points):
        raise InputError(_OTHER_SWEEP.format(folder))
    try:
        for number, point in enumerate(points):
            job = subject.build(point.for_the_job)
            if CLOCK_KEY in point.values:
                runner.outside.set_clock(point.values[CLOCK_KEY])
            shaping = job_hash(job), conditions(job, runner.outside), runner.outside.fingerprint()
            fingerprint = hashlib.sha256(
                repr((shaping, point, options.shots, options.max_errors)).encode()
            ).hexdigest()
            if number >= len(kept):
                own = dataclasses.replace(options, seed=(saved.seed + number) % (1 << 64))
                saved.points.append(
                    _finished(subject, point, job, runner.execute(job, own), fingerprint)
                )
                saved.write(folder)
            elif kept[number].fingerprint != fingerprint:
                rows.clear()
                raise InputError(_OTHER_SWEEP.format(folder))
            rows.append(saved.points[number].row)
            if len(rows) >= len(kept):
                write_csv(folder / "sweep.csv", rows)
            progress(len(rows), len(points))
    except (KeyboardInterrupt, RunError) as error:
        done = f"{len(saved.points)} of {len(points)} points are in {folder / 'sweep.csv'}"
        note = (
            f"{done}; add --resume to the same command for the rest."
            if rows
            else "No point had finished."
        )
        if isinstance(error, RunError):
            raise RunError(f"{error}\n{note}") from error.__cause__
        error.__notes__ = [note]
        raise
    finally:
        if rows:
            subject.plot(rows, list(points[0].values), folder / "sweep.png")
    (folder / NAME).unlink(missing_ok=True)
    warnings = (text for each in saved.points for text in each.warnings)
    return Swept(rows, any(each.has_stalled for each in saved.points), [*dict.fromkeys(warnings)])


def _finished(
    subject: SweptKind, point: Point, job: Job, result: Result, fingerprint: str
) -> FinishedPoint:
    summary = result.to_dict()
    low, high = summary["logical_error_bounds"] or (None, None)
    row = {key: _cell(value) for key, value in point.values.items()} | subject.row(point, summary)
    return FinishedPoint(
        fingerprint,
        row | {"logical_error_bound_low": low, "logical_error_bound_high": high},
        bool(result.failed and not job.rack.faults.injected),
        ["{component} {text}".format(**each) for each in result.warnings]
        + [_SURVIVORS] * result.survivors_only,
    )


def _cell(value: object) -> object:
    return value if isinstance(value, int | float) and math.isfinite(value) else str(value)
