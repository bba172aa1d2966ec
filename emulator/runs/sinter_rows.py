"""Appends a run's counts to a file that sinter reads, and never leaves a part of a row."""

import io
import os
import time
from pathlib import Path

from emulator.common.arguments import check_path
from emulator.common.errors import InputError, warn_caller
from emulator.common.files import PathLike, check_writable, is_device
from emulator.common.locks import claim

_LOCK_S = 60  # that another run may take to append its row


def check_sinter_file(path: PathLike) -> None:
    check_path(path, "--sinter")
    check_writable(path)
    if Path(path).is_file():
        try:
            with open(path, "rb+") as file:
                _whole_rows(path, file.read())
        except OSError as error:
            raise InputError(f"--sinter {path}: {error.strerror}; name another file") from None


def _is_readable(raw: bytes) -> bool:
    """Returns whether sinter can read this content, and a row that follows it."""
    import sinter

    probe = sinter.TaskStats(strong_id="probe", decoder="", json_metadata=None, shots=1)
    try:
        text = f"{raw.decode().rstrip()}\n{probe.to_csv_line()}\n"
        return probe in sinter.read_stats_from_csv_files(io.StringIO(text))
    except Exception:  # sinter raises whatever a damaged row leads to
        return False


def _whole_rows(path: PathLike, raw: bytes) -> bytes:
    """Returns the file's content, less a last row that a killed writer has left unfinished."""
    import sinter

    if sinter.CSV_HEADER.encode().startswith(raw):
        return b""
    for kept in (raw, raw[: raw.rfind(b"\n") + 1]):
        if kept and _is_readable(kept):
            return kept
    is_sinters = (
        b"".join(raw.partition(b"\n")[0].split()) == "".join(sinter.CSV_HEADER.split()).encode()
    )
    fault = (
        "sinter cannot read one of its rows"
        if is_sinters
        else "it does not begin with sinter's header"
    )
    raise InputError(f"--sinter {path}: {fault}; name another file")


def append_row(path: PathLike, row: str) -> None:
    import sinter

    is_file, deadline = not is_device(Path(path)), time.monotonic() + _LOCK_S
    try:
        with open(path, "ab+" if is_file else "ab", buffering=0) as file:
            while not claim(file) and time.monotonic() < deadline:
                time.sleep(0.02)
            kept = _whole_rows(path, raw := Path(path).read_bytes() if is_file else b"")
            if kept != raw:
                file.truncate(len(kept))
                text = f"{path} ended in a part of a row, which has been removed"
                warn_caller(text)
            lead = "" if kept.endswith(b"\n") else "\n" if kept else sinter.CSV_HEADER + "\n"
            left = f"{lead}{row}\n".encode()
            try:
                while left:
                    left = left[os.write(file.fileno(), left) :]
            finally:
                if left and is_file:
                    file.truncate(len(kept))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; write it somewhere else") from None
