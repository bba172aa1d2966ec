"""Leakage and its heralds against deltakit-stim, uneven readout, and bursts."""

import json
import math
import re
from random import Random

import deltakit_stim
import numpy as np
import pytest
import stim

import qecloop
from tests.programs.circuits.support import NO_DECAY, assert_same_shares, bits, generated, run
from tests.support import assert_near

QUIET = NO_DECAY | {
    "every_qubit.readout_error": 0,
    "every_qubit.gate_error": 0,
    "every_edge.error": 0,
}


def played(rack, tmp_path, text, shots=4000, **options):
    (file := tmp_path / "leaky.stim").write_text(text)
    return rack.circuit(file, shots=shots, seed=1, **options)


def leaky_memory(distance=3, rounds=3, leak=0.004):
    """Stim's surface code with leakage in each gate, and a herald of every qubit in each round."""
    circuit = generated("memory", distance=distance, rounds=rounds).flattened()
    qubits, lines, places = " ".join(map(str, circuit.get_final_qubit_coordinates())), [], []
    count, total = len(qubits.split()), 0

    def moved(look_back):
        return f"rec[{places[int(look_back[1])] - total}"

    for each in circuit:
        targets = " ".join(str(t.value) for t in each.targets_copy())
        if each.name == "MR":
            lines += [f"HERALD_LEAKAGE_EVENT(0.01) {qubits}", f"RL {qubits}"]
            lines += (f"DETECTOR rec[-{n}]" for n in range(count, 0, -1))
            total += count
        places.extend(range(total, total := total + each.num_measurements))
        lines.append(re.sub(r"rec\[(-\d+)", moved, str(each)))
        lines += [f"LEAKAGE({leak}) {targets}"] * (each.name == "CX")
    return "\n".join(lines)


@pytest.mark.parametrize("seed", range(8))
def test_random_circuits_agree_with_deltakit_stim(noisy, tmp_path, seed):
    random, lines = Random(seed), []
    one = ["H", "S", "LEAKAGE(0.15)", "LEAKAGE(0.3)", "RELAX(0.4)", "RL", "R", "X_ERROR(0.1)"]
    two = ["CX", "CY", "CZ", "SQRT_XX", "SQRT_XX_DAG", "CZ(0.3, 0.1, 0, 0)", "CNOT(0, 0.5, 0, 0)"]
    for reading in random.choices(["M", "MR", "MX", "HERALD_LEAKAGE_EVENT(0.2)"], k=4):
        for name in random.choices(one + two, k=6):
            lines.append(" ".join([name, *map(str, random.sample(range(3), 1 + (name in two)))]))
        lines += f"{reading} {random.randrange(3)}", "TICK"
    text = "\n".join(["R 0 1 2", *lines, "HERALD_LEAKAGE_EVENT 0 1", "M 0 2"])
    ours = bits(played(noisy, tmp_path, text, 30_000, records=True), "measurements")
    theirs = deltakit_stim.Circuit(text).compile_sampler(seed=seed).sample(30_000)
    every_record = (np.eye(256, dtype=bool)[each @ (1 << np.arange(8))] for each in (ours, theirs))
    assert_same_shares(*every_record)


def test_leakage_moves_to_the_partner(noisy, tmp_path):
    text = "LEAKAGE(1) 0\nCZ(0, 0, 0.3, 0) 0 1\nHERALD_LEAKAGE_EVENT 0 1\nM 2"
    heralds = bits(played(noisy, tmp_path, text, records=True), "measurements")[:, :2]
    assert (heralds.sum(axis=1) == 1).all()
    assert_near(heralds[:, 1].mean(), 0.3, 4000)


def test_detection_events_agree_with_deltakit_stim(noisy, tmp_path):
    ours = bits(played(noisy, tmp_path, leaky_memory(), 20_000, records=True), "detections")
    theirs = deltakit_stim.Circuit(leaky_memory()).compile_detector_sampler(seed=1).sample(20_000)
    assert_same_shares(
        *(np.hstack([e, e & np.roll(e, 1, 1), e & np.roll(e, 9, 1)]) for e in (ours, theirs))
    )


@pytest.mark.parametrize("window", [None, (2, 2)])
def test_heralds_cut_the_errors(noisy, tmp_path, window):
    plain, heralded = (
        played(noisy, tmp_path, leaky_memory(3, 5, 0.002), 20_000, decoder=name, window=window)
        for name in ("pymatching", "pymatching-heralded")
    )
    assert (plain.completed, heralded.completed, heralded.warnings) == (20_000, 20_000, [])
    assert heralded.logical_error_interval[1] < plain.logical_error_interval[0]


def test_plain_matching_knows_the_errors_that_leaks_cause(noisy, tmp_path):
    """A leak flips its qubit half the time, and the code corrects one flip of three."""
    text = "LEAKAGE(0.2) 0 1 2\nM 0 1 2\nDETECTOR rec[-1] rec[-2]\nDETECTOR rec[-2] rec[-3]"
    result = played(noisy, tmp_path, f"{text}\nOBSERVABLE_INCLUDE(0) rec[-1]", 20_000)
    assert result.failed == 0
    assert_near(result.logical_error_rate, 3 * 0.1**2 - 2 * 0.1**3, 20_000)


@pytest.mark.parametrize("gate", ["XCZ 1 0", "YCY 0 1", "ISWAP 1 0", "SPP Y1*X2*Z0", "SQRT_ZZ 0 1"])
def test_a_leaked_qubit_spoils_its_partner_in_any_gate(noisy, tmp_path, gate):
    undone = stim.Circuit(gate).inverse()
    text = f"LEAKAGE(1) 0\nR 0\nLEAKAGE(0) 0\n{gate}\n{undone}\nM 1"
    assert not bits(played(noisy, tmp_path, text, records=True), "measurements").any()
    leaked = played(noisy, tmp_path, text.replace("LEAKAGE(0)", "LEAKAGE(1)"), records=True)
    assert_near(bits(leaked, "measurements").mean(), 0.5, 4000)


@pytest.mark.parametrize(
    "gate", ["CZ(0.2, 0, 0.5, 1) 0 1", "CZ(0, 0.2, 1, 0.5) 1 0", "XCZ(0, 0.2, 1, 0.5) 1 0"]
)
def test_leakage_spreads_and_moves_alike_whichever_qubit_is_written_first(noisy, tmp_path, gate):
    text = f"LEAKAGE(1) 0\n{gate}\nHERALD_LEAKAGE_EVENT 0 1\nM 2"
    heralds = bits(played(noisy, tmp_path, text, records=True), "measurements")[:, :2]
    assert_near(heralds.mean(axis=0), [1 - 0.8 * 0.5, 0.2 + 0.8 * 0.5], 4000)


@pytest.mark.parametrize("window", [None, (1, 1)])
def test_an_erased_repetition_code_fails_only_if_all_of_it_is(noisy, window):
    heralds = "DETECTOR rec[-1]\nDETECTOR rec[-2]\nDETECTOR rec[-3]"
    text = f"""R 0 1 2\nMZZ 0 1 1 2\nTICK\nHERALDED_ERASE(0.4) 0 1 2\n{heralds}\nM 3\nTICK
    MZZ 0 1 1 2\nDETECTOR rec[-1]\nDETECTOR rec[-2]\nTICK\nM 3\nTICK\nM 0
    OBSERVABLE_INCLUDE(0) rec[-1]"""
    result = run(noisy, text, 20_000, decoder="pymatching-heralded", window=window)
    assert_near(result.logical_error_rate, 0.4**3 / 2, 20_000)


def test_heralds_reach_a_stream_with_their_round_and_take_bandwidth(noisy, tmp_path):
    class Counting(qecloop.StreamDecoder, qecloop.Stream):
        def begin(self, shots):
            return self

        def add_round(self, rows, events, round):
            seen.append((len(round.heralds), int(events[:, round.heralds].sum())))

        def answer(self, rows, request):
            return np.zeros((len(rows), 1), bool)

    seen = []
    result = played(noisy, tmp_path, leaky_memory(5, 2), 10, decoder=Counting(), records=True)
    fired = bits(result, "measurements")[:, :146].reshape(10, 2, 73)[:, :, :49].sum(axis=(0, 2))
    assert seen == [(49, fired[0]), (49, fired[1])]
    plain = run(noisy, generated("memory", distance=5, rounds=2), 10)
    assert result.messages["links"]["decoder"]["sent"] > plain.messages["links"]["decoder"]["sent"]


def test_the_rack_leaks_in_gates_and_relaxes_in_time(noisy, tmp_path):
    """The first heralds follow the gate at once, and the last follows a stall for a verdict."""
    text = """CZ 0 1\nHERALD_LEAKAGE_EVENT 0 1\nTICK\nM 2\nOBSERVABLE_INCLUDE(0) rec[-1]
    I[if=L0] 2\nTICK\nHERALD_LEAKAGE_EVENT 0\nM 2"""
    settings = QUIET | {"edges.q0-q1.leakage": 0.5, "qubits.q0.leakage_t1_us": 10}
    result = played(noisy, tmp_path, text, 20_000, noise="rack", settings=settings, records=True)
    kept = math.exp(-(result.duration_ns - 880) / 10_000)
    assert 0.3 < kept < 0.6
    assert_near(
        bits(result, "measurements").mean(axis=0)[[0, 1, 3]], [0.5, 0.5, 0.5 * kept], 20_000
    )


def test_a_readout_errs_by_the_real_state(noisy):
    settings = QUIET | {"every_qubit.readout_error": 0.02, "every_qubit.readout_error_1": 0.2}
    text = "X 1 2\nH 3\nM 0 1 !2 3 3"
    results = bits(run(noisy, text, 20_000, settings=settings, records=True), "measurements")
    assert_near(results.mean(axis=0), [0.02, 0.8, 0.2, 0.41, 0.41], 20_000)
    assert_near((results[:, 3] & results[:, 4]).mean(), (0.02**2 + 0.8**2) / 2, 20_000)


def test_leakage_goes_with_t_gates_waits_and_any_batch(noisy):
    circuit, settings = generated("teleport-t", rounds=1, steps=1), {"every_edge.leakage": 0.02}
    runs = [run(noisy, circuit, 200, noise="rack", settings=settings, batch=n) for n in (200, 77)]
    assert runs[0].digest == runs[1].digest
    assert (
        runs[0].detection_fraction > 1.5 * run(noisy, circuit, 200, noise="rack").detection_fraction
    )


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("CZ(0.1) 0 1", "four probabilities"),
        ("CZ(2, 0, 0, 0) 0 1", "four probabilities"),
        ("LEAKAGE 0", "LEAKAGE"),
        ("RELAX(1.5) 0", "RELAX"),
        ("HERALD_LEAKAGE_EVENT !0", "inverted"),
        ("T(0.1) 0", "Gate T "),
        ("LEAKAG(0.1) 0", "did you mean LEAKAGE"),
    ],
)
def test_a_wrong_instruction_is_refused_in_its_own_name(noisy, tmp_path, line, words):
    with pytest.raises(qecloop.InputError, match=f"line 2: .*{words}"):
        played(noisy, tmp_path, f"M 0\n{line}")


def test_a_burst_strikes_its_qubits_after_its_rounds_in_its_shots(noisy):
    burst = {"qubits": [1], "from_round": 1, "to_round": 3, "error": 0.3, "chance": 0.25}
    text = "REPEAT 5 {\nMR 0 1\nX_ERROR(0.01) 0\n}"
    result = run(noisy, text, 20_000, settings={"bursts": [burst]}, records=True)
    results, struck = bits(result, "measurements"), result.records["bursts"][:, 0]
    assert_near(struck.mean(), 0.25, 20_000)
    assert result.bursts[0]["shots"] == struck.sum()
    assert_near(results[struck, 1::2].mean(axis=0), [0, 0, 0.2, 0.2, 0], struck.sum())
    calm = bits(run(noisy, text, 20_000, records=True), "measurements")
    assert (results[~struck] == calm[~struck]).all()


def test_the_decoder_is_not_told_of_a_burst(noisy):
    circuit, burst = generated("memory"), {"from_round": 1, "to_round": 2, "error": 0.1}
    result = run(noisy, circuit, settings={"bursts": [burst]}, records=True)
    assert run(noisy, circuit, settings={"bursts": [burst]}, batch=333).digest == result.digest
    replayed = run(noisy, circuit, replay=bits(result, "measurements"))
    assert replayed.logical_errors == result.logical_errors > 50


def test_a_backlog_clears_when_a_queue_by_hand_does(noisy, tmp_path):
    """Each round is one job, and has four detectors but for the first and the last."""
    circuit = generated("memory", code="repetition", distance=5, rounds=60, error=0.001)
    burst = {"from_round": 5, "to_round": 10, "error": 0.5}
    settings = {"bursts": [burst], "decoder.job_ns": 100, "decoder.event_ns": 1500}
    options = {"settings": settings, "window": (1, 0), "records": True}
    result = run(noisy, circuit, 50, trace=tmp_path / "trace.json", **options)
    times, period = [], result.round_ns
    for events in bits(result, "detections")[:, :240].reshape(50, 60, 4).sum(axis=2):
        free = 0
        for number, count in enumerate(events):
            if number > 10 and free <= number * period:
                break
            free = max(free, number * period) + 100 + 1500 * int(count)
        times.append(free - 9 * period)
    assert result.bursts[0]["clear_ns"] == pytest.approx(np.mean(times))
    assert result.bursts[0]["still_behind"] == 0
    assert result.bursts[0]["backlog_rounds"] > 4
    assert "backlog" in json.dumps(json.loads((tmp_path / "trace.json").read_text()))


def test_a_burst_that_cannot_strike_is_named(noisy):
    with pytest.raises(qecloop.InputError, match=r"bursts.0.qubits has 9"):
        run(noisy, "M 0", settings={"bursts": [{"qubits": [9], "error": 0.1}]})
    late = run(noisy, generated("memory"), settings={"bursts": [{"from_round": 7, "error": 0.1}]})
    assert "bursts.0, with no effect" in late.warnings[0]["text"]
