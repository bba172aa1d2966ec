"""Real labs' programs: calibrations, readouts, channel libraries, and inputs that once misled."""

import json
import pickle
import shutil
import sqlite3
import tomllib

import numpy as np
import pytest

from emulator.paper.bitflip.pulses import Pulses
from emulator.paper.qgl.pickles import read_plain_dict
from emulator.paper.rack import load_rack
from emulator.paper.statevector.tones import find_tones
from emulator.programs.assembler import LineAssembler, Step
from protocol.isa.instructions import Modulator, Op
from protocol.isa.sequence import Sequence
from protocol.wire.frames import Pulse
from qecloop import InputError, Rack
from tests.support import DATA, assert_near, circuit, cli, pause, refused, turn, write_program

FAULTS, LABS = DATA / "faults", DATA / "labs"
LIBRARY = FAULTS / "calibrated-lab" / "library.sqlite"
SHARED_LINE = {
    "sequencers.A1.drives": ["q1", "q2"],
    "sequencers.A1.pi_area_ns": {"q1": 8.5557, "q2": 8.5557},
}
READ_AT = Pulses(load_rack()).readout(["At"])
SHOTS = 20_000


def play_fault(name, backend="local", shots=SHOTS, **settings):
    """With the rack that the folder comes with, ideal unless its expectation says otherwise."""
    folder = FAULTS / name
    where = {"from_qgl": LIBRARY} if name == "calibrated-lab" else {"file": folder / "rack.toml"}
    settings = (SHARED_LINE if name == "shared-line" else {}) | settings
    with Rack(**where, ideal=not name.startswith("long"), backend=backend, actors=1) as rack:
        return rack.play(folder, shots=shots, seed=1, settings=settings)


def assert_expected(result, folder, slack=1e-3):
    """`slack` is for QGL's rounding of samples to the DAC's codes."""
    expected = json.loads((folder / "expected.json").read_text())["segments"]
    for segment, means in zip(result.segments, expected, strict=True):
        assert_near(
            [segment["last"][qubit] for qubit in means], [*means.values()], result.shots, slack
        )


def texts(result):
    return " | ".join(f"{each['component']} {each['text']}" for each in result.warnings)


@pytest.mark.parametrize(
    "name", sorted(each.parent.name for each in FAULTS.glob("*/expected.json"))
)
def test_an_input_that_once_misled_gives_its_right_value(name):
    result = play_fault(name)
    assert_expected(result, FAULTS / name)
    assert (result.failed, texts(result)) == (0, "")


@pytest.mark.parametrize(
    ("name", "settings", "words"),
    [
        ("edge-without-kind", {}, 'edges.q1-q2.pulse = "cross-resonance"'),
        ("oscillator-slip", {}, "changes its oscillator inside"),
        (
            "shared-line",
            {"sequencers.A1": {"drives": "q1", "pi_area_ns": 8.5}},
            "sequencers.A1.drives",
        ),
        ("calibrated-lab", {"sequencers.Maxwell_U3.delay_ns": 0}, "set its delay_ns"),
        ("calibrated-lab", {"edges.q1-q2.phase_rad": 0}, "commit the library"),
        ("calibrated-lab", {"sequencers.Maxwell_U1.pi_area_ns": 11}, "commit the library"),
        ("calibrated-lab", {"qubits.q1.frequency_ghz": 5.0201}, "-0.1 MHz from its frequency"),
        (
            "calibrated-lab",
            {"receivers.X6_1.triggers.q1.marker": 3},
            "never triggers the digitizer",
        ),
        ("weak-tone", {"sequencers.A4.tones_mhz.q2": 90}, "than P-meta.json expects"),
    ],
)
def test_what_the_rack_cannot_follow_is_warned_of(name, settings, words):
    assert words in texts(play_fault(name, shots=1, **settings))


def test_a_miscalibrated_phase_shows_its_error():
    last = play_fault("calibrated-lab", **{"edges.q1-q2.phase_rad": 0}).segments[0]["last"]
    assert_near(last["q2"], np.sin(1.1 / 2) ** 2, SHOTS)


TRIGGER = {"receivers.X6_1.triggers": {"q1": {"line": "Maxwell_U3", "marker": 0}}}


@pytest.mark.parametrize("settings", [{}, TRIGGER, TRIGGER | {"faults.jitter_ns": 50}])
def test_a_tone_with_no_trigger_leaves_no_record(settings):
    result = play_fault("tone-without-trigger", shots=50, **settings)
    assert (result.segments[0]["readouts"], texts(result)) == ({"q1": [1, 0]}, "")


def probing(folder, tones, drive=()):
    """Readout slots on At, each with its tone or not, and its digitizer trigger or not."""
    probe = LineAssembler("APS6")
    probe.idle(12)
    probe.emit(Op.MARKER, value=11)
    for tone, trigger in tones:
        probe.play([READ_AT if tone else Step(480, {}), pause(40)])
        probe.emit(Op.MARKER, level=int(trigger), value=29)
        probe.emit(Op.MARKER, value=461)
    line = LineAssembler("APS4")
    line.play(drive)
    return write_program(folder, {"APS6": probe.finish(), "APS4": line.finish()})


AT_TRIGGER = {"receivers.X6A.triggers": {"At": {"line": "APS6", "marker": 0}}}


@pytest.mark.parametrize("projection", ["start", "end"])
def test_a_tone_with_no_trigger_still_measures_its_qubit(ideal, tmp_path, projection):
    drive = [turn("At", 0.5), pause(1600), turn("At", 0.5)]
    program = probing(tmp_path, [(True, False), (True, True)], drive)
    settings = AT_TRIGGER | {"noise.projection": projection}
    (means,) = (
        ideal.play(program, shots=4000, seed=1, settings=settings).segments[0]["readouts"].values()
    )
    assert_near(means, [0.5], 4000)


def test_a_trigger_with_no_tone_is_warned_of(ideal, tmp_path):
    program = probing(tmp_path, [(False, True), (True, True)])
    assert "At 1 time with no tone" in texts(ideal.play(program, shots=1, settings=AT_TRIGGER))
    meta = json.loads((program / "p-meta.json").read_text()) | {"receivers": {"RecvChan": 2}}
    (program / "p-meta.json").write_text(json.dumps(meta))
    assert "(1 of At) than p-meta.json expects" in texts(ideal.play(program, shots=1))


@pytest.mark.parametrize(
    "played",
    [
        {0: (0.8, 1200), 1: (0.004, 1200)},
        {0: (0.4, 1200), 2: (0.4, 120)},
        {1: (0.02, 2400), 2: (0.9, 240)},
        {0: (0.3, 1200), 1: (0.02, 360), 2: (0.3, 1200)},
        {1: (0.9, 120)},
    ],
)
def test_a_weak_or_short_tone_is_found_beside_a_strong_one(played):
    tones, count = (14.0, 37.0, 60.0), max(length for _, length in played.values())
    envelope = np.zeros(count, complex)
    for tone, (amplitude, length) in played.items():
        ns = np.linspace(0, length / 1.2, length)
        shape = (
            (np.tanh(ns - 2) + np.tanh(ns[::-1] - 2))
            / 2
            * np.exp(-2e-3j * np.pi * tones[tone] * ns)
        )
        envelope[(count - length) // 2 :][:length] += amplitude * shape
    codes = (envelope.view(float) * 8191).astype("<i2").tobytes()
    assert find_tones(codes, count, tones) == tuple(played)


def test_suspect_sequence_files_are_warned_of(ideal, tmp_path):
    huge = Step(33_000, {"APS4": Pulse(0, b"\1\0\0\0" * 132_000, 33_000, 0, 0)})
    assert "that its cache holds" in texts(ideal.play(circuit(tmp_path / "a", [huge]), shots=1))
    code = LineAssembler("APS4")
    code.emit(Op.MODULATOR, Modulator.SET_FREQUENCY, select=1, value=5)
    code.emit(Op.WAIT)
    plain = code.finish()
    words = plain.words[:-8] + (0x05 << 56).to_bytes(8, "little") + plain.words[-8:]
    programs = {"APS4": Sequence(words, (bytes(8), bytes(8))), "APS6": LineAssembler("").finish()}
    found = texts(ideal.play(write_program(tmp_path / "b", programs), shots=1))
    for words in ("has no MODULATE", "only one of its two channels", "APS6 ends after 1 segment,"):
        assert words in found


@pytest.mark.parametrize(
    "program", sorted(LABS.glob("*/*/")), ids=lambda p: f"{p.parent.name}-{p.name}"
)
def test_a_random_lab_runs_from_its_library(program, tmp_path):
    done = cli("config", "--from-qgl", program.parent / "library.sqlite")
    (tmp_path / "lab.toml").write_text(done.stdout)
    with Rack(tmp_path / "lab.toml", ideal=True, backend="local") as rack:
        result = rack.play(program, shots=4000, seed=1)
    assert_expected(result, program, slack=2e-3)
    assert result.warnings == []


@pytest.mark.parametrize(
    ("name", "program", "key", "value"),
    [
        ("lab-8", "rb", "pi2_area_ns", 2.0),
        ("lab-3", "rb", "drag_scaling", 3.0),
        ("lab-3", "truth-table", "cancellation_ratio", 0.3),
    ],
)
def test_each_calibration_matters(name, program, key, value):
    folder = LABS / name
    rack = tomllib.loads(cli("config", "--from-qgl", folder / "library.sqlite").stdout)
    entries = [
        f"{s}.{n}" for s in ("sequencers", "edges") for n, each in rack[s].items() if key in each
    ]
    with Rack(from_qgl=folder / "library.sqlite", ideal=True, backend="local") as lab:
        result = lab.play(folder / program, seed=1, settings={f"{e}.{key}": value for e in entries})
    with pytest.raises(AssertionError):
        assert_expected(result, folder / program, slack=0.01)


def test_the_rack_file_marks_what_is_assumed_and_the_library_is_untouched(tmp_path):
    library = shutil.copy(LIBRARY, tmp_path / "a #lab?.sqlite")
    lines = cli("config", "--from-qgl", library, "--set", "qubits.q2.t1_us=70").stdout.splitlines()
    assumed = {line.partition("  #")[0] for line in lines if "# assumed" in line}
    assert {"t1_us = 50", "error = 0.02", "[latency]"} <= assumed
    assert {"t1_us = 70", "phase_rad = 1.1", "delay_ns = -40"} <= set(lines)
    assert (library.read_bytes(), list(tmp_path.iterdir())) == (LIBRARY.read_bytes(), [library])
    only = tomllib.loads(cli("config", "--from-qgl", library, "--qubits", "q2").stdout)
    assert (list(only["qubits"]), only["sequencers"]["Maxwell_U1"]) == (
        ["q2"],
        {"markers_only": True},
    )


def edited(folder, statement, *values):
    library = shutil.copy(LIBRARY, folder / "edited.sqlite")
    database = sqlite3.connect(library)
    with database:
        database.execute(statement, values)
    database.close()
    return library


class Hostile:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return open, (self.path, "w")


def test_a_library_is_never_unpickled(tmp_path):
    pulse = {"length": 3e-8, "piAmp": Hostile(tmp_path / "ran"), "pi2Amp": 0.3, "shape_fun": "tanh"}
    library = edited(tmp_path, "UPDATE logicalchannel SET pulse_params = ?", pickle.dumps(pulse))
    assert "q1's pulse_params['piAmp'] must be a number" in refused("config", "--from-qgl", library)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("version", range(6))
def test_plain_values_are_read_from_any_pickle_protocol(version):
    values = {
        "a": np.float64(0.25),
        "b": np.int32(-3),
        "c": "text",
        "d": None,
        "e": 10**20,
        "f": 1.5,
    }
    raw = pickle.dumps(values | {"shape_fun": texts, "list": [1, {2}]}, version)
    assert read_plain_dict(raw).items() >= (values | {"shape_fun": "texts"}).items()
    for size in range(len(raw) - 1):
        with pytest.raises(ValueError, match="not a pickled dictionary"):
            read_plain_dict(raw[:size])


@pytest.mark.parametrize(
    ("statement", "words"),
    [
        ("UPDATE channeldatabase SET label = 'old'", "one version labelled working"),
        ("DROP TABLE qubit", "has no table qubit"),
        ("DELETE FROM physicalchannel", "damaged"),
        ("DELETE FROM qubit", "has no qubit"),
        ("UPDATE logicalchannel SET frequency = 'high'", "frequency must be a number"),
        ("UPDATE logicalchannel SET pulse_params = x'80'", "pulse_params cannot be read"),
    ],
)
def test_a_bad_library_is_refused(tmp_path, statement, words):
    message = refused("config", "--from-qgl", edited(tmp_path, statement))
    assert "edited.sqlite" in message
    assert words in message


@pytest.mark.parametrize(
    ("content", "words"),
    [(b"", "is empty"), (b"q1,q2", "no SQLite file"), (LIBRARY.read_bytes()[:90_000], "damaged")],
    ids=["empty", "text", "truncated"],
)
def test_a_file_that_is_no_library_is_refused(tmp_path, content, words):
    (tmp_path / "lab.sqlite").write_bytes(content)
    assert words in refused("config", "--from-qgl", tmp_path / "lab.sqlite")


def test_what_the_import_cannot_follow_is_repeated_in_every_result(tmp_path):
    library = edited(tmp_path, "UPDATE edge SET cnot_impl = 'CNOT_magic'")
    assert "CNOT_magic" in cli("config", "--from-qgl", library).stderr
    with Rack(from_qgl=library, backend="local") as rack:
        assert "CNOT_magic" in texts(rack.play(LIBRARY.parent, shots=1))
    assert "--from-qgl" in refused("config", "--rack", library)


def test_the_built_in_protocols_refuse_a_flaw_that_their_pulses_do_not_cancel(noisy):
    with pytest.raises(InputError, match=r"cannot follow edges\.D1-At\.phase_rad"):
        noisy.run("dec", settings={"edges.D1-At.phase_rad": 1})
