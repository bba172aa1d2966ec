"""Has Stim find the detectors and the observables that each of a shot's faults flips."""

from collections.abc import Iterator
from typing import NamedTuple

import stim

from emulator.decoding.corrections import ShotEdge
from emulator.explaining.determinism import complete
from emulator.explaining.history import TrueFault
from emulator.explaining.stim_writing import ShotParity, StimWriting
from emulator.explaining.traced import TracedShot

_ANY_PROBABILITY = 0.125


class FaultEdge(NamedTuple):
    """What one component of a fault flips: its X errors, its Z errors, or its wrong result.

    A matching graph has an edge for each such component.
    """

    fault: TrueFault
    edge: ShotEdge


class Symptoms(NamedTuple):
    """What a shot's faults flip.

    Attributes:
        observables: Those that are deterministic as played, so that a flip has a meaning.
        detectors: The results of each detector that needs further ones to be deterministic.
        partners: In a program of tasks, the random verdicts whose feedback makes an observable
            certain. Only the sum of its flip and theirs has a meaning.
    """

    edges: list[FaultEdge]
    observables: dict[int, ShotParity]
    detectors: dict[int, tuple[int, ...]]
    partners: dict[int, list[int]]


def symptoms_of(shot: TracedShot) -> Symptoms:
    history, compact, observables = shot.history, shot.compact.__getitem__, _as_decoded(shot)
    added = complete(history, observables, shot.deciding, compact)
    for k, results in added.observables.items():
        if results is None:
            del observables[k]
        else:
            observables[k] ^= ShotParity(results)
    detectors = {
        detector.number: () if own is None else (*detector.results, *own)
        for detector in history.detectors
        if (own := added.detectors.get(detector.number, frozenset())) != frozenset()
    }
    tagged: list[TrueFault] = []

    def head(fault: TrueFault) -> str:
        """Stim keeps errors with different tags apart."""
        tagged.append(fault)
        return f"[{len(tagged) - 1}]({_ANY_PROBABILITY})"

    def errors(fault: TrueFault) -> Iterator[str]:
        for part in "XZ":
            qubits = [compact(own.qubit) for own in fault.paulis if own.pauli in (part, "Y")]
            if qubits:
                yield " ".join([f"E{head(fault)}", *(f"{part}{qubit}" for qubit in qubits)])

    lines = StimWriting(observables, compact, errors, head, detectors).lines(history)
    model = stim.Circuit("\n".join(lines)).detector_error_model(flatten_loops=True)
    sent = {detector.number: place for place, detector in enumerate(history.detectors)}
    edges = []
    for error in model:
        if error.type != "error":
            break  # the declarations follow
        targets = error.targets_copy()
        flipped = frozenset(sent[own.val] for own in targets if own.is_relative_detector_id())
        flips = frozenset(own.val for own in targets if own.is_logical_observable_id())
        edges.append(FaultEdge(tagged[int(error.tag)], ShotEdge(flipped, flips)))
    bits = len(history.bit_results)
    partners = {
        k: sorted(shot.asked[place - bits] for place in places if place >= bits)
        for k, places in added.sources.items()
        if k in observables and shot.source.has_tasks
    }
    return Symptoms(sorted(edges, key=lambda own: own.fault.time), observables, detectors, partners)


def whole_model(shot: TracedShot, symptoms: Symptoms) -> stim.DetectorErrorModel:
    """Returns the error model of the path that the shot played, with detectors in the file's order.

    Raises ValueError if Stim can make none.
    """
    writing = StimWriting(symptoms.observables, shot.compact.__getitem__)
    writing.detectors = symptoms.detectors
    return stim.Circuit("\n".join(writing.lines(shot.with_channels()))).detector_error_model(
        decompose_errors=True, approximate_disjoint_errors=True, ignore_decomposition_failures=True
    )


def _as_decoded(shot: TracedShot) -> dict[int, ShotParity]:
    """Returns the parity whose flip the decoder must find, for each observable that has one."""
    results, borrowed = shot.observable_results, shot.source.borrowed
    parities = {}
    for k in sorted({*borrowed, *shot.analysis.values}):
        parities[k] = ShotParity(results[k], frozenset([k]))
        for lender in () if shot.source.has_tasks else borrowed.get(k, ()):
            is_decoded = lender in borrowed
            parities[k] ^= (
                ShotParity(targets_of=frozenset([lender]))
                if is_decoded
                else ShotParity(results[lender])
            )
    return parities
