"""One shot at a time: in this process, on Ray, and with an outside engine."""

import asyncio
import contextlib
import socket
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import msgpack
import rivals
from measure import heading, medians, report, seconds

from emulator.instruments.settings import EngineSettings
from emulator.runtime.peers.address import PeerPlan, parse_address
from emulator.runtime.peers.channel import Channel
from emulator.runtime.peers.remote_engine import RemoteEngine
from qecloop import Rack

ECHO = """
import asyncio
async def echo(reader, writer):
    while data := await reader.read(4096):
        writer.write(data)
        await writer.drain()
async def main():
    server = await asyncio.start_server(echo, "127.0.0.1", 0)
    print(f"127.0.0.1:{server.sockets[0].getsockname()[1]}", flush=True)
    await server.serve_forever()
asyncio.run(main())
"""
EXCHANGES, SHOTS = 20_000, 40


@contextlib.contextmanager
def server(*command: str) -> Iterator[tuple]:
    with subprocess.Popen([sys.executable, *command], stdout=subprocess.PIPE, text=True) as process:
        try:
            yield parse_address(process.stdout.readline().split()[-1], "the server")
        finally:
            process.terminate()


def echo(address: tuple) -> float:
    async def exchange() -> None:
        reader, writer = await asyncio.open_connection(*address[:2])
        for _ in range(EXCHANGES):
            writer.write(bytes(56))
            await reader.readexactly(56)
        writer.close()

    return seconds(lambda: asyncio.run(exchange()))


def decode(address: tuple) -> float:
    peer = PeerPlan(address=address, token="", seconds=5, wall_clock=None, needs=[])
    settings = EngineSettings(engine=900, tables=[bytes(4**8)])
    engine = RemoteEngine(Channel("engine", address, 5), peer, settings, 1)
    return seconds(lambda: [engine.decode(8, word, 1) for word in range(EXCHANGES)])


def turns(rack: Rack, protocol: str) -> int:
    with tempfile.TemporaryDirectory() as folder:
        rack.run(protocol, shots=1, capture=Path(folder, "frames"))
        with Path(folder, "frames").open("rb") as file:
            return 1 + max(frame.get("turn", 0) for frame in msgpack.Unpacker(file))


def bare_ring() -> Callable[[int], None]:
    """Thirteen empty actors that make a shot's calls: 21 in a turn, in a chain of four hops."""
    import ray

    @ray.remote(num_cpus=0, enable_task_events=False)
    class Hop:
        def wire(self, sources: int, onward: list) -> None:
            self.sources, self.onward, self.heard = sources, onward, 0

        def call(self, left: int) -> None:
            self.heard = (self.heard + 1) % self.sources
            if not self.heard:
                self.send(left)

        def send(self, left: int) -> None:
            if self.sources == 9 and not (left := left - 1):
                socket.create_connection(bell).close()
                return
            for actor in self.onward:
                actor.call.remote(left)

    server = socket.create_server(("127.0.0.1", 0))
    bell = server.getsockname()
    device, processor, *rest = (Hop.remote() for _ in range(13))
    wiring = [(device, 9, rest[:2]), (processor, 2, rest[2:])]
    wiring += [(each, 1, [processor if n < 2 else device]) for n, each in enumerate(rest)]
    ray.get([actor.wire.remote(*links) for actor, *links in wiring])

    def spin(count: int) -> None:
        device.send.remote(count + 1)
        server.accept()[0].close()

    return spin


def one_by_one(rack: Rack, protocol: str, shots: int) -> float:
    return rack.run(protocol, shots=shots, batch=1).seconds


heading()
with (
    server("-m", "emulator", "serve", "engine", "--listen", ":0") as at,
    server("-c", ECHO) as bare,
):
    times = medians(partial(decode, at), partial(echo, bare), repeats=5)
    ours, theirs = (1e6 * each / EXCHANGES for each in times)
    report("outside engine", ours, "asyncio echo", theirs, "us")
# Pacing with no pause keeps a second shot from starting before the first has ended.
with Rack(backend="local") as local, Rack() as rack, Rack(pace_us=1) as strict:
    one_by_one(rack, "dec", SHOTS), one_by_one(strict, "dec", SHOTS)
    (spin := bare_ring())(50)
    for name in ("dec", "rec"):
        count = turns(local, name)
        alone, aer, overlapped, serial, bare = medians(
            partial(one_by_one, local, name, 500),
            partial(rivals.aer_rate, rivals.cycles_circuit(8)),
            partial(one_by_one, rack, name, SHOTS),
            partial(one_by_one, strict, name, SHOTS),
            partial(seconds, partial(spin, SHOTS * count)),
        )
        report(f"{name}, in-process", 500 / alone, "Aer / 60", aer / 60, "shots/s")
        for label, spent in (("on Ray", overlapped), ("on Ray with no overlap", serial)):
            ours, theirs = 1000 * spent / SHOTS, 1000 * bare / SHOTS
            report(f"{name}, {label}", ours, f"{21 * count} bare calls", theirs, "ms")
