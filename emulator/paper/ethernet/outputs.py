"""Writes segments to a file, and shows the rack's status in the terminal."""

import contextlib
import json
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from rich.console import Group
from rich.table import Table
from rich.text import Text

from emulator.common.files import replacing
from emulator.common.text import Json, counted
from emulator.paper.ethernet.player import Segment
from emulator.runs.store import RecordFile


def json_lines(segments: list[Segment]) -> str:
    return "".join(json.dumps(segment) + "\n" for segment in segments)


@contextlib.contextmanager
def saving(path: Path, facts: Json) -> Iterator[Callable[[list[Segment]], object]]:
    """Yields a function that saves segments: as arrays in a .npz file, or else as JSON lines."""
    if path.suffix.lower() != ".npz":
        with replacing(path) as file:
            yield lambda segments: file.write(json_lines(segments).encode())
        return
    with tempfile.TemporaryFile(dir=path.resolve().parent) as scratch:
        records, held = RecordFile(scratch, f"a temporary file beside {path}"), list[Segment]()

        def add(segments: list[Segment], most: int = 4096) -> None:
            held.extend(segments)
            if len(held) >= most:
                records.append(_arrays(held))
                held.clear()

        yield add
        add([], 0)
        records.save(path, records.rows, facts)


def _arrays(segments: list[Segment]) -> Json:
    arrays = {
        key: np.array([segment[key] for segment in segments], np.int64)
        for key in ("run", "shot", "segment")
    }
    arrays["completed"] = np.array([not segment["stall"] for segment in segments], bool)
    for qubit in {qubit for segment in segments for qubit in segment["readouts"]}:
        rows = [segment["readouts"].get(qubit, []) for segment in segments]
        depth = max(map(len, rows))
        padded = [row + [-1] * (depth - len(row)) for row in rows]
        arrays[f"readouts_{qubit}"] = np.array(padded, np.int8)
    return arrays


def totals(status: Json) -> str:
    triggers, segments, runs, stalls = (
        counted(status[f"{noun}s"], noun) for noun in ("trigger", "segment", "run", "stall")
    )
    backlog = f"{status['behind']:,} waiting, {status['missed']:,} missed"
    return f"{triggers}, {segments} played in {runs}, {stalls}; {backlog}"


def view(status: Json) -> Group:
    table = Table("module", "address", "host", "state", "trigger", "instructions", box=None)
    for module in status["modules"]:
        cells = module["name"], module["address"], module["client"] or "-"
        state = Text("running", "bold green") if module["running"] else Text("stopped")
        table.add_row(*map(Text, cells), state, module["source"], f"{module['instructions']:,}")
    stall = [Text(f"Last stall: {status['last_stall']}")] if status["last_stall"] else []
    return Group(table, Text(totals(status)), *stall)
