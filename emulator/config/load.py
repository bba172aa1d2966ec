"""The effective rack: the default, then the user's file, then --ideal, then each --set."""

import functools
import json
import math
import tomllib
import warnings
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tomli_w

from emulator.common.documents import (
    MAX_DIGITS,
    MAX_KEY_PARTS,
    blaming_the_encoding,
    check_format,
    past_limits,
    read_toml,
)
from emulator.common.errors import InputError, InputWarning, check_mapping, check_path
from emulator.common.files import PathLike
from emulator.common.text import TomlTable, nearest
from emulator.config.checked import KeyInputError, validate
from emulator.config.consistency import problems
from emulator.config.schema import FORMAT, CircuitRack, RackBase, RackFile, keys_beyond

WIRING = ("qubits", "zz_khz", "edges", "sequencers", "receivers")
SETTINGS_EXAMPLE = '{"latency.link_ns": 400}'
_NAMED = ("qubits", "sequencers", "receivers")  # sections whose entries users name
_DEFAULT = Path(__file__).with_name("rack.toml")
QUIET = {"t1_us": math.inf, "readout_error": 0, "gate_error": 0, "back_action": 0}


class Base(NamedTuple):
    """A rack file's content that was made from `source`, with comments by dotted key."""

    source: str
    data: TomlTable
    comments: dict[str, str]


class RackChoice(NamedTuple):
    """What a user has said about the rack. A program may put a `base` of its own under that."""

    file: PathLike | None = None
    settings: Mapping[str, Any] = {}
    ideal: bool = False
    base: Base | None = None

    def load(self) -> RackFile:
        return load_rack(*self)

    def changed(self, settings: Mapping[str, Any] | None) -> "RackChoice":
        check_mapping(settings, "settings", SETTINGS_EXAMPLE)
        return self._replace(settings={**self.settings, **(settings or {})})


def load_rack(
    path: PathLike | None = None,
    settings: Mapping[str, Any] | None = None,
    ideal: bool = False,
    base: Base | None = None,
) -> RackFile:
    """`base` comes between the default rack and the user's file."""
    plain = plain_settings(path, settings)
    data = json.loads(_default_as_json())
    if base:
        _overlay(data, base.data, base.source)
    with blaming_the_encoding(path):
        known = {section: list(data[section]) for section in _NAMED}
        if path is not None:
            if not (own := read_toml(path)):
                text = f"{path} sets no key, so it leaves the rack as it is; check the file"
                warnings.warn(text, InputWarning, stacklevel=1)
            _overlay(data, own, path)
        try:
            return _apply(data, base.source if base and path is None else path, plain, ideal)
        except KeyInputError as error:
            raise _as_misspelling(error, known, data) from None


def plain_settings(path: PathLike | None, settings: Mapping[str, Any] | None) -> TomlTable:
    """Checks the types of what a caller of `Rack` may have got wrong."""
    check_path(path, "the rack file")
    check_mapping(settings, "settings", SETTINGS_EXAMPLE)
    return {key: _plain(value, key) for key, value in (settings or {}).items()}


def nested(key: str, value: Any) -> TomlTable:
    """A dotted key and its value, as tables within tables."""
    parent, dot, rest = key.partition(".")
    return {parent: nested(rest, value) if dot else value}


def remove_keys(data: TomlTable, keys: Iterable[str]) -> Iterator[str]:
    """Gives those of the dotted keys that it found."""
    for key in keys:
        *parents, last = key.split(".")
        table: Any = data
        for parent in parents:
            table = table.get(parent) if isinstance(table, dict) else None
        if isinstance(table, dict) and table.pop(last, None) is not None:
            yield key


@functools.cache
def _default_as_json() -> str:
    """The quickest form from which to make a new copy."""
    return json.dumps(read_toml(_DEFAULT))


def _as_misspelling(
    error: KeyInputError, known: dict[str, list[str]], data: TomlTable
) -> InputError:
    """An incomplete new entry whose name is nearly an old one's was most likely meant for that."""
    section, name, *_ = [*error.key.split("."), ""]
    kept = [
        each
        for each in known.get(section, [])
        if isinstance(data[section], dict) and each in data[section]
    ]
    if name and name not in kept and (hint := nearest(name, kept)).startswith("did you"):
        where, _, problem = str(error).partition(f" {error.key} ")
        return InputError(
            f"{where} {section} has no {name}; {hint} If it is a new one, {error.key} {problem}"
        )
    return InputError(str(error))


def _apply(data: TomlTable, path: PathLike | None, settings: TomlTable, ideal: bool) -> RackFile:

    def source(key: str) -> str:
        entry = key.split(".")[:2]
        touched = [name for name in settings if name.split(".")[:2] == entry or name == entry[0]]
        best = [name for name in touched if key.startswith(name)] or touched
        return f"--set {best[-1]}" if best else str(path or "the default rack")

    if ideal:
        # Checked first, so that --ideal does not hide a mistake in what it overwrites.
        data = _checked(data, lambda _: str(path)).model_dump(exclude_unset=True)
        for qubit in data["qubits"].values():
            qubit.update(QUIET)
            del qubit["t2_us"]
        for edge in data["edges"].values():
            edge["error"] = 0
        data["zz_khz"] = dict.fromkeys(data["zz_khz"], 0)
    for key, value in settings.items():
        parents = key.split(".")[:-1]
        if len(parents) == 2 and parents[0] in WIRING and parents[1] not in data[parents[0]]:
            siblings = [name for name in settings if name.startswith(".".join(parents) + ".")]
            if len(siblings) == 1 and parents[0] != "edges":
                hint = nearest(parents[1], data[parents[0]])
                raise InputError(f"--set {key}: {parents[0]} has no {parents[1]}; {hint}")
        merge(data, nested(key, value))
    return _checked(data, source)


def _overlay(data: TomlTable, own: TomlTable, path: PathLike) -> None:
    check_format(own, FORMAT, path)
    for section in _replaced(own.get("replace", []), path):
        data[section] = {}
    merge(data, {key: value for key, value in own.items() if key != "replace"})


def _checked(data: TomlTable, source: Any) -> RackFile:
    if foreign := list(remove_keys(data, keys_beyond(CircuitRack, RackFile))):
        text = f"has keys that only a circuit uses, with no effect here: {' '.join(foreign)}"
        data["warnings"] = [*(data.get("warnings") or ()), text]
    qubits = data["qubits"]
    for qubit in qubits.values() if isinstance(qubits, dict) else []:
        if isinstance(qubit, dict):
            t1 = qubit.get("t1_us", math.inf)
            qubit.setdefault("t2_us", 2 * t1 if isinstance(t1, int | float) else math.inf)
    rack = validate(RackFile, data, source)
    rack.circuit_keys.extend(foreign)
    if rack.format != FORMAT:
        raise InputError(f"{source('format')}: format must be {FORMAT}, got {rack.format}")
    for key, problem in problems(rack):
        raise KeyInputError(f"{source(key)}: {key:.200} {problem}", key)
    return rack


def _plain(value: Any, key: str, depth: int = 0) -> Any:
    """With Python's own numbers and lists in place of numpy's and of tuples, at any depth."""
    if key.count(".") + depth >= MAX_KEY_PARTS:
        raise InputError(f"--set {key:.60}: a key may have {MAX_KEY_PARTS} parts; shorten it")
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(name): _plain(each, key, depth + 1) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each, key, depth + 1) for each in value]
    if isinstance(value, int) and abs(value) >= 10**MAX_DIGITS:
        raise InputError(f"--set {key:.60}: a number may have {MAX_DIGITS} digits; shorten it")
    return value


def _replaced(value: Any, path: PathLike) -> Iterable[str]:
    if value == "all":
        return WIRING
    if not isinstance(value, list) or not all(section in WIRING for section in value):
        raise InputError(
            f'{path}: replace must be "all" or a list from {", ".join(WIRING)}, got {value!r:.60}'
        )
    return value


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
    """Nested tables as one, by dotted key."""
    flat: TomlTable = {}
    for key, value in data.items():
        flat |= (
            dotted(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
        )
    return flat


def parse_value(text: str) -> Any:
    """A TOML value, or else the text itself, so that strings need no quotes in a shell."""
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


def to_toml(rack: RackBase, comments: Mapping[str, str] | None = None) -> str:
    """Complete in itself: loading it gives the same rack. `comments` are by dotted key."""
    data = rack.tables(exclude_none=True)
    data["faults"]["links"] = {
        name: link.model_dump(exclude_unset=True, exclude_none=True)
        for name, link in rack.faults.links.items()
    }
    text = tomli_w.dumps({"format": FORMAT, "replace": "all", **_tidy(data)})
    return "".join(_commented(text, comments)) if comments else text


def _commented(text: str, comments: Mapping[str, str]) -> Iterator[str]:
    table = ""
    for line in text.split("\n")[:-1]:
        key = line.partition(" = ")[0].replace('"', "")
        if line.startswith("["):
            key = table = key.strip("[]")
        else:
            key = f"{table}.{key}"
        yield f"{line}  # {comments[key]}\n" if key in comments else f"{line}\n"


def _tidy(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _tidy(each) for key, each in value.items()}
    return int(value) if isinstance(value, float) and value.is_integer() else value
