"""Implements the asking end of the bare link.

Every failure names the board, and shows the last messages.
"""

import contextlib
import math
import select
import socket
import time
from collections.abc import Callable
from typing import NamedTuple

from emulator.runtime.boards.address import BoardAddress
from emulator.runtime.boards.datagrams import DatagramFlow, cut, open_datagram_socket
from emulator.runtime.peers.channel import (
    IF_SLOW,
    PeerError,
    SerialWire,
    SilentError,
    UnreachableError,
)
from protocol.bare import (
    DATAGRAM_BYTES,
    MESSAGE_BYTES,
    Reply,
    last_answer_address,
    show_messages,
    unpack_messages,
)
from protocol.errors import ProtocolError
from protocol.wire.message import REQUEST, SHOT

_PIECE_BYTES = 1400  # that are written at once to TCP or a serial port
_SEND_BUFFER_BYTES = 1 << 16  # small, so that a slow board's progress shows in our writes
_SETTLE_S = 0.002
_IF_DOUBLED = "; a datagram may have come twice, or out of order"


class _Exchange(NamedTuple):
    """Holds a request of the current shot, with the board's reply."""

    request: bytes
    reply: Reply


class BoardLink:
    """Holds one connection to a board, with one request open at a time.

    Messages have no sequence numbers, so on UDP a reply counts only when a repeat of its shot has
    confirmed it. `round_trip_s` is the time that the latest `ask` took, without that repeat.
    """

    def __init__(self, name: str, board: BoardAddress, seconds: float) -> None:
        self.who, self.seconds, self._is_udp = name, seconds, board.is_udp
        self._sent, self._received, self._unread = b"", b"", bytearray()
        self._slowest = self.round_trip_s = 0.0
        self.advice = ""  # that is added to each error of rule B1
        self.most_edges = 0  # that the board may list as its correction
        self._shot: list[_Exchange] = []
        self.before_wait: Callable[[], None] = lambda: None  # may raise, to end a long exchange
        self._flow = DatagramFlow(self._write, self._receive)
        self._wire: socket.socket | SerialWire
        address = board.address
        try:
            if address.serial:
                self._wire = SerialWire(address)
            elif board.is_udp:
                self._wire, place = open_datagram_socket(address)
                self._wire.connect(place)
            else:
                self._wire = socket.create_connection(address[:2], seconds)
                self._wire.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._wire.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER_BYTES)
        except (OSError, UnicodeError) as error:
            reason = getattr(error, "strerror", None) or error
            raise UnreachableError(
                f"{name} cannot be reached: {reason}; start it, or check the address"
            ) from None

    def error(self, text: str, rule: str = "B1", kind: type[PeerError] = PeerError) -> PeerError:
        last = (
            f"last sent: {show_messages(self._sent)}\nlast received: "
            f"{show_messages(self._received)}"
        )
        hint = self.advice if rule == "B1" else ""
        return kind(f"{self.who} {text}{hint}\n{last}", rule)

    def ask(self, request: bytes, rounds: range) -> Reply:
        """Sends the messages of those rounds, which end in a request, and returns the reply."""
        if not self._is_udp:
            return self._exchange(request, rounds)
        self._note_start(request)
        reply = self._persist(request, rounds)
        round_trip_s = self.round_trip_s
        self.confirm(request, reply)
        self.round_trip_s = round_trip_s
        return reply

    def confirm(self, request: bytes, reply: Reply) -> None:
        """On UDP, sends the shot again up to that request, and requires the same replies."""
        if self._is_udp:
            self._note_start(request)
            again = self._persist(request, reply.rounds, is_repeat=True)
            self._require_alike(reply, again)
            self._shot.append(_Exchange(request, reply))

    def _note_start(self, request: bytes) -> None:
        if next(unpack_messages(request[:MESSAGE_BYTES]))[0] == SHOT:
            self._shot = []

    def _persist(self, request: bytes, rounds: range, is_repeat: bool = False) -> Reply:
        """Asks over UDP, and sends the shot again more slowly if silence suggests an overflow."""
        earlier = self._shot if is_repeat else []
        while True:
            try:
                for known in earlier:
                    again = self._exchange(known.request, known.reply.rounds, is_repeat)
                    self._require_alike(known.reply, again)
                return self._exchange(request, rounds, is_repeat)
            except SilentError:
                if len(self._sent) <= DATAGRAM_BYTES or not self._flow.slow_down():
                    raise
                earlier = self._shot

    def _require_alike(self, first: Reply, second: Reply) -> None:
        if first.flips != second.flips:
            difference = f"answered {first.flips:#x} and then {second.flips:#x}"
        elif (first.gaps, first.further_words) != (second.gaps, second.further_words):
            difference = "gave other gaps or further words of flips the second time"
        elif missing := first.round_times.keys() ^ second.round_times.keys():
            difference = f"gave the time of round {min(missing)} only once"
        elif (first.request_time is None) != (second.request_time is None):
            difference = "gave the time of its request only once"
        else:
            return
        raise self.error(
            f"was sent one shot twice, and {difference}; a datagram may be lost{_IF_DOUBLED}; "
            "check the network, or use TCP, where only the board itself can differ so",
            "B4",
        )

    def _exchange(self, request: bytes, rounds: range, is_shifted: bool = False) -> Reply:
        started = time.perf_counter() - self._flow.paused_s
        self.send(request, is_shifted)
        reply = self.answer(rounds, address=last_answer_address(request))
        self.round_trip_s = time.perf_counter() - self._flow.paused_s - started
        self._slowest = max(self._slowest, self.round_trip_s)
        self._refuse_unread()
        return reply

    def send(self, raw: bytes, is_shifted: bool = False) -> None:
        """Sends messages. `is_shifted` cuts them into other datagrams than usual."""
        self._sent = raw
        if self._is_udp:
            self._flow.send(cut(raw, is_shifted))
            return
        for start in range(0, len(raw), _PIECE_BYTES):
            if start:
                self._await_room()
            self._write(raw[start : start + _PIECE_BYTES])

    def _await_room(self) -> None:
        """Waits for room to write. It reads meanwhile, as a board that cannot send stops."""
        self._receive(0)
        deadline = time.monotonic() + self.seconds
        while isinstance(self._wire, socket.socket):
            left = max(deadline - time.monotonic(), 0)
            if select.select([self._wire], [self._wire], [], left)[1]:
                return
            if not self._receive(0) or len(self._unread) > 2 * len(self._sent):
                raise self._stalled()
            deadline = time.monotonic() + self.seconds

    def _write(self, piece: bytes) -> None:
        try:
            self._wire.settimeout(self.seconds)
            self._wire.sendall(piece)
        except TimeoutError:
            raise self._stalled() from None
        except OSError as error:
            raise self._lost(error) from None

    def _stalled(self) -> PeerError:
        return self.error(f"took no bytes for {self.seconds:g} s; {IF_SLOW}", kind=SilentError)

    def answer(self, rounds: range, broken_off: range = range(0), address: int = REQUEST) -> Reply:
        """Waits for the reply to a request.

        `broken_off` has the rounds of a shot before this one, whose times may still come.
        """
        answer, deadline = (
            Reply(rounds, {*broken_off}, address=address, most_edges=self.most_edges),
            time.monotonic() + self.seconds,
        )
        while self._read_into(answer) is None:
            if (left := deadline - time.monotonic()) <= 0 or not self._receive(left):
                self.check_silence(math.inf)
            if len(self._unread) >= MESSAGE_BYTES:  # a board that reports a round is at work
                deadline = time.monotonic() + self.seconds
        return answer

    def listen(self, reply: Reply, seconds: float) -> bool:
        """Adds what comes within that time to the reply, and returns whether anything came."""
        # A socket's own timeout counts in milliseconds.
        if len(self._unread) < MESSAGE_BYTES and not (
            select.select([self._wire], [], [], seconds)[0] and self._receive(0)
        ):
            return False
        if self._read_into(reply) is not None:
            self._refuse_unread()
        return True

    def check_silence(self, seconds: float) -> None:
        """Raises SilentError if a board that owes an answer may not be silent for so long."""
        if seconds > self.seconds:
            part = len(self._unread)
            how = f"stopped {part} bytes into a message" if part else "was silent"
            lost = "a datagram may be lost, or " if self._is_udp else ""
            raise self.error(
                f"{how} for {self.seconds:g} s, owing an answer; {lost}{IF_SLOW}", kind=SilentError
            )

    def _read_into(self, reply: Reply) -> int | None:
        """Takes the whole messages that have come, up to the answer. Returns that, if it is in."""
        count = 0
        try:
            for message in unpack_messages(bytes(self._unread)):
                reply.add(*message)
                count += 1
                if reply.flips is not None:
                    break
        except ProtocolError as error:
            hint = _IF_DOUBLED if self._is_udp else ""
            raise self.error(f"{error}{hint}", error.rule) from None
        del self._unread[: MESSAGE_BYTES * count]
        return reply.flips

    def settle(self, seconds: float | None = None) -> None:
        """Checks that the board has sent nothing more. Call it before answers are used.

        A doubled answer puts all later ones a request early, and shows only as one left over.
        """
        self._receive(min(_SETTLE_S + 3 * self._slowest, 1) if seconds is None else seconds)
        self._slowest = 0
        self._refuse_unread()

    def forget(self, seconds: float) -> None:
        """Drops all that comes within that time."""
        deadline = time.monotonic() + seconds
        while (left := deadline - time.monotonic()) > 0:
            self._receive(left)
        del self._unread[: len(self._unread) // MESSAGE_BYTES * MESSAGE_BYTES]

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._wire.close()

    def _refuse_unread(self) -> None:
        if self._unread:
            hint = _IF_DOUBLED if self._is_udp else ""
            raise self.error(f"sent more after its answer, which nobody asked for{hint}")

    def _receive(self, seconds: float) -> bytes:
        """Returns what has come within that time, which is also added to what is unread."""
        self.before_wait()
        try:
            self._wire.settimeout(seconds)
            data = self._wire.recv(1 << 16)
        except (TimeoutError, BlockingIOError):
            return b""
        except OSError as error:
            raise self._lost(error) from None
        self._received = self._received[-256:] + data
        self._unread += data
        self._received = self._received[(len(self._received) - len(self._unread)) % MESSAGE_BYTES :]
        if self._is_udp and len(data) % MESSAGE_BYTES:
            raise self.error(f"sent a datagram of {len(data)} bytes, which is no whole messages")
        if not data and not self._is_udp:
            part = len(self._unread) % MESSAGE_BYTES
            where = f" {part} bytes into a message" if part else ""
            raise self.error(f"disconnected{where}")
        return data

    def _lost(self, error: OSError) -> PeerError:
        if isinstance(error, ConnectionRefusedError):
            return self.error(
                "cannot be reached: nothing listens there; start it, or check the address",
                kind=UnreachableError,
            )
        return self.error(f"disconnected: {error.strerror or error}")
