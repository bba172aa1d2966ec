"""The points that a sweep has finished, kept beside its table so that `--resume` can go on."""

import json
from pathlib import Path
from typing import Any, Protocol, TypeVar

import msgspec

from emulator.common.errors import InputError
from emulator.common.files import read_bytes, write_file
from emulator.reports.sinter_task import SinterTask

FORMAT = 1
NAME = "sweep.partial.json"


class _Resumable(Protocol):
    seed: int
    format: int


T = TypeVar("T", bound=_Resumable)


def read_progress(path: Path, kind: type[T], study: str, seed: int | None) -> T:
    """Reads what a stopped `study` has kept. It must have `seed`, if one is given."""
    remedy = "drop --resume to start afresh"
    if not path.is_file():
        raise InputError(
            f"--resume: there is no {path}, so no {study} is unfinished there; {remedy}"
        )
    raw = read_bytes(path, 1 << 30)
    try:
        saved = msgspec.convert(json.loads(raw), kind)
    except (ValueError, RecursionError, msgspec.ValidationError) as error:
        raise InputError(f"{path} is damaged: {error}; {remedy}") from None
    if saved.format != FORMAT:
        raise InputError(f"{path}: format must be {FORMAT}, got {saved.format}; upgrade qecloop")
    if seed not in (None, saved.seed):
        raise InputError(
            f"{path} holds a {study} of seed {saved.seed}; give that seed, or {remedy}"
        )
    return saved


def write_progress(path: Path, progress: msgspec.Struct) -> None:
    # Unlike msgspec's encoder, this one can escape a file's name that is not UTF-8.
    write_file(path, json.dumps(msgspec.to_builtins(progress)), durable=True)


class FinishedPoint(msgspec.Struct):
    """One point's row of the table, and what else the sweep reports of it."""

    fingerprint: str  # of all that decides its shots, beside the sweep's seed
    row: dict[str, Any]
    has_stalled: bool  # shots failed with no fault injected
    warnings: list[str]
    task: SinterTask | None = None  # of a circuit
    seconds: float = 0


class SweepProgress(msgspec.Struct):
    """The content of the file."""

    seed: int
    points: list[FinishedPoint] = []
    format: int = FORMAT
    release: str | None = None  # of the qecloop that began the sweep; 0.1.0 did not note it

    @classmethod
    def read(cls, folder: Path, seed: int | None) -> "SweepProgress":
        return read_progress(folder / NAME, cls, "sweep", seed)

    def write(self, folder: Path) -> None:
        write_progress(folder / NAME, self)
