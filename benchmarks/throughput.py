"""Shots a second through the thirteen actors, after start-up, beside Aer and Stim."""

import tempfile
from collections import Counter
from functools import partial
from pathlib import Path

import programs
import psutil
import rivals
from measure import heading, medians, report, seconds

from emulator.paper.bitflip.protocols import experiment
from emulator.paper.study.stim_export import circuit
from qecloop import Rack


def rate(run: partial, shots: int) -> float:
    return shots / seconds(lambda: run(shots=shots))


def where_time_goes(run: partial, shots: int = 3_000_000) -> None:
    actors = {each["name"]: psutil.Process(each["pid"]) for each in run(shots=1).components}
    actors["host"], spent = psutil.Process(), Counter()
    for sign in (-1, 1):
        for name, process in actors.items():
            spent[name[:2] if name.startswith("X6") else name.rstrip("123456789")] += sign * sum(
                process.cpu_times()[:2]
            )
        if sign < 0:
            run(shots=shots)
    print("  CPU us a shot:", ", ".join(f"{k} {1e6 * s / shots:.2f}" for k, s in spent.items()))


heading()
with Rack() as rack, tempfile.TemporaryDirectory() as scratch:
    rack.run("rec", shots=500_000)
    for name in ("dec", "rec"):
        run = partial(rack.run, name)
        ours, aer, stim = medians(
            partial(rate, run, 3_000_000),
            partial(rivals.aer_rate, rivals.cycles_circuit(8, name == "rec")),
            partial(rivals.stim_rate, circuit(programs.RACK, experiment(name, 8, "111"))),
        )
        for peer, theirs in (("Aer", aer), ("Stim", stim)):
            report(name, ours, peer, theirs, "shots/s")
        where_time_goes(run)
    folder, layers = Path(scratch), programs.random_layers(20, seed=1)
    for name, program, theirs in (
        (
            "superposed",
            programs.superposed(folder / "s"),
            rivals.cycles_circuit(8, superposed=True),
        ),
        (
            "random, 20 layers",
            programs.from_layers(folder / "r", layers),
            rivals.random_circuit(layers),
        ),
    ):
        play = partial(rack.play, program)
        ours, aer = medians(partial(rate, play, 200_000), partial(rivals.aer_rate, theirs))
        report(name, ours, "Aer", aer, "shots/s")
