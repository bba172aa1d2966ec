"""`keeps_up` against what it predicts: runs of the same program made 4 and 16 times as long."""

from random import Random

import pytest

from tests.decoding.streams import Timed
from tests.programs.circuits.support import run

PERIOD = 1000  # about, of a round, in ns
GROUPS, PROGRAMS_IN_A_GROUP = 10, 20


def a_round(random):
    slow = "I 0\nTICK\n" * random.choice([0, 0, 10])
    feedback = "CX rec[-1] 5\nTICK\n" * (random.random() < 0.2)
    return (
        f"X_ERROR(0.1) 0\nCX 0 1 2 1\nTICK\nMR 1\nDETECTOR rec[-1] rec[-2]\nTICK\n{feedback}{slow}"
    )


def draw_program(random):
    """Returns a function that writes the program at a multiple of its length."""
    body, count = a_round(random), random.choice([1, 2, 5])
    kind = random.choice(["memory", "wait", "wait", "stall", "ask", "ask ahead", "block"])
    loop = f"REPEAT {count} {{\n{body}}}\n"

    def step(k):
        read = f"MR 1 9\nOBSERVABLE_INCLUDE({k}) rec[-1]\nMR 1\nTICK\n"
        return (
            loop
            + read
            + {
                "wait": f"REPEAT[until=L{k}] 1 {{\n{body}}}\n",
                "stall": f"X[if=L{k}] 7\nTICK\n",
                "ask": f"TICK[ask=L{k}]\n",
                "ask ahead": f"TICK[ask=L{k}]\n" + f"X[if=L{k - 1}] 7\nTICK\n" * (k > 0),
                "block": f"REPEAT[until=L{k}] 1 {{\n{body}}}\nREPEAT[if=!L{k}] 2 {{\n{body}}}\n",
            }[kind]
        )

    def text(scale):
        middle = f"REPEAT {16 * scale} {{\n{body}}}\n"
        if kind != "memory":
            middle = "".join(map(step, range(4 * scale)))
        return f"R 0 1 2\nMR 1\nTICK\n{middle}M 0\nOBSERVABLE_INCLUDE(64) rec[-1]"

    return text


def draw_rack(random):
    """Returns options whose loads lie on both sides of 1."""

    def work():
        return PERIOD * random.choice([0.1, 0.3, 0.5, 2.2, 3])

    settings = {"decoder.job_ns": random.choice([300, 1500, 4000]), "limits.wait_rounds": 40}
    options = {"decoder": "none", "settings": settings}
    if random.random() < 0.5:
        options["window"] = random.randint(1, 4), random.randint(0, 2)
        settings["decoder.workers"] = random.choice([1, 1, 2, 4])
    limit = random.choice(["none", "rounds", "rounds", "stream", "request", "link", "link"])
    if limit == "rounds":
        settings["decoder.round_ns"] = work()
    elif limit == "stream":
        options["decoder"] = Timed(work(), lambda new, every: 400)
    elif limit == "request":
        ns, by_history = work(), random.random() < 0.3
        options["decoder"] = Timed(0, lambda new, every: ns * (every / 20 if by_history else new))
    elif limit == "link":
        link = random.choice(["decoder", "X6A", "APS1", "verdicts"])
        settings[f"faults.links.{link}.rate_mbps"] = 64_000 * (1 + (link == "decoder")) / work()
    return options


def settles(rack, text, options):
    """Returns whether the longest reaction stays as it is, or None if the runs leave it open."""
    longest = []
    for scale in (4, 16):
        result = run(rack, text(scale), 1, **options)
        if result.failed:
            assert "fell behind" in result.failures[0]["reason"]
            return False
        longest.append(result.reaction_ns["max"])
    if longest[1] <= 1.02 * longest[0]:
        return True
    return False if longest[1] > 1.5 * longest[0] else None


@pytest.mark.parametrize("group", range(GROUPS))
def test_it_agrees_with_longer_runs(noisy, group):
    compared = 0
    for seed in range(group * PROGRAMS_IN_A_GROUP, (group + 1) * PROGRAMS_IN_A_GROUP):
        random = Random(seed)
        text, options = draw_program(random), draw_rack(random)
        predicted, seen = run(noisy, text(1), 1, **options).keeps_up, settles(noisy, text, options)
        if None not in (predicted, seen):
            assert predicted == seen, f"seed {seed}"
            compared += 1
    assert compared >= 0.75 * PROGRAMS_IN_A_GROUP
