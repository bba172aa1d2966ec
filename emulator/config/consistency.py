"""Rules that tie one key of the rack file to another."""

import re
from collections.abc import Iterator
from ipaddress import IPv4Address
from typing import TypeAlias

from emulator.config.checked import nearest
from emulator.config.schema import RackFile
from protocol.frames import DEVICE, HOST, PROCESSOR

MAX_QUBITS = 7  # the processor has seven inputs
MAX_INSTRUMENTS = 64
Problems: TypeAlias = Iterator[tuple[str, str]]  # a key, and what is wrong with it

_DROP = 'or drop the default wiring with replace = "all"'


def problems(rack: RackFile) -> Problems:
    for check in (_names, _qubits, _pairs, _lines, _receivers, _ethernet):
        yield from check(rack)
    links = [*rack.sequencers, *rack.receivers]
    for name in rack.faults.links:
        if name not in links:
            yield f"faults.links.{name}", f"names no sequencer or receiver; {nearest(name, links)}"


def _names(rack: RackFile) -> Problems:
    taken = {DEVICE, HOST, PROCESSOR, "engine"}
    for section, most in (
        ("qubits", MAX_QUBITS),
        ("sequencers", MAX_INSTRUMENTS),
        ("receivers", MAX_QUBITS),
    ):
        names = list(getattr(rack, section))
        if not 1 <= len(names) <= most:
            yield section, f"must have 1 to {most} entries, got {len(names)}; list those, {_DROP}"
        for name in names:
            if section == "qubits":
                if not re.fullmatch(r"\w{1,64}", name):
                    yield f"qubits.{name}", "must be named with letters, digits and _ alone"
            elif not re.fullmatch(r"\w[\w -]{0,63}", name):
                yield f"{section}.{name}", "must be named with letters, digits, _, - and spaces"
            elif name in taken:
                yield f"{section}.{name}", "has a name that is taken; choose another"
            else:
                taken.add(name)


def _qubits(rack: RackFile) -> Problems:
    for name, qubit in rack.qubits.items():
        if qubit.t2_us > 2 * qubit.t1_us:
            limit = f"must be at most twice t1_us (T2 <= 2 T1), so {2 * qubit.t1_us:g}"
            yield f"qubits.{name}.t2_us", f"{limit}, got {qubit.t2_us:g}; lower it or raise t1_us"


def _known(rack: RackFile, key: str, names: list[str]) -> Problems:
    for name in names:
        if name not in rack.qubits:
            hint = nearest(name, rack.qubits).rstrip("?")
            yield key, f"names {name}, which is no qubit of this rack; {hint}, {_DROP}"


def _pairs(rack: RackFile) -> Problems:
    for section in ("zz_khz", "edges"):
        for pair in getattr(rack, section):
            names = pair.split("-")
            if len(set(names)) != 2 or len(names) != 2:
                yield f"{section}.{pair}", "must name two different qubits, as in D1-At"
            yield from _known(rack, f"{section}.{pair}", names)
    for pair, edge in rack.edges.items():
        if edge.pulse == "cross-resonance" and edge.zx90_area_ns is None:
            yield f"edges.{pair}.zx90_area_ns", "is missing; a cross-resonance edge needs it"
        if rack.noise.cnot == "over-rotation" and edge.error > 0.8:
            yield (
                f"edges.{pair}.error",
                f"must be at most 0.8 as an over-rotation, got {edge.error}",
            )


def _lines(rack: RackFile) -> Problems:
    for name, line in rack.sequencers.items():
        key = f"sequencers.{name}"
        if (line.drives is None) == (not line.tones_mhz):
            yield key, f"must have either drives or tones_mhz; keep one, {_DROP}"
        if line.drives is not None:
            yield from _known(rack, f"{key}.drives", [line.drives])
            for needed in ("oscillator_ghz", "pi_area_ns"):
                if getattr(line, needed) is None:
                    yield f"{key}.{needed}", "is missing; a drive line needs it"
        tones = line.tones_mhz or {}
        yield from _known(rack, f"{key}.tones_mhz", list(tones))
        if len(set(tones.values())) < len(tones):
            yield f"{key}.tones_mhz", f"must give each qubit its own tone, got {tones}"


def _receivers(rack: RackFile) -> Problems:
    wired: dict[str, int] = {}
    for name, receiver in rack.receivers.items():
        for qubit, line in receiver.inputs.items():
            key = f"receivers.{name}.inputs.{qubit}"
            yield from _known(rack, key, [qubit])
            if qubit in wired or line in wired.values():
                yield key, f"must use each qubit and input once, but {wired} came first; change one"
            wired[qubit] = line


def _ethernet(rack: RackFile) -> Problems:
    modules = [PROCESSOR, *rack.sequencers]
    for name, address in rack.ethernet.items():
        if name not in modules:
            yield f"ethernet.{name}", f"names no module; {nearest(name, modules)}"
        try:
            IPv4Address(address)
        except ValueError:
            yield f"ethernet.{name}", f"must be an IPv4 address, as 127.0.0.11, got {address!r}"
