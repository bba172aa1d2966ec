"""Programs that QGL compiled, against results worked out from their circuits."""

import json
import shutil

import numpy as np
import pytest

from qecloop import Rack
from tests.support import QGL, assert_near, cli, cli_json, refused

SAMPLES = sorted(path.parent.name for path in QGL.glob("*/expected.json"))
SHOTS = 10_000


def expectation(name):
    expected = json.loads((QGL / name / "expected.json").read_text())
    return expected, {
        "file": expected["rack"] and QGL / expected["rack"],
        "ideal": expected["ideal"],
    }


@pytest.mark.parametrize("name", [name for name in SAMPLES if name != "stuck"])
def test_sample_meets_its_expectation(name):
    expected, options = expectation(name)
    with Rack(backend="local", **options) as rack:
        result = rack.play(QGL / name, shots=SHOTS, seed=1)
        small = {rack.play(QGL / name, shots=9, seed=1, batch=n).digest for n in (1, 4, 9)}
    assert (result.failed, len(small)) == (0, 1)
    for segment, means in zip(result.segments, expected["segments"], strict=True):
        # QGL rounds samples to the DAC's 14 bits, which a long sequence of pulses adds up.
        assert_near([segment["last"][qubit] for qubit in means], [*means.values()], SHOTS, 1e-3)


def test_stuck_is_explained_root_cause_first():
    result = cli_json(
        "play", QGL / "stuck", "--backend", "local", "--ideal", "--shots", 5, status=1
    )
    first, second = result["failures"][:2]
    assert (result["completed"], result["failed"]) == (0, 5)
    assert (first["component"], first["root_cause_of"]) == ("TDM", 5)
    assert "address 12" in first["reason"]
    assert (second["component"], second["root_cause_of"]) == ("APS1", 0)
    assert "address 13" in second["reason"]
    assert set(result["segments"][0]["last"].values()) == {None}


@pytest.mark.parametrize(("name", "cycles"), [("rec", 3), ("dec", 4)])
def test_the_compiled_protocols_agree_with_the_built_in_ones(noisy, name, cycles):
    shots = 100_000
    theirs = noisy.play(QGL / name, shots=shots, seed=1).segments[0]
    ours = noisy.run(name, cycles=cycles, shots=shots, seed=2)
    # Two samples have twice the variance of one.
    assert_near([theirs["last"][qubit] for qubit in ("D1", "D2", "D3")], ours.data, shots / 2)
    assert_near(
        [theirs["readouts"]["At"], theirs["readouts"]["Ab"]], np.transpose(ours.ancillas), shots / 2
    )


@pytest.mark.parametrize("protocol", ["uncorrected", "rec", "dec", "dec-pfu"])
def test_emitted_files_play_back_shot_for_shot(noisy, tmp_path, protocol):
    assert cli("run", protocol, "--cycles", 3, "--emit", tmp_path).exit_code == 0
    assert noisy.play(tmp_path, seed=1).digest == noisy.run(protocol, cycles=3, seed=1).digest


@pytest.fixture
def rabi(tmp_path):
    return shutil.copytree(QGL / "rabi", tmp_path / "rabi")


def edit_meta(folder, instruments, encoding="utf-8"):
    meta = json.loads((folder / "Rabi-meta.json").read_text()) | {"instruments": instruments}
    (folder / "Rabi-meta.json").write_text(json.dumps(meta), encoding)


def test_a_meta_file_from_windows(ideal, rabi):
    edit_meta(rabi, {n: rf"C:\Users\lab\awg\RABI-{n}.aps2" for n in ("APS4", "APS6")}, "utf-16")
    assert (
        ideal.play(rabi / "Rabi-meta.json", seed=1).digest
        == ideal.play(QGL / "rabi", seed=1).digest
    )


def test_a_lab_with_its_own_names_needs_only_a_rack_file(rabi, tmp_path):
    edit_meta(rabi, {"drive": "Rabi-APS4.aps2", "probe": "Rabi-APS6.aps2"})
    (tmp_path / "lab.toml").write_text(
        """
        replace = "all"
        qubits.q1 = { frequency_ghz = 4.053 }
        sequencers.drive = { drives = "q1", oscillator_ghz = 4.0, pi_area_ns = 17.139 }
        sequencers.probe = { tones_mhz = { q1 = 10 } }
        receivers.card = { inputs = { q1 = 1 } }
        """
    )
    result = cli_json(
        "play", rabi, "--rack", tmp_path / "lab.toml", "--backend", "local", "--seed", 1
    )
    assert [each["name"] for each in result["components"]] == [
        "device",
        "card",
        "TDM",
        "drive",
        "probe",
    ]
    assert [result["segments"][n]["last"] for n in (1, 5)] == [{"q1": 1}, {"q1": 0}]
    assert "unknown instrument: drive" in refused("play", rabi)


def test_results_hold_every_readout_joint_counts_and_markers(ideal, tmp_path):
    result = ideal.play(QGL / "loops", shots=4000, seed=1, out=tmp_path / "out.npz")
    retry = result.segments[0]
    assert_near(np.array(retry["readout_shots"]["At"][:4]) / 4000, [1, 1 / 2, 1 / 4, 1 / 8], 4000)
    assert retry["counts"] == {"0": 4000}
    (marker,) = retry["markers"]
    assert marker["mean_count"] == pytest.approx(sum(retry["readout_shots"]["At"]) / 4000)
    with np.load(tmp_path / "out.npz", allow_pickle=False) as saved:
        assert (saved["readouts_At"][:, 0] >= 0).sum(axis=0).tolist() == retry["readout_shots"][
            "At"
        ]


@pytest.mark.parametrize("name", ["t1", "allxy", "stuck"])
def test_a_plot_is_drawn(name, tmp_path):
    cli("play", QGL / name, "--backend", "local", "--shots", 50, "--plot", tmp_path / "plot.svg")
    label = {"t1": "delay (us)", "allxy": "D1", "stuck": "segment"}[name]
    assert label in (tmp_path / "plot.svg").read_text()


def test_a_listing_has_labels_times_frequencies_and_areas():
    text = cli("disasm", QGL / "dec" / "program-APS2.aps2").stdout
    for part in ("start:", "GOTO", "400 ns", "carrier 5.220000 GHz", "= 1.000 pi", "RAM[11]"):
        assert part in text
    assert "route input 1 to bit 0" in cli("disasm", QGL / "dec" / "program-TDM.aps2").stdout
    assert "D1 at 10 MHz, D3 at 30 MHz" in cli("disasm", QGL / "dec" / "program-APS9.aps2").stdout


def patch(at, new):
    return lambda raw: raw[:at] + new + raw[at + len(new) :]


def instruction(word):
    return patch(22 + 8 * 7, word.to_bytes(8, "little"))


@pytest.mark.parametrize(
    ("damage", "place", "cause"),
    [
        (lambda raw: raw[:-3], "byte ", "truncated"),
        (lambda raw: b"", "byte 0", "truncated"),
        (patch(0, b"APS1"), "byte 0", "tag must be"),
        (patch(14, (1 << 60).to_bytes(8, "little")), "byte 22", "instruction count"),
        (lambda raw: b"version https://git-lfs.github.com/spec/v1\n", "byte 0", "Git LFS"),
        (patch(0, b"\x89HDF\r\n\x1a\n"), "byte 0", "HDF5"),
        (instruction(0xA << 60 | 6 << 45), "instruction 7", "unknown opcode"),
        (instruction(0xD << 60), "instruction 7", "unknown opcode"),
        (instruction(0x6 << 60 | 99999), "instruction 7", "jump out of range"),
        (instruction(0xFFFFF), "instruction 7", "waveform out of range"),
        (instruction(0xB << 60 | 1 << 48 | 1024), "instruction 7", "RAM address out of range"),
        (instruction(0x8 << 60), "instruction 7", "RETURN on an empty stack"),
    ],
)
def test_a_damaged_file_is_refused_by_name_place_and_cause(rabi, damage, place, cause):
    file = rabi / "Rabi-APS4.aps2"
    file.write_bytes(damage(file.read_bytes()))
    message = refused("play", rabi)
    assert "Rabi-APS4.aps2" in message
    assert place in message
    assert cause in message


def test_a_folder_must_hold_one_whole_program(rabi, tmp_path):
    assert "holds no NAME-meta.json" in refused("play", tmp_path)
    shutil.copy(rabi / "Rabi-meta.json", rabi / "Other-meta.json")
    assert "several programs" in refused("play", rabi)
    (rabi / "Rabi-APS6.aps2").unlink()
    assert "Rabi-APS6.aps2" in refused("play", rabi / "Rabi-meta.json")
    (rabi / "Rabi-meta.json").write_text("[1,")
    assert "not valid JSON" in refused("play", rabi / "Rabi-meta.json")
