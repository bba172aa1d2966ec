"""Scripts that reach the stated limits: deep stacks and queues, long loops and large programs."""

import struct
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from emulator.runtime.peers.channel import Declared
from emulator.testing.conformance.bench import END, WAIT, NotApplicable, Sent, default_settings
from emulator.testing.conformance.generated.script import (
    BatchScript,
    EngineRequest,
    Script,
    Share,
    ShotHistory,
)
from emulator.testing.conformance.generated.values import Draw
from emulator.testing.conformance.processor_cases import engine, store
from emulator.testing.conformance.program_cases import (
    READ,
    RETURN,
    cmp,
    fetch,
    goto,
    invalidate,
    passes,
    write,
)
from emulator.testing.conformance.sequencer_cases import marker, nco, pulse
from protocol.isa.instructions import Compare, Function, Instruction, Modulator, Op
from protocol.wire.message import INPUT, RAM_WORDS, SIGNAL, TRIGGER

QUEUE_DEPTH = 5000  # rule T10
_NOP = Instruction(Op.NOP)
_PROGRAMMED, _RING = ("processor", "sequencer"), ("processor", "sequencer", "receiver")


class Workshop(NamedTuple):
    """Holds what a limit's scripts are built with.

    At a high effort, `is_large` raises the sizes.
    """

    role: str
    draw: Draw
    declared: Declared
    is_large: bool

    def mark(self, number: int = 0) -> Instruction:
        if self.role == "processor":
            return engine(Function.MAJORITY, 0, number % RAM_WORDS)
        return pulse(1 + number)

    def branch(self, at: int, value: int, mode: Compare = Compare.GREATER) -> list[Instruction]:
        """Returns three instructions for address `at` that leave a mark if the comparison fails."""
        return [cmp(value, mode), goto(at + 3), self.mark(value)]

    def message(self, time: int) -> Sent:
        address = SIGNAL if self.role == "receiver" else INPUT
        return Sent(time, address, 0x300 | self.draw.randrange(256), time)

    def history(self, *segments: Iterable[Sequence[Sent]]) -> ShotHistory:
        """Builds a history from segments, each given as the messages of each of its turns."""
        built = []
        for number, turns in enumerate(segments):
            first, *later = turns
            opening = [*([Sent(0, TRIGGER, number)] if self.role == "sequencer" else []), *first]
            built.append(tuple((Share(tuple(messages)),) for messages in (opening, *later)))
        return tuple(built)

    def script(self, code: Sequence[Instruction], *shots: ShotHistory, **settings: Any) -> Script:
        usual = default_settings(self.role)
        if self.role in _PROGRAMMED:
            del usual["program"]
            usual["max_instructions"] = 10**6
        usual |= {"sources": ["X6A"]} if self.role == "processor" else {}
        samples = (struct.pack("<8h", *range(1, 9)),) * 2 if self.role == "sequencer" else ()
        batches = (BatchScript(0, shots or (self.history([[]]),)),)
        return Script(self.role, usual | settings, tuple(i.pack() for i in code), samples, batches)


class Limit(NamedTuple):
    """Describes one limit of the specification, and how to build the scripts that reach it."""

    rule: str
    title: str
    roles: tuple[str, ...]
    build: Callable[[Workshop], list[Script]]


LIMITS: list[Limit] = []
Builder = Callable[[Workshop], list[Script]]


def limit(rule: str, title: str, roles: tuple[str, ...] = _PROGRAMMED) -> Callable[[Builder], None]:
    return lambda build: LIMITS.append(Limit(rule, title, roles, build))


@limit("C5", "a loop of 65,536 passes, whose counter outlasts a call")
def _long_loop(shop: Workshop) -> list[Script]:
    takes_time = store(5) if shop.role == "processor" else marker(0, 1, 0)
    code = [WAIT, passes(1 << 16), goto(8, Op.CALL), takes_time, goto(3, Op.REPEAT)]
    return [shop.script([*code, Instruction(Op.SYNC), shop.mark(), END, passes(2), RETURN])]


@limit("C4", "calls nest exactly as deep as max_call_depth")
def _deep_calls(shop: Workshop) -> list[Script]:
    def nested(depth: int, allowed: int) -> Script:
        code = [WAIT, goto(3, Op.CALL), END]
        for level in range(1, depth):
            code += [goto(len(code) + 3, Op.CALL), shop.mark(level), RETURN]
        return shop.script([*code, RETURN], max_call_depth=allowed)

    return [nested(256, 256), nested(257, 256), nested(10_000 if shop.is_large else 1100, 10_000)]


@limit("C2", "jumps, calls and loops in a program of over 65,536 instructions")
def _large_program(shop: Workshop) -> list[Script]:
    far = (1 << (20 if shop.is_large else 16)) + 8
    code = [WAIT, goto(far - 8), *[_NOP] * (far - 10), goto(far), *[END] * 7]
    code += [passes(2), goto(far + 5, Op.CALL), shop.mark(1), goto(far + 1, Op.REPEAT), END]
    return [shop.script([*code, shop.mark(2), RETURN])]


@limit("C8", "exactly max_instructions may run, and one more is a fault")
def _instruction_limit(shop: Workshop) -> list[Script]:
    body = [_NOP, passes(1), write(3, 1), goto(5, Op.CALL), END, Instruction(Op.SYNC), RETURN]
    return [shop.script(body, max_instructions=allowed) for allowed in (7, 6)]


@limit("C8", "the count of instructions starts afresh after each wait")
def _count_restarts(shop: Workshop) -> list[Script]:
    def looping(waits: list[Instruction], history: ShotHistory) -> Script:
        code = [WAIT, passes(30), *waits, shop.mark(), goto(2, Op.REPEAT), END]
        return shop.script(code, history, max_instructions=24)

    words = [[], *([shop.message(5000 * n)] for n in range(30))]
    scripts = [looping([READ], shop.history(words)), looping([WAIT], shop.history(*[[[]]] * 31))]
    if shop.role == "sequencer":
        broadcasts = [[], *([Sent(5000 * n, 3, 1)] for n in range(1, 31))]
        scripts.append(looping([invalidate(3, 1), fetch(3, 1)], shop.history(broadcasts)))
    return scripts


@limit("R1", "each of the 1,024 words of RAM is its own")
def _all_of_ram(shop: Workshop) -> list[Script]:
    values = [shop.draw.randrange(256) for _ in range(RAM_WORDS)]
    code = [WAIT, *(write(address, value) for address, value in enumerate(values))]
    for address, value in enumerate(values):
        code += [fetch(address, 0xFF), *shop.branch(len(code) + 1, value, Compare.EQUAL)]
    return [shop.script([*code, shop.mark(), END])]


@limit("T10", "5,000 messages wait unread, and are answered in one turn", _RING)
def _deep_queue(shop: Workshop) -> list[Script]:
    words = [shop.message(10 * n) for n in range(QUEUE_DEPTH)]
    if shop.role == "receiver":
        return [shop.script([], shop.history([words]))]
    code = [WAIT, WAIT, passes(QUEUE_DEPTH), READ, *shop.branch(4, 127), goto(3, Op.REPEAT), END]
    scripts = [shop.script(code, shop.history([words[:9], words[9:]], [[]]))]
    if shop.role == "sequencer":
        broadcasts = [word._replace(address=3) for word in words]
        code = [WAIT, passes(QUEUE_DEPTH), fetch(3, 0xFF), *shop.branch(3, 127), invalidate(3, 1)]
        return [*scripts, shop.script([*code, goto(2, Op.REPEAT), END], shop.history([broadcasts]))]
    return [*scripts, shop.script([], shop.history([words]))]


@limit("T10", "5,000 pulses, markers and modulations are queued at once", ("sequencer",))
def _deep_playback(shop: Workshop) -> list[Script]:
    code = [WAIT, passes(QUEUE_DEPTH), nco(Modulator.UPDATE_FRAME, 0x7654321)]
    code += [nco(Modulator.MODULATE, 2), goto(2, Op.REPEAT), passes(QUEUE_DEPTH), pulse(2)]
    return [shop.script([*code, marker(1, 3), goto(6, Op.REPEAT), END])]


@limit("S1", "a library of over 65,536 quads, and a waveform as long", ("sequencer",))
def _large_library(shop: Workshop) -> list[Script]:
    last = (1 << (20 if shop.is_large else 16)) + 2
    code = [WAIT, pulse(2, last - 1, 0), pulse(3, last), pulse((1 << 16) + 1, 1, 0), END]
    samples = tuple(shop.draw.randbytes(8 * (last + 1)) for _ in "IQ")
    return [replace(shop.script(code), channels=samples)]


@limit("T1", "hundreds of segments, of turns and of batches on one load", _RING)
def _many_turns(shop: Workshop) -> list[Script]:
    count = 66_000 if shop.is_large else 300
    code = [WAIT, READ, *shop.branch(2, 127), WAIT, goto(1)] if shop.role != "receiver" else []
    segments = shop.history(*([[shop.message(50)]] for _ in range(count)), [[]])
    shots = (BatchScript(n, (shop.history([[shop.message(50)]]),)) for n in range(300))
    return [shop.script(code, segments), replace(shop.script(code), batches=tuple(shots))]


@limit("H6", "a batch may be as large as it declares", (*_RING, "engine"))
def _large_batch(shop: Workshop) -> list[Script]:
    count = min(shop.declared.max_batch or 1 << 18, 66_000 if shop.is_large else 2100)
    if count == 1:
        raise NotApplicable("its hello declares a max_batch of 1")
    if shop.role == "engine":
        words = tuple(shop.draw.getrandbits(16) for _ in range(count))
        script = shop.script([], (), tables=[shop.draw.randbytes(4**8)])
        return [replace(script, batches=(), requests=(EngineRequest(8, words),))]
    code = [WAIT, READ, *shop.branch(2, 127), WAIT, READ, END] if shop.role != "receiver" else []
    shots = [
        shop.history([[shop.message(n)]], *[[[]]] * shop.draw.randrange(2)) for n in range(count)
    ]
    return [shop.script(code, *shots)]


@limit("H6", "as many batches as it declares take turns", _RING)
def _many_open(shop: Workshop) -> list[Script]:
    count = min(shop.declared.max_open, 300)
    if count == 1:
        raise NotApplicable("its hello declares one open batch")
    code = [WAIT, READ, READ, *shop.branch(3, 127), END] if shop.role != "receiver" else []
    turns = ([[], [shop.message(10)], [shop.message(20)]] for _ in range(2 * count))
    batches = tuple(
        BatchScript(n, (shop.history(shot_turns),)) for n, shot_turns in enumerate(turns)
    )
    return [replace(shop.script(code), batches=batches, at_once=count)]
