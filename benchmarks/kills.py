"""Kills runs at random moments, resumes each, and compares it with an unbroken run.

    python benchmarks/kills.py [--kills 120] [--seed 1] [--backend local|ray]

A run is killed again and again until it finishes, so later kills land in resumed runs.
"""

import argparse
import json
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np

SIGNALS = (signal.SIGKILL, signal.SIGTERM, signal.SIGHUP, signal.SIGINT)
COMMAND = [sys.executable, "-m", "emulator", "run", "rec", "--cycles", "3", "--json"]
MOST_KILLS_OF_A_RUN = 4
MOST_RUNS_FOR_A_KILL = 10


def finish(command: list[str], folder: Path) -> str:
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=600)
    if done.returncode:
        raise SystemExit(f"{' '.join(command)} ended with {done.returncode}:\n{done.stderr}")
    return str(json.loads(done.stdout)["digest"])


def resuming(command: list[str], folder: Path) -> list[str]:
    """A run that was killed before its first checkpoint starts afresh."""
    saved = [path for path in folder.glob("*.partial*") if path.suffix in (".npz", ".json")]
    return [*command, "--resume"] if saved else command


def heed_signals() -> None:
    """A run inherits the signals that nohup, or a shell's background job, ignores."""
    for number in (signal.SIGHUP, signal.SIGINT):
        signal.signal(number, signal.SIG_DFL)


def kill(command: list[str], folder: Path, number: int, after_s: float) -> bool:
    """Whether the run was still going when the signal came."""
    options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=folder, preexec_fn=heed_signals, **options) as run:
        try:
            run.communicate(timeout=after_s)
            return False
        except subprocess.TimeoutExpired:
            os.kill(run.pid, number)
        errors = run.communicate(timeout=120)[1]
    if "Traceback" in errors:
        raise SystemExit(f"{signal.Signals(number).name} gave a traceback:\n{errors}")
    return run.returncode != 0


def same_records(first: Path, second: Path) -> bool:
    with np.load(first) as ours, np.load(second) as theirs:
        per_shot = [name for name in ours if ours[name].ndim and name != "causes"]
        return all(np.array_equal(ours[n], theirs[n], equal_nan=True) for n in per_shot)


def soak(kills: int, seed: int, backend: str, shots: int) -> Counter[str]:
    """Raises SystemExit at the first run that differs, or that leaves a file behind."""
    draw, counts = random.Random(seed), Counter[str]()
    command = [*COMMAND, "--shots", str(shots), "--batch", "2000", "--seed", str(seed)]
    command += ["--backend", backend, "--out", "out.npz"]
    with tempfile.TemporaryDirectory() as name:
        unbroken, folder = Path(name, "unbroken"), Path(name, "killed")
        unbroken.mkdir(), folder.mkdir()
        started = time.monotonic()
        digest = finish(command, unbroken)
        seconds = time.monotonic() - started
        while (done := sum(counts[each.name] for each in SIGNALS)) < kills:
            if counts["runs completed"] >= MOST_RUNS_FOR_A_KILL * (done + 1):
                raise SystemExit(f"the runs end before they can be killed, after {dict(counts)}")
            for count in range(done, min(done + MOST_KILLS_OF_A_RUN, kills)):
                number = SIGNALS[count % len(SIGNALS)]
                again = resuming(command, folder)
                if not kill(again, folder, number, draw.uniform(0.05, 0.8) * seconds):
                    break
                counts[number.name] += 1
                counts["of resumed runs"] += again is not command
            if finish(resuming(command, folder), folder) != digest:
                raise SystemExit(f"another digest after {dict(counts)}")
            if not same_records(folder / "out.npz", unbroken / "out.npz"):
                raise SystemExit(f"other records after {dict(counts)}")
            (folder / "out.npz").unlink()
            if left := sorted(path.name for path in folder.iterdir()):
                raise SystemExit(f"{left} were left behind after {dict(counts)}")
            counts["runs completed"] += 1
    return counts


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=120)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--backend", default="local")
    parser.add_argument("--shots", type=int, default=1_000_000)
    print(json.dumps(soak(**vars(parser.parse_args()))))
