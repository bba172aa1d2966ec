"""What earlier releases stored for circuits opens, however the circuit compiles today.

The samples are all of 0.1.0: `heralds` is from commit 01202d9, and the others from bc3e767.
Each run was stopped after 40 of 60 shots. Never rewrite them.
"""

import csv
import json
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from emulator.config.load import RackChoice
from emulator.programs.circuits import compilation, compiler, emitted
from emulator.programs.sequence_files import read_sequence
from emulator.runs import first_release, progress
from emulator.runs.store import read_saved
from protocol.isa.sequence import Sequence
from tests.support import DATA, cli, cli_json, refused

SAMPLES = DATA / "formats" / "1-releases"
NAMES = ["heralds", "feedback", "pauli-targets", "branching", "prior", "leakage"]
LOCAL = "--seed", 1, "--backend", "local"
SHOTS = "--shots", 60, "--batch", 20


@pytest.fixture
def sample(tmp_path, monkeypatch):
    """Enters a copy of a sample's folder, and returns the command that made its runs."""

    def enter(name):
        monkeypatch.chdir(shutil.copytree(SAMPLES / name, tmp_path / name))
        prior = ["--prior", "prior.dem"] if name == "prior" else []
        return "circuit", "circuit.stim", *prior, *LOCAL, *SHOTS

    return enter


@pytest.fixture
def compile_otherwise(monkeypatch):
    """Returns a function that stands in for an upgrade to a release with another compiler."""
    line_program = compilation.line_program

    def with_unused_samples(*arguments):
        program = line_program(*arguments)
        return Sequence(program.words, tuple(channel + bytes(8) for channel in program.channels))

    def upgrade():
        monkeypatch.setattr(compilation, "line_program", with_unused_samples)
        for module in (emitted, progress):
            monkeypatch.setattr(module, "version", lambda _: "99")

    return upgrade


def warned(result):
    return " ".join(warning["text"] for warning in result["warnings"])


@pytest.mark.parametrize("is_upgraded", [False, True])
@pytest.mark.parametrize("name", NAMES)
def test_an_emitted_folder_plays_as_its_circuit_does(sample, compile_otherwise, name, is_upgraded):
    command = sample(name)
    if is_upgraded:
        compile_otherwise()
    assert cli_json("play", "emitted", *LOCAL, *SHOTS)["digest"] == cli_json(*command)["digest"]


def test_an_edit_to_an_emitted_folder_is_played_or_refused(sample, compile_otherwise):
    sample("prior")
    path, play = Path("emitted/circuit-APS1.aps2"), ("play", "emitted", *LOCAL, *SHOTS)
    program, unedited = read_sequence(path), cli_json(*play)
    silenced = (bytes(len(program.channels[0])), program.channels[1])
    path.write_bytes(Sequence(program.words, silenced).pack())
    assert cli(*play).stdout.count(unedited["digest"]) == 0
    compile_otherwise()
    assert "circuit-APS1.aps2 was edited after qecloop 0.1.0" in refused(*play)


@pytest.mark.parametrize("name", NAMES)
def test_a_stopped_run_resumes(sample, name):
    command = sample(name)
    stored = read_saved("stopped.partial.npz")
    result = cli_json(*command, "--out", "stopped.npz", "--resume")
    assert (result["shots"], result["failed"]) == (60, 0)
    resumed = read_saved("stopped.npz")
    if "played the 40 shots" in warned(result):
        assert result["digest"] == cli_json(*command)["digest"]
        assert Path("stopped.partial.npz").exists()
    else:
        width = stored["measurements"].shape[1]
        assert np.array_equal(resumed["measurements"][:40, :width], stored["measurements"])


def test_the_finished_shots_of_a_circuit_with_heralds_are_whole(sample):
    command = sample("heralds")
    stored = read_saved("stopped.partial.npz")
    result = cli_json(*command, "--out", "stopped.npz", "--resume")
    resumed = read_saved("stopped.npz")
    for name, count in (("measurements", 11), ("detections", 10)):
        before, after = (
            np.unpackbits(arrays[name][:40], axis=1, count=count, bitorder="little")
            for arrays in (stored, resumed)
        )
        assert np.array_equal(before, after)
    assert result["round_ns"] == cli_json(*command)["round_ns"]


@pytest.mark.parametrize("is_upgraded", [False, True])
@pytest.mark.parametrize("out", [[], ["--out", "killed.npz"], ["--out", "stopped.npz"]])
@pytest.mark.parametrize("name", ["heralds", "feedback"])
def test_every_kind_of_checkpoint_gives_its_seed(sample, compile_otherwise, name, out, is_upgraded):
    sample(name)
    if is_upgraded:
        compile_otherwise()
    result = cli_json("circuit", "circuit.stim", "--backend", "local", *SHOTS, *out, "--resume")
    assert (result["seed"], result["completed"]) == (1, 60)
    assert "the 40 shots" in warned(result)
    if out:
        assert read_saved(out[1])["completed"].tolist() == [True] * 60


def test_an_earlier_releases_checkpoint_is_never_mixed_with_another_experiment(sample):
    command = *sample("prior"), "--out", "stopped.npz"
    assert "another program" in refused(*command, "--resume", "--set", "decoder.job_ns=1")
    assert "another program" in refused(*command, "--resume", "--decoder", "none")
    Path("circuit.stim").write_text(Path("circuit.stim").read_text().replace("0.1", "0.4"))
    assert cli_json(*command, "--resume")["digest"] == cli_json(*command)["digest"]


def test_this_releases_checkpoint_outlasts_another_compiler(sample, compile_otherwise, noisy):
    def stop(*_):
        raise KeyboardInterrupt

    sample("branching")
    options, reached = {"shots": 60, "batch": 20, "seed": 1, "out": "new.npz"}, []
    with pytest.raises(KeyboardInterrupt):
        noisy.circuit("circuit.stim", progress=stop, **options)
    noisy.emit("circuit.stim", "new")
    compile_otherwise()
    result = noisy.circuit(
        "circuit.stim", resume=True, progress=lambda done, _: reached.append(done), **options
    )
    assert reached == [40, 60]
    assert result.digest == noisy.play("new", shots=60, seed=1).digest


@pytest.mark.parametrize("is_upgraded", [False, True])
def test_a_stopped_sweep_keeps_its_points(sample, compile_otherwise, is_upgraded):
    sample("feedback")
    if is_upgraded:
        compile_otherwise()
    (stored,) = json.loads(Path("sweep/sweep.partial.json").read_text())["points"]
    words = "sweep", "circuit.stim", *LOCAL, "--out", "sweep", "--resume", "--vary"
    assert "another sweep" in refused(*words, "decoder.job_ns=1000,2000", "--shots", 61)
    assert "another sweep" in refused(*words, "decoder.job_ns=999,2000", "--shots", 60)
    cli_json(*words, "decoder.job_ns=1000,2000", "--shots", 60)
    first, second = csv.DictReader(Path("sweep/sweep.csv").read_text().splitlines())
    assert (first["digest"], second["seed"]) == (stored["row"]["digest"], "2")


def test_a_stopped_budget_ends_as_an_unbroken_one(sample):
    sample("feedback")
    words = "budget", "circuit.stim", "--find", "decoder.job_ns", "--shots", 2000
    resumed = cli_json(*words, "--backend", "local", "--out", "budget", "--resume")
    assert resumed == cli_json(*words, *LOCAL)


def test_a_calibrated_prior_opens(sample):
    sample("prior")
    result = cli_json("circuit", "circuit.stim", "--prior", "calibrated.dem", *LOCAL, *SHOTS)
    assert (result["prior"], result["completed"]) == ("calibrated.dem", 60)


@pytest.mark.parametrize("name", ["feedback", "pauli-targets", "leakage"])
def test_shots_whose_results_have_changed_are_not_mixed_with_new_ones(sample, name):
    command, before = sample(name), Path("stopped.partial.npz").read_bytes()
    result = cli_json(*command, "--out", "stopped.npz", "--resume")
    assert result["digest"] == cli_json(*command)["digest"]
    assert Path("stopped.partial.npz").read_bytes() == before


def test_a_plain_circuits_finished_shots_are_kept_and_those_with_t_gates_are_not(sample):
    command = sample("prior")
    assert "keeps the 40 shots" in warned(cli_json(*command, "--out", "stopped.npz", "--resume"))
    for gate, has_changed in ("S", False), ("S[T]", True):
        job = compiler.CircuitProgram("", f"H 0\n{gate} 0\nM 0").compile(RackChoice())
        assert first_release.gave_other_results(job, Counter()) is has_changed
