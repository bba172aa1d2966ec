"""Disassembles a sequence file into a readable listing."""

import cmath
import math
from collections.abc import Iterator

from emulator.common.text import printable, table
from emulator.config.schema import Line
from emulator.instruments.checks import JUMPS
from emulator.paper.statevector import envelopes
from emulator.paper.statevector.tones import find_tones
from protocol.isa.instructions import (
    ALL_VERDICTS,
    BROADCASTING,
    NCOS,
    PHASE_STEPS,
    Function,
    Instruction,
    Load,
    Modulator,
    Op,
    Play,
    RamOperation,
    frequency_mhz,
)
from protocol.isa.sequence import Sequence
from protocol.wire.clock import QUAD, TICKS_PER_NS

_SIGNS = ("==", "!=", ">", "<")


def listing(
    sequence: Sequence, line: Line | None, meanings: dict[bytes, str] | None = None
) -> Iterator[str]:
    """Yields the lines of a sequence file's listing.

    `line` is the sequencer's entry in the rack. `meanings` are a circuit's, by waveform.
    """
    code = sequence.instructions()
    labels = {
        instruction.address: f"L{instruction.address}"
        for instruction in code
        if instruction.op in JUMPS
    }
    labels |= {
        instruction.address: f"sub{instruction.address}"
        for instruction in code
        if instruction.op == Op.CALL
    }
    labels[0] = "start"
    kind = "processor" if sequence.for_processor else "sequencer"
    yield f"; {kind}: {len(code)} instructions, {sequence.samples} samples"
    yield "; ns: when the entry starts, from the trigger, or with + from the last label or load"
    rows = [["", "at", "ns", "instruction", ""]]
    clocks: dict[tuple[int, int], int] = {}
    prefix, known = "+", dict[Instruction, str]()
    for index, instruction in enumerate(code):
        op, mode = instruction[:2]
        if op == Op.NOP and index not in labels and code[index - 1].op == Op.NOP:
            continue
        if index in labels or op in (Op.WAIT, Op.LOAD_CMP) or code[index - 1].op == Op.CALL:
            clocks, prefix = {}, "" if op == Op.WAIT else "+"
        start = ""
        if op in (Op.WAVEFORM, Op.MARKER, Op.MODULATOR) and mode == Play.PLAY:
            queue = op, instruction.select if op == Op.MARKER else 0
            start = prefix + _ns(clocks.get(queue, 0))
            clocks[queue] = clocks.get(queue, 0) + instruction.value + 1
        if meanings and instruction not in known and (op, mode) == (Op.WAVEFORM, Play.PLAY):
            is_in_range = 4 * instruction.address < sequence.samples and instruction.select
            if is_in_range and (meaning := meanings.get(sequence.shape(instruction))):
                known[instruction] = f"{_ns(instruction.value + 1)} ns, {printable(meaning, 160)}"
        if instruction not in known:
            known[instruction] = _operands(instruction, sequence, line, labels)
        label = f"{labels[index]}:" if index in labels else ""
        rows.append([label, str(index), start, op.name, known[instruction]])
    yield from table(rows)


def _ns(quads: int) -> str:
    return f"{round(quads * QUAD / TICKS_PER_NS, 1):.12g}"


def _operands(
    instruction: Instruction, sequence: Sequence, line: Line | None, labels: dict[int, str]
) -> str:
    op, mode, address, value, select, level = instruction
    length = f"{_ns(value + 1)} ns"
    if op in (Op.WAVEFORM, Op.MARKER) and mode != Play.PLAY:
        return Play(mode).name.lower().replace("_", " ")
    if op == Op.WAVEFORM:
        return f"{length}, {_pulse(instruction, sequence, line)}"
    if op == Op.MARKER:
        return f"{select} {'high' if level else 'low'} for {length}"
    if op == Op.MODULATOR:
        ncos = ",".join(str(n) for n in range(NCOS) if select >> n & 1)
        amount = {
            Modulator.MODULATE: length,
            Modulator.SET_FREQUENCY: _frequency(value, line),
            Modulator.SET_PHASE: f"{value % PHASE_STEPS / PHASE_STEPS * 360:.2f} deg",
            Modulator.UPDATE_FRAME: f"{value % PHASE_STEPS / PHASE_STEPS * 360:+.2f} deg",
        }.get(Modulator(mode), "")
        return f"NCO {ncos} {Modulator(mode).name.lower().replace('_', ' ')} {amount}"
    if op in JUMPS:
        return labels[address]
    if op == Op.LOAD_CMP:
        return f"RAM[{address}] & {value:#x}" if mode == Load.RAM else "next input word"
    if instruction.is_wide:
        return _wide_function(instruction)
    if op == Op.CUSTOM:
        source = f" RAM[{value}]" if mode != Function.STREAM_START else ""
        target = f" -> RAM[{address}]" if mode in BROADCASTING else ""
        return Function(mode).name.lower().replace("_", " ") + source + target
    if op == Op.RAM:
        inputs = ",".join(str(n + 1) for n in range(16) if select >> n & 1)
        return {
            RamOperation.INVALIDATE: f"invalidate RAM[{address}] & {value:#x}",
            RamOperation.WRITE: f"RAM[{address}] = {value:#x}",
            RamOperation.ROUTE: f"route input {inputs} to bit {value.bit_length() - 1}",
            RamOperation.STORE: f"store the input word in RAM[{address}]",
        }[RamOperation(mode)]
    return {
        Op.LOAD_REPEAT: f"{value + 1} passes",
        Op.CMP: f"if register {_SIGNS[mode & 3]} {value}",
        Op.PREFETCH: str(address),
        Op.NOP: "padding, up to the next line",
    }.get(op, "")


def _wide_function(instruction: Instruction) -> str:
    asked = "all observables" if instruction.value == ALL_VERDICTS else f"L{instruction.value}"
    return {
        Function.TAKE_RESULTS: f"take word {instruction.address} of the round's results",
        Function.SEND_RESULT: f"send result {instruction.operand} to the sequencers",
        Function.CLOSE_ROUND: f"close the round by table {instruction.operand}",
        Function.ASK_LAST: f"request the verdict on {asked}",
        Function.AWAIT_VERDICT: "await the verdict, and broadcast it",
        Function.ORDER_PASS: (
            f"order another pass of wait {instruction.address}, unless the verdict is in"
        ),
        Function.ASK: f"make request {instruction.operand}, and go on",
        Function.COLLECT: f"await request {instruction.operand} too, if it is still out",
        Function.SEND_CONDITION: f"work out condition {instruction.operand}, and broadcast it",
        Function.TEST_CONDITION: f"load the value of condition {instruction.operand}",
        Function.ENTER_SECTION: f"tell the decoder that section {instruction.operand} begins",
        Function.SKIP_RESULTS: f"take {instruction.operand} results of a skipped block as 0",
        Function.BEGIN_ATTEMPT: "begin an attempt",
        Function.ORDER_ATTEMPT: f"end attempt {instruction.operand}, and retry if it failed",
        Function.STORE_BIT: f"keep a result in a named bit, by store {instruction.operand}",
        Function.SEND_BITS: f"send bit condition {instruction.operand} to the sequencers",
        Function.DEFINE: f"set a variable by definition {instruction.operand}",
        Function.CHECK: f"give up the attempt or the shot if check {instruction.operand} holds",
    }[Function(instruction.mode)]


def _frequency(word: int, line: Line | None) -> str:
    mhz = frequency_mhz(word)
    carrier = (
        f", carrier {line.oscillator_ghz + mhz / 1000:.6f} GHz"
        if line and line.oscillator_ghz
        else ""
    )
    return f"{mhz:+.3f} MHz{carrier}"


def _pulse(waveform: Instruction, sequence: Sequence, line: Line | None) -> str:
    count = 4 * (waveform.value + 1)
    if 4 * waveform.address + (1 if waveform.select else count) > sequence.samples:
        return f"out of range at quad {waveform.address}"
    envelope = envelopes.samples(sequence.shape(waveform))
    if not envelope.any():
        return "idle"
    text = f"{'held' if waveform.select else 'shaped'} at quad {waveform.address}"
    text += f", peak {abs(envelope).max():.3f}"
    if line and line.tones_mhz:
        found = find_tones(sequence.shape(waveform), count, tuple(line.tones_mhz.values()))
        tones = [f"{qubit} at {mhz:g} MHz" for qubit, mhz in line.tones_mhz.items()]
        return f"{text}, tones: {', '.join(tones[n] for n in found) or 'none baked in'}"
    area = envelopes.area_ns(envelope, count, 0)
    text += f", area {abs(area):.3f} ns at {math.degrees(cmath.phase(area)):.1f} deg"
    for qubit in line.driven if line else ():
        pi_area = line and line.calibration("pi_area_ns", qubit)
        whose = f" of {qubit}" if line and len(line.driven) > 1 else ""
        text += f" = {abs(area) / pi_area:.3f} pi areas{whose}" if pi_area else ""
    return text
