"""The rows of speed.py for T gates and leakage, each beside a simulator that has no rack.

The two circuits are other people's, and are not in this repository. Name their files in the
variables CULTIVATION and LEAKAGE. A row whose variable is not set is left out.
"""

import os
from functools import partial

import deltakit_stim
import ticit
from measure import medians, peak_memory, report, seconds

from qecloop import Rack


def _file(variable: str) -> str | None:
    if not (path := os.environ.get(variable)):
        print(f"left out, as {variable} names no file")
    return path


def _rate(rack: Rack, path: str, shots: int, **options: object) -> float:
    return rack.circuit(path, shots=shots, seed=1, **options).shots_per_second


def cultivation(rack: Rack) -> None:
    if not (path := _file("CULTIVATION")):
        return
    circuit, shots = ticit.Circuit.from_file(path), 2_000_000
    program = circuit.compile([1] * circuit.num_detectors, normalize_syndromes=True)
    own = partial(_rate, rack, path, shots, postselect="all")
    with peak_memory() as samples:  # apart from the timing, which sampling would disturb
        own()
    sample = partial(ticit.sample_survivors, program, shots, keep_records=False)
    ours, theirs = medians(own, lambda: shots / seconds(sample))
    report(f"cultivation, in {max(samples):,.0f} MB", ours, "ticit, one core", theirs, "shots/s")


def leakage(rack: Rack) -> None:
    if not (path := _file("LEAKAGE")):
        return
    sampler, shots = deltakit_stim.Circuit.from_file(path).compile_detector_sampler(), 1_000_000
    undecoded, theirs, plain, heralded = medians(
        partial(_rate, rack, path, 3 * shots, decoder="none"),
        lambda: shots / seconds(partial(sampler.sample, shots, bit_packed=True)),
        partial(_rate, rack, path, 2 * shots),
        partial(_rate, rack, path, shots // 3, decoder="pymatching-heralded"),
    )
    report("leakage, undecoded", undecoded, "deltakit-stim", theirs, "shots/s")
    report("leakage, decoded with heralds", heralded, "plain matching", plain, "shots/s")
