"""Defines what a rack can run. Each kind of program makes a `Job`, and reads its records."""
