"""Simulates circuits: a reference run, and for each shot a Pauli frame and a few amplitudes."""
