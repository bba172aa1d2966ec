"""Defines the 64-bit instructions of the sequencers (APS2) and the processor (TDM)."""

from enum import IntEnum
from typing import NamedTuple

from protocol.errors import ProtocolError

PHASE_STEPS = 1 << 28  # to a turn
NCO_STEP_MHZ = 300 / (1 << 28)
NCOS = 4
FULL_SCALE = 8191


class Op(IntEnum):
    """Lists the operations, which an instruction's top four bits choose."""

    WAVEFORM = 0x0
    MARKER = 0x1
    WAIT = 0x2
    LOAD_REPEAT = 0x3
    REPEAT = 0x4
    CMP = 0x5
    GOTO = 0x6
    CALL = 0x7
    RETURN = 0x8
    SYNC = 0x9
    MODULATOR = 0xA
    LOAD_CMP = 0xB
    PREFETCH = 0xC
    CUSTOM = 0xD
    RAM = 0xE
    NOP = 0xF


class Play(IntEnum):
    """Says what a waveform or marker instruction tells its engine to do."""

    PLAY = 0
    WAIT_TRIGGER = 1
    WAIT_SYNC = 2
    PREFETCH = 3


class Compare(IntEnum):
    """Says how a comparison tests the register against its value."""

    EQUAL = 0
    NOT_EQUAL = 1
    GREATER = 2
    LESS = 3


class Modulator(IntEnum):
    """Says what a modulator instruction does to the oscillators."""

    MODULATE = 0
    RESET_PHASE = 1
    WAIT_TRIGGER = 2
    SET_FREQUENCY = 3
    WAIT_SYNC = 4
    SET_PHASE = 5
    UPDATE_FRAME = 7


class Load(IntEnum):
    """Says where a load takes the register's new value from."""

    INPUT = 0
    RAM = 1


class RamOperation(IntEnum):
    """Says what a write-address instruction does."""

    INVALIDATE = 0
    WRITE = 1
    ROUTE = 3
    STORE = 5


class Function(IntEnum):
    """Lists the processor's custom functions, by their numbers."""

    MAJORITY = 0
    SET_MASK = 1
    SET_CYCLES = 2
    DECODE = 3
    SET_FRAME = 4
    STREAM_START = 5
    STREAM_PUSH = 6
    STREAM_FINISH = 7
    # The wide functions, for circuits. Their fields are numbers, and no addresses in RAM.
    TAKE_RESULTS = 8
    SEND_RESULT = 9
    CLOSE_ROUND = 10
    ASK_LAST = 11
    AWAIT_VERDICT = 12
    ORDER_PASS = 13
    # The decisions, for programs with verdicts, conditions or retries
    ASK = 14
    COLLECT = 15
    SEND_CONDITION = 16
    TEST_CONDITION = 17
    ENTER_SECTION = 18
    SKIP_RESULTS = 19
    BEGIN_ATTEMPT = 20
    ORDER_ATTEMPT = 21
    # For programs with named bits, and for the tags retry=, while= and discard=
    STORE_BIT = 22
    SEND_BITS = 23
    DEFINE = 24
    CHECK = 25


ALL_VERDICTS = 0xFFFF  # bits 31-16 of ASK_LAST

BROADCASTING = (Function.MAJORITY, Function.DECODE, Function.STREAM_FINISH)


class Instruction(NamedTuple):
    """Holds an instruction's fields. `_FIELDS` says which of them each opcode has, and where."""

    op: Op
    mode: int = 0
    address: int = 0  # a jump target, a quad of waveform memory or a word of RAM
    value: int = 0  # a count less one, a level, a mask, a phase, a frequency or an input address
    select: int = 0  # a marker, the NCOs, the hold flag or the inputs to route
    level: int = 0

    @property
    def is_wide(self) -> bool:
        return self.op == Op.CUSTOM and self.mode >= Function.TAKE_RESULTS

    @property
    def operand(self) -> int:
        """Both fields of a wide function, as one signed 32-bit number."""
        return ((self.value << 16 | self.address) ^ 1 << 31) - (1 << 31)

    @classmethod
    def wide(cls, function: Function, operand: int) -> "Instruction":
        return cls(Op.CUSTOM, function, operand & 0xFFFF, (operand >> 16) & 0xFFFF)

    def pack(self) -> int:
        if self.op == Op.NOP:
            return (1 << 64) - 1
        word = self.op << 60 | _CONSTANT.get(self.op, 0)
        for name, low, bits in _fields(self.op, self.mode):
            field: int = getattr(self, name)
            if not 0 <= field < 1 << bits:
                raise ProtocolError(f"{self.op.name}'s {name} must fit in {bits} bits, got {field}")
            word |= field << low
        if self.op == Op.MARKER and self.level:
            word |= 0b1111 << 33  # the last four samples stay at the level
        return word

    @classmethod
    def unpack(cls, word: int) -> "Instruction":
        op = _OPS[word >> 60]
        if op == Op.NOP and word != (1 << 64) - 1:
            raise ProtocolError(f"unknown opcode: 0xF is NOP only as all ones, got 0x{word:016x}")
        layout = _fields(op, word >> 56 & 7)
        fields = {name: word >> low & (1 << bits) - 1 for name, low, bits in layout}
        if op in _MODES and fields["mode"] not in _MODES[op]:
            raise ProtocolError(
                f"unknown opcode: {op.name} has the operations {_MODES[op]}, "
                f"got {fields['mode']} in 0x{word:016x}"
            )
        return cls(op, **fields)


_Layout = tuple[tuple[str, int, int], ...]  # name, lowest bit, width
_TARGET: _Layout = (("address", 0, 26),)
_FIELDS: dict[Op, _Layout] = {
    Op.WAVEFORM: (("mode", 46, 2), ("select", 45, 1), ("value", 24, 21), ("address", 0, 24)),
    Op.MARKER: (("select", 58, 2), ("mode", 46, 2), ("level", 32, 1), ("value", 0, 32)),
    Op.LOAD_REPEAT: (("value", 0, 16),),
    Op.REPEAT: _TARGET,
    Op.CMP: (("mode", 8, 2), ("value", 0, 8)),
    Op.GOTO: _TARGET,
    Op.CALL: _TARGET,
    Op.MODULATOR: (("mode", 45, 3), ("select", 40, 4), ("value", 0, 32)),
    Op.LOAD_CMP: (("mode", 48, 1), ("value", 16, 32), ("address", 0, 16)),
    Op.PREFETCH: _TARGET,
    Op.CUSTOM: (("mode", 32, 8), ("value", 16, 16), ("address", 0, 16)),
    Op.RAM: (("mode", 56, 3), ("value", 16, 32), ("address", 0, 16)),
}
_ROUTE: _Layout = (("mode", 56, 3), ("select", 32, 16), ("value", 16, 16))
_OPS = list(Op)
_MODES = {
    op: [int(mode) for mode in modes]
    for op, modes in ((Op.MODULATOR, Modulator), (Op.CUSTOM, Function), (Op.RAM, RamOperation))
}

# Bits that the emulator ignores and the hardware needs: the write flag, both waveform channels,
# and the engine operation that WAIT and SYNC hand to every queue.
_WRITE = 1 << 56
_CONSTANT = {
    Op.WAVEFORM: _WRITE | 3 << 58,
    Op.MARKER: _WRITE,
    Op.MODULATOR: _WRITE,
    Op.WAIT: _WRITE | Play.WAIT_TRIGGER << 46,
    Op.SYNC: _WRITE | Play.WAIT_SYNC << 46,
}


def _fields(op: Op, mode: int) -> _Layout:
    return _ROUTE if op == Op.RAM and mode == RamOperation.ROUTE else _FIELDS.get(op, ())


def frequency_mhz(word: int) -> float:
    """Returns the carrier's offset from its oscillator, between -600 and 600 MHz."""
    return (-word * NCO_STEP_MHZ + 600) % 1200 - 600


def frequency_word(mhz: float) -> int:
    return round(-mhz / NCO_STEP_MHZ) % (1 << 30)
