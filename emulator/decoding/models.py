"""The error model of one part of a circuit, as one shot played it."""

import contextlib
import dataclasses
from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np
import stim
from msgspec.structs import replace
from numpy.typing import NDArray

from emulator.circuit.for_stim import StimWriter, join_circuits
from emulator.circuit.mistakes import reason_of
from emulator.circuit.operation import Operation
from emulator.common.caches import Cache
from emulator.common.loops import Item, Loop, counts, only, relabel, unroll
from emulator.decoding.faults import FaultModel
from emulator.decoding.passes import PassModels
from emulator.decoding.plan import DecodingPlan, ModelLine, ModelSection, PartPlan, PriorModel
from emulator.decoding.priors import renumbered, with_edges_alone
from emulator.decoding.stand_in import is_certain_without_noise, with_pinned_observables
from emulator.decoding.unlikely_faults import with_unlikely_faults
from emulator.decoding.watchdog import unwatched

# The lengths, in passes, from which to try stretching a wait. Stim usually keeps a wait of 7 passes
# as a loop, and one of 8 whenever its faults repeat.
_LONG_WAITS = 7, 8
_ALWAYS_STRETCHED = 11  # passes


class ShotPath(NamedTuple):
    """The lengths of waits and the verdicts that decide how a circuit was played."""

    passes: tuple[int, ...]  # by column of the plan
    ones: frozenset[int] = frozenset()  # the variables that were 1


class _Case(NamedTuple):
    """What decides which of one section's lines are played."""

    ones: frozenset[int]  # the words of its conditions that were 1
    is_forgotten: bool


class _SeenLayer(NamedTuple):
    """A layer as one part sees it."""

    circuit: stim.Circuit
    owned: NDArray[np.bool_]  # which of its detectors are the part's
    is_round: bool


class _Shape(NamedTuple):
    """All that a part's model and rounds depend on."""

    bodies: tuple[tuple[Item, ...], ...]  # the layers of each section that it plays
    written: tuple[tuple[Item, ...], ...]  # the same, in the file's own loops if it can keep them
    passes: tuple[int, ...]
    observables: int
    own: PartPlan | None  # with a prior, no two parts share a model
    declared: tuple[int, ...]  # the file's number of each detector that is sent, unless they agree


class DeclaredModel(NamedTuple):
    """An error model whose detectors have the order in which the file declares them."""

    dem: stim.DetectorErrorModel
    order: NDArray[np.int64]  # for each of its detectors, the number that it has as it is sent


@dataclass(frozen=True, eq=False)
class PlayedPart:
    """A part as one shot played it. Rounds and places count from the part's first section."""

    model: FaultModel
    is_split: bool  # whether each fault is split into edges, as matching needs
    layers: tuple[Item, ...]  # as they were played
    owned: Mapping[int, NDArray[np.bool_]]  # for each layer that is a round, the model's detectors
    shape: Hashable  # two parts with one shape have the same model and rounds
    # Makes the model in the file's order, if the detectors are sent in another.
    as_declared: Callable[[], DeclaredModel] | None
    # Makes the part again, with a model in which any qubit may have any Pauli error at any time.
    with_every_fault: Callable[[], "PlayedPart"]

    @cached_property
    def round_starts(self) -> NDArray[np.int64]:
        """The model's first detector in each round, and then its count of detectors."""
        widths = {number: int(each.sum()) for number, each in self.owned.items()}
        rounds = unroll(relabel(only(self.layers, self.owned), widths.__getitem__))
        starts = np.zeros(len(rounds) + 1, np.int64)
        starts[1:] = rounds
        return starts.cumsum(out=starts)

    @property
    def detectors(self) -> int:
        return int(self.round_starts[-1])

    @cached_property
    def has_every_detector(self) -> bool:
        return all(each.all() for each in self.owned.values())

    @cached_property
    def places(self) -> NDArray[np.int64]:
        """For each detector of the model, its place among all detectors."""
        rounds = unroll(only(self.layers, self.owned)).tolist()
        return np.flatnonzero(np.concatenate([[], *(self.owned[each] for each in rounds)]))

    @cached_property
    def rounds(self) -> NDArray[np.int64]:
        """For each detector of the model, its round."""
        return np.repeat(np.arange(len(self.round_starts) - 1), np.diff(self.round_starts))


# In one process, the check before a run asks for the same model as the decoder then does.
_LATEST = deque[tuple[stim.Circuit, tuple[stim.DetectorErrorModel, bool]]](maxlen=1)


class NoModelError(ValueError):
    """Stim cannot make an error model of a circuit. The text says why."""


class ErrorModels:
    """Makes the models of a plan's parts, and asks Stim as seldom as it can.

    Without coordinates, parts that differ only in their place on the chip share one model.
    """

    def __init__(self, plan: DecodingPlan, has_coordinates: bool = True) -> None:
        self.plan, self._has_coordinates = plan, has_coordinates
        # A part that numbers its qubits as it meets them reads alike wherever it lies. With T gates
        # the numbers must stay, as they decide which faults Stim gives a random detector.
        qubits = plan.qubits if has_coordinates or plan.has_t_gates else ()
        self._writers = defaultdict[PartPlan, StimWriter](lambda: StimWriter(qubits))
        self._numbers: dict[Hashable, int] = {}  # of the distinct layers, as some part sees them
        self._layers: list[_SeenLayer] = []
        self._seen_by = cache(self._number_as_seen)
        self._played, self._by_shape = Cache[PlayedPart](), Cache[PlayedPart]()
        self._made = Cache[tuple[FaultModel, bool]]()
        self._prior: FaultModel | None = None
        self._rounds = Cache[stim.DetectorErrorModel]()
        self._passes = PassModels(lambda number: self._layers[number].circuit, plan.look_back)

    def sections_of(self, part: PartPlan) -> list[ModelSection]:
        return self.plan.sections[part.first_section : part.end_section]

    def played(self, part: PartPlan, path: ShotPath) -> PlayedPart:
        """Raises NoModelError. Gates of other components stay in it, but their detectors do not."""
        passes = tuple(each.passes(path.passes) for each in self.sections_of(part))
        cases = self._cases(part, path)
        with unwatched():
            return self._played.get((part, passes, cases), lambda: self._play(part, passes, cases))

    def _cases(self, part: PartPlan, path: ShotPath) -> tuple[_Case, ...]:
        holds = self.plan.logic.holds
        return tuple(
            _Case(
                frozenset(word for word, node in each.conditions if holds(node, path.ones)),
                any(path.passes[column] for column in each.forgotten_by),
            )
            for each in self.sections_of(part)
        )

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
            return self._rounds.get((model, detectors), make)

    def circuit(
        self, part: PartPlan, path: ShotPath, change: Callable[[Operation], Operation]
    ) -> stim.Circuit:
        """Returns the part as Stim's circuit, with `change` applied to each operation."""
        whole = self._padding(part)
        for section, case in zip(self.sections_of(part), self._cases(part, path), strict=True):
            whole += join_circuits(
                [Loop(section.passes(path.passes), section.layers)],
                cache(lambda n, case=case: stim.Circuit(self._text(part, case, n, change))),
            )
        return whole

    def _play(self, part: PartPlan, every: tuple[int, ...], cases: tuple[_Case, ...]) -> PlayedPart:
        def as_seen(items: Sequence[Item], case: _Case) -> tuple[Item, ...]:
            return relabel(items, lambda number: self._seen_by(part, case, number))

        played = zip(self.sections_of(part), cases, every, strict=True)
        bodies = tuple(as_seen(section.layers, case) for section, case, count in played if count)
        shape = _Shape(
            bodies,
            (as_seen(self.plan.as_written, cases[0]),) if self.plan.as_written else bodies,
            tuple(filter(None, every)),
            self._observables(part),
            self.plan.prior and part,
            _declared_numbers(self.sections_of(part), every),
        )
        return self._by_shape.get(shape, lambda: self._of_shape(part, shape))

    def _of_shape(self, part: PartPlan, shape: _Shape) -> PlayedPart:
        bodies, written, passes, *_ = shape
        layers = tuple(_with_passes(bodies, passes))
        rounds = {n: count for n, count in counts(layers).items() if self._layers[n].is_round}
        owned = {number: self._layers[number].owned for number in rounds}
        if self.plan.prior:
            detectors = sum(len(owned[number]) * count for number, count in rounds.items())
            model = self._from_prior(part, self.plan.prior, detectors)
            is_split = model.is_split
        elif joined := self._from_passes(part, bodies, passes):
            model, is_split = joined, True
        else:
            model, is_split = self._model(part, bodies if shape.declared else written, passes)
        played: PlayedPart = PlayedPart(
            model,
            is_split,
            layers,
            owned,
            shape,
            (lambda: self._as_declared(part, shape, played)) if shape.declared else None,
            lambda: self._with_every_fault(part, played),
        )
        return played

    def _as_declared(self, part: PartPlan, shape: _Shape, played: PlayedPart) -> DeclaredModel:
        order = np.array(shape.declared)[played.places].argsort()
        if self.plan.as_written and not self.plan.prior:
            return DeclaredModel(self._model(part, shape.written, shape.passes)[0].dem, order)
        observables = {k: k for k in range(shape.observables)}
        dem = renumbered(played.model, order.tolist(), observables, shape.observables)
        return DeclaredModel(dem, order)

    def _with_every_fault(self, part: PartPlan, played: PlayedPart) -> PlayedPart:
        """A prior has no circuit, so the further faults are added to its model."""

        @cache
        def layer(number: int) -> stim.Circuit:
            circuit = self._layers[number].circuit
            return with_unlikely_faults(circuit.without_noise() if self.plan.prior else circuit)

        dem = self._error_model(self._circuit(part, played.layers, layer), played.is_split)[0]
        if self.plan.prior:
            dem = played.model.dem.flattened() + dem
        model = FaultModel(with_edges_alone(dem)[0] if played.is_split else dem)
        shape = played.shape, "with every fault"
        return dataclasses.replace(played, model=model, shape=shape)

    def _circuit(
        self, part: PartPlan, layers: Sequence[Item], circuit_of: Callable[[int], stim.Circuit]
    ) -> stim.Circuit:
        circuit, count = (
            self._padding(part) + join_circuits(layers, circuit_of),
            self._observables(part),
        )
        if circuit.num_observables < count:
            circuit.append("OBSERVABLE_INCLUDE", [], count - 1)
        return circuit

    def _from_prior(self, part: PartPlan, prior: PriorModel, detectors: int) -> FaultModel:
        """With a prior, each part has all detectors so far."""
        whole = self._prior = self._prior or FaultModel(stim.DetectorErrorModel(prior.text))
        numbers = prior.numbers[:detectors] or range(detectors)
        observables = {
            k: k if part.component is None else n for n, k in enumerate(part.observables)
        }
        return FaultModel(renumbered(whole, numbers, observables, self._observables(part)))

    def _from_passes(
        self, part: PartPlan, bodies: tuple[tuple[Item, ...], ...], passes: tuple[int, ...]
    ) -> FaultModel | None:
        """With several waits, nearly every shot has a path of its own.

        Joined faults come in another order than Stim's, and a few may be split otherwise. So a
        circuit with no blocks and no T gates keeps Stim's model, and with it its released digests.
        """
        plan = self.plan
        columns = {each.column for each in self.sections_of(part)}
        waits = sum(plan.columns[each].is_wait for each in columns if each is not None)
        if waits < 2 or not (plan.has_blocks or plan.has_t_gates):
            return None
        return self._passes.model(bodies, passes, self._observables(part))

    def _model(
        self, part: PartPlan, bodies: tuple[tuple[Item, ...], ...], passes: tuple[int, ...]
    ) -> tuple[FaultModel, bool]:
        """A long wait's passes all have the same faults, so its model is a shorter one, stretched.

        Stim is asked about two lengths of the long waits. The loops whose counts differ between
        its two answers are the waits, and any other lengths need only other counts. Beside a short
        wait, whose own length is part of the question, the two answers seldom serve again.
        """

        def by_stim(passes: tuple[int, ...]) -> tuple[FaultModel, bool]:
            def make() -> tuple[FaultModel, bool]:
                layers = _with_passes(bodies, passes)
                circuit = self._circuit(part, layers, lambda number: self._layers[number].circuit)
                dem, is_split = self._error_model(circuit)
                return FaultModel(dem), is_split

            return self._made.get((bodies, passes, self._observables(part)), make)

        has_short_wait = any(1 < each < _LONG_WAITS[0] for each in passes)
        if has_short_wait and max(passes) < _ALWAYS_STRETCHED:
            return by_stim(passes)
        for fewest in _LONG_WAITS:
            # Stim's loop may hold two passes.
            pairs = [max(each - fewest, 0) // 2 for each in passes]
            if not any(pairs):
                break
            short = tuple(n - 2 * extra for n, extra in zip(passes, pairs, strict=True))
            longer = tuple(n + 2 * (n >= fewest) for n in short)
            times = [extra for n, extra in zip(short, pairs, strict=True) if n >= fewest]
            (base, is_split), (other, _) = by_stim(short), by_stim(longer)
            if stretched := _stretched(base, other, times):
                return stretched, is_split
        return by_stim(passes)

    def _error_model(
        self, circuit: stim.Circuit, must_split: bool = False
    ) -> tuple[stim.DetectorErrorModel, bool]:
        for known, model in tuple(_LATEST):
            if known == circuit:
                return model
        make = partial(error_model, must_split=must_split)
        if not self.plan.has_t_gates or is_certain_without_noise(circuit):
            with contextlib.suppress(NoModelError):
                model = make(circuit)
                _LATEST.append((circuit, model))
                return model
        if self.plan.has_t_gates:
            with contextlib.suppress(NoModelError):
                return make(with_pinned_observables(circuit), allows_random=True)
        return make(_without(circuit, _random_observables(circuit)), self.plan.has_t_gates)

    def _observables(self, part: PartPlan) -> int:
        return self.plan.observables if part.component is None else len(part.observables)

    def _padding(self, part: PartPlan) -> stim.Circuit:
        """Results for the feedback of other components, which may look back past the part."""
        count = self.plan.look_back if part.first_section else 0
        return stim.Circuit("MPAD" + " 0" * count if count else "")

    def _number_as_seen(self, part: PartPlan, case: _Case, number: int) -> int:
        layer, text = self.plan.layers[number], self._text(part, case, number, lambda same: same)
        lines = (each for each in layer.lines if _is_played(each, case))
        components = (each.component for each in lines if each.component is not None)
        owned = tuple(part.component in (None, each) for each in components)
        if (key := (text, owned, layer.is_round)) not in self._numbers:
            self._numbers[key] = len(self._layers)
            self._layers.append(
                _SeenLayer(stim.Circuit(text), np.array(owned, bool), layer.is_round)
            )
        return self._numbers[key]

    def _text(
        self,
        part: PartPlan,
        case: _Case,
        number: int,
        change: Callable[[Operation], Operation],
    ) -> str:
        def lines() -> Iterator[str]:
            for line in self.plan.layers[number].lines:
                operation, k = change(line.operation), line.observable
                is_own = part.component is None or line.component in (None, part.component)
                is_played = _is_played(line, case)
                if k in part.observables and not case.is_forgotten:
                    index = k if part.component is None else part.observables.index(k)
                    yield self._writers[part].line(replace(operation, arguments=(index,)))
                elif k is None and is_own and is_played:
                    if operation.name == "DETECTOR" and not self._has_coordinates:
                        operation = replace(operation, arguments=())
                    if operation.name != "SHIFT_COORDS" or self._has_coordinates:
                        yield self._writers[part].line(operation, line.look_back)

        return "\n".join([*lines(), "TICK"])


def _declared_numbers(sections: Sequence[ModelSection], passes: Sequence[int]) -> tuple[int, ...]:
    """Returns the file's number of each detector that is sent, or nothing if they are all equal."""
    numbers = list[int]()
    if any(section.declared for section in sections):
        for section, count in zip(sections, passes, strict=True):
            for _ in range(count):
                start = len(numbers)
                numbers += [start + own for own in section.declared or range(section.detectors)]
    return tuple(numbers)


def _is_played(line: ModelLine, case: _Case) -> bool:
    return not line.condition or (line.condition[0] in case.ones) == line.condition[1]


def _random_observables(circuit: stim.Circuit) -> set[int]:
    """An observable may be random on a rare path alone, where there is then nothing to decode."""
    sampler = circuit.without_noise().compile_detector_sampler(seed=0)
    flips = sampler.sample(64, separate_observables=True)[1]
    return set(np.flatnonzero(flips.any(axis=0)).tolist())


def _without(circuit: stim.Circuit, observables: set[int]) -> stim.Circuit:
    """Returns the circuit with nothing in those observables."""
    kept = stim.Circuit()
    for each in circuit:
        if isinstance(each, stim.CircuitRepeatBlock):
            kept += _without(each.body_copy(), observables) * each.repeat_count
        elif each.name == "OBSERVABLE_INCLUDE" and each.gate_args_copy()[0] in observables:
            kept.append(each.name, [], each.gate_args_copy())
        else:
            kept.append(each)
    return kept


def _with_passes(bodies: Sequence[tuple[Item, ...]], passes: Sequence[int]) -> list[Item]:
    return [Loop(count, body) for body, count in zip(bodies, passes, strict=True)]


def _stretched(base: FaultModel, longer: FaultModel, times: list[int]) -> FaultModel | None:
    """Returns `base`, with each loop that `longer` lengthens lengthened so many times as much.

    Returns None unless the two differ in just that, and in one loop for each entry of `times`.
    """
    if [piece for piece, _ in base.pieces] != [piece for piece, _ in longer.pieces]:
        return None
    passes = np.array([count for _, count in base.pieces])
    steps = np.array([count for _, count in longer.pieces]) - passes
    if np.count_nonzero(steps) != len(times):
        return None
    passes[steps != 0] += steps[steps != 0] * times
    return FaultModel.joined([(p, int(n)) for (p, _), n in zip(base.pieces, passes, strict=True)])


def error_model(
    circuit: stim.Circuit, allows_random: bool = False, must_split: bool = False
) -> tuple[stim.DetectorErrorModel, bool]:
    """Returns the model that sinter would use, and whether its faults are split into edges.

    With `allows_random`, a detector that is random without noise gets a fault of chance 1/2.
    With `must_split`, the faults that Stim can split are split, even if others cannot be.
    """
    for is_split, flattens in ((True, False), (False, False), (False, True)):
        try:
            dem = circuit.detector_error_model(
                decompose_errors=is_split,
                approximate_disjoint_errors=True,
                flatten_loops=flattens,
                allow_gauge_detectors=allows_random,
                ignore_decomposition_failures=must_split,
            )
            return dem, is_split
        except ValueError as error:
            reason = reason_of(error)
    raise NoModelError(reason)
