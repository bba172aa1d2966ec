"""`sweep`, `paper` and `export`."""

import csv
import re

import numpy as np
import pymatching
import pytest
import stim
from matplotlib.image import imread

from emulator.common.statistics import wilson
from emulator.paper.bitflip.protocols import PROTOCOLS
from emulator.runs.runner import Runner
from tests.support import REFERENCE, SIGMAS, assert_near, cli, cli_json, refused

LOCAL = "--backend", "local", "--seed", 1


def sheet(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def test_a_sweep_writes_points_that_run_replays(tmp_path, noisy):
    vary = "--vary", "latency.link_ns=210,2210", "--vary", "cycles=1,4"
    cli_json("sweep", "rec,dec", *vary, "--out", tmp_path, *LOCAL, "--shots", 20_000)
    rows = sheet(tmp_path / "sweep.csv")
    (slow,) = (
        r
        for r in rows
        if (r["protocol"], r["latency.link_ns"], r["cycles"]) == ("rec", "2210", "4")
    )
    assert len(rows) == 8
    assert_near(float(slow["majority"]), REFERENCE["slow_link"]["rec"]["4"]["majority"], 20_000)
    assert float(slow["fidelity_low"]) < float(slow["majority"]) < float(slow["fidelity_high"])
    options = {"shots": 20_000, "seed": int(slow["seed"]), "settings": {"latency.link_ns": 2210}}
    assert noisy.run("rec", cycles=4, **options).digest == slow["digest"]
    assert imread(tmp_path / "sweep.png").std() > 0.05


@pytest.mark.parametrize(
    "vary", ["noise.cnot=flip,over-rotation", "faults.drop=0,1", "qubits.D1.t1_us=9,inf"]
)
def test_words_and_points_with_no_completed_shot_are_swept(tmp_path, vary):
    points = cli_json("sweep", "dec", "--vary", vary, "--out", tmp_path, *LOCAL)["points"]
    assert [each["logical_fidelity"] is None for each in points] == [False, "drop" in vary]


def test_the_interval_is_wilsons():
    assert wilson(0, 10) == pytest.approx((0, 0.2775), abs=1e-4)
    assert wilson(50, 100) == pytest.approx((0.4038, 0.5962), abs=1e-4)


@pytest.mark.parametrize(
    ("vary", "reason"),
    [
        ("latency.lnk_ns=1,2", "did you mean latency.link_ns"),
        ("latency.link_ns=1,-2", "latency.link_ns=-2"),
        ("cycles=1,x", "whole number"),
        ("cycles", "KEY=A,B,C"),
    ],
)
def test_a_bad_sweep_is_refused_before_anything_runs(tmp_path, vary, reason):
    assert reason in refused("sweep", "dec", "--vary", vary, "--out", tmp_path / "out")
    assert not list(tmp_path.iterdir())


def test_an_interrupted_sweep_keeps_its_finished_points(tmp_path, monkeypatch):
    def execute(self, job, *rest, original=Runner.execute):
        if job.about.cycles == 3:
            raise KeyboardInterrupt
        return original(self, job, *rest)

    monkeypatch.setattr(Runner, "execute", execute)
    result = cli("sweep", "dec", "--vary", "cycles=1,2,3", "--out", tmp_path, *LOCAL)
    assert (result.exit_code, "2 of 3 points" in result.stderr) == (130, True)
    assert [row["cycles"] for row in sheet(tmp_path / "sweep.csv")] == ["1", "2"]
    assert (tmp_path / "sweep.png").exists()


def test_the_paper_is_reproduced_and_its_misses_are_named(tmp_path):
    claims = cli_json("paper", "--out", tmp_path, *LOCAL)["claims"]
    assert [" ".join(c["claim"].split()[1:4]) for c in claims if c["verdict"] != "met"] == [
        "frame update gains",
        "frame update matches",
        "beats free decay",
        "two CNOT error",
    ]
    for row in sheet(tmp_path / "points.csv"):
        if row["protocol"] in ("idle", "uncorrected", "rec") and row["quantity"] == "majority":
            expected = REFERENCE[row["protocol"]][row["cycles"]]["majority"]
            assert float(row["exact"]) == pytest.approx(expected, abs=1e-4)
    table = [(row["per_cycle_ns"], row["fixed_ns"]) for row in sheet(tmp_path / "table1.csv")]
    assert table == [("560", "0"), ("0", "1300"), ("0", "1180")]
    sources = re.findall(r'(?:src|href)="(.{5})', (tmp_path / "index.html").read_text())
    assert sources == ["data:"] * len(list(tmp_path.glob("fig*.png"))) == ["data:"] * 5


def test_the_verdicts_follow_the_rack(tmp_path):
    options = "--shots", 20, "--set", "latency.link_ns=300", "--ideal"
    claims = cli_json("paper", "--out", tmp_path, *LOCAL, *options)["claims"]
    (loop,) = (each for each in claims if "590" in each["claim"])
    assert (loop["sampled"], loop["verdict"], claims[0]["verdict"]) == (
        "680 ns",
        "not met",
        "not met",
    )


def exported(folder, protocol, *options):
    cli_json("export", protocol, "--out", folder, *LOCAL, "--cycles", 5, *options)
    circuit = stim.Circuit.from_file(folder / "circuit.stim")
    sizes = {"detections": circuit.num_detectors, "observables": 1}
    return circuit, *(
        stim.read_shot_data_file(path=folder / f"{name}.01", format="01", num_detectors=size)
        for name, size in sizes.items()
    )


# With no decay or ZZ all noise is Pauli, so the circuit is no approximation.
PAULI = ["--ideal", "--shots", 20_000]
PAULI += [f"--set=qubits.{q}.readout_error=0.03" for q in ("D1", "D2", "D3", "At", "Ab")]
PAULI += ["--set=qubits.At.back_action=0.04"]
PAULI += ["--set=edges.D2-Ab.error=0.05"]


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_our_detection_events_are_stims(tmp_path, protocol):
    circuit, events, flips = exported(tmp_path, protocol, "--state", "101", *PAULI)
    theirs = circuit.compile_detector_sampler(seed=1).sample(2_000_000, append_observables=True)
    assert_near(np.hstack([events, flips]).mean(axis=0), theirs.mean(axis=0), 19_000)


def test_pymatching_decodes_the_export(tmp_path):
    _, events, flips = exported(tmp_path, "dec", "--shots", 20_000)
    graph = pymatching.Matching(stim.DetectorErrorModel.from_file(tmp_path / "model.dem"))
    assert (graph.decode_batch(events) != flips).mean() < flips.mean() - SIGMAS * (
        0.5 / 20_000
    ) ** 0.5
