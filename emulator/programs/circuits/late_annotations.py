"""Moves the detectors and observables that a file declares later than their last result."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import zip_longest

import msgspec
import numpy as np

from emulator.circuit.tree import Statement
from emulator.common.looped import FastForward, Looped
from emulator.programs.circuits.cutting import LayerCutter
from emulator.programs.circuits.layers import Annotation, Layer
from emulator.programs.circuits.sections import Section


@dataclass
class _Home:
    """Holds a layer that may yet get annotations."""

    layer: Layer
    place: int  # in its section
    start: int  # the count of the section's results before it
    annotations: list[Annotation] = field(default_factory=list)
    later_shift: tuple[float, ...] = ()  # the sum of the shifts of coordinates after it


def move_late_annotations(section: Section, cutter: LayerCutter) -> None:
    """Moves each to the round of its last result, or else to the section's first round.

    Shifts of coordinates stay where they are, and are added to each detector that passes them.
    """
    if any(layer.has_late_annotations for layer in section.layers.counts()):
        _Mover(section, cutter).move()


class _Mover:
    """Goes through a section's layers, and holds back those that an annotation can still reach."""

    def __init__(self, section: Section, cutter: LayerCutter) -> None:
        self._section, self._cutter = section, cutter
        annotations = (
            annotation for layer in section.layers.counts() for annotation in layer.annotations
        )
        self._reach = -min([0, *(max(annotation.offsets, default=0) for annotation in annotations)])
        self._has_detectors = any(layer.detectors for layer in section.layers.counts())
        self._held, self._layers = deque[_Home](), Looped[Layer]()
        self._steps = Looped[int]()  # for each detector, how far its layer is after the last one's
        self._place = self._results = self._detector_place = 0
        self._shifted = cache(_shifted)  # so that equal rounds stay equal

    def move(self) -> None:
        outputs = self._layers, self._steps
        forward = FastForward(self._state, lambda: outputs, self._totals, self._skip)
        forward.follow(self._section.layers, self._add)
        while self._held:
            self._release()
        self._section.layers = self._layers
        if min(self._steps.values, default=0) < 0:
            self._section.declared = np.argsort(np.cumsum([*self._steps]), kind="stable")

    def _state(self) -> object:
        held = [(home.layer, [*home.annotations], home.later_shift) for home in self._held]
        return held, (self._place - self._detector_place) * self._has_detectors

    def _totals(self) -> tuple[int, int]:
        return self._place, self._results

    def _skip(self, gains: list[int], periods: int) -> int:
        places, results = (periods * gain for gain in gains)
        self._place, self._results = self._place + places, self._results + results
        self._detector_place += places
        for home in self._held:
            home.place, home.start = home.place + places, home.start + results
        return periods

    def _add(self, layer: Layer) -> None:
        self._held.append(_Home(layer, self._place, self._results))
        for last, annotation in _with_last_results(layer.annotations):
            statement = annotation.statement
            if statement.name == "SHIFT_COORDS":
                self._add_shift(annotation)
                continue
            home = self._home_of(self._results + last, statement)
            offsets = tuple(offset + self._results - home.start for offset in annotation.offsets)
            moved = self._shifted(statement, home.later_shift)
            home.annotations.append(Annotation(moved, offsets))
            if statement.name == "DETECTOR":
                self._steps.append(home.place - self._detector_place)
                self._detector_place = home.place
        self._place, self._results = self._place + 1, self._results + layer.results
        while self._held[0].start + self._held[0].layer.results + self._reach < self._results:
            self._release()

    def _add_shift(self, shift: Annotation) -> None:
        *earlier, latest = self._held
        latest.annotations.append(shift)
        for home in earlier:
            pairs = zip_longest(
                home.later_shift, shift.statement.operation.arguments, fillvalue=0.0
            )
            home.later_shift = tuple(map(sum, pairs))

    def _home_of(self, result: int, statement: Statement) -> _Home:
        """Returns an annotation's new layer, but none before a write to a bit that it reads."""
        home, bits = self._held[-1], statement.formula.bits if statement.formula else ()
        for candidate in (held for held in reversed(self._held) if held.layer.results):
            if (home := candidate).start <= result or not home.layer.written_bits.isdisjoint(bits):
                break
        return home

    def _release(self) -> None:
        home = self._held.popleft()
        self._layers.append(self._cutter.layer(home.layer.statements, tuple(home.annotations)))


def _shifted(statement: Statement, shift: tuple[float, ...]) -> Statement:
    """Returns a detector with `shift` added to its coordinates. Other statements are unchanged."""
    coordinates = statement.operation.arguments
    if statement.name != "DETECTOR" or not any(shift[: len(coordinates)]):
        return statement
    moved = tuple(map(sum, zip_longest(coordinates, shift[: len(coordinates)], fillvalue=0.0)))
    return replace(
        statement, operation=msgspec.structs.replace(statement.operation, arguments=moved)
    )


def _with_last_results(annotations: Sequence[Annotation]) -> Iterator[tuple[int, Annotation]]:
    """Pairs each annotation with its last result. One that reads none stays with the next."""
    lasts = [0]
    for annotation in reversed(annotations):
        lasts.append(max(annotation.offsets, default=lasts[-1]))
    return zip(lasts[:0:-1], annotations, strict=True)
