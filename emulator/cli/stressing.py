"""`stress`."""

import contextlib
import itertools
import secrets
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from emulator.cli import common, options
from emulator.cli.progress import showing_progress
from emulator.common.errors import InputError, whole_number
from emulator.common.files import check_writable
from emulator.common.text import Json, counted, printable_lines
from emulator.config.circuit_rack import check_for_any_program
from emulator.config.load import RackChoice
from emulator.runs.runner import Runner
from emulator.runtime.boards.address import parse_board
from emulator.testing.junit import CaseOutcome, totals, write_junit
from emulator.testing.stress.campaign import campaign
from emulator.testing.stress.draw import draw
from emulator.testing.stress.scenario import Scenario, read_scenarios
from emulator.testing.stress.trial import Trial, read_invariants

Paths = list[Path] | None


def stress(
    *,
    context: typer.Context,
    seed: options.Seed = None,
    scenarios: Annotated[
        int | None, Option(help="How many to draw: 30, or with --file none.", show_default=False)
    ] = None,
    file: Annotated[Paths, Option(help="Your own scenarios, as TOML.", metavar="FILE")] = None,
    program: Annotated[
        Paths, Option(help="Draw scenarios for this QGL program.", metavar="FOLDER")
    ] = None,
    circuit: Annotated[
        Paths, Option(help="Draw scenarios for this Stim circuit.", metavar="FILE")
    ] = None,
    decoder: Annotated[
        str | None, Option(help="Decode those circuits with this stream.", metavar="MODULE:OBJECT")
    ] = None,
    invariants: Annotated[
        Path | None, Option(help="Python with check_* functions.", metavar="FILE")
    ] = None,
    crashes: Annotated[
        float, Option(help="The share of drawn scenarios that crash an actor, on Ray.")
    ] = 0.1,
    rack_options: options.RackOptions,
    as_json: options.Json = False,
    junit: options.Junit = None,
    save: Annotated[Path, options.output(help="Where failures go.", metavar="FOLDER")] = Path(
        "qecloop-failures"
    ),
    where: options.ClusterOptions,
    peers: options.PeerOptions,
) -> None:
    """Run scenarios of faults and crashes, and check every history.

    Example: qecloop stress --seed 1 --scenarios 200 --backend local
    """
    seed = secrets.randbelow(1 << 32) if seed is None else seed
    whole_number(seed, "--seed", 0, (1 << 64) - 1)
    count = (0 if file else 30) if scenarios is None else scenarios
    whole_number(count, "--scenarios", 0 if file else 1, 10**7)
    if not 0 <= crashes <= 1:
        raise InputError(f"--crashes must be a share from 0 to 1, got {crashes}")
    if junit:
        check_writable(junit)
    if save.exists() and not save.is_dir():
        raise InputError(f"--save must be a folder, and {save} is a file")
    rack, backend = rack_options.choice, where.backend
    shared = Scenario(protocol="dec", rack=str(rack.file) if rack.file else None, ideal=rack.ideal)
    shared = shared.but(set=rack.settings).anchored(Path.cwd())
    check_for_any_program(rack)
    bases = [(base, base.build()) for base in _bases(shared, program, circuit, decoder) if count]
    own = [each for path in file or () for each in read_scenarios(path, shared)]
    common.warn(_unused(context, own, count, shared))
    of_circuits = (each for base, job in bases if base.circuit for each in job.warnings)
    common.warn(f"rack {each.text}" for each in of_circuits if each.component == "rack")
    if backend == "local" and (crashing := [each.name for each in own if each.crashes]):
        raise InputError(f"scenario {crashing[0]!r} crashes an actor; drop --backend local")
    external = peers.external
    chance = crashes if backend == "ray" else 0
    drawn = (draw(seed, number, bases, chance, not external) for number in range(count))
    given = {"backend": backend, "address": where.address, "invariants": invariants}
    given |= {
        "racks": str(where.racks) if where.racks > 1 else None,
        "token-file": peers.token_file,
    }
    pairs = [*given.items(), *(("external", each) for each in external or ())]
    flags = [str(part) for key, value in pairs if value for part in (f"--{key}", value)]
    checks = read_invariants(invariants) if invariants else {}
    verdicts: list[CaseOutcome] = []
    failures: list[Json] = []
    with contextlib.ExitStack() as stack:
        runner = stack.enter_context(where.runner(peers.outside()))
        trial = Trial(runner, runner if external else stack.enter_context(Runner("local")), checks)
        progress = stack.enter_context(showing_progress("scenarios"))
        progress(0, len(own) + count)
        trial.activity = progress.note
        try:
            for verdict, failure in campaign(itertools.chain(own, drawn), trial, seed, save, flags):
                verdicts.append(verdict)
                if failure:
                    failures.append(failure)
                    text = f"FAILED {verdict.name}, {verdict.check}: {verdict.text}"
                    print(printable_lines(text), file=sys.stderr)
                progress(len(verdicts), len(own) + count)
        except KeyboardInterrupt as error:
            error.__notes__ = [f"Of seed {seed}, {len(verdicts)} ran and {len(failures)} failed."]
            raise
    common.warn(trial.warnings)
    boards = _stress_boards(external, decoder, [base for base, _ in bases], rack, seed, save)
    for report in (each for each in boards if each["failure"]):
        verdicts.append(
            CaseOutcome("the decoder under rising noise", "failed", "B1", report["failure"]["text"])
        )
    if junit:
        write_junit(junit, f"qecloop stress --seed {seed}", verdicts)
    counts = totals(verdicts)
    if as_json:
        figures = {"scenarios": len(verdicts), "passed": counts["passed"], "failed": len(failures)}
        figures |= {"shots": trial.shots, "restarts": trial.restarts}
        common.print_json(
            {"format": 1, "seed": seed, **figures, "failures": failures, "warnings": trial.warnings}
            | ({"boards": boards} if boards else {})
        )
    else:
        print(
            f"{counted(len(verdicts), 'scenario')} of seed {seed}: {counts['passed']} passed, "
            f"{len(failures)} failed; {counted(trial.shots, 'shot')}, "
            f"{counted(trial.restarts, 'actor')} restarted"
        )
        for report in boards:
            from emulator.testing.boards.stress import describe_board_stress

            common.say("\n".join(["", *describe_board_stress(report)]))
    if counts["failed"]:
        raise typer.Exit(1)


def _stress_boards(
    external: list[str] | None,
    decoder: str | None,
    bases: list[Scenario],
    rack: RackChoice,
    seed: int,
    save: Path,
) -> list[Json]:
    """A board or a stream is also driven by itself, with each circuit."""
    places = [
        each.removeprefix("decoder=") for each in external or () if each.startswith("decoder=")
    ]
    circuits = [Path(base.circuit) for base in bases if base.circuit]
    if not ((places or decoder) and circuits):
        return []
    from emulator.programs.circuits.compiler import CircuitProgram
    from emulator.testing.boards.suite import stress_decoder

    tested = parse_board(places[0], "--external decoder") if places else decoder
    return [stress_decoder(tested, CircuitProgram.of(each), rack, seed, save) for each in circuits]


def _bases(
    shared: Scenario, programs: Paths, circuits: Paths, decoder: str | None
) -> list[Scenario]:
    """What scenarios are drawn for. A circuit may be given as a program too."""
    given = [("circuit" if each.suffix == ".stim" else "program", each) for each in programs or ()]
    given += [("circuit", each) for each in circuits or ()]
    own = [shared.but(protocol=None, **{key: str(path)}) for key, path in given]
    if decoder and not any(each.circuit for each in own):
        raise InputError("--decoder is a circuit's; name one with --circuit FILE")
    own = [each.but(decoder=decoder) if decoder and each.circuit else each for each in own]
    return [base.anchored(Path.cwd()) for base in own or [shared]]


def _unused(
    context: typer.Context, own: list[Scenario], drawn: int, shared: Scenario
) -> Iterator[str]:
    yield from common.unused_shared(context)
    if not drawn:
        yield from common.unused(
            context, "without --scenarios to draw", "program", "circuit", "decoder", "crashes"
        )
        if all(each.seed is not None for each in own):
            yield from common.unused(context, "here, as every scenario has its own seed", "seed")
    elif context.params["backend"] == "local":
        yield from common.unused(context, "with --backend local, which has no actors", "crashes")
    for each in own:
        if shared.rack and each.rack != shared.rack:
            yield f"--rack has no effect on scenario {each.name!r}, which names its own"
        yield from (f"scenario {each.name!r}: {text}" for text in each.idle_keys())
