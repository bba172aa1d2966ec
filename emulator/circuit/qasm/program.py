"""Holds a translated program as a tree of instructions and blocks, and writes its text."""

from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

from emulator.circuit.qasm.conditions import ONE, ZERO, Condition, negated
from emulator.circuit.qasm.limits import WHILE_PASSES, QasmError

_MOST_CONDITIONAL_GATES = 4  # of a branch that is written as gates with conditions, and no block


class CircuitLine(NamedTuple):
    """Holds one line of the circuit. `into` names the bit that keeps its result."""

    name: str
    targets: str = ""
    tag: str = ""
    into: str = ""
    line: int = 0  # of the OpenQASM file

    def text(self, condition: Condition = ONE) -> str:
        items = [f"into={self.into}" if self.into else self.tag]
        if condition != ONE:
            items.append(f"if={condition}")
        tag = ",".join(filter(None, items))
        return f"{self.name}{f'[{tag}]' if tag else ''} {self.targets}".rstrip()


class IfElse(NamedTuple):
    """Plays `body` where the condition is 1 at its start, and `otherwise` where it is 0."""

    condition: Condition
    body: "list[Entry]"
    otherwise: "list[Entry]"
    line: int


class Repetition(NamedTuple):
    """Plays `body` so many times, or with a condition, while that is 1 and at most so often."""

    passes: int | None  # or None for the default of a while loop
    condition: Condition | None
    body: "list[Entry]"
    line: int


Entry: TypeAlias = CircuitLine | IfElse | Repetition
BARRIER = CircuitLine("TICK")


def store(flag: str, value: int, line: int) -> CircuitLine:
    """Returns the instruction that sets a named bit, and measures no qubit."""
    return CircuitLine("MPAD", str(value), into=flag, line=line)


def written_by(entries: list[Entry]) -> set[str]:
    names = set[str]()
    for entry in entries:
        if isinstance(entry, CircuitLine):
            names.add(entry.into)
        else:
            names |= written_by(entry.body)
            names |= written_by(entry.otherwise if isinstance(entry, IfElse) else [])
    return names - {""}


def without_unwritten_bits(entries: list[Entry]) -> list[Entry]:
    """Removes dead code. A bit is 0 until it is written, so some conditions are constant."""
    while (folded := _folded(entries, set())) != entries:
        entries = folded
    return entries


def _folded(entries: list[Entry], written: set[str]) -> list[Entry]:
    """Folds constant conditions. `written` has the bits written so far, and gains new ones."""
    kept = list[Entry]()
    for entry in entries:
        if isinstance(entry, CircuitLine):
            if entry.name != "MPAD" or entry.targets == "1" or entry.into in written:
                written.add(entry.into)
                kept.append(entry)
        elif isinstance(entry, IfElse):
            condition = entry.condition.folded(written)
            if condition in (ZERO, ONE):
                kept += _folded(entry.body if condition == ONE else entry.otherwise, written)
                continue
            body, otherwise = _folded(entry.body, written), _folded(entry.otherwise, written)
            if body:
                kept.append(IfElse(condition, body, otherwise, entry.line))
            elif otherwise:
                kept.append(IfElse(negated(condition), otherwise, [], entry.line))
        elif entry.condition is None or entry.condition.folded(written) != ZERO:
            written |= written_by(entry.body)
            tested = entry.condition and entry.condition.folded(written)
            if tested == ONE:
                raise QasmError("nothing ends this loop; measure a bit that it tests", entry.line)
            if (body := _folded(entry.body, written)) or tested:
                kept.append(Repetition(entry.passes, tested, body, entry.line))
    return kept


def _nested_whiles(entry: Entry) -> int:
    if isinstance(entry, CircuitLine):
        return 0
    inner = [*entry.body, *entry.otherwise] if isinstance(entry, IfElse) else entry.body
    is_while = isinstance(entry, Repetition) and entry.condition is not None
    return is_while + max(map(_nested_whiles, inner), default=0)


def lines_of(entries: list[Entry], passes: int | None = None) -> Iterator[tuple[int, str]]:
    """Yields each line of the circuit, after the line of the OpenQASM file that it comes from.

    `passes` is the default of the while loop around the entries, if there is one.
    """
    for entry in entries:
        if isinstance(entry, CircuitLine):
            yield entry.line, entry.text()
        elif isinstance(entry, Repetition) and entry.condition:
            default = passes or WHILE_PASSES[: _nested_whiles(entry)][-1]
            head = f"REPEAT[while={entry.condition}] {entry.passes or default}"
            yield from _block(head, entry.body, entry.line, default)
        elif isinstance(entry, Repetition):
            yield from _block(f"REPEAT {entry.passes}", entry.body, entry.line, passes)
        elif _is_a_few_gates(entry.body) and _is_a_few_gates(entry.otherwise):
            cases = (entry.body, entry.condition), (entry.otherwise, negated(entry.condition))
            for gates, condition in cases:
                yield from (
                    (g.line, g.text(condition)) for g in gates if isinstance(g, CircuitLine)
                )
        else:
            yield from _block(f"REPEAT[if={entry.condition}] 1", entry.body, entry.line, passes)
            if entry.otherwise:
                yield from _block("REPEAT[else] 1", entry.otherwise, entry.line, passes)


def _block(
    head: str, body: list[Entry], line: int, passes: int | None
) -> Iterator[tuple[int, str]]:
    yield line, f"{head} {{"
    yield from lines_of(body, passes)
    yield line, "}"


def _is_a_few_gates(entries: list[Entry]) -> bool:
    return len(entries) <= _MOST_CONDITIONAL_GATES and all(
        isinstance(entry, CircuitLine)
        and entry.name not in ("M", "MPAD", "R", "TICK")
        and not entry.tag.startswith("delay")
        for entry in entries
    )
