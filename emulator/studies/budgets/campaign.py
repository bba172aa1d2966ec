"""Runs the shots that the searches ask for, and keeps them so that `--resume` can go on."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path

import msgspec
import numpy as np

from emulator.common.arguments import positive_number, whole_number
from emulator.common.errors import InputError, warn_caller
from emulator.common.randomness import stream_key
from emulator.config.schema import CircuitRack
from emulator.device.records import ABSENT, Records
from emulator.programs.circuits.analysis import CircuitAnalysis
from emulator.programs.job import Job
from emulator.reports.result import CircuitResult, ProtocolResult
from emulator.runs import first_release
from emulator.runs.identity import Identity
from emulator.runs.options import Options
from emulator.runs.progress import FIRST_RELEASE, this_release
from emulator.runs.runner import Runner
from emulator.studies.budgets.instalments import ErrorLimit, Instalment
from emulator.studies.budgets.keys import WORKERS, Scale, scale_of, scale_on, settings_for
from emulator.studies.budgets.report import Budget, Finding
from emulator.studies.budgets.search import Search, instalments
from emulator.studies.keeping import StudyKeeper, StudyProgress
from emulator.studies.sweeps.points import Point
from emulator.studies.sweeps.sweep import SweepChoice

DEFAULT_SHOTS, DEFAULT_PRECISION, DEFAULT_RATIO = 100_000, 0.1, 2.0
_MOST_SHOTS = 10**9


class _BudgetProgress(StudyProgress, kw_only=True):
    """Holds the instalments that a search has run. Each is known by its key, value and number."""

    noun, file, outputs = "search", "budget.partial.json", ("budget.json", "budget.png")

    fingerprint: str = ""  # of all that decides the shots, beside the seed and the keys sought
    instalments: dict[str, Instalment] = msgspec.field(default_factory=dict)


@dataclass
class BudgetChoice:
    """Says what is sought, and with how many shots at most for any one value."""

    find: Iterable[str]
    error_ratio: float | None = None
    max_error_rate: float | None = None
    shots: int = DEFAULT_SHOTS
    precision: float = DEFAULT_PRECISION
    seed: int | None = None
    batch: int | None = None
    max_duration_ns: float | None = None

    def limit(self) -> ErrorLimit:
        if self.max_error_rate is not None and self.error_ratio is not None:
            raise InputError("--error-ratio and --max-error-rate each give the limit; drop one")
        if self.max_error_rate is not None:
            return ErrorLimit(None, positive_number(self.max_error_rate, "--max-error-rate", 0.999))
        ratio = DEFAULT_RATIO if self.error_ratio is None else self.error_ratio
        if positive_number(ratio, "--error-ratio", 1e9) <= 1:
            raise InputError(f"--error-ratio must be above 1, got {ratio:g}")
        return ErrorLimit(ratio, None)


def _wait_limit(job: Job, max_duration_ns: float | None) -> dict[str, float | None]:
    """Returns the setting that ends a run of tasks once it has clearly missed its duration."""
    if not (job.has_tasks and max_duration_ns and job.circuit and job.circuit.round_ns):
        return {}
    return {"limits.wait_rounds": min(100 + int(2 * max_duration_ns / job.circuit.round_ns), 10**6)}


class BudgetRun:
    """Checks all that it can when it is made. With a `folder`, it keeps its files there."""

    def __init__(
        self,
        runner: Runner,
        subject: SweepChoice,
        choice: BudgetChoice,
        folder: Path | None,
        resume: bool,
    ) -> None:
        self._runner, self._choice, self._folder = runner, choice, folder
        self.subject = subject
        self._limit, self._kind = choice.limit(), subject.kind(runner.outside.has_decoder_board)
        self._sizes = instalments(whole_number(choice.shots, "--shots", 1, _MOST_SHOTS))
        self._precision = positive_number(choice.precision, "--precision", 10)
        if choice.max_duration_ns is not None:
            positive_number(choice.max_duration_ns, "--max-duration-ns", 1e15)
        keys = [choice.find] if isinstance(choice.find, str) else choice.find
        self._scales = {key: scale_of(key) for key in keys}
        if not self._scales or len(self._kind.programs) != 1:
            raise InputError("a budget is of one program and state, and needs a key to --find")
        self._job = lru_cache(maxsize=8)(self._build)
        job = self._kind.build(Point(self._kind.programs[0], {}))
        is_unscored = isinstance(job.analysis, CircuitAnalysis) and not job.analysis.values
        if is_unscored and choice.max_duration_ns is None:
            raise InputError(
                f"{job.circuit_facts.circuit} has no observable with a fixed value without noise, "
                "so it makes no logical errors to count; add one, or give --max-duration-ns"
            )
        self._decoder = job.rack.decoder if isinstance(job.rack, CircuitRack) else None
        graph = job.circuit and job.circuit.source.played.sections.graph
        self._wait_limit = _wait_limit(job, choice.max_duration_ns)
        for key in self._scales:
            has_strong_tier = job.circuit and job.circuit_facts.strong_decoder
            if key.startswith("strong_decoder.") and not has_strong_tier:
                raise InputError(f"--find {key} needs a circuit with a --strong-decoder; name one")
            if self._decoder:
                self._scales[key] = scale_on(key, self._decoder, len(graph.patches) if graph else 0)
            self._job(key, self._scales[key].best)
        self._keeper = StudyKeeper(_BudgetProgress, folder, choice.seed, resume)
        self._progress = self._keeper.progress
        identity = Identity.of(job, runner.outside)
        if resume:
            self._take_up(job, identity)
        self._progress.fingerprint = identity.fingerprint(self._sizes)
        self._used = dict[str, Instalment]()

    def _take_up(self, job: Job, identity: Identity) -> None:
        """Refuses another search's instalments, and sets aside another release's of a circuit."""
        saved, path = self._progress, self._keeper.path
        is_same = saved.fingerprint == identity.fingerprint(self._sizes)
        if saved.release == FIRST_RELEASE and not is_same:
            # That release knew a circuit by its compiled programs, so no circuit can be told apart.
            earlier = first_release.budget_fingerprint(job, identity, self._sizes)
            is_same = saved.fingerprint == earlier or job.circuit is not None
        if not is_same:
            raise self._keeper.another_study()
        if path and job.circuit and not saved.is_of_this_release:
            kept = path.replace(path.with_name("budget.partial.earlier.json"))
            text = (
                f"{path} is from qecloop {saved.release}, and a search compares its values shot "
                f"by shot, so it plays those shots again from their seed; that file is now {kept}"
            )
            warn_caller(text)
            saved.instalments, saved.release = {}, this_release()

    def _build(self, key: str, value: float | None) -> Job:
        settings = settings_for(key, value, self._decoder) | self._wait_limit
        try:
            return self._kind.build(Point(self._kind.programs[0], settings))
        except InputError as error:
            raise InputError(f"--find {key}: {str(error).removeprefix('--set ')}") from None

    def run(self, progress: Callable[[int, int], None], note: Callable[[str], None]) -> Budget:
        """Runs the searches. `progress` is told of each finished key, and `note` of each run."""
        folder, budgets = self._folder, {}
        with self._keeper.running(self._what_is_kept):
            for number, (key, scale) in enumerate(self._scales.items()):
                progress(number, len(self._scales))
                budgets[key] = self._find(key, scale, note).budget()
            progress(len(budgets), len(budgets))
            used, baseline = self._used.values(), next(iter(budgets.values())).baseline
            # At a key's best, other keys may be idle for that very reason.
            # What a value that does not keep up warns of is no part of the answer.
            best_keeps_up = any(instalment.keeps_up for instalment in used if instalment.is_best)
            fitting = (True,) if best_keeps_up else (True, None)
            worse = [
                instalment
                for instalment in used
                if instalment.keeps_up in fitting and not instalment.is_best
            ]
            worse = worse or [instalment for instalment in used if instalment.is_best]
            texts = [*dict.fromkeys(text for instalment in worse for text in instalment.warnings)]
            shots = sum(instalment.shots for instalment in used)
            made = Budget(self._progress.seed, baseline, budgets, shots, texts)
            if folder:
                made.write(folder)
        return made

    def _what_is_kept(self) -> str:
        if not self._folder:
            return "Nothing is kept. With --out, a search can be resumed."
        if not self._progress.instalments:
            return "Nothing is kept."
        return f"The runs so far are in {self._keeper.path}; add --resume for the rest."

    def _find(self, key: str, scale: Scale, note: Callable[[str], None]) -> Finding:
        run = partial(self._instalment, key, scale, note)
        analysis = self._job(key, scale.first).analysis
        load = analysis.load if isinstance(analysis, CircuitAnalysis) else None
        scatter = load is not None and not load.is_exact
        # A single worker's windows are narrower than parallel ones, and so may answer sooner.
        has_own_windows = key == WORKERS and bool(load and load.window)
        longest, levels = self._choice.max_duration_ns, len(self._sizes)
        search = Search(
            run, scale, self._limit, levels, self._precision, scatter, longest, has_own_windows
        )
        crossing = search.find()
        return Finding(key, scale, self._limit, crossing, sorted(search.readings.values()), longest)

    def _instalment(
        self, key: str, scale: Scale, note: Callable[[str], None], badness: float, number: int
    ) -> Instalment:
        value, kept = scale.value(badness), self._progress.instalments
        name, needs_duration = f"{key}={value}:{number}", self._choice.max_duration_ns is not None
        if name not in kept or (needs_duration and kept[name].duration_ns is None):
            shown = "its best" if value is None else scale.shown(value)
            note(f"{self._sizes[number]:,} shots with {key} at {shown}")
            kept[name] = self._execute(self._job(key, value), number, not badness)
            self._keeper.save()
        return self._used.setdefault(name, kept[name])

    def _execute(self, job: Job, number: int, is_best: bool) -> Instalment:
        wrong = list[int]()

        def observe(records: Records) -> None:
            is_wrong = job.analysis.errors(records) | (records.cause != ABSENT)
            wrong.extend((records.first + np.flatnonzero(is_wrong & ~records.discarded())).tolist())

        seed = stream_key(self._progress.seed, "budget", number)
        options = Options(self._sizes[number], seed, self._choice.batch, observe=observe)
        result = self._runner.execute(job, options)
        texts = ["{component} {text}".format(**warning) for warning in result.warnings]
        made = Instalment(result.shots, wrong, result.discarded, texts, 0, is_best, result.failed)
        assert isinstance(result, CircuitResult | ProtocolResult)
        made.duration_ns = result.duration_ns or 0
        if isinstance(result, CircuitResult):
            made.wait_rounds = sum(wait["rounds"] or 0 for wait in result.waits)
            is_overloaded = max(result.decoder_load or 0, 0, *result.link_loads.values()) >= 1
            made.keeps_up = False if is_overloaded else result.keeps_up
        return made
