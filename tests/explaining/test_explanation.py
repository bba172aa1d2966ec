"""A shot's page names the faults that fooled the decoder, and a run's errors are attributed."""

import re

import pytest
import stim

from emulator.explaining.causes import Method
from emulator.explaining.stim_file import stim_text
from emulator.programs.circuits.experiments import Experiment
from emulator.reports.pages.shot_page import shot_page
from emulator.reports.pages.shot_sentences import headline, remarks
from tests.explaining.support import (
    NO_DECAY,
    check_chains,
    check_corrections,
    explained,
    tables,
    text_of,
)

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
    assert [(row[0], row[2]) for row in listed] == [(f, line_of(text, at)) for f, at in struck]
    assert [row[6][:6] for row in listed[1:4]] == ["the re", "wait 1", "wait 1"]
    times = [int(row[4].replace(",", "")) for row in listed]
    assert times[0] == times[1] < times[2]
    assert times[3] - times[2] == times[4] - times[3] == 2 * 40 + 880  # two CX and a readout
    assert text_of(page, "answer").endswith("every scored verdict was right, and 6 faults struck.")


def test_the_page_opens_with_the_chain_that_fooled_the_decoder(noisy, tmp_path):
    """With no misread result to explain them, three flips of five fool matching."""
    text = waiting_code("X_ERROR(1) 0 2 4\nZ_ERROR(1) 6", "", "X_ERROR(1) 8")
    even = f"X_ERROR(0.01) {DATA}"
    page = page_of(noisy, tmp_path, text, waiting_code(even, even, even))
    assert text_of(page, "answer") == (
        "In shot 0, the verdict on L1 was wrong: a chain of 3 faults fooled the decoder, and none "
        "of them fell in a wait."
    )
    (chain,) = tables(page, 'class="blamed-faults"')
    assert tables(page, 'id="verdicts"')[0][0] == ["L1", "1", "0", "yes", "no", "wrong"]
    assert [row[0] for row in chain] == ["X0", "X2", "X4"]  # X8 was corrected, and Z6 is harmless


def test_the_page_counts_the_faults_in_a_wait(noisy, tmp_path):
    even = f"X_ERROR(0.01) {DATA}"
    text, believed = waiting_code("", "X_ERROR(1) 4 6 8", ""), waiting_code(even, even, even)
    page = page_of(noisy, tmp_path, text, believed)
    assert "a chain of 3 faults fooled the decoder, and all of them fell in a wait." in page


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
    shots = explained(Experiment(name, rounds=rounds, error=0.012).text(), 10, **options)
    assert any(found.causes for found in shots)
    for found in shots:
        check_corrections(found)
        check_chains(found)


@pytest.mark.parametrize("decoder", ["pymatching", "none", "vacuous"])
def test_a_wait_with_all_harmful_noise_gets_all_errors(noisy, decoder):
    """Phase flips, and a bit flip on a qubit that no observable reads, are harmless."""
    harmless = f"Z_ERROR(0.5) {DATA}\nX_ERROR(0.5) 11\nM 11\nDETECTOR rec[-1]\nMPAD 0 0 0"
    text = waiting_code(within=f"X_ERROR(0.15) {DATA}", after=f"Z_ERROR(0.5) {DATA}")
    circuit = stim.Circuit(f"{harmless}\nTICK\n{text}")
    result = noisy.circuit(circuit, shots=300, seed=1, decoder=decoder, settings=NO_DECAY)
    found = result.attribution(15)
    assert len(found.shots) == 15
    assert {place.kind: place.share for place in found.places} == {"other": 0, "wait": 1}


def test_the_shares_follow_the_errors_of_each_place(noisy):
    """A chain lies within one round here, and so each place's errors can be counted exactly."""
    strong, weak = f"X_ERROR(0.2) {DATA}", f"X_ERROR(0.06) {DATA}"
    circuit = stim.Circuit(waiting_code(strong, weak))
    result = noisy.circuit(circuit, shots=3000, seed=1, settings=NO_DECAY)

    def fails(p):
        return 10 * p**3 * (1 - p) ** 2 + 5 * p**4 * (1 - p) + p**5

    in_wait = result.waits[0]["rounds"] * fails(0.06)
    (wait,) = (place for place in result.attribution().places if place.kind == "wait")
    assert wait.low < in_wait / (in_wait + fails(0.2)) < wait.high
    assert wait.high - wait.low < 0.13


def test_decay_in_a_stall_is_a_place(noisy):
    text = "M 1\nOBSERVABLE_INCLUDE(0) rec[-1]\nX[if=L0] 1\nM 0\nOBSERVABLE_INCLUDE(1) rec[-1]"
    stalled = noisy.circuit(stim.Circuit(text), noise="circuit", shots=400, seed=1).attribution(9)
    assert [(place.name, place.share) for place in stalled.places if place.share] == [
        ("stall before line 3", 1)
    ]


def test_bursts_get_their_share(noisy):
    bursts = [{"from_round": 1, "to_round": 3, "error": 0.2}]
    circuit = stim.Circuit(Experiment("memory", error=1e-9).text())
    result = noisy.circuit(circuit, shots=40, seed=1, settings={"bursts": bursts})
    assert [(kind.kind, kind.share) for kind in result.attribution(5).kinds] == [
        ("burst", 1),
        ("other", 0),
    ]


def blame(explanation):
    """Returns each cause's subject, its faults, and the observables that it made wrong."""
    return [
        (cause.subject, [(fault.what, fault.line) for fault in cause.faults], wrong)
        for cause, wrong in explanation.causes.items()
    ]


@pytest.mark.parametrize(
    ("feedback", "rest"),
    [
        ("X[if=a&!b] 0", ""),
        ("REPEAT[if=a] 1 {\nX 0\nH 7\n}", ""),
        ("H 0\nS[if=a] 0\nS[if=a] 0\nH 0", ""),
        ("M[into=c] 8\nX[if=a&!b] 9\nM[into=c] 9\nX[if=c&!b] 0", ""),
        ("X[if=a&!b] 0", "X_ERROR(1) 5\nM[into=d] 5\nDETECTOR rec[-1]\nX[if=d&!b] 6\nM 6"),
    ],
)
def test_only_the_misread_bit_is_blamed_for_its_feedback(feedback, rest):
    text = f"M[into=a](1) 1\nM[into=b] 2\nZ_ERROR(1) 0 3\nR 0\n{rest}\n{feedback}\nM 0"
    (found,) = explained(f"{text}\nOBSERVABLE_INCLUDE(0) rec[-1]", 1, settings=NO_DECAY)
    assert blame(found) == [("a", [("misread result", 1)], [0])]
    assert headline(found) == "In shot 0, the bit a was wrong: 1 fault flipped it."


def test_a_fault_that_skips_an_observables_block_is_blamed():
    text = "M[into=a](1) 1\nREPEAT[if=!a] 1 {\nX 0\nM 0\nOBSERVABLE_INCLUDE(0) rec[-1]\n}"
    (found,) = explained(text, 1, settings=NO_DECAY)
    assert blame(found) == [("a", [("misread result", 1)], [0])]


def test_a_misread_bit_that_ends_a_retry_is_blamed():
    text = """M[into=f] 2
        REPEAT[retry=a] 2 {
        R 0 1
        X[if=!f] 0 1
        X 2
        M[into=f] 2
        M[into=a](0.5) 1
        }
        M 0
        OBSERVABLE_INCLUDE(0) rec[-1]"""
    wrong = [found for found in explained(text, 8, settings=NO_DECAY) if found.wrong]
    assert wrong
    assert all(blame(found) == [("a", [("misread result", 7)], [0])] for found in wrong)


def test_a_verdict_is_a_consequence_only_of_feedback_that_reaches_it():
    text = """X_ERROR(1) 0
        M 0
        OBSERVABLE_INCLUDE(0) rec[-1]
        M[into=a](1) 1
        M[into=b] 2
        X[if=a&!b] 3
        Z[if=L0] 3
        X[if=L0] 4
        M 3 4
        OBSERVABLE_INCLUDE(1) rec[-2]
        OBSERVABLE_INCLUDE(2) rec[-1]"""
    (found,) = explained(text, 1, decoder="none", settings=NO_DECAY)
    assert blame(found) == [(0, [("X0", 1)], [0, 2]), ("a", [("misread result", 4)], [1])]
    assert "Feedback on L0 made L2 wrong." in [*remarks(found)]


@pytest.mark.parametrize("decoder", ["pymatching", "none"])
def test_harmless_link_faults_get_no_blame(decoder):
    settings = {"faults.links.decoder.duplicate": 0.5, "faults.links.verdicts.duplicate": 0.5}
    shots = explained(Experiment("memory", error=0.03).text(), 12, settings, decoder=decoder)
    blamed = [fault for found in shots if found.shot.link_faults for fault in found.blamed]
    assert blamed
    assert all(fault.qubits for fault in blamed)


@pytest.mark.parametrize(("link", "message"), [("verdicts", "answer on L0"), ("APS1", "RAM 0")])
def test_a_corrupted_verdict_is_blamed_on_its_own_message(link, message):
    text = """M 1
        OBSERVABLE_INCLUDE(0) rec[-1]
        Z_ERROR(1) 0
        X[if=L0] 0
        M 0
        OBSERVABLE_INCLUDE(1) rec[-1]
        X[if=L1] 2"""
    settings = NO_DECAY | {f"faults.links.{link}.corrupt": 1, "faults.corrupt_bits": [0]}
    (found,) = explained(text, 1, settings)
    assert len(found.shot.link_faults) > 1
    assert blame(found)[0][:2] == (0, [(f"message corrupted: {message}", None)])


def test_a_corrupted_result_is_blamed_on_its_link():
    settings = {"faults.links.X6A.corrupt": 1, "faults.links.X6A.corrupt_bits": [*range(17)]}
    text = Experiment("memory", error=1e-9).text()
    shots = explained(text, 30, settings, only_wrong=True, decoder="none")
    assert {cause.method for found in shots for cause in found.causes} == {Method.LINKS}
    shots = explained(Experiment("memory", error=0.004).text(), 150, settings, only_wrong=True)
    assert all(found.blamed for found in shots)
    assert any(fault.cause == "link X6A" for found in shots for fault in found.blamed)


@pytest.mark.parametrize("tag", ["", "[task]"])
def test_every_wrong_shot_of_a_teleported_t_gate_has_a_chain(tag):
    """Shots 91 and 127 have a fault on the verdict, which a stand-in S would add to the result."""
    text = Experiment("teleport-t", steps=1, error=0.004).text()
    shots = explained(f"REPEAT{tag} 1 {{\n{text}}}", 130, only_wrong=True)
    assert len(shots) > 5
    for found in shots:
        assert found.shot.history.is_whole
        check_chains(found)


def test_a_shot_whose_sequencers_left_the_processors_path_is_explained():
    text = Experiment("feed-forward", steps=2, error=0.005).text()
    shots = explained(text, 30, {"faults.links.APS1.duplicate": 0.1})
    strays = [found for found in shots if not found.shot.is_in_step and found.wrong]
    assert strays
    for explanation in strays[:2]:
        assert {cause.method for cause in explanation.causes} == {Method.LINKS}
        assert "other rounds than the processor had ordered" in shot_page(explanation)
        assert stim.Circuit(stim_text(explanation.shot)).num_detectors


def test_a_decoder_with_no_correction_gets_the_rest(noisy, tmp_path):
    text = Experiment("memory", error=0.01).text()
    page = page_of(noisy, tmp_path, text, decoder="vacuous", shots=50)
    assert "does not give its correction" in page
    assert re.search(r"was wrong: \d*[13579] faults? flipped it without being corrected\.", page)
    assert "leftover chain" not in page
    assert "wait" not in text_of(page, "answer")


def test_a_replay_and_a_failed_shot_have_pages(noisy, tmp_path):
    text = Experiment("memory", error=0.02).text()
    recorded = stim.Circuit(text).compile_sampler(seed=1).sample(50)
    page = page_of(noisy, tmp_path, text, replay=recorded, shots=50)
    assert "was wrong; a recording does not say" in text_of(page, "answer")
    page = page_of(noisy, tmp_path, text, settings={"faults.drop": 1})
    assert "did not complete" in text_of(page, "answer")
    assert "message lost: " in page
    page = page_of(noisy, tmp_path, "X_ERROR(1) 0\nM 0\nDETECTOR[postselect] rec[-1]")
    assert text_of(page, "answer") == "Shot 0 was discarded by postselection."
