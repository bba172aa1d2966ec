"""Represents a circuit as typed objects, which the compiler, simulator and decoder share."""
