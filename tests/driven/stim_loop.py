"""One shot of a driven device as a plain loop over Stim. It shares no code with qecloop.

A play is a list of layers, and a layer a list of (gate, qubits) with no qubit twice.
"""

import math

import stim

GATE_NS, PAIR_NS, READOUT_NS, RESET_NS, RECEIVER_NS = 30, 40, 880, 160, 20
LENGTHS = {"M": READOUT_NS, "MX": READOUT_NS, "MR": READOUT_NS, "R": RESET_NS}


def text_of(play):
    layers = ("\n".join(f"{gate} {' '.join(map(str, on))}" for gate, on in layer) for layer in play)
    return "\nTICK\n".join(layers)


class StimShot:
    def __init__(self, seed, t1_us, t2_us, gate_error, pair_error, readout_error):
        self.simulator = stim.TableauSimulator(seed=seed)
        self.t1_ns, self.t2_ns = 1000 * t1_us, 1000 * t2_us
        self.errors, self.readout_error = {1: gate_error, 2: pair_error}, readout_error
        self.free = {}

    def decay(self, qubit, ns):
        flip = (1 - math.exp(-ns / self.t1_ns)) / 4
        phase = (1 - math.exp(-ns / self.t2_ns)) / 2 - flip
        return f"PAULI_CHANNEL_1({flip}, {flip}, {phase}) {qubit}"

    def play(self, play, at_ns=None):
        """Returns the results, and when the last has arrived, or else the play's end."""
        qubits = {qubit for layer in play for _, on in layer for qubit in on}
        now = max(self.free.get(qubit, 0) for qubit in qubits) if at_ns is None else at_ns
        lines = [self.decay(qubit, now - self.free.get(qubit, now)) for qubit in qubits]
        before, arrived = len(self.simulator.current_measurement_record()), None
        for layer in play:
            lengths = [LENGTHS.get(g, GATE_NS if len(on) == 1 else PAIR_NS) for g, on in layer]
            idle = dict.fromkeys(qubits, max(lengths))
            for (gate, on), length in zip(layer, lengths, strict=True):
                targets = " ".join(map(str, on))
                if gate[0] == "M":
                    lines.append(f"{gate}({self.readout_error}) {targets}")
                    arrived = now + length + RECEIVER_NS
                else:
                    lines.append(f"{gate} {targets}")
                if gate not in LENGTHS:
                    lines.append(f"DEPOLARIZE{len(on)}({self.errors[len(on)]}) {targets}")
                if gate in ("R", "MR"):
                    idle[on[0]] -= length
            lines += [self.decay(qubit, ns) for qubit, ns in idle.items()]
            now += max(lengths)
        self.simulator.do(stim.Circuit("\n".join(lines)))
        self.free.update(dict.fromkeys(qubits, now))
        return self.simulator.current_measurement_record()[before:], arrived or now
