"""Names the operations of Stim's dialects that we do not simulate.

Clifft, ticit and tsim add instructions to Stim's format. tsim and several leakage simulators also
give a meaning to the tag of an instruction that Stim accepts. To ignore such a tag would play
another operation, or none.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple


class _Family(NamedTuple):
    """Operations that are refused for one reason. `names` matches their instructions."""

    names: str
    meaning: str
    remedy: str


_USE_LEAKAGE = "write it with LEAKAGE, RELAX and HERALD_LEAKAGE_EVENT, or with HERALDED_ERASE"
_ROTATIONS = _Family(
    r"C?R_?[XYZ]{1,2}|R_PAULI|U[123]?|C?P|C?PHASE|SQRT_T(_DAG)?",
    "a form of rotation",
    "write it in half turns with R_X, R_Y, R_Z, R_PAULI or U3, as in R_Z(0.3) 0 or "
    "I[R_Z(theta=0.3*pi)] 0",
)
_LOSS = _Family(r"(\w+_)?LOSS(_\w+)?|RELOAD", "part of a model of qubit loss", _USE_LEAKAGE)
_FAMILIES = (
    _ROTATIONS,
    _Family(
        r"C{2,}([XYZ]|NOT)|C[HST](_?DA?G)?|CSWAP|TOFFOLI|FREDKIN",
        "a form of controlled non-Clifford gate",
        "write it with the instructions CCZ, CCX, CS, CS_DAG and CH, or with rotations",
    ),
    _Family(
        r"DEPOLARIZE3|PAULI_CHANNEL_3",
        "a three-qubit Pauli channel",
        "write it as a chain of E and ELSE_CORRELATED_ERROR",
    ),
    _Family(r"EXP_VAL", "an expectation value", "remove it, or measure the product with MPP"),
    _Family(r"READOUT_NOISE", "noise on a recorded result", "write it as in M(0.01) 0"),
    _LOSS,
    _Family(
        r"LEAKAGE_INTERACTION|LEVEL_TRANSITION", "part of another model of leakage", _USE_LEAKAGE
    ),
)
# These instructions do nothing in Stim, so dialects write their own operations as tags on them.
_IDENTITIES = ("I", "II", "I_ERROR", "II_ERROR")
_PRODUCT_GATES = ("SPP", "SPP_DAG")
_TAGGED_OPERATION = re.compile(r"(?:^|,)\s*+(\w++)\s*+(?=[(:,]|$)")
_LEAKAGE_TAG = re.compile(
    r"\b(leaky<\d+>|CONDITIONED_ON_(SELF|OTHERS?|PAIR)\b|LEAKAGE_(TRANSITION_[12Z]|PROJECTION_Z"
    r"|CONTROLLED_ERROR|MEASUREMENT|DEPOLARIZE_1|SWAP|DETECTOR)\b)"
)
# Each simulator spells its own channels, so a tag on an identity is known by its stem.
_CHANNELS_BY_STEM = (
    _LOSS._replace(names=r"(?<![bg])loss|lost|reload"),
    _Family(r"leak|seep", "part of another model of leakage", _USE_LEAKAGE),
    _Family(r"eras(e|ure)", "part of another model of erasure", _USE_LEAKAGE),
    _Family(r"damp|relax", "a damping channel", "write its Pauli twirl with PAULI_CHANNEL_1"),
)


def _family_of(name: str) -> _Family | None:
    return next((family for family in _FAMILIES if re.fullmatch(family.names, name, re.I)), None)


def _refusal(written: str, meaning: str, remedy: str) -> str:
    return f"{written} is {meaning}, which qecloop does not simulate; {remedy}"


def unsimulated_instruction(name: str) -> str | None:
    """Returns the refusal of an instruction that Stim lacks, if a dialect has that instruction."""
    if family := _family_of(name):
        return _refusal(name[:40], family.meaning, family.remedy)
    return None


def unsimulated_tag(name: str, tag: str, arguments: Sequence[float]) -> str | None:
    """Returns the refusal of a tag that turns the instruction `name` into another operation."""
    if leakage := _LEAKAGE_TAG.search(tag):
        written = f"{name}[{leakage[0][:40]}]"
        return _refusal(written, "part of another model of leakage", _USE_LEAKAGE)
    # A channel with a probability of 0 does nothing in any dialect.
    is_off = bool(arguments) and not any(arguments) and "(" not in tag
    if name in (*_IDENTITIES, "MPAD") and not is_off:
        for word in re.findall(r"\w+", tag):
            for channel in _CHANNELS_BY_STEM:
                if re.search(channel.names, word, re.I):
                    remedy = f"{channel.remedy}, or drop the tag if it is only a label"
                    return _refusal(f"{name}[{word[:40]}]", channel.meaning, remedy)
    if name not in (*_IDENTITIES, *_PRODUCT_GATES) or is_off:
        return None
    for word in _TAGGED_OPERATION.findall(tag):
        written, family = f"{name}[{word[:40]}]", _family_of(word)
        if name in _PRODUCT_GATES:
            if family == _ROTATIONS and "(" in tag:
                return _refusal(written, _ROTATIONS.meaning, _ROTATIONS.remedy)
        elif word in ("T", "T_DAG", "TPP", "TPP_DAG"):
            return f"{written} is not how a T gate is written; write {word}, or S[T] or S_DAG[T]"
        elif family and (family != _ROTATIONS or "(" in tag):
            return _refusal(written, family.meaning, family.remedy)
    return None
