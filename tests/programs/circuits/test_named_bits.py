"""Named bits, and the tags retry=, while= and discard=: what they mean, and what they cost."""

import json
import math

import numpy as np
import pytest
import stim

import qecloop
from emulator.common.errors import InputError, RunError
from emulator.runtime.peers.session import Session
from tests.programs.circuits.plain_loop import RandomBitProgram
from tests.programs.circuits.support import NO_DECAY, run
from tests.support import assert_near, cli_json

GATE_NS, READOUT_NS, RESET_NS, LOOP_NS, STORE_NS, STEP_NS = 30, 880, 160, 400, 50, 10 / 3
REC = """
X_ERROR(0.1) 0 1 2
CX 0 3 1 4
CX 1 3 2 4
M[into=top,bottom] 3 4
X[if=top&!bottom] 0
X[if=top&bottom] 1
X[if=!top&bottom] 2
TICK
M[into=first,second,third] 0 1 2
OBSERVABLE_INCLUDE(0) rec[-1]
"""
COIN = "R 0\nH 0\nM[into=a] 0"


def shots_with(result, **values):
    table = result.records["bits"]
    chosen = [table[:, result.bits.index(name)] == value for name, value in values.items()]
    return int(np.all(chosen, axis=0).sum())


def test_the_rec_cycle_has_the_codes_error_rate_and_waits_only_for_the_ring(noisy):
    result = run(noisy, REC, 40_000, settings=NO_DECAY, records=True)
    assert not result.warnings
    assert_near(shots_with(result, first=1) / 40_000, 3 * 0.1**2 - 2 * 0.1**3, 40_000)
    assert result.logical_errors == shots_with(result, first=1)
    assert {key[2:] for key in result.counts} == {"000", "111"}
    assert result.loop_latency_ns["min"] == result.loop_latency_ns["max"] == LOOP_NS
    slow = run(noisy, REC, 10, settings={"decoder.job_ns": 10**6})
    far = run(noisy, REC, 10, settings={"latency.link_ns": 1210})
    assert slow.duration_ns == result.duration_ns
    assert far.loop_latency_ns["max"] == LOOP_NS + 1000


def test_a_condition_waits_for_its_own_bits_and_for_nothing_later(ideal):
    def duration(text):
        return run(ideal, f"M[into=a] 0\nTICK\n{text}\nTICK\nM 3", 4).duration_ns

    assert duration("X[if=a] 2") - duration("X 2") == pytest.approx(LOOP_NS)
    assert duration("X[if=(a^a|!a)&a] 2") == duration("X[if=a] 2")
    later = "M[into=b] 1\nTICK\n"
    assert duration(later + "X[if=a] 2") == duration(later + "X 2")
    assert duration(later + "X[if=a^b] 2") - duration(later + "X 2") == pytest.approx(LOOP_NS)
    # The layer writes the bit again before the gate is played, and the gate needs the old value.
    rewritten = "H 2\nX{} 2\nM[into=a] 1"
    stall = duration(rewritten.format("[if=a]")) - duration(rewritten.format(""))
    assert stall == pytest.approx(LOOP_NS - GATE_NS)


def test_a_bit_does_not_wait_for_a_verdict_that_the_processor_is_waiting_for(ideal):
    text = (
        "M 0\nOBSERVABLE_INCLUDE(0) rec[-1]\nDETECTOR[if=L0] rec[-1]\nM[into=a] 1\nX[if={}] 2\nM 2"
    )
    alone, mixed = (run(ideal, text.format(condition), 4) for condition in ("a", "a^L0"))
    assert alone.duration_ns < 3 * READOUT_NS + LOOP_NS + 2 * GATE_NS
    assert mixed.duration_ns > 6500


@pytest.mark.parametrize("feedback", ["X[if=a] 2", "REPEAT[if=a] 1 {\nX 2\n}"])
def test_qubits_decay_while_they_stall_for_a_bit(noisy, feedback):
    text = f"X_ERROR(0) 0\nM[into=a] 0\nTICK\n{feedback}\nTICK\nM[into=b] 1"
    settings = {"every_qubit.t1_us": 1, "every_qubit.t2_us": 1}
    result = run(noisy, text, 20_000, noise="circuit", settings=settings)
    assert not result.warnings
    assert_near(result.counts["01"] / 20_000, -math.expm1(-LOOP_NS / 1000) / 2, 20_000)


def test_a_fair_coin_takes_the_calculated_attempts_and_a_waiting_qubit_decays_by_them(noisy):
    text = f"I 1\nREPEAT[retry=a] 4 {{\n{COIN}\n}}\nM[into=b] 1"
    settings = {"every_qubit.t1_us": math.inf, "qubits.q1.t1_us": 5, "qubits.q1.t2_us": 5}
    result = run(noisy, text, 40_000, noise="circuit", settings=settings, records=True)
    attempts, decayed = result.records["attempts"][:, 0], result.records["bits"][:, 1]
    assert_near(result.discarded / 40_000, 1 / 16, 40_000)
    attempt_ns = RESET_NS + GATE_NS + READOUT_NS + LOOP_NS + STORE_NS + STEP_NS
    for count in range(1, 5):
        own = attempts == count
        assert_near(own.mean(), 2.0**-count, 40_000)
        assert result.records["retry_ns"][own] == pytest.approx(count * attempt_ns)
        assert_near(decayed[own].mean(), -math.expm1(-count * attempt_ns / 5000) / 2, own.sum())


@pytest.mark.parametrize(
    ("text", "counts"),
    [
        ("X 1\nM[into=a] 0 1", {"1": 8}),
        ("X 0\nM[into=a] 0 1", {"0": 8}),
        ("X 0 3\nM[into=a,b] 0 1\nM[into=a,b] 2 3", {"01": 8}),
        ("X[if=!a] 0\nM[into=a] 0", {"1": 8}),
        ("MPAD[into=a] 1\nM[into=a,if=!a] 0", {"1": 8}),
        ("MPAD[into=a] 1\nREPEAT[if=!a] 1 {\nM[into=a] 0\n}", {"1": 8}),
        ("X 0\nM[into=a,if=!a] 0\nM[into=a,if=!a] 1", {"1": 8}),
        ("X 0 1\nM[into=b] 0\nM[into=a,if=b] 1\nM[into=a] 2", {"10": 8}),
        ("X 0\nREPEAT 101 {\nM[into=a] 0\nX[if=a] 0\nX[if=!a] 0\n}", {"1": 8}),
        ("MPAD[into=a] 1\nREPEAT 101 {\nX[if=a] 0\nM 1\n}\nM[into=b] 0", {"11": 8}),
        ("X 0\nREPEAT[retry=b] 3 {\nMR[into=b] 0\nMPAD[into=a,if=b] 1\n}", {"01": 8}),
    ],
)
def test_a_bit_keeps_the_last_result_that_was_written_to_it(ideal, text, counts):
    assert run(ideal, text, 8).counts == counts


def test_a_late_detector_reads_the_bit_as_it_is_where_the_detector_stands(noisy):
    text = "M(1) 0\nTICK\nX 1\nM[into=a] 1\nDETECTOR[if=a,postselect] rec[-2]"
    assert run(noisy, text, 8, settings=NO_DECAY).discarded == 8


def test_a_discard_ends_the_shot_even_within_a_retry(ideal):
    text = f"REPEAT[retry=b] 9 {{\n{COIN}\nTICK[discard=a]\nM[into=b] 1\n}}"
    result = run(ideal, text, 4000)
    assert_near(result.discarded / 4000, 0.5, 4000)
    assert (result.counts, result.failed) == ({"00": result.completed}, 0)


def test_a_while_loop_fails_past_its_limit_and_pads_the_record(ideal):
    result = run(ideal, f"REPEAT[while=!a] 3 {{\n{COIN}\n}}\nMPAD 1", 4000, records=True)
    assert_near(result.failed / 4000, 1 / 8, 4000)
    assert "a while loop passed its limit" in result.failures[0]["reason"]
    rows = result.records["measurements"][result.records["completed"], 0]
    assert set(rows.tolist()) == {0b1001, 0b1010, 0b1100}
    assert result.counts == {"1": result.completed}


def test_link_faults_strike_named_bits(noisy):
    text = "X 0\nM[into=a] 0\nX[if=a] 1\nM[into=b] 1"
    options = {"shots": 4000, "noise": "circuit"}
    lossy = run(noisy, text, settings=NO_DECAY | {"faults.links.APS1.drop": 0.1}, **options)
    assert any("a word in its input queue" in failure["reason"] for failure in lossy.failures)
    damaged = run(noisy, text, settings=NO_DECAY | {"faults.links.APS1.corrupt": 0.3}, **options)
    assert damaged.counts["10"] > 0
    late = run(noisy, text, settings={"faults.links.APS1.delay_ns": 500}, **options)
    assert late.loop_latency_ns["min"] == LOOP_NS + 500


def test_a_link_that_is_too_slow_for_the_bits_does_not_keep_up(noisy):
    text = "REPEAT 30 {\nM[into=a] 0\nX[if=a] 0\nTICK\n}"
    result = run(noisy, text, 4)
    assert result.round_ns == pytest.approx(READOUT_NS + LOOP_NS + GATE_NS)
    assert result.keeps_up is True
    # A round tells the decoder its bit and its end: 128 bits in 1,310 ns.
    for rate, keeps_up in ((110, True), (90, False)):
        slow = run(noisy, text, 4, settings={"faults.links.decoder.rate_mbps": rate})
        assert slow.keeps_up is keeps_up


def test_counts_need_no_records_and_survive_a_resumed_run(noisy, tmp_path):
    whole = run(noisy, REC, 3000, records=True)
    assert sum(whole.counts.values()) == 3000
    assert whole.counts["00000"] == int((whole.records["bits"] == 0).all(axis=1).sum())
    assert run(noisy, REC, 3000, batch=77).counts == whole.counts

    def stop(done, _):
        if done >= 1000:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(noisy, REC, 3000, batch=500, out=tmp_path / "run.npz", progress=stop)
    assert run(noisy, REC, 3000, out=tmp_path / "run.npz", resume=True).counts == whole.counts
    with np.load(tmp_path / "run.npz") as saved:
        np.testing.assert_array_equal(saved["bits"], whole.records["bits"])


def test_a_recording_is_replayed_through_the_same_branches(noisy, tmp_path):
    text = (
        f"REPEAT[retry=a] 30 {{\n{COIN}\n}}\nH 1\nM[into=b] 1\nREPEAT[if=b] 1 {{\nM[into=c] 1\n}}"
    )
    first = run(noisy, text, 200, out=tmp_path / "shots.npz")
    again = run(noisy, text, 200, seed=2, replay=tmp_path / "shots.npz")
    assert (again.counts, again.retries) == (first.counts, first.retries)


@pytest.mark.parametrize("seed", range(3))
def test_an_outside_processor_and_a_board_follow_the_bits(noisy, tmp_path, seed):
    (file := tmp_path / "bits.stim").write_text(RandomBitProgram(seed).text)
    options = {"shots": 20, "seed": 1, "records": True}
    own = noisy.circuit(file, **options)
    with (
        qecloop.serve("processor") as processor,
        qecloop.serve("decoder", file) as board,
        qecloop.Rack(backend="local", external={"TDM": processor, "decoder": board}) as rack,
    ):
        behind = rack.circuit(file, **options)
    for name in ("observables", "bits", "measurements", "detections", "completed"):
        np.testing.assert_array_equal(behind.records[name], own.records[name])


def test_a_boards_vectors_follow_gates_on_bits(tmp_path):
    """The bit decides which of two qubits a fault reaches, and so which graph explains it."""
    text = (
        "H 4\nM[into=a] 4\nX_ERROR(0.2) 0\nCX[if=a] 0 1\nCX[if=!a] 0 2\nX_ERROR(0.01) 3\nM 0 1 2\n"
    )
    text += "DETECTOR rec[-1]\nDETECTOR rec[-2]\nOBSERVABLE_INCLUDE(0) rec[-3]"
    circuit = stim.Circuit(text)
    qecloop.graph(circuit, vectors=60).write(tmp_path)
    assert len(json.loads((tmp_path / "vectors.json").read_text())["shots"]) == 60
    with qecloop.serve("decoder", circuit) as address:
        report = qecloop.conform("decoder", circuit, connect=address, effort=0, only=["B9", "B10"])
    assert {case.status for case in report.cases} == {"passed"}


def test_a_trace_names_the_bits(tmp_path):
    (tmp_path / "rec.stim").write_text(REC)
    cli_json("circuit", tmp_path / "rec.stim", "--trace", tmp_path / "t.json", "--backend", "local")
    names = {
        event["name"] for event in json.loads((tmp_path / "t.json").read_text())["traceEvents"]
    }
    assert any("bit bottom = " in name for name in names)
    assert "wait input word" in names


def test_pauli_targets_are_scored_behind_a_gate_on_a_bit(noisy):
    text = "X 0\nM[into=a] 0\nX[if=a] 1\nX_ERROR(0.2) 1 2\nM 1\nOBSERVABLE_INCLUDE(0) rec[-1] Z2"
    result = run(noisy, text, 4000, settings=NO_DECAY)
    assert_near(result.logical_error_rate, 2 * 0.2 * 0.8, 4000)


def test_a_processor_must_declare_that_it_has_bits(monkeypatch):
    hello = Session._hello
    monkeypatch.setattr(Session, "_hello", lambda *given: hello(*given) | {"bits": False})
    with (
        qecloop.serve("processor") as address,
        qecloop.Rack(backend="local", external={"TDM": address}) as rack,
        pytest.raises(RunError, match=r"does not declare `bits`.*W16 to W19"),
    ):
        run(rack, REC, 4)


WAIT = "M 0\nOBSERVABLE_INCLUDE(0) rec[-1]\nREPEAT[until=L0] 1 {{\n{}\n}}"


@pytest.mark.parametrize(
    ("text", "line", "problem"),
    [
        (
            "M[into=flag] 0\nX[if=falg] 0",
            2,
            "no measurement writes the bit falg; did you mean flag",
        ),
        ("X[if=a] 0", 1, r"write it as in M\[into=a\]"),
        ("M[into=A] 0", 1, "'A' cannot name a bit"),
        ("M[into=a,b] 0 1 2", 1, "2 names for 3 results"),
        ("X[into=a] 0", 1, "an instruction that gives results"),
        ("M[into=a] 0\nX[discard=a] 0", 2, r"TICK\[discard"),
        ("REPEAT[while=a,retry] 2 {\nM[into=a] 0\n}", 1, "cannot also wait or retry"),
        ("H 0\nREPEAT 1000000000 {\nM[into=a] 0\n}", 2, "unrolled"),
        ("H 0\nREPEAT 100001 {\nM[into=a] 0\n}", 2, "named bits 100,000 times"),
        ("REPEAT[while=a] 30000 {\nM[into=a] 0\n}", 1, "100,000 sections"),
        (WAIT.format("X[if=a] 0\nM[into=a] 0"), 4, "from an earlier pass"),
        (WAIT.format("M[into=a] 0\nH[if=a] 0"), 5, "only its Pauli gates"),
        (WAIT.format("M[into=b] 1\nM[into=a,if=L0] 0"), 5, "not in yet"),
        ("M[into=b] 1\n" + WAIT.format("REPEAT[while=b] 2 {\nM 0\n}"), 5, "hold a while loop"),
    ],
)
def test_a_wrong_use_of_bits_is_refused_with_its_line(ideal, tmp_path, text, line, problem):
    (tmp_path / "wrong.stim").write_text(text)
    with pytest.raises(InputError, match=f"line {line}: .*{problem}"):
        ideal.circuit(tmp_path / "wrong.stim")
