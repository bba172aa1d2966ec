"""Names the part of the program that each section belongs to."""

from emulator.explaining.history import RETRY, ROUNDS, STALL, WAIT, Place
from emulator.programs.circuits.sections import Section
from emulator.programs.circuits.source import CircuitSource


class Places:
    """Each section lies in one place: its wait, or else its retry, or else the other rounds."""

    def __init__(self, source: CircuitSource) -> None:
        self._waits, sections = source.played.sections.waits, source.with_lines.all
        keys = [_key(section) for section in sections]
        lines, firsts = dict[tuple[str, int], list[int]](), dict[tuple[str, int], int]()
        for number, (key, section) in enumerate(zip(keys, sections, strict=True)):
            firsts.setdefault(key, number)
            lines.setdefault(key, []).extend(_line_range(section))
        places = {key: Place(key[0], self._name(*key, lines[key]), firsts[key]) for key in firsts}
        self.of_section = [places[key] for key in keys]

    def stall(self, section: int, line: int | None) -> Place:
        """Returns the place of a stall before that line, unless a wait or a retry has it."""
        if (place := self.of_section[section]).kind != ROUNDS:
            return place
        return Place(STALL, f"stall before line {line}" if line else "stall at the end", section)

    def _name(self, kind: str, number: int, lines: list[int]) -> str:
        if kind == ROUNDS:
            return "outside any wait"
        name = f"{kind} {number + 1}"
        if kind == WAIT:
            asked = [f"L{k}" for k in self._waits[number]]
            name += f", for {' '.join(asked) if len(asked) < 5 else f'{len(asked)} verdicts'}"
        if not lines:
            return name
        low, high = min(lines), max(lines)
        return f"{name} (line {low})" if low == high else f"{name} (lines {low} to {high})"


def _key(section: Section) -> tuple[str, int]:
    if section.wait is not None:
        return WAIT, section.wait
    return (RETRY, section.attempts[-1].retry) if section.attempts else (ROUNDS, 0)


def _line_range(section: Section) -> list[int]:
    layers = section.layers.counts()
    lines = [statement.line for layer in layers for statement in layer.statements if statement.line]
    return [min(lines), max(lines)] if lines else []
