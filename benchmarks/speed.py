"""Further speeds, after those of ratios.py: the whole rack beside a peer, or a plainer run.

    python benchmarks/speed.py [ROW...]

The rows are the keys of ROWS, at the end of this file. All of them take about 30 minutes.
"""

import contextlib
import multiprocessing
import socket
import struct
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from unittest import mock

import beyond_pauli
import dynamic
import pacing
import rivals
import stim
from measure import heading, medians, peak_memory, process_cost, process_seconds, report, seconds
from ratios import FAULTS, memory, rate

from emulator.programs.circuits.experiments import Experiment
from emulator.runs.options import Options
from qecloop import Rack

STIM_SCRIPT = """
import sys, stim, pymatching
circuit = stim.Circuit.from_file(sys.argv[1])
sampler = circuit.compile_detector_sampler()
events, flips = sampler.sample(int(sys.argv[2]), separate_observables=True)
matching = pymatching.Matching(circuit.detector_error_model(decompose_errors=True))
print((matching.decode_batch(events) != flips).sum())
"""
ON_CORES = """
import os, sys, stim
from qecloop import Rack
racks, circuit = int(sys.argv[1]), stim.Circuit(sys.stdin.read())
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:racks])
with Rack(racks=racks) as rack:
    rack.circuit(circuit, shots=70_000 * racks)
    print(rack.circuit(circuit, shots=600_000 * racks).shots_per_second)
"""


def against_our_own(name: str, options: dict[str, object], rack: Rack) -> None:
    plain = partial(rate, rack, memory(7), 600_000)
    ours, theirs = medians(partial(plain, **options), plain)
    report(f"distance 7, {name}", ours, "without", theirs, "shots/s")


def whole_command(distance: int, rounds: int, shots: int, _: Rack) -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        memory(distance, rounds).to_file("m.stim")
        command = sys.executable, "-m", "emulator", "circuit", "m.stim", "--backend", "local"
        ours, theirs = medians(
            partial(process_seconds, *command, "--shots", shots),
            partial(process_seconds, sys.executable, "-c", STIM_SCRIPT, "m.stim", shots),
        )
    work = f"distance {distance}, {rounds:,} rounds, --shots {shots}, in-process, the whole command"
    report(work, ours, "a Stim script", theirs, "s")


def one_long_shot(_: Rack) -> None:
    """The script cannot hold a million rounds, so its time is ten times that for 100,000."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        memory(5, 100_000).to_file("short.stim")
        memory(5, 1_000_000).to_file("long.stim")
        options = "--shots", 1, "--window", "10,5", "--backend", "local"
        command = sys.executable, "-m", "emulator", "circuit", *options
        short, short_bytes = process_cost(*command, "short.stim")
        script = process_seconds(sys.executable, "-c", STIM_SCRIPT, "short.stim", 1)
        long, long_bytes = process_cost(*command, "long.stim")
    work = "one shot of a million rounds in 10,5 windows, in-process, the whole command"
    report(work, long, "a Stim script", 10 * script, "s")
    report("the same", long, "100,000 rounds", short, "s")
    growth = (long_bytes - short_bytes) / 900_000
    print(f"the same: {long_bytes / 1e6:,.0f} MB, which grows by {growth:.0f} bytes a round")


def uneven_waits(rack: Rack) -> None:
    circuit = stim.Circuit(Experiment("feed-forward", distance=5, steps=8).text())
    even = partial(rate, rack, circuit, 20_000)
    ours, theirs = medians(partial(even, settings={"decoder.event_ns": 500}), even)
    report("eight waits that differ by shot", ours, "waits that do not", theirs, "shots/s")


def uneven_waits_of_one_patch(rack: Rack) -> None:
    """Its data patch lives through all four waits, so most shots take a path of their own."""
    circuit, fast = stim.Circuit(Experiment("teleport-t").text()), {"decoder.job_ns": 1000}
    for name, window in (("", None), (", in 3,3 windows", (3, 3))):
        run = partial(rate, rack, circuit, 1000, window=window)
        uneven = partial(run, settings=fast | {"decoder.event_ns": 500})
        ours, theirs = medians(uneven, partial(run, settings=fast), repeats=2)
        report(f"four T gates with uneven waits{name}", ours, "even ones", theirs, "shots/s")


def default_budget(_: Rack) -> None:
    words = "budget", "feed-forward", "--find", "decoder.job_ns", "--backend", "local", "--seed", 1
    taken = process_seconds(sys.executable, "-m", "emulator", *words)
    print(f"the budget of feed-forward in-process, the whole command: {taken:.1f} s")


def large_circuits(rack: Rack) -> None:
    chain = stim.Circuit(Experiment("memory", "repetition", 501, 21).text())
    for name, circuit in (("distance 21", memory(21)), ("1,001 qubits", chain)):
        with peak_memory() as samples:
            taken = seconds(partial(rack.circuit, circuit, shots=10_000))
        print(
            f"{name}, 21 rounds, 10,000 shots, compiled too: {taken:.1f} s, {max(samples):,.0f} MB"
        )


def growth_by_length(rack: Rack) -> None:
    def steps(count: int) -> stim.Circuit:
        return stim.Circuit(Experiment("feed-forward", distance=3, steps=count).text())

    uneven = {"settings": {"decoder.event_ns": 500}}
    rows: dict[str, Callable[[int], object]] = {
        "210 rounds at distance 7": lambda n: rack.circuit(memory(7, 21 * n), shots=200_000),
        "3,000 rounds at distance 5": lambda n: rack.circuit(memory(5, 300 * n), shots=10_000),
        "the same in windows": lambda n: rack.circuit(
            memory(5, 300 * n), shots=10_000, window=(5, 5)
        ),
        "100 waits": lambda n: rack.circuit(steps(10 * n), shots=10_000),
        "100 waits that differ by shot": lambda n: rack.circuit(
            steps(10 * n), shots=10_000, **uneven
        ),
    }
    against_a_tenth(rows)


def growth_by_shots(rack: Rack) -> None:
    def circuit(text: stim.Circuit, tenth: int, **options: object) -> Callable[[int], object]:
        return lambda n: rack.circuit(text, shots=tenth * n, **options)

    branching = stim.Circuit(Experiment("feed-forward", distance=5, rounds=42, steps=1).text())
    against_a_tenth(
        {
            "4 million shots at distance 3": circuit(memory(3), 400_000),
            "3 million shots at distance 7": circuit(memory(7), 300_000),
            "150,000 shots at distance 15": circuit(memory(15), 15_000),
            "1,000 shots of 5 rounds at distance 51": circuit(memory(51, 5), 100),
            "a million shots that branch": circuit(branching, 100_000),
            "a million shots of rec with all link faults": lambda n: rack.run(
                "rec", shots=100_000 * n, settings=FAULTS
            ),
        }
    )


def against_a_tenth(rows: dict[str, Callable[[int], object]]) -> None:
    """Each row does so many tenths of its work. Compiling counts too."""
    for name, run in rows.items():
        tenth, whole = medians(*(partial(seconds, partial(run, n)) for n in (1, 10)))
        report(name, whole, "a tenth of that", tenth, "s")


def memory_by_shots(rack: Rack) -> None:
    for shots in (1_000_000, 10_000_000):
        with peak_memory() as samples:
            taken = rack.circuit(memory(7), shots=shots).seconds
        print(f"distance 7, {shots:,} shots: {taken:.1f} s, {max(samples):,.0f} MB")


def against_a_socket(_: Rack) -> None:
    """The board answers at once, so that nothing hides the emulator's own cost."""
    script = Path(__file__).with_name("instant_board.py")
    with subprocess.Popen([sys.executable, script], stdout=subprocess.PIPE, text=True) as board:
        port, circuit, shots = int(board.stdout.readline()), memory(5, 5), 50_000
        messages = [(0xD0 << 24, 0), *((0xD2 << 24 | n, 0) for n in range(5)), (0xD1 << 24, 1)]
        request = b"".join(struct.pack(">II", *each) for each in [*messages, (0xD3 << 24, 0)])

        def bare_loop() -> float:
            with socket.create_connection(("127.0.0.1", port)) as link:
                link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                return seconds(
                    lambda: [link.sendall(request) or link.recv(8) for _ in range(shots)]
                )

        def through_the_rack() -> float:
            with Rack(backend="local", external={"decoder": f"raw:127.0.0.1:{port}"}) as rack:
                return rack.circuit(circuit, shots=shots).seconds

        ours, theirs = (1e6 * each / shots for each in medians(through_the_rack, bare_loop))
        board.terminate()
    report("a shot through a board, in-process", ours, "a bare socket loop", theirs, "us")


def hosts_share(rack: Rack) -> None:
    """What a run costs whatever its shots, such as compiling, is taken off."""

    def hosts_seconds(shots: int) -> float:
        started = time.process_time()
        rack.circuit(memory(7), shots=shots)
        return time.process_time() - started

    few, many = medians(partial(hosts_seconds, 1000), partial(hosts_seconds, 4_001_000))
    print(f"the host's CPU for a further shot at distance 7: {(many - few) / 4:.3f} us")


def two_racks(_: Rack) -> None:
    """Each run has a process and a Ray of its own, which may use one core for each rack."""

    def on_cores(racks: int) -> float:
        command = [sys.executable, "-c", ON_CORES, str(racks)]
        return float(subprocess.check_output(command, input=str(memory(7)), text=True))

    two, one = medians(partial(on_cores, 2), partial(on_cores, 1), repeats=2)
    report("distance 7, two racks on two cores", two, "one rack on one", one, "shots/s")


def against_aer(rack: Rack) -> None:
    for name in ("dec", "rec"):
        rack.run(name, shots=500_000)
        ours, theirs = medians(
            lambda name=name: rack.run(name, shots=3_000_000).shots_per_second,
            partial(rivals.aer_rate, rivals.cycles_circuit(8, name == "rec")),
        )
        report(f"the paper's {name}", ours, "Aer", theirs, "shots/s")


def checkpoints(rack: Rack) -> None:
    """No option turns checkpoints off for a run that saves its records, so a patch does."""

    def without_checkpoints(run: Callable[[], object]) -> float:
        with mock.patch.object(Options, "keeps_checkpoints", False):
            return seconds(run)

    jobs = {
        "dec": partial(rack.run, "dec", shots=6_000_000),
        "distance 7": partial(rack.circuit, memory(7), shots=1_500_000),
    }
    for name, job in jobs.items():
        with tempfile.TemporaryDirectory() as folder:
            run = partial(job, seed=1, out=Path(folder, "run.npz"))
            ours, theirs = medians(
                partial(seconds, run), partial(without_checkpoints, run), repeats=5
            )
        report(f"{name}, saved, with checkpoints", ours, "without", theirs, "s")


ROWS: dict[str, Callable[[Rack], None]] = {
    "recovery": partial(
        against_our_own,
        "link faults and retries",
        {"settings": FAULTS | {"faults.recovery": "retry"}},
    ),
    "waits": uneven_waits,
    "t-waits": uneven_waits_of_one_patch,
    "leakage": beyond_pauli.leakage,
    "dynamic": dynamic.beside_aer,
    "pacing": pacing.paces,
    "budget": default_budget,
    "command": partial(whole_command, 5, 5, 3000),
    "wide": partial(whole_command, 51, 5, 100),
    "long": one_long_shot,
    "size": large_circuits,
    "growth": growth_by_length,
    "growth-shots": growth_by_shots,
    "memory": memory_by_shots,
    "board": against_a_socket,
    "host": hosts_share,
    "racks": two_racks,
    "paper": against_aer,
    "checkpoints": checkpoints,
}


def run_row(name: str) -> None:
    with Rack() as rack:
        rack.circuit(memory(3), shots=1000)
        ROWS[name](rack)


if __name__ == "__main__":
    heading()
    for row in sys.argv[1:] or ROWS:
        # A row has a process of its own, so that its memory holds nothing of an earlier row's.
        process = multiprocessing.get_context("spawn").Process(target=run_row, args=[row])
        process.start()
        process.join()
        if process.exitcode:
            sys.exit(f"the row {row} failed")
