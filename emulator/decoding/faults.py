"""Holds an error model as a row of pieces, and finds faults by the detectors they flip."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, reduce
from operator import xor
from typing import TypeAlias

import numpy as np
import stim
from numpy.typing import NDArray

from emulator.circuit.operation import head_text
from emulator.common.graphs import components
from emulator.decoding.pieces import NEARLY_CERTAIN, NEGLIGIBLE, Fault, Piece, Symptom

_FAR = 1e308  # in place of an infinite coordinate

Pieces: TypeAlias = tuple[tuple[Piece, int], ...]  # each with its count of passes


class NoModelError(ValueError):
    """A circuit has no error model of the kind that is needed. The text says why."""


class FaultModel:
    """Finds an error model's faults by their detectors, without unrolling its loops.

    Its methods count detectors from the one that `dem` calls `origin`.
    """

    def __init__(self, dem: stim.DetectorErrorModel | None, origin: int = 0) -> None:
        self.origin = origin
        if dem is not None:
            self.dem = self._concatenated = dem

    @classmethod
    def joined(cls, pieces: Iterable[tuple[Piece, int]], origin: int = 0) -> "FaultModel":
        row: list[tuple[Piece, int]] = []
        for piece, count in pieces:
            if row and row[-1][0] is piece:
                count += row.pop()[1]
            row.append((piece, count))
        model = cls(None, origin)
        model.pieces = tuple(row)
        return model

    @cached_property
    def dem(self) -> stim.DetectorErrorModel:
        """The pieces as one model.

        Of two edges with the same detectors, PyMatching keeps the observables of the first. The
        order of pieces means nothing, so the likelier one leads the model, as a negligible fault.
        """
        if not (self.is_split and self._has_rival_edges()):
            return self._concatenated
        lines = (Fault(NEGLIGIBLE, "", (edge,)).text() for edge in self._likeliest_rivals())
        return stim.DetectorErrorModel("\n".join(lines)) + self._concatenated

    @cached_property
    def _concatenated(self) -> stim.DetectorErrorModel:
        dem = stim.DetectorErrorModel()
        for piece, count in self.pieces:
            dem += piece.dem * count
        return dem

    @cached_property
    def pieces(self) -> Pieces:
        pieces, start = [], 0
        for place, line in enumerate(self.dem):
            if isinstance(line, stim.DemRepeatBlock):
                pieces += [(self.dem[start:place], 1), (line.body_copy(), line.repeat_count)]
                start = place + 1
        pieces.append((self.dem[start:], 1))
        # Stim leaves a slice's tags in the memory of the whole model, which a piece may outlive.
        return tuple((Piece.of(dem.copy()), count) for dem, count in pieces if len(dem))

    @cached_property
    def observables(self) -> int:
        return max((piece.observables for piece, _ in self.pieces), default=0)

    @cached_property
    def graph(self) -> "FaultModel":
        """The model with each piece's faults merged into edges, as plain matching merges them."""
        return FaultModel.joined(
            ((piece.graph, count) for piece, count in self.pieces), self.origin
        )

    def _likeliest_rivals(self) -> Iterator[Symptom]:
        """Yields the likeliest of each set of edges that differ only in their observables."""
        rivals = defaultdict[tuple[int, ...], Counter[tuple[int, ...]]](Counter)
        for piece, shift in self.near(-self.origin, self._concatenated.num_detectors):
            for edge, probability in zip(
                piece.edges.symptoms, piece.edges.probabilities, strict=True
            ):
                rivals[tuple(sorted(d + shift for d in edge.detectors))][edge.observables] += (
                    probability
                )
        for detectors, probabilities in rivals.items():
            if len(probabilities) > 1:
                yield Symptom(detectors, probabilities.most_common(1)[0][0])

    def _has_rival_edges(self) -> bool:
        """Returns whether two edges flip the same detectors and different observables."""
        known: dict[tuple[int, int], tuple[int, ...]] = {}
        shift = 0
        for piece, count in self.pieces:
            symptoms, lows, highs, *_ = piece.edges
            # Passes that lie further apart than a piece reaches share no detector.
            overlapping = piece.contents.bounds[1] // piece.shift if piece.shift else 0
            for _ in range(min(count, overlapping + 2)):
                ends = zip((lows + shift).tolist(), (highs + shift).tolist(), strict=True)
                for edge, symptom in zip(ends, symptoms, strict=True):
                    if known.setdefault(edge, symptom.observables) != symptom.observables:
                        return True
                shift += piece.shift
        return False

    def from_detector(self, first: int) -> "FaultModel":
        """Returns the model without the passes that end before that detector, which becomes 0."""
        origin = self.origin + first
        for place, (piece, count) in enumerate(self.pieces):
            highest = piece.contents.bounds[1]
            if highest + piece.shift * (count - 1) >= origin:
                over = max(-((highest - origin) // piece.shift), 0) if piece.shift else 0
                kept = (piece, count - over), *self.pieces[place + 1 :]
                return FaultModel.joined(kept, origin - over * piece.shift)
            origin -= piece.shift * count
        return FaultModel.joined((), origin)

    def near(self, start: int, end: int) -> tuple[tuple[Piece, int], ...]:
        """Returns the passes that may mention a detector from `start` up to `end`.

        Each is a piece, and what must be added to its detectors to count them from `start`.
        """
        found, shift = list[tuple[Piece, int]](), -start - self.origin
        for piece, count in self.pieces:
            (lowest, highest), step = piece.contents.bounds, piece.shift
            first = max(-((highest + shift) // step), 0) if step else 0
            for at in (
                shift + step * number for number in range(first, count * (lowest <= highest))
            ):
                if lowest + at >= end - start:
                    break
                if highest + at >= 0:
                    found.append((piece, at))
            shift += step * count
        return tuple(found)

    def touching(self, start: int, end: int) -> Iterator[tuple[Fault, int]]:
        """Yields the faults that span any of those detectors, each with its shift from `near`."""
        for piece, shift in self.near(start, end):
            faults, firsts, lasts, *_ = piece.contents
            spanning = np.flatnonzero((lasts + shift >= 0) & (firsts + shift < end - start))
            yield from ((faults[place], shift) for place in spanning.tolist())

    @cached_property
    def longest_extent(self) -> int:
        """The most by which the numbers of two detectors of one fault differ."""
        spans = (piece.contents.lasts - piece.contents.firsts for piece, _ in self.pieces)
        return max((int(span.max(initial=0)) for span in spans), default=0)

    def fault_extents(self, start: int, end: int) -> NDArray[np.int64]:
        """Returns the first and the last detector of the faults that begin among those detectors.

        It has a column for each fault.
        """
        found = [np.empty((2, 0), np.int64)]
        for piece, shift in self.near(start, end):
            _, firsts, lasts, *_ = piece.contents
            begins_here = (firsts >= -shift) & (firsts < end - start - shift)
            found.append(np.stack([firsts[begins_here], lasts[begins_here]]) + shift + start)
        return np.hstack(found)

    def edges(self, start: int, end: int) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        """Returns the distinct edges that begin among those detectors, with their probabilities.

        The first array has a column for each edge, with its first and its last detector.
        """
        ends, probabilities = [np.empty((2, 0), np.int64)], [np.empty(0)]
        for piece, shift in self.near(start, end):
            _, lows, highs, own_probabilities, _ = piece.edges
            begins_here = (lows >= -shift) & (lows < end - start - shift)
            ends.append(np.array([lows[begins_here], highs[begins_here]]) + shift + start)
            probabilities.append(own_probabilities[begins_here])
        lows, highs = np.hstack(ends)
        keys = (lows - start) << 32 | highs - lows
        _, firsts, numbers = np.unique(keys, return_index=True, return_inverse=True)
        summed = np.bincount(numbers, np.hstack(probabilities)).astype(float)
        return np.array([lows[firsts], highs[firsts]]), summed

    @cached_property
    def is_split(self) -> bool:
        """Whether each fault is split into edges, as matching needs."""
        return all(piece.is_split for piece, _ in self.pieces)

    def detector_tags(self, start: int, end: int) -> dict[int, str]:
        """Returns the tag of each of those detectors that has one."""
        return {
            target.val + shift + start: tag
            for piece, shift in self.near(start, end)
            for target, tag in piece.contents.tags.items()
            if target.is_relative_detector_id() and 0 <= target.val + shift < end - start
        }

    def declarations(self, start: int, end: int, origin: int) -> Iterator[str]:
        """Yields the lines that declare those detectors, counted from `origin`, and observables."""
        tags = self.detector_tags(start, end)
        numbers = range(self.origin + start, self.origin + end)
        places = self._concatenated.get_detector_coordinates(numbers)
        for number, place in enumerate(places.values(), start):
            # Shifts may add up to infinity, which Stim does not read back.
            finite = tuple(coordinate if abs(coordinate) <= _FAR else _FAR for coordinate in place)
            yield f"{head_text('detector', tags.get(number, ''), finite)} D{number - origin}"
        for target, tag in (tagged for p, _ in self.pieces for tagged in p.contents.tags.items()):
            if target.is_logical_observable_id():
                yield f"{head_text('logical_observable', tag)} {target}"


def closed_sets(symptoms: Iterable[Sequence[int]], detectors: int) -> NDArray[np.int64]:
    """Finds the sets of detectors with no boundary, in each of which events can come only in pairs.

    `symptoms` has the detectors that each edge flips.
    Returns the number of each detector's set, or -1 for a detector that has a way to a boundary.
    """
    groups = [(*edge, -1) if len(edge) % 2 else edge for edge in symptoms]
    numbers = components([*groups, *((detector,) for detector in range(-1, detectors))])
    sets = np.array([numbers[detector] for detector in range(detectors)], np.int64)
    return np.where(sets == numbers[-1], -1, sets)


class ReachableSyndromes:
    """Holds the syndromes that some set of a model's faults gives, with detector k in bit k."""

    def __init__(self, model: FaultModel) -> None:
        self._basis: dict[int, int] = {}  # by the length of each vector in bits
        for fault, shift in model.touching(0, model.dem.num_detectors):
            bits = (1 << (d + shift) for symptom in fault.symptoms for d in symptom.detectors)
            if rest := self._reduced(reduce(xor, bits, 0)):
                self._basis[rest.bit_length()] = rest

    def __contains__(self, events: int) -> bool:
        return not self._reduced(events)

    def _reduced(self, events: int) -> int:
        while events.bit_length() in self._basis:
            events ^= self._basis[events.bit_length()]
        return events


def without_certain_faults(dem: stim.DetectorErrorModel) -> stim.DetectorErrorModel:
    """Returns the model with each probability of 1 lowered a little."""
    lowered = stim.DetectorErrorModel()
    for line in dem.flattened():
        is_certain = line.type == "error" and line.args_copy() == [1]
        chance = [NEARLY_CERTAIN] if is_certain else line.args_copy()
        lowered.append(line.type, chance, line.targets_copy(), tag=line.tag)
    return lowered
