"""Provides the Python interface to the rack on Ethernet."""

import asyncio
import contextlib
import queue
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from ipaddress import IPv4Address
from typing import Any, Self

from emulator.common.arguments import whole_number
from emulator.common.errors import InputError, RunError
from emulator.common.files import PathLike
from emulator.config.schema import RackFile
from emulator.paper.bitflip.decoders import choose
from emulator.paper.ethernet.module import Module
from emulator.paper.ethernet.network import Port, listening
from emulator.paper.ethernet.player import Player, Segment
from emulator.paper.ethernet.timer import Timer
from emulator.paper.rack import load_rack
from emulator.runs.options import seed_or_drawn
from emulator.runs.runner import Runner
from protocol.wire.frames import PROCESSOR

_UNREAD = 100_000  # segments; with more the emulator waits, and so falls behind
_DRAIN_S = 10  # on closing, for the triggers that have come


class EthernetRack:
    """Answers the vendor's driver while in a `with` block. The keywords follow `qecloop serve`.

    Each trigger gives one segment: a dict as in the command's JSON lines.

    ```py
    with qecloop.EthernetRack(base="127.0.200.10", backend="local") as rack:
        assert rack.read() == []  # no driver has sent a trigger yet
    ```
    """

    def __init__(
        self,
        file: PathLike | None = None,
        *,
        base: str = "127.0.0.10",
        allow_remote: bool = False,
        settings: Mapping[str, Any] | None = None,
        ideal: bool = False,
        decoder: PathLike = "matching",
        seed: int | None = None,
        backend: str = "ray",
        address: str | None = None,
    ) -> None:
        self._rack = rack = load_rack(file, settings, ideal)
        choose(decoder, rack, None, needed=False)
        self.seed = seed_or_drawn(seed)
        self.addresses = _addresses(rack, base, allow_remote)
        self._runner = Runner(backend, address)
        self._messages: deque[str] = deque(maxlen=100)
        self._on_message: Callable[[str], None] = lambda _: None
        self._segments: queue.Queue[Segment] = queue.Queue(_UNREAD)
        self._modules = [Module(name, at, self._complain) for name, at in self.addresses.items()]
        processor, *sequencers = self._modules
        self._player = Player(
            self._runner, rack, decoder, self.seed, processor, self._deliver, self._complain
        )
        self._timer = Timer(processor, sequencers, self._player.add)
        self._stack, self._failure = contextlib.ExitStack(), ""

    def read(self, count: int | None = None, timeout: float = 10) -> list[Segment]:
        """Returns the next `count` segments, or fewer after `timeout`; or else all unread."""
        if self._failure:
            raise RunError(self._failure)
        count = None if count is None else whole_number(count, "count", 0, 1 << 62)
        deadline, found = time.monotonic() + float(timeout), list[Segment]()
        with contextlib.suppress(queue.Empty):
            for _ in range(self._segments.qsize() if count is None else count):
                found.append(self._segments.get(timeout=max(deadline - time.monotonic(), 0)))
        return found

    def status(self) -> dict[str, Any]:
        """Returns the state of each module, and the counts of triggers and segments so far."""
        keys = ("name", "address", "client", "running", "source", "instructions")
        return {
            "modules": [{key: getattr(module, key) for key in keys} for module in self._modules],
            "triggers": self._timer.triggers,
            **self._player.status(),
            "last_stall": self._player.last_stall,
            "messages": list(self._messages.copy()),
        }

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            stack.enter_context(self._runner)
            playing = threading.Thread(target=self._play, daemon=True)
            stack.callback(self._drain, playing)
            bound, stop = Future[None](), threading.Event()
            network = threading.Thread(
                target=lambda: asyncio.run(self._serve(bound, stop)), daemon=True
            )
            network.start()
            stack.callback(network.join)
            stack.callback(stop.set)
            bound.result()
            self._player.warm_up()
            playing.start()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    async def _serve(self, bound: Future[None], stop: threading.Event) -> None:
        try:
            async with listening(
                [Port(module, self._timer, self._complain) for module in self._modules]
            ):
                bound.set_result(None)
                while not stop.is_set():
                    self._timer.tick(time.monotonic())
                    await asyncio.sleep(0.002)
        except InputError as error:
            bound.set_exception(error)
        self._timer.end_run(time.monotonic())

    def _play(self) -> None:
        try:
            self._player.work()
        except Exception as error:
            self._failure = f"the emulator failed with {type(error).__name__}: {error}"

    def _drain(self, playing: threading.Thread) -> None:
        self._player.finish()
        if playing.is_alive():
            playing.join(_DRAIN_S)
            self._player.cancel.set()
            playing.join()

    def _deliver(self, segments: list[Segment]) -> None:
        for segment in segments:
            while not self._player.cancel.is_set():
                with contextlib.suppress(queue.Full):
                    self._segments.put(segment, timeout=0.1)
                    break

    def _complain(self, text: str) -> None:
        self._messages.append(text)
        self._on_message(text)


def _addresses(rack: RackFile, base: str, allow_remote: bool) -> dict[str, str]:
    names = [PROCESSOR, *rack.sequencers]
    try:
        found = {name: IPv4Address(base) + n for n, name in enumerate(names)}
    except ValueError:
        raise InputError(f"--base must be an IPv4 address, as 127.0.0.10, got {base!r}") from None
    found |= {name: IPv4Address(address) for name, address in rack.ethernet.items()}
    for name, address in found.items():
        if address.is_unspecified or address.is_multicast or [*found.values()].count(address) > 1:
            raise InputError(f"{name} needs an address of its own, got {address}; change --base")
        if not (address.is_loopback or allow_remote):
            raise InputError(
                f"{name}'s address {address} is not loopback, and the modules' protocol has no "
                "authentication; add --allow-remote if all who can reach it are trusted"
            )
    return {name: str(address) for name, address in found.items()}
