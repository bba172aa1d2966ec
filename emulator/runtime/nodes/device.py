"""Implements the device's node, which starts each batch, turns it and collects reports."""

from collections.abc import Callable
from dataclasses import dataclass, field

from emulator.common.maps import from_map, to_map
from emulator.device.device import RingDevice
from emulator.device.records import PackedColumn
from emulator.device.simulators import start_simulator
from emulator.runtime.nodes.component import Outgoing, TurnCollector, in_chunks
from emulator.runtime.nodes.plans import BatchCounter, BatchReport, DevicePlan, FinishedBatch
from emulator.runtime.peers.address import Ready
from protocol.batches.batch import Batch
from protocol.wire.codec import encode, pack_shots, unpack_batch
from protocol.wire.frames import DEVICE, HOST, Body, Control, Frame, Turn

_PROGRESS_TURNS = 32  # between two reports to the host of how far a batch has come


@dataclass
class _Ending:
    """Holds a batch that is over, while the instruments report on it."""

    batch: Batch
    device: Body
    columns: list[PackedColumn]  # if they are counted here
    instruments: dict[str, Body] = field(default_factory=dict)


class DeviceNode:
    """Keeps a `RingDevice` for each batch in flight."""

    def __init__(self, next_counter: Callable[[], BatchCounter | None]) -> None:
        self._next_counter = next_counter

    def load(self, frame: Control) -> Ready:
        self._run, self._plan = frame.run, from_map(DevicePlan, frame.body)
        settings = self._plan.settings
        self._simulator = start_simulator(settings.simulator, settings.seed)
        self._collector = TurnCollector(self._plan.upstream)
        self._devices: dict[int, RingDevice] = {}
        self._endings: dict[int, _Ending] = {}
        self._counter = self._next_counter()
        return Ready()

    def close(self) -> None:
        """Does nothing, as this node has no connections."""

    def handle(self, frame: Frame) -> Outgoing:
        if isinstance(frame, Turn):
            device, turns = self._devices[frame.batch.first], self._collector.add(frame)
            return self._send(device, device.step(turns)) if turns else []
        first = frame.body["first"]
        if frame.kind == "start":
            batch, given = unpack_batch(frame.body, shared=True), frame.body.get("given")
            self._devices[first] = RingDevice(
                self._plan.settings, self._simulator, self._run, batch, given
            )
            return self._send(self._devices[first], self._devices[first].start())
        ending = self._endings[first]
        if frame.kind == "columns":
            ending.columns += frame.body["rows"]
            return []
        ending.instruments[frame.sender] = frame.body
        is_whole = len(ending.instruments) == len(self._plan.instruments)
        return [self._report(self._endings.pop(first))] if is_whole else []

    def _report(self, ending: _Ending) -> tuple[list[str], bytes]:
        instruments = {name: ending.instruments[name] for name in self._plan.instruments}
        body = {"first": ending.batch.first, "device": ending.device, "instruments": instruments}
        if not self._counter:
            return self._for_host("report", body)
        finished = FinishedBatch(ending.batch, ending.columns, {}, from_map(BatchReport, body))
        return self._for_host("counts", to_map(self._counter(finished)))

    def _for_host(self, kind: str, body: Body) -> tuple[list[str], bytes]:
        return [HOST], encode(Control(kind, DEVICE, self._run, body))

    def _send(self, device: RingDevice, turns: list[tuple[str, Turn]]) -> Outgoing:
        if not turns:
            return self._finish(device)
        outgoing = [([listener], encode(turn, shared=True)) for listener, turn in turns]
        _, turn = turns[0]
        if turn.number and turn.number % _PROGRESS_TURNS == 0:
            place = {"first": turn.batch.first, "turn": turn.number, "segment": turn.segment}
            outgoing.append(self._for_host("progress", place))
        return outgoing

    def _finish(self, device: RingDevice) -> Outgoing:
        batch = self._devices.pop(device.batch.first).batch
        kept, sent = (device.columns(), []) if self._counter else ([], device.columns())
        self._endings[batch.first] = _Ending(batch, to_map(device.report()), kept)
        end = {"first": batch.first, "count": batch.count, "live": pack_shots(batch, device.live)}
        finish = self._plan.instruments, encode(Control("finish", DEVICE, self._run, end))
        return [finish, *in_chunks("columns", DEVICE, self._run, batch.first, sent, HOST)]
