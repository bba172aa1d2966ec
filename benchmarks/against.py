"""This checkout's speed beside another's, on the rows of the speed table.

    python benchmarks/against.py ../old [ROW...]

Each checkout has its own Ray, and the two take turns. The circuits for cultivation and leakage are
named as for speed.py. All rows take about ten minutes.
"""

import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from measure import heading, medians, report

import qecloop

FAULTS = {f"faults.{key}": 0.001 for key in ("drop", "duplicate", "reorder", "corrupt")}
FAULTS["faults.jitter_ns"] = 100
UNEVEN_WAITS = {"decoder.job_ns": 1000, "decoder.event_ns": 500}

# It answers each line of its input, which describes a run, with that run's seconds.
WORKER = """
import json, subprocess, sys, time
from qecloop import Rack
with Rack() as rack:
    for line in sys.stdin:
        method, subject, options = json.loads(line)
        started = time.perf_counter()
        if method == "command":
            command = sys.executable, "-m", "emulator", "circuit", subject, "--backend", "local"
            subprocess.run([*command, *options["words"]], check=True, capture_output=True)
            seconds = time.perf_counter() - started
        else:
            seconds = getattr(rack, method)(subject, seed=1, **options).seconds
        print(seconds, flush=True)
"""


def rows(folder: Path) -> dict[str, tuple[str, str | None, dict[str, object]]]:
    """Returns each row's method of `Rack`, its file or protocol, and its options."""

    def saved(name: str, **options: int) -> str:
        path = folder / f"{name}-{'-'.join(map(str, options.values()))}.stim"
        qecloop.generate(name, **options).to_file(path)
        return str(path)

    def memory(distance: int, rounds: int = 21) -> str:
        return saved("memory", distance=distance, rounds=rounds)

    def command(path: str, *words: object) -> tuple[str, str, dict[str, object]]:
        return "command", path, {"words": [*map(str, words)]}

    seven, t_gates, leakage = memory(7), saved("teleport-t", steps=4), os.environ.get("LEAKAGE")
    branching = saved("feed-forward", distance=5, rounds=42, steps=1)
    waits, retries = saved("feed-forward", distance=5, steps=8), {"faults.recovery": "retry"}
    return {
        "distance-3": ("circuit", memory(3), {"shots": 3_000_000}),
        "distance-7": ("circuit", seven, {"shots": 600_000}),
        "distance-15": ("circuit", memory(15), {"shots": 100_000}),
        "branching": ("circuit", branching, {"shots": 400_000}),
        "waits": ("circuit", waits, {"shots": 20_000, "settings": {"decoder.event_ns": 500}}),
        "t-waits": ("circuit", t_gates, {"shots": 150, "settings": UNEVEN_WAITS}),
        "t-windows": (
            "circuit",
            t_gates,
            {"shots": 150, "settings": UNEVEN_WAITS, "window": "3,3"},
        ),
        "cultivation": (
            "circuit",
            os.environ.get("CULTIVATION"),
            {"shots": 800_000, "postselect": "all"},
        ),
        "leakage": ("circuit", leakage, {"shots": 2_000_000, "decoder": "none"}),
        "heralds": ("circuit", leakage, {"shots": 200_000, "decoder": "pymatching-heralded"}),
        "window": ("circuit", seven, {"shots": 400_000, "window": "7,7"}),
        "faults": ("circuit", seven, {"shots": 300_000, "settings": FAULTS}),
        "recovery": ("circuit", seven, {"shots": 400_000, "settings": FAULTS | retries}),
        "dec": ("run", "dec", {"shots": 2_000_000}),
        "rec": ("run", "rec", {"shots": 1_000_000}),
        "rec-faults": ("run", "rec", {"shots": 200_000, "settings": FAULTS}),
        "command": command(memory(5, 5), "--shots", 3000),
        "wide": command(memory(51, 5), "--shots", 100),
        "long": command(memory(5, 30_000), "--shots", 1, "--window", "10,5"),
    }


def start_worker(checkout: Path) -> subprocess.Popen[str]:
    return subprocess.Popen(
        [sys.executable, "-c", WORKER],
        cwd=checkout,
        env={**os.environ, "PYTHONPATH": str(checkout)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def seconds_in(worker: subprocess.Popen[str], run: object) -> float:
    print(json.dumps(run), file=worker.stdin, flush=True)
    return float(worker.stdout.readline())


if __name__ == "__main__":
    heading()
    here, other = Path(__file__).resolve().parent.parent, Path(sys.argv[1]).resolve()
    with (
        tempfile.TemporaryDirectory() as folder,
        start_worker(here) as ours,
        start_worker(other) as theirs,
    ):
        runs = rows(Path(folder))
        for name in sys.argv[2:] or runs:
            method, subject, options = run = runs[name]
            if not subject:
                print(f"{name}: left out, as no variable names its file")
                continue
            for worker in (ours, theirs) if method != "command" else ():  # this starts the actors
                seconds_in(worker, (method, subject, options | {"shots": 10}))
            new, old = medians(partial(seconds_in, ours, run), partial(seconds_in, theirs, run))
            report(name, new, other.name, old, "s")
