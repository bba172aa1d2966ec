"""A circuit's decoding graph and round layout, for the author of a board."""

from collections.abc import Iterable, Iterator
from math import log
from typing import NamedTuple

from emulator.common.errors import InputError
from emulator.decoding.faults import NEARLY_CERTAIN
from emulator.decoding.models import ErrorModels, NoModelError, ShotPath
from emulator.decoding.plan import DecodingPlan
from emulator.decoding.sinter_stream import NOT_A_GRAPH

BOUNDARY = 0xFF_FFFF  # in place of an edge's second detector
WEIGHT_STEPS = 256  # to a unit of weight, in a memory file
_MAX_DETECTORS = 1 << 20


class Edge(NamedTuple):
    """Faults that flip the same one or two detectors. Those count from the shot's first."""

    detectors: tuple[int, ...]
    observables: int  # observable k in bit k
    probability: float

    @property
    def weight(self) -> float:
        return log((1 - self.probability) / self.probability)


def edges(plan: DecodingPlan, request: int, passes: list[int]) -> list[Edge]:
    """Returns the graph of one request, with all verdicts 0.

    As in PyMatching, an edge keeps the observables of the first of its faults.
    """
    if sum(plan.round_widths(request, passes)) > _MAX_DETECTORS:
        raise InputError(f"a graph may have {_MAX_DETECTORS:,} detectors; use fewer rounds")
    try:
        return merged_edges(_faults(plan, request, passes))
    except NoModelError as error:
        raise InputError(f"the circuit has no decoding graph: {error}") from None


def merged_edges(faults: Iterable[Edge]) -> list[Edge]:
    """Joins the faults that flip the same detectors, and sorts the edges."""
    merged: dict[tuple[int, ...], Edge] = {}
    for each in faults:
        known = merged.get(each.detectors, each._replace(probability=0))
        either = known.probability + each.probability * (1 - 2 * known.probability)
        merged[each.detectors] = known._replace(probability=either)
    return sorted(edge for edge in merged.values() if edge.probability)


def _faults(plan: DecodingPlan, request: int, passes: list[int]) -> Iterator[Edge]:
    models = ErrorModels(plan)
    for part in plan.requests[request].parts:
        played = models.played(part, ShotPath(tuple(passes)))
        if not played.is_split:
            raise NoModelError(NOT_A_GRAPH)
        start = sum(s.detectors * s.passes(passes) for s in plan.sections[: part.first_section])
        places = (start + played.places).tolist()
        for fault, shift in played.model.touching(0, len(places)):
            for symptom in (each for each in fault.symptoms if each.detectors):
                flipped = sum(1 << part.observables[each] for each in symptom.observables)
                detectors = tuple(sorted(places[each + shift] for each in symptom.detectors))
                yield Edge(detectors, flipped, min(fault.chance, NEARLY_CERTAIN))


def edges_memory(graph: list[Edge]) -> str:
    """For $readmemh: 96 bits for each edge."""
    lines = [
        "// qecloop edges, format 1: detector (24 bits), detector (24), weight (16), "
        "observables (32)"
    ]
    for edge in graph:
        first, second, *_ = *edge.detectors, BOUNDARY
        weight = min(max(round(edge.weight * WEIGHT_STEPS), 0), 0xFFFF)
        lines.append(f"{first:06x}_{second:06x}_{weight:04x}_{edge.observables:08x}")
    return "\n".join([*lines, ""])


def rounds_memory(widths: list[int]) -> str:
    """For $readmemh: 48 bits for each round."""
    lines, first = ["// qecloop rounds, format 1: first detector (24 bits), detectors (24)"], 0
    for width in widths:
        lines.append(f"{first:06x}_{width:06x}")
        first += width
    return "\n".join([*lines, ""])
