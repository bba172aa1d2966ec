"""Converts between nested tables and dotted keys, as in `--set latency.link_ns=400`."""

import tomllib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from emulator.common.documents import MAX_DIGITS, MAX_KEY_PARTS, past_limits
from emulator.common.errors import InputError
from emulator.common.text import TomlTable


def nested(key: str, value: Any) -> TomlTable:
    """Returns a dotted key and its value as nested tables."""
    parent, dot, rest = key.partition(".")
    return {parent: nested(rest, value) if dot else value}


def remove_keys(data: TomlTable, keys: Iterable[str]) -> Iterator[str]:
    """Removes the dotted keys, and yields those that it found."""
    for key in keys:
        *parents, last = key.split(".")
        table: Any = data
        for parent in parents:
            table = table.get(parent) if isinstance(table, dict) else None
        if isinstance(table, dict) and table.pop(last, None) is not None:
            yield key


def merge(data: TomlTable, change: Mapping[str, Any], section: str = "") -> None:
    for key, value in change.items():
        if section == "zz_khz" and (reverse := "-".join(reversed(key.split("-")))) in data:
            key = reverse
        if isinstance(value, Mapping):
            if not isinstance(data.get(key), dict):
                data[key] = {}
            merge(data[key], value, key)
        else:
            data[key] = value


def dotted(data: Mapping[str, Any], prefix: str = "") -> TomlTable:
    """Flattens nested tables into one, by dotted key."""
    flat: TomlTable = {}
    for key, value in data.items():
        flat |= (
            dotted(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
        )
    return flat


def parse_value(text: str) -> Any:
    """Parses a TOML value, or else returns the text, so that strings need no quotes in a shell."""
    if found := past_limits(text):
        raise InputError(f"{text:.40}...: {found[1]}")
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        try:
            return float(text)
        except ValueError:
            return text.strip()


def parse_settings(options: Iterable[str]) -> TomlTable:
    settings = {}
    for option in options:
        key, equals, text = option.partition("=")
        if not equals or not all(key.strip().split(".")):
            raise InputError(
                f"--set must be KEY=VALUE, as in latency.link_ns=400, got {option!r:.80}"
            )
        settings[key.strip()] = parse_value(text)
    return settings


def plain(value: Any, key: str, depth: int = 0) -> Any:
    """Returns the value with numpy's types and tuples replaced by plain numbers and lists."""
    if key.count(".") + depth >= MAX_KEY_PARTS:
        raise InputError(f"--set {key:.60}: a key may have {MAX_KEY_PARTS} parts; shorten it")
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(name): plain(entry, key, depth + 1) for name, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item, key, depth + 1) for item in value]
    if isinstance(value, int) and abs(value) >= 10**MAX_DIGITS:
        raise InputError(f"--set {key:.60}: a number may have {MAX_DIGITS} digits; shorten it")
    return value
