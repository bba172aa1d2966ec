"""Emulates one APS2 or TDM: its registers, its memory and the program that they hold."""

import itertools
from collections.abc import Callable
from enum import IntEnum

import numpy as np

from emulator.paper.ethernet.board import Board
from emulator.paper.ethernet.memory import Memory
from emulator.paper.ethernet.uploads import Upload, has_opcode
from emulator.programs.sequence_files import MAX_FILE_BYTES
from protocol import ethernet as wire
from protocol.isa.instructions import Op, Play
from protocol.wire.frames import PROCESSOR

WAVEFORM_A, WAVEFORM_B, INSTRUCTIONS, REGISTERS = 0, 0x1000_0000, 0x2000_0000, 0x44A0_0000
_SDRAM = {WAVEFORM_A: 1 << 28, WAVEFORM_B: 1 << 28, INSTRUCTIONS: 1 << 29}
_CACHES = {0xC200_0000: 16 << 10, 0xC400_0000: 256 << 10, 0xC600_0000: 256 << 10}
_WINDOW = 4096  # bytes of register space


class Register(IntEnum):
    """Lists the control and status registers that the vendor's driver uses, by their numbers."""

    STATUS = 0
    RESETS = 8
    CONTROL = 9
    TRIGGER_WORD = 11
    INTERVAL = 12
    SECONDS = 20
    NANOSECONDS = 21
    VERSION = 22
    TEMPERATURE = 23
    ROW_0 = 26
    ROW_1 = 27
    LENGTH_A = 32
    LENGTH_B = 33


_UPLOADS = itertools.count(1)  # numbers the programs of all modules in the order of their upload
_ENABLE, _TOGGLE, _TRIGGERS_ON = 1, 1 << 3, 1 << 4
_FLOAT_ONE = 0x3F80_0000
_COMMON = {Register.VERSION: 0x0404, Register.TEMPERATURE: 2544, 25: 0x2001_0100}  # 25: built on
_APS2 = {0: 0xCF00_0000, 6: WAVEFORM_B, 7: INSTRUCTIONS, 12: 300_000, 26: 1 << 29, 27: 1 << 13}
_APS2 |= dict.fromkeys((28, 29, 30), _FLOAT_ONE)
_TDM = {0: 0b1111, 12: 100_000}
_APS2_WRITABLE = {*range(4, 11), 12, 19, *range(26, 37)}
_TDM_WRITABLE = {Register.RESETS, Register.CONTROL, Register.INTERVAL}


class Module:
    """Answers one host's requests. The timer reads the module's state after each request."""

    def __init__(self, name: str, address: str, complain: Callable[[str], None]) -> None:
        self.name, self.address, self.is_tdm = name, address, name == PROCESSOR
        self._report = complain
        self._complain: Callable[[str], None] = lambda text: complain(f"{name} {text}")
        self._board = Board(self.is_tdm, address, self._complain)
        self.client = ""
        self.uploads = self.toggles = 0  # counts that only grow, for the timer to compare
        self.latest_uploads = 0, 0  # the numbers of its last two programs
        self.power_up()

    def power_up(self) -> None:
        self.registers: dict[int, int] = {**_COMMON, **(_TDM if self.is_tdm else _APS2)}
        self._memory = Memory(2 * MAX_FILE_BYTES)
        self._lengths = dict.fromkeys(_SDRAM, 0)
        self._waits = self._loops = False  # what its program does, as far as it has arrived
        self.uploads += 1

    @property
    def _control(self) -> int:
        return self.registers.get(Register.CONTROL, 0)

    @property
    def running(self) -> bool:
        wanted = _TRIGGERS_ON | _ENABLE * (not self.is_tdm)
        return self._control & wanted == wanted

    @property
    def takes_part(self) -> bool:
        """Whether it is started, with a program that can follow the rack's trigger."""
        started = bool(self._control & _ENABLE) if self.is_tdm else self.running
        return started and self.instructions > 0 and not self._is_continuous

    @property
    def _is_continuous(self) -> bool:
        return self._loops and not self._waits and not self.is_tdm

    @property
    def source(self) -> str:
        if self.is_tdm:
            return "software" if self._control & 4 else "internal"
        return ("external", "internal", "software", "system")[self._control >> 1 & 3]

    @property
    def interval_s(self) -> float:
        return max(self.registers[Register.INTERVAL], 1) / (100e6 if self.is_tdm else 300e6)

    @property
    def instructions(self) -> int:
        return self._lengths[INSTRUCTIONS] // 8

    @property
    def matrix(self) -> tuple[int, ...]:
        return tuple(self.registers.get(row, 0) for row in (Register.ROW_0, Register.ROW_1))

    def instruction_memory(self) -> bytes:
        return self._memory.read(INSTRUCTIONS, self._lengths[INSTRUCTIONS])

    def upload(self) -> Upload:
        a, b, code = (self._memory.read(base, size) for base, size in self._lengths.items())
        source = f"{self.name}'s upload"
        return Upload(source, code) if self.is_tdm else Upload(source, code, (a, b), self.matrix)

    def handle(self, request: wire.HostCommand) -> bytes | None:
        """Returns the reply, or None where the hardware would drop the connection."""
        if not request.configures:
            if request.reads:
                return request.answer(self._read(request.address & ~3, request.words))
            status = self._write(request.address & ~3, request.data)
            return request.acknowledge(status) if request.wants_ack or status != wire.OKAY else b""
        if request.reads or request.command not in (wire.Command.RESET, wire.Command.REPROGRAM):
            return self._board.handle(request)
        if request.command == wire.Command.RESET:
            self.power_up()
        else:
            self._complain("refuses to change its firmware, as it has none")
        return None

    def _register(self, address: int) -> int:
        return (address - REGISTERS) // 4 % (32 if self.is_tdm else _WINDOW)

    def _read(self, address: int, count: int) -> bytes:
        if not 0 <= address - REGISTERS < _WINDOW:
            return self._memory.read(address, 4 * count)
        self.registers[Register.SECONDS], self.registers[Register.NANOSECONDS] = self._board.uptime
        numbers = (self._register(address + 4 * n) for n in range(count))
        return wire.pack_words([self.registers.get(number, 0) for number in numbers])

    def _write(self, address: int, data: bytes) -> int:
        regions = {INSTRUCTIONS: _SDRAM[INSTRUCTIONS]} if self.is_tdm else _SDRAM | _CACHES
        for base, size in (regions | {REGISTERS: _WINDOW}).items():
            if (
                base <= address
                and (end := address + len(data) - base) <= size
                and address < base + size
            ):
                break
        else:
            return wire.DECODE_ERROR
        if base == REGISTERS:
            for n, value in enumerate(wire.unpack_words(data)):
                self._set(self._register(address + 4 * n), value)
        elif not self._memory.write(address, data):
            self._complain(f"holds {2 * MAX_FILE_BYTES >> 20} MiB, and refuses more")
            return wire.SLAVE_ERROR
        elif base in _SDRAM and data and address - base <= self._lengths[base]:
            # An upload is contiguous from the base address, and discards the tail of an older one.
            if end > MAX_FILE_BYTES:
                self._complain(f"plays at most {MAX_FILE_BYTES >> 20} MiB, and refuses more")
                return wire.SLAVE_ERROR
            self._lengths[base] = end if address == base else max(end, self._lengths[base])
            self.uploads += 1
            if base == INSTRUCTIONS:
                self._note_instructions(data, address == base)
        return wire.OKAY

    def _note_instructions(self, data: bytes, first: bool) -> None:
        if first:
            self.latest_uploads = self.latest_uploads[-1], next(_UPLOADS)
            self._waits = self._loops = False
        was_continuous = self._is_continuous
        code = np.frombuffer(wire.instructions_from(data), "<u8")
        queued = has_opcode(code, Op.WAVEFORM) | has_opcode(code, Op.MARKER)
        waits = has_opcode(code, Op.WAIT) | queued & (code >> 46 & 3 == int(Play.WAIT_TRIGGER))
        self._waits |= bool(waits.any())
        self._loops |= bool(has_opcode(code, Op.GOTO).any())
        if self._is_continuous and not was_continuous:
            self._report(
                f"error: {self.name}'s upload never waits for the trigger, as in continuous-wave "
                "mode, which is not emulated; it stays silent, and the other modules play on"
            )

    def _set(self, number: int, value: int) -> None:
        if number not in (_TDM_WRITABLE if self.is_tdm else _APS2_WRITABLE):
            return
        toggled = number == Register.CONTROL and (value ^ self._control) & _TOGGLE
        self.registers[number] = value
        if toggled and self.source == "software" and (self.is_tdm or self.running):
            self.toggles += 1
        if number in (Register.LENGTH_A, Register.LENGTH_B):
            base = WAVEFORM_A if number == Register.LENGTH_A else WAVEFORM_B
            self._lengths[base] = min(value // 2 * 4, MAX_FILE_BYTES)
            self.uploads += 1
