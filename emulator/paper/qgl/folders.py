"""Tells what kind of program a folder of sequence files holds."""

from pathlib import Path

from emulator.common.errors import InputError, check_path
from emulator.common.files import PathLike
from emulator.paper.bitflip.decoders import DEFAULT
from emulator.paper.qgl.compiled import CompiledProgram
from emulator.programs.job import Program
from emulator.programs.meta import read_meta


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
