"""A controller's loop on `Device` beside a loop over Stim, and on a socket beside an echo server.

python benchmarks/controller.py

Both sides of the first play the same noisy circuits, in one thread: 50 cycles of a distance-5
surface code. After each, a shot whose first check has changed plays an X on one data qubit. Ours
also plays it 300 ns after the results arrive, and lets the qubits decay meanwhile.
"""

import contextlib
import re
import socket
import struct
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import stim
from measure import medians, report

from qecloop import Device

CYCLES, ERROR, LATENCY_NS = 50, 0.001, 300
SHOT, PLAY_WHEN_FREE = 0xD0000000, 0xC2000000
ROOT = Path(__file__).parent.parent
ECHO = """
import socket
server = socket.create_server(("127.0.0.1", 0))
print(f"Serving an echo on :{server.getsockname()[1]}", flush=True)
while True:
    link, _ = server.accept()
    link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    while data := link.recv(65536):
        link.sendall(data)
"""


def surface_code(error: float) -> tuple[stim.Circuit, stim.Circuit, stim.Circuit]:
    """Returns the preparation, one cycle and a correction, with no detectors."""
    noise = "after_clifford_depolarization", "before_round_data_depolarization"
    noise += "before_measure_flip_probability", "after_reset_flip_probability"
    whole = stim.Circuit.generated(
        "surface_code:rotated_memory_z", distance=5, rounds=9, **dict.fromkeys(noise, error)
    )
    loop = next(entry for entry in whole if isinstance(entry, stim.CircuitRepeatBlock))
    prepare, cycle = stim.Circuit(), stim.Circuit()
    prepare.append(next(entry for entry in whole if entry.name == "R"))
    for entry in loop.body_copy():
        if entry.name not in ("DETECTOR", "SHIFT_COORDS"):
            cycle.append(entry)
    return prepare, cycle, stim.Circuit(f"X 1\nDEPOLARIZE1({error}) 1" if error else "X 1")


def device_rate(shots: int, error: float) -> float:
    """With no `error`, the rack's noise is used. The time includes making the device."""
    prepare, cycle, correct = surface_code(error)
    started = time.process_time()
    with Device(shots, seed=1, noise="circuit" if error else "rack") as device:
        now, last = device.play(prepare).end_ns, np.zeros(shots, bool)
        for _ in range(CYCLES):
            readout = device.play(cycle, at_ns=now)
            check, decided = readout.bits[:, 0], readout.arrived_ns + LATENCY_NS
            changed, last, now = check != last, check, decided + 30
            device.play(correct, rows=changed, at_ns=decided[changed])
    return shots / (time.process_time() - started)


def stim_rate(shots: int = 1000) -> float:
    """To copy the whole record is quicker here than to measure by a call of its own."""
    prepare, cycle, correct = surface_code(ERROR)
    started, width = time.process_time(), cycle.num_measurements
    for shot in range(shots):
        simulator, last = stim.TableauSimulator(seed=shot), False
        simulator.do_circuit(prepare)
        for _ in range(CYCLES):
            simulator.do_circuit(cycle)
            check = simulator.current_measurement_record()[-width]
            if check != last:
                simulator.do_circuit(correct)
            last = check
    return shots / (time.process_time() - started)


@contextlib.contextmanager
def connected(*command: object) -> Iterator[socket.socket]:
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
    with subprocess.Popen([sys.executable, *map(str, command)], **options) as server:
        try:
            port = int(re.search(r":(\d+)$", server.stdout.readline())[1])
            with socket.create_connection(("127.0.0.1", port)) as link:
                link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                yield link
        finally:
            server.kill()


def round_trip_us(link: socket.socket, trips: int = 3000) -> float:
    """Returns the mean time from sending a play of block 1 until its whole reply is in."""
    for message in ((SHOT, 0), (PLAY_WHEN_FREE, 0)):
        link.sendall(struct.pack(">II", *message))
        link.recv(4096)
    started = time.perf_counter()
    for trip in range(trips):
        link.sendall(request := struct.pack(">II", PLAY_WHEN_FREE + 1, 1500 * trip))
        while link.recv(4096)[-8:-4] != request[:4]:
            pass
    return (time.perf_counter() - started) / trips * 1e6


def beside_echo(work: str, blocks: Path) -> None:
    serve = "-m", "emulator", "serve", "device", blocks, "--listen", "raw:127.0.0.1:0"
    with connected(*serve) as device, connected("-c", ECHO) as echo:
        ours, theirs = medians(
            lambda: round_trip_us(device), lambda: round_trip_us(echo), repeats=7
        )
    report(f"{work} and its reply", ours, "an echo server", theirs, "us")


def beside_stim(shots: int, error: float) -> None:
    ours, theirs = medians(lambda: device_rate(shots, error), stim_rate)
    noise = "the circuit's" if error else "the rack's"
    report(f"{shots:,} shots with {noise} noise", ours, "a loop over Stim", theirs, "shots/s")


if __name__ == "__main__":
    device_rate(1, ERROR)  # which loads the kernel
    for shots in (1000, 10_000, 100_000):
        beside_stim(shots, ERROR)
    beside_stim(100_000, 0)
    beside_echo("A repetition code's cycle", ROOT / "examples" / "blocks.stim")
    with tempfile.TemporaryDirectory() as folder:
        named = zip(("prepare", "cycle"), surface_code(0), strict=False)
        text = "".join(f"REPEAT[block={name}] 1 {{\n{body}\n}}\n" for name, body in named)
        (blocks := Path(folder, "blocks.stim")).write_text(text)
        beside_echo("A distance-5 surface code's cycle", blocks)
