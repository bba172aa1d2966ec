"""Defines a section, which has layers with no request and no branch between them.

A program is a row of sections, with each attempt of a retry written out. A shot's path is the
sections that it plays. Each "where" here is a node of the program's `Logic`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from emulator.circuit.tree import Formula, Statement
from emulator.common.logic import TRUE, Logic
from emulator.common.looped import Looped
from emulator.common.loops import Item
from emulator.instruments.settings import Outcome
from emulator.programs.circuits.layers import Layer
from emulator.programs.circuits.tasks.look_backs import Import
from emulator.programs.circuits.verdicts import Ask


class Branch(NamedTuple):
    """The sections from this one up to `end` are played only where a condition has `value`."""

    formula: Formula
    value: int
    end: int


@dataclass
class Order:
    """Ends an attempt, where the processor orders another or lets the sequencers go on."""

    word: int
    variable: int | None  # 1 where another attempt follows; the last attempt has none
    stale: list[int]  # the words of RAM that another attempt gets anew
    end: int = 0  # the section after the last attempt


class Store(NamedTuple):
    """The processor sets a variable to a result, which a measurement writes into a named bit.

    The variable is 0 where the measurement is not played. In a wait, each pass sets it anew.
    """

    variable: int
    name: str
    place: int  # of the result, from the section's first
    written: int  # where the bit takes the variable's value, within the section's guard


class Definition(NamedTuple):
    """The processor sets a variable to a node's value, so that later nodes stay small.

    Where paths join, one variable has a definition on each of them. The last to be played counts.
    """

    variable: int
    node: int
    store: int | None = None  # it follows this one of the section's stores, or else the section


class ShotCheck(NamedTuple):
    """Says what happens to a shot at a section's end, if a node is 1."""

    node: int
    outcome: Outcome


class Attempt(NamedTuple):
    """Holds one attempt of a retry block."""

    retry: int  # the block's number
    number: int  # from 0
    qubits: frozenset[int]  # that the block's body acts on
    next_guard: int | None  # where another attempt follows, and so makes this one forgotten


@dataclass(eq=False)
class Section:
    """Holds one section. A wait is a section by itself, and has one pass here.

    At its start, the processor makes the requests of `asks`, waits for those of `collects`, and
    works out the conditions of `sends`. In a wait, it orders passes while it waits.

    A node that comes from named bits has its meaning only where `guard` is 1.
    """

    guard: int = TRUE  # where it is played
    attempts: tuple[Attempt, ...] = ()  # that it lies in, from the outermost
    # How many skipped blocks and further attempts it lies in. The usual shot plays those with 0.
    detours: int = 0
    branch: Branch | None = None
    begins_attempt: bool = False
    asks: list[Ask] = field(default_factory=list)
    collects: list[Ask] = field(default_factory=list)
    sends: list[Formula] = field(default_factory=list)
    order: Order | None = None
    wait: int | None = None  # its number among the waits
    idle: int | None = None  # its number among the idle blocks
    task: int | None = None
    # A task has an empty section at each end. The first has the results that it begins with.
    imports: tuple[Import, ...] | None = None
    ends_task: bool = False
    conditions: dict[Formula, int] = field(default_factory=dict)  # where each that it tests is 1
    stores: list[Store] = field(default_factory=list)  # in the order of their results
    definitions: list[Definition] = field(default_factory=list)
    checks: list[ShotCheck] = field(default_factory=list)
    # By formula of `conditions`: the latest of `stores` before it, for each bit that has one.
    reads: dict[Formula, tuple[int, ...]] = field(default_factory=dict)
    layers: Looped[Layer] = field(default_factory=Looped)
    zeros: int = 0  # the results of a block that it stands for, where that is skipped
    silent: int = 0  # the detectors of that block, which are not sent
    # The declared number of each detector that is sent, within the section, unless they are equal.
    declared: NDArray[np.int64] | None = None

    @property
    def varies(self) -> bool:
        """Whether it has any count of passes. A wait for verdicts that are in has one."""
        return self.idle is not None or (self.wait is not None and bool(self.collects))

    def set_bits(self, logic: Logic, true_variables: set[int], results: Sequence[int]) -> None:
        """Brings a shot's variables of 1 up to date with the results of one pass, so far."""

        def assign(variable: int, value: int) -> None:
            (true_variables.add if value else true_variables.discard)(variable)

        for store in self.stores:
            assign(store.variable, store.place < len(results) and results[store.place])
        for definition in self.definitions:
            assign(definition.variable, logic.holds(definition.node, true_variables))

    @cached_property
    def rolled(self) -> tuple[Item, ...]:
        return self.layers.rolled(lambda layer: layer.number)

    @cached_property
    def results(self) -> int:
        return self.zeros + self.layers.total(lambda layer: layer.results)

    @cached_property
    def detectors(self) -> int:
        return self.layers.total(lambda layer: len(layer.detectors))

    @cached_property
    def rounds(self) -> int:
        return self.layers.total(lambda layer: layer.is_round)

    @cached_property
    def conditionals(self) -> list[Statement]:
        return [statement for layer in self.layers.counts() for statement in layer.conditionals]

    def observable_results(self) -> dict[int, list[int]]:
        """Returns, by observable, the offsets of its results from the section's first."""
        found, start = dict[int, list[int]](), 0
        for layer in self.layers:
            for statement, offsets in layer.includes:
                found.setdefault(statement.observable or 0, []).extend(start + n for n in offsets)
            start += layer.results
        return found
