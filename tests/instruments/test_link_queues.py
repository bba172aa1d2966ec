"""On a slow link, a verdict waits only for the messages that were offered before it."""

import random
from pathlib import Path

import numpy as np
import pytest

from emulator.instruments.link_queue import LinkQueue
from protocol.batches.batch import Batch
from tests.programs.circuits.support import run
from tests.support import cli_json

QUICK = {"decoder.job_ns": 100}
LOSSY = {"faults.drop": 0.05, "faults.recovery": "retry"}


def asking(steps):
    """Each step feeds a result back, and asks for a verdict that only the end collects."""
    lines = ["R 0 1 2", "TICK", "M 0 1"]
    for step in range(steps):
        lines += ["TICK", "X_ERROR(0.01) 0", "M(0.01) 0 1", "DETECTOR rec[-2] rec[-4]"]
        lines += [f"OBSERVABLE_INCLUDE({step}) rec[-2]", "TICK", "CX rec[-1] 2"]
        lines += [f"TICK[ask=L{step}]"]
    return "\n".join([*lines, "M 0", "DETECTOR rec[-1] rec[-3]"])


def reactions(rack, faults, **options):
    result = run(rack, asking(20), 50, settings=QUICK | faults, records=True, **options)
    assert result.completed == 50
    return result.records["reaction_ns"]


@pytest.mark.parametrize(
    ("faults", "most_ns"),
    [
        ({"faults.links.APS1.rate_mbps": 10_000}, 3 * 6.5),  # a result, and the last two verdicts
        ({"faults.rate_mbps": 10_000}, 10 * 6.5),
        ({"faults.rate_mbps": 10_000, "faults.recovery": "detect"}, 10 * 6.5),
        ({"faults.links.APS1.jitter_ns": 20}, 20),
        ({"faults.links.APS1.jitter_ns": 20, "faults.links.APS1.recovery": "retry"}, 20),
        ({"faults.links.APS1.delay_ns": 20}, 20),
        ({"faults.links.APS1.script": [{"message": 15, "action": "delay", "delay_ns": 20}]}, 20),
    ],
)
def test_a_slow_link_adds_only_its_own_time_to_an_early_verdict(noisy, faults, most_ns):
    added = (reactions(noisy, faults) - reactions(noisy, {}))[:, :19]
    assert 0 <= added.min() <= added.max() <= most_ns


def test_a_retry_holds_up_no_earlier_verdict(noisy):
    lost = {"faults.links.APS1.script": [{"message": 15, "action": "drop"}]}
    retried = reactions(noisy, lost | {"faults.links.APS1.recovery": "retry"})
    assert np.array_equal(retried[:, :14], reactions(noisy, {})[:, :14])


def test_the_queue_does_not_depend_on_the_batch(noisy):
    faults = {"faults.rate_mbps": 150, "faults.jitter_ns": 300} | LOSSY
    assert np.array_equal(reactions(noisy, faults), reactions(noisy, faults, batch=7))


def test_backdated_messages_get_the_times_of_a_queue_in_order_of_time():
    draw, spacing = random.Random(1), 10
    for _ in range(50):
        offers = draw.sample(range(400), 30)
        prompt, backdated = sorted(offers[:24]), sorted(offers[24:])
        expected, end = {}, 0
        for offer in sorted(offers):
            end = expected[offer] = max(end, offer) + spacing
        queue, ends = LinkQueue(Batch(0, 1), True, spacing), {}
        for offer in (*prompt, *backdated):
            ends[offer] = max(offer, queue.free_at(1, offer)) + spacing
            queue.add(1, offer, ends[offer])
        assert [ends[offer] for offer in backdated] == [expected[offer] for offer in backdated]
        assert queue.free_at(1, 400) == end


@pytest.mark.parametrize(
    ("faults", "rule"),
    [
        ("rate_mbps = 150", "causality"),
        ("jitter_ns = 300", "causality"),
        ('drop = 0.1\nrecovery = "retry"', "recovery"),
    ],
)
def test_the_checker_requires_the_same(tmp_path, monkeypatch, faults, rule):
    monkeypatch.chdir(tmp_path)
    Path("ask.stim").write_text(asking(6))
    Path("s.toml").write_text(
        '[[scenario]]\ncircuit = "ask.stim"\nshots = 10\nseed = 1\n'
        f"[scenario.set.decoder]\njob_ns = 100\n[scenario.set.faults]\n{faults}"
    )
    command = "stress", "--file", "s.toml", "--backend", "local"
    assert cli_json(*command)["passed"] == 1
    monkeypatch.setattr(LinkQueue, "_backdated", lambda *_: 0)
    assert cli_json(*command, status=1)["failures"][0]["check"] == rule
