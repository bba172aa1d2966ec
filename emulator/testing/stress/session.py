"""Runs a whole stress test, whose scenarios are all checked before the first runs."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from emulator.common.arguments import positive_number, whole_number
from emulator.common.endings import check_ending
from emulator.common.errors import InputError
from emulator.common.files import PathLike, check_writable
from emulator.common.text import counted
from emulator.config.load import RackChoice
from emulator.decoding.plan import NO_DECODER
from emulator.paper.rack import check_for_any_program
from emulator.programs.job import Job
from emulator.reports.board_stress import DecoderStress, describe_board_stress
from emulator.reports.notebook import html_table
from emulator.reports.pages import charts
from emulator.reports.pages.case_parts import case_parts
from emulator.reports.pages.contents import ReportContents, ReportPart
from emulator.reports.pages.rendering import Image
from emulator.reports.pages.reportable import Reportable
from emulator.reports.progress import Progress
from emulator.runs.options import seed_or_drawn
from emulator.runs.runner import Runner
from emulator.testing.junit import CaseOutcome, write_junit
from emulator.testing.stress.campaign import campaign
from emulator.testing.stress.draw import draw
from emulator.testing.stress.scenario import Scenario, read_scenarios
from emulator.testing.stress.trial import Trial, read_invariants
from emulator.testing.time_limit import DEFAULT_LIMIT_S, SLOW_LINK_FACTOR, TIME_LIMIT, TimeLimit
from protocol.wire.frames import DECODER

_NOT_DRIVEN = "the decoder is not driven by itself with rising noise"


@dataclass
class StressReport(Reportable):
    """What `Rack.stress` gives back. In a notebook it shows as a table.

    Attributes:
        seed: The seed from which the scenarios were drawn.
        outcomes: How each scenario ended.
        shots: How many shots ran in all.
        restarts: How many actors were replaced.
        failures: For each scenario that failed, its smallest form and the command that replays it.
        warnings: The warnings of all scenarios, each once.
        boards: For each circuit, how a board or a stream fared by itself under rising noise.

    ```py
    report = qecloop.Rack(backend="local").stress(scenarios=2, seed=1)
    assert (report.passed, report.failed) == (2, 0)
    ```
    """

    seed: int
    outcomes: list[CaseOutcome] = field(default_factory=list)
    shots: int = 0
    restarts: int = 0
    failures: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    boards: list[DecoderStress] = field(default_factory=list)

    @property
    def passed(self) -> int:
        """How many scenarios passed."""
        return sum(outcome.status == "passed" for outcome in self.outcomes)

    @property
    def failed(self) -> int:
        """How many scenarios failed, with one for a decoder that failed under rising noise."""
        return len(self.outcomes) - self.passed

    @property
    def is_cut_short(self) -> bool:
        """Whether the time limit ended the test, which counts as a failure."""
        return any(outcome.check == TIME_LIMIT for outcome in self.outcomes)

    def to_dict(self) -> dict[str, Any]:
        """Returns the command's JSON."""
        figures = {
            "scenarios": len(self.outcomes),
            "passed": self.passed,
            "failed": self.failed,
            "cut_short": self.is_cut_short,
        }
        rest = {key: getattr(self, key) for key in ("shots", "restarts", "failures", "warnings")}
        return {"format": 1, "seed": self.seed, **figures, **rest} | (
            {"boards": self.boards} if self.boards else {}
        )

    def _contents(self) -> ReportContents:
        total = counted(len(self.outcomes), "scenario")
        answer = [f"{self.failed:,} of {total} failed." if self.failed else f"All {total} passed."]
        answer += ["The time limit cut the test short."] if self.is_cut_short else []
        restarts = counted(self.restarts, "restart")
        answer.append(f"They ran {counted(self.shots, 'shot')}, with {restarts} of an actor.")
        parts = [*case_parts(self.outcomes, "scenarios", _group_of)]
        for board in self.boards:
            has_loads = any(level["load"] is not None for level in board["levels"])
            pictures = [charts.noise_loads(board["levels"])] if has_loads else []
            images = [
                Image.of(picture, "The decoder's load at each level of noise")
                for picture in pictures
            ]
            listing = "\n".join(describe_board_stress(board))
            parts.insert(
                -1, ReportPart("The decoder under rising noise", (), images, listing=listing)
            )
        is_bad_news = bool(self.failed)
        return ReportContents(
            "A stress test", answer, parts, self.warnings, self.seed, "", is_bad_news
        )

    def _repr_html_(self) -> str:
        caption = (
            f"{self.passed} of {counted(len(self.outcomes), 'scenario')} passed, seed {self.seed}"
        )
        return html_table(
            caption, ([e.name, e.check, e.text] for e in self.outcomes if e.status != "passed")
        )


def _group_of(outcome: CaseOutcome) -> str:
    return f"broke the {outcome.check} check" if outcome.check else "broke no check"


class StressSession:
    """Reads and checks all that a stress test needs. `flags` go into its replay commands."""

    def __init__(
        self,
        runner: Runner,
        rack: RackChoice,
        *,
        seed: int | None,
        scenarios: int | None,
        files: Sequence[PathLike],
        programs: Sequence[PathLike],
        circuits: Sequence[PathLike],
        decoder: object,
        invariants: PathLike | None,
        crashes: float,
        time_limit: float | None,
        junit: PathLike | None,
        save: Path,
        flags: list[str],
    ) -> None:
        self._runner, self._rack, self._decoder, self._junit = runner, rack, decoder, junit
        self._seed, self._save, self._flags = seed_or_drawn(seed), save, flags
        count = (0 if files else 30) if scenarios is None else scenarios
        self.drawn = whole_number(count, "--scenarios", 0 if files else 1, 10**7)
        if not 0 <= crashes <= 1:
            raise InputError(f"--crashes must be a fraction from 0 to 1, got {crashes}")
        if time_limit is not None:
            positive_number(time_limit, "--time-limit", 1e9)
        self._time_limit = time_limit
        if junit:
            check_writable(junit)
            check_ending(junit, "--junit saves XML", ".xml")
        if save.exists() and not save.is_dir():
            raise InputError(f"--save must be a folder, and {save} is a file")
        check_ending(None if save.exists() else save, "--save makes a folder")
        self._crashes = crashes if runner.backend == "ray" else 0
        shared = Scenario(
            protocol="dec", rack=str(rack.file) if rack.file else None, ideal=rack.ideal
        )
        self._shared = shared = shared.but(set=rack.settings).anchored(Path.cwd())
        check_for_any_program(rack)
        self._own_decoder = None if isinstance(decoder, str) else decoder
        bases = self._bases(programs, circuits) if self.drawn else []
        has_board = runner.outside.has_decoder_board
        self._jobs = [(base, base.build(self._own_decoder, has_board)) for base in bases]
        self._jobs += [*self._with_several_nodes(has_board)]
        self.written = [
            scenario for path in files for scenario in read_scenarios(path, shared, has_board)
        ]
        for scenario in (
            scenario for scenario in self.written if scenario.crashes and runner.backend == "local"
        ):
            raise InputError(f"scenario {scenario.name!r} crashes an actor; drop --backend local")
        self._invariants = read_invariants(invariants) if invariants else {}

    @property
    def warnings(self) -> list[str]:
        """Returns those that are known before any scenario runs."""
        texts = []
        for scenario in self.written:
            if self._shared.rack and scenario.rack != self._shared.rack:
                texts.append(
                    f"--rack has no effect on scenario {scenario.name!r}, which names its own"
                )
            texts += [f"scenario {scenario.name!r}: {text}" for text in scenario.idle_keys()]
        of_circuits = (
            warning for base, job in self._jobs if base.circuit for warning in job.warnings
        )
        return texts + [
            f"rack {warning.text}" for warning in of_circuits if warning.component == "rack"
        ]

    def run(self, progress: Progress, on_failure: Callable[[CaseOutcome], None]) -> StressReport:
        runner, report, is_ours = (
            self._runner,
            StressReport(self._seed),
            not self._runner.outside.parts,
        )
        drawn = (draw(self._seed, n, self._jobs, self._crashes, is_ours) for n in range(self.drawn))
        scenarios, total = itertools.chain(self.written, drawn), len(self.written) + self.drawn
        with Runner("local") if is_ours else contextlib.nullcontext(runner) as witness:
            trial = Trial(runner, witness, self._invariants, self._own_decoder)
            trial.activity = progress.note
            progress(0, total)
            try:
                seconds = self._time_limit or DEFAULT_LIMIT_S
                for outcome, failure in campaign(
                    scenarios, trial, self._seed, self._save, self._flags, seconds
                ):
                    report.outcomes.append(outcome)
                    if failure:
                        report.failures.append(failure)
                    if outcome.status == "failed":
                        on_failure(outcome)
                    progress(len(report.outcomes), total)
            except KeyboardInterrupt as error:
                counts = f"{len(report.outcomes)} ran and {len(report.failures)} failed"
                error.__notes__ = [f"Of seed {self._seed}, {counts}."]
                raise
        report.shots, report.restarts, report.warnings = trial.shots, trial.restarts, trial.warnings
        if not report.is_cut_short:
            self._stress_decoder(report)
        if self._junit:
            write_junit(self._junit, f"qecloop stress --seed {self._seed}", report.outcomes)
        return report

    def _bases(self, programs: Sequence[PathLike], circuits: Sequence[PathLike]) -> list[Scenario]:
        """Returns what scenarios are drawn for. A circuit may be given as a program too."""
        given = [
            ("circuit" if Path(path).suffix.lower() in (".stim", ".qasm") else "program", path)
            for path in programs
        ]
        given += [("circuit", path) for path in circuits]
        bases = [self._shared.but(protocol=None, **{key: str(path)}) for key, path in given]
        if self._decoder:
            if not any(base.circuit for base in bases):
                raise InputError("--decoder is a circuit's; name one with --circuit FILE")
            from emulator.decoding.choice import name_of

            bases = [
                base.but(decoder=name_of(self._decoder)) if base.circuit else base for base in bases
            ]
        return [base.anchored(Path.cwd()) for base in bases or [self._shared]]

    def _with_several_nodes(self, has_board: bool) -> Iterator[tuple[Scenario, Job]]:
        """Yields each program of tasks again on up to three nodes, unless the user chose any."""
        is_chosen = has_board or {"decoder.nodes", "decoder.workers"} & self._shared.set.keys()
        for base, job in () if is_chosen else self._jobs:
            graph = job.circuit.source.played.sections.graph if job.circuit else None
            nodes = min(3, len(graph.patches)) if graph else 1
            if nodes > 1 and len(job.decoders) == 1:
                spread = base.but(set=base.set | {"decoder.nodes": nodes, "decoder.workers": nodes})
                yield spread, spread.build(self._own_decoder)

    def _stress_decoder(self, report: StressReport) -> None:
        """Drives a board or a stream by itself too, with each circuit."""
        tested = self._runner.outside.parts.get(DECODER) or self._decoder
        for base, job in self._jobs if tested and tested != NO_DECODER else ():
            if not (base.circuit and job.circuit):
                continue
            if not report.is_cut_short:
                self._drive(tested, base.circuit, report)

    def _drive(self, decoder: object, circuit: str, report: StressReport) -> None:
        from emulator.programs.circuits.compiler import CircuitProgram
        from emulator.testing.boards.suite import NotDrivableError, is_slow_link, stress_decoder

        if DECODER in self._runner.outside.parts:
            self._runner.close()  # which hangs up, as a board may serve one link at a time
        seconds = DEFAULT_LIMIT_S * (SLOW_LINK_FACTOR if is_slow_link(decoder) else 1)
        program, limit = CircuitProgram.of(circuit), TimeLimit(self._time_limit or seconds)
        try:
            found = stress_decoder(decoder, program, self._rack, self._seed, self._save, limit)
        except NotDrivableError as reason:
            report.warnings.append(f"with {circuit}, {_NOT_DRIVEN}: {reason}")
            return
        report.boards.append(found)
        name = "the decoder under rising noise"
        if found["failure"]:
            report.outcomes.append(CaseOutcome(name, "failed", "B1", found["failure"]["text"]))
        if found["cut_short"]:
            report.outcomes.append(CaseOutcome(name, "failed", TIME_LIMIT, found["cut_short"]))
