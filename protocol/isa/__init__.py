"""Defines the instruments' instruction set, and the sequence files that hold their programs."""
