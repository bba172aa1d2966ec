"""Warns of drive pulses that the rack would not play as their author meant."""

import cmath
import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from emulator.common.text import counted
from emulator.paper.qgl.outline import DrivePulse, Outline, OutlinedPulse
from emulator.paper.statevector import envelopes
from emulator.paper.statevector.operations import MAX_DETUNING_MHZ
from emulator.programs.job import RunWarning
from emulator.programs.meta import Meta
from protocol.wire.clock import QUAD, TICKS_PER_NS

_SKEW = 2 * QUAD  # QGL rounds each length down to whole quads, so lines may differ by this much
_FEW_AREAS = 4  # a program with more distinct pulse areas on a qubit is taken for a sweep
_STALE = 0.003  # of a calibrated area, or in radians; a larger difference is no rounding error
_COMMIT = "commit the library's latest changes, and import it again"


def review_pulses(outline: Outline, meta: Meta | None) -> Iterator[RunWarning]:
    yield from _oscillator_slips(outline)
    yield from _overlaps(outline)
    yield from _edge_kinds(outline)
    if meta and meta.edges is not None:
        yield from _unlisted_edges(outline, meta)
    if outline.rack.library is not None:
        yield from _stale_frequencies(outline)
        yield from _stale_qubit_areas(outline)
        yield from _stale_edges(outline)


def _where(played: OutlinedPulse) -> str:
    return f"first at instruction {played.instruction}, in segment {played.segment}"


def _area(played: OutlinedPulse) -> complex:
    pulse = played.pulse
    return envelopes.area_ns(envelopes.samples(pulse.shape), 4 * pulse.quads, 0)


def _oscillator_slips(outline: Outline) -> Iterator[RunWarning]:
    slipped = defaultdict(list)
    for played in outline.pulses:
        if played.slipped:
            slipped[played.line].append(played)
    for line, pulses in slipped.items():
        yield RunWarning(
            line,
            f"changes its oscillator inside {counted(len(pulses), 'pulse')}, {_where(pulses[0])}, "
            "and each is played here with the frequency and phase of its start; QGL does this when "
            "it drops a pad or delay of under 8 samples, so choose lengths that need none",
        )


class _Use(NamedTuple):
    """Describes a pulse that occupies a qubit.

    `kind` is "readout", "pulse" or the name of an edge.
    """

    played: OutlinedPulse
    kind: str


def _overlaps(outline: Outline) -> Iterator[RunWarning]:
    uses = {qubit: [_Use(t, "readout") for t in tones] for qubit, tones in outline.tones.items()}
    for played, transition, detuning in outline.drives:
        kind = transition.name if transition.control else "pulse"
        for qubit in transition.name.split("-") if abs(detuning) <= MAX_DETUNING_MHZ else ():
            uses[qubit].append(_Use(played, kind))
    reported = set()
    for qubit, qubit_uses in uses.items():
        playing: list[_Use] = []
        for use in sorted(
            (u for u in qubit_uses if u.played.aligned), key=lambda u: u.played.start
        ):
            playing = [
                earlier for earlier in playing if earlier.played.end > use.played.start + _SKEW
            ]
            for other in playing:
                key = qubit, frozenset([use.kind, other.kind])
                if key not in reported and (remedy := _overlap_remedy(outline, qubit, use, other)):
                    reported.add(key)
                    ns = (min(use.played.end, other.played.end) - use.played.start) / TICKS_PER_NS
                    yield RunWarning(
                        use.played.line,
                        f"starts {_describe(use, qubit)} during {_describe(other, qubit)} from "
                        f"{other.played.line}, {_where(use.played)}; they overlap by {ns:.0f} ns, "
                        f"and the model cannot follow both at once; {remedy}",
                    )
            playing.append(use)


def _describe(use: _Use, qubit: str) -> str:
    known = {"readout": f"a readout of {qubit}", "pulse": f"a pulse on {qubit}"}
    return known.get(use.kind, f"a pulse on the edge {use.kind}")


def _overlap_remedy(outline: Outline, qubit: str, use: _Use, other: _Use) -> str:
    """Returns the remedy for two overlapping pulses, or "" if the model can simulate both."""
    kinds = {use.kind, other.kind}
    edges = [kind for kind in kinds if kind.endswith(f"-{qubit}")]
    remedy = "if the lab delays a line, set its delay_ns in sequencers"
    if kinds == {"readout"} or len(edges) == len(kinds):
        return ""
    if not edges or "pulse" not in kinds:
        return remedy
    if outline.lines.cancellation(edges[0]):
        return ""
    return f"for a cancellation tone set edges.{edges[0]}.cancellation_ratio, or {remedy}"


class _Stroke(NamedTuple):
    """Pulses on one edge that follow each other with no gap, as a rise, a top and a fall do."""

    pulses: list[OutlinedPulse]
    area: complex

    def echoes(self, before: "_Stroke") -> bool:
        same_frame = self.pulses[0].pulse.phase == before.pulses[-1].pulse.phase
        return same_frame and abs(self.area + before.area) < 0.01 * abs(self.area)


def _strokes(outline: Outline) -> dict[str, list[_Stroke]]:
    groups: defaultdict[str, list[list[OutlinedPulse]]] = defaultdict(list)
    for played, transition, detuning in outline.drives:
        if transition.control and abs(detuning) <= MAX_DETUNING_MHZ:
            runs = groups[transition.name]
            if runs and runs[-1][-1].end == played.start:
                runs[-1].append(played)
            else:
                runs.append([played])
    return {
        edge: [_Stroke(pulses, sum(map(_area, pulses), 0j)) for pulses in runs]
        for edge, runs in groups.items()
    }


def _edge_kinds(outline: Outline) -> Iterator[RunWarning]:
    for edge, strokes in _strokes(outline).items():
        echoed = any(after.echoes(before) for before, after in pairwise(strokes))
        in_pieces = any(
            len({played.pulse.shape for played in stroke.pulses}) > 2 for stroke in strokes
        )
        line, whole = strokes[0].pulses[0].line, outline.rack.edges[edge].pulse == "cnot"
        if whole and (echoed or in_pieces):
            area, phase = cmath.polar(2 * strokes[0].area)
            yield RunWarning(
                line,
                f"plays what looks like echoed cross-resonance on {edge}, and each of its pieces "
                f'is taken for a whole CNOT; set edges.{edge}.pulse = "cross-resonance" and '
                f"calibrate it: this program's first echo has zx90_area_ns = {area:.3f} and "
                f"phase_rad = {phase:.3f}",
            )
        elif not (whole or echoed or in_pieces) and outline.rack.library is not None:
            yield RunWarning(
                line,
                f"plays cross-resonance on {edge} with no echo; if these pulses are QGL's "
                f'CNOT_simple, set edges.{edge}.pulse = "cnot" and remove its phase_rad',
            )


def _unlisted_edges(outline: Outline, meta: Meta) -> Iterator[RunWarning]:
    for edge, strokes in _strokes(outline).items():
        if edge not in (meta.edges or ()):
            line, target = strokes[0].pulses[0].line, edge.split("-")[1]
            yield RunWarning(
                line,
                f"plays pulses that are taken for the edge {edge}, which {meta.path.name} does not "
                f"list; if this line drives {target} itself, add {target} to "
                f"sequencers.{line}.drives, as a list",
            )
    for edge in meta.edges or ():
        if edge not in outline.rack.edges:
            text = f"has no edges.{edge}, which {meta.path.name} lists; add it to the rack file"
            yield RunWarning("rack", text)


def _stale_frequencies(outline: Outline) -> Iterator[RunWarning]:
    detuned = {
        (played.line, transition.name): detuning
        for played, transition, detuning in outline.drives
        if 1e-5 < abs(detuning) <= MAX_DETUNING_MHZ
    }
    for (line, name), mhz in detuned.items():
        text = f"drives {name} {mhz:+.4g} MHz from its frequency in {outline.rack.library}"
        yield RunWarning(line, f"{text}; unless that is meant, {_COMMIT}")


def _distinct(values: list[float]) -> list[float]:
    ordered = sorted(values)
    return [b for a, b in zip([0.0, *ordered], ordered, strict=False) if b > a * (1 + _STALE)]


def _stale_qubit_areas(outline: Outline) -> Iterator[RunWarning]:
    on_edges = sorted(drive.played.start for drive in outline.drives if drive.transition.control)
    pulses: defaultdict[tuple[str, str], dict[tuple[bytes, int], DrivePulse]] = defaultdict(dict)
    for drive in outline.drives:
        played, qubit = drive.played, drive.transition.target
        early, late = (bisect_left(on_edges, played.start + skew) for skew in (-_SKEW, _SKEW + 1))
        cancels = early < late and outline.lines.takes_cancellation(qubit)
        if drive.transition.control is None and not cancels:
            pulses[played.line, qubit][played.pulse.shape, played.pulse.quads] = drive
    for (line, qubit), distinct in pulses.items():
        response = outline.lines.responses[line, qubit]
        calibrated = response.pi_area_ns, response.pi2_area_ns or response.pi_area_ns / 2
        areas = _distinct([abs(_area(drive.played)) for drive in distinct.values()])
        odd = [
            area
            for area in areas
            if min(abs(area / expected - 1) for expected in calibrated) > _STALE
        ]
        # Beside both calibrated pulses, others are meant: a rotation by some other angle.
        if odd and len(areas) <= _FEW_AREAS and len(areas) - len(odd) < 2:
            yield RunWarning(
                line,
                f"plays a pulse of area {odd[0]:.3f} ns on {qubit}, whose pi and pi/2 pulses in "
                f"{outline.rack.library} have {calibrated[0]:.3f} and {calibrated[1]:.3f}; unless "
                f"that is meant, {_COMMIT}",
            )


def _stale_edges(outline: Outline) -> Iterator[RunWarning]:
    for name, strokes in _strokes(outline).items():
        edge = outline.rack.edges[name]
        calibrated = cmath.rect((edge.zx90_area_ns or 0) / 2, edge.phase_rad or 0)
        if edge.pulse == "cnot" or len({s.pulses[0].pulse.shape for s in strokes}) > 2:
            continue
        for stroke in strokes:
            if min(abs(stroke.area / calibrated - sign) for sign in (1, -1)) > _STALE:
                yield RunWarning(
                    stroke.pulses[0].line,
                    f"plays half an echo of area {abs(stroke.area):.3f} ns at "
                    f"{cmath.phase(stroke.area) % math.pi:.3f} rad on {name}, where "
                    f"{outline.rack.library} has {abs(calibrated):.3f} at "
                    f"{cmath.phase(calibrated) % math.pi:.3f}; unless that is meant, {_COMMIT}",
                )
                break
