"""An output that is asked for is written, or the command fails."""

import csv
import json
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

from emulator.common.errors import InputError
from emulator.runs.runner import Runner
from tests.support import ROOT, cli, cli_json, refused

LOCAL = "--backend", "local", "--seed", 1
PLAIN = "X_ERROR(0.1) 0 1\nM 0 1\nDETECTOR rec[-1] rec[-2]\nOBSERVABLE_INCLUDE(0) rec[-1]\n"
RETRY = """REPEAT[retry] 20 {
    R 0 1
    X_ERROR(0.3) 0 1
    M 0
    DETECTOR[postselect] rec[-1]
}
M 1
OBSERVABLE_INCLUDE(0) rec[-1]
"""
WAIT = f"{PLAIN}REPEAT[until=L0] 1 {{\nMR 2\nDETECTOR rec[-1]\n}}\n"
LATIN_1 = os.fsdecode(b"m\xe9moire")


@pytest.fixture(autouse=True)
def _circuits(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in {"plain": PLAIN, "retry": RETRY, "wait": WAIT, LATIN_1: PLAIN}.items():
        Path(f"{name}.stim").write_text(text)


@pytest.fixture
def _no_run(monkeypatch):
    monkeypatch.setattr(Runner, "_run", lambda *_: pytest.fail("the run started"))


def rows(name):
    return Path(name).read_text().splitlines()


def test_shots_of_different_lengths_are_written_and_replayed():
    files = "--measurements", "m.01", "--detections", "d.01", "--observables", "o.b8"
    result = cli_json("circuit", "retry.stim", *LOCAL, "--shots", 200, "--batch", 70, *files)
    measured = rows("m.01")
    assert len(measured) == 200
    assert len(set(map(len, measured))) > 2
    # Each failed attempt reads 1, the last reads 0, and the observable follows.
    assert all(row[:-1] == "1" * (len(row) - 2) + "0" for row in measured)
    assert rows("d.01") == [row[:-1] for row in measured]
    assert list(Path("o.b8").read_bytes()) == [int(row[-1]) for row in measured]
    replayed = cli_json("circuit", "retry.stim", *LOCAL, "--replay", "m.01")
    assert replayed["retries"] == result["retries"]


def test_a_b8_file_is_written_if_all_shots_wait_alike(noisy):
    result = noisy.circuit("wait.stim", shots=50, seed=1, measurements="m.b8", records=True)
    (count,) = set(result.records["measurement_count"])
    expected = result.records["measurements"][:, : -(-count // 8)]
    assert np.array_equal(np.fromfile("m.b8", np.uint8).reshape(50, -1), expected)


def test_a_b8_file_ends_the_run_at_the_first_shots_that_wait_differently(noisy):
    Path("o.01").write_text("older")
    done, slow = [], {"decoder.event_ns": 5000}
    files = {"measurements": "m.b8", "observables": "o.01"}
    with pytest.raises(InputError, match=r"m\.b8 cannot be written.*name a \.01 file"):
        noisy.circuit(
            "wait.stim",
            batch=100,
            seed=1,
            settings=slow,
            progress=lambda n, _: done.append(n),
            **files,
        )
    assert (any(done), Path("m.b8").exists(), rows("o.01")) == (False, False, ["older"])


@pytest.mark.usefixtures("_no_run")
@pytest.mark.parametrize(
    ("words", "text"),
    [
        ("circuit retry.stim --detections d.b8", "name a .01 file"),
        ("circuit plain.stim --emit e --observables o.01", "--observables cannot be written"),
        ("run dec --emit e --out o.npz", "--out cannot be written"),
        ("circuit plain.stim --out plain.stim", "same file"),
        ("circuit plain.stim --rack rack.toml --capture rack.toml", "same file"),
        ("run dec --rack rack.toml --out ./rack.toml", "same file"),
        ("circuit plain.stim --trace t.json --sinter t.json", "same file"),
        (f"play {ROOT}/examples/rabi --plot p.png --trace p.png", "same file"),
        ("circuit plain.stim --measurements /proc/m.01", "not writable"),
        (f"circuit plain.stim --out {'n' * 300}.npz", "too long"),
        ("sweep plain.stim --vary decoder.job_ns=1 --out taken", "sweep.png is a folder"),
        ("budget plain.stim --find decoder.job_ns --out taken", "budget.png is a folder"),
        ("export dec --out taken", "model.dem is a folder"),
        ("paper --out taken", "fig4.png is a folder"),
    ],
    ids=lambda value: value[:40],
)
def test_an_output_that_cannot_be_written_is_refused_before_the_run(words, text):
    Path("rack.toml").write_text("latency.link_ns = 400")
    for name in ("sweep.png", "budget.png", "model.dem", "fig4.png"):
        Path("taken", name).mkdir(parents=True)
    assert text in refused(*words.split(), *LOCAL)
    assert (Path("plain.stim").read_text(), rows("rack.toml")) == (PLAIN, ["latency.link_ns = 400"])


def test_a_command_that_runs_nothing_refuses_the_outputs_of_a_run():
    assert "--junit cannot be written" in refused("conform", "engine", "--list", "--junit", "j.xml")
    assert "--out cannot be written" in refused("serve", "decoder", "plain.stim", "--out", "o")


def test_an_output_may_be_a_pipe():
    reading, writing = os.pipe()
    with open(reading, "rb") as pipe:
        with open(writing, "wb"):
            cli_json("circuit", "plain.stim", *LOCAL, "--shots", 1, "--out", f"/dev/fd/{writing}")
        assert pipe.read().startswith(b"PK")


def test_two_inputs_may_be_one_file():
    Path("copy.stim").write_text(PLAIN)
    words = "circuit", "plain.stim", *LOCAL, "--noise", "rack", "--prior"
    assert cli_json(*words, "plain.stim")["digest"] == cli_json(*words, "copy.stim")["digest"]
    Path("swept.stim").write_text("CX sweep[0] 0\nM 0\nOBSERVABLE_INCLUDE(0) rec[-1]")
    Path("bits.01").write_text("0\n1\n")
    replay = "--replay", "bits.01", "--replay-sweep-bits", "bits.01"
    assert cli_json("circuit", "swept.stim", *LOCAL, *replay)["observables"] == [0]


def test_emitting_leaves_none_of_an_older_circuits_files():
    older = "--set", "layout.qubits_per_sequencer=1", "--prior", "plain.stim"
    assert cli("circuit", "plain.stim", *older, "--emit", "used").exit_code == 0
    Path("used/notes.txt").touch()
    for folder in ("used", "fresh"):
        assert cli("circuit", "plain.stim", "--emit", folder).exit_code == 0
    assert set(os.listdir("used")) == {*os.listdir("fresh"), "notes.txt"}


def test_a_graph_leaves_none_of_an_older_circuits_files():
    for name, folder in (("wait.stim", "used"), ("plain.stim", "used"), ("plain.stim", "fresh")):
        assert cli("graph", name, "--out", folder, "--vectors", 1).exit_code == 0
    assert sorted(os.listdir("used")) == sorted(os.listdir("fresh"))


def test_a_sweep_of_a_name_that_is_not_utf_8_is_written_and_resumed(noisy):
    def stop_after_one(done, _):
        if done == 1 and Path("out/sweep.csv").exists():
            raise KeyboardInterrupt

    name, vary = f"{LATIN_1}.stim", {"decoder.job_ns": [1, 2]}
    with pytest.raises(KeyboardInterrupt):
        noisy.sweep(name, vary=vary, shots=20, out="out", progress=stop_after_one)
    swept = noisy.sweep(name, vary=vary, shots=20, out="out", resume=True)
    assert [row["circuit"] for row in swept.rows] == [f"{LATIN_1}.stim"] * 2
    assert [row["circuit"] for row in csv.DictReader(rows("out/sweep.csv"))] == [
        r"m\udce9moire.stim"
    ] * 2


def test_a_failing_scenario_replays_with_a_name_that_is_not_utf_8():
    Path("never.py").write_text("def check_never(history):\n    assert False\n")
    words = "stress", *LOCAL, "--invariants", "never.py", "--junit", "j.xml"
    report = cli_json(*words, "--circuit", f"{LATIN_1}.stim", "--scenarios", 1, status=1)
    (failure,) = report["failures"]
    (again,) = cli_json(*words, "--file", failure["saved"], status=1)["failures"]
    assert again["scenario"]["circuit"] == str(Path(f"{LATIN_1}.stim").absolute())


def test_a_runs_outputs_take_a_name_that_is_not_utf_8():
    outputs = {"--out": "npz", "--trace": "svg", "--sinter": "csv", "--capture": "msgpack"}
    options = [word for flag, ending in outputs.items() for word in (flag, f"{LATIN_1}.{ending}")]
    cli_json("circuit", f"{LATIN_1}.stim", *LOCAL, "--shots", 5, *options)
    assert all(Path(name).stat().st_size for name in options[1::2])
    assert json.loads(str(np.load(f"{LATIN_1}.npz")["summary"]))["circuit"] == f"{LATIN_1}.stim"


def test_a_decoder_is_found_in_a_working_folder_that_is_not_utf_8(monkeypatch):
    folder = Path(f"{LATIN_1} 100%25")
    folder.mkdir()
    module = "import sinter\nDECODER = sinter.BUILT_IN_DECODERS['pymatching']\n"
    (folder / "beside_latin_1.py").write_text(module)
    monkeypatch.chdir(folder)
    words = "circuit", "../plain.stim", *LOCAL, "--shots", 50
    theirs = cli_json(*words, "--decoder", "beside_latin_1:DECODER")
    assert theirs["digest"] == cli_json(*words)["digest"]


INPUTS = {
    "in.stim": "R 0\nTICK\nREPEAT 3 {\nX_ERROR(0.1) 0\nM 0\nTICK\n}\nDETECTOR rec[-1] rec[-2]\n"
    "DETECTOR rec[-3]\nOBSERVABLE_INCLUDE(0) rec[-1]\n",
    "rack.toml": "latency.link_ns = 400\n",
    "in.dem": "error(0.1) D0 L0\nerror(0.1) D1 L0\nerror(0.1) L0\n",
    "in.01": "000\n111\n",
    "in.b8": "\0\7",
    "token": "a-token-that-is-long-enough\n",
    "own_matching.py": "import sinter\nmatching = sinter.BUILT_IN_DECODERS['pymatching']\n",
    "checks.py": "def check_nothing(history):\n    return True\n",
    "cases.toml": '[[scenario]]\nprotocol = "dec"\n',
}
CIRCUIT = "in.stim --rack rack.toml --prior in.dem --decoder own_matching:matching"
RUN_OUTPUTS = "--out o.npz", "--capture o.bin", "--trace o.json"
# Each command with its inputs, and its options for outputs. A name with a slash is in a folder.
COMMANDS = {
    f"circuit {CIRCUIT} --replay in.01 --token-file token": (
        *RUN_OUTPUTS,
        "--detections o.01",
        "--sinter o.csv",
    ),
    f"circuit {CIRCUIT}": ("--emit o/circuit-source.stim", "--emit o/circuit-prior.dem"),
    "run dec --rack rack.toml --token-file token": RUN_OUTPUTS,
    f"play {ROOT}/examples/rabi --rack rack.toml": ("--plot o.png",),
    "calibrate in.stim --rack rack.toml --replay in.b8": ("--out o.dem",),
    f"sweep {CIRCUIT} --vary decoder.job_ns=1": ("--out o/sweep.csv", "--out o/sweep.png"),
    f"budget {CIRCUIT} --find decoder.job_ns": ("--out o/budget.json",),
    "graph in.stim --rack rack.toml --prior in.dem": ("--out o/graph.json", "--out o/edges.hex"),
    "export dec --rack rack.toml": ("--out o/circuit.stim",),
    "paper --rack rack.toml": ("--out o/index.html",),
    "stress --file cases.toml --invariants checks.py": ("--junit o.xml",),
    "stress --circuit in.stim --rack rack.toml": ("--junit o.xml",),
    "conform decoder in.stim --decoder own_matching:matching": ("--junit o.xml",),
}


@pytest.mark.parametrize("link", [os.symlink, os.link])
@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command.split()[0])
def test_no_output_overwrites_an_input_through_a_link(command, link, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.delitem(sys.modules, "own_matching", raising=False)
    for name, text in INPUTS.items():
        Path(name).write_text(text)
    words = command.split()
    words += [] if words[0] in ("graph", "conform") else ["--backend", "local"]
    for source in (name for name in INPUTS if name.removesuffix(".py") in command):
        for option, output in map(str.split, COMMANDS[command]):
            shutil.rmtree("o", ignore_errors=True)
            Path("o").mkdir()
            link(Path(source).absolute(), output)
            said = cli(*words, option, output.split("/")[0]).output
            assert "same file" in said or "sinter's header" in said, (source, output)
            assert Path(source).read_text() == INPUTS[source]
            Path(output).unlink()
