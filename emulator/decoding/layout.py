"""Locates a part in the program: its sections, and its detectors among all of a shot's."""

from bisect import bisect_left
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from emulator.common.bits import Packed, pack_bits, read_bits, select_bits
from emulator.common.loops import unroll
from emulator.decoding.plan import DecodingPlan, Histories, IslandSection, PartPlan

_FEW_BITS = 100_000  # which are quicker to read one by one than by words


class ShotPath(NamedTuple):
    """Holds the lengths of waits and the verdicts that decide how a circuit was played."""

    passes: tuple[int, ...]  # by column of the plan
    ones: frozenset[int] = frozenset()  # the variables that were 1

    @classmethod
    def of(cls, histories: Histories, row: int) -> "ShotPath":
        true_variables = np.flatnonzero(histories.variables[row]).tolist()
        return cls(tuple(histories.passes[row].tolist()), frozenset(true_variables))


class DetectorBlock(NamedTuple):
    """Locates a part's detectors in sections between which no other has any detector."""

    first_section: int
    detectors: int  # of those sections, whatever their part
    places: NDArray[np.int64] | None  # of the part's own among them, or None if it has them all

    @property
    def own_detectors(self) -> int:
        return self.detectors if self.places is None else len(self.places)


class PartLayout:
    """Finds the sections and the detectors of a plan's parts."""

    def __init__(self, plan: DecodingPlan) -> None:
        self._plan = plan
        self._all_sections = [
            IslandSection(place, section.layers, tuple(section.conditions))
            for place, section in enumerate(plan.sections)
        ]
        self._with_detectors = np.cumsum([0, *(s.detectors > 0 for s in plan.sections)]).tolist()
        self._own_places = cache(self._find_own_places)
        self._components = cache(self._find_components)
        self._layer_components = cache(self._find_layer_components)

    def sections(self, part: PartPlan, span: range | None = None) -> list[IslandSection]:
        """Returns what the part's island does in a span of sections, or in all of the part's."""
        span = range(part.first_section, part.end_section) if span is None else span
        listed = (
            self._all_sections if part.island is None else self._plan.islands[part.island].sections
        )
        first, end = (
            bisect_left(listed, n, key=lambda s: s.place) for n in (span.start, span.stop)
        )
        return listed[first:end]

    def every_section(self, first: int, end: int) -> list[IslandSection]:
        """Returns those sections, with what they do on all islands."""
        return self._all_sections[first:end]

    def passes(self, section: IslandSection, path: ShotPath) -> int:
        return self._plan.sections[section.place].passes(path.passes)

    def runs(
        self, part: PartPlan, sections: Sequence[IslandSection], passes: Sequence[int]
    ) -> list[DetectorBlock]:
        """Returns where the part's detectors lie, if those sections take so many passes."""
        groups: list[list[tuple[int, int]]] = []
        previous = None
        for section, count in zip(sections, passes, strict=True):
            before = self._with_detectors[section.place]
            if previous is None or before != self._with_detectors[previous + 1]:
                groups.append([])
            groups[-1].append((section.place, count))
            previous = section.place
        return [self._run(part.component, group) for group in groups]

    def declared_order(
        self, part: PartPlan, sections: Sequence[IslandSection], passes: Sequence[int]
    ) -> NDArray[np.int64] | None:
        """Returns the part's detectors in the file's order, unless they are sent in that order."""
        if not any(self._plan.sections[section.place].declared for section in sections):
            return None
        orders, start = [np.empty(0, np.int64)], 0
        for section, count in zip(sections, passes, strict=True):
            whole, own_places = (
                self._plan.sections[section.place],
                self._own_places(part.component, section.place),
            )
            declared = np.array(whole.declared or range(whole.detectors), np.int64)
            order = (declared if own_places is None else declared[own_places]).argsort()
            for _ in range(count):
                orders.append(start + order)
                start += len(order)
        return np.concatenate(orders)

    def _run(self, component: int | None, played: list[tuple[int, int]]) -> DetectorBlock:
        widths = [self._plan.sections[place].detectors for place, _ in played]
        total = sum(width * count for width, (_, count) in zip(widths, played, strict=True))
        if all(self._own_places(component, place) is None for place, _ in played):
            return DetectorBlock(played[0][0], total, None)
        places, start = [], 0
        for width, (place, count) in zip(widths, played, strict=True):
            own_places = self._own_places(component, place)
            firsts = start + width * np.arange(count)[:, None]
            places.append(
                (firsts + (np.arange(width) if own_places is None else own_places)).ravel()
            )
            start += width * count
        return DetectorBlock(played[0][0], total, np.concatenate(places))

    def _find_own_places(self, component: int | None, place: int) -> NDArray[np.int64] | None:
        """Returns a component's detectors in one pass of a section, unless it has them all."""
        if component is None or len(self._plan.sections) == 1:
            return None
        is_own = self._components(place) == component
        return None if is_own.all() else np.flatnonzero(is_own)

    def _find_components(self, place: int) -> NDArray[np.int32]:
        layers = unroll(self._plan.sections[place].layers).tolist()
        return np.concatenate([np.empty(0, np.int32), *map(self._layer_components, layers)])

    def _find_layer_components(self, layer: int) -> NDArray[np.int32]:
        """Returns each detector's component. One with a condition has a line for each value."""
        lines = (line for line in self._plan.layers[layer].lines if line.component is not None)
        played = (line for line in lines if not line.condition or line.condition[1])
        return np.array([line.component for line in played], np.int32)


def rows_by_path(
    plan: DecodingPlan,
    histories: Histories,
    sections: Sequence[IslandSection],
    rows: NDArray[np.intp],
    *more: NDArray[np.int64],
) -> list[NDArray[np.intp]]:
    """Groups some of the histories' rows by how they played those sections, and by `more`."""
    whole = [plan.sections[section.place] for section in sections]
    columns = {
        n for section in whole for n in (section.column, *section.forgotten_by) if n is not None
    }
    nodes = {node for section in sections for _, node in section.conditions}
    table = [histories.passes[:, column][rows] for column in sorted(columns)]
    table += [plan.logic.in_rows(node, histories.variables)[rows] for node in sorted(nodes)]
    return equal_rows(rows, [*table, *more])


def equal_rows(
    rows: NDArray[np.intp], columns: Sequence[NDArray[np.int64]]
) -> list[NDArray[np.intp]]:
    """Groups rows so that each group has one value in each column. Groups keep the rows' order."""
    varying = [column for column in columns if np.ptp(column)]
    if not varying:
        return [rows]
    table = np.array(varying)
    order = np.lexsort(table)
    return np.split(rows[order], np.flatnonzero(np.diff(table[:, order]).any(axis=0)) + 1)


def places_in_shot(
    plan: DecodingPlan, runs: Sequence[DetectorBlock], path: ShotPath
) -> NDArray[np.int64]:
    """Returns the number that each detector of some runs has among all detectors of a shot."""
    passes, places = np.array(path.passes, np.int64), [np.empty(0, np.int64)]
    for run in runs:
        within_run = np.arange(run.detectors) if run.places is None else run.places
        places.append(plan.detectors_before(run.first_section, passes) + within_run)
    return np.concatenate(places)


class EventReader:
    """Reads the detection events of some detectors from the histories of one request."""

    def __init__(self, plan: DecodingPlan, histories: Histories) -> None:
        self._events = histories.events
        self._starts = cache(lambda section: plan.detectors_before(section, histories.passes))

    def read(self, rows: NDArray[np.intp], runs: Sequence[DetectorBlock]) -> Packed:
        """Returns the events of those runs, one after another."""
        if len(runs) == 1:
            return self._run(rows, runs[0])
        bits = [read_bits(self._run(rows, run), 0, run.own_detectors) for run in runs]
        return pack_bits(np.hstack([np.empty((len(rows), 0), np.uint8), *bits]))

    def _run(self, rows: NDArray[np.intp], run: DetectorBlock) -> Packed:
        count = run.own_detectors
        starts, width = self._starts(run.first_section).take(rows), -(-count // 8)
        if not width or (run.places is None and not starts.any()):
            # numpy is slow to take rows from an array with gaps between them.
            source = self._events if self._events.shape[1] < width + 8 else self._events[:, :width]
            packed = np.ascontiguousarray(source.take(rows, axis=0)[:, :width])
            packed[:, width - 1 :] &= 0xFF >> (-count % 8)
            return packed
        places = np.arange(count) if run.places is None else run.places
        if count * len(rows) <= _FEW_BITS:
            bits = starts[:, None] + places
            return pack_bits(self._events[rows[:, None], bits >> 3] >> (bits & 7) & 1)
        packed = np.empty((len(rows), width), np.uint8)
        for skew in np.flatnonzero(np.bincount(starts & 7)).tolist():
            alike, columns = np.flatnonzero(starts & 7 == skew), places + skew
            spans = sliding_window_view(self._events, int(columns[-1]) // 8 + 1, axis=1)
            packed[alike] = select_bits(spans[rows[alike], starts[alike] >> 3], columns)
        return packed
