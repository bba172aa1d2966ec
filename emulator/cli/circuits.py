"""`circuit` and `generate`."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from emulator.cli import common, options
from emulator.cli.rack import CommandRack, refuse_outputs_of_a_run
from emulator.decoding.plan import DEFAULT_DECODER
from emulator.programs.circuits.experiments import (
    DEFAULT_PATCHES,
    DEFAULT_STATE,
    DEFAULT_STEPS,
    EXPERIMENTS,
    WITH_STEPS,
    Experiment,
)


def _shots_of(what: str) -> Any:
    return options.output(help=f"Save the shots' {what}, in a Stim format.", metavar="FILE")


def circuit(
    context: typer.Context,
    file: Annotated[Path, Argument(help="A Stim or OpenQASM file.", show_default=False)],
    *,
    noise: options.Noise = None,
    decoder: Annotated[
        str,
        options.decoding(
            help="A sinter decoder, pymatching-heralded, deq:HOST:PORT, none, or yours.",
            metavar="NAME|MODULE:OBJECT",
        ),
    ] = DEFAULT_DECODER,
    strong_decoder: options.StrongDecoder = None,
    window: options.Window = None,
    prior: options.Prior = None,
    postselect: options.Postselect = "tagged",
    measured_time: Annotated[
        float | None,
        options.decoding(help="Charge the decoder its real time, times SCALE.", metavar="SCALE"),
    ] = None,
    replay: options.Replay = None,
    replay_sweep_bits: options.ReplaySweepBits = None,
    replay_detections: options.ReplayDetections = None,
    replay_observables: options.ReplayObservables = None,
    sweep_bits: options.SweepBits = "",
    shared: options.RunOptions,
    round_us: options.RoundUs = None,
    measurements: Annotated[Path | None, _shots_of("measurements")] = None,
    detections: Annotated[Path | None, _shots_of("detection events")] = None,
    observables: Annotated[Path | None, _shots_of("observable flips")] = None,
    sinter: Annotated[
        Path | None, options.output(help="Append a row of sinter's CSV.", metavar="FILE")
    ] = None,
    emit: options.Emit = None,
) -> None:
    """Run a circuit through a rack of the size that it needs, with its decoder in the loop.

    Example: qecloop circuit memory.stim --shots 100000
    """
    program: dict[str, Any] = {
        "noise": noise,
        "decoder": decoder,
        "strong_decoder": strong_decoder,
        "window": window,
        "prior": prior,
        "postselect": postselect,
        "measured_time": measured_time,
        "replay": replay,
        "replay_sweep_bits": replay_sweep_bits,
        "replay_detections": replay_detections,
        "replay_observables": replay_observables,
        "sweep_bits": sweep_bits,
    }
    runner, run = shared.runner_with_peers(round_us), shared.keywords
    if not common.was_given(context, "shots"):  # a replay then runs all that were recorded
        del run["shots"]
    with CommandRack(
        context, shared.choice, runner, idle_sections=common.IDLE_FOR_CIRCUITS
    ) as rack:
        if emit:
            refuse_outputs_of_a_run(context)
            rack.emit(file, emit, **program)
            return
        rack.circuit(
            file,
            measurements=measurements,
            detections=detections,
            observables=observables,
            sinter=sinter,
            **program,
            **run,
        )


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
    patches: options.Patches = DEFAULT_PATCHES,
    seed: Annotated[int, Option(help="The seed for the gates of `machine`.")] = 0,
    source: Annotated[
        Path | None,
        Option(
            "--from", help="The OpenQASM circuit that `logical` turns into tasks.", metavar="FILE"
        ),
    ] = None,
) -> None:
    """Print an experiment as a Stim circuit.

    Example: qecloop generate memory --code surface --distance 5 > memory.stim
    """
    text = Experiment(
        experiment, code, distance, rounds, steps, error, state, patches, seed, source
    ).text()
    if experiment not in WITH_STEPS:
        common.warn(
            common.unused(context, "except on feed-forward, teleport-t and machine", "steps")
        )
    if experiment != "lattice-surgery":
        common.warn(common.unused(context, "except on lattice-surgery", "state"))
    if experiment != "machine":
        common.warn(common.unused(context, "except on machine", "patches", "seed"))
    if experiment != "logical":
        common.warn(common.unused(context, "except on logical", "source"))
    print(text, end="")
