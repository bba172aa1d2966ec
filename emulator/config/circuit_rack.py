"""Loads the rack for a circuit. Its wiring follows from the circuit, so it has only properties."""

import math
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path

from emulator.common.bursts import NO_END, ErrorBurst
from emulator.common.documents import blaming_the_encoding, check_format, read_toml
from emulator.common.errors import InputError
from emulator.common.text import TomlTable, nearest, shortened
from emulator.config import load
from emulator.config.checked import validate
from emulator.config.schema import (
    FORMAT,
    CircuitEdge,
    CircuitQubit,
    CircuitRack,
    EdgeKeys,
    Qubit,
    RackFile,
    keys_beyond,
)

_DEFAULT = Path(__file__).with_name("circuit_rack.toml")
_LINK = r"APS\d+|X6[A-G]|decoder|verdicts"
_QUBIT = r"q(0|[1-9]\d*)"


def is_silent(rack: CircuitRack) -> bool:
    qubits, edges = (
        [rack.every_qubit, *rack.qubits.values()],
        [rack.every_edge, *rack.edges.values()],
    )
    is_quiet = all(
        each.model_dump(exclude_none=True) == load.QUIET | {"t2_us": math.inf} for each in qubits
    )
    return is_quiet and not any(each.error or each.leakage for each in edges)


def noise_keys(rack: CircuitRack, with_lifetimes: bool) -> list[str]:
    """Returns the keys with which the user has asked for other noise than the default rack's."""
    shared = "every_qubit", "every_edge", "noise"
    pairs = {name: (getattr(rack, name), getattr(_default_rack(), name)) for name in shared}
    pairs |= {f"qubits.{name}": (own, rack.every_qubit) for name, own in rack.qubits.items()}
    pairs |= {f"edges.{name}": (own, rack.every_edge) for name, own in rack.edges.items()}
    return [
        f"{section}.{key}"
        for section, (own, usual) in pairs.items()
        for key, value in own
        if value not in (getattr(usual, key), 0, math.inf, None)
        and (with_lifetimes or key not in ("t1_us", "t2_us"))
    ]


def decoder_time_keys(rack: CircuitRack) -> list[str]:
    """Returns the keys with which the user has given the decoder another time than the default."""
    default, keys = _default_rack().decoder, ("job_ns", "round_ns", "event_ns")
    return [
        f"decoder.{k}" for k in keys if getattr(rack.decoder, k) not in (getattr(default, k), 0)
    ]


def load_circuit_rack(choice: load.RackChoice) -> CircuitRack:
    """The default, then the user's file, then --ideal, then each --set."""
    settings, path = load.plain_settings(choice.file, choice.settings), choice.file
    with blaming_the_encoding(path):
        own = {} if path is None else read_toml(path)
        check_format(own, FORMAT, path or "")
        own.pop("replace", None)
        foreign = list(_remove_foreign(own, is_a_file=True))
        if choice.ideal:
            _checked(own, str(path), {})  # so that --ideal does not hide a mistake
            own |= {"every_qubit": dict(load.QUIET), "every_edge": {"error": 0}}
            own |= {"qubits": {}, "edges": {}}
            own.pop("bursts", None)
        for key, value in settings.items():
            change = load.nested(key, value)
            foreign += _remove_foreign(change, is_a_file=False)
            load.merge(own, change)
        rack = _checked(own, str(path or "the default rack"), settings, choice.ideal)
    if not foreign:
        return rack
    text = f"has keys of the paper's rack, with no effect on a circuit: {shortened(foreign)}"
    return rack.model_copy(update={"warnings": [*(rack.warnings or ()), text]})


@cache
def _default_rack() -> CircuitRack:
    return _checked({}, "the default rack", {})


def _remove_foreign(data: TomlTable, is_a_file: bool) -> Iterator[str]:
    yield from load.remove_keys(data, keys_beyond(RackFile, CircuitRack))
    for section, kinds in ("qubits", (Qubit, CircuitQubit)), ("edges", (EdgeKeys, CircuitEdge)):
        keys = [*keys_beyond(*kinds)]
        pattern = _QUBIT if section == "qubits" else f"{_QUBIT}-{_QUBIT}"
        for name in list(data[section]) if isinstance(data.get(section), dict) else ():
            if re.fullmatch(pattern, name):
                yield from load.remove_keys(data, [f"{section}.{name}.{key}" for key in keys])
            elif is_a_file and not name.replace("-", "").isdecimal():
                yield from load.remove_keys(data, [f"{section}.{name}"])
            else:
                example = "q7" if section == "qubits" else "q7-q8"
                raise InputError(
                    f"{section}.{name:.80} names no qubit of a circuit; write it as in "
                    f"{section}.{example}, or set every_{section[:-1]}"
                )


def _filled(own: TomlTable, base: TomlTable) -> TomlTable:
    """A T1 that is given without a T2 lowers the other as far as it must, or removes it with T1."""
    t1, t2 = own.get("t1_us"), base.get("t2_us")
    if "t2_us" in own or not isinstance(t1, int | float) or not isinstance(t2, int | float):
        return base | own
    return base | own | {"t2_us": math.inf if t1 == math.inf else min(t2, 2 * t1)}


def _checked(own: TomlTable, file: str, settings: TomlTable, ideal: bool = False) -> CircuitRack:
    def source(key: str) -> str:
        return next((f"--set {name}" for name in reversed(settings) if key.startswith(name)), file)

    data = read_toml(_DEFAULT)
    default = data["every_qubit"] | ({"t2_us": math.inf} if ideal else {})
    load.merge(data, own)
    if isinstance(own.get("every_qubit", {}), dict):
        every = data["every_qubit"] = _filled(own.get("every_qubit", {}), default)
        for name, entry in data["qubits"].items() if isinstance(data.get("qubits"), dict) else ():
            data["qubits"][name] = _filled(entry, every) if isinstance(entry, dict) else entry
    if isinstance(data["every_edge"], dict) and isinstance(data.get("edges"), dict):
        for name, entry in data["edges"].items():
            data["edges"][name] = data["every_edge"] | entry if isinstance(entry, dict) else entry
    rack = validate(CircuitRack, data, source)
    entries = {"every_qubit": rack.every_qubit} | {f"qubits.{n}": q for n, q in rack.qubits.items()}
    for name, qubit in entries.items():
        if qubit.t2_us > 2 * qubit.t1_us:
            raise InputError(
                f"{source(f'{name}.t2_us')}: {name}.t2_us must be at most twice t1_us (T2 "
                "<= 2 T1), "
                f"so {2 * qubit.t1_us:g}, got {qubit.t2_us:g}; lower it or raise t1_us"
            )
    return rack


def bursts_of(rack: CircuitRack, qubits: list[int]) -> list[ErrorBurst]:
    """`qubits` are the circuit's."""
    bursts = []
    for number, each in enumerate(rack.bursts or ()):
        for absent in sorted({*(each.qubits or ())} - {*qubits}):
            raise InputError(
                f"bursts.{number}.qubits has {absent}, which is no qubit of the circuit; use some "
                f"of {shortened([*map(str, qubits)])}"
            )
        struck, end = sorted({*(each.qubits or qubits)}), each.to_round or NO_END
        bursts.append(ErrorBurst(struck, each.from_round, end, each.error, each.chance))
    return bursts


def check_links(rack: CircuitRack, links: list[str]) -> None:
    for name in rack.faults.links:
        if name not in links:
            raise InputError(
                f"faults.links.{name} names no link of this circuit's rack, which has "
                f"{shortened(links)}; {nearest(name, links)}"
            )


def check_for_any_program(choice: load.RackChoice) -> None:
    """Before it is known what will run, a rack need only be right for one kind of program."""
    try:
        has_circuit_keys = bool(choice.load().circuit_keys)
    except InputError as error:
        try:
            rack = load_circuit_rack(choice)
        except InputError:
            raise error from None
        if rack.warnings or not all(re.fullmatch(_LINK, name) for name in rack.faults.links):
            raise
        return
    if has_circuit_keys:
        load_circuit_rack(choice)
