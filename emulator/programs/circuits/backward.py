"""Follows a parity backwards through a program without noise, on all its paths at once.

The parity splits into cases where a condition changes it, and cases join again where they agree.
So the work goes by the layers that the parity lives through, and not by the count of paths.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import cache, partial, reduce
from itertools import count, groupby
from operator import xor
from typing import NamedTuple

from msgspec.structs import replace

from emulator.circuit.angles import distance_to_clifford, nearest_clifford
from emulator.circuit.tree import Formula, Statement
from emulator.common.logic import FALSE, TRUE, Logic
from emulator.common.loops import Item
from emulator.programs.circuits import pauli_sums
from emulator.programs.circuits.bystanders import Bystanders, included_observables
from emulator.programs.circuits.layers import Annotation, Layer
from emulator.programs.circuits.noise import without_noise
from emulator.programs.circuits.pauli_sums import (
    ONE,
    ZERO,
    PauliSum,
    Term,
    TooManyTermsError,
    mapped,
    only,
)
from emulator.programs.circuits.rounding import Rounding
from emulator.programs.circuits.sections import Section
from emulator.programs.circuits.tracing import Parity, Passage, times_paulis
from emulator.programs.circuits.unrolling import Sections

MAX_CASES = 4096
_LONGEST_PERIOD = 64  # passes of a wait, within which a parity must come back to itself

_Change = Callable[[PauliSum], PauliSum]


class Cases(NamedTuple):
    """What a parity comes to at one moment. Each int is a node of the tracer's logic."""

    sums: Mapping[PauliSum, int]  # each with the paths on which the parity is that sum
    flips: int = FALSE  # the paths on which it is minus its sum

    @property
    def is_open(self) -> bool:
        return any(map(pauli_sums.is_open, self.sums))

    @property
    def key(self) -> Hashable:
        return frozenset(self.sums.items()), self.flips


class _Piece(NamedTuple):
    """Statements of one layer that stand together and have one condition, or none."""

    formula: Formula | None
    played: _Change
    unplayed: _Change


class Tracer:
    """Its `logic` has the program's variables, and further ones that stand for a wait's length.

    `fixed` gives some of the program's variables a value. Its methods raise TooManyTermsError and
    TooIntricateError.
    """

    def __init__(
        self, sections: Sections, rounding: Rounding, fixed: Mapping[int, int] | None = None
    ) -> None:
        self._sections, self.logic = sections, Logic(sections.logic.decisions)
        self.variables = len(sections.verdicts.observable_of)
        self._node = cache(partial(self.logic.given, values=fixed or {}))
        self._rounding, self._is_rounded = rounding, cache(_has_rounded_rotations)
        self._pieces = cache(partial(_pieces, rounding))
        self.included = cache(_included_observables)
        self._plain_change = cache(self._through_plain_section)
        self._plain_number = cache(self._number_if_plain)
        self._plain_sections: dict[tuple[Item, ...], int] = {}
        self._plain_layers: list[tuple[Item, ...]] = []
        self._lengths = count(self.variables)
        self._bystanders = Bystanders(sections.all)

    def begin(self, term: Term, where: int = TRUE) -> Cases:
        self._lengths = count(self.variables)
        return Cases({only(term): where} if where else {})

    def through_layers(self, section: Section, layers: Iterable[Layer], cases: Cases) -> Cases:
        """Returns the cases before some of a section's layers, which are given from the last."""
        for layer in layers:
            if not cases.is_open:
                break
            cases = self._through_layer(section.conditions, layer, cases)
        return cases

    def through_section(self, section: Section, cases: Cases) -> Cases:
        """Returns the cases before a section, which may be skipped, or be a wait of any length."""
        logic, guard = self.logic, self._node(section.guard)
        if not (guard and section.layers):
            return cases
        inside, outside = self._split(cases.sums, guard)
        if not any(map(pauli_sums.is_open, inside)):
            return cases
        own = Cases(inside, logic.both(cases.flips, guard))
        own = self.through_wait(section, own) if section.varies else self._one_pass(section, own)
        flips = logic.either(own.flips, logic.without(cases.flips, guard))
        return Cases(self._joined(outside, own.sums), flips)

    def past_bystanders(self, place: int, cases: Cases) -> tuple[int, Cases]:
        """Goes back from the end of a section, past all that leaves the parity alone.

        Returns the first section that may change it, or -1, and the cases at that section's end.
        """
        terms, passed = [term for pauli_sum in cases.sums for term, _ in pauli_sum], 0
        while place >= 0:
            candidates = self._bystanders.ending_with(place)
            found = next((own for own in candidates if own.leaves_alone(terms, passed)), None)
            if found is None:
                break
            place, passed = found.first - 1, passed + (found.results or 0)
        return place, self.changed(cases, partial(_before_zeros, passed)) if passed else cases

    def through_wait(self, section: Section, cases: Cases) -> Cases:
        """Returns the cases before one or more passes. It follows passes until they repeat."""
        by_length: dict[Hashable, Cases] = {}
        drift = self._rounding.drift
        while (cases := self._one_pass(section, cases)).key not in by_length:
            by_length[cases.key] = cases
            if len(by_length) > _LONGEST_PERIOD:
                raise TooManyTermsError
        if self._rounding.drift > drift:
            self._rounding.drift = math.inf
        return reduce(self._either_length, by_length.values())

    def at_start(self, cases: Cases) -> Cases:
        """Returns the parity's mean in each case. It is fixed where that is ONE."""
        return self.changed(cases, pauli_sums.in_ground_state)

    def random_paths(self, means: Cases) -> int:
        random = (where for mean, where in means.sums.items() if mean != ONE)
        return reduce(self.logic.either, random, FALSE)

    def depends_on_lengths(self, node: int) -> bool:
        return self.logic[node][0] >= self.variables

    def changed(self, cases: Cases, change: _Change) -> Cases:
        return self.gathered(
            ((change(own), where) for own, where in cases.sums.items()), cases.flips
        )

    def gathered(self, sums: Iterable[tuple[PauliSum, int]], flips: int) -> Cases:
        """Joins equal sums. A single product gives its sign to `flips`, so more are equal."""
        joined = dict[PauliSum, int]()
        for pauli_sum, where in sums:
            if len(pauli_sum) == 1 and next(iter(pauli_sum))[1] == -1:
                pauli_sum, flips = pauli_sums.negated(pauli_sum), self.logic.differ(flips, where)
            if where:
                joined[pauli_sum] = self.logic.either(joined.get(pauli_sum, FALSE), where)
        if len(joined) > MAX_CASES:
            raise TooManyTermsError
        return Cases(joined, flips)

    def _either_length(self, first: Cases, second: Cases) -> Cases:
        logic = self.logic
        is_first = logic.variable(next(self._lengths))
        sums = self._joined(
            self._split(first.sums, is_first)[0], self._split(second.sums, is_first)[1]
        )
        return Cases(sums, logic.choose(is_first, first.flips, second.flips))

    def _split(
        self, sums: Mapping[PauliSum, int], condition: int
    ) -> tuple[Mapping[PauliSum, int], Mapping[PauliSum, int]]:
        """Returns the sums where the condition is 1, and where it is 0."""
        if condition == TRUE:
            return sums, {}
        inside = {own: self.logic.both(where, condition) for own, where in sums.items()}
        outside = {own: self.logic.differ(where, inside[own]) for own, where in sums.items()}
        return _without_empty(inside), _without_empty(outside)

    def _joined(
        self, first: Mapping[PauliSum, int], second: Mapping[PauliSum, int]
    ) -> Mapping[PauliSum, int]:
        return self.gathered([*first.items(), *second.items()], FALSE).sums

    def _one_pass(self, section: Section, cases: Cases) -> Cases:
        is_rounded = self._rounding.is_on and self._is_rounded(section)
        number = None if is_rounded else self._plain_number(section)
        if number is None or self._is_added_to(section, cases):
            cases = self._through_items(section.conditions, section.rolled, cases)
        else:
            change = partial(self._through_plain_term, number)
            cases = self.changed(cases, lambda pauli_sum: mapped(pauli_sum, change))
        if section.zeros:
            cases = self.changed(cases, partial(_before_zeros, section.zeros))
        return cases

    def _is_added_to(self, section: Section, cases: Cases) -> bool:
        """Returns whether the section adds to an observable that is part of the parity."""
        included, terms = self.included(section), (t for own in cases.sums for t, _ in own)
        return any(included & (term.results_of | term.pauli_targets_of) for term in terms)

    def _number_if_plain(self, section: Section) -> int | None:
        """Sections with the same layers and no condition get one number, and share their work."""
        if section.conditionals:
            return None
        if section.rolled not in self._plain_sections:
            self._plain_sections[section.rolled] = len(self._plain_layers)
            self._plain_layers.append(section.rolled)
        return self._plain_sections[section.rolled]

    def _through_plain_term(self, number: int, term: Term) -> PauliSum:
        before = self._plain_change(number, term.parity)
        return frozenset((term._replace(parity=own.parity), factor) for own, factor in before)

    def _through_plain_section(self, number: int, parity: Parity) -> PauliSum:
        before = self._through_items(
            {}, self._plain_layers[number], Cases({only(Term(parity)): TRUE})
        )
        (pauli_sum,) = before.sums
        return pauli_sums.negated(pauli_sum) if before.flips else pauli_sum

    def _through_items(
        self, conditions: Mapping[Formula, int], items: Sequence[Item], cases: Cases
    ) -> Cases:
        """A loop is followed until the cases repeat, and its further periods are left out."""
        for item in reversed(items):
            if not cases.is_open:
                break
            if isinstance(item, int):
                cases = self._through_layer(conditions, self._sections.layers[item], cases)
                continue
            left, seen = item.count, dict[Hashable, int]()
            drift = self._rounding.drift
            while left:
                if period := seen.setdefault(cases.key, left) - left:
                    if self._rounding.drift > drift:  # no period adds more than all passes so far
                        self._rounding.drift += (self._rounding.drift - drift) * (left // period)
                    left, seen = left % period, {}
                    continue
                cases, left = self._through_items(conditions, item.body, cases), left - 1
        return cases

    def _through_layer(
        self, conditions: Mapping[Formula, int], layer: Layer, cases: Cases
    ) -> Cases:
        for formula, played, unplayed in reversed(self._pieces(layer)):
            if not formula or all(played(own) == unplayed(own) for own in cases.sums):
                cases = self.changed(cases, played)
                continue
            inside, outside = self._split(cases.sums, self._node(conditions[formula]))
            before = [(played(own), where) for own, where in inside.items()]
            before += [(unplayed(own), where) for own, where in outside.items()]
            cases = self.gathered(before, cases.flips)
        return cases


def parity_of(annotation: Annotation, layer: Layer) -> Parity:
    """Returns the results that a detector or an observable reads, from the end of its layer."""
    look_backs = ({back} for back in annotation.after(layer.results).look_backs)
    return Parity(frozenset(), frozenset(reduce(xor, look_backs, set[int]())))


def _without_empty(sums: Mapping[PauliSum, int]) -> dict[PauliSum, int]:
    return {pauli_sum: where for pauli_sum, where in sums.items() if where}


def _included_observables(section: Section) -> frozenset[int]:
    return frozenset().union(*map(included_observables, section.layers.counts()))


def _has_rounded_rotations(section: Section) -> bool:
    layers = section.layers.counts()
    return any(statement.operation.is_rounded for layer in layers for statement in layer.statements)


def _before_zeros(zeros: int, pauli_sum: PauliSum) -> PauliSum:
    def change(term: Term) -> PauliSum:
        look_backs = frozenset(back - zeros for back in term.parity.look_backs if back > zeros)
        return only(term._replace(parity=term.parity._replace(look_backs=look_backs)))

    return mapped(pauli_sum, change)


def _pieces(rounding: Rounding, layer: Layer) -> Sequence[_Piece]:
    def kind(statement: Statement) -> tuple[Formula | None, bool, bool]:
        return statement.formula, statement.operation.is_non_clifford, statement.has_pauli_targets

    pieces = []
    for (formula, is_rotation, is_target), run in groupby(without_noise(layer.statements), kind):
        statements = list(run)
        if is_rotation:
            change = partial(_before_rotations, rounding, statements)
            pieces.append(_Piece(formula, change, lambda same: same))
        elif is_target:
            change = partial(_with_pauli_targets, statements)
            pieces.append(_Piece(None, change, change))
        else:
            played = Passage((own.operation, own.look_back) for own in statements)
            left = (own.operation.unplayed() for own in statements if formula)
            unplayed = Passage((operation, 0) for operation in left if operation)
            pieces.append(_Piece(formula, partial(_before, played), partial(_before, unplayed)))
    if layer.includes:
        added = dict[int, frozenset[int]]()
        for include in layer.includes:
            k = include.statement.observable or 0
            added[k] = added.get(k, frozenset()) ^ parity_of(include, layer).look_backs
        pieces.append(_Piece(None, partial(_with_results, added), partial(_with_results, added)))
    return pieces


def _before(passage: Passage, pauli_sum: PauliSum) -> PauliSum:
    """A product that a measurement or a reset makes random has a mean of 0, and drops out."""

    def change(term: Term) -> PauliSum:
        if (found := passage.before(term.parity)) is None:
            return ZERO
        parity, is_flipped = found
        return only(Term(parity, *term[1:]), -1 + 0j if is_flipped else 1 + 0j)

    return mapped(pauli_sum, change)


def _before_rotations(rounding: Rounding, gates: list[Statement], pauli_sum: PauliSum) -> PauliSum:
    touched = {qubit for term, _ in pauli_sum for qubit, _ in term.parity.paulis}
    for gate in reversed(gates):
        for qubits, group in zip(gate.qubits[::-1], gate.operation.groups[::-1], strict=True):
            if touched.isdisjoint(qubits):
                continue
            touched.update(qubits)
            rotation = gate.operation
            if rounding.is_on and rotation.is_rounded:
                if rotation.name == "U3" or not pauli_sums.commutes(pauli_sum, group):
                    rounding.drift += distance_to_clifford(rotation.angles)
                rotation = replace(rotation, angles=nearest_clifford(rotation.angles))
            for axis, angle in reversed(rotation.pauli_rotations(group)):
                pauli_sum = pauli_sums.before_rotation(pauli_sum, axis, angle)
    return pauli_sum


def _with_pauli_targets(includes: list[Statement], pauli_sum: PauliSum) -> PauliSum:
    def change(term: Term) -> PauliSum:
        own = (each for each in includes if each.observable in term.pauli_targets_of)
        targets = (group for include in own for group in include.operation.groups)
        return only(term._replace(parity=times_paulis(term.parity, targets)))

    return mapped(pauli_sum, change)


def _with_results(added: Mapping[int, frozenset[int]], pauli_sum: PauliSum) -> PauliSum:
    def change(term: Term) -> PauliSum:
        own = (added[k] for k in term.results_of if k in added)
        parity = term.parity._replace(look_backs=reduce(xor, own, term.parity.look_backs))
        return only(term._replace(parity=parity))

    return mapped(pauli_sum, change)
