"""Makes the shots with which a circuit's decoder, or the paper's engine, is tested."""

import time
from collections.abc import Iterator, Sequence
from functools import cached_property, reduce
from itertools import islice
from operator import xor
from typing import Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from emulator.common.graphs import components
from emulator.decoding.graph import Edge
from emulator.instruments.engines import MAX_TABLE_CYCLES
from emulator.paper.bitflip.matching import matching_table
from emulator.programs.job import Job
from emulator.testing.boards.single_faults import PlainFaults
from emulator.testing.boards.vectors import Asking, ReferenceFailedError, Vector, VectorMaker
from protocol.wire.message import EVERY_OBSERVABLE

# For each unit of effort:
_SINGLE_FAULTS, _SHOTS, _NOISY_SHOTS, _BUSY_SHOTS, _FAULTS_PER_LENGTH = 1500, 2000, 400, 60, 24
_OTHER_PATHS, _FAULTS_PER_PATH = 12, 120
_TRIAL_SHOTS = 60  # at each step of the search for strong noise
_LONG_ROUNDS = 70, 260, 1030, 4100  # of a wait: just past what a counter may hold
_MOST_DETECTORS = 40_000  # of a shot with such a wait, times the square of the effort
_OVERWHELMED = 0.15  # the reference's logical error rate in the noise that is called strong

Faults: TypeAlias = Sequence[int] | NDArray[np.intp]  # the places of a shot's edges in their graph


class Subject(Protocol):
    """Says what a decoder is to decode."""

    seed: int
    effort: int
    quiet: Vector  # a shot with no event
    single_faults: list[Vector]  # shots with one fault, which any decoder must correct
    busy: list[Vector]  # shots with many events, on which decoders may differ
    flooded: list[Vector]  # shots with ever more events, up to as many as there can be


class FaultGraph:
    """Holds the edges or hyperedges of all of a shot's requests, with its waits at some lengths.

    `lengths` has an entry for each wait and block. By default, the shot takes the usual path.
    """

    def __init__(
        self,
        maker: VectorMaker,
        lengths: Sequence[int],
        true_variables: frozenset[int] | None = None,
    ) -> None:
        self._maker, plan = maker, maker.plan
        self._ones = true_variables = maker.usual_ones if true_variables is None else true_variables
        self.passes = passes = [*plan.passes_where(true_variables, lengths)]
        self.widths = plan.round_widths(len(plan.requests) - 1, passes)
        requests = maker.requests(passes, true_variables)
        self._by_request = [maker.edges(asking, passes, true_variables) for asking in requests]
        merged = dict[tuple[int, ...], Edge]()
        for edges in self._by_request:
            by_probability = sorted(edges, key=lambda edge: edge.probability)
            likeliest = {edge.detectors: edge for edge in by_probability}
            for detectors, edge in sorted(likeliest.items()):
                earlier = merged.get(detectors, edge).observables
                merged[detectors] = edge._replace(observables=edge.observables | earlier)
        self.edges = [*merged.values()]
        self.chances = np.array([edge.probability for edge in self.edges])
        self.is_flipping = np.array([bool(edge.observables) for edge in self.edges], bool)
        self.rounds = np.cumsum(self.widths).searchsorted(
            [e.detectors[0] for e in self.edges], "right"
        )

    def with_faults(self, shots: Sequence[Faults], asks_reference: bool = True) -> list[Vector]:
        """Returns shots with those faults, and with the reference's answers or the true ones."""
        events = np.zeros((len(shots), sum(self.widths)), np.uint8)
        for row, faults in zip(events, shots, strict=True):
            fired = np.array([d for n in faults for d in self.edges[n].detectors], np.intp)
            np.bitwise_xor.at(row, fired, 1)
        flips = [reduce(xor, (self.edges[n].observables for n in faults), 0) for faults in shots]
        vectors = self._maker.with_true_answers(events, self.passes, flips, self._ones)
        return self._maker.with_reference_answers(vectors) if asks_reference else vectors

    def single_faults(self, random: np.random.Generator, most: int) -> list[Vector]:
        """Returns shots with one fault that the reference corrects, or with none, any decoder.

        Those that flip an observable come first, as missed events make them wrong.
        """
        order = random.permutation(len(self.edges))
        chosen = (order[self.is_flipping[order] == kind][: most // 2] for kind in (True, False))
        vectors = self.with_faults([[place] for places in chosen for place in places])
        if self._maker.has_reference:
            return corrected(vectors)
        for number, faults in enumerate(map(PlainFaults, self._by_request)):
            vectors = [v for v in vectors if faults.is_plain(v, v.answers[number])]
        return vectors


def corrected(vectors: list[Vector]) -> list[Vector]:
    """Returns the shots whose answers are their true flips."""
    return [vector for vector in vectors if vector.answers == vector.truth]


class CircuitSubject:
    """Makes a circuit's shots. Its waits have their usual lengths, unless a method says not."""

    def __init__(self, job: Job, seed: int, effort: int) -> None:
        self.maker, self.seed, self.effort = VectorMaker(job), seed, max(effort, 1)
        self.usual = graph = FaultGraph(self.maker, self.maker.usual_passes)
        random = self._random = np.random.default_rng(seed)
        self.quiet = graph.with_faults([[]], asks_reference=False)[0]
        self.single_faults = graph.single_faults(random, _SINGLE_FAULTS * self.effort)
        # No answer to a busy or a flooded shot is judged, so a slow reference is not asked for one.
        busy, count = _BUSY_SHOTS * self.effort, len(graph.edges)
        floods = [2]
        while floods[-1] < count // 2:
            floods.append(floods[-1] * 3 // 2)
        self.flooded = self._with_so_many_faults(floods)
        if self.maker.is_matching:
            self.busy = self.drawn(random.choice([0.01, 0.03, 0.1], busy))
            every = np.ones((1, sum(graph.widths)), np.uint8)
            full = self.maker.with_true_answers(every, graph.passes, [0])
            self.flooded += self.drawn([0.5] * 3) + self.maker.with_reference_answers(full)
        else:  # a search among hyperedges takes a time that is exponential in the faults
            self.busy = self._with_so_many_faults([2] * busy)

    def _with_so_many_faults(self, counts: list[int]) -> list[Vector]:
        edges = len(self.usual.edges)
        shots = [self._random.permutation(edges)[:count] for count in counts]
        return self.usual.with_faults(shots, asks_reference=self.maker.is_matching)

    def drawn(
        self, chances: Sequence[float | NDArray[np.float64]] | NDArray[np.float64]
    ) -> list[Vector]:
        """Returns a shot for each entry, which has the probability of every edge, or of each."""
        draws = (self._random.random(len(self.usual.edges)) < chance for chance in chances)
        return self.usual.with_faults([np.flatnonzero(draw) for draw in draws])

    @cached_property
    def sampled(self) -> list[Vector]:
        """Shots from a run of the rack."""
        return self.maker.sampled(_SHOTS * self.effort, self.seed)

    def noisy(self, seconds: float) -> list[Vector]:
        """Returns shots in noise that is raised until the reference often fails, if it does.

        Raises ReferenceFailedError if the reference would need more than `seconds` for them.
        """
        count = _NOISY_SHOTS * self.effort
        for scale in 1.3 ** np.arange(40):
            chances = np.minimum(self.usual.chances * scale, 0.5)
            started, trial = time.monotonic(), self.drawn([chances] * _TRIAL_SHOTS)
            shot_seconds = (time.monotonic() - started) / _TRIAL_SHOTS
            if scale > 1 and count * shot_seconds > seconds:  # the first call includes its set-up
                raise ReferenceFailedError(
                    f"the reference takes {shot_seconds:.2g} s a shot in such noise; to wait for "
                    "it, raise --time-limit"
                )
            if len(corrected(trial)) < (1 - _OVERWHELMED) * len(trial):
                return self.drawn([chances] * count)
        return []

    def with_other_waits(self) -> Iterator[Vector]:
        """Yields single faults in shots whose waits are short, uneven, or very long."""
        usual, random = np.array(self.usual.passes).clip(1, 40), self._random
        mixed = (random.integers(1, 13, len(usual)) for _ in range(3 * self.effort))
        lengths = *(0 * usual + n for n in (1, 2, 3)), usual - 1, usual + 1, 2 * usual + 1, *mixed
        for passes in dict.fromkeys(tuple(length.clip(1).tolist()) for length in lengths):
            graph = FaultGraph(self.maker, passes)
            yield from graph.with_faults([[]]) + graph.single_faults(
                random, _FAULTS_PER_LENGTH * self.effort
            )
        waits = self.maker.waits
        short = FaultGraph(self.maker, [8] * len(usual)).single_faults(random, 400)
        for number, rounds in enumerate(_LONG_ROUNDS):
            yield from self._lengthened(short, waits[number % len(waits)], rounds)

    def on_other_paths(self) -> Iterator[list[Vector]]:
        """Yields a quiet shot and single faults for each of some paths other than the usual one."""
        maker = self.maker
        for true_variables in islice(
            maker.paths.around(maker.usual_ones), _OTHER_PATHS * self.effort
        ):
            graph = FaultGraph(maker, maker.passes_on(true_variables), true_variables)
            faults = graph.single_faults(self._random, _FAULTS_PER_PATH * self.effort)
            yield graph.with_faults([[]]) + faults

    def _lengthened(self, vectors: list[Vector], wait: int, rounds: int) -> list[Vector]:
        """Returns a few of the shots, with that many quiet rounds more in the middle of a wait."""
        sections, passes = self.maker.plan.sections, [*(vectors or [self.quiet])[0].passes]
        place, wait_section = next(
            (n, section) for n, section in enumerate(sections) if section.column == wait
        )
        middle = (
            sum(s.detectors * s.passes(passes) for s in sections[:place])
            + 4 * wait_section.detectors
        )
        # An even number of passes, as a period may be 2.
        extra = 2 * -(-rounds // (2 * wait_section.rounds))
        passes[wait] += extra
        apart = [
            v
            for v in vectors
            if not v.events[middle - wait_section.detectors :][: 2 * wait_section.detectors].any()
        ]
        late = [v for v in apart if v.events[middle : middle + 6 * wait_section.detectors].any()]
        chosen = [*apart[:3], *late[:3]]
        if not chosen or extra * wait_section.detectors > _MOST_DETECTORS * self.effort**2:
            return []
        events = np.insert(
            [v.events for v in chosen], [middle] * (extra * wait_section.detectors), 0, axis=1
        )
        flips = [reduce(xor, vector.truth or (), 0) for vector in chosen]
        long = self.maker.with_true_answers(events, passes, flips)
        return corrected(self.maker.with_reference_answers(long))

    def among_harmless_faults(self) -> Iterator[list[Vector]]:
        """Yields groups of shots with one fault that flips an observable, early or late in them.

        The other faults fill the parts of the graph that bear on no observable. In a long shot they
        are also strewn thinly over the rest, some rounds away from the one that matters.
        """
        graph, random = self.usual, self._random
        if waits := self.maker.waits:
            lengths = [*graph.passes]
            lengths[waits[0]] = 60
            graph = FaultGraph(self.maker, lengths)
        sets = components(edge.detectors for edge in graph.edges)
        component_of = np.array([sets[edge.detectors[0]] for edge in graph.edges])
        is_apart, keys = (
            ~np.isin(component_of, component_of[graph.is_flipping]),
            np.flatnonzero(graph.is_flipping),
        )
        keys = keys[np.argsort(graph.rounds[keys], kind="stable")]
        for some in (
            (keys[: len(keys) // 8 + 1], keys[-(len(keys) // 8 + 1) :]) if len(keys) else ()
        ):
            shots = []
            for key in random.choice(some, 20 * self.effort):
                is_far = (abs(graph.rounds - graph.rounds[key]) > 4) & ~graph.is_flipping
                chances = np.where(
                    is_apart, 0.3, is_far * min(0.005, len(graph.widths) / len(component_of))
                )
                shots.append(
                    np.append(np.flatnonzero(random.random(len(component_of)) < chances), key)
                )
            yield corrected(graph.with_faults(shots))


class EngineSubject:
    """Makes shots of the paper's code, for one to eight cycles with no reset of the ancillas."""

    def __init__(self, seed: int, effort: int) -> None:
        self.seed, self.effort, random = seed, max(effort, 1), np.random.default_rng(seed)
        self.quiet = self._vector(MAX_TABLE_CYCLES, 0)
        # A flip of each data qubit, with at least three cycles left in which to see it.
        self.single_faults = [
            self._vector(cycles, sum(checks << (2 * n) for n in range(first, cycles, 2)))
            for cycles in range(3, MAX_TABLE_CYCLES + 1)
            for first in range(cycles - 2)
            for checks in (0b01, 0b11, 0b10)
        ]
        counts = random.integers(1, MAX_TABLE_CYCLES + 1, _BUSY_SHOTS * self.effort).tolist()
        self.busy = [self._vector(cycles, int(random.integers(4**cycles))) for cycles in counts]
        self.flooded = [self._vector(MAX_TABLE_CYCLES, 4**MAX_TABLE_CYCLES - 1)]

    @staticmethod
    def _vector(cycles: int, word: int) -> Vector:
        events = ((word >> np.arange(2 * cycles)) & 1).astype(np.uint8)
        asking = Asking(EVERY_OBSERVABLE, range(cycles), matching_table(cycles)[word], 0b111)
        return Vector(events, [2] * cycles, [asking])
