"""Draws the parts of a program that only the processor, or only a sequencer, has."""

import struct
from typing import ClassVar

from emulator.testing.conformance.generated.programs import ProgramDraw
from emulator.testing.conformance.generated.values import Draw
from emulator.testing.conformance.processor_cases import engine, store
from emulator.testing.conformance.program_cases import write
from protocol.isa.instructions import Function, Instruction, Modulator, Op, Play, RamOperation
from protocol.wire.frames import Body

_LIBRARY_QUADS = 12
_TUNINGS = [Modulator[name] for name in ("SET_FREQUENCY", "SET_PHASE", "UPDATE_FRAME") * 2]
_TUNINGS.append(Modulator.RESET_PHASE)


class DrawnProcessorProgram(ProgramDraw):
    """Draws a processor's program, with the tables of `settings` and the peer's functions."""

    own_snippets: ClassVar = {"route": 1.5, "store": 4, "setting": 2, "vote": 2, "show": 2}
    own_snippets |= {"decode": 2, "stream": 2}

    def __init__(self, draw: Draw, settings: Body, tables: bool, stream: bool) -> None:
        super().__init__(draw)
        self._cycles = [len(table).bit_length() // 2 for table in settings["tables"]]
        self._scratch = self.addresses[0] ^ 0x155
        self.weights["decode"] *= tables * (1 if self._cycles else 0.1)
        self.weights["stream"] *= stream * (1 if settings["stream"] else 0.05)
        self._has_tables, self._has_stream = tables, stream and bool(settings["stream"])

    def _target(self) -> int:
        return self.address() if self.draw.chance(0.2) else self.draw.field(10)

    def _give(self, function: Function, word: int) -> None:
        self.emit(write(self._scratch, word), engine(function, self._scratch, self._target()))

    def add_mark(self) -> None:
        self.emit(engine(Function.MAJORITY, self.address(), self.draw.randrange(1024)))

    def add_setup(self) -> None:
        draw = self.draw
        for address in self.addresses:
            if draw.chance(0.7):
                self.emit(write(address, self.word()))
        for line, bit in enumerate(draw.sample(range(16), 7)):
            if draw.chance(0.5):
                self.emit(Instruction(Op.RAM, RamOperation.ROUTE, value=1 << bit, select=1 << line))
        if self._cycles and self._has_tables and draw.chance(0.8):
            self._set_cycles(draw.choice(self._cycles))
        if draw.chance(0.2):
            self.add_mark()

    def add_survey(self) -> None:
        self.add_vote()
        for _ in range(self.draw.randrange(4)):
            self.add_show()
        if self._has_stream:
            self.emit(engine(Function.STREAM_FINISH, self.address(), self._target()))
        if self._cycles and self._has_tables:
            self.emit(engine(Function.DECODE, self.address(), self._target()))
        self.add_test()

    def add_route(self) -> None:
        draw = self.draw
        lines = draw.choice([1 << draw.randrange(7), draw.field(7), draw.field(16)])
        bits = draw.choice([1 << draw.randrange(16), draw.field(16)])
        self.emit(Instruction(Op.RAM, RamOperation.ROUTE, value=bits, select=lines))

    def add_store(self) -> None:
        if self.draw.chance(0.8):
            self.add_read()
        self.add_block(self.draw.choice([0, 0, 0, 1]))
        self.emit(store(self.address())._replace(value=self.draw.field(32)))

    def _set_cycles(self, cycles: int) -> None:
        self._give(
            Function.SET_CYCLES, sum(1 << bit for bit in self.draw.sample(range(32), cycles))
        )

    def add_setting(self) -> None:
        draw = self.draw
        function = draw.choice([Function.SET_MASK, Function.SET_FRAME])
        if draw.chance(0.3):
            self.emit(engine(function, self.address(), self._target()))
        else:
            self._give(function, draw.field(32))

    def add_vote(self) -> None:
        self.emit(engine(Function.MAJORITY, self.address(), self._target()))

    def add_show(self) -> None:
        """Broadcasts single bits of a word, as majorities under masks of one bit."""
        address, draw = self.address(), self.draw
        for _ in range(3):
            self._give(Function.SET_MASK, 1 << draw.randrange(draw.choice([16, 32])))
            self.emit(engine(Function.MAJORITY, address, self._scratch))

    def add_decode(self) -> None:
        draw = self.draw
        if draw.chance(0.4):
            known = self._cycles and draw.chance(0.9)
            wrong = [
                draw.randrange(33),
                *(cycles + draw.choice([8, 16]) for cycles in self._cycles),
            ]
            self._set_cycles(draw.choice(self._cycles if known else wrong))
        self.emit(engine(Function.DECODE, self.address(), self._target()))

    def add_stream(self) -> None:
        steps = [Function.STREAM_START, *[Function.STREAM_PUSH, Function.STREAM_FINISH] * 3]
        self._give(self.draw.choice(steps), self.draw.field(32))


class SequencerProgram(ProgramDraw):
    """Draws a sequencer's program. With `is_wide`, lengths reach the widths of their fields."""

    own_snippets: ClassVar = {"pulse": 4, "marker": 2.5, "tune": 3, "modulate": 3, "sync": 1.5}
    own_snippets |= {"queue_command": 1, "queue_waits": 0.6}

    def __init__(self, draw: Draw, is_wide: bool) -> None:
        super().__init__(draw)
        self._is_wide = is_wide
        samples = [draw.field(16) or 1 for _ in range(8 * _LIBRARY_QUADS)]
        both = [samples[::2], samples[1::2]]
        # Quad 0 is silent, 1 has only Q, 2 only I, and 3 is silent but for one late sample.
        both[0][:8], both[1][:4], both[1][8:15] = [0] * 8, [0] * 4, [0] * 7
        both[0][12:16] = [0] * 4
        self.channels = tuple(struct.pack(f"<{len(channel)}H", *channel) for channel in both)

    def _length(self, bits: int) -> int:
        """Draws a length in quads, minus one."""
        draw = self.draw
        return (
            draw.field(bits)
            if self._is_wide and draw.chance(0.3)
            else draw.field(draw.choice([2, 7]))
        )

    def add_mark(self) -> None:
        quads = self.draw.randrange(40)
        self.emit(Instruction(Op.WAVEFORM, 0, self.draw.randrange(4, _LIBRARY_QUADS), quads, 1))

    def add_setup(self) -> None:
        for _ in range(self.draw.randrange(5)):
            adders = [self.add_tune, self.add_write, self.add_pulse, self.add_marker, self.add_sync]
            self.draw.choice([*adders, self.add_modulate, self.add_tune])()

    def add_survey(self) -> None:
        self.add_marker()
        self.add_modulate()
        self.add_test()
        self.emit(Instruction(Op.SYNC))
        for oscillator in self.draw.sample(range(4), 2):
            self.emit(Instruction(Op.MODULATOR, value=39, select=1 << oscillator))
            self.emit(Instruction(Op.WAVEFORM, 0, 4, 39, 1))

    def _waveform(self) -> Instruction:
        draw = self.draw
        address = draw.choice([*range(4), *range(_LIBRARY_QUADS)])
        if draw.chance(0.5):
            return Instruction(Op.WAVEFORM, 0, address, self._length(21), 1)
        most = _LIBRARY_QUADS - address - 1
        return Instruction(Op.WAVEFORM, 0, address, draw.choice([0, most, draw.randint(0, most)]))

    def _marker(self) -> Instruction:
        number, level = self.draw.randrange(4), self.draw.chance(0.75)
        return Instruction(Op.MARKER, value=self._length(32), select=number, level=level)

    def add_pulse(self) -> None:
        self.emit(self._waveform())

    def add_marker(self) -> None:
        self.emit(self._marker())

    def add_tune(self) -> None:
        draw = self.draw
        for _ in range(draw.choice([1, 3])):
            selected = draw.choice([15, draw.randrange(16)])
            self.emit(Instruction(Op.MODULATOR, draw.choice(_TUNINGS), 0, draw.field(32), selected))

    def add_modulate(self) -> None:
        draw, pulse = self.draw, self._waveform()
        quads = pulse.value if draw.chance(0.6) else self._length(32)
        pair = [pulse, Instruction(Op.MODULATOR, value=quads, select=draw.randint(1, 15))]
        self.emit(*draw.sample(pair, draw.choice([1, 2, 2, 2])))

    def add_sync(self) -> None:
        self.emit(Instruction(Op.SYNC))

    def _command(self, mode: Play) -> Instruction:
        commands = [self._waveform()._replace(mode=mode), self._marker()._replace(mode=mode)]
        if mode != Play.PREFETCH:
            value, selected = self.draw.field(32), self.draw.randrange(16)
            commands.append(Instruction(Op.MODULATOR, Modulator[mode.name], 0, value, selected))
        return self.draw.choice(commands)

    def add_queue_command(self) -> None:
        self.emit(self._command(self.draw.choice([Play.WAIT_SYNC, Play.PREFETCH])))

    def add_queue_waits(self) -> None:
        self.emit(*(self._command(Play.WAIT_TRIGGER) for _ in range(self.draw.randint(1, 3))))
        self.add_marker()
