"""Builds the detector error model that a decoder gets for one window.

A sinter decoder returns only observables. So a window's model has a further observable for each
detector outside the commit region that a committed fault can flip. What the decoder predicts for
those is applied to the detection events before a later window reads them.

In every other way the model is a plain one. Faults that flip the same detectors flip the same
observables, because decoders such as BP-OSD merge them, and no model has more observables than its
decoder can hold.
"""

import hashlib
from collections import defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import stim
from numpy.typing import NDArray

from emulator.decoding.faults import FaultModel, NoModelError, closed_sets
from emulator.decoding.pieces import NEGLIGIBLE, Fault, Symptom, either
from emulator.decoding.plan import HERALD_TAG, PYMATCHING_DECODERS, needs_graph
from emulator.decoding.regions import Region

NOT_A_GRAPH = "matching cannot decode it, as an error flips too many detectors"

_WORD_OBSERVABLES = 64  # many decoders keep a fault's observables in one machine word


class ModelSlice(NamedTuple):
    """Holds an error model for which a decoder is compiled."""

    dem: stim.DetectorErrorModel
    observables: int
    key: Hashable  # equal for models that one compiled decoder can serve


@dataclass(frozen=True, eq=False)
class WindowModel:
    """Describes all windows of one shape. Detectors count from a window's first.

    Attributes:
        slices: Models with the same faults, among which the observables are shared out in order.
            They have the coordinates of the first window of this shape.
        committed: The detectors of the commit region.
        effects: The detector that each further observable stands for.
        order: As `DeclaredModel.order`, if the model is one.
        is_two_sided: Whether it has a buffer on both sides.
        unread: The detectors that lie among an earlier round's heralds, and are already decoded.
    """

    slices: tuple[ModelSlice, ...]
    committed: range
    effects: NDArray[np.int64]
    order: NDArray[np.int64] | None = None
    is_two_sided: bool = False
    unread: tuple[int, ...] = ()


def most_observables(decoder: str) -> int | None:
    """Returns how many observables a window may give the decoder of that name, if it has a limit.

    PyMatching holds any number, and a deq server returns the faults that it has chosen.
    """
    return (
        None if decoder in PYMATCHING_DECODERS or decoder.startswith("deq:") else _WORD_OBSERVABLES
    )


def _is_deq_with_edges(decoder: str) -> bool:
    return decoder.startswith("deq:") and "hyperedges" not in decoder.split(",")[1:]


def window_model(
    model: FaultModel, start: int, region: Region, is_parallel: bool, decoder: str
) -> WindowModel:
    """Returns a window's model for the decoder of that name.

    `region` counts from the detector `start`. Before the region's own start, only heralds are read.
    """
    view = _WindowView(model, start, region)
    if needs_graph(decoder) or (_is_deq_with_edges(decoder) and model.is_split):
        faults = _merged(
            _with_agreeing_edges(view.faults if model.is_split else view.edges_alone())
        )
    else:
        faults = _merged(_with_agreeing_faults(_with_agreeing_edges(view.undecided_faults())))
    if is_parallel and view.cut_off:
        # Two windows that did not see each other's decisions can leave an odd count of events in
        # the region between them. In a code with no boundary, one must then leave by the seam.
        edges = (symptom.detectors for fault in faults for symptom in fault.symptoms)
        sets = closed_sets(edges, region.end)
        stuck = (symptom for symptom in view.cut_off.values() if sets[symptom.detectors[0]] >= 0)
        faults += [Fault(NEGLIGIBLE, "", (symptom,)) for symptom in stuck]
    declared = stim.DetectorErrorModel(
        "\n".join(model.declarations(start, start + region.end, start))
    )
    observables = model.observables
    count = observables + len(view.effects)
    # A decoder that can decode the circuit whole can hold all of the circuit's own observables.
    width = max(most_observables(decoder) or count, observables, 1)
    slices = tuple(
        _slice(faults, range(first, min(first + width, count)), count, declared)
        for first in range(0, count, width)
    )
    committed = range(region.commit_start, region.commit_end)
    unread = tuple(detector for detector in range(region.start) if detector not in view.heralds)
    effects = np.array([*view.effects], np.int64)
    return WindowModel(slices, committed, effects, is_two_sided=region.open_start, unread=unread)


class _WindowView:
    """Reads a model's faults as one window sees them.

    Each edge of a split fault is committed by itself, if it touches the commit region. An edge
    that is not committed flips no observable, since a later window decides it again.

    Attributes:
        faults: What the window sees of each fault.
        heralds: The detectors that read just a herald.
        effects: For each detector that a committed edge spills into, its place among them.
        cut_off: By their detectors in the window, the edges that cross a side that is decided.
    """

    def __init__(self, model: FaultModel, start: int, region: Region) -> None:
        self._region, self._observables = region, model.observables
        tags = model.detector_tags(start, start + region.end).items()
        self.heralds = {number - start for number, tag in tags if tag == HERALD_TAG}
        self.effects: dict[int, int] = {}
        self.cut_off: dict[tuple[int, ...], Symptom] = {}
        self.faults: list[Fault] = []
        self._remnants = set[int]()  # the places of the faults of which some edges are decided
        self._in_hyperedges = set[int]()  # detectors
        known: dict[tuple[Symptom, int], tuple[Symptom | None, bool]] = {}
        for fault, shift in model.touching(start, start + region.end):
            kept, is_remnant = [], False
            for symptom in fault.symptoms:
                if (key := (symptom, shift)) not in known:
                    known[key] = self._as_seen(symptom, shift), self._is_decided(symptom, shift)
                seen, is_decided = known[key]
                is_remnant |= is_decided
                if seen:
                    kept.append(seen)
            if kept:
                if is_remnant:
                    self._remnants.add(len(self.faults))
                self.faults.append(Fault(fault.chance, fault.tag, tuple(kept)))

    def edges_alone(self) -> list[Fault]:
        """Returns the faults without any hyperedge in the buffer, which later rounds may split."""
        region, faults = self._region, []
        for fault in self.faults:
            edges = tuple(symptom for symptom in fault.symptoms if len(symptom.detectors) <= 2)
            if edges:
                faults.append(Fault(fault.chance, fault.tag, edges))
        if any(region.commit_start <= number < region.commit_end for number in self._in_hyperedges):
            raise NoModelError(NOT_A_GRAPH)
        return faults

    def undecided_faults(self) -> list[Fault]:
        """Returns the faults for a decoder that weighs each fault whole, and not edge by edge.

        Such a decoder has already weighed a fault that has a decided edge. The fault's other edges
        stay only if no single faults could explain their events.
        """
        whole = (fault for place, fault in enumerate(self.faults) if place not in self._remnants)
        single = {fault.symptoms[0].detectors for fault in whole if len(fault.symptoms) == 1}
        return [
            fault
            for place, fault in enumerate(self.faults)
            if place not in self._remnants
            or any(symptom.detectors not in single for symptom in fault.symptoms)
        ]

    def _is_decided(self, symptom: Symptom, shift: int) -> bool:
        """Returns whether an edge reaches past a side of the window that is decided."""
        region = self._region
        if not symptom.detectors:
            return False
        if not region.open_start and min(symptom.detectors) + shift < region.start:
            return True
        return not region.open_end and max(symptom.detectors) + shift >= region.end

    def _as_seen(self, symptom: Symptom, shift: int) -> Symptom | None:
        region = self._region
        detectors = tuple(sorted([detector + shift for detector in symptom.detectors]))
        if not detectors:
            return None
        low, high = detectors[0], detectors[-1]
        if len(detectors) > 2:
            self._in_hyperedges.update(detectors)
        if low == high and low in self.heralds:
            return Symptom(detectors, ())
        if region.commit_start <= low and high < region.commit_end:
            return Symptom(detectors, symptom.observables)
        if not (seen := tuple([d for d in detectors if region.start <= d < region.end])):
            return None
        if self._is_decided(symptom, shift):
            self.cut_off.setdefault(seen, Symptom(seen, symptom.observables))
            return None
        spilt = [d for d in detectors if not region.commit_start <= d < region.commit_end]
        if len(spilt) == len(detectors):
            return Symptom(seen, ())
        places = [self.effects.setdefault(detector, len(self.effects)) for detector in spilt]
        further = sorted(self._observables + place for place in places)
        return Symptom(seen, (*symptom.observables, *further))


def _with_agreeing_edges(faults: list[Fault]) -> list[Fault]:
    """Gives edges with the same detectors the observables of the likeliest of them."""
    probabilities = defaultdict[Symptom, float](float)
    for fault in faults:
        for symptom in fault.symptoms:
            probabilities[symptom] += fault.chance
    rising = sorted(probabilities, key=probabilities.__getitem__)
    likeliest = {symptom.detectors: symptom for symptom in rising}
    if len(likeliest) == len(probabilities):
        return faults
    return [
        Fault(fault.chance, fault.tag, tuple([likeliest[s.detectors] for s in fault.symptoms]))
        for fault in faults
    ]


def _with_agreeing_faults(faults: list[Fault]) -> list[Fault]:
    """Splits faults with the same detectors alike, wherever their observables would differ.

    Stim may write one fault as `D4 D12` and another as `D4 ^ D12`. If the commit region ends
    between the two detectors, only the first spills into D12. The fault with the fewest edges wins.
    """
    by_detectors = defaultdict[frozenset[int], list[int]](list)
    for place, fault in enumerate(faults):
        by_detectors[_odd_ones([symptom.detectors for symptom in fault.symptoms])].append(place)
    agreeing = list(faults)
    for places in by_detectors.values():
        if len(places) == 1:
            continue
        best = min((faults[place] for place in places), key=lambda f: (len(f.symptoms), -f.chance))
        wanted = _observables_of(best)
        for place in places:
            fault = faults[place]
            if fault.symptoms != best.symptoms and _observables_of(fault) != wanted:
                agreeing[place] = Fault(fault.chance, fault.tag, best.symptoms)
    return agreeing


def _observables_of(fault: Fault) -> frozenset[int]:
    return _odd_ones([symptom.observables for symptom in fault.symptoms])


def _odd_ones(groups: Iterable[tuple[int, ...]]) -> frozenset[int]:
    """Returns the numbers that an odd count of the groups have."""
    odd = frozenset[int]()
    for group in groups:
        odd = odd.symmetric_difference(group)
    return odd


def _merged(faults: list[Fault]) -> list[Fault]:
    """Merges the faults that a window cannot tell apart, as Stim merges equal faults."""
    probabilities: dict[tuple[str, tuple[Symptom, ...]], float] = {}
    for fault in faults:
        known = probabilities.get((fault.tag, fault.symptoms), 0)
        probabilities[fault.tag, fault.symptoms] = either(known, fault.chance)
    return [Fault(probability, *key) for key, probability in probabilities.items()]


def _slice(
    faults: list[Fault], observables: range, count: int, declared: stim.DetectorErrorModel
) -> ModelSlice:
    """Returns the model with just those of its `count` observables, which it numbers from 0."""

    def narrowed(symptom: Symptom) -> Symptom:
        renumbered = [k - observables.start for k in symptom.observables if k in observables]
        return Symptom(symptom.detectors, tuple(renumbered))

    if len(observables) < count:
        faults = [Fault(f.chance, f.tag, tuple(map(narrowed, f.symptoms))) for f in faults]
    if observables.start:  # the tags of the circuit's observables belong to the first slice
        declared = declared[: sum(line.type == "detector" for line in declared)].copy()
    text = "\n".join([*map(Fault.text, faults), f"logical_observable L{len(observables) - 1}"])
    tags = "\n".join(line.tag for line in declared)
    key = hashlib.sha256(text.encode()).digest(), tags, declared.num_detectors
    return ModelSlice(stim.DetectorErrorModel(text) + declared, len(observables), key)
