"""Serves sessions of the bare link on TCP, UDP or a serial line."""

import contextlib
import socket
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Protocol, TypeAlias

from emulator.common.errors import RunError
from emulator.instruments.engines import UnknownCycles
from emulator.runtime.boards.address import BoardAddress
from emulator.runtime.boards.datagrams import open_datagram_socket
from emulator.runtime.peers.channel import SerialWire
from emulator.runtime.peers.listener import ANY_LOOPBACK_PORT, MAX_CLIENTS, Listener, cannot_listen
from protocol.bare import DATAGRAM_BYTES
from protocol.errors import ProtocolError

Log: TypeAlias = Callable[[str], None]
Listening: TypeAlias = Callable[[BoardAddress], None]  # is told the address, with its real port

_DROPS_CLIENT = ProtocolError, UnknownCycles, RunError


class DatagramSession(Protocol):
    """Holds a server's state for one client. A method drops it by raising ProtocolError."""

    def feed_datagram(self, data: bytes) -> Iterable[bytes]:
        """Returns the replies to a datagram."""


class LinkSession(DatagramSession, Protocol):
    """Extends a session to take a stream of bytes too."""

    def feed(self, data: bytes) -> Iterable[bytes]:
        """Returns the replies to the messages that these bytes complete."""

    def drop_part(self) -> bytes:
        """Forgets any part of a message, and returns the reply to that."""


class DatagramServer:
    """Serves on UDP. `session` is called for each new client."""

    def __init__(self, session: Callable[[], DatagramSession], log: Log) -> None:
        self._session, self._log = session, log
        self._is_stopping = False

    def serve(self, board: BoardAddress, listening: Listening) -> None:
        """Serves until it is interrupted."""
        with self._bound(board) as (wire, address):
            listening(address)
            self._answer_all(wire)

    @contextlib.contextmanager
    def in_thread(self, board: BoardAddress) -> Iterator[BoardAddress]:
        """Serves while the block runs."""
        with self._bound(board) as (wire, address):
            thread = threading.Thread(target=self._answer_all, args=(wire,), daemon=True)
            thread.start()
            try:
                yield address
            finally:
                self._is_stopping = True
                wire.sendto(b"", wire.getsockname())  # which ends the wait for a datagram
                thread.join()

    @contextlib.contextmanager
    def _bound(self, board: BoardAddress) -> Iterator[tuple[socket.socket, BoardAddress]]:
        with contextlib.ExitStack() as stack:
            try:
                wire, place = open_datagram_socket(board.address)
                stack.enter_context(wire).bind(place)
            except (OSError, UnicodeError) as error:
                raise cannot_listen(board, error) from None
            yield wire, board._replace(address=board.address._replace(number=wire.getsockname()[1]))

    def _answer_all(self, wire: socket.socket) -> None:
        sessions: dict[object, DatagramSession] = {}  # the latest client's is last
        while True:
            try:
                data, client = wire.recvfrom(1 << 16)
            except ConnectionError:
                continue
            if self._is_stopping:
                return
            session = sessions.pop(client, None) or self._session()
            try:
                for replies in session.feed_datagram(data):
                    for start in range(0, len(replies), DATAGRAM_BYTES):
                        wire.sendto(replies[start : start + DATAGRAM_BYTES], client)
            except (*_DROPS_CLIENT, OSError) as error:
                self._log(f"Dropped a client: {error}")
                continue
            sessions[client] = session
            if len(sessions) > MAX_CLIENTS:
                del sessions[next(iter(sessions))]


class BareServer:
    """Serves on any kind of bare link. `session` is called for each new client."""

    def __init__(self, session: Callable[[], LinkSession], log: Log) -> None:
        self._session, self._log = session, log

    def serve(self, board: BoardAddress, listening: Listening) -> None:
        """Serves until it is interrupted."""
        if board.address.serial:
            self._serve_serial(board, listening)
        elif board.is_udp:
            DatagramServer(self._session, self._log).serve(board, listening)
        else:
            listener = Listener(board.address, self._attend)
            listener.serve(lambda address: listening(board._replace(address=address)))

    @contextlib.contextmanager
    def in_thread(self) -> Iterator[BoardAddress]:
        """Serves on a free TCP port of loopback while the block runs."""
        with Listener(ANY_LOOPBACK_PORT, self._attend).in_thread() as address:
            yield BoardAddress(address)

    def _attend(self, link: socket.socket) -> None:
        session = self._session()
        try:
            while data := link.recv(1 << 16):
                for replies in session.feed(data):
                    link.sendall(replies)
        except _DROPS_CLIENT as error:
            self._log(f"Dropped a client: {error}")

    def _serve_serial(self, board: BoardAddress, listening: Listening) -> None:
        try:
            wire = SerialWire(board.address)
        except OSError as error:
            raise cannot_listen(board, error) from None
        with contextlib.closing(wire):
            listening(board)
            wire.settimeout(1)
            while True:
                try:
                    self._answer_on_line(wire, self._session())
                except _DROPS_CLIENT as error:
                    self._log(f"Dropped a client: {error}")
                except TimeoutError:
                    self._log("Dropped a client: it does not read its replies")

    def _answer_on_line(self, wire: SerialWire, session: LinkSession) -> None:
        """Answers on a serial line, where a second of silence drops any part of a message."""
        while True:
            try:
                data = wire.recv(1 << 16)
            except TimeoutError:
                if reply := session.drop_part():
                    wire.sendall(reply)
                continue
            for replies in session.feed(data):
                wire.sendall(replies)
