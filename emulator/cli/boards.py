"""`graph`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from emulator.api import boards
from emulator.cli import common, options
from emulator.common.text import counted


def graph(
    file: Annotated[Path, Argument(help="A Stim or OpenQASM file.", show_default=False)],
    *,
    out: options.Folder,
    decoder: Annotated[
        str | None,
        Option(help="The test vectors' decoder. Any but matching gets hyperedges.", metavar="NAME"),
    ] = None,
    noise: options.Noise = None,
    prior: options.Prior = None,
    vectors: Annotated[int, Option(help="How many shots to write as test vectors.")] = 100,
    seed: Annotated[int, Option(help="The seed of the test vectors.")] = 0,
    rack_options: options.RackFileOptions,
) -> None:
    """Write a circuit's decoding graph, its round layout and test vectors, for a board's author.

    Example: qecloop graph memory.stim --out board
    """
    file_of_rack, settings, *_ = rack_options.choice
    made = boards.graph(
        file,
        decoder=decoder,
        noise=noise,
        prior=prior,
        vectors=vectors,
        seed=seed,
        rack=file_of_rack,
        settings=settings,
    )
    made.write(out)
    common.warn(made.warnings)
    sizes = f"{counted(len(made.rounds), 'round')}, {counted(sum(made.rounds), 'detector')}"
    kind = "hypergraph" if made.has_hyperedges else "graph"
    written = counted(len(made.vectors), "test vector")
    common.say(f"Wrote the {kind} of {sizes}, and {written}, to {out}")
