"""Builds the pulses of the built-in protocols, calibrated for a rack."""

from collections.abc import Iterable, Iterator

import numpy as np

from emulator.common.errors import InputError
from emulator.config.schema import RackFile
from emulator.paper.statevector.envelopes import SAMPLE_NS
from emulator.programs.assembler import Step
from protocol.isa.instructions import FULL_SCALE, frequency_word
from protocol.wire.clock import QUAD, ticks
from protocol.wire.frames import Pulse

DATA = ("D1", "D2", "D3")
ANCILLAS = ("At", "Ab")
PARITY_CHECKS = ((("D2", "At"), ("D3", "Ab")), (("D1", "At"), ("D2", "Ab")))


def quads(ns: float) -> int:
    return ticks(ns) // QUAD


def _lab_calibrations(rack: RackFile) -> Iterator[str]:
    """Yields the rack keys that describe an imperfection which only a lab's own pulses cancel."""
    for name, line in rack.sequencers.items():
        keys = [key for key in ("pi2_area_ns", "drag_scaling", "delay_ns") if getattr(line, key)]
        if len(line.driven) > 1:
            keys.append("drives, a list")
        for key in keys:
            yield f"sequencers.{name}.{key}"
    for name, edge in rack.edges.items():
        for key in ("line", "frequency_ghz", "phase_rad", "cancellation_ratio"):
            if getattr(edge, key):
                yield f"edges.{name}.{key}"
    for name, receiver in rack.receivers.items():
        if any(trigger.delay_ns for trigger in (receiver.triggers or {}).values()):
            yield f"the delay_ns of receivers.{name}.triggers"


class Pulses:
    """Makes the steps of the built-in protocols for one rack."""

    def __init__(self, rack: RackFile) -> None:
        self._rack = rack
        lines = list(reversed(rack.sequencers.items()))  # so that the first for a qubit wins
        self.drive = {qubit: name for name, line in lines for qubit in line.driven}
        self._probe = {qubit: name for name, line in lines for qubit in line.tones_mhz or {}}
        self.inputs = {
            qubit: number
            for receiver in rack.receivers.values()
            for qubit, number in receiver.inputs.items()
        }
        for key in _lab_calibrations(rack):
            raise InputError(
                f"the built-in protocols play plain square pulses, and cannot follow {key}; "
                "remove it from the rack file, or compile them with QGL for `qecloop play`"
            )
        for qubit in (*DATA, *ANCILLAS):
            needs = {"drive line": {*self.drive}, "tone": {*self._probe}, "input": {*self.inputs}}
            for what, known in needs.items():
                if qubit not in known:
                    raise InputError(
                        f"the built-in protocols need {qubit}'s {what}, and this rack has "
                        "none; add it to the rack file, or use `qecloop play`"
                    )

    def x(self, qubits: Iterable[str], slot: str = "gate_ns") -> Step:
        timing = self._rack.timing
        if getattr(timing, slot) < timing.gate_ns:
            raise InputError(
                f"timing.{slot} must hold a gate of timing.gate_ns = {timing.gate_ns:g}, "
                f"got {getattr(timing, slot):g}; lengthen it"
            )
        pulses = {self.drive[qubit]: self._rotation(qubit, 1) for qubit in qubits}
        return Step(quads(getattr(timing, slot)), pulses)

    def cycle(self) -> list[Step]:
        steps = [step for pairs in PARITY_CHECKS for step in self._cnots(pairs)]
        return [*steps, self.readout(ANCILLAS)]

    def readout(self, qubits: Iterable[str]) -> Step:
        length, tones = quads(self._rack.timing.readout_ns), dict[str, list[float]]()
        for qubit in qubits:
            line = self._probe[qubit]
            tones.setdefault(line, []).append((self._rack.sequencers[line].tones_mhz or {})[qubit])
        microseconds, pulses = np.arange(4 * length) * SAMPLE_NS / 1000, {}
        for line, mhz in tones.items():
            envelope = np.exp(-2j * np.pi * np.outer(microseconds, mhz)).mean(axis=1)
            shape = (0.8 * FULL_SCALE * envelope.view(float)).round().astype("<i2").tobytes()
            pulses[line] = Pulse(0, shape, length, 0, 0)
        return Step(length, pulses)

    def _cnots(self, pairs: Iterable[tuple[str, str]]) -> list[Step]:
        timing, drives, turns = self._rack.timing, {}, {}
        length, gate = quads(timing.cnot_ns), quads(timing.gate_ns)
        for control, target in pairs:
            edge = self._rack.edges.get(f"{control}-{target}")
            if edge is None:
                raise InputError(f"the built-in protocols need edges.{control}-{target}; add it")
            if edge.pulse == "cnot":
                half = np.array([FULL_SCALE // 2, 0], "<i2").tobytes()
                pulse = Pulse(0, half, length, self._frequency(control, target), 0)
            else:
                assert edge.zx90_area_ns
                pulse = self._square(control, target, edge.zx90_area_ns, length - gate, "cnot_ns")
                turns[self.drive[target]] = self._rotation(target, -0.5)
            drives[self.drive[control]] = pulse
        return [Step(length - gate, drives), Step(gate, turns)] if turns else [Step(length, drives)]

    def _rotation(self, qubit: str, half_turns: float) -> Pulse:
        area = half_turns * (
            self._rack.sequencers[self.drive[qubit]].calibration("pi_area_ns", qubit) or 0
        )
        return self._square(qubit, qubit, area, quads(self._rack.timing.gate_ns), "gate_ns")

    def _square(self, driven: str, target: str, area_ns: float, length: int, key: str) -> Pulse:
        """Returns a square pulse.

        Its samples differ by at most one DAC code and sum to the area.
        """
        total, count = round(area_ns / SAMPLE_NS * FULL_SCALE), 4 * length
        if abs(total) > count * FULL_SCALE:
            raise InputError(
                f"timing.{key} is too short for an area of {abs(area_ns):g} ns at full scale on "
                f"{self.drive[driven]}; lengthen it"
            )
        shape = np.zeros((count, 2), "<i2")
        shape[:, 0] = np.diff(np.arange(count + 1) * total // count)
        return Pulse(0, shape.tobytes(), length, self._frequency(driven, target), 0)

    def _frequency(self, driven: str, target: str) -> int:
        line, qubits = self.drive[driven], self._rack.qubits
        ghz = qubits[target].frequency_ghz
        mhz = 1000 * (ghz - (self._rack.sequencers[line].oscillator_ghz or 0))
        if not -600 < mhz < 600:
            raise InputError(
                f"sequencers.{line}.oscillator_ghz must be within 0.6 GHz of {target}, which is at "
                f"{ghz:g} GHz; move one of them"
            )
        rivals = {
            driven,
            *(edge.split("-")[1] for edge in self._rack.edges if edge.split("-")[0] == driven),
        }
        for rival in sorted(rivals - {target}):
            if abs(qubits[rival].frequency_ghz - ghz) < 1e-6:
                raise InputError(
                    f"qubits.{target}.frequency_ghz must differ from {rival}'s, as {line} "
                    "addresses both; move one of them"
                )
        return frequency_word(mhz)
