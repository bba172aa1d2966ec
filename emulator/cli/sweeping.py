"""`sweep`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from emulator.cli import common, options
from emulator.cli.progress import showing_progress
from emulator.cli.studying import prepare_folder
from emulator.common.errors import InputError, whole_number
from emulator.common.files import reserving
from emulator.common.text import counted
from emulator.decoding.plan import DEFAULT_DECODER
from emulator.programs.bitflip.protocols import PROTOCOLS
from emulator.programs.circuits.compiler import CircuitProgram
from emulator.programs.circuits.experiments import DEFAULT_STEPS, EXPERIMENTS, Experiment
from emulator.runs.options import MAX_SHOTS, Options
from emulator.studies.sweeps.circuit_sweep import EXPERIMENT_KEYS, CircuitSweep
from emulator.studies.sweeps.points import CLOCK_KEY, Point, SweptKind, plan, run_sweep
from emulator.studies.sweeps.progress_file import SweepProgress
from emulator.studies.sweeps.protocol_sweep import ProtocolSweep

_FOR_CIRCUITS = (*EXPERIMENT_KEYS, "noise", "window", "max_errors")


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
    state: Annotated[str, Option(help="One or more, as 000,111.", metavar="BITS")] = "111",
    decoder: Annotated[
        str, Option(help="As for `run`, or for `circuit`.", metavar="NAME", show_default=False)
    ] = "matching",
    code: options.Code = "surface",
    distance: options.Distance = 3,
    rounds: options.Rounds = None,
    steps: options.Steps = DEFAULT_STEPS,
    error: options.Error = 0.001,
    noise: options.Noise = None,
    window: options.Window = None,
    shots: options.Shots = 3000,
    max_errors: Annotated[
        int | None, Option(help="End a circuit's point once it has so many logical errors.")
    ] = None,
    seed: options.Seed = None,
    resume: Annotated[
        bool, options.output("--resume", help="Run only the missing points.")
    ] = False,
    rack_options: options.RackOptions,
    as_json: options.Json = False,
    where: options.ClusterOptions,
    batch: options.Batch = None,
    peers: options.PeerOptions,
) -> None:
    """Vary a setting on one warm rack, and write sweep.csv and sweep.png.

    Example: qecloop sweep rec,dec --vary latency.link_ns=200,1000,4000 --out latency
    """
    checked, rack = Options(shots, seed, batch), rack_options.choice
    names = (
        [protocol]
        if protocol.endswith(".stim") and Path(protocol).is_file()
        else protocol.split(",")
    )
    runner = where.runner(peers.outside())
    subject: SweptKind
    if any(name in EXPERIMENTS or name.endswith(".stim") for name in names):
        if mixed := [name for name in names if name in PROTOCOLS]:
            raise InputError(
                f"{mixed[0]} is a protocol, and the rest are circuits; sweep them apart"
            )
        decoder = decoder if common.was_given(context, "decoder") else DEFAULT_DECODER
        experiment = Experiment("", code, distance, rounds, steps, error)
        subject = CircuitSweep(
            names,
            experiment,
            CircuitProgram(
                "", "", noise, decoder, window, has_board=runner.outside.has_decoder_board
            ),
            rack,
        )
        idle = ["cycles", "state", *([] if EXPERIMENTS.keys() & names else EXPERIMENT_KEYS)]
        idle += ["steps"] * ("feed-forward" not in names)
        idle_sections = common.IDLE_FOR_CIRCUITS
        if max_errors is not None:
            checked.max_errors = whole_number(max_errors, "--max-errors", 1, MAX_SHOTS)
    else:
        subject = ProtocolSweep(names, state.split(","), cycles, decoder, rack)
        idle, idle_sections = [*_FOR_CIRCUITS], common.IDLE_FOR_PULSES
    with showing_progress("points checked") as progress:
        points = plan(subject, vary, progress)
    for mhz in {each.values[CLOCK_KEY] for each in points if CLOCK_KEY in each.values}:
        runner.outside.set_clock(mhz)  # so that a bad one is refused now
    saved = (
        SweepProgress.read(out, seed)
        if resume
        else SweepProgress(prepare_folder(out, "sweep.csv", seed))
    )
    common.warn(common.unused_shared(context, idle_sections))
    _warn_of_the_idle(context, points[0], f"on {protocol}", [*idle, *idle_sections])
    drops_own_noise = rack.ideal or (noise == "rack" and "noise" not in points[0].values)
    if drops_own_noise and "error" not in idle:
        _warn_of_the_idle(context, points[0], "where the circuit's own noise is dropped", ["error"])
    _warn_of_the_varied(context, points[0], [*rack.settings])
    with reserving(out / "sweep.csv"), runner, showing_progress("points") as progress:
        progress(0, len(points))
        checked.progress = lambda done, total: progress.note(
            f"{done:,} of {counted(total, 'shot')}"
        )
        rows, has_stalled, warnings = run_sweep(
            runner, subject, points, checked, saved, out, progress
        )
    common.warn(warnings)
    if as_json:
        common.print_json({"format": 1, "seed": saved.seed, "points": rows, "warnings": warnings})
    else:
        written = f"{counted(len(rows), 'point')} of seed {saved.seed}"
        common.say(f"Wrote {written} to {out}: sweep.csv and sweep.png")
    if has_stalled:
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
