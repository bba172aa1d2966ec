"""decoder.v as an engine, whose clock cycles are its latency. Needs Icarus Verilog and cocotb.

python engine.py 7000 &
qecloop run dec --external engine=127.0.0.1:7000
"""

import contextlib
import os
import socket
import sys
import tempfile
from pathlib import Path
from typing import Any

import cocotb
import msgpack
from cocotb.triggers import FallingEdge, RisingEdge, Timer
from cocotb_tools.runner import get_runner

TICKS_PER_CLOCK = 60  # 100 MHz


def write_tables(tables: list[bytes]) -> None:
    Path("table.hex").write_text("".join(f"@{len(t):x} {t.hex(' ')}\n" for t in tables))


class Session:
    def __init__(self, top: Any) -> None:
        self.top, self.name, self.run = top, "engine", 0
        self.greeted = False
        self.sizes: set[int] | None = None

    async def answer(self, frame: dict[str, Any]) -> tuple[str, dict[str, Any]]:
        kind, body, self.run = frame["type"], frame["body"], frame["run"] + 0
        if frame["v"] != 1:
            raise ValueError("v must be 1")
        if kind == "hello" and body["role"] == "engine":
            self.greeted, self.sizes = True, None
            return "hello", {"role": "engine", "max_batch": 1}
        if kind == "load" and self.greeted:
            self.name = frame["to"]
            await self.load(body["tables"])
            return "ready", {}
        if kind == "decode" and self.sizes is not None:
            return "decoded", await self.decode(body["cycles"], body["word"], self.sizes)
        raise ValueError("this frame is unknown or out of place")

    async def load(self, tables: list[bytes]) -> None:
        self.sizes = {len(table) for table in tables}
        write_tables(tables)
        for level in (1, 0):
            self.top.load.value = level
            await Timer(10, "ns")

    async def decode(self, cycles: int, word: int, sizes: set[int]) -> dict[str, int]:
        if not 0 < cycles <= 8 or 4**cycles not in sizes or not 0 <= word < 4**cycles:
            raise ValueError(f"no table has word {word} of {cycles} cycles")
        top = self.top
        top.cycles.value, top.syndromes.value, top.start.value = cycles, word, 1
        await RisingEdge(top.done)
        top.start.value = 0
        await FallingEdge(top.clk)
        return {
            "word": int(top.correction.value),
            "latency": TICKS_PER_CLOCK * int(top.clocks.value),
        }


async def converse(top: Any, link: socket.socket) -> None:
    session, frames = Session(top), msgpack.Unpacker(max_buffer_size=64 << 20)

    def send(kind: str, body: dict[str, Any]) -> None:
        envelope = {"v": 1, "type": kind, "from": session.name, "run": session.run}
        link.sendall(msgpack.packb({**envelope, "body": body}))

    try:
        while data := link.recv(1 << 16):  # simulated time stands still meanwhile
            frames.feed(data)
            for frame in frames:
                send(*await session.answer(frame))
    except (ValueError, KeyError, TypeError, msgpack.UnpackException) as error:
        send("error", {"reason": repr(error)})


@cocotb.test()
async def serve(top: Any) -> None:
    await Timer(1, "ns")
    with socket.create_server(("127.0.0.1", int(os.environ["ENGINE_PORT"]))) as server:
        print(f"Serving the engine on 127.0.0.1:{server.getsockname()[1]}", flush=True)
        while True:
            link, _ = server.accept()
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            with link, contextlib.suppress(OSError):
                await converse(top, link)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        runner, source = get_runner("icarus"), Path(__file__).with_name("decoder.v").resolve()
        runner.build(sources=[source], hdl_toplevel="top", build_dir=folder)
        port = sys.argv[1] if len(sys.argv) > 1 else "7000"
        runner.test("engine", "top", build_dir=folder, extra_env={"ENGINE_PORT": port})
