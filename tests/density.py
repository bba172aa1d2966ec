"""The model as a plain density matrix. It shares no code with the sampler, and must stay so."""

from functools import reduce
from itertools import product

import numpy as np
from scipy.linalg import expm

ONE, X, Z = np.eye(2), np.array([[0, 1], [1, 0]]), np.diag([1, -1])
Y = 1j * X @ Z
DATA = ["D1", "D2", "D3"]


class Density:
    """`rack` is the parsed output of `qecloop config`. States may be stacked on a leading axis."""

    def __init__(self, rack):
        self.rack, self.names = rack, list(rack["qubits"])

    def on(self, **matrices):
        return reduce(np.kron, [matrices.get(name, ONE) for name in self.names]).astype(complex)

    def ground(self):
        rho = np.zeros((2 ** len(self.names),) * 2, complex)
        rho[0, 0] = 1
        return rho

    @staticmethod
    def apply(rho, *kraus):
        return sum(k @ rho @ k.conj().T for k in kraus)

    def maybe(self, rho, unitary, chance):
        return (1 - chance) * rho + chance * self.apply(rho, unitary)

    def wait(self, rho, ns):
        for name, qubit in self.rack["qubits"].items():
            lost = 1 - np.exp(-ns / 1000 / qubit["t1_us"])
            stay, jump = np.diag([1, np.sqrt(1 - lost)]), np.array([[0, np.sqrt(lost)], [0, 0]])
            rho = self.apply(rho, self.on(**{name: stay}), self.on(**{name: jump}))
            left = np.exp(-ns / 1000 * (1 / qubit["t2_us"] - 0.5 / qubit["t1_us"]))
            rho = self.maybe(rho, self.on(**{name: Z}), (1 - left) / 2)
        return rho

    def zz(self, ns, without=None):
        terms = [
            2 * np.pi * khz * 1e-6 * ns * self.on(**dict.fromkeys(pair.split("-"), Z))
            for pair, khz in self.rack["zz_khz"].items()
            if without not in pair.split("-")
        ]
        return sum(terms, 0 * self.on())

    def turn(self, rho, qubit, angle, axis=0.0):
        unitary = self.on(**{qubit: expm(-0.5j * angle * (np.cos(axis) * X + np.sin(axis) * Y))})
        fails = self.rack["noise"]["correction"] == "failure"
        return self.maybe(rho, unitary, 1 - self.rack["qubits"][qubit]["gate_error"] * fails)

    def x(self, rho, qubits):
        if self.rack["noise"]["correction"] == "zz" and qubits:
            drive = np.pi / 2 * self.on(**dict.fromkeys(qubits, X))
            return self.apply(rho, expm(-1j * (drive + self.zz(self.rack["timing"]["gate_ns"]))))
        return reduce(lambda state, qubit: self.turn(state, qubit, np.pi), qubits, rho)

    def cnot(self, rho, control, target):
        error, flips = self.rack["edges"][f"{control}-{target}"]["error"], self._flips()
        beta = 0 if flips else 2 * np.arcsin(np.sqrt(1.25 * error))
        drive = (np.pi / 2 + beta) / 2 * self.on(**{control: Z, target: X})
        resonance = expm(-1j * (drive + self.zz(self.rack["timing"]["cnot_ns"], control)))
        after = self.on(**{control: expm(0.25j * np.pi * Z), target: expm(0.25j * np.pi * X)})
        return self.maybe(self.apply(rho, after @ resonance), self.on(**{target: X}), error * flips)

    def _flips(self):
        return self.rack["noise"]["cnot"] == "flip"

    def read(self, rho, qubits):
        """For each reported outcome, the unnormalised state when the readout ends."""
        ns, late = self.rack["timing"]["readout_ns"], self.rack["noise"]["projection"] == "end"
        branches = {(): self.wait(rho, ns) if late else rho}
        for name in qubits:
            qubit, split = self.rack["qubits"][name], {}
            for (seen, state), reported in product(branches.items(), (0, 1)):
                chances = [qubit["readout_error"]] * 2
                chances[reported] = 1 - qubit["readout_error"]
                kraus = [np.sqrt(chances[b]) * self.on(**{name: np.diag(ONE[b])}) for b in (0, 1)]
                kicked = self.maybe(
                    self.apply(state, *kraus), self.on(**{name: X}), qubit["back_action"]
                )
                split[(*seen, reported)] = kicked
            branches = split
        return {seen: state if late else self.wait(state, ns) for seen, state in branches.items()}

    def joint(self, rho, qubits):
        return {seen: np.trace(state).real for seen, state in self.read(rho, qubits).items()}

    def cycle(self, rho):
        for first, second in (("D2", "D3"), ("D1", "D2")):
            rho = self.cnot(self.cnot(rho, first, "At"), second, "Ab")
            rho = self.wait(rho, self.rack["timing"]["cnot_ns"])
        return self.read(rho, ["At", "Ab"])

    def protocol(self, name, cycles, state, table):
        """The means of d1, d2, d3 and the majority."""
        timing, delay = self.rack["timing"], self.rack["latency"]
        to_pulse = sum(delay[f"{key}_ns"] for key in ("receiver", "link", "branch", "dac"))
        prepared = self.x(self.ground(), [q for q, b in zip(DATA, state, strict=True) if b == "1"])
        histories = {0: self.wait(prepared, timing["gate_ns"])}
        for n in range(cycles):
            grown = {}
            for word, rho in histories.items():
                idle = {(0, 0): self.wait(rho, 2 * timing["cnot_ns"] + timing["readout_ns"])}
                for (at, ab), after in (idle if name == "idle" else self.cycle(rho)).items():
                    if name == "rec":
                        flips = [[[], ["D3", "Ab"]], [["D1", "At"], ["D2", "At", "Ab"]]][at][ab]
                        after = self.x(self.wait(after, to_pulse + delay["forward_ns"]), flips)
                        after = self.wait(after, timing["rec_correction_ns"])
                    key = word | (at | ab << 1) << 2 * n if name.startswith("dec") else 0
                    grown[key] = grown.get(key, 0) + after
            histories = grown
        corrections = {}
        for word, rho in histories.items():
            key = table[word] if name.startswith("dec") else 0
            corrections[key] = corrections.get(key, 0) + rho
        means = np.zeros(4)
        for word, rho in corrections.items():
            frame = [word >> 2 - n & 1 for n in range(3)]
            if name in ("dec", "dec-pfu"):
                rho = self.wait(rho, to_pulse + delay["store_ns"] + delay["engine_ns"])
            if name == "dec":
                rho = self.x(rho, [qubit for qubit, bit in zip(DATA, frame, strict=True) if bit])
                rho, frame = self.wait(rho, timing["dec_correction_ns"]), [0, 0, 0]
            for seen, chance in self.joint(rho, DATA).items():
                bits = np.array(seen) ^ frame
                means += chance * np.array([*bits, bits.sum() > 1])
        return means
