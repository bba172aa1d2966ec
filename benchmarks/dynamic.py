"""The row of speed.py for a noisy dynamic circuit of five qubits, from Qiskit, beside Aer.

It is four cycles of the paper's REC on a superposed logical qubit. Both sides have the default
rack's gate and readout errors. Aer's qubits decay once in each cycle, and ours in every step.
"""

import time

from measure import medians, report
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, qasm3
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error, thermal_relaxation_error

from qecloop import Rack, from_qasm

CYCLES, CYCLE_NS = 4, 1400


def rec_circuit(has_decay: bool) -> QuantumCircuit:
    syndrome, data = ClassicalRegister(2, "syndrome"), ClassicalRegister(3, "data")
    circuit = QuantumCircuit(QuantumRegister(5, "q"), syndrome, data)
    circuit.ry(1.0, 0)
    circuit.cx(0, [1, 2])
    for _ in range(CYCLES):
        circuit.cx([1, 2, 0, 1], [3, 4, 3, 4])
        circuit.measure([3, 4], syndrome)
        for qubit in range(5) if has_decay else ():
            circuit.append(thermal_relaxation_error(68_000, 89_000, CYCLE_NS), [qubit])
        for value, qubits in ((1, [0, 3]), (2, [2, 4]), (3, [1, 3, 4])):
            with circuit.if_test((syndrome, value)):
                circuit.x(qubits)
    circuit.measure([0, 1, 2], data)
    return circuit


def aer_rate(shots: int = 20_000) -> float:
    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(0.00035 * 4 / 3, 1), ["x", "ry"])
    model.add_all_qubit_quantum_error(depolarizing_error(0.0033 * 16 / 15, 2), ["cx"])
    model.add_all_qubit_readout_error(ReadoutError([[0.9923, 0.0077], [0.0077, 0.9923]]))
    simulator, circuit = AerSimulator(method="statevector", noise_model=model), rec_circuit(True)
    started = time.perf_counter()
    counts = simulator.run(circuit, shots=shots, seed_simulator=1).result().get_counts()
    assert sum(counts.values()) == shots
    return shots / (time.perf_counter() - started)


def beside_aer(rack: Rack) -> None:
    circuit = from_qasm(qasm3.dumps(rec_circuit(False)))
    ours, theirs = medians(
        lambda: rack.circuit(circuit, shots=2_000_000, seed=1).shots_per_second, aer_rate
    )
    report("a noisy dynamic circuit of 5 qubits", ours, "Aer", theirs, "shots/s")
