"""Opens the modules' sockets: discovery over UDP, and one TCP stream each."""

import asyncio
import contextlib
import errno
import socket
import sys
import time
from collections.abc import AsyncIterator, Callable
from functools import partial
from ipaddress import IPv4Address, IPv4Network

from emulator.common.errors import InputError
from emulator.paper.ethernet.module import Module
from emulator.paper.ethernet.timer import Timer
from protocol import ethernet as wire

CLASH = (
    "the vendor's driver binds that port on every address, so it cannot share a network with the "
    "rack; deploy/ethernet-lab runs the two in joined network namespaces"
)
_PATIENCE_S = 10  # for the rest of a request, and for the host to take a reply
_HANDOVER_S = 0.5  # a host that reconnects may be heard before its old connection is seen to close


class Port:
    """Connects one module to its sockets."""

    def __init__(self, module: Module, timer: Timer, complain: Callable[[str], None]) -> None:
        self.module, self._timer, self._complain = module, timer, complain
        self._lock = asyncio.Lock()
        self._writer: asyncio.StreamWriter | None = None
        self.udp: asyncio.DatagramTransport

    def datagram(self, data: bytes, sender: tuple[str, int]) -> None:
        if sender[1] == wire.UDP_PORT and data[:1] == wire.ENUMERATE:
            with contextlib.suppress(OSError):
                self.udp.sendto(wire.IDENTITY, sender)
        elif sender[1] == wire.UDP_PORT and data[:1] == wire.RESET_TCP and self._writer:
            self._writer.transport.abort()

    async def attend(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.closing(writer), contextlib.suppress(OSError, asyncio.CancelledError):
            try:
                await asyncio.wait_for(self._lock.acquire(), _HANDOVER_S)
            except TimeoutError:
                return self._complain(f"{self.module.name} has one host, and turned another away")
            self._writer, self.module.client = writer, (writer.get_extra_info("peername") or "?")[0]
            try:
                await self._converse(reader, writer)
            except TimeoutError:
                writer.transport.abort()
            finally:
                self._writer, self.module.client = None, ""
                self._lock.release()

    async def _converse(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        parser = wire.RequestParser()
        while data := await asyncio.wait_for(
            reader.read(1 << 16), _PATIENCE_S if parser.pending else None
        ):
            for request in parser.feed(data):
                self._timer.tick(time.monotonic())
                reply = self.module.handle(request)
                self._timer.observe(time.monotonic())
                if reply is None:
                    return
                writer.write(reply)  # in one piece: the driver takes a single receive for all of it
                await asyncio.wait_for(writer.drain(), _PATIENCE_S)


@contextlib.asynccontextmanager
async def listening(ports: list[Port]) -> AsyncIterator[None]:
    loop = asyncio.get_running_loop()

    async def hear(address: str, listeners: list[Port]) -> asyncio.DatagramTransport:
        listener = partial(_Discovery, listeners)
        udp, _ = await loop.create_datagram_endpoint(listener, (address, wire.UDP_PORT))
        stack.callback(udp.abort)
        return udp

    async with contextlib.AsyncExitStack() as stack:
        stack.push_async_callback(asyncio.sleep, 0)  # a transport closes in the loop's next pass
        networks: dict[str, list[Port]] = {}
        for port in ports:
            address, kind = port.module.address, f"TCP port {wire.TCP_PORT}"
            try:
                # TCP first: a driver that is refused once does not get through on its second try.
                server = await asyncio.start_server(port.attend, address, wire.TCP_PORT)
                stack.callback(server.close)
                server.sockets[0].setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 1 << 20)
                kind = f"UDP port {wire.UDP_PORT}"
                port.udp = await hear(address, [port])
            except OSError as error:
                raise InputError(f"{port.module.name} {_why(error, address, kind)}") from None
            for broadcast in _broadcasts(address):
                networks.setdefault(broadcast, []).append(port)
        for broadcast, listeners in networks.items():
            with contextlib.suppress(OSError):  # another rack on this network answers enumerate
                await hear(broadcast, listeners)
        yield


class _Discovery(asyncio.DatagramProtocol):
    """Passes each datagram that it receives on to all listening ports."""

    def __init__(self, listeners: list[Port]) -> None:
        self._listeners = listeners

    def datagram_received(self, data: bytes, sender: tuple[str, int]) -> None:
        for port in self._listeners:
            port.datagram(data, sender)


def _why(error: OSError, address: str, kind: str) -> str:
    if error.errno != errno.EADDRINUSE:
        how = f", as with `sudo ifconfig lo0 alias {address}`" if sys.platform == "darwin" else ""
        return f"cannot listen on {address}; give an interface that address{how}, or change --base"
    cause = CLASH if "UDP" in kind else "stop the other rack, or change --base"
    return f"finds {kind} of {address} in use; {cause}"


def _broadcasts(address: str) -> list[str]:
    """Returns the broadcast address of the address's subnet, if it can be found.

    Connecting a UDP socket sends nothing, and is denied only for a broadcast address.
    """
    if IPv4Address(address).is_loopback:
        return ["127.255.255.255"]
    for prefix in range(30, 7, -1):
        candidate = str(IPv4Network((address, prefix), strict=False).broadcast_address)
        with socket.socket(type=socket.SOCK_DGRAM) as probe:
            if probe.connect_ex((candidate, wire.UDP_PORT)) == errno.EACCES:
                return [candidate]
    return []
