"""Sending a small batch's rounds as arrays, and decoding windows together, change no result."""

from unittest import mock

import numpy as np
import pytest

from emulator.decoding.window_series import WindowSeries
from emulator.instruments.decoder_queue import DecoderQueue
from emulator.instruments.parallel_passes import ParallelPasses
from emulator.instruments.processor import Processor
from tests.decoding.test_models import ring
from tests.programs.circuits.support import generated, run

ROUND = "X_ERROR(0.05) 0\nCX 0 1\nTICK\nMR(0.05) 1\nDETECTOR rec[-1] rec[-2]\nTICK\n"
START, END = "R 0 1 2\nTICK\nM 1\nTICK\n", "\nM 0\nOBSERVABLE_INCLUDE(0) rec[-1]"
VERDICT = "M(0.3) 2\nOBSERVABLE_INCLUDE(1) rec[-1]\nTICK\n"
LOOP = f"REPEAT 150 {{\n{ROUND}}}\n"
LOOPS = {
    "plain": LOOP,
    "over several turns": f"REPEAT 1500 {{\n{ROUND}}}",
    "nested": f"REPEAT 4 {{\nREPEAT 70 {{\n{ROUND}}}\nM 2\nTICK\n}}",
    "with a period of two": "REPEAT 151 {\nX 1\nTICK\nM(0.1) 1\nDETECTOR rec[-1]\nTICK\n}",
    "looking far back": (
        "REPEAT 3 {\nM 1\nTICK\n}\nREPEAT 99 {\nM(0.1) 1\nDETECTOR rec[-1] rec[-4]\nTICK\n}"
    ),
    "with an observable": "REPEAT 99 {\nM(0.1) 1\nOBSERVABLE_INCLUDE(1) rec[-1]\nTICK\n}",
    "with no detector": "REPEAT 99 {\nM(0.1) 1\nTICK\n}",
    "with words in parts": (
        "REPEAT 99 {\nM(0.1) 0\nH 2\nH 2\nMR(0.1) 1\nDETECTOR rec[-1]\nDETECTOR rec[-2]\nTICK\n}"
    ),
    "round a verdict": f"{LOOP}{VERDICT}X[if=L1] 2\nTICK\nM 1\nTICK\n{LOOP}",
    "after an early request": f"{VERDICT}TICK[ask=L1]\nM 1\nTICK\n{LOOP}X[if=L1] 2",
    "after a discard": f"M(0.3) 1\nDETECTOR[postselect] rec[-1]\nTICK\n{LOOP}{LOOP}H 2\n",
}
TIMINGS = [
    ({}, None),
    ({}, (4, 3)),
    ({"decoder.job_ns": 0, "decoder.round_ns": 0}, (1, 0)),
    ({"decoder.job_ns": 9000}, (3, 2)),  # it falls behind
    ({"decoder.job_ns": 7000, "decoder.workers": 3}, (3, 2)),
    ({"decoder.event_ns": 100}, (3, 2)),
]


def outcome(rack, circuit, shots, **options):
    result = run(rack, circuit, shots, records=True, **options)
    figures = result.to_dict()
    del figures["seconds"], figures["shots_per_second"]
    return figures, {name: np.asarray(rows).tobytes() for name, rows in result.records.items()}


def spy(owner, name):
    return mock.patch.object(owner, name, autospec=True, side_effect=getattr(owner, name))


def one_by_one(monkeypatch):
    monkeypatch.setattr("emulator.device.stabilizer.lockstep.MOST_SHOTS_IN_ARRAYS", 0)
    monkeypatch.setattr("emulator.decoding.jobs._MOST_SHOTS", 0)


@pytest.mark.parametrize("shots", [1, 5])
@pytest.mark.parametrize("name", LOOPS)
def test_a_loops_passes_at_once_are_as_they_are_one_by_one(noisy, name, shots, monkeypatch):
    monkeypatch.setattr("emulator.device.stabilizer.lockstep._ARRAYS_IN_A_TURN", 1)
    with spy(Processor, "run_straight") as lanes:
        at_once = outcome(noisy, START + LOOPS[name] + END, shots)
    assert lanes.called or name == "after a discard"
    one_by_one(monkeypatch)
    with spy(Processor, "run_straight") as lanes:
        assert at_once == outcome(noisy, START + LOOPS[name] + END, shots)
    assert not lanes.called


@pytest.mark.parametrize(("most_runs", "settles"), [(8, True), (1, False)])
def test_a_loop_that_does_not_settle_runs_pass_by_pass(noisy, most_runs, settles, monkeypatch):
    outcomes, run_lanes = [], ParallelPasses._run_lanes

    def noting(*arguments):
        outcomes.append(run_lanes(*arguments))
        return outcomes[-1]

    monkeypatch.setattr(ParallelPasses, "_run_lanes", noting)
    monkeypatch.setattr("emulator.instruments.parallel_passes._MOST_RUNS", most_runs)
    at_once = outcome(noisy, START + LOOP + END, 5)
    assert any(outcomes) == settles
    assert outcomes
    one_by_one(monkeypatch)
    assert at_once == outcome(noisy, START + LOOP + END, 5)


@pytest.mark.parametrize(("settings", "window"), TIMINGS)
def test_the_decoder_queues_many_rounds_as_it_does_each(noisy, settings, window, monkeypatch):
    monkeypatch.setattr("emulator.device.stabilizer.lockstep._WORDS_IN_AN_ARRAY", 130)
    monkeypatch.setattr("emulator.device.stabilizer.lockstep._ARRAYS_IN_A_TURN", 1)
    circuit = generated("memory", code="repetition", rounds=400, error=0.02)
    with spy(DecoderQueue, "add_rounds") as many:
        at_once = outcome(noisy, circuit, 3, settings=settings, window=window)
    assert many.call_count > 1 or "decoder.event_ns" in settings
    one_by_one(monkeypatch)
    assert at_once == outcome(noisy, circuit, 3, settings=settings, window=window)


def test_rounds_of_several_words_come_through_several_receivers(noisy, monkeypatch):
    circuit = generated("memory", code="repetition", distance=261, rounds=40, error=0.02)
    with spy(Processor, "run_straight") as lanes:
        at_once = outcome(noisy, circuit, 2)
    assert lanes.called
    one_by_one(monkeypatch)
    assert at_once == outcome(noisy, circuit, 2)


@pytest.mark.parametrize(
    ("circuit", "window", "options"),
    [
        (generated("memory", rounds=90, error=0.01), (3, 3), {}),
        (generated("memory", rounds=90, error=0.01), (1, 4), {"decoder": "pymatching-correlated"}),
        (generated("memory", rounds=90, error=0.004), (2, 0), {}),
        (
            generated("memory", rounds=90, error=0.002),
            (2, 3),
            {"settings": {"decoder.min_gap_db": 0}},
        ),
        (ring(5, 120, 0.06), (2, 2), {}),
    ],
    ids=["plain", "correlated", "no buffer", "gaps", "no boundary"],
)
def test_windows_at_once_give_what_they_give_in_turn(noisy, circuit, window, options, monkeypatch):
    monkeypatch.setattr("emulator.decoding.jobs._BITS_AT_ONCE", 50_000)
    with spy(WindowSeries, "decode") as series:
        at_once = outcome(noisy, circuit, 60, window=window, **options)
    assert series.called
    assert 0 < at_once[0]["logical_errors"] < 60
    one_by_one(monkeypatch)
    assert at_once == outcome(noisy, circuit, 60, window=window, **options)
