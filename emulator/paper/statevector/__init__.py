"""Simulates up to seven qubits under real pulse shapes, as a sampled state vector."""
