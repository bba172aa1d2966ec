"""`graph`, `conform`, `stress`, `serve` and the marker, on a code that matching cannot decode."""

import json
from pathlib import Path

import numpy as np
import pytest
import sinter
import stim

import qecloop
from tests.programs.circuits.support import generated
from tests.support import cli, cli_json, refused

# A repetition code of five qubits, each of which flips three or four of its checks.
SYNDROMES = 0b0111, 0b1011, 0b1101, 0b1110, 0b1111
CHECKS = "MPP Z0*Z1*Z2*Z4 Z0*Z1*Z3*Z4 Z0*Z2*Z3*Z4 Z1*Z2*Z3*Z4"
CODE = f"""
R 0 1 2 3 4
TICK
{CHECKS}
TICK
X_ERROR(0.05) 0 1 2 3 4
{CHECKS}
DETECTOR rec[-4] rec[-8]
DETECTOR rec[-3] rec[-7]
DETECTOR rec[-2] rec[-6]
DETECTOR rec[-1] rec[-5]
TICK
M 0
OBSERVABLE_INCLUDE(0) rec[-1]
"""
FLIPPING = {7, 8, 9, 10, 12}  # the syndromes of qubit 0, alone or with one other
DECODERS = """
import numpy as np
import qecloop

class Lookup(qecloop.StreamDecoder, qecloop.Stream):
    flipping = 7, 8, 9, 10, 12
    def begin(self, shots):
        return self
    def answer(self, rows, request):
        return np.isin(request.events @ [1, 2, 4, 8], self.flipping)[:, None]

class WrongForOneFault(Lookup):
    flipping = 7, 8, 9, 10, 12, 15

class Broken(Lookup):
    def answer(self, rows, request):
        if len(rows) > 5:
            raise ValueError("too many")
        return super().answer(rows, request)
"""
RIGHT, WRONG = "lookups:Lookup", "lookups:WrongForOneFault"


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("hyper.stim").write_text(CODE)
    Path("lookups.py").write_text(DECODERS)


def syndromes_and_answers(folder):
    for shot in json.loads(Path(folder, "vectors.json").read_text())["shots"]:
        (request,) = shot["requests"]
        words = [int(word[8:], 16) for word in request["messages"] if word.startswith("d1")]
        yield sum(words), int(request["answer"][8:], 16)


def test_the_graph_has_each_fault_whole():
    result = cli("graph", "hyper.stim", "--out", "board", "--vectors", 2000)
    assert (result.exit_code, "true flips" in result.stderr) == (0, True)
    graph = json.loads(Path("board/graph.json").read_text())
    edges = graph["requests"][0]["edges"]
    found = {sum(1 << n for n in edge["detectors"]): edge["observables"] for edge in edges}
    assert (graph["hyperedges"], found) == (True, {n: int(n == 7) for n in SYNDROMES})
    assert [edge["probability"] for edge in edges] == pytest.approx([0.05] * 5)
    lines = Path("board/hyperedges.hex").read_text().splitlines()
    weight = round(256 * np.log(19))
    assert f"000000_000001_000002_000003_{weight:04x}_00000000" in lines
    assert f"000000_000001_000002_ffffff_{weight:04x}_00000001" in lines
    assert not Path("board/edges.hex").exists()
    # The true flips differ from the best guess only where three qubits flip, in 0.12% of shots.
    shots = [*syndromes_and_answers("board")]
    assert sum(flip != (events in FLIPPING) for events, flip in shots) < 12
    assert 60 < sum(flip for _, flip in shots) < 140


def test_the_vectors_have_the_answers_of_a_named_decoder():
    made = cli("graph", "hyper.stim", "--out", "board", "--vectors", 500, "--decoder", WRONG)
    assert made.exit_code == 0
    answers = {*syndromes_and_answers("board")}
    assert {(7, 1), (15, 1)} <= answers <= {(n, int(n in {*FLIPPING, 15})) for n in range(16)}


def test_the_hyperedges_of_a_surface_code_are_stims_undecomposed_faults():
    noise = {"after_clifford_depolarization": 0.01, "before_measure_flip_probability": 0.02}
    circuit = stim.Circuit.generated("surface_code:rotated_memory_z", distance=3, rounds=2, **noise)
    wanted = {}
    for fault in circuit.detector_error_model().flattened():
        if fault.type == "error":
            targets = fault.targets_copy()
            detectors = tuple(t.val for t in targets if t.is_relative_detector_id())
            wanted[detectors, int(len(targets) > len(detectors))] = fault.args_copy()[0]
    (request,) = qecloop.graph(circuit, decoder="none", vectors=1).requests
    assert {edge[:2]: edge.probability for edge in request.edges} == pytest.approx(wanted)


def statuses(*arguments, status=0):
    cases = cli_json("conform", "decoder", "hyper.stim", *arguments, status=status)["cases"]
    return {(case["rule"], case["status"]) for case in cases if case["status"] != "passed"}, cases


def test_with_no_reference_single_faults_are_judged_and_accuracy_is_not():
    others, cases = statuses("--decoder", RIGHT)
    assert (others, "--reference" in cases[-1]["text"]) == ({("B7", "skipped")}, True)
    assert ("B5", "failed") in statuses("--decoder", WRONG, status=1)[0]


def test_a_reference_takes_the_place_of_matching():
    assert statuses("--decoder", RIGHT, "--reference", RIGHT)[0] == set()
    failed, _ = statuses("--decoder", "none", "--reference", RIGHT, status=1)
    assert {("B5", "failed"), ("B7", "failed")} <= failed
    # A fault that the reference gets wrong is not required.
    assert statuses("--decoder", WRONG, "--reference", WRONG)[0] == set()


def test_a_reference_that_cannot_serve_is_named_and_the_decoder_is_not_blamed():
    command = "conform", "decoder", "hyper.stim", "--decoder", RIGHT, "--reference"
    assert "choose another --reference" in refused(*command, "pymatching")
    others, cases = statuses(*command[3:], "lookups:Broken")
    assert (others, "the reference has failed" in cases[-1]["text"]) == ({("B7", "skipped")}, True)


def test_a_served_decoder_conforms_and_is_stressed_as_a_board():
    with qecloop.serve("decoder", "hyper.stim", decoder=RIGHT) as address:
        assert statuses("--connect", address, "--reference", RIGHT, "--effort", 0)[0] == set()
        options = "--scenarios", 3, "--seed", 1, "--backend", "local"
        external = "--external", f"decoder={address}"
        result = cli_json("stress", "--circuit", "hyper.stim", *options, *external)
    assert (result["passed"], len(result["boards"][0]["levels"])) == (3, 7)


@pytest.mark.parametrize(("decoder", "driven"), [("none", 0), (RIGHT, 1)])
def test_stress_takes_the_decoder(decoder, driven):
    options = "--scenarios", 8, "--seed", 1, "--backend", "local", "--decoder", decoder
    result = cli_json("stress", "--circuit", "hyper.stim", *options)
    assert (result["passed"], len(result.get("boards", []))) == (8, driven)


class Strict(sinter.Decoder, sinter.CompiledDecoder):
    """Refuses events that no faults explain, as Chromobius does."""

    def compile_decoder_for_dem(self, *, dem):
        if dem.num_errors > 1:  # the model with every fault, which is tried next
            return sinter.BUILT_IN_DECODERS["vacuous"].compile_decoder_for_dem(dem=dem)
        return self

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data):
        if not np.isin(bit_packed_detection_event_data, [0, 7]).all():
            raise ValueError("no explanation")
        return bit_packed_detection_event_data & 1


def test_corrupted_events_that_no_hyperedges_explain_do_not_end_the_run(noisy):
    circuit = stim.Circuit(
        "X_ERROR(0.2) 0\nM 0 0 0\nDETECTOR rec[-1]\nDETECTOR rec[-2]\nDETECTOR rec[-3]\n"
        "OBSERVABLE_INCLUDE(0) rec[-1]"
    )
    script = [{"message": 0, "shot": shot, "action": "corrupt", "bit": 1} for shot in (3, 11)]
    settings = {"faults.links.decoder.script": script}
    result = noisy.circuit(circuit, shots=40, seed=1, decoder=Strict(), settings=settings)
    assert (result.completed, result.logical_errors <= 2) == (40, True)


def test_stress_draws_no_window_for_a_sinter_decoder_that_may_refuse_one(noisy):
    class OneObservable(sinter.Decoder):
        def compile_decoder_for_dem(self, *, dem):
            assert dem.num_observables == 1
            return sinter.BUILT_IN_DECODERS["vacuous"].compile_decoder_for_dem(dem=dem)

    circuit = generated("memory", code="repetition", rounds=9, error=0.01)
    report = noisy.stress(circuit, decoder=OneObservable(), scenarios=12, seed=2)
    assert (report.passed, report.failed) == (12, 0)


def test_stress_passes_a_circuit_that_cannot_drive_a_decoder_by_itself():
    Path("quiet.stim").write_text("M 0\nOBSERVABLE_INCLUDE(0) rec[-1]")
    options = "--scenarios", 2, "--seed", 1, "--backend", "local", "--decoder", "pymatching"
    result = cli_json("stress", "--circuit", "quiet.stim", "--ideal", *options)
    assert result["passed"] == 2
    assert any("not driven by itself" in warning for warning in result["warnings"])


def test_the_marker_takes_a_circuit_and_a_reference(pytester):
    pytester.makefile(".stim", hyper=CODE)
    pytester.makepyfile(
        lookups=DECODERS,
        test_user=f"""
        import pytest, qecloop, lookups
        @pytest.fixture(scope="module")
        def board():
            with qecloop.serve("decoder", "hyper.stim", decoder="{RIGHT}") as address:
                yield address
        @pytest.mark.qecloop_conformance("decoder", "hyper.stim", reference="{RIGHT}")
        def test_board(qecloop_case, board):
            qecloop_case(board)
        @pytest.mark.qecloop_conformance("decoder", circuit="hyper.stim")
        def test_stream(qecloop_case):
            qecloop_case(decoder=lookups.WrongForOneFault())
        @pytest.mark.qecloop_conformance("decoder")
        def test_no_circuit(qecloop_case):
            qecloop_case("127.0.0.1:9")
        """,
    )
    result = pytester.runpytest_subprocess("-v", "--qecloop-effort", "0", "test_user.py")
    result.stdout.fnmatch_lines(
        [
            "*test_board?B7 it makes few more*PASSED*",
            "*test_stream?B5 every single fault*FAILED*",
            "a decoder is made for one circuit*",
        ]
    )
    result.stdout.no_fnmatch_line("*test_board*FAILED*")
