"""Fits the user's own error model to what a decoder reads of it."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import chain

import stim
from msgspec.structs import replace

from emulator.circuit.operation import head_text
from emulator.decoding.faults import FaultModel
from emulator.decoding.pieces import Fault, Symptom


def with_edges_alone(dem: stim.DetectorErrorModel) -> tuple[stim.DetectorErrorModel, int]:
    """Leaves out each symptom of more than two detectors, as PyMatching does, and counts them."""
    model = FaultModel(dem)
    if model.is_split:
        return dem, 0
    ignored = sum(
        count * any(len(symptom.detectors) > 2 for symptom in fault.symptoms)
        for piece, count in model.pieces
        for fault in piece.contents.faults
    )
    edges = stim.DetectorErrorModel()
    for piece, count in model.pieces:
        edges += piece.without_hyperedges.dem * count
    return edges, ignored


def renumbered(
    model: FaultModel, detectors: Sequence[int], observables: Mapping[int, int], count: int
) -> stim.DetectorErrorModel:
    """Returns the model of those detectors, in that order, with `count` observables.

    `observables` has the new number of each observable that is kept.
    """
    dem, places = model.dem, {number: place for place, number in enumerate(detectors)}
    is_same = [*detectors] == [*range(dem.num_detectors)] and count == dem.num_observables
    if is_same and observables == {k: k for k in range(count)}:
        return dem

    def kept(fault: Fault, shift: int) -> Iterable[Symptom]:
        """Yields the kept symptoms. One with no detector still bounds its observables' gaps."""
        for symptom in fault.symptoms:
            seen = tuple(places[d + shift] for d in symptom.detectors if d + shift in places)
            flipped = tuple(observables[k] for k in symptom.observables if k in observables)
            if seen or flipped:
                yield Symptom(seen, flipped)

    undetected = (
        (fault, 0) for piece, count in model.pieces for fault in piece.contents.undetected * count
    )
    faults = chain(model.touching(0, dem.num_detectors), undetected)
    moved = (replace(fault, symptoms=(*kept(fault, shift),)) for fault, shift in faults)
    lines = [fault.text() for fault in moved if fault.symptoms]
    tags = model.detector_tags(0, dem.num_detectors)
    for number, place in dem.get_detector_coordinates(detectors).items():
        head = head_text("detector", tags.get(number, ""), tuple(place))
        lines.append(f"{head} D{places[number]}")
    return _model(lines, count)


def _model(lines: list[str], observables: int) -> stim.DetectorErrorModel:
    declared = [f"logical_observable L{observables - 1}"] if observables else []
    return stim.DetectorErrorModel("\n".join([*lines, *declared]))
