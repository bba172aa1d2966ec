"""Whole processes: a small job, Ray's start-up, and the paper's campaign."""

import sys
import tempfile
from functools import partial
from pathlib import Path

import rivals
from measure import heading, medians, process_seconds, report, seconds

from emulator.paper.bitflip.decoders import choose
from emulator.paper.rack import load_rack

EMPTY = """
from emulator.runtime.ray.embedded import use_ray
with use_ray(None):
    import ray
    @ray.remote(num_cpus=0)
    class Empty:
        def ping(self): pass
    actors = [Empty.remote() for _ in range(13)]
    ray.get([actor.ping.remote() for actor in actors])
"""
python = partial(process_seconds, sys.executable)
qecloop = partial(python, "-m", "emulator")

heading()
local = partial(qecloop, "run", "dec", "--backend", "local")
local()  # fills the caches of the kernel and the table
ours, aer = medians(local, partial(python, rivals.__file__), repeats=5)
report("3,000 shots in-process", ours, "Aer's script", aer, "s")
ours, empty = medians(
    partial(qecloop, "run", "dec", "--shots", 1), partial(python, "-c", EMPTY), repeats=5
)
report("one shot on Ray", ours, "13 empty actors", empty, "s")

# Uncorrected, rec, dec and dec-pfu at each N, and seven more states at N = 8.
circuits = [rivals.cycles_circuit(n, k == 0) for n in range(1, 9) for k in range(4)]
circuits += [rivals.cycles_circuit(8)] * 7
aer = sum(15_000 / rivals.aer_rate(circuit, 15_000) for circuit in circuits)
with tempfile.TemporaryDirectory() as folder:
    report("the paper", qecloop("paper", "--out", Path(folder)), "Aer's sampling alone", aer, "s")
built = seconds(partial(choose, "likelihood", load_rack(), 8))
print(f"the likelihood table for 8 cycles: {built:.2f} s")
