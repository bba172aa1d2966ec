"""What a circuit does without noise: what its detectors expect, and what its observables are.

Stim ignores our tags, so it is asked about the circuit as played, on a number of paths. With up to
four verdicts that decide gates, those are all the branches; with more, they are a seeded sample.
"""

from collections.abc import Iterator
from functools import cache
from itertools import accumulate
from random import Random
from typing import NamedTuple, NoReturn

import numpy as np
import stim
from msgspec.structs import replace
from numpy.typing import NDArray

from emulator.circuit.for_stim import StimWriter, join_circuits
from emulator.circuit.tree import Circuit
from emulator.programs.circuits.noise import without_noise
from emulator.programs.circuits.sections import Section, Sections

Bits = NDArray[np.bool_]
_SHOTS = 64  # in which something that is random would show, but for a chance of 2^-64
_EVERY_BRANCH_UP_TO = 4


class Sample(NamedTuple):
    """One path.

    Each int has a bit for each shot, which is 1 where it differs from the reference.
    """

    detectors: list[Bits]  # their parities, for each section, of shape (passes, detectors)
    values: Bits  # by observable, its parity in the reference run
    results: list[int]  # by observable, of the parity of its results
    with_paulis: list[int]  # by observable, counting its Pauli targets too


class Noiseless:
    """Refuses a circuit whose detectors the processor could not compare with anything."""

    def __init__(self, circuit: Circuit, sections: Sections) -> None:
        self._source, self._sections, self._writer = circuit, sections, StimWriter(circuit.qubits)
        self._circuit = cache(self._make_circuit)
        self._layer = cache(self._make_layer)
        self._deciding = sorted(
            {s.verdict or 0 for each in sections.all for s in each.conditionals}
        )
        self._samples: list[Sample] = []
        base = self._sample(frozenset(), 2)
        # By section, of shape (passes, detectors): for a wait, its first pass and any later one.
        self.expected = base.detectors
        self.by_verdict: dict[int, list[Bits]] = {}
        self._check_wait_lengths()
        self._check_branches()
        self.reference_values = base.values
        self.values = self._values_with_feedback()  # by observable, of those that are not random
        self.borrowed = self._decodable()

    def scored_otherwise_by_stim(self) -> list[int]:
        """The observables whose errors Stim counts by Pauli targets, which no rack can measure.

        This leaves out an observable whose results are random, and that is scored or asked for.
        It needs its Pauli targets to be decoded at all.
        """
        statements = self._source.statements
        with_paulis = {each.observable or 0 for each in statements if each.has_pauli_targets}
        used = {*self.values, *(each.asks for each in self._sections.all)}
        return [
            k
            for k in sorted(with_paulis)
            if k not in used or not any(sample.results[k] for sample in self._samples)
        ]

    def _make_layer(self, number: int, ones: frozenset[int]) -> stim.Circuit:
        """Observable n + k has the results of observable k, without its Pauli targets."""
        layer, count, write = (
            self._sections.layers[number],
            self._source.observables,
            self._writer.line,
        )
        played = (each for each in without_noise(layer.statements) if each.verdict in (None, *ones))
        lines = [write(each.operation, each.look_back) for each in played]
        lines += [write(each.after(layer.results)) for each in layer.detectors + layer.includes]
        for each in layer.includes:
            twin = count + (each.statement.observable or 0)
            lines.append(write(replace(each.after(layer.results), arguments=(twin,))))
        return stim.Circuit("\n".join([*lines, "TICK"]))

    def _make_circuit(self, section: Section, ones: frozenset[int]) -> stim.Circuit:
        return join_circuits(section.rolled, lambda number: self._layer(number, ones))

    def _played(self, section: Section, ones: frozenset[int], passes: int) -> stim.Circuit:
        own = ones & {each.verdict for each in section.conditionals}
        return self._circuit(section, own) * (passes if section.varies else 1)

    def _sample(self, ones: frozenset[int], passes: int) -> Sample:
        circuit, count = stim.Circuit(), self._source.observables
        for section in self._sections.all:
            circuit += self._played(section, ones, passes)
        sampler = circuit.compile_detector_sampler(seed=len(self._samples))
        events, flips = sampler.sample(_SHOTS, separate_observables=True, bit_packed=True)
        random = np.unpackbits(np.bitwise_or.reduce(events), bitorder="little").astype(bool)
        where = f", where the verdicts of 1 are {sorted(ones) or 'none'}" * bool(self._deciding)
        text = f"this detector is random without noise{where}; check its results, or remove it"
        self._refuse_any(self._by_section(random, passes), text)
        parities, values = circuit.reference_detector_and_observable_signs()
        columns = np.unpackbits(flips, axis=1, count=2 * count, bitorder="little").T
        shots = [int.from_bytes(np.packbits(column).tobytes()) for column in columns]
        sample = Sample(
            self._by_section(parities, passes), values[count:], shots[count:], shots[:count]
        )
        self._samples.append(sample)
        return sample

    def _by_section(self, detectors: Bits, passes: int) -> list[Bits]:
        shapes = [(passes if each.varies else 1, each.detectors) for each in self._sections.all]
        ends = accumulate(rows * size for rows, size in shapes)
        pieces = np.split(detectors, list(ends))
        return [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=False)]

    def _refuse_any(self, marked: list[Bits], problem: str) -> None:
        for section, own in zip(self._sections.all, marked, strict=True):
            if own.any():
                self._refuse(section, int(own.any(axis=0).argmax()), problem)

    def _refuse(self, section: Section, place: int, problem: str) -> NoReturn:
        detectors = [each for layer in section.layers for each in layer.detectors]
        self._source.refuse(detectors[place].statement.line, problem)

    def _check_wait_lengths(self) -> None:
        for passes in (1, 3, 4) if any(each.varies for each in self._sections.all) else ():
            got = self._sample(frozenset(), passes).detectors
            pairs = zip(got, self.expected, strict=True)
            self._refuse_any(
                [own != usual[np.minimum(range(len(own)), len(usual) - 1)] for own, usual in pairs],
                "this detector's parity depends on the length of a wait; compare two rounds of it",
            )

    def _branches(self) -> Iterator[frozenset[int]]:
        verdicts, random = self._deciding, Random(0)
        every = (1 << len(verdicts)) - 1
        masks = [*range(1, every + 1)] if len(verdicts) <= _EVERY_BRANCH_UP_TO else [every]
        if len(verdicts) > _EVERY_BRANCH_UP_TO:
            masks += [random.randrange(every) for _ in range(12)]
        for mask in masks:
            yield frozenset(each for place, each in enumerate(verdicts) if (mask >> place) & 1)

    def _check_branches(self) -> None:
        """The processor can allow for each verdict's own effect on a detector, and for no more."""

        def changes(ones: frozenset[int]) -> list[Bits]:
            pairs = zip(self._sample(ones, 2).detectors, self.expected, strict=True)
            return [own ^ usual for own, usual in pairs]

        tried = {ones: changes(ones) for ones in self._branches()}
        if any(each.any() for changed in tried.values() for each in changed):
            self.by_verdict = {verdict: changes(frozenset([verdict])) for verdict in self._deciding}
        for ones, changed in tried.items():
            for verdict in ones & self.by_verdict.keys():
                changed = [a ^ b for a, b in zip(changed, self.by_verdict[verdict], strict=True)]
            text = "this detector's parity depends on several verdicts at once; split or remove it"
            self._refuse_any(changed, text)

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
        shots = np.array([self._run(seed, offsets) for seed in range(48 if is_random else 6)])
        return {k: int(shots[0, k]) for k in range(count) if len(set(shots[:, k])) == 1}

    def _run(self, seed: int, offsets: list[dict[int, list[int]]]) -> list[int]:
        """One shot, with each verdict acting. Returns the observables."""
        simulator, random = stim.TableauSimulator(seed=seed), Random(seed)
        values, start = [0] * self._source.observables, 0
        for section, own in zip(self._sections.all, offsets, strict=True):
            ones = frozenset(k for k in self._deciding if values[k])
            passes = random.randint(1, 3) if section.varies else 1
            simulator.do_circuit(self._played(section, ones, passes))
            record = simulator.current_measurement_record() if own else []
            for _ in range(passes):
                for observable, places in own.items():
                    values[observable] ^= sum(record[start + place] for place in places) % 2
                start += section.results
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
        return found
