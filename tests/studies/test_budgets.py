"""Budgets: the search on cases that can be calculated, and the command on a real rack."""

import math
import os
import shutil
from functools import cache

import numpy as np
import pytest
import stim

import qecloop
from emulator.studies.budgets.instalments import ErrorLimit, Instalment
from emulator.studies.budgets.keys import scale_of
from emulator.studies.budgets.search import Search, instalments
from tests.programs.circuits.support import generated, run
from tests.support import DATA, assert_near, cli, refused

# A qubit in 0 stalls for a verdict. It is flipped with a chance of (1 - exp(-t / T1)) / 2.
STALLED = """X_ERROR(0.02) 1\nM 0\nOBSERVABLE_INCLUDE(0) rec[-1]\nTICK\nI[if=L0] 1\nM 1
OBSERVABLE_INCLUDE(1) rec[-1]"""


def searched(rate_at, limit, seed, shares_shots, shots=64_000):
    """A search on coins. With `shares_shots`, a shot that is wrong stays so at any worse value."""
    sizes = instalments(shots)

    @cache
    def instalment(badness, number):
        own = 0 if shares_shots else int(badness * 1000)
        draws = np.random.default_rng([seed, number, own]).random(sizes[number])
        return Instalment(sizes[number], np.flatnonzero(draws < rate_at(badness)).tolist())

    return Search(instalment, scale_of("decoder.job_ns"), limit, len(sizes), 0.1).find()


@pytest.mark.parametrize("shares_shots", [False, True])
@pytest.mark.parametrize(
    ("rate_at", "limit", "truth"),
    [
        (lambda ns: 0.005 * (1 + ns / 5000), ErrorLimit(2, None), 5000),
        (lambda ns: 0.005 * (1 + (ns / 300) ** 3), ErrorLimit(2, None), 300),
        (
            lambda ns: 0.5 - 0.49 * math.exp(-ns / 1e6),
            ErrorLimit(None, 0.02),
            1e6 * math.log(49 / 48),
        ),
    ],
    ids=["straight", "steep", "rate"],
)
def test_the_interval_covers_the_truth_about_95_times_in_100(rate_at, limit, truth, shares_shots):
    found = [searched(rate_at, limit, seed, shares_shots) for seed in range(200)]
    covered = sum(each.low <= truth <= each.high for each in found)
    assert covered >= 190 - 3 * math.sqrt(200 * 0.95 * 0.05)
    assert np.median([each.high / each.low for each in found]) < 2


def test_a_jump_is_bracketed():
    found = searched(lambda ns: 0.005 if ns < 7000 else 0.1, ErrorLimit(2, None), 1, True)
    assert 7000 / 1.1 <= found.low == found.middle < 7000 <= found.high <= 7000 * 1.1


@pytest.mark.parametrize(
    ("rate_at", "limit", "outcome"),
    [
        (lambda ns: 0.01, ErrorLimit(2, None), "never reached"),
        (lambda ns: 0.6 + 0.3 * (ns > 5), ErrorLimit(2, None), "never reached"),
        (lambda ns: 0.01, ErrorLimit(None, 0.001), "missed at best"),
        (lambda ns: 1e-6 * (1 + ns), ErrorLimit(2, None), "cannot tell"),
        (lambda ns: 1e-7 * (1 + ns), ErrorLimit(None, 1e-6), "cannot tell"),
    ],
)
def test_a_search_that_finds_nothing_says_why(rate_at, limit, outcome):
    found = searched(rate_at, limit, 1, True)
    assert (found.outcome, found.middle) == (outcome, None)


def test_a_limit_past_a_coin_toss_is_not_sought_in_ever_longer_waits(noisy):
    noisiest = qecloop.generate("feed-forward", code="repetition", steps=1, error=0.05)
    made = noisy.budget(noisiest, find=["decoder.job_ns"], max_error_rate=0.8, shots=200, seed=1)
    found = made.budgets["decoder.job_ns"]
    worst = max(each.value for each in found.tried)
    assert (found.outcome, 500_000 < worst < 5_000_000) == ("never reached", True)
    assert f"{worst:,} ns" in found.sentence


def test_a_racks_budget_is_the_calculated_one(noisy, tmp_path):
    (file := tmp_path / "stalled.stim").write_text(STALLED)
    made = noisy.budget(file, find=["decoder.job_ns"], error_ratio=2, seed=1, shots=40_000)
    # The stall lasts job_ns and the 450 ns of the loop. The rate is 1/2 - 0.48 exp(-t / 68 us).
    base = 0.5 - 0.48 * math.exp(-450 / 68_000)
    truth, own = 68_000 * math.log(0.48 / (0.5 - 2 * base)) - 450, made.budgets["decoder.job_ns"]
    assert_near(made.baseline, base, own.tried[0].shots)
    assert own.low < truth < own.high < 1.5 * own.low
    assert "decoder.job_ns may rise to" in own.sentence


def test_a_fresh_run_at_the_budget_has_the_errors_that_were_allowed(noisy):
    circuit = generated("feed-forward", steps=1, error=0.006)
    made = noisy.budget(circuit, find=["faults.drop", "decoder.job_ns"], shots=3900, seed=1)
    for key, own in made.budgets.items():
        fresh = run(noisy, circuit, 3900, seed=2, settings={key: own.value})
        assert own.low <= own.value <= own.high
        # The budget and the fresh run each scatter, and the limit is twice a share.
        assert_near(fresh.logical_error_bounds[1], 2 * own.baseline, 3900 / 4)
    assert [each.get_xlabel() for each in made.plot().axes] == [
        "probability of losing a message on the links",
        "decoder's time per job (ns)",
    ]


def test_a_whole_number_has_a_whole_budget(noisy):
    settings = {"faults.recovery": "retry", "faults.links.APS2.drop": 0.5}
    made = noisy.budget(
        "dec",
        find=["faults.retries"],
        max_error_rate=0.3,
        cycles=1,
        shots=3000,
        seed=1,
        settings=settings,
    )
    own = made.budgets["faults.retries"]
    assert own.binds == "failed shots"
    at, below = (
        noisy.run("dec", cycles=1, shots=20_000, seed=2, settings=settings | {"faults.retries": n})
        for n in (own.value, own.value - 1)
    )
    assert at.logical_error_bounds[1] < 0.3 < below.logical_error_bounds[1]


@pytest.mark.parametrize("key", ["faults.retries", "decoder.workers"])
@pytest.mark.parametrize("least", [1, 2, 3, 7, 22, 41, 63])
def test_the_search_finds_the_exact_whole_number(key, least):
    scale = scale_of(key)

    def instalment(badness, number):
        rate = 0.02 if scale.value(badness) >= least else 0.06
        return Instalment(4000, [*range(round(4000 * rate))])

    found = Search(instalment, scale, ErrorLimit(2, None), 2, 0.1).find()
    if least > scale.worst:
        assert scale.value(found.middle) == least


@pytest.mark.parametrize(
    ("key", "options", "value"),
    [
        # A wait's round of 1,100 ns sends the decoder 192 bits, which is 174.5 Mbit/s.
        ("faults.links.decoder.rate_mbps", {}, 175),
        ("decoder.round_ns", {}, 1090),
        # Every other stretch of 2 rounds has a window of 4 and a gap of 2, at 2,000 ns a round.
        ("decoder.workers", {"window": (2, 1), "settings": {"decoder.round_ns": 2000}}, 4),
    ],
)
def test_a_budget_keeps_up_where_a_short_circuits_errors_would_allow_more(
    noisy, key, options, value
):
    circuit = generated("feed-forward", steps=2, error=0.003)
    settings = {"decoder.job_ns": 1000} | options.get("settings", {})
    options = options | {"settings": settings}
    own = noisy.budget(circuit, find=[key], max_error_rate=0.4, shots=200, seed=1, **options)
    assert (own.budgets[key].value, own.budgets[key].binds) == (value, "load")
    assert run(noisy, circuit, 10, **options | {"settings": settings | {key: value}}).keeps_up


def test_a_circuit_that_cannot_show_what_keeps_up_gives_no_budget(noisy):
    circuit = generated("feed-forward", steps=1, rounds=8, error=0.01)
    own = noisy.budget(circuit, find=["decoder.round_ns"], shots=500, seed=1).budgets
    assert (own["decoder.round_ns"].outcome, own["decoder.round_ns"].value) == ("cannot tell", None)


def test_a_rack_that_never_keeps_up_has_no_budget(noisy):
    settings = {"decoder.round_ns": 100}
    made = noisy.budget("memory", find=["faults.drop"], shots=500, seed=1, settings=settings)
    own = made.budgets["faults.drop"]
    assert (own.outcome, own.value, own.binds) == ("missed at best", None, "load")


def test_no_budget_rests_on_a_value_that_discards_every_shot(noisy):
    circuit = generated("feed-forward", code="repetition", steps=1, error=0.02)
    options = {"postselect": "all", "shots": 2000, "seed": 1}
    made = noisy.budget(circuit, find=["decoder.job_ns"], max_error_rate=0.05, **options)
    own = made.budgets["decoder.job_ns"]
    there = noisy.circuit(circuit, settings={"decoder.job_ns": own.value}, **options)
    assert own.binds == "discards"
    assert there.logical_error_interval[1] < 0.1


def test_a_stopped_search_resumes_to_the_same_answer(noisy, tmp_path):
    options = {"find": ["faults.drop", "faults.corrupt"], "shots": 300, "cycles": 1}

    def stop(done, _):
        if done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        noisy.budget("dec", seed=1, out=tmp_path, progress=stop, **options)
    with pytest.raises(qecloop.InputError, match="another search"):
        noisy.budget("rec", out=tmp_path, resume=True, **options)
    assert noisy.budget("dec", out=tmp_path, resume=True, **options) == noisy.budget(
        "dec", seed=1, **options
    )
    assert sorted(os.listdir(tmp_path)) == ["budget.json", "budget.png"]


def test_a_stopped_search_of_format_1_resumes(noisy, tmp_path):
    shutil.copy(DATA / "formats" / "1-budgets" / "budget.partial.json", tmp_path)
    made = noisy.budget("dec", find=["faults.drop"], shots=300, cycles=1, out=tmp_path, resume=True)
    assert (made.seed, made.budgets["faults.drop"].outcome) == (1, "found")


@pytest.mark.parametrize(
    ("words", "text"),
    [
        (["--find", "decoder.jobs_ns"], "did you mean decoder.job_ns"),
        (["--find", "faults.links.APS9.drop"], "names no link"),
        (["--find", "faults.drop", "--error-ratio", 1], "above 1"),
        (["--find", "faults.drop", "--error-ratio", 2, "--max-error-rate", 0.1], "drop one"),
        (["--find", "faults.drop", "--resume"], "needs the `out`"),
    ],
)
def test_a_wrong_question_is_refused(words, text):
    assert text in refused("budget", "memory", *words)


def test_a_key_that_costs_nothing_says_so():
    words = "--error", 0.01, "--shots", 1000, "--backend", "local"
    said = cli("budget", "memory", "--find", "decoder.job_ns", *words).stdout
    assert "may rise to 1,000,000,000 ns, and the error rate stays under" in said


def fewest_workers(shots_wrong, max_duration_ns, keeps_up=None, levels=2):
    """Searches a machine whose run time is 1,000 ns, and 1 ns more for each worker under 700."""
    scale = scale_of("decoder.workers")

    def instalment(badness, number):
        workers = scale.value(badness)
        duration_ns = 1000 + max(700 - workers, 0)
        wrong = [*range(shots_wrong(workers))]
        return Instalment(1000, wrong, wait_rounds=9000, keeps_up=keeps_up, duration_ns=duration_ns)

    limit = ErrorLimit(2, None)
    found = Search(instalment, scale, limit, levels, 0.1, max_duration_ns=max_duration_ns).find()
    return found.outcome, found.middle is not None and scale.value(found.middle), found.binds


@pytest.mark.parametrize("keeps_up", [None, True])
@pytest.mark.parametrize("errors", [0, 2, 5, 100])
@pytest.mark.parametrize("fewest", [2, 16, 17, 100, 333, 700])
def test_a_duration_gives_the_exact_fewest_workers_with_any_count_of_errors(
    fewest, errors, keeps_up
):
    found = fewest_workers(
        lambda workers: errors + errors * (workers < 400) // 2, 1700 - fewest, keeps_up
    )
    assert found == ("found", fewest, "duration")


@pytest.mark.parametrize("at_best", [0, 50])
def test_errors_may_bind_before_the_duration(at_best):
    found = fewest_workers(lambda workers: at_best if workers >= 250 else 400, 1650)
    assert found == ("found", 250, "errors")


def test_a_machine_with_long_waits_gets_its_fewest_workers_by_errors_alone():
    assert fewest_workers(lambda workers: 50 if workers >= 5 else 400, None)[1] == 5


def test_a_duration_may_be_missed_at_best_or_never_reached():
    assert fewest_workers(lambda _: 0, 999) == ("missed at best", False, "duration")
    assert fewest_workers(lambda _: 0, 1699)[0] == "never reached"


def durations(rack, circuit, key, values, settings, **options):
    return {
        value: run(rack, circuit, 1, settings=settings | {key: value}, **options).duration_ns
        for value in values
    }


def test_the_fewest_workers_for_a_duration(ideal):
    circuit, settings = generated("feed-forward", steps=2), {"decoder.job_ns": 12_000}
    taken = durations(ideal, circuit, "decoder.workers", range(1, 15), settings, window=(1, 1))
    longest = taken[14]
    fewest = min(workers for workers, ns in taken.items() if ns <= longest)
    options = {"max_duration_ns": longest, "window": (1, 1), "shots": 2, "seed": 1}
    made = ideal.budget(circuit, find=["decoder.workers"], settings=settings, **options)
    # A load of 1 rules out 12,000 / 1,100 workers or fewer.
    assert made.budgets["decoder.workers"].value == max(fewest, 11)
    with pytest.raises(qecloop.InputError, match="needs a program with tasks on several patches"):
        ideal.budget(circuit, find=["decoder.nodes"], settings=settings, **options)
    many = settings | {"decoder.nodes": 20, "decoder.workers": 20}
    own = ideal.budget(circuit, find=["decoder.workers"], settings=many, **options)
    assert min(tried.value for tried in own.budgets["decoder.workers"].tried) == 20


def test_one_worker_may_meet_a_duration_that_parallel_windows_miss(ideal):
    circuit = generated("feed-forward", steps=2, rounds=12)
    settings = {"decoder.job_ns": 0, "decoder.round_ns": 500}
    taken = durations(ideal, circuit, "decoder.workers", (1, 64), settings, window=(5, 2))
    assert taken[1] < taken[64]
    options = {"max_duration_ns": taken[1], "window": (5, 2), "shots": 2, "settings": settings}
    own = ideal.budget(circuit, find=["decoder.workers"], **options).budgets["decoder.workers"]
    assert (own.outcome, own.high) == ("never reached", 1)


def test_a_duration_binds_a_time_per_detector(ideal):
    # The verdict's one job covers 24 detectors, and a qubit then stalls for it.
    circuit = generated("memory", rounds=3) + stim.Circuit("X[if=L0] 99\nM 99")
    options = {"settings": {"decoder.job_ns": 0}, "shots": 2, "seed": 1}
    longest = run(ideal, circuit, **options).duration_ns + 24 * 12.35
    made = ideal.budget(circuit, find=["decoder.detector_ns"], max_duration_ns=longest, **options)
    own = made.budgets["decoder.detector_ns"]
    assert (own.value, own.binds) == (pytest.approx(12.3, abs=0.15), "duration")
    assert "too few errors to show how the error rate changes" in own.sentence


def test_the_strong_tiers_threshold_has_a_budget(noisy):
    circuit, key = generated("memory", error=0.01), "strong_decoder.below_db"
    options = {"decoder": "pymatching", "strong_decoder": "vacuous", "shots": 500, "seed": 1}
    made = noisy.budget(circuit, find=[key, "strong_decoder.job_ns"], **options)
    assert {own.outcome for own in made.budgets.values()} == {"never reached"}
    assert "needs a circuit with a --strong-decoder" in refused("budget", "memory", "--find", key)
