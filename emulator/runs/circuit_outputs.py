"""The files that only a circuit's run writes: Stim's shots, and sinter's row."""

import functools
import hashlib
import pickle
import secrets
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from emulator.common.errors import InputError
from emulator.common.files import PathLike
from emulator.config.load import to_toml
from emulator.programs.circuits.analysis import CircuitAnalysis
from emulator.programs.circuits.compiler import CircuitProgram
from emulator.programs.circuits.shot_files import ShotFiles
from emulator.programs.job import Job
from emulator.reports.result import Result
from emulator.runs.options import Options
from emulator.runs.outside import Outside
from emulator.runs.resuming import LIMITS_THAT_FAIL_SHOTS
from emulator.runs.sinter_rows import append_row, check_sinter_file, metadata_of, strong_id
from protocol.wire.frames import DECODER

if TYPE_CHECKING:
    import sinter


@dataclass(frozen=True)
class CircuitOutputs:
    """The command and `Rack` both use it: `prepare` before the run, and `finish` after it."""

    program: CircuitProgram
    job: Job
    files: ShotFiles
    sinter_file: PathLike | None
    outside: Outside

    def prepare(self, options: Options, has_shots: bool) -> Options:
        """Without `has_shots`, a replay runs all that were recorded."""
        self.files.check()
        _ = self._identity  # before the run can change the decoder's attributes
        if self.sinter_file is not None:
            check_sinter_file(self.sinter_file)
        named = (
            *self.files,
            self.sinter_file,
            self.program.replay,
            self.program.replay_sweep_bits,
            options.out,
            options.capture,
        )
        paths = [Path(each).resolve() for each in (*named, self.program.name) if each is not None]
        if repeated := [each for each in paths if paths.count(each) > 1]:
            raise InputError(f"two options name the same file, {repeated[0]}; change one")
        assert isinstance(self.job.analysis, CircuitAnalysis)
        files = [each for each in self.files if each is not None]
        export = functools.partial(self.files.write, self.job.analysis.layout)
        replay = self.job.circuit and self.job.circuit.replay
        shots = replay.shots if replay and not has_shots else options.shots
        return replace(options, shots=shots, export=export if files else None, exported=files)

    def finish(self, result: Result) -> None:
        if self.sinter_file is not None:
            append_row(self.sinter_file, self.sinter_stats(result).to_csv_line())

    def sinter_stats(self, result: Result) -> "sinter.TaskStats":
        """sinter knows no failed shots, so they count as discarded."""
        import sinter

        about, program = self.job.about, self.program
        metadata = {
            "circuit": Path(program.name).name,
            "noise": about["noise"],
            "window": about["window"],
        }
        metadata |= metadata_of(program.name, program.text)
        decoder = self.outside.description().get(DECODER) or about["decoder"]
        return sinter.TaskStats(
            strong_id=strong_id(self._identity, decoder, metadata),
            decoder=decoder,
            json_metadata=metadata,
            shots=result.shots,
            errors=result.logical_errors,
            discards=result.failed + result.discarded,
            seconds=result.seconds,
        )

    @functools.cached_property
    def _identity(self) -> str:
        """All that decides the shots beside their seed. A limit that fails no shot does not."""
        rack, circuit = self.job.rack, self.job.circuit
        assert circuit
        limits = type(rack.limits)(**rack.limits.model_dump(include=LIMITS_THAT_FAIL_SHOTS))
        keys = hashlib.sha256(to_toml(rack.model_copy(update={"limits": limits})).encode())
        decoder = circuit.decoder_code + _state_of(circuit.own_decoder)
        return self.job.identity + keys.hexdigest() + decoder + self.outside.fingerprint()


def _state_of(decoder: object) -> str:
    """Tells a user's objects apart by their attributes. One that hides them is like no other."""
    try:
        return "" if decoder is None else hashlib.sha256(pickle.dumps(vars(decoder))).hexdigest()
    except Exception:
        return secrets.token_hex()
