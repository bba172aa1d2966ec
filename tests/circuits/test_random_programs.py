"""Programs with nested conditions, waits and retries do what a plain loop over Stim does."""

from collections import Counter

import numpy as np
import pytest
import stim

from emulator.common.errors import InputError
from tests.circuits.plain_loop import CHANCE, Follower, RandomProgram, parse
from tests.circuits.support import NO_DECAY
from tests.support import SIGMAS

SHOTS, PROGRAMS_IN_A_TEST = 12, 100
FAST = {"decoder.job_ns": 1500}


def bits(records, name, shot):
    count = records[f"{name[:-1]}_count"][shot]
    return np.unpackbits(records[name][shot], count=count, bitorder="little").tolist()


def compare(rack, seed, seen):
    text = RandomProgram(seed).text
    options = {"shots": SHOTS, "seed": seed, "decoder": "none", "settings": FAST | NO_DECAY}
    result = rack.circuit(stim.Circuit(text), noise="circuit", records=True, **options)
    assert not result.failed, (seed, result.failures)
    program, records = parse(iter(text.split("\n"))), result.records
    for shot in range(SHOTS):
        results = bits(records, "measurements", shot)
        plain = Follower(program, results)
        assert plain.is_discarded == (not records["completed"][shot]), (seed, shot)
        seen.update(plain.coins, discarded=plain.is_discarded, attempts=plain.attempts)
        if not plain.is_discarded:
            assert plain.record == results, (seed, shot)
            assert plain.events == bits(records, "detections", shot), (seed, shot)
            values = records["observables"][shot].tolist()
            assert [plain.parities[k] for k in range(len(values))] == values, (seed, shot)
            assert plain.attempts == (records["attempts"][shot].sum() if result.retries else 0)
    if seed % 10 == 0:
        assert (
            rack.circuit(stim.Circuit(text), noise="circuit", batch=5, **options).digest
            == result.digest
        )


@pytest.mark.parametrize("first", [0, 100, 200])
def test_each_shot_is_one_that_the_plain_loop_can_give(noisy, first):
    seen, refused = Counter(), []
    for seed in range(first, first + PROGRAMS_IN_A_TEST):
        try:
            compare(noisy, seed, seen)
        except InputError as error:
            refused.append((seed, str(error)))
    assert len(refused) <= 1, refused
    assert seen["discarded"] > 50
    assert seen["attempts"] > 500
    for kind, chance in (("herald", CHANCE), ("random", 0.5)):
        count = seen[kind, 0] + seen[kind, 1]
        assert abs(seen[kind, 1] - chance * count) < SIGMAS * np.sqrt(count * chance * (1 - chance))


@pytest.mark.parametrize("seed", range(6))
def test_the_checker_agrees_with_every_message_under_link_faults(noisy, tmp_path, seed):
    (tmp_path / "random.stim").write_text(RandomProgram(seed).text)
    report = noisy.stress(
        tmp_path / "random.stim", decoder="none", scenarios=4, seed=seed, save=tmp_path
    )
    assert (report.passed, report.failures) == (4, [])
