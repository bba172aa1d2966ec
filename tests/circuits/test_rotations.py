"""Rotations by any angle: against a density matrix, against ticit, and as coherent errors."""

from random import Random

import numpy as np
import pytest

from tests.circuits import density_loop
from tests.circuits.support import NO_DECAY, bits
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
    """Returns the steps and the text. Result k is also observable k, so a verdict is its value."""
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
        tags = [] if condition is None else [f"if=L{condition}"]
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
