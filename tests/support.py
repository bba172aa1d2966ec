"""What several test modules need: paths, tolerances, the command, and small programs."""

import contextlib
import json
import math
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from emulator.cli.app import make_app
from emulator.paper.bitflip.pulses import quads
from emulator.paper.rack import load_rack
from emulator.programs.assembler import LineAssembler, Step
from emulator.runtime.peers.server import Server
from emulator.runtime.peers.session import Session
from protocol.isa.instructions import FULL_SCALE, frequency_word
from protocol.wire.frames import Pulse

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
QGL = DATA / "qgl"
REFERENCE = json.loads((DATA / "reference.json").read_text())
COMMAND = [str(Path(sys.executable).with_name("qecloop"))]
SIGMAS = 4.5  # one false alarm in 150,000 comparisons

namespaces = pytest.mark.skipif(
    not (shutil.which("unshare") and shutil.which("ip"))
    or subprocess.run(["unshare", "--map-root-user", "--net", "true"]).returncode != 0,
    reason="needs network namespaces: unshare, ip, and permission to use them",
)


def needs(tool):
    return pytest.mark.skipif(
        not shutil.which(tool), reason=f"needs {tool}, which is not installed"
    )


def serving(role, token="", session=Session):
    """One of our components, on a thread."""
    return Server(lambda: session(role, token)).in_thread()


@contextlib.contextmanager
def started(*command, **options):
    """Runs a server, and gives the address that it announces."""
    options |= {"stdout": subprocess.PIPE, "text": True, "start_new_session": True}
    with subprocess.Popen(command, **options) as process:
        try:
            yield next(
                m[1] for line in process.stdout if (m := re.match(r"Serving .* on (\S+)", line))
            )
        finally:
            os.killpg(process.pid, signal.SIGKILL)


def assert_near(measured, expected, shots, slack=0.0):
    """`slack` is for the expectation's own rounding, never for the sampler."""
    measured, expected = np.array(measured, float), np.array(expected, float)
    assert measured.shape == expected.shape
    spread = np.sqrt(np.clip(expected * (1 - expected), 0, None) / shots)
    # Near 0 and 1 the count is Poisson, and a few shots are more than its standard deviations.
    allowed = SIGMAS * spread + slack + 3 / shots * (spread > 1e-9)
    assert (abs(measured - expected) <= allowed + 1e-12).all(), (measured, expected, allowed)


def cli(*arguments):
    handlers = {
        number: signal.getsignal(number)
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
    }
    try:
        words = [str(each) for each in arguments]
        return CliRunner().invoke(make_app(words), words, catch_exceptions=False)
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


def cli_json(*arguments, status=0):
    result = cli(*arguments, "--json")
    assert result.exit_code == status, result.output
    return json.loads(result.stdout)


def refused(*arguments):
    result = cli(*arguments)
    assert result.exit_code == 2, result.output
    assert not result.stdout
    lines = result.stderr.splitlines(keepends=True)
    return "".join(line for line in lines if not line.startswith("compiling: "))


def write_program(folder, sequences):
    folder.mkdir(exist_ok=True)
    for name, sequence in sequences.items():
        (folder / f"p-{name}.aps2").write_bytes(sequence.pack())
    meta = {"instruments": {name: f"/elsewhere/p-{name}.aps2" for name in sequences}}
    (folder / "p-meta.json").write_text(json.dumps(meta))
    return folder


def turn(qubit, half_turns, axis=0.0, detuning_mhz=0.0):
    """A square 40 ns pulse on the default rack; `axis` is in radians."""
    rack = load_rack()
    name, line = next((n, each) for n, each in rack.sequencers.items() if each.drives == qubit)
    level = half_turns * line.pi_area_ns / 40 * FULL_SCALE
    shape = np.round([level * math.cos(axis), level * math.sin(axis)]).astype("<i2").tobytes()
    mhz = 1000 * (rack.qubits[qubit].frequency_ghz - line.oscillator_ghz) + detuning_mhz
    return Step(12, {name: Pulse(0, shape, 12, frequency_word(mhz), 0)})


def pause(ns):
    return Step(quads(ns), {})


def circuit(folder, steps):
    sequences = {}
    for line in sorted({line for step in steps for line in step.pulses}):
        code = LineAssembler(line)
        code.play(steps)
        sequences[line] = code.finish()
    return write_program(folder, sequences)
