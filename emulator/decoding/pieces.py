"""Reads pieces of detector error models, each once however many models share it."""

import hashlib
import re
from collections import defaultdict
from functools import cache, cached_property
from typing import NamedTuple
from weakref import WeakValueDictionary

import numpy as np
import stim
from msgspec import Struct
from numpy.typing import NDArray

from emulator.circuit.operation import head_text

NEARLY_CERTAIN = 1 - 1e-9  # in place of a probability of 1, whose weight in a graph is infinite
NEGLIGIBLE = 1e-100  # the probability of a fault that is to be used only if nothing else will do

_PIECES: "WeakValueDictionary[bytes, Piece]" = WeakValueDictionary()
_BEYOND_ALL = 1 << 50  # a higher number than any detector has
# To read a model's text is ten times as fast as to go through Stim's objects.
_ERROR = re.compile(r"^error(\[[^\]\n]*\])?\(([^)]*)\) ?(.*)$", re.MULTILINE)
_TAGGED_DECLARATION = re.compile(r"^(?:detector|logical_observable)\[.*$", re.MULTILINE)


class Symptom(Struct, frozen=True, gc=False, cache_hash=True):
    """Lists what a fault flips, or one of the edges into which Stim has split it."""

    detectors: tuple[int, ...]
    observables: tuple[int, ...]


class Fault(Struct, frozen=True, gc=False):
    """Holds one `error` of an error model."""

    chance: float
    tag: str
    symptoms: tuple[Symptom, ...]

    def text(self, shift: int = 0) -> str:
        """Returns it in Stim's syntax, with `shift` added to its detectors."""
        symptoms = [
            " ".join(
                [f"D{d + shift}" for d in symptom.detectors]
                + [f"L{k}" for k in symptom.observables]
            )
            for symptom in self.symptoms
        ]
        return f"{head_text('error', self.tag)}({self.chance!r}) {' ^ '.join(symptoms)}"


class Contents(NamedTuple):
    """Holds a piece's faults in Stim's order, with each one's lowest and highest detector."""

    faults: list[Fault]
    firsts: NDArray[np.int64]
    lasts: NDArray[np.int64]
    tags: dict[stim.DemTarget, str]  # of the detectors and observables that have one
    bounds: tuple[int, int]  # the lowest and the highest detector that it mentions
    undetected: list[Fault]  # those that flip no detector, and so are not among `faults`


class Edges(NamedTuple):
    """Holds a piece's distinct symptoms. The arrays cover those that flip a detector."""

    symptoms: list[Symptom]
    lows: NDArray[np.int64]
    highs: NDArray[np.int64]  # equal to `lows` for an edge to the boundary
    probabilities: NDArray[np.float64]
    undetected: dict[Symptom, float]  # the probability of each that flips only observables


class Piece:
    """Holds consecutive lines of an error model: a loop's body, or what lies between loops."""

    def __init__(self, dem: stim.DetectorErrorModel) -> None:
        self.dem = dem

    @classmethod
    def of(cls, dem: stim.DetectorErrorModel) -> "Piece":
        """Returns the one object for all equal pieces, whichever models they come from."""
        return _PIECES.setdefault(hashlib.sha256(str(dem).encode()).digest(), cls(dem))

    @cached_property
    def shift(self) -> int:
        """What it adds to the numbers of all later detectors."""
        return total_shift(self.dem)

    @cached_property
    def observables(self) -> int:
        return int(self.dem.num_observables)

    @cached_property
    def contents(self) -> Contents:
        text, symptom_of, tag_of = str(self.dem.flattened()), cache(_symptom), cache(_tag)
        faults, spans, undetected = [], [], []
        for tag, probability, targets in _ERROR.findall(text):
            symptoms = tuple(map(symptom_of, targets.split(" ^ ")))
            fault = Fault(float(probability), tag_of(tag), symptoms)
            if detectors := [d for symptom in symptoms for d in symptom.detectors]:
                faults.append(fault)
                spans.append((min(detectors), max(detectors)))
            else:
                undetected.append(fault)
        declarations = stim.DetectorErrorModel("\n".join(_TAGGED_DECLARATION.findall(text)))
        tags = {target: line.tag for line in declarations for target in line.targets_copy()}
        firsts, lasts = np.array(spans, np.int64).reshape(-1, 2).T
        tagged = (target.val for target in tags if target.is_relative_detector_id())
        highest = self.dem.num_detectors - 1
        bounds = min([int(firsts.min(initial=highest + 1)), *tagged]), highest
        return Contents(faults, firsts, lasts, tags, bounds, undetected)

    @cached_property
    def edges(self) -> Edges:
        merged = defaultdict[Symptom, float](float)
        for fault in (*self.contents.faults, *self.contents.undetected):
            probability = min(fault.chance, NEARLY_CERTAIN)
            for symptom in fault.symptoms:
                merged[symptom] = either(merged[symptom], probability)
        seen = [symptom for symptom in merged if symptom.detectors and merged[symptom]]
        return Edges(
            seen,
            np.array([min(symptom.detectors) for symptom in seen], np.int64),
            np.array([max(symptom.detectors) for symptom in seen], np.int64),
            np.array([merged[symptom] for symptom in seen], float),
            {symptom: merged[symptom] for symptom in merged if not symptom.detectors},
        )

    @cached_property
    def is_split(self) -> bool:
        """Whether each fault is split into edges, as matching needs."""
        return all(len(symptom.detectors) <= 2 for symptom in self.edges.symptoms)

    @cached_property
    def graph(self) -> "Piece":
        """The piece with one fault for each edge, which is all that plain matching reads."""
        edges = zip(self.edges.probabilities.tolist(), self.edges.symptoms, strict=True)
        lines = [Fault(probability, "", (symptom,)).text() for probability, symptom in edges]
        lines.append(f"shift_detectors {self.shift}")
        return Piece.of(self._with_extent(stim.DetectorErrorModel("\n".join(lines))))

    @cached_property
    def without_hyperedges(self) -> "Piece":
        """The piece without its symptoms of more than two detectors, as PyMatching reads it."""
        if self.is_split:
            return self
        faults = []
        for fault in self.contents.faults:
            if edges := tuple(symptom for symptom in fault.symptoms if len(symptom.detectors) <= 2):
                faults.append(Fault(fault.chance, fault.tag, edges))
        return self.with_faults(faults)

    def with_faults(self, faults: list[Fault]) -> "Piece":
        """Returns the piece with these in place of its faults that flip a detector."""
        lines = map(Fault.text, [*faults, *self.contents.undetected])
        others = _ERROR.sub("", str(_unrolled(self.dem)))
        text = "\n".join([*lines, others])
        return Piece.of(self._with_extent(stim.DetectorErrorModel(text)))

    def _with_extent(self, dem: stim.DetectorErrorModel) -> stim.DetectorErrorModel:
        """Declares the piece's last detector and observable, where `dem` lacks them."""
        lines = []
        if dem.num_detectors < self.dem.num_detectors:
            lines.append(f"detector D{self.dem.num_detectors - 1}")
        if dem.num_observables < self.observables:
            lines.append(f"logical_observable L{self.observables - 1}")
        return stim.DetectorErrorModel("\n".join(lines)) + dem


def either(first: float, second: float) -> float:
    """Returns the probability that exactly one of two independent faults happens."""
    return first + second * (1 - 2 * first)


def total_shift(dem: stim.DetectorErrorModel) -> int:
    """Returns the sum of a model's `shift_detectors`."""
    probed = dem + stim.DetectorErrorModel(f"detector D{_BEYOND_ALL}")
    return int(probed.num_detectors) - 1 - _BEYOND_ALL


def _unrolled(dem: stim.DetectorErrorModel) -> stim.DetectorErrorModel:
    """Unrolls a model's loops. Unlike Stim's `flattened`, it keeps the shifts."""
    unrolled = stim.DetectorErrorModel()
    for line in dem:
        if isinstance(line, stim.DemRepeatBlock):
            body = _unrolled(line.body_copy())
            for _ in range(line.repeat_count):
                unrolled += body
        else:
            unrolled.append(line)
    return unrolled


def _symptom(text: str) -> Symptom:
    targets = text.split()
    return Symptom(
        tuple([int(target[1:]) for target in targets if target[0] == "D"]),
        tuple([int(target[1:]) for target in targets if target[0] == "L"]),
    )


def _tag(bracketed: str) -> str:
    """Returns a tag without Stim's brackets and escapes."""
    return str(stim.DetectorErrorModel(f"error{bracketed}(0) D0")[0].tag)
