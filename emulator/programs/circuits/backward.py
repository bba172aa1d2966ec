"""Follows a parity backwards through a program without noise, on all its paths at once.

The parity splits into cases where a condition changes it, and cases join again where they agree. So
the work is proportional to the layers that the parity crosses, and not to the number of paths.
"""

import math
from bisect import bisect_left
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
from emulator.programs.circuits.kept_paths import KeptPaths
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
from emulator.programs.circuits.tasks.tracing import TaskIndex, at_end_of_task, before_task
from emulator.programs.circuits.tracing import Parity, Passage, times_paulis
from emulator.programs.circuits.unrolling import Sections

MAX_CASES = 4096
_LONGEST_PERIOD = 64  # passes of a wait, within which a parity must come back to itself

_Change = Callable[[PauliSum], PauliSum]


class Cases(NamedTuple):
    """Holds what a parity comes to at one moment. Each int is a node of the tracer's logic."""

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
    results: int = 0
    adds_to_observables: bool = False


class _Setting(NamedTuple):
    """Says how one pass of a section is followed."""

    conditions: Mapping[Formula, int]
    is_forgotten: bool = False  # a later attempt undoes what it adds to observables


class Tracer:
    """Follows parities through a program's sections.

    Its `logic` has the program's variables, and further ones that stand for a wait's length.
    With `has_no_noise`, only a condition on named bits makes an attempt fail. Its methods raise
    TooManyTermsError and TooIntricateError.
    """

    def __init__(self, sections: Sections, rounding: Rounding, has_no_noise: bool = False) -> None:
        self._sections, self.logic = sections, Logic(sections.logic.decisions)
        purposes = sections.verdicts.observable_of
        self.variables, self._kept = len(purposes), KeptPaths(sections.all, self.logic)
        orders = {n for n, purpose in enumerate(purposes) if purpose is None and has_no_noise}
        fixed = dict.fromkeys(orders - self._kept.conditional_orders, 0)
        self.node = cache(partial(self.logic.given, values=fixed)) if fixed else lambda same: same
        self._bits = {n for n, purpose in enumerate(purposes) if isinstance(purpose, str)}
        self._reads_bits: dict[int, bool] = {FALSE: False, TRUE: False}
        self._lost_value: int | None = None
        self._rounding, self._is_rounded = rounding, cache(_has_rounded_rotations)
        self._pieces = cache(partial(_pieces, rounding))
        self.included = cache(_included_observables)
        self._plain_change = cache(self._through_plain_section)
        self._plain_number = cache(self._number_if_plain)
        self._plain_sections: dict[tuple[Item, ...], int] = {}
        self._plain_layers: list[tuple[Item, ...]] = []
        self._lengths = count(self.variables)
        self._bystanders = Bystanders(sections.all)
        self._tasks = sections.graph and TaskIndex(sections, sections.graph)

    @property
    def has_bits(self) -> bool:
        return bool(self._bits)

    def begin(self, term: Term, where: int = TRUE, lost_value: int | None = None) -> Cases:
        """Begins to follow a parity that is played where the node `where` is 1.

        With no `lost_value`, each named bit may be 0 or 1, as a verdict may. With one, each bit is
        its result, and the parity has that value wherever it is not played or its shot is lost.
        """
        self._lengths, self._lost_value = count(self.variables), lost_value
        cases = Cases({only(term): where} if where else {})
        return cases if lost_value is None else self._with_lost(cases, self.logic.opposite(where))

    def is_open(self, cases: Cases) -> bool:
        """Returns whether earlier sections can still change the cases."""
        if cases.is_open or self._lost_value is None:
            return cases.is_open
        # An earlier check may yet discard all shots in which the parity is random.
        return [*cases.sums] != [ONE] or cases.flips > TRUE

    def reads_bits(self, node: int) -> bool:
        """Returns whether a node depends on any named bit."""
        known, left = self._reads_bits, [node]
        while left:
            variable, *children = self.logic[left[-1]]
            if left[-1] not in known and (unknown := [n for n in children if n not in known]):
                left += unknown
            else:
                reads = variable in self._bits or any(known[child] for child in children)
                known.setdefault(left.pop(), reads)
        return known[node]

    def through_layers(
        self, section: Section, layers: Sequence[Layer], end: int, cases: Cases
    ) -> Cases:
        """Returns the cases before a section's `layers`, given those before the one at `end`."""
        return self._through_unrolled(section, _Setting(section.conditions), layers, end, cases)

    def through_section(self, section: Section, cases: Cases) -> Cases:
        """Returns the cases before a section, which may be skipped, or be a wait of any length."""
        if section.ends_task:
            return self._mapped(cases, partial(at_end_of_task, section.task or 0))
        if section.imports is not None:
            return self._mapped(cases, partial(before_task, section.imports))
        guard = self.node(section.guard)
        sets_bits = self._lost_value is not None and _bears_on_bits(section)
        if not (guard and (section.layers or sets_bits)):
            return cases

        def through(inside: Cases) -> Cases:
            if sets_bits:
                inside = self._before_end(section, inside, guard)
            elif not inside.is_open:
                return inside
            return (
                self.through_wait(section, inside)
                if section.varies
                else self._one_pass(section, inside)
            )

        return self.only_where(guard, cases, through)

    def only_where(self, where: int, cases: Cases, change: Callable[[Cases], Cases]) -> Cases:
        """Returns the cases, with a change to just those paths on which the node `where` is 1."""
        if where <= TRUE:
            return change(cases) if where else cases
        logic, (inside, outside) = self.logic, self._split(cases.sums, where)
        before = Cases(inside, logic.both(cases.flips, where))
        if (after := change(before)) is before:
            return cases
        flips = logic.either(after.flips, logic.without(cases.flips, where))
        return Cases(self._joined(outside, after.sums), flips)

    def forgotten(self, section: Section) -> int:
        """Returns where a later attempt undoes what the section adds to observables."""
        guards = (self.node(attempt.next_guard or FALSE) for attempt in section.attempts)
        return reduce(self.logic.either, guards, FALSE)

    def given(self, cases: Cases, variable: int, value: int) -> Cases:
        """Returns the cases where a variable has that value."""
        given = partial(self.logic.given, values={variable: value})
        return self.gathered(
            ((pauli_sum, given(at)) for pauli_sum, at in cases.sums.items()), given(cases.flips)
        )

    def chosen_by(
        self, sign: Callable[[Term], Term], if_zero: Cases, if_one: Cases
    ) -> tuple[Cases, bool]:
        """Returns the cases that are one or the other, as a parity that `sign` adds decides.

        It also returns whether that parity only flips them, on some path.
        """
        logic, sums, only_flips = self.logic, [], False
        differs = logic.differ(if_zero.flips, if_one.flips)
        for first, where_first in if_zero.sums.items():
            for second, where_second in if_one.sums.items():
                both = logic.both(where_first, where_second)
                for signed, where in (
                    (second, logic.without(both, differs)),
                    (pauli_sums.negated(second), logic.both(both, differs)),
                ):
                    if where:
                        sums.append((pauli_sums.chosen_by(sign, first, signed), where))
                        only_flips |= bool(first) and first == pauli_sums.negated(signed)
        return self.gathered(sums, if_zero.flips), only_flips

    def past_bystanders(self, place: int, cases: Cases) -> tuple[int, Cases]:
        """Goes back from the end of a section, past all that leaves the parity alone.

        Returns the first section that may change it, or -1, and the cases at that section's end.
        """
        terms, passed = [term for pauli_sum in cases.sums for term, _ in pauli_sum], 0
        while (place := self.past_other_tasks(place, cases)) >= 0 and self._lost_value is None:
            candidates = self._bystanders.ending_with(place)
            found = next(
                (candidate for candidate in candidates if candidate.leaves_alone(terms, passed)),
                None,
            )
            if found is None:
                break
            place, passed = found.first - 1, passed + (found.results or 0)
        return place, self.changed(cases, partial(_before_zeros, passed)) if passed else cases

    def past_other_tasks(self, place: int, cases: Cases, has_feedback: bool = False) -> int:
        """Returns the same place, or from a task's end that of the next task which matters.

        With `has_feedback`, so does a task that asks for a verdict on which the cases depend.
        """
        section = self._sections.all[place]
        if place < 0 or not (self._tasks and section.ends_task) or self._lost_value is not None:
            return place
        nodes = (cases.flips, *cases.sums.values()) if has_feedback else ()
        variables = (variable for node in nodes for variable in self.logic.variables_of(node))
        terms = (term for pauli_sum in cases.sums for term, _ in pauli_sum)
        return self._tasks.latest(section.task or 0, terms, variables)

    def _mapped(self, cases: Cases, change: Callable[[Term], PauliSum]) -> Cases:
        return self.changed(cases, lambda pauli_sum: mapped(pauli_sum, change))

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
        if self._lost_value is not None:  # a bit's variable is 0 where nothing has set it
            unset = partial(self.logic.given, values=dict.fromkeys(self._bits, 0))
            cases = self.gathered(
                ((pauli_sum, unset(at)) for pauli_sum, at in cases.sums.items()), unset(cases.flips)
            )
        return self.changed(cases, pauli_sums.in_ground_state)

    def paths_with(self, means: Cases, value: int) -> int:
        """Returns the paths on which the parity is fixed at that value."""
        fixed = means.sums.get(ONE, FALSE)
        return (
            self.logic.both(fixed, means.flips) if value else self.logic.without(fixed, means.flips)
        )

    def random_paths(self, means: Cases) -> int:
        random = (where for mean, where in means.sums.items() if mean != ONE)
        return reduce(self.logic.either, random, FALSE)

    def depends_on_lengths(self, node: int) -> bool:
        return self.logic[node][0] >= self.variables

    def changed(self, cases: Cases, change: _Change) -> Cases:
        return self.gathered(
            ((change(pauli_sum), where) for pauli_sum, where in cases.sums.items()), cases.flips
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
        return self._either_case(self.logic.variable(next(self._lengths)), first, second)

    def _either_case(self, condition: int, if_one: Cases, if_zero: Cases) -> Cases:
        if if_one == if_zero:
            return if_one
        sums = self._split(if_one.sums, condition)[0], self._split(if_zero.sums, condition)[1]
        return Cases(self._joined(*sums), self.logic.choose(condition, if_one.flips, if_zero.flips))

    def _split(
        self, sums: Mapping[PauliSum, int], condition: int
    ) -> tuple[Mapping[PauliSum, int], Mapping[PauliSum, int]]:
        """Returns the sums where the condition is 1, and where it is 0."""
        if condition == TRUE:
            return sums, {}
        inside = {pauli_sum: self.logic.both(where, condition) for pauli_sum, where in sums.items()}
        outside = {
            pauli_sum: self.logic.differ(where, inside[pauli_sum])
            for pauli_sum, where in sums.items()
        }
        return _without_empty(inside), _without_empty(outside)

    def _joined(
        self, first: Mapping[PauliSum, int], second: Mapping[PauliSum, int]
    ) -> Mapping[PauliSum, int]:
        return self.gathered([*first.items(), *second.items()], FALSE).sums

    def _with_lost(self, cases: Cases, lost: int) -> Cases:
        logic, (_, kept) = self.logic, self._split(cases.sums, lost)
        flips = logic.choose(lost, TRUE if self._lost_value else FALSE, cases.flips)
        return self.gathered([*kept.items(), (ONE, lost)], flips)

    def _before_end(self, section: Section, cases: Cases, guard: int) -> Cases:
        """Returns the cases before a section's checks, and the definitions at its end."""
        cases = self._before_definitions(section, None, cases)
        return self._with_lost(
            cases, self.logic.both(guard, self.node(self._kept.lost_at_end(section)))
        )

    def _before_definitions(self, section: Section, store: int | None, cases: Cases) -> Cases:
        for variable, node, after in reversed(section.definitions):
            if after == store:
                if_zero, if_one = (self.given(cases, variable, value) for value in (0, 1))
                cases = self._either_case(self.node(node), if_one, if_zero)
        return cases

    def _before_result(self, section: Section, place: int, cases: Cases) -> Cases:
        """Replaces a named bit's variable in the cases by the latest result, at `place`."""
        store = bisect_left(section.stores, place, key=lambda stored: stored.place)
        if store == len(section.stores) or section.stores[store].place != place:
            return cases
        cases = self._before_definitions(section, store, cases)
        if_zero, if_one = (self.given(cases, section.stores[store].variable, v) for v in (0, 1))
        return (
            cases if if_zero == if_one else self.chosen_by(_times_latest_result, if_zero, if_one)[0]
        )

    def _through_unrolled(
        self, section: Section, setting: _Setting, layers: Sequence[Layer], end: int, cases: Cases
    ) -> Cases:
        follows_stores = self._lost_value is not None and bool(section.stores)
        results = sum(layer.results for layer in layers[:end]) if follows_stores else 0
        for layer in (layers[number] for number in range(end - 1, -1, -1)):
            if not self.is_open(cases):
                break
            for piece in reversed(self._pieces(layer)):
                if follows_stores and piece.results:
                    cases = self._before_result(section, results - 1, cases)
                    results -= piece.results
                cases = self._through_piece(setting, piece, cases)
        return cases

    def _one_pass(self, section: Section, cases: Cases) -> Cases:
        forgotten = self.forgotten(section) if self._is_added_to(section, cases) else FALSE
        for is_forgotten, where in ((True, forgotten), (False, self.logic.opposite(forgotten))):
            setting = _Setting(section.conditions, is_forgotten)
            cases = self.only_where(where, cases, partial(self._one_pass_as, section, setting))
        return cases

    def _one_pass_as(self, section: Section, setting: _Setting, cases: Cases) -> Cases:
        is_rounded = self._rounding.is_on and self._is_rounded(section)
        number = None if is_rounded else self._plain_number(section)
        if self._lost_value is not None and section.stores:
            layers = [*section.layers]
            cases = self._through_unrolled(section, setting, layers, len(layers), cases)
        elif number is None or self._is_added_to(section, cases):
            cases = self._through_items(setting, section.rolled, cases)
        else:
            cases = self._mapped(cases, partial(self._through_plain_term, number))
        if section.zeros:
            cases = self.changed(cases, partial(_before_zeros, section.zeros))
        return cases

    def _is_added_to(self, section: Section, cases: Cases) -> bool:
        """Returns whether the section adds to an observable that is part of the parity."""
        included, terms = (
            self.included(section),
            (t for pauli_sum in cases.sums for t, _ in pauli_sum),
        )
        return any(included & (term.results_of | term.pauli_targets_of) for term in terms)

    def _number_if_plain(self, section: Section) -> int | None:
        """Numbers a section with no condition. Sections with equal layers share number and work."""
        if section.conditionals:
            return None
        if section.rolled not in self._plain_sections:
            self._plain_sections[section.rolled] = len(self._plain_layers)
            self._plain_layers.append(section.rolled)
        return self._plain_sections[section.rolled]

    def _through_plain_term(self, number: int, term: Term) -> PauliSum:
        before = self._plain_change(number, term.parity)
        return frozenset(
            (term._replace(parity=earlier.parity), factor) for earlier, factor in before
        )

    def _through_plain_section(self, number: int, parity: Parity) -> PauliSum:
        before = self._through_items(
            _Setting({}), self._plain_layers[number], Cases({only(Term(parity)): TRUE})
        )
        (pauli_sum,) = before.sums
        return pauli_sums.negated(pauli_sum) if before.flips else pauli_sum

    def _through_items(self, setting: _Setting, items: Sequence[Item], cases: Cases) -> Cases:
        """Follows the cases back through loops, skipping the periods after the cases repeat."""
        for item in reversed(items):
            if not cases.is_open:
                break
            if isinstance(item, int):
                for piece in reversed(self._pieces(self._sections.layers[item])):
                    cases = self._through_piece(setting, piece, cases)
                continue
            left, seen = item.count, dict[Hashable, int]()
            drift = self._rounding.drift
            while left:
                if period := seen.setdefault(cases.key, left) - left:
                    if self._rounding.drift > drift:  # no period adds more than all passes so far
                        self._rounding.drift += (self._rounding.drift - drift) * (left // period)
                    left, seen = left % period, {}
                    continue
                cases, left = self._through_items(setting, item.body, cases), left - 1
        return cases

    def _through_piece(self, setting: _Setting, piece: _Piece, cases: Cases) -> Cases:
        formula, played, unplayed, _, adds_to_observables = piece
        if adds_to_observables and setting.is_forgotten:
            return cases
        if not formula or all(played(pauli_sum) == unplayed(pauli_sum) for pauli_sum in cases.sums):
            return self.changed(cases, played)
        inside, outside = self._split(cases.sums, self.node(setting.conditions[formula]))
        before = [(played(pauli_sum), where) for pauli_sum, where in inside.items()]
        before += [(unplayed(pauli_sum), where) for pauli_sum, where in outside.items()]
        return self.gathered(before, cases.flips)


def parity_of(annotation: Annotation, layer: Layer) -> Parity:
    """Returns the results that a detector or an observable reads, from the end of its layer."""
    look_backs = ({back} for back in annotation.after(layer.results).look_backs)
    return Parity(frozenset(), frozenset(reduce(xor, look_backs, set[int]())))


def _bears_on_bits(section: Section) -> bool:
    return bool(section.stores or section.definitions or section.checks or section.order)


def _times_latest_result(term: Term) -> Term:
    return term._replace(parity=term.parity._replace(look_backs=term.parity.look_backs ^ {1}))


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
    def kind(statement: Statement) -> tuple[Formula | None, bool, bool, int]:
        """Returns the key that groups statements into pieces. A write to a named bit is alone."""
        is_rotation, write = (
            statement.operation.is_non_clifford,
            next(writes) if statement.into else 0,
        )
        return statement.formula, is_rotation, statement.has_pauli_targets, write

    pieces, writes = [], count(1)
    for (formula, is_rotation, is_target, _), run in groupby(without_noise(layer.statements), kind):
        statements = list(run)
        if is_rotation:
            change = partial(_before_rotations, rounding, statements)
            pieces.append(_Piece(formula, change, lambda same: same))
        elif is_target:
            change = partial(_with_pauli_targets, statements)
            pieces.append(_Piece(None, change, change, adds_to_observables=True))
        else:
            played = Passage((statement.operation, statement.look_back) for statement in statements)
            left = (statement.operation.unplayed() for statement in statements if formula)
            unplayed = Passage((operation, 0) for operation in left if operation)
            results = sum(statement.results for statement in statements)
            pieces.append(
                _Piece(formula, partial(_before, played), partial(_before, unplayed), results)
            )
    if layer.includes:
        added = dict[int, frozenset[int]]()
        for include in layer.includes:
            k = include.statement.observable or 0
            added[k] = added.get(k, frozenset()) ^ parity_of(include, layer).look_backs
        change = partial(_with_results, added)
        pieces.append(_Piece(None, change, change, adds_to_observables=True))
    return pieces


def _before(passage: Passage, pauli_sum: PauliSum) -> PauliSum:
    """Returns a sum before a passage. A product that it makes random has mean 0, and drops out."""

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
        matching = (include for include in includes if include.observable in term.pauli_targets_of)
        targets = (group for include in matching for group in include.operation.groups)
        return only(term._replace(parity=times_paulis(term.parity, targets)))

    return mapped(pauli_sum, change)


def _with_results(added: Mapping[int, frozenset[int]], pauli_sum: PauliSum) -> PauliSum:
    def change(term: Term) -> PauliSum:
        look_backs = (added[k] for k in term.results_of if k in added)
        parity = term.parity._replace(look_backs=reduce(xor, look_backs, term.parity.look_backs))
        return only(term._replace(parity=parity))

    return mapped(pauli_sum, change)
