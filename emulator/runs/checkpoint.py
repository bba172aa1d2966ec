"""The files that let an unfinished run be completed, and the choice among them on --resume.

While a run goes, NAME.partial.TAG.rows has its records and NAME.partial.TAG.json its counts. A
run that is stopped in good order turns the two into NAME.partial.npz. TAG tells runs apart.
"""

import contextlib
import glob
import json
import os
import threading
import time
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Self

from emulator.common.errors import InputError
from emulator.common.files import claim, clear_drafts, read_bytes, write_file
from emulator.common.text import Json
from emulator.programs.job import Counts
from emulator.runs.store import read_saved

FORMAT = 1
FIRST_S, INTERVAL_S = 1.0, 4.0  # before the first checkpoint, and between later ones
_MAX_STATE_BYTES = 1 << 30


class _FormatError(ValueError):
    """A checkpoint is of a format that this release does not know."""


@dataclass
class State:
    """How far a run has come, and all that a run which continues it must agree on."""

    job: str  # see `resuming.job_hash`
    seed: int
    counts: Counts = field(default_factory=Counter)
    conditions: Json | None = None  # None in a checkpoint from before they were kept
    first_failure: int | None = None
    sample: list[int] = field(default_factory=list)  # the hashes of the run's first few shots
    causes: list[str] = field(default_factory=list)
    rows_bytes: int = 0
    release: str | None = None  # of the qecloop that began the run; 0.1.0 did not note it

    @property
    def shots(self) -> int:
        return self.counts["shots",]

    def pack(self) -> Json:
        return {**vars(self), "format": FORMAT, "counts": list(self.counts.items())}

    @classmethod
    def unpack(cls, packed: Json) -> Self:
        if (version := packed.pop("format", FORMAT)) != FORMAT:
            raise _FormatError(f"format must be {FORMAT}, got {version!r:.40}; upgrade qecloop")
        counts = Counter({tuple(key): int(count) for key, count in packed.pop("counts")})
        return cls(seed=int(packed.pop("seed")), counts=counts, **packed)


def read_state(path: Path) -> State:
    try:
        if path.suffix == ".json":
            return State.unpack(json.loads(read_bytes(path, _MAX_STATE_BYTES)))
        saved = read_saved(path, ("checkpoint", "seed"))
        return State.unpack(json.loads(str(saved["checkpoint"])) | {"seed": saved["seed"]})
    except InputError:
        raise
    except (KeyError, ValueError, TypeError, AttributeError, RecursionError) as error:
        reason = f" ({error})" if isinstance(error, _FormatError) else ""
        raise InputError(
            f"{path} holds no checkpoint{reason}; drop --resume to start afresh"
        ) from None


def find_checkpoints(stem: Path, shared: bool) -> list[Path]:
    """Newest first. With `shared`, `stem` only begins the names of several runs' checkpoints."""
    prefix = glob.escape(stem.name) + "*" * shared
    found = [
        p
        for end in (".partial.npz", ".partial.*.npz", ".partial.*.json")
        for p in stem.parent.glob(prefix + end)
    ]
    return sorted(found, key=lambda path: -path.stat().st_mtime_ns)


class CheckpointFiles:
    """A running job's two files. The disk is waited for on a thread, so the run need not."""

    def __init__(self, stem: Path, tag: str) -> None:
        self.state_path, self.rows_path = (
            stem.with_name(f"{stem.name}.partial.{tag}.{end}") for end in ("json", "rows")
        )
        self.problem = ""  # why checkpoints could not be written, if they could not
        self._rows: IO[bytes] | None = None
        self._writer: threading.Thread | None = None
        self._due: float | None = None
        clear_drafts(stem.parent)
        for rows in stem.parent.glob(f"{glob.escape(stem.name)}.partial.*.rows"):
            _remove_if_orphaned(rows)

    def open(self, keep_bytes: int | None = None) -> IO[bytes] | None:
        """The file for records, or None if it is another run's or cannot be made.

        `keep_bytes` is how much of it a checkpoint that is being resumed covers.
        """
        try:
            self.rows_path.touch()
            rows = self.rows_path.open("r+b")
        except OSError as error:
            self.problem = f"{self.rows_path}: {error.strerror}"
            return None
        if not claim(rows):
            rows.close()
            self.problem = f"{self.rows_path} is in use by the same run in another process"
            return None
        if keep_bytes is None:
            self.state_path.unlink(missing_ok=True)
        elif os.fstat(rows.fileno()).st_size < keep_bytes:
            rows.close()
            raise InputError(
                f"{self.rows_path} is shorter than it was; drop --resume to start afresh"
            )
        rows.truncate(keep_bytes or 0)
        self._rows = rows
        return rows

    def start_clock(self) -> None:
        self._due = time.monotonic() + FIRST_S

    def is_due(self) -> bool:
        busy = self._writer is not None and self._writer.is_alive()
        return self._due is not None and time.monotonic() > self._due and not busy

    def save(self, state: State) -> None:
        """The records up to `state.rows_bytes` reach the disk before the counts that cover them."""
        self.wait()
        self._due = time.monotonic() + INTERVAL_S
        if self._rows is None and not self.problem:
            self.open(0)
        if self._rows:
            self._writer = threading.Thread(target=self._write, args=(self._rows, state))
            self._writer.start()

    def wait(self) -> None:
        if self._writer:
            self._writer.join()

    @property
    def exists(self) -> bool:
        self.wait()
        return self._rows is not None and self.state_path.exists()

    def close(self, keep: bool) -> None:
        keep = keep and self.exists
        self.wait()
        if self._rows:
            with contextlib.suppress(OSError):  # a full disk refuses what is still buffered
                self._rows.close()
            self._rows = None
            if not keep:
                remove(self.state_path)

    def _write(self, rows: IO[bytes], state: State) -> None:
        try:
            os.fsync(rows.fileno())
            write_file(self.state_path, json.dumps(state.pack()), durable=True)
        except (OSError, InputError) as error:
            self.problem = str(error)


def remove(checkpoint: Path) -> None:
    with contextlib.suppress(OSError):
        checkpoint.unlink(missing_ok=True)
        if checkpoint.suffix == ".json":
            checkpoint.with_suffix(".rows").unlink(missing_ok=True)


def _remove_if_orphaned(rows: Path) -> None:
    """A run that was killed before its first checkpoint left records that nothing counts."""
    with contextlib.suppress(OSError):
        with rows.open("r+b") as file:
            orphaned = claim(file) and not rows.with_suffix(".json").exists()
        if orphaned:
            rows.unlink()
