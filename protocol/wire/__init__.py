"""Defines what crosses a link: eight-byte messages, their frames, and their bytes."""
