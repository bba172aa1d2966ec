"""Rotations by any angle: against a density matrix, against ticit, and as coherent errors."""

import math
import re
from collections import Counter
from functools import reduce
from operator import xor
from random import Random

import numpy as np
import pytest
import stim
import ticit

from qecloop import InputError
from tests.device.stabilizer import density_loop
from tests.programs.circuits.support import NO_DECAY, assert_same_shares, bits
from tests.programs.circuits.test_plain_files import Recording
from tests.support import assert_near

SHOTS = 20_000


@pytest.fixture
def play(noisy, tmp_path):
    def run_text(text, shots=SHOTS, seed=1, rack=noisy, **options):
        (file := tmp_path / "rotations.stim").write_text(text)
        return rack.circuit(file, shots=shots, seed=seed, **options)

    return run_text


def spelt(random, name, qubits, angles, tags):
    """Returns a rotation in any of the spellings that it has."""
    plain, axes = " ".join(map(str, qubits)), name[2:]
    if name == "U3":
        named = "theta={}*pi, phi={}*pi, lambda={}*pi".format(*angles)
        forms = [("U3", [], angles, plain), ("U", [], angles, plain)]
        forms.append(("I", [f"U3({named})"], (), plain))
    else:
        (angle,), product = angles, "*".join(map("{}{}".format, axes, qubits))
        forms = [
            ("R_PAULI", [], angles, product),
            ("R_PAULI", [], (-angle,), f"!{product}"),
            ("SPP", [f"R_PAULI(theta={angle}*pi)"], (), product),
            ("SPP_DAG", [f"R_PAULI(theta={-angle}*pi)"], (), product),
        ]
        if axes in ("X", "Y", "Z", "XX", "YY", "ZZ"):
            forms += [(name, [], angles, plain)] * 3
        if len(axes) == 1:
            forms += [("I", [f"{name}(theta={angle}*pi)"], (), plain)] * 3
        if abs(angle) == 0.25:
            ending = "_DAG" if angle < 0 else ""
            forms = [(f"TPP{ending}", [], (), product), (f"SPP{ending}", ["T"], (), product)]
    gate, own, arguments, targets = random.choice(forms)
    return line_of(gate, random.sample(own + tags, len(own + tags)), arguments, targets)


def line_of(gate, tags, arguments, targets):
    tag = f"[{','.join(tags)}]" if tags else ""
    return f"{gate}{tag}({', '.join(map(str, arguments))}) {targets}".replace("()", "")


def drawn_circuit(seed, count=4):
    """Returns the steps and the text. Result k is also observable k, or the named bit bk."""
    random, steps, lines, results = Random(seed), [], [], 0
    sizes = dict.fromkeys(("CX", "MZZ", "MYY", "DEPOLARIZE2", "CH", "CS", "CS_DAG"), 2)
    sizes |= {"CCZ": 3, "CCX": 3}
    gates = ["H", "S", "CX", "DEPOLARIZE1", "DEPOLARIZE2", "U3", "U3", *["rotation"] * 6]
    names = random.choices(gates, k=20)
    for name in [*random.choices([*density_loop.MEASURED], k=3), "R"]:
        names.insert(random.randrange(5, len(names)), name)
    names.insert(random.randrange(8, 20), [*density_loop.CONTROLLED][seed % 5])

    def angle():
        return random.choice([random.uniform(-2, 2), random.randint(-8, 8) / 4, 0.25, -0.25])

    for name in [*names, "MX", "MY", "M"]:
        size, p = sizes.get(name, 1), 0.02 * (name in density_loop.MEASURED or "DEP" in name)
        if name == "rotation":
            size = random.choice([1, 1, 2, 2, 3, 4])
            name, p = "R_" + "".join(random.choices("XYZ", k=size)), (angle(),)
        elif name == "U3":
            p = (angle(), angle(), angle())
        qubits = random.sample(range(count), size)
        condition = random.randrange(results) if results and random.random() < 0.2 else None
        steps.append((name, qubits, p, condition))
        tags = [] if condition is None else [f"if={'Lb'[seed % 2]}{condition}"]
        if seed % 2 and name in density_loop.MEASURED:
            tags.append(f"into=b{results}")
        if isinstance(p, tuple):
            lines.append(spelt(random, name, qubits, p, tags))
        else:
            lines.append(line_of(name, tags, (p,) if p else (), " ".join(map(str, qubits))))
        if name in density_loop.MEASURED:
            lines += [f"OBSERVABLE_INCLUDE({results}) rec[-1]", "TICK"]
            results += 1
    return steps, "\n".join(lines)


@pytest.mark.parametrize("seed", range(15))
def test_random_noisy_circuits_agree_with_a_density_matrix(play, seed):
    steps, text = drawn_circuit(seed)
    settings = NO_DECAY | {"layout.qubits_per_sequencer": 1 + seed % 4}
    result = play(text, seed=seed, decoder="none", records=True, settings=settings)
    assert result.completed == SHOTS
    records = bits(result, "measurements") @ (1 << np.arange(6))
    assert_near(np.bincount(records, minlength=64) / SHOTS, density_loop.chances(steps, 4), SHOTS)


def coherent_memory(gate, rounds=2):
    """A surface code of distance 3 in which `gate` acts on three data qubits in each round."""
    code = stim.Circuit.generated(
        "surface_code:rotated_memory_x",
        distance=3,
        rounds=rounds,
        before_round_data_depolarization=0.1,
    )
    return re.sub(r"DEPOLARIZE1.*", gate, str(code))


@pytest.mark.parametrize("gate", ["R_Z(0.1) 1 3 10", "U3(0.1, 0.3, -0.2) 1 3 10", "R_YY(0.1) 1 10"])
def test_coherent_errors_fire_detectors_as_in_ticit(play, tmp_path, gate):
    result = play(coherent_memory(gate), noise="circuit", decoder="none", records=True)
    sampler = ticit.Circuit.from_file(str(tmp_path / "rotations.stim")).compile()
    theirs = sampler.sample(SHOTS, seed=1)
    assert theirs.detectors.any()
    assert_same_shares(bits(result, "detections"), theirs.detectors)
    assert_same_shares(result.records["logical_error"][:, None], theirs.observables)


@pytest.mark.parametrize(
    ("gate", "channel"),
    [
        ("R_Z(0.1) 1 3 10", "Z_ERROR({p}) 1 3 10"),
        ("R_Y(-0.9) 1 10\nY 1 10", "Y_ERROR({p}) 1 10"),
        ("R_X(0.6) 10\nSQRT_X_DAG 10", "X_ERROR({p}) 10"),
        ("R_Z(0.1) 10 10", "Z_ERROR({p}) 10 10"),
        ("U3(0.1, 0.5, -0.5) 10", "X_ERROR({p}) 10"),
        ("U3(0.6, 0, 1) 10\nH 10", "Y_ERROR({p}) 10"),
        ("R_PAULI(0.1) Z1*Y10", "E({p}) Z1 Y10"),
        ("R_ZZ(0.9) 1 10\nZ 1 10", "E({p}) Z1 Z10"),
        ("R_PAULI(0.1) Z1*Y10*X5*Y15", "E({p}) Z1 Y10 X5 Y15"),
    ],
)
def test_the_decoder_gets_the_twirl_of_a_coherent_error(play, gate, channel):
    def faults(model):
        """Returns the probability of each set of symptoms, however the faults are split."""
        found = Counter()
        for error in (line for line in model.flattened() if line.type == "error"):
            symptoms = reduce(xor, ({str(target)} for target in error.targets_copy())) - {"^"}
            found[frozenset(symptoms)] += math.log(1 - 2 * error.args_copy()[0])
        return {symptoms: weight for symptoms, weight in found.items() if weight < -1e-6}

    decoder = Recording()
    assert play(coherent_memory(gate), 100, noise="circuit", decoder=decoder).completed == 100
    assert play(coherent_memory(gate), 100, noise="circuit").completed == 100
    twirled = stim.Circuit(coherent_memory(channel.format(p=math.sin(0.05 * math.pi) ** 2)))
    expected = faults(twirled.detector_error_model())
    assert faults(decoder.models[-1]) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("gates", "value", "error"),
    [
        ("R_X(0.1) 0", 0, math.sin(0.05 * math.pi) ** 2),
        ("R_Y(0.8) 0", 1, math.sin(0.1 * math.pi) ** 2),
        ("R_X(0.2) 0 0 0 0 0", 1, 0),  # the exact circuit comes first
        ("R_X(0.3333333333) 0 0 0", 1, 0),
        ("REPEAT 500 {\nR_X(0.002) 0\nTICK\n}", 1, 0),
        ("REPEAT 10 {\nR_XX(0.1) 0 1\nM 2\nTICK\n}", 1, 0),
        ("R_X(0.3) 0\nR_X(-0.3) 0", 0, 0),
        ("U3(0.3, 0.7, 0.1) 0\nU3(-0.3, -0.1, -0.7) 0\nX 0", 1, 0),
        ("H 0\nR_Z(0.125) 0 0\nT 0 0 0\nH 0", 1, 0),
        ("H 0\nT 0 0 0 0\nR_Z(0.1) 0\nH 0", 1, math.sin(0.05 * math.pi) ** 2),  # T is not rounded
        ("X 1 2\nCCX 1 2 0", 1, 0),
    ],
)
def test_a_parity_is_compared_with_the_exact_circuit_or_else_the_rounded_one(
    play, ideal, gates, value, error
):
    text = f"{gates}\nM 0\nDETECTOR rec[-1]\nOBSERVABLE_INCLUDE(0) rec[-1]"
    result = play(text, 4000, rack=ideal, decoder="none")
    found = [result.detection_fraction, result.logical_error_rate, *result.observables]
    assert_near(found, [error, error, abs(value - error)], 4000)
    if error:
        assert "--ideal leaves them in" in result.warnings[0]["text"]


def test_a_named_bit_chooses_a_coherent_error(play):
    text = """H 1 2\nM[into=a] 1\nM[into=b] 2\nTICK
    I[U3(theta=0.9*pi, phi=0.1*pi, lambda=0.2*pi),if=a&!b] 0\nX[if=a&!b] 0
    M 0\nDETECTOR rec[-1]\nOBSERVABLE_INCLUDE(0) rec[-1]"""
    result = play(text, noise="circuit", settings=NO_DECAY)
    assert_near([result.detection_fraction], [math.sin(0.05 * math.pi) ** 2 / 4], SHOTS)
    assert result.logical_errors == 0


def test_a_detector_that_is_random_in_both_circuits_is_refused(play):
    with pytest.raises(InputError, match="line 3: this detector is random"):
        play("R_X(0.4) 0\nM 0\nDETECTOR rec[-1]")


def test_a_coherent_error_adds_up_over_a_wait(play, ideal):
    text = """M 1\nOBSERVABLE_INCLUDE(0) rec[-1]\nREPEAT[until=L0] 1 {\nR_X(0.02) 0\nM 1\n}
    M 0\nDETECTOR rec[-1]\nOBSERVABLE_INCLUDE(1) rec[-1]"""
    result = play(text, rack=ideal, decoder="none")
    passes = result.waits[0]["rounds"]
    assert passes > 2
    assert_near([result.logical_error_rate], [math.sin(0.01 * passes * math.pi) ** 2], SHOTS)


def test_the_racks_noise_is_added_to_coherent_errors_with_a_warning(play):
    text = coherent_memory("R_Z(0.05) 10")
    default, alone = play(text, 2000), play(text, 2000, noise="circuit")
    assert default.noise == "rack"
    assert "--noise circuit" in default.warnings[0]["text"]
    assert default.detection_fraction > alone.detection_fraction > 0
    assert not alone.warnings


@pytest.mark.parametrize(
    ("rotation", "gate"),
    [
        ("I[R_Z(theta=0.3*pi)] 0", "S 0"),
        ("I[R_Z(theta=0*pi)] 0", "S 0"),
        ("I[U3(theta=1*pi, phi=0.2*pi, lambda=0.9*pi)] 0", "X 0"),
        ("SPP[R_PAULI(theta=0.3*pi)] Z0*Z1", "CZ 0 1"),
        ("SPP[R_PAULI(theta=1*pi)] Z0*Z1", "CZ 0 1"),
        ("SPP[R_PAULI(theta=0*pi)] Z0*Z1", "CZ 0 1"),
    ],
)
def test_a_rotation_has_the_time_and_the_noise_of_one_gate(play, rotation, gate):
    settings = {"every_qubit.gate_error": 0.15, "every_edge.error": 0.15}
    ours, plain = (
        play(f"{line}\nM 0 1", settings=settings, records=True) for line in (rotation, gate)
    )
    assert ours.duration_ns == plain.duration_ns
    assert_same_shares(bits(ours, "measurements"), bits(plain, "measurements"))


def test_quarter_turns_cost_no_width(play):
    text = "H 0 1\nR_ZZ({0}) 0 1\nR_Z({0}) 0 1\nR_XX(1) 0 1\nU3(0.5, 0, 1) 0\nMPP Y0*Y1"
    settings = {"limits.active_qubits": 1}
    assert play(text.format(0.50000001), 10, settings=settings).completed == 10
    with pytest.raises(InputError, match="need a width of 2"):
        play(text.format(0.51), settings=settings)


@pytest.mark.parametrize("seed", range(2))
def test_the_digest_is_the_same_at_any_batch_size(play, seed):
    text = drawn_circuit(seed)[1]
    results = [play(text, 5000, decoder="none", batch=size) for size in (333, 2048, 5000)]
    assert len({result.digest for result in results}) == 1
