"""Joins an error model from one piece for each pass of each section.

A pass's faults depend on the rest of the shot only through the *frontier* at its end: the detectors
and observables that are still open there, with the Pauli errors and results that flip each. So Stim
is asked once for each pass and frontier, going backwards, and the count of paths does not matter.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

import stim

from emulator.circuit.for_stim import join_circuits
from emulator.common.caches import Cache
from emulator.common.loops import Item
from emulator.decoding.faults import FaultModel, Piece, Symptom
from emulator.decoding.stand_in import with_pinned_observables

_KEPT_PASSES = 4096


class _OpenParity(NamedTuple):
    """A detector, counted from the first after the frontier, or an observable."""

    is_observable: bool
    number: int
    paulis: tuple[str, ...]  # as in X3; an error that anticommutes with their product flips it
    results: tuple[int, ...]  # how far each lies back in the record


class _Frontier(NamedTuple):
    """What a pass's faults depend on, of all that follows it."""

    parities: tuple[_OpenParity, ...]
    edges: frozenset[Symptom] = frozenset()  # of later faults, among the open detectors


class _Pass(NamedTuple):
    """A pass's faults, and the frontier at its start."""

    pieces: list[tuple[Piece, int]]
    start: _Frontier


class PassModels:
    """`circuit_of` gives a layer by its number. No line looks back past `look_back` results."""

    def __init__(self, circuit_of: Callable[[int], stim.Circuit], look_back: int) -> None:
        self._circuit_of, self._look_back = circuit_of, look_back
        self._passes = Cache[_Pass | None](_KEPT_PASSES)

    def model(
        self, bodies: Sequence[tuple[Item, ...]], passes: Sequence[int], observables: int
    ) -> FaultModel | None:
        """Returns None if a detector is random, or if a pass alone cannot be split into edges.

        So it does if two passes give one edge different observables. Matching keeps whichever
        comes first, and the pieces have another order than Stim's whole model.
        """
        frontier = _Frontier((_OpenParity(True, observables - 1, (), ()),) * bool(observables))
        backwards: list[tuple[Piece, int]] = []
        for body, left in zip(reversed(bodies), reversed(passes), strict=True):
            while left:
                if not (own := self._pass(body, frontier)):
                    return None
                times = left if own.start == frontier else 1
                if len(own.pieces) == 1:
                    backwards += [(piece, count * times) for piece, count in own.pieces]
                else:
                    backwards += own.pieces[::-1] * times
                frontier, left = own.start, left - times
        paulis = (pauli for each in _detectors(frontier.parities).values() for pauli in each.paulis)
        is_certain = all(pauli.startswith("Z") for pauli in paulis)  # as all qubits start in 0
        return FaultModel.joined(backwards[::-1]) if is_certain else None

    def _pass(self, body: tuple[Item, ...], end: _Frontier) -> _Pass | None:
        return self._passes.get((body, end), lambda: self._ask_stim(body, end))

    def _ask_stim(self, body: tuple[Item, ...], end: _Frontier) -> _Pass | None:
        own = join_circuits(body, self._circuit_of)
        closed, count = own + stim.Circuit("\n".join(_closing(end.parities))), own.num_detectors
        start = _parities_before(closed, self._look_back)
        padded = stim.Circuit("MPAD" + " 0" * self._look_back) + closed
        try:
            dem = (_preparation(start) + with_pinned_observables(padded)).detector_error_model(
                decompose_errors=True, approximate_disjoint_errors=True
            )
        except ValueError:
            return None
        model = FaultModel(_up_to(dem, count))
        spilt, later = _edges(model, count, _detectors(end.parities)), end.edges
        shared = {each.detectors for each in spilt} & {each.detectors for each in later}
        if sum(each.detectors in shared for each in spilt | later) > len(shared):
            return None
        opened = _detectors(start)
        shifted = (Symptom(tuple(d + count for d in e.detectors), e.observables) for e in later)
        edges = _edges(model, 0, opened) | {e for e in shifted if {*e.detectors} <= opened.keys()}
        return _Pass([each for each in model.pieces if len(each[0].dem)], _Frontier(start, edges))


def _detectors(parities: Iterable[_OpenParity]) -> dict[int, _OpenParity]:
    return {each.number: each for each in parities if not each.is_observable}


def _edges(model: FaultModel, first: int, among: Collection[int]) -> frozenset[Symptom]:
    """Returns the model's edges among some detectors, all of which count from `first`."""
    found = set()
    for fault, shift in model.touching(first, first + max(among, default=-1) + 1):
        for each in fault.symptoms:
            detectors = tuple(number + shift for number in each.detectors)
            if detectors and all(number in among for number in detectors):
                found.add(Symptom(detectors, each.observables))
    return frozenset(found)


def _closing(frontier: tuple[_OpenParity, ...]) -> Iterator[str]:
    """Yields lines that stand for all that follows a frontier."""
    detectors = _detectors(frontier)
    for each in (each for each in frontier if each.is_observable):
        results = (f"rec[-{back}]" for back in each.results)
        yield f"OBSERVABLE_INCLUDE({each.number}) {' '.join([*each.paulis, *results])}"
    measured = 0
    for number in range(max(detectors, default=-1) + 1):
        _, _, paulis, backs = detectors.get(number, (False, number, (), ()))
        if paulis:
            measured += 1
            yield f"MPP {'*'.join(paulis)}"
        looked_at = [1] * bool(paulis) + [measured + back for back in backs]
        yield "DETECTOR " + " ".join(f"rec[-{back}]" for back in looked_at)


def _parities_before(circuit: stim.Circuit, look_back: int) -> tuple[_OpenParity, ...]:
    """Spare qubits are measured for the earlier results, so that Stim traces those too."""
    qubits = circuit.num_qubits
    spare = " ".join(map(str, range(qubits, qubits + look_back)))
    regions = (stim.Circuit(f"TICK\nM {spare}") + circuit).detecting_regions(
        ticks=[0], ignore_anticommutation_errors=True
    )
    # An observable stays in the frontier though nothing flips it, so that every piece declares it.
    frontier = {(True, k): _OpenParity(True, k, (), ()) for k in range(circuit.num_observables)}
    for target, by_tick in regions.items():
        region, key = by_tick[0], (target.is_logical_observable_id(), target.val)
        touched = region.pauli_indices()
        paulis = tuple(f"{'_XYZ'[region[q]]}{q}" for q in touched if q < qubits)
        results = tuple(qubits + look_back - q for q in touched if q >= qubits)
        frontier[key] = _OpenParity(*key, paulis, results)
    return tuple(sorted(frontier.values()))


def _preparation(frontier: tuple[_OpenParity, ...]) -> stim.Circuit:
    """Returns a circuit that makes the frontier's detectors certain, if any state does."""
    simulator = stim.TableauSimulator(seed=0)
    products = ("*".join(each.paulis) for each in _detectors(frontier).values() if each.paulis)
    simulator.do(stim.Circuit(f"MPP {' '.join(products)}"))
    return simulator.current_inverse_tableau().inverse().to_circuit("graph_state")


def _up_to(dem: stim.DetectorErrorModel, detectors: int) -> stim.DetectorErrorModel:
    """Returns the model with no later detector declared, and shifted by so many in all."""
    kept, shift = stim.DetectorErrorModel(), 0
    for each in dem:
        if each.type == "detector" and each.targets_copy()[0].val + shift >= detectors:
            continue
        kept.append(each)
        if each.type == "shift_detectors":
            shift += each.targets_copy()[0]
        elif each.type == "repeat":
            shift += each.repeat_count * Piece.of(each.body_copy()).contents.shift
    if shift < detectors:
        kept.append("shift_detectors", [], [detectors - shift])
    return kept
