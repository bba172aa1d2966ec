"""Writes a circuit's programs as files, which can be read, edited and played."""

import hashlib
import json
from importlib.metadata import version
from pathlib import Path
from typing import Literal, NamedTuple

import msgspec

from emulator.circuit.qasm.translation import is_qasm, stim_text
from emulator.circuit.tree import SourceFile
from emulator.common.documents import read_json
from emulator.common.errors import InputError
from emulator.common.files import check_folder, remove_outdated, write_file
from emulator.common.maps import from_map, to_map
from emulator.config.load import RackChoice
from emulator.config.writing import to_toml
from emulator.device.stabilizer.settings import StabilizerSettings, shape_of
from emulator.instruments.checks import check_ranges
from emulator.programs.circuits.compiler import CircuitProgram
from emulator.programs.job import Job, RunWarning
from emulator.programs.meta import Meta
from emulator.programs.sequence_files import read_sequence, write_programs
from protocol.errors import ProtocolError
from protocol.isa.instructions import Instruction, Op
from protocol.isa.sequence import Sequence
from protocol.wire.frames import PROCESSOR

FORMAT = 1
STEM = "circuit"
_PRIOR = f"{STEM}-prior"
_CIRCUIT, _RACK, _WAVEFORMS = (
    f"{STEM}{end}" for end in ("-source.stim", "-rack.toml", "-waveforms.json")
)


class _Recipe(msgspec.Struct, kw_only=True):
    """Holds the meta file's `circuit`, which says how to compile the same waveforms again."""

    format: int = FORMAT
    noise: str
    decoder: str
    window: list[int] | None
    sweep_bits: str
    postselect: str = "tagged"
    prior: Literal[".dem", ".stim"] | None = None  # the ending of its file, which lies beside
    strong_decoder: str | None = None
    release: str = "0.1.0"  # of the qecloop that compiled them
    hashes: dict[str, str] = {}  # of each instrument's program, as it was written
    programs: str | None = None  # in place of those, 0.1.0 noted one hash for all sequencers

    def written_hash(self, instrument: str) -> str | None:
        return self.hashes.get(instrument, None if instrument == PROCESSOR else self.programs)


def _hash(program: Sequence) -> str:
    return hashlib.sha256(program.pack()).hexdigest()[:16]


def write_emitted(program: CircuitProgram, job: Job, folder: Path) -> None:
    assert isinstance(job.simulator, StabilizerSettings)
    recipe = _Recipe(
        noise=job.circuit_facts.noise,
        decoder=job.circuit_facts.decoder,
        strong_decoder=job.circuit_facts.strong_decoder,
        window=job.circuit_facts.window,
        sweep_bits=program.sweep_bits,
        postselect=program.postselect,
        hashes={name: _hash(sequence) for name, sequence in job.programs.items()},
        release=version("qecloop"),
    )
    check_folder(folder, [_CIRCUIT, _RACK, _WAVEFORMS])
    if program.prior:
        recipe.prior = ".stim" if program.prior.is_circuit else ".dem"
        write_file(folder / (_PRIOR + recipe.prior), program.prior.text)
    remove_outdated(folder, rf"{_PRIOR}\.(dem|stim)", [f"{_PRIOR}{recipe.prior}"])
    write_programs(job.programs, folder / STEM, {"circuit": to_map(recipe)})
    text = program.text
    if is_qasm(program.name, text):
        text = stim_text(SourceFile.of(program.name, text))
    write_file(folder / _CIRCUIT, text)
    write_file(folder / _RACK, to_toml(job.rack))
    lines = {
        name: [
            "; ".join(str(action.operation) for action in waveform.actions)
            for waveform in line.waveforms
        ]
        for name, line in job.simulator.lines.items()
    }
    write_file(folder / _WAVEFORMS, json.dumps({"format": FORMAT, "lines": lines}, indent=1) + "\n")


def read_meanings(sequence_file: Path) -> dict[bytes, str]:
    """Returns what each waveform of an emitted line means, by shape. Other files have none."""
    path, line = sequence_file.with_name(_WAVEFORMS), sequence_file.stem.removeprefix(f"{STEM}-")
    if not (sequence_file.stem.startswith(f"{STEM}-") and path.is_file()):
        return {}
    try:
        texts = read_json(path, "emit it again")["lines"].get(line, [])
        return {shape_of(number): str(text) or "idle" for number, text in enumerate(texts)}
    except (LookupError, TypeError, AttributeError):
        raise InputError(f"{path} does not list waveforms by line; emit it again") from None


class EmittedCircuit(NamedTuple):
    """Runs the folder that `--emit` wrote as a `Program`, with its sequence files as they are.

    They refer to waveforms and tables that compiling the source again supplies. If another release
    wrote them, they may not fit those, and the newly compiled programs then take their place.
    """

    meta: Meta
    decoder: str | None = None
    strong_decoder: object = None  # in place of the one that the folder names

    def compile(self, rack: RackChoice) -> Job:
        meta, folder = self.meta, self.meta.path.parent
        try:
            recipe = from_map(_Recipe, meta.circuit)
        except msgspec.ValidationError as error:
            raise InputError(f"{meta.path}: circuit: {error}; emit it again") from None
        if recipe.format != FORMAT:
            raise InputError(f"{meta.path}: circuit.format must be {FORMAT}; upgrade qecloop")
        is_ideal = recipe.noise == "none"
        program = CircuitProgram.of(
            folder / _CIRCUIT,
            noise="circuit" if is_ideal else recipe.noise,
            decoder=self.decoder or recipe.decoder,
            strong_decoder=self.strong_decoder or recipe.strong_decoder,
            window=recipe.window,
            sweep_bits=recipe.sweep_bits,
            postselect=recipe.postselect,
            prior=folder / (_PRIOR + recipe.prior) if recipe.prior else None,
        )
        job = program.compile(
            rack._replace(file=rack.file or folder / _RACK, ideal=rack.ideal or is_ideal)
        )
        stored = {name: self._read(name) for name in meta.instruments}
        fits = set(stored) == set(job.programs) and all(
            _hash(job.programs[name]) == recipe.written_hash(name)
            for name in job.instruments.sequencers
        )
        if recipe.release != version("qecloop"):
            if not (fits and _processor_fits(recipe, stored[PROCESSOR], job.programs[PROCESSOR])):
                return self._compiled_again(recipe, stored, job)
        elif not fits:
            raise InputError(
                f"{meta.path}: its programs were compiled for another circuit, timing or layout; "
                "drop those changes, or emit it again with them"
            )
        for name, sequence in stored.items():
            try:
                check_ranges(sequence.instructions(), sequence, job.tables)
            except ProtocolError as error:
                raise InputError(f"{meta.file(name)}: {error}") from None
        job.edited_programs = "".join(
            name + _hash(stored[name])
            for name, compiled in job.programs.items()
            if _hash(stored[name]) != _hash(compiled)
        )
        job.programs = {name: stored[name] for name in job.programs}
        return job

    def _read(self, name: str) -> Sequence:
        file = self.meta.file(name)
        sequence = read_sequence(file)
        if sequence.for_processor != (name == PROCESSOR):
            raise InputError(
                f"{file}: byte 0: it has the tag of another kind of instrument than {name}"
            )
        return sequence

    def _compiled_again(self, recipe: _Recipe, stored: dict[str, Sequence], job: Job) -> Job:
        """Returns `job` with a warning, unless that would drop an edit to a stored program."""
        release = f"qecloop {recipe.release}"
        for name, sequence in stored.items():
            if recipe.written_hash(name) not in (None, _hash(sequence)):
                raise InputError(
                    f"{self.meta.file(name)} was edited after {release} wrote it, and the folder "
                    "now compiles to other programs; emit it again, and repeat the edit"
                )
        text = (
            f"was emitted by {release}, and now compiles to other programs, which ran in place of "
            "its sequence files; emit it again before you edit those"
        )
        job.warnings.append(RunWarning("circuit", text))
        return job


def _processor_fits(recipe: _Recipe, stored: Sequence, compiled: Sequence) -> bool:
    """Returns whether another release's program for the processor can use this release's tables."""
    if written := recipe.written_hash(PROCESSOR):
        return written == _hash(compiled)
    return _engine_calls(stored) == _engine_calls(compiled)


def _engine_calls(program: Sequence) -> list[Instruction]:
    return [instruction for instruction in program.instructions() if instruction.op == Op.CUSTOM]
