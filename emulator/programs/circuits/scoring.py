"""Which observables a run scores, and what each must give for a shot to be right."""

from typing import NamedTuple

from emulator.config.schema import CircuitRack
from emulator.programs.circuits.noiseless import Noiseless
from emulator.programs.circuits.played import PlayedCircuit


class Scoring(NamedTuple):
    """Each map is by observable.

    Stim counts a flip of an observable's Pauli targets as a flip of the observable. No rack can
    measure that, so the device reports it after the shot, and it counts in the shot's score.
    """

    values: dict[int, int]  # without noise, of the observables that are scored
    # For those whose Pauli targets count: a constant that makes the sum of the decoded value and
    # the device's report equal `values` in a shot with no error.
    offsets: dict[int, int]


def scoring_of(
    played: PlayedCircuit, rack: CircuitRack, noiseless: Noiseless, is_replayed: bool
) -> Scoring:
    """A recording says nothing of Pauli targets, so a replay cannot score them."""
    if is_replayed or not noiseless.with_pauli_targets:
        return Scoring(noiseless.values, {})
    _check_pauli_targets(played, noiseless.with_pauli_targets)
    # Imported here, so that the host of any other circuit does not wait for numba.
    from emulator.programs.circuits.rehearsal import Rehearsal

    rehearsal = Rehearsal(played.circuit, played.sections, played.steps, rack)
    sums = rehearsal.shots.values_with_pauli_targets()
    values, offsets = dict(noiseless.values), {}
    for k in noiseless.with_pauli_targets:
        if k in sums:
            values[k] = int(noiseless.reference_values[k])
            offsets[k] = sums[k] ^ values[k]
    return Scoring(dict(sorted(values.items())), offsets)


def _check_pauli_targets(played: PlayedCircuit, observables: list[int]) -> None:
    """A Pauli frame does not hold all that a T gate does, and cannot forget a failed attempt."""
    circuit = played.circuit
    retries = (block for block in circuit.root.blocks() if block.retry_word is not None)
    retried = {statement for block in retries for statement in block.statements()}
    for include in circuit.pauli_targets:
        if include.observable in observables and (circuit.t_gates or include in retried):
            place = "in a circuit with T gates" if circuit.t_gates else "within a retry"
            circuit.refuse(
                include.line,
                f"flips of Pauli targets cannot be scored {place}; measure the product with MPP, "
                "and include that result",
            )
