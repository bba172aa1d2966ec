"""Boards that keep too little of a number, or too much of a shot that was broken off."""

import contextlib
import socket
import struct
import threading
from functools import cache

import numpy as np
import pymatching
import pytest
import stim

import qecloop
from tests.programs.circuits.support import generated

SHOT, EVENTS, ROUND, REQUEST = range(0xD0, 0xD4)
# A repetition code that idles while it waits for L0, and is then read out as L1.
ROUND_TEXT = """
X_ERROR(0.01) 0 1 2
MPP(0.01) Z0*Z1 Z1*Z2
DETECTOR rec[-1] rec[-3]
DETECTOR rec[-2] rec[-4]
TICK
"""
WAITING = stim.Circuit(
    "X_ERROR(0.01) 3\nM 3 4\nDETECTOR rec[-2]\nOBSERVABLE_INCLUDE(0) rec[-2]\n"
    f"MPP Z0*Z1 Z1*Z2\nTICK\nREPEAT[until=L0] 1 {{{ROUND_TEXT}}}\nX_ERROR(0.01) 0 1 2\nM 0 1 2\n"
    "DETECTOR rec[-1] rec[-2] rec[-4]\nDETECTOR rec[-2] rec[-3] rec[-5]\n"
    "OBSERVABLE_INCLUDE(1) rec[-3]"
)
MEMORY = generated("memory", code="repetition", rounds=3, error=0.01)
TWO_STEPS = generated("feed-forward", code="repetition", steps=2, error=0.01)


class Board:
    """Keeps each round's events by the round's number. The bugs below each change one method."""

    def __init__(self, decode, bits):
        self.decode, self.mask = decode, (1 << bits) - 1
        self.number, self.asked = None, 0
        self.clear()

    def clear(self):
        self.rounds, self.count, self.open, self.asked = {}, 0, 0, 0

    def begin(self, number):
        self.clear()

    def close_round(self, number):
        self.rounds[number], self.count = self.rounds.get(number, 0) | self.open, number + 1

    def answer(self):
        return self.decode(self.asked, [self.rounds.get(n, 0) for n in range(self.count)])

    def take(self, address, data):
        kind, index = divmod(address, 1 << 24)
        if kind == SHOT:
            self.begin(data)
        elif kind == EVENTS:
            self.open |= data << 32 * index
        elif kind == ROUND:
            self.close_round(index)
            self.open = 0
        else:
            flips = self.answer()
            self.asked += 1
            self.answered(data)
            return struct.pack(">II", address, flips)
        return b""

    def answered(self, observable):
        pass


class ComparesShortShotNumbers(Board):
    """A repeated number begins a new shot, but one that only ends alike is taken for a copy."""

    def begin(self, number):
        if self.number is None or number == self.number or (number ^ self.number) & self.mask:
            self.clear()
        self.number = number

    def answered(self, observable):
        if observable == 0xFFFF_FFFF:
            self.clear()


class MarksItsMemory(Board):
    """It never clears its events, and takes those that are marked with its count of shots."""

    shots = 0

    def begin(self, number):
        self.shots, self.count, self.open, self.asked = (self.shots + 1) & self.mask, 0, 0, 0

    def close_round(self, number):
        self.count = number + 1
        if self.open:
            self.rounds[number] = self.shots, self.open

    def answer(self):
        cells = (self.rounds.get(n, (None, 0)) for n in range(self.count))
        return self.decode(self.asked, [events * (mark == self.shots) for mark, events in cells])


class CutsRoundNumbers(Board):
    """It counts the rounds rightly, and a later round overwrites an earlier one."""

    def close_round(self, number):
        self.rounds[number & self.mask], self.count = self.open, number + 1


class CountsFewRounds(Board):
    def close_round(self, number):
        super().close_round(number & self.mask)


class FoldsRounds(Board):
    """It counts the rounds rightly, and adds each one's events at a number that is cut short."""

    def close_round(self, number):
        self.rounds[number & self.mask] = self.rounds.get(number & self.mask, 0) ^ self.open
        self.count = number + 1


class KeepsAnEarlierAnswer(Board):
    """It clears its first request's flips only after its last request."""

    flips = 0

    def answer(self):
        self.flips |= super().answer()
        return self.flips

    def answered(self, observable):
        if observable == 0xFFFF_FFFF:
            self.flips = 0


class RemembersAVerdict(Board):
    """A first answer of 1 in a shot that is broken off spoils the next shot's last answer."""

    is_armed = is_spoilt = False

    def begin(self, number):
        self.is_spoilt, self.is_armed = self.is_armed and self.asked == 1, False
        self.clear()

    def answer(self):
        flips = super().answer()
        self.is_armed |= not self.asked and bool(flips)
        return 0 if self.is_spoilt and self.asked == 2 else flips


def from_graph(circuit):
    """Decodes shots whose waits have their usual lengths."""
    graph = qecloop.graph(circuit, vectors=1)
    firsts, matchings = np.cumsum([0, *graph.rounds]).tolist(), []
    for request in graph.requests:
        matchings.append(matching := pymatching.Matching())
        for edge in request.edges:
            add = matching.add_edge if len(edge.detectors) == 2 else matching.add_boundary_edge
            flipped = {k for k in range(32) if edge.observables >> k & 1}
            add(*edge.detectors, fault_ids=flipped, weight=edge.weight)

    def decode(request, rounds):
        request = min(request, len(matchings) - 1)
        events = sum(word << first for word, first in zip(rounds, firsts, strict=False))
        known = {detector for edge in graph.requests[request].edges for detector in edge.detectors}
        row = [events >> n & 1 if n in known else 0 for n in range(max(known) + 1)]
        return sum(int(flip) << k for k, flip in enumerate(matchings[request].decode(row)))

    return decode


@cache
def chain(rounds):
    """The graph of WAITING's repetition code, with two detectors in each round."""
    checks, faults = np.array([[0, 1, 1], [1, 1, 0]]), np.array([[1, 0, 0]])
    return pymatching.Matching(checks, faults_matrix=faults, repetitions=rounds)


def decode_waiting(request, rounds):
    if not request:
        return rounds[0] & 1
    events = np.array(rounds[1:] or [0])
    return int(chain(len(events)).decode(np.stack([events & 1, events >> 1]))[0]) << 1


@contextlib.contextmanager
def serving(kind, decode, bits=32):
    def serve():
        with contextlib.suppress(OSError):
            while True:
                with listener.accept()[0] as link, contextlib.suppress(ConnectionError):
                    link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    board, stream = kind(decode, bits), link.makefile("rb")
                    while len(message := stream.read(8)) == 8:
                        if said := board.take(*struct.unpack(">II", message)):
                            link.sendall(said)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        yield f"127.0.0.1:{listener.getsockname()[1]}"
        listener.shutdown(socket.SHUT_RDWR)


@pytest.mark.parametrize(
    ("title", "circuit", "kind", "bits"),
    [
        ("in any one bit", MEMORY, Board, 32),
        *(("in any one bit", MEMORY, ComparesShortShotNumbers, bits) for bits in (8, 16, 31)),
        ("the next 65,536", MEMORY, Board, 32),
        *(("the next 65,536", MEMORY, MarksItsMemory, bits) for bits in (4, 10, 16)),
        ("very long wait", WAITING, Board, 32),
        *(
            ("very long wait", WAITING, kind, bits)
            for kind in (CutsRoundNumbers, CountsFewRounds, FoldsRounds)
            for bits in (8, 16)
        ),
        *(
            ("between two requests", TWO_STEPS, kind, 32)
            for kind in (Board, KeepsAnEarlierAnswer, RemembersAVerdict)
        ),
    ],
    ids=lambda value: "" if isinstance(value, stim.Circuit) else None,
)
def test_a_planted_bug_fails_its_case_and_the_plain_board_passes(title, circuit, kind, bits):
    decode = decode_waiting if circuit is WAITING else from_graph(circuit)
    with serving(kind, decode, bits) as address:
        (case,) = qecloop.conform("decoder", circuit, connect=address, only=title).cases
    if kind is Board:
        assert case.status == "passed", case.text
    else:
        assert case.status == "failed"
        assert case.text.startswith(("must answer", "corrects two clusters"))
