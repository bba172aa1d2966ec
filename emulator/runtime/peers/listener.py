"""Accepts TCP connections for a server, and attends to each on a thread of its own."""

import contextlib
import socket
import threading
import time
from collections.abc import Callable, Iterator

from emulator.common.errors import InputError
from emulator.runtime.peers.address import Address

MAX_CLIENTS = 128
ANY_LOOPBACK_PORT = Address("127.0.0.1", 0)
_RETRY_S = 0.1


def cannot_listen(address: object, error: Exception) -> InputError:
    reason = getattr(error, "strerror", None) or error
    return InputError(f"cannot listen on {address}: {reason}; choose another")


class Listener:
    """Listens on `address`, whose port may be 0 for a free one, until it is closed.

    `attend` talks to one client. Its connection is closed when it returns, and an OSError from it
    only means that the client has gone.
    """

    def __init__(self, address: Address, attend: Callable[[socket.socket], None]) -> None:
        try:
            found = socket.getaddrinfo(address.place, address.number, type=socket.SOCK_STREAM)
            family, *_, place = min(found, key=lambda entry: entry[0] != socket.AF_INET)
            self._socket = socket.create_server(place[:2], family=family, backlog=MAX_CLIENTS)
        except (OSError, UnicodeError) as error:
            raise cannot_listen(address, error) from None
        self.address = address._replace(number=self._socket.getsockname()[1])
        self._attend = attend
        self._clients: dict[socket.socket, threading.Thread] = {}
        self._is_stopping = False

    def serve(self, listening: Callable[[Address], None]) -> None:
        """Tells `listening` the address, and then serves on this thread until interrupted."""
        try:
            listening(self.address)
            self._accept_all()
        finally:
            self._close()

    @contextlib.contextmanager
    def in_thread(self) -> Iterator[Address]:
        """Serves while the block runs, and then hangs up on all clients."""
        acceptor = threading.Thread(target=self._accept_all, daemon=True)
        acceptor.start()
        try:
            yield self.address
        finally:
            self._is_stopping = True
            with contextlib.suppress(OSError):  # a last connection ends the wait for one
                socket.create_connection(self._socket.getsockname()[:2]).close()
                acceptor.join()
            self._close()

    def join(self, seconds: float | None = None) -> None:
        """Waits for each client's thread to end, for at most so long."""
        for thread in list(self._clients.values()):
            thread.join(seconds)

    def _accept_all(self) -> None:
        while not self._is_stopping:
            try:
                link, _ = self._socket.accept()
            except OSError:  # the client gave up, or this process has no file descriptor left
                time.sleep(_RETRY_S)
                continue
            if self._is_stopping or len(self._clients) >= MAX_CLIENTS:
                link.close()
                continue
            thread = threading.Thread(target=self._attend_and_close, args=(link,), daemon=True)
            self._clients[link] = thread
            thread.start()

    def _attend_and_close(self, link: socket.socket) -> None:
        try:
            with link, contextlib.suppress(OSError):
                link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._attend(link)
        finally:
            del self._clients[link]

    def _close(self) -> None:
        self._socket.close()
        for link in list(self._clients):
            with contextlib.suppress(OSError):
                link.shutdown(socket.SHUT_RDWR)
