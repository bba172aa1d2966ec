"""Parses `TICK[registers=c:2 meas:5]`, which groups named bits into a run's registers."""

import re
from collections.abc import Mapping

MAX_BITS = 10_000
_REGISTER = re.compile(r"([a-z_][a-z0-9_]{0,89}):([1-9]\d{0,4})", re.ASCII)


def bit_name(register: str, place: int) -> str:
    return f"{register}_{place}"


def registers_tag(registers: Mapping[str, int]) -> str:
    return "registers=" + " ".join(f"{name}:{size}" for name, size in registers.items())


def read_registers(text: str) -> dict[str, int] | None:
    """Returns the size of each register in a tag's value, or None if that is not well formed."""
    items = [_REGISTER.fullmatch(item) for item in text.split()]
    sizes = {item[1]: int(item[2]) for item in items if item}
    return sizes if len(sizes) == len(items) and 0 < sum(sizes.values()) <= MAX_BITS else None


def key_words(registers: Mapping[str, int]) -> list[list[str]]:
    """Returns the bits of each word of a key. As in Qiskit, the last register and bit are first."""
    in_order = [[bit_name(name, n) for n in range(size)] for name, size in registers.items()]
    return [names[::-1] for names in reversed(in_order)]
