"""Exports a protocol as a Stim circuit with Pauli noise, and our shots as its detection events.

Data corrections are left out of the circuit and undone in the shots: they are known flips, which a
decoder would undo anyway, and rec's are not linear in its results, so Stim cannot express them.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import stim
from numpy.typing import NDArray

from emulator.common.arguments import whole_number
from emulator.common.errors import RunError
from emulator.common.files import PathLike, check_folder, make_folder, write_file
from emulator.config.schema import RackFile
from emulator.paper.bitflip.analysis import CORRECTION
from emulator.paper.bitflip.exact import Exact
from emulator.paper.bitflip.protocols import ProtocolProgram, build
from emulator.paper.bitflip.pulses import ANCILLAS, DATA, PARITY_CHECKS
from emulator.reports.result import ProtocolResult
from emulator.runs.options import Options
from emulator.runs.runner import Runner
from protocol.wire.clock import TICKS_PER_NS

_MAX_HELD = 10**9  # results in memory at once

QUBITS = (*DATA, *ANCILLAS)


class _Writer:
    """Appends a protocol's gates and noise to a Stim circuit."""

    def __init__(self, rack: RackFile) -> None:
        self.rack, self.circuit = rack, stim.Circuit()

    def add(self, gate: str, qubits: tuple[str, ...], *arguments: float) -> None:
        if not arguments or any(arguments) or gate == "M":
            self.circuit.append(gate, [QUBITS.index(qubit) for qubit in qubits], arguments)

    def line(self, text: str, *back: int) -> None:
        self.circuit.append_from_stim_program_text(text.format(*(f"rec[-{n}]" for n in back)))

    def wait(self, ns: float) -> None:
        """Appends the Pauli twirl of amplitude damping and dephasing."""
        for name in QUBITS:
            qubit = self.rack.qubits[name]
            flip = -math.expm1(-ns / 1000 / qubit.t1_us) / 4
            phase = -math.expm1(-ns / 1000 / qubit.t2_us) / 2 - flip
            self.add("PAULI_CHANNEL_1", (name,), flip, flip, max(phase, 0))
        self.line("TICK")

    def checks(self) -> None:
        for pairs in PARITY_CHECKS:
            for pair in pairs:
                error = self.rack.edges["-".join(pair)].error
                self.add("CX", pair)
                self.add(
                    "X_ERROR", pair[1:], error if self.rack.noise.cnot == "flip" else 1.25 * error
                )
            self.wait(self.rack.timing.cnot_ns)

    def read(self, qubits: tuple[str, ...]) -> None:
        late = self.rack.noise.projection == "end"
        self.wait(self.rack.timing.readout_ns * late)
        for name in qubits:
            self.add("M", (name,), self.rack.qubits[name].readout_error)
            self.add("X_ERROR", (name,), self.rack.qubits[name].back_action)
        self.wait(self.rack.timing.readout_ns * (not late))


def circuit(rack: RackFile, program: ProtocolProgram) -> Any:
    out, timing, rec = _Writer(rack), rack.timing, program.protocol == "rec"
    loop_ns = Exact(rack).loop_ticks(through_engine=not rec) / TICKS_PER_NS
    for name in program.prepared:
        out.add("X", (name,))
        out.add(
            "X_ERROR", (name,), rack.qubits[name].gate_error * (rack.noise.correction == "failure")
        )
    out.wait(timing.gate_ns)
    cycles = 0 if program.protocol == "idle" else program.cycles
    out.wait((program.cycles - cycles) * (2 * timing.cnot_ns + timing.readout_ns))
    lag = 1 if rec else 2  # cycles back to the result that this one should repeat
    for n in range(cycles):
        out.checks()
        out.read(ANCILLAS)
        for check, back in enumerate((2, 1)):
            records = [back, back + 2 * lag][: 1 + (n >= lag)]
            out.line(f"DETECTOR({check}, {n})" + " {}" * len(records), *records)
        if rec:
            out.wait(loop_ns)
            out.line("CX {} 3 {} 4", 2, 1)
            out.wait(timing.rec_correction_ns)
    if program.in_real_time:
        out.wait(loop_ns + timing.dec_correction_ns * (program.protocol == "dec"))
    out.read(DATA)
    for check in (0, 1):
        records = [3 - check, 2 - check, *(5 - check + 2 * k for k in range(min(lag, cycles)))]
        out.line(f"DETECTOR({check}, {cycles})" + " {}" * len(records), *records)
    out.line("OBSERVABLE_INCLUDE(0) {}", 3)
    return out.circuit


def measurements(program: ProtocolProgram, records: dict[str, NDArray[Any]]) -> NDArray[np.bool_]:
    """Returns the completed shots' results in the circuit's order, with data corrections undone."""
    good = records["completed"]
    ancillas = records["ancillas"][good].astype(bool)
    data = np.stack([records[f"readouts_{name}"][good, 0, 0] for name in DATA], axis=1).astype(bool)
    if program.protocol == "rec":
        at, ab = ancillas[..., 0], ancillas[..., 1]
        flips = np.logical_xor.accumulate(np.stack([at & ~ab, at & ab, ab & ~at], axis=2), axis=1)
        ancillas[:, 1:] ^= flips[:, :-1, :2] ^ flips[:, :-1, 1:]
        data ^= flips[:, -1]
    elif program.protocol == "dec":
        data ^= (records[f"word_{CORRECTION}"][good] >> np.array([2, 1, 0]) & 1).astype(bool)
    return np.hstack([ancillas.reshape(len(data), -1), data])


@dataclass(frozen=True)
class Export:
    """What `Rack.export` gives back. Each array has a row for each completed shot.

    Attributes:
        circuit: The protocol as a Stim circuit with Pauli noise.
        model: That circuit's error model.
        detections: The shots' detection events.
        observables: The flips of the observable, which is D1's final result.
        result: The run that the shots came from.

    ```py
    export = qecloop.Rack(backend="local").export("uncorrected", cycles=2, shots=10)
    assert export.detections.shape == (10, export.circuit.num_detectors)
    ```
    """

    circuit: "stim.Circuit"
    model: "stim.DetectorErrorModel"
    detections: NDArray[np.bool_]
    observables: NDArray[np.bool_]
    result: ProtocolResult

    def write(self, out: PathLike) -> None:
        """Writes circuit.stim, model.dem, detections.01 and observables.01 into a folder."""
        folder = make_folder(out)
        write_file(folder / "circuit.stim", f"{self.circuit}\n")
        write_file(folder / "model.dem", f"{self.model}\n")
        for name, bits in (("detections", self.detections), ("observables", self.observables)):
            lines = np.hstack([bits + np.uint8(ord("0")), np.full((len(bits), 1), 10, np.uint8)])
            write_file(folder / f"{name}.01", lines.tobytes())


def run_export(
    runner: Runner, rack: RackFile, program: ProtocolProgram, options: Options, out: PathLike | None
) -> Export:
    whole_number(
        options.shots,
        f"--shots, at {program.cycles} cycles,",
        1,
        _MAX_HELD // (8 * program.cycles + 50),
    )
    job, whole = build(rack, program), circuit(rack, program)
    if out is not None:
        check_folder(out, ["circuit.stim", "model.dem", "detections.01", "observables.01"])
    result = runner.execute(job, replace(options, records=True))
    assert isinstance(result, ProtocolResult)
    if not result.completed:
        raise RunError("no shot completed: {component} {reason}".format(**result.failures[0]))
    events, flips = whole.compile_m2d_converter().convert(
        measurements=measurements(program, result.records or {}), separate_observables=True
    )
    model = whole.detector_error_model(decompose_errors=True, approximate_disjoint_errors=True)
    export = Export(whole, model, events, flips, result)
    if out is not None:
        export.write(out)
    return export
