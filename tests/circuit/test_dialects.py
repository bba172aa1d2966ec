"""An operation of one of Stim's dialects is played as that dialect means it, or refused by name."""

import math
import re

import pytest

from emulator.circuit.parsing import parse_circuit
from emulator.common.errors import InputError
from tests.programs.circuits.support import bits
from tests.support import SIGMAS


def refusal_of(line):
    with pytest.raises(InputError, match=r"one\.stim, line 2: ") as caught:
        parse_circuit("one.stim", f"M 0\n{line}\nM 0\n")
    return str(caught.value).partition("\n")[0]


def played(text):
    statements = parse_circuit("one.stim", text).root.statements()
    return [(s.operation, s.condition, s.is_postselected) for s in statements]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("r_x(pi/4) 0", "pi/4 is no plain number"),
        ("R_Z 0", "write it as R_Z(theta), with finite angles in half turns"),
        ("R_Z() 0", "write it as R_Z(theta)"),
        ("U3(0.1, 0.2) 0", "write it as U3(theta, phi, lambda)"),
        ("I[R_Z(theta=1e999*pi)] 0", "with finite angles"),
        ("R_ZZ(0.3) 0 1 2", "R_ZZ requires an even number of targets"),
        ("R_ZZ(0.3) rec[-1] 0", "R_ZZ"),
        ("R_PAULI(0.3) X0*Z0", "must be Hermitian"),
        ("TPP X0*X0", "this product is the identity"),
        ("CCZ 0 1", "CCZ takes groups of 3 different qubits"),
        ("CCX 0 1 0", "CCX takes groups of 3 different qubits"),
        ("CRZ(0.3) 0 1", "CRZ is a form of rotation"),
        ("RZ(0.3) 0", "RZ is a reset in Stim, and takes no angle; write R_Z"),
        ("i[R_X(0.25)] 0", "write I[R_X(theta=0.3*pi)]"),
        ("I[R_X(theta=0.25)] 0", "write I[R_X(theta=0.3*pi)]"),
        ("I[U3(theta=0.3*pi, phi=0.2*pi, phi=0.4*pi)] 0", "the angles are not well formed"),
        ("I[R_X(theta=0.3*pi),R_Y(theta=0.3*pi)] 0", "I[R_Y] is a form of rotation"),
        ("I[R_X(theta=(0.3)*pi)] 0", "I[R_X] is a form of rotation"),
        ("II_ERROR[R_ZZ(theta=0.02)] 0 1", "II_ERROR[R_ZZ] is a form of rotation"),
        ("SPP[R_Z(theta=0.3*pi)] Z0", "SPP[R_Z] is a form of rotation"),
        ("SPP[T,R_PAULI(theta=0.3*pi)] Z0", "both T and R_PAULI"),
        ("I[T] 0", "I[T] is not how a T gate is written"),
        ("CSWAP 0 1 2", "CSWAP is a form of controlled non-Clifford gate"),
        ("DEPOLARIZE3(0.1) 0 1 2", "DEPOLARIZE3 is a three-qubit Pauli channel"),
        ("EXP_VAL X0*Z1", "EXP_VAL is an expectation value"),
        ("READOUT_NOISE(0.1) rec[-1]", "READOUT_NOISE is noise on a recorded result"),
        ("LOSS(0.1) 0", "LOSS is part of a model of qubit loss"),
        ("HERALD_LOSS_EVENT 0", "HERALD_LOSS_EVENT is part of a model of qubit loss"),
        ("I_ERROR[loss](0.1) 0", "I_ERROR[loss] is part of a model of qubit loss"),
        (
            "I_ERROR[correlated_loss:0](0.1) 0 1",
            "[correlated_loss] is part of a model of qubit loss",
        ),
        ("I_ERROR[AtomLoss p=0.1] 0", "I_ERROR[AtomLoss] is part of a model of qubit loss"),
        ("LOSS_ERROR(0.1) 0", "LOSS_ERROR is part of a model of qubit loss"),
        ("M_LOSS 0", "M_LOSS is part of a model of qubit loss"),
        ("I_ERROR[LEAK(p=0.01)] 0", "I_ERROR[LEAK] is part of another model of leakage"),
        ("I_ERROR[SEEP(p=0.1)] 0", "I_ERROR[SEEP] is part of another model of leakage"),
        ("II_ERROR[LEAK_TRANSPORT(p=0.1)] 0 1", "[LEAK_TRANSPORT] is part of another model"),
        ("I_ERROR[LEAKAGE_NOISE_FOR_AN_ADVANCED_SIMULATOR:0.1] 0", "another model of leakage"),
        ("I_ERROR[leakage](0, 0.1) 0", "I_ERROR[leakage] is part of another model of leakage"),
        ("MPAD[herald_leakage] 0", "MPAD[herald_leakage] is part of another model of leakage"),
        ("I_ERROR[AMPLITUDE_DAMPING(gamma=0.02)] 0", "[AMPLITUDE_DAMPING] is a damping channel"),
        ("LEVEL_TRANSITION[jump] 0", "LEVEL_TRANSITION is part of another model of leakage"),
        ("I[leaky<0>] 0", "I[leaky<0>] is part of another model of leakage"),
        ("M[LEAKAGE_PROJECTION_Z: (1.0, 2)] 0", "M[LEAKAGE_PROJECTION_Z] is part of another"),
    ],
)
def test_an_operation_that_is_not_simulated_is_refused_by_its_name(line, words):
    refusal = refusal_of(line)
    assert words in refusal
    assert "did you mean" not in refusal


@pytest.mark.parametrize(
    ("line", "meant"),
    [
        ("DEPOLARISE1(0.1) 0", "DEPOLARIZE1"),
        ("DETECTR rec[-1]", "DETECTOR"),
        ("sdg 0", "S_DAG"),
        ("ROT_X(0.1) 0", None),
        ("FSIM(0.1, 0.2) 0 1", None),
        ("POSTSELECT rec[-1]", None),
    ],
)
def test_only_a_misspelling_gets_a_suggestion(line, meant):
    assert re.findall(r"did you mean (\w+)", refusal_of(line)) == ([meant] if meant else [])


@pytest.mark.parametrize(
    ("line", "same"),
    [
        ("S[T:inject] 0", "T 0"),
        ("SQRT_Z_DAG[T:a,b] 0", "T_DAG 0"),
        ("S[T:if=L0] 0", "T[if=L0] 0"),
        ("I[R_X(theta=0.3*pi)] 0 1", "R_X(0.3) 0 1"),
        ("I[if=L0,R_Z(theta=2.5e-1*pi)] 0", "T[if=L0] 0"),
        ("I[U3(phi=.2*pi, theta=.1*pi, lambda=-.3*pi),if=L0] 0", "U[if=L0](0.1, 0.2, -0.3) 0"),
        ("SPP_DAG[R_PAULI(theta=0.3*pi)] Y0*Y1", "R_YY(-0.3) 0 1"),
        ("SPP[T] X0*!Z1", "TPP_DAG X0*Z1"),
        ("SPP_DAG[T:label] Z0", "T_DAG 0"),
        ("TPP X0*Z0*X1*Z1", "R_YY(-0.25) 0 1"),
        ("R_Z(4.4999999999) 0", "S 0"),
        ("R_Y(-1) 0", "Y 0"),
        ("R_ZZ(1.5) 0 1", "SPP_DAG Z0*Z1"),
        ("U3(0.5, 0, 1) 0", "H 0"),
        ("U3(0, 0.3, 0.2) 0", "S 0"),
        ("U3(1, 0.3, 0.3) 0", "Y 0"),
        ("S[Tuesday] 0", "S 0"),
        ("SPP[merge] X0", "SPP X0"),
        ("I[idle] 0", "I 0"),
        ("I[wait_for_blossom] 0", "I 0"),
        ("DISCARD rec[-1]", "DETECTOR[postselect] rec[-1]"),
        ("discard[if=L0](1, 2) rec[-1]", "DETECTOR[postselect,if=L0](1, 2) rec[-1]"),
    ],
)
def test_another_spelling_is_the_same_operation(line, same):
    assert played(f"M 0\n{line}") == played(f"M 0\n{same}")


def test_a_labelled_t_gate_has_the_statistics_of_t(ideal, tmp_path):
    path, shots = tmp_path / "labelled.stim", 4000
    path.write_text("RX 0\nS[T:inject] 0\nMX 0\n")
    result = ideal.circuit(path, shots=shots, seed=1, records=True)
    expected = math.sin(math.pi / 8) ** 2
    spread = math.sqrt(expected * (1 - expected) / shots)
    assert abs(bits(result, "measurements").mean() - expected) < SIGMAS * spread
