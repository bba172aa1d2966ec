"""Makes one round of a cycle whose checks are read one after another, or in groups.

Such readouts are *staggered*: a detector compares a check with its last value across the readout
of other checks. Their layers are joined until the cycle begins again, which shows when a detector
looks back no further than the joined layers. A misread result then spans one round, as it does
when all checks are read at once, so windows and backlogs count cycles.
"""

from collections.abc import Sequence
from functools import cache
from typing import TypeAlias

from emulator.common.looped import FastForward, Looped
from emulator.programs.circuits.cutting import LayerCutter
from emulator.programs.circuits.layers import TICK, Annotation, Layer, Operator
from emulator.programs.circuits.sections import Section

_LARGEST_CYCLE = 50_000  # in statements and results, from which a round takes no further layer

_Readouts: TypeAlias = tuple[frozenset[Operator], ...]  # what each of some rounds measures


def join_staggered_readouts(sections: Sequence[Section], cutter: LayerCutter) -> None:
    """Replaces the layers of each staggered cycle by one layer, which has their TICKs."""
    survey = _Survey()
    for section in sections:
        survey.read(section)
    if survey.staggered:
        for section in sections:
            section.layers = _Joiner(survey, cutter).joined(section.layers)


def _begins_cycle(layer: Layer, results: int) -> bool:
    """Returns whether a detector of the layer looks back, but over no more than so many results."""
    return layer.shortest_look_back is not None and layer.shortest_look_back <= results


class _Survey:
    """Finds the staggered readouts, so that even a first cycle with no detectors is joined.

    A readout that no detector compares, such as that of a flag, belongs to the cycle if it comes
    back in the same place. The readout of a seam in lattice surgery does not.

    Attributes:
        staggered: The operators whose readouts are staggered anywhere in the circuit.
        reused: Those of them that two such readouts in a row measure, as an ancilla serves both.
    """

    def __init__(self) -> None:
        self.staggered, self.reused = set[Operator](), set[Operator]()
        self._previous: Layer | None = None  # the latest round
        self._opening: Layer | None = None  # the latest round to open a section, and look back
        self._uncompared: _Readouts = ()  # since the latest round whose detectors look back
        self._preceding: dict[frozenset[Operator], _Readouts] = {}  # those, at each check's latest

    def read(self, section: Section) -> None:
        self._previous, self._uncompared, self._preceding = None, (), {}
        FastForward(self._state, list).follow(section.layers, self._add)

    def _state(self) -> object:
        return self._previous, self._uncompared, {**self._preceding}

    def _add(self, layer: Layer) -> None:
        if not layer.results:
            return
        previous, self._previous = self._previous, layer
        if layer.shortest_look_back is None:
            if layer.measured not in self._uncompared:
                self._uncompared += (layer.measured,)
            return
        uncompared, self._uncompared = self._uncompared, ()
        is_repeated = layer.measured in self._preceding
        comes_back = self._preceding.get(layer.measured) == uncompared
        self._preceding[layer.measured] = uncompared
        if previous is None:
            self._opening = layer
        if previous is None or _begins_cycle(layer, previous.results):
            return
        # A detector may also read the previous round, as those of Floquet codes do.
        takes_turns = is_repeated and layer.measured.isdisjoint(previous.measured)
        if layer.longest_skip >= previous.results or takes_turns:
            self.staggered.update(layer.measured, *(uncompared if comes_back else ()))
            if previous is self._opening:  # what it looks back over lies in another section
                self.staggered |= previous.measured
            self.reused |= previous.measured & layer.measured


class _Joiner:
    """Goes through a section's layers, and holds back those of a cycle that may go on."""

    def __init__(self, survey: _Survey, cutter: LayerCutter) -> None:
        self._survey, self._cutter, self._layers = survey, cutter, Looped[Layer]()
        self._held: list[Layer] = []  # from the cycle's first readout
        self._size = self._results = 0  # of the held layers
        self._measured = set[Operator]()  # by the held layers
        self._unreset = set[Operator]()  # of those, the ones whose qubits were not reset since
        self._as_one = cache(self._make_one)

    def joined(self, layers: Looped[Layer]) -> Looped[Layer]:
        FastForward(lambda: [*self._held], lambda: [self._layers]).follow(layers, self._add)
        self._release()
        return self._layers

    def _add(self, layer: Layer) -> None:
        is_staggered = layer.has_readout and layer.measured <= self._survey.staggered
        if layer.reset_qubits:
            self._unreset -= _on_qubits(self._unreset, layer.reset_qubits)
        is_full = self._size > _LARGEST_CYCLE
        if is_full or (layer.is_round and not (is_staggered and self._goes_on(layer))):
            self._release()
        if not (self._held or is_staggered):
            self._layers.append(layer)
            return
        self._held.append(layer)
        self._size += len(layer.statements) + layer.results + 1
        self._results += layer.results
        self._measured |= layer.measured
        self._unreset |= layer.measured - _on_qubits(layer.measured, layer.reset_qubits)

    def _goes_on(self, layer: Layer) -> bool:
        """Returns whether a readout belongs to the held cycle.

        An ancilla that is read again must have been reset, or it repeats the same check.
        """
        again = layer.measured & self._measured
        if not (again <= self._survey.reused and again.isdisjoint(self._unreset)):
            return False
        return not _begins_cycle(layer, self._results)

    def _release(self) -> None:
        """Ends the held cycle. The layers after its last readout stay as they are."""
        held = self._held
        end = max((place + 1 for place, layer in enumerate(held) if layer.is_round), default=0)
        if end:
            self._layers.append(self._as_one(tuple(held[:end])))
        for layer in held[end:]:
            self._layers.append(layer)
        self._held, self._size, self._results = [], 0, 0
        self._measured, self._unreset = set(), set()

    def _make_one(self, layers: tuple[Layer, ...]) -> Layer:
        first, *others = layers
        statements, annotations, results = [*first.statements], [*first.annotations], first.results
        for layer in others:
            statements += [TICK, *layer.statements]
            for statement, offsets in layer.annotations:
                annotations.append(Annotation(statement, tuple(results + n for n in offsets)))
            results += layer.results
        return self._cutter.layer(tuple(statements), tuple(annotations))


def _on_qubits(
    operators: set[Operator] | frozenset[Operator], qubits: frozenset[int]
) -> set[Operator]:
    """Returns the operators that act on those qubits alone."""
    return {operator for operator in operators if all(qubit in qubits for qubit, _ in operator)}
