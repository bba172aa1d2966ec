"""Represents a whole circuit as a tree of blocks, with each statement's condition and line."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, NoReturn, TypeAlias

from emulator.circuit.gates import Kind, gives_results, kind_of
from emulator.circuit.operation import Operation
from emulator.circuit.tags import AND, OR, Terms, verdicts_in
from emulator.common.errors import InputError
from emulator.common.text import printable

TASK_WORDS = BIT_FORMULAS = 1 << 16  # the words that a program of tasks may number


@dataclass(frozen=True)
class Formula:
    """Holds a condition on verdicts and named bits, as in `X[if=L0^a]`.

    A verdict is an observable's decoded value, and a named bit is a raw result.
    """

    terms: Terms
    # The word of the sequencers' RAM to which its value goes. Verdict k alone has word k. A formula
    # with named bits takes no RAM, and its number, from BIT_FORMULAS on, only tells it from others.
    # In a program of tasks, each sequencer has only its own tasks' words, at other addresses.
    word: int

    @cached_property
    def verdicts(self) -> tuple[int, ...]:
        return verdicts_in(self.terms)

    @property
    def is_parity(self) -> bool:
        """Whether it has only ^ and ! for operators."""
        return AND not in self.terms and OR not in self.terms

    @cached_property
    def bits(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(term for term in self.terms if isinstance(term, str)))


@dataclass(frozen=True)
class EarlierResult:
    """Names the result so many places back in the record, as in `CX rec[-1] 0`."""

    look_back: int


@dataclass(frozen=True)
class SweepBit:
    """Names a bit that is fixed before a shot, as in `CX sweep[0] 0`."""

    number: int


Condition: TypeAlias = Formula | EarlierResult | SweepBit


class SourceFile(NamedTuple):
    """Holds what a circuit was read from. `name` stands for it in messages."""

    name: str
    lines: list[str]

    @classmethod
    def of(cls, name: str, text: str) -> "SourceFile":
        return cls(name, re.split(r"\r\n|\r|\n", text))

    def refuse(self, line: int, problem: str) -> NoReturn:
        shown = printable(self.lines[line - 1].strip(), 100)
        raise InputError(f"{self.name}, line {line}: {problem}\n    {shown}")


@dataclass(frozen=True, eq=False)
class Statement:
    """Holds an operation in its place. With a condition, it is played only where that bit is 1.

    Equal statements that cannot be at fault by their place are one object, with the first one's
    line. That lets the compiler see that two rounds of a file without loops are the same.
    """

    operation: Operation
    line: int
    condition: Condition | None = None
    is_postselected: bool = False  # of a detector: the shot is given up if it fires
    asks: tuple[int, ...] = ()  # of a TICK: the verdicts that are asked for there
    discards: Formula | None = None  # of a TICK: the shot is discarded where this is 1
    into: str = ""  # the named bit that keeps its result, of which it then has just one

    @property
    def name(self) -> str:
        return self.operation.name

    @property
    def formula(self) -> Formula | None:
        """The condition on verdicts and named bits that decides whether it is played."""
        return self.condition if isinstance(self.condition, Formula) else None

    @property
    def look_back(self) -> int:
        """How far back the result lies that decides whether it is played, or 0."""
        return self.condition.look_back if isinstance(self.condition, EarlierResult) else 0

    @cached_property
    def results(self) -> int:
        return len(self.operation.groups) if gives_results(self.name) else 0

    @property
    def operations(self) -> int:
        return len(self.operation.groups) + len(self.operation.look_backs) or 1

    @cached_property
    def qubits(self) -> list[tuple[int, ...]]:
        """The qubits of each group of targets."""
        groups = self.operation.groups
        return [() if self.name == "MPAD" else tuple(t.qubit for t in group) for group in groups]

    @property
    def observable(self) -> int | None:
        return int(self.operation.arguments[0]) if self.name == "OBSERVABLE_INCLUDE" else None

    @property
    def has_pauli_targets(self) -> bool:
        """Whether it adds Paulis to an observable, and not results."""
        return self.observable is not None and bool(self.operation.groups)


@dataclass(eq=False)
class Block:
    """Holds a REPEAT block.

    It has at most one of `until`, `formula`, `retry_word` and `goes_on`.
    """

    count: int
    line: int
    until: tuple[int, ...] = ()  # it is a wait, which repeats until these verdicts are in
    formula: Formula | None = None  # it is skipped where this is 0
    retry_word: int | None = None  # its passes are attempts, whose orders go to this word of RAM
    body: "list[Statement | Block]" = field(default_factory=list)
    retries_if: Formula | None = None  # of a retry: an attempt fails if this is 1 at its end
    goes_on: Formula | None = None  # it is a while loop, which tests this before each pass
    is_else: bool = False  # `formula` is the last block's, negated, as it was at that one's start
    is_task: bool = False  # it plays beside the tasks on other qubits, as an idle block does too
    is_idle: bool = False  # within such a task: it repeats until the next task can start
    name: str | None = None  # of REPEAT[block=NAME], which a served device plays when it is told to

    def statements(self) -> Iterator[Statement]:
        """Yields each statement within it once, however often that is played."""
        for entry in self.body:
            yield from entry.statements() if isinstance(entry, Block) else [entry]

    def blocks(self) -> "Iterator[Block]":
        """Yields each block within it."""
        for entry in self.body:
            yield from (entry, *entry.blocks()) if isinstance(entry, Block) else ()

    @property
    def decides(self) -> bool:
        """Whether its count of passes, or its time of play, differs from shot to shot."""
        is_tagged = self.formula or self.until or self.goes_on or self.is_task or self.is_idle
        return bool(is_tagged) or self.retry_word is not None

    @property
    def fewest_passes(self) -> int:
        return self.count if self.retry_word is None else 1

    @cached_property
    def has_tick(self) -> bool:
        return any(statement.name == "TICK" for statement in self.statements())

    @cached_property
    def operations(self) -> int:
        """The approximate number of operations in all its passes."""
        return self.count * max(sum(entry.operations for entry in self.body), 1)

    @cached_property
    def operations_as_loops(self) -> int:
        """The approximate number of operations, if each loop of rounds counts as one pass."""
        counts = (
            entry.operations_as_loops if isinstance(entry, Block) else entry.operations
            for entry in self.body
        )
        return (1 if self.results else self.count) * max(sum(counts), 1)

    @cached_property
    def results(self) -> int:
        """The number of results, with one pass of each wait and one attempt of each retry."""
        return self.fewest_passes * sum(entry.results for entry in self.body)

    @cached_property
    def detectors(self) -> int:
        """The number of detectors, counted as `results` are."""
        counts = (
            entry.detectors if isinstance(entry, Block) else entry.name == "DETECTOR"
            for entry in self.body
        )
        return self.fewest_passes * sum(counts)


class Circuit:
    """Holds a parsed circuit. `other_tags` has the first line of each tag that we do not know."""

    def __init__(
        self, file: SourceFile, root: Block, other_tags: dict[str, int], registers: dict[str, int]
    ) -> None:
        self.name, self.refuse, self.root = file.name, file.refuse, root
        self.other_tags = other_tags
        self.coordinates: dict[int, tuple[float, ...]] = {}  # of each qubit that has any
        self.registers = registers  # the size of each register of named bits, if a tag lists them
        self.statements = list(dict.fromkeys(root.statements()))  # each distinct one
        acting = [
            statement for statement in self.statements if kind_of(statement.name) != Kind.ANNOTATION
        ]
        self.pauli_targets = [
            statement for statement in self.statements if statement.has_pauli_targets
        ]
        named = (group for statement in acting + self.pauli_targets for group in statement.qubits)
        self.qubits = sorted({qubit for group in named for qubit in group})
        observables = (
            statement.observable
            for statement in self.statements
            if statement.observable is not None
        )
        self.observables = 1 + max(observables, default=-1)
        swept = (
            statement.condition for statement in acting if isinstance(statement.condition, SweepBit)
        )
        self.sweep_bits = 1 + max((bit.number for bit in swept), default=-1)
        self.has_noise = any(
            statement.operation.arguments and statement.name not in ("I_ERROR", "II_ERROR")
            for statement in acting
        )
        self.rotations = [gate for gate in acting if gate.operation.is_non_clifford]  # and T gates
        self.bits = [
            *dict.fromkeys(statement.into for statement in self.statements if statement.into)
        ]
        tagged = (
            statement.formula or statement.asks or statement.discards or statement.into
            for statement in self.statements
        )
        self.has_decisions = any(tagged) or any(block.decides for block in root.blocks())
        self.has_tasks = any(block.is_task for block in root.blocks())
        self.has_else = any(statement.name == "ELSE_CORRELATED_ERROR" for statement in acting)
