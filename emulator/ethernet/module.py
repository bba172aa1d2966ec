"""One APS2 or TDM: its registers and memory, and the program that they amount to."""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from emulator.ethernet.board import Board
from emulator.ethernet.memory import Memory
from emulator.experiments.compiled import MAX_FILE_BYTES
from protocol import ethernet as wire
from protocol.frames import PROCESSOR
from protocol.instructions import FULL_SCALE, Modulator, Op
from protocol.sequence import Sequence

WAVEFORM_A, WAVEFORM_B, INSTRUCTIONS, REGISTERS = 0, 0x1000_0000, 0x2000_0000, 0x44A0_0000
_SDRAM = {WAVEFORM_A: 1 << 28, WAVEFORM_B: 1 << 28, INSTRUCTIONS: 1 << 29}
_CACHES = {0xC200_0000: 16 << 10, 0xC400_0000: 256 << 10, 0xC600_0000: 256 << 10}
_WINDOW = 4096  # bytes of register space


class Register(IntEnum):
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


_ENABLE, _TOGGLE, _TRIGGERS_ON = 1, 1 << 3, 1 << 4
_FLOAT_ONE = 0x3F80_0000
_COMMON = {Register.VERSION: 0x0404, Register.TEMPERATURE: 2544, 25: 0x2001_0100}  # 25: built on
_APS2 = {0: 0xCF00_0000, 6: WAVEFORM_B, 7: INSTRUCTIONS, 12: 300_000, 26: 1 << 29, 27: 1 << 13}
_APS2 |= dict.fromkeys((28, 29, 30), _FLOAT_ONE)
_TDM = {0: 0b1111, 12: 100_000}
_APS2_WRITABLE = {*range(4, 11), 12, 19, *range(26, 37)}
_TDM_WRITABLE = {Register.RESETS, Register.CONTROL, Register.INTERVAL}


class Upload(NamedTuple):
    """What a module holds at one moment."""

    source: str
    instructions: bytes
    waveforms: tuple[bytes, ...] = ()
    matrix: tuple[int, ...] = ()

    def sequence(self) -> Sequence:
        words = _closed(wire.instructions_from(self.instructions))
        if not self.waveforms:
            return Sequence(words)
        size = max(map(len, self.waveforms))
        samples = np.stack([wire.samples_from(raw.ljust(size, b"\0")) for raw in self.waveforms])
        matrix = np.frombuffer(wire.pack_words([*self.matrix]), ">i2").reshape(2, 2) / 8192
        if _has_carrier(words):
            # The matrix follows the modulator, so only its rotating part reaches the qubit. The
            # rest goes into the other sideband.
            along, across = matrix.trace() / 2, (matrix[1, 0] - matrix[0, 1]) / 2
            matrix = np.array([[along, -across], [across, along]])
        shaped = (matrix @ samples).round().clip(-FULL_SCALE - 1, FULL_SCALE).astype("<i2")
        return Sequence(words, tuple(channel.tobytes() for channel in shaped))


def _closed(words: bytes) -> bytes:
    """The driver's triggered-waveform program jumps back to just before its WAIT, not to 0.

    That is the same loop, but only a jump to 0 ends a shot.
    """
    code = np.frombuffer(words, "<u8").copy()
    used, waits = (
        np.flatnonzero(code >> 60 != int(Op.NOP)),
        np.flatnonzero(code >> 60 == int(Op.WAIT)),
    )
    if len(waits) == 1 and code[used[-1]] == int(Op.GOTO) << 60 | 1 and waits[0] > 0:
        code[used[-1]] -= 1
    return code.tobytes()


def _has_carrier(words: bytes) -> bool:
    code = np.frombuffer(words, "<u8")
    sets = (code >> 60 == int(Op.MODULATOR)) & (code >> 45 & 7 == int(Modulator.SET_FREQUENCY))
    return bool((code[sets] % (1 << 30)).any())


class Module:
    def __init__(self, name: str, address: str, complain: Callable[[str], None]) -> None:
        self.name, self.address, self.is_tdm = name, address, name == PROCESSOR
        self._complain: Callable[[str], None] = lambda text: complain(f"{name} {text}")
        self._board = Board(self.is_tdm, address, self._complain)
        self.client = ""
        self.uploads = self.toggles = 0  # counts that only grow, for the timer to compare
        self.power_up()

    def power_up(self) -> None:
        self.registers: dict[int, int] = {**_COMMON, **(_TDM if self.is_tdm else _APS2)}
        self._memory = Memory(2 * MAX_FILE_BYTES)
        self._lengths = dict.fromkeys(_SDRAM, 0)
        self.uploads += 1

    @property
    def _control(self) -> int:
        return self.registers.get(Register.CONTROL, 0)

    @property
    def running(self) -> bool:
        wanted = _TRIGGERS_ON | _ENABLE * (not self.is_tdm)
        return self._control & wanted == wanted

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

    def upload(self) -> Upload:
        a, b, code = (self._memory.read(base, size) for base, size in self._lengths.items())
        source = f"{self.name}'s upload"
        return Upload(source, code) if self.is_tdm else Upload(source, code, (a, b), self.matrix)

    def handle(self, request: wire.Request) -> bytes | None:
        """The whole reply, or None where the hardware would drop the connection."""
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
            # An upload starts at the base and runs on from there; the tail of an older one is over.
            if end > MAX_FILE_BYTES:
                self._complain(f"plays at most {MAX_FILE_BYTES >> 20} MiB, and refuses more")
                return wire.SLAVE_ERROR
            self._lengths[base] = end if address == base else max(end, self._lengths[base])
            self.uploads += 1
        return wire.OKAY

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
