"""What a user supplies is used, or they are told."""

import itertools
import json
import os
import re
from pathlib import Path

import pytest
import typer

from emulator.cli.app import make_app
from emulator.paper.bitflip.matching import matching_table
from emulator.programs.circuits.experiments import Experiment
from qecloop import Rack
from tests.support import DATA, QGL, cli, cli_json, serving


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("rack.toml").write_text("qubits.At.readout_error = 0.4\nsequencers.APS4.pi_area_ns = 20")
    Path("table.json").write_text(json.dumps({"table": [7] * 16}))
    Path("loop.stim").write_text(Experiment("feed-forward", steps=1, error=0.02).text())
    Path("prior.stim").write_text(Experiment("feed-forward", steps=1, error=0.2).text())
    Path("swept.stim").write_text(SWEPT)
    Path("shots.01").write_text("000\n010\n000\n100\n000\n" * 40)
    Path("token").write_text("secret")
    Path("false.py").write_text("def check_it(history): return False")
    Path("own.toml").write_text(
        '[[scenario]]\nprotocol = "dec"\ncycles = 2\nshots = 20\nthresholds.majority.min = 2'
    )


SWEPT = """CX sweep[0] 0
X_ERROR(0.1) 0 1
M 0 1 2
DETECTOR rec[-2] rec[-3]
DETECTOR rec[-1]"""
LOCAL = ["--backend", "local", "--seed", 1]
LIBRARY = DATA / "faults" / "calibrated-lab" / "library.sqlite"
# The plain command line of each command, and other lines on which an option is likely to be idle.
BASES = {
    "run": [
        ["dec", "--cycles", 2, "--shots", 99, *LOCAL],
        ["rec", "--cycles", 2, "--shots", 99, *LOCAL],
        ["dec", "--cycles", 2, "--emit", "e"],
    ],
    "play": [[QGL / "rabi", "--shots", 99, *LOCAL]],
    "circuit": [["loop.stim", "--shots", 99, *LOCAL], ["loop.stim", "--emit", "e"]],
    "generate": [["memory"]],
    "graph": [["loop.stim", "--out", "o", "--vectors", 30]],
    "sweep": [
        ["rec", "--vary", "latency.link_ns=9", "--cycles", 2, "--out", "o", "--shots", 99, *LOCAL]
    ],
    "budget": [
        ["loop.stim", "--find", "decoder.job_ns", "--max-error-rate", 0.01, "--shots", 499, *LOCAL]
    ],
    "calibrate": [["swept.stim", "--replay", "shots.01", "--out", "o.dem"]],
    "export": [["dec", "--cycles", 2, "--out", "o", "--shots", 99, *LOCAL]],
    "stress": [["--file", "own.toml", *LOCAL]],
    "conform": [["engine", "--list"]],
    "capture": [[DATA / "formats" / "1" / "capture.msgpack"]],
    "disasm": [[QGL / "rabi" / "Rabi-APS4.aps2"], [QGL / "dec" / "program-TDM.aps2"]],
    "config": [[]],
    "table": [["--cycles", 2]],
}
VALUES = {
    "--cycles": 1, "--state": "010", "--decoder": "table.json", "--flip": "D2@1", "--shots": 98,
    "--seed": 2, "--rack": "rack.toml", "--set": "sequencers.APS4.pi_area_ns=20", "--out": "other",
    "--capture": "c", "--trace": "t.vcd", "--trace-shots": 1, "--emit": "f", "--plot": "p.svg",
    "--backend": "neither", "--address": "127.0.0.1:9", "--racks": 2, "--placement": "spread",
    "--batch": 0, "--external": "APS1=nowhere", "--token-file": "token", "--wall-clock": 2,
    "--pace-us": 5, "--vary": "faults.drop=0.1", "--scenarios": 1, "--file": "own.toml",
    "--program": QGL / "rabi", "--invariants": "missing.py", "--crashes": 0.5, "--junit": "j.xml",
    "--save": "saved", "--connect": "127.0.0.1:9", "--only": "E1", "--skip": "E1", "--timeout": 1,
    "--from-qgl": LIBRARY, "--qubits": "q1", "--effort": 2, "--actors": 2, "--code": "repetition",
    "--distance": 5, "--rounds": 2, "--steps": 2, "--error": 0.01, "--noise": "rack",
    "--window": "1,1", "--max-errors": 1, "--circuit": "loop.stim", "--error-ratio": 3,
    "--measured-time": 2, "--replay": "none.b8", "--replay-sweep-bits": "none.b8",
    "--sweep-bits": "1", "--postselect": "all", "--vectors": 2, "--prior": "prior.stim",
    "--strong-decoder": "pymatching-correlated",
    "--max-duration-ns": 1, "--patches": 2, "--from": "missing.qasm",
    "--round-us": 9, "--find": "faults.drop", "--max-error-rate": 0.02, "--precision": 0,
    "--measurements": "m.01", "--detections": "d.01", "--observables": "o.01", "--sinter": "s.csv",
    "--reference": "none", "--time-limit": 0, "--report": "r.html",
    "--replay-detections": "none.b8", "--replay-observables": "none.b8",
}  # fmt: skip
# These change where shots run, and on purpose no result. test_ray.py holds that they are used.
PLACES_ONLY = {("sweep", "--racks"), ("budget", "--racks")}
OPTIONS = [
    (name, number, option)
    for name, command in typer.main.get_command(make_app([])).commands.items()
    for number in range(len(BASES.get(name, ())))
    for option in command.params
    if option.opts[0].startswith("--") and (name, option.opts[0]) not in PLACES_ONLY
]


def observe(*words):
    """All that a command shows or writes, but for what varies with the wall clock."""
    before = set(Path().rglob("*"))
    result = cli(*words)
    written = sorted(path for path in Path().rglob("*") if path not in before and path.is_file())
    files = {path: path.read_bytes() for path in written if path.suffix != ".png"}
    for path in written:
        path.unlink()
    return result.exit_code, re.sub(r"[\d,.]+ shots/s", "", result.output), files


@pytest.mark.parametrize(
    ("name", "number", "option"), OPTIONS, ids=[f"{n}-{k}{o.opts[0]}" for n, k, o in OPTIONS]
)
def test_an_option_changes_something_or_is_warned_of(name, number, option):
    flag, base = option.opts[0], BASES[name][number]
    value = [] if option.is_flag else [VALUES[flag]]
    if flag == "--set" and name in ("sweep", "export", "stress", "run") and "--emit" not in base:
        value = ["latency.branch_ns=900" if name != "export" else "qubits.At.t1_us=20"]
    if flag == "--set" and name == "graph":
        value = ["decoder.job_ns=100"]
    if flag in base and option.is_flag:
        base = [word for word in base if word != flag]
    assert observe(name, *base, flag, *value) != observe(name, *base)


def test_every_command_is_covered():
    # `paper` takes too long to run for each option, and `serve` never ends; see the next two.
    assert {*BASES, "paper", "serve"} == set(typer.main.get_command(make_app([])).commands)


def test_paper_passes_its_options_on(monkeypatch):
    def campaign(runner, rack, shots, seed, progress):
        raise OSError(0, f"{runner.backend, runner._address, runner.racks, shots, seed, rack}")

    monkeypatch.setattr("emulator.paper.study.page.run_campaign", campaign)
    base = observe("paper", "--out", "o", *LOCAL)
    for flag in (
        "--shots",
        "--seed",
        "--rack",
        "--set",
        "--backend",
        "--address",
        "--racks",
        "--placement",
    ):
        assert observe("paper", "--out", "o", *LOCAL, flag, VALUES[flag]) != base
    assert observe("paper", "--out", "o", *LOCAL, "--ideal") != base


def test_serving_a_role_names_the_options_that_are_for_ethernet(monkeypatch):
    monkeypatch.setattr("emulator.cli.serving._serve_role", lambda *_: None)
    for words in (
        ["--base", "127.0.0.2"],
        ["--json"],
        ["--backend", "local"],
        ["--address", "a:1"],
    ):
        assert f"{words[0]} has no effect" in cli("serve", "engine", *words).stderr


def warnings(result):
    return " | ".join(each["text"] for each in result.warnings)


def test_rec_uses_a_table_for_one_cycle(ideal):
    for table, data in (
        ([*matching_table(1)], None),
        ([0, 4, 1, 2], [1, 1, 1]),
        ([0, 0, 0, 5], [0, 0, 0]),
    ):
        Path("one.json").write_text(json.dumps(table))
        result = ideal.run("rec", cycles=1, flips=["D2@1"], decoder="one.json", shots=5)
        assert (result.data, warnings(result)) == (data or [1, int(table[3] == 2), 1], "")
    assert "only a table for one cycle" in warnings(ideal.run("rec", decoder="table.json", shots=1))


def test_dec_offline_uses_an_outside_engine_and_its_digest_covers_the_votes(ideal):
    with Rack(backend="local", ideal=True, external={"engine": lambda *_: 0b110}) as rack:
        theirs = rack.run("dec-offline", cycles=2, shots=40, seed=1, decoder="table.json")
        unused = rack.run("rec", shots=1)
    ours = ideal.run("dec-offline", cycles=2, shots=40, seed=1)
    assert (theirs.data, theirs.external, ours.data) == ([0, 0, 1], ["engine"], [1, 1, 1])
    assert theirs.digest != ours.digest
    assert "decodes in its own way" in warnings(theirs)
    assert unused.external == []
    assert "--external engine has no effect" in warnings(unused)


@pytest.mark.parametrize("cycles", [3, 11])
def test_dec_offline_gives_our_digest_through_our_served_engine(noisy, cycles):
    with serving("engine") as at, Rack(backend="local", external={"engine": str(at)}) as rack:
        options = {"cycles": cycles, "seed": 1, "shots": 500}
        assert (
            rack.run("dec-offline", **options).digest == noisy.run("dec-offline", **options).digest
        )


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("faults.reorder_ns", 9),
        ("faults.links.APS2.corrupt_bits", [1]),
        ("faults.script", [{"message": 50, "action": "drop"}]),
        ("faults.outages", [{"from_shot": 50}]),
        ("edges.D1-At.zx90_area_ns", 9),
        ("sequencers.APS6.pi_area_ns", 9),
    ],
)
def test_a_rack_key_with_no_effect_is_warned_of(noisy, key, value):
    assert key in warnings(noisy.run("dec", shots=9, settings={key: value}))


@pytest.mark.parametrize(
    ("body", "passes"),
    [
        *itertools.product(
            ["pass", "return True", "return np.True_", "return np.ones(3, bool)", "return 2"],
            [True],
        ),
        *itertools.product(
            ["return np.False_", "return np.array([True, False])", "return np.array([])"], [False]
        ),
        *itertools.product(
            ["yield True", "return map(bool, [1])", "return [False]", "return 0", "exit()"], [False]
        ),
    ],
)
def test_only_none_or_a_true_value_passes_an_invariant(body, passes):
    Path("own.py").write_text(f"import numpy as np\nfrom sys import exit\ndef check_it(h): {body}")
    Path("own.toml").write_text('[[scenario]]\nprotocol = "idle"\ncycles = 1\nshots = 1')
    options = "--file", "own.toml", "--invariants", "own.py"
    assert cli_json("stress", *LOCAL, *options, status=int(not passes))["passed"] == passes


def test_stress_applies_set_to_a_files_scenarios_and_saves_it():
    Path("own.toml").write_text(
        '[[scenario]]\nprotocol = "dec"\nshots = 9\nset.latency.link_ns = 210\n'
        "thresholds.loop_latency_ns.max.max = 600\nthresholds.failed = {}"
    )
    assert "cannot fail" in cli("stress", *LOCAL, "--file", "own.toml").stderr
    options = "--file", "own.toml", "--set", "latency.link_ns=400"
    (failure,) = cli_json("stress", *LOCAL, *options, status=1)["failures"]
    assert 'link_ns" = 400' in Path(os.fspath(failure["saved"])).read_text()
