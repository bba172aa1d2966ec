"""Reads QGL's meta file, which says what each instrument plays and what it should yield."""

import json
import math
import re
from dataclasses import dataclass, field
from pathlib import Path, PureWindowsPath
from typing import Any

from emulator.common.documents import read_json
from emulator.common.errors import InputError
from emulator.programs.shapes import Axis


@dataclass(frozen=True)
class Meta:
    """Holds a parsed meta file. Only `instruments` is required; the rest may be None or empty."""

    path: Path
    instruments: dict[str, str] = field(default_factory=dict)  # file names on another computer
    axes: list[Axis] = field(default_factory=list)
    records: list[int] | None = None  # the number that each receiver channel expects in a pass
    measurements: int | None = None  # in a pass, counting simultaneous ones once
    measured: list[str] = field(default_factory=list)  # qubits
    edges: list[str] | None = None  # named as in the rack file
    warnings: list[str] = field(default_factory=list)
    circuit: object = None  # how these programs were compiled, if it was from a Stim circuit

    def file(self, instrument: str) -> Path:
        """Finds an instrument's file.

        The listed paths are another computer's, which may ignore case.
        """
        name = PureWindowsPath(self.instruments[instrument]).name
        files = {entry.name: entry for entry in self.path.parent.iterdir()}
        folded = {listed.lower(): file for listed, file in files.items()}
        if found := files.get(name) or folded.get(name.lower()):
            return found
        raise InputError(
            f"{self.path}: it lists {name!r}, which is not beside it; copy the whole folder"
        )


def qubit_name(label: str) -> str:
    """Returns the rack file's name for a qubit that QGL calls `label`."""
    return re.sub(r"\W", "_", label)


def read_meta(program: Path) -> Meta:
    """Reads a meta file. `program` is that file, or the folder that holds it."""
    path = _find(program)
    data = read_json(path, "compile it again")
    files = data.get("instruments") if isinstance(data, dict) else None
    if not isinstance(files, dict) or {type(file) for file in files.values()} != {str}:
        raise InputError(
            f"{path}: `instruments` must map at least one name to a file; give QGL's meta file"
        )
    counts, total, edges = data.get("receivers"), data.get("num_measurements"), data.get("edges")
    counted = isinstance(counts, dict) and all(type(count) is int for count in counts.values())
    axes, warnings = _axes(data.get("axis_descriptor"))
    return Meta(
        path,
        files,
        axes,
        list(counts.values()) if counted else None,
        total if type(total) is int else None,
        [qubit_name(label.removeprefix("M-")) for label in _labels(data.get("measurements"))],
        None
        if edges is None
        else ["-".join(map(qubit_name, label.split("->"))) for label in _labels(edges)],
        warnings,
        data.get("circuit"),
    )


def _labels(value: object) -> list[str]:
    return [label for label in value if isinstance(label, str)] if isinstance(value, list) else []


def _find(path: Path) -> Path:
    if not path.is_dir():
        if path.suffix.lower() in (".aps2", ".h5"):
            raise InputError(f"{path} is one instrument's file; give its folder or its meta file")
        return path
    found = sorted(
        entry
        for entry in path.iterdir()
        if entry.name.lower().endswith("-meta.json") and not entry.name.startswith("._")
    )
    if not found:
        raise InputError(f"{path} holds no NAME-meta.json; give the folder that QGL wrote")
    if len(found) > 1:
        names = ", ".join(file.name for file in found)
        raise InputError(f"{path} holds several programs ({names}); name one of these files")
    return found[0]


def _axes(descriptors: object) -> tuple[list[Axis], list[str]]:
    """Returns the sweep's axes, and warnings. Axes only label results, so none is refused."""
    axes, warnings = [], []
    for descriptor in descriptors if isinstance(descriptors, list) else []:
        if not isinstance(descriptor, dict) or not isinstance(descriptor.get("points"), list):
            warnings.append("has an axis_descriptor with no list of points, which is ignored")
            continue
        name, points = str(descriptor.get("name") or "segment"), descriptor["points"]
        odd = [index for index, point in enumerate(points) if not _is_number(point)]
        if 0 < len(odd) < len(points):
            mended = [_unquoted(point) for point in points]
            numeric = all(map(_is_number, mended))
            outcome = "it is read as a number" if numeric else "all its points become labels"
            warnings.append(
                f"has {json.dumps(points[odd[0]]):.40} as point {odd[0]} of the axis {name:.60}, "
                f"among numbers, so {outcome}; write a number there, with no quotes"
            )
            points = mended if numeric else points
        unit = str(descriptor["unit"]) if descriptor.get("unit") else None
        labelled = [point if _is_number(point) else str(point) for point in points]
        axes.append(Axis(name=name, unit=unit, points=labelled))
    return axes, warnings


def _is_number(point: Any) -> bool:
    return type(point) in (int, float) and math.isfinite(point)


def _unquoted(point: object) -> object:
    try:
        return float(point) if isinstance(point, str) else point
    except ValueError:
        return point
