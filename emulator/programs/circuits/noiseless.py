"""What a circuit's observables are without noise, and which of them can be decoded.

Stim ignores our tags, so it is asked about the circuit as played, on a number of paths. With up to
four variables that decide it, those are all the paths; with more, they are a seeded sample.
With T gates, a rehearsal gives the values, and Stim only says what can be decoded.
"""

import contextlib
from collections.abc import Container, Iterator
from functools import cache
from random import Random
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import stim
from msgspec.structs import replace
from numpy.typing import NDArray

from emulator.circuit.for_stim import StimWriter, join_circuits
from emulator.circuit.gates import Kind, kind_of
from emulator.circuit.tree import Circuit, Formula
from emulator.common.logic import FALSE
from emulator.programs.circuits.noise import without_noise
from emulator.programs.circuits.sections import Section
from emulator.programs.circuits.unrolling import Sections

if TYPE_CHECKING:
    from emulator.programs.circuits.rehearsal import Rehearsal

Bits = NDArray[np.bool_]
_SHOTS = 64  # in which something that is random would show, but for a chance of 2^-64
_EVERY_BRANCH_UP_TO = 4
_MANY_RESULTS = 50_000  # to sample which takes Stim megabytes
_PATHS_TAKEN = 16  # that are tried, of those that shots take without noise


class Sample(NamedTuple):
    """One path.

    Each int has a bit for each shot, which is 1 where it differs from the reference.
    """

    values: Bits  # by observable, its parity in the reference run
    results: list[int]  # by observable, of the parity of its results
    with_paulis: list[int]  # by observable, counting its Pauli targets too


class Noiseless:
    """`values` has the observables that are scored by their results alone, and `borrowed` those
    that are decoded.
    """

    def __init__(self, circuit: Circuit, sections: Sections, rehearsal: "Rehearsal | None") -> None:
        self._source, self._sections, self._writer = circuit, sections, StimWriter(circuit.qubits)
        self._circuit = cache(self._make_circuit)
        self._layer = cache(self._make_layer)
        formulas = {formula for each in sections.all for formula in each.conditions}
        self._deciding = sorted({k for each in formulas for k in each.verdicts})
        self._is_plain = not sections.has_blocks and all(len(f.terms) == 1 for f in formulas)
        self._samples: list[Sample] = []
        self._taken: dict[frozenset[int], None] = {}  # the paths of the shots with feedback
        self.reference_values = self._sample(frozenset(), 2).values
        for passes in (1, 3, 4) if any(each.varies for each in sections.all) else ():
            self._sample(frozenset(), passes)
        for ones in self._branches():
            self._sample(ones, 2)
        # By observable, of those that are not random.
        self.values = rehearsal.shots.values() if rehearsal else self._values_with_feedback()
        self.with_pauli_targets = self._counting_pauli_targets()
        for k in self.with_pauli_targets:
            self.values.pop(k, None)
        self.borrowed = self._decodable()
        if rehearsal:
            self._add_those_of_t_gates(rehearsal)

    def _counting_pauli_targets(self) -> list[int]:
        """Returns the observables whose errors include flips of Pauli targets, as in Stim.

        That leaves out one whose results are random, and that a tag asks for or that a verdict
        makes certain. Its Pauli targets only tell the decoder what counts as its flip.
        """
        with_targets = {each.observable or 0 for each in self._source.pauli_targets}
        used = {*self.values, *(k for ask in self._sections.verdicts.asks for k in ask.observables)}
        return [
            k
            for k in sorted(with_targets)
            if k not in used or not any(sample.results[k] for sample in self._samples)
        ]

    def _make_layer(self, number: int, ones: frozenset[Formula], is_kept: bool) -> stim.Circuit:
        """Observable n + k has the results of observable k, without its Pauli targets."""
        layer, write, lines = self._sections.layers[number], self._writer.line, []
        for each in without_noise(layer.statements):
            is_played = not each.formula or each.formula in ones
            operation = each.operation if is_played else each.operation.unplayed()
            if operation and (is_kept or each.observable is None):
                lines.append(write(operation, each.look_back))
        for include in layer.includes if is_kept else ():
            own = include.after(layer.results)
            twin = replace(own, arguments=(self._source.observables + own.arguments[0],))
            lines += write(own), write(twin)
        return stim.Circuit("\n".join([*lines, "TICK"]))

    def _make_circuit(
        self, section: Section, ones: frozenset[Formula], is_kept: bool
    ) -> stim.Circuit:
        layers = join_circuits(section.rolled, lambda number: self._layer(number, ones, is_kept))
        return layers + stim.Circuit("MPAD" + " 0" * section.zeros) if section.zeros else layers

    def _played(self, section: Section, ones: Container[int], passes: int) -> stim.Circuit:
        """`ones` has the variables that are 1."""
        holds = self._sections.logic.holds
        own = frozenset(each for each, node in section.conditions.items() if holds(node, ones))
        is_kept = not any(holds(each.next_guard or FALSE, ones) for each in section.attempts)
        return self._circuit(section, own, is_kept) * (passes if section.varies else 1)

    def _sample(self, ones: frozenset[int], passes: int) -> Sample:
        circuit, count = stim.Circuit(), self._source.observables
        for section in self._sections.all if count else ():
            if self._sections.logic.holds(section.guard, ones):
                circuit += self._played(section, ones, passes)
        if count:
            circuit.append("OBSERVABLE_INCLUDE", [], 2 * count - 1)
        shots = _observable_flips(circuit, seed=len(self._samples))
        _, values = circuit.reference_detector_and_observable_signs()
        self._samples.append(Sample(values[count:], shots[count:], shots[:count]))
        return self._samples[-1]

    def _branches(self) -> Iterator[frozenset[int]]:
        """Yields the variables of 1 on further paths, with up to two attempts of each retry."""
        variables, random = list[int](), Random(0)
        for section in self._sections.all:
            if all(each.number < 2 for each in section.attempts):
                for ask in section.asks:
                    pairs = zip(ask.observables, ask.variables, strict=True)
                    variables += (variable for k, variable in pairs if k in self._deciding)
                if (order := section.order) and order.variable is not None:
                    variables += [order.variable] * (not section.attempts[-1].number)
        every = (1 << len(variables)) - 1
        masks = [*range(1, every + 1)] if len(variables) <= _EVERY_BRANCH_UP_TO else [every]
        if len(variables) > _EVERY_BRANCH_UP_TO:
            masks += [random.randrange(every) for _ in range(12 if self._is_plain else 48)]
        for mask in masks:
            yield frozenset(each for place, each in enumerate(variables) if (mask >> place) & 1)

    def _values_with_feedback(self) -> dict[int, int]:
        count, samples = self._source.observables, self._samples
        if not self._deciding:
            values = np.array([each.values for each in samples])
            is_fixed = (values == values[0]).all(axis=0)
            fixed = (
                k for k in range(count) if is_fixed[k] and not any(s.results[k] for s in samples)
            )
            return {k: int(values[0, k]) for k in fixed}
        is_random = any(any(each.results) for each in samples)
        offsets = [each.observable_results() for each in self._sections.all]
        # A branch that several random verdicts lead to is rare, and needs more shots to show.
        runs = (48 if self._is_plain else 256) if is_random else 6
        shots = np.array([self._run(seed, offsets) for seed in range(runs)])
        return {k: int(shots[0, k]) for k in range(count) if len(set(shots[:, k])) == 1}

    def _run(self, seed: int, offsets: list[dict[int, list[int]]]) -> list[int]:
        """One shot, with each verdict acting. Returns the observables."""
        simulator, random = stim.TableauSimulator(seed=seed), Random(seed)
        values, start = [0] * self._source.observables, 0
        holds, ones = self._sections.logic.holds, set[int]()
        for section, own in zip(self._sections.all, offsets, strict=True):
            if not holds(section.guard, ones):
                continue
            for ask in (each for each in section.asks if holds(each.guard, ones)):
                ones.update(
                    v for k, v in zip(ask.observables, ask.variables, strict=True) if values[k]
                )
            passes = random.randint(1, 3) if section.varies else 1
            simulator.do_circuit(self._played(section, ones, passes))
            record = simulator.current_measurement_record() if own else []
            for _ in range(passes):
                for observable, places in own.items():
                    values[observable] ^= sum(record[start + place] for place in places) % 2
                start += section.results
        self._taken[frozenset(ones)] = None
        return values

    def _decodable(self) -> dict[int, list[int]]:
        """Each observable that has an error model, with the verdicts whose randomness it shares.

        One that only feedback makes certain is random as played, exactly as those verdicts are. Its
        model must then have what makes theirs certain.
        """

        def pooled(columns: Iterator[int]) -> int:
            return sum(shots << (_SHOTS * place) for place, shots in enumerate(columns))

        basis: list[tuple[int, frozenset[int]]] = []

        def reduced(shots: int, verdicts: frozenset[int]) -> tuple[int, frozenset[int]]:
            for other, theirs in basis:
                if shots ^ other < shots:
                    shots, verdicts = shots ^ other, verdicts ^ theirs
            return shots, verdicts

        for k in self._deciding:
            basis.append(reduced(pooled(each.results[k] for each in self._samples), frozenset([k])))
        found = {}
        for k in range(self._source.observables):
            left, verdicts = reduced(pooled(s.with_paulis[k] for s in self._samples), frozenset())
            if not left and (not verdicts or k in self.values):
                found[k] = sorted(verdicts)
        # One that only a wrong verdict makes random is decoded wherever it is not.
        if left_out := [k for k in self.values if k not in found]:
            taken = [self._sample(ones, 2) for ones in [*self._taken][:_PATHS_TAKEN]]
            found |= {k: [] for k in left_out if taken and not any(s.with_paulis[k] for s in taken)}
        return found

    def _add_those_of_t_gates(self, rehearsal: "Rehearsal") -> None:
        """Adds the observables that are certain with T, and random with S in its place.

        Each shares the randomness of the random verdicts whose Pauli gates correct it.
        """
        left_out = {k: list[int]() for k in self.values if k not in self.borrowed}
        paulis = (each for each in self._source.statements if kind_of(each.name) == Kind.PAULI)
        correcting = {k for each in paulis if each.formula for k in each.formula.verdicts}
        for verdict in sorted(correcting) if left_out else ():
            if any(each.results[verdict] for each in self._samples):
                for k in left_out.keys() & rehearsal.corrected_by(verdict):
                    left_out[k].append(verdict)
        self.borrowed |= left_out


def _observable_flips(circuit: stim.Circuit, seed: int) -> list[int]:
    """Returns a bit for each shot, by observable."""
    if circuit.num_measurements > _MANY_RESULTS:
        # Stim keeps loops as loops in an error model, and makes none if an observable is random.
        with contextlib.suppress(ValueError):
            circuit.detector_error_model()
            return [0] * circuit.num_observables
    sampler = circuit.compile_detector_sampler(seed=seed)
    _, flips = sampler.sample(_SHOTS, separate_observables=True)
    return [int.from_bytes(np.packbits(column).tobytes()) for column in flips.T]
