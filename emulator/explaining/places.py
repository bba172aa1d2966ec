"""Names the part of the program that each section belongs to."""

from typing import TypeAlias

from emulator.explaining.place_kinds import IDLE, OTHER, RETRY, STALL, TASK, WAIT, Place, PlaceKind
from emulator.programs.circuits.sections import Section
from emulator.programs.circuits.source import CircuitSource

_Key: TypeAlias = tuple[PlaceKind, int]  # with its number among the places of that kind


class Places:
    """Assigns each section a place: its wait or idle block, or else its retry or its task."""

    def __init__(self, source: CircuitSource) -> None:
        self._waits, sections = source.played.sections.waits, source.with_lines.all
        graph = source.played.sections.graph
        written = (n for n, task in enumerate(graph.tasks if graph else ()) if task.kind == "task")
        self._tasks = {task: number for number, task in enumerate(written)}  # not the idle blocks
        keys = [self._key(section) for section in sections]
        lines, firsts = dict[_Key, list[int]](), dict[_Key, int]()
        for number, (key, section) in enumerate(zip(keys, sections, strict=True)):
            firsts.setdefault(key, number)
            lines.setdefault(key, []).extend(_line_range(section))
        places = {
            key: Place(key[0], self._name(key, sections[first], lines[key]), first)
            for key, first in firsts.items()
        }
        self.of_section = [places[key] for key in keys]

    def stall(self, section: int, line: int | None) -> Place:
        """Returns the place of a stall before that line, unless a wait or a retry has it."""
        if (place := self.of_section[section]).kind in (WAIT, RETRY):
            return place
        return Place(STALL, f"stall before line {line}" if line else "stall at the end", section)

    def _key(self, section: Section) -> _Key:
        if section.wait is not None:
            return WAIT, section.wait
        if section.idle is not None:
            return IDLE, section.idle
        if section.attempts:
            return RETRY, section.attempts[-1].retry
        return (TASK, self._tasks[section.task]) if section.task in self._tasks else (OTHER, 0)

    def _name(self, key: _Key, section: Section, lines: list[int]) -> str:
        kind, number = key
        if kind == OTHER:
            return "the rest of the program"
        name = f"{'idle block' if kind == IDLE else kind.key} {number + 1}"
        if kind == WAIT:
            asked = [f"L{k}" for k in self._waits[number]]
            name += f", for {' '.join(asked) if len(asked) < 5 else f'{len(asked)} verdicts'}"
        if kind != TASK and section.task in self._tasks:
            name += f", in task {self._tasks[section.task] + 1}"
        if not lines:
            return name
        low, high = min(lines), max(lines)
        return f"{name} (line {low})" if low == high else f"{name} (lines {low} to {high})"


def _line_range(section: Section) -> list[int]:
    layers = section.layers.counts()
    lines = [statement.line for layer in layers for statement in layer.statements if statement.line]
    return [min(lines), max(lines)] if lines else []
