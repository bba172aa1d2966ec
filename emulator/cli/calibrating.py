"""`calibrate`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Context

from emulator.cli import common, options
from emulator.cli.rack import CommandRack
from emulator.common.text import counted, shortened
from emulator.runs.runner import Runner
from emulator.studies import calibration


def calibrate(
    context: Context,
    file: Annotated[Path, Argument(help="A Stim or OpenQASM file.", show_default=False)],
    *,
    out: Annotated[Path, options.output(help="Save the prior as .dem.", metavar="FILE")],
    replay: options.Replay = None,
    replay_sweep_bits: options.ReplaySweepBits = None,
    replay_detections: options.ReplayDetections = None,
    replay_observables: options.ReplayObservables = None,
    sweep_bits: options.SweepBits = "",
    noise: options.Noise = None,
    as_json: options.AsJson = False,
    rack_options: options.RackFileOptions,
    backend: Annotated[
        str,
        options.panel("Where it runs")(
            help="Run in this process, or on Ray actors.", metavar="local|ray"
        ),
    ] = "local",
) -> None:
    """Estimate a prior from recorded shots, by the correlations of their detection events.

    Example: qecloop calibrate memory.stim --replay shots.b8 --out prior.dem
    """
    with CommandRack(context, rack_options.choice, Runner(backend)) as rack:
        made = rack.calibrate(
            file,
            replay=replay,
            replay_sweep_bits=replay_sweep_bits,
            replay_detections=replay_detections,
            replay_observables=replay_observables,
            sweep_bits=sweep_bits,
            noise=noise,
            out=out,
        )
    common.warn(made.warnings)
    if as_json:
        keys = {key: value for key, value in vars(made).items() if key != "prior"}
        return common.print_json({"format": calibration.FORMAT, **keys})
    common.say(f"Wrote {counted(made.edges, 'edge')}, from {counted(made.shots, 'shot')}, to {out}")
    if made.unfixed:
        names = shortened(["-".join(f"D{d}" for d in edge) for edge in made.unfixed])
        common.say(
            f"The shots could not determine {len(made.unfixed):,}, which the file marks: {names}"
        )
