"""Models which transitions each drive line reaches, and how a calibrated qubit responds."""

import cmath
from dataclasses import dataclass
from typing import Any, NamedTuple

from emulator.config.schema import RackFile
from emulator.paper.statevector import envelopes
from emulator.paper.statevector.envelopes import Complex
from protocol.isa.instructions import NCO_STEP_MHZ, frequency_mhz
from protocol.wire.clock import ticks


class Response(NamedTuple):
    """Gives a qubit's response to its drive line, with the errors that its calibration cancels."""

    pi_area_ns: float
    pi2_area_ns: float | None = None
    pi_peak: float | None = None
    drag_scaling: float | None = None

    def half_turn_area_ns(self, peak: float) -> float:
        """Returns the area of a pi rotation for a pulse with this peak amplitude.

        The angle is linear in the amplitude up to the pi/2 pulse, and again up to the pi pulse.
        """
        if self.pi2_area_ns is None or self.pi_peak is None or peak >= self.pi_peak:
            return self.pi_area_ns
        share, knee = peak / self.pi_peak, self.pi2_area_ns / self.pi_area_ns
        if share <= knee:
            return 2 * self.pi2_area_ns
        half_turns = 0.5 + 0.5 * (share - knee) / (1 - knee)
        return self.pi_area_ns * share / half_turns

    def is_interpolated(self, peak: float) -> bool:
        """Returns whether the amplitude lies clearly between the two calibrated amplitudes."""
        if self.pi2_area_ns is None or self.pi_peak is None:
            return False
        area = self.half_turn_area_ns(peak)
        return min(abs(area / self.pi_area_ns - 1), abs(area / self.pi2_area_ns / 2 - 1)) > 0.002

    def rotation(self, envelope: Complex, count: int, detuning_mhz: float, peak: float) -> Complex:
        """Returns the rotation by `count` samples, which may be a slice of a pulse with `peak`."""
        area = self.half_turn_area_ns(peak)
        return envelopes.rotation(envelope, count, detuning_mhz, area, self.drag_scaling or 0)


@dataclass(frozen=True)
class Transition:
    """Names what a carrier can address on a line: a qubit, or with `control` an edge to it."""

    target: str
    mhz: float
    control: str | None = None

    @property
    def name(self) -> str:
        return self.target if self.control is None else f"{self.control}-{self.target}"


class Drives:
    """Holds the rack's drive lines, with the qubits and edges that each can address."""

    def __init__(self, rack: RackFile) -> None:
        self._lines, self._edges = rack.sequencers, rack.edges
        self.responses: dict[tuple[str, str], Response] = {}  # by line and qubit
        self.transitions: dict[str, list[Transition]] = {name: [] for name in self._lines}
        mhz = {name: 1000 * qubit.frequency_ghz for name, qubit in rack.qubits.items()}
        for name, line in self._lines.items():
            for qubit in line.driven:
                calibrations: list[Any] = [line.calibration(key, qubit) for key in Response._fields]
                self.responses[name, qubit] = Response(*calibrations)
                self.transitions[name].append(Transition(qubit, mhz[qubit]))
            for pair, edge in self._edges.items():
                control, target = pair.split("-")
                if edge.line == name or (edge.line is None and control in line.driven):
                    resonance = 1000 * (edge.frequency_ghz or 0) or mhz[target]
                    self.transitions[name].append(Transition(target, resonance, control))
        triggers = (
            t for receiver in rack.receivers.values() for t in (receiver.triggers or {}).values()
        )
        delays = [line.delay_ns or 0 for line in self._lines.values()]
        delays += [trigger.delay_ns for trigger in triggers]
        self._latest: float = max(delays, default=0)

    def lag(self, delay_ns: float | None) -> int:
        """Returns a signal's delay in ticks, relative to the quickest signal.

        A lab delays an output because its path is short, so the most delayed output has no lag.
        """
        return max(ticks(self._latest - (delay_ns or 0)), 0)

    def line_lag(self, line: str) -> int:
        return self.lag(self._lines[line].delay_ns)

    def carrier_mhz(self, line: str, frequency_word: int) -> float:
        return 1000 * (self._lines[line].oscillator_ghz or 0) + frequency_mhz(frequency_word)

    def address(self, line: str, frequency_word: int) -> tuple[Transition, float]:
        """Returns the transition nearest to a pulse's carrier, and the detuning in MHz."""
        carrier = self.carrier_mhz(line, frequency_word)
        # Rounded to a kHz, so that a qubit wins its tie with an edge at the same frequency.
        nearest = min(
            self.transitions[line], key=lambda transition: round(abs(carrier - transition.mhz), 3)
        )
        detuning = carrier - nearest.mhz
        # The NCO can come no closer than one of its steps.
        return nearest, 0.0 if abs(detuning) <= 1.001 * NCO_STEP_MHZ else detuning

    def cancellation(self, pair: str) -> complex:
        """Returns the ratio of an edge's cancellation tone to its pulse, or 0 without a tone."""
        edge = self._edges[pair]
        phase = (edge.cancellation_phase_rad or 0) - (edge.phase_rad or 0)
        return cmath.rect(edge.cancellation_ratio or 0, phase)

    def takes_cancellation(self, qubit: str) -> bool:
        return any(self.cancellation(pair) for pair in self._edges if pair.endswith(f"-{qubit}"))

    def response(self, qubit: str) -> Response:
        """Returns the qubit's response to the first line that drives it."""
        return next(response for (_, driven), response in self.responses.items() if driven == qubit)
