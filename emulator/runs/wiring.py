"""Builds each node's plan from the job's nodes and links, its rack file and the seed."""

from dataclasses import dataclass

from msgspec.structs import replace

from emulator.device.device import DeviceSettings
from emulator.device.stabilizer.settings import StabilizerSettings
from emulator.instruments.checks import only_stores_inputs
from emulator.instruments.settings import (
    InstrumentSettings,
    LinkSettings,
    ProcessorSettings,
    ReceiverSettings,
    SequencerSettings,
)
from emulator.programs.instruments import RackLink, RackNode
from emulator.programs.job import Job
from emulator.runtime.nodes.plans import DevicePlan, InstrumentPlan, RingPlan
from protocol.wire.clock import ticks
from protocol.wire.frames import DEVICE, PROCESSOR


@dataclass(frozen=True)
class Wiring:
    """Builds the plan of a job's ring.

    With `capture` the nodes copy every frame to the host, and with `events` they keep spans.

    With `rows`, a circuit's nodes send the host each shot's results and detection events.
    """

    job: Job
    seed: int
    capture: bool = False
    events: bool = False
    rows: bool = False

    def plan(self) -> RingPlan:
        job = self.job
        instruments = {node.name: self._instrument(node) for node in job.instruments.nodes}
        if self._may_garble_input_words():
            for plan in instruments.values():
                plan.counts_loads = True
            instruments[PROCESSOR].only_stores = only_stores_inputs(job.processor_code)
        upstream = [name for name, plan in instruments.items() if plan.downstream == [DEVICE]]
        if job.has_tasks:
            upstream = job.instruments.sequencers + [
                n.channel for n in job.instruments.answer_links
            ]
        device = DevicePlan(settings=self._device(), upstream=upstream, instruments=[*instruments])
        return RingPlan(device, instruments, job.own_decoder)

    def _instrument(self, node: RackNode) -> InstrumentPlan:
        """Returns an instrument's plan.

        The device feeds a node with no link into it, and hears one with no link onwards.
        """
        rack = self.job.instruments
        inward = {
            link.channel: self._link(link) for link in rack.links if link.listener == node.name
        }
        later = rack.names[rack.names.index(node.name) + 1 :]
        onward = [
            link.listener
            for link in rack.links
            if link.sender == node.name and link.listener in later
        ]
        decoders = rack.decoders
        settings = self._settings(node, [*inward])
        settings.events = self.events
        return InstrumentPlan(
            settings=settings,
            upstream=[*inward] or [DEVICE],
            downstream=[name for name in onward if name not in decoders] or [DEVICE],
            decoders=[name for name in onward if name in decoders],
            links=inward,
            capture=self.capture,
            times_verdicts=node.role == "sequencer" and bool(decoders),
        )

    def _may_garble_input_words(self) -> bool:
        rack = self.job.instruments
        forming = {node.name for node in rack.nodes if node.inputs}
        return any(self._link(link).faults for link in rack.links if link.sender in forming)

    def _device(self) -> DeviceSettings:
        job, rack, simulator = self.job, self.job.instruments, self.job.simulator
        if isinstance(simulator, StabilizerSettings):
            simulator = replace(simulator, keeps_results=self.rows, keeps_holds=self.events)
        readouts = [(DEVICE, receiver) for receiver in rack.receivers]
        answers = [(link.channel, link.listener) for link in rack.answer_links]
        return DeviceSettings(
            simulator=simulator,
            seed=self.seed,
            feeds=readouts + answers,
            max_turns=max(job.rack.limits.turns, job.size.turns),
            max_segments=max(job.rack.limits.segments, job.size.segments),
            relays_promises=job.has_tasks,
        )

    def _link(self, link: RackLink) -> LinkSettings:
        faults = self.job.rack.faults.on(link.name, link.is_sata)
        tables = self.job.tables
        sends_verdicts_late = bool(tables and (tables.requests or tables.conditions or tables.bits))
        # Tasks that share a link run ahead of each other. Only what goes to a node is sorted.
        is_unordered = self.job.has_tasks and link.stage != "decoder_link"
        return LinkSettings(
            name=link.name,
            stage=link.stage,
            latency=ticks(link.latency_ns),
            faults=None if faults.is_faultless else faults.model_dump(),
            seed=self.seed,
            events=self.events,
            releases_each_turn=self.job.has_tasks,
            has_backdated=is_unordered or (sends_verdicts_late and link.stage == "link"),
        )

    def _settings(self, node: RackNode, sources: list[str]) -> InstrumentSettings:
        match node.role:
            case "receiver":
                latency = ticks(self.job.rack.latency.receiver_ns)
                return ReceiverSettings(inputs=list(node.inputs), latency=latency)
            case "processor":
                return self._processor(node.name, sources)
            case "sequencer":
                return self._sequencer(node.name)
            case "decoder":
                return replace(self.job.decoders[node.name], keeps_events=self.rows)

    def _program(self, name: str) -> bytes | None:
        return self.job.programs[name].pack() if name in self.job.programs else None

    def _processor(self, name: str, sources: list[str]) -> ProcessorSettings:
        job, rack, tables = self.job, self.job.rack, self.job.tables
        if tables and tables.threads:
            tables = replace(tables, threads=replace(tables.threads, keeps_events=self.rows))
        return ProcessorSettings(
            program=self._program(name),
            max_instructions=max(rack.limits.instructions, job.size.instructions),
            max_call_depth=rack.limits.call_depth,
            store=ticks(rack.latency.store_ns),
            engine=ticks(rack.latency.engine_ns),
            forward=ticks(rack.latency.forward_ns),
            tables=job.engine.tables,
            stream=job.engine.stream,
            sources=sources,
            circuit=tables,
        )

    def _sequencer(self, name: str) -> SequencerSettings:
        latency, limits = self.job.rack.latency, self.job.rack.limits
        return SequencerSettings(
            program=self._program(name),
            max_instructions=max(limits.instructions, self.job.size.instructions),
            max_call_depth=limits.call_depth,
            branch=ticks(latency.branch_ns),
            dac=ticks(latency.dac_ns),
            deadline=None if latency.deadline_ns is None else ticks(latency.deadline_ns),
        )
