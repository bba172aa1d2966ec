"""The decoder in the loop: waits, branches, its queue, and windows."""

import math
import re

import numpy as np
import pymatching
import pytest
import stim

from tests.programs.circuits.support import (
    NO_DECAY,
    ROUND_NS,
    assert_same_shares,
    bits,
    generated,
    run,
)
from tests.support import assert_near


def unrolled(circuit, passes):
    text = re.sub(r"REPEAT\[until=L\d+\] 1", f"REPEAT {passes}", str(circuit))
    return stim.Circuit(re.sub(r".*\[if=.*", "", text))


def test_with_a_fixed_wait_the_verdicts_are_those_of_stim_and_pymatching(noisy):
    circuit, shots = generated("feed-forward", steps=2, error=0.005), 30_000
    result = run(noisy, circuit, shots, records=True)
    assert [each["rounds"] for each in result.waits] == [7, 7]
    plain = unrolled(circuit, 7)
    events, flips = plain.compile_detector_sampler(seed=1).sample(shots, separate_observables=True)
    matching = pymatching.Matching(plain.detector_error_model(decompose_errors=True))
    # A wrong verdict is handed on, so the errors add up.
    wrong = np.bitwise_xor.accumulate(matching.decode_batch(events) ^ flips, axis=1)
    assert_same_shares(result.records["observables"], 1 - wrong)


ROUND = """
    TICK
    X_ERROR(0.06) 3 4 5
    CX 3 6 4 7
    TICK
    CX 4 6 5 7
    TICK
    MR(0.02) 6 7
    DETECTOR rec[-2] rec[-4]
    DETECTOR rec[-1] rec[-3]
"""
START = """
RX 8
H 9
X_ERROR(0.25) 0 1 2
M 0 1 2
DETECTOR rec[-3] rec[-2]
DETECTOR rec[-2] rec[-1]
OBSERVABLE_INCLUDE(0) rec[-1]
MR 6 7
"""
END = """
TICK
M 3 4 5
MX 8 9
OBSERVABLE_INCLUDE(1) rec[-3]
OBSERVABLE_INCLUDE(2) rec[-2]
"""
BRANCH = "X{0} 3 4 5\nS{0} 9\nTICK\nS{0} 9\n"


def one_shot(seed, event_ns):
    """By the rules of the manual, with nothing of ours. A pass takes 960 ns."""
    simulator = stim.TableauSimulator(seed=seed)
    simulator.do(stim.Circuit(START))
    first = simulator.current_measurement_record()[:3]
    verdict = sum(first) > 1
    answered = 50 + 1000 + event_ns * ((first[0] != first[1]) + (first[1] != first[2]))
    passes = 1 + math.ceil(answered / 960)
    flip = (1 - math.exp(-0.96 / 10)) / 4
    phase = (1 - math.exp(-0.96 / 6)) / 2 - flip
    for _ in range(passes):
        simulator.do(stim.Circuit(f"{ROUND}\nPAULI_CHANNEL_1({flip}, {flip}, {phase}) 8 9"))
    simulator.do(stim.Circuit(BRANCH.format("") * verdict + END))
    return [
        verdict,
        passes == 3,
        passes == 5,
        passes == 7,
        *simulator.current_measurement_record()[-5:],
    ]


def test_waits_that_differ_by_shot_match_a_loop_over_stims_tableau(noisy):
    text = f"{START}REPEAT[until=L0] 1 {{{ROUND}}}\n{BRANCH.format('[if=L0]')}{END}"
    settings = {"decoder.job_ns": 1000, "decoder.event_ns": 2000}
    settings |= {"every_qubit.t1_us": 10, "every_qubit.t2_us": 6}
    records = run(noisy, text, 20_000, settings=settings, records=True).records
    passes = records["wait_rounds"][:, 0]
    rows = np.unpackbits(records["measurements"], axis=1, bitorder="little")
    last = np.take_along_axis(rows, records["measurement_count"][:, None] - np.arange(5, 0, -1), 1)
    ours = np.column_stack(
        [records["observables"][:, 0], passes == 3, passes == 5, passes == 7, last]
    )
    theirs = np.array([one_shot(seed, 2000) for seed in range(5000)], np.int8)
    first, second = np.triu_indices(ours.shape[1])
    assert_same_shares(ours[:, first] & ours[:, second], theirs[:, first] & theirs[:, second])
    assert set(passes) == {3, 5, 7}


def test_without_a_wait_the_qubits_stall_for_the_verdict_and_decay(noisy):
    text = "X 0\nM 0\nOBSERVABLE_INCLUDE(0) rec[-1]\nX[if=L0] 1\nM 1\nOBSERVABLE_INCLUDE(1) rec[-1]"
    settings = {"decoder.job_ns": 20_000, "decoder.link_ns": 1000, "every_qubit.t1_us": 30}
    result = run(noisy, text, 20_000, noise="circuit", settings=settings)
    assert result.reaction_ns["max"] == 20 + 50 + 1000 + 20_000 + 1000 + 10 + 210
    assert_near(result.logical_error_rate, (1 - math.exp(-(22.29 + 0.16) / 30)) / 2, 20_000)


def test_a_detector_may_expect_what_a_verdict_has_played(ideal):
    text = """
    H 0 2
    M 0 2
    OBSERVABLE_INCLUDE(0) rec[-2]
    OBSERVABLE_INCLUDE(1) rec[-1]
    X[if=L0] 1
    X[if=L1] 1
    M 1
    DETECTOR rec[-1]
    OBSERVABLE_INCLUDE(2) rec[-1] rec[-2] rec[-3]
    """
    result = run(ideal, text)
    assert (result.detection_fraction, result.scored, result.logical_errors) == (0, [2], 0)
    assert_near(result.observables, [0.5, 0.5, 0], 2000)


def test_an_observable_that_only_feedback_makes_certain_is_decoded(noisy):
    text = """
    H 0
    M 0
    OBSERVABLE_INCLUDE(0) rec[-1]
    CX 0 1 0 2 0 3
    X[if=L0] 1 2 3
    X_ERROR(0.1) 1 2 3
    M 1 2 3
    DETECTOR rec[-1] rec[-2]
    DETECTOR rec[-2] rec[-3]
    OBSERVABLE_INCLUDE(1) rec[-1]
    """
    result = run(noisy, text, 20_000, settings=NO_DECAY)
    assert_near(result.logical_error_rate, 3 * 0.1**2 * 0.9 + 0.1**3, 20_000)


def test_the_decoder_follows_a_conditional_clifford(noisy):
    text = """
    H 0
    M 0
    OBSERVABLE_INCLUDE(0) rec[-1]
    X_ERROR(0.2) 1
    SWAP[if=L0] 1 2
    M 1 2
    DETECTOR rec[-2]
    DETECTOR rec[-1]
    OBSERVABLE_INCLUDE(1) rec[-1]
    """
    result = run(noisy, text, settings=NO_DECAY)
    assert (result.failed, result.logical_errors) == (0, 0)
    assert result.detection_fraction > 0.05


BOUNDED_BY_PAULIS = """
RX 0 1 2
OBSERVABLE_INCLUDE(0) X0
Z_ERROR(0.1) 0 1 2
MXX 0 1 1 2
DETECTOR rec[-1]
DETECTOR rec[-2]
OBSERVABLE_INCLUDE(0) X0
"""


@pytest.mark.parametrize(
    ("text", "rate"),
    [
        (BOUNDED_BY_PAULIS, 3 * 0.1**2 * 0.9 + 0.1**3),
        ("H 0\nCX 0 1\nX_ERROR(0.1) 0\nM 0\nOBSERVABLE_INCLUDE(0) rec[-1] Z1", 0.1),
    ],
)
def test_pauli_targets_are_scored_as_stim_scores_them(noisy, text, rate):
    assert_near(run(noisy, text, 20_000).logical_error_rate, rate, 20_000)


def test_measuring_the_pauli_targets_gives_stims_errors(noisy):
    measured = "MPP X0\nOBSERVABLE_INCLUDE(0) rec[-1]"
    text = BOUNDED_BY_PAULIS.replace("OBSERVABLE_INCLUDE(0) X0", measured)
    result = run(noisy, text, 20_000, settings=NO_DECAY)
    assert not result.warnings
    assert_near(result.logical_error_rate, 3 * 0.1**2 * 0.9 + 0.1**3, 20_000)


def test_pauli_targets_that_serve_a_verdict_are_not_warned_of(noisy):
    assert not run(noisy, generated("teleport-s"), 10).warnings


def test_a_window_that_never_fills_is_warned_of(noisy):
    circuit = generated("memory", rounds=4, error=0.01)
    whole, unfilled, filled = (run(noisy, circuit, window=w) for w in (None, (3, 2), (2, 2)))
    assert unfilled.digest == whole.digest != filled.digest
    assert "4 rounds, too few to fill a window" in unfilled.warnings[0]["text"]
    assert not filled.warnings


def test_more_than_a_word_of_verdicts(ideal):
    result = run(ideal, generated("feed-forward", code="repetition", steps=40), 3)
    assert result.observables == [1] * 41


def test_teleport_s_needs_its_correction_and_gains_from_distance(noisy, ideal):
    circuit = generated("teleport-s")
    exact = run(ideal, circuit)
    assert (exact.scored, exact.logical_errors, exact.observables[1], exact.warnings) == (
        [1],
        0,
        0,
        [],
    )
    uncorrected = run(ideal, re.sub(r".*\[if=.*", "", str(circuit)))
    assert_near(uncorrected.observables, [0.5, 0.5], 2000)
    small, large = (run(noisy, generated("teleport-s", distance=d), 20_000) for d in (3, 5))
    assert large.logical_error_interval[1] < small.logical_error_interval[0] / 2


def waits(rack, load, steps, **settings):
    circuit = generated("feed-forward", steps=steps, rounds=1)
    settings = {"decoder.job_ns": 22_000, "decoder.round_ns": load * ROUND_NS} | settings
    result = run(rack, circuit, 2, settings=settings)
    return result, np.array([each["rounds"] for each in result.waits])


@pytest.mark.parametrize(("load", "steps"), [(0.5, 10), (0.9, 50)])
def test_waits_settle_as_queueing_predicts(ideal, load, steps):
    unloaded = waits(ideal, 0, 1)[1][0]
    result, rounds = waits(ideal, load, steps)
    # Each step has one round outside its wait, and each wait is rounded up to whole rounds.
    assert abs(rounds[-1] - unloaded / (1 - load)) <= 1 / (1 - load)
    assert result.keeps_up


def test_waits_grow_geometrically_past_full_load(ideal):
    result, rounds = waits(ideal, 1.5, 6)
    increases = np.diff(rounds)
    assert (abs(increases[1:] - 1.5 * increases[:-1]) <= 2).all()
    assert not result.keeps_up
    assert result.decoder_load == pytest.approx(1.5, rel=0.01)


@pytest.mark.parametrize("settings", [{"decoder.job_ns": 1e9}, {"decoder.round_ns": 2200}])
def test_a_decoder_that_never_catches_up_fails_its_shots_by_name(ideal, settings):
    result = run(ideal, generated("feed-forward", steps=30), 100, settings=settings)
    assert (result.failed, result.keeps_up) == (100, False)
    assert "the decoder fell behind" in result.failures[0]["reason"]


def test_parallel_windows_keep_up_where_one_worker_cannot(ideal):
    def slow(workers, rounds):
        settings = {"decoder.job_ns": 0, "decoder.round_ns": ROUND_NS, "decoder.workers": workers}
        return run(ideal, generated("memory", rounds=rounds), 2, window=(3, 3), settings=settings)

    alone, longer = slow(1, 61), slow(1, 121)
    assert not alone.keeps_up
    assert longer.reaction_ns["mean"] - alone.reaction_ns["mean"] == 60 * ROUND_NS
    shared, longer = slow(3, 61), slow(3, 121)
    assert shared.keeps_up
    assert (shared.reaction_ns, shared.backlog_rounds["max"]) == (
        longer.reaction_ns,
        longer.backlog_rounds["max"],
    )


@pytest.mark.parametrize(("slowness", "workers"), [(1.5, 4), (3, 8), (8, 16)])
def test_enough_workers_settle_the_waits_of_a_decoder_however_slow(ideal, slowness, workers):
    settings = {"decoder.round_ns": slowness * ROUND_NS, "decoder.workers": workers}
    result = run(ideal, generated("feed-forward", steps=8), 1, window=(6, 3), settings=settings)
    assert result.keeps_up
    # The longest job is a window of 12 rounds with its gap of 6, and each pays 6.5 us besides.
    longest = 18 * slowness + 2 * 6500 / ROUND_NS
    assert max(wait["rounds"] for wait in result.waits) <= longest + 2


def test_a_stall_for_a_verdict_does_not_hide_a_decoder_that_falls_behind(ideal):
    stalled = f"{generated('memory', rounds=9)}\nTICK\nX[if=L0] 999\nM 999"
    result = run(ideal, stim.Circuit(stalled), 1, settings={"decoder.round_ns": 3 * ROUND_NS})
    assert result.round_ns > 3 * ROUND_NS
    assert result.decoder_load == pytest.approx(3, rel=0.1)
    assert not result.keeps_up


def test_a_job_is_charged_for_its_rounds_and_events(noisy):
    settings = {"decoder.job_ns": 100, "decoder.round_ns": 10, "decoder.event_ns": 1000}
    circuit = generated("memory", rounds=9, error=0.01)
    whole = run(noisy, circuit, 200, settings=settings, records=True)
    events = bits(whole, "detections")
    assert (
        whole.records["reaction_ns"][:, 0] == 290 + 190 + 1000 * events.sum(axis=1, dtype=int)
    ).all()
    assert whole.backlog_rounds == {"mean": 5, "max": 9}
    # Windows of 4,1 end at rounds 5 and 9, and the last job has round 9 alone.
    windowed = run(noisy, circuit, 200, window="4,1", settings=settings, records=True)
    spent = (
        350
        + 10
        + 1000 * (events[:, :36].sum() + events[:, 28:].sum() + events[:, 60:].sum()) / 200
        + 50
    )
    assert 3 * windowed.latency_ns["decoder"] == pytest.approx(spent)


@pytest.mark.parametrize("workers", [1, 2])
def test_windows_with_a_buffer_lose_little_accuracy(noisy, workers):
    circuit, settings = (
        generated("memory", distance=5, rounds=43, error=0.005),
        {"decoder.workers": workers},
    )
    whole, buffered, bare = (
        run(noisy, circuit, 8000, window=window, settings=settings).logical_errors
        for window in (None, (5, 5), (5, 0))
    )
    assert buffered <= 1.05 * whole
    assert bare > 1.5 * whole


def test_windows_work_across_waits(noisy):
    circuit = generated("teleport-s", error=0.003)
    settings = {"decoder.job_ns": 0, "decoder.event_ns": 100}
    whole, windowed = (
        run(noisy, circuit, 8000, window=w, settings=settings) for w in (None, (3, 3))
    )
    assert windowed.logical_error_interval[0] < whole.logical_error_interval[1] < 0.2


def test_measured_time_is_charged_and_said_not_to_replay(noisy):
    result = run(noisy, generated("memory", error=0.01), 50, measured_time=1000)
    assert result.measured_time == 1000
    assert result.reaction_ns["min"] > 100_000  # no Python call returns within 100 ns
    assert result.reaction_ns["min"] < result.reaction_ns["max"]


@pytest.mark.parametrize(
    ("link", "line", "outcome"),
    [
        ("decoder", {"message": 1, "action": "drop"}, "round out of turn"),
        ("decoder", {"message": 1, "action": "corrupt", "bit": 3}, "round out of turn"),
        ("decoder", {"message": 1, "action": "duplicate"}, "nothing"),
        ("decoder", {"message": 8, "action": "drop"}, "the link into decoder lost"),
        ("decoder", {"message": 8, "action": "duplicate"}, "nothing"),
        ("decoder", {"message": 8, "action": "delay", "delay_ns": 11_000}, "longer"),
        ("verdicts", {"message": 0, "action": "drop"}, "the link out of the decoder lost"),
        ("verdicts", {"message": 0, "action": "duplicate"}, "nothing"),
        ("verdicts", {"message": 0, "action": "reorder"}, "longer"),
        ("verdicts", {"message": 0, "action": "corrupt"}, "error"),
    ],
)
def test_a_fault_on_the_decoders_links_has_its_consequence(ideal, link, line, outcome):
    circuit = generated("feed-forward", steps=2)
    result = run(ideal, circuit, 3, settings={f"faults.links.{link}.script": [line | {"shot": 1}]})
    assert result.logical_errors == (outcome == "error")
    assert result.failed == (outcome not in ("nothing", "longer", "error"))
    assert (result.waits[0]["rounds"] > 7) == (outcome == "longer")
    assert not result.failed or outcome in result.failures[0]["reason"]
