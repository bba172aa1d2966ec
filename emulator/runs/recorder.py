"""Keeps what one run has produced: counts, records, and the checkpoints that let it be resumed."""

import contextlib
import tempfile
from pathlib import Path
from typing import IO

from msgspec.structs import replace

from emulator.common.errors import InputError
from emulator.common.randomness import stream_key
from emulator.common.text import Json, counted
from emulator.config.writing import to_toml
from emulator.device.records import Records
from emulator.programs.figures import HostFacts
from emulator.programs.job import MOST_WRONG_SHOTS, WRONG_SHOT, Job, RowDecoder, RunWarning
from emulator.reports.result import Result
from emulator.runs import checkpoint, resuming
from emulator.runs.checkpoint import CheckpointFiles, RunProgress
from emulator.runs.identity import Identity
from emulator.runs.options import Options, seed_or_drawn
from emulator.runs.outside import Outside
from emulator.runs.progress import this_release
from emulator.runs.results import result_maker
from emulator.runs.store import RecordFile, read_saved
from emulator.runs.summary import summarise
from emulator.runs.tally import Tally, counts_of, first_failure
from emulator.runtime.nodes.plans import CountedBatch, FinishedBatch

RESULT_FORMAT = 1
SAMPLE_SHOTS = 256  # that run again on --resume, to show that outside components are the same


class RunRecorder:
    """Collects a run's batches. The runner then closes it, or has it saved unfinished."""

    def __init__(
        self,
        job: Job,
        options: Options,
        outside: Outside,
        stack: contextlib.ExitStack,
    ) -> None:
        self._job, self._options = job, options
        self.tally = Tally(job, "wrong" in (options.trace_shots or ()))
        has_object = job.own_decoder and not job.circuit_facts.measured_time
        is_unnamed = outside.parts or (has_object and options.keeps_checkpoints)
        self._samples = bool(is_unnamed) and not (outside.wall_clock or outside.round_us)
        self.state = RunProgress(job="", seed=seed_or_drawn(options.seed), release=this_release())
        self._result = result_maker(job, outside)
        self._files: CheckpointFiles | None = None
        self._keep_files, self._superseded = True, list[Path]()
        if options.keeps_checkpoints:
            self._records = self._begin_checkpoints(outside, stack)
        else:
            self._records = self._temporary_file(stack)

    @property
    def seed(self) -> int:
        return self.state.seed

    @property
    def shots(self) -> int:
        return self.state.shots

    @property
    def needs_records(self) -> bool:
        """Whether the racks must send every shot to the host, and not only their counts."""
        options, decodes_here = self._options, self._job.engine.decodes == "on the host"
        is_watched = bool(options.capture or options.observe)
        return options.keeps_records or is_watched or decodes_here or self._samples

    def start_clock(self) -> None:
        if self._files:
            self._files.start_clock()

    def add(self, batch: FinishedBatch | CountedBatch, decode: RowDecoder | None = None) -> None:
        state = replace(self.state, counts=self.state.counts.copy())
        if isinstance(batch, CountedBatch):
            counts, failure = counts_of(batch), batch.first_failure
        else:
            counts, records = self.tally.count(batch, decode)
            failure = first_failure(records)
            if self._options.observe:
                self._options.observe(records)
            if self._options.keeps_records:
                self._records.add(records, self._job.analysis)
            if self._samples and len(state.sample) == records.first < SAMPLE_SHOTS:
                state.sample = (state.sample + sample_of(records))[:SAMPLE_SHOTS]
        wrong = [key for key in counts if key[0] == WRONG_SHOT]
        state.wrong_shots = [*state.wrong_shots, *(key[1] for key in wrong)][:MOST_WRONG_SHOTS]
        for key in wrong:
            del counts[key]
        state.counts.update(counts)
        state.causes, state.rows_bytes = list(self._records.causes), self._records.size
        if state.first_failure is None:
            state.first_failure = failure
        self.state = state  # in one step, so that a signal finds a batch counted or not
        if self._files and self._files.is_due():
            self._files.save(state)

    def close(self, host: HostFacts) -> Result:
        options, files = self._options, self._files
        if files and files.problem:
            text = f"could not keep its checkpoints, so a kill would have lost it: {files.problem}"
            self._job.warnings.append(RunWarning("run", text))
        if options.trace and "wrong" in (options.trace_shots or ()) and not self.state.wrong_shots:
            text = "--trace-shots found no wrong shot to trace; run more --shots"
            self._job.warnings.append(RunWarning("option", text))
        if options.export:
            options.export(lambda name: self._records.read(name, self.shots))
        summary = self._summary() | vars(host)
        if options.out:
            if files and files.exists:
                files.save(self.state)  # writing a large file takes a while
            self._records.save(options.out, self.shots, self._facts(summary))
        result = self._result(
            summary, self._records.arrays(self.shots) if options.records else None
        )
        result._wrong_shots = self.state.wrong_shots
        self._keep_files = False
        for path in self._superseded:
            checkpoint.remove(path)
        return result

    def save_unfinished(self) -> str:
        """Returns a sentence for the user, or nothing if nothing was saved."""
        if not self.shots or not self._files:
            return ""
        self._files.save(self.state)
        path = self._stem.with_name(f"{self._stem.name}.partial.npz")
        if path.exists() and path not in self._superseded:  # it holds another run's shots
            path = self._files.state_path.with_suffix(".npz")
        facts = self._facts(self._summary()) | {"checkpoint": self.state.pack()}
        shots = f"{counted(self.shots, 'finished shot')} of seed {self.seed}"
        try:
            self._records.save(path, self.shots, facts)
            self._keep_files = False
            for older in {*self._superseded} - {path} if self._options.resume else ():
                checkpoint.remove(older)
        except InputError as error:
            if not self._files.exists:
                return f"The {shots} could not be saved: {error}"
            path = self._files.state_path
            saved = checkpoint.read_checkpoint(path).shots
            shots = f"{counted(saved, 'finished shot')} of seed {self.seed}"
        return f"Saved {shots} in {path}; add --resume to the same command to complete the run."

    def _summary(self) -> Json:
        summary = summarise(self.state.counts, self._job)
        return {"format": RESULT_FORMAT, **vars(self._job.about), "seed": self.seed, **summary}

    def _facts(self, summary: Json) -> Json:
        return {"seed": self.seed, "rack": to_toml(self._job.rack), "summary": summary}

    def _temporary_file(self, stack: contextlib.ExitStack) -> RecordFile:
        """Opens a file for records, beside the output if it can.

        The system's temporary folder is often in memory.
        """
        if not self._options.keeps_records:
            return RecordFile(None, "")
        beside = self._options.saves_to_file and Path(str(self._options.out)).resolve().parent
        folder = str(beside or tempfile.gettempdir())
        file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        stack.callback(_close_quietly, file)
        return RecordFile(file, f"a temporary file in {folder}")

    def _begin_checkpoints(self, outside: Outside, stack: contextlib.ExitStack) -> RecordFile:
        options, state, source = self._options, self.state, None
        state.job, conditions, _ = Identity.of(self._job, outside)
        state.conditions = conditions
        if options.export:
            conditions["records for shot files"] = "kept"
        named = options.saves_to_file
        unnamed = resuming.UNNAMED_PREFIX + state.job
        stem = Path(str(options.out).removesuffix(".npz") if named else unnamed)
        if options.resume:
            source = self._resume(resuming.choose_checkpoint(stem, self._job, state, options))
        mixed = {key: value for key, value in conditions.items() if key != "limits"}
        tag = f"{stream_key(state.job, self.seed, mixed, bool(options.out)) >> 16:012x}"
        self._stem = stem if named else Path(f"{stem}-{self.seed}-{tag[:4]}")
        if source and source.suffix == ".json":  # a killed run goes on in its own files
            name, _, tag = source.stem.rpartition(".partial.")
            self._stem = source.with_name(name)
        self._superseded = [*self._same_run(stem), *filter(None, [source])]
        files = self._files = CheckpointFiles(self._stem, tag)
        stack.callback(lambda: files.close(self._keep_files))
        in_place = source == files.state_path
        if not (
            options.out or options.export
        ):  # counts alone: the files are made at the first checkpoint
            return self._temporary_file(stack)
        rows = files.open(self.state.rows_bytes if in_place else None)
        if rows is None and in_place:
            raise InputError(f"--resume: {files.problem}; let that run finish, or stop it")
        records = RecordFile(rows, str(files.rows_path)) if rows else self._temporary_file(stack)
        if in_place:
            records.reopen(self.state.causes)
        elif source:
            records.restore(read_saved(source))
            self.state.causes, self.state.rows_bytes = list(records.causes), records.size
        return records

    def _same_run(self, stem: Path) -> list[Path]:
        """Returns the checkpoints that this run will have covered, once it is complete."""
        found = []
        for path in checkpoint.find_checkpoints(stem, not self._options.saves_to_file):
            with contextlib.suppress(InputError):
                other, current = checkpoint.read_checkpoint(path), self.state
                same = (other.job, other.seed, other.conditions) == (
                    current.job,
                    current.seed,
                    current.conditions,
                )
                if same and other.shots <= self._options.shots:
                    found.append(path)
        return found

    def _resume(self, found: resuming.Resumed) -> Path | None:
        """Takes up a checkpoint's state. Returns its path if the run keeps its shots."""
        if not found.trusted:
            self.state.seed = found.state.seed
            text = (
                f"has played the {counted(found.state.shots, 'shot')} of {found.path} again from "
                "their seed, as qecloop 0.1.0 compiled, simulated or decoded this circuit in "
                "another way; that file is left as it was, and may be deleted"
            )
            self._job.warnings.append(RunWarning("run", text))
            return None
        fresh, self.state = self.state, found.state
        self._warn_of_resuming(found.path)
        self.state.job, self.state.conditions = fresh.job, fresh.conditions
        return found.path

    def _warn_of_resuming(self, source: Path) -> None:
        texts = []
        if self.state.conditions is None:
            texts.append(
                f"continues {source} from an earlier release, which did not note its outside "
                "components, and whose sampler differed in rare shots; so the digest may differ "
                "from an unbroken run's"
            )
        elif self._job.circuit and not self.state.is_of_this_release:
            texts.append(
                f"keeps the {counted(self.shots, 'shot')} of {source} as qecloop "
                f"{self.state.release} simulated them, so its figures may differ from "
                "an unbroken run's; CHANGELOG.md says for which circuits"
            )
        if self._options.capture:
            texts.append(f"captures only the shots from {self.shots:,} on, as it was resumed")
        self._job.warnings += [RunWarning("run", text) for text in texts]


def sample_of(records: Records) -> list[int]:
    return list(records.fingerprints()[:SAMPLE_SHOTS].tolist())


def _close_quietly(file: IO[bytes]) -> None:
    with contextlib.suppress(OSError):  # a full disk refuses what is still buffered
        file.close()
