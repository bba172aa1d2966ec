"""Implements a node of the ring. Both backends run these same objects."""

import os
from collections.abc import Callable

from msgspec.structs import replace

from emulator.common.errors import InputError, RunError
from emulator.common.maps import to_map
from emulator.runtime.nodes.component import Hosted, Outgoing
from emulator.runtime.nodes.plans import BatchCounter
from protocol.errors import ProtocolError
from protocol.wire.codec import decode, encode
from protocol.wire.frames import DEVICE, HOST, Control, Frame
from protocol.wire.shared import RawFrame


def unpack(raw: RawFrame) -> Frame:
    return decode(raw, shared=True)


class Node:
    """Holds one component. Any error becomes a frame for the host, and ends the run here."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.counter: BatchCounter | None = None  # of the device's node, for the next run
        self.own_decoder: Callable[[], object] = lambda: None  # gives the decoder's node the user's
        self._run = -1
        self._component: Hosted
        # Imported here, so that a process imports only the component that it holds.
        if name == DEVICE:
            from emulator.runtime.nodes.device import DeviceNode

            self._component = DeviceNode(lambda: self.counter)
        else:
            from emulator.runtime.nodes.instrument import InstrumentNode

            self._component = InstrumentNode(name, lambda: self.own_decoder())

    def deliver(self, raw: RawFrame, unpack: Callable[[RawFrame], Frame] = unpack) -> Outgoing:
        try:
            frame = unpack(raw)
            if isinstance(frame, Control) and frame.kind == "load":
                self._run = frame.run
                ready = to_map(replace(self._component.load(frame), pid=os.getpid()))
                return [([HOST], encode(Control("ready", self.name, self._run, ready)))]
            # Frames of an abandoned run may still be on their way round.
            return self._component.handle(frame) if frame.run == self._run else []
        except (RunError, InputError, ProtocolError) as error:
            reason = str(error)
        except Exception as error:
            reason = f"{self.name} failed with {type(error).__name__}: {error}"
        run, self._run = self._run, -1
        return [([HOST], encode(Control("error", self.name, run, {"reason": reason})))]

    def close(self) -> None:
        self._component.close()
