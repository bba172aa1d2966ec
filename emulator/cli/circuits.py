"""`circuit` and `generate`."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument

from emulator.cli import common, options
from emulator.cli.running import execute, refuse_outputs_of_a_run, tell_of_emitting
from emulator.decoding.plan import DEFAULT_DECODER
from emulator.programs.circuits.compiler import CircuitProgram
from emulator.programs.circuits.emitted import write_emitted
from emulator.programs.circuits.experiments import (
    DEFAULT_STATE,
    DEFAULT_STEPS,
    EXPERIMENTS,
    WITH_STEPS,
    Experiment,
)
from emulator.programs.circuits.shot_files import ShotFiles
from emulator.programs.job import RunWarning
from emulator.runs.circuit_outputs import CircuitOutputs

_SHAPE_THE_PROGRAMS = {
    "file",
    "noise",
    "decoder",
    "window",
    "sweep_bits",
    "postselect",
    "ideal",
    "prior",
}


def _shots_of(what: str) -> Any:
    return options.output(help=f"Save the shots' {what}, as .b8 or .01.", metavar="FILE")


def circuit(
    context: typer.Context,
    file: Annotated[Path, Argument(help="A Stim circuit.", show_default=False)],
    *,
    noise: options.Noise = None,
    decoder: Annotated[
        str,
        options.decoding(
            help="none, any of sinter's, pymatching-heralded, deq:HOST:PORT, or your own.",
            metavar="NAME|MODULE:OBJECT",
        ),
    ] = DEFAULT_DECODER,
    window: options.Window = None,
    prior: options.Prior = None,
    postselect: options.Postselect = "tagged",
    measured_time: Annotated[
        float | None,
        options.decoding(help="Charge the decoder its real time, times this.", metavar="SCALE"),
    ] = None,
    replay: options.Replay = None,
    replay_sweep_bits: options.ReplaySweepBits = None,
    sweep_bits: options.SweepBits = "",
    shared: options.RunOptions,
    round_us: options.RoundUs = None,
    measurements: Annotated[Path | None, _shots_of("measurements")] = None,
    detections: Annotated[Path | None, _shots_of("detection events")] = None,
    observables: Annotated[Path | None, _shots_of("undecoded flips")] = None,
    sinter: Annotated[
        Path | None, options.output(help="Append a row for sinter.", metavar="FILE")
    ] = None,
    emit: options.Emit = None,
) -> None:
    """Run a Stim circuit through a rack of the size that it needs, with its decoder in the loop.

    Example: qecloop circuit memory.stim --shots 100000
    """
    runner, checked = shared.checked(round_us)
    program = CircuitProgram.of(
        file,
        noise=noise,
        decoder=decoder,
        window=window,
        prior=prior,
        postselect=postselect,
        measured_time=measured_time,
        replay=replay,
        replay_sweep_bits=replay_sweep_bits,
        sweep_bits=sweep_bits,
        has_board=runner.outside.has_decoder_board,
    )
    job = program.compile(shared.choice)
    if emit:
        refuse_outputs_of_a_run(context)
        write_emitted(program, job, emit)
        return tell_of_emitting(context, job, emit, _SHAPE_THE_PROGRAMS)
    outputs = CircuitOutputs(program, job, ShotFiles(measurements, detections, observables), sinter)
    checked = outputs.prepare(checked, common.was_given(context, "shots"))
    idle = common.unused_shared(context, common.IDLE_FOR_CIRCUITS)
    if shared.ideal and job.circuit_facts.noise == "none":
        idle += common.unused(context, "with --ideal", "noise")
    job.warnings += [RunWarning("option", text) for text in idle]
    execute(runner, job, checked, shared.as_json, outputs.finish)


def generate(
    context: typer.Context,
    experiment: Annotated[str, Argument(help=", ".join(EXPERIMENTS), show_default=False)],
    *,
    code: options.Code = "surface",
    distance: options.Distance = 3,
    rounds: options.Rounds = None,
    steps: options.Steps = DEFAULT_STEPS,
    error: options.Error = 0.001,
    state: options.SurgeryState = DEFAULT_STATE,
) -> None:
    """Print an experiment as a Stim circuit.

    Example: qecloop generate memory --code surface --distance 5 > memory.stim
    """
    text = Experiment(experiment, code, distance, rounds, steps, error, state).text()
    if experiment not in WITH_STEPS:
        common.warn(common.unused(context, "except on feed-forward and teleport-t", "steps"))
    if experiment != "lattice-surgery":
        common.warn(common.unused(context, "except on lattice-surgery", "state"))
    print(text, end="")
