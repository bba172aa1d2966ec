"""Translates OpenQASM 2 and 3 into a Stim circuit with tags."""
