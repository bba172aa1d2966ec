"""What all of `Rack`'s methods share, and the places at which a command adds its own behaviour."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from threading import Event
from typing import Any

from emulator.api.repeating import origin_of, runner_options
from emulator.common.stages import reporting_stages
from emulator.config.load import RackChoice
from emulator.programs.job import Job, Program
from emulator.reports.pages.provenance import Origin
from emulator.reports.pages.run_page import run_contents
from emulator.reports.progress import Progress, showing_progress
from emulator.reports.result import FinishedRun, Result
from emulator.runs import attributing
from emulator.runs.options import Options
from emulator.runs.runner import Runner

cancelled: ContextVar[Event | None] = ContextVar("cancelled", default=None)  # set to stop a run


class RackCore:
    """Holds the runner, and what the user has said about the rack.

    The command line overrides these methods to print and to warn. It runs nothing by itself.
    """

    _runner: Runner
    _choice: RackChoice
    _checkpoints_without_out = False

    def _progress(self, unit: str) -> AbstractContextManager[Progress]:
        """Shows how many of `unit` are done while the block runs."""
        return showing_progress(unit, only_in_a_notebook=True)

    def _compile(self, program: Program, rack: RackChoice) -> Job:
        """Shows the compiler's stages, if it takes long."""
        with self._progress("compiling") as shown, reporting_stages(shown.note):
            return program.compile(rack)

    def _execute(
        self,
        job: Job,
        options: Options,
        origin: Origin,
        save: Callable[[Result], None] | None = None,
    ) -> Result:
        """Makes one run. `save` writes any further files from its result."""
        with self._progress("shots") as shown:
            shown(0, options.shots)
            options.progress, options.activity = options.progress or shown, shown.note
            result = self._runner.execute(job, options, cancelled.get())
        attribute = partial(
            attributing.attribution, self._runner, job, result.seed, result._wrong_shots
        )
        result._run = FinishedRun(partial(run_contents, job=job), attribute)
        try:
            self._show_result(result, job)
        finally:
            if save:
                save(result)
        return result._reported(origin, options.report)

    def _origin(self, method: Callable[..., object], given: Mapping[str, Any]) -> Origin:
        """Returns the command for a call of one of the rack's methods."""
        return origin_of(method, given, self._choice, runner_options(self._runner))

    def _show_result(self, result: Result, job: Job) -> None:
        """Is called as soon as a run has ended, so that a file which fails cannot hide it."""

    def _show_emitted(self, job: Job, folder: Path) -> None:
        """Is called once a job's programs have been written."""

    def _review_study(self, study: object) -> None:
        """Is called with a sweep, a budget or a stress test that is checked and about to run."""

    def _replay_options(self) -> list[str]:
        """Returns the options with which a command would run on this rack's backend."""
        return ["--backend", self._runner.backend]
