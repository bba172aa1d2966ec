"""Defines what the driver needs of a backend, and the backend that stays in this process."""

from collections import deque
from typing import Protocol

from emulator.common.errors import RunError
from emulator.runtime.nodes.node import Node, unpack
from emulator.runtime.nodes.plans import BatchCounter
from protocol.wire.frames import DEVICE, HOST, Frame
from protocol.wire.shared import RawFrame


class LostError(Exception):
    """Some of a ring's nodes are gone, and with them its batches."""

    def __init__(self, ring: int, names: list[str], reason: str, detail: str = "") -> None:
        super().__init__(reason)
        self.detail = detail  # what Ray says of it
        self.ring, self.names, self.reason = ring, names, reason


class Backend(Protocol):
    """Runs the nodes of one or more rings, and carries bytes between them. The driver calls it."""

    rings: int
    depth: int  # batches in flight that keep one ring busy

    def start(self, actors: list[list[str]], decoders: list[str], silence_s: float) -> int:
        """Starts these nodes in every ring, and keeps those that exist.

        Each list shares a process.

        A node that is listed twice may get a copy. `decoders` need more memory than other nodes.
        Returns how many nodes a ring then has.
        """

    def count_with(self, ring: int, counter: BatchCounter | None) -> None:
        """Hands a counter to that ring's device, ahead of any later frame."""

    def decode_with(self, ring: int, name: str, decoder: object) -> None:
        """Hands the user's own object, or None, to that decoder's node in the same way."""

    def send(self, ring: int, name: str, raw: bytes) -> None:
        """Sends a frame to that node, and to any copy of it."""

    def receive(self, working: list[bool]) -> list[tuple[int, bytes]]:
        """Returns frames for the host with their rings, or none after a short while.

        Raises LostError if a node is gone, or a ring that should be `working` has fallen idle.
        """

    def replace(self, ring: int, names: list[str]) -> None: ...

    def close(self) -> None: ...


class LocalBackend:
    """Keeps every node in this process, and delivers frames from one queue."""

    depth = 1

    def __init__(self, rings: int = 1) -> None:
        self.rings = rings
        self._nodes: dict[tuple[int, str], Node] = {}
        self._queue: deque[tuple[int, str, bytes]] = deque()
        self._last: tuple[RawFrame, Frame] | None = None

    def start(self, actors: list[list[str]], decoders: list[str], silence_s: float) -> int:
        self._queue.clear()
        names = dict.fromkeys(name for hosted in actors for name in hosted)
        for ring in range(self.rings):
            self.replace(ring, [name for name in names if (ring, name) not in self._nodes])
        return len(names)

    def count_with(self, ring: int, counter: BatchCounter | None) -> None:
        self._nodes[ring, DEVICE].counter = counter

    def decode_with(self, ring: int, name: str, decoder: object) -> None:
        self._nodes[ring, name].own_decoder = lambda: decoder

    def send(self, ring: int, name: str, raw: bytes) -> None:
        self._queue.append((ring, name, raw))

    def receive(self, working: list[bool]) -> list[tuple[int, bytes]]:
        frames, queue = [], self._queue
        for _ in range(256):
            if not queue:
                break
            ring, name, raw = queue.popleft()
            for destinations, out in self._nodes[ring, name].deliver(raw, self._unpack):
                if destinations[0] == HOST:
                    frames.append((ring, out))
                else:
                    queue.extend((ring, destination, out) for destination in destinations)
        return frames

    def _unpack(self, raw: RawFrame) -> Frame:
        """Unpacks a frame, and only once for all listeners of a broadcast."""
        if self._last is None or self._last[0] is not raw:
            self._last = raw, unpack(raw)
        return self._last[1]

    def replace(self, ring: int, names: list[str]) -> None:
        for name in names:
            try:
                self._nodes[ring, name] = Node(name)
            except Exception as error:
                raise RunError(f"{name} could not start: {type(error).__name__}: {error}") from None

    def close(self) -> None:
        while self._nodes:
            self._nodes.popitem()[1].close()
