"""The methods of `Rack` that make many runs, and report on them together."""

import hashlib
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from emulator.api.base import RackCore
from emulator.common.arguments import check_path, check_type
from emulator.common.errors import InputError
from emulator.common.files import PathLike, make_folder, reading_once, write_file
from emulator.paper.bitflip import protocols
from emulator.paper.rack import load_rack
from emulator.reports.pages.reportable import check_report
from emulator.runs.options import Options

if TYPE_CHECKING:
    import sinter
    import stim
    from numpy.typing import NDArray

    from emulator.decoding.stream import StreamDecoder
    from emulator.paper.study.page import PaperReport
    from emulator.paper.study.stim_export import Export
    from emulator.studies.budgets.report import Budget
    from emulator.studies.calibration import Calibration
    from emulator.studies.sweeps.sweep import Sweep
    from emulator.testing.junit import CaseOutcome
    from emulator.testing.stress.session import StressReport


class RackStudies(RackCore):
    """The part of `Rack` that makes many runs."""

    @reading_once()
    def sweep(
        self,
        what: "str | PathLike | stim.Circuit | list[Any]",
        *,
        vary: Mapping[str, Iterable[Any]],
        shots: int = 3000,
        max_errors: int | None = None,
        seed: int | None = None,
        settings: Mapping[str, Any] | None = None,
        decoder: "str | StreamDecoder | sinter.Decoder | None" = None,
        strong_decoder: "str | StreamDecoder | sinter.Decoder | None" = None,
        noise: str | None = None,
        window: tuple[int, int] | str | None = None,
        prior: "PathLike | stim.Circuit | stim.DetectorErrorModel | None" = None,
        postselect: str = "tagged",
        code: str = "surface",
        distance: int = 3,
        rounds: int | None = None,
        steps: int = 4,
        error: float = 0.001,
        patches: int = 4,
        cycles: int = 8,
        state: str = "111",
        batch: int | None = None,
        out: PathLike | None = None,
        report: PathLike | None = None,
        resume: bool = False,
        progress: Callable[[int, int], None] | None = None,
    ) -> "Sweep":
        """Runs every combination of some values, as `qecloop sweep` does.

        The keywords that are not listed here are those of `circuit`, `generate` and `run`.

        Args:
            what: A circuit, its file, or the name of an experiment or a protocol; or a list.
            vary: The values of each key that varies. A key is one of the rack file, or an option
                such as distance or decoder. The first is the axis of the plot.
            shots: For each point.
            max_errors: Ends a circuit's point once it has so many logical errors.
            out: A folder for sweep.csv and sweep.png, which are kept up to date.
            report: An .html file for the result on one page.
            resume: Runs only the points that the stopped sweep with the same `out` lacks.
            progress: Is called with the points that are done and their total.
        """
        given = {**locals()}
        from emulator.programs.circuits.experiments import Experiment
        from emulator.studies.sweeps.points import checked_axes
        from emulator.studies.sweeps.sweep import SweepChoice, SweepRun

        check_path(out, "out")
        choice = SweepChoice.of(
            what,
            self._choice.changed(settings),
            Experiment("", code, distance, rounds, steps, error, patches=patches),
            decoder=decoder,
            strong_decoder=strong_decoder,
            noise=noise,
            window=window,
            prior=prior,
            postselect=postselect,
            cycles=cycles,
            state=state,
        )
        options = Options(shots, seed, batch, max_errors=max_errors)
        folder = Path(out) if out else None
        axes = given["vary"] = checked_axes(vary)
        with self._progress("points checked") as shown:
            planned = SweepRun(self._runner, choice, axes, options, folder, resume, shown)
        _check_report(report, out)
        self._review_study(planned)
        with self._progress("points") as shown:
            options.progress = shown.note_shots
            swept = planned.run(self._runner.execute, progress or shown)
        return swept._reported(self._origin(RackStudies.sweep, given), report)

    @reading_once()
    def budget(
        self,
        what: "str | PathLike | stim.Circuit",
        *,
        find: Iterable[str],
        error_ratio: float | None = None,
        max_error_rate: float | None = None,
        max_duration_ns: float | None = None,
        shots: int = 100_000,
        precision: float = 0.1,
        seed: int | None = None,
        settings: Mapping[str, Any] | None = None,
        decoder: "str | StreamDecoder | sinter.Decoder | None" = None,
        strong_decoder: "str | StreamDecoder | sinter.Decoder | None" = None,
        noise: str | None = None,
        window: tuple[int, int] | str | None = None,
        prior: "PathLike | stim.Circuit | stim.DetectorErrorModel | None" = None,
        postselect: str = "tagged",
        code: str = "surface",
        distance: int = 3,
        rounds: int | None = None,
        steps: int = 4,
        error: float = 0.001,
        patches: int = 4,
        cycles: int = 8,
        state: str = "111",
        batch: int | None = None,
        out: PathLike | None = None,
        report: PathLike | None = None,
        resume: bool = False,
        progress: Callable[[int, int], None] | None = None,
    ) -> "Budget":
        """Finds how bad some keys may get, each by itself, as `qecloop budget` does.

        Failed shots count as errors. The keywords that are not listed here are those of `sweep`.

        Args:
            what: A circuit, its file, or the name of an experiment or a protocol.
            find: Keys of the decoder or the links, such as "decoder.job_ns" or "faults.drop".
            error_ratio: Allows so many times the errors at the key's best. By default it is 2.
            max_error_rate: Allows this error rate instead.
            max_duration_ns: A further limit, on a shot's mean `duration_ns`.
            shots: The most for any one value.
            precision: The search stops once it knows the answer to this share.
            out: A folder for budget.json and budget.png, and for what `resume` needs.
            progress: Is called with the keys that are done and their total.
        """
        given = {**locals()}
        from emulator.programs.circuits.experiments import Experiment
        from emulator.studies.budgets.campaign import BudgetChoice, BudgetRun
        from emulator.studies.sweeps.sweep import SweepChoice

        check_path(out, "out")
        check_type(find or False, Iterable, "find", 'a list of keys, as in ["decoder.job_ns"]')
        subject = SweepChoice.of(
            what,
            self._choice.changed(settings),
            Experiment("", code, distance, rounds, steps, error, patches=patches),
            decoder=decoder,
            strong_decoder=strong_decoder,
            noise=noise,
            window=window,
            prior=prior,
            postselect=postselect,
            cycles=cycles,
            state=state,
        )
        find = given["find"] = [find] if isinstance(find, str) else [*find]
        sought = BudgetChoice(
            find, error_ratio, max_error_rate, shots, precision, seed, batch, max_duration_ns
        )
        planned = BudgetRun(self._runner, subject, sought, Path(out) if out else None, resume)
        _check_report(report, out)
        self._review_study(planned)
        with self._progress("keys") as shown:
            found = planned.run(progress or shown, shown.note)
        return found._reported(self._origin(RackStudies.budget, given), report)

    @reading_once()
    def calibrate(
        self,
        circuit: "PathLike | stim.Circuit",
        *,
        replay: "PathLike | NDArray[Any] | None" = None,
        replay_sweep_bits: "PathLike | NDArray[Any] | None" = None,
        replay_detections: "PathLike | NDArray[Any] | None" = None,
        replay_observables: "PathLike | NDArray[Any] | None" = None,
        sweep_bits: str = "",
        noise: str | None = None,
        settings: Mapping[str, Any] | None = None,
        out: PathLike | None = None,
    ) -> "Calibration":
        """Estimates a prior from recorded shots, as `qecloop calibrate` does.

        The keywords are as for `circuit`. With `out`, the prior is written to that .dem file.
        """
        from emulator.programs.circuits.compiler import CircuitProgram
        from emulator.studies.calibration import calibrate

        program = CircuitProgram.of(
            circuit,
            noise=noise,
            replay=replay,
            replay_sweep_bits=replay_sweep_bits,
            replay_detections=replay_detections,
            replay_observables=replay_observables,
            sweep_bits=sweep_bits,
        )
        with self._progress("shots") as shown:
            return calibrate(self._runner, program, self._choice.changed(settings), out, shown)

    @reading_once()
    def paper(
        self,
        *,
        shots: int = 3000,
        seed: int | None = None,
        settings: Mapping[str, Any] | None = None,
        out: PathLike | None = None,
    ) -> "PaperReport":
        """Runs the paper's campaign, as `qecloop paper` does.

        `shots` is for each of five repetitions. With `out`, the report is written into that folder.
        """
        from emulator.paper.study.page import run_paper

        with self._progress("runs") as shown:
            return run_paper(
                self._runner, load_rack(*self._choice.changed(settings)), shots, seed, out, shown
            )

    @reading_once()
    def export(
        self,
        protocol: str,
        *,
        cycles: int = 8,
        state: str = "111",
        shots: int = 3000,
        seed: int | None = None,
        settings: Mapping[str, Any] | None = None,
        out: PathLike | None = None,
    ) -> "Export":
        """Gives a protocol as a Stim circuit, with its shots as detection events.

        The keywords are as for `run`. With `out`, it writes the files of `qecloop export` there.
        """
        from emulator.paper.study.stim_export import run_export

        what, rack = (
            protocols.experiment(protocol, cycles, state),
            load_rack(*self._choice.changed(settings)),
        )
        with self._progress("shots") as shown:
            return run_export(self._runner, rack, what, Options(shots, seed, progress=shown), out)

    @reading_once()
    def stress(
        self,
        circuit: "PathLike | stim.Circuit | list[Any] | None" = None,
        *,
        program: PathLike | list[Any] | None = None,
        files: Sequence[PathLike] = (),
        scenarios: int | None = None,
        seed: int | None = None,
        decoder: "str | StreamDecoder | sinter.Decoder | None" = None,
        invariants: PathLike | None = None,
        crashes: float = 0.1,
        time_limit: float | None = None,
        settings: Mapping[str, Any] | None = None,
        junit: PathLike | None = None,
        report: PathLike | None = None,
        save: PathLike = "qecloop-failures",
        on_failure: "Callable[[CaseOutcome], None] | None" = None,
    ) -> "StressReport":
        """Runs scenarios of faults and crashes, and checks every history, as `qecloop stress` does.

        A scenario that fails is reported, and raises nothing.

        Args:
            circuit: The circuit for which scenarios are drawn, or a list. With neither it nor
                `program`, they are drawn for the paper's protocols. An object is first written
                into `save`.
            program: The folder of a QGL program for which they are drawn, or a list.
            files: TOML files with your own scenarios.
            scenarios: How many to draw: by default 30, or with `files` none.
            decoder: The circuit's decoder, which is then also driven by itself under rising noise.
            invariants: A Python file with your own `check_*` functions.
            crashes: The fraction of drawn scenarios that crash an actor, on Ray.
            time_limit: The seconds for all scenarios that fail, and again for a decoder under
                rising noise. After them the test is cut short, and fails. The default is 300.
            junit: A file in which to save the outcomes as JUnit XML.
            report: An .html file for the result on one page.
            save: The folder for failing scenarios, in their smallest form.
            on_failure: Is called with the outcome of each scenario that fails, as it is known.
        """
        given = {**locals()}
        from emulator.testing.stress.session import StressSession

        if self._choice.base:
            raise InputError("a scenario needs a rack file; write one with config(from_qgl=...)")
        flags = self._replay_options()
        if invariants:
            flags += ["--invariants", str(invariants)]
        session = StressSession(
            self._runner,
            self._choice.changed(settings),
            seed=seed,
            scenarios=scenarios,
            files=[files] if isinstance(files, str | os.PathLike) else files,
            programs=_listed(program),
            circuits=[_as_file(source, save) for source in _listed(circuit)],
            decoder=decoder,
            invariants=invariants,
            crashes=crashes,
            time_limit=time_limit,
            junit=junit,
            save=Path(save),
            flags=flags,
        )
        check_report(report)
        self._review_study(session)
        with self._progress("scenarios") as shown:
            tested = session.run(shown, on_failure or (lambda _: None))
        tested = replace(tested, warnings=session.warnings + tested.warnings)
        return tested._reported(self._origin(RackStudies.stress, given), report)


def _check_report(report: PathLike | None, out: PathLike | None) -> None:
    """A study's report may lie in its folder, which is made first."""
    if report is not None and out:
        make_folder(out)
    check_report(report)


def _listed(given: Any) -> list[Any]:
    if given is None:
        return []
    return given if isinstance(given, list) else [given]


def _as_file(circuit: "PathLike | stim.Circuit", folder: PathLike) -> PathLike:
    """A scenario names its circuit by a path, so an object is written into `folder` first."""
    from emulator.circuit.reading import read_circuit

    if isinstance(circuit, str | os.PathLike):
        return circuit
    text = read_circuit(circuit)[1]
    path = make_folder(folder) / f"{hashlib.sha256(text.encode()).hexdigest()[:12]}.stim"
    write_file(path, text)
    return path
