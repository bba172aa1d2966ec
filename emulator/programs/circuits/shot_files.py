"""Writes a run's shots as Stim's files."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from emulator.common.errors import InputError, check_path
from emulator.common.files import PathLike, check_writable, replacing
from emulator.programs.circuits.shot_layout import ShotLayout, rows_by_path
from emulator.programs.job import RowReader

_ENDINGS = (".b8", ".01")
_SHOTS_AT_ONCE = 1 << 14


def format_of(path: PathLike, option: str) -> str:
    check_path(path, option)
    if (ending := Path(path).suffix.lower()) not in _ENDINGS:
        raise InputError(
            f"{option} {path}: its name must end in .b8 or .01, which gives its format"
        )
    return ending


class ShotFiles(NamedTuple):
    """Where the completed shots go, in Stim's formats."""

    measurements: PathLike | None = None
    detections: PathLike | None = None
    observables: PathLike | None = None

    def check(self) -> None:
        for name, path in self._asdict().items():
            if path is not None:
                format_of(path, f"--{name}")
                check_writable(path)

    def write(self, layout: ShotLayout, read: RowReader) -> str:
        """Returns a warning, or nothing."""
        lengths = set[tuple[int, ...]]()
        names = "completed", "measurement_count", "detection_count"
        for completed, *counts in zip(*map(read, names), strict=True):
            lengths.update(
                map(tuple, np.unique(np.column_stack(counts)[completed], axis=0).tolist())
            )
        if len(lengths) > 1:
            return (
                "has shots that waited for different times or made different attempts, which "
                "Stim's files cannot hold, so none was written; --out saves them"
            )
        results, detectors = lengths.pop() if lengths else (0, 0)
        with contextlib.ExitStack() as stack:
            files = {n: stack.enter_context(replacing(p)) for n, p in self._asdict().items() if p}
            for measured, events, paths in _completed_rows(read, layout.path_name):
                bits = np.unpackbits(measured, axis=1, count=results, bitorder="little")
                for name, file in files.items():
                    rows = _flips(layout, bits, paths) if name == "observables" else bits
                    if name == "detections":
                        rows = np.unpackbits(events, axis=1, count=detectors, bitorder="little")
                    file.write(_encoded(rows, format_of(getattr(self, name), name)))
        return ""


def _flips(
    layout: ShotLayout, results: NDArray[np.uint8], paths: NDArray[np.int64]
) -> NDArray[np.uint8]:
    groups = list(rows_by_path(paths))
    flips = np.concatenate([layout.flips(results[rows], path) for path, rows in groups])
    return flips[np.concatenate([rows for _, rows in groups]).argsort()]


def _completed_rows(read: RowReader, path_name: str) -> Iterator[list[NDArray[Any]]]:
    names = "completed", "measurements", "detections", path_name
    for completed, *arrays in zip(*map(read, names), strict=True):
        chosen = np.flatnonzero(completed)
        for start in range(0, len(chosen), _SHOTS_AT_ONCE):
            own = chosen[start : start + _SHOTS_AT_ONCE]
            yield [each[own] for each in arrays]


def _encoded(bits: NDArray[np.uint8], ending: str) -> bytes:
    if ending == ".b8":
        return np.packbits(bits, axis=1, bitorder="little").tobytes()
    return np.pad(bits + ord("0"), ((0, 0), (0, 1)), constant_values=ord("\n")).tobytes()
