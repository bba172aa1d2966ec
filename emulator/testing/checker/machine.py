"""Models what the processor and a sequencer share: control flow, RAM and input queues."""

from abc import abstractmethod
from collections import defaultdict, deque
from typing import NamedTuple

from emulator.testing.checker.history import NEVER, SeenMessage
from emulator.testing.checker.model import ALL_BITS, LONG_AGO, Code, RoleModel, field

WAVEFORM, MARKER, WAIT, LOAD_REPEAT, REPEAT, CMP, GOTO, CALL = range(8)
RETURN, SYNC, MODULATOR, LOAD_CMP, PREFETCH, CUSTOM, RAM, NOP = range(8, 16)
_RULES = {WAIT: "C1", LOAD_REPEAT: "C5", REPEAT: "C5", CMP: "C3", GOTO: "C2", CALL: "C4"}
_RULES |= {RETURN: "C4", PREFETCH: "C7", NOP: "C7"}


class Held(Exception):  # noqa: N818 - the ordinary end of a turn
    """The program cannot go on in this turn. `kind` is a kind of stall, or empty if parked."""

    def __init__(self, kind: str, address: int | None = None) -> None:
        self.kind, self.address = kind, address


class Word(NamedTuple):
    """Holds one word of RAM. `arrival` is when the message that wrote it arrived."""

    data: int = 0
    valid: int = 0
    arrival: int = LONG_AGO


class Machine(RoleModel):
    """Runs a program. An instruction that is held runs again in the next turn."""

    def __init__(self, code: Code) -> None:
        super().__init__(code)
        self.queues: defaultdict[int, deque[SeenMessage]] = defaultdict(deque)  # by address
        self.ram: defaultdict[int, Word] = defaultdict(Word)
        self.now, self.triggered_in = LONG_AGO, -1
        self.origin = 0  # of the last word that a processor took
        self._pc = self._register = self._repeat = self._steps = self._steps_in_turn = 0
        self._stack: list[tuple[int, int]] = []
        self._has_ended = not code.words

    @abstractmethod
    def receive(self, heard: list[list[SeenMessage]], clock: int, opens_segment: bool) -> None:
        """Puts a turn's messages in the queues."""

    @abstractmethod
    def execute(self, op: int, word: int) -> None:
        """Runs an instruction that only this kind of instrument has."""

    @abstractmethod
    def pause(self) -> None:
        """Is called when the program reaches a load, a wait or the end of its pass."""

    @abstractmethod
    def take_trigger(self) -> None:
        """Starts the segment's work, or raises Held."""

    @abstractmethod
    def load_input(self) -> int:
        """Returns the next input word, or raises Held."""

    @abstractmethod
    def load_ram(self, address: int, mask: int) -> int:
        """Returns that word of RAM, or raises Held."""

    @abstractmethod
    def touch(self, address: int) -> None:
        """Is called just before the program changes this word of RAM."""

    def step(self, segment: int, heard: list[list[SeenMessage]], clock: int) -> None:
        self.sends, self.plays, self.wake = [], [], NEVER
        opens_segment, self.segment = segment != self.segment, segment
        if opens_segment and segment:
            self._age()
        self.receive(heard, clock, opens_segment)
        if self._has_ended:
            return
        self.stall, self.stall_address, self.parked = "", None, False
        self._steps = self._steps_in_turn = 0
        try:
            while not self._has_ended:
                self._run_instruction()
        except Held as held:
            self.stall, self.stall_address, self.parked = held.kind, held.address, not held.kind
            self._has_ended = held.kind == "fault"

    def wait_for_trigger(self) -> None:
        self.pause()
        self.is_unspecified |= self.triggered_in < 0 and not self.rules.isdisjoint({"C6", "R3"})
        if self.triggered_in == self.segment:
            raise Held("")
        self.take_trigger()
        self.triggered_in, self._steps = self.segment, 0

    def fault(self, rule: str = "C8") -> Held:
        self.rules.add(rule)
        return Held("fault")

    def _age(self) -> None:
        self.rules.add("R4")
        for address, word in self.ram.items():
            self.ram[address] = word._replace(arrival=LONG_AGO)
        for address, queue in self.queues.items():
            self.queues[address] = deque(
                message._replace(time=LONG_AGO, origin=0) for message in queue
            )

    def _count_step(self) -> None:
        self._steps += 1
        self._steps_in_turn += 1
        limit = self.settings["max_instructions"]
        # Peers may differ in whether a skipped instruction counts, and in which loads are waits.
        self.is_unspecified |= 2 * self._steps_in_turn + 4 > limit
        if self._pc >= len(self.code.words) or self._steps > limit:
            raise self.fault()

    def _run_instruction(self) -> None:
        self._count_step()
        word, after = self.code.words[self._pc], self._pc + 1
        op = word >> 60
        if op in _RULES:
            self.rules.add(_RULES[op])
        if op == WAIT:
            self.wait_for_trigger()
        elif op == LOAD_REPEAT:
            self._repeat = field(word, 15, 0)
        elif op in (REPEAT, CMP, GOTO, CALL, RETURN):
            after = self._branch(op, word, after)
        elif op == LOAD_CMP:
            self._load(word)
        elif op == RAM and field(word, 58, 56) < 2:
            self._write(field(word, 15, 0), field(word, 47, 16), bool(field(word, 56, 56)))
        elif op not in (PREFETCH, NOP):
            self.execute(op, word)
        self._pc = after

    def _branch(self, op: int, word: int, after: int) -> int:
        """Returns the address of the next instruction."""
        words, target = self.code.words, field(word, 25, 0)
        if op == CMP:
            register, value = self._register, field(word, 7, 0)
            holds = (register == value, register != value, register > value, register < value)
            governs = after < len(words) and words[after] >> 60 in (GOTO, CALL, RETURN)
            return after + (governs and not holds[field(word, 9, 8)])
        if op == REPEAT:
            if not self._repeat:
                return after
            self._repeat -= 1
        elif op == GOTO and not target:
            self.pause()
            self._has_ended = True
        elif op == CALL:
            if len(self._stack) >= self.settings["max_call_depth"]:
                raise self.fault()
            self._stack.append((after, self._repeat))
        elif op == RETURN:
            if not self._stack:
                raise self.fault()
            target, self._repeat = self._stack.pop()
        return target

    def set_register(self, value: int) -> None:
        self._register = value

    def restart_count(self) -> None:
        """Restarts the count of the instructions since the program last waited."""
        self._steps = 0

    def _load(self, word: int) -> None:
        self.pause()
        if field(word, 48, 48):
            self.rules.add("R3")
            mask = field(word, 47, 16)
            self._register = self.load_ram(field(word, 15, 0), mask) & mask & 0xFF
        else:
            self.rules.add("C6")
            self._register, self._steps = self.load_input() & 0xFF, 0

    def _write(self, address: int, value: int, is_write: bool) -> None:
        self.rules.add("R2")
        self.touch(address)
        old = self.ram[address]
        invalidated = old._replace(valid=old.valid & ~value)
        self.ram[address] = Word(value, ALL_BITS) if is_write else invalidated
