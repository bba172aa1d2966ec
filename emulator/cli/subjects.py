"""The options that say what `sweep` and `budget` study."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Annotated, Any

import typer
from typer import Option

from emulator.cli import common, options
from emulator.programs.circuits.experiments import (
    DEFAULT_PATCHES,
    DEFAULT_STEPS,
    EXPERIMENTS,
    WITH_STEPS,
)
from emulator.studies.sweeps.circuit_sweep import EXPERIMENT_KEYS
from emulator.studies.sweeps.sweep import SweepChoice

_FOR_CIRCUITS = (
    *EXPERIMENT_KEYS,
    "noise",
    "window",
    "prior",
    "postselect",
    "max_errors",
    "strong_decoder",
)


@dataclass
class SubjectOptions:
    """Those of `run`, `generate` and `circuit` that shape a program."""

    cycles: options.Cycles = 8
    state: Annotated[
        str,
        Option(
            help="A protocol's prepared states, as 000,111. lattice-surgery takes those of "
            "`generate`, with its default.",
            metavar="BITS",
        ),
    ] = "111"
    decoder: Annotated[
        str,
        options.decoding(
            help="The decoder, as for `run` or `circuit`.", metavar="NAME", show_default=False
        ),
    ] = "matching"
    strong_decoder: options.StrongDecoder = None
    code: options.Code = "surface"
    distance: options.Distance = 3
    rounds: options.Rounds = None
    steps: options.Steps = DEFAULT_STEPS
    error: options.Error = 0.001
    patches: options.Patches = DEFAULT_PATCHES
    noise: options.Noise = None
    window: options.Window = None
    prior: options.Prior = None
    postselect: options.Postselect = "tagged"

    def keywords(self, context: typer.Context) -> dict[str, Any]:
        """Returns them as `Rack.sweep` and `Rack.budget` take them."""
        decoder = self.decoder if common.was_given(context, "decoder") else None
        return vars(self) | {"decoder": decoder}


def warn_of_the_idle(context: typer.Context, choice: SweepChoice, varied: Collection[str]) -> None:
    """Warns of the options, and of the keys among `varied`, that can change no shot."""

    def warn(reason: str, idle: list[str]) -> None:
        common.warn(common.unused(context, reason, *idle))
        keys = (key for key in varied if key in idle or key.partition(".")[0] in idle)
        common.warn(f"--vary {key} has no effect {reason}" for key in keys)

    names, idle, sections = {*choice.names}, [*_FOR_CIRCUITS], [*common.IDLE_FOR_PULSES]
    if choice.has_circuits:
        idle, sections = ["cycles"], [*common.IDLE_FOR_CIRCUITS]
        if "lattice-surgery" not in names:
            idle.append("state")
        idle += EXPERIMENT_KEYS if names.isdisjoint(EXPERIMENTS) else ()
        if names.isdisjoint(WITH_STEPS):
            idle.append("steps")
        if "machine" not in names and "patches" not in idle:
            idle.append("patches")
    common.warn(common.unused_shared(context, sections))
    warn(f"on {','.join(choice.names)}", [*idle, *sections])
    drops_own_noise = choice.rack.ideal or (choice.noise == "rack" and "noise" not in varied)
    if drops_own_noise and "error" not in idle:
        warn("where the circuit's own noise is dropped", ["error"])
