"""Splits faults into edges, where Stim could not do so within their own piece of a model.

Stim splits a fault into the edges of other faults. It sees one pass of a section at a time, so it
may lack an edge that only a neighbouring pass has.
"""

from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import TypeAlias

from emulator.common.caches import Cache
from emulator.decoding.faults import FaultModel
from emulator.decoding.pieces import Fault, Piece, Symptom

_MOST_DETECTORS = 10  # of a symptom that is searched for its edges

_KnownEdges: TypeAlias = Mapping[tuple[int, ...], Symptom]  # by their detectors


class Splitter:
    """Remembers each piece as it comes out among its neighbours."""

    def __init__(self) -> None:
        self._known = Cache[Piece](4096)

    def split(self, model: FaultModel) -> FaultModel:
        """Returns the model with each piece split into edges, if all its faults can be."""
        if model.is_split:
            return model
        pieces, start = [], -model.origin
        for piece, count in model.pieces:
            if piece.is_split:
                pieces.append((piece, count))
            else:
                starts = (start + number * piece.shift for number in range(count))
                pieces += [
                    (self._among_neighbours(model, piece, pass_start), 1) for pass_start in starts
                ]
            start += count * piece.shift
        return FaultModel.joined(pieces, model.origin)

    def _among_neighbours(self, model: FaultModel, piece: Piece, start: int) -> Piece:
        neighbours = model.near(start, start + piece.contents.bounds[1] + 1)
        return self._known.get((piece, neighbours), lambda: _split_piece(piece, neighbours))


def _split_piece(piece: Piece, neighbours: tuple[tuple[Piece, int], ...]) -> Piece:
    edges: dict[tuple[int, ...], Symptom] = {}
    for neighbour, shift in neighbours:
        for symptom in neighbour.edges.symptoms:
            if len(symptom.detectors) <= 2:
                detectors = tuple(sorted(number + shift for number in symptom.detectors))
                edges.setdefault(detectors, Symptom(detectors, symptom.observables))
    splits: dict[Symptom, tuple[Symptom, ...]] = {}
    for symptom in piece.edges.symptoms:
        if len(symptom.detectors) > 2:
            if (split := _edges_of(symptom, edges)) is None:
                return piece
            splits[symptom] = split

    def in_edges(fault: Fault) -> Fault:
        symptoms = (edge for whole in fault.symptoms for edge in splits.get(whole, (whole,)))
        return Fault(fault.chance, fault.tag, tuple(symptoms))

    return piece.with_faults([*map(in_edges, piece.contents.faults)])


def _edges_of(symptom: Symptom, edges: _KnownEdges) -> tuple[Symptom, ...] | None:
    """Returns known edges that add up to a symptom. As in Stim, one may be new if none else do."""
    detectors, observables = tuple(sorted(symptom.detectors)), frozenset(symptom.observables)
    if len(detectors) > _MOST_DETECTORS:
        return None
    for split in _partitions(detectors, edges):
        if not _left_over(observables, split):
            return split
    for new in (*combinations(detectors, 1), *combinations(detectors, 2)):
        others = tuple(number for number in detectors if number not in new)
        if new not in edges and (known := next(_partitions(others, edges), None)):
            return (*known, Symptom(new, tuple(sorted(_left_over(observables, known)))))
    return None


def _partitions(detectors: tuple[int, ...], edges: _KnownEdges) -> Iterator[tuple[Symptom, ...]]:
    """Yields each set of known edges that has every detector once, and prefers pairs."""
    if not detectors:
        yield ()
        return
    first, *others = detectors
    for ends in (*((first, other) for other in others), (first,)):
        if ends in edges:
            rest = tuple(number for number in others if number not in ends)
            yield from ((edges[ends], *split) for split in _partitions(rest, edges))


def _left_over(observables: frozenset[int], split: tuple[Symptom, ...]) -> frozenset[int]:
    for edge in split:
        observables = observables.symmetric_difference(edge.observables)
    return observables
