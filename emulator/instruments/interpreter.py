"""Interprets what sequencer and processor share: control flow, triggers, RAM and input words."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic

from emulator.instruments.inbox import Inbox, coalesce
from emulator.instruments.latency import LatencyLog
from emulator.instruments.loaded_program import LoadedProgram
from emulator.instruments.ram import ALL_BITS, Cell, Ram
from emulator.instruments.reports import InstrumentReport, Stall, StallKind
from emulator.instruments.shot_groups import ShotGroup, U, join
from protocol.batches.batch import Batch
from protocol.batches.column import Column, Spread, later
from protocol.batches.shots import Shots, select
from protocol.isa.instructions import Function, Instruction, Load, Op, RamOperation
from protocol.wire.frames import Burst, Turn

UNREAD_WORDS = (
    "leaves input words unread at a trigger, so a later load gets an old result; "
    "load once after every readout"
)
_COMPARE = (operator.eq, operator.ne, operator.gt, operator.lt)
_WAIT_FOR_WORDS = (Op.LOAD_CMP, Op.RAM, Op.CUSTOM)
_CONDITIONAL = (Op.GOTO, Op.CALL, Op.RETURN)


def _awaited(instruction: Instruction) -> str:
    """Describes what a program that is held at a wide function waits for."""
    if instruction.mode == Function.TAKE_RESULTS:
        return f"word {instruction.address} of a round's results"
    return "the decoder's answer"


class Interpreter(ABC, Generic[U]):
    """Runs one program for every shot of a batch. Shots at the same instruction step as a group."""

    def __init__(self, name: str, program: LoadedProgram, batch: Batch, unit: U) -> None:
        self.name, self.program, self.batch = name, program, batch
        self.ram = Ram(batch)
        self.words = Inbox()
        self.triggers = Inbox()
        self.latencies = LatencyLog(batch, program.keeps_events)
        self.on_load: Callable[[Burst, int], None] | None = None  # the message, and the bits used
        self.segment = 0
        self.ready: list[ShotGroup[U]] = [ShotGroup(batch.all, unit)] if program.code else []
        self.held: list[ShotGroup[U]] = []  # at a load or a WAIT, not yet tried in this turn
        self.blocked: list[ShotGroup[U]] = []
        self._meeting: list[ShotGroup[U]] = []  # at a branch, until no group is before them
        self.failed: Shots = 0
        self._stalls: list[Stall] = []
        self._warnings: dict[str, Shots] = {}

    @abstractmethod
    def execute(self, group: ShotGroup[U], instruction: Instruction) -> bool:
        """Runs an instruction of this instrument. Returns False if the group cannot just go on."""

    @abstractmethod
    def pause(self, group: ShotGroup[U]) -> None:
        """Handles a group that has reached a load, a WAIT or the end of its pass."""

    @abstractmethod
    def loaded(self, group: ShotGroup[U], message: Burst) -> None:
        """Makes the group ready after a load from the input queue or from RAM."""

    @abstractmethod
    def triggered(self, group: ShotGroup[U]) -> None:
        """Handles the group's trigger, which arrived at `group.now`."""

    def catch_up(self, group: ShotGroup[U], address: int, until_valid: int = 0) -> bool:
        """Brings a RAM word up to date. Returns False if none of the group can access it yet."""
        return True

    def skip_passes(self, group: ShotGroup[U]) -> None:
        """Lets a group at a REPEAT that will jump do many of the further passes at once."""
        return

    def begin(self, turn: Turn) -> None:
        if turn.segment != self.segment:
            self._end_segment(turn.live)
            self.segment = self.latencies.segment = turn.segment
            self.ram.age()
            self.words.age(turn.live)
            self.triggers = Inbox()  # one that finds the instrument busy is missed

    def run(self, turn: Turn) -> None:
        """Runs as far as the messages allow, then notes in `turn` which shots wait."""
        self.held, self.blocked = self.blocked, []
        while self.ready or self.held or self._meeting:
            while self.ready:
                self._advance(self.ready.pop())
            held, self.held = join(self.batch, self.held), []
            for group in held:
                self._resume(group)
            if self._meeting and not self.ready:
                self._release_earliest()
        self.blocked = join(self.batch, self.blocked)
        turn.waiting |= self.failed
        for group in self.blocked:
            if self.is_parked(group):
                turn.parked |= group.shots
            else:
                turn.waiting |= group.shots

    def is_parked(self, group: ShotGroup[U]) -> bool:
        return group.triggers > self.segment and self._at_trigger(group)

    def report(self, live: Shots) -> InstrumentReport:
        stalls, report = self.stalls(live), self.latencies.report()
        report.stalls = stalls
        report.warnings = [(text, shots.bit_count()) for text, shots in self._warnings.items()]
        if UNREAD_WORDS in self._warnings:  # the host knows in which shots a fault is to blame
            report.unread = self.batch.pack(self._warnings[UNREAD_WORDS])
        return report

    def stalls(self, live: Shots) -> list[Stall]:
        """Ends the last segment, and returns why shots could not go on."""
        self._end_segment(live)
        return self._stalls

    def warn(self, shots: Shots, text: str) -> None:
        if shots:
            self._warnings[text] = self._warnings.get(text, 0) | shots

    def fail(self, group: ShotGroup[U], reason: str) -> bool:
        self.failed |= group.shots
        self._note(group, "fault", f"stops at instruction {group.pc}: {reason}")
        return False

    def write(self, address: int, cell: Cell, time: Column) -> None:
        self.ram.write(address, cell)
        self.latencies.event("write", cell.shots, time, time, Burst(0, 0, address, cell.data, 0))

    def hold(self, group: ShotGroup[U]) -> bool:
        self.pause(group)
        self.held.append(group)
        return False

    def meet(self, group: ShotGroup[U]) -> bool:
        """Lets other groups catch up before a branch. Returns whether the group may go on now.

        Otherwise each branch in a row would double the groups.
        """
        if group.has_met or not (self.ready or self.held or self._meeting):
            group.has_met = False
            return True
        group.steps -= 1  # as it comes to this instruction again
        self._meeting.append(group)
        return False

    def _release_earliest(self) -> None:
        pc = min(group.pc for group in self._meeting)
        self.ready = join(self.batch, [group for group in self._meeting if group.pc == pc])
        self._meeting = [group for group in self._meeting if group.pc != pc]
        for group in self.ready:
            group.has_met = True

    def block(self, group: ShotGroup[U]) -> None:
        group.steps = 0
        self.blocked.append(group)

    def agree(self, group: ShotGroup[U], column: Column) -> int:
        """Returns one value of the column.

        Shots with another leave, and run the instruction later.
        """
        (value, shots), *others = self.batch.partition(group.shots, column)
        if others:
            self.ready.append(group.fork(group.shots ^ shots))
            self.ready[-1].steps -= 1
        return value

    def _advance(self, group: ShotGroup[U]) -> None:
        code, limit = self.program.code, self.program.max_steps
        while True:
            if group.pc >= len(code):
                self.fail(group, "the program ran past its end; end it with GOTO 0")
                return
            group.steps += 1
            if group.steps > limit:
                reason = f"{limit} instructions ran with no wait, so the loop looks endless"
                self.fail(group, f"{reason}; if it is not, raise limits.instructions")
                return
            instruction = code[group.pc]
            if not _STEP[instruction.op](self, group, instruction):
                return
            group.pc += 1

    def _execute(self, group: ShotGroup[U], instruction: Instruction) -> bool:
        return self.execute(group, instruction)

    def _skip(self, group: ShotGroup[U], instruction: Instruction) -> bool:
        return True

    def _wait(self, group: ShotGroup[U], instruction: Instruction) -> bool:
        return self.hold(group)

    def _load_repeat(self, group: ShotGroup[U], instruction: Instruction) -> bool:
        group.repeat = instruction.value
        return True

    def _repeat(self, group: ShotGroup[U], instruction: Instruction) -> bool:
        if again := select(group.repeat != 0, group.shots):
            if again != group.shots:
                done = group.fork(group.shots ^ again)
                done.pc, done.repeat = done.pc + 1, 0
                self.ready.append(done)
            self.skip_passes(group)
            group.repeat -= 1
            group.pc = instruction.address - 1
        else:
            group.repeat = 0
        return True

    def _cmp(self, group: ShotGroup[U], instruction: Instruction) -> bool:
        code = self.program.code
        if group.pc + 1 < len(code) and code[group.pc + 1].op in _CONDITIONAL:
            holds = _COMPARE[instruction.mode](group.register, instruction.value)
            taken = select(holds, group.shots)
            if taken != group.shots:
                if taken:
                    self.ready.append(group.fork(taken))
                    self.ready[-1].pc += 1
                group.pc += 1
        return True

    def _goto(self, group: ShotGroup[U], instruction: Instruction) -> bool:
        if instruction.address == 0:
            self.pause(group)
            return False
        group.pc = instruction.address - 1
        return True

    def _call(self, group: ShotGroup[U], instruction: Instruction) -> bool:
        if len(group.stack) >= self.program.max_depth:
            reason = f"calls nest more than {self.program.max_depth} deep, so the recursion looks"
            return self.fail(group, f"{reason} endless; if it is not, raise limits.call_depth")
        group.stack += ((group.pc, self.agree(group, group.repeat)),)
        group.pc = instruction.address - 1
        return True

    def _return(self, group: ShotGroup[U], instruction: Instruction) -> bool:
        if not group.stack:
            return self.fail(group, "RETURN on an empty stack; reach a subroutine only by CALL")
        group.pc, group.repeat = group.stack[-1]
        group.stack = group.stack[:-1]
        return True

    def _write(self, group: ShotGroup[U], instruction: Instruction) -> bool:
        if instruction.mode not in (RamOperation.INVALIDATE, RamOperation.WRITE):
            return self.execute(group, instruction)
        if not self.catch_up(group, instruction.address):
            return False
        if instruction.mode == RamOperation.WRITE:
            cell = Cell(group.shots, instruction.value, ALL_BITS)
            self.write(instruction.address, cell, group.now)
        else:
            self.ram.invalidate(instruction.address, group.shots, instruction.value)
        return True

    def _load(self, group: ShotGroup[U], instruction: Instruction) -> bool:
        group.register = 0  # about to be overwritten, so it need not keep groups apart
        if instruction.mode == Load.INPUT:
            return self.hold(group)
        self.pause(group)
        mask = instruction.value
        if not (self.meet(group) and self.catch_up(group, instruction.address, mask)):
            return False
        messages = [
            Burst(shots, cell.arrival, instruction.address, cell.data, cell.origin)
            for cell in self.ram.read(instruction.address, group.shots)
            if (shots := select(cell.valid & mask == mask, cell.shots))
        ]
        self._proceed_with(group, messages, mask & 0xFF)
        if group.shots:
            self.block(group)
        return False

    def _proceed_with(self, group: ShotGroup[U], messages: list[Burst], mask: int) -> None:
        """Completes a load for the shots that have a message. They leave the group."""
        # With a time for each shot, every part would cost as much as the whole batch.
        if Spread in map(type, [group.now, *[message.time for message in messages]]):
            messages = coalesce(self.batch, messages)
        for message in messages:
            self._proceed(group.fork(message.shots), message, mask)

    def _proceed(self, part: ShotGroup[U], message: Burst, mask: int) -> None:
        if self.on_load:
            self.on_load(message, mask)
        self.latencies.event("wait", part.shots, part.now, message.time, message)
        part.register = message.data & mask
        part.now = later(part.now, message.time)
        part.pc += 1
        self.loaded(part, message)

    def _at_trigger(self, group: ShotGroup[U]) -> bool:
        return self.program.code[group.pc].op not in _WAIT_FOR_WORDS

    def _resume(self, group: ShotGroup[U]) -> None:
        instruction = self.program.code[group.pc]
        group.steps = 0
        if self._at_trigger(group):
            for burst in [] if self.is_parked(group) else self.triggers.take(group.shots):
                part = group.fork(burst.shots)
                part.now, part.triggers = burst.time, self.segment + 1
                self.triggered(part)
                part.pc += 1
                self.ready.append(part)
        elif instruction.op == Op.LOAD_CMP and instruction.mode == Load.INPUT:
            self._proceed_with(group, self.words.take(group.shots), 0xFF)
        else:
            self.ready.append(group)
            return
        if group.shots:
            self.block(group)

    def _end_segment(self, live: Shots) -> None:
        if self.program.loads_input:
            self.warn(self.words.unread() & live, UNREAD_WORDS)
        parked = []
        for group in self.blocked:
            if self.is_parked(group):
                group.shots &= live
                parked += [group] if group.shots else []
                continue
            instruction = self.program.code[group.pc]
            kind: StallKind
            if self._at_trigger(group):
                kind, what = "trigger", "its trigger"
            elif instruction.op == Op.LOAD_CMP and instruction.mode == Load.INPUT:
                kind, what = "input", "a word in its input queue"
            elif instruction.is_wide:
                kind, what = "input", _awaited(instruction)
            else:
                kind, what = "ram", f"RAM address {instruction.address}"
            self._note(group, kind, f"waits at instruction {group.pc} for {what}")
        self.blocked = parked

    def _note(self, group: ShotGroup[U], kind: StallKind, reason: str) -> None:
        self.latencies.event("stall", group.shots, group.now, group.now)
        address = self.program.code[group.pc].address if kind == "ram" else None
        shots = self.batch.pack(group.shots)
        self._stalls.append(
            Stall(kind=kind, reason=reason, segment=self.segment, address=address, shots=shots)
        )


_CONTROL = {
    Op.WAIT: Interpreter._wait,
    Op.LOAD_REPEAT: Interpreter._load_repeat,
    Op.REPEAT: Interpreter._repeat,
    Op.CMP: Interpreter._cmp,
    Op.GOTO: Interpreter._goto,
    Op.CALL: Interpreter._call,
    Op.RETURN: Interpreter._return,
    Op.LOAD_CMP: Interpreter._load,
    Op.RAM: Interpreter._write,
    Op.PREFETCH: Interpreter._skip,
    Op.NOP: Interpreter._skip,
}
_STEP = [_CONTROL.get(op, Interpreter._execute) for op in Op]
