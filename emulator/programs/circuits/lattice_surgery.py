"""Writes a logical CNOT between surface-code patches, by merges through a third patch.

The third patch lies below the control, and the target to its right. It starts in +. Its Z is
measured with the control's, then its X with the target's, and then its Z alone (Horsman et al.,
arXiv:1111.4022). L0 decides a logical X on the target, and L1 a logical Z on the control.
"""

from collections.abc import Sequence

from emulator.programs.circuits.patches import Check, Patch, Place, surface_patch
from emulator.programs.circuits.writer import CircuitWriter

STATES = ("00", "01", "10", "11", "++", "+-", "-+", "--")  # of the control, then the target
_OTHER = {"X": "Z", "Z": "X"}


def cnot_lines(size: int, rounds: int, state: str, error: float) -> list[str]:
    """Returns the circuit. L2 and L3 are the control and the target, read in their basis."""
    control, middle = surface_patch(0, size, size), surface_patch(size + 1, size, size)
    target = surface_patch(size + 1, size, size, size + 1)
    # Each logical operator is the row or column that a merge touches, so that no sign is lost.
    sides = {"Z": control.data[-size:], "X": control.data[size - 1 :: size]}
    control = control._replace(logical=sides)
    tall, wide = surface_patch(0, 2 * size + 1, size), surface_patch(size + 1, size, 2 * size + 1)
    writer, basis = CircuitWriter([tall, wide], error), "Z" if state[0] in "01" else "X"
    kept = control.checks + target.checks
    for patch, value in zip((control, target), state, strict=True):
        writer.prepare(patch, basis)
        writer.gate(_OTHER[basis], patch.logical[_OTHER[basis]] if value in "1-" else [])
    writer.prepare(middle, "X")
    writer.rounds(kept + middle.checks, rounds)
    # One verdict is random even given the final states. Pauli targets say what counts as its flip.
    for patch in (control, target):
        writer.include_logical(int(basis == "Z"), patch, _OTHER[basis])
    seam = _merge(writer, tall, (control, middle), target.checks, rounds, "Z")
    writer.include(1, [seam[control.logical["X"][0][0], 2 * size + 1]])
    seam = _merge(writer, wide, (middle, target), control.checks, rounds, "X")
    writer.include(
        0, [seam[2 * size + 1, target.logical["Z"][0][1]], *writer.read_out(middle, "Z")]
    )
    writer.include_logical(0, target, "Z")
    writer.include_logical(1, control, "X")
    writer.rounds(kept, rounds)
    writer.wait(kept, 0, 1)
    writer.gate("X[if=L0]", target.logical["X"])
    writer.gate("Z[if=L1]", control.logical["Z"])
    writer.lines.append("TICK")
    for observable, patch in enumerate((control, target), 2):
        writer.include(observable, writer.read_out(patch, basis))
    return writer.lines


def _merge(
    writer: CircuitWriter,
    merged: Patch,
    halves: tuple[Patch, Patch],
    beside: Sequence[Check],
    rounds: int,
    basis: str,
) -> dict[Place, int]:
    """Measures the product of two patches' Z for L0, or X for L1. Returns the seam's results."""
    apart = halves[0].checks + halves[1].checks
    data, ancillas = {*halves[0].data, *halves[1].data}, {check.ancilla for check in apart}
    seam = [qubit for qubit in merged.data if qubit not in data]
    joining = [check.ancilla for check in merged.checks if check.ancilla not in ancillas]
    writer.lines.append("TICK")
    writer.reset(seam, _OTHER[basis])
    writer.reset(joining)
    first = writer.round([*merged.checks, *beside])
    writer.include(int(basis == "X"), [first[ancilla] for ancilla in joining])
    writer.rounds([*merged.checks, *beside], rounds - 1)
    writer.lines.append("TICK")
    results = writer.measure(seam, _OTHER[basis])
    writer.shrink(merged, apart, results)
    return results
