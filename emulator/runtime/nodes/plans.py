"""Defines what the host tells each node of the ring, and what the nodes tell the host."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from msgspec import Struct

from emulator.device.device import DeviceReport, DeviceSettings
from emulator.device.records import PackedColumn, PackedValues
from emulator.device.stabilizer.settings import StabilizerSettings
from emulator.instruments.reports import InstrumentReport, LinkReport, Stall
from emulator.instruments.settings import (
    DecoderSettings,
    InstrumentSettings,
    LinkSettings,
    ProcessorSettings,
)
from emulator.instruments.work_meter import WorkSums
from emulator.runtime.boards.address import BoardPlan
from emulator.runtime.peers.address import PeerPlan
from protocol.batches.batch import Batch
from protocol.wire.frames import DEVICE, HOST, PROCESSOR

_MOST_DECODER_ACTORS = 16  # further nodes share these, as each actor is a process of some 200 MB


class InstrumentPlan(Struct, kw_only=True):
    """Gives an instrument's place in the ring. `links` lead into it, and are by sender."""

    settings: InstrumentSettings
    upstream: list[str]
    downstream: list[str]
    links: dict[str, LinkSettings] = {}
    decoders: list[str] = []  # beside `downstream`; they alone get the messages for a decoder
    forwards_results: bool = False  # whether those also get each word of results that comes in
    records_to: str = HOST  # or the device, if the rack counts its own shots
    capture: bool = False  # whether to send the host a copy of every frame
    counts_loads: bool = False  # of input words, as a receiver's link has faults
    only_stores: bool | None = None  # with such faults: whether the processor tests no input word
    peer: PeerPlan | None = None  # takes the instrument's place
    engine: PeerPlan | None = None  # takes the place of the processor's tables
    board: BoardPlan | None = None  # decodes for the decoder, or in place of those tables
    pace_s: float | None = None  # between triggers, on the wall clock
    times_verdicts: bool = False  # whether their reaction times are part of the record
    keeps_last_bytes: bool = False  # for the Ethernet stand-in's trigger word


class DevicePlan(Struct, kw_only=True):
    """Gives the device's place in the ring. It collects a report from each of `instruments`."""

    settings: DeviceSettings
    upstream: list[str]
    instruments: list[str]


@dataclass
class RingPlan:
    """Holds the plans of all nodes. The instruments are in the order of the ring."""

    device: DevicePlan
    instruments: dict[str, InstrumentPlan]
    own_decoder: object = None  # the user's object, which no frame can carry

    @property
    def nodes(self) -> dict[str, DevicePlan | InstrumentPlan]:
        return {DEVICE: self.device, **self.instruments}

    def allow_burst_arrays(self) -> None:
        """Lets the device send arrays of bursts, unless a node must see each message by itself."""
        is_watched = any(
            plan.capture or plan.settings.events or plan.peer or plan.board or plan.pace_s
            for plan in self.instruments.values()
        )
        links = (link for plan in self.instruments.values() for link in plan.links.values())
        is_plain = not (is_watched or any(link.faults for link in links))
        if isinstance(simulator := self.device.settings.simulator, StabilizerSettings):
            simulator.may_send_arrays = is_plain and not simulator.tasks

    @property
    def decoders(self) -> dict[str, DecoderSettings]:
        settings = {name: plan.settings for name, plan in self.instruments.items()}
        return {
            name: loaded for name, loaded in settings.items() if isinstance(loaded, DecoderSettings)
        }

    def actors(self, count: int | None) -> list[list[str]]:
        """Returns the nodes that each actor hosts.

        By default a rack with a decoder has one for each role. Decoding is most of its work and
        holds Python's lock, so a second actor has a copy of each decoder, for every other batch.
        Where there are several decoder nodes, each has an actor, and none has a copy.
        """
        roles: dict[str, list[str]] = {"device": [DEVICE]}
        for name, plan in self.instruments.items():
            roles.setdefault(plan.settings.role, []).append(name)
        ours = [name for name in self.decoders if not self.instruments[name].board]
        copies = [ours] if ours and not count else []
        if len(self.decoders) > 1 and not count:
            names, shares = roles["decoder"], min(len(self.decoders), _MOST_DECODER_ACTORS)
            roles["decoder"], *copies = (names[first::shares] for first in range(shares))
        count = min(count or len(roles if "decoder" in roles else self.nodes), len(self.nodes))
        # The busiest roles are the first to get an actor of their own.
        busiest = [role for role in ("decoder", "device", "sequencer", "receiver") if role in roles]
        actors = [roles.pop(role) for role in busiest[: count - 1]]
        actors.append([name for names in roles.values() for name in names])
        while len(actors) < count:
            largest = max(actors, key=len)
            actors.append([largest.pop() for _ in range(len(largest) // 2)][::-1])
        return actors + copies

    @property
    def processor(self) -> ProcessorSettings:
        settings = self.instruments[PROCESSOR].settings
        assert isinstance(settings, ProcessorSettings)
        return settings


class NodeReport(Struct, kw_only=True):
    """Holds an instrument's report on a batch, with what its node saw of the traffic."""

    instrument: InstrumentReport
    links: dict[str, LinkReport]
    lateness: list[tuple[bool, float]]  # of each paced trigger: whether missed, and the seconds
    last_bytes: list[PackedColumn]
    loads: PackedValues | None
    first_wrong_input: PackedValues | None
    work: WorkSums  # of a decoder
    paced: list[tuple[str, float, int]]  # the counts of a board's `RoundPacer`


class BatchReport(Struct, kw_only=True):
    """Holds all that the nodes report on a batch, beside its records."""

    device: DeviceReport
    instruments: dict[str, NodeReport]

    def stalls(self) -> dict[str, list[Stall]]:
        """Returns the stalls by node, in the order of the ring."""
        of_instruments = {name: node.instrument.stalls for name, node in self.instruments.items()}
        return {DEVICE: self.device.stalls, **of_instruments}


class FinishedBatch(NamedTuple):
    """Holds a batch's records, captured frames and reports."""

    batch: Batch
    columns: list[PackedColumn]
    captured: dict[str, list[tuple[int, bytes]]]  # by node: each frame's turn, and its bytes
    report: BatchReport


class CountedBatch(Struct, kw_only=True):
    """Takes the place of a `FinishedBatch` where the rack counts its own shots."""

    first: int
    counts: str  # JSON pairs of a key and a count, as a sum of ticks may pass 64 bits
    first_failure: int | None  # the number of that shot in the run


BatchCounter: TypeAlias = Callable[[FinishedBatch], CountedBatch]
