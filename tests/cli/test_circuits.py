"""The commands for circuits: bad input, decoders of the user's own, files, sweeps and stress."""

import csv
import json
import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import sinter
import stim

from emulator.instruments.decoder_queue import DecoderQueue
from emulator.instruments.wide_functions import WideFunctions
from qecloop import InputError, Rack, RunError
from tests.programs.circuits.support import generated, run
from tests.support import COMMAND, ROOT, cli, cli_json, refused

LOCAL = "--backend", "local", "--seed", 1
ASKED = "M 0\nOBSERVABLE_INCLUDE(0) rec[-1]\n"


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("m.stim").write_text(cli("generate", "memory", "--error", 0.01).stdout)


@pytest.mark.parametrize(
    ("text", "line", "said"),
    [
        ("H 0\nCNOTT 0 1", 2, "did you mean"),
        ("M 0\n\nDETECTOR rec[-2]", 3, "before the first measurement"),
        ("H 0\nCX rec[-1] 0", 2, "before the first measurement"),
        ("M 0\nDETECTOR rec[-1]\nH 0\nM 0\nDETECTOR rec[-1]", 5, "random without noise"),
        ("H 0\nREPEAT 1000000000000 {\nM 0\n}", 2, "limits.operations"),
        ("REPEAT 2 {\nH 0", 1, "never closed"),
        ("M 0\nCX 0 rec[-1]", 2, "swap the two"),
        ("MPP X0*Z0", 1, "Hermitian"),
        ("H 0\nX[abc", 2, "tag is never closed"),
        ("H 0\nREPEAT[until=L0 1 {\nM 0\n}", 2, "tag is never closed"),
        ("H 0\nX_ERROR(1%) 0", 2, "1% is no plain number"),
        ("H 0\nREPEAT 1e3 {\n}", 2, "a count in digits"),
        ("M 0\nDETECTOR rec[\u22121]", 2, "typographic dash"),
        ("H 0\nRESET 0", 2, "did you mean R?"),
        ("R 0\nDEPOLARIZE1(0.9) 0\n" + ASKED, 2, "over-mixing"),
        ("R 0\nELSE_CORRELATED_ERROR(0.1) X0\n" + ASKED, 2, "wasn't preceded"),
        (ASKED + "X[if=L1] 0", 3, "L1 is no observable"),
        (ASKED + "X[if=0] 0", 3, "needs a verdict"),
        (ASKED + "REPEAT[until=L0] 1 {\nH 1\n}", 3, "must measure"),
        (ASKED + "REPEAT[until=L0] 2 {\nM 1\n}", 3, "count must be 1"),
        (ASKED + "SHIFT_COORDS[if=L0](1)", 3, "cannot have a condition"),
        (ASKED + "H[if=L0] 1\nM 1\nDETECTOR rec[-1]", 5, "random without noise"),
        (ASKED + "X[if=L0] 1\nM 1\nOBSERVABLE_INCLUDE(0) rec[-1]", 5, "is final"),
        (
            ASKED + "REPEAT[until=L0] 1 {\nM 1\n}\nDETECTOR rec[-2]",
            6,
            "looks back past a pass of a wait",
        ),
        (ASKED + "REPEAT[until=L0] 1 {\nX[if=L0] 1\nM 1\n}", 4, "not in yet"),
        (ASKED + "REPEAT[until=L0] 1 {\nX 2\nM 1\n}\nM 2\nDETECTOR rec[-1]", 8, "length of a wait"),
    ],
)
def test_a_bad_circuit_is_refused_with_its_line(text, line, said):
    Path("bad.stim").write_text(text)
    error = refused("circuit", "bad.stim")
    assert f"bad.stim, line {line}: " in error
    assert said in error


@pytest.mark.parametrize(
    "text", ["X[if L0] 1", "X[unless=L0] 1", "X[retry] 1", "REPEAT[whilst=L0] 1 {\nM 1\n}"]
)
def test_a_misspelt_tag_is_warned_of(ideal, text):
    (warning,) = run(ideal, ASKED + text, 1).warnings
    assert f"[{text.partition('[')[2].partition(']')[0]}] (line 3)" in warning["text"]


def test_another_tools_tags_change_nothing_and_get_one_warning(ideal):
    tagged = run(ideal, ASKED + "X[patch L0] 1\nTICK[wait 100ns]\nM[patch L0] 1", 10)
    (warning,) = tagged.warnings
    assert "[patch L0] (line 3) [wait 100ns] (line 4);" in warning["text"]
    assert tagged.digest == run(ideal, ASKED + "X 1\nTICK\nM 1", 10).digest


def test_a_window_may_be_an_array(ideal):
    assert run(ideal, ASKED, 1, window=np.array([2, 3])).window == [2, 3]


def test_other_bad_input_is_refused_before_ray_starts():
    colour = stim.Circuit.generated(
        "color_code:memory_xyz", distance=5, rounds=3, after_clifford_depolarization=0.01
    )
    colour.to_file("colour.stim")
    assert "--decoder" in refused("circuit", "colour.stim")
    Path("short.b8").write_bytes(bytes(11))
    Path("short.01").write_text("0" * 33 + "\n01\n")
    Path("good.01").write_text("0" * 33)
    for options, said in (
        (["--replay", "short.b8"], "no whole shots of 5"),
        (["--replay", "short.01"], "line 2"),
        (["--replay", "good.01", "--shots", 2], "at most the 1"),
        (["--decoder", "absent:Thing"], "cannot be imported"),
        (["--decoder", "pymatchin"], "did you mean pymatching"),
        (["--decoder", "math:pi"], "must be a sinter.Decoder"),
        (["--window", "0,3"], "COMMIT,BUFFER"),
        (["--detections", "d.txt"], "must end in .01, .b8"),
        (["--sinter", "good.01"], "sinter's header"),
        (["--set", "decoder.jobs_ns=1"], "did you mean decoder.job_ns"),
        (["--set", "qubits.7.t1_us=1"], "qubits.q7"),
        (["--set", "every_qubit.t2_us=900"], "twice t1_us"),
        (["--set", "faults.links.APS2.drop=1"], "names no link"),
    ):
        assert said in refused("circuit", "m.stim", *options)
    assert "odd" in refused("generate", "memory", "--distance", 4)
    assert "--code surface" in refused("generate", "teleport-s", "--code", "repetition")


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8-sig", "\n"), ("utf-16", "\r\n"), ("cp1252", "\r")]
)
def test_an_ordinary_file_reads_like_a_clean_one(encoding, newline):
    text = "# Rist\N{LATIN SMALL LETTER E WITH GRAVE}\n" + Path("m.stim").read_text()
    Path("other.stim").write_text(text, encoding, newline=newline)
    assert (
        cli_json("circuit", "other.stim", *LOCAL)["digest"]
        == cli_json("circuit", "m.stim", *LOCAL)["digest"]
    )


def test_one_rack_file_serves_both_kinds_of_program():
    Path("both.toml").write_text(cli("config").stdout + "[decoder]\njob_ns = 10\n")
    with Rack("both.toml", backend="local") as rack:
        assert "only a circuit uses" in rack.run("dec", shots=1).warnings[0]["text"]
        assert rack.circuit("m.stim", shots=1).reaction_ns["max"] == 300
    Path("own.toml").write_text(cli("config", "--circuit", "--set", "qubits.q1.t1_us=3").stdout)
    with Rack("own.toml", backend="local", settings={"faults.links.decoder.delay_ns": 1}) as rack:
        assert not rack.circuit("m.stim", shots=1, noise="rack").warnings
    with pytest.raises(InputError, match="job_ns"):
        Rack(settings={"decoder.jobs_ns": 1})


async def test_a_circuit_can_be_awaited(noisy):
    assert (await noisy.acircuit(stim.Circuit("X 0\nM 0"), shots=7)).completed == 7


DECODERS = """
import time, numpy as np, sinter

class Base(sinter.Decoder, sinter.CompiledDecoder):
    seen = 0
    def compile_decoder_for_dem(self, *, dem):
        return self
    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data):
        self.seen += len(bit_packed_detection_event_data)
        flips = np.ones((len(bit_packed_detection_event_data), 1), np.uint8)
        return self.late(flips) if self.seen > 300 else flips
    def late(self, flips): return flips

class Raises(Base):
    def late(self, flips): raise KeyError("gone")
class Hangs(Base):
    def late(self, flips): time.sleep(3)
class Misshapen(Base):
    def late(self, flips): return flips[:, 0]
class ByFiles(sinter.Decoder):
    def decode_via_files(self, *, num_shots, obs_predictions_b8_out_path, **_):
        obs_predictions_b8_out_path.write_bytes(bytes([1]) * num_shots)
"""


def test_any_sinter_decoder_takes_matchings_place(noisy):
    Path("own_decoders.py").write_text(DECODERS)
    names = "none", "vacuous", "own_decoders:Base", "own_decoders:ByFiles", "pymatching"
    errors = [
        noisy.circuit("m.stim", shots=500, seed=1, decoder=each).logical_errors for each in names
    ]
    assert errors[:4] == [errors[0], errors[0], 500 - errors[0], 500 - errors[0]]
    assert errors[4] < errors[0]


@pytest.mark.parametrize(
    ("name", "said"),
    [("Raises", "KeyError"), ("Hangs", "limits.decoder_s"), ("Misshapen", "shape")],
)
def test_a_decoder_that_fails_ends_the_run_by_name_and_it_can_be_resumed(noisy, name, said):
    Path("own_decoders.py").write_text(DECODERS)
    options = {
        "shots": 500,
        "seed": 1,
        "batch": 100,
        "out": "o.npz",
        "settings": {"limits.decoder_s": 0.5},
    }
    with pytest.raises(RunError, match=f"(?s)own_decoders:{name}.*{said}.*Saved \\d00 finished"):
        noisy.circuit("m.stim", decoder=f"own_decoders:{name}", detections="d.b8", **options)
    resumed = noisy.circuit(
        "m.stim", decoder=f"own_decoders:{name}", detections="d.b8", resume=True, **options
    )
    assert (
        resumed.digest
        == noisy.circuit("m.stim", decoder="own_decoders:Base", detections="e.b8", **options).digest
    )
    assert Path("d.b8").read_bytes() == Path("e.b8").read_bytes()


def test_events_that_no_fault_explains_fail_their_shot(ideal):
    script = [{"message": 0, "action": "corrupt", "shot": 2}]
    # Any error fires two of these detectors, and the corrupted word has one event.
    ring = "M 0 1 2\nDETECTOR rec[-1] rec[-2]\nDETECTOR rec[-2] rec[-3]\nDETECTOR rec[-3] rec[-1]"
    circuit = stim.Circuit(f"{ring}\nOBSERVABLE_INCLUDE(0) rec[-1]")
    result = ideal.circuit(circuit, shots=5, settings={"faults.links.decoder.script": script})
    assert result.failed == 1
    assert "cannot match" in result.failures[0]["reason"]


def test_sinter_reads_and_adds_up_our_rows():
    options = (
        "circuit",
        "m.stim",
        "--backend",
        "local",
        "--sinter",
        "stats.csv",
        "--set",
        "faults.drop=0.01",
    )
    results = [cli_json(*options, "--seed", seed) for seed in (1, 2)]
    (stats,) = sinter.read_stats_from_csv_files("stats.csv")
    totals = [sum(each[key] for each in results) for key in ("shots", "logical_errors", "failed")]
    assert [stats.shots, stats.errors, stats.discards] == totals
    assert (stats.json_metadata["d"], stats.json_metadata["p"], totals[2] > 0) == (3, 0.01, True)


def test_shots_of_unequal_length_are_written_whole(noisy):
    circuit = generated("feed-forward", steps=1, error=0.01)
    run(noisy, circuit, 50, detections="d.01", out="o.npz", settings={"decoder.event_ns": 900})
    counts = np.load("o.npz")["detection_count"].tolist()
    assert len(set(counts)) > 1
    assert [len(row) for row in Path("d.01").read_text().split()] == counts


def test_a_sweep_has_a_point_for_each_distance_and_stops_at_enough_errors():
    varied = "--vary", "error=0.004,0.01", "--vary", "distance=3,5", "--vary", "window=none,2:2"
    result = cli_json(
        "sweep", "memory", *varied, "--shots", 10**7, "--max-errors", 30, "--out", "o", *LOCAL
    )
    assert len(result["points"]) == 8
    assert all(each["logical_errors"] >= 30 and each["shots"] < 10_000 for each in result["points"])
    assert len([*csv.DictReader(Path("o/sweep.csv").read_text().splitlines())]) == 8
    assert Path("o/sweep.png").exists()
    assert "is a file" in refused("sweep", "m.stim", "--vary", "distance=3,5", "--out", "o")
    assert "sweep them apart" in refused(
        "sweep", "memory,dec", "--vary", "distance=3", "--out", "o"
    )


def test_a_sweep_of_the_error_has_no_noise_at_zero():
    result = cli_json("sweep", "memory", "--vary", "error=0,0.01", "--out", "o", *LOCAL)
    quiet, noisy = result["points"]
    assert quiet["detection_fraction"] == 0 < noisy["detection_fraction"]


@pytest.mark.parametrize(
    ("options", "warning"),
    [
        ("memory --vary steps=1", "--vary steps has no effect on memory"),
        ("memory --vary latency.engine_ns=1", "--vary latency.engine_ns has no effect"),
        ("memory --vary distance=3 --set latency.engine_ns=1", "--set latency.engine_ns has no"),
        ("memory --vary error=0.1 --noise rack", "--vary error has no effect where"),
        ("memory --vary distance=3 --error 0.1 --ideal", "--error has no effect where"),
        ("memory --vary every_edge.error=0.1", "every_edge.error, with no effect"),
        ("memory --vary error=0.1 --vary noise=rack,circuit", None),
        ("feed-forward --vary steps=1", None),
    ],
)
def test_a_sweep_warns_of_what_can_change_no_point(options, warning):
    result = cli("sweep", *options.split(), "--shots", 1, "--out", "o", *LOCAL)
    assert result.exit_code == 0
    assert warning in result.stderr if warning else "Warning" not in result.stderr


def test_stress_warns_of_noise_keys_that_its_circuit_does_not_use():
    options = "--circuit", "m.stim", "--set", "every_edge.error=0.1", "--scenarios", 1
    assert "every_edge.error, with no effect" in cli("stress", *options, *LOCAL).stderr


def test_a_trace_shows_rounds_jobs_backlog_and_the_verdict():
    generated("feed-forward", steps=1).to_file("f.stim")
    for name in ("t.json", "t.vcd", "t.png"):
        cli_json("circuit", "f.stim", "--shots", 2, "--trace", name, *LOCAL)
    names = {each["name"] for each in json.loads(Path("t.json").read_text())["traceEvents"]}
    assert {"decoder", "backlog of 3 rounds", "link RAM 0 = 0x1"} <= names


def stress(*options, status=0):
    generated("feed-forward", steps=2, error=0.01).to_file("f.stim")
    return cli_json(
        "stress", "--circuit", "f.stim", "--scenarios", 10, *LOCAL, *options, status=status
    )


def test_stress_and_a_capture_find_nothing_wrong_with_a_circuit():
    assert stress()["passed"] == 10
    cli_json(
        "circuit",
        "f.stim",
        "--shots",
        4,
        "--capture",
        "c",
        "--set",
        "faults.duplicate=0.05",
        *LOCAL,
    )
    assert cli_json("capture", "c", "--check")["violations"] == []


@pytest.mark.parametrize(
    ("owner", "method", "change", "rule"),
    [
        (DecoderQueue, "_start", lambda end: end + 1, "D4"),
        (WideFunctions, "_expected", lambda words: [each ^ 1 for each in words], "W4"),
    ],
)
def test_the_checker_finds_a_planted_bug(monkeypatch, owner, method, change, rule):
    original = getattr(owner, method)
    monkeypatch.setattr(owner, method, lambda *arguments: change(original(*arguments)))
    assert stress("--scenarios", 1, status=1)["failures"][0]["check"] == rule


def test_a_scenario_holds_a_circuit_to_thresholds():
    Path("s.toml").write_text(
        '[[scenario]]\ncircuit = "m.stim"\nwindow = [1, 1]\nshots = 5\n'
        "thresholds.keeps_up.min = 1\nthresholds.reaction_ns.p99.max = 1e6"
    )
    (failure,) = cli_json("stress", "--file", "s.toml", *LOCAL, status=1)["failures"]
    assert "keeps_up" in failure["text"]


def test_damaged_files_are_run_or_refused_with_their_line():
    command = [sys.executable, "-m", "tests.fuzz.circuits", "600", "2000", "600"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT)
    ran, refused_ones, wrong = map(int, re.findall(r"\d+", done.stdout)[-3:])
    assert (done.returncode, wrong) == (0, 0), done.stdout
    assert min(ran, refused_ones) > 100


def test_blocks_may_nest_deeply(noisy):
    inner = "X_ERROR(0.1) 0\nMR 0\nDETECTOR rec[-1]\nOBSERVABLE_INCLUDE(0) rec[-1]\n"
    deep = "REPEAT 1 {\n" * 50 + "REPEAT 2 {\n" * 9 + inner + "}\n" * 59
    assert run(noisy, deep, 20).digest == run(noisy, f"REPEAT 512 {{\n{inner}}}", 20).digest


def test_a_signal_is_heeded_inside_a_long_call_to_stim():
    """Its error model takes minutes, as none of its faults repeats."""
    passes = "REPEAT 40000 {\nDEPOLARIZE1(0.1) 0\nM 0\nDETECTOR rec[-1]\nTICK\n}\n"
    Path("slow.stim").write_text(passes + "OBSERVABLE_INCLUDE(0) rec[-1]")
    with subprocess.Popen([*COMMAND, "circuit", "slow.stim", "--backend", "local"]) as process:
        try:
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(6)
            process.terminate()
            assert process.wait(10) in (130, -signal.SIGTERM)
        finally:
            process.kill()
