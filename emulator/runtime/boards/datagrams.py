"""Cuts a long request into datagrams, and sends them no faster than a board takes them.

UDP has no flow control. A board that reports each round's time as it goes acknowledges the rounds
in that way. Any other board gets the datagrams at a fixed pace, which drops if it falls silent.
"""

import socket
import time
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

from emulator.runtime.peers.address import Address
from protocol.bare import DATAGRAM_BYTES, MESSAGE_BYTES, unpack_messages
from protocol.wire.message import INDEX, ROUND, kind_of

_SHIFTED_BYTES = 896
SOCKET_BYTES = 1 << 22  # asked for as a receive buffer; the system may grant less
_ACKNOWLEDGEMENT_S = 0.1  # of silence, after which a board is taken not to acknowledge rounds


def open_datagram_socket(address: Address) -> tuple[socket.socket, Any]:
    """Returns a UDP socket, and the address in the form in which that binds or connects to it."""
    family, *_, place = socket.getaddrinfo(*address[:2], type=socket.SOCK_DGRAM)[0]
    wire = socket.socket(family, socket.SOCK_DGRAM)
    wire.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, SOCKET_BYTES)
    return wire, place


class _Pace(NamedTuple):
    """Says how fast the datagrams of a request are sent."""

    pause_s: float  # between two datagrams
    burst: int  # the last datagrams of a request, which go with no pause


# A default socket buffer holds some ninety datagrams. If a board has let it fill, the closing burst
# loses the request itself, so the overflow shows as silence.
_PACES = _Pace(0.001, 32), _Pace(0.008, 1), _Pace(0.064, 1)


def cut(raw: bytes, is_shifted: bool = False) -> list[bytes]:
    """Cuts messages into datagrams.

    With `is_shifted`, the first message goes alone, and the others in shorter datagrams.

    A loss that recurs at the same count of datagrams, or at the same round, then hits other events.
    """
    starts = [*range(0, len(raw), DATAGRAM_BYTES)]
    if is_shifted and len(starts) > 1:
        starts[1:] = range(MESSAGE_BYTES, len(raw), _SHIFTED_BYTES)
    return [raw[start:end] for start, end in pairwise([*starts, len(raw)])]


def last_round(raw: bytes) -> int:
    """Returns the highest round that the messages name, or -1."""
    rounds = (address & INDEX for address, _ in unpack_messages(raw) if kind_of(address) == ROUND)
    return max(rounds, default=-1)


class DatagramFlow:
    """Paces datagrams to a board.

    `receive` waits so many seconds for a datagram from the board, and returns it or b"".

    `paused_s` adds up the time that was spent on pauses, and not on waiting for the board.
    """

    def __init__(self, send: Callable[[bytes], None], receive: Callable[[float], bytes]) -> None:
        self._send, self._receive = send, receive
        self._paces, self._acknowledges, self._acknowledged = [*_PACES], True, -1
        self.paused_s = 0.0

    def send(self, datagrams: list[bytes]) -> None:
        self._acknowledged = -1
        for number, datagram in enumerate(datagrams):
            if number > 1 and self._acknowledges:  # so at most two datagrams are unacknowledged
                self._acknowledges = self._await_round(last_round(datagrams[number - 2]))
            elif number:
                pace = self._paces[0]
                is_paced = len(datagrams) - number >= pace.burst
                self._pause(pace.pause_s if is_paced else 0)
                self._acknowledges |= 0 <= last_round(datagrams[number - 1]) <= self._acknowledged
            self._send(datagram)

    def slow_down(self) -> bool:
        """Moves to the next slower pace, and returns False if there is none."""
        if len(self._paces) == 1:
            return False
        del self._paces[0]
        return True

    def _listen(self, seconds: float) -> bool:
        datagram = self._receive(seconds)
        self._acknowledged = max(self._acknowledged, last_round(datagram))
        return bool(datagram)

    def _await_round(self, number: int) -> bool:
        """Returns whether the board has reported that round, or a later one."""
        while self._acknowledged < number:
            if not self._listen(_ACKNOWLEDGEMENT_S):
                self.paused_s += _ACKNOWLEDGEMENT_S
                return False
        return True

    def _pause(self, seconds: float) -> None:
        started = time.perf_counter()
        while (left := started + seconds - time.perf_counter()) > 0:
            self._listen(left)
        self.paused_s += time.perf_counter() - started
        for _ in range(DATAGRAM_BYTES):  # bounded, in case the board never stops sending
            if not self._listen(0):
                break
