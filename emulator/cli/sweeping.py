"""`sweep`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from emulator.cli import common, options
from emulator.common.text import counted
from emulator.programs.circuits.experiments import (
    DEFAULT_STEPS,
    EXPERIMENTS,
    WITH_STEPS,
    Experiment,
)
from emulator.reports.progress import showing_progress
from emulator.runs.options import Options
from emulator.studies.sweeps.circuit_sweep import EXPERIMENT_KEYS
from emulator.studies.sweeps.points import Point, parse_axes
from emulator.studies.sweeps.sweep import SweepChoice, SweepRun

_FOR_CIRCUITS = (*EXPERIMENT_KEYS, "noise", "window", "prior", "postselect", "max_errors")


def sweep(
    *,
    context: typer.Context,
    protocol: Annotated[
        str,
        Argument(
            help="Protocols, as rec,dec; or experiments of `generate`; or Stim files.",
            metavar="WHAT",
            show_default=False,
        ),
    ],
    vary: Annotated[
        list[str],
        Option(
            help="A rack key, or an option such as distance; may be repeated.", metavar="KEY=A,B,C"
        ),
    ],
    out: options.Folder,
    cycles: options.Cycles = 8,
    state: Annotated[
        str, Option(help="One or more, as 000,111; or as for `generate`.", metavar="BITS")
    ] = "111",
    decoder: Annotated[
        str,
        options.decoding(
            help="As for `run`, or for `circuit`.", metavar="NAME", show_default=False
        ),
    ] = "matching",
    code: options.Code = "surface",
    distance: options.Distance = 3,
    rounds: options.Rounds = None,
    steps: options.Steps = DEFAULT_STEPS,
    error: options.Error = 0.001,
    noise: options.Noise = None,
    window: options.Window = None,
    prior: options.Prior = None,
    postselect: options.Postselect = "tagged",
    shots: options.Shots = 3000,
    max_errors: Annotated[
        int | None,
        options.sampling(help="End a circuit's point once it has so many logical errors."),
    ] = None,
    seed: options.Seed = None,
    resume: Annotated[
        bool, options.output("--resume", help="Run only the missing points.")
    ] = False,
    rack_options: options.RackOptions,
    as_json: options.AsJson = False,
    where: options.ClusterOptions,
    batch: options.Batch = None,
    peers: options.PeerOptions,
) -> None:
    """Vary a setting on one warm rack, and write sweep.csv and sweep.png.

    Example: qecloop sweep rec,dec --vary latency.link_ns=200,1000,4000 --out latency
    """
    checked, rack = Options(shots, seed, batch, max_errors=max_errors), rack_options.choice
    is_one_file = protocol.endswith(".stim") and Path(protocol).is_file()
    names, runner = (
        [protocol] if is_one_file else protocol.split(","),
        where.runner(peers.outside()),
    )
    chosen = decoder if common.was_given(context, "decoder") else None
    experiment = Experiment("", code, distance, rounds, steps, error)
    choice = SweepChoice(
        names, rack, experiment, chosen, noise, window, cycles, state, {}, postselect, prior
    )
    with showing_progress("points checked") as progress:
        planned = SweepRun(runner, choice, parse_axes(vary), checked, out, resume, progress)
    points, idle, idle_sections = planned.points, [*_FOR_CIRCUITS], [*common.IDLE_FOR_PULSES]
    if choice.has_circuits:
        idle = [
            "cycles",
            *["state"] * ("lattice-surgery" not in names),
            *([] if EXPERIMENTS.keys() & names else EXPERIMENT_KEYS),
        ]
        idle, idle_sections = (
            idle + ["steps"] * set(names).isdisjoint(WITH_STEPS),
            [*common.IDLE_FOR_CIRCUITS],
        )
    common.warn(common.unused_shared(context, idle_sections))
    _warn_of_the_idle(context, points[0], f"on {protocol}", [*idle, *idle_sections])
    drops_own_noise = rack.ideal or (noise == "rack" and "noise" not in points[0].values)
    if drops_own_noise and "error" not in idle:
        _warn_of_the_idle(context, points[0], "where the circuit's own noise is dropped", ["error"])
    _warn_of_the_varied(context, points[0], [*rack.settings])
    with runner, showing_progress("points") as progress:
        checked.progress = progress.note_shots
        swept = planned.run(runner.execute, progress)
    common.warn(swept.warnings)
    if as_json:
        common.print_json(
            {"format": 1, "seed": swept.seed, "points": swept.rows, "warnings": swept.warnings}
        )
    else:
        written = f"{counted(len(swept.rows), 'point')} of seed {swept.seed}"
        common.say(f"Wrote {written} to {out}: sweep.csv and sweep.png")
    if swept.has_stalled:
        raise typer.Exit(1)


def _warn_of_the_idle(context: typer.Context, point: Point, reason: str, idle: list[str]) -> None:
    """`idle` has options, and keys or sections of the rack, that can change no point."""
    common.warn(common.unused(context, reason, *idle))
    varied = (key for key in point.values if key in idle or key.partition(".")[0] in idle)
    common.warn(f"--vary {key} has no effect {reason}" for key in varied)


def _warn_of_the_varied(context: typer.Context, point: Point, settings: list[str]) -> None:
    common.warn(common.unused(context, "here, as --vary sets it", *point.values))
    common.warn(
        f"--set {key} has no effect, as --vary sets it" for key in settings if key in point.values
    )
