"""Defines virtual time, in whole ticks of 1/6 ns from a segment's trigger."""

TICKS_PER_NS = 6
SAMPLE = 5  # one sample at 1.2 GS/s
QUAD = 4 * SAMPLE  # the sequencers' clock period

HORIZON = 1 << 48  # 13 hours; no segment may last longer
NEVER = 1 << 50
LONG_AGO = -HORIZON  # the time of whatever happened before the current trigger


def ticks(ns: float) -> int:
    """Converts to ticks a time that validation has already found to be a whole number of them."""
    return round(ns * TICKS_PER_NS)
