"""Reads and writes the instruments' programs as QGL does: a sequence file for each of them."""

import json
import re
from pathlib import Path

from emulator.common.errors import InputError
from emulator.common.files import PathLike, check_folder, read_input, remove_outdated, write_file
from emulator.common.text import Json
from protocol.errors import ProtocolError
from protocol.isa.sequence import Sequence

MAX_FILE_BYTES = 32 << 20


def read_sequence(path: PathLike) -> Sequence:
    try:
        return Sequence.unpack(read_input(path, MAX_FILE_BYTES))
    except ProtocolError as error:
        raise InputError(f"{path}: {error}") from None


def write_programs(programs: dict[str, Sequence], path: Path, more: Json | None = None) -> None:
    """Writes programs as QGL would, to paths that begin with `path`. `more` joins the meta file."""
    folder, stem = path.parent, path.name
    names = {name: f"{stem}-{name}.aps2" for name in programs}
    check_folder(folder, [*names.values(), f"{stem}-meta.json"])
    remove_outdated(folder, rf"{re.escape(stem)}-APS\d+\.aps2", names.values())
    for name, sequence in programs.items():
        write_file(folder / names[name], sequence.pack())
    axis = {"name": "segment", "unit": None, "points": [0], "partition": 1}
    meta = {"instruments": names, "num_sequences": 1, "axis_descriptor": [axis], **(more or {})}
    write_file(folder / f"{stem}-meta.json", json.dumps(meta, indent=2) + "\n")
