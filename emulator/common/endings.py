"""Refuses an output whose extension names another format than the file would get."""

import os
import re
from collections.abc import Collection
from pathlib import Path

from emulator.common.errors import InputError

# A name such as p0.01 ends in a number, and not in Stim's format 01.
_KNOWN_FORMAT = re.compile(
    r"((?<!\d)\.01|\.(b8|csv|dem|dets|docx?|gif|gz|h5|hdf5|hits|x?html?|ipynb|jpe?g|jsonl?|mat|md"
    r"|msgpack|np[yz]|parquet|pdf|pickle|pkl|png|ptb64|py|qasm|r8|stim|svg|tar|toml|tsv|txt|vcd"
    r"|webp|xlsx?|xml|ya?ml|zip))$"
)


def check_ending(path: "str | os.PathLike[str] | None", what: str, *endings: str) -> None:
    """Refuses the extension of any known format but `endings`. `what` says what is written."""
    known = _KNOWN_FORMAT.search(Path(path or "").name.lower(), 1)
    if known and known[0] not in endings:
        remedy = f"end the name in {endings[0]}" if endings else "use a name without an extension"
        if "htm" in known[0]:
            remedy += ", or use --report for a page"
        raise InputError(f"{path}: {what}, but this is the name of a {known[0]} file; {remedy}")


def require_ending(path: "str | os.PathLike[str]", what: str, endings: Collection[str]) -> None:
    """Refuses every extension but `endings`, for an output whose extension chooses its format."""
    if Path(path).suffix.lower() not in endings:
        raise InputError(f"{path}: {what}'s name must end in {', '.join(endings)}")
