"""A circuit's programs as files, which can be read, changed and played."""

import hashlib
import json
from pathlib import Path
from typing import Literal, NamedTuple

import msgspec

from emulator.common.documents import read_json
from emulator.common.errors import InputError
from emulator.common.files import make_folder, write_file
from emulator.common.maps import from_map, to_map
from emulator.config.load import RackChoice
from emulator.config.writing import to_toml
from emulator.device.stabilizer.settings import StabilizerSettings, shape_of
from emulator.instruments.checks import check_ranges
from emulator.programs.circuits.compiler import CircuitProgram
from emulator.programs.job import Job
from emulator.programs.qgl.compiled import read_sequence, write_programs
from emulator.programs.qgl.meta import Meta
from protocol.errors import ProtocolError
from protocol.isa.sequence import Sequence
from protocol.wire.frames import PROCESSOR

FORMAT = 1
STEM = "circuit"
_PRIOR = f"{STEM}-prior"
_CIRCUIT, _RACK, _WAVEFORMS = (
    f"{STEM}{end}" for end in ("-source.stim", "-rack.toml", "-waveforms.json")
)


class _Recipe(msgspec.Struct, kw_only=True):
    """The meta file's `circuit`: how to compile the same waveforms' meanings again."""

    format: int = FORMAT
    noise: str
    decoder: str
    window: list[int] | None
    sweep_bits: str
    programs: str  # a hash of them as they were written
    postselect: str = "tagged"
    prior: Literal[".dem", ".stim"] | None = None  # the ending of its file, which lies beside


def _hash(job: Job) -> str:
    return hashlib.sha256(job.programs["APS1"].pack()).hexdigest()[:16]


def write_emitted(program: CircuitProgram, job: Job, folder: Path) -> None:
    assert isinstance(job.simulator, StabilizerSettings)
    recipe = _Recipe(
        noise=job.circuit_facts.noise,
        decoder=job.circuit_facts.decoder,
        window=job.circuit_facts.window,
        sweep_bits=program.sweep_bits,
        programs=_hash(job),
        postselect=program.postselect,
    )
    if program.prior:
        recipe.prior = ".stim" if program.prior.is_circuit else ".dem"
        write_file(make_folder(folder) / (_PRIOR + recipe.prior), program.prior.text)
    write_programs(job.programs, make_folder(folder) / STEM, {"circuit": to_map(recipe)})
    write_file(folder / _CIRCUIT, program.text)
    write_file(folder / _RACK, to_toml(job.rack))
    lines = {
        name: ["; ".join(str(each.operation) for each in own.actions) for own in line.waveforms]
        for name, line in job.simulator.lines.items()
    }
    write_file(folder / _WAVEFORMS, json.dumps({"format": FORMAT, "lines": lines}, indent=1) + "\n")


def read_meanings(sequence_file: Path) -> dict[bytes, str]:
    """By shape, what the waveforms of an emitted line mean. It is empty for any other file."""
    path, line = sequence_file.with_name(_WAVEFORMS), sequence_file.stem.removeprefix(f"{STEM}-")
    if not (sequence_file.stem.startswith(f"{STEM}-") and path.is_file()):
        return {}
    try:
        texts = read_json(path, "emit it again")["lines"].get(line, [])
        return {shape_of(number): str(text) or "idle" for number, text in enumerate(texts)}
    except (LookupError, TypeError, AttributeError):
        raise InputError(f"{path} does not list waveforms by line; emit it again") from None


class EmittedCircuit(NamedTuple):
    """A `Program`: the folder that `--emit` wrote. Its sequence files run as they now are."""

    meta: Meta
    decoder: str | None = None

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
            window=recipe.window,
            sweep_bits=recipe.sweep_bits,
            postselect=recipe.postselect,
            prior=folder / (_PRIOR + recipe.prior) if recipe.prior else None,
        )
        job = program.compile(
            rack._replace(file=rack.file or folder / _RACK, ideal=rack.ideal or is_ideal)
        )
        if _hash(job) != recipe.programs or set(meta.instruments) != set(job.programs):
            raise InputError(
                f"{meta.path}: its programs were compiled for another circuit, timing or layout; "
                "drop those changes, or emit it again with them"
            )
        job.programs = {name: self._read(name, job) for name in job.programs}
        return job

    def _read(self, name: str, job: Job) -> Sequence:
        file = self.meta.file(name)
        sequence = read_sequence(file)
        if sequence.for_processor != (name == PROCESSOR):
            raise InputError(
                f"{file}: byte 0: it has the tag of another kind of instrument than {name}"
            )
        try:
            check_ranges(sequence.instructions(), sequence, job.circuit and job.circuit.tables)
        except ProtocolError as error:
            raise InputError(f"{file}: {error}") from None
        return sequence
