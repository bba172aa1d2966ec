"""The device, receivers and links of the rack that a circuit needs."""

import math

from emulator.config.circuit_rack import bursts_of
from emulator.config.schema import CircuitQubit, CircuitRack
from emulator.device.stabilizer.settings import Lifetimes, StabilizerSettings
from emulator.programs.circuits.played import PlayedCircuit
from protocol.wire.message import words_for

WORDS_PER_RECEIVER, RECEIVERS = 8, "ABCDEFG"


def device_settings(
    played: PlayedCircuit, rack: CircuitRack, scores_pauli_targets: bool
) -> StabilizerSettings:
    circuit, steps = played.circuit, played.steps
    words = max(words_for(layer.results) for layer in played.sections.layers)
    receivers = RECEIVERS[: max(1, -(-words // WORDS_PER_RECEIVER))]

    def lifetimes(qubit: CircuitQubit) -> Lifetimes:
        leaked_us = (played.noise == "rack" and qubit.leakage_t1_us) or math.inf
        return Lifetimes(qubit.t1_us, qubit.t2_us, leaked_us)

    return StabilizerSettings(
        lines=steps.lines,
        steps=steps.steps,
        lifetimes=[(number, lifetimes(rack.qubit(number))) for number in circuit.qubits],
        receivers=[f"X6{letter}" for letter in receivers],
        words_per_receiver=WORDS_PER_RECEIVER,
        barriers=steps.barriers(),
        most_width=rack.limits.active_qubits if circuit.rotations else 0,
        may_leak=steps.may_leak,
        observable_words=words_for(circuit.observables) if scores_pauli_targets else 0,
        bursts=bursts_of(rack, circuit.qubits),
    )
