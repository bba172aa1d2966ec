"""Tells OpenQASM from Stim's format, and gives a file's translation line by line."""

import re
from functools import lru_cache

from emulator.circuit.qasm.limits import QasmError
from emulator.circuit.registers import registers_tag
from emulator.circuit.tree import SourceFile

_START = re.compile(r"(?:\s++|//[^\r\n]*+|/\*.*?\*/)*+(?:OPENQASM|include|qreg|qubit)\b", re.S)


def is_qasm(name: str, text: str) -> bool:
    return name.lower().endswith(".qasm") or bool(_START.match(text))


def translate(file: SourceFile) -> tuple[tuple[int, str], ...]:
    """Returns each line of the tagged circuit, after the line of `file` that it comes from."""
    try:
        return _translated("\n".join(file.lines))
    except QasmError as error:
        file.refuse(min(max(error.line, 1), len(file.lines)), str(error))


def stim_text(file: SourceFile) -> str:
    return "".join(f"{line}\n" for _, line in translate(file))


@lru_cache(maxsize=1)  # a sweep compiles one file many times
def _translated(text: str) -> tuple[tuple[int, str], ...]:
    # Imported here, so that a run of a Stim circuit does not wait for the parser.
    from emulator.circuit.qasm.program import lines_of, without_unwritten_bits
    from emulator.circuit.qasm.syntax import parse_qasm
    from emulator.circuit.qasm.translator import Translator

    translator = Translator(parse_qasm(text))
    lines = [*lines_of(without_unwritten_bits(translator.entries))]
    if all(line.startswith(("TICK", "REPEAT", "MPAD", "}")) for _, line in lines):
        raise QasmError("this file acts on no qubit; add a gate or a measurement", 1)
    if translator.registers:
        lines.insert(0, (1, f"TICK[{registers_tag(translator.registers)}]"))
    return tuple(lines)
