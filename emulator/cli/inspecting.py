"""`config`, `table` and `disasm`: commands that run no shots."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from emulator.cli import common as c
from emulator.config.load import load_rack, parse_settings, to_toml
from emulator.decoders.choice import TABLE_FORMAT, choose
from emulator.errors import InputError, whole_number
from emulator.experiments.compiled import read_sequence
from emulator.instruments.engines import MAX_TABLE_CYCLES
from emulator.reports.listing import listing
from protocol.errors import ProtocolError


def config(rack: c.RackPath = None, settings: c.Settings = None, ideal: c.Ideal = False) -> None:
    """Print the effective rack as TOML, which --rack reads back."""
    print(to_toml(load_rack(rack, parse_settings(settings or ()), ideal)), end="")


def table(
    cycles: c.Cycles = 8,
    decoder: c.Decoder = "matching",
    rack: c.RackPath = None,
    settings: c.Settings = None,
    ideal: c.Ideal = False,
    as_json: c.Json = False,
) -> None:
    """Print a decoder's table. With --json it is a file for --decoder."""
    whole_number(cycles, "--cycles, for a table,", 1, MAX_TABLE_CYCLES)
    (words,) = choose(
        decoder, load_rack(rack, parse_settings(settings or ()), ideal), cycles
    ).tables
    if as_json:
        c.print_json({"format": TABLE_FORMAT, "cycles": cycles, "table": list(words)})
        return
    print("syndrome word; At and Ab by cycle, first to last; correction word; qubits to flip")
    for syndrome, word in enumerate(words):
        bits = f"{syndrome:0{2 * cycles}b}"[::-1]
        flips = " ".join(f"D{n + 1}" for n in range(3) if word & 4 >> n)
        print(f"{syndrome:5}  {bits[0::2]}  {bits[1::2]}  {word}  {flips}".rstrip())


def disasm(
    file: Annotated[Path, Argument(help="One instrument's .aps2 file.", show_default=False)],
    rack: c.RackPath = None,
    settings: c.Settings = None,
) -> None:
    """List a sequence file, with labels, times, frequencies and pulse areas."""
    lines = load_rack(rack, parse_settings(settings or ())).sequencers
    names = [name for name in lines if file.stem.endswith(f"-{name}")]
    try:
        text = "\n".join(
            listing(read_sequence(file), lines[max(names, key=len)] if names else None)
        )
    except ProtocolError as error:
        raise InputError(f"{file}: {error}") from None
    print(text)
