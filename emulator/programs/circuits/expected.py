"""The parity that each detector has without noise, on every path that a shot can take.

A detector is followed backwards until resets have settled it. It parts where a condition changes
it, and its parts join again where they agree, so the work goes by the rounds and not by the paths.
In a long run of layers with no condition, Stim first settles the detectors that stay within it.

All that is done with S in place of T. The shots of a rehearsal then have the last word.
"""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache, reduce
from itertools import accumulate, groupby
from operator import xor
from typing import TYPE_CHECKING, NamedTuple, NoReturn, TypeAlias

import numpy as np
import stim
from numpy.typing import NDArray

from emulator.circuit.for_stim import StimWriter, join_circuits
from emulator.circuit.tree import Circuit, Formula, Statement
from emulator.common.logic import FALSE, TRUE, Logic, TooIntricateError
from emulator.common.loops import Item, counts, roll, runs, unroll
from emulator.decoding.faults import FaultModel
from emulator.programs.circuits.layers import Annotation, Layer
from emulator.programs.circuits.noise import without_noise
from emulator.programs.circuits.sections import Section
from emulator.programs.circuits.tracing import Parity, Passage
from emulator.programs.circuits.unrolling import TOO_INTRICATE, Sections
from protocol.batches.shots import from_flags

if TYPE_CHECKING:
    from emulator.programs.circuits.rehearsal import Performance

Bits = NDArray[np.bool_]
_Parts: TypeAlias = dict[Parity, int]  # where a detector comes to each
_SETTLED = Parity(frozenset(), frozenset())
_WAIT_PASSES = 4  # up to which a wait's lengths are compared
_MANY_DETECTORS = 200  # from which a call to Stim pays
MAX_PARTS = 4096
_BY_LENGTH = "this detector's parity depends on the length of a wait; compare two rounds of it"


class Expected(NamedTuple):
    """One pass of a section. Each array has an entry for each of its detectors."""

    always: Bits
    by_condition: dict[int, Bits]  # what each node of the program's logic adds where it is 1


class _Piece(NamedTuple):
    """Statements of one layer that stand together and have one condition, or none."""

    formula: Formula | None
    played: Passage
    unplayed: Passage


class _RandomError(Exception):
    """The detector that is being followed is random wherever the node `where` is 1."""

    def __init__(self, where: int) -> None:
        self.where = where


def expected_parities(
    circuit: Circuit, sections: Sections, rehearsed: "Performance | None"
) -> list[list[Expected]]:
    """Returns them by section, with a wait's first pass and then any later one.

    It refuses a detector that the processor could not compare with anything.
    """
    tracer = _Tracer(circuit, sections, rehearsed)
    return [tracer.section(place) for place in range(len(sections.all))]


class _Tracer:
    """Its logic has further variables, for whether a wait takes a second, third or fourth pass."""

    def __init__(
        self, circuit: Circuit, sections: Sections, rehearsed: "Performance | None"
    ) -> None:
        self._circuit, self._sections, self._rehearsed = circuit, sections, rehearsed
        self._corrected: dict[Statement, int] = {}  # the parities that T gates have changed
        self._logic, self._variables = (
            Logic(sections.logic.decisions),
            len(sections.verdicts.observable_of),
        )
        self._pieces, self._by_stim = cache(_pieces), cache(self._ask_stim)
        self._layers = cache(lambda section: [*section.layers])
        self._first_detectors = cache(
            lambda section: [0, *accumulate(len(each.detectors) for each in section.layers)]
        )
        self._adopted = cache(lambda node: sections.logic.adopt(self._logic, node))
        self._line, self._flips = 0, FALSE  # of the detector that is being followed

    def section(self, place: int) -> list[Expected]:
        section = self._sections.all[place]
        try:
            rows = [self._pass(place, row) for row in range(_WAIT_PASSES if section.varies else 1)]
        except TooIntricateError:
            self._circuit.refuse(self._line, TOO_INTRICATE)
        for always, others in rows[2:]:
            differing = (n for n in {*others, *rows[1][1]} if others.get(n) != rows[1][1].get(n))
            for number in (*np.flatnonzero(always != rows[1][0]), *differing):
                lines = [each.statement.line for own in section.layers for each in own.detectors]
                self._circuit.refuse(lines[number], _BY_LENGTH)
        return [self._expected(*each) for each in rows[:2]]

    def _pass(self, place: int, row: int) -> tuple[Bits, dict[int, int]]:
        """Returns the parities that are fixed, and by detector the nodes of the others."""
        section = self._sections.all[place]
        always, is_open = self._settled(place)
        others = {}
        for number in range(len(always)) if self._rehearsed else sorted(is_open):
            starts = self._first_detectors(section)
            layer = bisect_right(starts, number) - 1
            detector = self._layers(section)[layer].detectors[number - starts[layer]]
            self._line, where = detector.statement.line, TRUE
            traced: int | None = TRUE if always[number] else FALSE
            try:
                traced = self._trace(place, row, layer, detector) if number in is_open else traced
            except _RandomError as error:
                traced, where = None, error.where
            if self._rehearsed:
                traced = self._as_rehearsed(self._rehearsed, (place, row), number, detector, traced)
            node = self._refuse_as_random(where) if traced is None else traced
            always[number] = node == TRUE
            others.update({number: node} if node > TRUE else {})
        return always, others

    def _as_rehearsed(
        self,
        shots: "Performance",
        key: tuple[int, int],
        number: int,
        detector: Annotation,
        traced: int | None,
    ) -> int | None:
        """Returns the true circuit's node, given the stand-in's. None stands for a random parity.

        `key` has the section's place and its pass, and `number` is the detector's within that.
        """
        statement, (played, parities) = detector.statement, shots.detectors.get(key, (0, []))

        def where(node: int) -> int:
            if node <= TRUE:
                return played * (node == TRUE)
            return played & from_flags(self._logic.in_rows(node, shots.variables))

        if statement.formula:
            played = where(self._sections.all[key[0]].conditions[statement.formula])
        if not played:
            return self._corrected.get(statement, traced)
        ones = parities[number] & played
        if traced is not None and where(traced) == ones:
            return traced
        if ones not in (0, played):
            return None
        self._corrected[statement] = TRUE if ones else FALSE
        return self._corrected[statement]

    def _expected(self, always: Bits, others: dict[int, int]) -> Expected:
        """A verdict that only adds to a parity gets its own term, which any processor knows."""
        by_condition = defaultdict[int, Bits](lambda: np.zeros(len(always), bool))
        for number, node in others.items():
            while node > TRUE and self._logic[node][2] == self._logic.opposite(
                self._logic[node][1]
            ):
                by_condition[self._sections.logic.variable(self._logic[node][0])][number] = True
                node = self._logic[node][1]
            if node > TRUE:
                by_condition[self._adopted(node)][number] = True
            always[number] = node == TRUE
        return Expected(always, dict(by_condition))

    def _settled(self, place: int) -> tuple[Bits, set[int]]:
        """Returns Stim's parities of a section's detectors, and those that it leaves open."""
        section, layers = self._sections.all[place], self._sections.layers
        always, is_open, first = np.zeros(section.detectors, bool), set[int](), 0
        order = unroll(section.rolled)
        has_conditions = section.layers.map(lambda layer: bool(layer.conditionals))
        for start, end in runs(unroll(has_conditions.items)):
            run = roll(order[start:end])
            count = sum(len(layers[each].detectors) * n for each, n in counts(run).items())
            is_first = place == start == 0
            if layers[order[start]].conditionals or count < (1 if is_first else _MANY_DETECTORS):
                is_open.update(range(first, first + count))
            else:
                always[first : first + count], own = self._by_stim(run, is_first)
                is_open.update(first + each for each in own)
            first += count
        return always, is_open

    def _ask_stim(self, layers: tuple[Item, ...], is_first: bool) -> tuple[Bits, set[int]]:
        """Unless the layers are the circuit's first, they start from any state and any record."""
        writer, qubits = StimWriter(self._circuit.qubits), range(len(self._circuit.qubits))

        def circuit_of(number: int) -> stim.Circuit:
            layer = self._sections.layers[number]
            lines = [
                writer.line(s.operation, s.look_back)
                for s in without_noise(layer.statements)
                if s.observable is None
            ]
            lines += [writer.line(each.after(layer.results)) for each in layer.detectors]
            return stim.Circuit("\n".join([*lines, "TICK"]))

        start = f"DEPOLARIZE1(0.75) {' '.join(map(str, qubits))}\nMPAD(0.5)"
        circuit = stim.Circuit("" if is_first else start + " 0" * self._sections.look_back)
        circuit += join_circuits(layers, cache(circuit_of))
        # The model has a fault for whatever is random, and Stim keeps its loops as loops.
        model = FaultModel(circuit.detector_error_model(allow_gauge_detectors=True))
        faults = model.touching(0, circuit.num_detectors) if model.dem.num_errors else ()
        is_open = {d + shift for f, shift in faults for each in f.symptoms for d in each.detectors}
        return circuit.reference_detector_and_observable_signs()[0], is_open

    def _trace(self, place: int, row: int, layer: int, detector: Annotation) -> int:
        """Returns a node for the detector's parity, which is right wherever it is played."""
        logic, every = self._logic, self._sections.all
        section, formula = every[place], detector.statement.formula
        where = logic.both(section.guard, section.conditions[formula] if formula else TRUE)
        look_backs = (
            {each} for each in detector.after(self._layers(section)[layer].results).look_backs
        )
        parity = Parity(frozenset(), frozenset(reduce(xor, look_backs, set[int]())))
        self._flips = FALSE
        parts = self._through(section, {parity: where} if where else {}, layer + 1)
        for _ in range(row):
            parts = self._through(section, parts)
        while parts and (place := place - 1) >= 0:
            for guard in self._passes(place):
                inside, parts = self._split(parts, guard)
                self._join(parts, self._through(every[place], inside))
        for parity, own in parts.items():
            if any(pauli != "Z" for _, pauli in parity.paulis):
                raise _RandomError(own)
        if logic[self._flips][0] >= self._variables:
            self._circuit.refuse(self._line, _BY_LENGTH)
        return TRUE if self._flips == where != FALSE else self._flips

    def _passes(self, place: int) -> Iterator[int]:
        """Yields where each pass of a section is played, from the last."""
        section = self._sections.all[place]
        for number in range(1, _WAIT_PASSES) if section.varies else ():
            extra = self._logic.variable(self._variables + _WAIT_PASSES * place + number)
            yield self._logic.both(section.guard, extra)
        yield from [section.guard] * bool(section.layers)

    def _split(self, parts: _Parts, condition: int) -> tuple[_Parts, _Parts]:
        inside = {each: self._logic.both(where, condition) for each, where in parts.items()}
        outside = {each: self._logic.differ(where, inside[each]) for each, where in parts.items()}
        return {p: n for p, n in inside.items() if n}, {p: n for p, n in outside.items() if n}

    def _join(self, parts: _Parts, others: _Parts) -> None:
        for parity, where in others.items():
            parts[parity] = self._logic.either(parts.get(parity, FALSE), where)
        if len(parts) > MAX_PARTS:
            text = f"conditions turn this detector into more than {MAX_PARTS:,} different products"
            self._circuit.refuse(self._line, f"{text}; let fewer of them act on its qubits")

    def _through(self, section: Section, parts: _Parts, end: int | None = None) -> _Parts:
        """Returns the parts as they were before the section, from its end or from layer `end`."""
        layers = self._layers(section)
        place = len(layers) if end is None else end
        while parts and (place := place - 1) >= 0:
            for formula, played, unplayed in reversed(self._pieces(layers[place])):
                if formula and any(played.before(p) != unplayed.before(p) for p in parts):
                    inside, outside = self._split(parts, section.conditions[formula])
                    parts = self._before(unplayed, outside)
                    self._join(parts, self._before(played, inside))
                else:
                    parts = self._before(played, parts)
        if not (count := section.zeros):
            return parts
        earlier: _Parts = {}
        for (paulis, look_backs), where in parts.items():
            left = frozenset(each - count for each in look_backs if each > count)
            self._join(earlier, {Parity(paulis, left): where})
        return earlier

    def _before(self, passage: Passage, parts: _Parts) -> _Parts:
        earlier: _Parts = {}
        for parity, where in parts.items():
            if not (found := passage.before(parity)):
                raise _RandomError(where)
            parity_before, flips = found
            if flips:
                self._flips = self._logic.differ(self._flips, where)
            if parity_before != _SETTLED:
                earlier[parity_before] = self._logic.either(
                    earlier.get(parity_before, FALSE), where
                )
        return earlier

    def _refuse_as_random(self, where: int) -> NoReturn:
        case = " and ".join(self._sections.verdicts.example(self._logic, where))
        if not case and self._logic[where][0] in range(self._variables):
            case = "all verdicts 0"
        text = f"this detector is random without noise{f', with {case}' * bool(case)}"
        self._circuit.refuse(self._line, f"{text}; check its results, or remove it")


def _pieces(layer: Layer) -> Sequence[_Piece]:
    pieces = []
    for formula, run in groupby(without_noise(layer.statements), lambda each: each.formula):
        statements = list(run)
        unplayed = (own for each in statements if formula and (own := each.operation.unplayed()))
        played = Passage((each.operation, each.look_back) for each in statements)
        pieces.append(_Piece(formula, played, Passage((each, 0) for each in unplayed)))
    return pieces
