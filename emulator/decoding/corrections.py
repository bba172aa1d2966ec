"""The edges that matching chooses for one shot, on the graphs and in the windows of a run."""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pymatching
import stim
from numpy.typing import NDArray

from emulator.decoding.matching import FastMatching, GraphMatcher
from emulator.decoding.models import PlayedPart
from emulator.decoding.plan import CORRELATED_DECODER, DEFAULT_DECODER, Window
from emulator.decoding.window_models import WindowModel
from emulator.decoding.windows import Windows


class ShotEdge(NamedTuple):
    """The detectors that a fault flips, by their numbers in the shot, and the observables."""

    detectors: frozenset[int]
    observables: frozenset[int]


class Matcher:
    """Decodes as `pymatching` or `pymatching-correlated` does, and keeps the edges.

    A decoder that `is_timed` was PyMatching itself, which breaks ties in its own way.
    """

    def __init__(self, decoder: str, is_timed: bool = False) -> None:
        self._is_timed = is_timed
        self._is_correlated = decoder == CORRELATED_DECODER
        self._windows = Windows(decoder if self._is_correlated else DEFAULT_DECODER)
        self._matching = lru_cache(maxsize=256)(self._compile)

    def correction(
        self, played: PlayedPart, events: NDArray[np.uint8], window: Window | None
    ) -> list[ShotEdge]:
        """`events` are those of the whole shot. Raises ValueError if they cannot be matched."""
        places, asked, edges = played.places, played.part.observables, []
        original = events[places]
        left = original.copy()
        jobs = self._windows.jobs(played.span.rounds, window, True, played.span.as_declared)
        for start, end, model, _ in jobs:
            reaches_committed = model.is_two_sided and window and window.buffer > window.commit
            seen = (original if reaches_committed else left)[start:end].copy()
            for detectors, flips in self._committed(model, seen):
                spilt = [int(model.effects[k - len(asked)]) for k in flips if k >= len(asked)]
                left[start + np.array(spilt, int)] ^= 1
                ends = places[start + np.array([*{*detectors, *spilt}], int)].tolist()
                observables = (asked[k] for k in flips if k < len(asked))
                edges.append(ShotEdge(frozenset(ends), frozenset(observables)))
        return edges

    def _compile(self, model: WindowModel) -> GraphMatcher:
        return FastMatching(self._is_correlated).compile_decoder_for_dem(dem=model.slices[0].dem)

    def _committed(
        self, model: WindowModel, events: NDArray[np.uint8]
    ) -> Iterator[tuple[list[int], set[int]]]:
        """Yields the detectors and the model's observables of each edge that a job commits."""
        events[[*model.unread]] = 0
        if not events.any():
            return
        matcher, order = self._matching(model), model.order
        given = events if order is None else events[order]
        matching = matcher.reference
        for ends in matcher.edges(given, by_reference=self._is_timed):
            read = matching.get_edge_data if len(ends) == 2 else matching.get_boundary_edge_data
            detectors = ends if order is None else order[ends].tolist()
            if any(detector in model.committed for detector in detectors):
                yield detectors, read(*ends)["fault_ids"]


def whole_correction(
    model: stim.DetectorErrorModel, numbers: list[int], events: NDArray[np.uint8]
) -> list[ShotEdge]:
    """Matches a whole shot. `numbers` has the model's number of each of the shot's detectors."""
    matching, edges = pymatching.Matching.from_detector_error_model(model), []
    given, place_of = np.zeros(model.num_detectors, np.uint8), {n: p for p, n in enumerate(numbers)}
    given[numbers] = events
    for pair in matching.decode_to_edges_array(given).tolist():
        ends = [node for node in pair if node >= 0]
        read = matching.get_edge_data if len(ends) == 2 else matching.get_boundary_edge_data
        flips = frozenset(read(*ends)["fault_ids"])
        edges.append(ShotEdge(frozenset(place_of[end] for end in ends), flips))
    return edges
