"""Writes the paper's six protocols as programs for the sequencers and the processor."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from emulator.common.arguments import check_type, whole_number
from emulator.common.errors import InputError
from emulator.common.files import PathLike
from emulator.common.text import nearest
from emulator.config.load import RackChoice
from emulator.config.schema import RackFile
from emulator.instruments.engines import MAX_TABLE_CYCLES
from emulator.paper.bitflip.analysis import (
    CORRECTION,
    IN_REAL_TIME,
    STROBE_MARKER,
    VOTE_MARKER,
    BitFlipAnalysis,
)
from emulator.paper.bitflip.decoders import DEFAULT, choose
from emulator.paper.bitflip.pulses import ANCILLAS, DATA, Pulses
from emulator.paper.rack import instruments_of, load_rack
from emulator.paper.statevector.settings import StateVectorSettings
from emulator.programs.assembler import Assembler, LineAssembler, Step
from emulator.programs.figures import ProtocolFacts
from emulator.programs.job import EngineParts, Job, RunWarning, ShotSize
from protocol.isa.instructions import Compare, Function, Op, RamOperation
from protocol.isa.sequence import Sequence
from protocol.wire.frames import PROCESSOR

PROTOCOLS = ("idle", "uncorrected", "rec", "dec", "dec-pfu", "dec-offline")
MAX_CYCLES = 1 << 16  # the repeat counter's range
Corrections = dict[tuple[int, int], tuple[str, ...]]  # by the results of At and Ab, what to flip
REC_CORRECTIONS: Corrections = {
    (1, 0): ("D1", "At"),
    (0, 1): ("D3", "Ab"),
    (1, 1): ("D2", "At", "Ab"),
}

# The processor's RAM, beside CORRECTION. That and VOTE are broadcast.
_CYCLES, _MASK, _SYNDROMES, _RESULTS, VOTE = 1, 2, 10, 12, 13


@dataclass(frozen=True)
class ProtocolProgram:
    """Runs one of the protocols, as a `Program`. `experiment` validates and creates it."""

    protocol: str
    cycles: int
    state: str
    # each is a qubit, and the cycle (counted from 1) that the flip precedes
    flips: tuple[tuple[str, int], ...] = ()
    decoder: PathLike = DEFAULT

    def compile(self, rack: RackChoice) -> Job:
        return build(load_rack(*rack), self)

    @property
    def in_real_time(self) -> bool:
        return self.protocol in IN_REAL_TIME

    @property
    def prepared(self) -> list[str]:
        return [qubit for qubit, bit in zip(DATA, self.state, strict=True) if bit == "1"]


def experiment(
    protocol: str, cycles: int, state: str, flips: Iterable[str] = (), decoder: PathLike = DEFAULT
) -> ProtocolProgram:
    check_type(flips, Iterable, "flips", 'a list, as in ["D2@1"]')
    if not isinstance(protocol, str) or protocol not in PROTOCOLS:
        raise InputError(f"{protocol!r} is no protocol; {nearest(str(protocol), PROTOCOLS)}")
    cycles = whole_number(cycles, "--cycles", 1, MAX_CYCLES)
    if not isinstance(state, str) or not re.fullmatch("[01]{3}", state):
        raise InputError(f"--state must be three bits for D1, D2 and D3, as in 101, got {state!r}")
    parsed = []
    for flip in [flips] if isinstance(flips, str) else () if flips is None else flips:
        match = re.fullmatch(r"(D[123]|A[tb])@([0-9]{1,9})", str(flip))
        if not match or not 1 <= int(match[2]) <= cycles:
            raise InputError(
                f"--flip must be QUBIT@CYCLE, with one of {', '.join(DATA + ANCILLAS)} and a cycle "
                f"from 1 to {cycles}, as in D2@1, got {flip!r}"
            )
        parsed.append((match[1], int(match[2])))
    return ProtocolProgram(protocol, cycles, state, tuple(parsed), decoder)


def build(rack: RackFile, program: ProtocolProgram) -> Job:
    pulses, first, decoder = Pulses(rack), next(iter(rack.sequencers)), program.decoder
    choice = choose(decoder, rack, program.cycles, needed=program.protocol.startswith("dec"))
    cycle, final = pulses.cycle(), pulses.readout(DATA)
    has_user_table = program.protocol == "rec" and [*map(len, choice.tables)] == [4]
    corrections = _corrections(choice.tables[0]) if has_user_table else REC_CORRECTIONS
    programs = {
        line: _line_program(
            LineAssembler(line), pulses, program, cycle, final, corrections, line == first
        )
        for line in rack.sequencers
    }
    if program.in_real_time:
        programs[PROCESSOR] = _processor_program(pulses, program)
    flips = [f"{qubit}@{n}" for qubit, n in program.flips]
    about = ProtocolFacts(program.protocol, program.cycles, program.state, str(decoder), flips)
    simulator = StateVectorSettings.of(rack)
    if rack.faults.injected and (program.in_real_time or program.protocol == "rec"):
        simulator.read_together = [[*ANCILLAS], [*DATA]]
    job = Job(
        rack,
        programs,
        instruments_of(rack),
        simulator,
        BitFlipAnalysis(program.protocol, program.cycles, first, program.state),
        about,
        ShotSize(
            program.cycles + 1,
            10 * program.cycles + 6,
            turns=40 * program.cycles,
            reads_every_word=True,
        ),
        EngineParts(choice.tables, choice.stream, "" if decoder == DEFAULT else str(decoder)),
    )
    if program.in_real_time:
        job.engine.decodes = "in the processor"
    elif program.protocol == "dec-offline":
        job.engine.decodes = "on the host"
    elif decoder != DEFAULT and not has_user_table:
        usable = "; it can use only a table for one cycle" if program.protocol == "rec" else ""
        text = (
            f"does not decode in {program.protocol}, so --decoder {decoder} has no effect{usable}"
        )
        job.warnings.append(RunWarning(PROCESSOR, text))
    return job


def _corrections(table: bytes) -> Corrections:
    """Returns rec's corrections for a one-cycle table. Each ancilla that read 1 is reset too."""
    return {
        (at, ab): (
            *(qubit for n, qubit in enumerate(DATA) if table[at | (ab << 1)] & (4 >> n)),
            *(qubit for qubit, result in zip(ANCILLAS, (at, ab), strict=True) if result),
        )
        for ab in (0, 1)
        for at in (0, 1)
    }


def _line_program(
    code: LineAssembler,
    pulses: Pulses,
    what: ProtocolProgram,
    cycle: list[Step],
    final: Step,
    corrections: Corrections,
    reports: bool,
) -> Sequence:
    driven = [qubit for qubit, line in pulses.drive.items() if line == code.line]
    code.play([pulses.x(what.prepared)])
    starts = sorted({1, *(n for _, n in what.flips)})
    for start, end in zip(starts, [*starts[1:], what.cycles + 1], strict=True):
        code.play(pulses.x([qubit]) for qubit, n in what.flips if n == start)
        with code.repeat(end - start):
            code.play(Step(step.quads, {}) if what.protocol == "idle" else step for step in cycle)
            if what.protocol == "rec":
                code.load_input()
                words = [
                    (at << (pulses.inputs["At"] - 1)) | (ab << (pulses.inputs["Ab"] - 1))
                    for (at, ab), qubits in corrections.items()
                    if set(driven) & set(qubits)
                ]
                _x_on(code, words, pulses.x(driven if words else [], "rec_correction_ns"))
    if what.in_real_time:
        bits = [4 >> DATA.index(qubit) for qubit in driven if qubit in DATA]
        code.load_ram(CORRECTION, bits[0] if bits else 0b111)
        if what.protocol == "dec":
            _x_on(code, bits, pulses.x(driven if bits else [], "dec_correction_ns"))
    code.play([final])
    if what.protocol == "rec":
        code.load_input()  # the processor forwards the data results too
    if what.in_real_time:
        code.load_ram(VOTE, 1)
        if reports:
            code.marker(STROBE_MARKER, 4)
            zero = code.jump_if(Compare.EQUAL, 0)
            code.marker(VOTE_MARKER, 4)
            code.land(zero)
    return code.finish()


def _x_on(code: LineAssembler, words: list[int], step: Step) -> None:
    """Plays the step if the register holds one of the words, and otherwise idles for as long."""
    hits = [code.jump_if(Compare.EQUAL, word) for word in words]
    code.idle(step.quads)
    if hits:
        done = code.jump()
        code.land(*hits)
        code.play([step])
        code.land(done)


def _processor_program(pulses: Pulses, program: ProtocolProgram) -> Sequence:
    code = Assembler()

    def acquire(bits: dict[str, int], address: int) -> None:
        for qubit, bit in bits.items():
            code.emit(
                Op.RAM, RamOperation.ROUTE, select=1 << (pulses.inputs[qubit] - 1), value=1 << bit
            )
        code.load_input()
        code.emit(Op.RAM, RamOperation.STORE, address=address)

    def configure(function: Function, address: int, word: int) -> None:
        code.emit(Op.RAM, RamOperation.WRITE, address=address, value=word)
        code.emit(Op.CUSTOM, function, value=address)

    if program.cycles <= MAX_TABLE_CYCLES:
        configure(Function.SET_CYCLES, _CYCLES, (1 << program.cycles) - 1)
        for n in range(program.cycles):
            acquire({"At": 2 * n, "Ab": 2 * n + 1}, _SYNDROMES)
        code.emit(Op.CUSTOM, Function.DECODE, value=_SYNDROMES, address=CORRECTION)
    else:
        code.emit(Op.CUSTOM, Function.STREAM_START)
        with code.repeat(program.cycles - 1):
            acquire({"At": 0, "Ab": 1}, _SYNDROMES)
            code.emit(Op.CUSTOM, Function.STREAM_PUSH, value=_SYNDROMES)
        acquire({}, _SYNDROMES)
        code.emit(Op.CUSTOM, Function.STREAM_FINISH, value=_SYNDROMES, address=CORRECTION)
    configure(Function.SET_MASK, _MASK, 0b111)
    if program.protocol == "dec-pfu":
        code.emit(Op.CUSTOM, Function.SET_FRAME, value=CORRECTION)
    acquire({"D1": 2, "D2": 1, "D3": 0}, _RESULTS)
    code.emit(Op.CUSTOM, Function.MAJORITY, value=_RESULTS, address=VOTE)
    return code.finish()
