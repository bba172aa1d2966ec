"""Makes test vectors, and tests conformance and stress, for a board on the bare link."""
