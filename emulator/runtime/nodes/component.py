"""Defines what a node needs of its component, and two helpers that components share."""

from typing import Any, Protocol, TypeAlias

from emulator.runtime.peers.address import Ready
from protocol.wire.codec import encode
from protocol.wire.frames import Control, Frame, Turn

Outgoing: TypeAlias = list[tuple[list[str], bytes]]  # each frame with its destinations

_CHUNK_BYTES = 8 << 20


class Hosted(Protocol):
    """Handles the traffic of the device or of an instrument. A `Node` calls it."""

    def load(self, frame: Control) -> Ready:
        """Forgets the last run. The frame's body is the node's plan."""

    def handle(self, frame: Frame) -> Outgoing:
        """Takes any other frame of the run."""

    def close(self) -> None:
        """Ends its connections to peers."""


class TurnCollector:
    """Holds each batch's turns until every upstream link has sent one."""

    def __init__(self, senders: list[str]) -> None:
        self._senders = senders
        self._waiting: dict[int, dict[str, Turn]] = {}

    def add(self, turn: Turn) -> list[Turn]:
        """Adds a turn, and returns all turns in the order of the senders once they are in."""
        turns = self._waiting.setdefault(turn.batch.first, {})
        turns[turn.sender] = turn
        if len(turns) < len(self._senders):
            return []
        del self._waiting[turn.batch.first]
        return [turns[sender] for sender in self._senders]


def in_chunks(kind: str, sender: str, run: int, first: int, rows: list[Any], to: str) -> Outgoing:
    """Packs rows of records into frames under the size limit. A row's last item is its bulk."""
    chunks: list[list[Any]] = [[]]
    size = 0
    for row in rows:
        if size > _CHUNK_BYTES:
            chunks.append([])
            size = 0
        chunks[-1].append(row)
        size += 64 + (len(row[-1]) if isinstance(row[-1], bytes) else 0)
    bodies = ({"first": first, "rows": chunk} for chunk in chunks if chunk)
    return [([to], encode(Control(kind, sender, run, body))) for body in bodies]
