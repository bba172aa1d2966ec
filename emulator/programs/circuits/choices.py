"""Applies a run's options to a circuit's statements: sweep bits and post-selection."""

import re
from dataclasses import replace

import numpy as np

from emulator.circuit.operation import Operation
from emulator.circuit.tree import Circuit, Statement, SweepBit
from emulator.common.errors import InputError

POSTSELECT = ("tagged", "all", "4th-coord", "none")
_MAX_WINDOW = 100_000


class Choices:
    """Rewrites statements for a run. `sweep_bits` are digits; `postselect` is in POSTSELECT."""

    def __init__(self, circuit: Circuit, sweep_bits: str, postselect: str) -> None:
        self._refuse, self._postselect = circuit.refuse, postselect
        self._swept = _swept(circuit, sweep_bits)
        self._toggled: dict[Statement, Statement] = {}
        self.shift = 0.0  # of the fourth coordinate, if that chooses detectors

    def chosen(self, statement: Statement, is_on_every_path: bool) -> Statement:
        """Returns the statement as it is played. It must be given the statements in order."""
        if self._postselect == "tagged" or statement.name not in ("DETECTOR", "SHIFT_COORDS"):
            return self._swept.get(statement, statement)
        fourth = statement.operation.arguments[3:4]
        if statement.name == "SHIFT_COORDS":
            self.shift += sum(fourth) * (self._postselect == "4th-coord")
            if any(fourth) and self._postselect == "4th-coord" and not is_on_every_path:
                text = "--postselect 4th-coord cannot follow a shift of it that differs by shot"
                self._refuse(statement.line, f"{text}; tag the detectors with [postselect]")
            return statement
        is_marked = self._postselect == "4th-coord" and any(
            coordinate + self.shift for coordinate in fourth
        )
        wanted = self._postselect == "all" or is_marked
        if wanted == statement.is_postselected:
            return statement
        if statement not in self._toggled:
            self._toggled[statement] = replace(statement, is_postselected=wanted)
        return self._toggled[statement]


def _swept(circuit: Circuit, bits: str) -> dict[Statement, Statement]:
    """Returns what each gate that a sweep bit controls comes to, for bits of 0 and 1 as text."""
    plain = {
        statement.operation: statement
        for statement in circuit.statements
        if not statement.condition
    }
    swept = {}
    for statement in circuit.statements:
        if isinstance(statement.condition, SweepBit):
            is_set = bits[statement.condition.number :][:1] == "1"
            operation = (
                statement.operation if is_set else Operation("I", (), statement.operation.groups)
            )
            swept[statement] = plain.setdefault(operation, Statement(operation, statement.line))
    return swept


def parse_window(window: object) -> tuple[int, int] | None:
    """Parses --window from text such as "5,5", or from a pair of numbers."""
    if isinstance(window, np.ndarray):
        window = window.tolist()
    if window is None or window == "none":
        return None
    text = ",".join(map(str, window)) if isinstance(window, list | tuple) else str(window)
    match = re.fullmatch(r"\s*(\d{1,9})\s*[,:]\s*(\d{1,9})\s*", text)
    if not match or not int(match[1]) or int(match[1]) + int(match[2]) > _MAX_WINDOW:
        raise InputError(
            "--window must be COMMIT,BUFFER in rounds, as in 5,5, with COMMIT at least 1 "
            "and their "
            f"sum at most {_MAX_WINDOW:,}, got {text!r:.60}"
        )
    return int(match[1]), int(match[2])
