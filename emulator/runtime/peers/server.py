"""Serves sessions on TCP, or on a serial port."""

import contextlib
import socket
import time
from collections.abc import Callable

from emulator.common.errors import InputError
from emulator.common.text import printable
from emulator.runtime.peers.address import Address
from emulator.runtime.peers.channel import SerialWire
from emulator.runtime.peers.listener import ANY_LOOPBACK_PORT, Listener
from emulator.runtime.peers.session import Session

PATIENCE_S = 10.0  # for a hello, for the rest of a frame, and for a client to take its answer
_CHUNK_BYTES = 1 << 18

Log = Callable[[str], None]


class Server:
    """Gives each client a `Session` of its own. `log` is told why one was dropped."""

    def __init__(self, session: Callable[[], Session], log: Log = lambda _: None) -> None:
        self._session, self._log = session, log

    def serve(self, address: Address, listening: Callable[[Address], None]) -> None:
        """Serves until it is interrupted. `listening` is told the address, with its real port."""
        if address.serial:
            self._serve_serial(address, listening)
        else:
            Listener(address, self._attend).serve(listening)

    def in_thread(self) -> contextlib.AbstractContextManager[Address]:
        """Serves on a free port of loopback while the block runs."""
        return Listener(ANY_LOOPBACK_PORT, self._attend).in_thread()

    def _attend(self, link: socket.socket) -> None:
        session = self._session()
        try:
            self._converse(session, link)
        except TimeoutError:
            session.failure = session.failure or f"it stalled for {PATIENCE_S:g} s"
        finally:
            if session.failure:
                self._log(f"Dropped a client: {printable(session.failure)}")

    def _converse(self, session: Session, link: socket.socket) -> None:
        greet_by = time.monotonic() + PATIENCE_S  # in all, or a trickle could hold a place for ever
        while not session.failure:
            if session.greeted:
                link.settimeout(PATIENCE_S if session.parser.pending else None)
            else:
                link.settimeout(_seconds_until(greet_by))
            if not (data := link.recv(_CHUNK_BYTES)):
                return
            link.settimeout(PATIENCE_S)
            for answer in session.feed(data):
                link.sendall(answer)
        # Closing with bytes unread would reset the connection, and lose the error on its way.
        link.shutdown(socket.SHUT_WR)
        close_by = time.monotonic() + 1
        while data:
            link.settimeout(_seconds_until(close_by))
            data = link.recv(_CHUNK_BYTES)

    def _serve_serial(self, address: Address, listening: Callable[[Address], None]) -> None:
        try:
            wire = SerialWire(address)
        except OSError as error:
            raise InputError(f"cannot open {address}: {error}; check the device") from None
        with contextlib.closing(wire):
            listening(address)
            while True:
                self._log(f"Began afresh: {printable(self._converse_serial(wire))}")

    def _converse_serial(self, wire: SerialWire) -> str:
        session = self._session()
        wire.settimeout(1)
        while not session.failure:
            try:
                for answer in session.feed(wire.recv(1 << 16)):
                    wire.sendall(answer)
            except TimeoutError:
                if session.parser.pending:  # a line has no disconnection to end a frame with
                    return "a frame was left unfinished"
        wire.settimeout(0.01)
        with contextlib.suppress(TimeoutError):
            while True:
                wire.recv(1 << 16)
        return session.failure


def _seconds_until(deadline: float) -> float:
    """Raises TimeoutError if the deadline has passed."""
    if (seconds := deadline - time.monotonic()) <= 0:
        raise TimeoutError
    return seconds
