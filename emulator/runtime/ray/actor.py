"""Hosts nodes in a Ray actor.

Frames go straight to the next actor, and those for the host wait at the device's.
"""

import contextlib
import ctypes
import gc
import os
import platform
import queue
import signal
import sys
from collections import defaultdict, deque
from typing import Any, TypeAlias

import msgpack
import numpy as np
import ray
from numpy.typing import NDArray

from emulator.runtime.nodes.node import Node
from emulator.runtime.nodes.plans import BatchCounter
from emulator.runtime.ray.embedded import INLINE_BYTES
from emulator.runtime.ray.parcel import Parcel
from protocol.wire.frames import DEVICE, HOST
from protocol.wire.shared import RawFrame

_Frames: TypeAlias = list[tuple[list[str], RawFrame]]  # each with its nodes

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # as in malloc.h


def _keep_freed_memory() -> None:
    """Stops glibc from freeing a large frame's memory, which it would have to fault in again."""
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 128 << 20)
        mallopt(_M_ARENA_MAX, 1)  # a thread's own arena would give its memory back regardless


def call_arguments(lane: int, frames: list[tuple[list[str], Any]]) -> list[Any]:
    """Returns the arguments of `Actor.deliver`. A frame is bytes, or an array in Ray's store.

    `lane` chooses among a node's copies. Each call passes it on to the next, so that all of a
    batch's frames reach the same copy. Ray pickles any argument but bytes, which is slow.
    """
    rows = [(names, None if isinstance(raw, ray.ObjectRef) else raw) for names, raw in frames]
    stored = (raw for _, raw in frames if isinstance(raw, ray.ObjectRef))
    return [msgpack.packb([lane, rows]), *stored]


class Actor:
    """Hosts nodes, as a chassis does.

    The host's calls have threads, so a busy one still answers.
    """

    def __init__(self, names: list[str]) -> None:
        self._nodes = {name: Node(name) for name in names}
        gc.freeze()  # what is imported by now need never be searched for cycles
        gc.set_threshold(50_000)  # a run makes many objects, and hardly any cycles
        _keep_freed_memory()
        self._outbox: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self._busy, self._handled = False, 0

    def connect(self, hosted: list[str], actors: list[tuple[list[str], Any]]) -> None:
        """Takes the nodes that it now hosts, and each actor's nodes with its handle.

        The device's actor keeps the host's frames.
        """
        for name in self._nodes.keys() - hosted:
            self._nodes.pop(name).close()
        self._nodes = {name: self._nodes.get(name) or Node(name) for name in hosted}
        self._calls = [handle.deliver for _, handle in actors]
        self._places = defaultdict[str, list[int]](list)  # of each node and its copies
        for place, (names, _) in enumerate(actors):
            for name in names:
                self._places[name].append(place)
        self._places[HOST] = self._places[DEVICE]

    def count_with(self, counter: BatchCounter | None) -> None:
        self._nodes[DEVICE].counter = counter

    def decode_with(self, name: str, parcel: Parcel) -> None:
        self._nodes[name].own_decoder = parcel.open

    @ray.method(num_returns=0)
    def deliver(self, envelope: bytes, *stored: NDArray[np.uint8]) -> None:
        """Takes what `call_arguments` returns."""
        self._busy = True
        try:
            lane, rows = msgpack.unpackb(envelope)
            large = (array.data for array in stored)
            frames = deque((names, raw or next(large)) for names, raw in rows)
            self._send(lane, self._handle(frames))
        finally:
            self._busy = False
            self._handled += 1

    def _handle(self, pending: deque[tuple[list[str], RawFrame]]) -> _Frames:
        """Returns what is left for other actors."""
        outgoing = []
        while pending:
            names, raw = pending.popleft()
            if elsewhere := [name for name in names if not self._hosts(name)]:
                outgoing.append((elsewhere, raw))
            for name in filter(self._hosts, names):
                if name == HOST:
                    self.post(bytes(raw))
                else:
                    pending += self._nodes[name].deliver(raw)
        return outgoing

    def _hosts(self, name: str) -> bool:
        return (DEVICE if name == HOST else name) in self._nodes

    def _send(self, lane: int, outgoing: _Frames) -> None:
        """Sends the frames in one call for each actor, as a call costs more than a small frame."""
        parcels = defaultdict[int, list[tuple[list[str], Any]]](list)
        for names, raw in outgoing:
            places = defaultdict[int, list[str]](list)
            for name in names:
                # An abandoned run may have had a node that this one lacks.
                if copies := self._places[name]:
                    places[copies[lane % len(copies)]].append(name)
            argument: Any = raw
            if len(raw) * len(places) > INLINE_BYTES:
                argument = ray.put(np.frombuffer(raw, np.uint8))  # which readers do not copy
            for place, recipients in places.items():
                parcels[place].append((recipients, argument))
        for place, parcel in parcels.items():
            self._calls[place].remote(*call_arguments(lane, parcel))

    def post(self, raw: bytes) -> None:
        self._outbox.put(raw)

    @ray.method(concurrency_group="host")
    def take(self) -> list[bytes]:
        frames = []
        with contextlib.suppress(queue.Empty):
            frames.append(self._outbox.get(timeout=1))
            while True:
                frames.append(self._outbox.get_nowait())
        return frames

    @ray.method(concurrency_group="host")
    def crash(self, how: str) -> None:
        """Ends or freezes this process from within, so that it works on any node of a cluster."""
        if how == "kill":
            os._exit(1)
        elif sys.platform == "win32":  # it has no SIGSTOP, but PyDLL keeps the interpreter's lock
            ctypes.PyDLL("kernel32").Sleep(0xFFFF_FFFF)
        else:
            os.kill(os.getpid(), signal.SIGSTOP)

    @ray.method(concurrency_group="host")
    def ping(self) -> tuple[bool, int]:
        return self._busy, self._handled
