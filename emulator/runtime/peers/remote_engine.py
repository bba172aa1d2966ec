"""Puts someone else's decoder behind our processor."""

import time
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from emulator.common.maps import to_map
from emulator.common.text import printable
from emulator.instruments.engines import ShotTimes
from emulator.instruments.settings import EngineSettings
from emulator.runtime.peers.address import PeerPlan
from emulator.runtime.peers.channel import Channel
from emulator.runtime.peers.wall_clock import scaled
from protocol.batches.column import Values
from protocol.errors import ProtocolError
from protocol.wire import engine
from protocol.wire.frames import HOST, PROCESSOR, Body, Control


class RemoteEngine:
    """Acts as an `Engine` by sending syndromes to a peer, in requests of the size it declared."""

    keeps_time = False

    def __init__(
        self, channel: Channel, peer: PeerPlan, settings: EngineSettings, run: int
    ) -> None:
        self._channel, self._run, self._scale = channel, run, peer.wall_clock
        declared = channel.greet("engine", peer.token, peer.needs)
        self.own_decoder = declared.own_decoder
        self._most = (
            1 if self._scale else min(declared.max_batch or engine.MAX_SHOTS, engine.MAX_SHOTS)
        )
        channel.ask(Control("load", HOST, run, to_map(settings), "engine"), "ready")

    def decode(
        self, cycles: int, words: Values, count: int, timing: ShotTimes | None = None
    ) -> tuple[Values, Values]:
        return self.decode_rows(cycles, engine.to_rows(cycles, words, count))

    def decode_rows(
        self, cycles: int, rows: engine.Rows, timing: ShotTimes | None = None
    ) -> tuple[Values, Values]:
        found, spent = np.empty((2, len(rows)), np.int64)
        for start in range(0, len(rows), self._most):
            part = slice(start, start + self._most)
            found[part], spent[part] = self.exchange(engine.pack_request(cycles, rows[part]))
        return found, spent

    def exchange(self, request: Body) -> tuple[Values, Values]:
        started = time.perf_counter()
        body = self._channel.ask(Control("decode", PROCESSOR, self._run, request), "decoded")
        seconds = time.perf_counter() - started
        try:
            found, spent = engine.unpack_reply(request, body)
        except ProtocolError as error:
            raise self._channel.error(f"sent a bad answer: {printable(error)}", "E1") from None
        return found, scaled(seconds, self._scale) if self._scale else spent

    def stream(self, count: int) -> "HistoryRecorder":
        return HistoryRecorder(self.decode_rows, count)


class HistoryRecorder:
    """Collects a long run's syndromes, and sends them to an outside engine all at once."""

    def __init__(
        self,
        decode_rows: Callable[[int, engine.Rows, ShotTimes | None], tuple[Values, Values]],
        count: int,
    ) -> None:
        self._decode_rows = decode_rows
        self._cycles = np.zeros(count, np.int64)
        self._rows = np.zeros((count, 4), np.uint8)

    def start(self, members: NDArray[np.intp]) -> None:
        self._cycles[members] = self._rows[members] = 0

    def push(self, members: NDArray[np.intp], syndromes: Values) -> None:
        cycles = self._cycles[members]
        if cycles.max() >> 2 >= self._rows.shape[1]:
            self._rows = np.hstack([self._rows, np.zeros_like(self._rows)])
        self._rows[members, cycles >> 2] |= (syndromes << 2 * (cycles & 3)).astype(np.uint8)
        self._cycles[members] += 1

    def finish(
        self, members: NDArray[np.intp], timing: ShotTimes | None = None
    ) -> tuple[Values, Values]:
        found, spent = np.empty((2, len(members)), np.int64)
        for cycles in np.unique(self._cycles[members]).tolist():
            these = self._cycles[members] == cycles
            rows = self._rows[members[these], : engine.width(cycles)]
            timing_of_these = timing and ShotTimes(*(column[these] for column in timing))
            found[these], spent[these] = self._decode_rows(cycles, rows, timing_of_these)
        return found, spent
