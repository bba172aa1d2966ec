"""Builds the effective rack from the default, the user's file, --ideal and each --set."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Generic, TypeVar

from emulator.common.arguments import check_mapping, check_path
from emulator.common.documents import check_format, read_toml
from emulator.common.errors import InputError, warn_caller
from emulator.common.files import PathLike
from emulator.common.text import TomlTable
from emulator.config.checked import KeyInputError, validate
from emulator.config.consistency import Problems
from emulator.config.dotted import plain
from emulator.config.schema import FORMAT, RackBase

R = TypeVar("R", bound=RackBase)

SETTINGS_EXAMPLE = '{"latency.link_ns": 400}'
QUIET = {"t1_us": math.inf, "readout_error": 0, "gate_error": 0, "back_action": 0}


class RackLoader(ABC, Generic[R]):
    """Loads one rack. A subclass says how each step changes the keys of its kind of rack."""

    kind: type[R]
    default_name = "the default rack"

    def load(self, file: PathLike | None, settings: Mapping[str, Any] | None, ideal: bool) -> R:
        check_path(file, "the rack file")
        check_mapping(settings, "settings", SETTINGS_EXAMPLE)
        changes = {key: plain(value, key) for key, value in (settings or {}).items()}
        name = str(file or self.default_name)
        if file is not None:
            if not (tables := read_toml(file)):
                text = f"{file} sets no key, so it leaves the rack as it is; check the file"
                warn_caller(text)
            check_format(tables, FORMAT, file)
            self.overlay(tables, file)
        if ideal:
            # Checked first, so that --ideal does not hide a mistake in what it overwrites.
            self.make_ideal(self._checked(lambda _: name))
        for key, value in changes.items():
            self.set(key, value, changes.keys() - {key})
        return self._checked(lambda key: _setting_of(key, changes) or name)

    @abstractmethod
    def overlay(self, tables: TomlTable, file: PathLike) -> None:
        """Takes the keys of a rack file."""

    @abstractmethod
    def make_ideal(self, so_far: R) -> None:
        """Turns all noise of the qubits off."""

    @abstractmethod
    def set(self, key: str, value: Any, others: Iterable[str]) -> None:
        """Takes one dotted key. `others` are the keys of the other settings."""

    @abstractmethod
    def tables(self) -> TomlTable:
        """Returns all keys so far, with those filled in that follow from others."""

    @abstractmethod
    def problems(self, rack: R) -> Problems:
        """Yields what is wrong between keys that are each valid."""

    def explained(self, error: KeyInputError) -> InputError:
        return InputError(str(error))

    def _checked(self, source: Callable[[str], str]) -> R:
        """Validates the keys so far. `source` says where a dotted key was set."""
        try:
            rack = validate(self.kind, self.tables(), source)
            if rack.format != FORMAT:
                raise InputError(f"{source('format')}: format must be {FORMAT}, got {rack.format}")
            for key, problem in self.problems(rack):
                raise KeyInputError(f"{source(key)}: {key:.200} {problem}", key)
        except KeyInputError as error:
            raise self.explained(error) from None
        return rack


def _setting_of(key: str, settings: TomlTable) -> str | None:
    """Returns the last --set of that key, or else of another key of its entry."""
    entry = key.split(".")[:2]
    touched = [name for name in settings if name.split(".")[:2] == entry or name == entry[0]]
    best = [name for name in touched if key.startswith(name)] or touched
    return f"--set {best[-1]}" if best else None
