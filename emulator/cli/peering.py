"""`conform` and `capture`."""

import math
import sys
from collections.abc import Iterable
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from emulator.cli import common, options
from emulator.common.errors import InputError, RunError
from emulator.common.files import check_writable
from emulator.common.text import Json, counted
from emulator.runtime.boards.address import is_board, parse_board
from emulator.runtime.peers.address import parse_address, read_token
from emulator.runtime.peers.session import ROLES
from emulator.testing.captures import check_capture, describe_frame, read_capture
from emulator.testing.conformance.bench import Peer
from emulator.testing.conformance.suite import (
    NOT_TRIED,
    check_choice,
    chosen_cases,
    replay_command,
    run_cases,
    select,
)
from emulator.testing.junit import CaseOutcome, totals, write_junit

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
            help="The peer; or serial:DEVICE[@BAUD], raw:... or verilog:FILE.", metavar="HOST:PORT"
        ),
    ] = None,
    circuit: Annotated[Path | None, Option(help="The same as FILE.", metavar="FILE")] = None,
    decoder: Annotated[
        str | None, Option(help="Test this stream, in place of a peer.", metavar="MODULE:OBJECT")
    ] = None,
    error_ratio: Annotated[
        float, Option(help="A decoder may make so many times the errors of matching.")
    ] = 2,
    only: Annotated[
        Patterns, Option(help="A rule, as P6 or P, or words of a title.", metavar="PATTERN")
    ] = None,
    skip: Annotated[Patterns, Option(help="Leave these out.", metavar="PATTERN")] = None,
    seed: Annotated[int, Option(help="Chooses the generated cases.")] = 0,
    effort: Annotated[
        int, Option(help="Times as many generated cases; 0 runs only the written ones.")
    ] = 1,
    timeout: Annotated[float, Option(help="Seconds to wait for each answer.")] = 5,
    listing: Annotated[bool, Option("--list", help="Name the cases, and run none.")] = False,
    token_file: options.TokenFile = None,
    as_json: options.Json = False,
    junit: options.Junit = None,
) -> None:
    """Test a peer against the wire specification.

    Example: qecloop conform processor --connect 127.0.0.1:7000
    """
    is_bare = role == "decoder" or (role == "engine" and is_board(connect or ""))
    choose = partial(_board_cases if is_bare else select, role)
    cases: list[Any] = choose(only or (), skip or (), seed, effort)
    if not (math.isfinite(timeout) and 0 < timeout <= 86_400):
        raise InputError(f"--timeout must be above 0 and at most 86400, got {timeout}")
    if not cases:
        raise RunError(f"no case is selected; `qecloop conform {role} --list` names them")
    for option, patterns in (("--only", only), ("--skip", skip)):
        idle = [pattern for pattern in patterns or () if not choose([pattern], (), 0, effort)]
        common.warn(f"{option} {pattern} has no effect, as it matches no case" for pattern in idle)
    if role != "decoder":
        common.warn(
            common.unused(
                context, "unless the role is decoder", "file", "circuit", "error_ratio", "decoder"
            )
        )
    if listing:
        idle = ["connect", "timeout", "token_file", "junit", "seed"]
        common.warn(common.unused(context, "with --list", *idle))
        names = [case.name for case in cases]
        return common.print_json({"cases": names}) if as_json else print("\n".join(names))
    if connect and decoder and role == "decoder":
        raise InputError("--connect and --decoder each name what is to be tested; drop one")
    if connect is None and not (decoder and role == "decoder"):
        raise InputError("--connect must say where the peer is, as in 127.0.0.1:7000")
    if junit:
        check_writable(junit)
    if is_bare:
        from emulator.cli.boards import circuit_program
        from emulator.testing.boards.suite import conform_decoder

        common.warn(common.unused(context, "on the bare link", "token_file"))
        tested = connect and parse_board(
            connect if is_board(connect) else f"raw:{connect}", "--connect"
        )
        program = circuit_program(file or circuit) if role == "decoder" else None
        where, running = (
            str(tested or decoder),
            conform_decoder(
                cases,
                tested or decoder,
                program,
                seed=seed,
                effort=effort,
                seconds=timeout,
                error_ratio=error_ratio,
            ),
        )
    else:
        peer = Peer(
            role, parse_address(connect or "", "--connect"), read_token(token_file), timeout
        )
        where, running = (
            str(peer.address),
            run_cases(cases, peer, replay_command(peer, seed, effort, token_file)),
        )
    about = {"role": role, "peer": where, "seed": seed, "effort": effort}
    _report(running, about, as_json, junit)


def _board_cases(
    role: str, only: Iterable[str], skip: Iterable[str], seed: int, effort: int
) -> list[Any]:
    from emulator.testing.boards.suite import CASES

    check_choice(seed, effort)
    return chosen_cases([each for each in CASES if effort or not each.is_generated], only, skip)


def _report(running: Iterable[CaseOutcome], about: Json, as_json: bool, junit: Path | None) -> None:
    verdicts = []
    for verdict in running:
        verdicts.append(verdict)
        detail = f"rule {verdict.check}: " * (verdict.status == "failed") + verdict.text
        lines = [f"{verdict.status:8}{verdict.name}", *detail.splitlines()]
        if verdict.text != NOT_TRIED:
            print(
                "\n          ".join(lines), file=sys.stderr if as_json else sys.stdout, flush=True
            )
    counts = totals(verdicts)
    if junit:
        write_junit(junit, f"qecloop conform {about['role']}", verdicts)
    if as_json:
        rows = [{"rule": row.pop("check"), **row} for row in map(asdict, verdicts)]
        common.print_json({"format": 1, **about, **counts, "cases": rows})
    else:
        print(", ".join(f"{count} {status}" for status, count in counts.items()))
    if counts["failed"] or not counts["passed"]:
        raise typer.Exit(1)


def capture(
    file: Annotated[Path, Argument(help="What --capture wrote.", show_default=False)],
    check: Annotated[bool, Option("--check", help="Check it against the rules.")] = False,
    as_json: options.Json = False,
) -> None:
    """List a capture's frames, or check them against the wire specification."""
    if not check:
        lines = map(describe_frame, read_capture(file))
        if as_json:
            return common.print_json({"frames": list(lines)})
        for line in lines:
            print(line)
        return
    count, violations = check_capture(file)
    if as_json:
        rows = [{"rule": rule, "text": text} for rule, text in violations]
        common.print_json({"format": 1, "frames": count, "violations": rows})
    else:
        for rule, text in violations[:20]:
            common.say(f"rule {rule}: {text}")
        print(f"{counted(count, 'frame')}, {counted(len(violations), 'violation')}")
    if violations:
        raise typer.Exit(1)
