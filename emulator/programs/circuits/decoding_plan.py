"""Describes a circuit to its decoder, with all the noise that the run gives it."""

from collections import defaultdict
from collections.abc import Hashable, Iterator
from itertools import groupby

from msgspec.structs import replace

from emulator.circuit.gates import LEAKAGE_HERALD, Kind, kind_of
from emulator.circuit.operation import Operation, Target, on_qubits, zeros
from emulator.circuit.tree import Block, Statement
from emulator.common.logic import TRUE
from emulator.common.looped import FastForward, Looped
from emulator.common.loops import Item, Loop
from emulator.config.schema import CircuitRack
from emulator.decoding.plan import (
    HERALD_TAG,
    Island,
    ModelLayer,
    ModelLine,
    ModelSection,
    PartPlan,
    RequestPlan,
)
from emulator.programs.circuits.components import Components
from emulator.programs.circuits.islands import Islands
from emulator.programs.circuits.leakage_model import LeakageModel, Leaks
from emulator.programs.circuits.noise import decay
from emulator.programs.circuits.played import PlayedCircuit
from emulator.programs.circuits.shot_layout import PathColumns
from emulator.programs.circuits.steps import PlayedLayer
from emulator.programs.circuits.timeline import SectionCourse
from emulator.programs.circuits.twirling import twirled

_FIRST_BIT_QUBIT = 2 << 24  # above any of Stim's qubits, and the flags of `LeakageModel`


class ModelBuilder:
    """Describes `believed`: the run's circuit, or one with the noise that the decoder expects.

    `borrowed` has the observables that can be decoded, each with the verdicts it needs. With
    `is_whole`, every request reads all detectors so far.
    """

    def __init__(
        self,
        believed: PlayedCircuit,
        rack: CircuitRack,
        borrowed: dict[int, list[int]],
        uses_heralds: bool,
        is_whole: bool,
    ) -> None:
        # The rack's noise counts even if its gate is not played.
        self._has_own_noise = believed.noise == "circuit"
        self._circuit, self._sections, self._rack = believed.circuit, believed.sections, rack
        self._borrowed, self._uses_heralds = borrowed, uses_heralds
        self._components = Components(self._sections, borrowed, is_whole)
        self.columns = PathColumns(self._sections.all)
        self.layers: list[ModelLayer] = []
        self._numbers: dict[Hashable, int] = {}
        self._known: dict[Hashable, tuple[int, Leaks]] = {}
        has_heralds = any(
            statement.name == LEAKAGE_HERALD for statement in self._circuit.statements
        )
        self.leakage = (
            LeakageModel(uses_heralds) if has_heralds or believed.steps.may_leak else None
        )
        self._leaks: Leaks = ()
        formulas = (s.formula for s in self._circuit.statements if kind_of(s.name) == Kind.PAULI)
        names = (
            name for formula in formulas if formula and formula.is_parity for name in formula.bits
        )
        self._bit_qubits: dict[str | None, int] = {
            name: _FIRST_BIT_QUBIT + number for number, name in enumerate(dict.fromkeys(names))
        }

    def sections(self, courses: list[SectionCourse]) -> Iterator[ModelSection]:
        for section, course in zip(self._sections.all, courses, strict=True):
            numbers = self._numbers_of(course.layers)
            if count := min(section.zeros, self._sections.look_back):
                numbers.append(self._add(ModelLayer((ModelLine(zeros(count)),), False, 0)))
            formulas = {s.formula for s in section.conditionals if self._changes_model(s)}
            yield ModelSection(
                layers=numbers.rolled(int),
                detectors=section.detectors,
                rounds=section.rounds,
                column=self.columns.of(section),
                conditions=sorted(
                    (formula.word, section.conditions[formula]) for formula in formulas if formula
                ),
                forgotten_by=self.columns.forgetting(section),
                declared=[] if section.declared is None else section.declared.tolist(),
            )

    def requests(self) -> Iterator[RequestPlan]:
        verdicts, end = self._sections.verdicts, len(self._sections.all)
        for place, section in enumerate(self._sections.all):
            for _, asked, variables, guard in section.asks:
                yield RequestPlan(asked, variables, guard, place, self._parts([*asked], place))
        left = [k for k in range(self._circuit.observables) if not verdicts.is_asked(k, TRUE)]
        yield RequestPlan(tuple(left), None, TRUE, end, self._parts(left, end))

    def on_islands(
        self, sections: list[ModelSection], requests: list[RequestPlan]
    ) -> tuple[list[Island], list[RequestPlan]]:
        """Returns the program's islands, and the requests with the island of each part."""
        if self._components.is_whole:
            return [], requests
        of_observable = self._components.of_observable
        found = Islands(self._sections, sections, self.layers, of_observable, self._add)
        decoded = (part.component or 0 for request in requests for part in request.parts)
        islands, numbers = found.split(decoded)

        def placed(part: PartPlan) -> PartPlan:
            return replace(part, island=numbers.get(part.component or 0))

        return islands, [
            replace(request, parts=[*map(placed, request.parts)]) for request in requests
        ]

    def as_written(self, block: Block) -> Iterator[Item]:
        """Yields a block with the user's own loops, and what lies between them as one layer."""
        for is_block, entries in groupby(block.body, lambda entry: isinstance(entry, Block)):
            run = list(entries)
            yield from (
                Loop(entry.count, (*self.as_written(entry),))
                for entry in run
                if isinstance(entry, Block)
            )
            if not is_block:
                lines = (
                    line
                    for entry in run
                    if isinstance(entry, Statement)
                    for line in self._lines_of(entry)
                )
                yield self._add(ModelLayer(tuple(lines), False, 0))

    def _parts(self, observables: list[int], end: int) -> list[PartPlan]:
        by_component = defaultdict[int, list[int]](list)
        for observable in observables:
            if observable in self._borrowed:
                by_component[self._components.of_observable(observable)].append(observable)
        spans = {component: self._components.span(component) for component in by_component}
        return [
            PartPlan(
                component, tuple(members), spans[component].first, min(spans[component].end, end)
            )
            for component, members in by_component.items()
            if spans[component].end
        ]

    def _add(self, model: ModelLayer) -> int:
        number = self._numbers.setdefault(model, len(self.layers))
        if number == len(self.layers):
            self.layers.append(model)
        return number

    def _numbers_of(self, layers: Looped[PlayedLayer]) -> Looped[int]:
        numbers = Looped[int]()
        forward = FastForward(lambda: self._leaks, lambda: [numbers])
        forward.follow(layers, lambda layer: numbers.append(self._number(layer)))
        return numbers

    def _number(self, played: PlayedLayer) -> int:
        if (key := (played, self._leaks)) not in self._known:
            layer, pulses, stalls = played
            statements = list(pulses.statements)
            for place, ticks, qubits in sorted(stalls, reverse=True):
                spans = ((qubit, ticks) for qubit in qubits or pulses.qubits)
                statements[place:place] = decay(self._rack, spans)
            if self.leakage:
                statements, self._leaks = self.leakage.follow(self._leaks, statements)
            lines = [line for statement in statements for line in self._lines_of(statement)]
            tagged = {layer.detectors[n] for n in layer.heralds if self._uses_heralds}
            for annotation in layer.annotations:
                moved = annotation.after(layer.results)
                operation = (
                    replace(moved, tag=HERALD_TAG) if tagged and annotation in tagged else moved
                )
                lines += self._lines_of(annotation.statement, operation)
            model = ModelLayer(tuple(lines), layer.is_round, len(layer.detectors), layer.heralds)
            self._known[key] = self._add(model), self._leaks
        number, self._leaks = self._known[key]
        return number

    def _changes_model(self, statement: Statement) -> bool:
        """Returns whether the error model depends on the statement's condition."""
        if self.leakage and self._uses_heralds:  # RL then resets a flag
            return statement.name not in ("I", "II", "X", "Y", "Z")
        is_noise = kind_of(statement.name) == Kind.NOISE and not statement.results
        return self._has_own_noise if is_noise else kind_of(statement.name) != Kind.PAULI

    def _lines_of(
        self, statement: Statement, moved: Operation | None = None
    ) -> Iterator[ModelLine]:
        """Yields a statement's lines of the error model.

        `moved` is an annotation's operation, with its look-backs from where it now stands.

        A Pauli changes no error model, unless results control it. The model keeps a named bit in a
        further qubit, so a Pauli on a parity of such bits is a controlled gate there.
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
        if operation.is_rounded:
            condition = (statement.formula.word, True) if statement.formula else None
            yield from (ModelLine(part, condition) for part in twirled(operation))
        elif (formula := statement.formula) and self._changes_model(statement):
            yield ModelLine(operation, (formula.word, True), component=component)
            if unplayed := operation.unplayed():
                yield ModelLine(unplayed, (formula.word, False), component=component)
        elif kind != Kind.PAULI or not formula:
            look_back = statement.look_back * (kind == Kind.PAULI)
            yield ModelLine(operation, look_back=look_back, component=component)
        elif formula.bits and formula.is_parity and operation.name in ("X", "Y", "Z"):
            for name in (name for name in formula.bits if formula.terms.count(name) % 2):
                pairs = ((Target(self._bit_qubits[name]), *group) for group in operation.groups)
                yield ModelLine(Operation(f"C{operation.name}", (), tuple(pairs)))
        if statement.into in self._bit_qubits:
            qubit = (on_qubits(self._bit_qubits[statement.into]),)
            condition = (statement.formula.word, True) if statement.formula else None
            yield ModelLine(Operation("R", (), qubit), condition)
            yield ModelLine(Operation("X", (), qubit), condition, look_back=1)
