"""The qubits, and the part of the ring that coordinates the rest."""
