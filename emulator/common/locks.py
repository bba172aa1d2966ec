"""Locks files, so that a process can tell one that is in use from one that was abandoned."""

import contextlib
import sys
from pathlib import Path
from typing import IO, Any


def claim(file: IO[Any]) -> bool:
    """Locks an open file until it is closed. Returns False if another process holds the lock."""
    from filelock import lock_descriptor  # here, as most actors write no file

    try:
        return lock_descriptor(file.fileno(), blocking=False)
    except OSError:
        return True  # some network file systems have no locks


def is_abandoned(path: Path, pid: int) -> bool:
    """Returns whether the process that wrote a file is gone.

    The lock decides. The process id only covers the moment before the lock is taken.
    """
    with contextlib.suppress(OSError):
        if sys.platform == "linux" and ") Z " not in _process_status(pid):
            return False
        with path.open("r+b") as file:
            return claim(file)
    return False


def _process_status(pid: int) -> str:
    try:
        return Path(f"/proc/{pid}/stat").read_text(errors="replace")
    except (FileNotFoundError, ProcessLookupError):
        return ") Z "
