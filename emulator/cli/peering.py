"""`conform` and `capture`."""

import sys
from functools import partial
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from emulator.api import conforming
from emulator.cli import common, options
from emulator.common.text import counted
from emulator.runtime.boards.address import is_cudaq
from emulator.runtime.peers.session import ROLES
from emulator.testing.junit import CaseOutcome
from emulator.testing.suites import cases_of, is_bare
from emulator.testing.time_limit import NOT_TRIED

Role = Annotated[str, Argument(help=", ".join([*ROLES, "decoder"]), show_default=False)]
Patterns = list[str] | None


def conform(
    context: typer.Context,
    role: Role,
    file: Annotated[Path | None, Argument(help="A decoder's circuit.", show_default=False)] = None,
    *,
    connect: Annotated[
        str | None,
        Option(
            help="What to test. Also serial:DEVICE, raw:..., cudaq:... or verilog:FILE.",
            metavar="HOST:PORT",
        ),
    ] = None,
    circuit: Annotated[Path | None, Option(help="The same as FILE.", metavar="FILE")] = None,
    decoder: Annotated[
        str | None, Option(help="Test this stream, in place of a peer.", metavar="MODULE:OBJECT")
    ] = None,
    reference: Annotated[
        str | None,
        Option(help="The reference decoder, in place of matching.", metavar="DECODER"),
    ] = None,
    error_ratio: Annotated[
        float, Option(help="Allow this multiple of the reference's logical errors.")
    ] = 2,
    only: Annotated[
        Patterns,
        Option(
            help="Run only these cases: a rule, as P6 or P, or words of a title.", metavar="PATTERN"
        ),
    ] = None,
    skip: Annotated[Patterns, Option(help="Skip the cases that match.", metavar="PATTERN")] = None,
    seed: Annotated[int, Option(help="The seed of the generated cases.")] = 0,
    effort: Annotated[
        int,
        Option(help="Multiplies the generated cases. 0 runs none, and 10 also tries larger sizes."),
    ] = 1,
    timeout: Annotated[float, Option(help="Seconds to wait for each answer.")] = 5,
    time_limit: Annotated[
        float | None,
        Option(
            help="Seconds for all cases: 300, or more with --effort, --timeout or a slow link.",
            show_default=False,
        ),
    ] = None,
    listing: Annotated[bool, Option("--list", help="Name the cases, and run none.")] = False,
    token_file: options.TokenFile = None,
    as_json: options.AsJson = False,
    junit: options.Junit = None,
    report: options.Report = None,
) -> None:
    """Test a peer, a board or a stream for conformance with its specification.

    Example: qecloop conform processor --connect 127.0.0.1:7000
    """
    choose = partial(cases_of, role, is_bare(role, connect), on_cudaq=is_cudaq(connect))
    cases = choose(only or (), skip or (), seed, effort)
    for option, patterns in (("--only", only), ("--skip", skip)):
        idle = [pattern for pattern in patterns or () if not choose([pattern], (), 0, effort)]
        common.warn(f"{option} {pattern} has no effect, as it matches no case" for pattern in idle)
    if role != "decoder":
        idle = ["file", "circuit", "error_ratio", "decoder", "reference"]
        common.warn(common.unused(context, "unless the role is decoder", *idle))
    if listing and cases:
        common.refuse_outputs(context, "with --list, which runs nothing", "junit", "report")
        idle = ["timeout", "time_limit", "token_file", "seed"]
        if not is_cudaq(connect):
            idle.append("connect")
        common.warn(common.unused(context, "with --list", *idle))
        names = [case.name for case in cases]
        return common.print_json({"cases": names}) if as_json else print("\n".join(names))
    if is_bare(role, connect):
        common.warn(common.unused(context, "on the bare link", "token_file"))
    tested = conforming.conform(
        role,
        file or circuit,
        connect=connect,
        decoder=decoder,
        reference=reference,
        only=only or (),
        skip=skip or (),
        seed=seed,
        effort=effort,
        timeout=timeout,
        time_limit=time_limit,
        error_ratio=error_ratio,
        token_file=token_file,
        junit=junit,
        report=report,
        on_case=partial(_show, as_json),
    )
    if as_json:
        common.print_json(tested.to_dict())
    else:
        if tested.not_tried:
            print(f"The suite was cut short, with {counted(tested.not_tried, 'case')} not tried.")
        print(f"{tested.passed} passed, {tested.failed} failed, {tested.skipped} skipped")
    if tested.failed or not tested.passed:
        raise typer.Exit(1)


def _show(as_json: bool, outcome: CaseOutcome) -> None:
    detail = f"rule {outcome.check}: {outcome.text}" if outcome.status == "failed" else outcome.text
    lines = [f"{outcome.status:8}{outcome.name}", *detail.splitlines()]
    if outcome.text != NOT_TRIED:
        print("\n          ".join(lines), file=sys.stderr if as_json else sys.stdout, flush=True)


def capture(
    file: Annotated[Path, Argument(help="A file from --capture.", show_default=False)],
    check: Annotated[bool, Option("--check", help="Check it against the rules.")] = False,
    as_json: options.AsJson = False,
) -> None:
    """List a capture's frames, or check them against the wire specification.

    Example: qecloop capture frames.msgpack --check
    """
    if not check:
        lines = conforming.capture(file).lines()
        if as_json:
            return common.print_json({"frames": list(lines)})
        for line in lines:
            print(line)
        return
    count, violations = conforming.capture(file).check()
    if as_json:
        rows = [{"rule": rule, "text": text} for rule, text in violations]
        common.print_json({"format": 1, "frames": count, "violations": rows})
    else:
        for rule, text in violations[:20]:
            common.say(f"rule {rule}: {text}")
        print(f"{counted(count, 'frame')}, {counted(len(violations), 'violation')}")
    if violations:
        raise typer.Exit(1)
