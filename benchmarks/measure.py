"""What the benchmarks share."""

import contextlib
import os
import platform
import re
import statistics
import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from importlib.metadata import version
from pathlib import Path

import psutil


def medians(*measures: Callable[[], float], repeats: int = 3) -> list[float]:
    """Taken in turn, so that a machine whose speed drifts affects all alike."""
    rounds = [[measure() for measure in measures] for _ in range(repeats)]
    return [statistics.median(column) for column in zip(*rounds, strict=True)]


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def process_seconds(*command: object) -> float:
    words = [str(word) for word in command]
    return seconds(lambda: subprocess.run(words, check=True, capture_output=True))


def process_cost(*command: object) -> tuple[float, int]:
    """Returns its seconds, and its peak of resident memory in bytes.

    That is read from /proc, as the figure that `wait4` gives is at least the parent's own.
    """
    words, started, peak = [str(word) for word in command], time.perf_counter(), 0
    with subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None:
            status = Path(f"/proc/{process.pid}/status").read_text()
            if found := re.search(r"VmHWM:\s*(\d+) kB", status):
                peak = 1024 * int(found[1])
            time.sleep(0.02)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, words)
    return time.perf_counter() - started, peak


@contextlib.contextmanager
def peak_memory() -> Iterator[list[float]]:
    """Samples, in MB, the proportional set size of this process and all that it started."""
    samples, done, own = [0.0], threading.Event(), psutil.Process()

    def sample() -> None:
        while not done.wait(0.1):
            with contextlib.suppress(psutil.Error):
                family = [own, *own.children(recursive=True)]
                samples.append(sum(each.memory_full_info().pss for each in family) / 1e6)

    thread = threading.Thread(target=sample)
    thread.start()
    try:
        yield samples
    finally:
        done.set()
        thread.join()


def heading() -> None:
    packages = [f"{n} {version(n)}" for n in ("ray", "numpy", "numba", "qiskit-aer", "stim")]
    print(f"{os.cpu_count()} CPUs", f"Python {platform.python_version()}", *packages, sep=", ")


def report(work: str, ours: float, peer: str, theirs: float, unit: str) -> None:
    ours_text, theirs_text = (f"{x:,.0f}" if x >= 100 else f"{x:.3g}" for x in (ours, theirs))
    print(
        f"{work}: {ours_text} {unit}; {peer}: {theirs_text}; ratio {ours / theirs:.2f}", flush=True
    )
