"""Reads files within a limit, and writes them without ever leaving half of one."""

import contextlib
import hashlib
import os
import re
import secrets
import stat
import tempfile
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO, TypeAlias

from emulator.common.endings import check_ending
from emulator.common.errors import InputError
from emulator.common.locks import claim, is_abandoned

PathLike: TypeAlias = str | os.PathLike[str]

_DRAFT = re.compile(r"\.qecloop-(\d+)-[0-9a-f]{12}")  # with the number of the writing process


@dataclass
class _CommandFiles:
    """Holds the files of one command, by their absolute paths."""

    contents: dict[str, bytes] = field(default_factory=dict)  # that `read_input` has read
    inputs: set[str] = field(default_factory=set)
    unwritten_outputs: set[str] = field(default_factory=set)


_command_files: ContextVar[_CommandFiles] = ContextVar("command_files")


def _files() -> _CommandFiles:
    return _command_files.get(_CommandFiles())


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
    """Makes `read_input` read each file only once, so that a file may be a pipe or change later.

    No output may then overwrite an input, whichever of the two is named first.
    """
    token = _command_files.set(_files())
    try:
        yield
    finally:
        _command_files.reset(token)


def read_input(path: PathLike, limit: int) -> bytes:
    note_input(path)
    known, key = _files().contents, os.path.abspath(path)
    if key not in known or len(known[key]) > limit:
        known[key] = read_bytes(path, limit)
    return known[key]


def files_read() -> list[str]:
    """Returns the paths of the inputs so far within `reading_once`."""
    return list(_files().inputs)


def note_input(path: PathLike) -> None:
    """Protects a file that is read in another way than by `read_input`."""
    check_distinct([path], _files().unwritten_outputs)
    _files().inputs.add(os.path.abspath(path))


def is_input(path: PathLike) -> bool:
    return _identity(path) in map(_identity, files_read())


def _identity(path: PathLike) -> object:
    """Returns a value that is equal for all names of a file, through links of either kind."""
    try:
        status = os.stat(path)
    except OSError:
        return os.path.realpath(path)
    return status.st_dev, status.st_ino


def check_writable(path: PathLike) -> None:
    """Refuses before the work an output that could not be written after it."""
    try:
        if Path(path).is_dir():
            raise InputError(f"{path} is a folder; name a file")
        if is_device(Path(path)):
            return
        folder = Path(path).resolve().parent
        if not folder.is_dir():
            raise InputError(f"{path}: the folder {folder} does not exist; create it first")
    except (OSError, RuntimeError) as error:  # the second is Python's word for a loop of links
        reason = error.strerror if isinstance(error, OSError) else error
        raise InputError(f"{path}: {reason}; name another file") from None
    try:
        tempfile.TemporaryFile(dir=folder).close()  # permissions alone do not tell, as for root
    except OSError:
        raise InputError(f"{path}: the folder {folder} is not writable; choose another") from None
    check_distinct([path], files_read())
    _files().unwritten_outputs.add(os.path.abspath(path))


def check_folder(path: PathLike, names: Iterable[str]) -> None:
    """Makes a folder of outputs, and refuses it if a file of these names cannot be written."""
    folder = make_folder(path)
    for name in names:
        check_writable(folder / name)


def check_distinct(outputs: Iterable[PathLike], inputs: Iterable[PathLike] = ()) -> None:
    """Refuses an output that would overwrite an input or another output."""
    taken = {_identity(path) for path in inputs}
    for path in outputs:
        target = _identity(path)
        if target in taken and not is_device(Path(path)):
            raise InputError(
                f"two options name the same file, {path}, and one would overwrite it; change one"
            )
        taken.add(target)


def remove_outdated(folder: Path, pattern: str, written: Iterable[str]) -> None:
    """Removes the older outputs whose names match `pattern`, apart from those in `written`."""
    for name in set(os.listdir(folder)).difference(written):
        if re.fullmatch(pattern, name):
            check_distinct([folder / name], files_read())
            try:
                (folder / name).unlink()
            except OSError as error:
                problem = f"this older output cannot be removed: {error.strerror}"
                raise InputError(f"{folder / name}: {problem}; write somewhere else") from None


def make_folder(path: PathLike) -> Path:
    if not os.path.isdir(path):
        check_ending(path, "this output is a folder")
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; name a folder that can be made") from None
    return Path(path)


def is_device(path: Path) -> bool:
    return path.exists() and not stat.S_ISREG(path.stat().st_mode)


@contextlib.contextmanager
def reserving(path: PathLike) -> Iterator[None]:
    """Keeps an output's name for this run alone, by a lock on a hidden file beside it."""
    target = Path(path).resolve()
    lock = target.with_name(
        f".qecloop-lock-{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:12]}"
    )
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):  # writing the output will show what is wrong
            while not is_device(Path(path)):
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


def clear_drafts(folder: Path) -> None:
    """Removes the drafts that killed processes left in a folder."""
    with contextlib.suppress(OSError):
        for name in os.listdir(folder):
            if (match := _DRAFT.fullmatch(name)) and is_abandoned(folder / name, int(match[1])):
                (folder / name).unlink()


@contextlib.contextmanager
def replacing(path: PathLike, durable: bool = False) -> Iterator[BinaryIO]:
    """Yields a draft beside `path`, which replaces `path` only once the block has succeeded.

    With `durable`, the new file is on the disk by then, and so survives a loss of power.
    """
    check_writable(path)
    target = Path(path).resolve()
    in_place = is_device(Path(path))  # renaming over /dev/null would destroy it
    draft = target.with_name(f".qecloop-{os.getpid()}-{secrets.token_hex(6)}")
    clear_drafts(target.parent)
    try:
        with open(path if in_place else draft, "wb") as file:
            claim(file)
            yield file
            if durable and not in_place:
                file.flush()
                os.fsync(file.fileno())
        if not in_place:
            draft.replace(target)
            _files().unwritten_outputs.discard(os.path.abspath(path))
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
    """Writes a file atomically. Text is UTF-8, with undecodable bytes of file names escaped."""
    if isinstance(content, str):
        content = content.encode(errors="backslashreplace")
    with replacing(path, durable) as file:
        file.write(content)
