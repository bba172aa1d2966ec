"""Programs as QGL writes them: a sequence file for each instrument, and a meta file."""

import json
import math
from pathlib import Path, PureWindowsPath
from typing import Any

from emulator.config.checked import nearest
from emulator.config.schema import RackFile
from emulator.decoders.choice import choose
from emulator.errors import InputError
from emulator.experiments.job import Job
from emulator.files import PathLike, make_folder, read_bytes, read_text, write_file
from emulator.instruments.checks import check, plays
from protocol.errors import ProtocolError
from protocol.frames import PROCESSOR
from protocol.instructions import Function, Op
from protocol.sequence import Sequence

MAX_FILE_BYTES = 32 << 20
_DECODING = (Function.DECODE, Function.STREAM_FINISH)


def read_sequence(path: PathLike) -> Sequence:
    try:
        return Sequence.unpack(read_bytes(path, MAX_FILE_BYTES))
    except ProtocolError as error:
        raise InputError(f"{path}: {error}") from None


def load(path: PathLike, rack: RackFile, decoder: PathLike = "matching") -> Job:
    meta_path = _find_meta(Path(path))
    meta = _read_meta(meta_path)
    programs, sources = {}, {}
    for instrument, remote in meta["instruments"].items():
        file = _beside(meta_path, remote)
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
    job = assemble(programs, sources, rack, decoder)
    job.about = {"program": str(meta_path), "axis": _axis(meta), **job.about}
    return job


def assemble(
    programs: dict[str, Sequence], sources: dict[str, str], rack: RackFile, decoder: PathLike
) -> Job:
    """Check each instrument's program, naming it by its source, and make a job of them."""
    job, decodes = Job({"decoder": str(decoder)}, programs), False
    for name, sequence in programs.items():
        try:
            code = sequence.instructions()
            warnings = check(code, sequence)
        except ProtocolError as error:
            raise InputError(f"{sources[name]}: {error}") from None
        job.warnings += [{"component": name, "text": text} for text in warnings]
        job.segments = max(job.segments, sum(each.op == Op.WAIT for each in code))
        if name == PROCESSOR:
            decodes = any(each.op == Op.CUSTOM and each.mode in _DECODING for each in code)
        elif tones := rack.sequencers[name].tones_mhz:
            job.readouts += len(tones) * plays(code)
    choice = choose(decoder, rack, None, needed=decodes)
    job.tables, job.stream = choice.tables, choice.stream
    return job


def emit(job: Job, folder: PathLike) -> None:
    """Write a job's programs as QGL would."""
    folder, stem = make_folder(folder), job.about["protocol"]
    names = {name: f"{stem}-{name}.aps2" for name in job.programs}
    for name, sequence in job.programs.items():
        write_file(folder / names[name], sequence.pack())
    axis = {"name": "segment", "unit": None, "points": [0], "partition": 1}
    meta = {"instruments": names, "num_sequences": 1, "axis_descriptor": [axis]}
    write_file(folder / f"{stem}-meta.json", json.dumps(meta, indent=2) + "\n")


def _find_meta(path: Path) -> Path:
    if not path.is_dir():
        if path.suffix.lower() in (".aps2", ".h5"):
            raise InputError(f"{path} is one instrument's file; give its folder or its meta file")
        return path
    found = sorted(
        each
        for each in path.iterdir()
        if each.name.lower().endswith("-meta.json") and not each.name.startswith("._")
    )
    if not found:
        raise InputError(f"{path} holds no NAME-meta.json; give the folder that QGL wrote")
    if len(found) > 1:
        names = ", ".join(each.name for each in found)
        raise InputError(f"{path} holds several programs ({names}); name one of these files")
    return found[0]


def _read_meta(path: Path) -> dict[str, Any]:
    text = read_text(path)
    if text.startswith("version https://git-lfs"):
        raise InputError(f"{path}: this is a Git LFS pointer, not the file; run `git lfs pull`")
    try:
        meta = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid JSON: {error}; compile it again") from None
    files = meta.get("instruments") if isinstance(meta, dict) else None
    if not isinstance(files, dict) or {type(file) for file in files.values()} != {str}:
        raise InputError(
            f"{path}: `instruments` must map at least one name to a file; give QGL's meta file"
        )
    return dict(meta)


def _beside(meta: Path, remote: str) -> Path:
    """Paths in a meta file are another computer's, which may ignore case."""
    name = PureWindowsPath(remote).name
    files = {each.name: each for each in meta.parent.iterdir()}
    folded = {each.lower(): file for each, file in files.items()}
    if found := files.get(name) or folded.get(name.lower()):
        return found
    raise InputError(f"{meta}: it lists {name!r}, which is not beside it; copy the whole folder")


def _axis(meta: dict[str, Any]) -> list[dict[str, Any]]:
    """The sweep's descriptors. They only label results, so one that is odd is passed over."""
    descriptors = meta.get("axis_descriptor")
    return [
        {
            "name": str(each.get("name") or "segment"),
            "unit": str(each["unit"]) if each.get("unit") else None,
            "points": [
                point if type(point) in (int, float) and math.isfinite(point) else str(point)
                for point in each["points"]
            ],
        }
        for each in (descriptors if isinstance(descriptors, list) else [])
        if isinstance(each, dict) and isinstance(each.get("points"), list)
    ]
