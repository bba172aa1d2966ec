"""`sweep`."""

from typing import Annotated

import typer
from typer import Argument, Option

from emulator.cli import common, options
from emulator.cli.rack import CommandRack
from emulator.cli.subjects import SubjectOptions, warn_of_the_idle
from emulator.common.text import counted
from emulator.studies.sweeps.points import Point, parse_axes
from emulator.studies.sweeps.sweep import SweepRun


def sweep(
    *,
    context: typer.Context,
    protocol: Annotated[
        str,
        Argument(
            help="Stim or OpenQASM files; experiments of `generate`; or protocols, as rec,dec.",
            metavar="WHAT",
            show_default=False,
        ),
    ],
    vary: Annotated[
        list[str],
        Option(
            help="Vary a rack key, or an option such as distance. Repeatable.", metavar="KEY=A,B,C"
        ),
    ],
    out: options.Folder,
    subject: SubjectOptions,
    shots: options.Shots = 3000,
    max_errors: Annotated[
        int | None,
        options.sampling(help="End a circuit's point at this number of logical errors."),
    ] = None,
    seed: options.Seed = None,
    resume: Annotated[
        bool, options.output("--resume", help="Run only the missing points.")
    ] = False,
    rack_options: options.RackOptions,
    as_json: options.AsJson = False,
    report: options.Report = None,
    where: options.ClusterOptions,
    batch: options.Batch = None,
    peers: options.PeerOptions,
) -> None:
    """Run every combination of some settings, and write sweep.csv and sweep.png.

    Example: qecloop sweep rec,dec --vary latency.link_ns=200,1000,4000 --out latency
    """
    choice, runner = rack_options.choice, where.runner(peers.outside())

    def review(planned: SweepRun) -> None:
        warn_of_the_idle(context, planned.subject, planned.points[0].values)
        _warn_of_the_varied(context, planned.points[0], [*choice.settings])

    with CommandRack(context, choice, runner, review=review) as rack:
        swept = rack.sweep(
            protocol,
            vary=parse_axes(vary),
            shots=shots,
            max_errors=max_errors,
            seed=seed,
            batch=batch,
            out=out,
            report=report,
            resume=resume,
            **subject.keywords(context),
        )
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


def _warn_of_the_varied(context: typer.Context, point: Point, settings: list[str]) -> None:
    common.warn(common.unused(context, "here, as --vary sets it", *point.values))
    common.warn(
        f"--set {key} has no effect, as --vary sets it" for key in settings if key in point.values
    )
