"""Lays out a shot's detectors and qubits in a picture."""

import math
from collections import defaultdict
from typing import NamedTuple

from emulator.explaining.history import Detector
from emulator.explaining.traced import TracedShot


class Spot(NamedTuple):
    """Gives a point in the plane of the qubits."""

    x: float
    y: float


class Geometry:
    """Takes the file's coordinates. Without any, qubits lie in a row, by their numbers.

    Patches that no gate joins may have the same coordinates, and are then laid side by side.

    Attributes:
        detectors: The point of each detector, by its index in the history.
        qubits: The point of each qubit, unless only the detectors have coordinates.
        pitch: About the distance between two neighbouring detectors.
    """

    def __init__(self, shot: TracedShot) -> None:
        history, circuit = shot.history, shot.source.as_written
        given = {q: Spot(*(*xy, 0, 0)[:2]) for q, xy in circuit.coordinates.items() if xy}
        is_planar = any(len(detector.coordinates) > 2 for detector in history.detectors)
        if not (given or is_planar):
            given = {qubit: Spot(qubit, 0) for qubit in circuit.qubits}
        island_of = shot.islands

        def qubit_of(detector: Detector) -> int:
            return history.measured[max(detector.results)] if detector.results else -1

        def point_of(detector: Detector) -> Spot:
            """Returns a detector's point, without its last coordinate, which is its time."""
            coordinates = detector.coordinates
            if len(coordinates) > 2:
                return Spot(coordinates[0], coordinates[1])
            has_qubit_point = circuit.coordinates and qubit_of(detector) in given
            if len(coordinates) == 2 and not has_qubit_point:
                return Spot(coordinates[0], 0)
            return given.get(qubit_of(detector), _ORIGIN)

        placed = [(island_of.get(qubit_of(d), -1), point_of(d)) for d in history.detectors]
        sites = defaultdict[int, set[Spot]](set)
        for island, point in {*placed}:
            sites[island].add(point)
        self.pitch = _pitch(max(sites.values(), key=len, default=set()))
        shifts = _side_by_side(sites, self.pitch)
        moved = {key: _moved(key[1], shifts.get(key[0], _ORIGIN)) for key in {*placed}}
        self.detectors = [moved[key] for key in placed]
        self.qubits = {
            qubit: _moved(given[qubit], shifts.get(island_of.get(qubit, -1), _ORIGIN))
            for qubit in circuit.qubits
            if qubit in given
        }
        self._sites = {*moved.values()}

    def beyond(self, point: Spot) -> Spot:
        """Returns a point just off a detector, on the side that has the fewest detectors near."""
        x = y = 0.0
        for site in self._sites if len(self._sites) < 300 else self._near(point):
            if 0 < (distance := math.dist(site, point)) <= 2.3 * self.pitch:
                x, y = x + (point.x - site.x) / distance, y + (point.y - site.y) / distance
        length = math.hypot(x, y)
        x, y = (x / length, y / length) if length > 0.01 else (0.7, -0.7)
        return Spot(point.x + 0.7 * self.pitch * x, point.y + 0.7 * self.pitch * y)

    def _near(self, point: Spot) -> list[Spot]:
        steps = [self.pitch * half / 2 for half in range(-4, 5)]
        around = (Spot(point.x + x, point.y + y) for x in steps for y in steps)
        return [site for site in around if site in self._sites]


_ORIGIN = Spot(0, 0)


def _moved(point: Spot, shift: Spot) -> Spot:
    return Spot(point.x + shift.x, point.y + shift.y)


def _pitch(sites: set[Spot]) -> float:
    some = sorted(sites)[:200]
    if len(some) < 2:
        return 1
    nearest = sorted(
        min(math.dist(site, other) for other in some if other != site) for site in some
    )
    return nearest[len(nearest) // 2]


def _side_by_side(sites: dict[int, set[Spot]], pitch: float) -> dict[int, Spot]:
    """Returns a shift for each island, if the detectors of two islands lie on the same points."""
    islands = sorted(island for island, points in sites.items() if island >= 0 and len(points) > 1)
    every = [point for island in islands for point in sites[island]]
    if len({*every}) == len(every):
        return {}
    width, height = (max(values) - min(values) + 2 * pitch for values in zip(*every, strict=True))
    columns = math.ceil(math.sqrt(len(islands) * height / width))
    return {
        island: Spot(width * (number % columns), height * (number // columns))
        for number, island in enumerate(islands)
    }
