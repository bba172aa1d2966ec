"""Link faults, and the accounting of every message and shot."""

import numpy as np
import pytest

from qecloop import Rack
from tests.support import QGL, assert_near, cli_json

SHOTS = 20_000


def run(rack, protocol="dec", shots=SHOTS, cycles=4, **faults):
    settings = {f"faults.{key.replace('__', '.')}": value for key, value in faults.items()}
    return rack.run(protocol, cycles=cycles, shots=shots, seed=1, settings=settings, records=True)


def test_rates_match_their_settings_and_messages_are_conserved(noisy):
    rates = {"drop": 0.02, "duplicate": 0.1, "corrupt": 0.2, "reorder": 0.3}
    messages = run(noisy, "uncorrected", **rates).messages
    for link in (messages, *messages["links"].values()):
        assert link["delivered"] == link["sent"] - link["dropped"] + link["duplicated"]
    sent = 9 * 5 * SHOTS
    assert messages["sent"] == sent + 5 * SHOTS
    shares = [messages[fate] / sent for fate in ("dropped", "duplicated", "corrupted", "reordered")]
    assert_near(shares, [0.02, 0.98 * 0.1, 0.98 * 0.2, 0.98 * 0.3], sent)


@pytest.mark.parametrize(
    ("protocol", "key", "words"), [("dec", "drop", 9 * 2), ("rec", "links__APS2__drop", 5)]
)
def test_a_lost_word_stalls_its_shot_alone(noisy, protocol, key, words):
    clean, lossy = run(noisy, protocol), run(noisy, protocol, **{key: 0.01})
    assert_near(lossy.completed / SHOTS, 0.99**words, SHOTS)
    assert sum(each["root_cause_of"] for each in lossy.failures) == lossy.failed
    assert all(
        "lost a message" in each["reason"] for each in lossy.failures if each["root_cause_of"]
    )
    kept = lossy.records["completed"]
    assert (lossy.records["cause"] >= 0).tolist() == (~kept).tolist()
    for name in ("data", "ancillas", "duration_ns"):
        assert (lossy.records[name][kept] == clean.records[name][kept]).all()


def test_a_cut_link_names_its_sequencer_and_is_no_failure_of_the_run():
    result = cli_json(
        "run", "dec", "--backend", "local", "--shots", 7, "--set", "faults.links.APS2.drop=1"
    )
    assert (result["completed"], result["majority"], result["data"]) == (0, None, None)
    (failure,) = result["failures"]
    assert (failure["component"], failure["shots"]) == ("APS2", 7)
    assert "address 11" in failure["reason"]


def test_a_cut_receiver_link_stalls_the_processor_first(noisy):
    first = run(noisy, shots=7, links__X6B__drop=1).failures[0]
    assert (first["component"], first["root_cause_of"]) == ("TDM", 7)
    assert "out of X6B" in first["reason"]


def test_probabilities_of_zero_change_nothing(noisy):
    zeros = dict.fromkeys(["drop", "duplicate", "reorder", "corrupt", "jitter_ns"], 0)
    assert run(noisy, triggers=True, **zeros).digest == run(noisy).digest


def test_a_corrupt_word_is_acted_on(ideal):
    result = run(ideal, links__APS2__corrupt=1, links__APS2__corrupt_bits=[1], shots=50)
    assert (result.data, result.acted_on_wrong_word) == ([1, 0, 1], 50)
    result = run(ideal, links__APS2__corrupt=1)
    assert result.acted_on_wrong_word >= (1 - result.data[1]) * SHOTS > 0
    assert run(ideal, corrupt=1, corrupt_bits=[20], shots=50).acted_on_wrong_word == 0
    assert run(ideal, corrupt=1, corrupt_bits=[33], shots=50).failed == 50


def test_a_duplicate_is_read_as_the_next_word(ideal):
    settings = {"faults.links.APS2.script": [{"message": 0, "action": "duplicate", "shot": 3}]}
    result = ideal.run(
        "rec", cycles=2, flips=["D2@1"], shots=5, seed=1, settings=settings, records=True
    )
    assert result.records["data"][:, 1].tolist() == [1, 1, 1, 0, 1]
    assert (result.acted_on_wrong_word, result.messages["duplicated"]) == (1, 1)


def test_a_reordered_word_is_overtaken(ideal):
    settings = {"faults.links.APS2.script": [{"message": 0, "action": "reorder"}]}
    result = ideal.run("rec", cycles=2, flips=["D2@2"], shots=5, seed=1, settings=settings)
    assert (result.completed, result.acted_on_wrong_word) == (5, 5)
    assert run(ideal, shots=5, reorder=1).duration_ns == run(ideal, shots=5).duration_ns + 10_000


def test_jitter_is_uniform_and_never_early(noisy):
    settings = {"latency.link_ns": 0, "faults.jitter_ns": 1000, "latency.deadline_ns": 1280}
    result = noisy.run("dec-pfu", shots=SHOTS, seed=1, settings=settings)
    loop = result.loop_latency_ns
    assert (loop["min"], loop["max"]) == (380, 1380)
    assert_near(
        result.latency_ns["link"] / 1000, 0.5, 3 * 18 * SHOTS, slack=1e-3
    )  # first in, first out
    assert loop["p90"] == pytest.approx(1280, abs=10 / 3 + 1e-9)
    assert_near(result.deadline_misses / SHOTS, 1 - (5401 / 6001) ** 18, SHOTS)


def test_a_fixed_delay_is_a_longer_link(noisy):
    slow = noisy.run("rec", cycles=4, shots=SHOTS, seed=1, settings={"latency.link_ns": 510})
    assert run(noisy, "rec", delay_ns=300).digest == slow.digest


def test_a_limited_rate_queues_messages(noisy):
    # 4,000 ns a message against one every 2,400 ns: each of four waits 1,600 ns more than the last.
    assert run(noisy, "dec", shots=5, rate_mbps=16).latency_ns["link"] == 210 + 4000
    queued = run(noisy, "dec", shots=5, links__X6A__rate_mbps=16)
    assert queued.duration_ns == run(noisy, "dec", shots=5).duration_ns + 4000 + 3 * 1600


def test_outages_cover_spans_of_shots_and_of_time(noisy):
    records = run(noisy, shots=10, outages=[{"from_shot": 2, "to_shot": 5}]).records
    assert np.flatnonzero(~records["completed"]).tolist() == [2, 3, 4]
    sent_at = 40 + 4 * 2400 + 220
    assert run(noisy, shots=10, outages=[{"from_ns": sent_at, "to_ns": sent_at + 1}]).failed == 10
    assert run(noisy, shots=10, outages=[{"from_ns": 0, "to_ns": sent_at}]).failed == 0


def test_triggers_are_spared_unless_asked_for(noisy):
    assert run(noisy, "uncorrected", shots=5, drop=1).failed == 0
    assert (
        "its trigger"
        in run(noisy, "uncorrected", shots=5, drop=1, triggers=True).failures[0]["reason"]
    )


@pytest.mark.parametrize(
    "job", ["rec", "dec", QGL / "loops", QGL / "dec"], ids=["rec", "dec", "loops", "qgl-dec"]
)
def test_faults_do_not_depend_on_the_batch(job):
    faults = {
        "jitter_ns": 3000,
        "drop": 0.003,
        "duplicate": 0.05,
        "reorder": 0.1,
        "corrupt": 0.1,
        "rate_mbps": 100,
    }
    settings = {
        f"faults.{scope}{key}": v for key, v in faults.items() for scope in ("", "links.X6A.")
    }
    with Rack(backend="local", settings={**settings, "faults.triggers": True}) as rack:
        execute = rack.run if isinstance(job, str) else rack.play
        results = [execute(job, shots=24, seed=3, batch=batch).to_dict() for batch in (1, 5, 24)]
    keys = ("digest", "failures", "messages", "acted_on_wrong_word", "loop_latency_ns")
    assert all(result[key] == results[0][key] for result in results for key in keys)
    assert results[0]["messages"]["reordered"] > 0


@pytest.mark.parametrize("faults", [{"drop": 0.05}, {"duplicate": 0.05}, {"jitter_ns": 9000}])
def test_a_fault_is_not_blamed_on_the_program(noisy, faults):
    assert run(noisy, "rec", shots=2000, **faults).warnings == []


@pytest.mark.parametrize("protocol", ["rec", "dec"])
@pytest.mark.parametrize(
    ("action", "bit", "wrong"),
    [("corrupt", 0, 1), ("corrupt", 20, 0), ("duplicate", 0, 1), ("delay", 0, 0)],
)
def test_wrong_words_from_a_receiver_are_counted(ideal, protocol, action, bit, wrong):
    line = {"message": 1, "shot": 3, "action": action, "bit": bit, "delay_ns": 50}
    result = run(ideal, protocol, shots=9, links__X6A__script=[line])
    assert (result.completed, result.acted_on_wrong_word) == (9, wrong)


def test_a_wrong_word_that_nothing_uses_is_not_counted(ideal):
    assert run(ideal, "uncorrected", shots=9, links__X6A__corrupt=1).acted_on_wrong_word == 0
    unrouted = {"links__X6A__corrupt": 1, "links__X6A__corrupt_bits": [5]}
    assert run(ideal, "dec", shots=9, **unrouted).acted_on_wrong_word == 0
    last = [{"message": 0, "action": "duplicate"}]
    assert run(ideal, "rec", shots=9, links__X6B__script=last).acted_on_wrong_word == 0


@pytest.mark.parametrize(("link", "action"), [("APS8", "drop"), ("APS6", "delay")])
def test_a_shot_that_completes_on_shifted_words_is_counted(ideal, link, action):
    line = {"message": 1, "shot": 3, "action": action, "delay_ns": 3000}
    result = run(ideal, "rec", shots=9, **{f"links__{link}__script": [line]})
    assert (result.completed, result.acted_on_wrong_word) == (9, 1)


@pytest.mark.parametrize("jitter_ns", [0, 100])
def test_the_short_cuts_of_a_large_batch_give_what_plain_arrays_do(noisy, jitter_ns):
    """Only it lists rare shots, and has two stretches of times."""
    faults = {f"faults.{key}": 0.002 for key in ("drop", "duplicate", "corrupt", "reorder")}
    options = {"shots": 6000, "seed": 1, "settings": faults | {"faults.jitter_ns": jitter_ns}}
    large, small = (noisy.run("rec", batch=batch, **options).to_dict() for batch in (6000, 2000))
    assert large["failed"]
    keys = "digest", "failures", "messages", "acted_on_wrong_word", "latency_ns", "loop_latency_ns"
    assert [large[key] for key in keys] == [small[key] for key in keys]
