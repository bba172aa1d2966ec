"""Runs a whole sweep, and holds its options and its result."""

import dataclasses
import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import msgspec

from emulator.circuit.reading import read_circuit
from emulator.common.arguments import whole_number
from emulator.common.errors import InputError
from emulator.common.files import remove_outdated
from emulator.common.text import counted
from emulator.config.load import RackChoice
from emulator.decoding.plan import DEFAULT_DECODER
from emulator.paper.bitflip.decoders import DEFAULT
from emulator.paper.bitflip.protocols import PROTOCOLS
from emulator.paper.protocol_sweep import ProtocolSweep
from emulator.programs.circuits.compiler import CircuitProgram
from emulator.programs.circuits.experiments import EXPERIMENTS, Experiment
from emulator.programs.circuits.priors import GivenPrior, Prior
from emulator.programs.job import Job
from emulator.reports.drawing import save
from emulator.reports.notebook import html_table
from emulator.reports.pages.contents import ReportContents
from emulator.reports.pages.reportable import Reportable
from emulator.reports.result import CircuitResult, ProtocolResult, Result
from emulator.reports.sheets import write_csv
from emulator.reports.sinter_task import SinterTask
from emulator.runs import first_release
from emulator.runs.identity import Identity
from emulator.runs.options import MAX_SHOTS, Options
from emulator.runs.progress import FIRST_RELEASE
from emulator.runs.results import sinter_task
from emulator.runs.runner import Runner
from emulator.studies.keeping import StudyKeeper, StudyProgress
from emulator.studies.sweeps.circuit_sweep import CircuitSweep
from emulator.studies.sweeps.page import sweep_contents
from emulator.studies.sweeps.points import CLOCK_KEY, Point, SweptKind, plan

if TYPE_CHECKING:
    import sinter
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_NOTHING_SCORED = (
    "a circuit has no observable with a fixed value without noise, so its rows have times and no "
    "error rate; `qecloop circuit` gives the counts of its bits"
)
_OTHER_RELEASE = (
    "the first points keep the figures that qecloop {} gave them; CHANGELOG.md says which "
    "figures have changed since"
)
_SURVIVORS = (
    "some points' figures are of their surviving shots alone; the logical_error_bound columns "
    "count the failed shots too"
)


class FinishedPoint(msgspec.Struct):
    """Holds one point's row of the table, and what else the sweep reports of it."""

    fingerprint: str  # of all that decides its shots, beside the sweep's seed
    row: dict[str, Any]
    has_stalled: bool  # shots failed with no fault injected
    warnings: list[str]
    task: SinterTask | None = None  # of a circuit
    seconds: float = 0


class SweepProgress(StudyProgress, kw_only=True):
    """Holds the points that a sweep has finished."""

    noun, file, outputs = "sweep", "sweep.partial.json", ("sweep.csv", "sweep.png")

    points: list[FinishedPoint] = msgspec.field(default_factory=list)


class Sweep(Reportable):
    """What `Rack.sweep` gives back. In a notebook it shows as a table.

    Attributes:
        rows: A dictionary for each point, as in sweep.csv. `pandas.DataFrame` takes the list.
        seed: That of the first point. Each later point has the next.
        warnings: The warnings of all points, each once.
        has_stalled: Whether shots failed at a point that had no fault injected.

    ```py
    rack = qecloop.Rack(backend="local")
    sweep = rack.sweep("memory", vary={"decoder.job_ns": [1000, 8000]}, shots=100)
    assert [row["reaction_ns"] for row in sweep.rows] == [1290, 8290]
    ```
    """

    def __init__(self, kind: SweptKind, keys: list[str], progress: SweepProgress) -> None:
        self._kind, self._keys, self._points = kind, keys, progress.points
        self.rows: list[dict[str, Any]] = [point.row for point in self._points]
        self.seed: int = progress.seed
        self.warnings: list[str] = [
            *dict.fromkeys(text for point in self._points for text in point.warnings)
        ]
        self.has_stalled: bool = any(point.has_stalled for point in self._points)

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draws the logical error against the first key that varies, and returns the figure.

        If shots were lost, a second panel shows the share that completed, unless `ax` is given.
        """
        return self._kind.plot(self.rows, self._keys, ax)

    def to_sinter(self) -> "list[sinter.TaskStats]":
        """Returns sinter's row for each point of a circuit, with its varied keys as metadata."""
        if not isinstance(self._kind, CircuitSweep):
            raise InputError("sinter's rows are for circuits, and this is a sweep of protocols")
        return [
            point.task.stats(point.row, point.seconds, {key: point.row[key] for key in self._keys})
            for point in self._points
            if point.task
        ]

    def _contents(self) -> ReportContents:
        return sweep_contents(self, self._keys, self._kind.main_columns)

    def __repr__(self) -> str:
        return f"<Sweep of {counted(len(self.rows), 'point')} over {self._keys}, seed {self.seed}>"

    def _repr_html_(self) -> str:
        heads = [*dict.fromkeys([*self._keys, *self._kind.main_columns])]
        rows = ([row[key] for key in heads] for row in self.rows)
        warned = html_table("Warnings", zip(self.warnings)) if self.warnings else ""
        return (
            html_table(f"{counted(len(self.rows), 'point')} of seed {self.seed}", rows, heads)
            + warned
        )


@dataclass
class SweepChoice:
    """Holds what is swept, with the options that no point changes.

    `texts` has circuits with no file.
    """

    names: list[str]
    rack: RackChoice
    experiment: Experiment
    decoder: object = None
    noise: str | None = None
    window: object = None
    cycles: int = 8
    state: str = "111"
    texts: dict[str, str] = field(default_factory=dict)
    postselect: str = "tagged"
    prior: GivenPrior | None = None
    strong_decoder: object = None

    @classmethod
    def of(cls, what: object, rack: RackChoice, experiment: Experiment, **options: Any) -> Self:
        """Creates one from `what`, as `Rack.sweep` takes it, and the other fields' `options`."""
        names, texts = _named(what)
        return cls(names, rack, experiment, texts=texts, **options)

    @property
    def has_circuits(self) -> bool:
        return any(
            name in (*EXPERIMENTS, *self.texts) or name.lower().endswith((".stim", ".qasm"))
            for name in self.names
        )

    def kind(self, has_board: bool) -> SweptKind:
        if not self.has_circuits:
            decoder = str(self.decoder or DEFAULT)
            return ProtocolSweep(self.names, self.state.split(","), self.cycles, decoder, self.rack)
        for name in (name for name in self.names if name in PROTOCOLS):
            raise InputError(f"{name} is a protocol, and the rest are circuits; sweep them apart")
        program = CircuitProgram(
            "",
            "",
            self.noise,
            self.decoder or DEFAULT_DECODER,
            self.window,
            has_board=has_board,
            postselect=self.postselect,
            prior=Prior.read(self.prior),
            strong_decoder=self.strong_decoder,
        )
        experiment = self.experiment
        if self.state != SweepChoice.state:  # which is the default of the paper's protocols
            experiment = replace(experiment, state=self.state)
        return CircuitSweep(self.names, experiment, program, self.rack, self.texts)


def _named(what: object) -> tuple[list[str], dict[str, str]]:
    """Returns the names of what a caller sweeps, and the texts of the circuits among them."""
    given, names, texts = what if isinstance(what, list | tuple) else [what], [], {}
    for number, entry in enumerate(given, 1):
        if isinstance(entry, str):
            names += [entry] if Path(entry).is_file() else entry.split(",")
            continue
        name, text = read_circuit(entry)
        names.append(
            name if len(given) == 1 or isinstance(entry, os.PathLike) else f"circuit {number}"
        )
        texts[names[-1]] = text
    return names, texts


class SweepRun:
    """Checks every point when it is made. With a `folder`, it keeps its table and plot there."""

    def __init__(
        self,
        runner: Runner,
        choice: SweepChoice,
        vary: Mapping[str, Sequence[Any]],
        options: Options,
        folder: Path | None,
        resume: bool,
        progress: Callable[[int, int], None],
    ) -> None:
        self._runner, self._options, self._folder = runner, options, folder
        if options.max_errors is not None:
            options.max_errors = whole_number(options.max_errors, "--max-errors", 1, MAX_SHOTS)
            options.max_errors = options.max_errors if choice.has_circuits else None
        self.subject, self._kind = choice, choice.kind(runner.outside.has_decoder_board)
        self.points, self._vary = plan(self._kind, vary, progress), vary
        for mhz in vary.get(CLOCK_KEY, ()):
            runner.outside.set_clock(mhz)  # so that a bad one is refused now
        self._keeper = StudyKeeper(SweepProgress, folder, options.seed, resume)
        self._progress = self._keeper.progress

    def run(
        self, execute: Callable[[Job, Options], Result], progress: Callable[[int, int], None]
    ) -> Sweep:
        """Runs the points. It writes the table after each, and the plot however the sweep ends."""
        folder, finished = self._folder, self._progress.points
        with self._keeper.running(self._what_is_kept):
            is_same = all(map(self._is_same, self.points, finished))
            if len(finished) > len(self.points) or not is_same:
                raise self._keeper.another_study()
            if finished and not self._progress.is_of_this_release:
                finished[0].warnings.append(_OTHER_RELEASE.format(self._progress.release))
            try:
                progress(len(finished), len(self.points))
                for number, point in [*enumerate(self.points)][len(finished) :]:
                    job = self._build(point)
                    fingerprint = self._fingerprint(point, Identity.of(job, self._runner.outside))
                    seed = (self._progress.seed + number) % (1 << 64)
                    result = execute(job, dataclasses.replace(self._options, seed=seed))
                    finished.append(self._finished(point, job, result, fingerprint))
                    self._keep()
                    progress(len(finished), len(self.points))
            finally:
                sweep = Sweep(self._kind, [*self._vary], self._progress)
                if folder and finished:
                    write_csv(folder / "sweep.csv", sweep.rows)
                    save(sweep.plot(), folder / "sweep.png")
        return sweep

    def _keep(self) -> None:
        if self._folder:
            self._keeper.save()
            remove_outdated(self._folder, r"sweep\.png", ())  # it would not be this table's plot
            write_csv(self._folder / "sweep.csv", [point.row for point in self._progress.points])

    def _what_is_kept(self) -> str:
        done = f"{len(self._progress.points)} of {len(self.points)} points"
        if self._folder and self._progress.points:
            return f"{done} are in {self._folder / 'sweep.csv'}; add --resume for the rest."
        return (
            f"{done} had finished, and are not kept."
            if self._progress.points
            else "No point had finished."
        )

    def _build(self, point: Point) -> Job:
        job = self._kind.build(point.for_the_job)
        if CLOCK_KEY in point.values:
            self._runner.outside.set_clock(point.values[CLOCK_KEY])
        return job

    def _fingerprint(self, point: Point, identity: Identity) -> str:
        shown, options = point._replace(values=self._cells(point)), self._options
        return identity.fingerprint(shown, options.shots, options.max_errors)

    def _is_same(self, point: Point, stored: FinishedPoint) -> bool:
        job, options = self._build(point), self._options
        identity = Identity.of(job, self._runner.outside)
        if stored.fingerprint == self._fingerprint(point, identity):
            return True
        if self._progress.release != FIRST_RELEASE:
            return False
        identity = identity._replace(job=first_release.job_hash(job))
        if stored.fingerprint == self._fingerprint(point, identity):
            return True
        if not (stored.task and job.circuit):
            return False
        # 0.1.0 hashed compiled programs into the fingerprint, but only the inputs into the task.
        shots, errors = stored.row["shots"], stored.row["logical_errors"]
        has_enough_errors = shots < options.shots and errors >= (options.max_errors or math.inf)
        return (
            stored.task == sinter_task(job, self._runner.outside)
            and self._cells(point).items() <= stored.row.items()
            and (shots == options.shots or has_enough_errors)
        )

    def _cells(self, point: Point) -> dict[str, Any]:
        return {key: _cell(value, self._vary[key]) for key, value in point.values.items()}

    def _finished(self, point: Point, job: Job, result: Result, fingerprint: str) -> FinishedPoint:
        assert isinstance(result, CircuitResult | ProtocolResult)
        low, high = result.logical_error_bounds or (None, None)
        row = self._cells(point) | self._kind.row(point, result)
        warnings = ["{component} {text}".format(**warning) for warning in result.warnings]
        if isinstance(result, CircuitResult) and not result.scored:
            warnings.append(_NOTHING_SCORED)
        return FinishedPoint(
            fingerprint,
            row | {"logical_error_bound_low": low, "logical_error_bound_high": high},
            bool(result.failed and not job.rack.faults.injected),
            warnings + ([_SURVIVORS] if result.survivors_only else []),
            result._task if isinstance(result, CircuitResult) else None,
            result.seconds,
        )


def _cell(value: object, among: Sequence[object]) -> object:
    """Returns a value's cell. An object with no repr is named by its class and a number."""
    if isinstance(value, int | float) and math.isfinite(value):
        return value
    if type(value).__repr__ is not object.__repr__:
        return str(value)
    alike = [id(other) for other in among if type(other) is type(value)]
    return type(value).__name__ + (f" {alike.index(id(value)) + 1}" if len(alike) > 1 else "")
