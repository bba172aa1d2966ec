"""Exports a circuit's decoding graph and round layout, for the author of a board."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import reduce
from math import log
from operator import xor
from typing import NamedTuple

import sinter
import stim

from emulator.common.errors import InputError
from emulator.decoding.faults import FaultModel, NoModelError
from emulator.decoding.layout import ShotPath
from emulator.decoding.models import ErrorModels
from emulator.decoding.pieces import NEARLY_CERTAIN, Symptom, either
from emulator.decoding.plan import DEFAULT_DECODER, DecodingPlan
from emulator.decoding.window_models import NOT_A_GRAPH

BOUNDARY = 0xFF_FFFF  # in a memory file, in place of a detector that an edge lacks
WEIGHT_STEPS = 256  # to a unit of weight, in a memory file
_MAX_DETECTORS = 1 << 20


class Edge(NamedTuple):
    """Faults that flip the same detectors, which count from the shot's first.

    An edge of a matching graph has one or two detectors, and a hyperedge has any number.
    """

    detectors: tuple[int, ...]
    observables: int  # observable k in bit k
    probability: float

    @property
    def weight(self) -> float:
        return log((1 - self.probability) / self.probability)


class GraphMatching(sinter.Decoder):  # type: ignore[misc]
    """Runs PyMatching on the graph of `edges`, whose merged edges have their likeliest flips."""

    def compile_decoder_for_dem(self, *, dem: stim.DetectorErrorModel) -> sinter.CompiledDecoder:
        likeliest_first = FaultModel.joined(FaultModel(dem).pieces).dem
        return sinter.BUILT_IN_DECODERS[DEFAULT_DECODER].compile_decoder_for_dem(
            dem=likeliest_first
        )


def edges(
    plan: DecodingPlan,
    request: int,
    passes: Sequence[int],
    true_variables: frozenset[int] = frozenset(),
    asked: Collection[int] | None = None,
) -> list[Edge]:
    """Returns the graph of one request, on the path with those passes and variables of 1.

    With `asked`, the graph is for only those of the request's observables.
    """
    return merged_edges(
        _faults(plan, request, ShotPath((*passes,), true_variables), asked, is_split=True)
    )


def hyperedges(
    plan: DecodingPlan,
    request: int,
    passes: Sequence[int],
    true_variables: frozenset[int] = frozenset(),
    asked: Collection[int] | None = None,
) -> list[Edge]:
    """Returns the whole faults of one request. The arguments are those of `edges`.

    Faults are joined only if they flip the same detectors and the same observables.
    """
    path = ShotPath((*passes,), true_variables)
    return sorted(_distinct(_faults(plan, request, path, asked, is_split=False)))


def merged_edges(faults: Iterable[Edge]) -> list[Edge]:
    """Joins the faults that flip the same detectors, and sorts the edges.

    An edge gets the observables that its faults most probably flip.
    """
    by_detectors = defaultdict[tuple[int, ...], list[Edge]](list)
    for fault in _distinct(faults):
        by_detectors[fault.detectors].append(fault)
    return sorted(
        max(alike, key=lambda fault: fault.probability)._replace(
            probability=reduce(either, (fault.probability for fault in alike))
        )
        for alike in by_detectors.values()
    )


def _distinct(faults: Iterable[Edge]) -> list[Edge]:
    """Joins the faults that flip the same detectors and the same observables."""
    joined = defaultdict[tuple[tuple[int, ...], int], float](float)
    for detectors, observables, probability in faults:
        joined[detectors, observables] = either(joined[detectors, observables], probability)
    return [Edge(*symptom, probability) for symptom, probability in joined.items() if probability]


def _faults(
    plan: DecodingPlan, request: int, path: ShotPath, asked: Collection[int] | None, is_split: bool
) -> Iterator[Edge]:
    passes = path.passes
    mask = sum(1 << k for k in (plan.requests[request].observables if asked is None else asked))
    if sum(plan.round_widths(request, passes)) > _MAX_DETECTORS:
        raise InputError(f"a graph may have {_MAX_DETECTORS:,} detectors; use fewer rounds")
    models = ErrorModels(plan)
    for part in plan.requests[request].parts:
        if not any(mask >> k & 1 for k in part.observables):
            continue
        try:
            played = models.played(part, path)
        except NoModelError as error:
            raise InputError(f"the circuit has no decoding graph: {error}") from None
        if is_split and not played.is_split:
            raise InputError(
                f"the circuit has no graph of edges: {NOT_A_GRAPH}; use its hyperedges"
            )
        places = played.places.tolist()
        for fault, shift in played.model.touching(0, len(places)):
            for symptom in fault.symptoms if is_split else [_joined(fault.symptoms)]:
                flipped = sum(1 << part.observables[number] for number in symptom.observables)
                detectors = tuple(sorted(places[number + shift] for number in symptom.detectors))
                if detectors:
                    yield Edge(detectors, flipped & mask, min(fault.chance, NEARLY_CERTAIN))


def _joined(symptoms: Sequence[Symptom]) -> Symptom:
    """Returns what a fault flips in all. What two of its pieces flip is not flipped."""
    detectors = reduce(xor, ({*symptom.detectors} for symptom in symptoms))
    observables = reduce(xor, ({*symptom.observables} for symptom in symptoms))
    return Symptom((*detectors,), (*observables,))


def edges_memory(graph: list[Edge]) -> str:
    """Returns a file for $readmemh, with 96 bits for each edge."""
    header = (
        "// qecloop edges, format 1: detector (24 bits), detector (24), weight (16), "
        "observables (32)"
    )
    return "\n".join([header, *(_memory_word(edge, 2) for edge in graph), ""])


def hyperedges_memory(graph: list[Edge]) -> str:
    """Returns a file like `edges_memory`, with room for the widest hyperedge's detectors."""
    slots = max((len(edge.detectors) for edge in graph), default=1)
    header = (
        f"// qecloop hyperedges, format 1: {slots} detectors (24 bits each), weight (16), "
        "observables (32)"
    )
    return "\n".join([header, *(_memory_word(edge, slots) for edge in graph), ""])


def _memory_word(edge: Edge, slots: int) -> str:
    detectors = [*edge.detectors, *[BOUNDARY] * (slots - len(edge.detectors))]
    weight = min(max(round(edge.weight * WEIGHT_STEPS), 0), 0xFFFF)
    fields = (f"{detector:06x}" for detector in detectors)
    return "_".join([*fields, f"{weight:04x}", f"{edge.observables:08x}"])


def rounds_memory(widths: list[int]) -> str:
    """Returns a file for $readmemh, with 48 bits for each round."""
    lines, first = ["// qecloop rounds, format 1: first detector (24 bits), detectors (24)"], 0
    for width in widths:
        lines.append(f"{first:06x}_{width:06x}")
        first += width
    return "\n".join([*lines, ""])
