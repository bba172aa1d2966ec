"""The files that only a circuit's run writes: Stim's shots, and sinter's row."""

import functools
import os
from dataclasses import dataclass, replace
from pathlib import Path

from emulator.common.errors import InputError
from emulator.common.files import PathLike
from emulator.programs.circuits.analysis import CircuitAnalysis
from emulator.programs.circuits.compiler import CircuitProgram
from emulator.programs.circuits.shot_files import ShotFiles
from emulator.programs.job import Job
from emulator.reports.result import CircuitResult, Result
from emulator.runs.options import Options
from emulator.runs.sinter_rows import append_row, check_sinter_file


@dataclass(frozen=True)
class CircuitOutputs:
    """The command and `Rack` both use it: `prepare` before the run, and `finish` after it."""

    program: CircuitProgram
    job: Job
    files: ShotFiles
    sinter_file: PathLike | None

    def prepare(self, options: Options, has_shots: bool) -> Options:
        """Without `has_shots`, a replay runs all that were recorded."""
        self.files.check()
        if self.sinter_file is not None:
            check_sinter_file(self.sinter_file)
        named = (
            *self.files,
            self.sinter_file,
            self.program.replay,
            self.program.replay_sweep_bits,
            self.program.prior and self.program.prior.name,
            options.out,
            options.capture,
        )
        paths = [
            Path(each).resolve()
            for each in (*named, self.program.name)
            if isinstance(each, str | os.PathLike)
        ]
        if repeated := [each for each in paths if paths.count(each) > 1]:
            raise InputError(f"two options name the same file, {repeated[0]}; change one")
        assert isinstance(self.job.analysis, CircuitAnalysis)
        files = [each for each in self.files if each is not None]
        export = functools.partial(self.files.write, self.job.analysis.layout)
        replay = self.job.circuit and self.job.circuit.replay
        shots = replay.shots if replay and not has_shots else options.shots
        return replace(options, shots=shots, export=export if files else None, exported=files)

    def finish(self, result: Result) -> None:
        if self.sinter_file is not None and isinstance(result, CircuitResult):
            append_row(self.sinter_file, result.to_sinter().to_csv_line())
