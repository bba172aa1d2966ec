"""Loads the rack for a circuit. Its wiring follows from the circuit, so it has only properties."""

import math
import re
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

from emulator.common.bursts import NO_END, ErrorBurst
from emulator.common.documents import read_toml
from emulator.common.errors import InputError
from emulator.common.files import PathLike
from emulator.common.text import TomlTable, nearest, shortened
from emulator.config.consistency import Problems, lifetime_problems
from emulator.config.dotted import merge, nested, remove_keys
from emulator.config.load import RackChoice
from emulator.config.loader import QUIET, RackLoader
from emulator.config.schema import (
    CircuitEdge,
    CircuitQubit,
    CircuitRack,
    EdgeKeys,
    Qubit,
    RackFile,
    keys_beyond,
)

_DEFAULT = Path(__file__).with_name("circuit_rack.toml")
LINK_NAME = r"APS\d+|X6[A-G]|decoder\d*|verdicts\d*|hop\d+-\d+"
_QUBIT = r"q(0|[1-9]\d*)"


def is_silent(rack: CircuitRack) -> bool:
    qubits, edges = (
        [rack.every_qubit, *rack.qubits.values()],
        [rack.every_edge, *rack.edges.values()],
    )
    is_quiet = all(
        qubit.model_dump(exclude_none=True) == QUIET | {"t2_us": math.inf} for qubit in qubits
    )
    return is_quiet and not any(edge.error or edge.leakage for edge in edges)


def noise_keys(rack: CircuitRack, with_lifetimes: bool) -> list[str]:
    """Returns the keys with which the user has asked for other noise than the default rack's."""
    shared = "every_qubit", "every_edge", "noise"
    pairs = {name: (getattr(rack, name), getattr(_default_rack(), name)) for name in shared}
    pairs |= {f"qubits.{name}": (qubit, rack.every_qubit) for name, qubit in rack.qubits.items()}
    pairs |= {f"edges.{name}": (edge, rack.every_edge) for name, edge in rack.edges.items()}
    return [
        f"{section}.{key}"
        for section, (given, usual) in pairs.items()
        for key, value in given
        if value not in (getattr(usual, key), 0, math.inf, None)
        and (with_lifetimes or key not in ("t1_us", "t2_us"))
    ]


def decoder_time_keys(rack: CircuitRack) -> list[str]:
    """Returns the keys with which the user has given the decoder another time than the default."""
    default, keys = _default_rack().decoder, ("job_ns", "round_ns", "detector_ns", "event_ns")
    return [
        f"decoder.{key}"
        for key in keys
        if getattr(rack.decoder, key) not in (getattr(default, key), 0)
    ]


def changed_keys(rack: CircuitRack, table: str, keys: Iterable[str]) -> list[str]:
    """Returns those keys of a table that differ from the default rack's, as dotted keys."""
    given, default = getattr(rack, table), getattr(_default_rack(), table)
    return [f"{table}.{key}" for key in keys if getattr(given, key) != getattr(default, key)]


def load_circuit_rack(choice: RackChoice) -> CircuitRack:
    return _CircuitLoader().load(choice.file, choice.settings, choice.ideal)


@cache
def _default_rack() -> CircuitRack:
    return load_circuit_rack(RackChoice())


class _CircuitLoader(RackLoader[CircuitRack]):
    """Loads a `CircuitRack`. The user's keys are kept apart, as an omitted T2 follows T1."""

    kind = CircuitRack

    def __init__(self) -> None:
        self._own: TomlTable = {}
        self._foreign: list[str] = []
        self._default_t2: TomlTable = {}

    def overlay(self, tables: TomlTable, file: PathLike) -> None:
        tables.pop("replace", None)
        self._foreign += _remove_foreign(tables, is_a_file=True)
        self._own = tables

    def make_ideal(self, so_far: CircuitRack) -> None:
        self._own |= {
            "every_qubit": dict(QUIET),
            "every_edge": {"error": 0},
            "qubits": {},
            "edges": {},
        }
        self._own.pop("bursts", None)
        self._default_t2 = {"t2_us": math.inf}

    def set(self, key: str, value: Any, others: Iterable[str]) -> None:
        change = nested(key, value)
        self._foreign += _remove_foreign(change, is_a_file=False)
        merge(self._own, change)

    def tables(self) -> TomlTable:
        data, given = read_toml(_DEFAULT), self._own
        default = data["every_qubit"] | self._default_t2
        merge(data, given)
        if isinstance(given.get("every_qubit", {}), dict):
            every = data["every_qubit"] = _filled(given.get("every_qubit", {}), default)
            _fill_entries(data.get("qubits"), lambda entry: _filled(entry, every))
        if isinstance(data["every_edge"], dict):
            _fill_entries(data.get("edges"), lambda entry: data["every_edge"] | entry)
        if self._foreign and isinstance(warned := data.get("warnings") or [], list):
            text = "has keys of the paper's rack, with no effect on a circuit"
            data["warnings"] = [*warned, f"{text}: {shortened(self._foreign)}"]
        return data

    def problems(self, rack: CircuitRack) -> Problems:
        yield from lifetime_problems({"every_qubit": rack.every_qubit}, "")
        yield from lifetime_problems(rack.qubits)
        nodes, workers = rack.decoder.nodes, rack.decoder.workers
        if nodes > workers:
            yield (
                "decoder.nodes",
                f"must be at most decoder.workers, as each node needs a worker, got {nodes} nodes "
                f"for {workers}; set decoder.workers to {nodes} or more",
            )


def _fill_entries(entries: object, filled: Callable[[TomlTable], TomlTable]) -> None:
    """Fills in each entry's omitted keys. Anything but a table is left for the schema to refuse."""
    if isinstance(entries, dict):
        entries |= {
            name: filled(entry) for name, entry in entries.items() if isinstance(entry, dict)
        }


def _remove_foreign(data: TomlTable, is_a_file: bool) -> Iterator[str]:
    yield from remove_keys(data, keys_beyond(RackFile, CircuitRack))
    for section, kinds in ("qubits", (Qubit, CircuitQubit)), ("edges", (EdgeKeys, CircuitEdge)):
        keys = [*keys_beyond(*kinds)]
        pattern = _QUBIT if section == "qubits" else f"{_QUBIT}-{_QUBIT}"
        for name in list(data[section]) if isinstance(data.get(section), dict) else ():
            if re.fullmatch(pattern, name):
                yield from remove_keys(data, [f"{section}.{name}.{key}" for key in keys])
            elif is_a_file and not name.replace("-", "").isdecimal():
                yield from remove_keys(data, [f"{section}.{name}"])
            else:
                example = "q7" if section == "qubits" else "q7-q8"
                raise InputError(
                    f"{section}.{name:.80} names no qubit of a circuit; write it as in "
                    f"{section}.{example}, or set every_{section[:-1]}"
                )


def _filled(given: TomlTable, base: TomlTable) -> TomlTable:
    """Overlays a qubit's keys on `base`.

    A T1 without a T2 caps T2 at twice T1, or turns both off.
    """
    t1, t2 = given.get("t1_us"), base.get("t2_us")
    if "t2_us" in given or not isinstance(t1, int | float) or not isinstance(t2, int | float):
        return base | given
    return base | given | {"t2_us": math.inf if t1 == math.inf else min(t2, 2 * t1)}


def bursts_of(rack: CircuitRack, qubits: list[int]) -> list[ErrorBurst]:
    """Returns the rack's error bursts, checked against the circuit's `qubits`."""
    bursts = []
    for number, burst in enumerate(rack.bursts or ()):
        for absent in sorted({*(burst.qubits or ())} - {*qubits}):
            raise InputError(
                f"bursts.{number}.qubits has {absent}, which is no qubit of the circuit; use some "
                f"of {shortened([*map(str, qubits)])}"
            )
        struck, end = sorted({*(burst.qubits or qubits)}), burst.to_round or NO_END
        bursts.append(ErrorBurst(struck, burst.from_round, end, burst.error, burst.chance))
    return bursts


def check_links(rack: CircuitRack, links: list[str]) -> None:
    for name in rack.faults.links:
        if name not in links:
            raise InputError(
                f"faults.links.{name} names no link of this circuit's rack, which has "
                f"{shortened(links)}; {nearest(name, links)}"
            )
