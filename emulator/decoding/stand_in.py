"""Lets Stim model a circuit in which S stands in for T.

Such a circuit's observables may be random where the true one's are certain, and Stim then refuses
it. What a fault flips is still plain: follow its Pauli through the gates and the measurements.
"""

import stim

from emulator.circuit.for_stim import exact_text


def with_pinned_observables(circuit: stim.Circuit) -> stim.Circuit:
    """Returns the circuit with Pauli targets that hide each collapse from its observables.

    Each fault flips the same detectors and observables as before.
    """
    instructions = [each for each in circuit.flattened() if each.name != "TICK"]
    gates = [stim.gate_data(each.name) for each in instructions]
    # A TICK marks the start, and the end of each collapse.
    collapses = [
        gate.is_reset or (gate.produces_measurements and not gate.name.startswith(("MPAD", "HER")))
        for gate in gates
    ]
    pairs = [*zip(map(exact_text, instructions), collapses, strict=True)]
    marked = stim.Circuit("\n".join(["TICK", *(text + "\nTICK" * ends for text, ends in pairs)]))
    regions = marked.detecting_regions(targets=["L"], ignore_anticommutation_errors=True)

    def pins(tick: int, qubits: set[int] | range) -> list[str]:
        """Cancels, or restores, what the observables depend on at those qubits."""
        return [
            f"OBSERVABLE_INCLUDE({target.val}) "
            + " ".join(
                f"{'_XYZ'[own[tick][q]]}{q}" for q in own[tick].pauli_indices() if q in qubits
            )
            for target, own in regions.items()
            if tick in own
        ]

    lines, tick = pins(0, range(circuit.num_qubits)), 0
    for instruction, gate, (text, is_collapse) in zip(instructions, gates, pairs, strict=True):
        tick += is_collapse
        targets = instruction.targets_copy() if is_collapse else []
        own = pins(tick, {each.qubit_value for each in targets}) if targets else []
        lines += *(() if gate.is_reset else own), text, *own
    return stim.Circuit("\n".join(lines))
