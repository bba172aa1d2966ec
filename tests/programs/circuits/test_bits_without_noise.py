"""Detectors and observables that depend on named bits are compared with their noiseless values."""

from random import Random

import numpy as np
import pytest
import stim

import qecloop
from qecloop import InputError
from tests.programs.circuits.support import NO_DECAY, bits, run
from tests.support import assert_near

QUBITS = 3
GATES = {
    "H": np.array([[1, 1], [1, -1]]) / 2**0.5,
    "X": np.array([[0, 1], [1, 0]]),
    "Z": np.diag([1, -1]),
    "S[T]": np.diag([1, 1j**0.5]),
}
CONDITIONS = {
    "a": lambda a, b: a,
    "!a": lambda a, b: not a,
    "b": lambda a, b: b,
    "a^b": lambda a, b: a ^ b,
    "a&b": lambda a, b: a & b,
}


def drawn_steps(random, depth=0):
    """Each step is a tuple of its kind, its condition or None, and its further fields."""
    steps = []
    for _ in range(random.randint(2, 6 - 2 * depth)):
        condition = random.choice([*CONDITIONS])
        maybe = condition if random.random() < 0.5 else None
        kind = random.choices(["gate", "CX", "M", "discard", "if", "retry"], [8, 3, 6, 1, 2, 2])[0]
        qubit, other = random.sample(range(QUBITS), 2)
        if kind == "gate":
            steps.append((kind, maybe, random.choices([*GATES], [4, 4, 1, 1])[0], qubit))
        elif kind == "CX":
            steps.append((kind, maybe, qubit, other))
        elif kind == "M":
            name, observable = random.choice("ab"), random.choice([None, 3])
            steps.append((kind, maybe if random.random() < 0.3 else None, qubit, name, observable))
            if random.random() < 0.4:
                steps.append(("gate", name, "X", qubit))
        elif kind == "discard":
            steps.append((kind, condition))
        elif depth < 2:
            last = [("M", None, qubit, random.choice("ab"), None)]
            steps.append((kind, condition, drawn_steps(random, depth + 1) + last))
    return steps


def text_of(steps):
    lines = []
    for kind, condition, *fields in steps:
        tag = f"if={condition}" if condition else ""
        if kind == "gate":
            name, _, flag = fields[0].removesuffix("]").partition("[")
            lines.append(f"{name}[{','.join(filter(None, (flag, tag)))}] {fields[1]}")
        elif kind == "CX":
            lines.append(f"CX[{tag}] {fields[0]} {fields[1]}")
        elif kind == "M":
            lines.append(f"M[{','.join(filter(None, (f'into={fields[1]}', tag)))}] {fields[0]}")
            if fields[2] is not None:
                lines.append(f"OBSERVABLE_INCLUDE({fields[2]}) rec[-1]")
        elif kind == "discard":
            lines.append(f"TICK[discard={condition}]")
        else:
            count = 2 if kind == "retry" else 1
            lines += [f"REPEAT[{kind}={condition}] {count} {{", text_of(fields[0]), "}"]
    return "\n".join(lines).replace("[]", "")


def branches(steps, state, named, parities, is_in_retry=False):
    """Yields each outcome that is possible: its state, bits and observables, and any failure."""
    if not steps:
        yield state, named, parities, False
        return
    (kind, condition, *fields), outcomes = steps[0], [(state, named, parities, False)]
    holds = condition is None or CONDITIONS[condition](**named)
    if kind == "gate" and holds:
        moved = np.moveaxis(np.tensordot(GATES[fields[0]], state, (1, fields[1])), 0, fields[1])
        outcomes = [(moved, named, parities, False)]
    elif kind == "CX" and holds:
        is_set = np.indices(state.shape)[fields[0]] == 1
        outcomes = [(np.where(is_set, np.flip(state, fields[1]), state), named, parities, False)]
    elif kind == "M" and holds:
        qubit, name, observable = fields
        outcomes = [
            (
                own,
                named | {name: bit},
                parities ^ (0 if observable is None else bit << observable),
                False,
            )
            for bit in (0, 1)
            if np.linalg.norm(own := state * (np.indices(state.shape)[qubit] == bit)) > 1e-9
        ]
    elif kind == "discard" and holds:
        outcomes = []
    elif kind == "if" and holds:
        outcomes = branches(fields[0], state, named, parities, is_in_retry)
    elif kind == "retry":
        outcomes = attempts(fields[0], condition, state, named, parities, 2, is_in_retry)
    for *outcome, has_failed in outcomes:
        for *final, fails_later in branches(steps[1:], *outcome, is_in_retry):
            yield *final, has_failed or fails_later


def attempts(body, condition, state, named, parities, left, is_in_retry):
    for new_state, new_named, new_parities, has_failed in branches(
        body, state, named, parities, True
    ):
        if not (has_failed or CONDITIONS[condition](**new_named)):
            yield new_state, new_named, new_parities, False
        elif left > 1:
            yield from attempts(body, condition, new_state, new_named, parities, 1, is_in_retry)
        elif is_in_retry:
            yield new_state, new_named, new_parities, True


@pytest.mark.parametrize("first", range(0, 120, 40))
def test_an_observable_is_scored_if_all_kept_shots_give_it_one_value(noisy, first):
    start, surprising = np.zeros((2,) * QUBITS), 0
    start[(0,) * QUBITS] = 1
    for seed in range(first, first + 40):
        steps = [("M", None, 0, "a", None), ("M", None, 0, "b", None), ("gate", None, "H", 0)]
        steps += drawn_steps(Random(seed)) + [("M", None, q, "a", q) for q in range(QUBITS)]
        text = text_of(steps) + "\nOBSERVABLE_INCLUDE(3)"
        seen = {parities for *_, parities, _ in branches(steps, start, {"a": 0, "b": 0}, 0)}
        fixed = [k for k in range(4) if len({parities >> k & 1 for parities in seen}) == 1]
        result = run(noisy, text + "\nX_ERROR(0) 0", 30, settings=NO_DECAY)
        if seen:
            assert (result.scored, result.logical_errors) == (fixed, 0), text
        surprising += 0 in fixed
    assert surprising > 3


RESET = "H 0\nM[into=a](0.1) 0\n{}\nTICK\nM 0\nDETECTOR rec[-1]\nOBSERVABLE_INCLUDE(0) rec[-1]"


@pytest.mark.parametrize("turn", ["H 0", "I 0"], ids=["random", "certain"])
@pytest.mark.parametrize("flip", ["X[if=a] 0", "REPEAT[if=a] 1 {\nX 0\n}"], ids=["gate", "block"])
def test_a_detector_after_an_active_reset_fires_where_the_bit_was_misread(noisy, turn, flip):
    text = RESET.format(flip).replace("H 0", turn)
    result = run(noisy, text, settings=NO_DECAY, records=True)
    assert np.array_equal(bits(result, "detections")[:, 0], bits(result, "measurements")[:, 1])
    assert_near(bits(result, "detections").mean(), 0.1, 2000)


def test_the_decoder_knows_a_pauli_on_a_bit_as_it_knows_stims_feedback(noisy):
    named, plain = (
        run(noisy, RESET.format(flip), settings=NO_DECAY) for flip in ("X[if=a] 0", "CX rec[-1] 0")
    )
    assert named.scored == plain.scored == [0]
    assert named.logical_errors == plain.logical_errors == 0


def test_a_detector_that_is_random_without_noise_may_follow_a_bit(noisy):
    text = (
        "H 0\nM[into=a] 0\nH[if=a] 1\nZ[if=a] 1\nH[if=a] 1\nX_ERROR(0.1) 1\nM 1\nDETECTOR rec[-1]"
    )
    result = run(noisy, text, settings=NO_DECAY, records=True)
    results = bits(result, "measurements")
    assert np.array_equal(bits(result, "detections")[:, 0], results[:, 0] ^ results[:, 1])


def test_a_detector_that_no_bit_makes_certain_is_refused(noisy):
    with pytest.raises(InputError, match="line 5: this detector is random"):
        run(noisy, "H 0 1\nM[into=a] 0\nX[if=a] 1\nM 1\nDETECTOR rec[-1]")


def test_a_final_majority_vote_follows_corrections_by_named_bits(noisy):
    """The decoder must not undo what the bits have corrected already."""
    cycle = """
        X_ERROR(0.1) 0 1 2\nCX 0 3 1 4\nTICK\nCX 1 3 2 4\nTICK\nMR[into=a] 3\nMR[into=b] 4\nTICK
        X[if=a&!b] 0\nX[if=a&b] 1\nX[if=!a&b] 2\nTICK
    """
    end = "X_ERROR(0.1) 0 1 2\nM 0 1 2\nDETECTOR rec[-1] rec[-2]\nDETECTOR rec[-2] rec[-3]\n"
    circuit = stim.Circuit(2 * cycle + end + "OBSERVABLE_INCLUDE(0) rec[-1]")
    result, each_vote = run(noisy, circuit, 20_000, settings=NO_DECAY), 3 * 0.1**2 - 2 * 0.1**3
    assert_near(result.logical_error_rate, (1 - (1 - 2 * each_vote) ** 3) / 2, 20_000)


def test_a_gate_on_a_bit_is_in_the_model_of_a_program_with_no_other_decision(noisy):
    """The qubits idle until the bit is in, so nothing stalls."""
    text = "X 2\nM[into=a] 2\nTICK\n" + "I 0\nTICK\n" * 30
    text += "X_ERROR(0.2) 0\nX_ERROR(0.01) 1\nCX[if=a] 0 1\nM 0 1\n"
    result = run(noisy, text + "DETECTOR rec[-1]\nOBSERVABLE_INCLUDE(0) rec[-2]", settings=NO_DECAY)
    assert_near(result.logical_error_rate, 0.01, 2000)


@pytest.mark.parametrize(
    "correction",
    [
        "X[if=a] 0",
        "X[if=a&!b] 0",
        "REPEAT[if=a] 1 {\nX 0\n}",
        "REPEAT[while=a] 3 {\nX 0\nM[into=a] 0\n}",
        "SQRT_X[if=a] 0 0",
    ],
)
def test_the_decoder_does_not_correct_again_what_the_program_has_corrected(noisy, correction):
    text = f"X_ERROR(0.2) 0\nM[into=b,a] 1 0\nDETECTOR rec[-1]\n{correction}\nM 0\n"
    result = run(noisy, text + "OBSERVABLE_INCLUDE(0) rec[-1]", 200, settings=NO_DECAY)
    assert (result.scored, result.logical_errors) == ([0], 0)


def test_a_retry_until_a_rare_result_is_scored_by_that_result(noisy):
    text = "REPEAT[retry=!a] 4 {\nR 0\nI[R_X(theta=0.2*pi)] 0\nM[into=a] 0\n}\nM 0\n"
    result = run(
        noisy, text + "OBSERVABLE_INCLUDE(0) rec[-1]\nX_ERROR(0) 0", 200, settings=NO_DECAY
    )
    assert (result.scored, result.logical_errors, result.observables) == ([0], 0, [1])


def test_an_else_block_may_hold_a_retry(noisy):
    text = "M[into=a] 0\nREPEAT[if=a] 1 {\nX 0\n}\nREPEAT[else] 1 {\n"
    text += "REPEAT[retry=b] 9 {\nRX 1\nM[into=b] 1\n}\n}\nM 0\nX_ERROR(0) 0"
    assert set(run(noisy, text, 50, settings=NO_DECAY).counts) == {"00"}


def test_openqasm_shifts_an_integer_within_its_own_width():
    start = 'OPENQASM 3; include "stdgates.inc"; qubit[5] q; bit[2] c; c = measure q[0:1];'
    shifted = qecloop.from_qasm(f"{start} if (((int(c[1]) << 1) | int(c[0])) == 2) x q[2];")
    assert shifted == qecloop.from_qasm(f"{start} if (c == 2) x q[2];")
    squares = qecloop.from_qasm(f"{start} for int i in [0:2] {{ x q[i**2]; }}")
    assert squares == qecloop.from_qasm(f"{start} x q[0]; x q[1]; x q[4];")
