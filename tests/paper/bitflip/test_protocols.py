"""What the paper's protocols promise: their timing, their corrections, and exact replay."""

import json
import os
import subprocess
from itertools import product

import numpy as np
import pytest

from emulator.paper.bitflip.matching import matching_table
from emulator.paper.bitflip.protocols import PROTOCOLS
from qecloop import Rack
from tests.support import COMMAND, QGL, cli_json


def extra_ns(rack, protocol, cycles, **settings):
    runs = (
        rack.run(name, cycles=cycles, shots=20, seed=1, settings=settings)
        for name in (protocol, "uncorrected")
    )
    return next(runs).duration_ns - next(runs).duration_ns


@pytest.mark.parametrize("cycles", [1, 5, 8])
def test_table_one_comes_out_of_the_timestamps(noisy, cycles):
    extras = {protocol: extra_ns(noisy, protocol, cycles) for protocol in PROTOCOLS}
    assert extras == {
        "idle": 0,
        "uncorrected": 0,
        "rec": 560 * cycles,
        "dec": 1300,
        "dec-pfu": 1180,
        "dec-offline": 0,
    }


def test_table_s1_comes_out_of_the_timestamps(noisy):
    result = noisy.run("dec", shots=20, seed=1)
    stages = {"receiver": 20, "store": 50, "engine": 150, "link": 210, "branch": 130, "dac": 30}
    assert result.latency_ns == stages
    assert set(result.loop_latency_ns.values()) == {590}


@pytest.mark.parametrize(
    "stage", ["receiver", "store", "engine", "forward", "link", "branch", "dac"]
)
def test_each_delay_moves_the_protocols_that_pass_through_it(noisy, stage):
    base = {
        "receiver": 20,
        "store": 50,
        "engine": 150,
        "forward": 10,
        "link": 210,
        "branch": 130,
        "dac": 30,
    }
    slower = {f"latency.{stage}_ns": base[stage] + 100}
    assert extra_ns(noisy, "rec", 3, **slower) == 3 * (
        560 + 100 * (stage not in ("store", "engine"))
    )
    assert extra_ns(noisy, "dec", 3, **slower) == 1300 + 200 * (stage != "forward")


def test_a_pulse_waits_for_the_next_clock_edge(noisy):
    assert extra_ns(noisy, "rec", 3, **{"latency.link_ns": 211}) == pytest.approx(
        3 * (560 + 10 / 3)
    )


@pytest.mark.parametrize("protocol", ["rec", "dec", "dec-pfu"])
def test_a_slow_link_costs_fidelity(noisy, protocol):
    fast, slow = (
        noisy.run(protocol, cycles=4, shots=50_000, seed=1, settings={"latency.link_ns": ns})
        for ns in (210, 4000)
    )
    assert slow.majority < fast.majority - 5 * (fast.majority_error + slow.majority_error)


@pytest.mark.parametrize("protocol", ["rec", "dec", "dec-pfu", "dec-offline"])
def test_a_single_flip_is_corrected_unless_it_comes_too_late(ideal, protocol):
    for qubit, cycle, state in product(range(3), range(1, 9), ["111", "010"]):
        result = ideal.run(protocol, state=state, flips=[f"D{qubit + 1}@{cycle}"], shots=4, seed=1)
        if state == "010":  # no code word: the decoders take it for 000 with an early flip of D2
            assert result.failed == 0
            continue
        unconfirmed = protocol != "rec" and qubit != 1 and cycle > 6
        assert result.data == [float(n != qubit or not unconfirmed) for n in range(3)]
        assert result.majority == 1


@pytest.mark.parametrize("cycles", range(1, 9))
def test_the_table_leaves_the_data_alone_for_one_wrong_result(cycles):
    table = matching_table(cycles)
    assert [table[0], *(table[1 << bit] for bit in range(2 * cycles))] == [0] * (2 * cycles + 1)


def test_one_wrong_ancilla_result_leaves_the_data_alone(ideal):
    for cycle, bit in product(range(8), (0, 1)):
        script = [{"message": cycle, "action": "corrupt", "bit": bit}]
        result = ideal.run("dec", settings={"faults.links.X6A.script": script}, shots=4, seed=1)
        assert (result.data, result.messages["corrupted"]) == ([1, 1, 1], 4)
        flipped = ideal.run("dec", flips=[f"A{'tb'[bit]}@{cycle + 1}"], shots=4, seed=1)
        assert flipped.data == [1, 1, 1]


@pytest.mark.parametrize("state", ["".join(bits) for bits in product("01", repeat=3)])
def test_each_state_is_prepared_and_its_parity_read(ideal, state):
    d1, d2, d3 = map(int, state)
    result = ideal.run("uncorrected", cycles=2, state=state, shots=10, seed=1)
    assert (result.data, result.ancillas) == ([d1, d2, d3], [[d1 ^ d2, d2 ^ d3], [0, 0]])


def test_the_protocols_run_on_cross_resonance_edges():
    with Rack(QGL / "cross-resonance.toml", ideal=True, backend="local") as rack:
        result = rack.run("dec", flips=["D2@2"], shots=100, seed=1)
    assert (result.data, result.ancillas[1]) == ([1, 1, 1], [1, 1])


def test_a_users_table_replaces_ours(ideal, tmp_path):
    (tmp_path / "table.json").write_text(json.dumps({"table": [0b100] * 16}))
    for protocol in ("dec", "dec-pfu", "dec-offline"):
        result = ideal.run(protocol, cycles=2, decoder=tmp_path / "table.json", shots=4, seed=1)
        assert result.data == [0, 1, 1]


def test_the_printed_table_is_the_one_that_runs(noisy, tmp_path):
    (tmp_path / "table.json").write_text(json.dumps(cli_json("table", "--cycles", 5)))
    ours, theirs = (
        noisy.run("dec", cycles=5, seed=1, decoder=d) for d in ("matching", tmp_path / "table.json")
    )
    assert ours.digest == theirs.digest


def test_the_engines_agree_with_the_host_shot_by_shot(noisy):
    records = noisy.run("dec-pfu", seed=1, records=True).records
    words = (records["ancillas"].reshape(3000, 16).astype(int) << np.arange(16)).sum(axis=1)
    assert (records["word_11"][:, 0] == np.frombuffer(matching_table(8), np.uint8)[words]).all()
    assert (records["majority"] == (records["data"].sum(axis=1) > 1)).all()


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_the_digest_depends_on_the_seed_and_not_the_batch(noisy, protocol):
    options = {"cycles": 3, "shots": 61}
    digests = {
        noisy.run(protocol, seed=5, batch=batch, **options).digest for batch in (1, 7, 60, None)
    }
    with Rack(backend="local", racks=3) as replicas:
        digests.add(replicas.run(protocol, seed=5, batch=9, **options).digest)
    assert len(digests) == 1
    assert noisy.run(protocol, seed=6, **options).digest not in digests


def test_a_longer_run_begins_with_the_shorter_one(noisy):
    short, long = (noisy.run("rec", shots=n, seed=1, records=True).records for n in (50, 500))
    assert (short["ancillas"] == long["ancillas"][:50]).all()


def test_the_digest_does_not_depend_on_hash_seeds(noisy):
    for hash_seed in ("1", "2"):
        command = [*COMMAND, "run", "rec", "--backend", "local", "--seed", "9", "--json"]
        environment = {**os.environ, "PYTHONHASHSEED": hash_seed}
        output = subprocess.run(command, env=environment, capture_output=True, check=True).stdout
        assert json.loads(output)["digest"] == noisy.run("rec", seed=9).digest
