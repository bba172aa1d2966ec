"""Provides the folders for temporary files and for caches."""

import contextlib
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from emulator.common.files import PathLike
from emulator.common.locks import claim, is_abandoned

_SCRATCH_PREFIX, _SCRATCH_OWNER = "qec", "qecloop-owner"


def cache_folder() -> Path | None:
    """Returns the user's cache folder, or None for a user with no home."""
    folder = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    return folder if folder.is_absolute() else None


@contextlib.contextmanager
def scratch_folder(parent: PathLike | None = None) -> Iterator[Path]:
    """Yields a private temporary folder with a short name.

    It also removes the folders that killed processes have left.
    """
    root, pid = Path(parent or tempfile.gettempdir()), os.getpid()
    with contextlib.suppress(OSError):
        for name in os.listdir(root):
            if name.startswith(_SCRATCH_PREFIX):
                _clear_scratch(root / name)
    folder = Path(tempfile.mkdtemp(prefix=_SCRATCH_PREFIX, dir=root))
    try:
        with (folder / f"{_SCRATCH_OWNER}-{pid}").open("wb") as owner:
            claim(owner)
            yield folder
    finally:
        if os.getpid() == pid:  # a forked child leaves its parent's folder alone
            shutil.rmtree(folder, ignore_errors=True)


def _clear_scratch(folder: Path) -> None:
    with contextlib.suppress(OSError, ValueError):
        ours = sys.platform == "win32" or folder.lstat().st_uid == os.getuid()
        for owner in folder.glob(f"{_SCRATCH_OWNER}-*") if ours else ():
            if is_abandoned(owner, int(owner.name.rpartition("-")[2])):
                shutil.rmtree(folder, ignore_errors=True)
