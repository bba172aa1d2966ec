"""Finds which detectors bear on which observables, and from which section on.

A qubit's life runs from one reset to the next. Lives that a gate, a fault or a parity joins make
one component, which can be decoded without the rest, and without regard to waits outside its span.
"""

from collections.abc import Hashable
from typing import NamedTuple

from emulator.circuit.gates import CORRELATED, resets
from emulator.circuit.tree import Statement
from emulator.common.graphs import components
from emulator.common.logic import TRUE
from emulator.programs.circuits.layers import Layer
from emulator.programs.circuits.unrolling import Sections


class SectionSpan(NamedTuple):
    """Holds the sections from a component's first operation to its last parity."""

    first: int
    end: int


class Components:
    """Holds a circuit's components.

    `borrowed` joins an observable to the verdicts in its error model.
    """

    def __init__(self, sections: Sections, borrowed: dict[int, list[int]], is_whole: bool) -> None:
        self._joined: set[tuple[Hashable, ...]] = set()
        self._numbers: dict[Hashable, int] = {}
        # The two cases of an `else` share the record, which is followed here on one of them alone.
        has_else = any(section.zeros and not section.branch for section in sections.all)
        self.is_whole = is_whole or has_else or bool(sections.graph) or not sections.verdicts.asks
        self._spans: dict[int, SectionSpan] = {0: SectionSpan(0, len(sections.all))}
        if self.is_whole:  # nothing is gained for a single request
            return
        self._lives: dict[int, Hashable] = {}
        self._results: list[Hashable] = []
        self._births: list[int] = []  # by life that a reset began, its section
        self._uses: dict[Hashable, int] = {}  # by detector and observable, its last section
        before_skipped: dict[int, int] = {}  # by the section that follows, the count of results
        for place, section in enumerate(sections.all):
            del self._results[before_skipped.pop(place, len(self._results)) :]
            if section.branch and not section.branch.value:
                before_skipped[section.branch.end] = len(self._results)
            # A reset that some shots leave out ends no life.
            is_certain = section.guard == TRUE and not section.attempts
            passes = 2 if section.varies else 1
            for layer in [*section.layers] * passes:
                self._follow(layer, place, is_certain)
        for observable, verdicts in borrowed.items():
            self._joined.add(tuple(("observable", member) for member in (observable, *verdicts)))
        self._sets = components(self._joined)
        self._spans = self._find_spans()

    def of_detector(self, statement: Statement) -> int:
        return self._number(statement)

    def of_observable(self, observable: int) -> int:
        return self._number(("observable", observable))

    def span(self, component: int) -> SectionSpan:
        return self._spans.get(component, SectionSpan(0, 0))

    def _number(self, thing: Hashable) -> int:
        if self.is_whole:
            return 0
        return self._numbers.setdefault(self._sets.get(thing, (thing,)), len(self._numbers))

    def _life(self, qubit: int) -> Hashable:
        return self._lives.setdefault(qubit, ("from the start", qubit))

    def _follow(self, layer: Layer, place: int, is_certain: bool) -> None:
        start = len(self._results)
        for statement in layer.statements:
            others: list[Hashable] = (
                [self._results[-statement.look_back]] if statement.look_back else []
            )
            if statement.observable is not None:
                others.append(("observable", statement.observable))
                self._uses[others[-1]] = place
            named = (statement.into, *(statement.formula.bits if statement.formula else ()))
            others += [("bit", name) for name in named if name]
            if statement.name in CORRELATED:
                others.append("correlated errors")
            for qubits in statement.qubits:
                lives = [*map(self._life, qubits), *others]
                if len(lives) > 1:
                    self._joined.add(tuple(lives))
                if statement.results:
                    self._results.append(lives[0] if lives else self._new_life(place))
                if resets(statement.name) and is_certain and not statement.formula:
                    self._lives[qubits[0]] = self._new_life(place)
        for statement, offsets in layer.detectors + layer.includes:
            is_detector = statement.observable is None
            parity = statement if is_detector else ("observable", statement.observable)
            self._joined.add((parity, *(self._results[start + offset] for offset in offsets)))
            self._uses[parity] = place

    def _new_life(self, place: int) -> int:
        self._births.append(place)
        return len(self._births) - 1

    def _find_spans(self) -> dict[int, SectionSpan]:
        ends = dict[int, int]()
        for thing, place in self._uses.items():
            ends[self._number(thing)] = max(ends.get(self._number(thing), 0), place + 1)
        firsts = {component: end - 1 for component, end in ends.items()}
        births = [*enumerate(self._births), *((("from the start", q), 0) for q in self._lives)]
        for life, place in births:
            if (component := self._numbers.get(self._sets.get(life, -1))) is not None:
                firsts[component] = min(firsts[component], place)
        return {component: SectionSpan(firsts[component], end) for component, end in ends.items()}
