"""`run` and `play`, and what every command that makes one run does."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from emulator.cli import common, options
from emulator.common.errors import InputError
from emulator.config.load import RackChoice
from emulator.paper.bitflip import protocols
from emulator.paper.qgl.folders import program_in
from emulator.programs.job import Job, RunWarning
from emulator.programs.sequence_files import write_programs
from emulator.reports import drawing
from emulator.reports.drawing import check_picture
from emulator.reports.progress import showing_progress
from emulator.reports.result import PlayResult, Result
from emulator.reports.terminal import describe
from emulator.runs.options import Options
from emulator.runs.runner import Runner

_SHAPE_THE_PROGRAMS = {"protocol", "cycles", "state", "decoder", "flip"}
_IDLE_IN_PLAY = ("ethernet", "timing.cnot", "timing.readout", "timing.rec", "timing.dec")


def run(
    context: typer.Context,
    protocol: options.Protocol,
    *,
    cycles: options.Cycles = 8,
    state: options.State = "111",
    decoder: options.Decoder = "matching",
    flip: Annotated[
        list[str] | None,
        Option(help="An X on that qubit before that cycle.", metavar="QUBIT@CYCLE"),
    ] = None,
    shared: options.RunOptions,
    emit: options.Emit = None,
) -> None:
    """Run one of the paper's protocols.

    Example: qecloop run dec --cycles 8 --shots 3000
    """
    program = protocols.experiment(protocol, cycles, state, flip or (), decoder)
    runner, checked = shared.checked()
    job = program.compile(shared.choice)
    if emit:
        refuse_outputs_of_a_run(context)
        if protocol != "rec":
            common.warn(common.unused(context, "with --emit; give it to `qecloop play`", "decoder"))
        has_rack = shared.rack or shared.settings
        if has_rack and job.programs == program.compile(RackChoice()).programs:
            reason = "on the programs that --emit writes"
            common.warn(common.unused(context, reason, "rack", "settings"))
        write_programs(job.programs, emit / protocol)
        tell_of_emitting(context, job, emit, _SHAPE_THE_PROGRAMS)
        return
    job.warnings += [RunWarning("option", text) for text in common.unused_shared(context)]
    execute(runner, job, checked, shared.as_json)


def play(
    context: typer.Context,
    program: Annotated[Path, Argument(help="QGL's folder, or its meta file.", show_default=False)],
    *,
    decoder: options.Decoder = "matching",
    shared: options.RunOptions,
    plot: Annotated[
        Path | None, options.output(help="Draw the results as .png, .svg or .pdf.", metavar="FILE")
    ] = None,
) -> None:
    """Run a program that QGL compiled, unchanged.

    Example: qecloop play examples/rabi --plot rabi.png
    """
    runner, checked = shared.checked()
    if plot:
        check_picture(plot)
        checked.exported = [plot]
    job = program_in(program, decoder).compile(shared.choice)
    if plot and job.circuit:
        raise InputError("--plot draws QGL's segments, and a circuit has none; drop it")
    idle = common.unused_shared(context, _IDLE_IN_PLAY)
    job.warnings += [RunWarning("option", text) for text in idle]

    def draw(result: Result) -> None:
        if plot and isinstance(result, PlayResult):
            drawing.save(result.plot(), plot)

    execute(runner, job, checked, shared.as_json, draw)


def refuse_outputs_of_a_run(context: typer.Context) -> None:
    outputs = "out", "capture", "trace", "measurements", "detections", "observables", "sinter"
    common.refuse_outputs(context, "with --emit, which runs nothing", *outputs)


def tell_of_emitting(context: typer.Context, job: Job, folder: Path, shaping: set[str]) -> None:
    """`shaping` names the command's own parameters that decide what is written."""
    idle = context.params.keys() - shaping - {"rack", "settings", "emit", "as_json"}
    common.warn(common.unused(context, "with --emit, which runs nothing", *idle))
    common.warn(f"{each.component} {each.text}" for each in job.warnings)
    if context.params["as_json"]:
        common.print_json({**vars(job.about), "emitted": str(folder)})
    else:
        common.say(f"Wrote {len(job.programs)} programs to {folder}; `qecloop disasm` lists them.")


def execute(
    runner: Runner,
    job: Job,
    checked: Options,
    as_json: bool,
    save: Callable[[Result], None] | None = None,
) -> None:
    """Runs the job and prints its result. `save` writes further files, even if printing fails."""
    with runner:
        with showing_progress("shots") as progress:
            progress(0, checked.shots)
            checked.progress, checked.activity = progress, progress.note
            result = runner.execute(job, checked)
        try:
            if as_json:
                common.print_json(result.to_dict())
            else:
                common.say(describe(result, job))
        finally:
            if save:
                save(result)
    # Where faults were injected, stalls are the answer and not a failure.
    if result.failed and not job.rack.faults.injected:
        raise typer.Exit(1)
