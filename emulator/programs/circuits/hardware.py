"""The device, receivers and links of the rack that a circuit needs."""

import math

from emulator.config.circuit_rack import bursts_of
from emulator.config.schema import CircuitQubit, CircuitRack
from emulator.device.stabilizer.settings import Lifetimes, StabilizerSettings
from emulator.programs.circuits.load import LimitedLink
from emulator.programs.circuits.played import MAX_ROUND_RESULTS, PlayedCircuit
from emulator.programs.job import Instruments, fault_settings
from protocol.wire.clock import TICKS_PER_NS, ticks
from protocol.wire.frames import ANSWER_LINK
from protocol.wire.message import words_for

_WORDS_PER_RECEIVER, _RECEIVERS = 8, "ABCDEFG"


def device_settings(played: PlayedCircuit, rack: CircuitRack) -> StabilizerSettings:
    circuit, steps = played.circuit, played.steps
    words = max(words_for(layer.results) for layer in played.sections.layers)
    receivers = _RECEIVERS[: max(1, -(-words // _WORDS_PER_RECEIVER))]

    def lifetimes(qubit: CircuitQubit) -> Lifetimes:
        leaked_us = (played.noise == "rack" and qubit.leakage_t1_us) or math.inf
        return Lifetimes(qubit.t1_us, qubit.t2_us, leaked_us)

    return StabilizerSettings(
        lines=steps.lines,
        steps=steps.steps,
        lifetimes=[(number, lifetimes(rack.qubit(number))) for number in circuit.qubits],
        receivers=[f"X6{letter}" for letter in receivers],
        words_per_receiver=_WORDS_PER_RECEIVER,
        skew=ticks(min(rack.timing.model_dump().values())),
        slots=min(rack.limits.active_qubits, len(circuit.qubits)) * bool(circuit.t_gates),
        may_leak=steps.may_leak,
        bursts=bursts_of(rack, circuit.qubits),
    )


def limited_links(rack: CircuitRack, instruments: Instruments) -> list[LimitedLink]:
    """The decoder's answers come once for each request, and so put no load on their link."""
    links, receivers = [], [*instruments.receivers]
    for name in (each for each in instruments.links if each != ANSWER_LINK):
        keys = fault_settings(rack.faults.on(name, sata=name not in receivers))
        if keys and (keys.rate_mbps or keys.recovery == "retry"):
            every = range(MAX_ROUND_RESULTS // 32)
            words = (
                n for n in every if receivers[n // _WORDS_PER_RECEIVER % len(receivers)] == name
            )
            own = frozenset(words) if name in receivers else None
            links.append(LimitedLink(name, keys.message_ticks / TICKS_PER_NS, keys.retry_ns, own))
    return links
