"""No finished shot is lost, and --resume never mixes two experiments."""

import json
import os
import resource
import shutil
import signal
import subprocess
import sys
import time
import traceback

import numpy as np
import pytest

from emulator.paper.bitflip.matching import matching_table
from qecloop import InputError, Rack, RunError
from tests.support import COMMAND, DATA, ROOT, cli_json, refused, serving

SHOTS = 1_500_000
LONG = ["run", "rec", "--cycles", "3", "--shots", str(SHOTS), "--backend", "local", "--json"]


def start(folder, *more, on_hang_up=signal.SIG_DFL):
    """Returns a run once it has written its first checkpoint. The tests may be under nohup."""
    before = {*folder.glob("*.json")}
    run = subprocess.Popen(
        [*COMMAND, *LONG, "--batch", "200", *more],
        cwd=folder,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGHUP, on_hang_up),
    )
    while not {*folder.glob("*.json")} - before:
        assert run.poll() is None, run.stderr.read()
        time.sleep(0.05)
    return run


def stop(run, number):
    run.send_signal(number)
    return run.communicate(timeout=60)[1]


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture(scope="module")
def unbroken(noisy):
    return noisy.run("rec", cycles=3, shots=SHOTS, seed=1, records=True)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP, signal.SIGKILL])
def test_a_killed_run_resumes_to_the_records_of_an_unbroken_one(here, unbroken, number):
    errors = stop(start(here, "--seed", "1", "--out", "out.npz"), number)
    left = sorted(path.name for path in here.iterdir() if not path.name.startswith(".qecloop"))
    if number == signal.SIGKILL:
        assert [name.startswith("out.partial.") for name in left] == [True, True]
    else:
        assert (left, "--resume" in errors) == (["out.partial.npz"], True)
        assert 0 < len(np.load(left[0])["completed"]) < SHOTS
    assert cli_json(*LONG[:-1], "--out", "out.npz", "--resume")["digest"] == unbroken.digest
    assert np.array_equal(np.load("out.npz")["readouts_At"], unbroken.records["readouts_At"])
    assert os.listdir() == ["out.npz"]


def test_an_ignored_hang_up_stays_ignored(here):
    run = start(here, on_hang_up=signal.SIG_IGN)
    run.send_signal(signal.SIGHUP)
    with pytest.raises(subprocess.TimeoutExpired):
        run.wait(1)
    assert "Saved" in stop(run, signal.SIGTERM)


def test_runs_of_two_seeds_keep_a_checkpoint_each(here, unbroken):
    for seed in "12":
        stop(start(here, "--seed", seed), signal.SIGTERM)
    assert len(os.listdir()) == 2
    assert cli_json(*LONG[:-1], "--seed", 1, "--resume")["digest"] == unbroken.digest
    assert cli_json(*LONG[:-1], "--resume")["seed"] == 2
    assert not os.listdir()


def test_a_short_soak_of_kills_even_under_nohup():
    script = ROOT / "benchmarks" / "kills.py"
    command = ["nohup", sys.executable, script, "--kills=4", "--shots=100000"]
    counts = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert [counts[name] for name in ("SIGKILL", "SIGTERM", "SIGHUP", "SIGINT")] == [1] * 4


def test_a_checkpoint_of_format_1_resumes(here, noisy):
    shutil.copy(DATA / "formats" / "1-unfinished" / "out.partial.npz", here)
    before = np.load("out.partial.npz")["data"]
    options = {"cycles": 2, "shots": 500, "seed": 5}
    result = noisy.run("dec", out="out.npz", resume=True, **options)
    assert result.digest == noisy.run("dec", **options).digest
    assert np.array_equal(np.load("out.npz")["data"][:200], before)
    assert os.listdir() == ["out.npz"]


def interrupt(rack, **options):
    def at_once(*_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        rack.run("dec", shots=60, batch=20, out="out.npz", progress=at_once, **options)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (["--wall-clock", "1"], "--wall-clock"),
        (["--seed", "2"], "seed"),
        (["--set", "latency.link_ns=400"], "rack"),
        (["--decoder", "likelihood"], "program"),
        (["--set", "limits.instructions=5"], "limits"),
        (None, "--external"),
    ],
)
def test_resume_refuses_what_changes_the_records(here, change, named):
    with serving("engine") as address:
        interrupt(Rack(backend="local", external={"engine": str(address)}), seed=1)
        same = ["run", "dec", "--shots", 60, "--out", "out.npz", "--backend", "local", "--resume"]
        external = ["--external", f"engine={address}"]
        assert named in refused(*same, *(external + change if change else []))
        assert cli_json(*same, *external)["completed"] == 60


def test_resume_refuses_another_decoder_under_the_old_name(here):
    table = bytearray(matching_table(8))
    rack = Rack(backend="local", external={"engine": lambda word, _: table[word]})
    interrupt(rack, seed=1)
    table[:] = bytes(word ^ 1 for word in table)
    with pytest.raises(InputError, match="an outside component has changed"):
        rack.run("dec", shots=60, out="out.npz", resume=True)
    assert len(np.load("out.partial.npz")["completed"]) == 20


def test_an_engines_exception_keeps_its_traceback_and_the_finished_shots(here):
    calls = []

    def fragile(word, cycles):
        calls.append(word)
        return 1 // (len(calls) <= 40)

    with pytest.raises(RunError, match=r"out\.partial\.npz") as caught:
        Rack(backend="local", external={"engine": fragile}).run(
            "dec", shots=60, batch=20, out="out.npz"
        )
    cause = caught.value.__cause__
    assert isinstance(cause, ZeroDivisionError)
    assert traceback.extract_tb(cause.__traceback__)[-1].name == "fragile"


@pytest.mark.parametrize("redirect", [">&-", "2>&-", ">&- 2>&-", "| true", ">/dev/full"])
def test_records_are_saved_whatever_became_of_the_streams(here, redirect):
    line = f"{COMMAND[0]} run dec --backend local --out out.npz {redirect}"
    done = subprocess.run(line, shell=True, capture_output=True, text=True)
    assert len(np.load("out.npz")["completed"]) == 3000
    assert "Traceback" not in done.stderr
    assert ("standard output: No space" in done.stderr) == ("full" in redirect)


def test_a_disk_that_fills_names_the_file_and_the_run_resumes(here, unbroken):
    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (5 << 20, 5 << 20))

    command = [*COMMAND, *LONG, "--seed", "1", "--batch", "10000", "--out", "out.npz"]
    done = subprocess.run(command, capture_output=True, text=True, preexec_fn=small_disk)
    assert done.returncode == 2
    told = [
        each for each in done.stderr.splitlines() if not each.startswith(("shots: ", "compiling: "))
    ]
    assert "out.partial." in told[0]
    assert cli_json(*LONG[:-1], "--out", "out.npz", "--resume")["digest"] == unbroken.digest


@pytest.mark.parametrize("kind", ["run", "sweep", "budget"])
@pytest.mark.parametrize(
    ("changed", "said"),
    [
        ({"format": 2}, "format must be 1, got 2; upgrade qecloop"),
        ({"seed": "five"}, "is damaged: Expected `int`, got `str`"),
    ],
)
def test_runs_sweeps_and_budgets_refuse_a_bad_file_alike_and_leave_it(here, kind, changed, said):
    sample, words = {
        "run": ("1-killed", ["run", "dec", "--cycles", 2, "--out", "out.npz"]),
        "sweep": ("1-sweep-unfinished", ["sweep", "dec", "--vary", "cycles=1,2", "--out", "."]),
        "budget": ("1-budgets", ["budget", "dec", "--find", "faults.drop", "--out", "."]),
    }[kind]
    shutil.copytree(DATA / "formats" / sample, here, dirs_exist_ok=True)
    (file,) = here.glob("*.json")
    file.write_text(text := json.dumps(json.loads(file.read_text()) | changed))
    assert said in refused(*words, "--backend", "local", "--resume")
    assert file.read_text() == text
