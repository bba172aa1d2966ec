"""Decides which observables a run scores, and what each must give for a shot to be right."""

from functools import cache
from typing import NamedTuple

import stim

from emulator.circuit.for_stim import StimWriter, join_circuits
from emulator.config.schema import CircuitRack
from emulator.programs.circuits.noise import without_noise
from emulator.programs.circuits.observables import Observables
from emulator.programs.circuits.played import PlayedCircuit


class Scoring(NamedTuple):
    """Holds the values that a run's observables are scored against. Each map is by observable.

    Stim counts a flip of an observable's Pauli targets as a flip of the observable. No rack can
    measure that, so the device reports it after the shot, and it counts in the shot's score.
    """

    values: dict[int, int]  # without noise, of the observables that are scored
    # For those whose Pauli targets count: a constant that makes the sum of the decoded value and
    # the device's report equal `values` in a shot with no error.
    offsets: dict[int, int]
    references: list[int]  # of every observable, the value that counts as no flip in Stim's files


def scoring_of(
    played: PlayedCircuit, rack: CircuitRack, observables: Observables, is_replayed: bool
) -> Scoring:
    """Returns a run's scoring. A recording lacks Pauli targets, so a replay cannot score them."""
    count, known = played.circuit.observables, observables.constants
    stims = _stims_reference(played) if len(known) < count else [0] * count
    references = [known.get(k, stims[k]) for k in range(count)]
    if not is_replayed:
        _check_pauli_targets(played, observables.with_pauli_targets)
    if is_replayed or not observables.fixed_with_targets:
        return Scoring(observables.values, {}, references)
    # Imported here, so that the host of any other circuit does not wait for numba.
    from emulator.programs.circuits.dry_run import DryRun

    sums = DryRun(played, rack).sums_with_pauli_targets()
    values = observables.values | {k: references[k] for k in observables.fixed_with_targets}
    offsets = {k: sums[k] ^ references[k] for k in observables.fixed_with_targets}
    return Scoring(dict(sorted(values.items())), offsets, references)


def _stims_reference(played: PlayedCircuit) -> list[int]:
    """Returns each observable in Stim's reference sample, or 0 if Stim cannot play the circuit."""
    circuit, sections = played.circuit, played.sections
    if circuit.has_decisions or circuit.rotations:
        return [0] * circuit.observables
    writer = StimWriter(circuit.qubits)

    def circuit_of(number: int) -> stim.Circuit:
        layer = sections.layers[number]
        lines = [
            writer.line(statement.operation, statement.look_back)
            for statement in without_noise(layer.statements)
        ]
        lines += [writer.line(include.after(layer.results)) for include in layer.includes]
        return stim.Circuit("\n".join(lines))

    whole = join_circuits(sections.all[0].rolled, cache(circuit_of))
    return [*map(int, whole.reference_detector_and_observable_signs()[1])]


def _check_pauli_targets(played: PlayedCircuit, observables: list[int]) -> None:
    """Refuses scored Pauli targets where a Pauli frame cannot track them: rotations and retries."""
    circuit = played.circuit
    retries = (block for block in circuit.root.blocks() if block.retry_word is not None)
    retried = {statement for block in retries for statement in block.statements()}
    for include in circuit.pauli_targets:
        if include.observable in observables and (circuit.rotations or include in retried):
            place = (
                "in a circuit with T gates or rotations" if circuit.rotations else "within a retry"
            )
            circuit.refuse(
                include.line,
                f"flips of Pauli targets cannot be scored {place}; measure the product with MPP, "
                "and include that result",
            )
