"""Gets a circuit's name, text and metadata, from a file or from an object of Stim's."""

import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import stim

from emulator.circuit.for_stim import exact_text
from emulator.circuit.operation import head_text
from emulator.circuit.parsing import MAX_DEPTH
from emulator.common.arguments import check_path, check_type
from emulator.common.documents import read_text
from emulator.common.files import PathLike

MAX_FILE_BYTES = 128 << 20


def read_circuit(circuit: "PathLike | stim.Circuit") -> tuple[str, str]:
    """Returns the name and the text of a circuit that is given as a file or as Stim's object."""
    if isinstance(circuit, stim.Circuit):
        return "the circuit", "\n".join(_exact_lines(circuit, 0))
    check_type(
        circuit or False, str | os.PathLike, "the circuit", "a file's path or a stim.Circuit"
    )
    check_path(circuit, "the circuit")
    return str(circuit), read_text(circuit, MAX_FILE_BYTES)


def _exact_lines(circuit: stim.Circuit, depth: int) -> Iterator[str]:
    for item in circuit if depth <= MAX_DEPTH else ():
        if isinstance(item, stim.CircuitRepeatBlock):
            yield f"{head_text('REPEAT', item.tag)} {item.repeat_count} {{"
            yield from (*_exact_lines(item.body_copy(), depth + 1), "}")
        else:
            yield exact_text(item)


def metadata_of(name: str, text: str) -> dict[str, Any]:
    """Returns pairs such as d=5,p=0.001, from a first line that is a comment, and from the name."""
    first, pairs = text.partition("\n")[0].strip(), dict[str, Any]()
    for listed in (first[1:] if first.startswith("#") else "", Path(name).stem):
        if re.fullmatch(r"\s*\w+=[^,=]*(,\w+=[^,=]*)*", listed):
            for key, _, value in (pair.partition("=") for pair in listed.strip().split(",")):
                is_number = re.fullmatch(
                    r"-?(0|[1-9]\d{0,99})(\.\d+)?(e[-+]?\d\d?)?", value, re.ASCII
                )
                pairs[key] = json.loads(value) if is_number else value
    return pairs
