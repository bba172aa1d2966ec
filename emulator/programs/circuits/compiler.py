"""Compiles a Stim circuit into a job for a rack of the size that it needs."""

from dataclasses import dataclass
from typing import Any

import stim

from emulator.circuit.parsing import parse_circuit
from emulator.circuit.reading import read_circuit
from emulator.common.arguments import positive_number
from emulator.common.errors import InputError
from emulator.common.files import PathLike
from emulator.common.stages import note_stage
from emulator.config.circuit_rack import (
    load_circuit_rack,
)
from emulator.config.load import RackChoice
from emulator.decoding.plan import (
    DEFAULT_DECODER,
)
from emulator.programs.circuits.choices import POSTSELECT
from emulator.programs.circuits.compilation import (
    Compilation,
)
from emulator.programs.circuits.priors import (
    GivenPrior,
    Prior,
)
from emulator.programs.circuits.shot_reading import RecordedShots
from emulator.programs.job import Job

_LONG_TEXT = 1_000_000  # characters, which take some seconds to read


@dataclass(frozen=True)
class CircuitProgram:
    """Holds a Stim circuit's text and the options that shape its job, as a `Program`."""

    name: str
    text: str
    noise: str | None = None
    decoder: object = DEFAULT_DECODER  # a name, or the user's own object
    window: object = None
    replay: RecordedShots | None = None
    sweep_bits: str = ""
    measured_time: float | None = None
    replay_sweep_bits: RecordedShots | None = None
    has_board: bool = False  # in the decoder's place
    postselect: str = "tagged"
    prior: Prior | None = None
    replay_detections: RecordedShots | None = None
    replay_observables: RecordedShots | None = None
    is_scored: bool = True  # or else replayed detection events need no observables
    strong_decoder: object = None  # of the second tier, given as `decoder` is

    @property
    def is_replayed(self) -> bool:
        return self.replay is not None or self.replay_detections is not None

    @classmethod
    def of(
        cls, circuit: "PathLike | stim.Circuit", prior: GivenPrior | None = None, **options: Any
    ) -> "CircuitProgram":
        return cls(*read_circuit(circuit), prior=Prior.read(prior), **options)

    def compile(self, rack: RackChoice) -> Job:
        if self.noise not in (None, "circuit", "rack"):
            raise InputError(f"--noise must be circuit or rack, got {self.noise!r:.60}")
        if not isinstance(self.sweep_bits, str) or self.sweep_bits.strip("01"):
            raise InputError(f"--sweep-bits must be digits 0 or 1, got {self.sweep_bits!r:.60}")
        if self.postselect not in POSTSELECT:
            raise InputError(
                f"--postselect must be tagged, all, 4th-coord or none, got {self.postselect!r:.60}"
            )
        if self.measured_time is not None:
            positive_number(self.measured_time, "--measured-time", 1e9)
        if self.replay_sweep_bits is not None and (self.replay is None or self.sweep_bits):
            raise InputError("--replay-sweep-bits needs --replay, and no --sweep-bits beside it")
        if self.replay is not None and self.replay_detections is not None:
            raise InputError("--replay and --replay-detections both give the shots; drop one")
        if self.replay_observables is not None and self.replay_detections is None:
            raise InputError("--replay-observables needs --replay-detections")
        if len(self.text) > _LONG_TEXT:
            note_stage("reading the circuit")
        keys, circuit = load_circuit_rack(rack), parse_circuit(self.name, self.text)
        if circuit.has_tasks:
            # Imported here, as no other circuit needs it.
            from emulator.programs.circuits.tasks.compilation import TaskCompilation

            return TaskCompilation(self, circuit, keys, rack.ideal).job()
        return Compilation(self, circuit, keys, rack.ideal).job()
