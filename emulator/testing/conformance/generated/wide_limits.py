"""Scripts for the edges of the wide words: exact times, absent requests and large tables."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from emulator.testing.conformance.bench import END, WAIT, Sent, skip_unless_wide
from emulator.testing.conformance.generated.limits import Builder, Limit, Workshop
from emulator.testing.conformance.generated.script import Script, Share, ShotHistory
from emulator.testing.conformance.processor_cases import engine, given, route, store
from emulator.testing.conformance.program_cases import READ, goto, passes
from protocol.isa.instructions import ALL_VERDICTS, Compare, Function, Instruction, Op
from protocol.wire.frames import Body
from protocol.wire.message import INPUT, REQUEST, RESULTS, WORD_BITS

WIDE_LIMITS: list[Limit] = []
AWAIT = Instruction(Op.CUSTOM, Function.AWAIT_VERDICT)
ASK_LAST = Instruction(Op.CUSTOM, Function.ASK_LAST, value=ALL_VERDICTS)
_LAST_INDEX = 0xFFFF  # of a word of results, or of a wait


def _wide_limit(rule: str, title: str) -> Callable[[Builder], None]:
    def register(build: Builder) -> None:
        def build_if_wide(shop: Workshop) -> list[Script]:
            skip_unless_wide(shop.declared)
            return build(shop)

        WIDE_LIMITS.append(Limit(rule, title, ("processor",), build_if_wide))

    return register


def take(index: int) -> Instruction:
    return Instruction.wide(Function.TAKE_RESULTS, index)


def close(table: int) -> Instruction:
    return Instruction.wide(Function.CLOSE_ROUND, table)


def order(wait: int) -> Instruction:
    return Instruction.wide(Function.ORDER_PASS, wait)


def round_table(results: int, detectors: Sequence[Sequence[int]] = ()) -> Body:
    empty = {"observables": [], "expected": b"", "by_verdict": []}
    return {"results": results, "detectors": [list(offsets) for offsets in detectors], **empty}


def history(*turns: Sequence[Sent]) -> ShotHistory:
    """Returns a history of one segment. Answers come from the decoder, the rest from a receiver."""

    def share(turn: Sequence[Sent], are_answers: bool) -> Share:
        return Share(
            tuple(message for message in turn if (message.address >= REQUEST) == are_answers)
        )

    return (tuple((share(turn, False), share(turn, True)) for turn in turns),)


def circuit_script(
    shop: Workshop, code: Sequence[Instruction], shot: ShotHistory, **tables: Any
) -> Script:
    usual = {"rounds": [round_table(1)], "look_back": 1, "observables": 1, "longest_waits": [1000]}
    return shop.script([*code, END], shot, sources=["X6A", "decoder"], circuit=usual | tables)


@_wide_limit("W2", "the index of results takes all 16 bits, and other bits are ignored")
def _far_results(shop: Workshop) -> list[Script]:
    indices = [0, *(1 << bit for bit in range(16)), _LAST_INDEX]
    words = [Sent(n, RESULTS + index, 1 << n, n) for n, index in enumerate(indices)]
    code = [WAIT, *(take(index)._replace(value=0xFFFF) for index in reversed(indices))]
    for index in indices:
        offsets = range(WORD_BITS * index, WORD_BITS * index + len(indices))
        code += [Instruction.wide(Function.SEND_RESULT, offset) for offset in offsets]
    script = circuit_script(shop, code, history(words))
    return [replace(script, words=tuple(map(_with_unused_bits, script.words)))]


def _with_unused_bits(word: int) -> int:
    """Sets bits 59-40 of a function, which a peer must ignore."""
    return word | 0xF_FFFF << 40 if word >> 60 == Op.CUSTOM else word


@_wide_limit("W4", "hundreds of rounds, each with its table, look back to the first")
def _many_tables(shop: Workshop) -> list[Script]:
    count, draw = 3000 if shop.is_large else 300, shop.draw
    tables = [
        round_table(WORD_BITS, [[-WORD_BITS * n], [draw.randrange(-WORD_BITS * n, WORD_BITS)]])
        for n in range(count)
    ]
    code = [WAIT, *(instruction for n in range(count) for instruction in (take(0), close(n)))]
    words = [Sent(9 * n, RESULTS, draw.getrandbits(32) | (n == 0), n) for n in range(count)]
    return [circuit_script(shop, code, history(words), rounds=tables, look_back=WORD_BITS * count)]


@_wide_limit("W4", "the counts of rounds and of detectors do not wrap")
def _large_counts(shop: Workshop) -> list[Script]:
    detectors = [[shop.draw.randrange(32)] for _ in range(66_000 if shop.is_large else 8300)]
    results = history([Sent(5, RESULTS, shop.draw.getrandbits(32), 5)])
    scripts = [
        circuit_script(
            shop, [WAIT, take(0), close(0)], results, rounds=[round_table(32, detectors)]
        )
    ]
    loop = [WAIT, passes(33_000 if shop.is_large else 600), close(0), close(0)]
    return [*scripts, circuit_script(shop, [*loop, goto(2, Op.REPEAT)], history([]))]


@_wide_limit("W4", "a circuit leaves the paper's functions as they were")
def _beside_plain_functions(shop: Workshop) -> list[Script]:
    code = [WAIT, route(4, 0), READ, store(7), *given(Function.SET_MASK, 1), close(0)]
    code += [engine(Function.MAJORITY, 7, 8), engine(Function.STREAM_FINISH)]
    return [circuit_script(shop, code, history([Sent(30, INPUT, 0x808, 10)]))]


@_wide_limit("W6", "an answer is whole before it counts, and the oldest copy is the one")
def _answers(shop: Workshop) -> list[Script]:
    def answer(time: int, index: int) -> Sent:
        """Returns an answer whose lowest bit is its time's, so that two copies differ in L0."""
        return Sent(time, REQUEST + index, shop.draw.getrandbits(32) & ~1 | time % 2, 3)

    code = [WAIT, ASK_LAST, AWAIT]
    apart = history([], [answer(500, 1)], [answer(401, 0), answer(600, 0)], [answer(300, 2)])
    twice = history([], [answer(401, 0), answer(600, 0)])
    counts = 0, 1, WORD_BITS
    return [
        circuit_script(shop, code, apart, observables=70),
        *(circuit_script(shop, code, twice, observables=count) for count in counts),
    ]


@_wide_limit("W6", "with no request open, nothing is awaited and the order is 0")
def _no_request(shop: Workshop) -> list[Script]:
    idle = [AWAIT, order(0)]
    code = [WAIT, *idle, ASK_LAST, AWAIT, *idle, ASK_LAST, AWAIT, *idle]
    shot = history([], [Sent(400, REQUEST, 1, 3)], [Sent(900, REQUEST, 0, 4)])
    return [circuit_script(shop, code, shot)]


@_wide_limit("W7", "an answer is in time, late or too late to the tick")
def _exact_orders(shop: Workshop) -> list[Script]:
    longest, scripts = 50, []
    # Each start is listed by the time that it reaches. Before a WAIT, time below 0 counts as 0.
    starts = {0: [], 700: [WAIT, take(0)]}
    for now, start in starts.items():
        code = [*start, close(0), ASK_LAST, order(0)]
        code += shop.branch(len(code), 1, Compare.EQUAL)
        for left in (-1 if now else 0, 0, 1, longest, longest + 1):
            shot = history([Sent(now, RESULTS, 0, 0)], [Sent(now + left, REQUEST, 1, 0)])
            scripts.append(circuit_script(shop, code, shot, longest_waits=[longest]))
    return scripts


@_wide_limit("W7", "each of 65,536 waits has its own longest time")
def _many_waits(shop: Workshop) -> list[Script]:
    waits = [*(1 << bit for bit in range(16)), _LAST_INDEX]
    longest = [0] * (_LAST_INDEX + 1)
    for wait in waits:
        longest[wait] = 100
    code = [WAIT, ASK_LAST, *(order(wait)._replace(value=0xFFFF) for wait in waits), order(3)]
    return [
        circuit_script(shop, code, history([], [Sent(100, REQUEST, 1, 0)]), longest_waits=longest)
    ]
