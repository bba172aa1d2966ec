"""Makes NVIDIA's three decoder calls to a server. Every failure names the server."""

import contextlib
import socket
import time
from collections.abc import Iterator, Sequence

import numpy as np

from emulator.decoding.raw_results import Bits
from emulator.runtime.boards.address import BoardPlan
from emulator.runtime.boards.datagrams import open_datagram_socket
from emulator.runtime.peers.channel import IF_SLOW, PeerError, SilentError, UnreachableError
from protocol import cudaq
from protocol.cudaq import CallResponse, CallStatus, DecoderCall
from protocol.errors import ProtocolError

# NVIDIA's server drops a datagram that is longer than its slots, which have 256 bytes by default.
MOST_BITS = 8 * (256 - cudaq.HEADER.size - cudaq.ENQUEUE.size)
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 2e-5, 0.01  # before a call is made again
_SHOWN_BYTES = 64
_ADVICE = {
    CallStatus.INVALID_DECODER: "give its decoder's number, as in cudaq:HOST:PORT,decoder=1",
    CallStatus.SYNDROMES_DROPPED: "it has lost results, so give it a longer queue",
}
_SAME_CIRCUIT = "check that it was set up for this circuit, and has no other client"


class CudaqLink:
    """Holds a socket to one server, and makes the calls to one of its decoders."""

    def __init__(self, plan: BoardPlan) -> None:
        self.who, self.seconds = plan.name, plan.seconds
        self.decoder = plan.board.cudaq_decoder or 0
        self._calls, self._sent, self._received = 0, b"", b""
        try:
            self._wire, place = open_datagram_socket(plan.board.address)
            self._wire.connect(place)
        except (OSError, UnicodeError) as error:
            raise self._unreachable(error) from None

    def error(self, text: str, rule: str, kind: type[PeerError] = PeerError) -> PeerError:
        sent, received = (raw[:_SHOWN_BYTES].hex(" ", -4) for raw in (self._sent, self._received))
        last = f"last sent: {sent or 'nothing'}\nlast received: {received or 'nothing'}"
        return kind(f"{self.who} {text}\n{last}", rule)

    def send(self, call: DecoderCall) -> DecoderCall:
        """Returns the call as it was sent. It gets the next request id, unless it has one."""
        self._calls += 1
        call = call._replace(request_id=call.request_id or self._calls % 0xFFFF_FFFF + 1)
        self.send_bytes(call.pack())
        return call

    def send_bytes(self, datagram: bytes) -> None:
        self._sent = datagram
        try:
            self._wire.send(datagram)
        except OSError as error:
            raise self._unreachable(error) from None

    def receive(self, call: DecoderCall) -> CallResponse:
        """Returns the next reply, which must be that to `call`."""
        name = _name_of(call)
        if not self.hears(self.seconds):
            text = f"was silent for {self.seconds:g} s, owing its reply to {name}"
            raise self.error(f"{text}; a datagram may be lost, or {IF_SLOW}", "N1", SilentError)
        try:
            reply = CallResponse.unpack(self._received)
        except ProtocolError as error:
            raise self.error(f"gave no valid reply to {name}: {error}", "N1") from None
        if (reply.request_id, reply.time) != (call.request_id, call.time):
            raise self.error(
                f"must reply to {name} with its request id {call.request_id} and time "
                f"{call.time}, got {reply.request_id} and {reply.time}; a datagram may have come "
                "twice",
                "N1",
            )
        if reply.result and (reply.status or call.function != cudaq.GET_CORRECTIONS):
            status = cudaq.status_name(reply.status)
            raise self.error(f"must give no result with {status} for {name}", "N1")
        return reply

    def hears(self, seconds: float) -> bool:
        """Takes the next datagram, and returns whether one has come within that time."""
        try:
            self._wire.settimeout(seconds)
            self._received = self._wire.recv(1 << 16)
        except (TimeoutError, BlockingIOError):
            return False
        except OSError as error:
            raise self._unreachable(error) from None
        return True

    def call(self, call: DecoderCall) -> CallResponse:
        return self.receive(self.send(call))

    def call_until_ready(self, call: DecoderCall) -> CallResponse:
        """Makes the call again while the server is busy or not ready, for as long as it may be."""
        deadline, pause = time.monotonic() + self.seconds, _FIRST_PAUSE_S
        while (reply := self.call(call)).status in (CallStatus.NOT_READY, CallStatus.BUSY):
            if time.monotonic() > deadline:
                status = cudaq.status_name(reply.status)
                text = f"has replied {status} to {_name_of(call)} for {self.seconds:g} s"
                raise self.error(f"{text}; {_SAME_CIRCUIT}; {IF_SLOW}", "N2", SilentError)
            time.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE_S)
        return reply

    def require_ok(self, call: DecoderCall, reply: CallResponse | None = None) -> CallResponse:
        """Makes the call, unless its reply is given."""
        reply = reply or self.call_until_ready(call)
        if reply.status != CallStatus.OK:
            advice = _ADVICE.get(reply.status, _SAME_CIRCUIT)  # type: ignore[call-overload]
            status = cudaq.status_name(reply.status)
            raise self.error(f"replied {status} to {_name_of(call)}; {advice}", "N2")
        return reply

    def enqueuings(self, results: Bits, sizes: Sequence[int]) -> Iterator[DecoderCall]:
        """Yields the calls that give one shot's results, in pieces of those sizes."""
        start = 0
        for counter, size in enumerate(sizes):
            for first in range(start, start + size, MOST_BITS):
                bits = results[first : min(first + MOST_BITS, start + size)]
                packed = np.packbits(bits, bitorder="little").tobytes()
                yield cudaq.enqueue_syndromes(self.decoder, counter, len(bits), packed)
            start += size

    def corrections(self, call: DecoderCall, reply: CallResponse, count: int) -> int:
        """Returns the bits of the reply to a call of get_corrections."""
        result = self.require_ok(call, reply).result
        flips = int.from_bytes(result, "little")
        if len(result) != cudaq.bytes_for(count) or flips >> count:
            raise self.error(
                f"must give {count} corrections in {cudaq.bytes_for(count)} bytes, with all "
                f"further bits 0, got {result[:_SHOWN_BYTES].hex(' ') or 'no bytes'}",
                "N2",
            )
        return flips

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._wire.close()

    def _unreachable(self, error: Exception) -> PeerError:
        reason = getattr(error, "strerror", None) or error
        if isinstance(error, ConnectionRefusedError | socket.gaierror):
            reason = "nothing listens there"
        return UnreachableError(
            f"{self.who} cannot be reached: {reason}; start it, or check the address"
        )


def _name_of(call: DecoderCall) -> str:
    return cudaq.FUNCTION_NAMES.get(call.function, f"the function {call.function:#x}")
