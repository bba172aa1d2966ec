"""Reads and validates the rack file."""
