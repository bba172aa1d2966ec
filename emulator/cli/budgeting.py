"""`budget`."""

import textwrap
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from emulator.cli import common, options
from emulator.cli.rack import CommandRack
from emulator.cli.subjects import SubjectOptions, warn_of_the_idle
from emulator.studies.budgets.campaign import (
    DEFAULT_PRECISION,
    DEFAULT_SHOTS,
    BudgetRun,
)


def budget(
    *,
    context: typer.Context,
    what: Annotated[
        str,
        Argument(help="A Stim or OpenQASM file, an experiment or a protocol.", show_default=False),
    ],
    find: Annotated[
        list[str], Option(help="A decoder or link key to search. Repeatable.", metavar="KEY")
    ],
    error_ratio: Annotated[
        float | None,
        Option(
            help="Allow R times the error rate at the key's best value. The default is 2.",
            metavar="R",
        ),
    ] = None,
    max_error_rate: Annotated[
        float | None, Option(help="Allow this error rate instead.", metavar="RATE")
    ] = None,
    max_duration_ns: Annotated[
        float | None, Option(help="Also limit a shot's mean duration.", metavar="NS")
    ] = None,
    subject: SubjectOptions,
    shots: Annotated[int, options.sampling(help="The most shots per value.")] = DEFAULT_SHOTS,
    precision: Annotated[
        float,
        options.sampling(help="Stop at this relative precision.", metavar="FRACTION"),
    ] = DEFAULT_PRECISION,
    seed: options.Seed = None,
    out: Annotated[
        Path | None, options.output(help="Save budget.json and budget.png here.", metavar="FOLDER")
    ] = None,
    resume: Annotated[
        bool, options.output("--resume", help="Complete the stopped search in --out.")
    ] = False,
    as_json: options.AsJson = False,
    report: options.Report = None,
    rack_options: options.RackOptions,
    where: options.ClusterOptions,
    batch: options.Batch = None,
    peers: options.PeerOptions,
) -> None:
    """Find the worst latency, rate or loss that the decoder or a link may have.

    Example: qecloop budget feed-forward --find decoder.job_ns --error-ratio 2 --out budget
    """

    def review(planned: BudgetRun) -> None:
        warn_of_the_idle(context, planned.subject, ())

    runner = where.runner(peers.outside())
    with CommandRack(context, rack_options.choice, runner, review=review) as rack:
        made = rack.budget(
            what,
            find=find,
            error_ratio=error_ratio,
            max_error_rate=max_error_rate,
            max_duration_ns=max_duration_ns,
            shots=shots,
            precision=precision,
            seed=seed,
            batch=batch,
            out=out,
            report=report,
            resume=resume,
            **subject.keywords(context),
        )
    common.warn(made.warnings)
    if as_json:
        return common.print_json(made.to_dict())
    for found in made.budgets.values():
        common.say(textwrap.fill(found.sentence, 100, subsequent_indent="  "))
    written = f"; wrote budget.json and budget.png to {out}" if out else ""
    common.say(f"{made.shots:,} shots of seed {made.seed}{written}")
