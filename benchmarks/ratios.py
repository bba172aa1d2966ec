"""Prints the main table of docs/reference/speed.md. In every row, a higher ratio is better.

    python benchmarks/ratios.py [--brief] [ROW...]

The rows are the keys of ROWS, and of MIX for one of its jobs. With --brief, each side does less
work, once. Three rows need files from elsewhere, and are left out unless these name them:

    LEAKAGE      a circuit with leakage and heralds
    CULTIVATION  magic-state cultivation at distance 3
    RELEASE      the `qecloop` command of an earlier release
"""

import argparse
import multiprocessing
import os
import re
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pymatching
import sinter
import stim
from measure import heading, medians, process_seconds, seconds

from emulator.programs.circuits.experiments import Experiment
from qecloop import Rack

FAULTS = {f"faults.{key}": 0.001 for key in ("drop", "duplicate", "reorder", "corrupt")}
FAULTS["faults.jitter_ns"] = 100


class Row(NamedTuple):
    """Both sides are in shots per second, unless `work` says otherwise."""

    work: str
    ours: float
    theirs: float
    peer: str


@dataclass
class Bench:
    """A rack that has started, and how much work each side of a row does."""

    rack: Rack
    is_brief: bool

    def scaled(self, count: int) -> int:
        return count // 5 if self.is_brief else count

    def rate(self, circuit: object, shots: int, **options: object) -> Callable[[], float]:
        return partial(rate, self.rack, circuit, self.scaled(shots), **options)

    def medians(self, *measures: Callable[[], float]) -> list[float]:
        return medians(*measures, repeats=1 if self.is_brief else 3)


def memory(distance: int, rounds: int = 21) -> stim.Circuit:
    return stim.Circuit(Experiment("memory", distance=distance, rounds=rounds).text())


def rate(rack: Rack, circuit: object, shots: int, **options: object) -> float:
    """Returns the shots per second once the circuit is compiled and loaded."""
    return rack.circuit(circuit, shots=shots, seed=1, **options).shots_per_second


def named_file(variable: str) -> str | None:
    if not (path := os.environ.get(variable)):
        print(f"A row is left out, as {variable} names no file.", file=sys.stderr)
    return path


def _stims(task: str, distance: int, rounds: int, error: float) -> stim.Circuit:
    return stim.Circuit.generated(
        task,
        distance=distance,
        rounds=rounds,
        after_clifford_depolarization=error,
        before_round_data_depolarization=error,
        before_measure_flip_probability=error,
        after_reset_flip_probability=error,
    )


def _lattice_surgery(distance: int, error: float) -> stim.Circuit:
    """Returns a logical CNOT with no feedback, whose last observable has the correction in it."""
    lines = Experiment("lattice-surgery", distance=distance, error=error).text().splitlines()
    plain = (line for line in lines if not re.search(r"\[if=|INCLUDE\(1\)|INCLUDE\(0\) Z", line))
    text = re.sub(r"\[until=.*\]", "", "\n".join(plain))
    return stim.Circuit(
        text.replace("INCLUDE(3)", "INCLUDE(0)").replace("INCLUDE(2)", "INCLUDE(1)")
    )


class Job(NamedTuple):
    """One job of the mix. Its shots take sinter a few seconds."""

    work: str
    circuit: Callable[[], stim.Circuit]
    shots: int
    decoder: str = "pymatching"


def _surface(basis: str, distance: int, rounds: int, error: float, shots: int) -> Job:
    work = f"Distance {distance}, {basis.upper()} basis, {rounds} rounds, error {error}"
    task = f"surface_code:rotated_memory_{basis}"
    return Job(work, partial(_stims, task, distance, rounds, error), shots)


MIX = {
    "d3": _surface("z", 3, 9, 0.001, 16_000_000),
    "d5": _surface("x", 5, 15, 0.01, 300_000),
    "d7": _surface("z", 7, 21, 0.001, 1_200_000),
    "d11": _surface("x", 11, 11, 0.005, 150_000),
    "d15": _surface("z", 15, 15, 0.001, 300_000),
    "repetition": Job(
        "Repetition code, distance 15, 45 rounds, error 0.005",
        partial(_stims, "repetition_code:memory", 15, 45, 0.005),
        1_200_000,
    ),
    "surgery": Job(
        "Lattice surgery, distance 5, error 0.002",
        partial(_lattice_surgery, 5, 0.002),
        400_000,
    ),
    "correlated": Job(
        "Correlated matching, distance 7, 7 rounds, error 0.003",
        partial(_stims, "surface_code:rotated_memory_x", 7, 7, 0.003),
        500_000,
        "pymatching-correlated",
    ),
}


def against_sinter(job: Job, bench: Bench) -> Iterator[Row]:
    """Our time has the compiling in it. sinter's is by its workers' clocks, without start-up."""
    circuit, shots = job.circuit(), bench.scaled(job.shots)

    def sinters_rate() -> float:
        task = sinter.Task(circuit=circuit, decoder=job.decoder)
        (stats,) = sinter.collect(num_workers=2, tasks=[task], max_shots=shots)
        return 2 * stats.shots / stats.seconds

    run = partial(bench.rack.circuit, circuit, shots=shots, decoder=job.decoder)
    ours, theirs = bench.medians(lambda: shots / seconds(run), sinters_rate)
    yield Row(job.work, ours, theirs, "`sinter collect`, two workers")


def against_plain(work: str, shots: int, options: dict[str, object], bench: Bench) -> Iterator[Row]:
    circuit = memory(7)
    rates = bench.medians(bench.rate(circuit, shots, **options), bench.rate(circuit, 2_000_000))
    yield Row(f"Distance 7 {work}", *rates, "Our run without")


def heralds(bench: Bench) -> Iterator[Row]:
    if path := named_file("LEAKAGE"):
        heralded = bench.rate(path, 2_000_000, decoder="pymatching-heralded")
        rates = bench.medians(heralded, bench.rate(path, 3_000_000))
        yield Row("Leakage with `pymatching-heralded`", *rates, "Our run with `pymatching`")


def faults_on_rec(bench: Bench) -> Iterator[Row]:
    def rec(settings: dict[str, float]) -> float:
        shots = bench.scaled(1_000_000)
        return bench.rack.run("rec", shots=shots, seed=1, settings=settings).shots_per_second

    rec({})  # starts the actors of the paper's rack
    rates = bench.medians(partial(rec, FAULTS), partial(rec, {}))
    yield Row("The paper's `rec` with all link faults", *rates, "Our run without")


def tableau_loop(text: str, shots: int = 2000) -> float:
    """The only way to branch on a verdict with Stim alone. Returns its shots a second."""
    first, rest = re.sub(r"REPEAT\[until=L0\] 1", "REPEAT[wait] 7", text).split("REPEAT[wait]")
    wait, branch, last = re.split(r"(X\[if=L0\].*)", "REPEAT" + rest)
    pieces = [stim.Circuit(each) for each in (first, wait, branch, last)]
    circuits = pieces[0], pieces[0] + pieces[1] + pieces[3]
    converters = [each.compile_m2d_converter() for each in circuits]
    matchings = [
        pymatching.Matching(c.detector_error_model(decompose_errors=True)) for c in circuits
    ]

    def decode(simulator: stim.TableauSimulator, which: int) -> bool:
        record = np.array([simulator.current_measurement_record()])
        events, flips = converters[which].convert(measurements=record, separate_observables=True)
        return matchings[which].decode(events[0])[which] == flips[0, which]

    started = time.perf_counter()
    for _ in range(shots):
        simulator = stim.TableauSimulator()
        simulator.do(pieces[0])
        is_one = decode(simulator, 0)
        simulator.do(pieces[1])
        if is_one:
            simulator.do(pieces[2])
        simulator.do(pieces[3])
        decode(simulator, 1)
    return shots / (time.perf_counter() - started)


def branching(bench: Bench) -> Iterator[Row]:
    text = Experiment("feed-forward", distance=5, rounds=42, steps=1).text()

    def on_both_cores() -> float:
        with multiprocessing.get_context("spawn").Pool(2) as pool:
            return sum(pool.map(tableau_loop, [text] * 2))

    rates = bench.medians(bench.rate(stim.Circuit(text), 1_000_000), on_both_cores)
    peer = "A loop over Stim's `TableauSimulator`, on both cores"
    yield Row("Distance 5, 50 rounds, branching on a verdict", *rates, peer)


def cultivation(bench: Bench) -> Iterator[Row]:
    if path := named_file("CULTIVATION"):
        import ticit

        circuit, shots = ticit.Circuit.from_file(path), bench.scaled(3_000_000)
        program = circuit.compile([1] * circuit.num_detectors, normalize_syndromes=True)
        sample = partial(ticit.sample_survivors, program, shots, keep_records=False)
        ours = bench.rate(path, 3_000_000, postselect="all")
        rates = bench.medians(ours, lambda: shots / seconds(sample))
        yield Row("Magic-state cultivation at distance 3", *rates, "ticit, on one core")


def long_shot(bench: Bench) -> Iterator[Row]:
    """Each side is one whole command, in-process."""
    if release := named_file("RELEASE"):
        rounds = bench.scaled(bench.scaled(1_000_000))
        with tempfile.TemporaryDirectory() as folder:
            memory(5, rounds).to_file(path := Path(folder, "long.stim"))
            words = "circuit", path, "--shots", 1, "--window", "10,5", "--backend", "local"
            ours = process_seconds(sys.executable, "-m", "emulator", *words)
            theirs = process_seconds(release, *words)
        work = f"One shot of {rounds:,} rounds at distance 5 in 10,5 windows, in rounds/s"
        yield Row(work, rounds / ours, rounds / theirs, "The last release")


ROWS: dict[str, Callable[[Bench], Iterator[Row]]] = {
    **{name: partial(against_sinter, job) for name, job in MIX.items()},
    "window": partial(against_plain, "in 7,7 windows", 2_000_000, {"window": (7, 7)}),
    "heralds": heralds,
    "gaps": partial(against_plain, "with gaps", 600_000, {"settings": {"decoder.min_gap_db": 1}}),
    "faults": partial(against_plain, "with all link faults", 1_200_000, {"settings": FAULTS}),
    "branching": branching,
    "cultivation": cultivation,
    "rec": faults_on_rec,
    "long": long_shot,
}


def _rounded(value: float) -> str:
    """Returns three significant digits."""
    return f"{float(f'{value:.3g}'):,.0f}" if value >= 100 else f"{value:.3g}"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--brief", action="store_true")
    parser.add_argument("rows", nargs="*", metavar="ROW", help=", ".join(["mix", *ROWS]))
    arguments, mix = parser.parse_args(), []
    names = [name for row in arguments.rows or ROWS for name in (MIX if row == "mix" else [row])]
    if unknown := set(names) - set(ROWS):
        parser.error(f"{', '.join(unknown)} is no row; choose from mix, {', '.join(ROWS)}")
    heading()
    print("\n| Work | Ours | Peer | Theirs | Ratio |\n|---|---|---|---|---|")
    with Rack() as rack:
        rack.circuit(memory(3), shots=100_000)
        for name in names:
            for work, ours, theirs, peer in ROWS[name](Bench(rack, arguments.brief)):
                cells = work, _rounded(ours), peer, _rounded(theirs), _rounded(ours / theirs)
                print(f"| {' | '.join(cells)} |", flush=True)
                if name in MIX:
                    mix.append(ours / theirs)
    if mix:
        print(
            f"\nThe {len(mix)} jobs beside sinter range from {min(mix):.1f} to {max(mix):.1f}, "
            f"with a geometric mean of {statistics.geometric_mean(mix):.1f}."
        )


if __name__ == "__main__":
    main()
