"""The row of speed.py for leakage, beside a simulator that has no rack.

The circuit is not in this repository. Name its file in the variable LEAKAGE.
"""

from functools import partial

import deltakit_stim
from measure import medians, report, seconds
from ratios import named_file, rate

from qecloop import Rack


def leakage(rack: Rack) -> None:
    if not (path := named_file("LEAKAGE")):
        return
    sampler, shots = deltakit_stim.Circuit.from_file(path).compile_detector_sampler(), 1_000_000
    undecoded, theirs = medians(
        partial(rate, rack, path, 3 * shots, decoder="none"),
        lambda: shots / seconds(partial(sampler.sample, shots, bit_packed=True)),
    )
    report("leakage, undecoded", undecoded, "deltakit-stim", theirs, "shots/s")
