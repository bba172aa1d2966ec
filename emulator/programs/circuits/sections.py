"""Cuts a circuit into layers at its TICKs, and into sections at its requests and waits."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from emulator.circuit.gates import Kind, kind_of, takes_time
from emulator.circuit.operation import Operation
from emulator.circuit.tree import Block, Circuit, Statement, SweepBit
from emulator.common.loops import Item, roll

MAX_LAYER_STATEMENTS = 200_000
_LONGEST_CARRY = 10_000  # statements, after which heralds go without waiting for a readout
_TICK = Statement(Operation("TICK"), 0)


class Annotation(NamedTuple):
    """A detector, an observable's results, or a shift of coordinates."""

    statement: Statement
    offsets: tuple[int, ...]  # of its results, from its layer's first; negative before that

    def after(self, results: int) -> Operation:
        """Returns its operation as it would stand at the end of a layer with so many results."""
        look_backs = tuple(results - each for each in self.offsets)
        return replace(self.statement.operation, look_backs=look_backs)


@dataclass(frozen=True, eq=False)
class Layer:
    """What lies between two TICKs. Equal layers are one object.

    Heralds and padding are results but no readout, so they make no round of their own. Their layer
    runs on to the next readout, or else back to the last one, and has the TICKs in between.
    """

    number: int
    statements: tuple[Statement, ...]
    annotations: tuple[Annotation, ...]

    @cached_property
    def results(self) -> int:
        return sum(each.results for each in self.statements)

    @cached_property
    def has_readout(self) -> bool:
        return any(map(_is_readout, self.statements))

    @cached_property
    def detectors(self) -> list[Annotation]:
        return [each for each in self.annotations if each.statement.name == "DETECTOR"]

    @cached_property
    def includes(self) -> list[Annotation]:
        return [each for each in self.annotations if each.statement.observable is not None]

    @cached_property
    def is_round(self) -> bool:
        return bool(self.results or self.detectors or any(each.offsets for each in self.includes))

    @cached_property
    def furthest(self) -> tuple[int, int]:
        """The lowest offset that it reads, and the line that does."""
        reads, count = [(0, 0)], 0
        for each in self.statements:
            reads += [(count - each.look_back, each.line)] if each.look_back else []
            count += each.results
        return min(
            reads + [(min(a.offsets), a.statement.line) for a in self.annotations if a.offsets]
        )

    @cached_property
    def has_late_annotations(self) -> bool:
        return any(max(each.offsets, default=-1) < 0 for each in self.detectors + self.includes)


@dataclass(eq=False)
class Section:
    """Layers with no request between them. A wait is a section by itself, and has one pass here."""

    asks: int | None = None  # the observable whose verdict is asked for at its start
    until: int | None = None
    layers: list[Layer] = field(default_factory=list)
    # The declared number of each detector that is sent, within the section, unless they are equal.
    order: NDArray[np.int64] | None = None

    @property
    def varies(self) -> bool:
        """A wait for a verdict that is in already takes one pass."""
        return self.until is not None and self.asks is not None

    @cached_property
    def rolled(self) -> tuple[Item, ...]:
        return roll([layer.number for layer in self.layers])

    @cached_property
    def results(self) -> int:
        return sum(layer.results for layer in self.layers)

    @cached_property
    def detectors(self) -> int:
        return sum(len(layer.detectors) for layer in self.layers)

    @cached_property
    def rounds(self) -> int:
        return sum(layer.is_round for layer in self.layers)

    @cached_property
    def conditionals(self) -> list[Statement]:
        own = (each for layer in dict.fromkeys(self.layers) for each in layer.statements)
        return [each for each in own if each.verdict is not None]

    def observable_results(self) -> dict[int, list[int]]:
        """By observable, the offsets of its results from the section's first."""
        found, start = dict[int, list[int]](), 0
        for layer in self.layers:
            for statement, offsets in layer.includes:
                found.setdefault(statement.observable or 0, []).extend(start + n for n in offsets)
            start += layer.results
        return found


class Sections:
    """The whole circuit, unrolled. `layers` has each distinct one, by its number."""

    def __init__(self, circuit: Circuit, sweep_bits: str) -> None:
        self._refuse, self._swept = circuit.refuse, _swept(circuit, sweep_bits)
        self.layers: list[Layer] = []
        self.all = [Section()]
        self._known: dict[tuple[tuple[Statement, ...], tuple[Annotation, ...]], Layer] = {}
        self._cut: dict[tuple[Statement, ...], Layer] = {}
        self._open: list[Statement] = []
        self._takes_time = False  # whether any statement since the last TICK does
        self._has_results = self._has_readout = False  # among the open statements
        self._closed: list[tuple[Statement, ...]] = []  # of each layer since the last round's start
        self._results = self._floor = 0  # so far; and the first that a look-back may reach
        self._included, self._asked = set[int](), set[int]()
        self._walk(circuit.root)
        self._end_section()
        for section in self.all:
            self._move_late_annotations(section)
        self.look_back = -min(layer.furthest[0] for each in self.all for layer in each.layers)

    def _walk(self, block: Block) -> None:
        for entry in block.body:
            if isinstance(entry, Block):
                self._repeat(entry) if entry.until is None else self._wait(
                    entry, entry.until.observable
                )
            elif entry.name == "TICK":
                self._tick()
            else:
                if entry.verdict is not None and entry.verdict not in self._asked:
                    self._begin_section(entry.verdict, entry.line)
                self._open.append(self._swept.get(entry, entry))
                self._takes_time |= takes_time(entry.name) and bool(entry.qubits)
                if entry.results:
                    self._has_results = True
                    self._has_readout |= _is_readout(entry)

    def _repeat(self, block: Block) -> None:
        """Without a TICK, all passes would be one layer, and could not stay a loop."""
        for _ in range(block.count):
            if not block.has_tick:
                self._tick()
            self._walk(block)
        if not block.has_tick:
            self._tick()

    def _wait(self, block: Block, observable: int) -> None:
        refuse, is_new = self._refuse, observable not in self._asked
        if not block.results:
            refuse(
                block.line, "a wait's rounds keep its time, so its body must measure; add a round"
            )
        for each in block.statements():
            if each.verdict == observable and is_new:
                refuse(
                    each.line,
                    f"the verdict on L{observable} is not in yet; move this after the wait",
                )
        self._begin_section(observable if is_new else None, block.line)
        start, self.all[-1].until = self._results, observable
        self._floor = max(self._floor, start - block.results) if is_new else self._floor
        self._walk(block)
        self._end_section()
        self._floor = start if is_new else self._floor
        self.all.append(Section())

    def _begin_section(self, asks: int | None, line: int) -> None:
        if self.all[-1].until is not None:
            self._refuse(line, "a wait cannot ask for another verdict; ask before or after it")
        self._end_section()
        if asks is not None:
            if asks not in self._included:
                text = f"L{asks} is no observable so far; put its OBSERVABLE_INCLUDE({asks}) first"
                self._refuse(line, text)
            self._asked.add(asks)
        self.all.append(Section(asks))

    def _tick(self) -> None:
        """What takes no time makes no layer, and joins the next."""
        carries = self._has_results and not self._has_readout and len(self._open) < _LONGEST_CARRY
        if self._takes_time and carries:
            self._open.append(_TICK)
            self._takes_time = False
        elif self._takes_time:
            self._add_layer()
        if len(self._open) > MAX_LAYER_STATEMENTS:
            text = f"a layer may have {MAX_LAYER_STATEMENTS:,} instructions; add gates and TICKs"
            self._refuse(self._open[-1].line, text)

    def _end_section(self) -> None:
        """What is left joins the layers before it, if it takes no time or has only heralds."""
        layers, joined = self.all[-1].layers, 0
        takes_time = self._takes_time or _TICK in self._open
        if self._open and layers and not takes_time:
            joined = 1
        if self._has_results and not self._has_readout and layers and self._closed:
            is_near = layers[-len(self._closed)].has_readout and len(self._open) < _LONGEST_CARRY
            joined = len(self._closed) if is_near else joined
        for number in range(joined):
            self._results -= layers.pop().results
            self._open[:0] = [*self._closed.pop(), *[_TICK] * bool(takes_time or number)]
        if self._open:
            self._add_layer()
        self._closed = []

    def _add_layer(self) -> None:
        statements = tuple(self._open)
        if statements not in self._cut:
            self._cut[statements] = self._layer(*_separate(statements))
        layer, self._open = self._cut[statements], []
        self._takes_time = self._has_results = self._has_readout = False
        if layer.results or len(self._closed) > _LONGEST_CARRY:
            self._closed = []
        self._closed.append(statements)
        offset, line = layer.furthest
        if self._results + offset < 0:
            text = "this looks back before the first measurement; check its rec[-k]"
            self._refuse(line, text)
        if self._results + offset < self._floor:
            self._refuse(
                line,
                "this looks back past a pass of a wait, so its meaning depends on the "
                "wait's length; "
                "use that result before the wait",
            )
        for statement, _ in layer.includes:
            if statement.observable in self._asked:
                text = (
                    f"the verdict on L{statement.observable} is final by now; use another "
                    "observable"
                )
                self._refuse(statement.line, text)
            self._included.add(statement.observable or 0)
        self._results += layer.results
        self.all[-1].layers.append(layer)

    def _layer(
        self, statements: tuple[Statement, ...], annotations: tuple[Annotation, ...]
    ) -> Layer:
        if (statements, annotations) not in self._known:
            self.layers.append(Layer(len(self.layers), statements, annotations))
            self._known[statements, annotations] = self.layers[-1]
        return self._known[statements, annotations]

    def _move_late_annotations(self, section: Section) -> None:
        """Each goes to the round of its last result, or else to the section's first round."""
        if not any(layer.has_late_annotations for layer in set(section.layers)):
            return
        homes, starts, start = list[int](), list[int](), 0  # of the layers with results so far
        moved, rounds = [list[Annotation]() for _ in section.layers], list[int]()
        for place, layer in enumerate(section.layers):
            if layer.results:
                homes.append(place)
                starts.append(start)
            for last, annotation in _with_last_results(layer.annotations):
                found = max(bisect_right(starts, start + last) - 1, 0)
                home, shift = (homes[found], start - starts[found]) if homes else (place, 0)
                offsets = tuple(each + shift for each in annotation.offsets)
                moved[home].append(annotation._replace(offsets=offsets))
                rounds += [home] * (annotation.statement.name == "DETECTOR")
            start += layer.results
        pairs = zip(section.layers, moved, strict=True)
        section.layers = [self._layer(layer.statements, tuple(own)) for layer, own in pairs]
        section.order = None if rounds == sorted(rounds) else np.argsort(rounds, kind="stable")


def _is_readout(statement: Statement) -> bool:
    return bool(statement.results) and kind_of(statement.name) == Kind.MEASUREMENT


def _swept(circuit: Circuit, bits: str) -> dict[Statement, Statement]:
    """Returns what each gate that a sweep bit controls comes to, for bits of 0 and 1 as text."""
    plain = {each.operation: each for each in circuit.statements if not each.condition}
    swept = {}
    for each in circuit.statements:
        if isinstance(each.condition, SweepBit):
            is_set = bits[each.condition.number :][:1] == "1"
            operation = each.operation if is_set else Operation("I", (), each.operation.groups)
            swept[each] = plain.setdefault(operation, Statement(operation, each.line))
    return swept


def _separate(
    statements: Sequence[Statement],
) -> tuple[tuple[Statement, ...], tuple[Annotation, ...]]:
    """An observable's Pauli targets stay among the operations, as their place there matters."""
    operations, annotations, count = [], [], 0
    for each in statements:
        is_annotation = each.name in ("DETECTOR", "SHIFT_COORDS", "OBSERVABLE_INCLUDE")
        if is_annotation and not each.has_pauli_targets:
            annotations.append(
                Annotation(each, tuple(count - k for k in each.operation.look_backs))
            )
        else:
            operations.append(each)
            count += each.results
    return tuple(operations), tuple(annotations)


def _with_last_results(annotations: Sequence[Annotation]) -> Iterator[tuple[int, Annotation]]:
    """One that reads no result, such as a shift of coordinates, keeps with the next that does."""
    lasts = [0]
    for each in reversed(annotations):
        lasts.append(max(each.offsets, default=lasts[-1]))
    return zip(lasts[:0:-1], annotations, strict=True)
