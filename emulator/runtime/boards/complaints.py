"""Recognizes the lines in which Icarus or Verilator reports that a module has gone wrong."""

import contextlib
import re
from pathlib import Path

# `$error`, `$fatal`, a failed assertion, or a memory file that cannot be read
_ERROR = re.compile(r"(?:ERROR|FATAL|%Error|%Fatal): (.+?:\d+:.*)")
_MISSING = re.compile(
    r"\$readmem[hb]: Unable to open (.+) for reading|%Warning: (.+):\d+: \$readmem file not found"
)
_SHORT = re.compile(
    r"\$readmem[hb]\((.+)\): Not enough words|%Warning: (.+):\d+: \$readmem file ended before"
)
_LONG = re.compile(
    r"\$readmem[hb]\((.+)\): Too many words|%Error: (.+):\d+: \$readmem file address beyond"
)
_COPY = re.compile(r"^(?:[^:]*/)?\d+-")  # the folder and the prefix of our copy of a source file
_OUR_HEADER = b"// qecloop "


def complaint(line: str) -> str | None:
    """Returns what is wrong, as the rest of a sentence about the module, or None."""
    if file := _file_in(_MISSING, line):
        return (
            f"cannot open the memory file {file}; give its whole path, or its path from the "
            "working folder"
        )
    if (file := _file_in(_SHORT, line)) and not _is_ours(file):
        return (
            f"reads the memory file {file}, which ends before the memory is full; complete the "
            "file and end its last line, or begin it with @0 if it is meant to be short"
        )
    if file := _file_in(_LONG, line):
        return f"has no room for all of the memory file {file}; enlarge the memory"
    if error := _ERROR.search(line):
        return f"has reported an error at {_COPY.sub('', error[1]).rstrip(': ')}"
    return None


def _file_in(pattern: re.Pattern[str], line: str) -> str | None:
    found = pattern.search(line)
    return (found[1] or found[2]) if found else None


def _is_ours(file: str) -> bool:
    """Our files grow with the circuit, so a module reads them into memories with room to spare."""
    with contextlib.suppress(OSError), Path(file).open("rb") as stream:
        return stream.read(len(_OUR_HEADER)) == _OUR_HEADER
    return False
