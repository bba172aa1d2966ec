"""Describes a circuit to its decoder, with all the noise that the run gives it."""

from collections import defaultdict
from collections.abc import Hashable, Iterator
from itertools import groupby

from emulator.circuit.gates import Kind, kind_of
from emulator.circuit.operation import Operation, zeros
from emulator.circuit.tree import Block, Circuit, Statement
from emulator.common.logic import TRUE
from emulator.common.loops import Item, Loop, roll
from emulator.config.schema import CircuitRack
from emulator.decoding.plan import ModelLayer, ModelLine, ModelSection, PartPlan, RequestPlan
from emulator.programs.circuits.components import Components
from emulator.programs.circuits.layers import Layer
from emulator.programs.circuits.noise import decay
from emulator.programs.circuits.shot_layout import PathColumns
from emulator.programs.circuits.steps import PlayedLayer
from emulator.programs.circuits.timeline import PlannedStall, SectionCourse
from emulator.programs.circuits.unrolling import Sections


class ModelBuilder:
    """`borrowed` has the observables that can be decoded, each with the verdicts it needs.

    Without `has_own_noise`, the noise is the rack's, which counts even if its gate is not played.
    """

    def __init__(
        self,
        circuit: Circuit,
        sections: Sections,
        rack: CircuitRack,
        borrowed: dict[int, list[int]],
        has_own_noise: bool,
    ) -> None:
        self._has_own_noise = has_own_noise
        self._circuit, self._sections, self._rack = circuit, sections, rack
        self._borrowed, self._components = borrowed, Components(sections, borrowed)
        self.columns = PathColumns(sections.all)
        self.layers: list[ModelLayer] = []
        self._numbers: dict[Hashable, int] = {}

    def sections(
        self, played: list[list[PlayedLayer]], courses: list[SectionCourse]
    ) -> Iterator[ModelSection]:
        for section, own, course in zip(self._sections.all, played, courses, strict=True):
            numbers = [
                self._number(layer, noisy, tuple(course.stalls.get(place, ())))
                for place, (layer, noisy) in enumerate(zip(section.layers, own, strict=True))
            ]
            if count := min(section.zeros, self._sections.look_back):
                numbers.append(self._add(ModelLayer((ModelLine(zeros(count)),), False, 0)))
            formulas = {s.formula for s in section.conditionals if self._changes_model(s)}
            yield ModelSection(
                layers=roll(numbers),
                detectors=section.detectors,
                rounds=section.rounds,
                column=self.columns.of(section),
                conditions=sorted(
                    (each.word, section.conditions[each]) for each in formulas if each
                ),
                forgotten_by=self.columns.forgetting(section),
            )

    def requests(self) -> Iterator[RequestPlan]:
        verdicts, end = self._sections.verdicts, len(self._sections.all)
        for place, section in enumerate(self._sections.all):
            for _, asked, variables, guard in section.asks:
                yield RequestPlan(asked, variables, guard, place, self._parts([*asked], place))
        left = [k for k in range(self._circuit.observables) if not verdicts.is_asked(k, TRUE)]
        yield RequestPlan(tuple(left), None, TRUE, end, self._parts(left, end))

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

    def _changes_model(self, statement: Statement) -> bool:
        """Whether the model depends on the statement's condition."""
        is_noise = kind_of(statement.name) == Kind.NOISE and not statement.results
        return self._has_own_noise if is_noise else kind_of(statement.name) != Kind.PAULI

    def _lines_of(
        self, statement: Statement, moved: Operation | None = None
    ) -> Iterator[ModelLine]:
        """`moved` is an annotation's operation, with its look-backs from where it now stands.

        A Pauli changes no error model, unless a result controls it.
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
            return
        component = (
            self._components.of_detector(statement) if statement.name == "DETECTOR" else None
        )
        if (formula := statement.formula) and self._changes_model(statement):
            yield ModelLine(operation, (formula.word, True), component=component)
            if unplayed := operation.unplayed():
                yield ModelLine(unplayed, (formula.word, False), component=component)
        elif kind != Kind.PAULI or not formula:
            look_back = statement.look_back * (kind == Kind.PAULI)
            yield ModelLine(operation, look_back=look_back, component=component)
