"""Assembles programs, with their control flow, waveform memory and oscillators."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from emulator.common.loops import Item, Loop
from protocol.isa.instructions import Compare, Instruction, Load, Modulator, Op
from protocol.isa.sequence import Sequence
from protocol.wire.frames import Pulse

_MAX_QUADS = 1 << 21  # in one WAVEFORM
_MAX_PASSES = 1 << 16  # that the repeat counter holds
_SILENCE = bytes(4)


class Step(NamedTuple):
    """Holds a span of time, with at most one pulse on each line at its start."""

    quads: int
    pulses: dict[str, Pulse]


class Assembler:
    """Assembles a program that begins by waiting for the trigger. `finish` adds the jump back."""

    def __init__(self) -> None:
        self._code = [Instruction(Op.SYNC), Instruction(Op.WAIT)]

    def emit(self, op: Op, mode: int = 0, **fields: int) -> int:
        self._code.append(Instruction(op, mode, **fields))
        return len(self._code) - 1

    def jump(self) -> int:
        """Emits a GOTO whose target `land` sets later, and returns its address."""
        return self.emit(Op.GOTO)

    def jump_if(self, comparison: Compare, value: int) -> int:
        self.emit(Op.CMP, comparison, value=value)
        return self.jump()

    def land(self, *jumps: int) -> None:
        for jump in jumps:
            self._code[jump] = self._code[jump]._replace(address=len(self._code))

    @contextlib.contextmanager
    def repeat(self, passes: int) -> Iterator[None]:
        start = self.emit(Op.LOAD_REPEAT, value=passes - 1) + 1
        yield
        self.emit(Op.REPEAT, address=start)

    def append(self, instruction: Instruction) -> None:
        self._code.append(instruction)

    @property
    def here(self) -> int:
        """The address of the next instruction."""
        return len(self._code)

    def jump_back_if(self, comparison: Compare, value: int, address: int) -> None:
        self.emit(Op.CMP, comparison, value=value)
        self.emit(Op.GOTO, address=address)

    def loops(
        self, items: Iterable[Item], emit: Callable[[int], None], is_inner: bool = False
    ) -> None:
        """Emits nested loops, and calls `emit` for each number in them.

        There is one repeat counter, which a CALL saves for an inner loop.
        """
        for item in items:
            if isinstance(item, int):
                emit(item)
                continue
            laps, rest = divmod(item.count, _MAX_PASSES)
            if laps > 1 or (laps and rest):
                full = Loop(laps, (Loop(_MAX_PASSES, item.body),))
                self.loops([full, *([Loop(rest, item.body)] if rest else [])], emit, is_inner)
                continue
            if is_inner:
                self.emit(Op.CALL, address=self.here + 2)
                past = self.jump()
            with self.repeat(item.count):
                self.loops(item.body, emit, is_inner=True)
            if is_inner:
                self.emit(Op.RETURN)
                self.land(past)

    def load_input(self) -> None:
        self.emit(Op.LOAD_CMP, Load.INPUT)

    def load_ram(self, address: int, mask: int) -> None:
        self.emit(Op.LOAD_CMP, Load.RAM, address=address, value=mask)

    def finish(self) -> Sequence:
        self.emit(Op.GOTO, address=0)
        return Sequence(
            np.array([instruction.pack() for instruction in self._code], "<u8").tobytes()
        )


class LineAssembler(Assembler):
    """Assembles the program of one sequencer, which plays its own part of each step."""

    def __init__(self, line: str) -> None:
        super().__init__()
        self.line = line
        self._memory = bytearray()
        self._addresses: dict[bytes, int] = {}

    def play(self, steps: Iterable[Step]) -> None:
        """Plays the steps back to back. A pulse may run on into a step that has none."""
        idle = 0
        for step in steps:
            if pulse := step.pulses.get(self.line):
                self.idle(idle)
                self.emit(Op.MODULATOR, Modulator.SET_FREQUENCY, select=1, value=pulse.frequency)
                self._waveform(pulse)
                idle = -pulse.quads
            idle += step.quads
        self.idle(idle)

    def idle(self, quads: int) -> None:
        for done in range(0, quads, _MAX_QUADS):
            self._waveform(Pulse(0, _SILENCE, min(quads - done, _MAX_QUADS), 0, 0))

    def marker(self, number: int, quads: int) -> None:
        """Raises a marker for `quads`. It starts now if a load has aligned the queues."""
        self.emit(Op.MARKER, select=number, level=1, value=quads - 1)
        self.emit(Op.MARKER, select=number, level=0, value=quads - 1)

    def finish(self) -> Sequence:
        pairs = np.frombuffer(self._memory, "<i2").reshape(-1, 2)
        return Sequence(super().finish().words, (pairs[:, 0].tobytes(), pairs[:, 1].tobytes()))

    def _waveform(self, pulse: Pulse) -> None:
        self.unmodulated(pulse)
        self.emit(Op.MODULATOR, Modulator.MODULATE, select=1, value=pulse.quads - 1)

    def unmodulated(self, pulse: Pulse) -> None:
        held = len(pulse.shape) == 4
        if pulse.shape not in self._addresses:
            self._addresses[pulse.shape] = len(self._memory) // 16
            self._memory += pulse.shape * (4 if held else 1)
        address = self._addresses[pulse.shape]
        self.emit(Op.WAVEFORM, select=int(held), address=address, value=pulse.quads - 1)
