"""Error rates with failed shots, replayed sweep bits, sinter's rows, outputs and resumed sweeps."""

import csv
import json
import os
import re
import shutil
import subprocess
import threading
from pathlib import Path

import numpy as np
import pytest
import sinter
import stim

from emulator.runs.runner import Runner
from qecloop import InputError, Rack
from tests.decoding.streams import Timed
from tests.programs.circuits.support import bits, generated, run
from tests.runtime.boards.support import REQUEST, board, messages
from tests.support import COMMAND, DATA, cli, cli_json, refused

pytestmark = pytest.mark.quick
LOCAL = "--backend", "local"
MEMORY = generated("memory", error=0.01)


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    MEMORY.to_file("m.stim")


@pytest.mark.parametrize("command", [("circuit", "m.stim"), ("run", "rec")])
def test_figures_say_that_they_are_of_the_survivors(command):
    options = *command, *LOCAL, "--seed", 1, "--set", "faults.drop=0.02"
    result = cli_json(*options)
    errors = result.get("logical_errors") or round((1 - result["majority"]) * result["completed"])
    assert result["failed"] > 100
    assert result["logical_error_bounds"] == [errors / 3000, (errors + result["failed"]) / 3000]
    assert result["survivors_only"]
    assert "surviving shots" in cli(*options).stdout
    assert "surviving" not in cli(*command, *LOCAL).stdout


def test_the_printed_root_causes_add_up_to_the_failed_shots():
    generated("feed-forward", steps=1).to_file("loop.stim")
    text = cli("circuit", "loop.stim", *LOCAL, "--seed", 1, "--set", "faults.drop=0.002").stdout
    caused = re.findall(r"^  cause: .* \((\d+) shot", text, re.M)
    assert "a consequence in" in text
    assert f"\n{sum(map(int, caused))} shots failed." in text


def test_a_sweep_says_so_too():
    report = cli_json("sweep", "m.stim", *LOCAL, "--vary", "faults.drop=0,0.02", "--out", ".")
    clean, lossy = report["points"]
    assert clean["logical_error_bound_high"] == clean["logical_error_rate"]
    assert lossy["logical_error_bound_high"] == (lossy["logical_errors"] + lossy["failed"]) / 3000
    assert "surviving shots" in report["warnings"][0]


@pytest.mark.parametrize("ending", ["01", "b8"])
def test_a_replay_takes_each_shots_sweep_bits_as_stim_does(noisy, ending):
    prepared = "CX sweep[0] 1 sweep[9] 3\nCY sweep[2] 10\nCZ 8 sweep[1]\nTICK"
    circuit = stim.Circuit(str(MEMORY).replace("TICK", prepared, 1))
    random = np.random.default_rng(1)
    results, sweeps = (random.random((200, n)) < 0.5 for n in (circuit.num_measurements, 10))
    for name, data in ("lab", results), ("sweeps", sweeps):
        stim.write_shot_data_file(
            data=data, path=f"{name}.{ending}", format=ending, num_measurements=data.shape[1]
        )
    options = {"replay": f"lab.{ending}", "decoder": "none", "records": True}
    result = noisy.circuit(circuit, replay_sweep_bits=f"sweeps.{ending}", **options)
    events, flips = circuit.compile_m2d_converter().convert(
        measurements=results, sweep_bits=sweeps, separate_observables=True
    )
    assert (bits(result, "detections") == events).all()
    assert (result.records["logical_error"] == flips[:, 0]).all()
    assert not result.warnings
    assert "--replay-sweep-bits" in noisy.circuit(circuit, **options).warnings[0]["text"]


def tasks():
    return sorted(each.shots for each in sinter.read_stats_from_csv_files("stats.csv"))


def test_rows_share_an_id_just_if_sinter_should_add_them_up(noisy):
    options = {"shots": 10, "sinter": "stats.csv"}
    noisy.circuit("m.stim", seed=1, **options)
    noisy.circuit(Path("m.stim").absolute(), batch=3, settings={"limits.peer_s": 9}, **options)
    noisy.circuit("m.stim", settings={"decoder.job_ns": 5}, **options)
    assert tasks() == [10, 20]
    for ns in 1, 2, 2:
        stream = Timed(ns, None)
        stream.request_ns = max
        noisy.circuit("m.stim", decoder=stream, **options)
    assert tasks() == [10, 10, 20, 20]
    for _ in range(2):
        with (
            board(lambda *_: messages((REQUEST, 0))) as at,
            Rack(backend="local", external={"decoder": at}) as rack,
        ):
            rack.circuit("m.stim", **options)
    assert tasks() == [10, 10, 10, 10, 20, 20]


@pytest.mark.parametrize("cut", [1, 2, 3, 12, 150])
def test_a_part_of_a_row_is_removed(cut):
    command = "circuit", "m.stim", *LOCAL, "--shots", 10, "--sinter", "stats.csv"
    cli_json(*command), cli_json(*command)
    os.truncate("stats.csv", os.path.getsize("stats.csv") - cut)
    said = cli(*command).stderr
    assert (tasks(), "part of a row" in said) == (([30], False) if cut < 3 else ([20], True))


def test_a_full_disk_leaves_no_part_of_a_row():
    command = [*COMMAND, "circuit", "m.stim", *LOCAL, "--sinter", "stats.csv"]
    cli_json(*command[1:])
    header, row = Path("stats.csv").read_bytes().splitlines(True)
    Path("stats.csv").write_bytes(whole := header + row * 5000)
    done = subprocess.run(["prlimit", f"--fsize={len(whole) + 50}", *command], capture_output=True)
    assert (done.returncode, Path("stats.csv").read_bytes()) == (2, whole)


@pytest.mark.parametrize("output", [{"out": "a.npz"}, {"detections": "a.b8"}, {"capture": "a"}])
def test_two_runs_cannot_take_one_output(noisy, output):
    def start_another(*_):
        with Rack(backend="local") as other, pytest.raises(InputError, match="another run"):
            run(other, MEMORY, 10, seed=2, **output)

    run(noisy, MEMORY, 10, progress=start_another, **output)
    assert sorted(os.listdir()) == [*output.values(), "m.stim"]


def test_a_stopped_run_does_not_replace_anothers_saved_shots(noisy):
    def stop(done, _):
        raise KeyboardInterrupt

    for seed in 1, 2:
        with pytest.raises(KeyboardInterrupt):
            run(noisy, MEMORY, 30, seed, batch=10, out="a.npz", progress=stop)
    for seed in 1, 2:
        resumed = run(noisy, MEMORY, 30, seed, out="a.npz", resume=True)
        assert resumed.digest == run(noisy, MEMORY, 30, seed).digest


SWEEP = "sweep", *LOCAL, "--shots", 200, "--vary", "decoder.job_ns=1000,2000,3000,4000"


def test_a_sweep_reads_each_input_once():
    Path("rack.toml").write_text("[decoder]\nround_ns = 7\n")
    wanted = cli_json(*SWEEP, "m.stim", "--rack", "rack.toml", "--seed", 1, "--out", "a")["points"]
    for name in "m.stim", "rack.toml":
        text = Path(name).read_text()
        os.remove(name)
        os.mkfifo(name)
        threading.Thread(target=Path(name).write_text, args=(text,), daemon=True).start()
    assert (
        cli_json(*SWEEP, "m.stim", "--rack", "rack.toml", "--seed", 1, "--out", "b")["points"]
        == wanted
    )


def test_a_sweep_resumes_with_its_missing_points_and_its_seed(monkeypatch):
    plain, seeds = Runner.execute, []

    def execute(self, job, options, cancel=None):
        seeds.append(options.seed)
        if len(seeds) == 3:
            raise KeyboardInterrupt
        return plain(self, job, options, cancel)

    monkeypatch.setattr(Runner, "execute", execute)
    command = *SWEEP, "m.stim", "--out", "a"
    assert "no sweep is unfinished" in refused(*command, "--resume")
    assert "add --resume" in cli(*command).stderr
    assert "another sweep" in refused(*command, "--resume", "--set", "decoder.round_ns=5")
    resumed = cli_json(*command, "--resume")
    assert [each - seeds[0] for each in seeds] == [0, 1, 2, 2, 3]
    assert resumed == cli_json(*SWEEP, "m.stim", "--out", "b", "--seed", seeds[0])
    assert Path("a/sweep.csv").read_text() == Path("b/sweep.csv").read_text()
    assert sorted(os.listdir("a")) == ["sweep.csv", "sweep.png"]


def test_a_stored_unfinished_sweep_resumes():
    shutil.copytree(DATA / "formats" / "1-sweep-unfinished", "a")
    stored = json.loads(Path("a/sweep.partial.json").read_text())
    cli_json(*SWEEP, "memory", "--out", "a", "--resume")
    with open("a/sweep.csv") as file:
        digests = [row["digest"] for row in csv.DictReader(file)]
    assert (len(digests), digests[:2]) == (4, [each["row"]["digest"] for each in stored["points"]])
