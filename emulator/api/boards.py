"""What a board's author needs: a circuit's decoding graph, and test vectors."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import TYPE_CHECKING, Any

from emulator.common.arguments import whole_number
from emulator.common.files import PathLike, make_folder, remove_outdated, write_file
from emulator.config.load import RackChoice
from emulator.decoding import graph as graphs
from emulator.decoding.plan import DEFAULT_DECODER
from emulator.runs.boards import check_fits_one_word
from emulator.testing.boards.suite import circuit_program, reference_job
from emulator.testing.boards.vectors import Vector, VectorMaker, write_vectors
from protocol.bare import is_numbered
from protocol.wire.message import NUMBERED

if TYPE_CHECKING:
    import sinter
    import stim

    from emulator.decoding.stream import StreamDecoder

GRAPH_FORMAT = 1
_MOST_PATHS = 32  # whose graphs are written


@dataclass(frozen=True)
class RequestGraph:
    """The graph with which one request is answered.

    Attributes:
        observable: The one that it asks for, or 0xFFFFFFFF for the request that ends the circuit.
            If a board is told the path, this is 0x80000000 plus the request's number.
        rounds: How many rounds come before it.
        edges: Each has its `detectors`, its `observables` as bits, a `probability` and a `weight`.
            In a hypergraph, an edge may have any number of detectors.
        widths: The count of detectors in each of its rounds.
        where: Pairs of a node of the program's `logic` and a value. The graph is for the shots in
            which each of these nodes has its value.

    ```py
    last = qecloop.graph(qecloop.generate("memory"), vectors=1).requests[-1]
    assert last.observable == 0xFFFFFFFF and last.rounds == 3
    ```
    """

    observable: int
    rounds: int
    edges: list[graphs.Edge]
    widths: list[int] = field(default_factory=list)
    where: list[tuple[int, int]] = field(default_factory=list)


@dataclass(frozen=True)
class DecodingGraph:
    """What `graph` gives back. It is that of a shot with no event, on the path that most take.

    Attributes:
        rounds: The count of detectors in each round.
        passes: The passes of each wait and block.
        requests: The graph of each request, in order.
        vectors: Sampled shots, each with its `events` and with the decoder's answers as `requests`.
        warnings: What may make the graph misleading.
        has_hyperedges: Whether the faults are whole, and not split into the edges of matching.
        other_requests: The graphs that the requests have on other paths.
        logic: The program's nodes from 2 on, if a board is told the path. Each is a variable, and
            the nodes that follow if that is 0 and if it is 1.

    ```py
    graph = qecloop.graph(qecloop.generate("memory"), vectors=1)
    assert graph.rounds == [4, 8, 12]
    graph.write("board")
    ```
    """

    rounds: list[int]
    passes: list[int]
    requests: list[RequestGraph]
    vectors: list[Vector]
    warnings: list[str]
    has_hyperedges: bool = False
    other_requests: list[RequestGraph] = field(default_factory=list)
    logic: list[tuple[int, int, int]] | None = None

    def write(self, out: PathLike) -> None:
        """Writes graph.json, the files for `$readmemh` and the test vectors into a folder."""
        folder = make_folder(out)
        stem = "hyperedges" if self.has_hyperedges else "edges"
        memory = graphs.hyperedges_memory if self.has_hyperedges else graphs.edges_memory
        remove_outdated(folder, r"(hyper)?edges(-[LRP]\d+)?\.hex", written=())
        for request in self.requests:
            ending = "" if request is self.requests[-1] else _file_ending(request.observable)
            write_file(folder / f"{stem}{ending}.hex", memory(request.edges))
        for place, request in enumerate(self.other_requests):
            write_file(folder / f"{stem}-P{place}.hex", memory(request.edges))
        write_file(folder / "rounds.hex", graphs.rounds_memory(self.rounds))
        described: dict[str, Any] = {
            "format": GRAPH_FORMAT,
            "rounds": self.rounds,
            "passes": self.passes,
        }
        if self.has_hyperedges:
            described["hyperedges"] = True
        described["requests"] = [*map(self._described, self.requests)]
        if self.logic is not None:
            others = [*map(self._described, self.other_requests)]
            described |= {"logic": self.logic, "other_requests": others}
        write_file(folder / "graph.json", json.dumps(described) + "\n")
        write_vectors(self.vectors, folder / "vectors")

    def _described(self, request: RequestGraph) -> dict[str, Any]:
        edges = [edge._asdict() | {"weight": edge.weight} for edge in request.edges]
        described = {"observable": request.observable, "rounds": request.rounds, "edges": edges}
        if self.logic is None:
            return described
        return described | {"widths": request.widths, "where": request.where}


def _file_ending(data: int) -> str:
    return f"-R{data - NUMBERED}" if is_numbered(data) else f"-L{data}"


def _request_graphs(maker: VectorMaker, paths: list[frozenset[int]]) -> Iterator[RequestGraph]:
    """Yields the graph of each request on each path, but only once for paths that share it."""
    plan, seen = maker.plan, set[object]()
    for true_variables in paths:
        passes = maker.passes_on(true_variables)
        for asking in maker.requests(passes, true_variables):
            nodes = maker.paths.nodes(asking.number) if maker.bare.needs_path else []
            where = [(node, int(plan.logic.holds(node, true_variables))) for node in nodes]
            if (key := (asking.observable, *where)) not in seen:
                seen.add(key)
                widths = plan.round_widths(asking.number, passes)
                edges = maker.edges(asking, passes, true_variables)
                yield RequestGraph(asking.observable, len(widths), edges, widths, where)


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

    ```py
    graph = qecloop.graph(qecloop.generate("memory"), vectors=10)
    assert len(graph.vectors) == 10
    ```
    """
    whole_number(vectors, "--vectors", 1, 100_000)
    program = circuit_program(circuit, noise=noise, prior=prior)
    job = reference_job(program, RackChoice(rack).changed(settings), decoder)
    if job.circuit and job.circuit.plan.decoder == DEFAULT_DECODER:
        job = replace(job, own_decoder=graphs.GraphMatching())
    maker = VectorMaker(job)
    plan, passes = maker.plan, maker.usual_passes
    check_fits_one_word(plan)
    usual = maker.usual_ones
    others = [*islice(maker.paths.around(usual), _MOST_PATHS)] if maker.bare.needs_path else []
    requests = [*_request_graphs(maker, [usual, *others[: _MOST_PATHS - 1]])]
    on_usual_path = len(maker.requests(passes, usual))
    warnings = [f"the rack {text}" for text in job.rack.warnings or ()]
    warnings += [f"{warning.component} {warning.text}" for warning in job.warnings]
    if lengths := [passes[wait] for wait in maker.waits]:
        warnings.append(f"the graph is that of a shot whose waits take {lengths} passes")
    if others:
        warnings.append(
            "the graph depends on each shot's path, so a board must follow rules B9 and B10; "
            "graph.json has the graphs of other paths in other_requests"
        )
    if len(others) == _MOST_PATHS:
        warnings.append(f"the circuit has more paths than the {_MOST_PATHS} that have graphs here")
    if decoder is None and not maker.has_reference:
        warnings.append(
            "matching cannot decode the circuit, so the graph has hyperedges, and the vectors' "
            "answers are the true flips; for a decoder's answers, name it with --decoder"
        )
    shots = maker.sampled(vectors, seed)
    return DecodingGraph(
        requests[on_usual_path - 1].widths,
        passes,
        requests[:on_usual_path],
        shots,
        warnings,
        not maker.is_matching,
        requests[on_usual_path:],
        plan.decisions if maker.bare.tells_path else None,
    )
