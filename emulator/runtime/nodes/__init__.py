"""Implements the ring's nodes, which take the bytes of a frame and return addressed bytes."""
