"""Finds the edges that matching chooses for one shot, in the graphs and windows of a run."""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from emulator.decoding.matching import FastMatching, GraphMatcher
from emulator.decoding.models import PlayedPart
from emulator.decoding.plan import CORRELATED_DECODER, DEFAULT_DECODER, Window
from emulator.decoding.window_models import WindowModel
from emulator.decoding.windows import Windows


class ShotEdge(NamedTuple):
    """Lists the detectors that a fault flips, by their numbers in the shot, and the observables."""

    detectors: frozenset[int]
    observables: frozenset[int]


class Matcher:
    """Decodes as `pymatching` or `pymatching-correlated` does, and keeps the edges.

    Under `--measured-time`, `is_timed` is set. The run then called PyMatching's solver in place of
    ours, and the two break ties differently.
    """

    def __init__(self, decoder: str, is_timed: bool = False) -> None:
        self._is_timed = is_timed
        self._is_correlated = decoder == CORRELATED_DECODER
        self._windows = Windows(decoder if self._is_correlated else DEFAULT_DECODER)
        self._matching = lru_cache(maxsize=256)(self._compile)

    def correction(
        self, played: PlayedPart, events: NDArray[np.uint8], window: Window | None
    ) -> list[ShotEdge]:
        """Returns the correction for a whole shot's `events`, or raises ValueError if none fits."""
        numbers, asked, edges = played.places, played.part.observables, []
        original = events[numbers]
        remaining = original.copy()  # with the flips of the edges that earlier windows committed
        jobs = self._windows.jobs(played.span.rounds, window, True, played.span.as_declared)
        for start, end, model, _ in jobs:
            # A parallel window whose buffer overlaps its neighbour's commits must not see them.
            is_independent = model.is_two_sided and window and window.buffer > window.commit
            seen = (original if is_independent else remaining)[start:end].copy()
            for detectors, flips in self._committed(model, seen):
                # A window's further observables stand for the detectors outside its commits.
                outside = [int(model.effects[k - len(asked)]) for k in flips if k >= len(asked)]
                remaining[start + np.array(outside, int)] ^= 1
                ends = numbers[start + np.array([*{*detectors, *outside}], int)].tolist()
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
        for ends, observables in matched_edges(matcher, given, self._is_timed):
            detectors = ends if order is None else order[ends].tolist()
            if any(detector in model.committed for detector in detectors):
                yield detectors, observables


def matched_edges(
    matcher: GraphMatcher, events: NDArray[np.uint8], by_reference: bool = False
) -> Iterator[tuple[list[int], set[int]]]:
    """Yields the detectors and the observables of each edge of one shot's matching."""
    matching = matcher.reference
    for ends in matcher.edges(events, by_reference):
        read = matching.get_edge_data if len(ends) == 2 else matching.get_boundary_edge_data
        yield ends, read(*ends)["fault_ids"]
