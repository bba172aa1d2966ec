"""Shot files in each of Stim's formats."""

import numpy as np
import pytest
import stim

from qecloop import InputError
from tests.programs.circuits.support import bits, generated, run

CIRCUIT = generated("memory", error=0.02)


@pytest.mark.parametrize("ending", ["01", "b8", "r8", "ptb64", "hits", "dets"])
def test_stim_reads_our_files_and_we_replay_them(noisy, tmp_path, ending):
    counts = {
        "measurements": {"num_measurements": CIRCUIT.num_measurements},
        "detections": {"num_detectors": CIRCUIT.num_detectors},
        "observables": {"num_observables": CIRCUIT.num_observables},
    }
    files = {kind: tmp_path / f"{kind}.{ending}" for kind in counts}
    result = run(noisy, CIRCUIT, 128, batch=30, records=True, **files)
    read = {
        kind: stim.read_shot_data_file(path=files[kind], format=ending, **count)
        for kind, count in counts.items()
    }
    assert np.array_equal(read["measurements"], bits(result, "measurements"))
    detections, flips = CIRCUIT.compile_m2d_converter().convert(
        measurements=read["measurements"], separate_observables=True
    )
    assert np.array_equal(read["detections"], detections)
    assert np.array_equal(read["observables"], flips)
    replayed = noisy.circuit(CIRCUIT, replay=files["measurements"], records=True)
    assert np.array_equal(bits(replayed, "measurements"), read["measurements"])


@pytest.mark.parametrize(
    ("name", "text"), [("a.hits", "1,999\n"), ("a.dets", "shot D1\n"), ("a.r8", "\x01")]
)
def test_a_file_of_another_circuit_is_refused(noisy, tmp_path, name, text):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match="check that the two belong together"):
        noisy.circuit(CIRCUIT, replay=tmp_path / name)


@pytest.mark.parametrize("ending", ["b8", "hits"])
def test_a_circuit_with_no_detector_has_empty_rows(noisy, tmp_path, ending):
    run(noisy, "M 0", 2, detections=tmp_path / f"d.{ending}", observables=tmp_path / "o.b8")
    assert (tmp_path / f"d.{ending}").read_bytes() == {"b8": b"", "hits": b"\n\n"}[ending]


@pytest.mark.parametrize(("shots", "postselect"), [(100, "tagged"), (128, "all")])
def test_ptb64_is_refused_where_a_group_may_be_short(noisy, tmp_path, shots, postselect):
    with pytest.raises(InputError, match="multiple of 64"):
        run(noisy, CIRCUIT, shots, postselect=postselect, detections=tmp_path / "d.ptb64")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_01_file_may_have_any_encoding_and_line_end(noisy, tmp_path, encoding, newline):
    path = tmp_path / "shots.01"
    path.write_text("01\n11\n00\n", encoding, newline=newline)
    result = noisy.circuit(stim.Circuit("H 0 1\nM 0 1"), replay=path, records=True)
    assert result.records["measurements"][:, 0].tolist() == [2, 3, 0]
