"""Runs of OpenQASM files, against Qiskit Aer and against calculations."""

import math
from collections import Counter

import numpy as np
import pytest
import stim
from qiskit import qasm3
from qiskit_aer import AerSimulator
from scipy.stats import binom, chi2

from qecloop import InputError, from_qasm
from tests.circuit.qasm.random_qiskit import RandomDynamicCircuit
from tests.programs.circuits.support import bits, run

HEAD = 'OPENQASM 3.0;\ninclude "stdgates.inc";\nqubit[3] q;\nbit[2] c;\n'
SHOTS = 1000
FEWER_PASSES = "pragma qecloop.while_passes 14\n"  # which compile in half the time


def test_random_dynamic_circuits_agree_with_aer(ideal):
    aer, refused, statistic, freedom = AerSimulator(max_parallel_threads=1), [], 0, 0
    for seed in range(200):
        circuit = RandomDynamicCircuit(seed).circuit
        try:
            text = qasm3.dumps(circuit).replace("include", f"{FEWER_PASSES}include")
            result = run(ideal, from_qasm(text), SHOTS, seed)
        except InputError as error:
            refused.append((seed, str(error)))
            continue
        assert result.completed == SHOTS, seed
        # Aer seeds each shot with the next number, so the seeds of two runs lie far apart.
        theirs = aer.run(circuit, shots=SHOTS, seed_simulator=seed * SHOTS).result().get_counts()
        both = Counter(result.counts) + Counter(theirs)
        ours, totals = np.array([[result.counts.get(key, 0), n] for key, n in both.items()]).T
        # If the two agree, each shot with a given key is ours with a probability of one half.
        assert binom.cdf(np.minimum(ours, totals - ours), totals, 0.5).min() > 1e-7, seed
        own = ((2 * ours - totals) ** 2 / totals).sum()
        assert own <= chi2.isf(1e-6, len(both)), seed
        statistic, freedom = statistic + own, freedom + len(both) - 1
    assert len(refused) <= 3, refused
    assert chi2.sf(statistic, freedom) > 1e-4


def test_a_file_runs_as_its_translation_does(noisy, tmp_path):
    text = qasm3.dumps(RandomDynamicCircuit(3).circuit)
    (file := tmp_path / "random.qasm").write_text(text)
    first, second = run(noisy, file, 300), run(noisy, from_qasm(text), 300, batch=70)
    assert (first.digest, first.counts, first.noise) == (second.digest, second.counts, "rack")
    noisy.emit(file, tmp_path / "emitted")
    assert stim.Circuit.from_file(tmp_path / "emitted" / "circuit-source.stim") == from_qasm(text)


def test_counts_have_qiskits_keys(ideal):
    text = "bit[3] Unused; bit[3] m; x q[0]; c[1] = measure q[0]; m = measure q;"
    result = run(ideal, from_qasm(HEAD + text), 10, records=True)
    assert result.counts == {"001 000 10": 10}
    assert result.bits[:4] == ["m_2", "m_1", "m_0", "unused_2"]
    assert result.records["bits"][0].tolist() == [0, 0, 1, 0, 0, 0, 1, 0]


def test_an_else_is_decided_with_its_if(ideal):
    circuit = """
        H 0
        X 2
        M[into=a] 0
        REPEAT[if=a] 1 {
            M[into=a] 1
            DETECTOR rec[-1]
        }
        REPEAT[else] 2 {
            M[into=a] 2
            DETECTOR rec[-1]
        }
        M 2
        DETECTOR rec[-1]
    """
    result = run(ideal, circuit, 100, records=True)
    assert {*map(tuple, bits(result, "measurements"))} == {(1, 0, 0, 0, 1), (0, 0, 1, 1, 1)}
    assert np.array_equal(result.records["bits"][:, 0], 1 - bits(result, "measurements")[:, 0])
    assert np.array_equal(bits(result, "detections"), np.zeros((100, 4)))


@pytest.mark.parametrize("us", [20, 5000])
def test_a_delay_takes_its_time_and_its_qubit_decays(noisy, us):
    settings = {"every_qubit.readout_error": 0, "every_qubit.gate_error": 0}
    plain, delayed = (
        run(
            noisy,
            from_qasm(f"{HEAD}x q[0]; {delay} c[0] = measure q[0];"),
            20_000,
            settings=settings,
        )
        for delay in ("", f"delay[{us}us] q[0];")
    )
    assert delayed.duration_ns - plain.duration_ns == pytest.approx(1000 * us)
    flipped = -math.expm1(-us / 68) / 2  # the Pauli twirl of relaxation, with T1 = 68 us
    assert delayed.counts["00"] / 20_000 == pytest.approx(flipped, abs=0.015)
    assert not delayed.warnings


def test_a_rounded_delay_is_reported(noisy):
    (warning,) = run(noisy, "I[delay=35.5ns] 0\nM 0", 1).warnings
    assert "35.5 ns to 36.6667 (line 1)" in warning["text"]


def test_a_while_loop_fails_past_its_limit(ideal):
    text = (
        "pragma qecloop.while_passes 3\nwhile (!c[0]) { reset q[0]; h q[0]; c[0] = measure q[0]; }"
    )
    result = run(ideal, from_qasm(HEAD + text), 4000)
    assert result.failed / 4000 == pytest.approx(1 / 8, abs=0.025)
    assert result.counts == {"01": result.completed}
    assert "while loop" in result.failures[0]["reason"]


def test_nested_while_loops_take_the_calculated_passes(ideal):
    """Each pass of the inner loop flips q[2], and each loop goes on while its fair coin is 1."""
    outer, inner = (f"reset q[{n}]; h q[{n}]; c[{n}] = measure q[{n}];" for n in (0, 1))
    loops = f"{outer} while (c[0]) {{ {inner} while (c[1]) {{ x q[2]; {inner} }} {outer} }}"
    circuit = from_qasm(f"{HEAD}{loops} c[0] = measure q[2];")
    assert str(circuit).count("] 20 {") == 2
    # An inner loop leaves Z = 1/3 on average, and the outer one 1/2 + 1/4 Z + ... = 3/5.
    assert run(ideal, circuit, 20_000).counts["01"] / 20_000 == pytest.approx(1 / 5, abs=0.012)


def test_the_compiler_names_the_line_of_the_file(noisy, tmp_path):
    (file := tmp_path / "long.qasm").write_text(f"{HEAD}\nfor int i in [1:999999999] h q;\n")
    with pytest.raises(InputError, match=r"long.qasm, line 6: .*operations.*\n    for int i"):
        run(noisy, file)


@pytest.mark.parametrize(
    "text",
    [
        "X[delay=10ns] 0",
        "I[delay=10] 0",
        "I[R_X(theta=0.1*pi),delay=10ns] 0",
        "TICK[registers=c:2 c:3]",
        "REPEAT[else] 1 {\nX 0\n}",
    ],
)
def test_a_malformed_tag_is_refused(noisy, text):
    with pytest.raises(InputError, match="line 2: "):
        run(noisy, f"M 0\n{text}")
