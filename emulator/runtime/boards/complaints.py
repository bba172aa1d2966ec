"""Recognizes the lines in which Icarus or Verilator reports that a module has gone wrong."""

import contextlib
import re
from pathlib import Path

# Icarus begins each report of its own, and of a severity task, like this.
_ICARUS_REPORT = re.compile(r"(ERROR|FATAL|WARNING|INFO): (.+?:\d+:(.*))")
# It ends a severity task with this line, whose indent is that of ERROR and FATAL alone.
_ICARUS_ERROR_END = re.compile(r" {7}Time: \d+ +Scope: ")
_VERILATOR_ASSERTION = re.compile(r"\[[^]]+\] %(?:Error|Fatal): (.+?:\d+: Assertion failed in .*)")
# Verilator's other errors are told from a `$display` by the line with which it then stops.
_VERILATOR_ERROR, _VERILATOR_END = (
    re.compile(r"%Error: (.+?:\d+:.*)"),
    re.compile(r"Aborting\.\.\.$"),
)
_ICARUS_READ = r"(?:ERROR|WARNING): .+?:\d+: \$readmem[hb]"
_MISSING = re.compile(
    rf"{_ICARUS_READ}: Unable to open (.+) for reading\.$"
    r"|%Warning: (.+):\d+: \$readmem file not found$"
)
# Icarus cuts the place short in this report.
_BAD_NAME = re.compile(
    r"WARNING: .* \$readmem[hb]'s file name argument|%Warning: \$readmem file not found$"
)
_SHORT = re.compile(
    rf"{_ICARUS_READ}\((.+)\): Not enough words|%Warning: (.+):\d+: \$readmem file ended before"
)
_LONG = re.compile(
    rf"{_ICARUS_READ}\((.+)\): Too many words|%Error: (.+):\d+: \$readmem file address beyond"
)
_COPY = re.compile(r"^(?:[^:]*/)?\d+-")  # the folder and the prefix of our copy of a source file
_OUR_HEADER = b"// qecloop "


class Complaints:
    """Reads a simulator's output line by line.

    A `$display` may look just like the first line of an error, so an error counts only once the
    simulator's own closing line has confirmed it.
    """

    def __init__(self) -> None:
        self._unconfirmed: str | None = None  # the place and the text of the latest error

    def read(self, line: str) -> str | None:
        """Returns what is wrong, as the rest of a sentence about the module, or None."""
        line = line.rstrip()
        if found := _about_a_memory_file(line):
            return found
        if assertion := _VERILATOR_ASSERTION.search(line):
            return _reported(assertion[1])
        if self._unconfirmed and (_ICARUS_ERROR_END.match(line) or _VERILATOR_END.match(line)):
            return _reported(self._unconfirmed)
        if report := _ICARUS_REPORT.search(line):
            severity, self._unconfirmed, text = report.groups()
            if severity == "ERROR" and re.match(r" \$readmem[hb][:(]", text):
                return _reported(report[2])
        elif error := _VERILATOR_ERROR.search(line):
            self._unconfirmed = error[1]
        return None


def _reported(error: str) -> str:
    return f"has reported an error at {_COPY.sub('', error).rstrip(': ')}"


def _about_a_memory_file(line: str) -> str | None:
    if file := _file_in(_MISSING, line):
        return (
            f"cannot open the memory file {file}; give its whole path, or its path from the "
            "working folder"
        )
    if _BAD_NAME.search(line):
        return (
            "cannot open a memory file, whose name is empty or has a character that the simulator "
            "refuses; give it a path in plain ASCII"
        )
    if (file := _file_in(_SHORT, line)) and not _is_ours(file):
        return (
            f"reads the memory file {file}, which ends before the memory is full; complete the "
            "file and end its last line, or begin it with @0 if it is meant to be short"
        )
    if file := _file_in(_LONG, line):
        return f"has no room for all of the memory file {file}; enlarge the memory"
    return None


def _file_in(pattern: re.Pattern[str], line: str) -> str | None:
    found = pattern.search(line)
    return (found[1] or found[2]) if found else None


def _is_ours(file: str) -> bool:
    """Returns whether we wrote a file, which a module may read into a larger memory."""
    with contextlib.suppress(OSError), Path(file).open("rb") as stream:
        return stream.read(len(_OUR_HEADER)) == _OUR_HEADER
    return False
