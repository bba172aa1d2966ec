"""Conditions, joint waits, asking ahead, post-selection, retries, gaps and lattice surgery."""

import math
from pathlib import Path

import numpy as np
import pymatching
import pytest
import sinter
import stim

import qecloop
from emulator.common.errors import InputError, RunError
from tests.programs.circuits.support import NO_DECAY, bits, generated, run
from tests.support import SIGMAS, cli, cli_json

QUAD_NS = 10 / 3
LOOP_NS, ORDER_NS, REACTION_NS = 400, 450, 6950  # from a readout's end to a pulse
COINS = "H 0 1 2\nM 0 1 2\n" + "".join(f"OBSERVABLE_INCLUDE({k}) rec[{k - 3}]\n" for k in range(3))
ROUND = "{\nMR 9\n}\n"
FAULTS = {f"faults.{each}": 0.002 for each in ("drop", "duplicate", "reorder", "corrupt")}


def memory(distance=5, error=0.005, **options):
    return generated("memory", distance=distance, error=error, **options)


def retry(chance, attempts, before="", after=""):
    body = f"R 0\nX_ERROR({chance}) 0\nM 0\nDETECTOR[postselect] rec[-1]\n"
    return f"{before}REPEAT[retry] {attempts} {{\n{body}}}\n{after}"


def prepared_until_quiet(distance=3, error=0.004, attempts=5):
    """A patch is prepared until its first two rounds are quiet, and then decides a block."""
    flat = memory(distance, error, rounds=5).flattened()
    readouts = [n for n, each in enumerate(flat) if each.name == "MR"]
    end = next(n for n in range(readouts[1], len(flat)) if flat[n].name == "TICK")
    body = str(flat[:end]).replace("DETECTOR", "DETECTOR[postselect]")
    hand_on = (
        "R 90 91\nTICK[ask=L0]\n"
        "REPEAT[until=L0] 1 {\nX_ERROR(0.001) 91\nMR 91\nDETECTOR rec[-1]\n}\n"
        "REPEAT[if=!L0] 3 {\nX 90\nX_ERROR(0.01) 91\nMR 91\nDETECTOR rec[-1]\n}\n"
        "M 90\nOBSERVABLE_INCLUDE(1) rec[-1]"
    )
    return f"REPEAT[retry] {attempts} {{\n{body}\n}}\n{flat[end:]}\n{hand_on}"


def assert_near(count, shots, chance):
    assert abs(count - shots * chance) <= SIGMAS * math.sqrt(shots * chance * (1 - chance))


@pytest.mark.parametrize(
    ("condition", "value"),
    [
        ("L0|L1&L2", lambda a, b, c: a | (b & c)),
        ("L0^L1&L2", lambda a, b, c: a ^ (b & c)),
        ("L0|L1^L2", lambda a, b, c: a | (b ^ c)),
        ("!L0&L1", lambda a, b, c: (1 - a) & b),
        (" !( L0 | L1 ) ^ !!L2", lambda a, b, c: (1 - (a | b)) ^ c),
    ],
)
def test_a_condition_has_cs_precedence_and_a_detector_may_depend_on_it(ideal, condition, value):
    text = f"{COINS}X[if={condition}] 3\nM 3\nDETECTOR rec[-1]"
    result = run(ideal, text, 200, records=True)
    *coins, played = bits(result, "measurements").T
    assert (played == value(*coins)).all()
    assert 0 < played.sum() < 200
    assert not bits(result, "detections").any()


def test_a_detector_that_is_random_on_one_branch_of_a_million_is_refused(ideal):
    coins = "".join(f"H 0\nMR 0\nOBSERVABLE_INCLUDE({k}) rec[-1]\n" for k in range(20))
    rare = "&".join(f"{'!' * (k != 7)}L{k}" for k in range(20))
    with pytest.raises(
        InputError, match="line 63: this detector is random without noise, with L7 = 1"
    ):
        run(ideal, f"{coins}H[if={rare}] 1\nM 1\nDETECTOR rec[-1]")


def test_a_hundred_decisions_are_followed_with_no_regard_to_their_paths(ideal):
    step = (
        "H 0\nMR 0\nOBSERVABLE_INCLUDE({0}) rec[-1]\nREPEAT[if=L{0}] 1 {{\nH 1\nM 2\nZ 1\nH 1\n}}\n"
    )
    text = "".join(step.format(k) for k in range(100)) + "M 1\nDETECTOR rec[-1]"
    result = run(ideal, text, 100, records=True)
    results = bits(result, "measurements")
    assert len(np.unique(results, axis=0)) == 100
    assert (results[:, :-1:2].sum(axis=1) % 2 == results[:, -1]).all()
    assert not bits(result, "detections").any()


def test_a_skipped_block_takes_one_clock_step_and_no_round(ideal):
    text = "M 0\nOBSERVABLE_INCLUDE(0) rec[-1]\nREPEAT[if=L0] 50 {\nM 1\n}\nM 0"
    result = run(ideal, text, 2, records=True)
    assert result.round_ns == pytest.approx(REACTION_NS + QUAD_NS + 880)
    assert result.records["measurement_count"].tolist() == [52, 52]


def test_a_readout_whose_basis_a_verdict_chooses_is_decoded(noisy):
    """Three qubits hold a 0, which is random in the basis that a wrong verdict would choose."""
    checks = "DETECTOR[if=!L0] rec[-1] rec[-2]\nDETECTOR[if=!L0] rec[-2] rec[-3]\n"
    text = (
        "M 3\nOBSERVABLE_INCLUDE(0) rec[-1]\nX_ERROR(0.1) 0 1 2\nMX[if=L0] 0 1 2\nM[if=!L0] 0 1 2\n"
        f"{checks}OBSERVABLE_INCLUDE(1) rec[-1] rec[-4]"
    )
    result = run(noisy, text, 10_000, settings=NO_DECAY)
    assert_near(result.logical_errors, 10_000, 3 * 0.1**2 * 0.9 + 0.1**3)
    assert not result.warnings


def test_a_stopped_run_of_a_program_resumes(noisy, tmp_path):
    def stop(done, _):
        if done >= 100:
            raise KeyboardInterrupt

    text = prepared_until_quiet(attempts=2)
    options = {"settings": {"decoder.min_gap_db": 5}, "batch": 50}
    whole = run(noisy, text, 300, records=True, **options)
    with pytest.raises(KeyboardInterrupt):
        run(noisy, text, 300, out=tmp_path / "run.npz", progress=stop, **options)
    resumed = run(noisy, text, 300, out=tmp_path / "run.npz", resume=True, **options)
    assert (resumed.digest, resumed.retries) == (whole.digest, whole.retries)
    with np.load(tmp_path / "run.npz") as saved:
        for name in ("gaps_db", "discarded", "attempts", "detections"):
            np.testing.assert_array_equal(saved[name], whole.records[name])


def test_joint_verdicts_cost_one_wait_and_one_job(ideal):
    joint = run(ideal, f"{COINS}REPEAT[until=L0,L1,L2] 1 {ROUND}", 5)
    apart = run(ideal, COINS + "".join(f"REPEAT[until=L{k}] 1 {ROUND}" for k in range(3)), 5)
    assert joint.waits == [apart.waits[0] | {"observables": [0, 1, 2]}]
    assert len(apart.waits) == 3


@pytest.mark.parametrize("rounds", [3, 20])
def test_a_later_tag_waits_only_for_what_is_still_out(ideal, rounds):
    text = (
        f"M 0\nOBSERVABLE_INCLUDE(0) rec[-1]\nTICK[ask=L0]\nREPEAT {rounds} {ROUND}X[if=L0] 1\nM 1"
    )
    span = run(ideal, text, 2).round_ns * (rounds + 1)
    assert span == pytest.approx(max(REACTION_NS, 880 * rounds) + 30 + 880)


@pytest.mark.parametrize("rule", ["tagged", "all", "4th-coord"])
def test_discards_and_errors_are_sinters_on_the_same_shots(noisy, rule):
    circuit = stim.Circuit()
    for each in memory(3, 0.004).flattened():
        place = each.gate_args_copy()
        is_chosen = each.name == "DETECTOR" and place[2] == 1
        circuit += stim.Circuit(
            str(each)
            .replace(")", ", 1)")
            .replace("(", "[postselect](" if rule == "tagged" else "(")
            if is_chosen
            else str(each)
        )
    shots = circuit.compile_sampler(seed=2).sample(3000)
    events, flips = circuit.compile_m2d_converter().convert(
        measurements=shots, separate_observables=True, bit_packed=True
    )
    mask = sinter.post_selection_mask_from_4th_coord(circuit) | 255 * (rule == "all")
    is_discarded = (events & mask).any(axis=1)
    dem = circuit.detector_error_model(decompose_errors=True)
    predicted = sinter.predict_observables_bit_packed(
        dem=dem, dets_bit_packed=events, decoder="pymatching"
    )
    errors = ((predicted != flips).any(axis=1) & ~is_discarded).sum()
    result = run(noisy, circuit, None, replay=shots, postselect=rule, records=True)
    assert (result.records["discarded"] == is_discarded).all()
    assert (result.failed, result.completed + result.discarded) == (0, 3000)
    row = result.to_sinter()
    assert (row.discards, row.errors) == (is_discarded.sum(), errors)
    assert row.discards > 300


def test_attempts_their_time_and_their_decay_equal_the_calculation(noisy):
    shots, chance, most, t1_ns = 40_000, 0.4, 3, 20_000
    text = retry(chance, most, "R 1\n", "M 1\nOBSERVABLE_INCLUDE(0) rec[-1]")
    result = run(noisy, text, shots, settings={"every_qubit.t1_us": t1_ns / 1000}, decoder="none")
    assert_near(result.discarded, shots, chance**most)
    shares = np.array([chance**n * (1 - chance) for n in range(most)]) / (1 - chance**most)
    counts, each_ns = np.arange(1, most + 1), 160 + 880 + ORDER_NS + QUAD_NS
    (found,) = result.retries
    spread = math.sqrt((shares @ counts**2 - (shares @ counts) ** 2) / result.completed)
    # The qubit that is tested decays in the stall too, but is reset before it counts.
    assert found["attempts"] == pytest.approx(shares @ counts, abs=SIGMAS * spread)
    assert found["ns"] == pytest.approx(found["attempts"] * each_ns)
    flipped = shares @ (-np.expm1(-counts * each_ns / t1_ns) / 2)
    assert_near(result.logical_errors, result.completed, flipped)


def test_a_failed_attempt_stays_in_the_record_and_leaves_the_observable(noisy, tmp_path):
    text = retry(0.5, 30).replace("}", "OBSERVABLE_INCLUDE(0) rec[-1]\n}")
    result = run(noisy, text, 500, records=True, settings=NO_DECAY, out=tmp_path / "run.npz")
    attempts = result.records["attempts"][:, 0]
    assert (result.completed, result.logical_errors) == (500, 0)
    assert (bits(result, "measurements").sum(axis=1) == attempts - 1).all()
    assert (result.records["measurement_count"] == attempts).all()
    again = run(noisy, text, None, replay=tmp_path / "run.npz", settings=NO_DECAY)
    assert again.digest == result.digest


def forced_gaps(circuit, events):
    """Stim's surface code has its observable on the boundary, so it can be made a detector."""
    dem = str(circuit.detector_error_model(decompose_errors=True).flattened())
    matching = pymatching.Matching(
        stim.DetectorErrorModel(dem.replace("L0", f"D{events.shape[1]}"))
    )
    zero, one = (
        matching.decode_batch(
            np.pad(events, ((0, 0), (0, 1)), constant_values=n), return_weights=True
        )[1]
        for n in (0, 1)
    )
    return abs(zero - one) * 10 / np.log(10)


def test_gaps_are_those_of_matching_forced_each_way_and_the_smallest_hold_the_errors(noisy):
    circuit, shots = memory(), 20_000
    result = run(noisy, circuit, shots, records=True, settings={"decoder.min_gap_db": 0})
    gaps, wrong = result.records["gaps_db"][:, 0], result.records["logical_error"]
    assert gaps == pytest.approx(forced_gaps(circuit, bits(result, "detections")), abs=1e-3)
    assert_near(wrong.sum(), shots, 0.014)
    least = float(np.quantile(gaps, 0.1))
    strict = run(noisy, circuit, shots, settings={"decoder.min_gap_db": least})
    assert strict.discarded == (gaps < least).sum()
    assert strict.logical_errors == wrong[gaps >= least].sum()
    assert_near(strict.logical_errors, strict.completed, 0.0015)


def test_a_gap_does_not_depend_on_where_the_observable_lies(noisy):
    rounds = "R 0 1 2 3 4\nX_ERROR(0.1) 0 1\nX_ERROR(0.2) 2 3 4\nM 0 1 2 3 4\n"
    checks = "".join(f"DETECTOR rec[-{k}] rec[-{k + 1}]\n" for k in range(1, 5))
    result = run(
        noisy,
        f"{rounds}{checks}OBSERVABLE_INCLUDE(0) rec[-3]",
        500,
        records=True,
        settings={"decoder.min_gap_db": 0},
    )
    weights = 10 * np.log10([9, 9, 4, 4, 4])
    wanted = abs((1 - 2 * bits(result, "measurements").astype(int)) @ weights)
    assert result.records["gaps_db"][:, 0] == pytest.approx(wanted, abs=1e-3)


class Doubting(qecloop.StreamDecoder, qecloop.Stream):
    """Doubts every verdict of its first two requests, and notes the rounds that it gets."""

    def __init__(self, has_gaps=True):
        self.has_gaps, self.rounds = has_gaps, {}

    def begin(self, shots):
        return self

    def add_round(self, rows, events, round):
        assert not round.detectors or round.faults.num_detectors >= round.detectors.stop
        for shot in round.request.shots:
            self.rounds.setdefault(shot, []).append(round.number)

    def answer(self, rows, request):
        gaps = np.full(len(rows), 3.0 if request.number < 2 else 30.0) if self.has_gaps else None
        return qecloop.Answer(np.zeros((len(rows), request.observables), bool), gaps_db=gaps)


def test_a_streams_doubtful_verdict_orders_another_attempt(ideal):
    text = "REPEAT[retry] 4 {\nH 0\nM 0\nOBSERVABLE_INCLUDE(0) rec[-1]\nX[if=L0] 0\n}\nM 0"
    settings = {"decoder.min_gap_db": 10}
    result = run(ideal, text, 50, decoder=Doubting(), settings=settings, records=True)
    results = bits(result, "measurements")
    assert result.retries[0]["attempts"] == 3
    assert (result.records["observables"][:, 0] == results[:, 2]).all()
    assert not results[:, 3].any()
    assert (result.records["gaps_db"] == 30).all()
    assert (
        run(ideal, text.replace("] 4", "] 2"), 50, decoder=Doubting(), settings=settings).discarded
        == 50
    )
    with pytest.raises(RunError, match="answer must return an Answer with gaps_db"):
        run(ideal, text, 5, decoder=Doubting(False), settings=settings)


def test_a_stream_gets_each_round_of_a_shots_own_path_once(noisy):
    stream = Doubting()
    result = run(noisy, prepared_until_quiet(), 200, decoder=stream, records=True)
    records = result.records
    for shot in np.flatnonzero(records["completed"]):
        skipped = records["observables"][shot, 0]
        rounds = 2 * records["attempts"][shot, 0] + 3 + records["wait_rounds"][shot, 0]
        assert stream.rounds[shot] == [*range(rounds + 3 * (1 - skipped) + 1)]
    assert len({len(each) for each in stream.rounds.values()}) > 3


@pytest.mark.parametrize("window", [None, (2, 2)])
def test_matching_follows_retries_and_blocks(noisy, window):
    text, shots = prepared_until_quiet(attempts=8), 6000
    result = run(noisy, text, shots, window=window, settings=NO_DECAY)
    plain = memory(3, 0.004, rounds=5)
    events, flips = plain.compile_detector_sampler(seed=1).sample(
        100_000, separate_observables=True
    )
    kept = ~events[:, :12].any(axis=1)
    matching = pymatching.Matching(plain.detector_error_model(decompose_errors=True))
    wrong = (matching.decode_batch(events[kept]) != flips[kept]).mean()
    assert result.failed == 0
    assert_near(result.logical_errors, result.completed, wrong)
    assert result.retries[0]["attempts"] == pytest.approx(1 / kept.mean(), rel=0.05)


def test_link_faults_give_one_digest_at_any_batch_size(noisy):
    options = {"settings": FAULTS | {"decoder.event_ns": 300, "decoder.min_gap_db": 3}}
    first, second = (run(noisy, prepared_until_quiet(), 400, batch=n, **options) for n in (400, 37))
    assert (first.digest, first.failures) == (second.digest, second.failures)
    assert max(each["shots"] for each in first.failures) <= first.failed
    assert min(first.completed, first.failed, first.discarded) > 0


@pytest.mark.parametrize("ending", [".b8", ".01"])
def test_a_circuit_with_waits_is_replayed(noisy, tmp_path, ending):
    circuit, file = generated("feed-forward", steps=2, error=0.005), tmp_path / f"shots{ending}"
    first = run(noisy, circuit, 301, measurements=file)
    assert run(noisy, circuit, None, replay=file).digest == first.digest
    assert first.logical_errors


def test_a_recording_with_other_waits_is_never_taken_silently(noisy, tmp_path):
    text, file = f"{COINS}REPEAT[until=L0] 1 {ROUND}M 0", tmp_path / "shots.01"
    file.write_text("10101\n")
    once = run(noisy, text, None, replay=file)
    assert (once.completed, once.waits[0]["rounds"]) == (1, 1)
    assert any("one pass of each wait" in each["text"] for each in once.warnings)
    file.write_text("101001\n")
    assert "another count of results" in run(noisy, text, None, replay=file).failures[0]["reason"]


@pytest.mark.parametrize("state", ["00", "01", "10", "11", "++", "+-", "-+", "--"])
def test_the_cnot_has_its_truth_table_and_needs_its_corrections(ideal, state):
    circuit = generated("lattice-surgery", state=state)
    control, target = (int(each in "1-") for each in state)
    wanted = [control, control ^ target] if state[0] in "01" else [control ^ target, target]
    result = run(ideal, circuit, 200)
    assert (result.observables[2:], result.scored, result.warnings) == (wanted, [2, 3], [])
    if state in ("10", "+-"):
        bare = "\n".join(each for each in str(circuit).split("\n") if "[if=" not in each)
        assert_near(200 * run(ideal, bare, 200).observables[2 + (state == "10")], 200, 0.5)


@pytest.mark.parametrize("state", ["10", "+-"])
def test_the_cnot_improves_from_distance_3_to_5(noisy, state):
    small, large = (
        run(noisy, generated("lattice-surgery", distance=d, state=state), 8000).logical_errors
        for d in (3, 5)
    )
    assert small - large > SIGMAS * math.sqrt(small + large)


@pytest.mark.parametrize(
    ("lines", "problem"),
    [
        ("X[if=L0&] 0", "has its end where it needs a verdict"),
        ("X[if=L0&&L1] 0", "has '&' where it needs a verdict"),
        ("X[if=(L0] 0", "where it needs a )"),
        ("X[if=L0,L1] 0", "has ',' where it needs &"),
        ("X[if=" + "(" * 65 + "L0" + ")" * 65 + "] 0", "may nest 64 deep"),
        ("X[if=" + "L0^" * 1000 + "L0] 0", "may have 2,000 names and signs"),
        ("X[if=L0^L7] 0", "L7 is no observable so far"),
        ("TICK[ask=L7]", "L7 is no observable so far"),
        ("X[ask=L0] 0", "the tag must be as in"),
        ("OBSERVABLE_INCLUDE[if=L0](5) rec[-1]", "cannot have a condition"),
        ("REPEAT[until=L0^L1] 1 {\nM 0\n}", "is no verdict"),
        ("REPEAT[until=L0,L1] 1 { X[if=!L1] 0\nM 0\n}", "L1 is not in yet"),
        ("REPEAT[retry] 3 {\nM 0\n}", "this retry has nothing to test"),
        ("REPEAT[retry] 1001 {\nM 0\n}", "may make 1,000 attempts"),
    ],
)
def test_a_wrong_program_is_refused_with_its_line(tmp_path, lines, problem):
    (tmp_path / "wrong.stim").write_text(COINS + lines)
    done = cli("circuit", tmp_path / "wrong.stim", "--backend", "local")
    assert done.exit_code == 2
    assert "wrong.stim, line 6: " in done.stderr
    assert problem in done.stderr


def test_a_program_is_emitted_traced_swept_and_stressed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("p.stim").write_text(prepared_until_quiet().replace("if=!L0", "if=!L0|L0&!L0"))
    local = "--backend", "local", "--seed", 1
    first = cli_json("circuit", "p.stim", *local, "--shots", 300, "--trace", "trace.json")
    assert "RAM 959" in Path("trace.json").read_text()
    assert cli("circuit", "p.stim", "--emit", "programs").exit_code == 0
    assert "work out condition" in cli("disasm", "programs/circuit-TDM.aps2").stdout
    assert cli_json("play", "programs", *local, "--shots", 300)["digest"] == first["digest"]
    vary = "--vary", "postselect=tagged,all", "--shots", 300, "--out", "swept"
    tagged, every = cli_json("sweep", "p.stim", *local, *vary)["points"]
    assert tagged["discarded"] < every["discarded"]
    assert cli_json("stress", "--circuit", "p.stim", *local, "--scenarios", 8)["passed"] == 8
