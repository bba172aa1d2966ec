"""Explains a wrong shot by the faults that struck it and the chain that fooled its decoder."""
