"""`graph`, and what `serve` does for a board on the bare link."""

import contextlib
import json
import threading
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from emulator.cli import common, options
from emulator.common.errors import InputError, whole_number
from emulator.common.files import make_folder, write_file
from emulator.common.text import counted
from emulator.config.load import RackChoice
from emulator.decoding import graph as graphs
from emulator.decoding.finding import predictor_for
from emulator.decoding.plan import DEFAULT_DECODER
from emulator.instruments.engines import TableEngine
from emulator.instruments.settings import EngineSettings
from emulator.programs.bitflip.decoders import choose
from emulator.programs.circuits.compiler import CircuitProgram
from emulator.runtime.boards.address import BoardAddress
from emulator.runtime.boards.server import Answerer, BareServer, DecoderAnswerer, EngineAnswerer
from emulator.testing.boards.suite import circuit_job
from emulator.testing.boards.vectors import VectorMaker, write_vectors

GRAPH_FORMAT = 1


def circuit_program(file: Path | None, **shaping: str | None) -> CircuitProgram:
    if file is None:
        raise InputError("a decoder is made for one circuit; name it with --circuit FILE")
    return CircuitProgram.of(file, **shaping)


def graph(
    file: Annotated[Path, Argument(help="A Stim circuit.", show_default=False)],
    *,
    out: options.Folder,
    noise: options.Noise = None,
    vectors: Annotated[int, Option(help="How many shots to write as test vectors.")] = 100,
    seed: Annotated[int, Option(help="Of those shots.")] = 0,
    rack_options: options.RackFileOptions,
) -> None:
    """Write a circuit's decoding graph, its round layout and test vectors, for a board's author.

    Example: qecloop graph memory.stim --out board
    """
    whole_number(vectors, "--vectors", 1, 100_000)
    job = circuit_job(circuit_program(file, noise=noise), rack_options.choice)
    common.warn(f"the rack {text}" for text in job.rack.warnings or ())
    common.warn(f"{each.component} {each.text}" for each in job.warnings)
    maker = VectorMaker(job)
    plan, passes, folder, requests = maker.plan, maker.usual_passes, make_folder(out), []
    for number, request in enumerate(plan.requests):
        edges, is_last = graphs.edges(plan, number, passes), number == len(plan.requests) - 1
        name = "edges.hex" if is_last else f"edges-L{request.observable}.hex"
        write_file(folder / name, graphs.edges_memory(edges))
        rows = [{**each._asdict(), "weight": each.weight} for each in edges]
        rounds = len(plan.round_widths(number, passes))
        requests.append({"observable": request.observable, "rounds": rounds, "edges": rows})
    write_file(folder / "rounds.hex", graphs.rounds_memory(maker.widths))
    described = {
        "format": GRAPH_FORMAT,
        "rounds": maker.widths,
        "passes": passes,
        "requests": requests,
    }
    write_file(folder / "graph.json", json.dumps(described) + "\n")
    write_vectors(maker.sampled(vectors, seed), folder / "vectors")
    if passes:
        common.warn([f"the graph is that of a shot whose waits take {passes} passes"])
    sizes = f"{counted(len(maker.widths), 'round')}, {counted(sum(maker.widths), 'detector')}"
    common.say(f"Wrote the graph of {sizes}, and {counted(vectors, 'test vector')}, to {out}")


def serve_bare(
    role: str,
    board: BoardAddress,
    circuit: Path | None,
    rack: RackChoice,
    shaping: dict[str, str | None],
    log: Callable[[str], None],
) -> None:
    """`shaping` has the decoder's name, and for a circuit its noise and window."""
    answerer: Callable[[], Answerer]
    if role == "engine":
        choice = choose(shaping["decoder"] or "matching", rack.load(), None)
        engine = TableEngine(EngineSettings(engine=0, tables=choice.tables, stream=choice.stream))
        answerer = partial(EngineAnswerer, engine)
    else:
        job = circuit_job(
            circuit_program(
                circuit, **shaping | {"decoder": shaping["decoder"] or DEFAULT_DECODER}
            ),
            rack,
        )
        assert job.circuit
        plan = job.circuit.decoder.plan
        answerer = partial(DecoderAnswerer, plan, predictor_for(plan), threading.Lock())
    with contextlib.suppress(KeyboardInterrupt):
        BareServer(answerer, log).serve(
            board, lambda at: print(f"Serving the {role} on {at}", flush=True)
        )
