"""Implements the quantum device: its place in the ring, and the simulators of its qubits."""
