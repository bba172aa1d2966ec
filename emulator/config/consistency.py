"""Rules that tie one key of the rack file to another."""

import re
from collections.abc import Iterator, Mapping
from ipaddress import IPv4Address
from typing import TypeAlias

from emulator.common.text import nearest
from emulator.config.faults import RECOVERY_KEYS, Faults, LinkFaults
from emulator.config.schema import Line, QubitErrors, RackFile
from protocol.wire.frames import DEVICE, HOST, PROCESSOR

MAX_QUBITS = 7  # the processor has seven inputs
MAX_INSTRUMENTS = 64
Problems: TypeAlias = Iterator[tuple[str, str]]  # a key, and what is wrong with it

CALIBRATIONS = ("pi_area_ns", "pi2_area_ns", "pi_peak", "drag_scaling")  # of a line, by qubit
_DROP = 'or drop the default wiring with replace = "all"'


def problems(rack: RackFile) -> Problems:
    for check in (_names, _qubits, _pairs, _edge_calibrations, _lines, _receivers, _ethernet):
        yield from check(rack)
    links = [*rack.sequencers, *rack.receivers]
    for name in rack.faults.links:
        if name not in links:
            yield f"faults.links.{name}", f"names no sequencer or receiver; {nearest(name, links)}"


def idle_keys(rack: RackFile) -> Iterator[str]:
    """Yields a warning for each valid key that the rest of the rack leaves without effect."""
    for name, line in rack.sequencers.items():
        unused = () if line.driven else CALIBRATIONS
        for key in (*unused, *(["oscillator_ghz"] if line.markers_only else [])):
            if getattr(line, key) is not None:
                yield f"has sequencers.{name}.{key}, which has no effect as it drives no qubit"
    for name, edge in rack.edges.items():
        if edge.zx90_area_ns and edge.pulse == "cnot":
            remedy = f'unless edges.{name}.pulse is "cross-resonance"'
            yield f"has edges.{name}.zx90_area_ns, which has no effect {remedy}"


def idle_fault_keys(faults: Faults, sata_links: list[str]) -> Iterator[str]:
    for key, action in (("reorder_ns", "reorder"), ("corrupt_bits", "corrupt")):
        for scope, (table, links) in faults.scopes(sata_links, key).items():
            effective = [faults.on(link, link in sata_links) for link in links]
            scripted = action == "reorder" and any(link_faults.script for link_faults in effective)
            used = scripted or any(getattr(link_faults, action) for link_faults in effective)
            if getattr(table, key) != getattr(LinkFaults(), key) and not used:
                yield f"has {scope}.{key}, which has no effect while {action} is 0"


def idle_recovery_keys(faults: Faults, links: list[str], sata_links: list[str]) -> Iterator[str]:
    for key in RECOVERY_KEYS[1:]:
        for scope, (table, names) in faults.scopes(links, key).items():
            effective = [faults.on(name, name in sata_links) for name in names]
            is_used = any(link_faults.recovery == "retry" for link_faults in effective)
            needs = 'recovery is "retry"'
            if key == "overhead":
                is_used = any(
                    link_faults.recovery in ("detect", "retry") and link_faults.rate_mbps
                    for link_faults in effective
                )
                needs = "a link has both a recovery and a rate_mbps"
            if getattr(table, key) is not None and not is_used:
                yield f"has {scope}.{key}, which has no effect unless {needs}"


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
            elif not re.fullmatch(r"\w[\w .-]{0,63}", name):
                yield f"{section}.{name}", "must be named with letters, digits, spaces and _.-"
            elif name in taken:
                yield f"{section}.{name}", "has a name that is taken; choose another"
            else:
                taken.add(name)


def _qubits(rack: RackFile) -> Problems:
    return lifetime_problems(rack.qubits)


def lifetime_problems(qubits: Mapping[str, QubitErrors], section: str = "qubits.") -> Problems:
    for name, qubit in qubits.items():
        if qubit.t2_us > 2 * qubit.t1_us:
            limit = f"must be at most twice t1_us (T2 <= 2 T1), so {2 * qubit.t1_us:g}"
            yield f"{section}{name}.t2_us", f"{limit}, got {qubit.t2_us:g}; lower it or raise t1_us"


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
                yield f"{section}.{pair}", "must name two different qubits, as in CONTROL-TARGET"
            yield from _known(rack, f"{section}.{pair}", names)
    for pair, edge in rack.edges.items():
        if edge.pulse == "cross-resonance" and edge.zx90_area_ns is None:
            yield f"edges.{pair}.zx90_area_ns", "is missing; a cross-resonance edge needs it"
        if rack.noise.cnot == "over-rotation" and edge.error > 0.8:
            yield (
                f"edges.{pair}.error",
                f"must be at most 0.8 as an over-rotation, got {edge.error}",
            )


def _edge_calibrations(rack: RackFile) -> Problems:
    for pair, edge in rack.edges.items():
        key, target = f"edges.{pair}", pair.split("-")[1]
        if edge.line is not None and edge.line not in rack.sequencers:
            yield f"{key}.line", f"names no sequencer; {nearest(edge.line, rack.sequencers)}"
        elif edge.line is not None and rack.sequencers[edge.line].oscillator_ghz is None:
            yield (
                f"{key}.line",
                f"must name a line with an oscillator_ghz, and {edge.line} has none",
            )
        if (edge.cancellation_ratio is None) != (edge.cancellation_phase_rad is None):
            yield key, "must have both cancellation_ratio and cancellation_phase_rad, or neither"
        if edge.cancellation_ratio and edge.pulse != "cross-resonance":
            yield f"{key}.cancellation_ratio", 'needs pulse = "cross-resonance"; set that'
        driven = any(target in line.driven for line in rack.sequencers.values())
        if edge.cancellation_ratio and not driven:
            yield f"{key}.cancellation_ratio", f"needs a line that drives {target}; add one"


def _drive_calibrations(key: str, line: Line) -> Problems:
    if len(set(line.driven)) < len(line.driven):
        yield f"{key}.drives", f"must name each qubit once, got {line.drives}"
    for name in CALIBRATIONS:
        value = getattr(line, name)
        for qubit in value if isinstance(value, dict) else ():
            if qubit not in line.driven:
                hint = nearest(qubit, line.driven)
                yield f"{key}.{name}.{qubit}", f"names no qubit that this line drives; {hint}"
    for qubit in line.driven:
        pi, pi2, peak, _ = (line.calibration(name, qubit) for name in CALIBRATIONS)
        if line.oscillator_ghz is None:
            yield f"{key}.oscillator_ghz", "is missing; a drive line needs it"
        if pi is None:
            yield f"{key}.pi_area_ns", f"is missing; a drive line needs it, for {qubit}"
        elif pi2 is not None and pi2 >= pi:
            yield f"{key}.pi2_area_ns", f"must be less than pi_area_ns, {pi:g}, got {pi2:g}"
        if (pi2 is None) != (peak is None):
            yield key, f"must have both pi2_area_ns and pi_peak for {qubit}, or neither"


def _lines(rack: RackFile) -> Problems:
    for_edges = {edge.line for edge in rack.edges.values()}
    for name, line in rack.sequencers.items():
        key = f"sequencers.{name}"
        uses = line.driven or name in for_edges, line.tones_mhz, line.markers_only
        if sum(map(bool, uses)) != 1:
            choice = "must have either drives or tones_mhz, or else markers_only = true"
            yield key, f"{choice}; keep one, {_DROP}"
        yield from _known(rack, f"{key}.drives", line.driven)
        yield from _drive_calibrations(key, line)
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
        for qubit, trigger in (receiver.triggers or {}).items():
            key = f"receivers.{name}.triggers.{qubit}"
            if qubit not in receiver.inputs:
                yield key, f"names no qubit of its inputs; {nearest(qubit, receiver.inputs)}"
            if trigger.line not in rack.sequencers:
                yield f"{key}.line", f"names no sequencer; {nearest(trigger.line, rack.sequencers)}"


def _ethernet(rack: RackFile) -> Problems:
    modules = [PROCESSOR, *rack.sequencers]
    for name, address in rack.ethernet.items():
        if name not in modules:
            yield f"ethernet.{name}", f"names no module; {nearest(name, modules)}"
        try:
            IPv4Address(address)
        except ValueError:
            yield f"ethernet.{name}", f"must be an IPv4 address, as 127.0.0.11, got {address!r}"
