"""Writes a rack as a rack file."""

from collections.abc import Iterator, Mapping
from typing import Any

import tomli_w

from emulator.config.schema import FORMAT, RackBase


def to_toml(rack: RackBase, comments: Mapping[str, str] | None = None) -> str:
    """Returns a complete rack file, which loads as the same rack. `comments` are by dotted key."""
    data = rack.tables(exclude_none=True)
    data["faults"]["links"] = {
        name: link.model_dump(exclude_unset=True, exclude_none=True)
        for name, link in rack.faults.links.items()
    }
    text = tomli_w.dumps({"format": FORMAT, "replace": "all", **_tidy(data)})
    return "".join(_commented(text, comments)) if comments else text


def _commented(text: str, comments: Mapping[str, str]) -> Iterator[str]:
    table = ""
    for line in text.split("\n")[:-1]:
        key = line.partition(" = ")[0].replace('"', "")
        if line.startswith("["):
            key = table = key.strip("[]")
        else:
            key = f"{table}.{key}"
        yield f"{line}  # {comments[key]}\n" if key in comments else f"{line}\n"


def _tidy(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _tidy(entry) for key, entry in value.items()}
    return int(value) if isinstance(value, float) and value.is_integer() else value
