"""Stress tests, captures, traces and budgets of programs of tasks."""

import json

import msgpack
import pytest
import stim

from emulator.testing.checker.history import History
from emulator.testing.checker.rules import check_rules
from qecloop import Rack
from tests.programs.circuits.support import generated, run
from tests.programs.circuits.tasks.test_queues import Task, calculate, text_of

MACHINE = generated("machine", patches=2, steps=2, seed=0, rounds=1)
NODES = {"decoder": {"nodes": 2, "workers": 2, "job_ns": 2000, "hop_ns": 300}}


def test_drawn_scenarios_pass_the_checker(noisy, tmp_path):
    report = noisy.stress(circuit=MACHINE, scenarios=5, seed=1, save=tmp_path)
    assert (report.passed, report.failures) == (5, [])


@pytest.mark.parametrize("patches", [1, 2])
def test_stress_adds_no_more_nodes_than_there_are_patches(noisy, tmp_path, patches):
    circuit = stim.Circuit()
    for qubit in range(patches):
        circuit += stim.Circuit(
            f"REPEAT[task] 1 {{\nX_ERROR(0.1) {qubit}\nM {qubit}\nDETECTOR rec[-1]\n}}"
        )
    report = noisy.stress(circuit=circuit, scenarios=2, seed=1, save=tmp_path)
    assert (report.passed, report.warnings) == (2, [])


def test_a_killed_node_changes_no_digest_and_a_cut_link_fails_only_its_shots(tmp_path):
    (tmp_path / "machine.stim").write_text(str(MACHINE))
    (tmp_path / "scenarios.toml").write_text(
        """[[scenario]]
circuit = "machine.stim"
shots = 16
batch = 1
window = [2, 2]
set.decoder = {nodes = 2, workers = 2, job_ns = 500}
set.faults.links.hop0-1.outages = [{from_shot = 3, to_shot = 5}]
set.faults.links.hop1-0.outages = [{from_shot = 3, to_shot = 5}]
crashes = [{component = "decoder.1", after_shots = 1}]
thresholds.failed = {min = 2, max = 2}
"""
    )
    with Rack() as rack:
        report = rack.stress(files=[tmp_path / "scenarios.toml"], seed=1, save=tmp_path / "saved")
    assert (report.passed, report.failures) == (1, [])
    assert report.restarts >= 1


@pytest.fixture(scope="module")
def frames(noisy, tmp_path_factory):
    path = tmp_path_factory.mktemp("capture") / "machine.capture"
    run(noisy, MACHINE, 1, settings=NODES, window=(2, 2), capture=path)
    return path.read_bytes()


def _earlier(burst):
    burst["time"] -= 6 * 2001


def _other_data(burst):
    burst["messages"] = burst["messages"][:7] + bytes([burst["messages"][7] ^ 1])


@pytest.mark.parametrize(
    ("route", "kind", "change", "rule"),
    [
        ("via:decoder", 0xD2, _other_data, "J1"),
        ("via:decoder", 0xC7, _other_data, "J2"),
        ("via:verdicts", 0xD3, lambda burst: burst.update(time=0), "J3"),
        ("via:verdicts", 0xD3, lambda burst: burst.update(time=1 << 30), "J4"),
        ("via:hop", 0xD2, _earlier, "J5"),
        ("via:hop", 0xD1, lambda burst: burst.update(messages=b"\xd1\0\0\0" + b"\xff" * 4), "J5"),
    ],
)
def test_the_checker_finds_a_planted_fault_under_its_rule(frames, route, kind, change, rule):
    history, unpacker = History(), msgpack.Unpacker()
    unpacker.feed(frames)
    for frame in unpacker:
        for burst in frame.get("bursts", []) if frame.get("to", "").startswith(route) else ():
            if burst["messages"][0] == kind:
                change(burst)
        history.add(frame)
    assert {violation.check for violation in check_rules(history)} == {rule}


def test_a_trace_has_a_lane_for_each_patch_and_each_worker(noisy, tmp_path):
    text, path = text_of([Task([patch], 4, 0) for patch in range(3)]), tmp_path / "trace.json"
    run(noisy, text, 1, settings={"decoder.workers": 2, "decoder.job_ns": 3000}, trace=path)
    events = json.loads(path.read_text())["traceEvents"]
    lanes = {
        event["tid"]: event["args"]["name"] for event in events if event["name"] == "thread_name"
    }
    jobs = [
        (lanes[event["tid"]], event["dur"]) for event in events if event.get("cat") == "decoder"
    ]
    assert sorted(jobs) == [("decoder worker 0 jobs", 3)] * 2 + [("decoder worker 1 jobs", 3)]
    assert {f"patch {number} pulses" for number in range(3)} <= {*lanes.values()}


@pytest.mark.parametrize("key", ["decoder.workers", "decoder.nodes"])
def test_a_budget_finds_the_fewest_workers_that_meet_a_duration(noisy, tmp_path, key):
    tasks = [Task([patch], 2, 0) for patch in range(6)]
    (path := tmp_path / "tasks.stim").write_text(text_of(tasks))
    # With three workers, the longest wait is for two jobs, and with two workers for three.
    longest = [max(calculate(tasks, workers, 5000, "fifo")[0]) for workers in (2, 3)]
    limit = 880 * (2 + sum(longest) / 2)
    found = noisy.budget(
        path, find=[key], max_duration_ns=limit, shots=4, seed=1, settings={"decoder.job_ns": 5000}
    ).budgets[key]
    assert (found.value, found.binds) == (3, "duration")
