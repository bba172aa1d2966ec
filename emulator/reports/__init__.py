"""Writes what people read: terminal text, listings, plots and traces."""
