"""Describes a circuit to its decoder, with all the noise that the run gives it."""

from collections import defaultdict
from collections.abc import Hashable, Iterator
from itertools import groupby

from emulator.circuit.gates import Kind, kind_of
from emulator.circuit.operation import Operation
from emulator.circuit.tree import Block, Circuit, Statement
from emulator.common.loops import Item, Loop, roll
from emulator.config.schema import CircuitRack
from emulator.decoding.plan import ModelLayer, ModelLine, ModelSection, PartPlan, RequestPlan
from emulator.programs.circuits.components import Components
from emulator.programs.circuits.noise import decay
from emulator.programs.circuits.sections import Layer, Sections
from emulator.programs.circuits.steps import PlayedLayer
from emulator.programs.circuits.timeline import PlannedStall, SectionCourse
from protocol.wire.message import EVERY_OBSERVABLE


class ModelBuilder:
    """`borrowed` has the observables that can be decoded, each with the verdicts it needs."""

    def __init__(
        self,
        circuit: Circuit,
        sections: Sections,
        rack: CircuitRack,
        borrowed: dict[int, list[int]],
    ) -> None:
        self._circuit, self._sections, self._rack = circuit, sections, rack
        self._borrowed, self._components = borrowed, Components(sections, borrowed)
        self.layers: list[ModelLayer] = []
        self._numbers: dict[Hashable, int] = {}

    def sections(
        self, played: list[list[PlayedLayer]], courses: list[SectionCourse]
    ) -> Iterator[ModelSection]:
        waits = 0
        for section, own, course in zip(self._sections.all, played, courses, strict=True):
            numbers = [
                self._number(layer, noisy, tuple(course.stalls.get(place, ())))
                for place, (layer, noisy) in enumerate(zip(section.layers, own, strict=True))
            ]
            cliffords = (s for s in section.conditionals if kind_of(s.name) == Kind.UNITARY)
            yield ModelSection(
                layers=roll(numbers),
                detectors=section.detectors,
                rounds=section.rounds,
                wait=waits if section.varies else None,
                branches=sorted({each.verdict or 0 for each in cliffords}),
            )
            waits += section.varies

    def requests(self) -> Iterator[RequestPlan]:
        left = dict.fromkeys(range(self._circuit.observables))
        for place, section in enumerate(self._sections.all):
            if section.asks is not None:
                yield RequestPlan(section.asks, place, self._parts([section.asks], place))
                del left[section.asks]
        end = len(self._sections.all)
        yield RequestPlan(EVERY_OBSERVABLE, end, self._parts([*left], end))

    def as_written(self, block: Block) -> Iterator[Item]:
        """Yields a block with the user's own loops, and what lies between them as one layer."""
        for is_block, entries in groupby(block.body, lambda each: isinstance(each, Block)):
            own = list(entries)
            yield from (Loop(e.count, (*self.as_written(e),)) for e in own if isinstance(e, Block))
            if not is_block:
                lines = (x for e in own if isinstance(e, Statement) for x in self._lines_of(e))
                yield self._add(ModelLayer(tuple(lines), False, 0))

    def _parts(self, observables: list[int], end: int) -> list[PartPlan]:
        by_component = defaultdict[int, list[int]](list)
        for each in observables:
            if each in self._borrowed:
                by_component[self._components.of_observable(each)].append(each)
        spans = {component: self._components.span(component) for component in by_component}
        return [
            PartPlan(component, tuple(own), spans[component].first, min(spans[component].end, end))
            for component, own in by_component.items()
            if spans[component].end
        ]

    def _add(self, model: ModelLayer) -> int:
        number = self._numbers.setdefault(model, len(self.layers))
        self.layers += [model] * (number == len(self.layers))
        return number

    def _number(self, layer: Layer, played: PlayedLayer, stalls: tuple[PlannedStall, ...]) -> int:
        if (key := (layer, played, stalls)) not in self._numbers:
            statements, qubits = list(played.statements), self._circuit.qubits
            for place, ticks in sorted(stalls, reverse=True):
                statements[place:place] = decay(self._rack, ((q, ticks) for q in qubits))
            lines = [line for each in statements for line in self._lines_of(each)]
            for each in layer.annotations:
                lines += self._lines_of(each.statement, each.after(layer.results))
            model = ModelLayer(tuple(lines), layer.is_round, len(layer.detectors))
            self._numbers[key] = self._add(model)
        return self._numbers[key]

    def _lines_of(
        self, statement: Statement, moved: Operation | None = None
    ) -> Iterator[ModelLine]:
        """`moved` is an annotation's operation, with its look-backs from where it now stands.

        A Pauli changes no error model, and the noise of a gate counts even if it is not played.
        """
        operation, kind, k = (
            moved or statement.operation,
            kind_of(statement.name),
            statement.observable,
        )
        if k is not None:
            # A verdict lends its Pauli targets if it is decoded, and else its results.
            is_lent = statement.has_pauli_targets == (k in self._borrowed)
            borrowers = (other for other, verdicts in self._borrowed.items() if k in verdicts)
            yield from (
                ModelLine(operation, observable=n) for n in (k, *(borrowers if is_lent else ()))
            )
        elif statement.name == "DETECTOR":
            yield ModelLine(operation, component=self._components.of_detector(statement))
        elif kind == Kind.UNITARY:
            yield ModelLine(operation, verdict=statement.verdict)
        elif kind != Kind.PAULI or statement.verdict is None:
            yield ModelLine(operation, look_back=statement.look_back * (kind == Kind.PAULI))
