"""The decoder's error model is the one that Stim gives: whole, in windows, and after feedback."""

import json
from pathlib import Path

import numpy as np
import pymatching
import pytest
import sinter
import stim

from emulator.decoding import window_models
from emulator.decoding.faults import FaultModel
from emulator.decoding.matching import FastMatching
from tests.programs.circuits.support import generated, run
from tests.support import SIGMAS, cli

pytestmark = pytest.mark.quick
AWKWARD = r"a(0.9) D7 ^ L3 \C # } \B"  # all of it only text, with Stim's escapes for ] and \


class Keeps(sinter.Decoder):
    def __init__(self):
        self.models = []

    def compile_decoder_for_dem(self, *, dem):
        self.models.append(dem)
        return sinter.BUILT_IN_DECODERS["pymatching"].compile_decoder_for_dem(dem=dem)


def repetition(tag, more=""):
    return stim.Circuit(f"""
        R 0 1 2 3 4 5
        M 1 3
        REPEAT 8 {{
            X_ERROR{tag}(0.05) 0 2 4
            TICK
            CX 0 1 2 3 2 1 4 3
            TICK
            MR{tag}(0.05) 1 3
            DETECTOR{tag}(1, 0) rec[-1] rec[-3]
            DETECTOR{tag}(3, 0) rec[-2] rec[-4]
            {more}
        }}
        M 0 2 4
        DETECTOR{tag} rec[-1] rec[-2] rec[-4]
        DETECTOR{tag} rec[-2] rec[-3] rec[-5]
        OBSERVABLE_INCLUDE{tag}(0) rec[-1]
    """)


@pytest.mark.parametrize(
    ("more", "options"),
    [
        ("", {}),
        ("", {"window": (2, 2)}),
        ("CX rec[-1] 5", {}),
        ("CX rec[-1] 5", {"window": (2, 2)}),
    ],
)
def test_tags_reach_the_decoder_and_change_nothing_else(noisy, more, options):
    keeps, circuit = Keeps(), repetition(f"[{AWKWARD}]", more)
    tagged = run(noisy, circuit, decoder=keeps, **options)
    assert tagged.digest == run(noisy, repetition("", more), decoder=Keeps(), **options).digest
    wanted = circuit[-1].tag
    for model in keeps.models:
        kinds = {each.type for each in model.flattened() if each.tag == wanted}
        assert kinds == {"error", "detector", "logical_observable"}


def test_the_racks_noise_keeps_the_detectors_tags(noisy):
    run(noisy, repetition("[z]"), 1, decoder=(keeps := Keeps()), noise="rack")
    assert {each.tag for each in keeps.models[0].flattened() if each.type == "detector"} == {"z"}


def test_a_windows_faults_keep_stims_order(noisy):
    circuit, keeps = generated("memory", rounds=5, error=0.01), Keeps()
    run(noisy, circuit, 1, decoder=keeps, window=(2, 1))

    def seen(model, detectors):
        faults = (each.targets_copy() for each in model.flattened() if each.type == "error")
        listed = ([t.val for t in each if t.is_relative_detector_id()] for each in faults)
        kept = (frozenset(d for d in fault if d < detectors) for fault in listed)
        return [*dict.fromkeys(filter(None, kept))]

    first = keeps.models[0]
    whole = circuit.detector_error_model(decompose_errors=True)
    assert seen(first, first.num_detectors) == seen(whole, first.num_detectors)


def ring(size, rounds, error):
    """A repetition code on a ring, which has no boundary."""
    data, checks = range(0, 2 * size, 2), range(1, 2 * size, 2)
    listed, read = " ".join(map(str, data)), " ".join(map(str, checks))
    pairs = " ".join(f"{c - 1} {c} {(c + 1) % (2 * size)} {c}" for c in checks)
    one = f"X_ERROR({error}) {listed}\nTICK\nCX {pairs}\nTICK\nMR({error}) {read}\n"
    compare = "".join(f"DETECTOR rec[-{k}] rec[-{k + size}]\n" for k in range(1, size + 1))
    last = "".join(
        f"DETECTOR rec[{k - size}] rec[{(k + 1) % size - size}] rec[{k - 2 * size}]\n"
        for k in range(size)
    )
    return (
        f"MR {read}\nTICK\nREPEAT {rounds} {{\n{one}{compare}}}\nTICK\nM {listed}\n{last}"
        "OBSERVABLE_INCLUDE(0) rec[-1]"
    )


@pytest.mark.parametrize("window", [(1, 1), (2, 2)])
def test_a_code_with_no_boundary_works_in_parallel_windows(noisy, window):
    one, two = (
        run(noisy, ring(5, 12, 0.06), 4000, window=window, settings={"decoder.workers": workers})
        for workers in (1, 2)
    )
    assert (one.failed, two.failed) == (0, 0)
    assert 50 < two.logical_errors < one.logical_errors + SIGMAS * (2 * one.logical_errors) ** 0.5


def test_the_graph_gives_the_answers_of_the_vectors(tmp_path):
    """Two faults have one symptom, and only the less likely flips the observable."""
    file = tmp_path / "c.stim"
    file.write_text(
        "X_ERROR(0.3) 0\nX_ERROR(0.1) 1\nX_ERROR(1) 2\nM 0 1 2\nDETECTOR rec[-2] rec[-3]\n"
        "DETECTOR rec[-1]\nOBSERVABLE_INCLUDE(0) rec[-3]\nOBSERVABLE_INCLUDE(1) rec[-1]"
    )
    assert cli("graph", file, "--out", tmp_path).exit_code == 0
    matching = pymatching.Matching()
    for edge in json.loads(Path(tmp_path, "graph.json").read_text())["requests"][0]["edges"]:
        flipped = {k for k in range(2) if edge["observables"] >> k & 1}
        matching.add_boundary_edge(*edge["detectors"], flipped, edge["weight"])
    words = set()
    for shot in json.loads(Path(tmp_path, "vectors.json").read_text())["shots"]:
        (request,) = shot["requests"]
        word = sum(int(each[8:], 16) for each in request["messages"] if each.startswith("d1"))
        flips = matching.decode(np.array([word & 1, word >> 1]))
        assert int(request["answer"][8:], 16) == flips @ [1, 2]
        words.add(word)
    assert words == {2, 3}


@pytest.mark.parametrize("options", [{}, {"window": (2, 2)}])
def test_a_certain_fault_is_corrected(noisy, options):
    text = str(generated("memory", code="repetition", rounds=6, error=1e-9))
    assert run(noisy, text.replace("TICK", "X_ERROR(1) 4\nTICK", 1), **options).logical_errors == 0


def test_coordinates_that_overflow_do_not_stop_a_window(noisy):
    plain = stim.Circuit.generated(
        "repetition_code:memory", distance=3, rounds=6, after_clifford_depolarization=0.05
    )
    far = stim.Circuit("SHIFT_COORDS(1e308)\nSHIFT_COORDS(1e308)") + plain
    runs = [noisy.circuit(each, shots=200, seed=1, window=(2, 1)) for each in (plain, far)]
    assert runs[0].logical_errors == runs[1].logical_errors > 0


@pytest.mark.parametrize("window", [None, (2, 2)])
def test_patches_that_share_a_model_are_decoded_as_with_their_own(noisy, monkeypatch, window):
    """The built-in decoder gets no coordinates, and so one model for both patches."""
    circuit, own = generated("feed-forward", steps=2, error=0.008), Keeps()
    monkeypatch.setattr(window_models, "needs_graph", lambda name: True)
    options = {"window": window, "settings": {"decoder.event_ns": 300}}
    shared, apart = (run(noisy, circuit, 200, **options, decoder=d) for d in ("pymatching", own))
    assert all(dem.get_detector_coordinates()[0] for dem in own.models)
    assert shared.digest == apart.digest
    assert shared.logical_errors > 0


def test_steps_with_equal_models_share_a_graph(noisy, monkeypatch):
    """The last step has other gates beside its patch than the steps before it."""
    models, make = [], FastMatching.compile_decoder_for_dem

    def noted(self, *, dem):
        models.append(str(dem))
        return make(self, dem=dem)

    circuit, settings = generated("feed-forward", steps=4, error=0.008), {"decoder.event_ns": 300}
    apart = run(noisy, circuit, 100, settings=settings, decoder=Keeps())
    monkeypatch.setattr(FastMatching, "compile_decoder_for_dem", noted)
    assert run(noisy, circuit, 100, settings=settings).digest == apart.digest
    assert len(models) == len(set(models)) > 4


def test_a_piece_keeps_its_tags_when_the_model_that_it_came_from_is_gone():
    text = "error[{0}](0.1) D0\nrepeat 3 {{\nshift_detectors 1\n}}\ndetector[{0}] D0"
    pieces = FaultModel(stim.DetectorErrorModel(text.format("the first"))).pieces
    # These take the memory that the first model has freed.
    others = [stim.DetectorErrorModel(text.format("a further")) for _ in range(100)]
    assert str(FaultModel.joined(pieces).dem) == str(others[0]).replace("a further", "the first")
