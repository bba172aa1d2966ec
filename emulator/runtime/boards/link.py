"""The asking end of the bare link. Every failure names the board, and shows the last messages."""

import contextlib
import math
import select
import socket
import time

from emulator.runtime.boards.address import BoardAddress
from emulator.runtime.peers.channel import (
    IF_SLOW,
    PeerError,
    SerialWire,
    SilentError,
    UnreachableError,
)
from protocol.bare import MESSAGE_BYTES, Reply, show_messages, unpack_messages
from protocol.errors import ProtocolError

PIECE_BYTES = 1400  # whole messages that fit one datagram, and a serial port's buffer
_SETTLE_S = 0.002


class BoardLink:
    """One connection. It has one request open at a time."""

    def __init__(self, name: str, board: BoardAddress, seconds: float) -> None:
        self.who, self.seconds, self._is_udp = name, seconds, board.is_udp
        self._sent = self._received = self._unread = b""
        self._slowest = 0.0
        self._wire: socket.socket | SerialWire
        address = board.address
        try:
            if address.serial:
                self._wire = SerialWire(address)
            elif board.is_udp:
                family, *_, place = socket.getaddrinfo(*address[:2], type=socket.SOCK_DGRAM)[0]
                self._wire = socket.socket(family, socket.SOCK_DGRAM)
                self._wire.connect(place)
            else:
                self._wire = socket.create_connection(address[:2], seconds)
                self._wire.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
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
        return kind(f"{self.who} {text}\n{last}", rule)

    def ask(self, request: bytes, rounds: range) -> Reply:
        """`request` ends in a request, and has those rounds."""
        started = time.perf_counter()
        self.send(request)
        answer = self.answer(rounds)
        self._slowest = max(self._slowest, time.perf_counter() - started)
        self._refuse_unread()
        return answer

    def send(self, raw: bytes, piece_bytes: int = PIECE_BYTES) -> None:
        self._sent = raw
        for start in range(0, len(raw), piece_bytes):
            if start:  # a board that reports on each round must not be left unable to
                self._receive(0)
            try:
                self._wire.settimeout(self.seconds)
                self._wire.sendall(raw[start : start + piece_bytes])
            except TimeoutError:
                raise self.error(
                    f"took no bytes for {self.seconds:g} s; {IF_SLOW}", kind=SilentError
                ) from None
            except OSError as error:
                raise self._lost(error) from None

    def answer(self, rounds: range, broken_off: range = range(0)) -> Reply:
        """`broken_off` has the rounds of a shot before this one, whose times may still come."""
        answer, deadline = Reply(rounds, {*broken_off}), time.monotonic() + self.seconds
        while self._read_into(answer) is None:
            if (left := deadline - time.monotonic()) <= 0 or not self._receive(left):
                self.check_silence(math.inf)
        return answer

    def listen(self, reply: Reply, seconds: float) -> bool:
        """Adds what comes within that time to the reply, and returns whether anything came."""
        # A socket's own timeout counts in milliseconds.
        if not self._unread[MESSAGE_BYTES - 1 :] and not (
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
            lost = "a datagram may be lost, or " * self._is_udp
            raise self.error(
                f"{how} for {self.seconds:g} s, owing an answer; {lost}{IF_SLOW}", kind=SilentError
            )

    def _read_into(self, reply: Reply) -> int | None:
        """Takes the whole messages that have come, up to the answer. Returns that, if it is in."""
        count = 0
        try:
            for message in unpack_messages(self._unread):
                reply.add(*message)
                count += 1
                if reply.flips is not None:
                    break
        except ProtocolError as error:
            raise self.error(str(error), error.rule) from None
        self._unread = self._unread[MESSAGE_BYTES * count :]
        return reply.flips

    def settle(self, seconds: float | None = None) -> None:
        """Call it before answers are used.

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
        self._unread = self._unread[len(self._unread) // MESSAGE_BYTES * MESSAGE_BYTES :]

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._wire.close()

    def _refuse_unread(self) -> None:
        if self._unread:
            doubled = "; a datagram may have come twice" * self._is_udp
            raise self.error(f"sent more after its answer, which nobody asked for{doubled}")

    def _receive(self, seconds: float) -> bool:
        try:
            self._wire.settimeout(seconds)
            data = self._wire.recv(1 << 16)
        except (TimeoutError, BlockingIOError):
            return False
        except OSError as error:
            raise self._lost(error) from None
        self._received, self._unread = self._received[-256:] + data, self._unread + data
        self._received = self._received[(len(self._received) - len(self._unread)) % MESSAGE_BYTES :]
        if self._is_udp and len(data) % MESSAGE_BYTES:
            raise self.error(f"sent a datagram of {len(data)} bytes, which is no whole messages")
        if not data and not self._is_udp:
            part = len(self._unread) % MESSAGE_BYTES
            raise self.error("disconnected" + f" {part} bytes into a message" * bool(part))
        return True

    def _lost(self, error: OSError) -> PeerError:
        if isinstance(error, ConnectionRefusedError):
            return self.error(
                "cannot be reached: nothing listens there; start it, or check the address",
                kind=UnreachableError,
            )
        return self.error(f"disconnected: {error.strerror or error}")
