"""What was stored in each format version still opens. Never rewrite these samples: add a folder."""

import json
import shutil

from emulator.paper.bitflip.decoders import read_table
from emulator.paper.rack import load_rack
from emulator.runs.store import read_saved
from emulator.testing.stress.scenario import read_scenarios
from tests.support import DATA, cli, cli_json

ONE = DATA / "formats" / "1"


def test_a_rack_file():
    rack = load_rack(ONE / "rack.toml")
    assert (rack.latency.link_ns, rack.faults.links["APS2"].drop) == (400, 0.25)
    assert (rack.ethernet, rack.faults.outages[0].to_shot) == ({"APS1": "127.0.1.1"}, 4)


def test_a_table_and_scenarios():
    assert (
        list(read_table(ONE / "table.json"))
        == json.loads((ONE / "table.json").read_text())["table"]
    )
    first, _, last = read_scenarios(ONE / "scenarios.toml")
    assert (first.set["faults.jitter_ns"], last.thresholds["acted_on_wrong_word"].min) == (100, 1)


def test_a_capture():
    assert cli_json("capture", ONE / "capture.msgpack", "--check")["violations"] == []


def keys(value, prefix=""):
    inner = value.items() if isinstance(value, dict) else []
    return {prefix, *(key for name, each in inner for key in keys(each, f"{prefix}.{name}"))}


def test_results_keep_every_key_array_and_column(tmp_path):
    local = "--backend", "local", "--seed", 1
    options = (
        "--cycles",
        2,
        "--shots",
        6,
        "--rack",
        ONE / "rack.toml",
        "--out",
        tmp_path / "new.npz",
    )
    assert keys(cli_json("run", "dec", *local, *options)) >= keys(
        json.loads((ONE / "result.json").read_text())
    )
    old, new = read_saved(ONE / "records.npz"), read_saved(tmp_path / "new.npz")
    assert all((new[k].dtype.kind, new[k].ndim) == (old[k].dtype.kind, old[k].ndim) for k in old)
    cli_json("sweep", "dec", *local, "--vary", "cycles=1", "--out", tmp_path)
    old, new = (
        {*(each / "sweep.csv").read_text().split("\n")[0].split(",")} for each in (ONE, tmp_path)
    )
    assert new >= old


CIRCUITS = DATA / "formats" / "1-circuits"
AS_STORED = "--rack", CIRCUITS / "rack.toml", "--seed", 1, "--backend", "local", "--shots", 40


def test_a_circuits_rack_file_and_emitted_programs_give_the_stored_result(tmp_path):
    stored = json.loads((CIRCUITS / "result.json").read_text())
    result = cli_json("circuit", CIRCUITS / "loop.stim", *AS_STORED, "--out", tmp_path / "new.npz")
    assert keys(result) >= keys(stored)
    played = cli_json("play", CIRCUITS / "emitted", *AS_STORED)
    assert result["digest"] == played["digest"] == stored["digest"]
    old, new = read_saved(CIRCUITS / "records.npz"), read_saved(tmp_path / "new.npz")
    assert all((new[k].dtype.kind, new[k].ndim) == (old[k].dtype.kind, old[k].ndim) for k in old)


def test_a_circuits_capture_and_scenario():
    assert cli_json("capture", CIRCUITS / "capture.msgpack", "--check")["violations"] == []
    file = CIRCUITS / "scenarios.toml"
    assert cli_json("stress", "--file", file, "--backend", "local")["passed"] == 1


def test_a_boards_files_keep_their_form(tmp_path):
    assert cli("graph", CIRCUITS / "loop.stim", "--out", tmp_path, "--vectors", 3).exit_code == 0
    for stored in (CIRCUITS / "board").iterdir():
        old, new = stored.read_text(), (tmp_path / stored.name).read_text()
        if stored.suffix == ".json":
            assert keys(json.loads(new)) >= keys(json.loads(old))
        else:
            assert new == old


def test_a_killed_runs_checkpoint_resumes(tmp_path, noisy):
    shutil.copytree(DATA / "formats" / "1-killed", tmp_path, dirs_exist_ok=True)
    options, reached = {"cycles": 2, "shots": 50, "seed": 5, "batch": 10}, []
    result = noisy.run(
        "dec",
        out=tmp_path / "out.npz",
        resume=True,
        progress=lambda done, _: reached.append(done),
        **options,
    )
    assert reached == [20, 30, 40, 50]  # its rows run a batch ahead of its counts
    assert result.digest == noisy.run("dec", **options).digest


def test_a_circuits_unfinished_run_resumes(tmp_path):
    shutil.copytree(DATA / "formats" / "1-circuits-unfinished", tmp_path, dirs_exist_ok=True)
    options = "--out", tmp_path / "out.npz", "--resume"
    result = cli_json("circuit", CIRCUITS / "loop.stim", *AS_STORED, *options)
    assert result["digest"] == json.loads((CIRCUITS / "result.json").read_text())["digest"]
