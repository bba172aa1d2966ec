"""An error model as a row of pieces, each of which is read once however often it repeats."""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, reduce
from operator import xor
from typing import NamedTuple
from weakref import WeakValueDictionary

import numpy as np
import stim
from msgspec import Struct
from numpy.typing import NDArray

from emulator.circuit.operation import head_text
from emulator.common.graphs import components

NEARLY_CERTAIN = 1 - 1e-9  # in place of a chance of 1, whose weight in a graph is infinite
_FAR = 1e308  # in place of an infinite coordinate


_PIECES: "WeakValueDictionary[bytes, Piece]" = WeakValueDictionary()


class Symptom(Struct, frozen=True, gc=False):
    """What a fault flips, or one of the edges into which Stim has split it."""

    detectors: tuple[int, ...]
    observables: tuple[int, ...]


class Fault(Struct, frozen=True, gc=False):
    """One `error` of an error model."""

    chance: float
    tag: str
    symptoms: tuple[Symptom, ...]

    def text(self, shift: int = 0) -> str:
        """Returns it in Stim's syntax, with `shift` added to its detectors."""
        symptoms = [
            " ".join(
                [f"D{d + shift}" for d in each.detectors] + [f"L{k}" for k in each.observables]
            )
            for each in self.symptoms
        ]
        return f"{head_text('error', self.tag)}({self.chance!r}) {' ^ '.join(symptoms)}"


class _Contents(NamedTuple):
    """A piece's faults, in Stim's order. The arrays have each one's lowest and highest detector."""

    faults: list[Fault]
    firsts: NDArray[np.int64]
    lasts: NDArray[np.int64]
    tags: dict[stim.DemTarget, str]  # of the detectors and observables that have one
    bounds: tuple[int, int]  # the lowest and the highest detector that it mentions
    shift: int  # of the detectors' numbers, by its end
    undetected: list[Fault]  # those that flip no detector, and so are not among `faults`


class Piece:
    """A stretch of an error model: the body of a loop, or what lies between two loops."""

    def __init__(self, dem: stim.DetectorErrorModel) -> None:
        self.dem = dem

    @classmethod
    def of(cls, dem: stim.DetectorErrorModel) -> "Piece":
        """Equal stretches are one object, whichever models they come from."""
        return _PIECES.setdefault(hashlib.sha256(str(dem).encode()).digest(), cls(dem))

    @cached_property
    def contents(self) -> _Contents:
        *instructions, probe = (self.dem + stim.DetectorErrorModel("detector D0")).flattened()
        faults, spans, tags = [], [], dict[stim.DemTarget, str]()
        undetected = []
        for each in instructions:
            if each.type != "error":
                tags |= dict.fromkeys(each.targets_copy() if each.tag else (), each.tag)
                continue
            symptoms = tuple(map(_symptom, each.target_groups()))
            if detectors := [d for symptom in symptoms for d in symptom.detectors]:
                faults.append(Fault(each.args_copy()[0], each.tag, symptoms))
                spans.append((min(detectors), max(detectors)))
            else:
                undetected.append(Fault(each.args_copy()[0], each.tag, symptoms))
        firsts, lasts = np.array(spans, np.int64).reshape(-1, 2).T
        tagged = (each.val for each in tags if each.is_relative_detector_id())
        highest = self.dem.num_detectors - 1
        bounds = min([int(firsts.min(initial=highest + 1)), *tagged]), highest
        return _Contents(
            faults, firsts, lasts, tags, bounds, probe.targets_copy()[0].val, undetected
        )


def _symptom(targets: list[stim.DemTarget]) -> Symptom:
    detectors, observables = list[int](), list[int]()
    for each in targets:
        (detectors if each.is_relative_detector_id() else observables).append(each.val)
    return Symptom(tuple(detectors), tuple(observables))


class FaultModel:
    """An error model, whose faults can be found by their detectors without unrolling its loops."""

    def __init__(
        self, dem: stim.DetectorErrorModel, pieces: list[tuple[Piece, int]] | None = None
    ) -> None:
        self.dem = dem
        if pieces:
            self.pieces = pieces

    @classmethod
    def joined(cls, pieces: list[tuple[Piece, int]]) -> "FaultModel":
        dem = stim.DetectorErrorModel()
        for piece, count in pieces:
            dem += piece.dem * count
        return cls(dem, pieces)

    @cached_property
    def pieces(self) -> list[tuple[Piece, int]]:
        """Each piece with its count of passes."""
        pieces, start = [], 0
        for place, each in enumerate(self.dem):
            if isinstance(each, stim.DemRepeatBlock):
                pieces += [(self.dem[start:place], 1), (each.body_copy(), each.repeat_count)]
                start = place + 1
        # Stim leaves a slice's tags in the memory of the whole model, which a piece may outlive.
        return [(Piece.of(dem.copy()), count) for dem, count in [*pieces, (self.dem[start:], 1)]]

    def near(self, start: int, end: int) -> tuple[tuple[Piece, int], ...]:
        """Returns the passes that may mention a detector from `start` up to `end`.

        Each is a piece, and what must be added to its detectors to count them from `start`.
        """
        found, shift = list[tuple[Piece, int]](), -start
        for piece, count in self.pieces:
            (lowest, highest), step = piece.contents.bounds, piece.contents.shift
            first = max(-((highest + shift) // step), 0) if step else 0
            for at in (
                shift + step * number for number in range(first, count * (lowest <= highest))
            ):
                if lowest + at >= end - start:
                    break
                found += [(piece, at)] * (highest + at >= 0)
            shift += step * count
        return tuple(found)

    def touching(self, start: int, end: int) -> Iterator[tuple[Fault, int]]:
        """Yields the faults that span any of those detectors, each with its shift from `near`."""
        for piece, shift in self.near(start, end):
            faults, firsts, lasts, *_ = piece.contents
            spanning = np.flatnonzero((lasts + shift >= 0) & (firsts + shift < end - start))
            yield from ((faults[place], shift) for place in spanning.tolist())

    @cached_property
    def longest_span(self) -> int:
        """The most by which the numbers of two detectors of one fault differ."""
        spans = (piece.contents.lasts - piece.contents.firsts for piece, _ in self.pieces)
        return max((int(span.max(initial=0)) for span in spans), default=0)

    def spans(self, start: int, end: int) -> NDArray[np.int64]:
        """Returns the first and the last detector of the faults that begin among those detectors.

        It has a column for each fault.
        """
        found = [np.empty((2, 0), np.int64)]
        for piece, shift in self.near(start, end):
            _, firsts, lasts, *_ = piece.contents
            begins_here = (firsts >= -shift) & (firsts < end - start - shift)
            found.append(np.stack([firsts[begins_here], lasts[begins_here]]) + shift + start)
        return np.hstack(found)

    @cached_property
    def is_split(self) -> bool:
        """Whether each fault is split into edges, as matching needs."""
        faults = (fault for piece, _ in self.pieces for fault in piece.contents.faults)
        return all(len(each.detectors) <= 2 for fault in faults for each in fault.symptoms)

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
        for number, place in self.dem.get_detector_coordinates(range(start, end)).items():
            # Shifts may add up to infinity, which Stim does not read back.
            finite = tuple(each if abs(each) <= _FAR else _FAR for each in place)
            yield f"{head_text('detector', tags.get(number, ''), finite)} D{number - origin}"
        for target, tag in (each for p, _ in self.pieces for each in p.contents.tags.items()):
            if target.is_logical_observable_id():
                yield f"{head_text('logical_observable', tag)} {target}"


def closed_sets(symptoms: Iterable[Sequence[int]], detectors: int) -> NDArray[np.int64]:
    """Finds the sets of detectors with no boundary, in each of which events can come only in pairs.

    `symptoms` has the detectors that each edge flips.
    Returns the number of each detector's set, or -1 for a detector that has a way to a boundary.
    """
    groups = [(*each, -1) if len(each) % 2 else each for each in symptoms]
    numbers = components([*groups, *((each,) for each in range(-1, detectors))])
    sets = np.array([numbers[each] for each in range(detectors)], np.int64)
    return np.where(sets == numbers[-1], -1, sets)


class EventSpan:
    """The detection events that some set of a model's faults gives, with detector k in bit k."""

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
    """Returns the model with each chance of 1 lowered a little."""
    lowered = stim.DetectorErrorModel()
    for each in dem.flattened():
        is_certain = each.type == "error" and each.args_copy() == [1]
        chance = [NEARLY_CERTAIN] if is_certain else each.args_copy()
        lowered.append(each.type, chance, each.targets_copy(), tag=each.tag)
    return lowered
