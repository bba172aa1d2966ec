"""A noisy file with none of our tags has Stim's statistics and sinter's errors."""

import re
from random import Random

import numpy as np
import pymatching
import pytest
import sinter
import stim

import qecloop
from tests.programs.circuits.support import assert_same_shares, bits, generated, run
from tests.support import assert_near, cli_json, refused

PORTS = """R 0 1 2\nOBSERVABLE_INCLUDE(0) Z0\nTICK\nX_ERROR(0.1) 0 1 2\nTICK\nMPP Z0*Z1 Z1*Z2
DETECTOR rec[-2]\nDETECTOR rec[-1]\nOBSERVABLE_INCLUDE(0) Z0"""
FEEDBACK = """R 0 1 2\nREPEAT 50 {\nTICK\nX_ERROR(0.001) 0\nMR 0\nCX rec[-1] 2\n}\nTICK\nM 1
OBSERVABLE_INCLUDE(0) rec[-1]"""
RANDOM = "RX 0\nX_ERROR(0.3) 0\nM 0\nOBSERVABLE_INCLUDE(0) rec[-1]"


@pytest.mark.parametrize("settings", [{}, {"faults.delay_ns": 5000}])
def test_feedback_takes_its_time_and_adds_no_noise(noisy, settings):
    result = run(noisy, FEEDBACK, settings=settings)
    assert result.logical_errors == 0
    assert result.round_ns > 880 + 400 + settings.get("faults.delay_ns", 0)


def test_the_racks_noise_has_the_decay_of_feedback(noisy):
    result = run(noisy, FEEDBACK, 20_000, noise="rack", settings={"every_qubit.readout_error": 0})
    decayed_ns = result.duration_ns - 880 - 160
    assert_near(result.logical_error_rate, -np.expm1(-decayed_ns / 68_000) / 2, 20_000)


@pytest.mark.parametrize(
    "name", ["memory", "feed-forward", "teleport-s", "teleport-t", "lattice-surgery"]
)
def test_an_error_of_0_is_no_noise(noisy, name):
    result = run(noisy, qecloop.generate(name, error=0, rounds=2, steps=1), 500)
    assert (result.noise, result.logical_errors) == ("circuit", 0)


def with_open_ports(seed):
    """A random noisy circuit whose observables are flows, from Pauli targets to Pauli targets."""
    random, body = Random(seed), stim.Circuit()
    one = ["H", "S", "X", "Y", "Z", "SQRT_X", "DEPOLARIZE1(0.05)", "X_ERROR(0.1)"]
    for _ in range(25):
        first, second = random.sample(range(5), 2)
        lines = [
            f"{random.choice(one)} {first}",
            f"{random.choice(['CX', 'ISWAP'])} {first} {second}",
        ]
        lines += [f"M{random.choice('XYZ')}(0.02) {first} {second}", "TICK"]
        lines += [f"CY rec[-1] {first}"] * bool(body.num_measurements)
        body += stim.Circuit(random.choices(lines, [8, 5, 1, 3, 2][: len(lines)])[0])
    before, after = stim.Circuit("I 0 1 2 3 4"), stim.Circuit()
    for k, flow in enumerate(body.without_noise().flow_generators()):
        for circuit, product in ((before, flow.input_copy()), (after, flow.output_copy())):
            targets = [stim.target_pauli(q, product[q]) for q in product.pauli_indices()]
            circuit.append("OBSERVABLE_INCLUDE", targets, k)
        places = (n - body.num_measurements if n >= 0 else n for n in flow.measurements_copy())
        after.append("OBSERVABLE_INCLUDE", [*map(stim.target_rec, places)], k)
    return before + body + after


@pytest.mark.parametrize("seed", range(20))
def test_pauli_targets_flip_as_they_do_in_stim(noisy, tmp_path, seed):
    circuit, file = with_open_ports(seed), tmp_path / "flips.01"
    settings = {"layout.qubits_per_sequencer": 1 + seed % 5}
    result = run(noisy, circuit, 5000, decoder="none", observables=file, settings=settings)
    ours = stim.read_shot_data_file(path=file, format="01", num_observables=circuit.num_observables)
    theirs = circuit.compile_detector_sampler(seed=seed).sample(5000, separate_observables=True)[1]
    assert result.scored == [*range(circuit.num_observables)]
    assert result.logical_errors == ours.any(axis=1).sum()
    assert_same_shares(*(np.hstack([own, own ^ np.roll(own, 1, 1)]) for own in (ours, theirs)))


def test_a_code_with_open_ports_has_its_calculated_rate(noisy):
    result = run(noisy, PORTS, 20_000)
    assert_near(result.logical_error_rate, 3 * 0.1**2 - 2 * 0.1**3, 20_000)
    assert not result.warnings


def test_a_replay_cannot_score_pauli_targets(noisy):
    assert run(noisy, PORTS, 3, replay=np.zeros((3, 2), bool)).logical_error_rate is None


def test_pauli_targets_that_a_frame_cannot_follow_are_refused(noisy):
    with pytest.raises(qecloop.InputError, match=r"line 2: .*T gates"):
        run(noisy, PORTS.replace("TICK", "S[T] 1", 1))


class Recording(sinter.Decoder):
    def __init__(self):
        self.models = []

    def compile_decoder_for_dem(self, *, dem):
        self.models.append(dem)
        return sinter.BUILT_IN_DECODERS["pymatching"].compile_decoder_for_dem(dem=dem)


def declared_late(seed):
    """A repetition code whose detectors stand anywhere after their results, among shifts."""
    random, lines, due = Random(seed), ["R 0 1 2 3 4"], []
    for number in range(6):
        lines += (
            "TICK\nX_ERROR(0.05) 0 2 4\nCX 0 1 2 3\nTICK\nCX 2 1 4 3\nTICK\nMR(0.05) 1 3",
            "CZ rec[-1] 5",
        )
        due += [(number, check) for check in (0, 1)]
        random.shuffle(due)
        while due and (number == 5 or random.random() < 0.5):
            own, check = due.pop()
            back = 2 * (number - own) + 2 - check
            earlier = f"rec[-{back + 2}]" * bool(own)
            lines += f"DETECTOR({check}, {own}) rec[-{back}] {earlier}", "SHIFT_COORDS(0, 10)"
    return stim.Circuit("\n".join([*lines, "M 0", "OBSERVABLE_INCLUDE(0) rec[-1]"]))


@pytest.mark.parametrize("seed", range(6))
def test_a_sinter_decoder_gets_sinters_model_and_makes_sinters_errors(noisy, seed):
    circuit, decoder = declared_late(seed), Recording()
    result = run(noisy, circuit, decoder=decoder, records=True)
    dem = circuit.detector_error_model(decompose_errors=True, approximate_disjoint_errors=True)
    assert decoder.models[-1] == dem
    events, flips = circuit.compile_m2d_converter().convert(
        measurements=bits(result, "measurements") == 1, separate_observables=True
    )
    errors = (pymatching.Matching(dem).decode_batch(events) != flips).sum()
    itself = run(noisy, circuit, decoder="sinter:BUILT_IN_DECODERS:pymatching")
    assert result.logical_errors == itself.logical_errors == errors


@pytest.mark.parametrize("seed", range(3))
def test_the_default_decoder_makes_sinters_errors_in_every_shot_without_a_tie(noisy, seed):
    circuit = declared_late(seed)
    result = run(noisy, circuit, records=True)
    events, flips = circuit.compile_m2d_converter().convert(
        measurements=bits(result, "measurements") == 1, separate_observables=True
    )
    # With the observable as one more detector, each of its values has its own least weight.
    dem = circuit.detector_error_model(decompose_errors=True, approximate_disjoint_errors=True)
    model = re.sub(r"\bL0", f"D{dem.num_detectors}", str(dem.flattened()))
    matching = pymatching.Matching(stim.DetectorErrorModel(model))
    right, wrong = (
        matching.decode_batch(np.hstack([events, value]), return_weights=True)[1]
        for value in (flips, ~flips)
    )
    is_clear = abs(right - wrong) > 1e-4
    assert is_clear.mean() > 0.5
    assert (wrong < right)[is_clear].sum() > 50
    assert np.array_equal(result.records["logical_error"][is_clear], (wrong < right)[is_clear])


@pytest.mark.parametrize("seed", range(6))
def test_the_racks_noise_keeps_the_files_numbers_and_coordinates(noisy, seed):
    circuit, decoder = declared_late(seed), Recording()
    result = run(noisy, circuit, decoder=decoder, noise="rack")
    assert decoder.models[-1].get_detector_coordinates() == circuit.get_detector_coordinates()
    assert result.logical_error_rate < 0.05


def test_a_rate_with_nothing_scored_is_null(noisy, tmp_path):
    (file := tmp_path / "random.stim").write_text(RANDOM)
    words = "circuit", file, "--decoder", "none", "--backend", "local"
    result = cli_json(*words)
    assert [result[f"logical_error_{key}"] for key in ("rate", "interval", "bounds")] == [None] * 3
    assert "flawless" in refused(*words, "--sinter", tmp_path / "rows.csv")
    assert not (tmp_path / "rows.csv").exists()
    swept = noisy.sweep(file, vary={"decoder.job_ns": [1, 2]}, shots=10, out=tmp_path / "sweep")
    assert [row["logical_error_rate"] for row in swept.rows] == [None, None]
    for made in (swept, noisy.circuit(file, shots=10)):
        with pytest.raises(qecloop.InputError, match="flawless"):
            made.to_sinter()


def test_a_wait_or_retry_is_averaged_over_the_shots_that_play_it(noisy):
    text = """H 0\nM 0 1\nOBSERVABLE_INCLUDE(0) rec[-2]\nOBSERVABLE_INCLUDE(1) rec[-1]
    REPEAT[if={}] 1 {{\nREPEAT[until=L1] 1 {{\nMR 2\n}}
    REPEAT[retry] 2 {{\nMR(0) 3\nDETECTOR[postselect] rec[-1]\n}}\n}}\nM 0"""
    half, every, none = (run(noisy, text.format(c), 200) for c in ("L0", "L0|!L0", "L0&!L0"))
    assert half.waits[0]["rounds"] == every.waits[0]["rounds"] > 1
    assert half.retries[0]["attempts"] == pytest.approx(every.retries[0]["attempts"], abs=0.1)
    assert none.waits[0]["rounds"] is none.retries[0]["attempts"] is None


@pytest.mark.parametrize("window", [None, (2, 2)])
@pytest.mark.parametrize("cause", ["burst", "prior"])
def test_no_shot_fails_for_a_fault_that_the_model_lacks(noisy, cause, window):
    """The code is not told of any error, and still corrects one of its three qubits."""
    lines = [
        "R 0 1 2",
        "MZZ(0) 0 1 1 2\nDETECTOR rec[-1]\nDETECTOR rec[-2]\nTICK",
        "X_ERROR({p}) 0 1 2",
    ]
    lines += ["MZZ 0 1 1 2\nDETECTOR rec[-1] rec[-3]\nDETECTOR rec[-2] rec[-4]\nTICK"] * 6
    text = "\n".join([*lines, "M 0", "OBSERVABLE_INCLUDE(0) rec[-1]"])
    options = {"settings": {"bursts": [{"to_round": 1, "error": 0.15}]}}
    if cause == "prior":
        options = {"prior": stim.DetectorErrorModel("detector D13\nlogical_observable L0")}
    result = run(noisy, text.format(p=0.1 * (cause == "prior")), 20_000, window=window, **options)
    assert result.failed == 0
    assert_near(result.logical_error_rate, 3 * 0.1**2 - 2 * 0.1**3, 20_000)


def test_generated_memory_is_stims_own():
    noise = ["after_clifford_depolarization", "after_reset_flip_probability"]
    noise += ["before_round_data_depolarization", "before_measure_flip_probability"]
    assert generated("memory", error=0.001234567) == stim.Circuit.generated(
        "surface_code:rotated_memory_z", distance=3, rounds=3, **dict.fromkeys(noise, 0.001234567)
    )
