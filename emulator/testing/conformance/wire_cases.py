"""Tests what every role shares: framing, the handshake, loading and turn-taking."""

import json
import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib.resources import files
from typing import Any

import msgpack

from emulator.runtime.peers.channel import PeerError
from emulator.runtime.peers.session import ROLES
from emulator.testing.conformance.bench import (
    END,
    WAIT,
    Bench,
    Case,
    Mismatch,
    NotApplicable,
    compare,
)
from protocol.wire.frames import MAX_FRAME_BYTES, Body

RING = ROLES[:3]
PROGRAMMED = ROLES[:2]
CASES: list[Case] = []
Test = Callable[[Bench], None]


def case(rule: str, title: str, roles: tuple[str, ...] = ROLES) -> Callable[[Test], Test]:
    def register(test: Test) -> Test:
        CASES.append(Case(rule, title, roles, test))
        return test

    return register


def _work(bench: Bench) -> Body:
    frames, kind = bench.request()
    bench.send(*frames)
    return bench.answer(kind)


@case("H1", "hello is answered with the peer's role")
def _hello(bench: Bench) -> None:
    bench.greet()


@case("H1", "a second hello begins afresh")
def _hello_again(bench: Bench) -> None:
    bench.load()
    bench.channel.greet(bench.role, bench.token)
    bench.load()
    _work(bench)


def _refuses(frame: Callable[[Bench], Body], bench: Bench) -> None:
    bench.send(frame(bench))
    bench.expect_refusal()


case("H2", "another version is refused")(partial(_refuses, lambda b: b.hello() | {"v": 2}))
case("H3", "another role is refused")(partial(_refuses, lambda b: b.hello(role="toaster")))
case("H4", "a load before hello is refused")(partial(_refuses, Bench.loading))


case("H2", "version 0 is refused")(partial(_refuses, lambda b: b.hello() | {"v": 0}))
case("H4", "work before hello is refused")(partial(_refuses, lambda b: b.request()[0][0]))


@case("H3", "another of the four roles is refused")
def _other_role(bench: Bench) -> None:
    _refuses(lambda b: b.hello(role=ROLES[ROLES.index(b.role) - 1]), bench)


@case("H1", "a second hello forgets the load")
def _hello_forgets(bench: Bench) -> None:
    bench.load()
    bench.channel.greet(bench.role, bench.token)
    _refuses(lambda b: b.request()[0][0], bench)


@case("F7", "the next client inherits neither hello nor load")
def _nothing_inherited(bench: Bench) -> None:
    bench.load()
    if bench.address.serial:
        raise NotApplicable("a serial line does not show that a client has left")
    bench.reconnect()
    _refuses(Bench.loading, bench)


def _token(altered: Callable[[str], str | None], bench: Bench) -> None:
    if not bench.token:
        raise NotApplicable("no token is set")
    token = altered(bench.token)
    body = {"role": bench.role, **({} if token is None else {"token": token})}
    _refuses(lambda b: b.control("hello", body), bench)


_TOKENS: dict[str, Callable[[str], str | None]] = {
    "a wrong token": lambda token: token[:-1],
    "a longer token": lambda token: token + "x",
    "a token with another last character": lambda token: token[:-1] + "xy"[token[-1] == "x"],
    "a hello with no token": lambda _: None,
}
for _title, _altered in _TOKENS.items():
    case("H5", f"{_title} is refused")(partial(_token, _altered))


def _in_pieces(size: int, bench: Bench) -> None:
    def trickle(*frames: Body) -> None:
        raw = b"".join(map(msgpack.packb, frames))
        for at in range(0, len(raw), size):
            bench.channel.send(raw[at : at + size])
            time.sleep(0.0005)

    trickle(bench.hello())
    bench.answer("hello")
    bench.send(bench.loading())
    bench.answer("ready")
    frames, kind = bench.request()
    trickle(*frames)
    bench.answer(kind)


for _size in (1, 7, 61):
    case("F1", f"frames arrive in pieces of {_size} bytes")(partial(_in_pieces, _size))


@case("F1", "two requests arrive in one piece")
def _joined(bench: Bench) -> None:
    bench.send(bench.hello(), bench.loading())
    frames = [bench.channel.poll(bench.seconds) for _ in range(2)]
    compare("the answers", ["hello", "ready"], [getattr(frame, "kind", None) for frame in frames])


@case("F2", "an answer has the request's run and the name that was loaded")
def _envelope(bench: Bench) -> None:
    bench.run, bench.name = 1 << 40, "rack 2 \N{GREEK SMALL LETTER ALPHA}"
    wanted = {"v": 1, "run": bench.run, "from": bench.name}
    bench.expect_keys(bench.load(), wanted)
    bench.expect_keys(_work(bench), wanted)


@case("F3", "unknown keys are ignored")
def _unknown_keys(bench: Bench) -> None:
    extra = {"later": [1.5, None, {"a": b"b"}, -70_000, True]}
    bench.send(bench.hello(**extra) | extra)
    bench.answer("hello")
    bench.send(bench.loading((), **extra) | extra)
    bench.answer("ready")
    frames, kind = bench.request()
    bench.send(*(extra | frame for frame in frames))
    bench.answer(kind)


@case("F3", "keys come in any order, and values in any width")
def _wide(bench: Bench) -> None:
    rest = {key: value for key, value in bench.hello().items() if key not in ("v", "run")}
    pairs = b"".join(msgpack.packb(part) for pair in reversed(rest.items()) for part in pair)
    wide = b"\xd9\x01v\xcf" + (1).to_bytes(8) + b"\xda\x00\x03run\xd2" + bench.run.to_bytes(4)
    bench.channel.send(b"\xdf" + (5).to_bytes(4) + pairs + wide)
    bench.answer("hello")


def _widest(value: Any, signed: bool) -> bytes:
    """Encodes a value as msgpack, with every length in four bytes and every integer in eight."""
    if isinstance(value, bool) or value is None:
        return bytes(msgpack.packb(value))
    if isinstance(value, int):
        return (b"\xd3" if signed else b"\xcf") + value.to_bytes(8)
    if isinstance(value, str | bytes):
        code, raw = (b"\xdb", value.encode()) if isinstance(value, str) else (b"\xc6", value)
        return code + len(raw).to_bytes(4) + raw
    code, parts = b"\xdd", value
    if isinstance(value, dict):
        code, parts = b"\xdf", [part for pair in value.items() for part in pair]
    return code + len(value).to_bytes(4) + b"".join(_widest(part, signed) for part in parts)


@case("F3", "every value of a load and of work may take its widest form")
def _all_wide(bench: Bench) -> None:
    bench.load()
    expected = _work(bench)
    for signed in (False, True):
        bench.channel.send(_widest(bench.loading(), signed))
        bench.answer("ready")
        bench.place["turn"] = 0
        frames, kind = bench.request()
        bench.channel.send(b"".join(_widest(frame, signed) for frame in frames))
        compare("its answer", expected, bench.answer(kind))


def _invalid(raw: bytes, bench: Bench) -> None:
    bench.load()
    bench.channel.send(raw)
    bench.expect_refusal()


def _vectors() -> Iterator[Body]:
    yield from json.loads(files("protocol").joinpath("vectors.json").read_text())["invalid_frames"]


for _vector in _vectors():
    if _vector["rule"] != "F5":  # a peer may wait for the bytes that a length announces
        _rule, _roles = ("M1", RING) if _vector["rule"] == "M1" else ("F4", ROLES)
        _test = partial(_invalid, bytes.fromhex(_vector["hex"]))
        case(_rule, f"{_vector['name']} is refused", _roles)(_test)


@case("H2", "a later frame of another version is refused")
def _later_version(bench: Bench) -> None:
    bench.load()
    _refuses(lambda b: b.request()[0][0] | {"v": 2}, bench)


@case("F4", "the work of another role is refused")
def _foreign_work(bench: Bench) -> None:
    kind = "finish" if bench.role == "engine" else "decode"
    body = {"cycles": 8, "word": 0, "first": 0, "count": 1, "live": True}
    _invalid(msgpack.packb(bench.control(kind, body)), bench)


@case("F4", "an unknown type is refused")
def _unknown_type(bench: Bench) -> None:
    _invalid(msgpack.packb(bench.control("reboot", {})), bench)


def _flood(start: bytes, filler: bytes, bench: Bench) -> None:
    if bench.address.serial:
        raise NotApplicable("a serial line is too slow to flood")
    bench.load()
    try:
        bench.channel.send(b"\x81\xa4body" + start)
        for _ in range(MAX_FRAME_BYTES // len(filler) + 1):
            if bench.channel.poll(0.001):
                break
            bench.channel.send(filler)
        else:
            if not bench.channel.poll(bench.seconds):
                raise Mismatch(f"it must refuse a frame of over {MAX_FRAME_BYTES} bytes, and waits")
    except PeerError as error:
        if error.rule:  # it may hang up at once, but must not hang
            raise
    _next_client(bench)


def _next_client(bench: Bench) -> None:
    bench.reconnect()
    bench.load()
    _work(bench)


case("F5", "a length of 4 GB is refused")(partial(_flood, b"\xc6\xff\xff\xff\xff", bytes(1 << 20)))
case("F5", "endless nesting is refused")(partial(_flood, b"", b"\x91" * (1 << 20)))


@case("F6", "it says nothing unasked")
def _quiet(bench: Bench) -> None:
    bench.expect_quiet()
    bench.load()
    _work(bench)
    bench.expect_quiet()


@case("F7", "it outlives a client that leaves in the middle of a frame")
def _half_frame(bench: Bench) -> None:
    bench.greet()
    bench.channel.send(msgpack.packb(bench.loading())[:40])
    _next_client(bench)


@case("F7", "it outlives a client that leaves with an answer owed")
def _unread(bench: Bench) -> None:
    bench.load()
    bench.send(*bench.request()[0])
    _next_client(bench)


@case("L1", "load is answered with ready")
def _load(bench: Bench) -> None:
    bench.load()


@case("L2", "a load forgets the batches of the run before", PROGRAMMED)
def _reload(bench: Bench) -> None:
    for _ in range(2):
        bench.load([WAIT, WAIT, END])
        before = bench.turn()
        bench.run += 1
    bench.load()
    bench.expect_keys(bench.turn(), {"waiting": False, "parked": False})
    bench.load([WAIT, WAIT, END])
    bench.expect_keys(bench.turn(), {key: before[key] for key in ("waiting", "parked")})


@case("L3", "work before a load is refused")
def _unloaded(bench: Bench) -> None:
    bench.greet()
    _refuses(lambda b: b.request()[0][0], bench)


@case("L4", "a load that lacks its settings is refused")
def _no_settings(bench: Bench) -> None:
    bench.greet()
    _refuses(lambda b: b.control("load", {}), bench)


def _lacking(key: str, bench: Bench) -> None:
    bench.greet()
    frame = bench.loading()
    del frame["body"][key]
    _refuses(lambda _: frame, bench)


_LIMITS = ("max_instructions", "max_call_depth")
for _role, _keys in {
    "processor": ("store", "engine", "forward", "sources", *_LIMITS),
    "sequencer": ("branch", "dac", *_LIMITS),
    "receiver": ("inputs", "latency"),
}.items():
    for _key in _keys:
        case("L4", f"a load without {_key} is refused", (_role,))(partial(_lacking, _key))


def _bad_program(damage: Callable[[bytes], bytes], bench: Bench) -> None:
    bench.greet()
    frame = bench.loading([WAIT, END])
    frame["body"]["program"] = damage(frame["body"]["program"])
    _refuses(lambda _: frame, bench)


for _title, _damage in {
    "a truncated program": lambda raw: raw[:30],
    "a program that lacks its last byte": lambda raw: raw[:-1],
    "a program with the other role's tag": lambda raw: (b"APS2", b"TDM1")[raw[0] == 65] + raw[4:],
    "a program with a wrong tag": lambda raw: b"APS1" + raw[4:],
    "an unknown opcode": lambda raw: raw[:22] + (0xF << 60).to_bytes(8, "little") + raw[30:],
    "a jump out of range": lambda raw: raw[:30] + (6 << 60 | 2).to_bytes(8, "little") + raw[38:],
}.items():
    case("L4", f"{_title} is refused", PROGRAMMED)(partial(_bad_program, _damage))


@case("T1", "an answer echoes the batch, turn, segment and live shots", RING)
def _echo(bench: Bench) -> None:
    bench.load()
    bench.place["first"] = (1 << 40) + 5
    for segment in (0, 0, 1):
        bench.place["segment"] = segment
        wanted = dict(bench.place)
        bench.expect_keys(bench.turn(), wanted)


@case("T2", "it answers only once every source has sent its turn", ROLES[:1])
def _waits_for_all(bench: Bench) -> None:
    bench.load()
    first, second = bench.turns(clock=9)
    bench.send(first)
    bench.expect_quiet()
    bench.send(second | {"clock": 5})
    bench.expect_keys(bench.answer("turn"), {"clock": 5})


@case("T2", "each of many empty turns has one answer", RING)
def _empty_turns(bench: Bench) -> None:
    bench.load()
    compare("the turns answered", [*range(50)], [bench.turn()["turn"] for _ in range(50)])


@case("T3", "clock is passed on", ("processor", "receiver"))
def _clock(bench: Bench) -> None:
    bench.load()
    frames = bench.turns(clock=1 << 45)
    frames[-1]["clock"] -= 9
    bench.send(*frames)
    bench.expect_keys(bench.answer("turn"), {"clock": (1 << 45) - 9})


@case("T3", "wake, waiting and parked are passed on", RING)
def _gathered(bench: Bench) -> None:
    bench.load()
    frames, keys = bench.turns(), {"wake": 1234, "waiting": True, "parked": True}
    frames[-1] |= keys
    bench.send(*frames)
    bench.expect_keys(bench.answer("turn"), keys)


@case("T5", "finish is answered with a report, and frees the batch", RING)
def _finish(bench: Bench) -> None:
    bench.load()
    for first in range(40):
        bench.place |= {"first": first, "turn": 0}
        bench.turn()
        bench.expect_keys({"stalls": []} | bench.finish(), {"first": first, "stalls": []})
