"""The simulator of up to seven qubits under real pulse shapes: a sampled state vector."""
