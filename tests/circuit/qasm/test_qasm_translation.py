"""OpenQASM's translation to tags: its gates, conditions and refusals."""

import itertools
import re
import subprocess
import sys

import numpy as np
import pytest
import stim
from qiskit import QuantumCircuit, qasm2, qasm3
from qiskit.circuit import Gate
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import Operator, Pauli

from qecloop import InputError, from_qasm

HEAD = 'OPENQASM 3.0;\ninclude "stdgates.inc";\nqubit[3] q;\nbit[3] c;\nbit[2] d;\n'
MEASURED = f"{HEAD}c = measure q;\nd = measure q[0:1];\n"
QISKITS_GATES = {
    name: gate
    for name, gate in get_standard_gate_name_mapping().items()
    if isinstance(gate, Gate) and gate.num_qubits
}
ANGLES = 0.7, -1.9, 2.3, 0.4


def operator_of(circuit, qubits):
    """Reads the tags by tsim's definitions, with Qiskit's matrices."""
    whole = QuantumCircuit(qubits)
    for line in circuit:
        angles = [np.pi * float(text) for text in re.findall(r"=([-\d.]+)\*pi", line.tag)]
        for group in line.target_groups():
            targets = [target.value for target in group]
            if line.tag == "T":
                whole.p(np.pi / 4 if line.name == "S" else -np.pi / 4, *targets)
            elif line.tag.startswith("U3"):
                whole.u(*angles, *targets)
            elif angles:
                axes = line.tag[2] if line.name == "I" else "".join(t.pauli_type for t in group)
                pauli, half = Pauli(axes[::-1]).to_matrix(), angles[0] / 2
                whole.unitary(
                    np.cos(half) * np.eye(len(pauli)) - 1j * np.sin(half) * pauli, targets
                )
            else:
                matrix = stim.gate_data(line.name).unitary_matrix.astype(complex)
                left, _, right = np.linalg.svd(matrix)  # as Stim's has single precision
                whole.unitary(left @ right, targets)
    return Operator(whole)


@pytest.mark.parametrize("export", [qasm2.dumps, qasm3.dumps])
@pytest.mark.parametrize("name", QISKITS_GATES)
def test_each_of_qiskits_gates_is_its_matrix(name, export):
    gate = QISKITS_GATES[name]
    circuit = QuantumCircuit(gate.num_qubits)
    circuit.append(gate.base_class(*ANGLES[: len(gate.params)]), range(gate.num_qubits)[::-1])
    assert operator_of(from_qasm(export(circuit)), gate.num_qubits).equiv(circuit, atol=1e-6)


@pytest.mark.parametrize("name", ["rc3x", "c3x", "c4x", "u0"])
def test_the_gates_that_qiskit_only_reads_are_its_matrices(name):
    (known,) = (gate for gate in qasm2.LEGACY_CUSTOM_INSTRUCTIONS if gate.name == name)
    qubits = ",".join(f"q[{number}]" for number in range(known.num_qubits))
    call = f"{name}(1) {qubits}" if known.num_params else f"{name} {qubits}"
    text = f'OPENQASM 2.0; include "qelib1.inc"; qreg q[{known.num_qubits}]; {call};'
    theirs = QuantumCircuit.from_qasm_str(text)
    assert operator_of(from_qasm(text), known.num_qubits).equiv(theirs, atol=1e-6)


def test_version_2_has_its_own_arithmetic_and_names():
    text = """OPENQASM 2.0; include "qelib1.inc";
        opaque unused(a) b;
        gate pow(end) in, ctrl { rx(-end^2/3 + ln(2)) in; /* a comment */ CX in, ctrl; }
        qreg qubit[2]; qreg input[1];
        pow(1/2) qubit, input[0]; // once for each of the two
    """
    theirs = QuantumCircuit.from_qasm_str(text.replace("/* a comment */", ""))
    assert operator_of(from_qasm(text), 3).equiv(theirs, atol=1e-6)


@pytest.mark.parametrize(
    ("condition", "meaning"),
    [
        ("c == 5", lambda c, d: c == 5),
        ("c != d", lambda c, d: c != d),
        ("c < d", lambda c, d: c < d),
        ("3 <= c", lambda c, d: c >= 3),
        ("c > 2 && !(d >= 2) || c[-1]", lambda c, d: (c > 2 and d < 2) or c >= 4),
        ("c & 6", lambda c, d: c & 6),
        ('(c ^ d | 4) == "110"', lambda c, d: c ^ d | 4 == 6),
        ("~c == c << 1", lambda c, d: 7 - c == 2 * c % 8),
        ("c >> 1 == d", lambda c, d: c // 2 == d),
        ("uint[2](c) == d || c == 9", lambda c, d: c % 4 == d),
        ("c[0] ^ d[1] == true", lambda c, d: c % 2 != d // 2),
    ],
)
def test_a_condition_has_its_truth_table(condition, meaning):
    tag = from_qasm(f"{MEASURED}if ({condition}) x q[0];")[-1].tag
    python = tag.removeprefix("if=").replace("!", "~")
    for c, d in itertools.product(range(8), range(4)):
        bits = {
            f"{name}_{n}": value >> n & 1 for name, value in (("c", c), ("d", d)) for n in range(3)
        }
        assert eval(python, bits) & 1 == bool(meaning(c, d))


def test_the_text_of_a_small_program():
    text = """
        bit[2] Syn; bit flag; bit unwritten;
        const int n = 3;
        for int i in [0:n] { if (i == 2) break; h $7; }
        for int i in {4, 5} Syn[0] = measure $2;
        if (Syn == 1 && !unwritten) x $2; else z $2;
        delay[0.2us] $7;
    """
    assert from_qasm(text) == stim.Circuit("""
        TICK[registers=syn:2 bit:2]
        H 7 7
        REPEAT 2 {
            M[into=syn_0] 2
        }
        X[if=syn_0] 2
        Z[if=!syn_0] 2
        I[delay=200ns] 7
    """)


BOMB = "gate g0 a { x a; }" + "".join(f"gate g{n + 1} a {{ {f'g{n} a;' * 9} }}" for n in range(20))


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("x q[0]\nh q;", "is a ; missing"),
        ("x q[0]; ?", "no meaning"),
        ("if (c[0]) { x q;", "the file ends"),
        ("/* x q;", "never closed"),
        ("break;", "outside loop"),
        ('include "/etc/passwd";', "can be included"),
        ("cnot q[0], q[1];", "has no definition"),
        ("rx q;", "numbers 1 and 1, got 0 and 1"),
        ("cx q[0], q;", "one qubit twice"),
        ("cx q, q[0:1];", "one size"),
        ("x q[3];", "none is 3"),
        ("x $0;", "not both"),
        ("d = measure q;", "a bit for each qubit"),
        ("ctrl @ x q[0], q[1];", "modifier ctrl"),
        ("rx(c) q;", "needs a constant"),
        ("rx(1/2) q;", "divides integers"),
        ("rx(1.0/0) q;", "no finite value"),
        ("rx(9**9**9) q;", "no finite value"),
        ("delay[100dt] q;", "in dt"),
        ("delay[1s] q;", "a delay must be"),
        ("input float theta;", "bind the parameters"),
        ("def f() { }", "subroutines"),
        ("pragma noise on", "the only pragma"),
        ("box { x q; }", "this box"),
        ("c[0] = 1;", "only a measurement"),
        ('bit[2] e = "01";', "start at 0"),
        ("if (int[3](c) == 5) x q;", "sign"),
        ("int n = c; c = measure q; if (n == 1) x q;", "no value"),
        ("int n = 0; if (c[0]) { n = 1; for int i in {1} x q; } if (n == 1) x q;", "no value"),
        ("int n = c; while (d[0]) { if (n == 1) x q; c = measure q; }", "no value"),
        ("while (true) x q;", "nothing ends this loop"),
        ("gate g a { g a; }", "has no definition"),
        ("qubit[1000000000] r;", "100,000 qubits"),
        ("bit[1000000000] r;", "10,000 bits"),
        pytest.param("if (c[0]) {" * 25 + "}" * 25, "nest 24 deep", id="blocks"),
        pytest.param("if (c[0]) x q; else " * 3000 + "x q;", "nest 24 deep", id="chain"),
        pytest.param("rx(" + "-" * 5000 + "1) q;", "200 operators", id="operators"),
        pytest.param(f"{BOMB} g20 q;", "500,000 statements", id="definitions"),
        pytest.param(" " * (1 << 20), "1,048,576 characters", id="size"),
        ("for int i in [0:100000000] rx(i) q;", "500,000 statements"),
        (
            "bit[999] e; for int i in [0:998] e[i] = measure q[0]; if (e < e >> 1) x q;",
            "2,000 bits",
        ),
    ],
)
def test_a_refusal_names_its_line(statement, message, capfd):
    with pytest.raises(InputError, match=f"line 8: .*{message}"):
        from_qasm(MEASURED + statement)
    assert capfd.readouterr().err == ""


def test_a_stim_circuit_does_not_load_the_parser():
    code = "import sys, emulator.programs.circuits.compiler; sys.exit('openqasm3' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True, timeout=100)
