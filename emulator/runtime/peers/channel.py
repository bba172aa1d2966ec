"""Implements the asking end of a connection. No trickle of bytes can extend a deadline."""

import contextlib
import socket
import time
from collections.abc import Iterable
from typing import NamedTuple, Protocol

from emulator.common.errors import InputError, RunError
from emulator.common.text import printable
from emulator.runtime.peers.address import Address
from protocol.errors import ProtocolError
from protocol.wire.codec import bounded, encode
from protocol.wire.frames import HOST, Body, Control, Frame, Turn
from protocol.wire.stream import FrameParser

IF_SLOW = "if it is only slow, raise limits.peer_s"
_NEEDED = {
    "stream": "and this run decodes more than 8 cycles; run 8 or fewer, or have the peer follow "
    "rules P11 and E6",
    "wide": "and a circuit's results travel in wide words; have the peer follow rules W1 to W7",
    "decisions": "and this circuit has verdicts, conditions or post-selection; have the peer "
    "follow rules W8 to W15 too, where functions 14 and 15 ask for each verdict before the last",
    "bits": "and this circuit has named bits, or the tags retry=, while= or discard=; have the "
    "peer follow rules W16 to W19 too",
}


class PeerError(RunError):
    """Reports a peer's failure. `rule` is the wire specification's, if the peer broke one."""

    def __init__(self, text: str, rule: str = "") -> None:
        super().__init__(text)
        self.rule = rule


class SilentError(PeerError):
    """A peer owes an answer, and has not given it in time."""


class UnreachableError(PeerError):
    """Nothing takes a connection at a peer's address."""


class Declared(NamedTuple):
    """Holds what a peer's hello says that it can do. A `max_batch` of 0 is no limit."""

    max_batch: int = 0
    max_open: int = 1
    own_decoder: bool = False
    stream: bool = False
    wide: bool = False
    decisions: bool = False
    bits: bool = False


class _Wire(Protocol):
    """Defines the methods that a socket and a serial port share."""

    def settimeout(self, seconds: float, /) -> None: ...
    def sendall(self, data: bytes, /) -> None: ...
    def recv(self, size: int, /) -> bytes: ...
    def close(self) -> None: ...


class SerialWire:
    """Gives a serial port the methods of a socket."""

    def __init__(self, address: Address) -> None:
        import serial

        try:
            self._port = serial.Serial(address.place, address.number, timeout=0.05)
        except ValueError as error:
            raise OSError(str(error)) from None
        self._port.reset_input_buffer()
        self._seconds, self._write_timeout = 0.0, serial.SerialTimeoutException

    def settimeout(self, seconds: float, /) -> None:
        self._seconds = seconds

    def sendall(self, data: bytes, /) -> None:
        # Ten bits a byte: a table takes seconds on the line, however quick the peer.
        self._port.write_timeout = self._seconds + 10 * len(data) / self._port.baudrate
        try:
            self._port.write(data)
        except self._write_timeout:
            raise TimeoutError from None

    def recv(self, size: int, /) -> bytes:
        deadline = time.monotonic() + self._seconds
        if not self._seconds and not self._port.in_waiting:
            raise TimeoutError
        while not (data := self._port.read(min(size, self._port.in_waiting or 1))):
            if time.monotonic() > deadline:
                raise TimeoutError
        return data

    def fileno(self) -> int:
        return self._port.fileno()

    def close(self) -> None:
        self._port.close()


class Channel:
    """Holds one connection to a peer. Every failure is a PeerError that names the peer."""

    def __init__(self, name: str, address: Address, seconds: float) -> None:
        self.who, self.seconds = f"{name} at {address}", seconds
        self.received = b""  # the last frame, or else the last bytes
        self._parser = FrameParser("its stream")
        self._wire: _Wire
        try:
            if address.serial:
                self._wire = SerialWire(address)
            else:
                self._wire = socket.create_connection(address[:2], seconds)
                self._wire.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        except (OSError, UnicodeError) as error:
            reason = getattr(error, "strerror", None) or error
            raise self.error(
                f"cannot be reached: {reason}; start it, or check the address"
            ) from None

    def error(self, text: str, rule: str = "", kind: type[PeerError] = PeerError) -> PeerError:
        return kind(f"{self.who} {text}" + (f" (rule {rule})" if rule else ""), rule)

    def send(self, raw: bytes) -> None:
        try:
            self._wire.settimeout(self.seconds)
            self._wire.sendall(raw)
        except TimeoutError:
            raise self.error(f"took no bytes for {self.seconds:g} s; {IF_SLOW}", "F6") from None
        except OSError as error:
            raise self.error(f"disconnected: {error.strerror or error}") from None

    def poll(self, seconds: float) -> Frame | None:
        """Returns the next frame, or None if none is whole in time."""
        deadline = time.monotonic() + seconds
        try:
            while (cut := self._parser.cut()) is None:
                if (left := deadline - time.monotonic()) <= 0:
                    return None
                self._wire.settimeout(left)
                self.received = self._wire.recv(1 << 16)
                if not self.received:
                    pending = self._parser.pending
                    part = f" {pending} bytes into a frame" if pending else ""
                    raise self.error(f"disconnected{part}")
                self._parser.feed(self.received)
        except TimeoutError:
            return None
        except ProtocolError as error:
            raise self.error(f"sent a bad frame: {printable(error)}", error.rule) from None
        except OSError as error:
            raise self.error(f"disconnected: {error.strerror or error}") from None
        frame, self.received = cut
        return frame

    def answer(self, kind: str, run: int) -> Frame:
        frame = self.poll(self.seconds)
        if frame is None:
            pending = self._parser.pending
            how = f"stopped {pending} bytes into a frame" if pending else "was silent"
            raise self.error(
                f"{how} for {self.seconds:g} s, owing a {kind}; {IF_SLOW}", "F6", SilentError
            )
        got = "turn" if isinstance(frame, Turn) else frame.kind
        if isinstance(frame, Control) and got == "error":
            raise self.error(f"reports an error: {printable(frame.body.get('reason'))}")
        if got != kind:
            raise self.error(f"must answer with a {kind}, got {printable(got, 40)!r}", "F6")
        if frame.run != run:
            raise self.error(f"must answer run {run}, got {frame.run}", "F2")
        if self._parser.pending:
            raise self.error(f"sent {self._parser.pending} bytes that nobody asked for", "F6")
        return frame

    def ask(self, request: Control, kind: str) -> Body:
        self.send(encode(request))
        frame = self.answer(kind, request.run)
        assert isinstance(frame, Control)
        return frame.body

    def greet(self, role: str, token: str, needs: Iterable[str] = ()) -> Declared:
        """Refuses a peer that does not declare what the run needs."""
        body = {"role": role, **({"token": token} if token else {})}
        hello = self.ask(Control("hello", HOST, 0, body), "hello")
        if hello.get("role") != role:
            raise self.error(f"must be a {role}, got {printable(hello.get('role'), 40)!r}", "H1")
        try:
            batch = hello.get("max_batch")
            batch = 0 if batch is None else bounded(batch, 1, 1 << 62, "max_batch")
            at_once = bounded(hello.get("max_open", 1), 1, 1 << 62, "max_open")
        except ProtocolError as error:
            raise self.error(f"sent a bad hello: {printable(error)}", "H1") from None
        flags = {key: hello.get(key) is True for key in ("own_decoder", *_NEEDED)}
        for key in needs:
            if not flags[key]:
                raise InputError(
                    f"{self.who} does not declare `{key}` in its hello, {_NEEDED[key]}"
                )
        return Declared(batch, 1 if batch == 1 else at_once, **flags)

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._wire.close()
