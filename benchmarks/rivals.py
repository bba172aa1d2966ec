"""The same circuits on Qiskit Aer and Stim. Run as a script, it is the 3,000-shot job on Aer.

Aer gets the rack's decay, gate flips and readout errors, and no ZZ, links or decoder.
"""

import time
import tomllib
from pathlib import Path
from typing import Any

from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, pauli_error, thermal_relaxation_error

RACK = tomllib.loads((Path(__file__).parents[1] / "emulator/paper/rack.toml").read_text())
NAMES = list(RACK["qubits"])
TIMING = RACK["timing"]
CHECKS = ((("D2", "At"), ("D3", "Ab")), (("D1", "At"), ("D2", "Ab")))


class Noisy:
    def __init__(self, bits: int) -> None:
        self.circuit = QuantumCircuit(5, bits)

    def wait(self, ns: float) -> None:
        for n, qubit in enumerate(RACK["qubits"].values()):
            error = thermal_relaxation_error(1000 * qubit["t1_us"], 1000 * qubit["t2_us"], ns)
            self.circuit.append(error, [n])

    def cnots(self, pairs: Any) -> None:
        for control, target in pairs:
            chance = RACK["edges"][f"{control}-{target}"]["error"]
            self.circuit.cx(NAMES.index(control), NAMES.index(target))
            self.circuit.append(
                pauli_error([("X", chance), ("I", 1 - chance)]), [NAMES.index(target)]
            )
        self.wait(TIMING["cnot_ns"])


def cycles_circuit(cycles: int, feedback: bool = False, superposed: bool = False) -> QuantumCircuit:
    noisy = Noisy(2 * cycles + 3)
    circuit = noisy.circuit
    (circuit.sx if superposed else circuit.x)([0, 1, 2])
    for n in range(cycles):
        for pairs in CHECKS:
            noisy.cnots(pairs)
        circuit.measure([3, 4], [2 * n, 2 * n + 1])
        noisy.wait(TIMING["readout_ns"] + 560 * feedback)
        for at, ab, qubits in ((1, 0, [0, 3]), (0, 1, [2, 4]), (1, 1, [1, 3, 4])) * feedback:
            with circuit.if_test((2 * n, at)), circuit.if_test((2 * n + 1, ab)):
                circuit.x(qubits)
    circuit.measure([0, 1, 2], range(2 * cycles, 2 * cycles + 3))
    return circuit


def random_circuit(layers: list[Any]) -> QuantumCircuit:
    noisy = Noisy(5)
    for turns, pairs in layers:
        for name, (half_turns, axis) in turns.items():
            noisy.circuit.r(3.141592653589793 * half_turns, axis, NAMES.index(name))
        noisy.wait(TIMING["gate_ns"])
        noisy.cnots(pairs)
    noisy.circuit.measure(range(5), range(5))
    return noisy.circuit


def aer_rate(circuit: QuantumCircuit, shots: int = 12_000, method: str = "statevector") -> float:
    model = NoiseModel()
    for n, qubit in enumerate(RACK["qubits"].values()):
        wrong = qubit["readout_error"]
        model.add_readout_error(ReadoutError([[1 - wrong, wrong], [wrong, 1 - wrong]]), [n])
    simulator = AerSimulator(method=method, noise_model=model)
    started = time.perf_counter()
    counts = simulator.run(circuit, shots=shots, seed_simulator=1).result().get_counts()
    assert sum(counts.values()) == shots
    return shots / (time.perf_counter() - started)


def stim_rate(circuit: Any, shots: int = 2_000_000) -> float:
    sampler, started = circuit.compile_sampler(seed=1), time.perf_counter()
    sampler.sample(shots)
    return shots / (time.perf_counter() - started)


if __name__ == "__main__":
    print(f"{aer_rate(cycles_circuit(8), 3000):,.0f} shots/s")
