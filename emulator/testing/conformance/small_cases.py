"""Tests the two roles that run no program: receiver and engine."""

from functools import partial
from typing import Any

from emulator.testing.conformance import decoding
from emulator.testing.conformance.bench import (
    RECEIVER,
    Bench,
    Mismatch,
    Sent,
    compare,
    compare_messages,
    said,
)
from emulator.testing.conformance.wire_cases import case
from protocol.errors import ProtocolError
from protocol.wire import engine
from protocol.wire.frames import Body
from protocol.wire.message import INPUT, SIGNAL

receiver_case = partial(case, roles=("receiver",))
engine_case = partial(case, roles=("engine",))


def _assigns(inputs: list[int], words: dict[int, int], bench: Bench) -> None:
    bench.load(inputs=inputs)
    got = [
        message for signal in words for message in said(bench.turn([Sent(1000, SIGNAL, signal)]))
    ]
    compare_messages([(INPUT, word) for word in words.values()], got)


for _rule, _title, _inputs, _words in (
    ("M1", "a message is a big-endian address, then big-endian data", [1], {0x100: 0x100}),
    ("X1", "each channel goes to its input", [5, 1, 7], {0x701: 0x5110, 0x706: 0x5141}),
    ("X1", "a channel that was not measured is left out", [3, 4], {0x203: 0x808}),
    ("X1", "all seven channels", [7, 6, 5, 4, 3, 2, 1], {0x7F03: 0x7F60}),
):
    receiver_case(_rule, _title)(partial(_assigns, _inputs, _words))


@receiver_case("X2", "a word follows its signal by latency, and keeps its origin")
def _latency(bench: Bench) -> None:
    bench.load()
    got = said(bench.turn([Sent(1 << 40, SIGNAL, 0x100, 999)]))
    compare("times and origins", [((1 << 40) + RECEIVER, 999)], [(m.time, m.origin) for m in got])


@receiver_case("X3", "each signal gives one word, in order, and other messages none")
def _each(bench: Bench) -> None:
    bench.load()
    messages = [Sent(10, SIGNAL, 0x101), Sent(20, 3, 0x101), Sent(30, SIGNAL, 0x200)]
    compare_messages([(INPUT, 0x101), (INPUT, 0x200)], said(bench.turn(messages)))


@receiver_case("M2", "the shots of a batch have their own signals and times")
def _signals(bench: Bench) -> None:
    bench.needs(shots=9)
    bench.load()
    bench.place["count"] = 9
    raw = b"".join(Sent(0, SIGNAL, signal).burst()["messages"] for signal in (0x101, 0x300))
    times = b"".join(time.to_bytes(8, "little") for time in (500, 700))
    answer = bench.turn([{"shots": b"\x02\x01", "time": times, "origin": 0, "messages": raw}])
    wanted = {1: [Sent(500 + RECEIVER, INPUT, 0x101)], 8: [Sent(700 + RECEIVER, INPUT, 0x300)]}
    compare(
        "the messages", [wanted.get(n, []) for n in range(9)], [said(answer, n) for n in range(9)]
    )


def _ask(bench: Bench, request: Body) -> tuple[list[int], Any]:
    bench.send(bench.control("decode", request))
    body = bench.answer("decoded")["body"]
    try:
        found, _ = engine.unpack_reply(request, body)
    except ProtocolError as error:
        raise Mismatch(
            f"{error}\nreceived bytes: {bench.channel.received[:160].hex(' ', -4)}"
        ) from None
    return [found] if isinstance(found, int) else found.tolist(), body["latency"]


def _ask_all(bench: Bench, cycles: int, words: range) -> bytes:
    size, found = min(bench.declared.max_batch or 1024, 1024), list[int]()
    for start in range(0, len(words), size):
        raw = b"".join(
            w.to_bytes(engine.width(cycles), "little") for w in words[start : start + size]
        )
        request = {"word": words[start]} if size == 1 else {"words": raw}
        found += _ask(bench, {"cycles": cycles, **request})[0]
    return bytes(found)


@engine_case("E1", "a word is answered with a word and a latency")
def _answers(bench: Bench) -> None:
    bench.load()
    _ask_all(bench, 8, range(0, 4**8, 51))


def _entries(cycles: int, bench: Bench) -> None:
    bench.needs(key="tables")
    table = decoding.table(cycles)
    bench.load(tables=[decoding.table(1 + (cycles == 1)), table])
    found = _ask_all(bench, cycles, range(len(table)))
    at = next((n for n, entry in enumerate(table) if entry != found[n]), 0)
    pieces = table[at : at + 16], found[at : at + 16]
    compare(f"the entries from {at} on", list(pieces[0]), list(pieces[1]), pieces)


for _cycles in range(1, 9):
    engine_case("E2", f"all {4**_cycles:,} entries of a table")(partial(_entries, _cycles))


@engine_case("L2", "a load replaces the tables")
def _replaced(bench: Bench) -> None:
    bench.needs(key="tables")
    for entry in (3, 5):
        bench.load(tables=[bytes([entry] * 16)])
        compare("the word", [entry], _ask(bench, {"cycles": 2, "word": 9})[0])


@engine_case("E3", "a word has the same answer and latency whatever came before")
def _repeatable(bench: Bench) -> None:
    bench.load(tables=[decoding.table(8)])
    words = [0x1234, 0, 0xFFFF, 0x0440, 7]
    once, again = (
        [_ask(bench, {"cycles": 8, "word": w}) for w in ws] for ws in (words, words[::-1])
    )
    compare("the words and latencies", once, again[::-1])


@engine_case("E4", "a count with no table is refused")
def _no_table(bench: Bench) -> None:
    bench.needs(key="tables")
    bench.load(tables=[bytes(4)])
    bench.send(bench.control("decode", {"cycles": 3, "word": 0}))
    bench.expect_refusal()


def _refuses_request(request: Body, needs: Body, bench: Bench) -> None:
    bench.needs(**needs)
    stream = decoding.folding_filter() if bench.declared.stream else None
    bench.load(tables=[*map(decoding.table, (1, 3, 8))], stream=stream)
    bench.send(bench.control("decode", request))
    bench.expect_refusal()


_REFUSED: list[tuple[str, Body, Body]] = [
    ("a word too wide for its cycles", {"cycles": 8, "word": 1 << 16}, {}),
    ("a word too wide for 3 cycles", {"cycles": 3, "word": 64}, {}),
    ("a word too wide for 1 cycle", {"cycles": 1, "word": 4}, {}),
    ("a word too wide for the filter's 2 cycles", {"cycles": 2, "word": 16}, {}),
    ("a word of 33 bits", {"cycles": 8, "word": 1 << 32}, {}),
    ("a negative word", {"cycles": 8, "word": -1}, {}),
    ("a request with no word", {"cycles": 8}, {}),
    ("one word of 17 cycles", {"cycles": 17, "word": 0}, {}),
    ("a bin that ends within a shot's number", {"cycles": 8, "words": bytes(3)}, {"shots": 2}),
]
for _title, _request, _needs in _REFUSED:
    engine_case("E4", f"{_title} is refused")(partial(_refuses_request, _request, _needs))


@engine_case("L2", "a load forgets a table and a filter that it does not bring")
def _forgotten(bench: Bench) -> None:
    bench.needs(key="tables")
    stream = decoding.folding_filter() if bench.declared.stream else None
    bench.load(tables=[decoding.table(2)], stream=stream)
    _ask(bench, {"cycles": 2, "word": 0})
    bench.load()
    bench.send(bench.control("decode", {"cycles": 2, "word": 0}))
    bench.expect_refusal()


@engine_case("E5", "a batch is answered as its shots would be alone")
def _batch(bench: Bench) -> None:
    bench.needs(shots=3)
    bench.load(tables=[decoding.table(8)])
    alone = [_ask(bench, {"cycles": 8, "word": word})[0][0] for word in (0x0102, 0, 0xFF00)]
    compare("the words", alone, _ask(bench, {"cycles": 8, "words": b"\2\1\0\0\0\xff"})[0])


def _long(cycles: int, bench: Bench) -> None:
    bench.needs(key="stream")
    bench.load(tables=[], stream=decoding.folding_filter(1e-9))
    syndromes = decoding.syndromes(cycles)
    word = sum(syndrome << 2 * n for n, syndrome in enumerate(syndromes))
    raw = word.to_bytes(engine.width(cycles), "little")
    bench.channel.seconds = bench.seconds * (1 + cycles // 10_000)  # no rule sets a peer's speed
    found, _ = _ask(
        bench, {"cycles": cycles, **({"word": word} if cycles <= 16 else {"words": raw})}
    )
    if not bench.declared.own_decoder:
        compare("the word", [decoding.folded(syndromes)], found)


for _cycles in (9, 16, 17, 1000, 70_000):
    engine_case("E6", f"a history of {_cycles:,} cycles is answered")(partial(_long, _cycles))


@engine_case("E6", "of scores that nearly tie, the lowest word wins")
def _tie(bench: Bench) -> None:
    bench.needs(key="stream")
    bench.needs(key="tables")
    bench.load(tables=[], stream=decoding.scoring_filter(decoding.NEARLY_TIED))
    compare("the word", [2], _ask(bench, {"cycles": 9, "word": 0})[0])
