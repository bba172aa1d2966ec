"""Draws programs: the control flow and RAM that both programmed roles share."""

from abc import ABC, abstractmethod
from typing import ClassVar

from emulator.testing.conformance.generated.values import Draw
from emulator.testing.conformance.program_cases import READ, RETURN, fetch, invalidate, write
from protocol.isa.instructions import Instruction, Op

# By opcode, the bits that roles.md lists. The rest must be ignored, so they may hold anything.
_LISTED = {
    Op.WAVEFORM: (1 << 48) - 1,
    Op.MARKER: (3 << 58) | (3 << 46) | ((1 << 33) - 1),
    Op.LOAD_REPEAT: 0xFFFF,
    Op.CMP: 0x3FF,
    Op.MODULATOR: (7 << 45) | (15 << 40) | 0xFFFF_FFFF,
    Op.LOAD_CMP: (1 << 49) - 1,
    Op.CUSTOM: (1 << 40) - 1,
    Op.RAM: (7 << 56) | ((1 << 48) - 1),
    Op.NOP: (1 << 60) - 1,
    **dict.fromkeys((Op.REPEAT, Op.GOTO, Op.CALL, Op.PREFETCH), (1 << 26) - 1),
}
_SHARED = {"mark": 2, "write": 2, "invalidate": 1.5, "read": 2, "fetch": 1.5, "test": 5, "loop": 1}
_SHARED |= {"call": 1.5, "compare": 1, "idle": 1, "wait": 1, "count": 0.5, "leave": 0.4}
_MAX_NESTING = 2


class Label:
    """Names a place in a program, whose address is known once all of the program is."""

    address = 0


class ProgramDraw(ABC):
    """Builds one program from snippets. `add_NAME` appends the snippet of that name."""

    own_snippets: ClassVar[dict[str, float]]  # by name, how often each is drawn

    def __init__(self, draw: Draw) -> None:
        self.draw = draw
        self.addresses = draw.relatives(10, draw.choice([2, 3, 4]))
        self.bytes = draw.relatives(8, 3)  # which messages carry, and comparisons look for
        self.weights = draw.weights(_SHARED | self.own_snippets)
        self._code: list[tuple[Instruction, Label | None]] = []
        self._start, self._nesting = Label(), 0
        self._subroutines = [Label() for _ in range(draw.randrange(4))]
        self._callable = self._subroutines

    @abstractmethod
    def add_mark(self) -> None:
        """Adds something that shows in the answer, so that the path taken shows too."""

    @abstractmethod
    def add_setup(self) -> None:
        """Adds what may come before the first trigger."""

    @abstractmethod
    def add_survey(self) -> None:
        """Shows the state that the program has left."""

    def words(self) -> tuple[int, ...]:
        draw = self.draw
        early = draw.chance(0.3)
        for part in [self.add_setup, self.add_wait][:: 1 if early else -1]:
            part()
        self.add_block(draw.choice([2, 5, 9, 14]))
        self.add_survey()
        if draw.chance(0.95):
            self.jump(Op.GOTO, self._start)
        for number, label in enumerate(self._subroutines):
            self._callable = self._subroutines[number + 1 :]
            self.place(label)
            self.add_block(draw.randrange(4))
            self.emit(RETURN)
        if draw.chance(0.1):
            self.add_compare()
        is_noisy = draw.chance(0.4)
        linked = (i._replace(address=label.address) if label else i for i, label in self._code)
        return tuple(self._encode(instruction, is_noisy) for instruction in linked)

    def _encode(self, instruction: Instruction, is_noisy: bool) -> int:
        ignored = ((1 << 60) - 1) & ~_LISTED.get(instruction.op, 0)
        return instruction.pack() ^ (self.draw.getrandbits(60) & ignored if is_noisy else 0)

    def emit(self, *instructions: Instruction) -> None:
        self._code += [(instruction, None) for instruction in instructions]

    def jump(self, op: Op, target: Label) -> None:
        self._code.append((Instruction(op), target))

    def place(self, label: Label) -> None:
        label.address = len(self._code)

    def address(self) -> int:
        return self.draw.choice(self.addresses)

    def word(self) -> int:
        """Draws 32 bits, whose low byte a comparison is likely to look for."""
        anything = self.draw.field(32)
        return (
            anything if self.draw.chance(0.3) else anything & ~0xFF | self.draw.choice(self.bytes)
        )

    def add_block(self, size: int) -> None:
        self._nesting += 1
        for _ in range(size if self._nesting <= 1 + _MAX_NESTING else 0):
            getattr(self, f"add_{self.draw.pick(self.weights)}")()
        self._nesting -= 1

    def add_wait(self) -> None:
        self.emit(Instruction(Op.WAIT))

    def add_write(self) -> None:
        self.emit(write(self.address(), self.word()))

    def add_invalidate(self) -> None:
        self.emit(invalidate(self.address(), self.draw.field(32)))

    def add_read(self) -> None:
        with_unused_fields = READ._replace(address=self.address(), value=self.draw.field(32))
        self.emit(with_unused_fields if self.draw.chance(0.3) else READ)

    def add_fetch(self) -> None:
        draw = self.draw
        self.emit(fetch(self.address(), draw.choice([0xFF, 0xFF | draw.field(32), draw.field(32)])))

    def add_compare(self) -> None:
        draw = self.draw
        value = draw.choice([*self.bytes, *self.bytes, 0, draw.field(8)])
        value = (value + draw.choice([0, 0, 0, 0, 1, -1])) % 256
        self.emit(Instruction(Op.CMP, draw.randrange(4), value=value))

    def add_test(self) -> None:
        """Adds a branch on the register, which may hold what an earlier snippet left there."""
        draw, after = self.draw, Label()
        if draw.chance(0.75):
            draw.choice([self.add_read, self.add_fetch, self.add_fetch])()
        for _ in range(draw.choice([1, 1, 1, 2])):
            self.add_compare()
        if draw.chance(0.08):
            self.add_idle()
        self.jump(Op.GOTO, after)
        self.add_mark()
        self.add_block(draw.choice([0, 0, 1, 2]))
        self.place(after)
        self.add_mark()

    def add_count(self) -> None:
        self.emit(Instruction(Op.LOAD_REPEAT, value=self.draw.randrange(4)))

    def add_loop(self) -> None:
        """Adds a loop. One without its own count shows what the repeat counter held."""
        draw, again = self.draw, Label()
        if draw.chance(0.7):
            self.add_count()
        self.place(again)
        self.add_mark()
        self.add_block(draw.randrange(3))
        if draw.chance(0.3):
            self.add_compare()
        self.jump(Op.REPEAT, self._start if draw.chance(0.1) else again)

    def add_call(self) -> None:
        if self.draw.chance(0.4):
            self.add_compare()
        if self.draw.chance(0.04):
            self.jump(Op.CALL, self._start)
        elif self._callable:
            self.jump(Op.CALL, self.draw.choice(self._callable))
        self.add_mark()

    def add_leave(self) -> None:
        self.add_compare()
        if self._callable is not self._subroutines or self.draw.chance(0.2):
            self.emit(RETURN)
        else:
            self.jump(Op.GOTO, self._start)

    def add_idle(self) -> None:
        op = self.draw.choice([Op.NOP, Op.PREFETCH, Op.SYNC])
        self.emit(Instruction(op, address=self.draw.randrange(2)))
