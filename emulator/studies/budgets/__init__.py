"""Finds how far a rack key may worsen before the logical error rate passes a limit."""
