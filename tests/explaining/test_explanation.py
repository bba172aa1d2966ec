"""A shot's page names the faults that fooled the decoder, and a run's errors are attributed."""

import re
from collections import Counter

import numpy as np
import pytest
import stim

from emulator.explaining.explanation import Explainer, Method
from emulator.explaining.stim_file import stim_text
from emulator.programs.circuits.experiments import Experiment
from emulator.reports.pages.shot_page import shot_page
from tests.explaining.support import NO_DECAY, tables, text_of, traced

ROUND = """CX 0 1 2 3 4 5 6 7
CX 2 1 4 3 6 5 8 7
MR 1 3 5 7
DETECTOR(1, 0) rec[-4] rec[-8]
DETECTOR(3, 0) rec[-3] rec[-7]
DETECTOR(5, 0) rec[-2] rec[-6]
DETECTOR(7, 0) rec[-1] rec[-5]
TICK"""
DATA = "0 2 4 6 8"


def waiting_code(before="", within="", after=""):
    """A repetition code of distance 5 that lives through one wait, for the verdict on qubit 9."""
    checks = "\n".join(f"DETECTOR rec[-{5 - n}] rec[-{4 - n}] rec[-{9 - n}]" for n in range(4))
    return f"""M 9
OBSERVABLE_INCLUDE(0) rec[-1]
MR 1 3 5 7
TICK
{before}
{ROUND}
REPEAT[until=L0] 1 {{
{within}
{ROUND}
}}
{after}
{ROUND}
M {DATA}
{checks}
OBSERVABLE_INCLUDE(1) rec[-1]"""


def line_of(text, line):
    return str(text.split("\n").index(line) + 1)


def page_of(rack, folder, text, believed=None, **options):
    (folder / "c.stim").write_text(text)
    if believed:
        (folder / "prior.stim").write_text(believed)
        options["prior"] = folder / "prior.stim"
    options = {"shots": 1, "seed": 1, "settings": NO_DECAY | {"decoder.job_ns": 1500}} | options
    rack.circuit(folder / "c.stim", trace=folder / "s.html", **options)
    return (folder / "s.html").read_text()


def test_the_page_names_just_the_planted_faults(noisy, tmp_path):
    """The wait has three passes, so its certain error strikes three times, and two cancel."""
    text = waiting_code("X_ERROR(1) 0\nZ_ERROR(1) 6", "X_ERROR(1) 2", "X_ERROR(1) 4")
    even = f"X_ERROR(0.01) {DATA}\nX_ERROR(0.05) 1 3 5 7"
    page = page_of(noisy, tmp_path, text, waiting_code(even, even, even))
    struck = [("X0", "X_ERROR(1) 0"), ("Z6", "Z_ERROR(1) 6"), *[("X2", "X_ERROR(1) 2")] * 3]
    struck.append(("X4", "X_ERROR(1) 4"))
    (listed,) = tables(page, 'id="faults"')
    assert [(row[0], row[2]) for row in listed] == [(w, line_of(text, own)) for w, own in struck]
    assert [row[6].split(",")[0] for row in listed[1:4]] == ["outside any wait", "wait 1", "wait 1"]
    assert text_of(page, "answer").endswith("every scored verdict was right, and 6 faults struck.")


def test_the_page_opens_with_the_chain_that_fooled_the_decoder(noisy, tmp_path):
    """With no misread result to explain them, three flips of five fool matching."""
    text = waiting_code("X_ERROR(1) 0 2 4\nZ_ERROR(1) 6", "", "X_ERROR(1) 8")
    even = f"X_ERROR(0.01) {DATA}"
    page = page_of(noisy, tmp_path, text, waiting_code(even, even, even))
    assert text_of(page, "answer") == (
        "In shot 0, the verdict on L1 was wrong, and 0 of the 3 faults in the chain that fooled "
        "the decoder fell in a wait."
    )
    (chain,) = tables(page, 'class="chain-faults"')
    assert [row[0] for row in chain] == ["X0", "X2", "X4"]  # X8 was corrected, and Z6 is harmless


def test_the_page_counts_the_faults_in_a_wait(noisy, tmp_path):
    even = f"X_ERROR(0.01) {DATA}"
    text, believed = waiting_code("", "X_ERROR(1) 4 6 8", ""), waiting_code(even, even, even)
    page = page_of(noisy, tmp_path, text, believed)
    assert "3 of the 3 faults in the chain that fooled the decoder fell in a wait" in page


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"window": "2,1"},
        {"window": "2,2", "settings": {"decoder.workers": 2}},
        {"decoder": "pymatching-correlated"},
        {"strong_decoder": "pymatching-correlated"},
    ],
)
@pytest.mark.parametrize("name", ["memory", "lattice-surgery"])
def test_a_chain_flips_its_observable_and_no_detector(name, options):
    rounds = 8 if name == "memory" else 3
    result, shots = traced(Experiment(name, rounds=rounds, error=0.012).text(), 10, **options)
    explainer, chains = Explainer(shots[0].job), 0
    for explanation in map(explainer.explain, shots):
        assert explanation.is_wrong == result.records["logical_error"][explanation.shot.number]
        assert not explanation.unexplained
        for part in explanation.final_parts():
            correction = explanation.correction(part)
            assert correction.is_own
            flipped = Counter(d for edge in correction.edges for d in edge.detectors)
            events = {*np.flatnonzero(explanation.shot.events).tolist()} & correction.detectors
            assert {d for d, count in flipped.items() if count % 2} == events
        for chain in explanation.chains:
            edges = [*(own.edge for own in chain.fault_edges), *chain.corrections]
            flipped = Counter(d for edge in edges for d in edge.detectors)
            assert chain.method == Method.OWN_CORRECTION
            assert not any(count % 2 for count in flipped.values())
            assert sum(chain.observable in edge.observables for edge in edges) % 2
            chains += 1
    assert chains


@pytest.mark.parametrize("decoder", ["pymatching", "none", "vacuous"])
def test_noise_only_in_a_wait_gives_that_wait_all_errors(noisy, decoder):
    circuit = stim.Circuit(waiting_code(within=f"X_ERROR(0.15) {DATA}"))
    result = noisy.circuit(circuit, shots=300, seed=1, decoder=decoder, settings=NO_DECAY)
    found = result.attribution(15)
    assert len(found.shots) == 15
    assert {own.kind: own.share for own in found.places} == {"rounds": 0, "wait": 1}


def test_the_shares_follow_the_errors_of_each_place(noisy):
    """A chain lies within one round here, and so each place's errors can be counted exactly."""
    strong, weak = f"X_ERROR(0.2) {DATA}", f"X_ERROR(0.06) {DATA}"
    circuit = stim.Circuit(waiting_code(strong, weak))
    result = noisy.circuit(circuit, shots=3000, seed=1, settings=NO_DECAY)

    def fails(p):
        return 10 * p**3 * (1 - p) ** 2 + 5 * p**4 * (1 - p) + p**5

    in_wait = result.waits[0]["rounds"] * fails(0.06)
    (wait,) = (own for own in result.attribution().places if own.kind == "wait")
    assert wait.low < in_wait / (in_wait + fails(0.2)) < wait.high
    assert wait.high - wait.low < 0.13


def test_decay_in_a_stall_and_link_faults_are_places_too(noisy):
    text = "M 1\nOBSERVABLE_INCLUDE(0) rec[-1]\nX[if=L0] 1\nM 0\nOBSERVABLE_INCLUDE(1) rec[-1]"
    stalled = noisy.circuit(stim.Circuit(text), noise="circuit", shots=400, seed=1).attribution(9)
    assert [(own.name, own.share) for own in stalled.places if own.share] == [
        ("stall before line 3", 1)
    ]
    settings = NO_DECAY | {"faults.links.verdicts.corrupt": 0.5}
    garbled = noisy.circuit(stim.Circuit(text), noise="circuit", seed=1, settings=settings)
    assert garbled.attribution(9).kinds[0].name == "links"
    assert garbled.attribution(9).kinds[0].share == 1


def test_a_misread_bit_is_blamed_for_its_feedback(noisy):
    text = "M[into=a](0.3) 1\nM[into=b] 2\nX[if=a&!b] 0\nM 0\nOBSERVABLE_INCLUDE(0) rec[-1]"
    result = noisy.circuit(stim.Circuit(text), shots=30, seed=1, settings=NO_DECAY)
    assert [(own.kind, own.share) for own in result.attribution().kinds] == [("rounds", 1)]


def test_a_shot_whose_sequencers_left_the_processors_path_is_explained():
    text = Experiment("feed-forward", steps=2, error=0.005).text()
    shots = traced(text, 30, settings={"faults.links.APS1.duplicate": 0.1})[1]
    strays = [shot for shot in shots if not shot.is_in_step]
    assert strays
    for explanation in map(Explainer(shots[0].job).explain, strays):
        assert all(chain.method == Method.LINKS for chain in explanation.chains)
        assert "other rounds than the processor had ordered" in shot_page(explanation)
        assert stim.Circuit(stim_text(explanation.shot)).num_detectors


def test_a_decoder_with_no_correction_gets_the_rest(noisy, tmp_path):
    text = Experiment("memory", error=0.01).text()
    page = page_of(noisy, tmp_path, text, decoder="vacuous", shots=50)
    assert "does not give its correction" in page
    assert re.search(r"verdict on L0 was wrong, and 0 of the \d+ faults? that flipped it", page)


def test_a_replay_and_a_failed_shot_have_pages(noisy, tmp_path):
    text = Experiment("memory", error=0.02).text()
    recorded = stim.Circuit(text).compile_sampler(seed=1).sample(50)
    page = page_of(noisy, tmp_path, text, replay=recorded, shots=50)
    assert "was wrong; a recording does not say" in text_of(page, "answer")
    page = page_of(noisy, tmp_path, text, settings={"faults.drop": 1})
    assert "did not complete" in text_of(page, "answer")
    assert "message lost: " in page
