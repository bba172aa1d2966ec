"""Makes the error model of a part, or of a span of its sections, as one shot played it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import stim
from numpy.typing import NDArray

from emulator.circuit.for_stim import join_circuits
from emulator.circuit.operation import Operation
from emulator.common.caches import Cache
from emulator.common.loops import Item, Loop, counts, only, relabel, unroll
from emulator.decoding.faults import FaultModel
from emulator.decoding.layout import DetectorBlock, PartLayout, ShotPath, places_in_shot
from emulator.decoding.modelled_rounds import ModelledRounds
from emulator.decoding.part_layers import PartLayers, PlayedCase
from emulator.decoding.passes import (
    Frontier,
    PassModel,
    WholeModel,
    last_frontier,
    pass_model,
    whole_model,
)
from emulator.decoding.pieces import Piece
from emulator.decoding.plan import DecodingPlan, IslandSection, PartPlan, PriorModel, needs_graph
from emulator.decoding.priors import renumbered
from emulator.decoding.splitting import Splitter
from emulator.decoding.unlikely_faults import with_unlikely_faults
from emulator.decoding.watchdog import unwatched

_KEPT_PASSES = _KEPT_SPANS = 4096
_PLAIN = PlayedCase()


class DeclaredModel(NamedTuple):
    """Holds an error model whose detectors have the order in which the file declares them."""

    dem: stim.DetectorErrorModel
    order: NDArray[np.int64]  # for each of its detectors, the number that it has as it is sent


class PlayedSpan(NamedTuple):
    """Holds consecutive sections of a part, as one shot played them."""

    rounds: ModelledRounds
    start: Frontier
    runs: list[DetectorBlock]
    # Makes the model in the file's order, if the detectors are sent in another.
    as_declared: Callable[[], DeclaredModel] | None


@dataclass(frozen=True, eq=False)
class PlayedPart:
    """Holds a whole part as one shot played it."""

    plan: DecodingPlan
    part: PartPlan
    path: ShotPath
    span: PlayedSpan

    @property
    def model(self) -> FaultModel:
        return self.span.rounds.model

    @property
    def is_split(self) -> bool:
        """Whether each fault is split into edges, as matching needs."""
        return self.span.rounds.is_split

    @cached_property
    def places(self) -> NDArray[np.int64]:
        """For each detector of the model, its number among all detectors of the shot."""
        return places_in_shot(self.plan, self.span.runs, self.path)

    @cached_property
    def rounds(self) -> NDArray[np.int64]:
        """For each detector of the model, its round, counted from the part's first section."""
        plan, passes = self.plan, self.path.passes
        ends = np.cumsum(plan.round_widths(len(plan.requests) - 1, passes))
        first = plan.rounds_before(self.part.first_section, np.array(passes, np.int64))
        return np.asarray(ends.searchsorted(self.places, "right") - first)


class _PlayedSection(NamedTuple):
    """Holds a section's layers as a part sees them, and how often they were played."""

    layers: tuple[Item, ...]
    passes: int


class ErrorModels:
    """Makes the models of a plan's parts. Its methods raise NoModelError.

    A program with decisions has its models joined from passes, and any other gets Stim's own.
    """

    def __init__(self, plan: DecodingPlan, has_coordinates: bool = True) -> None:
        self.plan, self.layout = plan, PartLayout(plan)
        self.layers, self._splitter = PartLayers(plan, has_coordinates), Splitter()
        self._has_coordinates = has_coordinates
        # Spans are kept by their place in the program, and again by what they play, so that equal
        # spans of other steps and patches are one object.
        self._spans = Cache[PlayedSpan](_KEPT_SPANS)
        self._made = Cache[tuple[ModelledRounds, Frontier]](_KEPT_SPANS)
        self._shared, self._joined = (Cache[ModelledRounds](_KEPT_SPANS) for _ in range(2))
        self._passes = Cache[PassModel](_KEPT_PASSES)
        self._touching = Cache[stim.DetectorErrorModel]()

    @cached_property
    def with_every_fault(self) -> "ErrorModels":
        """The models for shots that these models cannot explain."""
        return _ModelsWithEveryFault(self, self._has_coordinates)

    def played(self, part: PartPlan, path: ShotPath) -> PlayedPart:
        whole = range(part.first_section, part.end_section)
        return PlayedPart(self.plan, part, path, self.span(part, whole, path, self.end_of(part)))

    def end_of(self, part: PartPlan) -> Frontier:
        """Returns the frontier after the part's last section."""
        return last_frontier(self._observables(part))

    def span(self, part: PartPlan, span: range, path: ShotPath, end: Frontier) -> PlayedSpan:
        """Returns the sections of a span, given the frontier after them."""
        sections = self.layout.sections(part, span)
        passes = tuple(self.layout.passes(section, path) for section in sections)
        cases = tuple(self._case(section, path) for section in sections)

        def make() -> PlayedSpan:
            played = tuple(
                _PlayedSection(self.layers.seen(part, case, section.layers), count)
                for section, case, count in zip(sections, cases, passes, strict=True)
                if count and section.layers
            )
            rounds, start = self._rounds(part, played, end, span.start == part.first_section)
            order = self.layout.declared_order(part, sections, passes)
            declared = None if order is None else lambda: self._as_declared(part, rounds, order)
            return PlayedSpan(rounds, start, self.layout.runs(part, sections, passes), declared)

        with unwatched():
            return self._spans.get((part, span, passes, cases, end), make)

    def shared(self, rounds: ModelledRounds) -> ModelledRounds:
        """Returns one object for all rounds that are decoded alike."""
        return self._shared.get(rounds.key, lambda: rounds)

    def joined(self, earlier: ModelledRounds, later: ModelledRounds) -> ModelledRounds:
        """Returns the rounds of one span after what is left of the spans before it."""

        def make() -> ModelledRounds:
            pieces = earlier.model.pieces + later.model.pieces
            with unwatched():
                model = self._splitter.split(FaultModel.joined(pieces, earlier.model.origin))
            widths = earlier.widths + later.widths
            return ModelledRounds(model, widths, model.is_split, earlier.committed, is_joined=True)

        return self._joined.get((earlier, later), make)

    def touching(self, model: FaultModel, detectors: range) -> stim.DetectorErrorModel:
        """Returns the faults that flip any of those detectors, with the detectors' declarations."""

        def make() -> stim.DetectorErrorModel:
            start, end = detectors.start, detectors.stop
            faults = (
                fault.text(start + shift)
                for fault, shift in model.touching(start, end)
                if any(0 <= d + shift < end - start for s in fault.symptoms for d in s.detectors)
            )
            return stim.DetectorErrorModel("\n".join([*faults, *model.declarations(start, end, 0)]))

        with unwatched():
            return self._touching.get((model, detectors), make)

    def circuit(
        self, part: PartPlan, path: ShotPath, change: Callable[[Operation], Operation]
    ) -> stim.Circuit:
        """Returns the part as Stim's circuit, with `change` applied to each operation."""
        whole = stim.Circuit("MPAD" + " 0" * self._look_back(part))
        for section in self.layout.sections(part):
            case = self._case(section, path)
            whole += join_circuits(
                [Loop(self.layout.passes(section, path), section.layers)],
                cache(lambda n, case=case: stim.Circuit(self.layers.text(part, case, n, change))),
            )
        return whole

    def _case(self, section: IslandSection, path: ShotPath) -> PlayedCase:
        forgetting = self.plan.sections[section.place].forgotten_by
        if not (section.conditions or forgetting):
            return _PLAIN
        holds = self.plan.logic.holds
        return PlayedCase(
            frozenset(word for word, node in section.conditions if holds(node, path.ones)),
            any(path.passes[column] for column in forgetting),
        )

    def _rounds(
        self, part: PartPlan, played: tuple[_PlayedSection, ...], end: Frontier, is_first: bool
    ) -> tuple[ModelledRounds, Frontier]:
        """Returns the played sections' rounds, and the frontier before them."""
        plan = self.plan
        if (len(plan.sections) > 1 or plan.sections[0].conditions) and not plan.prior:
            key = played, end, self._look_back(part), is_first
            return self._made.get(key, lambda: self._from_passes(*key))
        return self._made.get((part, played), lambda: (self._without_passes(part, played), ()))

    def _without_passes(self, part: PartPlan, played: Sequence[_PlayedSection]) -> ModelledRounds:
        """Returns the user's own model, or else Stim's of a program with no decisions."""
        plan, widths = self.plan, self._widths(played)
        if plan.prior:
            model = self._from_prior(part, plan.prior, int(unroll(widths).sum(dtype=np.int64)))
            return ModelledRounds(model, widths, model.is_split)
        layers: Sequence[Item] = [Loop(count, body) for body, count in played]
        if plan.as_written and not plan.sections[0].declared:
            layers = self.layers.seen(part, _PLAIN, plan.as_written)
        dem, is_split = self._by_stim(part, layers)
        return ModelledRounds(FaultModel(dem), widths, is_split)

    def _from_passes(
        self, played: Sequence[_PlayedSection], frontier: Frontier, look_back: int, is_first: bool
    ) -> tuple[ModelledRounds, Frontier]:
        """Goes backwards. Once a pass leaves the frontier as it was, all earlier ones repeat it."""
        backwards: list[tuple[Piece, int]] = []
        for number, (layers, left) in reversed([*enumerate(played)]):
            while left:
                model_of_pass = self._pass(
                    layers, frontier, look_back, is_first and not number and left == 1
                )
                times = left if model_of_pass.start == frontier else 1
                if len(model_of_pass.pieces) == 1:
                    backwards += [(piece, count * times) for piece, count in model_of_pass.pieces]
                else:
                    backwards += model_of_pass.pieces[::-1] * times
                frontier, left = model_of_pass.start, left - times
        if not backwards:  # the model must still declare the observables
            backwards = [*self._pass((), frontier, look_back, is_first).pieces]
        model = self._splitter.split(FaultModel.joined(backwards[::-1]))
        return ModelledRounds(model, self._widths(played), model.is_split, is_joined=True), frontier

    def _pass(
        self, layers: tuple[Item, ...], end: Frontier, look_back: int, is_first: bool
    ) -> PassModel:
        return self._passes.get(
            (layers, end, look_back, is_first),
            lambda: pass_model(join_circuits(layers, self._circuit_of), end, look_back, is_first),
        )

    def _by_stim(self, part: PartPlan, layers: Sequence[Item]) -> WholeModel:
        circuit, count = join_circuits(layers, self._circuit_of), self._observables(part)
        if circuit.num_observables < count:
            circuit.append("OBSERVABLE_INCLUDE", [], count - 1)
        return whole_model(circuit)

    def _as_declared(
        self, part: PartPlan, rounds: ModelledRounds, order: NDArray[np.int64]
    ) -> DeclaredModel:
        if self.plan.as_written and not self.plan.prior:
            written = self.layers.seen(part, _PLAIN, self.plan.as_written)
            return DeclaredModel(self._by_stim(part, written).dem, order)
        return _reordered(rounds.model, order)

    def _from_prior(self, part: PartPlan, prior: PriorModel, detectors: int) -> FaultModel:
        """Returns a part's model from the prior, by which it has all detectors so far."""
        numbers = prior.numbers[:detectors] or range(detectors)
        observables = {
            k: k if part.component is None else n for n, k in enumerate(part.observables)
        }
        return FaultModel(renumbered(self._prior, numbers, observables, self._observables(part)))

    @cached_property
    def _prior(self) -> FaultModel:
        return FaultModel(stim.DetectorErrorModel(self.plan.prior.text if self.plan.prior else ""))

    def _circuit_of(self, layer: int) -> stim.Circuit:
        return self.layers[layer].circuit

    def _widths(self, played: Sequence[_PlayedSection]) -> tuple[Item, ...]:
        layers = [Loop(count, body) for body, count in played]
        rounds = {number for number in counts(layers) if self.layers[number].is_round}
        return relabel(only(layers, rounds), lambda number: self.layers[number].detectors)

    def _observables(self, part: PartPlan) -> int:
        return self.plan.observables if part.component is None else len(part.observables)

    def _look_back(self, part: PartPlan) -> int:
        """Returns how far a part looks back, as other components' feedback may reach before it."""
        return (self.plan if part.island is None else self.plan.islands[part.island]).look_back


class _ModelsWithEveryFault(ErrorModels):
    """Makes models in which any qubit may have any Pauli error at any time, as a last resort."""

    def __init__(self, plain: ErrorModels, has_coordinates: bool) -> None:
        super().__init__(plain.plan, has_coordinates)
        self._plain, self.layers = plain, plain.layers
        self._widened = cache(self._with_unlikely_faults)

    def _rounds(
        self, part: PartPlan, played: tuple[_PlayedSection, ...], end: Frontier, is_first: bool
    ) -> tuple[ModelledRounds, Frontier]:
        plain, _ = self._plain._rounds(part, played, end, is_first)
        rounds, start = self._from_passes(played, end, self._look_back(part), is_first)
        model = rounds.model
        if self.plan.prior:
            model = FaultModel(plain.model.dem.flattened() + model.dem)
        if plain.is_split or needs_graph(self.plan.decoder):
            model = FaultModel.joined((piece.without_hyperedges, n) for piece, n in model.pieces)
        return replace(rounds, model=model, is_split=model.is_split), start

    def _as_declared(
        self, part: PartPlan, rounds: ModelledRounds, order: NDArray[np.int64]
    ) -> DeclaredModel:
        return _reordered(rounds.model, order)

    def _circuit_of(self, layer: int) -> stim.Circuit:
        return self._widened(layer)

    def _with_unlikely_faults(self, layer: int) -> stim.Circuit:
        """Returns a layer with unlikely faults. A prior takes the place of its own noise."""
        circuit = self.layers[layer].circuit
        return with_unlikely_faults(circuit.without_noise() if self.plan.prior else circuit)


def _reordered(model: FaultModel, order: NDArray[np.int64]) -> DeclaredModel:
    observables = {k: k for k in range(model.observables)}
    return DeclaredModel(renumbered(model, order.tolist(), observables, len(observables)), order)
