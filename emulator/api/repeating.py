"""Turns a call of the Python interface into the command that repeats it, for a report."""

import contextlib
import inspect
import json
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from emulator.common.errors import InputError
from emulator.common.files import read_input
from emulator.config.load import RackChoice
from emulator.reports.pages.provenance import Origin
from emulator.runs.runner import Runner

_ARGUMENTS = {
    "circuit": ["circuit"],
    "run": ["protocol"],
    "play": ["program"],
    "sweep": ["what"],
    "budget": ["what"],
    "conform": ["role", "circuit"],
}
_NOT_OPTIONS = {
    "self",
    "seed",
    "settings",
    "records",
    "resume",
    "progress",
    "on_failure",
    "on_case",
}
# Repeating a command must not overwrite its outputs, or append the same shots to sinter's file.
_OUTPUTS = {"out", "report", "trace", "trace_shots", "capture", "sinter", "emit", "junit", "save"}
_OUTPUTS |= {"detections", "observables", "measurements", "format"}
_RENAMED = {"flips": "flip", "files": "file"}
_REPEATED = {"flips", "files", "find", "only", "skip", "circuit", "program"}
_MOST_FILE_BYTES = 200_000


@dataclass(frozen=True)
class CircuitText:
    """Stands for a `stim.Circuit` that has been read already."""

    text: str


def origin_of(
    function: Callable[..., object],
    given: Mapping[str, Any],
    rack: RackChoice | None = None,
    further: Iterable[tuple[str, ...]] = (),
) -> Origin:
    """`given` has the function's arguments by name, and `further` any other options."""
    command, spelling = function.__name__, _Spelling()
    positional = _ARGUMENTS.get(command, [])
    words = [spelling.word(name, given[name]) for name in positional if given[name] is not None]
    words = [f"./{word}" if word.startswith("-") else word for word in words]
    options = list[tuple[str, ...]]()
    for name, parameter in inspect.signature(function).parameters.items():
        value, default = given.get(name, parameter.default), parameter.default
        is_default = value is None or (type(value) is type(default) and value == default)
        if not (is_default or name in _NOT_OPTIONS | _OUTPUTS or name in positional):
            options += spelling.options(name, value)
    if command == "sweep":  # which needs a folder
        options.append(("--out", "repeated-sweep"))
    if rack:
        options += spelling.rack_options(rack.changed(given.get("settings")))
    return Origin((command, *words), (*options, *further), spelling.files, tuple(spelling.notes))


def runner_options(runner: Runner) -> Iterator[tuple[str, ...]]:
    """Yields the options that say where a command runs. No token is among them."""
    outside = runner.outside
    yield from (("--external", f"{name}={at}") for name, at in outside.description().items())
    further = {"--wall-clock": outside.wall_clock, "--pace-us": outside.pace_us}
    further |= {"--round-us": outside.round_us}
    yield from ((option, f"{value:.15g}") for option, value in further.items() if value)
    if runner.address:
        yield "--address", runner.address
    if runner.backend != "ray":
        yield "--backend", runner.backend


class _Spelling:
    """Spells values as the command line takes them, and notes those that it cannot."""

    def __init__(self) -> None:
        self.files: dict[str, str] = {}
        self.notes: list[str] = []

    def options(self, name: str, given: Any) -> Iterator[tuple[str, ...]]:
        option = "--" + _RENAMED.get(name, name).replace("_", "-")
        if name == "vary":
            for key, values in given.items():
                yield option, f"{key}={','.join(self._varied(key, value) for value in values)}"
        elif name in _REPEATED and isinstance(given, list | tuple):
            yield from ((option, self.word(name, value)) for value in given)
        elif not isinstance(given, bool):
            yield option, self.word(name, given)
        elif given:
            yield (option,)

    def rack_options(self, rack: RackChoice) -> Iterator[tuple[str, ...]]:
        if rack.file:
            yield "--rack", os.fspath(rack.file)
            with contextlib.suppress(InputError):
                if os.path.isfile(rack.file):
                    text = read_input(rack.file, _MOST_FILE_BYTES).decode(errors="replace")
                    self.files[os.fspath(rack.file)] = text
        if rack.base:
            self.notes.append(f"The rack was made from {rack.base.source}: see `qecloop config`.")
        yield from (("--set", f"{key}={_toml(value)}") for key, value in rack.settings.items())
        if rack.ideal:
            yield ("--ideal",)

    def word(self, name: str, value: Any) -> str:
        if isinstance(value, str | os.PathLike):
            return str(os.fspath(value))
        if isinstance(value, int | float | np.generic):
            return str(value)
        if isinstance(value, list | tuple | range) or (name == "window" and np.ndim(value)):
            return ",".join(self.word(name, item) for item in value)
        return self._object(name, value)

    def _varied(self, key: str, value: Any) -> str:
        if key == "window" and isinstance(value, list | tuple):
            return ":".join(map(str, value))
        if isinstance(value, bool | list | tuple | Mapping):
            return _toml(value)
        return "none" if value is None else self.word(key, value)

    def _object(self, name: str, value: Any) -> str:
        """Returns what stands for an object, and keeps the text of one of Stim's."""
        kind = "Circuit" if isinstance(value, CircuitText) else type(value).__name__
        if kind not in ("Circuit", "DetectorErrorModel"):
            word = "MODULE:OBJECT" if "decoder" in name or name == "reference" else "FILE"
            self.notes.append(f"In place of {word}, name the {kind} that was given as {name}.")
            return word
        stem = "prior" if name == "prior" else "circuit"
        ending = ".stim" if kind == "Circuit" else ".dem"
        file = f"{stem}{len(self.notes) + 1 if self.notes else ''}{ending}"
        if len(text := _text_of(value)) <= _MOST_FILE_BYTES:
            self.files[file] = text
        source = "under Settings" if file in self.files else "too long for this page"
        self.notes.append(f"{file} stands for a stim.{kind} given in Python, which is {source}.")
        return file


def _text_of(given: Any) -> str:
    from emulator.circuit.reading import read_circuit

    if isinstance(given, CircuitText):
        return given.text
    return read_circuit(given)[1] if type(given).__name__ == "Circuit" else str(given)


def _toml(value: Any) -> str:
    """Returns a value on one line, as `--set` reads it."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        return "{" + ",".join(f"{json.dumps(str(k))}={_toml(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{','.join(map(_toml, value))}]"
    return json.dumps(value) if isinstance(value, bool | str) else str(value)
