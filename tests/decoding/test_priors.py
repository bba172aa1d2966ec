"""A decoder that believes other noise than the device has, and priors estimated from shots."""

import re

import numpy as np
import pymatching
import pytest
import stim

import qecloop
from tests.programs.circuits.support import generated, run
from tests.support import SIGMAS, cli, cli_json


def uneven(circuit, seed=0):
    """Returns the circuit with a chance of its own for each qubit or pair in each channel."""
    random, lines = np.random.default_rng(seed), []
    scales = 10 ** random.uniform(-1, 0.8, circuit.num_qubits)
    for each in circuit.flattened():
        if not (stim.gate_data(each.name).is_noisy_gate and each.gate_args_copy()):
            lines.append(str(each))
            continue
        for group in each.target_groups():
            chance = each.gate_args_copy()[0] * scales[group[0].value]
            lines.append(f"{each.name}({chance}) {' '.join(str(t.value) for t in group)}")
    return stim.Circuit("\n".join(lines))


def model_of(circuit):
    return circuit.detector_error_model(decompose_errors=True)


def errors_of(dem, circuit, shots):
    events, flips = circuit.compile_m2d_converter().convert(
        measurements=shots, separate_observables=True
    )
    return (pymatching.Matching(dem).decode_batch(events) != flips).sum()


TRUE = generated("memory", rounds=9, error=0.004)
WRONG = uneven(TRUE)
SHOTS = TRUE.compile_sampler(seed=1).sample(10_000)


@pytest.mark.parametrize("prior", [WRONG, model_of(WRONG)], ids=["stim", "dem"])
def test_a_wrong_prior_makes_pymatchings_errors(noisy, prior):
    expected = errors_of(model_of(WRONG), TRUE, SHOTS)
    assert expected > 1.2 * errors_of(model_of(TRUE), TRUE, SHOTS)
    assert noisy.circuit(TRUE, replay=SHOTS, prior=prior).logical_errors == expected
    in_windows = noisy.circuit(TRUE, replay=SHOTS, prior=prior, window=(3, 3))
    assert in_windows.logical_errors == pytest.approx(expected, rel=0.06)


def test_a_model_numbers_its_detectors_as_the_file_does(noisy):
    """The first detector of the file belongs to the later round, and only it flips L0."""
    text = "X_ERROR(0.2) 0\nM 1\nTICK\nM 0\nDETECTOR rec[-1]\nDETECTOR rec[-2]\n"
    text += "OBSERVABLE_INCLUDE(0) rec[-1]"
    right = stim.DetectorErrorModel("error(0.1) D0 L0\nerror(0.1) D1")
    assert run(noisy, text, prior=right).logical_errors == 0
    wrong = stim.DetectorErrorModel("error(0.1) D1 L0\nerror(0.1) D0")
    assert run(noisy, text, prior=wrong).logical_errors > 300


def test_a_model_serves_requests_in_the_middle(noisy):
    step = "X_ERROR(0.1) {0} {1} {2}\nM {0} {1} {2}\n"
    step += "DETECTOR rec[-1] rec[-2]\nDETECTOR rec[-2] rec[-3]\n"
    text = step.format(0, 1, 2) + "OBSERVABLE_INCLUDE(0) rec[-1]\nX[if=L0] 6\nTICK\n"
    text += step.format(3, 4, 5) + "OBSERVABLE_INCLUDE(1) rec[-1]"
    own = run(noisy, text, settings={"every_qubit.t1_us": float("inf")})
    given = run(
        noisy,
        text,
        settings={"every_qubit.t1_us": float("inf")},
        prior=model_of(stim.Circuit(text)),
    )
    assert given.digest == own.digest


def test_a_circuit_is_a_prior_for_waits_streams_and_graphs(noisy):
    class Reading(qecloop.StreamDecoder):
        def prepare(self, circuit):
            told.append(circuit.faults)
            raise SystemExit

    true, believed = (generated("feed-forward", steps=1, error=p) for p in (0.005, 0.0001))
    assert run(noisy, true, prior=true).digest == run(noisy, true).digest
    assert run(noisy, true, prior=believed, window=(2, 2)).completed == 2000
    assert qecloop.graph(true, prior=believed).requests == qecloop.graph(believed).requests
    told = []
    for circuit, prior in ((true, believed), (believed, None)):
        with pytest.raises(qecloop.RunError):
            run(noisy, circuit, decoder=Reading(), prior=prior)
    assert told[0] == told[1]


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("p.dem", str(model_of(generated("memory", rounds=8))), "D60 lies at"),
        ("p.dem", f"{model_of(TRUE).flattened()}\nerror(0.1) D72", "has a D72"),
        ("p.dem", f"{model_of(TRUE)}\nerror(0.1) L1", "2 observables"),
        ("p.dem", "error(0.1) D0\nerror[open(0.1) D1", "line 2: this tag is never closed"),
        ("p.dem", "error(0.1) D0\nerror(7) D1", "line 2"),
        ("p.stim", str(TRUE).replace("rec[-7]", "rec[-6]", 1), r"line \d+, differs.* D\d+"),
        ("p.stim", str(generated("memory", rounds=8)), r"differs.* D60"),
        ("p.stim", str(TRUE.without_noise()), "has no noise"),
        ("p.txt", "", "must end in .dem or .stim"),
    ],
    ids=range(9),
)
def test_a_prior_that_does_not_fit_is_refused(noisy, tmp_path, name, text, words):
    (tmp_path / name).write_text(text)
    with pytest.raises(qecloop.InputError, match=words):
        run(noisy, TRUE, prior=tmp_path / name)


def test_what_a_model_cannot_serve_is_named(noisy):
    with pytest.raises(qecloop.InputError, match="differ in their waits"):
        run(noisy, loop := generated("feed-forward"), prior=model_of(loop))
    with pytest.raises(qecloop.InputError, match="what each herald means"):
        run(noisy, TRUE, prior=model_of(TRUE), decoder="pymatching-heralded")
    unsplit = noisy.circuit(TRUE, replay=SHOTS, prior=(dem := TRUE.detector_error_model()))
    assert unsplit.logical_errors == errors_of(dem, TRUE, SHOTS)
    assert "matching ignores" in unsplit.warnings[0]["text"]


def test_a_prior_is_emitted_swept_and_part_of_a_task(noisy, tmp_path):
    model_of(WRONG).to_file(file := tmp_path / "wrong.dem")
    result, plain = run(noisy, TRUE, prior=file), run(noisy, TRUE)
    assert result.to_sinter().strong_id != plain.to_sinter().strong_id
    noisy.emit(TRUE, tmp_path / "programs", prior=file)
    assert (
        noisy.play(tmp_path / "programs", shots=2000, seed=1).digest
        == result.digest
        != plain.digest
    )
    rows = noisy.sweep(TRUE, vary={"prior": [str(file), "none"]}, shots=2000, seed=1).rows
    assert rows[0]["digest"] == result.digest


def test_calibration_finds_each_edge_of_a_repetition_code(noisy):
    believed = generated("memory", code="repetition", distance=5, error=0.02)
    device = uneven(believed)
    made = noisy.calibrate(believed, replay=device.compile_sampler(seed=1).sample(100_000))
    ours, theirs = (
        {edge[:2]: edge[2] for edge in pymatching.Matching(dem).edges()}
        for dem in (made.prior, device.detector_error_model())
    )
    assert (ours.keys(), made.edges) == (theirs.keys(), len(theirs))
    for edge, own in ours.items():
        assert own["fault_ids"] == theirs[edge]["fault_ids"]
        # An estimate is a difference of shares, whose error is at most that of a share of 1/2.
        spread = SIGMAS * (0.25 / 100_000) ** 0.5
        assert own["error_probability"] == pytest.approx(
            theirs[edge]["error_probability"], abs=spread
        )


def test_a_calibrated_prior_decodes_about_as_well_as_the_true_one(tmp_path):
    TRUE.to_file(file := tmp_path / "memory.stim")
    sampler = WRONG.compile_sampler(seed=1)
    sampler.sample_write(100_000, filepath=str(tmp_path / "shots.b8"), format="b8")
    words = "calibrate", file, "--replay", tmp_path / "shots.b8", "--out", tmp_path / "prior.dem"
    assert cli_json(*words)["shots"] == 100_000
    others, prior = (
        sampler.sample(50_000),
        stim.DetectorErrorModel.from_file(tmp_path / "prior.dem"),
    )
    calibrated, best, stale = (
        errors_of(each, TRUE, others) for each in (prior, model_of(WRONG), model_of(TRUE))
    )
    assert calibrated <= 1.1 * best < stale


def test_edges_that_the_shots_leave_open_keep_the_circuits_chance(tmp_path):
    (circuit := generated("memory", error=1e-5)).to_file(file := tmp_path / "memory.stim")
    (tmp_path / "shots.01").write_text(("0" * circuit.num_measurements + "\n") * 100)
    said = cli("calibrate", file, "--replay", tmp_path / "shots.01", "--out", tmp_path / "p.dem")
    graph = pymatching.Matching(model_of(circuit))
    assert re.search(rf"could not determine {graph.num_edges}\b", said.stdout)
    made = pymatching.Matching(stim.DetectorErrorModel.from_file(tmp_path / "p.dem"))
    chances = (
        sorted(edge[2]["error_probability"] for edge in each.edges()) for each in (made, graph)
    )
    assert next(chances) == pytest.approx(next(chances), rel=1e-4)
