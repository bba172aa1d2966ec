"""From a pulse on a line to the operations that it performs on the qubits."""

import cmath
import math
from typing import Any, NamedTuple

import numpy as np

from emulator.device import envelopes
from emulator.device.layout import EDGE, LISTEN, PROJECT, READ, ROTATE, X_WITH_ZZ
from emulator.device.model import Gate, Model
from protocol.clock import QUAD, TICKS_PER_NS
from protocol.frames import Pulse
from protocol.instructions import NCO_STEP_MHZ, frequency_mhz

_MAX_DETUNING_MHZ = 20  # further from every qubit than this, a pulse earns a warning
_X_TOLERANCE = 0.02  # the amplitude that an X pulse may leave behind


class Operation(NamedTuple):
    kind: int
    target: int
    line: int
    delay: int = 0  # from the start of the pulse
    ticks: int = 0
    gate: int = 0  # a row of the gate bank
    chance: float = 0.0  # of failing, or of flipping the target
    axis: float = 0.0  # in turns
    drift: float = 0.0  # of the axis, in turns per tick since the trigger


class Translator:
    """Works each distinct pulse out once, and keeps the gates in one array for the kernel."""

    def __init__(self, rack: dict[str, Any]) -> None:
        self.model = Model(rack)
        self.lines: dict[str, dict[str, Any]] = rack["sequencers"]
        self.bank = np.zeros((16, self.model.size, 2), np.complex128)
        self._gates = 0
        self._known: dict[tuple[str, bytes, int, int], tuple[list[Operation], str]] = {}

    def translate(self, line: str, pulse: Pulse) -> tuple[list[Operation], str]:
        """The operations of a pulse, and a warning or nothing."""
        key = line, pulse.shape, pulse.quads, pulse.frequency
        if key not in self._known:
            work_out = self._drive if self.lines[line].get("drives") else self._readout
            self._known[key] = work_out(line, pulse)
        return self._known[key]

    def _keep(self, gate: Gate) -> int:
        if self._gates == len(self.bank):
            self.bank = np.concatenate([self.bank, np.zeros_like(self.bank)])
        self.bank[self._gates] = gate
        self._gates += 1
        return self._gates - 1

    def _drive(self, name: str, pulse: Pulse) -> tuple[list[Operation], str]:
        model, line = self.model, self.lines[name]
        own = model.names.index(line["drives"])
        carrier = 1000 * line["oscillator_ghz"] + frequency_mhz(pulse.frequency)
        frequencies = 1000 * model.column("frequency_ghz")
        reached = [own, *(target for control, target in model.edges if control == own)]
        target = min(reached, key=lambda qubit: abs(carrier - frequencies[qubit]))
        detuning = float(carrier - frequencies[target])
        if abs(detuning) <= 1.001 * NCO_STEP_MHZ:  # the NCO can come no closer
            detuning = 0.0
        warning = ""
        if abs(detuning) > _MAX_DETUNING_MHZ:
            warning = (
                f"plays a pulse at {carrier / 1000:.4f} GHz that addresses no qubit: the nearest, "
                f"{model.names[target]}, is {abs(detuning):.1f} MHz away; check "
                f"sequencers.{name}.oscillator_ghz and the qubits' frequencies"
            )
        envelope, count, ticks = envelopes.samples(pulse.shape), 4 * pulse.quads, QUAD * pulse.quads
        drift = -detuning / (1000 * TICKS_PER_NS)
        common = Operation(ROTATE, target, list(self.lines).index(name), ticks=ticks, drift=drift)
        if target == own:
            matrix = envelopes.rotation(envelope, count, detuning, line["pi_area_ns"])
            operation = common._replace(gate=self._keep(model.one_qubit(own, matrix)))
            if model.noise["correction"] == "failure":
                operation = operation._replace(chance=model.qubits[line["drives"]]["gate_error"])
            elif abs(matrix[0, 0]) < _X_TOLERANCE:
                operation = operation._replace(kind=X_WITH_ZZ)
            return [operation], warning
        edge, area = model.edges[own, target], envelopes.area_ns(envelope, count, detuning)
        if edge["pulse"] == "cross-resonance":
            share = abs(area) / edge["zx90_area_ns"]
            gate = model.cross_resonance(own, target, ticks, share)
        elif warning:  # a whole CNOT has no area for the detuning to average away
            return [], warning
        else:
            share, gate = 1.0, model.cnot(own, target, ticks)
        operation = common._replace(
            kind=EDGE,
            gate=self._keep(gate),
            chance=model.flip_chance(own, target, share),
            axis=cmath.phase(area) / (2 * math.pi),
        )
        return [operation], warning

    def _readout(self, name: str, pulse: Pulse) -> tuple[list[Operation], str]:
        tones: dict[str, float] = self.lines[name]["tones_mhz"]
        offsets = [mhz - frequency_mhz(pulse.frequency) for mhz in tones.values()]
        found = envelopes.tones(envelopes.samples(pulse.shape), 4 * pulse.quads, offsets)
        if not found:
            known = ", ".join(f"{qubit} at {mhz:g} MHz" for qubit, mhz in tones.items())
            return [], (
                f"plays a readout with no known tone, so no qubit is read; this line has {known} "
                f"(sequencers.{name}.tones_mhz)"
            )
        operations, line, ticks = [], list(self.lines).index(name), QUAD * pulse.quads
        for index in found:
            qubit = self.model.names.index(list(tones)[index])
            if self.model.noise["projection"] == "start":
                operations.append(Operation(READ, qubit, line, ticks=ticks))
            else:
                operations.append(Operation(LISTEN, qubit, line, ticks=ticks))
                operations.append(Operation(PROJECT, qubit, line, delay=ticks))
        return operations, ""
