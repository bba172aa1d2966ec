"""Defines the package's errors and its warning."""

import contextlib
import sys
import warnings
from collections.abc import Iterator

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
