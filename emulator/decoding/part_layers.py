"""Writes a program's layers for Stim, with just one part's detectors and observables."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cache
from typing import NamedTuple

import stim
from msgspec.structs import replace

from emulator.circuit.for_stim import StimWriter
from emulator.circuit.operation import Operation
from emulator.common.loops import Item, relabel
from emulator.decoding.plan import DecodingPlan, ModelLine, PartPlan


class PlayedCase(NamedTuple):
    """Holds what decides which of one section's lines are played."""

    ones: frozenset[int] = frozenset()  # the words of its conditions that were 1
    is_forgotten: bool = False  # a later attempt undoes what it adds to observables


class PartLayer(NamedTuple):
    """Holds a layer as one part sees it."""

    circuit: stim.Circuit
    is_round: bool
    detectors: int


class PartLayers:
    """Numbers the distinct layers that any parts see, and has them by number.

    Without coordinates, parts that differ only in their place on the chip see the same layers.
    """

    def __init__(self, plan: DecodingPlan, has_coordinates: bool) -> None:
        self._plan, self._has_coordinates = plan, has_coordinates
        self._writers = cache(self._new_writer)
        self._layers: list[PartLayer] = []
        self._numbers: dict[Hashable, int] = {}
        self._known = defaultdict[Hashable, dict[int, int]](dict)
        self.observables_in = cache(self._find_observables)

    def __getitem__(self, number: int) -> PartLayer:
        return self._layers[number]

    def seen(self, part: PartPlan, case: PlayedCase, layers: Sequence[Item]) -> tuple[Item, ...]:
        """Returns some of the plan's layers, each with its number here."""

        def number_of(layer: int) -> int:
            # Successive requests on one patch see most of its layers alike.
            added = self.observables_in(layer).intersection(part.observables)
            known = self._known[part if added else part.component, part.island, case]
            if layer not in known:
                known[layer] = self._add(part, case, layer)
            return known[layer]

        return relabel(layers, number_of)

    def text(
        self,
        part: PartPlan,
        case: PlayedCase,
        layer: int,
        change: Callable[[Operation], Operation] = lambda same: same,
    ) -> str:
        """Returns one of the plan's layers for Stim, with `change` applied to each operation."""
        writer = self._writers(part.island)
        played = self._played(part, case, layer)
        lines = (writer.line(change(operation), look_back) for operation, look_back in played)
        return "\n".join([*lines, "TICK"])

    def _played(
        self, part: PartPlan, case: PlayedCase, layer: int
    ) -> Iterator[tuple[Operation, int]]:
        """Returns the lines that a part sees: other components' gates, but not their parities."""
        for line in self._plan.layers[layer].lines:
            operation, k = line.operation, line.observable
            if k is not None:
                if k in part.observables and not case.is_forgotten:
                    number = k if part.component is None else part.observables.index(k)
                    yield replace(operation, arguments=(number,)), 0
            elif _is_played(line, case) and _belongs_to(line, part):
                if operation.name == "DETECTOR" and not self._has_coordinates:
                    yield replace(operation, arguments=(), tag=""), 0
                elif operation.name != "SHIFT_COORDS" or self._has_coordinates:
                    yield operation, line.look_back

    def _add(self, part: PartPlan, case: PlayedCase, layer: int) -> int:
        text, is_round = key = self.text(part, case, layer), self._plan.layers[layer].is_round
        if key not in self._numbers:
            self._numbers[key], circuit = len(self._layers), stim.Circuit(text)
            self._layers.append(PartLayer(circuit, is_round, circuit.num_detectors))
        return self._numbers[key]

    def _new_writer(self, island: int | None) -> StimWriter:
        return StimWriter(
            self._plan.qubits if island is None else self._plan.islands[island].qubits
        )

    def _find_observables(self, layer: int) -> frozenset[int]:
        lines = self._plan.layers[layer].lines
        return frozenset(line.observable for line in lines if line.observable is not None)


def _is_played(line: ModelLine, case: PlayedCase) -> bool:
    return not line.condition or (line.condition[0] in case.ones) == line.condition[1]


def _belongs_to(line: ModelLine, part: PartPlan) -> bool:
    return part.component is None or line.component in (None, part.component)
