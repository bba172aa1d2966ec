"""Tests what the processor alone does: triggers, routing, its engines and their delays."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from emulator.testing.conformance import decoding
from emulator.testing.conformance.bench import (
    END,
    ENGINE,
    FORWARD,
    STORE,
    WAIT,
    Bench,
    Sent,
    compare,
    compare_messages,
    said,
    skip_unless_wide,
)
from emulator.testing.conformance.program_cases import READ, fetch, goto, passes, write
from emulator.testing.conformance.wire_cases import case as any_case
from protocol.isa.instructions import Function, Instruction, Op, RamOperation
from protocol.wire.message import INPUT, TRIGGER

case = partial(any_case, roles=("processor",))
_OUT = 0x123  # its bytes differ, so a swapped order shows


def engine(function: Function, source: int = 0, target: int = 0) -> Instruction:
    return Instruction(Op.CUSTOM, function, target, source)


def given(function: Function, word: int, target: int = 0) -> list[Instruction]:
    return [write(900, word), engine(function, 900, target)]


def route(line: int, bit: int) -> Instruction:
    return Instruction(Op.RAM, RamOperation.ROUTE, value=1 << bit, select=1 << line - 1)


def store(address: int) -> Instruction:
    return Instruction(Op.RAM, RamOperation.STORE, address)


def reading(time: int, levels: dict[int, int]) -> Sent:
    word = sum((0x100 | level) << line - 1 for line, level in levels.items())
    return Sent(time, INPUT, word, time - 100)


def run(
    bench: Bench, code: Sequence[Instruction], words: Sequence[Sent] = (), **settings: Any
) -> list[Sent]:
    """Runs a program with one word a turn, and returns all its broadcasts but the trigger."""
    bench.load([WAIT, *code, END] if code else [], **settings)
    answers = [bench.turn(), *(bench.turn([word]) for word in words)]
    return [message for answer in answers for message in said(answer) if message.address != TRIGGER]


def _show(address: int, bits: int) -> list[Instruction]:
    """Broadcasts each bit of a word, as its majority under a mask of that bit alone."""
    vote = engine(Function.MAJORITY, address, _OUT)
    return [step for n in range(bits) for step in (*given(Function.SET_MASK, 1 << n), vote)]


def _bits(word: int, bits: int) -> list[tuple[int, int]]:
    return [(_OUT, word >> n & 1) for n in range(bits)]


@case("M1", "a message is a big-endian address, then big-endian data")
def _bytes(bench: Bench) -> None:
    code = [*given(Function.SET_MASK, 1), *given(Function.MAJORITY, 1, _OUT)]
    compare_messages([(_OUT, 1)], run(bench, code))


@case("P1", "each segment opens with one trigger")
def _trigger(bench: Bench) -> None:
    bench.load()
    for segment in range(3):
        bench.place["segment"] = segment
        compare("its messages", [Sent(0, TRIGGER, segment)], said(bench.turn()))
        compare_messages([], said(bench.turn()))


@case("P2", "without a program it forwards each word's low byte")
def _forward(bench: Bench) -> None:
    words = [reading(1000, {1: 1, 2: 0}), reading(2000, {7: 1, 3: 1})]
    compare_messages([(INPUT, 1), (INPUT, 0x44)], run(bench, [], words))


@case("P2", "a message that is no input word is ignored")
def _other_address(bench: Bench) -> None:
    compare_messages([], run(bench, [], [Sent(1000, 5, 0x101), Sent(2000, INPUT + 1, 0x101)]))


@case("P3", "shares with one origin make one word, when the last is in")
def _merge(bench: Bench) -> None:
    run(bench, [])
    late = reading(1000, {4: 1})._replace(time=1500)
    got = said(bench.turn([reading(1000, {1: 1})], [late]))
    compare("its messages", [Sent(1500 + FORWARD, INPUT, 9, 900)], got)


@case("P3", "shares with different origins are words of their own, oldest first")
def _apart(bench: Bench) -> None:
    run(bench, [])
    got = said(bench.turn([reading(2000, {1: 1})], [reading(1000, {3: 1}), reading(3000, {4: 1})]))
    compare_messages([(INPUT, 4), (INPUT, 1), (INPUT, 8)], got)


@case("P4", "a word that is loaded and not stored is forwarded")
def _unstored(bench: Bench) -> None:
    words = [reading(1000 * n, {n: 1}) for n in (1, 2, 3)]
    compare_messages([(INPUT, 1), (INPUT, 4)], run(bench, [READ, READ, store(5), READ], words))


@case("P4", "a word that is never loaded is not forwarded")
def _unloaded(bench: Bench) -> None:
    compare_messages([], run(bench, [write(0, 0)], [reading(1000, {1: 1})]))


@case("P5", "each of the seven inputs follows its route")
def _routes(bench: Bench) -> None:
    places = dict(zip(range(1, 8), (15, 0, 9, 3, 4, 12, 7), strict=True))
    for line, place in places.items():
        code = [*(route(*pair) for pair in places.items()), READ, store(5), *_show(5, 16)]
        word = reading(1000, {other: int(other == line) for other in places})
        compare_messages(_bits(1 << place, 16), run(bench, code, [word]))


@case("P5", "a store leaves alone the bits of inputs that were not measured")
def _partial_store(bench: Bench) -> None:
    code = [write(5, 0b111), route(1, 0), route(2, 1), READ, store(5), *_show(5, 3)]
    compare_messages(_bits(0b101, 3), run(bench, code, [reading(1000, {2: 0})]))


@case("P5", "a store validates only the bits that it writes")
def _store_validates(bench: Bench) -> None:
    vote = engine(Function.MAJORITY, 5, _OUT)
    code = [route(1, 0), route(2, 1), READ, store(5), fetch(5, 2), vote, fetch(5, 1), vote]
    compare_messages([(_OUT, 0)], run(bench, code, [reading(1000, {2: 0})]))


@case("P5", "a route lasts until that input has another")
def _reroute(bench: Bench) -> None:
    code = [route(1, 0), route(2, 1), READ, store(6), route(1, 2), READ, store(5), *_show(5, 3)]
    words = [reading(time, {1: 1, 2: 1}) for time in (1000, 2000)]
    compare_messages(_bits(0b110, 3), run(bench, code, words))


def _votes(rule: str, title: str, mask: int, votes: dict[int, int], frame: int = 0) -> None:
    code = [*given(Function.SET_MASK, mask), *(given(Function.SET_FRAME, frame) if frame else [])]
    code += [step for word in votes for step in given(Function.MAJORITY, word, _OUT)]
    wanted = [(_OUT, vote) for vote in votes.values()]
    case(rule, title)(lambda bench: compare_messages(wanted, run(bench, code)))


_votes("P6", "the majority of three bits", 7, dict(enumerate([0, 0, 0, 1, 0, 1, 1, 1])))
_votes("P6", "a tie votes 0", 0xF, {0b0011: 0, 0b1010: 0, 0b1011: 1})
_votes("P6", "bits outside the mask do not vote", 0x8000_0101, {0x7FFF_FEFF: 0, 0x8000_0001: 1})
_votes("P6", "all 32 bits vote", 0xFFFF_FFFF, {0xFFFF_8000: 1, 0xFFFF_0000: 0, 0x0001_FFFF: 1})
_votes("P6", "an empty mask votes 0", 0, {0xFFFF_FFFF: 0})
_votes("P7", "the frame inverts bits before the vote", 7, {0: 1, 6: 0, 7: 0, 3: 1}, frame=6)


@case("P6", "an engine's result is stored as well as broadcast")
def _stored_result(bench: Bench) -> None:
    code = [*given(Function.SET_MASK, 1), *given(Function.MAJORITY, 1, 7), fetch(7, 0xFFFF_FFFF)]
    compare_messages([(7, 1), *_bits(1, 2)], run(bench, [*code, *_show(7, 2)]))


def _table(cycles: int, bench: Bench) -> None:
    bench.needs(key="tables")
    table, code = decoding.table(cycles), given(Function.SET_CYCLES, (1 << cycles) - 1)
    for word in range(len(table)):
        if word % 1024 == 1023:
            code += [READ, store(1)]
        code += given(Function.DECODE, word, _OUT)
    words = [reading(1000, {1: 0})] * (len(table) // 1024)
    got = run(bench, code, words, tables=[decoding.table(1 + (cycles == 1)), table])
    compare_messages([(_OUT, entry) for entry in table], got)


for _cycles in range(1, 9):
    case("P8", f"all {4**_cycles:,} entries of a table")(partial(_table, _cycles))


@case("P8", "the count of ones picks the table, and higher bits are ignored")
def _pick(bench: Bench) -> None:
    bench.needs(key="tables")
    tables = [bytes([1] * 4), bytes(range(16)), bytes([3] * 64)]
    code = [*given(Function.SET_CYCLES, 0x8000_0100), *given(Function.DECODE, 0xF6, _OUT)]
    compare_messages([(_OUT, 6)], run(bench, code, tables=tables))


@case("P8", "a count with no table is a fault")
def _no_table(bench: Bench) -> None:
    bench.needs(key="tables")
    code = [*given(Function.SET_CYCLES, 7), *given(Function.DECODE, 0, _OUT)]
    compare_messages([], run(bench, code, tables=[bytes(4)]))
    compare("the stalls", ["fault"], [s.get("kind") for s in bench.finish().get("stalls", [])])


def _timed(title: str, code: list[Instruction], arrivals: list[int], wanted: list[int]) -> None:
    def test(bench: Bench) -> None:
        got = run(bench, code, [reading(time, {1: 1}) for time in arrivals], tables=[bytes(4)])
        compare("the times of its messages", wanted, [message.time for message in got])

    case("P9", title)(test)


_VOTE = engine(Function.MAJORITY, 5, _OUT)
_timed("forwarding takes forward", [], [1000, 1 << 40], [1000 + FORWARD, (1 << 40) + FORWARD])
_timed("a vote takes engine", [_VOTE, _VOTE], [], [ENGINE, 2 * ENGINE])
_timed("a store takes store", [READ, store(5), _VOTE], [1000], [1000 + STORE + ENGINE])
_timed("settings take no time", [*given(Function.SET_MASK, 1), route(1, 0), _VOTE], [], [ENGINE])
_timed("a word waits while it is busy", [_VOTE, READ], [200], [ENGINE, ENGINE + FORWARD])
_DECODE = [*given(Function.SET_CYCLES, 1), engine(Function.DECODE, 5, _OUT)]
_timed("decoding takes engine", _DECODE, [], [ENGINE])


@case("T8", "a broadcast carries the origin of the last word loaded, and is no earlier")
def _origin(bench: Bench) -> None:
    got = run(bench, [_VOTE, READ, store(5), _VOTE], [reading(5000, {1: 1})])
    compare("the origins", [0, 4900], [message.origin for message in got])
    compare(
        "the times, if earlier than their origins", [], [m.time for m in got if m.time < m.origin]
    )


@case("P10", "messages leave in the order of the program, once each")
def _order(bench: Bench) -> None:
    code = [engine(Function.MAJORITY, 0, address) for address in (9, 3, 9, 1023, 0)]
    got = run(bench, code, [reading(1000, {1: 0})], engine=0)
    compare_messages([(address, 0) for address in (9, 3, 9, 1023, 0)], got)


def _streaming(cycles: int) -> list[Instruction]:
    start, step = [engine(Function.STREAM_START), route(1, 0), route(2, 1)], [READ, store(5)]
    loop = [passes(cycles - 1), *step, engine(Function.STREAM_PUSH, 5), goto(5, Op.REPEAT)]
    return [*start, *loop, *step, engine(Function.STREAM_FINISH, 5, _OUT)]


def _stream(cycles: int, gain: float, bench: Bench) -> None:
    bench.needs(key="stream")
    bench.needs(key="tables")
    syndromes = decoding.syndromes(cycles)
    words = [reading(10_000 * n, {1: s & 1, 2: s >> 1}) for n, s in enumerate(syndromes, 1)]
    got = run(bench, _streaming(cycles), words, stream=decoding.folding_filter(gain))
    compare_messages([(_OUT, decoding.folded(syndromes))], got)
    compare("its time", 10_000 * cycles + STORE + ENGINE, got[0].time)


case("P11", "a stream of 9 cycles")(partial(_stream, 9, 1.0))
case("P11", "a stream of 1,000 cycles, whose weights would underflow")(partial(_stream, 1000, 1e-9))


@case("P11", "function 5 starts the stream again, and each push takes engine")
def _restart(bench: Bench) -> None:
    bench.needs(key="stream")
    bench.needs(key="tables")
    code = [*given(Function.STREAM_PUSH, 1), engine(Function.STREAM_START)]
    code += [*given(Function.STREAM_PUSH, 0xFD), *given(Function.STREAM_FINISH, 2, _OUT)]
    got = run(bench, code, stream=decoding.folding_filter())
    compare("its messages", [Sent(3 * ENGINE, _OUT, decoding.folded([1, 2]))], got)


@case("P11", "of scores that nearly tie, the lowest word wins")
def _tie(bench: Bench) -> None:
    bench.needs(key="stream")
    bench.needs(key="tables")
    stream = decoding.scoring_filter(decoding.NEARLY_TIED)
    compare_messages([(_OUT, 2)], run(bench, given(Function.STREAM_FINISH, 0, _OUT), stream=stream))


def _refuses_beside_a_circuit(function: int, bench: Bench) -> None:
    bench.greet()
    skip_unless_wide(bench.declared)
    tables = {"rounds": [], "look_back": 0, "observables": 1, "longest_waits": []}
    bench.send(bench.loading([WAIT, Instruction(Op.CUSTOM, function), END], circuit=tables))
    bench.expect_refusal()


for _number in (26, 136):
    case("L4", f"function {_number} is refused, even beside wide words")(
        partial(_refuses_beside_a_circuit, _number)
    )
