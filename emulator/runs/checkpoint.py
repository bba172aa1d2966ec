"""Keeps the files from which an unfinished run can be completed.

While a run goes, NAME.partial.TAG.rows has its records and NAME.partial.TAG.json its counts. A run
that is stopped in good order turns the two into NAME.partial.npz. TAG tells runs apart.
"""

import contextlib
import glob
import os
import threading
import time
from collections import Counter
from pathlib import Path
from typing import IO

from msgspec import field

from emulator.common.errors import InputError
from emulator.common.files import clear_drafts
from emulator.common.locks import claim
from emulator.common.text import Json
from emulator.programs.job import Counts
from emulator.runs.progress import START_AFRESH, SavedProgress
from emulator.runs.store import read_saved

FIRST_S, INTERVAL_S = 1.0, 4.0  # before the first checkpoint, and between later ones


class RunProgress(SavedProgress, kw_only=True):
    """Records how far a run has come, and what a run that continues it must agree on."""

    job: str  # this and `conditions` are those of its `Identity`
    conditions: Json | None = None  # None in a checkpoint from before they were kept
    counts: Counts = field(default_factory=Counter)
    first_failure: int | None = None
    wrong_shots: list[int] = field(default_factory=list)  # the numbers of the first few
    sample: list[int] = field(default_factory=list)  # the hashes of the run's first few shots
    causes: list[str] = field(default_factory=list)
    rows_bytes: int = 0

    @property
    def shots(self) -> int:
        return self.counts["shots",]


def read_checkpoint(path: Path) -> RunProgress:
    if path.suffix == ".json":
        return RunProgress.read(path)
    saved = read_saved(path, ("checkpoint", "seed"))
    return RunProgress.parse(str(saved["checkpoint"]), path, seed=saved["seed"].tolist())


def find_checkpoints(stem: Path, shared: bool) -> list[Path]:
    """Returns a run's checkpoints, newest first.

    With `shared`, `stem` only begins the names of several runs' checkpoints.
    """
    prefix = glob.escape(stem.name) + ("*" if shared else "")
    found = [
        path
        for end in (".partial.npz", ".partial.*.npz", ".partial.*.json")
        for path in stem.parent.glob(prefix + end)
    ]
    return sorted(found, key=lambda path: -path.stat().st_mtime_ns)


class CheckpointFiles:
    """Writes a running job's two files, on a thread so that the run need not wait."""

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
        """Opens the file for records. Returns None if it is another run's or cannot be made.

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
            raise InputError(f"{self.rows_path} is shorter than it was; {START_AFRESH}")
        rows.truncate(keep_bytes or 0)
        self._rows = rows
        return rows

    def start_clock(self) -> None:
        self._due = time.monotonic() + FIRST_S

    def is_due(self) -> bool:
        busy = self._writer is not None and self._writer.is_alive()
        return self._due is not None and time.monotonic() > self._due and not busy

    def save(self, state: RunProgress) -> None:
        """Saves a checkpoint. Its records reach the disk before the counts that cover them."""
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

    def _write(self, rows: IO[bytes], state: RunProgress) -> None:
        try:
            os.fsync(rows.fileno())
            state.write(self.state_path)
        except (OSError, InputError) as error:
            self.problem = str(error)


def remove(checkpoint: Path) -> None:
    with contextlib.suppress(OSError):
        checkpoint.unlink(missing_ok=True)
        if checkpoint.suffix == ".json":
            checkpoint.with_suffix(".rows").unlink(missing_ok=True)


def _remove_if_orphaned(rows: Path) -> None:
    """Removes the records of a run that was killed before its first checkpoint."""
    with contextlib.suppress(OSError):
        with rows.open("r+b") as file:
            orphaned = claim(file) and not rows.with_suffix(".json").exists()
        if orphaned:
            rows.unlink()
