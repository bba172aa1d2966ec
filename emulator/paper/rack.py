"""Loads the paper's rack, with the changes that a user has asked for."""

import functools
import json
import math
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from emulator.common.documents import read_toml
from emulator.common.errors import InputError
from emulator.common.files import PathLike
from emulator.common.text import TomlTable, nearest
from emulator.config import consistency
from emulator.config.checked import KeyInputError
from emulator.config.circuit_rack import LINK_NAME, load_circuit_rack
from emulator.config.dotted import merge, nested, remove_keys
from emulator.config.load import Base, RackChoice
from emulator.config.loader import QUIET, RackLoader
from emulator.config.schema import CircuitRack, RackFile, keys_beyond
from emulator.programs.instruments import Instruments

WIRING = ("qubits", "zz_khz", "edges", "sequencers", "receivers")
_NAMED = ("qubits", "sequencers", "receivers")  # sections whose entries users name
_DEFAULT = Path(__file__).with_name("rack.toml")


def load_rack(
    path: PathLike | None = None,
    settings: Mapping[str, Any] | None = None,
    ideal: bool = False,
    base: Base | None = None,
) -> RackFile:
    """Loads the rack. `base` overrides the default rack, and the user's file overrides `base`."""
    loader = _PaperLoader(base)
    rack = loader.load(path, settings, ideal)
    rack.circuit_keys.extend(loader.foreign)
    return rack


def instruments_of(rack: RackFile) -> Instruments:
    """Returns the instruments and links that the rack file lists."""
    return Instruments.around_processor(
        {name: [*receiver.inputs.values()] for name, receiver in rack.receivers.items()},
        {name: line.purpose for name, line in rack.sequencers.items()},
        rack.latency.link_ns,
    )


class _PaperLoader(RackLoader[RackFile]):
    """Loads a `RackFile`. `foreign` lists the keys that were dropped as only circuits use them."""

    kind = RackFile

    def __init__(self, base: Base | None) -> None:
        self._data: TomlTable = json.loads(_default_as_json())
        self.foreign: list[str] = []
        if base:
            self.overlay(base.data, base.source)
            self.default_name = base.source
        self._known = {section: list(self._data[section]) for section in _NAMED}

    def overlay(self, tables: TomlTable, file: PathLike) -> None:
        for section in _replaced(tables.get("replace", []), file):
            self._data[section] = {}
        merge(self._data, {key: value for key, value in tables.items() if key != "replace"})

    def make_ideal(self, so_far: RackFile) -> None:
        data = self._data = so_far.model_dump(exclude_unset=True)
        for qubit in data["qubits"].values():
            qubit.update(QUIET)
            del qubit["t2_us"]
        for edge in data["edges"].values():
            edge["error"] = 0
        data["zz_khz"] = dict.fromkeys(data["zz_khz"], 0)

    def set(self, key: str, value: Any, others: Iterable[str]) -> None:
        """Sets one key. A lone key of an unknown entry is refused as a misspelt entry name."""
        *parents, _ = key.split(".")
        if len(parents) == 2 and parents[0] in WIRING and parents[0] != "edges":
            section, name = parents
            is_lone = not any(other.startswith(f"{section}.{name}.") for other in others)
            if is_lone and name not in self._data[section]:
                hint = nearest(name, self._data[section])
                raise InputError(f"--set {key}: {section} has no {name}; {hint}")
        merge(self._data, nested(key, value))

    def tables(self) -> TomlTable:
        data = self._data
        if foreign := list(remove_keys(data, keys_beyond(CircuitRack, RackFile))):
            text = f"has keys that only a circuit uses, with no effect here: {' '.join(foreign)}"
            data["warnings"] = [*(data.get("warnings") or ()), text]
            self.foreign += foreign
        qubits = data["qubits"]
        for qubit in qubits.values() if isinstance(qubits, dict) else []:
            if isinstance(qubit, dict):
                t1 = qubit.get("t1_us", math.inf)
                qubit.setdefault("t2_us", 2 * t1 if isinstance(t1, int | float) else math.inf)
        return data

    def problems(self, rack: RackFile) -> consistency.Problems:
        return consistency.problems(rack)

    def explained(self, error: KeyInputError) -> InputError:
        """Suggests an existing entry when an incomplete new entry has nearly the same name."""
        section, name, *_ = [*error.key.split("."), ""]
        entries = self._data.get(section)
        kept = [
            entry
            for entry in self._known.get(section, [])
            if isinstance(entries, dict) and entry in entries
        ]
        if name and name not in kept and (hint := nearest(name, kept)).startswith("did you"):
            where, _, problem = str(error).partition(f" {error.key} ")
            return InputError(
                f"{where} {section} has no {name}; {hint} If it is a new one, {error.key} {problem}"
            )
        return super().explained(error)


@functools.cache
def _default_as_json() -> str:
    """Returns the default rack as JSON, which is the quickest form to copy from."""
    return json.dumps(read_toml(_DEFAULT))


def _replaced(value: Any, path: PathLike) -> Iterable[str]:
    if value == "all":
        return WIRING
    if not isinstance(value, list) or not all(section in WIRING for section in value):
        raise InputError(
            f'{path}: replace must be "all" or a list from {", ".join(WIRING)}, got {value!r:.60}'
        )
    return value


def check_for_any_program(choice: RackChoice) -> None:
    """Checks that the rack is valid for at least one kind of program."""
    try:
        has_circuit_keys = bool(load_rack(*choice).circuit_keys)
    except InputError as error:
        try:
            rack = load_circuit_rack(choice)
        except InputError:
            raise error from None
        if rack.warnings or not all(re.fullmatch(LINK_NAME, name) for name in rack.faults.links):
            raise
        return
    if has_circuit_keys:
        load_circuit_rack(choice)
