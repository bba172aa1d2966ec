"""Stim's files of shots, read and written, and sinter's file of counts."""

import contextlib
import hashlib
import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from emulator.common.errors import InputError, check_path
from emulator.common.files import PathLike, check_writable, replacing
from emulator.common.text import Json
from emulator.programs.circuits.shot_layout import ShotLayout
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
        names = "completed", "measurement_count", "detection_count", "wait_rounds"
        for completed, *counts in zip(*map(read, names), strict=True):
            lengths.update(
                map(tuple, np.unique(np.column_stack(counts)[completed], axis=0).tolist())
            )
        if len(lengths) > 1:
            return (
                "has shots that waited for different times, which Stim's files cannot "
                "hold, so none "
                "was written; --out saves them"
            )
        results, detectors, *wait_rounds = lengths.pop() if lengths else (0, 0)
        with contextlib.ExitStack() as stack:
            files = {n: stack.enter_context(replacing(p)) for n, p in self._asdict().items() if p}
            for measured, events in _completed_rows(read):
                bits = np.unpackbits(measured, axis=1, count=results, bitorder="little")
                for name, file in files.items():
                    rows = bits if name == "measurements" else layout.flips(bits, wait_rounds)
                    if name == "detections":
                        rows = np.unpackbits(events, axis=1, count=detectors, bitorder="little")
                    file.write(_encoded(rows, format_of(getattr(self, name), name)))
        return ""


def _completed_rows(read: RowReader) -> Iterator[tuple[NDArray[np.uint8], NDArray[np.uint8]]]:
    names = "completed", "measurements", "detections"
    for completed, measured, events in zip(*map(read, names), strict=True):
        chosen = np.flatnonzero(completed)
        for start in range(0, len(chosen), _SHOTS_AT_ONCE):
            own = chosen[start : start + _SHOTS_AT_ONCE]
            yield measured[own], events[own]


def _encoded(bits: NDArray[np.uint8], ending: str) -> bytes:
    if ending == ".b8":
        return np.packbits(bits, axis=1, bitorder="little").tobytes()
    return np.pad(bits + ord("0"), ((0, 0), (0, 1)), constant_values=ord("\n")).tobytes()


def metadata_of(name: str, text: str) -> Json:
    """Pairs such as d=5,p=0.001, from a first line that is a comment, and from the file's name."""
    first = text.partition("\n")[0].strip()
    pairs = Json()
    for listed in (first[1:] if first.startswith("#") else "", Path(name).stem):
        if re.fullmatch(r"\s*\w+=[^,=]*(,\w+=[^,=]*)*", listed):
            for key, _, value in (each.partition("=") for each in listed.strip().split(",")):
                is_number = re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?(e[-+]?\d\d?)?", value)
                pairs[key] = json.loads(value) if is_number else value
    return pairs


def check_sinter_file(path: PathLike) -> None:
    import sinter

    check_path(path, "--sinter")
    check_writable(path)
    if Path(path).is_file() and os.path.getsize(path):
        with open(path, "rb") as file:
            header = file.readline(1000).decode(errors="replace")
        if "".join(header.split()) != "".join(sinter.CSV_HEADER.split()):
            raise InputError(
                f"--sinter {path}: it does not begin with sinter's header; name another file"
            )


def append_sinter_row(path: PathLike, result: Json, identity: str, metadata: Json) -> None:
    """sinter adds up the rows of one id, so the id covers all but the seed and the shots."""
    import sinter

    described = json.dumps([identity, result["decoder"], metadata], sort_keys=True)
    row = sinter.TaskStats(
        strong_id=hashlib.sha256(described.encode()).hexdigest(),
        decoder=result["decoder"],
        json_metadata=metadata,
        shots=result["shots"],
        errors=result["logical_errors"],
        discards=result["failed"] + result["discarded"],
        seconds=result["seconds"],
    )
    try:
        with open(path, "ab+") as file:
            size = file.seek(0, os.SEEK_END)
            file.seek(max(size - 1, 0))
            lead = "" if file.read(1) == b"\n" else "\n" if size else sinter.CSV_HEADER + "\n"
            file.write(f"{lead}{row.to_csv_line()}\n".encode())
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; write it somewhere else") from None
