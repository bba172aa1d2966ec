"""Tests control flow and RAM on a processor or a sequencer, whose marks show its path."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from emulator.testing.checker.history import members, played
from emulator.testing.conformance.bench import END, WAIT, Bench, Sent, compare, said
from emulator.testing.conformance.wire_cases import PROGRAMMED, case
from protocol.isa.instructions import Compare, Function, Instruction, Load, Op, RamOperation
from protocol.wire.frames import Body
from protocol.wire.message import INPUT, RAM_WORDS, TRIGGER

Code = Sequence[Instruction | int]  # a number is a mark
READ, RETURN = Instruction(Op.LOAD_CMP), Instruction(Op.RETURN)


def goto(address: int, op: Op = Op.GOTO) -> Instruction:
    return Instruction(op, address=address)


def cmp(value: int, mode: Compare = Compare.EQUAL) -> Instruction:
    return Instruction(Op.CMP, mode, value=value)


def passes(count: int) -> Instruction:
    return Instruction(Op.LOAD_REPEAT, value=count - 1)


def write(address: int, value: int) -> Instruction:
    return Instruction(Op.RAM, RamOperation.WRITE, address, value)


def invalidate(address: int, bits: int) -> Instruction:
    return Instruction(Op.RAM, RamOperation.INVALIDATE, address, bits)


def fetch(address: int, mask: int) -> Instruction:
    return Instruction(Op.LOAD_CMP, Load.RAM, address, mask)


def load(bench: Bench, code: Code, **settings: Any) -> None:
    """Loads a program. Mark n is a processor's broadcast to n, or a sequencer's n-quad pulse."""

    def mark(n: int) -> Instruction:
        if bench.role == "processor":
            return Instruction(Op.CUSTOM, Function.MAJORITY, address=n)
        return Instruction(Op.WAVEFORM, address=1, value=n - 1, select=1)

    bench.load([mark(entry) if isinstance(entry, int) else entry for entry in code], **settings)


def marks(turn: Body, shot: int = 0) -> list[int]:
    pulses = sorted(event for number, event in played(turn) if number == turn["first"] + shot)
    return [p.quads for p in pulses] + [
        m.address for m in said(turn, shot) if m.address < RAM_WORDS
    ]


def trigger(bench: Bench, segment: int = 0) -> Body:
    bench.place["segment"] = segment
    return bench.turn([Sent(0, TRIGGER, segment)] if bench.role == "sequencer" else [])


def word(bench: Bench, value: int, time: int = 1000) -> Sent:
    return Sent(time, INPUT, value | 0x7F00 * (bench.role == "processor"), time)


def _path(code: Code, words: list[int], wanted: list[int], stall: str, bench: Bench) -> None:
    load(bench, [WAIT, *code], max_instructions=2000)
    answers = [trigger(bench)]
    answers += [bench.turn([word(bench, value, 1000 * n)]) for n, value in enumerate(words, 1)]
    compare("the marks passed", wanted, [mark for answer in answers for mark in marks(answer)])
    bench.expect_keys(answers[-1], {"waiting": bool(stall), "parked": False})
    kinds = [reported.get("kind") for reported in bench.finish().get("stalls", [])]
    compare("the kinds of stall reported", ([stall] if stall else []), kinds)


def path(
    rule: str, title: str, code: Code, wanted: list[int], words: Sequence[int] = (), stall: str = ""
) -> None:
    """Adds a case for a path. The code follows a WAIT, so it starts at address 1."""
    case(rule, title, PROGRAMMED)(partial(_path, code, list(words), wanted, stall))


path("C1", "the trigger starts the program", [1, 2, END], [1, 2])
path("C2", "GOTO jumps", [goto(3), 1, 2, END], [2])
path("C2", "GOTO 0 ends the pass", [1, END, 2], [1])
for _mode, _holds in zip(Compare, ("010", "101", "001", "100"), strict=True):
    _code: Code = [passes(3), READ, cmp(70, _mode), goto(7), 1, goto(8), 2, goto(2, Op.REPEAT), END]
    path("C3", f"CMP {_mode.name}", _code, [1 + int(bit) for bit in _holds], [69, 70, 71])
_code = [write(0, 200), fetch(0, 255), cmp(100, Compare.GREATER), goto(6), 1, 2, END]
path("C3", "the register is unsigned", _code, [2])
path("C3", "CMP governs only a jump that follows at once", [cmp(9), 1, goto(5), 2, 3, END], [1, 3])
_code = [cmp(9), goto(6, Op.CALL), cmp(0), goto(6, Op.CALL), END, cmp(9), RETURN, 1, cmp(0), RETURN]
path("C3", "CALL and RETURN can be conditional", _code, [1])
_code = [goto(4, Op.CALL), 3, END, goto(7, Op.CALL), 2, RETURN, 1, RETURN]
path("C4", "calls nest", _code, [1, 2, 3])
_code = [
    passes(2),
    goto(5, Op.CALL),
    goto(2, Op.REPEAT),
    END,
    passes(3),
    1,
    goto(6, Op.REPEAT),
    RETURN,
]
path("C4", "a call keeps the repeat counter", _code, [1] * 6)
for _count in (1, 300):
    _code = [passes(_count), 1, goto(2, Op.REPEAT), 2, END]
    path("C5", f"a loop of {_count} runs that often", _code, [1] * _count + [2])
path("C6", "a load waits for its word", [1, READ, 2, END], [1], stall="input")
path("C6", "each load takes one word", [READ, 1, READ, 2, END], [1], [0], "input")
_code = [Instruction(Op.NOP), goto(4, Op.PREFETCH), 1, 2, END]
path("C7", "NOP and PREFETCH do nothing", _code, [1, 2])
path("C8", "RETURN on an empty stack is a fault", [RETURN, END], [], stall="fault")
path("C8", "running past the end is a fault", [cmp(0)], [], stall="fault")
path("C8", "an endless loop is a fault", [goto(1)], [], stall="fault")
path("C8", "endless recursion is a fault", [goto(1, Op.CALL)], [], stall="fault")
_code = [write(1023, 5), write(511, 6), write(255, 7), fetch(1023, 255), cmp(5), goto(8), 1, 2, END]
path("R1", "the last word of RAM is its own", _code, [2])
path("R2", "RAM begins invalid", [fetch(40, 1), 1, END], [], stall="ram")
path("R2", "a write validates all 32 bits", [write(40, 0), fetch(40, 0xFFFF_FFFF), 1, END], [1])
_code = [
    write(40, 0),
    invalidate(40, 1 << 31),
    fetch(40, 0x7FFF_FFFF),
    1,
    fetch(40, 1 << 31),
    2,
    END,
]
path("R2", "invalidation is bit by bit", _code, [1], stall="ram")
_code = [write(40, 0), invalidate(40, 2), fetch(40, 3), 1, END]
path("R3", "a load needs every bit of its mask", _code, [], stall="ram")
_code = [write(40, 0x1FF), fetch(40, 0x106), cmp(6), goto(6), 1, 2, END]
path("R3", "a load keeps the masked bits of the low byte", _code, [2])
path("R3", "an empty mask waits for nothing", [fetch(40, 0), 1, END], [1])


def _refuses_to_load(instruction: Instruction, bench: Bench) -> None:
    bench.greet()
    bench.send(bench.loading([WAIT, instruction, END]))
    bench.expect_refusal()


def refused(rule: str, what: str, instruction: Instruction, role: str = "") -> None:
    """Adds a case in which a program with this second instruction of three must be refused."""
    roles = (role,) if role else PROGRAMMED
    case(rule, f"{what} is refused", roles)(partial(_refuses_to_load, instruction))


refused("R1", "an address past the RAM", write(RAM_WORDS, 0))
refused("R1", "a write to address 32,768", write(1 << 15, 0))
refused("R1", "an invalidation past the RAM", invalidate(RAM_WORDS, 0))
refused("R1", "a load from past the RAM", fetch(RAM_WORDS, 0))
refused("R1", "a load from address 32,768", fetch(1 << 15, 0))
refused(
    "R1", "a store past the RAM", Instruction(Op.RAM, RamOperation.STORE, RAM_WORDS), "processor"
)
for _far in (RAM_WORDS, 1 << 15):
    refused(
        "R1", f"a function's input at {_far:,}", Instruction(Op.CUSTOM, value=_far), "processor"
    )
    refused("R1", f"a function's output at {_far:,}", goto(_far, Op.CUSTOM), "processor")
for _op in (Op.GOTO, Op.CALL, Op.REPEAT):
    refused("L4", f"a {_op.name} to just past the end", goto(3, _op))
    refused("L4", f"a {_op.name} with only its highest bit set", goto(1 << 25, _op))
for _number in (2, 4, 6, 7):
    refused("L4", f"RAM operation {_number}", Instruction(Op.RAM, _number))
for _number in (8, 128):
    refused("L4", f"function {_number}", Instruction(Op.CUSTOM, _number), "processor")
for _op in (Op.WAVEFORM, Op.MARKER, Op.MODULATOR):
    refused("L4", f"a {_op.name} on the processor", Instruction(_op), "processor")
for _what, _instruction in {
    "a function on a sequencer": Instruction(Op.CUSTOM),
    "a route on a sequencer": Instruction(Op.RAM, RamOperation.ROUTE),
    "a store on a sequencer": Instruction(Op.RAM, RamOperation.STORE),
    "MODULATOR operation 6": Instruction(Op.MODULATOR, 6),
    "a waveform that ends past the samples": Instruction(Op.WAVEFORM, address=1, value=2),
    "a waveform of 2^20 + 1 quads": Instruction(Op.WAVEFORM, value=1 << 20),
    "a held sample past the last": Instruction(Op.WAVEFORM, address=3, select=1),
    "a waveform at quad 2^23": Instruction(Op.WAVEFORM, address=1 << 23),
}.items():
    refused("L4", _what, _instruction, "sequencer")


@case("C6", "words are loaded in the order of their arrival", PROGRAMMED)
def _in_order(bench: Bench) -> None:
    load(bench, [WAIT, READ, cmp(3), goto(5), 1, READ, cmp(4), goto(9), 2, 3, END])
    trigger(bench)
    compare("the marks passed", [3], marks(bench.turn([word(bench, 3), word(bench, 4, 2000)])))


@case("T6", "a program at its next WAIT is parked until the next segment", PROGRAMMED)
def _parked(bench: Bench) -> None:
    load(bench, [WAIT, 1, WAIT, 2, END])
    for answer in (trigger(bench), bench.turn()):
        bench.expect_keys(answer, {"waiting": False, "parked": True})
    answer = trigger(bench, 1)
    compare("the marks passed", [2], marks(answer))
    bench.expect_keys(answer, {"waiting": False, "parked": False})


@case("R4", "RAM and unread words outlast a trigger", PROGRAMMED)
def _outlast(bench: Bench) -> None:
    load(bench, [WAIT, write(40, 1), WAIT, fetch(40, 1), READ, cmp(9), goto(8), 1, 2, END])
    trigger(bench)
    bench.turn([word(bench, 9)])
    compare("the marks passed", [2], marks(trigger(bench, 1)))


@case("T4", "each batch begins afresh", PROGRAMMED)
def _fresh(bench: Bench) -> None:
    load(bench, [WAIT, READ, cmp(0), goto(5), write(40, 1), fetch(40, 1), 1, END])
    for first, (value, wanted) in enumerate([(1, [1]), (0, [])]):
        bench.place |= {"first": first, "turn": 0}
        trigger(bench)
        compare("the marks passed", wanted, marks(bench.turn([word(bench, value)])))
        bench.finish()


@case("H6", "as many batches as it declares may be open", PROGRAMMED)
def _interleaved(bench: Bench) -> None:
    bench.needs(at_once=2)
    load(bench, [WAIT, READ, cmp(1), goto(5), 1, 2, END])
    firsts = range(min(bench.declared.max_open, 8))
    for first in firsts:
        bench.place |= {"first": first, "turn": 0}
        trigger(bench)
    for first in reversed(firsts):
        bench.place |= {"first": first, "turn": 1}
        compare("the marks", [1, 2][first & 1 :], marks(bench.turn([word(bench, first & 1)])))


@case("M2", "the shots of a batch take their own branches", PROGRAMMED)
def _batch(bench: Bench) -> None:
    bench.needs(shots=11)
    load(bench, [WAIT, READ, cmp(1), goto(5), 1, 2, END])
    bench.place |= {"first": 100, "count": 11}
    trigger(bench)
    values = {0: 1, 3: 0, 9: 1}
    raw = b"".join(word(bench, value).burst()["messages"] for value in values.values())
    times = b"".join((1000 + shot).to_bytes(8, "little") for shot in values)
    answer = bench.turn([{"shots": b"\x09\x02", "time": times, "origin": 0, "messages": raw}])
    wanted = [[1, 2][values.get(shot, 2) :] for shot in range(11)]
    compare("each shot's marks", wanted, [marks(answer, shot) for shot in range(11)])
    waiting = [100 + shot for shot in range(11) if shot not in values]
    compare("the shots waiting", waiting, members(answer, answer["waiting"]))


@case("T9", "a shot that is not live does nothing", PROGRAMMED)
def _not_live(bench: Bench) -> None:
    bench.needs(shots=2)
    load(bench, [WAIT, 1, WAIT, 2, END])
    bench.place["count"] = 2
    trigger(bench)
    bench.place |= {"segment": 1, "live": b"\x02"}
    only_live = Sent(0, TRIGGER, 1).burst() | {"shots": b"\x02"}
    answer = bench.turn([only_live] if bench.role == "sequencer" else [])
    compare("each shot's marks", [[], [2]], [marks(answer, shot) for shot in range(2)])
    compare("the messages of the shot that is not live", [], said(answer, 0))
