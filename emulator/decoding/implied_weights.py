"""Computes the weights of correlated matching's second pass, by PyMatching's rule.

If the first pass has chosen an edge, another edge's probability rises to that of the faults which
have both, divided by that of the faults which have the first. It never rises above a half.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import stim
from numpy.typing import NDArray

from emulator.decoding.blossom.solver import Graph, LighterEdges
from emulator.decoding.faults import FaultModel
from emulator.decoding.pieces import Piece


class _Pairs(NamedTuple):
    """Lists each two edges of one fault, in both orders, and each edge with itself."""

    ends: NDArray[np.int64]  # of shape (2, edges): each edge's lowest and highest detector
    pairs: NDArray[np.int64]  # of shape (2, pairs): places among those edges
    biases: NDArray[np.float64]  # by pair, log(1 - 2p), which adds up over independent faults


def implied_weights(dem: stim.DetectorErrorModel, graph: Graph) -> LighterEdges:
    """Returns the edges that each edge of the model's graph makes lighter."""
    count, size = len(graph.weights), graph.detectors
    others = np.where(graph.ends[1] == size, graph.ends[0], graph.ends[1])
    keys = np.minimum(graph.ends[0], others) * size + np.maximum(graph.ends[0], others)
    order = keys.argsort()
    codes, biases, pairs_of = [np.empty(0, np.int64)], [np.empty(0)], cache(_pairs_of)
    for piece, shift in FaultModel(dem).near(0, size):
        of_piece = pairs_of(piece)
        lows, highs = of_piece.ends + shift
        causes, edges = order[keys.searchsorted(lows * size + highs, sorter=order)][of_piece.pairs]
        codes.append(causes * count + edges)
        biases.append(of_piece.biases)
    distinct, places = np.unique(np.concatenate(codes), return_inverse=True)
    joint = -np.expm1(np.bincount(places, np.concatenate(biases))) / 2
    causes, edges = np.divmod(distinct, count)
    alone, is_other = np.zeros(count), causes != edges
    alone[causes[~is_other]] = joint[~is_other]
    implied = np.minimum(joint[is_other] / alone[causes[is_other]], 0.5)
    return LighterEdges(count, causes[is_other], edges[is_other], np.log((1 - implied) / implied))


def _pairs_of(piece: Piece) -> _Pairs:
    symptoms, lows, highs, *_ = piece.edges
    numbers = {symptom: number for number, symptom in enumerate(symptoms)}
    faults = [fault for fault in piece.contents.faults if fault.chance]
    edges = np.array([numbers[symptom] for fault in faults for symptom in fault.symptoms], np.int64)
    owners = np.repeat(np.arange(len(faults)), [len(fault.symptoms) for fault in faults])
    places = [np.tile(np.arange(len(edges)), (2, 1))]
    for apart in range(1, np.bincount(owners).max(initial=0)):
        firsts = np.flatnonzero(owners[apart:] == owners[:-apart])
        places += [np.stack([firsts, firsts + apart]), np.stack([firsts + apart, firsts])]
    pairs = np.hstack(places)
    with np.errstate(divide="ignore"):
        biases = np.log1p(-2 * np.array([fault.chance for fault in faults], float))
    return _Pairs(np.stack([lows, highs]), edges[pairs], biases[owners[pairs[0]]])
