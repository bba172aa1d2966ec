"""Decoder nodes: their links, their tiers, and one result however a run is cut up."""

import random

import pytest

from qecloop import Rack
from tests.programs.circuits.support import generated, run
from tests.programs.circuits.tasks.test_queues import random_tasks, text_of

MACHINE = generated("machine", patches=4, steps=2, seed=0, error=0.002)
BUSY = {"nodes": 2, "workers": 3, "job_ns": 900, "event_ns": 100, "hop_ns": 400}


@pytest.mark.parametrize("faults", [{}, {"jitter_ns": 300, "drop": 0.01, "recovery": "retry"}])
def test_the_digest_is_the_same_at_any_batch_size(noisy, faults):
    links = dict.fromkeys(("decoder1", "hop0-1", "hop1-0", "verdicts0"), faults)
    keys = {"decoder": BUSY | {"schedule": "critical"}, "faults.links": links}
    results = [run(noisy, MACHINE, 6, settings=keys, window=(3, 3), batch=n) for n in (6, 1)]
    assert results[0].completed == 6
    assert results[0].digest == results[1].digest


def test_a_shot_that_has_failed_comes_no_further_while_others_go_on(noisy):
    text = text_of(random_tasks(random.Random(2), 3)[:6]).replace("MR(0)", "MR(0.05)")
    keys = {"decoder": BUSY | {"nodes": 3}, "faults.rate_mbps": 100, "limits.wait_rounds": 30}
    results = [run(noisy, text, 4, settings=keys, batch=size) for size in (4, 1)]
    assert results[0].failed
    assert results[0].digest == results[1].digest


def test_the_digest_is_the_same_on_ray(noisy):
    options = {"settings": {"decoder": BUSY}, "window": (3, 3)}
    with Rack() as rack:
        result = run(rack, MACHINE, 10, **options)
    assert result.digest == run(noisy, MACHINE, 10, **options).digest
    assert {"decoder.0", "decoder.1"} <= {own["name"] for own in result.components}


def test_a_merge_across_nodes_uses_their_link(noisy):
    result = run(noisy, MACHINE, 1, settings={"decoder": {"nodes": 4, "workers": 4}}, window=(3, 3))
    assert any(rate for name, rate in result.link_mbps.items() if name.startswith("hop"))


def test_a_link_carries_its_rate_in_messages_of_64_bits(noisy):
    result = run(noisy, generated("machine", patches=1, steps=1), 3)
    carried = sum(result.link_mbps.values()) / 1000 * result.duration_ns / 64 * result.shots
    assert carried == pytest.approx(result.messages["sent"], rel=0.01)


def test_a_second_tier_mends_the_doubtful_verdicts(noisy):
    def result(**options):
        keys = {"strong_decoder": {"job_ns": 0}} if "strong_decoder" in options else {}
        circuit = generated("machine", patches=2, steps=1, error=0.003, distance=5)
        return run(noisy, circuit, 1500, settings=keys, **options)

    first, both = result(), result(strong_decoder="pymatching-correlated")
    assert 0 < both.escalated < 0.6
    assert both.logical_errors < 0.85 * first.logical_errors
