"""`run` and `play`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from emulator.cli import common, options
from emulator.cli.rack import CommandRack, refuse_outputs_of_a_run
from emulator.config.load import RackChoice
from emulator.paper.bitflip import protocols

_IDLE_IN_PLAY = ("ethernet", "timing.cnot", "timing.readout", "timing.rec", "timing.dec")


def run(
    context: typer.Context,
    protocol: options.Protocol,
    *,
    cycles: options.Cycles = 8,
    state: options.State = "111",
    decoder: options.Decoder = "matching",
    flip: Annotated[
        list[str] | None,
        Option(help="Inject an X before that cycle. Repeatable.", metavar="QUBIT@CYCLE"),
    ] = None,
    shared: options.RunOptions,
    emit: options.Emit = None,
) -> None:
    """Run one of the paper's protocols.

    Example: qecloop run dec --cycles 8 --shots 3000
    """
    flips = flip or ()
    with CommandRack(context, shared.choice, shared.runner_with_peers()) as rack:
        if emit:
            refuse_outputs_of_a_run(context)
            program = protocols.experiment(protocol, cycles, state, flips, decoder)
            _warn_of_what_emit_leaves_out(context, program, shared)
            rack.emit(protocol, emit, cycles=cycles, state=state, flips=flips, decoder=decoder)
            return
        rack.run(
            protocol, cycles=cycles, state=state, flips=flips, decoder=decoder, **shared.keywords
        )


def _warn_of_what_emit_leaves_out(
    context: typer.Context, program: protocols.ProtocolProgram, shared: options.RunOptions
) -> None:
    if program.protocol != "rec":
        common.warn(common.unused(context, "with --emit; give it to `qecloop play`", "decoder"))
    if not (shared.rack or shared.settings):
        return
    if program.compile(shared.choice).programs == program.compile(RackChoice()).programs:
        reason = "on the programs that --emit writes"
        common.warn(common.unused(context, reason, "rack", "settings"))


def play(
    context: typer.Context,
    program: Annotated[Path, Argument(help="QGL's folder, or its meta file.", show_default=False)],
    *,
    decoder: options.Decoder = "matching",
    strong_decoder: options.StrongDecoder = None,
    shared: options.RunOptions,
    plot: Annotated[
        Path | None, options.output(help="Draw the results as .png, .svg or .pdf.", metavar="FILE")
    ] = None,
) -> None:
    """Run a program that QGL compiled, unchanged.

    Example: qecloop play examples/rabi --plot rabi.png
    """
    runner = shared.runner_with_peers()
    with CommandRack(context, shared.choice, runner, idle_sections=_IDLE_IN_PLAY) as rack:
        rack.play(
            program, decoder=decoder, strong_decoder=strong_decoder, plot=plot, **shared.keywords
        )
