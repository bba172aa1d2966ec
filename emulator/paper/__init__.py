"""The stack of Ristè et al.: their rack, bit-flip code, pulses, QGL programs and Ethernet."""
