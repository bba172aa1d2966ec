"""Tracks a sequencer's waveform, modulator and marker queues, by when they run dry."""

from collections.abc import Hashable
from typing import NamedTuple, TypeAlias

from protocol.batches.batch import Batch
from protocol.batches.column import Column, later, same, sooner
from protocol.batches.shots import Shots
from protocol.isa.instructions import NCOS, PHASE_STEPS, Instruction, Modulator
from protocol.wire.clock import LONG_AGO, NEVER, QUAD
from protocol.wire.frames import Pulse, PulseLoop


class Nco(NamedTuple):
    """Describes one of a sequencer's numerically controlled oscillators."""

    frequency: int = 0
    offset: int = 0
    frame: int = 0


class PassEnd(NamedTuple):
    """Holds a sequencer's counts when it last came to a REPEAT."""

    repeat: int
    pulses: int  # that were pending
    loops: int
    wave: int
    steps: int
    in_a_row: int  # passes before this one, each of which left the repeat counter one lower


Window: TypeAlias = tuple[int, int, int, int]  # one MODULATE: start, end, frequency and phase
_AT_REST = (Nco(),) * NCOS


class Playback:
    """Holds the state of a sequencer's queues.

    Times are a column plus a plain offset, so a straight run of pulses touches no array.
    """

    def __init__(self, markers: list[int], base: Column = 0) -> None:
        self.base = base
        self.wave = 0
        self.modulator = 0
        self.markers: dict[int, tuple[Column, int]] = dict.fromkeys(markers, (base, 0))
        self.ncos = _AT_REST
        self.windows: list[Window] = []
        self.pending: list[tuple[int, bytes, int]] = []  # pulses whose MODULATE may yet follow
        self.loops: tuple[PulseLoop, ...] = ()  # among the pending pulses
        self.pass_ends: dict[Hashable, PassEnd] = {}  # by REPEAT and stack, while pulses pend
        self.waited: frozenset[int] | None = None  # queues that took this trigger one by one
        self.synced = False  # a SYNC has held the decoder in this segment

    def copy(self) -> "Playback":
        twin = Playback.__new__(Playback)
        twin.base, twin.wave, twin.modulator = self.base, self.wave, self.modulator
        twin.ncos, twin.waited, twin.synced = self.ncos, self.waited, self.synced
        twin.markers = self.markers.copy()
        twin.windows, twin.pending = self.windows.copy(), self.pending.copy()
        twin.loops, twin.pass_ends = self.loops, {}
        return twin

    def key(self) -> Hashable:
        windows = tuple(self._windows_from(self.wave))
        return self.modulator - self.wave, windows, self.ncos, self.waited, self.synced

    def absorb(self, units: list[tuple[Shots, "Playback"]], batch: Batch) -> None:
        ends = batch.join((shots, unit.end()) for shots, unit in units)
        for marker in self.markers:
            marker_ends = [(shots, unit.marker_end(marker)) for shots, unit in units]
            self.markers[marker] = batch.join(marker_ends), 0
        self.rebase(ends, 0, self.modulator - self.wave)

    def marker_end(self, marker: int) -> Column:
        base, offset = self.markers[marker]
        return base + offset

    def end(self) -> Column:
        return self.base + self.wave

    def last_end(self) -> Column:
        """Returns the time at which every queue has run dry."""
        end = self.base + max(self.wave, self.modulator)
        for marker in self.markers:
            end = later(end, self.marker_end(marker))
        return end

    def extend(self, run: "Playback") -> None:
        """Appends a run that was computed for these oscillators and this lead, with `wave` at 0."""
        at = self.wave
        self.pending += [(at + offset, shape, quads) for offset, shape, quads in run.pending]
        self.windows += [(at + start, at + end, f, phase) for start, end, f, phase in run.windows]
        self.wave, self.modulator, self.ncos = at + run.wave, at + run.modulator, run.ncos

    def modulate(self, instruction: Instruction) -> None:
        selected = [n for n in range(NCOS) if instruction.select >> n & 1]
        if instruction.mode == Modulator.MODULATE:
            nco = self.ncos[selected[0]] if selected else Nco()
            start = self.modulator
            self.modulator += (instruction.value + 1) * QUAD
            phase = (nco.offset + nco.frame) % PHASE_STEPS
            self.windows.append((start, self.modulator, nco.frequency, phase))
            return
        ncos = list(self.ncos)
        for n in selected:
            frequency, offset, frame = ncos[n]
            if instruction.mode == Modulator.RESET_PHASE:
                offset = frame = 0
            elif instruction.mode == Modulator.SET_FREQUENCY:
                frequency = instruction.value % (1 << 30)
            elif instruction.mode == Modulator.SET_PHASE:
                offset = instruction.value % PHASE_STEPS
            else:
                frame = (frame + instruction.value) % PHASE_STEPS
            ncos[n] = Nco(frequency, offset, frame)
        self.ncos = tuple(ncos)

    def resolve(self) -> list[Pulse]:
        """Returns the pending pulses, each with the NCO that modulates at its start, if any."""
        windows, pulses, start, end = iter(self.windows), [], 0, LONG_AGO
        for offset, shape, quads in self.pending:
            while end <= offset:
                start, end, frequency, phase = next(windows, (NEVER, NEVER, 0, 0))
            carrier = (frequency, phase) if start <= offset else (0, 0)
            pulses.append(Pulse(offset, shape, quads, *carrier))
        self.pending, self.loops, self.pass_ends = [], (), {}
        self.windows = [window for window in self.windows if window[1] > self.wave]
        return pulses

    def slack(self, ready: Column) -> Column:
        """Returns how far `ready` lies past the last waveform, clipped to the modulator's lead."""
        lead = self.modulator - self.wave
        return sooner(later(ready - self.end(), min(lead, 0)), max(lead, 0)) if lead else 0

    def hold_until(self, ready: Column, slack: int) -> None:
        """Delays all further output until `ready`."""
        gap = max(slack, 0)
        lead = max(self.modulator - self.wave - gap, min(slack, 0))
        before, wave = self.base, self.wave
        self.rebase(later(self.end(), ready), gap, lead)
        for marker, (base, offset) in self.markers.items():
            in_step = offset == wave and same(base, before)
            self.markers[marker] = (self.base if in_step else later(base + offset, ready)), 0

    def rebase(self, base: Column, gap: int, lead: int) -> None:
        self.windows = self._windows_from(self.wave + gap)
        self.base, self.wave, self.modulator = base, 0, lead

    def restart(self, base: Column) -> None:
        """Empties all queues, and aligns them at `base`."""
        self.base, self.wave, self.modulator, self.windows = base, 0, 0, []
        self.markers = dict.fromkeys(self.markers, (base, 0))

    def _windows_from(self, offset: int) -> list[Window]:
        return [
            (max(start - offset, 0), end - offset, frequency, phase)
            for start, end, frequency, phase in self.windows
            if end > offset
        ]
