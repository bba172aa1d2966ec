"""Links that check their messages, and that send them again."""

import json

import numpy as np
import pytest

from emulator.instruments.checked_link import CheckedLink
from tests.programs.circuits.support import ROUND_NS, bits, generated, run
from tests.support import SIGMAS, assert_near, cli_json

EVERY_FAULT = {f"faults.{key}": 0.01 for key in ("drop", "duplicate", "reorder", "corrupt")}
EVERY_FAULT |= {f"faults.links.X6A.{key}": 0.01 for key in ("drop", "duplicate", "corrupt")}
RETRY, DETECT = ({"faults.recovery": each} for each in ("retry", "detect"))
LOOP, MEMORY = generated("feed-forward", steps=2, error=0.004), generated("memory", error=0.01)


def balances(messages):
    gained = messages["sent"] + messages["retried"] + messages["duplicated"]
    return gained - messages["dropped"] - messages["rejected"] == messages["delivered"]


@pytest.mark.parametrize("program", ["rec", "dec", LOOP], ids=["rec", "dec", "circuit"])
def test_with_retries_no_shot_fails_or_depends_on_its_batch(noisy, program):
    job = noisy.run if isinstance(program, str) else noisy.circuit
    whole, parts = (
        job(program, shots=300, seed=1, batch=n, settings=EVERY_FAULT | RETRY) for n in (300, 170)
    )
    assert (whole.completed, whole.digest) == (300, parts.digest)
    assert whole.messages["delivered"] == whole.messages["sent"]
    assert (
        whole.messages["retried"]
        == sum(whole.messages[key] for key in ("dropped", "corrupted", "reordered"))
        > 0
    )
    assert balances(whole.messages)


def test_recorded_shots_decode_as_on_a_clean_link(noisy):
    clean = run(noisy, MEMORY, records=True)
    options = {"replay": bits(clean, "measurements"), "records": True}
    retried, detected, unchecked = (
        run(noisy, MEMORY, settings=EVERY_FAULT | each, **options) for each in (RETRY, DETECT, {})
    )
    assert (retried.records["observables"] == clean.records["observables"]).all()
    kept = detected.records["completed"]
    assert (detected.records["detections"][kept] == clean.records["detections"][kept]).all()
    assert detected.failed > 0 == detected.acted_on_wrong_word < unchecked.acted_on_wrong_word
    assert balances(detected.messages)


def test_the_added_delay_is_that_of_a_geometric_count_of_tries(noisy):
    settings = RETRY | {"faults.retry_ns": 700, "faults.retries": 40}
    settings |= {"faults.links.verdicts.drop": 0.3, "faults.links.verdicts.corrupt": 0.2}
    clean, retried = (
        run(noisy, MEMORY, 20_000, settings=each, records=True) for each in ({}, settings)
    )
    tries, bad = (retried.records["reaction_ns"] - clean.records["reaction_ns"]) / 700, 0.44
    assert_near(
        np.bincount(tries.astype(int).ravel())[:4] / 20_000, 0.56 * bad ** np.arange(4), 20_000
    )
    assert abs(tries.mean() - bad / (1 - bad)) < SIGMAS * (bad / (1 - bad) ** 2 / 20_000) ** 0.5


def test_a_link_gives_up_after_its_retries_and_names_itself(noisy):
    result = run(
        noisy,
        MEMORY,
        20_000,
        settings=RETRY | {"faults.retries": 2, "faults.links.verdicts.drop": 0.5},
    )
    assert_near(result.failed / 20_000, 0.5**3, 20_000)
    (cause,) = (each for each in result.failures if each["root_cause_of"])
    assert "the link out of the decoder gave up a message" in cause["reason"]


def test_retries_outlast_an_outage_and_show_in_a_trace(noisy, tmp_path):
    outage = {
        "faults.links.decoder.outages": [{"from_ns": 0, "to_ns": 5000}],
        "faults.retry_ns": 1000,
    }
    result = run(noisy, MEMORY, 10, settings=RETRY | outage, trace=tmp_path / "trace.json")
    assert (result.completed, result.messages["retried"]) == (
        10,
        40,
    )  # the first round's first word
    events = json.loads((tmp_path / "trace.json").read_text())["traceEvents"]
    assert sum(each["name"].startswith("retry ") for each in events) == 4


@pytest.mark.parametrize("protocol", ["rec", "dec"])
def test_detection_never_lets_a_wrong_word_act(ideal, protocol):
    options = {"shots": 1500, "seed": 1, "cycles": 3, "flips": ["D1@1"]}
    result = ideal.run(protocol, settings=EVERY_FAULT | DETECT, **options)
    assert (result.data, result.acted_on_wrong_word) == (ideal.run(protocol, **options).data, 0)
    assert all(
        "gave up a message" in each["reason"] for each in result.failures if each["root_cause_of"]
    )
    assert result.failed
    assert ideal.run(protocol, settings={"faults.duplicate": 1} | DETECT, **options).failed == 0


def test_checking_and_retrying_load_a_link(noisy):
    """Each round sends the decoder two messages."""
    circuit, link = generated("memory", rounds=9), {"faults.links.decoder.rate_mbps": 640}
    loaded = RETRY | link | {"faults.overhead": 0.25}
    assert run(noisy, circuit, settings=loaded).link_loads == {
        "decoder": pytest.approx(250 / ROUND_NS)
    }
    lossy = run(
        noisy, circuit, settings=RETRY | {"faults.links.decoder.drop": 0.2, "faults.retry_ns": 3000}
    )
    assert lossy.link_loads["decoder"] == pytest.approx(
        2 * 0.25 * 3000 / ROUND_NS, rel=SIGMAS * (5 / 36_000) ** 0.5
    )
    assert (lossy.bottleneck, lossy.keeps_up) == ("decoder link", False)
    idle = run(noisy, circuit, settings=DETECT | {"faults.retries": 3})
    assert "faults.retries, which has no effect" in idle.warnings[0]["text"]


@pytest.mark.parametrize("recovery", ["detect", "retry"])
@pytest.mark.parametrize("circuit", [False, True])
def test_the_checker_knows_the_rules(tmp_path, monkeypatch, recovery, circuit):
    monkeypatch.chdir(tmp_path)
    generated("feed-forward", steps=1).to_file("loop.stim")
    words = ["--backend", "local", "--seed", 1, "--set", f"faults.recovery={recovery}"]
    words += ["--circuit", "loop.stim"] * circuit
    assert cli_json("stress", "--scenarios", 8, *words)["passed"] == 8


def test_the_checker_catches_a_link_that_retries_too_soon(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scenario = 'format = 1\n[[scenario]]\nname = "lossy"\nprotocol = "dec"\nshots = 5\n'
    (tmp_path / "s.toml").write_text(
        scenario + 'set = {"faults.recovery" = "retry", "faults.drop" = 0.3}'
    )
    begin = CheckedLink.__init__
    monkeypatch.setattr(
        CheckedLink, "__init__", lambda link, *a: begin(link, *a) or setattr(link, "_retry", 7)
    )
    report = cli_json("stress", "--file", "s.toml", "--backend", "local", "--seed", 1, status=1)
    assert report["failures"][0]["check"] == "recovery"
