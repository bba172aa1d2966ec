"""Checks the type and the range of an argument, and raises `InputError` with its name."""

import os
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

from emulator.common.errors import InputError


def _shown(value: object) -> str:
    if isinstance(value, int) and value.bit_length() > 200:
        return "a number far too large"
    return f"{value!r:.60}"


def whole_number(value: object, name: str, low: int, high: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"{name} must be a whole number from {low} to {high}, got {_shown(value)}")
    return int(value)


def positive_number(value: Any, name: str, high: float) -> float:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_number and 0 < value <= high):
        raise InputError(f"{name} must be above 0 and at most {high:g}, got {_shown(value)}")
    return float(value)


def check_type(value: object, kinds: Any, name: str, wanted: str) -> None:
    """Refuses a value of another type. `wanted` completes the sentence "NAME must be".

    None always passes, as it stands for the default.
    """
    if value is not None and not isinstance(value, kinds):
        raise InputError(f"{name} must be {wanted}, got {_shown(value)}")


def check_path(value: object, name: str) -> None:
    check_type(value, str | os.PathLike, name, "a file's path, as text or a Path")
    if "\0" in str(value):
        raise InputError(f"{name} must be a file's path, which cannot hold a NUL character")


def check_mapping(value: object, name: str, example: str) -> None:
    check_type(value, Mapping, name, f"a dictionary, as in {example}")
    for key in value if isinstance(value, Mapping) else ():
        if not isinstance(key, str):
            raise InputError(f"each key of {name} must be text, as in {example}, got {_shown(key)}")
