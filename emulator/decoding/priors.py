"""Fits the user's own error model to what a decoder reads of it."""

from collections.abc import Iterable, Mapping, Sequence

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
    lines, ignored = [*model.declarations(0, dem.num_detectors, 0)], 0
    for fault, shift in model.touching(0, dem.num_detectors):
        edges = tuple(each for each in fault.symptoms if len(each.detectors) <= 2)
        ignored += edges != fault.symptoms
        lines += [replace(fault, symptoms=edges).text(shift)] * bool(edges)
    return _model(lines, dem.num_observables), ignored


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
        for each in fault.symptoms:
            own = tuple(places[d + shift] for d in each.detectors if d + shift in places)
            if own:
                yield Symptom(
                    own, tuple(observables[k] for k in each.observables if k in observables)
                )

    faults = model.touching(0, dem.num_detectors)
    moved = (replace(fault, symptoms=(*kept(fault, shift),)) for fault, shift in faults)
    lines = [each.text() for each in moved if each.symptoms]
    tags = model.detector_tags(0, dem.num_detectors)
    for number, place in dem.get_detector_coordinates(detectors).items():
        head = head_text("detector", tags.get(number, ""), tuple(place))
        lines.append(f"{head} D{places[number]}")
    return _model(lines, count)


def _model(lines: list[str], observables: int) -> stim.DetectorErrorModel:
    declared = [f"logical_observable L{observables - 1}"] * bool(observables)
    return stim.DetectorErrorModel("\n".join([*lines, *declared]))
