"""Compiles Stim circuits, generates experiments, and interprets their records."""
