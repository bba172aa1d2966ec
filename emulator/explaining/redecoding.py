"""Decodes a traced shot again, to find the edges of the correction behind each verdict."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

from emulator.decoding.corrections import Matcher, ShotEdge
from emulator.decoding.layout import ShotPath
from emulator.decoding.models import ErrorModels
from emulator.decoding.plan import (
    CORRELATED_DECODER,
    DEFAULT_DECODER,
    DecodingPlan,
    PartPlan,
    Window,
)
from emulator.explaining.traced import TracedShot
from emulator.programs.job import Job

GIVE_EDGES = DEFAULT_DECODER, CORRELATED_DECODER  # matching stands in for any other decoder


class Correction(NamedTuple):
    """Holds the edges that matching chose for one request, and the detectors that it read."""

    edges: list[ShotEdge]
    detectors: frozenset[int]
    is_stand_in: bool

    def flips(self, *observables: int) -> int:
        """Returns the flip that it predicts for the sum of some observables."""
        return sum(len(edge.observables.intersection(observables)) for edge in self.edges) % 2


class ShotDecoding(ABC):
    """Holds one shot's requests.

    Attributes:
        requests: For each observable, in the order of their verdicts, the number of its request.
            That is None for the request at the circuit's end.
    """

    requests: dict[int, int | None]

    @abstractmethod
    def corrections(self, k: int, others: Sequence[int] = ()) -> Iterator[Correction]:
        """Yields each correction that may have given the verdict on k, from the first tier's.

        The edges also say which of the observables `others` they flip.
        """

    @abstractmethod
    def group_of(self, k: int) -> object:
        """Returns a key that is equal for verdicts whose requests read the same patches."""


def tiers_of(job: Job) -> list[DecodingPlan]:
    """Returns the plan of the first tier of decoders, and of any second."""
    assert job.circuit
    strong = [node.strong.plan for node in job.decoders.values() if node.strong]
    return [job.circuit.plan, *strong[:1]]


class _Way(NamedTuple):
    """Describes one way to decode a shot again."""

    matcher: Matcher
    window: Window | None
    is_stand_in: bool


class PartDecoders:
    """Holds the error models and the matchers that the shots of a program without tasks share."""

    def __init__(self, job: Job) -> None:
        tiers = tiers_of(job)
        self.plan, self.models = tiers[0], ErrorModels(tiers[0], has_coordinates=False)
        is_timed = any(node.timing.measured_scale for node in job.decoders.values())
        self.ways = [
            _Way(Matcher(tier.decoder, is_timed), tier.window, tier.decoder not in GIVE_EDGES)
            for tier in tiers
        ]
        if self.plan.window:  # a decoder that makes its own windows may agree with the whole shot
            self.ways.append(_Way(self.ways[0].matcher, None, True))

    def decoding(self, shot: TracedShot) -> ShotDecoding:
        return _PartDecoding(self, shot)


class _PartDecoding(ShotDecoding):
    """Decodes each request in parts, one for each connected component of detectors."""

    def __init__(self, decoders: PartDecoders, shot: TracedShot) -> None:
        self._decoders, self._shot, plan = decoders, shot, decoders.plan
        self.requests, self._parts = {}, dict[int, PartPlan | None]()
        for number, request in enumerate(plan.requests):
            if plan.logic.holds(request.guard, shot.true_variables):
                part_of = {k: part for part in request.parts for k in part.observables}
                for k in request.observables:
                    if request.variables or k not in self.requests:
                        self.requests.pop(k, None)
                        self.requests[k] = number if request.variables else None
                        self._parts[k] = part_of.get(k)
        self._decoded = cache(self._decode)

    def corrections(self, k: int, others: Sequence[int] = ()) -> Iterator[Correction]:
        if part := self._parts[k]:
            yield from filter(None, (self._decoded(part, way) for way in self._decoders.ways))

    def group_of(self, k: int) -> object:
        part = self._parts[k]
        return part and part.component

    def _decode(self, part: PartPlan, way: _Way) -> Correction | None:
        plan, shot = self._decoders.plan, self._shot
        lengths = [1] * len(plan.columns)
        for section, passes in shot.history.passes.items():
            if (column := plan.sections[section].column) is not None:
                lengths[column] = passes
        try:
            path = ShotPath(plan.passes_where(shot.true_variables, lengths), shot.true_variables)
            played = self._decoders.models.played(part, path)
            edges = way.matcher.correction(played, shot.events, way.window)
        except (ValueError, IndexError):  # there is no graph, or link faults left odd events
            return None
        return Correction(edges, frozenset(played.places.tolist()), way.is_stand_in)
