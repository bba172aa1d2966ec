"""Finds what a circuit's observables are without noise, and which of them can be decoded.

An observable is followed backwards in two ways. *As played*, each verdict may be 0 or 1, and that
shows on which paths the observable has an error model. *With feedback*, each verdict is the parity
of its own results, and that shows whether every noiseless shot gives the observable one value.
"""

from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import cache, cached_property, partial
from typing import NamedTuple, NoReturn, TypeAlias

from emulator.circuit.tree import Circuit
from emulator.common.errors import InputError
from emulator.common.logic import FALSE, TRUE, TooIntricateError
from emulator.programs.circuits import pauli_sums
from emulator.programs.circuits.backward import Cases, Tracer
from emulator.programs.circuits.components import Components
from emulator.programs.circuits.expected import UNPROVED
from emulator.programs.circuits.forward import ForwardProofs
from emulator.programs.circuits.pauli_sums import NOTHING, ZERO, PauliSum, Term, TooManyTermsError
from emulator.programs.circuits.rounding import Rounding
from emulator.programs.circuits.sections import Section
from emulator.programs.circuits.unrolling import Sections


class _Finding(NamedTuple):
    """Holds what following one observable has shown. Each int is a node of the tracer's logic."""

    random: int  # the paths on which it is random
    ones: int  # of the others, those on which it is 1
    correctors: frozenset[int] = frozenset()  # the random verdicts whose Pauli gates flip it

    @property
    def value(self) -> int | None:
        return None if self.random or self.ones > TRUE else int(self.ones == TRUE)


_RANDOM = _Finding(TRUE, FALSE)
_Findings: TypeAlias = tuple[_Finding | None, _Finding]  # as played, and with feedback


class Observables:
    """Finds which observables are scored, and which are decoded.

    Without noise, only a condition on named bits makes an attempt fail or discards a shot. An
    observable is scored if it has one value in all shots that are kept.

    Attributes:
        values: The value of each observable that is scored by its results alone.
        with_pauli_targets: Those whose errors include flips of Pauli targets, as in Stim. The
            Pauli targets of any other only tell the decoder what counts as its flip.
        fixed_with_targets: Those of them that have one value, counting their Pauli targets.
        flipped_by: The variables on which each one's value depends as played, with named bits.
        borrowed: Each observable that is decoded, with the verdicts whose randomness it shares.
            One that only feedback makes certain is random as played, exactly as those verdicts
            are. Its error model must then have what makes theirs certain.
    """

    def __init__(
        self, circuit: Circuit, sections: Sections, forward: ForwardProofs, rounding: Rounding
    ) -> None:
        self._circuit, self._sections, self._forward = circuit, sections, forward
        self._tracer = Tracer(sections, rounding, has_no_noise=True)
        self._rounding = rounding
        self._places: dict[int, list[int]] = {k: [] for k in range(circuit.observables)}
        self._first_results: dict[int, int] = {}  # by observable, the first section that adds any
        for place, section in enumerate(sections.all):
            if not section.attempts or self._tracer.node(section.guard):
                for k in self._tracer.included(section):
                    self._places[k].append(place)
                for layer in section.layers.counts():
                    for include in (
                        annotation for annotation in layer.includes if annotation.offsets
                    ):
                        self._first_results.setdefault(include.statement.observable or 0, place)
        self._constants: dict[int, int] = {}  # the parities of results that never vary
        self._findings: dict[Hashable, _Finding] = {}  # as played, from each `_moment` back
        self._pauli_targets = cache(self._find_pauli_targets)
        self._coins = set[int]()  # the observables that are random on every path
        self._leaves_coins_free = self._uses_amplitudes = False
        self.values: dict[int, int] = {}
        self.with_pauli_targets: list[int] = []
        self.fixed_with_targets: list[int] = []
        self.borrowed: dict[int, list[int]] = {}
        self.flipped_by: dict[int, set[int]] = {}
        self._asked = {k for ask in sections.verdicts.asks for k in ask.observables}
        self._with_targets = {include.observable for include in circuit.pauli_targets}
        for k in sorted(self._places, key=lambda k: self._places[k][-1:]):
            self._add(k)
        self.values = dict(sorted(self.values.items()))
        self.borrowed = dict(sorted(self.borrowed.items()))

    @property
    def constants(self) -> dict[int, int]:
        """The value of each observable whose results have one parity in every noiseless shot."""
        return self._constants

    def _add(self, k: int) -> None:
        results = Term(NOTHING, frozenset({k}))
        played, noiseless = self._exact_or_rounded(partial(self._both_findings, k, results))
        if noiseless.value is not None:
            self._constants[k] = noiseless.value
        if played and played.random == TRUE:
            self._coins.add(k)
        is_used, is_scored = k in self._asked or k in self._constants, k in self._constants
        if k in self._with_targets:
            is_random = played is None or played.random != FALSE
            whole = results._replace(pauli_targets_of=frozenset({k}))
            if is_used and is_random:
                played, _ = self._exact_or_rounded(lambda: (self._as_played(k, whole), _RANDOM))
            else:
                self.with_pauli_targets.append(k)
                played, noiseless = self._exact_or_rounded(partial(self._both_findings, k, whole))
                if is_scored := noiseless.value is not None:
                    self.fixed_with_targets.append(k)
        if played and self._tracer.has_bits:
            self.flipped_by[k] = self._tracer.logic.variables_of(played.ones)
        if is_scored and k not in self.with_pauli_targets:
            self.values[k] = self._constants[k]
        # The decoders of tasks track a Pauli frame, which says what flips even a random observable.
        if (is_scored or self._circuit.has_tasks) and (played is None or played.random):
            self.borrowed[k] = sorted(noiseless.correctors)
        elif played and played.random != TRUE:
            self.borrowed[k] = []

    def _exact_or_rounded(self, follow: Callable[[], _Findings]) -> _Findings:
        """Returns the exact circuit's findings, unless the rounded circuit fixes more."""
        rounding, rounded = self._rounding, None
        if rounding.applies:
            with rounding.rounded(), suppress(InputError):
                rounded = follow()
        if rounded is None or not _certainty(rounded):
            return follow()
        if not rounding.settles_parity or rounded[1].value is None:
            with suppress(InputError):
                if _certainty(exact := follow()) >= _certainty(rounded):
                    return exact
        rounding.accept()
        return rounded

    def _both_findings(self, k: int, term: Term) -> _Findings:
        circuit = self._circuit
        needs_model = not circuit.has_tasks or circuit.pauli_targets or circuit.bits
        played = self._as_played(k, term) if needs_model else None
        return played, self._with_feedback(k, term, played)

    def _as_played(self, k: int, term: Term) -> _Finding | None:
        """Follows an observable as played. Returns None if there are too many cases."""
        try:
            return self._follow(k, term, has_feedback=False)
        except (TooManyTermsError, TooIntricateError):
            if self._uses_amplitudes or not self._circuit.rotations:
                return None
        self._uses_amplitudes = True
        return self._as_played(k, term)

    def _with_feedback(self, k: int, term: Term, played: _Finding | None) -> _Finding:
        has_bits = self._tracer.has_bits
        if played and (played.value is not None or not (self._sections.verdicts.asks or has_bits)):
            return played
        try:
            if not has_bits:
                return self._follow(k, term, has_feedback=True)
            if_zero, if_one = (self._follow(k, term, True, lost_value) for lost_value in (0, 1))
            # If both hold, every shot without noise is discarded.
            holding = [
                finding for value, finding in enumerate((if_zero, if_one)) if finding.value == value
            ]
            return holding[0] if len(holding) == 1 else _RANDOM
        except (TooManyTermsError, TooIntricateError):
            may_use_amplitudes = self._circuit.rotations and not self._uses_amplitudes
            if self._leaves_coins_free and not may_use_amplitudes:
                self._refuse(k)
        self._uses_amplitudes |= self._leaves_coins_free
        self._leaves_coins_free = True
        return self._with_feedback(k, term, played)

    def _refuse(self, k: int) -> NoReturn:
        includes = (
            statement for statement in self._circuit.statements if statement.observable == k
        )
        self._circuit.refuse(
            max(include.line for include in includes), f"L{k} is refused: {UNPROVED}"
        )

    def _follow(
        self, k: int, term: Term, has_feedback: bool, lost_value: int | None = None
    ) -> _Finding:
        """Follows an observable backwards. Those that reach the same parity share the rest."""
        tracer, correctors = self._tracer, set[int]()
        if not self._places[k]:
            return _Finding(FALSE, FALSE)
        cases, passed, known = (
            tracer.begin(term, TRUE, lost_value),
            list[tuple[Hashable, int]](),
            None,
        )
        # A later check may discard the shots in which it has another value.
        place = self._places[k][-1] + 1 if lost_value is None else len(self._sections.all)
        while (place := place - 1) >= 0:
            # Feedback may put a verdict's results into a parity that depends on the path.
            if not has_feedback or (len(cases.sums) == 1 and cases.flips <= TRUE):
                place, cases = tracer.past_bystanders(place, cases)
            else:
                place = tracer.past_other_tasks(place, cases, has_feedback)
            if place < 0:
                break
            section = self._sections.all[place]
            if section.asks and not has_feedback and (key := self._moment(k, place, cases)):
                if known := self._findings.get(key):
                    break
                passed.append((key, cases.flips))
            if self._uses_amplitudes and tracer.included(section):
                cases = self._with_proved_results(place, cases)
            cases = tracer.through_section(section, cases)
            if tracer.included(section):
                cases = tracer.changed(cases, partial(self._without_finished, place))
            if not has_feedback:
                cases = tracer.changed(cases, _random_if_small)
            elif section.asks:
                # A forgotten attempt's results are not followed, so its verdicts stay free.
                remembered = tracer.logic.opposite(tracer.forgotten(section))
                cases = tracer.only_where(
                    remembered, cases, partial(self._with_verdicts, section, correctors)
                )
            if len(cases.sums) == 1 and cases.flips <= TRUE and not tracer.is_open(cases):
                break
        if known:
            finding = self._flipped(known, cases.flips)
        else:
            means = tracer.at_start(cases)
            random = tracer.random_paths(means)
            where_one = tracer.logic.without(means.flips, random)
            finding = _Finding(random, where_one, frozenset(correctors))
        self._findings.update((key, self._flipped(finding, flips)) for key, flips in passed)
        return finding

    def _flipped(self, finding: _Finding, flips: int) -> _Finding:
        logic = self._tracer.logic
        return finding._replace(
            ones=logic.without(logic.differ(finding.ones, flips), finding.random)
        )

    def _moment(self, k: int, place: int, cases: Cases) -> Hashable | None:
        """Returns all that decides an observable's course before a section's end, but its sign.

        Returns None unless it is one product there, to which only Pauli targets are yet to come.
        """
        if self._rounding.is_on:  # a finding does not hold the drift on its course
            return None
        if [*cases.sums.values()] != [TRUE] or self._tracer.depends_on_lengths(cases.flips):
            return None
        ((pauli_sum, _),) = cases.sums.items()
        if any(term.results_of or term.imported for term, _ in pauli_sum):
            return None
        earlier = self._places[k][: bisect_right(self._places[k], place)]
        targets = tuple((section, *self._pauli_targets(section).get(k, ())) for section in earlier)
        terms = frozenset((t.parity, bool(t.pauli_targets_of), factor) for t, factor in pauli_sum)
        return place, terms, targets, self._uses_amplitudes

    def _find_pauli_targets(self, place: int) -> dict[int, list[Hashable]]:
        """Returns each observable's Pauli targets in a section, with the operations before them."""
        found = defaultdict[int, list[Hashable]](list)
        for layer in self._sections.all[place].layers.counts():
            others = 0
            for statement in layer.statements:
                if statement.observable is None:
                    others += 1
                else:
                    found[statement.observable].append((layer, others, statement.operation.groups))
        return found

    def _without_finished(self, place: int, pauli_sum: PauliSum) -> PauliSum:
        """Leaves out of a sum the observables to which no earlier section than `place` adds."""

        def shortened(term: Term) -> Term:
            results = (k for k in term.results_of if self._first_results.get(k, place) < place)
            targets = (k for k in term.pauli_targets_of if self._places[k][0] < place)
            return term._replace(results_of=frozenset(results), pauli_targets_of=frozenset(targets))

        return pauli_sums.summed((shortened(term), factor) for term, factor in pauli_sum)

    def _with_proved_results(self, place: int, cases: Cases) -> Cases:
        """Takes from amplitudes what a section adds to an observable that lies wholly within it."""
        proved = self._forward.of(place).observables
        if self._sections.all[place].guard != TRUE or self._sections.all[place].varies:
            return cases

        def change(term: Term) -> PauliSum:
            contained = {k for k in term.results_of if k in proved and self._places[k] == [place]}
            if term.pauli_targets_of or not contained:
                return pauli_sums.only(term)
            if any(proved[k] is None for k in contained):
                # Alone, a random observable only needs some mean that is not +1 or -1.
                is_alone = cases.sums == {
                    pauli_sums.only(Term(NOTHING, frozenset(contained))): TRUE
                }
                return ZERO if is_alone and len(contained) == 1 else pauli_sums.only(term)
            sign = (-1) ** sum(proved[k] or 0 for k in contained)
            return pauli_sums.only(
                term._replace(results_of=term.results_of - contained), complex(sign)
            )

        return self._tracer.changed(cases, lambda pauli_sum: pauli_sums.mapped(pauli_sum, change))

    def _with_verdicts(self, section: Section, correctors: set[int], cases: Cases) -> Cases:
        """Puts the parity of each verdict's results in the place of its variable."""
        tracer = self._tracer
        for ask in reversed(section.asks):
            for verdict, variable in zip(ask.observables, ask.variables, strict=True):
                if verdict in self._constants:
                    cases = tracer.given(cases, variable, self._constants[verdict])
                    continue
                if_zero, if_one = (tracer.given(cases, variable, value) for value in (0, 1))
                if if_zero == if_one or (self._leaves_coins_free and self._is_free_coin(verdict)):
                    continue
                cases, only_flips = tracer.chosen_by(
                    partial(_times_results, verdict), if_zero, if_one
                )
                if only_flips:
                    correctors.add(verdict)
        return cases

    def _is_free_coin(self, verdict: int) -> bool:
        """Returns whether a verdict is random, and shares no qubit with any other observable.

        Both its values then occur beside any values of the others, so its variable can stay.
        """
        components, observables = self._components
        return verdict in self._coins and observables[components.of_observable(verdict)] == 1

    @cached_property
    def _components(self) -> tuple[Components, Counter[int]]:
        """The circuit's components, and how many observables each has."""
        components = Components(self._sections, {}, is_whole=False)
        return components, Counter(map(components.of_observable, self._places))


def _times_results(observable: int, term: Term) -> Term:
    return term._replace(results_of=term.results_of ^ {observable})


def _random_if_small(pauli_sum: PauliSum) -> PauliSum:
    """Replaces a sum by ZERO if its coefficients are too small for a mean of 1 or -1."""
    return ZERO if pauli_sums.bound(pauli_sum) < 1 - 1e-6 else pauli_sum


def _certainty(findings: _Findings) -> int:
    """Returns 2 for an observable that can be scored, 1 if it can only be decoded, and else 0."""
    played, noiseless = findings
    if noiseless.value is not None:
        return 2
    return int(played is not None and played.random != TRUE)
