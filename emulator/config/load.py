"""Holds the user's choice of rack, before it is known which kind of rack a job needs."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from emulator.common.arguments import check_mapping
from emulator.common.files import PathLike
from emulator.common.text import TomlTable
from emulator.config.loader import SETTINGS_EXAMPLE


class Base(NamedTuple):
    """Holds a rack file's content that was made from `source`, with comments by dotted key."""

    source: str
    data: TomlTable
    comments: dict[str, str]


class RackChoice(NamedTuple):
    """Holds the user's rack file and settings. A program may supply a `base` rack beneath them."""

    file: PathLike | None = None
    settings: Mapping[str, Any] = {}
    ideal: bool = False
    base: Base | None = None

    def changed(self, settings: Mapping[str, Any] | None) -> "RackChoice":
        check_mapping(settings, "settings", SETTINGS_EXAMPLE)
        return self._replace(settings={**self.settings, **(settings or {})})
