"""A compiled solver for minimum-weight perfect matching, which takes each shot's own weights."""
