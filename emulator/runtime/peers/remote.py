"""Puts someone else's instrument in our ring, and checks all that it says."""

import time

from emulator.common.maps import to_map
from emulator.common.text import printable
from emulator.instruments.local import OnLoad
from emulator.instruments.reports import InstrumentReport
from emulator.instruments.settings import InstrumentSettings
from emulator.runtime.peers.address import PeerPlan, Ready
from emulator.runtime.peers.bodies import clean_report
from emulator.runtime.peers.channel import Channel
from emulator.runtime.peers.wall_clock import WallClock
from protocol.batches.shots import select
from protocol.errors import ProtocolError
from protocol.wire.clock import HORIZON
from protocol.wire.codec import encode, unpack_batch
from protocol.wire.frames import HOST, Burst, Control, Train, Turn


def connect(name: str, peer: PeerPlan) -> Channel:
    return Channel(name, peer.address, peer.seconds)


class RemoteInstrument:
    """Acts as an `Instrument` by passing each frame to a peer, and checks the answer."""

    def __init__(
        self, name: str, settings: InstrumentSettings, channel: Channel, peer: PeerPlan
    ) -> None:
        self._name, self._settings, self._role = name, settings, settings.role
        self._channel, self._peer = channel, peer
        self._wall = WallClock(peer.wall_clock) if peer.wall_clock else None

    def load(self, run: int) -> Ready:
        declared = self._channel.greet(self._role, self._peer.token, self._peer.needs)
        self._channel.ask(Control("load", HOST, run, to_map(self._settings), self._name), "ready")
        max_batch, max_open = (1, 1) if self._wall else (declared.max_batch, declared.max_open)
        return Ready(max_batch=max_batch, max_open=max_open, own_decoder=declared.own_decoder)

    def step(self, turns: list[Turn], on_load: OnLoad = None) -> Turn:
        asked, raw = turns[0], b"".join(map(encode, turns))
        started = time.perf_counter()
        self._channel.send(raw)
        answer = self._channel.answer("turn", asked.run)
        seconds = time.perf_counter() - started
        assert isinstance(answer, Turn)
        self._check(asked, answer)
        answer.sender, answer.to, answer.batch = self._name, "", asked.batch
        if self._role == "sequencer":
            answer.bursts = []
        else:
            answer.trains = []
        if self._wall:
            self._wall.retime(self._role, turns, answer, seconds)
        return answer

    def finish(self, frame: Control) -> InstrumentReport:
        body = self._channel.ask(frame, "report")
        try:
            return clean_report(body, unpack_batch(frame.body))
        except ProtocolError as error:
            raise self._channel.error(f"sent a bad report: {printable(error)}", "T5") from None

    def _check(self, asked: Turn, answer: Turn) -> None:
        wanted, got = (
            (turn.batch.first, turn.batch.count, turn.number, turn.segment)
            for turn in (asked, answer)
        )
        if wanted != got or asked.live != answer.live:
            text = f"must echo live, and first, count, turn and segment as {wanted}, got {got}"
            raise self._channel.error(text, "T1")
        for burst in answer.bursts:
            if select(burst.time < burst.origin, burst.shots):
                raise self._channel.error("sent a message before the readout behind it", "T8")
        timed: list[Burst | Train] = [*answer.bursts, *answer.trains]
        for output in timed:
            if select(output.time > 2 * HORIZON, output.shots):
                raise self._channel.error(f"gave a time beyond {2 * HORIZON} ticks", "T8")
