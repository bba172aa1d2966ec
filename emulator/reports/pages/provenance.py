"""Records how a result was made: the command that repeats it, and the releases used."""

import os
import platform
import shlex
from dataclasses import dataclass, field
from importlib.metadata import version

_PACKAGES = "qecloop", "stim", "pymatching", "sinter", "numpy", "numba", "ray"


@dataclass(frozen=True)
class Origin:
    """Holds a call of the Python interface, as a command.

    Attributes:
        words: The command and its arguments.
        options: Each option that differs from its default, with its value if it takes one.
        files: By name, the text of each small input that a reader may not have.
        notes: What the command cannot say, such as an object that was given from Python.
    """

    words: tuple[str, ...] = ()
    options: tuple[tuple[str, ...], ...] = ()
    files: dict[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def command(self, seed: int) -> str:
        options = (word for option in self.options for word in option)
        return " ".join(map(_quoted, ["qecloop", *self.words, *options, "--seed", str(seed)]))


def _quoted(word: str) -> str:
    """Quotes a word, with bash's escapes for control codes and bytes that are not UTF-8."""
    if word.isprintable():
        return shlex.quote(word)
    return "$'" + "".join(f"\\x{byte:02x}" for byte in os.fsencode(word)) + "'"


def versions() -> dict[str, str]:
    return {name: version(name) for name in _PACKAGES} | {"Python": platform.python_version()}
