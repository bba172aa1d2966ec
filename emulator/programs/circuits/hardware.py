"""Builds the settings of the hardware that a circuit needs: device, receivers and decoder."""

import math
from collections.abc import Iterator

from emulator.config.circuit_rack import bursts_of
from emulator.config.schema import CircuitQubit, CircuitRack, DecoderKeys, StrongDecoderKeys
from emulator.device.stabilizer.settings import DeviceTask, Lifetimes, StabilizerSettings
from emulator.instruments.settings import DecoderTiming
from emulator.programs.circuits.played import PlayedCircuit
from protocol.wire.clock import TICKS_PER_NS
from protocol.wire.message import words_for

WORDS_PER_RECEIVER, RECEIVERS = 8, "ABCDEFG"


def device_settings(
    played: PlayedCircuit, rack: CircuitRack, scores_pauli_targets: bool
) -> StabilizerSettings:
    circuit, steps = played.circuit, played.steps
    sections, words = played.sections, max(steps.first_word.values()) + steps.words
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
        tasks=[*_tasks(played)],
        patches=sections.graph.patches if sections.graph else [],
        counted=(len(sections.waits), sections.retries, sections.idles),
        most_width=rack.limits.active_qubits if circuit.rotations else 0,
        may_leak=steps.may_leak,
        observable_words=words_for(circuit.observables) if scores_pauli_targets else 0,
        bursts=bursts_of(rack, circuit.qubits),
    )


def _tasks(played: PlayedCircuit) -> Iterator[DeviceTask]:
    steps, graph, idles = played.steps, played.sections.graph, 0
    for task, (lines, first_wait, first_retry) in zip(
        graph.tasks if graph else (), steps.tasks, strict=True
    ):
        first_word, is_idle = steps.first_word[lines[0]] if lines else 0, task.kind == "idle"
        yield DeviceTask(
            lines,
            tuple(sorted(task.predecessors)),
            first_word,
            first_word + steps.words,
            first_wait,
            first_retry,
            idle=idles if is_idle else None,
            releaser=task.releaser,
        )
        idles += is_idle


def timing_of(keys: DecoderKeys | StrongDecoderKeys, measured_scale: float | None) -> DecoderTiming:
    """Returns a tier's timing in ticks. A measured time replaces the rack file's."""
    ticks_per_ns = 0 if measured_scale else TICKS_PER_NS
    return DecoderTiming(
        job=keys.job_ns * ticks_per_ns,
        round=keys.round_ns * ticks_per_ns,
        detector=keys.detector_ns * ticks_per_ns,
        event=keys.event_ns * ticks_per_ns,
        workers=keys.workers,
        measured_scale=measured_scale,
    )
