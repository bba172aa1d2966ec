"""What the tests of circuits share."""

import re

import numpy as np
import stim

from emulator.programs.circuits.experiments import Experiment
from tests.support import SIGMAS

NO_DECAY = {"every_qubit.t1_us": float("inf")}
ROUND_NS = 1100  # of a surface code on the default rack


def generated(name, **options):
    return stim.Circuit(Experiment(name, **options).text())


def side_by_side(circuit, copies):
    """Copies on qubits of their own. They wait together, and play their blocks in turn."""
    qubits, records, lines = circuit.num_qubits, [[] for _ in range(copies)], []

    def renamed(tag, copy):
        return re.sub(r"L(\d+)", lambda found: f"L{int(found[1]) * copies + copy}", tag)

    def target_text(target, copy):
        if target.is_measurement_record_target:
            return f"rec[{records[copy][target.value] - sum(map(len, records))}]"
        if target.is_combiner:
            return "*"
        sign = "!" if target.is_inverted_result_target else ""
        return f"{sign}{target.pauli_type.strip('I')}{target.value + copy * qubits}"

    def add_instruction(line, copy):
        arguments = line.gate_args_copy()
        if line.name == "OBSERVABLE_INCLUDE":
            arguments = [int(arguments[0]) * copies + copy]
        targets = " ".join(target_text(target, copy) for target in line.targets_copy())
        head = f"{line.name}[{renamed(line.tag, copy)}]({', '.join(map(repr, arguments))})"
        lines.append(f"{head} {targets}".replace("[]", "").replace("()", "").replace(" * ", "*"))
        first = sum(map(len, records))
        records[copy] += range(first, first + line.num_measurements)

    def add_block(tag, body, players):
        lines.append(f"REPEAT[{tag}] 1 {{")
        add(body, players)
        lines.append("}")

    def add(block, players):
        for line in block:
            if isinstance(line, stim.CircuitRepeatBlock) and line.tag.startswith("until="):
                verdicts = ",".join(renamed(line.tag[6:], copy) for copy in players)
                add_block(f"until={verdicts}", line.body_copy(), players)
            elif isinstance(line, stim.CircuitRepeatBlock) and line.tag:
                for copy in players:
                    add_block(renamed(line.tag, copy), line.body_copy(), [copy])
            elif isinstance(line, stim.CircuitRepeatBlock):
                for _ in range(line.repeat_count):
                    add(line.body_copy(), players)
            elif line.name in ("TICK", "SHIFT_COORDS"):
                lines.append(str(line))
            else:
                for copy in players:
                    add_instruction(line, copy)

    add(circuit, range(copies))
    return stim.Circuit("\n".join(lines))


def run(rack, circuit, shots=2000, seed=1, **options):
    circuit = stim.Circuit(circuit) if isinstance(circuit, str) else circuit
    return rack.circuit(circuit, shots=shots, seed=seed, **options)


def bits(result, name):
    count = int(result.records[f"{name[:-1]}_count"].max())
    return np.unpackbits(result.records[name], axis=1, count=count, bitorder="little")


def assert_same_shares(ours, theirs):
    """Each has a row for each shot of its own, and 0 or 1 in each column."""
    first, second = np.mean(ours, axis=0), np.mean(theirs, axis=0)
    pooled = (np.sum(ours, axis=0) + np.sum(theirs, axis=0)) / (len(ours) + len(theirs))
    spread = np.sqrt(pooled * (1 - pooled) * (1 / len(ours) + 1 / len(theirs)))
    # Thousands of columns are compared, so each gets a further half a standard deviation.
    assert (abs(first - second) <= (SIGMAS + 0.5) * spread + 1e-12).all(), (first, second)
