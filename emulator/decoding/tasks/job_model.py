"""Joins the faults of a job's slices into a detector error model.

A sinter decoder returns only observables. So the model has an observable for each output of the
job: the variables of the boundary that a window commits, or the observables of a request.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cached_property, reduce
from itertools import accumulate
from operator import or_, xor
from typing import NamedTuple

import numpy as np
import stim
from numpy.typing import NDArray
from scipy.sparse import csr_array

from emulator.decoding.faults import NoModelError
from emulator.decoding.pieces import either
from emulator.decoding.tasks.plan import SliceKind, Wiring
from emulator.decoding.tasks.slice_faults import Outputs, SliceFaults, ones_of
from emulator.decoding.window_models import NOT_A_GRAPH

SUPPLIED, OPEN = -1, -2  # in place of a reading: a boundary that the job is given, or lacks
_UNEXPECTED, _SUREST = 1e-9, 1 - 1e-9  # the least and the greatest probability in a model


class Inflow(NamedTuple):
    """Says where a part of a reading's first boundary comes from."""

    source: int  # an earlier reading of the job, SUPPLIED or OPEN
    width: int  # of the source's boundary
    wiring: int | None  # or None if it is the same task's


class ReadingShape(NamedTuple):
    """Describes one task's slices in a job, with no mention of which task that is."""

    kinds: tuple[SliceKind, ...]
    width: int
    inflows: tuple[Inflow, ...]
    committed: int | None = None  # how many of the slices a window commits
    sums: tuple[tuple[int, int], ...] = ()  # each variable that a request reads, with its output


class JobShape(NamedTuple):
    """Holds all that decides a job's model. Jobs on equal patches have equal shapes."""

    readings: tuple[ReadingShape, ...]
    outputs: int


class JobGraph(NamedTuple):
    """Holds a job's matching graph. The arrays have an entry, or a row, for each edge."""

    detectors: int
    lows: NDArray[np.int64]
    highs: NDArray[np.int64]  # equal to `lows` for an edge to the boundary
    weights: NDArray[np.float64]
    effects: csr_array  # the outputs that each flips

    def checks(self) -> csr_array:
        """Returns the detectors that each edge flips."""
        inner = np.flatnonzero(self.lows != self.highs)
        cells = np.append(np.arange(len(self.lows)), inner), np.append(self.lows, self.highs[inner])
        entries = np.ones(len(cells[0]), np.uint8)
        return csr_array((entries, cells), (len(self.lows), self.detectors))


class _PlacedSlice(NamedTuple):
    """Places a slice in a job. Each mask has the job's detectors, and above those its outputs."""

    faults: SliceFaults
    masks: list[int]  # by component
    is_committed: bool


def _combined(outputs: list[Outputs], masks: list[int]) -> list[int]:
    combined = []
    for flipped in outputs:
        mask = 0
        for output in flipped:
            mask ^= masks[output]
        combined.append(mask)
    return combined


class _JobPass:
    """Follows a job from its last slice to its first, to find what each fault flips.

    Each mask has a bit for each of the job's detectors, and above those for each of its outputs.

    Attributes:
        placed: The slices, with a mask for each of their components.
        supplied: A mask for each bit of the boundaries that the job is given.
        unread: All that the boundaries which it lacks could flip.
    """

    def __init__(
        self, shape: JobShape, slices: list[list[SliceFaults]], wirings: list[Wiring]
    ) -> None:
        ends = [*accumulate(sum(faults.detectors for faults in row) for row in slices)]
        self._detectors, self._wirings = ends[-1] if ends else 0, wirings
        self._is_request = all(reading.committed is None for reading in shape.readings)
        self._at_ends = [[0] * reading.width for reading in shape.readings]  # by variable
        self.placed: list[_PlacedSlice] = []
        self.supplied: list[int] = []
        self.unread = 0
        for number, reading in reversed([*enumerate(shape.readings)]):
            masks = self._through(reading, slices[number], self._at_ends[number], ends[number])
            self._pass_to_sources(reading, masks)

    def _through(
        self, reading: ReadingShape, slices: list[SliceFaults], masks: list[int], end: int
    ) -> list[int]:
        """Turns the masks of a reading's last boundary into those of its first.

        Its last detector is the one before `end`.
        """
        for variable, output in reading.sums:
            masks[variable] ^= 1 << (self._detectors + output)
        for count in range(len(slices), -1, -1):
            if count == reading.committed:
                masks = [mask | 1 << (self._detectors + n) for n, mask in enumerate(masks)]
            if count:
                faults = slices[count - 1]
                end -= faults.detectors
                outputs = [1 << detector for detector in range(end, end + faults.detectors)] + masks
                is_committed = self._is_request or count <= (reading.committed or 0)
                flipped = _combined(faults.components, outputs)
                self.placed.append(_PlacedSlice(faults, flipped, is_committed))
                masks = _combined(faults.inputs, outputs)
        return masks

    def _pass_to_sources(self, reading: ReadingShape, masks: list[int]) -> None:
        for source, width, wiring in reversed(reading.inflows):
            earlier = self._at_ends[source] if source >= 0 else [0] * width
            same = ((variable, variable) for variable in range(width))
            for theirs, ours in same if wiring is None else self._wirings[wiring]:
                earlier[theirs] ^= masks[ours]
            if source == SUPPLIED:
                self.supplied[:0] = earlier
            elif source == OPEN:
                self.unread |= reduce(or_, earlier, 0)


class JobModel:
    """Models all jobs of one shape.

    A window commits each edge that a fault in its committed slices can cause. Of all such faults,
    the likeliest stands for the edge.

    Attributes:
        detectors: How many the job's slices have.
        unread: The detectors that a boundary which the job lacks could flip. They are left out.
        carried: What each bit of the supplied boundaries flips, of those in `reached`.
        reached: The detectors that those bits can flip, and then the outputs, which count on from
            the last detector.
    """

    def __init__(
        self, shape: JobShape, faults_of: Callable[[SliceKind], SliceFaults], wirings: list[Wiring]
    ) -> None:
        self.outputs, self._shape, self._wirings = shape.outputs, shape, wirings
        self._slices = [[*map(faults_of, reading.kinds)] for reading in shape.readings]
        self.detectors = sum(faults.detectors for row in self._slices for faults in row)
        self._unread = self._pass.unread & (1 << self.detectors) - 1
        self._read = (1 << self.detectors) - 1 ^ self._unread
        self.unread = np.array(ones_of(self._unread), np.intp)
        carried = _as_rows(self._pass.supplied, self.detectors + self.outputs)
        self.reached = np.unique(carried.indices)
        self.carried = carried[:, self.reached]

    @cached_property
    def _pass(self) -> _JobPass:
        return _JobPass(self._shape, self._slices, self._wirings)

    def forget_faults(self) -> None:
        """Frees most of its memory. The faults are worked out again if they are needed."""
        for name in ("_pass", "_edges", "_faults"):
            vars(self).pop(name, None)

    @cached_property
    def _edges(self) -> dict[int, float]:
        """The probability of each set of detectors that a component flips."""
        chances: dict[int, float] = {}
        for slice_, masks, _ in self._pass.placed:
            for mask, chance in zip(masks, slice_.chances, strict=True):
                if (detectors := mask & self._read) and (chance or detectors.bit_count() <= 2):
                    chances[detectors] = either(chances.get(detectors, 0), chance)
        return chances

    @cached_property
    def _faults(self) -> dict[tuple[int, ...], float]:
        """The probability of each fault, by its sets of detectors: edges, wherever it has those."""
        found: dict[tuple[int, ...], float] = {}
        for slice_, masks, _ in self._pass.placed:
            seen = [mask & self._read for mask in masks]
            for components, chance in slice_.faults.items():
                if parts := tuple(sorted(filter(None, map(seen.__getitem__, components)))):
                    found[parts] = either(found.get(parts, 0), chance)
        edges = {detectors for detectors in self._edges if detectors.bit_count() <= 2}
        wholes = {parts: _sum_of(parts) for parts in found if not edges.issuperset(parts)}
        edges |= {whole for whole in wholes.values() if 0 < whole.bit_count() <= 2}
        for parts, whole in wholes.items():
            chance, split = found.pop(parts), _as_edges(whole, edges)
            if whole:
                found[split or parts] = either(found.get(split or parts, 0), chance)
        used = {part for parts in found for part in parts}
        return found | {(edge,): 0 for edge in self._edges if edge in edges and edge not in used}

    def _has_only_edges(self) -> bool:
        """Returns whether every component flips at most two detectors."""
        return all(detectors.bit_count() <= 2 for detectors in self._edges)

    def _effects(self, with_whole_faults: bool) -> dict[int, int]:
        """Returns the outputs that each committed set of detectors flips."""
        chances = defaultdict[int, float](float)
        for slice_, masks, is_committed in self._pass.placed:
            for mask, chance in zip(masks, slice_.chances, strict=True) if is_committed else ():
                chances[mask & ~self._unread] += chance
            for parts, chance in (
                slice_.faults.items() if is_committed and with_whole_faults else ()
            ):
                if len(parts) > 1:
                    chances[_sum_of(tuple(masks[part] for part in parts)) & ~self._unread] += chance
        rising = sorted(chances, key=chances.__getitem__)
        return {mask & self._read: mask >> self.detectors for mask in rising}

    @cached_property
    def graph(self) -> JobGraph:
        """The job's matching graph. It raises NoModelError if the faults make none."""
        chances, is_graph = self._edges, self._has_only_edges()
        if not is_graph:
            chances = {}
            for parts, chance in self._faults.items():
                chances |= {part: either(chances.get(part, 0), chance) for part in parts}
            if any(part.bit_count() > 2 for part in chances):
                raise NoModelError(NOT_A_GRAPH)
        effects = self._effects(not is_graph)
        capped = np.array([min(chance or _UNEXPECTED, _SUREST) for chance in chances.values()])
        return JobGraph(
            self.detectors,
            np.array([(edge & -edge).bit_length() - 1 for edge in chances], np.int64),
            np.array([edge.bit_length() - 1 for edge in chances], np.int64),
            np.log((1 - capped) / capped),
            _as_rows([effects.get(edge, 0) for edge in chances], self.outputs),
        )

    def undetected(self) -> NDArray[np.float64]:
        """Returns the probability that each output flips with no detection event."""
        probabilities = np.zeros(self.outputs)
        for slice_, masks, _ in self._pass.placed:
            for components, chance in slice_.faults.items():
                whole = _sum_of(tuple(masks[component] for component in components))
                for output in () if whole & self._read else ones_of(whole >> self.detectors):
                    probabilities[output] = either(probabilities[output], chance)
        return probabilities

    def error_models(
        self, needs_graph: bool, most_observables: int | None
    ) -> Iterator[tuple[stim.DetectorErrorModel, list[int]]]:
        """Yields models with the same faults, each with the outputs that its observables are.

        Raises NoModelError.
        """
        faults, effects = self._faults, self._effects(not self._has_only_edges())
        parts = {part for fault in faults for part in fault}
        if needs_graph and any(part.bit_count() > 2 for part in parts):
            raise NoModelError(NOT_A_GRAPH)
        flipped = {part: ones_of(effects.get(part, 0)) for part in parts}
        used = sorted({output for outputs in flipped.values() for output in outputs})
        size = most_observables or len(used) + 1
        for first in range(0, len(used), size):
            names = {output: f" L{n}" for n, output in enumerate(used[first : first + size])}
            texts = {
                part: "D"
                + " D".join(map(str, ones_of(part)))
                + "".join([names.get(output, "") for output in outputs])
                for part, outputs in flipped.items()
            }
            lines = [
                f"error({min(chance or _UNEXPECTED, _SUREST)!r}) "
                + " ^ ".join(map(texts.__getitem__, fault))
                for fault, chance in faults.items()
            ]
            lines.append(f"detector D{self.detectors - 1}")
            yield stim.DetectorErrorModel("\n".join(lines)), [*names]


def _as_rows(masks: list[int], width: int) -> csr_array:
    rows = [*map(ones_of, masks)]
    columns = np.array([column for row in rows for column in row], np.int32)
    starts = [0, *accumulate(map(len, rows))]
    return csr_array((np.ones(len(columns), np.uint8), columns, starts), (len(rows), width))


def _sum_of(masks: tuple[int, ...]) -> int:
    return reduce(xor, masks, 0)


def _as_edges(detectors: int, edges: set[int]) -> tuple[int, ...] | None:
    """Returns edges that flip just those detectors between them, if there are any."""
    if not detectors or detectors in edges:
        return (detectors,) if detectors else ()
    lowest = detectors & -detectors
    partners = (lowest | 1 << other for other in ones_of(detectors ^ lowest))
    for edge in (*partners, lowest) if detectors.bit_count() <= 16 else ():
        if edge in edges and (rest := _as_edges(detectors ^ edge, edges)) is not None:
            return tuple(sorted((edge, *rest)))
    return None
