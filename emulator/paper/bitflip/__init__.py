"""Implements the paper's three-qubit bit-flip code: protocols, decoders and exact curves."""
