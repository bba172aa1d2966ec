"""Reads files within a limit, and writes them without ever leaving half of one."""

import contextlib
import hashlib
import os
import re
import secrets
import shutil
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import IO, Any, BinaryIO, TypeAlias

from emulator.common.errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]

_DRAFT = re.compile(r"\.qecloop-(\d+)-[0-9a-f]{12}")  # with the number of the writing process
_inputs: ContextVar[dict[str, bytes]] = ContextVar("inputs")
_SCRATCH_PREFIX, _SCRATCH_OWNER = "qec", "qecloop-owner"


def read_bytes(path: PathLike, limit: int) -> bytes:
    try:
        with open(path, "rb") as file:
            too_large = os.fstat(file.fileno()).st_size > limit
            raw = b"" if too_large else file.read(limit + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path") from None
    if too_large or len(raw) > limit:
        raise InputError(f"{path}: such a file may take {limit >> 20} MiB; check the path")
    return raw


@contextlib.contextmanager
def reading_once() -> Iterator[None]:
    """Within it, `read_input` reads a file only once, so it may be a pipe, or change later."""
    token = _inputs.set(_inputs.get({}))
    try:
        yield
    finally:
        _inputs.reset(token)


def read_input(path: PathLike, limit: int) -> bytes:
    known, key = _inputs.get({}), os.path.abspath(path)
    if key not in known or len(known[key]) > limit:
        known[key] = read_bytes(path, limit)
    return known[key]


def check_writable(path: PathLike) -> None:
    """Refuse before the work what would otherwise fail after it."""
    target = Path(path).resolve()
    if target.is_dir():
        raise InputError(f"{path} is a folder; name a file")
    if not target.parent.is_dir():
        raise InputError(f"{path}: the folder {target.parent} does not exist; create it first")
    if not is_device(target) and not os.access(target.parent, os.W_OK):
        raise InputError(f"{path}: the folder {target.parent} is not writable; choose another")


def make_folder(path: PathLike) -> Path:
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; name a folder that can be made") from None
    return Path(path)


def is_device(path: Path) -> bool:
    return path.exists() and not stat.S_ISREG(path.stat().st_mode)


def cache_folder() -> Path | None:
    """Where this user's caches go, or None for a user with no home."""
    folder = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    return folder if folder.is_absolute() else None


def claim(file: IO[Any]) -> bool:
    """Marks an open file as in use until it is closed. False if another process has marked it."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    except OSError:
        pass  # some network file systems have no locks
    return True


@contextlib.contextmanager
def reserving(path: PathLike) -> Iterator[None]:
    """Keeps an output's name for this run alone, by a lock on a hidden file beside it."""
    target = Path(path).resolve()
    lock = target.with_name(
        f".qecloop-lock-{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:12]}"
    )
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):  # writing the output will show what is wrong
            while not is_device(target):
                file = stack.enter_context(lock.open("ab"))
                if not claim(file):
                    raise InputError(
                        f"{path} is the output of another run that is under way; name another"
                    )
                if os.fstat(file.fileno()).st_nlink:  # or else its holder has just removed it
                    stack.callback(_remove_quietly, lock)
                    break
        yield


def _remove_quietly(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


def _is_abandoned(path: Path, pid: int) -> bool:
    """The lock decides. The process's number only covers the moment before it takes the lock."""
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


def clear_drafts(folder: Path) -> None:
    """Removes what a killed process was writing there."""
    with contextlib.suppress(OSError):
        for name in os.listdir(folder):
            if (match := _DRAFT.fullmatch(name)) and _is_abandoned(folder / name, int(match[1])):
                (folder / name).unlink()


@contextlib.contextmanager
def replacing(path: PathLike, durable: bool = False) -> Iterator[BinaryIO]:
    """Write beside `path`, and take its place only once the block has succeeded.

    With `durable`, the new file is on the disk by then, and so outlasts a loss of power.
    """
    check_writable(path)
    target = Path(path).resolve()
    in_place = is_device(target)  # renaming over /dev/null would destroy it
    draft = target.with_name(f".qecloop-{os.getpid()}-{secrets.token_hex(6)}")
    clear_drafts(target.parent)
    try:
        with open(target if in_place else draft, "wb") as file:
            claim(file)
            yield file
            if durable and not in_place:
                file.flush()
                os.fsync(file.fileno())
        if not in_place:
            draft.replace(target)
        if durable and not in_place:
            _sync_folder(target.parent)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; write it somewhere else") from None
    finally:
        _remove_quietly(draft)


def _sync_folder(folder: Path) -> None:
    with contextlib.suppress(OSError):  # Windows cannot open a folder, and need not
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_file(path: PathLike, content: str | bytes, durable: bool = False) -> None:
    with replacing(path, durable) as file:
        file.write(content.encode() if isinstance(content, str) else content)


@contextlib.contextmanager
def scratch_folder(parent: PathLike | None = None) -> Iterator[Path]:
    """A private temporary folder with a short name. Those of killed processes go first."""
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
            if _is_abandoned(owner, int(owner.name.rpartition("-")[2])):
                shutil.rmtree(folder, ignore_errors=True)
