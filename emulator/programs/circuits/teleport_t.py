"""Writes T gates that lattice surgery teleports onto one surface-code patch.

A second patch holds the state T|+>. The product of the two patches' Z is measured, and then the
second patch's X. That applies T where the product is 0, and its inverse where it is 1. So the
verdict on the product decides whether an S gate follows, which is teleported in the same way.

The other results call for a logical Z. That commutes with all that follows, so they are only added
to the last observable.

Timing studies often put S in place of T. Its correction is a logical Z, which takes no rounds.
"""

from emulator.programs.circuits.patches import surface_patch
from emulator.programs.circuits.writer import CircuitWriter

_INVERSES = ("S_DAG[T]", "S_DAG", "Z")  # of one, two and four T gates


class TeleportedT:
    """Writes the circuit. Lk decides step k's correction; the last observable checks the result.

    `gate` is "S[T]", or "S" for the stand-in.
    """

    def __init__(self, size: int, rounds: int, steps: int, error: float, gate: str) -> None:
        self._rounds, self._steps, self._gate = rounds, steps, gate
        data, self._magic = surface_patch(0, size, size), surface_patch(size + 1, size, size)
        # The merge measures the Z of the two rows beside the seam.
        self._data = data._replace(logical=data.logical | {"Z": data.data[-size:]})
        self._merged = surface_patch(0, 2 * size + 1, size)
        self._seam = self._merged.data[size * size :][:size]
        self._apart = data.checks + self._magic.checks
        ancillas = {check.ancilla for check in self._apart}
        self._joining = [
            check.ancilla for check in self._merged.checks if check.ancilla not in ancillas
        ]
        self._writer = CircuitWriter([self._merged], error)

    def lines(self) -> list[str]:
        writer, data, last = self._writer, self._data, self._steps
        writer.lines.append("# All states are prepared, and the result is checked, without noise.")
        # The data start so far back that the steps bring them to +, which needs no T to check.
        writer.noiseless = {*data.data, *(check.ancilla for check in data.checks)}
        writer.prepare(data, "X")
        turns = last * (1 + (self._gate == "S"))
        writer.turn_about_z(data, (gate for n, gate in enumerate(_INVERSES) if turns >> n & 1))
        writer.round(data.checks)
        for step in range(last):
            writer.include_logical(step, data, "Z")
        for step in range(last):
            self._teleport(self._gate, step)
            writer.wait(data.checks, step)
            if self._gate == "S":
                writer.gate(f"Z[if=L{step}]", data.logical["Z"])
                continue
            with writer.block(step):
                self._teleport("S", last)
        writer.lines.append("TICK")
        writer.include(last, [writer.project(data, "X")])
        return writer.lines

    def _teleport(self, gate: str, observable: int) -> None:
        """Teleports one gate. The product of the two logical Z goes into `observable`."""
        writer, magic, merged = self._writer, self._magic, self._merged
        writer.lines.append("TICK")
        writer.noiseless = {*magic.data, *(check.ancilla for check in magic.checks)}
        writer.prepare(magic, "X")
        writer.turn_about_z(magic, [gate])
        writer.round(self._apart)
        writer.noiseless = ()
        if observable < self._steps:  # a verdict is random, so Pauli targets say what flips it
            writer.include_logical(observable, magic, "Z")
        writer.lines.append("TICK")
        writer.reset(self._seam, "X")
        writer.reset(self._joining)
        first = writer.round(merged.checks)
        writer.include(observable, [first[ancilla] for ancilla in self._joining])
        writer.rounds(merged.checks, self._rounds - 1)
        writer.lines.append("TICK")
        results = writer.measure(self._seam, "X")
        writer.shrink(merged, self._apart, results)
        writer.include(self._steps, [results[self._seam[0]], *writer.read_out(magic, "X")])
        writer.round(self._data.checks)
