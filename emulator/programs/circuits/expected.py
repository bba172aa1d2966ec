"""Computes the parity that each detector has without noise, on every path of a shot.

Each detector is followed backwards until resets have settled it. In a long run of Clifford layers
with no condition, Stim first settles the detectors that stay within the run.
"""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from itertools import accumulate
from typing import NamedTuple, NoReturn

import numpy as np
import stim
from numpy.typing import NDArray

from emulator.circuit.for_stim import StimWriter, join_circuits
from emulator.circuit.tree import Circuit
from emulator.common.errors import InputError
from emulator.common.logic import FALSE, TRUE, TooIntricateError
from emulator.common.loops import Item, counts, roll, runs, unroll
from emulator.decoding.faults import FaultModel
from emulator.programs.circuits.backward import MAX_CASES, Cases, Tracer, parity_of
from emulator.programs.circuits.forward import ForwardProofs
from emulator.programs.circuits.layers import Annotation, Layer
from emulator.programs.circuits.noise import without_noise
from emulator.programs.circuits.pauli_sums import ZERO, Term, TooManyTermsError
from emulator.programs.circuits.rounding import Rounding
from emulator.programs.circuits.unrolling import TOO_INTRICATE, Sections

Bits = NDArray[np.bool_]
_MANY_DETECTORS = 200  # from which a call to Stim pays
_BY_LENGTH = "this detector's parity depends on the length of a wait; compare two rounds of it"
UNPROVED = (
    f"conditions, T gates or rotations turn it into more than {MAX_CASES:,} different products of "
    "Paulis, so qecloop cannot prove what it gives without noise; let fewer act on its qubits"
)


class Expected(NamedTuple):
    """Holds one pass of a section. Each array has an entry for each of its detectors."""

    always: Bits
    by_condition: dict[int, Bits]  # what each node of the program's logic adds where it is 1


class ExpectedParities(NamedTuple):
    """Holds what all detectors give without noise."""

    by_section: list[list[Expected]]  # with a wait's first pass, and then any later one
    variables: set[int]  # on which some detector's parity depends, if each bit may be 0 or 1


def expected_parities(
    circuit: Circuit, sections: Sections, forward: ForwardProofs, rounding: Rounding
) -> ExpectedParities:
    """Refuses a detector that the processor could not compare with anything."""
    detectors = _Detectors(circuit, sections, forward, rounding)
    by_section = [detectors.of_section(place) for place in range(len(sections.all))]
    return ExpectedParities(by_section, detectors.variables)


class _Detectors:
    """Computes the expected parities of one section after another."""

    def __init__(
        self, circuit: Circuit, sections: Sections, forward: ForwardProofs, rounding: Rounding
    ) -> None:
        self._circuit, self._sections, self._forward = circuit, sections, forward
        self._tracer, self._rounding = Tracer(sections, rounding), rounding
        self._logic = self._tracer.logic
        self._by_stim = cache(self._ask_stim)
        self._layers = cache(lambda section: [*section.layers])
        self._first_detectors = cache(
            lambda section: [0, *accumulate(len(layer.detectors) for layer in section.layers)]
        )
        self._adopted = cache(lambda node: sections.logic.adopt(self._logic, node))
        self.variables = set[int]()
        self._line = 0  # of the detector that is being followed

    def of_section(self, place: int) -> list[Expected]:
        passes = (False, True) if self._sections.all[place].varies else (False,)
        try:
            return [self._expected(*self._pass(place, is_later)) for is_later in passes]
        except TooIntricateError:
            self._circuit.refuse(self._line, TOO_INTRICATE)

    def _pass(self, place: int, is_later: bool) -> tuple[Bits, dict[int, int]]:
        """Returns the parities that are fixed, and by detector the nodes of the others.

        `is_later` chooses the passes of a wait that follow its first.
        """
        section = self._sections.all[place]
        always, is_open = self._settled(place)
        others = {}
        for number in sorted(is_open):
            starts = self._first_detectors(section)
            layer = bisect_right(starts, number) - 1
            detector = self._layers(section)[layer].detectors[number - starts[layer]]
            self._line = detector.statement.line
            follow = partial(self._node_of, place, is_later, layer, detector, number)
            node = self._exact_or_rounded(follow)
            always[number] = node == TRUE
            if node > TRUE:
                others[number] = node
        return always, others

    def _exact_or_rounded(self, follow: Callable[[], int]) -> int:
        """Returns the exact circuit's parity if it is fixed, and else the rounded circuit's."""
        rounding, rounded = self._rounding, None
        if rounding.applies:
            with rounding.rounded(), suppress(InputError):
                rounded = follow()
        if rounded is None:
            return follow()
        if not rounding.settles_parity:
            with suppress(InputError):
                return follow()
        rounding.accept()
        return rounded

    def _node_of(
        self, place: int, is_later: bool, layer: int, detector: Annotation, number: int
    ) -> int:
        """Returns a detector's parity.

        One that crosses too many rotations is proved from amplitudes.
        """
        proofs = self._forward.known(place)
        if proofs is None or number not in proofs.detectors:
            try:
                return self._trace(place, is_later, layer, detector)
            except TooManyTermsError:
                proofs = self._forward.of(place)
        if number not in proofs.detectors:
            self._circuit.refuse(self._line, f"this detector is refused: {UNPROVED}")
        if (parity := proofs.detectors[number]) is None:
            self._refuse_as_random(TRUE)
        return TRUE if parity else FALSE

    def _expected(self, always: Bits, others: dict[int, int]) -> Expected:
        """Splits parities into terms. A verdict that only adds to a parity gets its own term."""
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
        for start, end in runs(unroll(section.layers.map(_is_beyond_stim).items)):
            run = roll(order[start:end])
            count = sum(len(layers[number].detectors) * n for number, n in counts(run).items())
            is_first = place == start == 0
            if _is_beyond_stim(layers[order[start]]) or count < (
                1 if is_first else _MANY_DETECTORS
            ):
                is_open.update(range(first, first + count))
            else:
                always[first : first + count], unsettled = self._by_stim(run, is_first)
                is_open.update(first + detector for detector in unsettled)
            first += count
        return always, is_open

    def _ask_stim(self, layers: tuple[Item, ...], is_first: bool) -> tuple[Bits, set[int]]:
        """Returns Stim's parities for some layers, and the detectors that Stim leaves open.

        Unless the layers are the circuit's first, they start from any state and any record.
        """
        distinct = (self._sections.layers[number] for number in counts(layers))
        statements = {statement for layer in distinct for statement in layer.statements}
        used = {qubit for statement in statements for group in statement.qubits for qubit in group}
        # Stim's work grows with the square of the qubits, so it is given only these.
        writer, qubits = StimWriter(sorted(used)), range(len(used))

        def circuit_of(number: int) -> stim.Circuit:
            layer = self._sections.layers[number]
            lines = [
                writer.line(s.operation, s.look_back)
                for s in without_noise(layer.statements)
                if s.observable is None
            ]
            lines += [writer.line(detector.after(layer.results)) for detector in layer.detectors]
            return stim.Circuit("\n".join([*lines, "TICK"]))

        start = f"DEPOLARIZE1(0.75) {' '.join(map(str, qubits))}\nMPAD(0.5)"
        circuit = stim.Circuit("" if is_first else start + " 0" * self._sections.look_back)
        circuit += join_circuits(layers, cache(circuit_of))
        # The model has a fault for whatever is random, and Stim keeps its loops as loops.
        model = FaultModel(circuit.detector_error_model(allow_gauge_detectors=True))
        faults = model.touching(0, circuit.num_detectors) if model.dem.num_errors else ()
        is_open = {
            detector + shift
            for fault, shift in faults
            for symptom in fault.symptoms
            for detector in symptom.detectors
        }
        return circuit.reference_detector_and_observable_signs()[0], is_open

    def _trace(self, place: int, is_later: bool, layer: int, detector: Annotation) -> int:
        """Returns a node for the detector's parity, which is right wherever it is played."""
        tracer, logic, section = self._tracer, self._logic, self._sections.all[place]
        formula = detector.statement.formula
        where = logic.both(section.guard, section.conditions[formula] if formula else TRUE)
        follow = partial(self._means, place, is_later, layer, detector, where)
        means = follow(None)
        random = means.sums.get(ZERO) or tracer.random_paths(means)
        node = TRUE if means.flips == where != FALSE else means.flips
        if tracer.has_bits and (random or tracer.reads_bits(node)):
            self.variables |= logic.variables_of(node)
            # Like Stim's feedback, a gate on a named bit is part of the circuit without noise.
            zeros, ones = (tracer.paths_with(follow(value), value) for value in (0, 1))
            never_played = logic.both(zeros, ones)
            if logic.either(zeros, ones) == TRUE and not (random and never_played == TRUE):
                node, random = logic.choose(never_played, FALSE if random else node, ones), FALSE
        if random:
            self._refuse_as_random(random)
        if tracer.depends_on_lengths(node):
            self._circuit.refuse(self._line, _BY_LENGTH)
        return node

    def _means(
        self,
        place: int,
        is_later: bool,
        layer: int,
        detector: Annotation,
        where: int,
        lost_value: int | None,
    ) -> Cases:
        """Returns a detector's mean on each path. It stops once some path is plainly random."""
        tracer, sections = self._tracer, self._sections.all
        section = sections[place]
        layers = self._layers(section)
        cases = tracer.begin(Term(parity_of(detector, layers[layer])), where, lost_value)
        back_to_start = partial(tracer.through_layers, section, layers, layer + 1)
        cases = tracer.only_where(section.guard, cases, back_to_start)
        if is_later and tracer.is_open(cases):
            cases = tracer.only_where(section.guard, cases, partial(tracer.through_wait, section))
        while tracer.is_open(cases) and place > 0:
            if lost_value is None and ZERO in cases.sums:
                break
            place, cases = tracer.past_bystanders(place - 1, cases)
            if place >= 0:
                cases = tracer.through_section(sections[place], cases)
        return tracer.at_start(cases)

    def _refuse_as_random(self, where: int) -> NoReturn:
        case = " and ".join(self._sections.verdicts.example(self._logic, where))
        if not case and self._logic[where][0] in range(self._tracer.variables):
            case = "all verdicts 0"
        text = f"this detector is random without noise{f', with {case}' if case else ''}"
        self._circuit.refuse(self._line, f"{text}; check its results, or remove it")


def _is_beyond_stim(layer: Layer) -> bool:
    return bool(layer.conditionals) or any(
        statement.operation.is_non_clifford for statement in layer.statements
    )
