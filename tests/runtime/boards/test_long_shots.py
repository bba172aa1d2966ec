"""Long shots overflow no buffer, and no fault of a datagram becomes a result."""

import contextlib
import itertools
import os
import random
import socket
import struct
import threading
import time
import tty

import pytest

from emulator.runtime.boards.address import parse_board
from emulator.runtime.boards.link import BoardLink
from qecloop import Rack, RunError
from tests.programs.circuits.support import run
from tests.runtime.boards.support import REQUEST, messages, served

IMPATIENT = {"limits.peer_s": 0.3}


def chain(rounds, steps=1):
    """Each observable is the parity of all events so far, so a right decoder makes no error."""
    body = f"REPEAT {rounds} {{\nTICK\nX_ERROR(0.1) 0\nM 0\nDETECTOR rec[-1] rec[-2]\n}}\n"
    lines = ["R 0 1\nTICK\nM 0\n"]
    for step in range(steps):
        lines += [body, f"OBSERVABLE_INCLUDE({step}) rec[-1]\n"]
        if step < steps - 1:
            lines.append(f"TICK\nREPEAT[until=L{step}] 1 {{\nM 0\nDETECTOR rec[-1] rec[-2]\n}}\n")
    return "".join(lines)


class Parity:
    """Decodes `chain`, and checks nothing. `times` is never, at once, or with the answer."""

    def __init__(self, times):
        self.times, self.parity, self.held = times, 0, []

    def feed(self, data):
        """Returns the messages that it sends."""
        replies = []
        for address, word in struct.iter_unpack(">II", data):
            kind = address >> 24
            if kind == 0xD0:
                self.parity, self.held = 0, []
            elif kind == 0xD1:
                self.parity ^= word & 1
            elif kind == 0xD2 and self.times != "never":
                (replies if self.times == "at once" else self.held).append((address, 100))
            elif kind == 0xD3:
                spent = [] if self.times == "never" else [(0xD400_0000, 50)]
                replies += [*self.held, *spent, (address, self.parity * 0xFFFF_FFFF)]
                self.held = []
        return replies


def perfect():
    return lambda datagram: [datagram]


def spoiling(how, is_hit):
    """Returns a network that loses, doubles or delays the datagrams whose numbers `is_hit`."""
    numbers, late = itertools.count(), []

    def carry(datagram):
        if not is_hit(next(numbers), datagram):
            arriving, late[:] = [datagram, *late], []
            return arriving
        if how == "delayed":
            late.append(datagram)
        return [datagram] * 2 if how == "doubled" else []

    return carry


def losing_round(number):
    address = (0xD200_0000 + number).to_bytes(4)
    return spoiling("lost", lambda _, datagram: address in datagram)


@contextlib.contextmanager
def udp_board(times, inward=None, outward=None, per_reply=175, datagram_s=0, buffer=None):
    decoder, inward, outward = Parity(times), inward or perfect(), outward or perfect()

    def serve():
        while (received := wire.recvfrom(1400))[0]:
            time.sleep(datagram_s)
            for datagram in inward(received[0]):
                replies = decoder.feed(datagram)
                for start in range(0, len(replies), per_reply):
                    for reply in outward(messages(*replies[start : start + per_reply])):
                        wire.sendto(reply, received[1])

    with socket.socket(type=socket.SOCK_DGRAM) as wire:
        if buffer:
            wire.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, buffer)
        wire.bind(("127.0.0.1", 0))
        (thread := threading.Thread(target=serve, daemon=True)).start()
        try:
            yield f"raw:udp:127.0.0.1:{wire.getsockname()[1]}"
        finally:
            while thread.is_alive():
                wire.sendto(b"", wire.getsockname())
                thread.join(0.1)


def through(address, circuit, shots, settings=None, **options):
    with Rack(backend="local", external={"decoder": address}, **options) as rack:
        return run(rack, circuit, shots, settings=settings)


def check_long_shots(address, rounds, seconds=1):
    """Asks the board directly, as emulating so many rounds would take seconds."""
    draw = random.Random(1)
    with contextlib.closing(BoardLink("board", parse_board(address, ""), seconds)) as link:
        for number in range(2):
            shot, parity = [(0xD000_0000, number)], 0
            for round_number in range(rounds):
                if round_number and draw.random() < 0.1:
                    shot.append((0xD100_0000, 1))
                    parity ^= 1
                shot.append((0xD200_0000 + round_number, 0))
            reply = link.ask(messages(*shot, (REQUEST, 0xFFFF_FFFF)), range(rounds))
            assert reply.flips & 1 == parity
            assert len(reply.round_times) in (0, rounds)


@pytest.mark.parametrize("times", ["never", "at once", "with the answer"])
@pytest.mark.parametrize("how", ["lost", "doubled", "delayed"])
@pytest.mark.parametrize("direction", ["inward", "outward"])
def test_a_fault_in_any_one_datagram_gives_the_right_run_or_names_the_link(times, how, direction):
    circuit, seen = chain(330), []
    with udp_board(times, **{direction: lambda datagram: seen.append(0) or [datagram]}) as address:
        clean = through(address, circuit, 3)
    assert clean.logical_errors == 0
    for hit in range(len(seen) // 3, 2 * len(seen) // 3):  # each datagram of the second shot
        network = spoiling(how, lambda number, _, hit=hit: number == hit)
        with udp_board(times, **{direction: network}) as address:
            try:
                said = through(address, circuit, 3, {"limits.peer_s": 0.1}).digest
            except RunError as error:
                said = str(error)
        assert said == clean.digest or "a datagram may" in said


@pytest.mark.parametrize("times", ["never", "at once"])
@pytest.mark.parametrize("place", range(3))
@pytest.mark.parametrize("round_us", [None, 20])
def test_a_loss_at_one_place_of_every_shot_ends_the_run(times, place, round_us):
    start = [0]

    def is_hit(number, datagram):
        start[0] = number if datagram[0] == 0xD0 else start[0]
        return number - start[0] == place

    with (
        udp_board(times, spoiling("lost", is_hit)) as address,
        pytest.raises(RunError, match="a datagram may be lost"),
    ):
        through(address, chain(500), 40, IMPATIENT, round_us=round_us)


def test_a_loss_of_the_same_round_in_every_shot_ends_the_run():
    with (
        udp_board("never", losing_round(200)) as address,
        pytest.raises(RunError, match="a datagram may be lost"),
    ):
        through(address, chain(500), 40, IMPATIENT)


def test_a_doubled_answer_does_not_stand_in_for_a_lost_one():
    for first in range(8):
        doubling = spoiling("doubled", lambda number, _, first=first: number == first)
        losing = spoiling("lost", lambda number, _, first=first: number == first + 3)

        def network(datagram, doubling=doubling, losing=losing):
            return [kept for copy in doubling(datagram) for kept in losing(copy)]

        with udp_board("never", outward=network) as address, contextlib.suppress(RunError):
            assert through(address, chain(20), 12, IMPATIENT).logical_errors == 0


def test_a_shot_with_several_requests_is_confirmed_from_its_start():
    circuit = chain(200, steps=3)
    with udp_board("at once") as address:
        result = through(address, circuit, 5)
    assert (result.completed, result.logical_errors) == (5, 0)
    with (
        udp_board("at once", losing_round(250)) as address,
        pytest.raises(RunError, match=r"gave the time of round \d+ only once"),
    ):
        through(address, circuit, 5, IMPATIENT)


@pytest.mark.parametrize(
    ("rounds", "board"),
    [
        (25_000, {"times": "never"}),
        (25_000, {"times": "at once", "per_reply": 1}),
        (25_000, {"times": "with the answer"}),
        (25_000, {"times": "at once", "datagram_s": 0.002, "buffer": 4096}),
        (3_000, {"times": "never", "datagram_s": 0.002, "buffer": 8192}),
    ],
)
def test_a_long_shot_overflows_no_udp_buffer(rounds, board):
    with udp_board(**board) as address:
        check_long_shots(address, rounds)


def test_our_own_server_takes_a_long_shot_on_udp(tmp_path):
    (file := tmp_path / "long.stim").write_text(chain(20_000))
    with served("decoder", file, "--listen", "udp:127.0.0.1:0") as address:
        check_long_shots(address, 20_001, 30)


def echo_slowly(read, write):
    """Reads much, and then blocks until it has written the times of all those rounds."""
    decoder, unread = Parity("at once"), b""
    with contextlib.suppress(OSError):
        while data := read(1 << 16):
            time.sleep(0.002)
            unread += data
            whole = len(unread) // 8 * 8
            write(messages(*decoder.feed(unread[:whole])))
            unread = unread[whole:]


def test_a_tcp_board_with_small_buffers_does_not_deadlock():
    def serve():
        with contextlib.suppress(OSError):
            while True:
                with listener.accept()[0] as link:
                    echo_slowly(link.recv, link.sendall)

    with socket.socket() as listener:
        for option in socket.SO_RCVBUF, socket.SO_SNDBUF:
            listener.setsockopt(socket.SOL_SOCKET, option, 4096)
        listener.bind(("127.0.0.1", 0))
        listener.listen()
        threading.Thread(target=serve, daemon=True).start()
        address = f"raw:127.0.0.1:{listener.getsockname()[1]}"
        check_long_shots(address, 100_000)
        listener.shutdown(socket.SHUT_RDWR)


def test_a_serial_board_takes_a_long_shot():
    master, slave = os.openpty()
    tty.setraw(slave)

    def write(data):
        while data:
            data = data[os.write(master, data) :]

    board = threading.Thread(target=echo_slowly, args=(lambda n: os.read(master, n), write))
    board.start()
    try:
        check_long_shots(f"raw:serial:{os.ttyname(slave)}@4000000", 25_000)
    finally:
        os.close(slave)
        board.join()
        os.close(master)
