"""True T gates: against a density matrix, against ticit, and teleported through the loop."""

import re
from random import Random

import numpy as np
import pytest
import stim
import ticit

from qecloop import InputError
from tests.device.stabilizer import density_loop
from tests.programs.circuits.support import NO_DECAY, assert_same_shares, bits, generated, run
from tests.support import assert_near, cli, cli_json

TELEPORTED = """RX 0 1
S[T] 1
CX 0 1
M 1
OBSERVABLE_INCLUDE(0) rec[-1]
{correction}
S_DAG[T] 0
MX 0
OBSERVABLE_INCLUDE(1) rec[-1]
"""


def drawn_circuit(seed, count=4):
    """Returns the steps and the text. Result k is also observable k, so a verdict is its value."""
    random, steps, lines, results = Random(seed), [], [], 0
    gates = ["H", "H", "H", "S", "SQRT_X", "X", "CX", "CX", "CZ", *["T", "T_DAG"] * 3]
    names = ["H"] * count + random.choices([*gates, "DEPOLARIZE1", "DEPOLARIZE2"], k=45)
    for name in [*random.choices([*density_loop.MEASURED], k=3), "R"]:
        names.insert(random.randrange(12, len(names)), name)
    for place, name in enumerate([*names, "MX", "MY", "M"]):
        size = 2 if name in ("CX", "CZ", "MZZ", "MYY", "DEPOLARIZE2") else 1
        qubits = [place] if place < count else random.sample(range(count), size)
        p = 0.04 * (name in density_loop.MEASURED or name.startswith("DEP"))
        condition = random.randrange(results) if results and random.random() < 0.2 else None
        steps.append((name, qubits, p, condition))
        tags = [] if condition is None else [f"if=L{condition}"]
        if name.startswith("T") and random.random() < 0.5:
            name, tags = name.replace("T", "S"), ["T", *tags]
        head = name + f"[{','.join(tags)}]" * bool(tags) + f"({p})" * bool(p)
        lines += [f"{head} {' '.join(map(str, qubits))}", *["TICK"] * (random.random() < 0.2)]
        if name in density_loop.MEASURED:
            lines.append(f"OBSERVABLE_INCLUDE({results}) rec[-1]")
            results += 1
    return steps, "\n".join(lines)


@pytest.mark.parametrize("seed", range(12))
def test_random_noisy_circuits_agree_with_a_density_matrix(noisy, tmp_path, seed):
    steps, text = drawn_circuit(seed)
    (file := tmp_path / "drawn.stim").write_text(text)
    settings = NO_DECAY | {"layout.qubits_per_sequencer": 2 + seed % 3}
    result = noisy.circuit(
        file, shots=40_000, seed=seed, decoder="none", records=True, settings=settings
    )
    assert result.completed == 40_000
    records = bits(result, "measurements") @ (1 << np.arange(6))
    assert_near(np.bincount(records, minlength=64) / 40_000, density_loop.chances(steps, 4), 40_000)


@pytest.mark.parametrize("seed", range(3))
def test_wider_circuits_agree_with_ticit(noisy, tmp_path, seed):
    random, lines = Random(seed), []
    for _ in range(4):
        order = " ".join(map(str, random.sample(range(12), 12)))
        some = [" ".join(map(str, random.sample(range(12), k))) for k in (7, 5, 4, 2)]
        lines += [f"H {some[0]}", f"T {some[1]}", f"H {some[1]}", f"T_DAG {some[2]}", "TICK"]
        lines += [f"CX {order}", f"DEPOLARIZE2(0.01) {order}", f"M {some[3]}", "CZ rec[-1] 0"]
    (file := tmp_path / "wide.stim").write_text("\n".join([*lines, f"M {order}"]))
    result = noisy.circuit(file, shots=6000, seed=seed, records=True, settings=NO_DECAY)
    theirs = ticit.Circuit.from_file(str(file)).compile().sample(6000, seed=seed).measurements

    def parities(rows):
        return (rows[:, :, None] ^ np.pad(rows, ((0, 0), (0, 1)))[:, None, :]).reshape(6000, -1)

    ours, theirs = parities(bits(result, "measurements")), parities(theirs.astype(np.uint8))
    assert ((abs(theirs.mean(axis=0) - 0.5) > 0.04) & theirs.any(axis=0)).any()
    assert_same_shares(ours, theirs)


def test_a_teleported_t_gate_needs_its_correction(ideal):
    corrected = run(ideal, TELEPORTED.format(correction="S[if=L0] 0"), 4000)
    assert (corrected.scored, corrected.logical_errors, corrected.completed) == ([1], 0, 4000)
    assert_near(run(ideal, TELEPORTED.format(correction=""), 4000).observables, [0.5, 0.25], 4000)


@pytest.mark.parametrize(
    ("gates", "value"), [("0 0 0 0\nMX 0", 1), ("0 0\nMY 0", 0), ("0 0 0 0 0 0\nMY 0", 1)]
)
def test_values_are_those_of_t_and_not_of_its_stand_in(noisy, gates, value):
    text = f"RX 0\nZ_ERROR(0.1) 0\nS[T] {gates}\nDETECTOR rec[-1]\nOBSERVABLE_INCLUDE(0) rec[-1]"
    raw = run(noisy, text, 4000, decoder="none")
    assert_near([raw.detection_fraction, raw.logical_error_rate], [0.1, 0.1], 4000)
    assert_near(raw.observables, [abs(value - 0.1)], 4000)
    assert run(noisy, text).completed == 2000


def test_a_detector_that_t_makes_random_is_refused(ideal):
    with pytest.raises(InputError, match="line 4: this detector is random"):
        run(ideal, "RX 0\nS[T] 0\nMY 0\nDETECTOR rec[-1]")


@pytest.mark.parametrize(
    ("name", "steps"),
    [("teleport-t", 1), ("teleport-t", 2), ("teleport-t", 7), ("teleport-t-as-s", 3)],
)
def test_teleported_gates_make_no_error_without_noise(ideal, name, steps):
    result = run(ideal, generated(name, rounds=1, steps=steps), 500, decoder="none")
    assert (result.scored, result.logical_errors, result.detection_fraction) == ([steps], 0, 0)
    assert_near(result.observables[:-1], [0.5] * steps, 500)


def test_the_wrong_correction_shows_in_the_last_observable(ideal):
    text = str(generated("teleport-t", steps=1))
    swapped = re.sub(r"if=(!?)L0", lambda m: "if=L0" if m[1] else "if=!L0", text)
    assert_near(run(ideal, swapped, decoder="none").observables, [0.5, 0.5], 2000)


def test_teleported_gates_improve_with_the_distance(noisy):
    small, large = (run(noisy, generated("teleport-t", distance=d, steps=1), 6000) for d in (3, 5))
    assert large.logical_error_interval[1] < small.logical_error_interval[0]


def test_a_pauli_correction_by_a_random_verdict_is_decoded_through_a_t_gate(noisy):
    """Both results are repeated three times, so only two faults of the six make an error."""
    text = """RX 0 1\nR 2 3 4 5\nS[T] 1\nCX 0 1\nM 1\nOBSERVABLE_INCLUDE(0) rec[-1]\nS[if=L0] 0
    S_DAG[T] 0\nH 0\nRX 1\nOBSERVABLE_INCLUDE(1) Z1\nCX 1 0 1 2 1 3\nX_ERROR(0.05) 1 2 3\nM 1 2 3
    DETECTOR rec[-1] rec[-2]\nDETECTOR rec[-2] rec[-3]\nOBSERVABLE_INCLUDE(1) rec[-1]\nX[if=L1] 0
    CX 0 4 0 5\nX_ERROR(0.05) 0 4 5\nM 0 4 5\nDETECTOR rec[-1] rec[-2]\nDETECTOR rec[-2] rec[-3]
    OBSERVABLE_INCLUDE(2) rec[-1]"""
    result, each = run(noisy, text, 20_000, settings=NO_DECAY), 3 * 0.05**2 - 2 * 0.05**3
    assert result.scored == [2]
    assert_near(result.logical_error_rate, 2 * each * (1 - each), 20_000)


def test_a_retry_makes_a_state_in_the_time_of_its_attempts(noisy):
    body = "RX 0\nS[T] 0\nZ_ERROR(0.3) 0\nS_DAG[T] 0\nMX 0\nDETECTOR[postselect] rec[-1]"
    result = run(noisy, f"REPEAT[retry] 20 {{\n{body}\n}}", 4000)
    assert abs(result.retries[0]["attempts"] - 1 / 0.7) < 4.5 * (0.3 / 0.7**2 / 4000) ** 0.5


def test_no_shot_depends_on_its_batch(noisy):
    circuit, options = generated("teleport-t", rounds=1, steps=1, error=0.004), {"window": (4, 2)}
    whole = run(noisy, circuit, 150, records=True, **options)
    assert run(noisy, circuit, 150, batch=37, **options).digest == whole.digest
    faulty = [
        run(noisy, circuit, 150, batch=n, settings={"faults.drop": 0.004}, decoder="none")
        for n in (150, 61)
    ]
    assert faulty[0].failed
    assert faulty[0].digest == faulty[1].digest


def test_the_command_prints_what_stim_can_read(tmp_path):
    (file := tmp_path / "t.stim").write_text(cli("generate", "teleport-t", "--steps", 2).stdout)
    assert stim.Circuit.from_file(file).num_observables == 3
    options = "--shots", 100, "--backend", "local"
    first = cli_json("circuit", file, *options, "--seed", 1, "--out", tmp_path / "shots.npz")
    again = cli_json("circuit", file, *options, "--replay", tmp_path / "shots.npz")
    assert (again["observables"], again["warnings"]) == (first["observables"], [])


def test_what_matching_cannot_follow_is_refused_unless_every_event_discards(noisy):
    """One fault flips three detectors, and with S in place of T the observable is random."""
    text = """RX 0
    S[T] 0
    TICK
    S[T] 0
    X_ERROR(0.1) 1
    CX 1 2 1 3
    MY 0
    M 1 2 3
    DETECTOR rec[-1]
    DETECTOR rec[-2]
    DETECTOR rec[-3]
    OBSERVABLE_INCLUDE(0) rec[-4]"""
    with pytest.raises(InputError, match="matching cannot decode it"):
        run(noisy, text)
    result = run(noisy, text, postselect="all", settings=NO_DECAY)
    assert (result.decoder, result.logical_errors) == ("none", 0)
    assert "ran with --decoder none" in result.warnings[0]["text"]
    assert_near(result.discarded / 2000, 0.1, 2000)


def test_shots_side_by_side_in_the_vectors_are_as_they_are_alone(noisy):
    """These batches have 1, 2, 8 and 16 lanes, and the second attempt is for some shots only."""
    body = "RX 0 1\nS[T] 0 1\nCX 0 1\nDEPOLARIZE2(0.2) 0 1\nS[T] 1\nMX 0\n"
    body += "MR(0.4) 2\nDETECTOR[postselect] rec[-1]"
    text = f"REPEAT[retry] 3 {{\n{body}\n}}\nMY 1"
    digests = {run(noisy, text, 70, batch=size, decoder="none").digest for size in (1, 9, 37, 70)}
    assert len(digests) == 1
