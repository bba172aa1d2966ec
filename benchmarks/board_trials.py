"""What the mutants of peers/board.py are tested with: the paper's code, and two circuits."""

import contextlib
import json
import socket
import subprocess
import sys
import tempfile
import types
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

from emulator.config.load import RackChoice
from emulator.paper.bitflip.matching import matching_table
from emulator.programs.circuits.compiler import CircuitProgram
from emulator.programs.circuits.experiments import Experiment
from emulator.runs.boards import ReachedBoard
from emulator.runtime.boards.address import BoardPlan, parse_board
from emulator.runtime.peers.address import Address
from emulator.testing.boards.bench import BoardBench, BoardSuite
from emulator.testing.boards.responders import BoardResponder
from emulator.testing.boards.subjects import CircuitSubject, EngineSubject, Subject
from emulator.testing.boards.suite import CASES
from emulator.testing.time_limit import TimeLimit

_PATIENCE_S, _ERROR_RATIO = 2, 2
_WRITTEN = [each for each in CASES if not each.is_generated]  # this board knows one length of wait


class BoardTrial(NamedTuple):
    """`make` builds the board's decoder from the mutated module."""

    subject: Subject
    make: Callable[[types.ModuleType], object]

    def serve(self, module: types.ModuleType, listener: socket.socket) -> None:
        decoder = self.make(module)
        while True:
            with listener.accept()[0] as link, contextlib.suppress(OSError):
                link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                module.converse(link, decoder)

    def broken_rule(self, address: Address) -> str:
        board = parse_board(f"raw:{address}", "the mutant")
        plan = BoardPlan(
            name="the mutant", board=board, seconds=_PATIENCE_S, wall_clock=None, unit_ticks=1
        )
        reached, limit = ReachedBoard(plan, None), TimeLimit()
        connect = partial(BoardResponder, reached, limit)
        suite = BoardSuite(partial(BoardBench, connect, self.subject, _ERROR_RATIO, limit), limit)
        verdicts = filter(None, map(suite.run, _WRITTEN))
        return next((each.check for each in verdicts if each.status == "failed"), "")


def many_codes() -> str:
    """As many three-qubit repetition codes as an answer has bits, each with an observable."""
    checks = [f"Z{3 * code + n}*Z{3 * code + n + 1}" for code in range(32) for n in (0, 1)]
    data = " ".join(map(str, range(96)))
    lines = [f"R {data}", "TICK", f"X_ERROR(0.01) {data}", f"MPP {' '.join(checks)}"]
    lines += [f"DETECTOR rec[-{n + 1}]" for n in range(64)]
    lines += [f"M {data}", *(f"OBSERVABLE_INCLUDE({k}) rec[-{3 * k + 1}]" for k in range(32))]
    return "\n".join(lines)


def circuit_trial(text: str) -> BoardTrial:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "circuit.stim")
        path.write_text(text)
        command = [sys.executable, "-m", "emulator", "graph", path, "--out", folder]
        subprocess.run(command, check=True, capture_output=True)
        graph = json.loads(Path(folder, "graph.json").read_text())
        job = CircuitProgram.of(path).compile(RackChoice())
    return BoardTrial(CircuitSubject(job, 0, 1), lambda module: module.Matcher(graph))


@cache
def board_trials() -> list[BoardTrial]:
    """The last circuit has two requests, and rounds of up to three words."""
    two_patches = Experiment("feed-forward", distance=7, rounds=2, steps=1, error=0.003)
    tables = [matching_table(cycles) for cycles in range(1, 9)]
    return [
        BoardTrial(EngineSubject(0, 1), lambda module: module.Tables(tables)),
        circuit_trial(many_codes()),
        circuit_trial(two_patches.text()),
    ]
