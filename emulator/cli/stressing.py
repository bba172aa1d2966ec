"""`stress`."""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from emulator.cli import common, options
from emulator.cli.rack import CommandRack
from emulator.common.text import counted, printable_lines
from emulator.reports.board_stress import describe_board_stress
from emulator.testing.junit import CaseOutcome
from emulator.testing.stress.session import StressSession

Paths = list[Path] | None


def stress(
    *,
    context: typer.Context,
    seed: options.Seed = None,
    scenarios: Annotated[
        int | None,
        Option(help="Scenarios to draw. The default is 30, or 0 with --file.", show_default=False),
    ] = None,
    file: Annotated[Paths, Option(help="Your own scenarios, as TOML.", metavar="FILE")] = None,
    program: Annotated[
        Paths, Option(help="Draw scenarios for this QGL program.", metavar="FOLDER")
    ] = None,
    circuit: Annotated[
        Paths, Option(help="Draw scenarios for this Stim or OpenQASM file.", metavar="FILE")
    ] = None,
    decoder: Annotated[
        str | None, Option(help="The decoder for --circuit.", metavar="NAME")
    ] = None,
    invariants: Annotated[
        Path | None, Option(help="A Python file with check_* functions.", metavar="FILE")
    ] = None,
    crashes: Annotated[
        float,
        Option(help="The fraction of drawn scenarios that crash an actor, on Ray.", metavar="P"),
    ] = 0.1,
    time_limit: Annotated[
        float | None,
        Option(
            help="Seconds for all failing scenarios, and again for rising noise (300).",
            show_default=False,
        ),
    ] = None,
    rack_options: options.RackOptions,
    as_json: options.AsJson = False,
    junit: options.Junit = None,
    report: options.Report = None,
    save: Annotated[
        Path, options.output(help="Save failing scenarios here.", metavar="FOLDER")
    ] = Path("qecloop-failures"),
    where: options.ClusterOptions,
    peers: options.PeerOptions,
) -> None:
    """Run scenarios of link faults and crashes, and check every history.

    Example: qecloop stress --seed 1 --scenarios 200 --backend local
    """
    warned: list[str] = []

    def review(session: StressSession) -> None:
        warned.extend([*_unused(context, session), *session.warnings])
        common.warn(warned)

    runner = where.runner(peers.outside())
    with CommandRack(context, rack_options.choice, runner, review=review) as rack:
        tested = rack.stress(
            circuit,
            program=program,
            files=file or (),
            scenarios=scenarios,
            seed=seed,
            decoder=decoder,
            invariants=invariants,
            crashes=crashes,
            time_limit=time_limit,
            junit=junit,
            report=report,
            save=save,
            on_failure=_tell_of_failure,
        )
    common.warn(text for text in tested.warnings if text not in warned)
    if as_json:
        common.print_json(tested.to_dict())
    else:
        print(
            f"{counted(len(tested.outcomes), 'scenario')} of seed {tested.seed}: {tested.passed} "
            f"passed, {tested.failed} failed; {counted(tested.shots, 'shot')}, "
            f"{counted(tested.restarts, 'actor')} restarted"
        )
        for board in tested.boards:
            common.say("\n".join(["", *describe_board_stress(board)]))
    if tested.failed:
        raise typer.Exit(1)


def _tell_of_failure(outcome: CaseOutcome) -> None:
    print(
        printable_lines(f"FAILED {outcome.name}, {outcome.check}: {outcome.text}"), file=sys.stderr
    )


def _unused(context: typer.Context, session: StressSession) -> Iterator[str]:
    yield from common.unused_shared(context)
    if not session.drawn:
        yield from common.unused(
            context, "without --scenarios to draw", "program", "circuit", "decoder", "crashes"
        )
        if all(scenario.seed is not None for scenario in session.written):
            yield from common.unused(context, "here, as every scenario has its own seed", "seed")
    elif context.params["backend"] == "local":
        yield from common.unused(context, "with --backend local, which has no actors", "crashes")
