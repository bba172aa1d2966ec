"""The two ways in which a call can fail."""

from numbers import Integral


class InputError(ValueError):
    """A bad option, rack, program or file. The text names it and says what to do."""


class RunError(RuntimeError):
    """The run could not be finished: an actor or a peer was lost, or broke the protocol."""


def whole_number(value: object, name: str, low: int, high: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"{name} must be a whole number from {low} to {high}, got {value!r}")
    return int(value)
