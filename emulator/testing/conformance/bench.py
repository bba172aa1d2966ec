"""Provides the bench on which a peer is tested, with frames that are built by hand."""

import re
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import msgpack

from emulator.runtime.peers.address import Address
from emulator.runtime.peers.channel import Channel, Declared, PeerError
from emulator.testing.checker.history import members, messages, times
from emulator.testing.time_limit import TimeLimit
from protocol.isa import sequence
from protocol.isa.instructions import Instruction, Op
from protocol.wire.clock import NEVER
from protocol.wire.frames import Body, Control
from protocol.wire.message import Message

WAIT, END = Instruction(Op.WAIT), Instruction(Op.GOTO)
SOURCES = ["X6A", "X6B"]
QUIET_S = 0.1  # for which a peer that owes nothing is watched

# No two delays are alike or the paper's, so that a fixed or swapped one shows.
STORE, ENGINE, FORWARD, BRANCH, DAC, RECEIVER = 301, 907, 53, 710, 190, 127
_LIMITS = {"program": None, "max_instructions": 100_000, "max_call_depth": 16}
_DECODER = {"engine": ENGINE, "tables": [], "stream": None}
_SETTINGS: dict[str, Body] = {
    "processor": {**_LIMITS, **_DECODER, "store": STORE, "forward": FORWARD, "sources": SOURCES},
    "sequencer": {**_LIMITS, "branch": BRANCH, "dac": DAC, "deadline": None},
    "receiver": {"inputs": [1, 2], "latency": RECEIVER},
    "engine": {**_DECODER, "tables": [bytes(4**8)]},
}
# Quad 0 is silent, and quads 1 and 2 hold the samples (1, -1) to (8, -8).
_CHANNELS = tuple(
    b"".join((sign * max(n - 3, 0)).to_bytes(2, "little", signed=True) for n in range(12))
    for sign in (1, -1)
)


class Mismatch(AssertionError):  # noqa: N818
    """The peer did not do what the case requires. `rule` is given if it is not the case's own."""

    def __init__(self, text: str, rule: str = "", is_silence: bool = False) -> None:
        super().__init__(text)
        self.rule, self.is_silence = rule, is_silence


class NotApplicable(Exception):  # noqa: N818
    """The peer has declared that it lacks what the case tests."""


def with_timeout_option(text: str) -> str:
    """Returns an error's text with `--timeout` in place of the rack file's time limits."""
    return re.sub(r"limits\.(peer|decoder)_s", "--timeout", text)


def skip_unless_wide(declared: Declared) -> None:
    if not declared.wide:
        raise NotApplicable("its hello does not declare wide")


def skip_unless_decides(declared: Declared) -> None:
    if not declared.decisions:
        raise NotApplicable("its hello does not declare decisions")


def skip_unless_names_bits(declared: Declared) -> None:
    if not declared.bits:
        raise NotApplicable("its hello does not declare bits")


class Peer(NamedTuple):
    """Describes the peer under test, and the seconds that it has for each answer."""

    role: str
    address: Address
    token: str = ""
    seconds: float = 5


class Sent(NamedTuple):
    """Holds a message of one shot."""

    time: int
    address: int
    data: int
    origin: int = 0

    def burst(self) -> Body:
        raw = Message(self.address, self.data).pack()
        return {"shots": True, "time": self.time, "origin": self.origin, "messages": raw}


@dataclass(frozen=True)
class Case:
    """Describes one test, which gets a connection of its own."""

    rule: str
    title: str
    roles: tuple[str, ...]
    test: Callable[["Bench"], None]

    @property
    def name(self) -> str:
        return f"{self.rule} {self.title}"


def default_settings(role: str) -> Body:
    return dict(_SETTINGS[role])


def plain(turn: Body) -> Body:
    """Normalises a turn: fills in defaults, and uses a boolean or an integer where one suffices."""
    turn = {"wake": NEVER, "waiting": False, "parked": False} | turn
    for key in ("live", "waiting", "parked"):
        if (count := len(members(turn, turn[key]))) in (0, turn["count"]):
            turn[key] = bool(count)
    for key in ("clock", "wake"):
        if len(values := {*times(turn[key], turn["count"])}) == 1:
            turn[key] = values.pop()
    return turn


def shown(raw: bytes) -> str:
    more = f" and {len(raw) - 160} more bytes" if len(raw) > 160 else ""
    return (raw[:160].hex(" ", -4) or "none") + more


def compare(what: str, wanted: Any, got: Any, raws: tuple[bytes, bytes] | None = None) -> None:
    if wanted != got:
        expected, received = raws or (msgpack.packb(wanted), msgpack.packb(got))
        raise Mismatch(
            f"{what} must be {wanted!r:.300}, got {got!r:.300}\n"
            f"expected bytes: {shown(expected)}\nreceived bytes: {shown(received)}"
        )


def compare_messages(wanted: Sequence[tuple[int, int]], got: Sequence[Sent]) -> None:
    pairs = [(message.address, message.data) for message in got]
    at = next((n for n, (a, b) in enumerate(zip(wanted, pairs, strict=False)) if a != b), 0)
    wanted, pairs = list(wanted[at:]), pairs[at:]
    expected, received = (b"".join(Message(*m).pack() for m in ms) for ms in (wanted, pairs))
    compare(f"the addresses and data from message {at} on", wanted, pairs, (expected, received))


def said(turn: Body, shot: int = 0) -> list[Sent]:
    of_shot = (message for message in messages(turn) if message.shot == turn["first"] + shot)
    return [
        Sent(message.time, message.address, message.data, message.origin) for message in of_shot
    ]


class Bench:
    """Holds a connection to the peer.

    A generated case that fails may spend `shrink_s` on shrinking.
    """

    def __init__(self, peer: Peer, limit: TimeLimit, shrink_s: float = 0) -> None:
        role, address, _, seconds = peer
        self.role, self.address, self.token, self.seconds = peer
        self.limit, self.shrink_s, self.has_shrunk = limit, shrink_s, False
        self.name = {"processor": "TDM", "sequencer": "APS1", "receiver": "X6A"}.get(role, role)
        self.sources = {"processor": SOURCES, "sequencer": ["TDM"]}.get(role, ["device"])
        self.channel = Channel(f"the {role}", address, seconds)
        self.run = 7
        self.declared, self._is_greeted = Declared(), False
        self.place: Body = {"first": 0, "count": 1, "turn": 0, "segment": 0, "live": True}

    def reconnect(self) -> None:
        self.channel.close()
        if self.address.serial:
            time.sleep(1.5)  # rule F7: a line shows its end only by silence
        self.channel = Channel(f"the {self.role}", self.address, self.seconds)
        self._is_greeted = False

    def greet(self) -> None:
        if not self._is_greeted:
            self.declared, self._is_greeted = self.channel.greet(self.role, self.token), True

    def needs(self, shots: int = 1, at_once: int = 1, key: str = "") -> None:
        self.greet()
        if 0 < self.declared.max_batch < shots or self.declared.max_open < at_once:
            raise NotApplicable("its hello declares smaller or fewer batches")
        if key == "tables" and self.declared.own_decoder:
            raise NotApplicable("its hello declares own_decoder")
        if key == "stream" and not self.declared.stream:
            raise NotApplicable("its hello does not declare stream")

    def control(self, kind: str, body: Body) -> Body:
        envelope = {"v": 1, "type": kind, "from": "host", "run": self.run, "body": body}
        return envelope | ({} if kind == "hello" else {"to": self.name})

    def hello(self, **changes: Any) -> Body:
        body = {"role": self.role, **({"token": self.token} if self.token else {})}
        return self.control("hello", body | changes)

    def loading(self, code: Sequence[Instruction] = (), **settings: Any) -> Body:
        if code:
            words = b"".join(instruction.pack().to_bytes(8, "little") for instruction in code)
            channels = _CHANNELS if self.role == "sequencer" else ()
            settings["program"] = sequence.Sequence(words, channels).pack()
        return self.control("load", _SETTINGS[self.role] | settings)

    def send(self, *frames: Body) -> None:
        self.channel.send(b"".join(map(msgpack.packb, frames)))

    def answer(self, kind: str) -> Body:
        self.limit.check()
        self.channel.answer(kind, self.run)
        frame = dict(msgpack.unpackb(self.channel.received))
        return plain(frame) if kind == "turn" else frame

    def load(self, code: Sequence[Instruction] = (), **settings: Any) -> Body:
        self.greet()
        self.send(self.loading(code, **settings))
        self.place["turn"] = self.place["segment"] = 0
        return self.answer("ready")

    def turns(self, *shares: Sequence[Sent | Body], **keys: Any) -> list[Body]:
        """Returns the next turn from each source, with the given messages for the first few."""
        frames = []
        for index, source in enumerate(self.sources):
            frame = {"v": 1, "type": "turn", "from": source, "to": self.name, "run": self.run}
            frames.append(frame | self.place | {"clock": 0} | keys)
            if index < len(shares) and shares[index]:
                bursts = [m.burst() if isinstance(m, Sent) else m for m in shares[index]]
                frames[-1]["bursts"] = bursts
        self.place["turn"] += 1
        return frames

    def turn(self, *shares: Sequence[Sent | Body], **keys: Any) -> Body:
        self.send(*self.turns(*shares, **keys))
        return self.answer("turn")

    def request(self) -> tuple[list[Body], str]:
        """Returns some work for any role that has been loaded, and the type of its answer."""
        if self.role == "engine":
            return [self.control("decode", {"cycles": 8, "word": 0})], "decoded"
        return self.turns(), "turn"

    def finish(self) -> Body:
        self.send(self.control("finish", {k: self.place[k] for k in ("first", "count", "live")}))
        report = dict(self.answer("report")["body"])
        stalls = report.get("stalls", [])
        return report | {
            "stalls": [stall for stall in stalls if members(self.place, stall["shots"])]
        }

    def expect_keys(self, frame: Body, wanted: Body) -> None:
        got = {key: frame.get(key) for key in wanted}
        compare("the answer's keys", wanted, got, (msgpack.packb(wanted), self.channel.received))

    def expect_quiet(self) -> None:
        self.channel.received = b""
        self.channel.poll(QUIET_S)
        compare("what it sends unasked", b"", self.channel.received, (b"", self.channel.received))

    def expect_refusal(self) -> None:
        self.channel.received = b""
        frame = self.channel.poll(self.seconds)
        kind = frame.kind if isinstance(frame, Control) else frame and "turn"
        raws = msgpack.packb({"type": "error"}), self.channel.received
        compare("the type of its answer", "error", kind, raws)
        assert isinstance(frame, Control)
        compare("its reason's type", "str", type(frame.body.get("reason")).__name__, raws)
        if self.address.serial:
            time.sleep(0.3)
            return
        try:
            self.channel.poll(self.seconds)
        except PeerError:
            return
        raise Mismatch("it must close the connection after an error, and kept it open")
