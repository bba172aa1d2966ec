"""Outlines what a set of programs plays, by reading their instructions without running them.

Every instruction is taken once, in the file's order, whichever way a branch would go. QGL gives all
sequencers the same control flow, so their outlines line up in time, and it counts measurements for
its meta file in the same way.
"""

from bisect import bisect_right
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from emulator.config.schema import RackFile
from emulator.instruments.playback import Playback
from emulator.paper.statevector.drives import Drives, Transition
from emulator.paper.statevector.operations import qubits_read
from protocol.isa.instructions import Instruction, Load, Modulator, Op, Play
from protocol.isa.sequence import Sequence
from protocol.wire.clock import HORIZON, QUAD, ticks
from protocol.wire.frames import Pulse

_BRANCHING = (Op.LOAD_REPEAT, Op.REPEAT, Op.CMP, Op.GOTO, Op.CALL, Op.RETURN, Op.LOAD_CMP)
_SEGMENT_SPACING = 2 * HORIZON  # segments are laid out on one time axis, this far apart


class OutlinedPulse(NamedTuple):
    """Holds a pulse, with its times at the qubits."""

    line: str
    start: int
    end: int
    pulse: Pulse
    instruction: int
    aligned: bool  # whether its time can be compared with those on other lines
    slipped: bool  # whether the oscillator that modulates it changes before it ends

    @property
    def segment(self) -> int:
        return self.start // _SEGMENT_SPACING


class DrivePulse(NamedTuple):
    """Holds a pulse on a drive line, with the qubit or edge that it addresses."""

    played: OutlinedPulse
    transition: Transition
    detuning_mhz: float


@dataclass
class Outline:
    """Holds the pulses and markers of all sequencers.

    Each list is in order of time for each line.
    """

    rack: RackFile
    lines: Drives
    aligned: bool  # whether all sequencers have the same control flow
    pulses: list[OutlinedPulse] = field(default_factory=list)
    markers: dict[tuple[str, int], list[int]] = field(default_factory=dict)  # when each is raised

    @cached_property
    def drives(self) -> list[DrivePulse]:
        return [
            DrivePulse(played, *self.lines.address(played.line, played.pulse.frequency))
            for played in self.pulses
            if self.lines.transitions[played.line]
        ]

    @cached_property
    def tones(self) -> dict[str, list[OutlinedPulse]]:
        """The readout pulses that contain each qubit's tone."""
        found: dict[str, list[OutlinedPulse]] = {qubit: [] for qubit in self.rack.qubits}
        for played in self.pulses:
            if tones := self.rack.sequencers[played.line].tones_mhz:
                for qubit in qubits_read(tones, played.pulse):
                    found[qubit].append(played)
        return found


def outline(programs: dict[str, Sequence], rack: RackFile) -> Outline:
    """Returns the outline of the sequencers' programs, which are keyed by sequencer name."""
    codes = {name: sequence.instructions() for name, sequence in programs.items()}
    flows = {tuple(map(_flow, filter(_steers, code))) for code in codes.values()}
    result = Outline(rack, Drives(rack), len(flows) < 2)
    readers = [_Reader(name, programs[name], code, result) for name, code in codes.items()]
    stages = ("receiver", "forward", "link", "branch", "dac")
    loop = sum(ticks(getattr(rack.latency, f"{stage}_ns")) for stage in stages)
    while waiting := [reader for reader in readers if reader.read_to_next_load()]:
        arrival = max(reader.last_readout_end for reader in readers) + loop
        for reader in waiting:
            reader.hold_until(arrival if result.aligned else 0)
    return result


def input_loads(code: list[Instruction]) -> int:
    return sum(
        instruction.op == Op.LOAD_CMP and instruction.mode == Load.INPUT for instruction in code
    )


def _steers(instruction: Instruction) -> bool:
    return instruction.op in _BRANCHING or instruction.op == Op.WAIT


def _flow(instruction: Instruction) -> tuple[int, ...]:
    """Returns a branch's fields except its target, which differs from line to line."""
    return instruction.op, instruction.mode, instruction.value


class _Reader:
    """Goes through one sequencer's instructions, and adds what they play to the outline."""

    def __init__(self, line: str, sequence: Sequence, code: list[Instruction], result: Outline):
        self._line, self._sequence, self._result = line, sequence, result
        self._code = enumerate(code)
        self._queues = Playback(list(range(4)), -_SEGMENT_SPACING)
        self._segment, self._branched = -1, False
        self._shapes: dict[Instruction, bytes] = {}
        self._pending: list[tuple[int, bool]] = []  # for each pulse: its instruction; if aligned
        self.last_readout_end = 0

    def read_to_next_load(self) -> bool:
        """Reads up to the next LOAD_CMP. Returns False once the program has ended."""
        for index, instruction in self._code:
            op, queues = instruction.op, self._queues
            if op == Op.WAVEFORM and instruction.mode == Play.PLAY:
                self._waveform(index, instruction)
            elif op == Op.MARKER and instruction.mode == Play.PLAY:
                self._marker(instruction)
            elif op == Op.MODULATOR and not Modulator(instruction.mode).name.startswith("WAIT"):
                queues.modulate(instruction)
            elif op == Op.WAIT:
                self._flush()
                self._segment, self._branched = self._segment + 1, False
                queues.restart(self._segment * _SEGMENT_SPACING)
            elif op == Op.SYNC:
                self._flush()
                queues.restart(queues.last_end())
            elif op in _BRANCHING:
                self._branched = True
                if op == Op.LOAD_CMP:
                    self._flush()
                    return True
        self._flush()
        return False

    def hold_until(self, time: int) -> None:
        ready = -(-time // QUAD) * QUAD
        slack = self._queues.slack(ready)
        assert isinstance(slack, int)
        self._queues.hold_until(ready, slack)

    def _waveform(self, index: int, instruction: Instruction) -> None:
        if instruction not in self._shapes:
            shape = self._sequence.shape(instruction)
            self._shapes[instruction] = shape if any(shape) else b""
        if shape := self._shapes[instruction]:
            self._queues.pending.append((self._queues.wave, shape, instruction.value + 1))
            self._pending.append((index, self._result.aligned or not self._branched))
        self._queues.wave += (instruction.value + 1) * QUAD

    def _marker(self, instruction: Instruction) -> None:
        base, offset = self._queues.markers[instruction.select]
        assert isinstance(base, int)
        if instruction.level:
            self._result.markers.setdefault((self._line, instruction.select), []).append(
                base + offset
            )
        self._queues.markers[instruction.select] = base, offset + (instruction.value + 1) * QUAD

    def _flush(self) -> None:
        base, windows = self._queues.base, self._queues.windows
        assert isinstance(base, int)
        carriers = [(0, 0), *(window[2:] for window in windows), (0, 0)]
        edges = [window[0] for window in windows] + [window[1] for window in windows[-1:]]
        changes = [t for t, a, b in zip(edges, carriers, carriers[1:], strict=False) if a != b]
        base += self._result.lines.line_lag(self._line)
        for pulse, (index, aligned) in zip(self._queues.resolve(), self._pending, strict=True):
            start, end = pulse.offset, pulse.offset + pulse.quads * QUAD
            slipped = bisect_right(changes, start) < bisect_right(changes, end - 1)
            if self._segment >= 0:
                played = OutlinedPulse(
                    self._line, base + start, base + end, pulse, index, aligned, slipped
                )
                self._result.pulses.append(played)
            if self._result.rack.sequencers[self._line].tones_mhz:
                self.last_readout_end = base + end
        self._pending = []
