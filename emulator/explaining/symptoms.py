"""Has Stim find the detectors and the observables that each of a shot's faults flips."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from emulator.circuit.operation import Group, Target
from emulator.decoding.corrections import ShotEdge
from emulator.explaining.determinism import make_deterministic
from emulator.explaining.history import TrueFault
from emulator.explaining.stim_writing import ShotParity, StimWriting
from emulator.explaining.traced import ConditionInput, TracedShot

_ANY_PROBABILITY = 0.125


@dataclass(eq=False, slots=True)
class FaultEdge:
    """Holds one component of a fault: its X errors, its Z errors, or else its wrong result.

    A matching graph has an edge for each such component. `edge` has what the component flips.
    """

    fault: TrueFault
    paulis: Group
    edge: ShotEdge = ShotEdge(frozenset(), frozenset())  # noqa: RUF009


class Symptoms(NamedTuple):
    """Holds what a shot's faults flip.

    Attributes:
        edges: Every component of every fault, in the order of their times.
        observables: The observables that are deterministic as played. No edge has any other.
        added: The random verdicts and bits whose flips count as an observable's too.
    """

    edges: list[FaultEdge]
    observables: frozenset[int]
    added: dict[int, list[ConditionInput]]


def symptoms_of(shot: TracedShot) -> Symptoms:
    compact, edges = shot.compact.__getitem__, list[FaultEdge]()
    wanted = sorted({*shot.source.borrowed, *shot.analysis.values})
    parities = make_deterministic(shot, {k: decoded_parity(shot, k) for k in wanted})
    for k, added in [*parities.added.items()]:
        if not _decoder_adds(shot, k, added):
            del parities.observables[k], parities.added[k]

    def tag_and_probability(fault: TrueFault, paulis: Group = ()) -> str:
        """Returns a fault's tag and probability. Stim keeps errors with different tags apart."""
        edges.append(FaultEdge(fault, paulis))
        return f"[{len(edges) - 1}]({_ANY_PROBABILITY})"

    def errors(fault: TrueFault) -> Iterator[str]:
        for pauli in "XZ":
            qubits = [target.qubit for target in fault.paulis if target.pauli in (pauli, "Y")]
            if qubits:
                head = tag_and_probability(fault, tuple(Target(qubit, pauli) for qubit in qubits))
                yield " ".join([f"E{head}", *(f"{pauli}{compact(qubit)}" for qubit in qubits)])

    detectors = parities.detectors | dict.fromkeys(parities.random_detectors, ())
    writing = StimWriting(parities.observables, compact, errors, tag_and_probability, detectors)
    index_of = {detector.number: index for index, detector in enumerate(shot.history.detectors)}
    for error in writing.circuit(shot.history).detector_error_model(flatten_loops=True):
        if error.type != "error":
            break  # the declarations follow
        targets = error.targets_copy()
        edges[int(error.tag)].edge = ShotEdge(
            frozenset(index_of[t.val] for t in targets if t.is_relative_detector_id()),
            frozenset(t.val for t in targets if t.is_logical_observable_id()),
        )
    edges.sort(key=lambda component: component.fault.time)
    return Symptoms(edges, frozenset(parities.observables), parities.added)


def _decoder_adds(shot: TracedShot, k: int, added: list[ConditionInput]) -> bool:
    """Returns whether the verdict on k has the flips of those inputs in it too.

    It has not where only a Clifford stand-in for a T gate makes the observable random.
    """
    borrowed = shot.source.borrowed
    decoded = {given.subject for given in added if given.subject in borrowed}
    if shot.source.has_tasks and not shot.source.played.circuit.rotations:
        return True
    return decoded.issubset(borrowed.get(k, ()) if shot.source.has_tasks else ())


def decoded_parity(shot: TracedShot, k: int) -> ShotParity:
    """Returns the parity whose flip the decoder must find for observable k."""
    results, borrowed = shot.observable_results, shot.source.borrowed
    if shot.source.has_tasks:  # its decoders track a Pauli frame, and need no Pauli targets
        return ShotParity(results[k], frozenset({k} & {*shot.analysis.pauli_offsets}))
    parity = ShotParity(results[k], frozenset([k]))
    for verdict in borrowed.get(k, ()):
        if verdict in borrowed:  # it is decoded too, so Pauli targets make it deterministic
            parity ^= ShotParity(targets_of=frozenset([verdict]))
        else:
            parity ^= ShotParity(results[verdict])
    return parity
