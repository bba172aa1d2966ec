"""Refuses a circuit that is too large, before any work is spent on it."""

from emulator.circuit.tree import Block, Circuit
from emulator.common.errors import InputError
from emulator.config.schema import CircuitLimits

LONGER_IN_WINDOWS = 20  # times `limits.operations`, for a circuit that is compiled as loops


def check_size(circuit: Circuit, limits: CircuitLimits, has_window: bool) -> None:
    root, most = circuit.root, limits.operations
    if len(circuit.qubits) > limits.qubits:
        raise InputError(
            f"{circuit.name} has {len(circuit.qubits):,} qubits, more than limits.qubits, which is "
            f"{limits.qubits:,}; use fewer, or raise that limit"
        )
    keeps_loops = (
        not (circuit.has_decisions or circuit.rotations) and root.operations_as_loops <= most
    )
    fits_in_windows = keeps_loops and root.operations <= LONGER_IN_WINDOWS * most
    if root.operations > most and not (fits_in_windows and has_window):
        blocks = [entry for entry in root.body if isinstance(entry, Block)]
        times = f"{LONGER_IN_WINDOWS} times " if keeps_loops and has_window else ""
        remedy = "decode it with --window, " if fits_in_windows else ""
        circuit.refuse(
            max(blocks, key=lambda block: block.operations, default=root).line,
            f"unrolled, the circuit has {min(root.operations, 10**99):.2g} operations, more than "
            f"{times}limits.operations, which is {most:,}; {remedy}shorten it, or raise that limit",
        )
