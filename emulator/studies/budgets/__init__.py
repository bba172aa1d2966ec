"""Finds how bad a key of the rack may get before the logical errors pass a limit."""
