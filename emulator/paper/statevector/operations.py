"""Translates a pulse on a line into the operations that it performs on the qubits."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from emulator.config.schema import EdgeKeys, RackFile
from emulator.paper.statevector import envelopes, slicing
from emulator.paper.statevector.drives import Drives, Transition
from emulator.paper.statevector.envelopes import SAMPLE_NS, Complex
from emulator.paper.statevector.layout import EDGE, LISTEN, PROJECT, READ, ROTATE, X_WITH_ZZ
from emulator.paper.statevector.model import Gate, Model
from emulator.paper.statevector.tones import find_tones
from protocol.isa.instructions import frequency_mhz
from protocol.wire.clock import QUAD, SAMPLE, TICKS_PER_NS, ticks
from protocol.wire.frames import Pulse

MAX_DETUNING_MHZ = 20  # further from every qubit than this, a pulse earns a warning
_X_TOLERANCE = 0.02  # the amplitude that an X pulse may leave behind
_LABELS = {ROTATE: "gate", X_WITH_ZZ: "gate", EDGE: "CNOT", READ: "readout", LISTEN: "readout"}
_FINE_SLICE = 4  # samples, where a pulse's effects do not commute with each other
_COARSE = 0.02  # of a lifetime; a longer slice, or X pulse of Eq. S8, is no longer accurate
_LONG_GATE = 0.1  # of a lifetime; a longer pulse that acts at its start earns a warning


class KernelOperation(NamedTuple):
    """Holds one instantaneous step on the qubits: a pulse, a slice of one, or a projection."""

    kind: int
    target: int
    line: int
    delay: int = 0  # from the start of the pulse at the sequencer
    ticks: int = 0
    gate: int = 0  # a row of the gate bank
    chance: float = 0.0  # of failing, or of flipping the target
    axis: float = 0.0  # in turns
    drift: float = 0.0  # of the axis, in turns per tick since the trigger
    since: int = 0  # for a slice of a one-qubit pulse, the ticks since the pulse began


class Effect(NamedTuple):
    """Holds the operations of one pulse, and a warning if the pulse deserves one."""

    operations: list[KernelOperation]
    warning: str = ""


class _Drive(NamedTuple):
    """Holds a pulse on a drive line, with what it addresses."""

    line: str
    transition: Transition
    detuning_mhz: float
    envelope: Complex  # one sample if it is held
    length: int  # in samples
    peak: float

    def part(self, samples: range) -> Complex:
        return (
            self.envelope
            if len(self.envelope) == 1
            else self.envelope[samples.start : samples.stop]
        )


class PulseTranslator:
    """Translates each distinct pulse once, and keeps the gates in one array for the kernel."""

    def __init__(self, rack: RackFile) -> None:
        self.model, self.drives = Model(rack), Drives(rack)
        self.lines = rack.sequencers
        self.bank = np.zeros((16, self.model.size, 2), np.complex128)
        self._gate_ticks = ticks(rack.timing.gate_ns)
        self._rows: dict[bytes, int] = {}
        self._known: dict[tuple[str, bytes, int, int], Effect] = {}

    def translate(self, line: str, pulse: Pulse) -> Effect:
        key = line, pulse.shape, pulse.quads, pulse.frequency
        if key not in self._known:
            if self.lines[line].markers_only:
                remedy = f"give sequencers.{line} its drives or tones_mhz"
                effect = Effect([], f"plays a pulse, and only its markers are wired; {remedy}")
            elif self.lines[line].tones_mhz:
                effect = self._readout(line, pulse)
            else:
                effect = self._drive(line, pulse)
            lag = self.drives.line_lag(line)
            lagged = [
                operation._replace(delay=operation.delay + lag) for operation in effect.operations
            ]
            self._known[key] = Effect(lagged, effect.warning)
        return self._known[key]

    def label(self, line: str, pulse: Pulse) -> tuple[str, list[str]]:
        """Returns the pulse's name in a trace, and the qubits that it acts on."""
        shown = [
            operation
            for operation in self.translate(line, pulse).operations
            if operation.kind in _LABELS
        ]
        qubits = [self.model.names[operation.target] for operation in shown]
        return _LABELS[shown[0].kind] if shown else "pulse", qubits

    def unrecorded(self, readout: KernelOperation) -> list[KernelOperation]:
        """Returns the operations that replace a readout which no digitizer records.

        A projection whose result nobody learns is the same channel as a Z on half of the shots.
        """
        if readout.kind == LISTEN:
            return []
        qubit, model = readout.target, self.model
        z, x = (self._keep(model.one_qubit(qubit, np.array(m))) for m in _PAULI_Z_AND_X)
        # A tick or two inside the tone, which keeps a readout's order among pulses at its edges.
        delay = readout.delay + (1 if readout.kind == READ else -2)
        dephase = readout._replace(kind=ROTATE, gate=z, chance=0.5, delay=delay)
        spared = 1 - model.qubits[model.names[qubit]].back_action
        return [dephase, dephase._replace(gate=x, chance=spared, delay=delay + 1)]

    def _keep(self, gate: Gate) -> int:
        gate = gate.astype(np.complex128)
        row = self._rows.setdefault(gate.tobytes(), len(self._rows))
        if row == len(self.bank):
            self.bank = np.concatenate([self.bank, np.zeros_like(self.bank)])
        self.bank[row] = gate
        return row

    def _drive(self, line: str, pulse: Pulse) -> Effect:
        transition, detuning = self.drives.address(line, pulse.frequency)
        envelope = envelopes.samples(pulse.shape)
        peak = float(abs(envelope).max())
        drive = _Drive(line, transition, detuning, envelope, 4 * pulse.quads, peak)
        if transition.control is None:
            effect = self._rotation(drive)
        elif self._edge(drive).pulse == "cross-resonance":
            effect = self._cross_resonance(drive)
        else:  # a whole CNOT has no area for the detuning to average away
            effect = Effect([self._cnot(drive)] if abs(detuning) <= MAX_DETUNING_MHZ else [])
        if abs(detuning) <= MAX_DETUNING_MHZ:
            return effect
        ghz = self.drives.carrier_mhz(line, pulse.frequency) / 1000
        return effect._replace(
            warning=f"plays a pulse at {ghz:.4f} GHz that addresses no qubit: the nearest, "
            f"{transition.target}, is {abs(detuning):.1f} MHz away; check "
            f"sequencers.{line}.oscillator_ghz and the qubits' frequencies"
        )

    def _pair(self, drive: _Drive) -> tuple[int, int]:
        return self.model.pair(drive.transition.name)

    def _edge(self, drive: _Drive) -> EdgeKeys:
        return self.model.edges[self._pair(drive)]

    def _lifetimes(self, drive: _Drive) -> float:
        """Returns the pulse's length in units of the shortest T1 or T2 of its qubits."""
        qubits = (self.model.qubits[name] for name in drive.transition.name.split("-"))
        shortest_us = min(min(qubit.t1_us, qubit.t2_us) for qubit in qubits)
        return drive.length * SAMPLE_NS / 1000 / shortest_us

    def _slices(self, drive: _Drive, half_turn_area_ns: float) -> tuple[list[range], str]:
        """Returns the pulse's slices, and a warning if they are too long.

        A gate is one slice, as in the paper's model.
        """
        lifetimes, count, name = self._lifetimes(drive), drive.length, drive.transition.name
        longest = count
        if count * SAMPLE > self._gate_ticks and lifetimes > slicing.LIFETIME_SHARE:
            needed = min(lifetimes / slicing.LIFETIME_SHARE, slicing.MAX_SLICES)
            longest = math.ceil(count / needed)
        # A cancellation tone and its cross-resonance pulse must be cut at the same times.
        shaped_edge = drive.transition.control and len(drive.envelope) > 1
        if self.drives.takes_cancellation(drive.transition.target) or (
            shaped_edge and drive.detuning_mhz
        ):
            fine = max(_FINE_SLICE, math.ceil(count / slicing.MAX_SLICES))
            slices = slicing.even_slices(count, min(fine, longest))
        elif longest == count:
            slices = [range(count)]
        else:
            rabi = math.pi * abs(drive.envelope) / half_turn_area_ns
            angles = np.hypot(rabi, 2e-3 * math.pi * drive.detuning_mhz) * SAMPLE_NS
            slices = slicing.decay_slices(angles, count, longest)
        share = lifetimes * max(map(len, slices)) / count
        if share <= (_COARSE if len(slices) > 1 else _LONG_GATE):
            return slices, ""
        remedy = "shorten it" if len(slices) > 1 else "lower timing.gate_ns to have it sliced"
        return slices, (
            f"plays a pulse of {count * SAMPLE_NS:g} ns on {name}, in steps of {share:.2g} of its "
            f"T1 or T2, so the decay during it is only rough; {remedy}"
        )

    def _step(self, drive: _Drive, kind: int, samples: range, gate: Gate) -> KernelOperation:
        """Returns a slice's operation.

        A whole pulse acts at its start, and a slice at its middle.
        """
        inset = 0 if len(samples) == drive.length else len(samples) * SAMPLE // 2
        drift = -drive.detuning_mhz / (1000 * TICKS_PER_NS)
        return KernelOperation(
            kind,
            self.model.names.index(drive.transition.target),
            list(self.lines).index(drive.line),
            delay=samples.start * SAMPLE + inset,
            ticks=len(samples) * SAMPLE,
            gate=self._keep(gate),
            axis=-drift * (inset + self.drives.line_lag(drive.line)),
            drift=drift,
        )

    def _rotation(self, drive: _Drive) -> Effect:
        model, name = self.model, drive.transition.target
        qubit, response = model.names.index(name), self.drives.responses[drive.line, name]
        fails = model.noise.correction == "failure"
        if not fails and (
            drive.length * SAMPLE <= self._gate_ticks or self._lifetimes(drive) < _COARSE
        ):
            matrix = response.rotation(drive.envelope, drive.length, drive.detuning_mhz, drive.peak)
            if abs(matrix[0, 0]) < _X_TOLERANCE:
                gate = model.one_qubit(qubit, matrix)
                return Effect([self._step(drive, X_WITH_ZZ, range(drive.length), gate)])
        slices, warning = self._slices(drive, response.half_turn_area_ns(drive.peak))
        chance, operations = model.qubits[name].gate_error * fails, []
        gates: dict[tuple[bytes, int], Gate] = {}  # the slices of a held pulse are all alike
        for samples in slices:
            part = drive.part(samples)
            if (key := (part.tobytes(), len(samples))) not in gates:
                matrix = response.rotation(part, len(samples), drive.detuning_mhz, drive.peak)
                gates[key] = model.one_qubit(qubit, matrix)
            step = self._step(drive, ROTATE, samples, gates[key])
            operations.append(step._replace(chance=chance, since=step.delay))
        if response.is_interpolated(drive.peak):
            warning = warning or (
                f"plays a pulse on {name} whose amplitude lies between those of its pi/2 and pi "
                f"pulses, where the angle is interpolated (sequencers.{drive.line}.pi2_area_ns)"
            )
        return Effect(operations, warning)

    def _cnot(self, drive: _Drive) -> KernelOperation:
        pair, area = (
            self._pair(drive),
            envelopes.area_ns(drive.envelope, drive.length, drive.detuning_mhz),
        )
        step = self._step(
            drive, EDGE, range(drive.length), self.model.cnot(*pair, drive.length * SAMPLE)
        )
        (chance,) = self.model.flip_chances(*pair, [1.0])
        return step._replace(chance=chance, axis=step.axis + self._axis(drive, area))

    def _axis(self, drive: _Drive, area: complex) -> float:
        """Returns the rotation axis in turns. The edge's calibrated phase gives the X axis."""
        return (cmath.phase(area) - float(self._edge(drive).phase_rad or 0)) / (2 * math.pi)

    def _zx90_area_ns(self, drive: _Drive) -> float:
        area = self._edge(drive).zx90_area_ns
        assert area, "a rack with a cross-resonance edge that lacks it is refused"
        return area

    def _cross_resonance(self, drive: _Drive) -> Effect:
        zx90 = self._zx90_area_ns(drive)
        slices, warning = self._slices(drive, 2 * zx90)
        steps, shares = [], []
        gates: dict[tuple[bytes, int], Gate] = {}
        for samples in slices:
            part, count = drive.part(samples), len(samples)
            area = envelopes.area_ns(part, count, 0)
            shares.append(abs(area) / zx90)
            if (key := (part.tobytes(), count)) not in gates:
                gates[key] = self._cross_resonance_gate(drive, part, count, area)
            step = self._step(drive, EDGE, samples, gates[key])
            steps.append(step._replace(axis=step.axis + self._axis(drive, area)))
        chances = self.model.flip_chances(*self._pair(drive), shares)
        return Effect(
            [sliced._replace(chance=chance) for sliced, chance in zip(steps, chances, strict=True)],
            warning,
        )

    def _cross_resonance_gate(
        self, drive: _Drive, part: Complex, count: int, area: complex
    ) -> Gate:
        """Returns the gate for the X axis. The operation's `axis` rotates it later."""
        model, (control, target) = self.model, self._pair(drive)
        slip = 2e-3 * math.pi * drive.detuning_mhz * count * SAMPLE_NS
        share = abs(area) / self._zx90_area_ns(drive)
        gate = model.cross_resonance(control, target, count * SAMPLE, share, slip)
        if tone := self.drives.cancellation(drive.transition.name):
            # The crosstalk on the target is whatever the calibrated tone undoes.
            tone_here = tone * cmath.exp(-2j * math.pi * self._axis(drive, area)) * part
            response = self.drives.response(drive.transition.target)
            undone = response.rotation(tone_here, count, drive.detuning_mhz, abs(tone) * drive.peak)
            gate = model.then(target, model.one_qubit(target, undone.conj().T), gate)
        return gate

    def _readout(self, name: str, pulse: Pulse) -> Effect:
        tones = self.lines[name].tones_mhz or {}
        read = qubits_read(tones, pulse)
        if not read:
            known = ", ".join(f"{qubit} at {mhz:g} MHz" for qubit, mhz in tones.items())
            return Effect(
                [],
                f"plays a readout with no known tone, so no qubit is read; this line has {known} "
                f"(sequencers.{name}.tones_mhz)",
            )
        operations, line, length = [], list(self.lines).index(name), QUAD * pulse.quads
        for qubit in map(self.model.names.index, read):
            if self.model.noise.projection == "start":
                operations.append(KernelOperation(READ, qubit, line, ticks=length))
            else:
                operations.append(KernelOperation(LISTEN, qubit, line, ticks=length))
                operations.append(KernelOperation(PROJECT, qubit, line, delay=length))
        return Effect(operations)


_PAULI_Z_AND_X = ([[1, 0], [0, -1]], [[0, 1], [1, 0]])


def qubits_read(tones_mhz: dict[str, float], pulse: Pulse) -> list[str]:
    """Returns the qubits whose tones a pulse on their readout line contains."""
    offsets = tuple(mhz - frequency_mhz(pulse.frequency) for mhz in tones_mhz.values())
    return [list(tones_mhz)[index] for index in find_tones(pulse.shape, 4 * pulse.quads, offsets)]
