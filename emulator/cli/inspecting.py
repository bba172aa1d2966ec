"""`config`, `table` and `disasm`: commands that run no shots."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

from emulator.api import inspecting
from emulator.cli import common, options
from emulator.paper.bitflip.decoders import TABLE_FORMAT, table_lines
from emulator.runs.boards import tables_memory


def config(
    *,
    rack_options: options.RackOptions,
    from_qgl: Annotated[
        Path | None, Option(help="Import the rack from a QGL channel library.", metavar="FILE")
    ] = None,
    qubits: Annotated[
        str | None, Option(help="Import only these qubits.", metavar="NAME,NAME,...")
    ] = None,
    for_circuits: Annotated[
        bool, Option("--circuit", help="Print a circuit's rack, not the paper's.")
    ] = False,
) -> None:
    """Print the effective rack as TOML, which --rack reads back.

    Example: qecloop config --from-qgl library.sqlite > lab.toml
    """
    file, settings, ideal, _ = rack_options.choice
    text = inspecting.config(
        file, settings=settings, ideal=ideal, circuit=for_circuits, from_qgl=from_qgl, qubits=qubits
    )
    sys.stdout.buffer.write(text.encode())  # TOML is always UTF-8


def table(
    *,
    context: Context,
    cycles: options.Cycles = 8,
    decoder: options.Decoder = "matching",
    rack_options: options.RackOptions,
    as_json: options.AsJson = False,
    as_hex: Annotated[
        bool, options.output("--hex", help="Print it for $readmemh, at address 4^cycles.")
    ] = False,
) -> None:
    """Print the lookup table of the paper's decoder. With --json, --decoder reads it back.

    Example: qecloop table --cycles 2
    """
    file, settings, ideal, _ = rack_options.choice
    words = inspecting.table(
        cycles, decoder=decoder, rack=file, settings=settings, ideal=ideal
    ).tobytes()
    if decoder != "likelihood":
        reason = "here, as only the likelihood decoder depends on the rack"
        common.warn(common.unused(context, reason, "rack", "settings", "ideal"))
    if as_json:
        common.print_json({"format": TABLE_FORMAT, "cycles": cycles, "table": list(words)})
        return
    print(tables_memory([words]).rstrip() if as_hex else "\n".join(table_lines(words, cycles)))


def disasm(
    *,
    context: Context,
    file: Annotated[Path, Argument(help="One instrument's .aps2 file.", show_default=False)],
    rack_options: options.RackFileOptions,
) -> None:
    """List a sequence file, with labels, times, frequencies and pulse areas.

    Example: qecloop disasm examples/rabi/Rabi-APS4.aps2
    """
    rack = rack_options.choice
    if not inspecting.line_of(file, rack):
        reason = f"here, as {file.name} does not end in the name of one of the rack's sequencers"
        common.warn(common.unused(context, reason, "rack", "settings"))
    print(inspecting.disasm(file, rack=rack.file, settings=rack.settings))
