"""The rack file and its validation."""
