"""Implements the classical rack as state machines, each over one batch of shots."""
