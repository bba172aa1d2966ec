"""The Python interface as the commands use it: with a terminal, and with options to warn of."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import typer

from emulator.api.rack import Rack
from emulator.cli import common
from emulator.config.load import RackChoice
from emulator.programs.job import Job, RunWarning
from emulator.reports.pages.provenance import Origin
from emulator.reports.progress import Progress, showing_progress
from emulator.reports.result import Result
from emulator.reports.terminal import describe
from emulator.runs.options import Options
from emulator.runs.runner import Runner

# The parameters of `run` and `circuit` that decide what --emit writes, or how it answers.
_USED_BY_EMIT = {
    *("protocol", "cycles", "state", "flip", "file", "noise", "decoder", "window", "sweep_bits"),
    *("postselect", "prior", "strong_decoder", "rack", "settings", "emit", "as_json"),
}


class CommandRack(Rack):
    """A `Rack` that shows its progress, prints a run's result, and sets the exit status.

    Args:
        idle_sections: The sections and keys of the rack file that the command never reads.
        review: Warns of the options that a study leaves unused, before it runs.
    """

    _checkpoints_without_out = True

    def __init__(
        self,
        context: typer.Context,
        choice: RackChoice,
        runner: Runner,
        *,
        idle_sections: Iterable[str] = common.IDLE_FOR_PULSES,
        review: Callable[[Any], None] | None = None,
    ) -> None:
        # A command has one job, which checks the rack file as the kind of rack that it needs.
        self._choice, self._runner = choice, runner
        self._context, self._idle_sections, self._review = context, idle_sections, review

    def _progress(self, unit: str) -> AbstractContextManager[Progress]:
        return showing_progress(unit)

    def _execute(
        self,
        job: Job,
        options: Options,
        origin: Origin,
        save: Callable[[Result], None] | None = None,
    ) -> Result:
        idle = common.unused_shared(self._context, self._idle_sections)
        if self._choice.ideal and getattr(job.about, "noise", None) == "none":
            idle += common.unused(self._context, "with --ideal", "noise")
        job.warnings += [RunWarning("option", text) for text in idle]
        result = super()._execute(job, options, origin, save)
        # Where faults were injected, stalls are the answer and not a failure.
        if result.failed and not job.rack.faults.injected:
            raise typer.Exit(1)
        return result

    def _show_result(self, result: Result, job: Job) -> None:
        if self._context.params["as_json"]:
            common.print_json(result.to_dict())
        else:
            common.say(describe(result, job))

    def _show_emitted(self, job: Job, folder: Path) -> None:
        idle = self._context.params.keys() - _USED_BY_EMIT
        if job.circuit:  # its folder notes which noise it has
            idle.discard("ideal")
        common.warn(common.unused(self._context, "with --emit, which runs nothing", *idle))
        common.warn(f"{warning.component} {warning.text}" for warning in job.warnings)
        if self._context.params["as_json"]:
            common.print_json({**vars(job.about), "emitted": str(folder)})
        else:
            written = f"{len(job.programs)} programs"
            common.say(f"Wrote {written} to {folder}; `qecloop disasm` lists them.")

    def _review_study(self, study: object) -> None:
        if self._review:
            self._review(study)

    def _replay_options(self) -> list[str]:
        given, words = self._context.params, super()._replay_options()
        if given["address"]:
            words += ["--address", given["address"]]
        if given["racks"] > 1:
            words += ["--racks", str(given["racks"])]
        if given["token_file"]:
            words += ["--token-file", str(given["token_file"])]
        for part in given["external"] or ():
            words += ["--external", part]
        return words


def refuse_outputs_of_a_run(context: typer.Context) -> None:
    outputs = "out", "capture", "trace", "report", "measurements", "detections", "observables"
    common.refuse_outputs(context, "with --emit, which runs nothing", *outputs, "sinter")
