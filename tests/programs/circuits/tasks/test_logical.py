"""`generate logical` and `generate machine`, against state vectors and whole-shot matching."""

import random
import re

import numpy as np
import pymatching
import pytest
import stim
from qiskit import QuantumCircuit, qasm2
from qiskit.quantum_info import Statevector

from emulator.programs.circuits.experiments import Experiment
from qecloop import InputError
from tests.programs.circuits.support import NO_DECAY, bits, generated, run
from tests.support import SIGMAS


def logical(folder, circuit, **options):
    measured = circuit.copy()
    measured.measure_all()
    (folder / "logical.qasm").write_text(qasm2.dumps(measured))
    return Experiment("logical", source=folder / "logical.qasm", **options).text()


def toffoli(inputs):
    circuit = QuantumCircuit(3)
    for qubit in np.flatnonzero(inputs):
        circuit.x(qubit)
    circuit.ccx(0, 1, 2)
    return circuit


@pytest.mark.parametrize("inputs", [(1, 1, 0), (0, 1, 1)])
def test_a_toffoli_has_its_truth_table(ideal, tmp_path, inputs):
    result = run(ideal, logical(tmp_path, toffoli(inputs), rounds=1), shots=40)
    assert result.observables[-3:] == [*inputs[:2], inputs[2] ^ (inputs[0] & inputs[1])]
    assert (result.completed, result.logical_errors, len(result.scored)) == (40, 0, 3)


def test_a_toffoli_is_wrong_without_its_corrections(ideal, tmp_path):
    text = logical(tmp_path, toffoli((1, 1, 0)), rounds=1)
    result = run(
        ideal,
        re.sub(r"REPEAT\[if=(L\d+)\]|(?<=DETECTOR)\[if=(!?L\d+)\]", _inverted, text),
        shots=60,
    )
    assert 0.2 < result.observables[-1] < 0.8


def _inverted(found):
    """Plays the S gate just where it is not needed."""
    return found[0].replace("=", "=!").replace("!!", "")


@pytest.mark.parametrize("seed", range(4))
def test_random_logical_circuits_agree_with_a_state_vector(ideal, tmp_path, seed):
    draw, circuit, shots = random.Random(seed), QuantumCircuit(2 + seed % 3), 600
    qubits = range(circuit.num_qubits)
    circuit.h(qubits)
    for _ in range(12):
        name = draw.choice(["h", "h", "s", "sdg", "t", "tdg", "x", "y", "z", "cx", "cz"])
        getattr(circuit, name)(*draw.sample(qubits, 1 + name.startswith("c")))
    circuit.h(qubits)
    keys = {"decoder.job_ns": 500, "decoder.workers": 4}
    result = run(ideal, logical(tmp_path, circuit, rounds=1), shots, settings=keys, records=True)
    states = result.records["observables"][:, -len(qubits) :] @ (1 << np.array(qubits))
    expected = Statevector(circuit).probabilities()
    shares = np.bincount(states, minlength=len(expected)) / shots
    assert (
        abs(shares - expected) <= SIGMAS * np.sqrt(expected * (1 - expected) / shots + 1e-12)
    ).all()
    assert result.detection_fraction == 0


def test_the_byproducts_of_a_cnot_need_their_feedback(ideal, tmp_path):
    text = two_cnots(tmp_path, rounds=1)
    assert run(ideal, text, 50).observables == [0, 0, 0]
    assert 0.2 < run(ideal, re.sub(r".*C[XZ] rec.*\n", "", text), 50).observables[-1] < 0.8


@pytest.mark.parametrize("seed", [3, 5])
def test_every_result_of_a_machine_is_known(ideal, seed):
    machine = generated("machine", patches=6, steps=5, rounds=1, seed=seed)
    result = run(ideal, machine, shots=20, window=(2, 2), settings={"decoder.job_ns": 100})
    assert (result.completed, result.logical_errors, len(result.scored)) == (20, 0, 6)
    assert result.idles
    assert generated("machine", seed=3) != generated("machine", seed=4)


def two_cnots(folder, **options):
    """With one pass of each idle block, so that Stim can play it."""
    circuit = QuantumCircuit(3)
    circuit.cx(0, 1)
    circuit.cx(1, 2)
    return logical(folder, circuit, **options).replace("[idle]", "[task]")


@pytest.mark.parametrize(("nodes", "window"), [(1, None), (1, (3, 3)), (3, (3, 3))])
def test_the_pool_decodes_as_well_as_matching_each_whole_shot(noisy, tmp_path, nodes, window):
    text, keys = two_cnots(tmp_path, error=0.002), {"decoder": {"nodes": nodes, "workers": 3}}
    keys |= NO_DECAY  # or a patch would decay while it waits for another, unknown to Stim
    result = run(noisy, text, 6000, settings=keys, window=window, records=True)
    whole = stim.Circuit(text.replace("[task]", ""))
    events, flips = whole.compile_m2d_converter().convert(
        measurements=bits(result, "measurements").astype(bool), separate_observables=True
    )
    assert (events == bits(result, "detections")).all()
    matching = pymatching.Matching(whole.detector_error_model(decompose_errors=True))
    errors = (matching.decode_batch(events) != flips).any(axis=1).sum()
    assert errors > 200
    assert 0.9 * errors < result.logical_errors < 1.15 * errors


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("rx(0.3) q[0];\nmeasure q -> c;", "line 4: this has no lattice surgery"),
        ("measure q -> c;\nh q[0];", "line 5: this acts on a qubit that has been measured"),
        ("measure q -> c;\nif (c == 1) x q[1];", "line 5: a logical circuit has no conditions"),
        ("h q[0];", "measures nothing"),
    ],
)
def test_what_has_no_lattice_surgery_is_refused(tmp_path, body, message):
    path = tmp_path / "bad.qasm"
    path.write_text(f'OPENQASM 2.0;\ninclude "qelib1.inc";\nqreg q[2]; creg c[2];\n{body}\n')
    with pytest.raises(InputError, match=message):
        Experiment("logical", source=path).text()


def test_an_inverted_measurement_is_refused(tmp_path):
    (path := tmp_path / "inverted.stim").write_text("X 1\nM[into=a] !0\n")
    with pytest.raises(InputError, match="line 2: this has no lattice surgery"):
        Experiment("logical", source=path).text()
