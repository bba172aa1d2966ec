"""Estimates the work and memory of one shot of a circuit, to size its batches and limits."""

from math import prod

from emulator.circuit.tree import Circuit
from emulator.device.stabilizer.lockstep import WORDS_IN_A_TURN
from emulator.programs.circuits.steps import Steps
from emulator.programs.circuits.timeline import SectionCourse
from emulator.programs.circuits.unrolling import Sections
from emulator.programs.job import ShotSize
from protocol.wire.message import words_for

# An amplitude has 16 bytes, but only the device holds it, and often for a tile of shots at a time.
# So a batch may have three times as many bytes of amplitudes as of histories.
_AMPLITUDE_BYTES = 16 // 3
# A batch of tasks costs much the same however few shots it has, so it may be this much larger.
_TASK_BATCHES = 4
_LIKELY_ATTEMPTS = 16  # of a retry, for which a batch leaves room


def shot_size(
    circuit: Circuit,
    sections: Sections,
    steps: Steps,
    courses: list[SectionCourse],
    wait_rounds: int,
    amplitudes: int,
    most_operations: int,
) -> ShotSize:
    """Returns a shot's size. It holds `amplitudes` amplitudes for its rotations."""
    most = max(wait_rounds, 1)
    played = [
        (section, min(course.passes, most), course)
        for section, course in zip(sections.all, courses, strict=True)
    ]
    words = sum(
        n * course.actions.total(lambda action: len(action.words)) for _, n, course in played
    )
    widest = max(words_for(layer.results) for layer in sections.layers)
    likely = [
        entry
        for entry in played
        if prod(attempt.number + 1 for attempt in entry[0].attempts) <= _LIKELY_ATTEMPTS
    ]
    results = sum(n * section.results for section, n, _ in likely)
    detectors = sum(n * section.detectors for section, n, _ in likely)
    path = 16 * len({section.guard for section in sections.all}) * sections.has_blocks
    # The limits on endless loops must allow all that it does, with each wait at its longest.
    counts = [layers.total(lambda layer: len(layer.pulses.steps)) for layers in steps.by_section]
    decisions = sum(
        len(section.sends)
        + len(section.collects[1:])
        + len(section.asks[1:])
        + len(section.order.stale if section.order else ())
        for section in sections.all
    )
    decisions += sum(
        len(section.stores) + len(section.definitions) + len(section.checks)
        for section in sections.all
    )
    work = sum(counts) + words + len(counts) + decisions + len(sections.last_collects)
    waiting = sum(2 * most for section in sections.all if section.varies)
    if sections.graph:  # any number of tasks may send their words in one turn
        work += len(sections.all)
        return ShotSize(
            readouts=max(min(words, WORDS_IN_A_TURN * len(sections.graph.patches)) // 4, 1),
            operations=1 + (results + 2 * detectors) // 16 // _TASK_BATCHES + amplitudes // 8,
            record_bytes=(results + detectors) // 8,
            held_bytes=1
            + (detectors // 8 + len(circuit.qubits)) // _TASK_BATCHES
            + _AMPLITUDE_BYTES * amplitudes,
            instructions=16 * work + 16 * waiting * max(counts),
            turns=8 * work + waiting * (2 + max(counts)),
        )
    return ShotSize(
        readouts=max(min(words, WORDS_IN_A_TURN + widest), 1),
        operations=1 + (results + 2 * detectors) // 16 + amplitudes // 8,
        record_bytes=(results + detectors) // 8,
        held_bytes=1
        + detectors // 8
        + len(circuit.qubits)
        + 8 * widest
        + path
        + len(sections.verdicts.observable_of) * bool(circuit.bits)
        + 16 * len(circuit.bits)
        + _AMPLITUDE_BYTES * amplitudes,
        is_long=circuit.root.operations > most_operations,
        instructions=16 * work,
        turns=2 * work + waiting * (2 + max(counts)),
    )
