"""Ten times the shots, cycles or segments: time and memory on Ray, over all processes."""

import tempfile
from functools import partial
from pathlib import Path

import programs
from measure import heading, medians, peak_memory, report, seconds

from qecloop import Rack


def compare(label: str, small: partial, large: partial, repeats: int = 1) -> None:
    peaks = []
    for work in (small, large):
        with peak_memory() as samples:  # apart from the timing, which sampling would disturb
            work()
        peaks.append(max(samples))
    times = medians(partial(seconds, small), partial(seconds, large), repeats=repeats)
    for (once, tenfold), unit in ((times, "s"), (peaks, "MB")):
        report(f"ten times {label}", tenfold, "once", once, unit)


heading()
with Rack() as rack, tempfile.TemporaryDirectory() as folder:
    rack.run("dec")
    for name in ("dec", "rec"):
        run = partial(rack.run, name)
        compare(
            f"1,000,000 shots of {name}", partial(run, shots=10**6), partial(run, shots=10**7), 3
        )
        run = partial(run, shots=2000)
        compare(f"100 cycles of {name}", partial(run, cycles=100), partial(run, cycles=1000))
    short, long = (partial(rack.play, programs.rabi(Path(folder, str(n)), n)) for n in (100, 1000))
    compare("100 segments", partial(short, shots=1000), partial(long, shots=1000))
    compare("1,000 shots of them", partial(short, shots=1000), partial(short, shots=10_000))
