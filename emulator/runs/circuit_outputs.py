"""The files that only a circuit's run writes: Stim's shots, and sinter's row."""

import functools
import hashlib
from dataclasses import dataclass, replace
from pathlib import Path

from emulator.common.errors import InputError
from emulator.common.files import PathLike
from emulator.config.load import to_toml
from emulator.programs.circuits.analysis import CircuitAnalysis
from emulator.programs.circuits.compiler import CircuitProgram
from emulator.programs.circuits.shot_files import (
    ShotFiles,
    append_sinter_row,
    check_sinter_file,
    metadata_of,
)
from emulator.programs.job import Job
from emulator.reports.result import Result
from emulator.runs.options import Options


@dataclass(frozen=True)
class CircuitOutputs:
    """The command and `Rack` both use it: `prepare` before the run, and `finish` after it."""

    program: CircuitProgram
    job: Job
    files: ShotFiles
    sinter: PathLike | None

    def prepare(self, options: Options, has_shots: bool) -> Options:
        """Without `has_shots`, a replay runs all that were recorded."""
        self.files.check()
        if self.sinter is not None:
            check_sinter_file(self.sinter)
        named = *self.files, self.sinter, self.program.replay, options.out, options.capture
        paths = [Path(each).resolve() for each in (*named, self.program.name) if each is not None]
        if repeated := [each for each in paths if paths.count(each) > 1]:
            raise InputError(f"two options name the same file, {repeated[0]}; change one")
        assert isinstance(self.job.analysis, CircuitAnalysis)
        export = functools.partial(self.files.write, self.job.analysis.layout)
        replay = self.job.circuit and self.job.circuit.replay
        shots = replay.shots if replay and not has_shots else options.shots
        return replace(options, shots=shots, export=export if any(self.files) else None)

    def finish(self, result: Result) -> None:
        if self.sinter is not None:
            job, summary = self.job, result.to_dict()
            about = {key: summary[key] for key in ("circuit", "noise", "window")}
            metadata = about | metadata_of(self.program.name, self.program.text)
            rack = hashlib.sha256(to_toml(job.rack).encode()).hexdigest()
            append_sinter_row(self.sinter, summary, job.identity + rack, metadata)
