"""Makes a rack file from a lab's channel library, so that its calibrated pulses do their gates."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import combinations
from pathlib import Path

import numpy as np

from emulator.common.errors import InputError
from emulator.common.files import PathLike
from emulator.common.text import TomlTable, nearest
from emulator.config.consistency import MAX_QUBITS
from emulator.config.load import Base
from emulator.paper.qgl import shapes
from emulator.paper.qgl.library import Library, LibraryChannel, LibraryEdge, Output, read_library
from emulator.paper.statevector.drives import Response
from emulator.paper.statevector.envelopes import SAMPLE_NS, Complex
from emulator.programs.meta import qubit_name

ASSUMED = "assumed: a channel library does not hold this"
_QUBIT_NOISE = {"t1_us": 50, "t2_us": 50, "readout_error": 0.02, "gate_error": 0.001}
_EDGE_ERROR = 0.02
_OSCILLATOR_HZ = 5e9  # for a line with no generator; only differences from it matter
_SAME_HZ = 1e3  # carriers closer than this cannot be told apart
_TOLERATED = 1e-4  # the probability that a calibrated pulse leaves the qubit in the wrong state


def import_lab(path: PathLike, qubits: Iterable[str] | None = None) -> Base:
    """Returns the rack of a library's working version, with all its qubits or the named ones."""
    library = read_library(path)
    named = [name.strip() for name in qubits.split(",")] if isinstance(qubits, str) else qubits
    chosen = list(dict.fromkeys(named or library.qubits))
    for label in chosen:
        if label not in library.qubits:
            raise InputError(f"{path} has no qubit {label}; {nearest(label, library.qubits)}")
    if len(chosen) > MAX_QUBITS:
        raise InputError(
            f"{path} has {len(chosen)} qubits, and a rack may have {MAX_QUBITS}; choose those that "
            f"your programs use, as in --qubits {','.join(chosen[:2])}"
        )
    if len({*map(qubit_name, chosen)}) < len(chosen):
        raise InputError(
            f"{path}: qubits' names must differ in their letters or digits; rename one"
        )
    try:
        lab = _Lab(library, chosen)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    data = {"replace": "all", "library": Path(path).name, **lab.sections}
    return Base(
        str(path), data | ({"warnings": lab.warnings} if lab.warnings else {}), lab.comments
    )


def _tidy(value: float) -> float:
    return float(f"{value:.13g}")


def _area_ns(samples: Complex) -> float:
    return round(float(abs(samples.sum())) * SAMPLE_NS, 6)


@dataclass
class _Line:
    """Says what one sequencer's analog output carries."""

    output: Output
    carriers_hz: dict[str, float] = field(default_factory=dict)  # by qubit or edge
    responses: dict[str, Response] = field(default_factory=dict)
    tones_mhz: dict[str, float] = field(default_factory=dict)

    @property
    def oscillator_hz(self) -> float:
        return self.output.oscillator_hz or _OSCILLATOR_HZ


class _Lab:
    """Fills the rack file's sections, with comments by dotted key and warnings for its user."""

    def __init__(self, library: Library, chosen: list[str]) -> None:
        self._library, self._lines = library, dict[str, _Line]()
        self.sections: dict[str, TomlTable] = {"qubits": {}, "edges": {}, "receivers": {}}
        self.warnings: list[str] = []
        self.comments = {
            "latency": "assumed: these are the paper's",
            "timing": "assumed: these are the paper's rack's",
            "noise": "assumed: these are the paper's models",
            "zz_khz": ASSUMED,
        }
        for label in chosen:
            self._add_qubit(library.qubits[label])
        for edge in library.edges:
            if {edge.control, edge.target} <= {*chosen}:
                self._add_edge(edge)
        self._add_readouts(chosen)
        self.sections["sequencers"] = {
            name: self._sequencer(name)
            for name in dict.fromkeys([*library.sequencers, *self._lines])
        }

    def _line(self, channel: LibraryChannel) -> _Line | None:
        output = channel.output
        if output is None:
            self.warnings.append(f"cannot play {channel.label}, as it has no physical channel")
            return None
        if (output.translator, output.sampling_rate, output.marker) != ("APS2Pattern", 1.2e9, None):
            text = f"its output on {output.instrument} is not an APS2's analog one at 1.2 GS/s"
            self.warnings.append(f"cannot play {channel.label}, as {text}")
            return None
        return self._lines.setdefault(output.instrument, _Line(output))

    def _add_qubit(self, qubit: LibraryChannel) -> None:
        name, line = qubit_name(qubit.label), self._line(qubit)
        hz = (line.oscillator_hz if line else _OSCILLATOR_HZ) + qubit.frequency_hz
        self.sections["qubits"][name] = {"frequency_ghz": _tidy(hz / 1e9), **_QUBIT_NOISE}
        for key in (*_QUBIT_NOISE, "back_action"):
            self.comments[f"qubits.{name}.{key}"] = ASSUMED
        if not (line and line.output.oscillator_hz):
            self.comments[f"qubits.{name}.frequency_ghz"] = "assumed: its line has no generator"
        if line:
            line.carriers_hz[name], line.responses[name] = hz, self._response(qubit)

    def _response(self, qubit: LibraryChannel) -> Response:
        shape, label = qubit.pulse.get("shape_fun"), qubit.label
        if not isinstance(shape, str) or shape not in shapes.SHAPES:
            named = f"{shape:.40}" if isinstance(shape, str) else "of its own"
            self.warnings.append(
                f"does not know {label}'s shape_fun {named}, so its pi_area_ns is a Gaussian's; "
                "set the area that `qecloop disasm` prints for a pi pulse"
            )
            shape = "gaussian"
        if shape in ("constant", "square"):
            self.warnings.append(
                f"may see wrong phases on {label}: its shape_fun is {shape}, and QGL 2020.1 leaves "
                "out every Z rotation that follows no shaped pulse, those inside a CNOT too"
            )
        seconds, pi_amp, pi2_amp = (qubit.number(key) for key in ("length", "piAmp", "pi2Amp"))
        pi, pi2 = (shapes.waveform(qubit, shape, seconds, amp) for amp in (pi_amp, pi2_amp))
        if _area_ns(pi2) < 1e-3:
            self.warnings.append(f"cannot calibrate {label}, as its length or pi2Amp is too small")
            return Response(1.0)
        if not abs(pi2_amp) < abs(pi_amp) <= 1:
            text = f"its piAmp of {pi_amp:g} is not between its pi2Amp and 1"
            self.warnings.append(f"calibrates {label} from its pi2Amp alone, as {text}")
            pi, pi_amp = 2 * pi2, 2 * pi2_amp
        response = Response(_area_ns(pi))
        if abs(abs(pi2_amp / pi_amp) - 0.5) > 1e-5:
            peak = round(float(abs(pi).max()), 6)
            response = response._replace(pi2_area_ns=_area_ns(pi2), pi_peak=peak)
        return self._fit_drag(qubit, response, pi, pi2) if pi.imag.any() else response

    def _fit_drag(
        self, qubit: LibraryChannel, response: Response, pi: Complex, pi2: Complex
    ) -> Response:
        """Fits the drag_scaling that brings both pulses closest to their ideal gates."""

        def error(drag: float) -> float:
            trial = response._replace(drag_scaling=drag)
            left = [
                trial.rotation(pulse, len(pulse), 0, abs(pulse).max())[0, 0] for pulse in (pi, pi2)
            ]
            return float(abs(left[0]) ** 2 + abs(left[1] - math.sqrt(0.5)) ** 2)

        drag = qubit.number("drag_scaling", 0.5)
        for reach in (0.3, 0.03, 0.003):
            drag = min((drag * (1 + np.linspace(-reach, reach, 21))).tolist(), key=error)
        if error(drag) > _TOLERATED:
            self.warnings.append(
                f"cannot follow {qubit.label}'s drag_scaling closely, as it is large for so short "
                f"a pulse; each calibrated pulse errs with probability about {error(drag):.1g}"
            )
        return response._replace(drag_scaling=round(drag, 5))

    def _add_edge(self, edge: LibraryEdge) -> None:
        channel, line = edge.channel, self._line(edge.channel)
        control, target = qubit_name(edge.control), qubit_name(edge.target)
        if line is None:
            return
        name, entry = f"{control}-{target}", TomlTable(error=_EDGE_ERROR, pulse="cnot")
        self.comments[f"edges.{name}.error"] = ASSUMED
        if control not in line.responses:
            entry["line"] = line.output.instrument
        hz = line.carriers_hz[name] = line.oscillator_hz + channel.frequency_hz
        aimed_at = self._library.qubits[edge.target]
        if abs(off_hz := hz - 1e9 * self.sections["qubits"][target]["frequency_ghz"]) > 0.01:
            entry["frequency_ghz"] = _tidy(hz / 1e9)
            known = line.output.oscillator_hz and aimed_at.output and aimed_at.output.oscillator_hz
            if known and abs(off_hz) > _SAME_HZ:
                self.warnings.append(
                    f"takes the edge {name} to be resonant, though its carrier is "
                    f"{off_hz / 1e6:+.6g} MHz from {target}; if the generators' frequencies are "
                    f"right, remove edges.{name}.frequency_ghz to see the error"
                )
        # A negative amplitude is a phase of pi, on the edge or on its target's own pulses.
        phase = math.pi * ((channel.number("amp") < 0) != (aimed_at.number("pi2Amp", 1) < 0))
        if edge.implementation != "CNOT_simple":
            phase += channel.number("phase", 0)
            entry |= self._cross_resonance(edge, name)
        if phase:
            entry["phase_rad"] = _tidy(phase)
        self.sections["edges"][name] = entry

    def _cross_resonance(self, edge: LibraryEdge, name: str) -> TomlTable:
        channel = edge.channel
        if edge.implementation is None:
            self.comments[f"edges.{name}.pulse"] = "assumed: QGL's default, as cnot_impl is not set"
        elif edge.implementation != "CNOT_CR":
            self.warnings.append(
                f"does not know the cnot_impl {edge.implementation!s:.40} of {channel.label}, and "
                "takes its pulses for echoed cross-resonance"
            )
        area = 2 * _area_ns(shapes.flat_top(channel))
        if area < 1e-3:
            self.warnings.append(f"cannot calibrate {channel.label}, as its pulse has no area")
        entry: TomlTable = {"pulse": "cross-resonance", "zx90_area_ns": max(area, 1e-3)}
        tone, target = channel.number("canc_amp", 0), self._library.qubits[edge.target]
        driven = any(qubit_name(edge.target) in line.responses for line in self._lines.values())
        if tone and area and driven:
            # The tone's rise and fall are shaped by the target's cutoff, not by the edge's.
            as_played = channel.pulse | {"amp": tone, "cutoff": target.number("cutoff", 2)}
            played = shapes.flat_top(LibraryChannel(channel.label, 0, as_played, None))
            flipped = (tone < 0) != (target.number("pi2Amp", 1) < 0)
            entry["cancellation_ratio"] = _tidy(max(2 * _area_ns(played) / area, 1e-9))
            entry["cancellation_phase_rad"] = channel.number("canc_phase", 0) + math.pi * flipped
        return entry

    def _add_readouts(self, chosen: list[str]) -> None:
        measured = {qubit: m for qubit, m in self._library.measurements.items() if qubit in chosen}
        wired = {m.processor_input: q for q, m in reversed(measured.items())}
        free = [number for number in range(1, MAX_QUBITS + 1) if number not in wired]
        for label, measurement in measured.items():
            name, line = qubit_name(label), self._line(measurement.channel)
            mhz = _tidy(measurement.tone_hz / 1e6)
            if line and (line.carriers_hz or mhz in line.tones_mhz.values()):
                what = "drive pulses" if line.carriers_hz else f"another tone at {mhz:g} MHz"
                self.warnings.append(
                    f"cannot read {name}, as {line.output.instrument} also plays {what}"
                )
            elif line:
                line.tones_mhz[name] = mhz
            card = qubit_name(measurement.receiver or "receiver")
            receiver = self.sections["receivers"].setdefault(card, {"inputs": {}})
            number = measurement.processor_input
            if number not in range(1, MAX_QUBITS + 1) or wired[number] != label:
                if number is not None:
                    text = f"as input {number} is shared, or not from 1 to {MAX_QUBITS}"
                    self.warnings.append(f"gives {name} the processor's input {free[0]}, {text}")
                number = free.pop(0)
                self.comments[f"receivers.{card}.inputs.{name}"] = "assumed: the library has none"
            receiver["inputs"][name] = number
            output = measurement.trigger
            if (
                output
                and output.marker is not None
                and output.instrument in self._library.sequencers
            ):
                trigger = {"line": output.instrument, "marker": output.marker}
                trigger["delay_ns"] = round(output.delay_s * 1e9, 3)
                receiver.setdefault("triggers", {})[name] = trigger
        if not measured:
            self.sections["receivers"]["receiver"] = {"inputs": {}}
            self.warnings.append("reads no qubit, as the library has no measurement")

    def _sequencer(self, name: str) -> TomlTable:
        line = self._lines.get(name)
        if line is None or not (line.carriers_hz or line.tones_mhz):
            return {"markers_only": True}
        entry: TomlTable = {"tones_mhz": line.tones_mhz}
        if line.carriers_hz:
            entry = {"oscillator_ghz": _tidy(line.oscillator_hz / 1e9), **_calibrations(line)}
            if not line.output.oscillator_hz:
                self.comments[f"sequencers.{name}.oscillator_ghz"] = "assumed: it has no generator"
        for (first, first_hz), (second, second_hz) in combinations(line.carriers_hz.items(), 2):
            if abs(first_hz - second_hz) < _SAME_HZ:
                text = f"as {name} plays both at one frequency, so both pulses act as {first}'s"
                self.warnings.append(f"cannot tell {second} from {first}, {text}")
        if line.output.delay_s:
            entry["delay_ns"] = round(line.output.delay_s * 1e9, 3)
        if line.output.corrects_mixer:
            self.comments[f"sequencers.{name}"] = (
                "its mixer correction is not modelled: `play` never sees it, and under "
                "`serve ethernet` it distorts the pulses"
            )
        return entry


def _calibrations(line: _Line) -> TomlTable:
    """Returns a line's calibration keys: plain values for one qubit, or else a table by qubit."""
    qubits, entry = list(line.responses), TomlTable()
    for key in Response._fields:
        values = {
            qubit: v for qubit, response in line.responses.items() if (v := getattr(response, key))
        }
        if values:
            entry[key] = values if len(qubits) > 1 else values[qubits[0]]
    return entry | ({"drives": qubits if len(qubits) > 1 else qubits[0]} if qubits else {})
