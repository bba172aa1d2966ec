"""Refuses an output whose name promises another format than it would get."""

import os
import re
from pathlib import Path

from emulator.common.errors import InputError

_FORMATS = re.compile(
    r"\.(b8|csv|dem|dets|docx?|gif|gz|h5|hdf5|hits|html?|ipynb|jpe?g|jsonl?|mat|md|msgpack|np[yz]"
    r"|parquet|pdf|pickle|pkl|png|ptb64|py|qasm|r8|stim|svg|tar|toml|tsv|txt|vcd|webp|xlsx?|xml"
    r"|ya?ml|zip)"
)
_REMEDIES = {".html": ", or use --report for a page", ".htm": ", or use --report for a page"}


def check_ending(path: "str | os.PathLike[str] | None", what: str, *endings: str) -> None:
    """Refuses a name with another format's ending. Unknown endings are allowed.

    `what` says what is written, and `endings` are those that suit it.
    """
    ending = Path(path or "").suffix.lower()
    if _FORMATS.fullmatch(ending) and ending not in endings:
        wanted = f"end the name in {endings[0]}" if endings else "name it with no such ending"
        raise InputError(
            f"{path}: {what}, and this name promises a {ending} file; "
            f"{wanted}{_REMEDIES.get(ending, '')}"
        )
