"""Relates a shot's raw results to its detectors, for a decoder that is given those results."""

from emulator.circuit.tree import Block, Statement
from emulator.decoding.raw_results import RecordMap
from emulator.programs.circuits.expected import Expected
from emulator.programs.circuits.played import PlayedCircuit
from protocol.wire.message import WORD_BITS

_NOT_FIXED = (
    "a decoder that takes raw measurements gets one fixed record for each shot, and answers once, "
    "so it cannot follow a condition, a wait or a verdict; use the bare link, raw:HOST:PORT"
)


def record_map(played: PlayedCircuit, expected: list[list[Expected]]) -> RecordMap:
    """Raises InputError, with the line, unless every shot plays the same operations."""
    root = played.circuit.root
    deciding: list[Block | Statement] = [block for block in root.blocks() if block.decides]
    deciding += (statement for statement in root.statements() if _decides(statement))
    if deciding:
        played.circuit.refuse(min(entry.line for entry in deciding), _NOT_FIXED)
    record, results = RecordMap(), 0
    for layers, (parities, *_) in zip(played.steps.by_section, expected, strict=True):
        record.noiseless += map(int, parities.always.tolist())
        for layer in layers:
            readouts = (step.readout for step in layer.pulses.steps if step.readout)
            indices = (index for readout in readouts for index in readout.words)
            record.words += ((index, results + WORD_BITS * index) for index in indices)
            for detector in layer.written.detectors:
                record.detectors.append([results + offset for offset in detector.offsets])
            if layer.written.results:
                record.round_results.append(layer.written.results)
            results += layer.written.results
    return record


def _decides(statement: Statement) -> bool:
    discards_by_verdict = statement.discards and statement.discards.verdicts
    return bool(statement.formula or statement.asks or discards_by_verdict)
