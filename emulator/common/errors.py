"""Defines the package's errors and warning, and the argument checks that raise them."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator, Mapping
from numbers import Integral, Real
from typing import Any

_OUR_CALLERS = ("emulator.", "contextlib")  # the modules between a warning and the user's line


class InputError(ValueError):
    """A bad option, rack, program or file. The text names it and says what to do.

    ```py
    with pytest.raises(qecloop.InputError, match="job_ns"):
        qecloop.config(circuit=True, settings={"decoder.job_sn": 1000})
    ```
    """


class RunError(RuntimeError):
    """The run could not be finished: an actor or a peer was lost, or broke the protocol.

    ```py
    with qecloop.serve("processor") as address:
        rack = qecloop.Rack(backend="local", external={"TDM": address})
        rack.run("dec", shots=1)
    with pytest.raises(qecloop.RunError):  # the processor is gone
        rack.run("dec", shots=1)
    ```
    """


class InputWarning(UserWarning):
    """Input that was accepted, and may not be what its author meant.

    ```py
    Path("rack.toml").write_bytes('warnings = ["90°"]'.encode("cp1252"))
    with pytest.warns(qecloop.InputWarning):
        qecloop.config("rack.toml")
    ```
    """


def warn_caller(text: str) -> None:
    """Issues an InputWarning at the line of the user's code that has called qecloop."""
    frame, level = sys._getframe(), 1
    while frame.f_back and str(frame.f_globals.get("__name__")).startswith(_OUR_CALLERS):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, InputWarning, stacklevel=level)


@contextlib.contextmanager
def python_names() -> Iterator[None]:
    """Makes an error that begins with --seed or --set name the Python argument instead."""
    try:
        yield
    except InputError as error:
        for option, argument in (("--seed ", "seed "), ("--set ", "the setting ")):
            if str(error).startswith(option):
                raise InputError(argument + str(error).removeprefix(option)) from None
        raise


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
