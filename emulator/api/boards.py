"""What a board's author needs: a circuit's decoding graph, and our own parts to talk to."""

import contextlib
import json
import threading
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

from emulator.common.errors import InputError, whole_number
from emulator.common.files import PathLike, make_folder, remove_outdated, write_file
from emulator.common.text import nearest
from emulator.config.load import RackChoice
from emulator.decoding import graph as graphs
from emulator.decoding.finding import predictor_for
from emulator.decoding.plan import DEFAULT_DECODER
from emulator.instruments.engines import TableEngine
from emulator.instruments.settings import EngineSettings
from emulator.paper.bitflip.decoders import DEFAULT, choose
from emulator.paper.rack import load_rack
from emulator.runs.boards import check_fits_the_link
from emulator.runtime.boards.server import BareServer, DecoderAnswerer, EngineAnswerer
from emulator.runtime.peers.server import Server
from emulator.runtime.peers.session import ROLES, Session
from emulator.testing.boards.suite import circuit_job, circuit_program, reference_job
from emulator.testing.boards.vectors import Vector, VectorMaker, write_vectors
from protocol.wire.message import EVERY_OBSERVABLE

if TYPE_CHECKING:
    import sinter
    import stim

    from emulator.decoding.stream import StreamDecoder

GRAPH_FORMAT = 1


@dataclass(frozen=True)
class RequestGraph:
    """The graph with which one request is answered.

    Attributes:
        observable: The one that it asks for, or 0xFFFFFFFF for the request that ends the circuit.
        rounds: How many rounds come before it.
        edges: Each has its `detectors`, its `observables` as bits, a `probability` and a `weight`.
            In a hypergraph, an edge may have any number of detectors.
    """

    observable: int
    rounds: int
    edges: list[graphs.Edge]


@dataclass(frozen=True)
class DecodingGraph:
    """What `graph` gives back. It is that of a shot with no event, and with all verdicts 0.

    Attributes:
        rounds: The count of detectors in each round.
        passes: The passes of each wait.
        requests: The graph of each request, in order.
        vectors: Sampled shots, each with its `events` and with the decoder's answers as `requests`.
        warnings: What may make the graph misleading.
        has_hyperedges: Whether the faults are whole, and not split into the edges of matching.
    """

    rounds: list[int]
    passes: list[int]
    requests: list[RequestGraph]
    vectors: list[Vector]
    warnings: list[str]
    has_hyperedges: bool = False

    def write(self, out: PathLike) -> None:
        """Writes graph.json, the files for `$readmemh` and the test vectors into a folder."""
        folder, requests = make_folder(out), []
        stem = "hyperedges" if self.has_hyperedges else "edges"
        memory = graphs.hyperedges_memory if self.has_hyperedges else graphs.edges_memory
        remove_outdated(folder, r"(hyper)?edges(-L\d+)?\.hex", written=())
        for request in self.requests:
            ending = "" if request.observable == EVERY_OBSERVABLE else f"-L{request.observable}"
            write_file(folder / f"{stem}{ending}.hex", memory(request.edges))
            edges = [edge._asdict() | {"weight": edge.weight} for edge in request.edges]
            requests.append(vars(request) | {"edges": edges})
        write_file(folder / "rounds.hex", graphs.rounds_memory(self.rounds))
        described = {"format": GRAPH_FORMAT, "rounds": self.rounds, "passes": self.passes}
        if self.has_hyperedges:
            described["hyperedges"] = True
        write_file(folder / "graph.json", json.dumps(described | {"requests": requests}) + "\n")
        write_vectors(self.vectors, folder / "vectors")


def graph(
    circuit: "stim.Circuit | PathLike",
    *,
    decoder: "str | StreamDecoder | sinter.Decoder | None" = None,
    noise: str | None = None,
    prior: "PathLike | stim.Circuit | stim.DetectorErrorModel | None" = None,
    vectors: int = 100,
    seed: int = 0,
    rack: PathLike | None = None,
    settings: Mapping[str, Any] | None = None,
) -> DecodingGraph:
    """Returns a circuit's decoding graph, its rounds and test vectors, as `qecloop graph` does.

    Args:
        decoder: The decoder that answers the test vectors. For any but matching, the graph has
            hyperedges. The default is matching, or "none" if matching cannot decode the circuit.
            With "none", the answers are the true flips.
        noise: "circuit" or "rack", as for `Rack.circuit`.
        prior: The noise that the graph is to have, as for `Rack.circuit`.
        vectors: How many shots to sample as test vectors.
        seed: The seed of those shots.
        rack: A rack file. It and `settings` are as for `Rack`.
    """
    whole_number(vectors, "--vectors", 1, 100_000)
    program = circuit_program(circuit, noise=noise, prior=prior)
    job = reference_job(program, RackChoice(rack).changed(settings), decoder)
    maker = VectorMaker(job)
    plan, passes = maker.plan, maker.usual_passes
    check_fits_the_link(plan)
    requests = [
        RequestGraph(request.observable, len(plan.round_widths(n, passes)), maker.edges(n, passes))
        for n, request in enumerate(plan.requests)
    ]
    warnings = [f"the rack {text}" for text in job.rack.warnings or ()]
    warnings += [f"{warning.component} {warning.text}" for warning in job.warnings]
    if passes:
        warnings.append(f"the graph is that of a shot whose waits take {passes} passes")
    if decoder is None and not maker.has_reference:
        warnings.append(
            "matching cannot decode the circuit, so the graph has hyperedges, and the vectors' "
            "answers are the true flips; for a decoder's answers, name it with --decoder"
        )
    shots = maker.sampled(vectors, seed)
    return DecodingGraph(maker.widths, passes, requests, shots, warnings, not maker.is_matching)


def bare_server(
    role: str,
    circuit: "stim.Circuit | PathLike | None",
    rack: RackChoice,
    log: Callable[[str], None],
    decoder: object,
    **shaping: object,
) -> BareServer:
    """`shaping` has a circuit's noise, window and prior."""
    if role == "engine":
        choice = choose(str(decoder or DEFAULT), load_rack(*rack), None)
        engine = TableEngine(EngineSettings(engine=0, tables=choice.tables, stream=choice.stream))
        return BareServer(partial(EngineAnswerer, engine), log)
    program = circuit_program(circuit, decoder=decoder or DEFAULT_DECODER, **shaping)
    parts = circuit_job(program, rack).circuit
    assert parts
    predictor = predictor_for(parts.decoder.plan, None, parts.own_decoder, is_served=True)
    return BareServer(
        partial(DecoderAnswerer, parts.decoder.plan, predictor, threading.Lock()), log
    )


@contextlib.contextmanager
def serve(
    role: str,
    circuit: "stim.Circuit | PathLike | None" = None,
    *,
    bare: bool = False,
    decoder: "str | StreamDecoder | sinter.Decoder | None" = None,
    noise: str | None = None,
    window: tuple[int, int] | str | None = None,
    prior: "PathLike | stim.Circuit | stim.DetectorErrorModel | None" = None,
    rack: PathLike | None = None,
    settings: Mapping[str, Any] | None = None,
) -> Iterator[str]:
    """Serves one of our parts on a free loopback port while a `with` block runs.

    It gives the address, as `external` and `conform` take it. `qecloop serve` does the same on any
    address, and `EthernetRack` serves the whole rack.

    Args:
        role: processor, sequencer, receiver, engine or decoder.
        circuit: For a decoder, the circuit that it decodes.
        bare: Whether an engine speaks the bare link. A decoder always does.
        decoder: On the bare link, what decodes. It and the next three are as for a run.
        rack: On the bare link, a rack file. It and `settings` are as for `Rack`.
    """
    if role not in (*ROLES, "decoder"):
        raise InputError(f"{role!r} is no role; {nearest(role, [*ROLES, 'decoder'])}")
    if role == "decoder" or (bare and role == "engine"):
        choice = RackChoice(rack).changed(settings)
        server = bare_server(
            role, circuit, choice, lambda _: None, decoder, noise=noise, window=window, prior=prior
        )
        with server.in_thread() as board:
            yield str(board)
    elif any((circuit, bare, decoder, noise, window, prior, rack, settings)):
        raise InputError(f"the {role} gets its settings from each run; give it only its role")
    else:
        with Server(lambda: Session(role, "")).in_thread() as address:
            yield str(address)
