"""Adds the faults that a circuit's noise leaves out, for shots that its own model cannot explain.

A burst, a late word or a prior can leave the device with errors that the decoder's model lacks.
A decoder must still answer, so such a shot is decoded again with these faults as a last resort.
"""

import stim

_UNLIKELY = 1e-9


def with_unlikely_faults(layer: stim.Circuit) -> stim.Circuit:
    """Returns a circuit without loops, with a tiny X and Z error around every operation.

    Each result may be misread too.
    """
    widened = stim.Circuit()
    for instruction in layer:
        gate = stim.gate_data(instruction.name)
        if not (gate.is_unitary or gate.is_reset or gate.produces_measurements):
            widened.append(instruction)
            continue
        arguments = instruction.gate_args_copy()
        if gate.produces_measurements and not any(arguments) and len(arguments) < 2:
            arguments = [_UNLIKELY]
        # Stim joins gates that share a qubit into one instruction, and errors must come between.
        for group in instruction.target_groups():
            errors = _errors_on(group) if instruction.name != "MPAD" else stim.Circuit()
            is_product = instruction.name in ("MPP", "SPP", "SPP_DAG")
            targets = stim.target_combined_paulis(group) if is_product else group
            widened += errors
            widened.append(instruction.name, targets, arguments, tag=instruction.tag)
            widened += errors
    return widened


def _errors_on(targets: list[stim.GateTarget]) -> stim.Circuit:
    qubits = [target.qubit_value for target in targets if target.qubit_value is not None]
    errors = stim.Circuit()
    for name in ("X_ERROR", "Z_ERROR"):
        errors.append(name, qubits, _UNLIKELY)
    return errors
