"""A matching decoder on the bare link, for a circuit with no wait. It shares no code with qecloop.

qecloop graph memory.stim --out board
python board.py board/graph.json 7000
qecloop circuit memory.stim --external decoder=raw:127.0.0.1:7000
"""

import contextlib
import itertools
import json
import socket
import struct
import sys
from pathlib import Path

import numpy as np
import pymatching

SHOT, EVENTS, ROUND, REQUEST, SPENT = range(0xD0, 0xD5)
ROUND_NS, REQUEST_NS = 200, 500  # the times of the hardware that this stands for


def load(path: str) -> tuple[pymatching.Matching, list[int]]:
    """The graph of the last request, and each round's first detector."""
    graph, matching = json.loads(Path(path).read_text()), pymatching.Matching()
    for edge in graph["requests"][-1]["edges"]:
        flipped = {k for k in range(32) if edge["observables"] >> k & 1}
        add = matching.add_edge if len(edge["detectors"]) == 2 else matching.add_boundary_edge
        add(*edge["detectors"], fault_ids=flipped, weight=edge["weight"])
    return matching, [0, *itertools.accumulate(graph["rounds"])]


def converse(link: socket.socket, matching: pymatching.Matching, firsts: list[int]) -> None:
    link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    stream, events, rounds = link.makefile("rb"), 0, 0
    while len(message := stream.read(8)) == 8:
        address, data = struct.unpack(">II", message)
        kind, index = divmod(address, 1 << 24)
        if kind == SHOT:
            events, rounds = 0, 0
        elif kind == EVENTS:
            events |= data << (firsts[rounds] + 32 * index)
        elif kind == ROUND:
            rounds += 1
            link.sendall(struct.pack(">II", address, ROUND_NS))
        elif kind == REQUEST:
            raw = np.frombuffer(events.to_bytes(firsts[-1] // 8 + 1, "little"), np.uint8)
            flips = matching.decode(np.unpackbits(raw, count=matching.num_nodes, bitorder="little"))
            word = sum(int(flip) << k for k, flip in enumerate(flips))
            link.sendall(struct.pack(">IIII", SPENT << 24, REQUEST_NS, address, word))


def serve(listener: socket.socket, path: str) -> None:
    matching, firsts = load(path)
    while True:
        with listener.accept()[0] as link, contextlib.suppress(OSError):
            converse(link, matching, firsts)


if __name__ == "__main__":
    with socket.create_server(("127.0.0.1", int(sys.argv[2]))) as server:
        print(f"Serving the decoder on raw:127.0.0.1:{server.getsockname()[1]}", flush=True)
        serve(server, sys.argv[1])
