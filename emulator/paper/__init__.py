"""Emulates the stack of Ristè et al.: their rack, code, pulses, QGL programs and Ethernet."""
