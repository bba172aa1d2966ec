"""Generated conformance cases: what they catch, what they accept, and what a failure shows."""

import shlex
import socket
import subprocess
import sys
import threading
import time
from xml.etree import ElementTree

import pytest

from emulator.instruments.inbox import Inbox
from emulator.instruments.interpreter import Interpreter
from emulator.instruments.local import LocalInstrument
from emulator.instruments.playback import Playback
from emulator.instruments.processor import Processor
from emulator.runtime.peers.channel import Declared
from emulator.testing.conformance.bench import NotApplicable
from emulator.testing.conformance.generated.drawing import draw_script
from emulator.testing.conformance.generated.limits import Workshop
from emulator.testing.conformance.generated.values import Draw
from emulator.testing.conformance.generated.wide_limits import WIDE_LIMITS
from emulator.testing.conformance.suite import select
from protocol.isa.instructions import Modulator
from tests.support import ROOT, cli, cli_json, serving, started

PLAIN = sys.executable, ROOT / "benchmarks" / "peers" / "serve.py"


@pytest.mark.parametrize("max_batch", ["1", "64"])
@pytest.mark.parametrize("role", ["processor", "sequencer", "receiver", "engine"])
def test_a_peer_that_answers_in_other_encodings_passes(role, max_batch):
    with started(*PLAIN, role, "0", max_batch) as address:
        options = "--connect", address, "--seed", max_batch, "--skip", "entries"
        result = cli_json("conform", role, *options, *["--effort", 0] * (max_batch == "1"))
    assert result["passed"] > 50


def test_a_seeded_sample_of_mutants_is_caught():
    command = [sys.executable, ROOT / "benchmarks" / "mutants.py", "--sample", "10"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.stdout == "10 mutants: 10 caught\n", done.stderr


def test_the_seed_and_the_effort_choose_the_cases():
    def drawn(seed):
        return draw_script(Draw(seed), "sequencer", Declared())

    assert drawn(1) == drawn(1) != drawn(2)
    counts = [len(select("processor", ["G1"], effort=effort)) for effort in (0, 1, 3)]
    assert counts == [0, 27, 81]


def after(owner, name, change):
    original = getattr(owner, name)

    def altered(self, *arguments):
        result = original(self, *arguments)
        change(self, *arguments)
        return result

    return owner, name, altered


def before(owner, name, change):
    original = getattr(owner, name)
    return owner, name, lambda self, *arguments: original(self, *change(self, *arguments))


def inherits_ram(processor, name, program, *_):
    processor.ram._words = vars(program).setdefault("left_behind", {})


def all_live(_, turns, on_load):
    for turn in turns:
        turn.live = turn.batch.all if turn.batch.count == 3 else turn.live
    return turns, on_load


def narrow_phase(_, instruction):
    is_phase = instruction.mode == Modulator.SET_PHASE
    return (instruction._replace(value=instruction.value % (1 << 27 if is_phase else 1 << 32)),)


BUGS = {
    "RAM leaks into the next batch": ("processor", after(Processor, "__init__", inherits_ram)),
    "a trigger clears the mask": (
        "processor",
        after(Processor, "triggered", lambda _, group: setattr(group.unit, "mask", 0)),
    ),
    "shots that are not live run": ("processor", before(LocalInstrument, "step", all_live)),
    "a queue of 4,096": (
        "sequencer",
        after(Inbox, "put", lambda inbox, _: inbox._bursts.__delitem__(slice(4096, None))),
    ),
    "a phase of 27 bits": ("sequencer", before(Playback, "modulate", narrow_phase)),
    "a load moves no clock": (
        "sequencer",
        before(Interpreter, "_proceed", lambda _, part, m, mask: (part, m.at(part.now), mask)),
    ),
}


@pytest.mark.parametrize("name", BUGS)
def test_a_subtle_bug_is_caught(name, monkeypatch):
    role, patch = BUGS[name]
    monkeypatch.setattr(*patch)
    monkeypatch.setattr("emulator.testing.conformance.suite._MAX_SHRUNK", 0)
    with serving(role) as address:
        only = "--only", "T10" if "queue" in name else "generated set 0000"
        assert cli_json("conform", role, "--connect", address, *only, status=1)["failed"]


def test_a_failure_is_shrunk_explained_and_replayed(monkeypatch, tmp_path):
    monkeypatch.setattr(*BUGS["a phase of 27 bits"][1])
    with serving("sequencer") as address:
        options = "--connect", address, "--only", "set 00000", "--junit", tmp_path / "out.xml"
        (case,) = cli_json("conform", "sequencer", *options, status=1)["cases"]
        again = cli(*shlex.split(case["replay"])[1:])
    assert (case["rule"], "must play a pulse" in case["text"]) == ("S3", True)
    program = case["text"].partition("instruction\n")[2].partition("batch of")[0]
    assert len(program.strip().splitlines()) <= 6
    assert (again.exit_code, case["text"].splitlines()[0] in again.stdout) == (1, True)
    assert ElementTree.parse(tmp_path / "out.xml").find(".//failure").text == case["text"]


def test_it_waits_for_a_server_that_is_still_starting(free_port):
    def late():
        time.sleep(1)
        with started(*PLAIN, "receiver", str(free_port)):
            finished.wait(30)

    finished = threading.Event()
    (thread := threading.Thread(target=late)).start()
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.1", free_port))
    result = cli("conform", "receiver", "--connect", f"127.0.0.1:{free_port}", "--only", "L1")
    finished.set()
    thread.join()
    assert result.exit_code == 0


@pytest.mark.parametrize("limit", WIDE_LIMITS, ids=lambda limit: limit.title)
def test_a_wide_limit_has_one_right_answer_and_needs_a_wide_peer(limit):
    shop = Workshop("processor", Draw(0), Declared(wide=True), is_large=False)
    scripts = limit.build(shop)
    assert scripts
    assert all(script.is_legal() for script in scripts)
    with pytest.raises(NotApplicable):
        limit.build(shop._replace(declared=Declared()))
