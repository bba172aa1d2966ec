"""Compares a shot's faults with its decoder's verdicts, and finds what fooled the decoder."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np

from emulator.decoding.corrections import Matcher, ShotEdge, whole_correction
from emulator.decoding.layout import ShotPath
from emulator.decoding.models import ErrorModels, PlayedPart
from emulator.decoding.plan import CORRELATED_DECODER, DEFAULT_DECODER, NO_DECODER, PartPlan, Window
from emulator.explaining.chains import logical_chain
from emulator.explaining.history import TrueFault
from emulator.explaining.symptoms import FaultEdge, symptoms_of, whole_model
from emulator.explaining.traced import TracedShot
from emulator.programs.job import Job

MOST_CHAINS = 4  # of one shot
_MOST_MATCHED_DETECTORS = 500_000
_WHOLE_SHOT = PartPlan(None, (), 0, 0)  # the one part of a program of tasks
_GIVE_EDGES = DEFAULT_DECODER, CORRELATED_DECODER


class Method(Enum):
    """How the faults were found that are blamed for a wrong verdict."""

    OWN_CORRECTION = auto()  # they close a chain with the decoder's correction
    MATCHING = auto()  # the same with matching's correction, which gives the same wrong verdict
    FLIPS = auto()  # they flip the observable, and no correction is known
    SEEN = auto()  # none flips it, so all count that the decoder or the feedback could see
    LINKS = auto()  # a link changed the events, the verdict or the gates
    NONE = auto()


class Verdict(NamedTuple):
    """One observable of a completed shot."""

    observable: int
    value: int
    wanted: int | None  # if it is scored
    predicted: int | None  # the flip that the decoder found, if it decodes the observable
    flipped: int | None  # whether the faults flipped it, if that is known

    @property
    def is_wrong(self) -> bool:
        return self.wanted is not None and self.value != self.wanted

    @property
    def is_misdecoded(self) -> bool:
        return None not in (self.predicted, self.flipped) and self.predicted != self.flipped


class Correction(NamedTuple):
    """The edges that give a part's verdicts, and the detectors that were read for them."""

    edges: list[ShotEdge]
    detectors: frozenset[int]
    is_own: bool  # or else it is matching's, which stands in for a decoder that gives none

    def flips(self, observable: int) -> int:
        return sum(observable in edge.observables for edge in self.edges) % 2


class Chain(NamedTuple):
    """What made one verdict wrong."""

    observable: int
    method: Method
    faults: list[TrueFault]
    fault_edges: list[FaultEdge]
    corrections: list[ShotEdge]


class _Decoding(NamedTuple):
    """One way to decode a shot again."""

    matcher: Matcher
    window: Window | None
    is_own: bool


class Explainer:
    """Explains the shots of one job, and keeps the error models that they share."""

    def __init__(self, job: Job) -> None:
        assert job.circuit
        self.plan = plan = job.circuit.plan
        self.models = ErrorModels(plan, has_coordinates=False)
        # The ways in which a verdict may have been found, and then a stand-in for any decoder.
        tiers = [plan, *(node.strong.plan for node in job.decoders.values() if node.strong)]
        is_timed = any(node.timing.measured_scale for node in job.decoders.values())
        self.decodings = [
            _Decoding(Matcher(tier.decoder, is_timed), tier.window, tier.decoder in _GIVE_EDGES)
            for tier in tiers[:2]
        ]
        if plan.window:
            self.decodings.append(_Decoding(self.decodings[0].matcher, None, False))

    def explain(self, shot: TracedShot) -> "Explanation":
        return Explanation(self, shot)


@dataclass(eq=False)
class Explanation:
    """Works each part of the explanation out when it is first read."""

    _explainer: Explainer
    shot: TracedShot

    def __post_init__(self) -> None:
        self._symptoms = symptoms_of(self.shot)
        self.fault_edges, self.partners = self._symptoms.edges, self._symptoms.partners
        self._corrections: dict[PartPlan, Correction | None] = {}

    @cached_property
    def verdicts(self) -> list[Verdict]:
        """In the order in which the shot asked for them. A shot that did not complete has none."""
        shot, flipped = self.shot, set[int]()
        for own in self.fault_edges:
            flipped ^= own.edge.observables
        verdicts = []
        for k in self._requested if shot.decoded else ():
            value = shot.decoded[k]
            predicted = sum(map(self._predicted, [k, *self.partners.get(k, ())])) % 2
            is_known = k in self._symptoms.observables and not shot.job.replay
            wanted, is_decoded = shot.analysis.values.get(k), k in shot.source.borrowed
            found = predicted if is_decoded else None
            verdicts.append(
                Verdict(k, value, wanted, found, int(k in flipped) if is_known else None)
            )
        return verdicts

    def _predicted(self, k: int) -> int:
        shot = self.shot
        return shot.decoded[k] ^ shot.pauli_flips[k] ^ shot.parity(shot.observable_results[k])

    @property
    def has_own_corrections(self) -> bool:
        """Whether the run's decoder is one whose edges are known."""
        return self._explainer.plan.decoder in _GIVE_EDGES

    @property
    def is_wrong(self) -> bool:
        return any(verdict.is_wrong for verdict in self.verdicts)

    @cached_property
    def culprits(self) -> list[int]:
        """The observables whose verdicts made the shot wrong, from the first that was asked for.

        A verdict that is decoded rightly is still wrong if feedback on a misdecoded one has flipped
        it. Where the compiler has not named the verdicts that correct it, all earlier ones count.
        """
        shot, found, misdecoded = self.shot, set[int](), set[int]()
        for verdict in self.verdicts:
            k = verdict.observable
            if verdict.is_misdecoded:
                misdecoded.add(k)
            if verdict.is_wrong:
                named = misdecoded.intersection([k, *shot.source.borrowed.get(k, ())])
                found |= named or misdecoded.intersection(shot.asked) or (set() if found else {k})
        return [verdict.observable for verdict in self.verdicts if verdict.observable in found]

    @cached_property
    def chains(self) -> list[Chain]:
        return [self._chain(k) for k in self.culprits[:MOST_CHAINS]]

    @cached_property
    def unexplained(self) -> frozenset[int]:
        """The detectors whose events differ from what the Pauli faults give."""
        events = {*np.flatnonzero(self.shot.events).tolist()}
        for own in self.fault_edges:
            events ^= own.edge.detectors
        return frozenset(detector for detector in events if detector < len(self.shot.events))

    def final_parts(self) -> Iterator[PartPlan]:
        """Yields a part for each set of detectors: a culprit's, or else the latest."""
        seen = set[int | None]()
        for k in [*self.culprits[:MOST_CHAINS], *reversed(self._requested)]:
            if (part := self._requested[k]) and part.component not in seen:
                seen.add(part.component)
                yield part

    def correction(self, part: PartPlan) -> Correction | None:
        """Returns edges that give the verdicts which the run gave, if any are found."""
        if part not in self._corrections:
            is_known = self.shot.decoded and self.shot.is_in_step
            self._corrections[part] = self._correct(part) if is_known else None
        return self._corrections[part]

    @cached_property
    def _requested(self) -> dict[int, PartPlan | None]:
        """By observable, in the order of the requests, the part that gave its verdict."""
        plan, parts = self._explainer.plan, dict[int, PartPlan | None]()
        if self.shot.source.has_tasks:
            sections = self.shot.source.played.sections
            asks = sections.verdicts.asks
            made = (ask for ask in asks if sections.logic.holds(ask.guard, self.shot.ones))
            return {k: _WHOLE_SHOT for ask in made for k in ask.observables}
        for request in plan.requests:
            if not plan.logic.holds(request.guard, self.shot.ones):
                continue
            part_of = {k: part for part in request.parts for k in part.observables}
            for k in request.observables:
                if request.variables or k not in parts:
                    parts.pop(k, None)
                    parts[k] = part_of.get(k)
        return parts

    def _played(self, part: PartPlan) -> PlayedPart:
        plan = self._explainer.plan
        lengths = [1] * len(plan.columns)
        for number, passes in self.shot.history.passes.items():
            if (column := plan.sections[number].column) is not None:
                lengths[column] = passes
        path = ShotPath(plan.passes_where(self.shot.ones, lengths), self.shot.ones)
        return self._explainer.models.played(part, path)

    def _correct(self, part: PartPlan) -> Correction | None:
        plan, events = self._explainer.plan, self.shot.events
        if plan.decoder == NO_DECODER:
            return None
        if part is _WHOLE_SHOT:
            return self._correct_whole_shot()
        own = [v for v in self.verdicts if self._requested[v.observable] == part]
        for matcher, window, is_own in self._explainer.decodings:
            try:
                played = self._played(part)
                edges = matcher.correction(played, events, window)
            except (ValueError, IndexError):  # there is no graph, or link faults left odd events
                continue
            read = frozenset(played.places.tolist())
            correction = Correction(edges, read, is_own)
            if all(correction.flips(verdict.observable) == verdict.predicted for verdict in own):
                return correction
        return None

    def _correct_whole_shot(self) -> Correction | None:
        """The jobs of tasks hand on only their boundaries, so matching stands in for them."""
        shot, numbers = self.shot, [detector.number for detector in self.shot.history.detectors]
        if not 0 < len(numbers) <= _MOST_MATCHED_DETECTORS:
            return None
        try:
            edges = whole_correction(whole_model(shot, self._symptoms), numbers, shot.events)
        except ValueError:  # there is no graph, or it cannot explain the events
            return None
        return Correction(edges, frozenset(range(len(numbers))), False)

    def _chain(self, observable: int) -> Chain:
        part = self._requested[observable]
        correction = self.correction(part) if part else None
        chain = self._closed_chain(observable, correction) if correction else None
        if chain and chain.faults:
            return chain
        if garbling := [fault for fault in self.shot.link_faults if fault.garbles]:
            return Chain(observable, Method.LINKS, garbling, [], [])
        edges = [own for own in self.fault_edges if observable in own.edge.observables]
        method = Method.FLIPS
        if not edges:
            read = correction.detectors if correction else None
            edges = [own for own in self.fault_edges if read is None or own.edge.detectors & read]
            method = Method.SEEN if edges else Method.NONE
        if not edges and self.shot.history.bit_results and self.shot.history.faults:
            # A fault with no symptom still counts if it has misled the feedback on a named bit.
            return Chain(observable, Method.SEEN, self.shot.history.faults, [], [])
        return Chain(observable, method, _faults_of(edges), edges, [])

    def _closed_chain(self, observable: int, correction: Correction) -> Chain:
        """An event that no Pauli fault explains ends a chain, as a boundary does."""
        read = correction.detectors
        struck = [own._replace(edge=_within(own.edge, read)) for own in self.fault_edges]
        loose = [
            ShotEdge(frozenset([detector]), frozenset()) for detector in self.unexplained & read
        ]
        edges = [*(own.edge for own in struck), *correction.edges, *loose]
        places = logical_chain(edges, observable)
        own = [struck[place] for place in places if place < len(struck)]
        corrected = range(len(struck), len(struck) + len(correction.edges))
        faults = _faults_of(own)
        if any(place >= corrected.stop for place in places):
            faults += (fault for fault in self.shot.link_faults if fault.garbles)
        method = Method.OWN_CORRECTION if correction.is_own else Method.MATCHING
        return Chain(observable, method, faults, own, [edges[n] for n in places if n in corrected])


def _within(edge: ShotEdge, detectors: frozenset[int]) -> ShotEdge:
    return ShotEdge(edge.detectors & detectors, edge.observables)


def _faults_of(edges: list[FaultEdge]) -> list[TrueFault]:
    return [*dict.fromkeys(own.fault for own in edges)]
