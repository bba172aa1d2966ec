"""Replays of detection events, against PyMatching on the same events."""

import numpy as np
import pymatching
import pytest
import sinter
import stim

from qecloop import InputError, serve
from tests.programs.circuits.support import bits, generated, run
from tests.support import cli_json

CIRCUIT = generated("memory", rounds=6, error=0.01)
COUNTS = {"num_detectors": CIRCUIT.num_detectors, "num_observables": 1}
# Its detectors come last and in reverse, and some are 1 without noise.
SHUFFLED = stim.Circuit("""
    X 0
    REPEAT 2 {
        X_ERROR(0.1) 0 1 2
        TICK
        MZZ(0.05) 0 1 1 2
        TICK
    }
    M(0.05) 0 1 2
    DETECTOR rec[-1] rec[-2] rec[-4]
    DETECTOR rec[-2] rec[-3] rec[-5]
    DETECTOR rec[-4] rec[-6]
    DETECTOR rec[-5] rec[-7]
    DETECTOR rec[-6]
    DETECTOR rec[-7]
    OBSERVABLE_INCLUDE(0) rec[-3]
""")


def sampled(circuit, shots=256):
    return circuit.compile_detector_sampler(seed=5).sample(shots, separate_observables=True)


def matching_errors(circuit, events, flips):
    matching = pymatching.Matching(circuit.detector_error_model(decompose_errors=True))
    return (matching.decode_batch(events) != flips).any(axis=1)


def replay(rack, circuit, events, flips=None, **options):
    return rack.circuit(
        circuit, replay_detections=events, replay_observables=flips, records=True, **options
    )


EVENTS, FLIPS = sampled(CIRCUIT)
ERRORS = matching_errors(CIRCUIT, EVENTS, FLIPS)


@pytest.mark.parametrize("ending", ["01", "b8", "r8", "ptb64", "hits", "dets"])
def test_each_format_gives_matchings_errors(noisy, tmp_path, ending):
    events, flips, both = (tmp_path / f"{name}.{ending}" for name in ("events", "flips", "both"))
    write = stim.write_shot_data_file
    write(data=EVENTS, path=events, format=ending, num_detectors=CIRCUIT.num_detectors)
    write(data=FLIPS, path=flips, format=ending, num_observables=1)
    write(data=np.hstack([EVENTS, FLIPS]), path=both, format=ending, **COUNTS)
    assert ERRORS.any()
    for files in [(events, flips), (both, both), *([(both, None)] if ending == "dets" else [])]:
        result = replay(noisy, CIRCUIT, *files, batch=100)
        assert np.array_equal(result.records["logical_error"], ERRORS)
    with pytest.raises(InputError, match="cannot be scored"):
        replay(noisy, CIRCUIT, events)


@pytest.mark.parametrize(
    "circuit",
    [SHUFFLED, stim.Circuit("H 0\nCX sweep[0] 0\nH 0") + SHUFFLED, generated("memory", error=0.02)],
)
def test_the_decoder_gets_the_recorded_events(noisy, tmp_path, circuit):
    events, flips = sampled(circuit)
    decoder = sinter.BUILT_IN_DECODERS["pymatching"]  # itself, as these circuits have many ties
    result = replay(
        noisy, circuit, events, flips, decoder=decoder, observables=tmp_path / "flips.01"
    )
    assert np.array_equal(bits(result, "detections"), events)
    assert np.array_equal(np.loadtxt(tmp_path / "flips.01"), flips[:, 0])
    assert np.array_equal(result.records["logical_error"], matching_errors(circuit, events, flips))
    assert not result.warnings


@pytest.mark.parametrize("options", [{"window": (2, 2)}, {"postselect": "all"}])
def test_events_replay_as_their_measurements_do(noisy, options):
    circuit = generated("memory", rounds=8, error=0.004)
    measurements = circuit.compile_sampler(seed=2).sample(500)
    events, flips = circuit.compile_m2d_converter().convert(
        measurements=measurements, separate_observables=True, bit_packed=False
    )
    ours = replay(noisy, circuit, np.packbits(events, 1, "little"), flips[:, 0], **options)
    theirs = noisy.circuit(circuit, replay=measurements, records=True, **options)
    assert 0 < ours.completed == theirs.completed
    assert np.array_equal(ours.records["logical_error"], theirs.records["logical_error"])


def test_a_board_decodes_googles_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    CIRCUIT.to_file("circuit_noisy.stim")
    np.packbits(EVENTS, 1, "little").tofile("detection_events.b8")
    np.savetxt("obs_flips_actual.01", FLIPS, "%d")
    files = (
        "--replay-detections",
        "detection_events.b8",
        "--replay-observables",
        "obs_flips_actual.01",
    )
    with serve("decoder", "circuit_noisy.stim") as address:
        board = "--external", f"decoder={address}", "--backend", "local"
        result = cli_json("circuit", "circuit_noisy.stim", *files, *board)
    assert (result["completed"], result["logical_errors"]) == (len(EVENTS), ERRORS.sum())


def test_a_wait_may_have_one_pass_or_the_racks_count(noisy):
    circuit = stim.Circuit("""
        M(0.1) 0
        OBSERVABLE_INCLUDE(0) rec[-1]
        TICK
        REPEAT[until=L0] 1 {
            M(0.1) 1
            DETECTOR rec[-1]
            TICK
        }
    """)
    first = run(noisy, circuit, 200, records=True)
    usual = bits(first, "detections"), first.records["observables"]
    assert usual[0].shape[1] > 1
    for events, flips in (usual, sampled(circuit)):
        result = replay(noisy, circuit, events, flips)
        assert np.array_equal(bits(result, "detections"), events)
        assert result.logical_errors == flips.sum()


def test_a_calibration_needs_only_the_events(noisy):
    measurements = CIRCUIT.compile_sampler(seed=3).sample(2000)
    converter = CIRCUIT.compile_m2d_converter()
    events = converter.convert(measurements=measurements, append_observables=False)
    from_events = noisy.calibrate(CIRCUIT, replay_detections=events)
    assert from_events.prior == noisy.calibrate(CIRCUIT, replay=measurements).prior


def test_events_that_no_measurements_give_are_refused(noisy):
    circuit = stim.Circuit("M(0.1) 0 1\nDETECTOR rec[-1]\nDETECTOR rec[-2]")
    circuit += stim.Circuit("DETECTOR rec[-1] rec[-2]")
    possible = np.array([[1, 0, 1], [1, 1, 0]])
    assert replay(noisy, circuit, possible, decoder="none").completed == 2
    with pytest.raises(InputError, match=r"shot 2: .* D2 is fixed by other detectors"):
        replay(noisy, circuit, np.vstack([possible, [1, 1, 1]]), decoder="none")


@pytest.mark.parametrize(
    ("events", "flips", "options", "message"),
    [
        (EVENTS, FLIPS[1:], {}, "has 255 shots, and --replay-detections has 256"),
        (EVENTS[:, 1:], FLIPS, {}, "circuit's 48 detectors"),
        (EVENTS, np.hstack([FLIPS, FLIPS]), {}, "circuit's 1 observable"),
        (None, FLIPS, {}, "needs --replay-detections"),
        (EVENTS, FLIPS, {"replay": EVENTS}, "drop one"),
        (EVENTS, FLIPS, {"shots": 257}, "at most the 256"),
        (EVENTS, FLIPS, {"measurements": "unwritten.01"}, "do not say what was measured"),
    ],
)
def test_mismatches_are_refused(noisy, events, flips, options, message):
    with pytest.raises(InputError, match=message):
        replay(noisy, CIRCUIT, events, flips, **options)


def test_two_files_that_disagree_on_a_flip_are_refused(noisy, tmp_path):
    (tmp_path / "both.dets").write_text("shot D1\nshot L0\n")
    with pytest.raises(InputError, match="in shot 0 they differ"):
        replay(noisy, CIRCUIT, tmp_path / "both.dets", np.array([1, 1]))


def test_a_program_with_conditions_is_refused(noisy):
    with pytest.raises(InputError, match=r"line \d+: detection events do not show"):
        replay(noisy, generated("feed-forward"), EVENTS, FLIPS)


@pytest.mark.parametrize(("name", "text"), [("e.dets", "shot D0\nshot\n"), ("e.hits", "0\n\n")])
def test_one_sparse_file_with_no_flip_at_all_is_not_taken_for_both(noisy, tmp_path, name, text):
    circuit = stim.Circuit("X_ERROR(0.1) 0\nM 0\nDETECTOR rec[-1]\nOBSERVABLE_INCLUDE(0) rec[-1]")
    (file := tmp_path / name).write_text(text)
    with pytest.raises(InputError, match="may lack them"):
        noisy.circuit(circuit, replay_detections=file, replay_observables=file)
