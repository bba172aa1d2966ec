"""Loads programs as QGL writes them: a sequence file for each instrument, and a meta file."""

from pathlib import Path
from typing import NamedTuple

from emulator.common.arguments import check_path
from emulator.common.errors import InputError
from emulator.common.files import PathLike
from emulator.common.text import counted, nearest
from emulator.config.load import RackChoice
from emulator.config.schema import RackFile
from emulator.instruments.checks import check, plays, segments_in_a_pass
from emulator.paper.bitflip.decoders import DEFAULT, choose
from emulator.paper.qgl.analysis import SegmentAnalysis
from emulator.paper.qgl.outline import Outline, input_loads, outline
from emulator.paper.qgl.readouts import review_readouts
from emulator.paper.qgl.review import review_pulses
from emulator.paper.rack import instruments_of, load_rack
from emulator.paper.statevector.settings import StateVectorSettings
from emulator.paper.statevector.slicing import LIFETIME_SHARE
from emulator.programs.figures import PlayFacts
from emulator.programs.job import Job, Program, RunWarning
from emulator.programs.meta import Meta, read_meta
from emulator.programs.sequence_files import read_sequence
from protocol.errors import ProtocolError
from protocol.isa.instructions import Function, Instruction, Op
from protocol.isa.sequence import Sequence
from protocol.wire.clock import QUAD, TICKS_PER_NS
from protocol.wire.frames import PROCESSOR

_DECODING = (Function.DECODE, Function.STREAM_FINISH)


class CompiledProgram(NamedTuple):
    """Runs QGL's folder or meta file as a `Program`, with a decoder if its processor calls one."""

    path: PathLike
    decoder: PathLike = DEFAULT

    def compile(self, rack: RackChoice) -> Job:
        return _load(self.path, load_rack(*rack), self.decoder)


def _load(path: PathLike, rack: RackFile, decoder: PathLike) -> Job:
    check_path(False if path is None else path, "the program")
    meta = read_meta(Path(path))
    meta_path, programs, sources = meta.path, {}, {}
    for instrument in meta.instruments:
        file = meta.file(instrument)
        sequence = read_sequence(file)
        name = PROCESSOR if sequence.for_processor else instrument
        if sequence.for_processor and (instrument in rack.sequencers or name in programs):
            raise InputError(
                f"{file}: byte 0: the tag must be APS2 for the sequencer {instrument}, got TDM1; "
                f"check `instruments` in {meta_path.name}"
            )
        if not sequence.for_processor and name not in rack.sequencers:
            raise InputError(
                f"{meta_path}: unknown instrument: {instrument}, with {file.name}, is no sequencer "
                f"of this rack; {nearest(instrument, rack.sequencers).rstrip('?')}, or give a "
                f"--rack file that has sequencers.{instrument}"
            )
        programs[name], sources[name] = sequence, str(file)
    job = assemble(programs, sources, rack, decoder, meta)
    job.warnings += [RunWarning(meta_path.name, text) for text in meta.warnings]
    job.about = PlayFacts(str(meta_path), meta.axes, str(decoder))
    return job


def assemble(
    programs: dict[str, Sequence],
    sources: dict[str, str],
    rack: RackFile,
    decoder: PathLike,
    meta: Meta | None = None,
) -> Job:
    """Checks each instrument's program and builds a job. Errors name the program's source."""
    simulator, decodes = StateVectorSettings.of(rack), False
    analysis, about = SegmentAnalysis([*rack.qubits]), PlayFacts("", [], str(decoder))
    job = Job(rack, programs, instruments_of(rack), simulator, analysis, about)
    job.engine.chosen = "" if decoder == DEFAULT else str(decoder)
    for name, sequence in programs.items():
        try:
            code = sequence.instructions()
            warnings = check(code, sequence)
        except ProtocolError as error:
            raise InputError(f"{sources[name]}: {error}") from None
        job.warnings += [RunWarning(name, text) for text in warnings]
        job.size.segments = max(
            job.size.segments, sum(instruction.op == Op.WAIT for instruction in code)
        )
        if name == PROCESSOR:
            decodes = any(
                instruction.op == Op.CUSTOM and instruction.mode in _DECODING
                for instruction in code
            )
        elif tones := rack.sequencers[name].tones_mhz:
            job.size.readouts += len(tones) * plays(code)
    choice = choose(decoder, rack, None, needed=decodes)
    job.engine.tables, job.engine.stream = choice.tables, choice.stream
    job.engine.decodes = "in the processor" if decodes else "never"
    if not decodes and decoder != DEFAULT:
        text = f"is never asked to decode by this program, so --decoder {decoder} has no effect"
        job.warnings.append(RunWarning(PROCESSOR, text))
    _review(job, rack, simulator, meta)
    return job


def _review(job: Job, rack: RackFile, simulator: StateVectorSettings, meta: Meta | None) -> None:
    """Adds the warnings and size estimates that depend on all programs and on the rack."""
    played = outline(
        {name: program for name, program in job.programs.items() if name != PROCESSOR}, rack
    )
    readouts = review_readouts(played, meta)
    simulator.triggers = readouts.triggers
    job.warnings += [*review_pulses(played, meta), *readouts.warnings]
    codes = {name: sequence.instructions() for name, sequence in job.programs.items()}
    loads, words = {*map(input_loads, codes.values())} - {0}, readouts.acquisitions
    job.size.reads_every_word = loads <= {len(words)}
    if loads and played.aligned and job.rack.faults.injected:
        simulator.read_together = [
            [*qubits] for qubits in sorted({tuple(sorted(w)) for w in words})
        ]
    job.size.operations = _operations(played, max(map(_passes, codes.values()), default=1))
    counts = {name: segments_in_a_pass(code) for name, code in codes.items()}
    most = max(filter(None, counts.values()), default=0)
    job.warnings += [
        RunWarning(
            name,
            f"ends after {counted(count, 'segment')}, and is silent here for the rest of the "
            f"shot's {most}; a real module would start again, so give all programs as many",
        )
        for name, count in counts.items()
        if count and count < most
    ]


def _passes(code: list[Instruction]) -> int:
    return max(
        (instruction.value + 1 for instruction in code if instruction.op == Op.LOAD_REPEAT),
        default=1,
    )


def _operations(played: Outline, passes: int) -> int:
    """Returns an upper bound on the operations, as if every pulse were sliced and looped."""
    lifetime = min(min(qubit.t1_us, qubit.t2_us) for qubit in played.rack.qubits.values())
    driven_us = (
        sum(drive.played.pulse.quads for drive in played.drives) * QUAD / TICKS_PER_NS / 1000
    )
    return 1 + passes * (len(played.pulses) + int(driven_us / lifetime / LIFETIME_SHARE))


def program_in(
    path: PathLike, decoder: PathLike = DEFAULT, strong_decoder: object = None
) -> Program:
    """Returns the program in a folder or meta file from QGL or from `qecloop circuit --emit`."""
    check_path(False if path is None else path, "the program")
    meta = read_meta(Path(path))
    if meta.circuit is None:
        if strong_decoder is not None:
            raise InputError(f"--strong-decoder is a circuit's, and QGL compiled {path}; drop it")
        return CompiledProgram(path, decoder)
    from emulator.programs.circuits.emitted import EmittedCircuit

    return EmittedCircuit(meta, None if decoder == DEFAULT else str(decoder), strong_decoder)
