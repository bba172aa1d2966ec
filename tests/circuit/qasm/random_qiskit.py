"""Seeded random dynamic circuits of Qiskit's, with nested branches and loops."""

from random import Random

from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit.classical import expr

QUBITS, DEPTH = 4, 3
# Each gate's method, with its counts of angles and of qubits.
GATES = [(name, 0, 1) for name in ("x", "x", "h", "h", "y", "s", "sx", "t", "tdg")]
GATES += [("rx", 1, 1), ("ry", 1, 1), ("rz", 1, 1), ("u", 3, 1), ("cx", 0, 2), ("cx", 0, 2)]
GATES += [("cz", 0, 2), ("swap", 0, 2), ("cp", 1, 2), ("rzz", 1, 2), ("ccx", 0, 3)]


class RandomDynamicCircuit:
    """`circuit` ends by measuring every qubit into a register of its own."""

    def __init__(self, seed):
        self._random = Random(seed)
        self._registers = ClassicalRegister(2, "a"), ClassicalRegister(2, "b")
        last = ClassicalRegister(QUBITS, "last")
        self.circuit = QuantumCircuit(QuantumRegister(QUBITS, "q"), *self._registers, last)
        self._bits = [bit for register in self._registers for bit in register]
        self._has_while = False
        for qubit in range(QUBITS):
            self.circuit.ry(self._random.choice([0, 0.9, 1.6, 2.4]), qubit)
        for qubit in self._random.sample(range(QUBITS), 3):
            self.circuit.measure(qubit, self._bits[qubit])
        for _ in range(2):
            self._control_flow(0)
            self._body(DEPTH)
        self.circuit.measure(range(QUBITS), last)

    def _body(self, depth):
        random, circuit = self._random, self.circuit
        for _ in range(random.randint(1, 3)):
            draw = random.random()
            if draw < 0.3 and depth < DEPTH:
                self._control_flow(depth)
            elif draw < 0.5:
                circuit.measure(random.randrange(QUBITS), random.choice(self._bits))
            elif draw < 0.55:
                circuit.reset(random.randrange(QUBITS))
            else:
                name, angles, qubits = random.choice(GATES)
                turns = [random.uniform(-3, 3) for _ in range(angles)]
                getattr(circuit, name)(*turns, *random.sample(range(QUBITS), qubits))

    def _condition(self):
        random, (a, b) = self._random, self._registers
        first, second = random.sample(self._bits, 2)
        return random.choice(
            [
                (first, random.randrange(2)),
                (random.choice([a, b]), random.randrange(4)),
                expr.less(a, b),
                expr.not_equal(b, random.randrange(4)),
                expr.bit_xor(first, second),
                expr.logic_or(first, expr.logic_not(second)),
                expr.logic_and(first, expr.equal(expr.bit_and(a, b), 0)),
            ]
        )

    def _control_flow(self, depth):
        kinds = [self._if, self._if, self._switch, self._for]
        self._random.choice(kinds if self._has_while else [*kinds, self._while])(depth + 1)

    def _if(self, depth):
        with self.circuit.if_test(self._condition()) as otherwise:
            self._body(depth)
        if self._random.random() < 0.7:
            with otherwise:
                self._body(depth)

    def _switch(self, depth):
        labels = self._random.sample(range(4), 3)
        with self.circuit.switch(self._random.choice(self._registers)) as case:
            for values in (labels[:1], labels[1:], [case.DEFAULT]):
                with case(*values):
                    self._body(depth + 1)

    def _for(self, depth):
        with self.circuit.for_loop(self._random.choice([range(2), range(1, 6, 2), (3, 1)])) as turn:
            if self._random.random() < 0.5:
                self.circuit.rx(turn / 2, self._random.randrange(QUBITS))
            self._maybe_leave(self.circuit.break_loop, self.circuit.continue_loop)
            self._body(depth)

    def _while(self, depth):
        """Each pass ends with a coin, which asks for another pass with a probability of 0.23."""
        bit, qubit = self._random.choice(self._bits), self._random.randrange(QUBITS)
        self._has_while = True
        with self.circuit.while_loop((bit, 1)):
            self._body(depth)
            self._maybe_leave(self.circuit.break_loop)
            self.circuit.reset(qubit)
            self.circuit.ry(1, qubit)
            self.circuit.measure(qubit, bit)
        self._has_while = False

    def _maybe_leave(self, *ways):
        if self._random.random() < 0.3:
            with self.circuit.if_test(self._condition()):
                self._random.choice(ways)()
