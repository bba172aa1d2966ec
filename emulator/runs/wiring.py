"""Builds each node's plan from the job, its rack file and the seed."""

from dataclasses import dataclass

from msgspec.structs import replace

from emulator.device.device import DeviceSettings
from emulator.device.stabilizer.settings import StabilizerSettings
from emulator.instruments.checks import only_stores_inputs
from emulator.instruments.settings import (
    LinkSettings,
    ProcessorSettings,
    ReceiverSettings,
    SequencerSettings,
)
from emulator.programs.job import CircuitParts, Job, fault_settings
from emulator.runtime.nodes.plans import DevicePlan, InstrumentPlan, RingPlan
from protocol.wire.clock import ticks
from protocol.wire.frames import ANSWER_LINK, DECODER, DEVICE, PROCESSOR


@dataclass(frozen=True)
class Wiring:
    """With `capture` the nodes copy every frame to the host, and with `events` they keep spans.

    With `rows`, a circuit's nodes send the host each shot's results and detection events.
    """

    job: Job
    seed: int
    capture: bool = False
    events: bool = False
    rows: bool = False

    def plan(self) -> RingPlan:
        job, own = self.job, self.job.instruments
        instruments = {
            **{name: self._receiver(inputs) for name, inputs in own.receivers.items()},
            PROCESSOR: self._processor(),
            **{name: self._sequencer(name) for name in own.sequencers},
            **({DECODER: self._decoder(job.circuit)} if job.circuit else {}),
        }
        links = instruments[PROCESSOR].links.values()
        may_mislead = not job.circuit and any(link.faults for link in links)
        for plan in instruments.values():
            plan.capture, plan.counts_loads = self.capture, may_mislead
            plan.settings.events = self.events
        if may_mislead:
            instruments[PROCESSOR].only_stores = only_stores_inputs(job.processor_code)
        upstream = [name for name, plan in instruments.items() if plan.downstream == [DEVICE]]
        device = DevicePlan(settings=self._device(), upstream=upstream, instruments=[*instruments])
        return RingPlan(device, instruments, job.circuit and job.circuit.own_decoder)

    def _device(self) -> DeviceSettings:
        job, simulator = self.job, self.job.simulator
        if isinstance(simulator, StabilizerSettings):
            simulator = replace(simulator, keeps_results=self.rows, keeps_holds=self.events)
        return DeviceSettings(
            simulator=simulator,
            seed=self.seed,
            receivers=[*job.instruments.receivers],
            has_decoder=job.instruments.has_decoder,
            max_turns=max(job.rack.limits.turns, job.size.turns),
            max_segments=max(job.rack.limits.segments, job.size.segments),
        )

    def _link(self, name: str, stage: str, latency_ns: float = 0) -> LinkSettings:
        faults = self.job.rack.faults.on(name, sata=name in self.job.instruments.sata_links)
        return LinkSettings(
            name=name,
            stage=stage,
            latency=ticks(latency_ns),
            faults=fault_settings(faults),
            seed=self.seed,
            events=self.events,
        )

    def _program(self, name: str) -> bytes | None:
        return self.job.programs[name].pack() if name in self.job.programs else None

    def _receiver(self, inputs: list[int]) -> InstrumentPlan:
        settings = ReceiverSettings(inputs=inputs, latency=ticks(self.job.rack.latency.receiver_ns))
        return InstrumentPlan(settings=settings, upstream=[DEVICE], downstream=[PROCESSOR])

    def _processor(self) -> InstrumentPlan:
        job, rack = self.job, self.job.rack
        links = {name: self._link(name, "receiver_link") for name in job.instruments.receivers}
        if job.circuit:
            links[DECODER] = self._link(ANSWER_LINK, "verdict_link", job.circuit.link_ns)
        settings = ProcessorSettings(
            program=self._program(PROCESSOR),
            max_instructions=max(rack.limits.instructions, job.size.instructions),
            max_call_depth=rack.limits.call_depth,
            store=ticks(rack.latency.store_ns),
            engine=ticks(rack.latency.engine_ns),
            forward=ticks(rack.latency.forward_ns),
            tables=job.engine.tables,
            stream=job.engine.stream,
            sources=[*links],
            circuit=job.circuit.tables if job.circuit else None,
        )
        return InstrumentPlan(
            settings=settings,
            upstream=[*links],
            downstream=[*job.instruments.sequencers],
            links=links,
        )

    def _sequencer(self, name: str) -> InstrumentPlan:
        latency, limits = self.job.rack.latency, self.job.rack.limits
        settings = SequencerSettings(
            program=self._program(name),
            max_instructions=max(limits.instructions, self.job.size.instructions),
            max_call_depth=limits.call_depth,
            branch=ticks(latency.branch_ns),
            dac=ticks(latency.dac_ns),
            deadline=None if latency.deadline_ns is None else ticks(latency.deadline_ns),
        )
        return InstrumentPlan(
            settings=settings,
            upstream=[PROCESSOR],
            downstream=[DEVICE],
            links={PROCESSOR: self._link(name, "link", latency.link_ns)},
            times_verdicts=self.job.instruments.has_decoder,
        )

    def _decoder(self, load: CircuitParts) -> InstrumentPlan:
        return InstrumentPlan(
            settings=replace(load.decoder, keeps_events=self.rows),
            upstream=[PROCESSOR],
            downstream=[DEVICE],
            links={PROCESSOR: self._link(DECODER, "decoder_link", load.link_ns)},
        )
