"""The shots with which a circuit's decoder, or the paper's engine, is tested."""

from collections.abc import Iterator, Sequence
from functools import cached_property, reduce
from operator import xor
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from emulator.common.graphs import components
from emulator.decoding.graph import Edge, edges
from emulator.instruments.engines import MAX_TABLE_CYCLES
from emulator.programs.bitflip.matching import matching_table
from emulator.programs.job import Job
from emulator.testing.boards.vectors import Asking, Vector, VectorMaker
from protocol.wire.message import EVERY_OBSERVABLE

# For each unit of effort:
_SINGLE_FAULTS, _SHOTS, _NOISY_SHOTS, _BUSY_SHOTS, _FAULTS_PER_LENGTH = 1500, 2000, 400, 60, 24
_LONG_ROUNDS = 70, 260, 1030, 4100, 65_540  # of a wait: just past what a counter may hold
_MOST_DETECTORS = 40_000  # of a shot with such a wait, times the square of the effort
_OVERWHELMED = 0.15  # the share of shots in which matching errs, in the noise that is called strong


class Subject(Protocol):
    """What a decoder is to decode."""

    seed: int
    effort: int
    quiet: Vector  # a shot with no event
    single_faults: list[Vector]  # shots with one fault, which any decoder must correct
    busy: list[Vector]  # shots with many events, on which decoders may differ
    flooded: list[Vector]  # shots with as many events as there can be


class FaultGraph:
    """The edges of all of a circuit's requests, with its waits at some lengths."""

    def __init__(self, maker: VectorMaker, passes: Sequence[int]) -> None:
        self._maker, self.passes, plan = maker, [*passes], maker.plan
        self.widths = plan.round_widths(len(plan.requests) - 1, passes)
        merged = dict[tuple[int, ...], Edge]()
        for edge in (e for n in range(len(plan.requests)) for e in edges(plan, n, self.passes)):
            earlier = merged.get(edge.detectors, edge).observables
            merged[edge.detectors] = edge._replace(observables=edge.observables | earlier)
        self.edges = [*merged.values()]
        self.chances = np.array([each.probability for each in self.edges])
        self.is_flipping = np.array([bool(each.observables) for each in self.edges], bool)
        self.rounds = np.cumsum(self.widths).searchsorted(
            [e.detectors[0] for e in self.edges], "right"
        )

    def with_faults(self, shots: Sequence[Sequence[int] | NDArray[np.intp]]) -> list[Vector]:
        """Each shot is given by the places of its edges."""
        events = np.zeros((len(shots), sum(self.widths)), np.uint8)
        for row, faults in zip(events, shots, strict=True):
            np.bitwise_xor.at(row, [d for n in faults for d in self.edges[n].detectors], 1)
        flips = [reduce(xor, (self.edges[n].observables for n in each), 0) for each in shots]
        return self._maker.of(events, self.passes, flips) if shots else []

    def single_faults(self, random: np.random.Generator, most: int) -> list[Vector]:
        """Those that flip an observable come first, as missed events make them wrong."""
        order = random.permutation(len(self.edges))
        chosen = (order[self.is_flipping[order] == kind][: most // 2] for kind in (True, False))
        return _corrected(self.with_faults([[n] for each in chosen for n in each]))


def _corrected(vectors: list[Vector]) -> list[Vector]:
    return [v for v in vectors if [each.flips for each in v.requests] == v.truth]


class CircuitSubject:
    """A circuit. Its waits have their usual lengths, unless a method says otherwise."""

    def __init__(self, job: Job, seed: int, effort: int) -> None:
        self.maker, self.seed, self.effort = VectorMaker(job), seed, max(effort, 1)
        self.usual = graph = FaultGraph(self.maker, self.maker.usual_passes)
        random = self._random = np.random.default_rng(seed)
        self.quiet = graph.with_faults([[]])[0]
        self.single_faults = graph.single_faults(random, _SINGLE_FAULTS * self.effort)
        self.busy = self.drawn(random.choice([0.01, 0.03, 0.1], _BUSY_SHOTS * self.effort))
        every = np.ones((1, sum(graph.widths)), np.uint8)
        self.flooded = self.maker.of(every, graph.passes) + self.drawn([0.5] * 3)

    def drawn(
        self, chances: Sequence[float | NDArray[np.float64]] | NDArray[np.float64]
    ) -> list[Vector]:
        """Returns a shot for each entry, which has the chance of every edge, or of each."""
        draws = (self._random.random(len(self.usual.edges)) < each for each in chances)
        return self.usual.with_faults([np.flatnonzero(each) for each in draws])

    @cached_property
    def sampled(self) -> list[Vector]:
        """Shots from a run of the rack."""
        return self.maker.sampled(_SHOTS * self.effort, self.seed)

    def noisy(self) -> list[Vector]:
        """Returns shots with every chance raised until matching often fails, if it ever does."""
        for scale in 1.3 ** np.arange(40):
            chances = np.minimum(self.usual.chances * scale, 0.5)
            if len(_corrected(trial := self.drawn([chances] * 60))) < (1 - _OVERWHELMED) * len(
                trial
            ):
                return self.drawn([chances] * _NOISY_SHOTS * self.effort)
        return []

    def with_other_waits(self) -> Iterator[Vector]:
        """Yields single faults in shots whose waits are short, uneven, or very long."""
        usual, random = np.array(self.usual.passes).clip(1, 40), self._random
        mixed = (random.integers(1, 13, len(usual)) for _ in range(3 * self.effort))
        lengths = *(0 * usual + n for n in (1, 2, 3)), usual - 1, usual + 1, 2 * usual + 1, *mixed
        for passes in dict.fromkeys(tuple(each.clip(1).tolist()) for each in lengths):
            graph = FaultGraph(self.maker, passes)
            yield from graph.with_faults([[]]) + graph.single_faults(
                random, _FAULTS_PER_LENGTH * self.effort
            )
        short = FaultGraph(self.maker, [8] * len(usual)).single_faults(random, 400)
        for number, rounds in enumerate(_LONG_ROUNDS):
            yield from self._lengthened(short, number % len(usual), rounds)

    def _lengthened(self, vectors: list[Vector], wait: int, rounds: int) -> list[Vector]:
        """Returns a few of the shots, with that many quiet rounds more in the middle of a wait."""
        sections, passes = self.maker.plan.sections, [*(vectors or [self.quiet])[0].passes]
        place, own = next((n, each) for n, each in enumerate(sections) if each.column == wait)
        middle = sum(s.detectors * s.passes(passes) for s in sections[:place]) + 4 * own.detectors
        extra = 2 * -(
            -rounds // (2 * own.rounds)
        )  # passes, and an even count, as a period may be 2
        passes[wait] += extra
        apart = [
            v for v in vectors if not v.events[middle - own.detectors :][: 2 * own.detectors].any()
        ]
        late = [v for v in apart if v.events[middle : middle + 6 * own.detectors].any()]
        chosen = [*apart[:3], *late[:3]]
        if not chosen or extra * own.detectors > _MOST_DETECTORS * self.effort**2:
            return []
        events = np.insert(
            [v.events for v in chosen], [middle] * (extra * own.detectors), 0, axis=1
        )
        flips = [reduce(xor, each.truth or (), 0) for each in chosen]
        return _corrected(self.maker.of(events, passes, flips))

    def among_harmless_faults(self) -> Iterator[list[Vector]]:
        """Yields groups of shots with one fault that flips an observable, early or late in them.

        The other faults fill the parts of the graph that bear on no observable. In a long shot they
        are also strewn thinly over the rest, some rounds away from the one that matters.
        """
        graph, random = self.usual, self._random
        if graph.passes:
            graph = FaultGraph(self.maker, [60, *graph.passes[1:]])
        sets = components(each.detectors for each in graph.edges)
        own = np.array([sets[each.detectors[0]] for each in graph.edges])
        is_apart, keys = ~np.isin(own, own[graph.is_flipping]), np.flatnonzero(graph.is_flipping)
        keys = keys[np.argsort(graph.rounds[keys], kind="stable")]
        for some in (
            (keys[: len(keys) // 8 + 1], keys[-(len(keys) // 8 + 1) :]) if len(keys) else ()
        ):
            shots = []
            for key in random.choice(some, 20 * self.effort):
                is_far = (abs(graph.rounds - graph.rounds[key]) > 4) & ~graph.is_flipping
                chances = np.where(is_apart, 0.3, is_far * min(0.005, len(graph.widths) / len(own)))
                shots.append(np.append(np.flatnonzero(random.random(len(own)) < chances), key))
            yield _corrected(graph.with_faults(shots))


class EngineSubject:
    """The paper's code, for one to eight cycles. Its ancillas are not reset between cycles."""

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
