"""Takes one run from its options to its saved counts, records and checkpoints."""
