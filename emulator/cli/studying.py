"""`paper` and `export`."""

from typing import Annotated

import typer
from typer import Option

from emulator.cli import common, options
from emulator.cli.rack import CommandRack
from emulator.common.text import counted
from emulator.runs.runner import Runner


def paper(
    *,
    context: typer.Context,
    out: options.Folder,
    shots: Annotated[int, Option(help="Shots in each of the five repetitions.")] = 3000,
    seed: options.Seed = None,
    rack_options: options.RackOptions,
    as_json: options.AsJson = False,
    where: options.ClusterOptions,
) -> None:
    """Run the paper's experiments, write its figures and tables, and test its claims.

    Example: qecloop paper --out paper
    """
    common.warn(common.unused_shared(context))
    with CommandRack(context, rack_options.choice, where.runner()) as rack:
        report = rack.paper(shots=shots, seed=seed, out=out)
    if as_json:
        return common.print_json({"format": 1, "seed": report.seed, "claims": report.claims})
    for claim in report.claims:
        print(f"{claim['verdict']:8} {claim['claim']}: {claim['exact'] or claim['sampled']}")
    common.say(f"\nSeed {report.seed}. The figures and tables are in {out / 'index.html'}")


def export(
    *,
    context: typer.Context,
    protocol: options.Protocol,
    out: options.Folder,
    cycles: options.Cycles = 8,
    state: options.State = "111",
    shots: options.Shots = 3000,
    seed: options.Seed = None,
    rack_options: options.RackOptions,
    as_json: options.AsJson = False,
    where: options.BackendOptions,
) -> None:
    """Write a protocol as a Stim circuit, and its shots as detection events.

    Example: qecloop export uncorrected --out stim
    """
    with CommandRack(context, rack_options.choice, Runner(where.backend, where.address)) as rack:
        export = rack.export(protocol, cycles=cycles, state=state, shots=shots, seed=seed, out=out)
    result = export.result
    common.warn(common.unused_shared(context))
    common.warn("{component} {text}".format(**warning) for warning in result.warnings)
    if as_json:
        return common.print_json(result.to_dict())
    completed = counted(result.completed, "completed shot")
    common.say(f"Wrote the circuit and {completed} of seed {result.seed} to {out}")
