"""Writes the files that only a circuit's run has: Stim's shots, and sinter's row."""

import functools
import os
from dataclasses import dataclass, replace

from emulator.common.endings import check_ending
from emulator.common.errors import InputError
from emulator.common.files import PathLike, check_distinct
from emulator.device.records import ABSENT, Records
from emulator.programs.circuits.analysis import CircuitAnalysis
from emulator.programs.circuits.compiler import CircuitProgram
from emulator.programs.circuits.shot_files import RowLengths, ShotFiles
from emulator.programs.job import Job
from emulator.reports.result import CircuitResult, Result
from emulator.reports.sinter_task import NOTHING_SCORED
from emulator.runs.options import Options
from emulator.runs.sinter_rows import append_row, check_sinter_file


@dataclass(frozen=True)
class CircuitOutputs:
    """Writes a circuit's files. Call `prepare` before the run, and `finish` after it."""

    program: CircuitProgram
    job: Job
    files: ShotFiles
    sinter_file: PathLike | None

    def prepare(self, options: Options, has_shots: bool) -> Options:
        """Checks the files, and returns the options that write them.

        Without `has_shots`, a replay runs all the shots that were recorded.
        """
        program, analysis = self.program, self.job.analysis
        assert isinstance(analysis, CircuitAnalysis)
        is_sampled_with_noise = self.job.circuit_facts.noise != "none" and not program.is_replayed
        has_second_attempts = analysis.retries > 0 and analysis.layout.has_blocks
        self.files.check(may_retry=has_second_attempts and is_sampled_with_noise)
        if program.replay_detections is not None and self.files.measurements is not None:
            raise InputError(
                "--measurements cannot be written: detection events do not say what was measured; "
                "drop it, or give the measurements with --replay"
            )
        files = list(self.files.given.values())
        outputs = [*options.outputs, *files]
        if self.sinter_file is not None:
            if not analysis.values:
                raise InputError(f"--sinter: {program.name} {NOTHING_SCORED}")
            check_sinter_file(self.sinter_file)
            outputs.append(self.sinter_file)
        prior = program.prior and program.prior.name
        inputs = [program.name, prior, program.replay, program.replay_sweep_bits]
        inputs += program.replay_detections, program.replay_observables
        check_distinct(outputs, [path for path in inputs if isinstance(path, str | os.PathLike)])
        check_ending(self.sinter_file, "--sinter appends a row of CSV", ".csv", ".txt")
        replay = self.job.replay
        if replay and not has_shots:
            options = replace(options, shots=replay.shots)
        self.files.check_shots(options.shots, analysis.may_discard)
        if self.files.of_one_length and (analysis.waits or analysis.retries):
            # The run then ends at the first batch that the file cannot hold.
            check = functools.partial(_check_lengths, RowLengths(self.files), analysis)
            options = replace(options, observe=check)
        if files:
            export = functools.partial(self.files.write, analysis.layout)
            options = replace(options, export=export, exported=files)
        return options

    def finish(self, result: Result) -> None:
        if self.sinter_file is not None and isinstance(result, CircuitResult):
            append_row(self.sinter_file, result.to_sinter().to_csv_line())


def _check_lengths(lengths: RowLengths, analysis: CircuitAnalysis, records: Records) -> None:
    completed = records.cause == ABSENT
    lengths.check({"completed": completed, **analysis.arrays(records, completed)})
