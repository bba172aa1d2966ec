"""Decodes on the host after the shots, with the built-in engine or an outside one."""

import contextlib
from typing import TYPE_CHECKING, Self

from emulator.instruments.engines import TableEngine
from emulator.instruments.settings import EngineSettings
from emulator.runtime.boards.address import BoardPlan
from emulator.runtime.peers.address import PeerPlan
from emulator.runtime.peers.remote import connect
from emulator.runtime.peers.remote_engine import RemoteEngine
from protocol.batches.column import Values
from protocol.wire.engine import Rows

if TYPE_CHECKING:
    from emulator.runtime.boards.clients import BoardEngine


class HostDecoder(contextlib.ExitStack):
    """Decodes with the tables in `settings`, or with the outside engine if there is one."""

    def __init__(self, settings: EngineSettings, peer: PeerPlan | BoardPlan | None) -> None:
        super().__init__()
        self._settings, self._peer = settings, peer
        self._remote: RemoteEngine | BoardEngine | None = None

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as opening:
            if isinstance(self._peer, BoardPlan):
                from emulator.runtime.boards import clients

                self._remote = clients.BoardEngine(self._peer, self._settings.engine)
                opening.callback(self._remote.link.close)
            elif self._peer:
                channel = opening.enter_context(contextlib.closing(connect("engine", self._peer)))
                self._remote = RemoteEngine(channel, self._peer, self._settings, 0)
            self.push(opening.pop_all())
        return self

    @property
    def is_own(self) -> bool:
        """Whether the outside engine ignores our tables."""
        return self._remote is not None and self._remote.own_decoder

    def decode(self, cycles: int, rows: Rows) -> Values:
        if self._remote:
            return self._remote.decode_rows(cycles, rows)[0]
        return TableEngine(self._settings).decode_rows(cycles, rows)
