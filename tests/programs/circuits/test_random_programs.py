"""Programs with nested conditions, waits and retries do what a plain loop over Stim does."""

from collections import Counter

import numpy as np
import pytest
import stim

import qecloop
from emulator.common.errors import InputError, RunError
from emulator.programs.circuits import named_bits
from tests.programs.circuits.plain_loop import (
    CHANCE,
    DynamicProgram,
    Follower,
    RandomBitProgram,
    RandomProgram,
    parse,
)
from tests.programs.circuits.support import NO_DECAY
from tests.support import SIGMAS

SHOTS, PROGRAMS_IN_A_TEST = 12, 100
FAST = {"decoder.job_ns": 1500}


def bits(records, name, shot):
    count = records[f"{name[:-1]}_count"][shot]
    return np.unpackbits(records[name][shot], count=count, bitorder="little").tolist()


def fails_only_at_while_limits(result):
    return all("while loop" in own["reason"] for own in result.failures if own["root_cause_of"])


def compare(rack, seed, seen, kind=RandomProgram):
    text = kind(seed).text
    options = {"shots": SHOTS, "seed": seed, "decoder": "none", "settings": FAST | NO_DECAY}
    result = rack.circuit(stim.Circuit(text), noise="circuit", records=True, **options)
    assert fails_only_at_while_limits(result), seed
    program, records = parse(iter(text.split("\n"))), result.records
    for shot in range(SHOTS):
        results = bits(records, "measurements", shot)
        plain = Follower(program, results)
        is_completed = not (plain.is_discarded or plain.has_failed)
        assert is_completed == records["completed"][shot], (seed, shot)
        assert plain.is_discarded == ("discarded" in records and records["discarded"][shot])
        seen.update(failed=plain.has_failed, completed=is_completed)
        seen.update(plain.coins, discarded=plain.is_discarded, attempts=plain.attempts)
        if is_completed and result.bits:
            assert [plain.bits[name] for name in result.bits] == records["bits"][shot].tolist()
        if is_completed:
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


@pytest.mark.parametrize(("first", "most_nodes"), [(0, named_bits.MAX_VALUE_NODES), (40, 1)])
def test_programs_with_named_bits_follow_the_plain_loop(noisy, monkeypatch, first, most_nodes):
    """With a limit of one node, the processor keeps nearly every value in a further variable."""
    monkeypatch.setattr(named_bits, "MAX_VALUE_NODES", most_nodes)
    seen = Counter()
    for seed in range(first, first + 30):
        compare(noisy, seed, seen, RandomBitProgram)
    assert min(seen["discarded"], seen["completed"]) > 50
    assert seen["failed"]


def test_long_while_loops_with_branches_follow_the_plain_loop(noisy):
    seen = Counter()
    for seed in range(8):
        compare(noisy, seed, seen, DynamicProgram)
    assert seen["completed"] == 8 * SHOTS


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("kind", [RandomProgram, RandomBitProgram])
def test_the_checker_agrees_with_every_message_under_link_faults(noisy, tmp_path, kind, seed):
    (tmp_path / "random.stim").write_text(kind(seed).text)
    report = noisy.stress(
        tmp_path / "random.stim", decoder="none", scenarios=4, seed=seed, save=tmp_path
    )
    assert (report.passed, report.failures) == (4, [])


class Explaining(qecloop.StreamDecoder, qecloop.Stream):
    """Notes whether some faults of each request's model explain each shot's events."""

    def __init__(self):
        self.seen = Counter()

    def begin(self, shots):
        return self

    def answer(self, rows, request):
        def reduced(vector):
            for each in basis:
                vector = min(vector, vector ^ each)
            return vector

        basis = []
        assert request.faults.num_detectors == request.events.shape[1]
        for fault in (each for each in request.faults.flattened() if each.type == "error"):
            vector = 0
            for target in fault.targets_copy():
                vector ^= 1 << target.val if target.is_relative_detector_id() else 0
            basis.append(reduced(vector))
        for events in request.events:
            vector = sum(1 << int(each) for each in np.flatnonzero(events))
            self.seen["unexplained" if reduced(vector) else "events" if vector else "quiet"] += 1
        return np.zeros((len(rows), request.observables), bool)


@pytest.mark.parametrize(("kind", "count"), [(RandomProgram, 40), (RandomBitProgram, 20)])
def test_the_model_of_each_path_explains_its_events(noisy, kind, count):
    stream, settings = Explaining(), FAST | NO_DECAY | {"layout.qubits_per_sequencer": 3}
    for seed in range(count):
        circuit = stim.Circuit(kind(seed).text)
        result = noisy.circuit(circuit, shots=SHOTS, seed=seed, decoder=stream, settings=settings)
        assert fails_only_at_while_limits(result), seed
    assert stream.seen["events"] > {RandomProgram: 200, RandomBitProgram: 50}[kind]
    assert not stream.seen["unexplained"]


def test_matching_follows_a_random_program_unless_its_faults_are_no_edges(noisy):
    ran = 0
    for seed in (1072, 1078, 1133, 1134, 1271, *range(20)):
        options = [
            {},
            {"noise": "rack"},
            {"window": (1, 1)},
            {"settings": {"decoder.min_gap_db": 2}},
        ]
        try:
            circuit = stim.Circuit(RandomProgram(seed).text)
            ran += not noisy.circuit(circuit, shots=8, seed=1, **options[(seed + 1) % 4]).failed
        except (InputError, RunError) as error:
            assert "a fault flips too many detectors" in str(error)  # noqa: PT017
    assert ran >= 18
