"""Makes the logical programs of `qecloop generate`: a user's circuit, or a random one."""

import random
from collections.abc import Iterator
from typing import NamedTuple

from emulator.circuit.parsing import parse_circuit
from emulator.circuit.reading import read_circuit
from emulator.circuit.registers import key_words
from emulator.circuit.tree import Block, Circuit, Statement
from emulator.common.errors import InputError
from emulator.common.files import PathLike
from emulator.programs.circuits.tasks.logical_gates import FinalReadout, LogicalGate

_BY_EIGHTHS = ((), ("T",), ("S",), ("S", "T"), ("Z",), ("Z", "T"), ("S_DAG",), ("T_DAG",))
_GATES = "h, s, sdg, t, tdg, x, y, z, cx, cz and ccx"
_SHARE_IN_PAIRS = 0.4  # of a layer's patches, which try to meet another
# What each gate makes of a patch in a state of each basis.
_TURNS = {"H": {"X": "Z", "Y": "Y", "Z": "X"}, "S": {"X": "Y", "Y": "X", "Z": "Z"}}
_TURNS["T_AS_S"] = _TURNS["S"]


class Workload(NamedTuple):
    """Lists gates on logical qubits that begin in 0, and the readout of each classical bit."""

    qubits: int
    gates: list[LogicalGate]
    readouts: list[FinalReadout]


def read_workload(path: PathLike) -> Workload:
    """Reads a logical circuit, and refuses any line that has no lattice surgery here."""
    circuit = parse_circuit(*read_circuit(path), keeps_lines=True)
    number_of = {qubit: number for number, qubit in enumerate(circuit.qubits)}
    gates, read_from, measured = list[LogicalGate](), dict[str, int](), set[int]()
    for statement in circuit.root.body:
        if isinstance(statement, Block) or statement.condition:
            circuit.refuse(
                statement.line,
                "a logical circuit has no conditions or loops; give OpenQASM with only gates "
                "and final measurements",
            )
        for group in statement.qubits:
            qubits = tuple(number_of[qubit] for qubit in group)
            if statement.name == "M" and statement.into and _is_plain(statement):
                read_from[statement.into] = qubits[0]
                measured.update(qubits)
            elif lowered := [*_gates_of(circuit, statement, qubits)]:
                if measured.intersection(qubits):
                    text = "this acts on a qubit that has been measured; measure it at the end"
                    circuit.refuse(statement.line, text)
                gates += lowered
    if not read_from:
        raise InputError(f"{circuit.name} measures nothing into a bit; add a measurement")
    words = key_words(circuit.registers)
    bits = [name for word in reversed(words) for name in reversed(word)] or circuit.bits
    return Workload(len(number_of), gates, [FinalReadout(read_from.get(name)) for name in bits])


def _is_plain(measurement: Statement) -> bool:
    """Returns whether a measurement has no noise and no inverted result."""
    (target,), operation = measurement.operation.groups[0], measurement.operation
    return not (target.is_inverted or operation.arguments)


def _gates_of(
    circuit: Circuit, statement: Statement, qubits: tuple[int, ...]
) -> Iterator[LogicalGate]:
    name, operation = statement.name, statement.operation
    is_about_z = name == "R_PAULI" and [target.pauli for target in operation.groups[0]] == ["Z"]
    if name in ("H", "X", "Y", "Z", "S", "S_DAG", "CX"):
        yield LogicalGate(name, qubits)
    elif name == "CZ":
        turn = LogicalGate("H", qubits[1:])
        yield from (turn, LogicalGate("CX", qubits), turn)
    elif is_about_z and (eighths := 4 * operation.angles[0]) == round(eighths):
        yield from (LogicalGate(gate, qubits) for gate in _BY_EIGHTHS[round(eighths) % 8])
    elif name not in ("I", "QUBIT_COORDS"):
        text = f"this has no lattice surgery here; write it in {_GATES}, and final measurements"
        circuit.refuse(statement.line, text)


def random_workload(patches: int, steps: int, seed: int) -> Workload:
    """Draws a workload in which each patch gets one gate in each of `steps` layers.

    Every patch stays in a state of one basis by itself, so each final result is known: a CX is
    drawn only where it entangles nothing, and the last layer leaves no patch in the basis Y.
    """
    draw, bases, gates = random.Random(seed), ["Z"] * patches, list[LogicalGate]()
    for step in range(steps):
        left, may_be_y = draw.sample(range(patches), patches), step + 1 < steps
        while left:
            patch = left.pop()
            if left and draw.random() < _SHARE_IN_PAIRS / (2 - _SHARE_IN_PAIRS):
                pairs = ((patch, left[-1]), (left[-1], patch))
                pair = next((p for p in pairs if bases[p[0]] == "Z" or bases[p[1]] == "X"), None)
                if pair and (may_be_y or "Y" not in (bases[pair[0]], bases[pair[1]])):
                    gates.append(LogicalGate("CX", pair))
                    left.pop()
                    continue
            names = ("H", "H", "S", "T_AS_S", "T_AS_S")
            name = draw.choice([n for n in names if may_be_y or _TURNS[n][bases[patch]] != "Y"])
            gates.append(LogicalGate(name, (patch,)))
            bases[patch] = _TURNS[name][bases[patch]]
    return Workload(patches, gates, [FinalReadout(*pair) for pair in enumerate(bases)])
