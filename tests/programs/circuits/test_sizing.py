"""The figures that size a rack, and a time per detector, against calculations by hand."""

import heapq
import math

import numpy as np
import pytest
import stim

import qecloop
from emulator.instruments.workers import Workers
from protocol.batches.batch import Batch
from protocol.batches.column import spread
from tests.programs.circuits.support import generated, run

ROUND_NS, MBIT_PER_MESSAGE = 1100, 64 * 1000  # the second is over a time in ns
AROUND_DECODER_NS = 290  # of the reaction time on the default rack


@pytest.mark.parametrize("distance", [3, 5])
def test_a_job_is_charged_for_each_detector(noisy, distance):
    circuit = generated("memory", distance=distance, rounds=4)
    settings = {"decoder.job_ns": 100, "decoder.detector_ns": 2.5}
    reaction = run(noisy, circuit, 20, settings=settings).reaction_ns
    expected = AROUND_DECODER_NS + 100 + 2.5 * circuit.num_detectors
    assert reaction["min"] == reaction["max"] == pytest.approx(expected)


@pytest.mark.parametrize(("detector_ns", "keeps_up"), [(27, True), (28, False)])
def test_detectors_load_the_windows(ideal, detector_ns, keeps_up):
    settings = {"decoder.job_ns": 0, "decoder.detector_ns": detector_ns}
    circuit = generated("memory", distance=5, rounds=40)
    result = run(ideal, circuit, 1, window=(3, 2), settings=settings)
    assert result.keeps_up is keeps_up
    assert result.decoder_load == pytest.approx(detector_ns * 24 * 5 / 3 / ROUND_NS, rel=0.01)


@pytest.mark.parametrize("options", [{}, {"window": (2, 1)}])
def test_the_decoders_model_knows_the_stall_that_detectors_cause(noisy, options):
    memory = generated("memory", code="repetition", rounds=5, error=0.01)
    tail = "I[if=L0] 99\nM 99\nDETECTOR rec[-1]\nOBSERVABLE_INCLUDE(1) rec[-1]"
    circuit = memory + stim.Circuit(tail)

    def stall_error(settings):
        seen = []

        class Listener(qecloop.StreamDecoder, qecloop.Stream):
            def begin(self, shots):
                return self

            def answer(self, rows, request):
                seen.append(request.faults)
                return np.zeros((len(rows), request.observables), bool)

        result = run(noisy, circuit, 1, decoder=Listener(), settings=settings, **options)
        last = stim.target_logical_observable_id(1)
        faults = (own for own in seen[-1].flattened() if own.type == "error")
        return result.duration_ns, next(
            f.args_copy()[0] for f in faults if last in f.targets_copy()
        )

    (short, unlikely), (long, likely) = (
        stall_error({"decoder.detector_ns": ns}) for ns in (0, 500)
    )
    # A qubit that stalls for t is flipped with a probability of (1 - exp(-t / T1)) / 2.
    further_ns = 68_000 * math.log((1 - 2 * unlikely) / (1 - 2 * likely))
    assert further_ns == pytest.approx(long - short, abs=5)
    assert long - short > 2000


def test_utilization_is_the_busy_time_over_the_workers_time(ideal):
    settings = {"decoder.job_ns": 900, "decoder.workers": 1}
    result = run(ideal, generated("memory", rounds=20), 3, window=(2, 1), settings=settings)
    # A window fills at rounds 3, 5 and so on up to 19, and the request makes a tenth job.
    until_answer_ns = result.duration_ns + result.reaction_ns["mean"] - 220
    assert result.utilization == {"decoder": pytest.approx(10 * 900 / until_answer_ns, rel=2e-3)}
    assert result.escalated is None


def test_a_circuit_with_nothing_to_decode_still_pays_for_its_last_request(ideal):
    result = run(ideal, stim.Circuit("M 0"), 1, decoder="none")
    readout_ns, to_decoder_ns, job_ns = 880, 70, 6500
    busy = job_ns / (readout_ns + to_decoder_ns + job_ns)
    assert result.utilization == {"decoder": pytest.approx(busy, rel=2e-3)}


def test_a_sweep_warns_if_it_can_give_no_error_rate(ideal):
    vary = {"latency.link_ns": [100, 1000]}
    (warning,) = ideal.sweep(stim.Circuit("M[into=a] 0"), vary=vary, shots=1).warnings
    assert "no error rate" in warning
    scored = stim.Circuit("M 0\nOBSERVABLE_INCLUDE(0) rec[-1]")
    assert ideal.sweep(scored, vary=vary, shots=1).warnings == []


def test_idle_workers_lower_the_utilization(ideal):
    one, four = (
        run(ideal, generated("memory"), 1, settings={"decoder.workers": workers}).utilization
        for workers in (1, 4)
    )
    assert one["decoder"] == pytest.approx(4 * four["decoder"])


def test_the_links_of_a_memory_carry_its_words(ideal):
    # A round has 48 results and detectors, so two words of each, and a message that ends it.
    rates = run(ideal, generated("memory", distance=7, rounds=9), 1).link_mbps
    per_message = MBIT_PER_MESSAGE / ROUND_NS
    expected = {"X6A": 2, "APS1": 0, "APS2": 0, "decoder": 3, "verdicts": 0}
    assert rates == pytest.approx({link: n * per_message for link, n in expected.items()})


def test_a_single_round_has_no_rates(ideal):
    assert set(run(ideal, "M 0\nOBSERVABLE_INCLUDE(0) rec[-1]", 1).link_mbps.values()) == {None}


def asking(requests):
    """Rounds with a request after every second, which nothing waits for."""
    step = "M 0\nDETECTOR rec[-1]\nTICK\nM 0\nOBSERVABLE_INCLUDE({0}) rec[-1]\nTICK[ask=L{0}]\n"
    return stim.Circuit("".join(map(step.format, range(requests))) + "M 0")


CHECKED = {"faults.recovery": "retry", "faults.overhead": 0.25}
LOSSY = CHECKED | {"faults.links.decoder.drop": 0.1}


@pytest.mark.parametrize(
    ("circuit", "link", "settings"),
    [
        (generated("memory", distance=5, rounds=6), "decoder", {}),
        (generated("memory", distance=5, rounds=6), "X6A", {}),
        (generated("memory", rounds=6), "decoder", CHECKED),
        (generated("memory", rounds=6), "decoder", LOSSY),
        (generated("feed-forward", distance=5, steps=4), "decoder", {}),
        (generated("teleport-t-as-s", steps=4), "decoder", {}),
        (generated("teleport-s"), "decoder", {}),
        *((asking(6), link, {}) for link in ("decoder", "verdicts", "APS1", "X6A")),
    ],
)
def test_a_link_keeps_up_just_above_its_rate_and_not_just_below(ideal, circuit, link, settings):
    settings = settings | {"decoder.job_ns": 100}
    needed = run(ideal, circuit, 20, settings=settings).link_mbps[link]
    for factor in (1.01, 0.98):
        limited = settings | {f"faults.links.{link}.rate_mbps": needed * factor}
        result = run(ideal, circuit, 20, settings=limited)
        assert result.keeps_up is (factor > 1)
        assert result.link_mbps[link] == pytest.approx(needed)


def test_keys_for_tasks_and_for_a_second_tier_earn_a_warning(ideal):
    settings = {"decoder.schedule": "critical", "decoder.hop_ns": 5, "strong_decoder.workers": 2}
    texts = [own["text"] for own in run(ideal, generated("memory"), 1, settings=settings).warnings]
    assert texts == [
        "has decoder.schedule decoder.hop_ns, with no effect on a program without tasks",
        "has strong_decoder.workers, with no effect without --strong-decoder",
    ]


def test_each_node_needs_a_worker(ideal):
    with pytest.raises(qecloop.InputError, match=r"set decoder\.workers to 3 or more"):
        run(ideal, generated("memory"), 1, settings={"decoder.nodes": 3, "decoder.workers": 2})


def test_workers_take_jobs_as_a_heap_of_their_free_times_would():
    random, batch = np.random.default_rng(1), Batch(0, 5)
    workers, heaps = Workers(4, batch), [[0] * 4 for _ in range(5)]
    for _ in range(200):
        shots = batch.all if random.random() < 0.5 else int(random.integers(1, 32))
        costs = random.integers(1, 50, 5)
        workers.occupy(shots, workers.soonest_free + spread(costs))
        for shot in batch.members(shots):
            heapq.heapreplace(heaps[shot], heaps[shot][0] + costs[shot])
        soonest = np.broadcast_to(batch.compress(batch.all, workers.soonest_free), 5)
        assert soonest.tolist() == [heap[0] for heap in heaps]
