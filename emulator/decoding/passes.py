"""Asks Stim for error models: of a whole circuit, or of one pass of one section.

A pass's faults depend on the rest of the shot only through the *frontier* at its end: the detectors
and observables that are still open there, with the Pauli errors and results that flip each. Going
backwards, a pass turns that into the frontier at its start. So Stim is asked once for each pass and
frontier, however many paths, patches and shots have them.
"""

import re
from collections import deque
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple, TypeAlias

import stim

from emulator.circuit.mistakes import reason_of
from emulator.decoding.faults import FaultModel, NoModelError, Pieces
from emulator.decoding.pieces import total_shift
from emulator.decoding.pinning import pinned_model

_LATER = "qecloop-later"  # the tag of a detector that stands for one of a later pass
_LATER_DECLARATION = re.compile(rf"^detector\[{_LATER}\].*$", re.MULTILINE)
_STIMS_WORD_FOR_RANDOM = "non-deterministic"


class OpenParity(NamedTuple):
    """Names an observable, or a detector counted from the first after the frontier."""

    is_observable: bool
    number: int
    paulis: tuple[str, ...] = ()  # as in X3; an error that anticommutes with their product flips it
    results: tuple[int, ...] = ()  # how far each lies back in the record


Frontier: TypeAlias = tuple[OpenParity, ...]


class PassModel(NamedTuple):
    """Holds a pass's faults, and the frontier at its start."""

    pieces: Pieces
    start: Frontier


class WholeModel(NamedTuple):
    """Holds a whole circuit's error model, and whether its faults are split into edges."""

    dem: stim.DetectorErrorModel
    is_split: bool


class _RandomParityError(NoModelError):
    """A detector or an observable is random in the circuit that Stim was given."""


# In one process, the check before a run asks for the same model as the decoder then does.
_LATEST = deque[tuple[stim.Circuit, WholeModel]](maxlen=1)


def last_frontier(observables: int) -> Frontier:
    """Returns the frontier after a part's last pass, where no later result flips anything."""
    return tuple(OpenParity(True, k) for k in range(observables))


def whole_model(circuit: stim.Circuit) -> WholeModel:
    """Returns the model that sinter would use. Raises NoModelError."""
    for known, model in tuple(_LATEST):
        if known == circuit:
            return model
    try:
        model = _as_in_sinter(circuit)
    except _RandomParityError:
        dem = pinned_model(circuit, lambda pinned: _as_in_sinter(pinned).dem)
        model = WholeModel(dem, FaultModel(dem).is_split)
    _LATEST.append((circuit, model))
    return model


def pass_model(circuit: stim.Circuit, end: Frontier, look_back: int, is_first: bool) -> PassModel:
    """Returns a pass's faults, each split into edges if the pass has those. Raises NoModelError.

    No line looks back past `look_back` results. Nothing comes before a pass that `is_first`.
    """
    closed = circuit + stim.Circuit("\n".join(_closing(end)))
    start = () if is_first else _frontier_before(closed, look_back)
    prepared = _preparation(start) + stim.Circuit("MPAD" + " 0" * look_back) + closed
    try:
        dem = _split_where_possible(prepared)
    except _RandomParityError:
        dem = pinned_model(prepared, _split_where_possible)
    dem = stim.DetectorErrorModel(_LATER_DECLARATION.sub("", str(dem)))
    if lacking := circuit.num_detectors - total_shift(dem):
        dem.append("shift_detectors", [], [lacking])
    return PassModel(FaultModel(dem).pieces, start)


def _as_in_sinter(circuit: stim.Circuit, **options: bool) -> WholeModel:
    ask = partial(circuit.detector_error_model, approximate_disjoint_errors=True)
    for is_split, flattens in ((True, False), (False, False), (False, True)):
        try:
            dem = ask(decompose_errors=is_split, flatten_loops=flattens, **options)
            return WholeModel(dem, is_split)
        except ValueError as error:
            reason = reason_of(error)
            if _STIMS_WORD_FOR_RANDOM in str(error):
                raise _RandomParityError(reason) from None
    raise NoModelError(reason)


def _split_where_possible(circuit: stim.Circuit) -> stim.DetectorErrorModel:
    """Returns the model, and leaves whole each fault that needs an edge of another pass."""
    return _as_in_sinter(
        circuit,
        ignore_decomposition_failures=True,
        block_decomposition_from_introducing_remnant_edges=True,
    ).dem


def _closing(frontier: Frontier) -> Iterator[str]:
    """Yields lines that stand for all that follows a frontier."""
    for observable in (parity for parity in frontier if parity.is_observable):
        results = (f"rec[-{back}]" for back in observable.results)
        yield f"OBSERVABLE_INCLUDE({observable.number}) {' '.join([*observable.paulis, *results])}"
    detectors = {parity.number: parity for parity in frontier if not parity.is_observable}
    measured = 0
    for number in range(max(detectors, default=-1) + 1):
        detector = detectors.get(number, OpenParity(False, number))
        look_backs = []
        if detector.paulis:
            yield f"MPP {'*'.join(detector.paulis)}"
            measured, look_backs = measured + 1, [1]
        look_backs += [measured + back for back in detector.results]
        yield f"DETECTOR[{_LATER}] " + " ".join(f"rec[-{back}]" for back in look_backs)


def _frontier_before(circuit: stim.Circuit, look_back: int) -> Frontier:
    """Returns the frontier at a pass's start.

    Spare qubits are measured for the earlier results, so that Stim traces those too.
    """
    qubits = circuit.num_qubits
    spare = " ".join(map(str, range(qubits, qubits + look_back)))
    regions = (stim.Circuit(f"TICK\nM {spare}") + circuit).detecting_regions(
        ticks=[0], ignore_anticommutation_errors=True
    )
    # An observable stays in the frontier though nothing flips it, so that every pass declares it.
    frontier = {parity[:2]: parity for parity in last_frontier(circuit.num_observables)}
    for target, by_tick in regions.items():
        region, key = by_tick[0], (target.is_logical_observable_id(), target.val)
        touched = region.pauli_indices()
        paulis = tuple(f"{'_XYZ'[region[q]]}{q}" for q in touched if q < qubits)
        results = tuple(qubits + look_back - q for q in touched if q >= qubits)
        frontier[key] = OpenParity(*key, paulis, results)
    return tuple(sorted(frontier.values()))


def _preparation(frontier: Frontier) -> stim.Circuit:
    """Returns a circuit that makes the frontier's parities certain.

    Detectors are measured last, so they win where parities anticommute.
    """
    simulator = stim.TableauSimulator(seed=0)
    products = ("*".join(parity.paulis) for parity in reversed(frontier) if parity.paulis)
    simulator.do(stim.Circuit(f"MPP {' '.join(products)}"))
    return simulator.current_inverse_tableau().inverse().to_circuit("graph_state")
