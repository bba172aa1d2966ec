"""Implements an instrument's node, with its incoming links and a tap on its traffic."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, cast

import numpy as np

from emulator.common.maps import from_map, to_map
from emulator.device.records import (
    ABSENT,
    DISCARDED_KEY,
    POSTSELECTED_KEY,
    PackedColumn,
    RecordKey,
    pack_bit_rows,
    pack_columns,
    pack_values,
)
from emulator.instruments.audit import InputAudit
from emulator.instruments.checked_link import make_link
from emulator.instruments.decoder import Decoder
from emulator.instruments.link import Link
from emulator.instruments.local import Instrument, LocalInstrument
from emulator.instruments.processor import input_words
from emulator.instruments.reports import shots_of
from emulator.instruments.settings import DecoderSettings, InstrumentSettings, ProcessorSettings
from emulator.runtime.boards.address import BoardPlan
from emulator.runtime.nodes.component import Outgoing, TurnCollector, in_chunks
from emulator.runtime.nodes.plans import InstrumentPlan, NodeReport
from emulator.runtime.peers.address import Ready
from emulator.runtime.peers.wall_clock import Pacer
from protocol.batches.batch import Batch
from protocol.batches.column import Column, sooner
from protocol.batches.shots import select
from protocol.wire.codec import encode
from protocol.wire.frames import DEVICE, HOST, Burst, Control, Frame, Turn
from protocol.wire.message import (
    DECODED_WORDS,
    INPUT,
    RAM_WORDS,
    RESULTS,
    TRIGGER,
    VERDICT,
    is_for_decoder,
    kind_of,
)

if TYPE_CHECKING:
    from emulator.decoding.choice import OwnDecoders
    from emulator.decoding.tasks.tiers import NodeTiers
    from emulator.instruments.tasks.node import DecoderNode
    from emulator.instruments.tasks.processor import TaskProcessor
    from emulator.runtime.boards.cudaq_client import CudaqClient

_PACED_SHOTS = 16


@dataclass
class _OpenBatch:
    """Holds the node's state for a batch in flight."""

    batch: Batch
    links: dict[str, Link]  # by the upstream instrument's name
    inputs: InputAudit | None = None  # at the processor, if a receiver's link has faults
    loads: Column | None = None  # of input words, counted if a receiver's link has faults
    words: dict[RecordKey, Column] = field(default_factory=dict)
    last_bytes: dict[RecordKey, Column] = field(default_factory=dict)
    captured: list[tuple[int, bytes]] = field(default_factory=list)
    lateness: list[tuple[bool, float]] = field(default_factory=list)  # of each paced trigger

    def note_broadcasts(self, turn: Turn, final_bits: Mapping[int, list[int]]) -> None:
        """Records the last word that went to each address of RAM, and the named bits.

        `final_bits` has the numbers of those bits, by the address that tells them.
        """
        for shots, _, address, data, _ in turn.bursts:
            for bit in final_bits.get(address, ()):
                key = RecordKey("count", 0, "bit", bit)
                self.words[key] = self.batch.where(shots, data & 1, self.words.get(key, ABSENT))
            if address < RAM_WORDS:
                key = RecordKey("word", turn.segment, "", address)
                self.words[key] = self.batch.where(shots, data, self.words.get(key, ABSENT))

    def note_reactions(self, name: str, turn: Turn) -> None:
        """Records the reaction time of each verdict, at its first arrival.

        A verdict has the origin of the last readout that it needed.
        """
        for shots, time, address, _, origin in turn.bursts:
            if address <= DECODED_WORDS:
                key = RecordKey("reaction", turn.segment, name, address)
                known = self.words.get(key, ABSENT)
                first = select(known == ABSENT, shots)
                self.words[key] = self.batch.where(first, time - origin, known)

    def shift_in(self, turn: Turn) -> None:
        """Keeps a segment's last four bytes on the wire, under a count of how many are its own."""
        key = RecordKey("word", turn.segment, "", 0)
        for shots, _, address, data, _ in turn.bursts:
            old, word = self.last_bytes.get(key, 0), data | (4 << 32)
            if address >= RAM_WORDS:  # a trigger or an input word is a single byte there
                byte = TRIGGER >> 24 if address == TRIGGER else data & 0xFF
                count = sooner((old >> 32) + 1, 4)
                word = (count << 32) | ((old << 8) & 0xFFFF_FFFF) | byte
            self.last_bytes[key] = turn.batch.where(shots, word, old)

    def loaded(self, message: Burst, mask: int) -> None:
        if self.loads is not None and message.address == INPUT:
            self.loads = self.batch.where(message.shots, self.loads + 1, self.loads)
        for link in self.links.values():
            if link.audit:
                link.audit.loaded(message, mask)


class InstrumentNode:
    """Holds one of our instruments, or the connection to someone else's."""

    def __init__(self, name: str, own_decoder: Callable[[], object]) -> None:
        self._name, self._own_decoder = name, own_decoder
        self._hang_up: Callable[[], None] = lambda: None

    def load(self, frame: Control) -> Ready:
        self.close()
        self._plan = plan = from_map(InstrumentPlan, frame.body)
        self._collector = TurnCollector(plan.upstream)
        self._open: dict[int, _OpenBatch] = {}
        self._final_bits = defaultdict[int, list[int]](list)
        if isinstance(plan.settings, ProcessorSettings) and plan.settings.circuit:
            for bit, variable in enumerate(plan.settings.circuit.bits):
                self._final_bits[VERDICT + variable].append(bit)
        self._paced = Counter[tuple[str, float]]()  # a board's `RoundPacer.counts`
        self._cudaq: CudaqClient | None = None  # which needs the raw results
        self._pacer = Pacer(plan.pace_s) if plan.pace_s else None
        self._instrument, ready = self._start_instrument(plan, frame.run)
        if self._pacer:
            ready.max_batch = ready.max_open = 1
        return ready

    def _start_instrument(self, plan: InstrumentPlan, run: int) -> tuple[Instrument, Ready]:
        if isinstance(plan.settings, DecoderSettings):
            return self._start_decoder(plan.settings, plan.board)
        if plan.board:
            return self._start_with_board(plan.settings, plan.board)
        if not (peer := plan.peer or plan.engine):
            return LocalInstrument(self._name, plan.settings), Ready()
        # Imported here, so that a node with no peer does not wait for them.
        from emulator.runtime.peers.remote import RemoteInstrument, connect
        from emulator.runtime.peers.remote_engine import RemoteEngine

        channel = connect(self._name if plan.peer else "engine", peer)
        self._hang_up = channel.close
        if plan.peer:
            remote = RemoteInstrument(self._name, plan.settings, channel, peer)
            return remote, remote.load(run)
        assert isinstance(plan.settings, ProcessorSettings)
        engine = RemoteEngine(channel, peer, plan.settings.for_engine, run)
        return LocalInstrument(self._name, plan.settings, engine), Ready(
            own_decoder=engine.own_decoder
        )

    def _start_with_board(
        self, settings: InstrumentSettings, board: BoardPlan
    ) -> tuple[Instrument, Ready]:
        from emulator.runtime.boards.clients import BoardEngine

        assert isinstance(settings, ProcessorSettings)
        engine = BoardEngine(board, settings.engine)
        self._hang_up = engine.link.close
        return LocalInstrument(self._name, settings, engine), Ready(own_decoder=True)

    def _start_decoder(
        self, settings: DecoderSettings, board: BoardPlan | None
    ) -> tuple[Instrument, Ready]:
        from emulator.decoding.caller import StreamCaller
        from emulator.decoding.choice import OwnDecoders
        from emulator.decoding.finding import predictor_for
        from emulator.decoding.models import ErrorModels
        from emulator.decoding.threads import IN_PLACE, callers_thread
        from emulator.runtime.boards.clients import BoardDecoder
        from emulator.runtime.boards.cudaq_client import CudaqClient

        plan, limit, strong = settings.plan, 0, None
        given = OwnDecoders.of(callers_thread().run(self._own_decoder))  # on Ray, this unpickles it
        if settings.node:
            tiers = self._tiers_of_node(settings, given, board)
            return LocalInstrument(self._name, settings, tiers=tiers), Ready()
        if tier := settings.strong:
            strong = predictor_for(tier.plan, tier.timing.measured_scale, given.strong)
        if board and board.record:
            client = self._cudaq = CudaqClient(board)
            self._hang_up = client.link.close
            predictor = StreamCaller(lambda: client, lambda: IN_PLACE, ErrorModels(plan), None)
        elif board:
            decoder = BoardDecoder(board, plan)
            self._hang_up = decoder.link.close
            predictor = StreamCaller(lambda: decoder, lambda: IN_PLACE, ErrorModels(plan), None)
            # A board holds one shot, so a shot that asks it twice must not share it meanwhile.
            limit = int(len(plan.requests) > 1)
            if decoder.pacer:  # small batches keep the progress and the checkpoints current
                self._paced, limit = decoder.pacer.counts, limit or _PACED_SHOTS
        else:
            predictor = predictor_for(plan, settings.timing.measured_scale, given.first)
        ready = Ready(max_batch=limit, max_open=min(limit, 1))
        return LocalInstrument(self._name, settings, None, predictor, strong), ready

    def _tiers_of_node(
        self, settings: DecoderSettings, given: "OwnDecoders", board: BoardPlan | None
    ) -> "NodeTiers":
        from emulator.decoding.tasks.tiers import NodeTiers, Tier
        from emulator.decoding.threads import IN_PLACE
        from emulator.runtime.boards.jobs import BoardJobs

        assert settings.node
        if board:  # its link keeps the time limit
            jobs = BoardJobs(board)
            self._hang_up = jobs.link.close
            tiers = [Tier(settings.plan.decoder, jobs, lambda: IN_PLACE, math.inf)]
        else:
            tiers = [Tier.of(settings.plan, given.first)]
        if settings.strong:
            tiers.append(Tier.of(settings.strong.plan, given.strong))
        return NodeTiers(settings.node.plan, tiers)

    def close(self) -> None:
        self._hang_up()

    def handle(self, frame: Frame) -> Outgoing:
        if isinstance(frame, Control):
            return self._finish(frame)
        turns = self._collector.add(frame)
        return self._step(turns) if turns else []

    def _held(self, batch: Batch) -> _OpenBatch:
        if batch.first not in self._open:
            plan = self._plan
            links = {sender: make_link(link, batch) for sender, link in plan.links.items()}
            inputs = None if plan.only_stores is None else InputAudit(batch, plan.only_stores)
            self._open[batch.first] = _OpenBatch(
                batch, links, inputs, 0 if plan.counts_loads else None
            )
        return self._open[batch.first]

    def _step(self, turns: list[Turn]) -> Outgoing:
        plan, held = self._plan, self._held(turns[0].batch)
        if self._pacer and len(held.lateness) <= turns[0].segment:
            held.lateness.append(self._pacer.wait())
        if self._cudaq:  # the results pass by the link, which carries what a board would get
            self._cudaq.hear(held.batch, _results_in(turns))
            for turn in turns:
                turn.bursts = [burst for burst in turn.bursts if is_for_decoder(burst.address)]
        if held.links:
            sent, turns = turns, [held.links[turn.sender].carry(turn) for turn in turns]
            if held.inputs:
                held.inputs.compare(input_words(sent), input_words(turns))
        for turn in turns:
            turn.to = self._name
        audited = plan.counts_loads or any(link.audit for link in held.links.values())
        out = self._instrument.step(turns, held.loaded if audited else None)
        if plan.capture:
            answers = [out] if out.routed is None else _addressed(self._name, out.routed)
            held.captured += [(out.number, raw) for raw in map(encode, (*turns, *answers))]
        if isinstance(plan.settings, ProcessorSettings):
            held.note_broadcasts(out, self._final_bits)
        if plan.keeps_last_bytes:
            held.shift_in(out)
        if plan.times_verdicts:
            held.note_reactions(self._name, turns[0])
        if out.routed is not None:  # the device passes on what a decoder node sends
            is_relayed = isinstance(plan.settings, DecoderSettings)
            routed = out.routed.items()
            return [([DEVICE if is_relayed else to], encode(t, shared=True)) for to, t in routed]
        if not plan.decoders:
            return [(plan.downstream, encode(out, shared=True))]
        # The decoder has a link of its own, and the sequencers' links do not carry its messages.
        for_decoder = out.relay(self._name, [])
        for_decoder.add(
            message
            for message in out.messages()
            if not isinstance(message, Burst) or is_for_decoder(message.address)
        )
        out.burst_arrays = []
        if plan.forwards_results:
            for_decoder.bursts += _results_in(turns)
        out.bursts = [burst for burst in out.bursts if not is_for_decoder(burst.address)]
        parts = (plan.decoders, for_decoder), (plan.downstream, out)
        return [(names, encode(turn, shared=True)) for names, turn in parts]

    def _finish(self, frame: Control) -> Outgoing:
        frame = replace(frame, to=self._name)  # a copy: in one process all nodes get one object
        first, run = frame.body["first"], frame.run
        held = self._open.pop(first)
        if self._cudaq:
            self._cudaq.forget(first)
        local = self._instrument
        machine = local.batches[first] if isinstance(local, LocalInstrument) else None
        decoder = machine if isinstance(machine, Decoder) else None
        columns = pack_columns(held.words) + (
            _decoder_columns(decoder, held.batch) if decoder else []
        )
        if machine and _runs_tasks(self._plan.settings):
            columns += _task_columns(cast("TaskProcessor | DecoderNode", machine))
        instrument_report = self._instrument.finish(frame)
        if isinstance(self._plan.settings, ProcessorSettings) and instrument_report.discarded:
            discarded = held.batch.where(shots_of(instrument_report.discarded), 1, ABSENT)
            columns += pack_columns({POSTSELECTED_KEY: discarded})
        if self._plan.capture:
            ending = (
                frame,
                Control("report", self._name, run, {**to_map(instrument_report), "first": first}),
            )
            held.captured += [(1 << 62, encode(control)) for control in ending]
        report = NodeReport(
            instrument=instrument_report,
            links={link.name: link.report() for link in held.links.values()},
            lateness=held.lateness,
            last_bytes=pack_columns(held.last_bytes),
            loads=None if held.loads is None else pack_values(held.loads),
            first_wrong_input=pack_values(held.inputs.first_wrong) if held.inputs else None,
            work=decoder.work() if decoder else [],
            paced=[(*key, count) for key, count in self._paced.items()],
        )
        self._paced.clear()
        return [
            *in_chunks("captured", self._name, run, first, held.captured, HOST),
            *in_chunks("columns", self._name, run, first, columns, self._plan.records_to),
            (
                [DEVICE],
                encode(Control("report", self._name, run, {**to_map(report), "first": first})),
            ),
        ]


def _addressed(sender: str, routed: dict[str, Turn]) -> list[Turn]:
    """Returns the turns that have any message, marked so that a capture shows them as sent."""
    return [
        replace(turn, sender=sender, to=f"via:{route}")
        for route, turn in routed.items()
        if turn.bursts
    ]


def _runs_tasks(settings: InstrumentSettings) -> bool:
    if isinstance(settings, ProcessorSettings):
        return bool(settings.circuit and settings.circuit.threads)
    return isinstance(settings, DecoderSettings) and bool(settings.node)


def _task_columns(machine: "TaskProcessor | DecoderNode") -> list[PackedColumn]:
    counts = {RecordKey("count", 0, *key): column for key, column in machine.counts().items()}
    events = machine.events()
    return pack_columns(counts) + (pack_bit_rows("detections", events) if events else [])


def _results_in(turns: list[Turn]) -> list[Burst]:
    return [burst for turn in turns for burst in turn.bursts if kind_of(burst.address) == RESULTS]


def _decoder_columns(decoder: Decoder, batch: Batch) -> list[PackedColumn]:
    counts = {RecordKey("count", 0, name, 0): count for name, count in decoder.counts().items()}
    counts |= {RecordKey("count", 0, *key): n for key, n in decoder.burst_counts().items()}
    counts[DISCARDED_KEY], events = batch.where(decoder.discarded, 1, ABSENT), decoder.events()
    tables = {
        RecordKey("count", 0, name, place): np.ascontiguousarray(column)
        for name, table in decoder.tables().items()
        for place, column in enumerate(table.T)
    }
    return pack_columns({**counts, **tables}) + (
        pack_bit_rows("detections", events) if events else []
    )
