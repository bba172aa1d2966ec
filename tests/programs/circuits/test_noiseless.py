"""What detectors and observables give without noise is proved, and never found by trial."""

from random import Random

import numpy as np
import pytest

from emulator.programs.circuits import pauli_sums
from qecloop import InputError
from tests.device.stabilizer import density_loop
from tests.programs.circuits.support import NO_DECAY, run
from tests.support import assert_near

QUBITS, RESULTS = 3, 4


def drawn_program(seed, has_conditions):
    """Returns the steps and the text. Most gates are undone later, so many results are fixed."""
    random, steps = Random(seed), [("H", [q], 0, None) for q in range(QUBITS) if seed >> q & 1]
    inverses = {"T": "T_DAG", "T_DAG": "T", "H": "H", "X": "X", "CX": "CX", "CZ": "CZ"}
    for result in range(RESULTS):
        gates = []
        for name in random.choices([*inverses], k=random.randrange(5)):
            tests = has_conditions and result and random.random() < 0.4
            qubits = random.sample(range(QUBITS), 2 if name[0] == "C" else 1)
            gates.append((name, qubits, 0, random.randrange(result) if tests else None))
        qubit = random.randrange(QUBITS)
        steps += gates + [("T", [qubit], 0, None)] * random.choice([0, 0, 2, 4])
        steps += [(inverses[n], *rest) for n, *rest in gates[::-1] if random.random() < 0.9]
        steps.append((random.choice(["M", "M", "MX", "MR"]), [qubit], 0, None))
    lines, results = [], 0
    for name, qubits, _, condition in steps:
        tag = "" if condition is None else f"[if=L{condition}]"
        lines.append(f"{name}{tag} {' '.join(map(str, qubits))}")
        if name[0] == "M":
            lines.append(f"OBSERVABLE_INCLUDE({results}) rec[-1]")
            results += 1
    lines.append(f"OBSERVABLE_INCLUDE({RESULTS}) rec[-1] rec[-2]")
    return steps, "\n".join(lines)


@pytest.mark.parametrize("by_amplitudes", [False, True])
def test_just_the_observables_that_a_density_matrix_fixes_are_scored(
    ideal, tmp_path, monkeypatch, by_amplitudes
):
    if by_amplitudes:
        monkeypatch.setattr(pauli_sums, "MAX_TERMS", 1)
    fixed_in_all = 0
    for seed in range(80):
        steps, text = drawn_program(seed, has_conditions=not by_amplitudes)
        records = np.flatnonzero(density_loop.chances(steps, QUBITS) > 1e-12)
        values = [records >> k & 1 for k in range(RESULTS)]
        values.append(values[-1] ^ values[-2])
        (file := tmp_path / "drawn.stim").write_text(text)
        result = ideal.circuit(file, shots=50, seed=1, decoder="none")
        assert result.scored == [k for k, own in enumerate(values) if not np.ptp(own)], text
        assert result.logical_errors == 0
        fixed_in_all += len(result.scored)
    assert 100 < fixed_in_all < 300


def coins(count):
    reads = (f"M {k}\nOBSERVABLE_INCLUDE({k}) rec[-1]" for k in range(count))
    return "\n".join([f"H {' '.join(map(str, range(count)))}", *reads, "TICK"])


@pytest.mark.parametrize("count", [8, 40])
def test_an_observable_that_one_rare_branch_flips_is_not_scored(ideal, count):
    every = "&".join(f"L{k}" for k in range(count))
    ending = f"M 99\nOBSERVABLE_INCLUDE({count}) rec[-1]"
    flipped = f"{coins(count)}\nX[if={every}] 99\n"
    assert run(ideal, flipped + ending, 10).scored == []
    assert run(ideal, f"{flipped}Y[if={every}] 99\n{ending}", 10).scored == [count]


def test_a_detector_is_right_after_a_wrong_verdict_too(noisy):
    text = """RX 1\nX_ERROR(0.3) 0\nM 0\nOBSERVABLE_INCLUDE(0) rec[-1]\nS[T,if=L0] 1 1 1 1
    MX 1\nDETECTOR[postselect] rec[-1]"""
    result = run(noisy, text, 4000, settings=NO_DECAY)
    assert result.discarded == 0
    assert_near(result.logical_error_rate, 0.3, 4000)


def test_a_dependence_on_a_waits_length_is_found_however_late_it_shows(ideal):
    """Each pass moves a 1 along a ring of seven qubits, and the fifth brings it to qubit 5."""
    ring = " ".join(f"{q} {q + 1}" for q in reversed(range(6)))
    wait = f"REPEAT[until=L0] 1 {{\nSWAP {ring}\nM 8\n}}"
    text = f"X 0\nM 9\nOBSERVABLE_INCLUDE(0) rec[-1]\n{wait}\nM 5\n"
    assert run(ideal, text + "OBSERVABLE_INCLUDE(1) rec[-1]", 1).scored == [0]
    with pytest.raises(InputError, match="length of a wait"):
        run(ideal, text + "DETECTOR rec[-1]", 1)


def transversal(count, *between):
    """T gates on every qubit of a GHZ state, and a readout of the product of X."""
    qubits, pairs = " ".join(map(str, range(count))), " ".join(f"0 {q}" for q in range(1, count))
    product = "*".join(f"X{q}" for q in range(count))
    gates = [f"S[T] {qubits}", *between]
    return "\n".join(["H 0", f"CX {pairs}", *gates, f"MPP {product}", "DETECTOR rec[-1]"])


def test_wide_layers_of_t_gates_are_proved_from_amplitudes(ideal):
    result = run(ideal, transversal(20) + "\nOBSERVABLE_INCLUDE(0) rec[-1]", 20, decoder="none")
    assert (result.detection_fraction, result.scored, result.observables) == (0, [0], [1])
    with pytest.raises(InputError, match="random without noise"):
        run(ideal, transversal(21))


def test_what_cannot_be_proved_is_refused(ideal):
    decision = "M 99", "OBSERVABLE_INCLUDE(0) rec[-1]", "H[if=L0] 98"
    with pytest.raises(InputError, match="cannot prove"):
        run(ideal, transversal(20, *decision))


def test_t_gates_go_with_heralded_noise(noisy):
    text = "RX 0\nS[T] 0\nHERALDED_ERASE(0.2) 1\nDETECTOR rec[-1]\nS_DAG[T] 0\nMX 0"
    result = run(noisy, text + "\nOBSERVABLE_INCLUDE(0) rec[-1]", 4000)
    assert result.logical_errors == 0
    assert_near(result.detection_fraction, 0.2, 4000)
