"""Says what is wrong with an instruction, where Stim's own words would mislead."""

import difflib
import re
import unicodedata

import stim

from emulator.circuit.dialects import unsimulated_instruction
from emulator.circuit.gates import LOOKALIKES
from emulator.common.documents import PASTED
from emulator.common.text import printable

_HEAD = re.compile(r"(\w*)(?:\[[^\]]*\])?(?:\(([^)]*)\))?(.*)", re.S)
_NUMBER = re.compile(r"\s*([-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?)?\s*", re.I)
_OTHER_NAMES = {
    "RESET": "R",
    "MEASURE": "M",
    "MEASUREMENT": "M",
    "BARRIER": "TICK",
    "SDG": "S_DAG",
    "TDG": "T_DAG",
    "SX": "SQRT_X",
    "SXDG": "SQRT_X_DAG",
    "ID": "I",
}


def mistake_in(text: str, error: Exception) -> str:
    """Returns the cause and the remedy, for an instruction that Stim has refused with `error`."""
    name, arguments, targets = (part or "" for part in _HEAD.findall(text)[0])
    for character in name + arguments + targets:
        if not (character.isascii() and character.isprintable()) and character != "\t":
            hints = (hint for pattern, hint in PASTED if re.match(pattern, character))
            called = unicodedata.name(character, "a control code").lower()
            return next(hints, f"the character U+{ord(character):04X} is {called}; remove it")
    gates = [alias for gate in stim.gate_data().values() for alias in gate.aliases]
    gates += LOOKALIKES
    if name.upper() not in gates:
        if refusal := unsimulated_instruction(name):
            return refusal
        meant = _OTHER_NAMES.get(name.upper()) or _misspelt_gate(name, bool(arguments), gates)
        remedy = f"did you mean {meant}?" if meant else "use a gate that Stim has, T or a rotation"
        return f"Stim has no gate {printable(name or text, 40)}; {remedy}"
    if arguments and name.upper() in ("RX", "RY", "RZ"):
        rotation = f"R_{name[1].upper()}"
        return f"{name} is a reset in Stim, and takes no angle; write {rotation}, in half turns"
    if name.upper() == "REPEAT":
        return "a block must begin as in REPEAT 1000 {, with a count in digits from 1 to 2^63 - 1"
    for argument in arguments.split(","):
        if not _NUMBER.fullmatch(argument):
            shown = printable(argument.strip(), 40)
            return f"{shown} is no plain number; write a decimal, as in 0.01 or 1e-3"
    return f"{reason_of(error)}; correct it"


def _misspelt_gate(name: str, has_arguments: bool, gates: list[str]) -> str | None:
    """Returns the gate that `name` nearly spells. A loose match would name another operation."""
    candidates = [
        gate
        for gate in gates
        if not has_arguments
        or stim.gate_data(LOOKALIKES.get(gate, gate)).num_parens_arguments_range.stop > 1
    ]
    return next(iter(difflib.get_close_matches(name[:100].upper(), candidates, 1, 0.75)), None)


def reason_of(error: Exception) -> str:
    """Returns the first paragraph of one of Stim's errors, as one line."""
    return printable(" ".join(str(error).split("\n\n")[0].split()), 200).rstrip(".")
