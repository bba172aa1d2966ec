"""From the ancillas' results to a correction word: D1 in bit 2, D2 in bit 1, D3 in bit 0."""
