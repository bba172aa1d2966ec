"""Implements the answering end of one connection, from bytes to bytes."""

import hmac
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from emulator.common.maps import to_map
from emulator.instruments.engines import TableEngine, UnknownCycles
from emulator.instruments.local import LocalInstrument
from emulator.instruments.settings import EngineSettings, InstrumentSettings
from emulator.runtime.peers.bodies import clean_settings
from protocol.batches.column import Values
from protocol.errors import ProtocolError
from protocol.wire import engine
from protocol.wire.clock import HORIZON, TICKS_PER_NS
from protocol.wire.codec import encode, unpack_batch
from protocol.wire.frames import MAX_FRAME_BYTES, Body, Control, Frame, Turn
from protocol.wire.stream import FrameParser

# From a syndrome word and a cycle count to a correction word, or to that and its latency in ns.
Function: TypeAlias = Callable[[int, int], int | tuple[int, float]]

ROLES = ("processor", "sequencer", "receiver", "engine")
_MAX_OPEN = 16
_HELLO_BYTES = 4096  # all that a stranger can make a server hold
_FUNCTION_BATCH = 16  # so that a slow function still answers in time


class Session:
    """Answers one client. Once `failure` is set, it has sent an error frame and is over."""

    def __init__(self, role: str, token: str = "", function: Function | None = None) -> None:
        self.role, self._token, self._function = role, token, function
        self.parser = FrameParser("the stream", _HELLO_BYTES)
        self.greeted, self.failure = False, ""
        self._name, self._run = role, 0
        self._settings: InstrumentSettings | EngineSettings | None = None

    def feed(self, data: bytes) -> Iterator[bytes]:
        self.parser.feed(data)
        try:
            for frame in self.parser:
                self._run = frame.run
                if answer := self.answer(frame):
                    yield encode(answer)
            return
        except (ProtocolError, UnknownCycles) as error:
            self.failure = str(error)
        except Exception as error:
            self.failure = f"the {self.role} failed with {type(error).__name__}: {error}"
        reason = self.failure[:1000].encode(errors="replace").decode()
        yield encode(self._control("error", {"reason": reason}))

    def answer(self, frame: Frame) -> Frame | None:
        kind = "turn" if isinstance(frame, Turn) else frame.kind
        if kind == "hello" and isinstance(frame, Control):
            return self._control("hello", self._hello(frame.body))
        if not self.greeted:
            raise ProtocolError(f"the first frame must be a hello, got {kind!r:.40}")
        known = ("load", "decode") if self.role == "engine" else ("load", "turn", "finish")
        if kind not in known:
            raise ProtocolError(f"type must be hello or one of {known}, got {kind!r:.40}")
        if kind == "load" and isinstance(frame, Control):
            return self._load(frame)
        if self._settings is None:
            raise ProtocolError(f"a load must come before a {kind}")
        if isinstance(frame, Turn):
            return self._turn(frame, getattr(self._settings, "sources", None))
        if isinstance(self._settings, EngineSettings):
            return self._control("decoded", self._decode(frame.body, self._settings.engine))
        batch = unpack_batch(frame.body)
        if self._open.pop(batch.first, None) != batch.count:
            raise ProtocolError(f"finish must name an open batch, got the one from {batch.first}")
        report = to_map(self._instrument.finish(frame))
        return self._control("report", {**report, "first": batch.first})

    def _control(self, kind: str, body: Body) -> Control:
        return Control(kind, self._name, self._run, body)

    def _hello(self, body: Body) -> Body:
        given = body.get("token")
        given = given.encode() if isinstance(given, str) else b""
        if self._token and not hmac.compare_digest(given, self._token.encode()):
            raise ProtocolError("the token is missing or wrong; set QECLOOP_TOKEN or --token-file")
        if body.get("role") != self.role:
            raise ProtocolError(f"this peer's role is {self.role}, got {body.get('role')!r:.40}")
        self.greeted, self._settings, self.parser.limit = True, None, MAX_FRAME_BYTES
        if self._function:
            declared = {"own_decoder": True, "stream": True}
            return {"role": self.role, "max_batch": _FUNCTION_BATCH, **declared}
        abilities = {"stream": True, "wide": True, "decisions": True, "bits": True}
        return {"role": self.role, "max_open": _MAX_OPEN, **abilities}

    def _load(self, frame: Control) -> Control:
        settings, self._name = clean_settings(self.role, frame.body), frame.to or self.role
        if isinstance(settings, EngineSettings):
            self._engine = TableEngine(settings)
        else:
            self._instrument = LocalInstrument(self._name, settings)
        self._settings = settings
        self._open: dict[int, int] = {}
        self._turns: list[Turn] = []
        return self._control("ready", {})

    def _turn(self, turn: Turn, sources: list[str] | None) -> Turn | None:
        batch, turns = turn.batch, self._turns
        if self._open.setdefault(batch.first, batch.count) != batch.count:
            raise ProtocolError(f"the batch from {batch.first} must keep its count")
        if len(self._open) > _MAX_OPEN:
            raise ProtocolError(f"at most {_MAX_OPEN} batches may be open; finish one")
        if sources and turn.sender != sources[len(turns)]:
            raise ProtocolError(f"{sources[len(turns)]}'s turn is next, got {turn.sender!r:.40}")
        if turns and (turns[0].batch.first, turns[0].number) != (batch.first, turn.number):
            raise ProtocolError("every source must send the same turn of the same batch")
        turns.append(turn)
        if sources and len(turns) < len(sources):
            return None
        self._turns = []
        return self._instrument.step(turns)

    def _decode(self, body: Body, latency: int) -> Body:
        cycles, words = engine.unpack_request(body)
        if self._function:
            listed = [words] if isinstance(words, int) else map(engine.from_row, words)
            pairs = np.array([_call(self._function, word, cycles, latency) for word in listed])
            return engine.pack_reply(body, pairs[:, 0], pairs[:, 1])
        found: Values
        if isinstance(words, int) and 4**cycles in self._engine.tables:
            found, _ = self._engine.decode(cycles, words, 1)
        else:
            rows = engine.to_rows(cycles, words, 1) if isinstance(words, int) else words
            found = self._engine.decode_rows(cycles, rows)
        return engine.pack_reply(body, found, latency)


def _call(function: Function, word: int, cycles: int, latency: int) -> tuple[int, int]:
    answer = function(word, cycles)
    found, ns = answer if isinstance(answer, tuple) else (answer, latency / TICKS_PER_NS)
    if not isinstance(found, int | np.integer) or not 0 <= found <= 255:
        raise ProtocolError(f"the function must return a word from 0 to 255, got {found!r:.40}")
    if not 0 <= ns * TICKS_PER_NS <= HORIZON:
        raise ProtocolError(f"the function must return a latency of 0 ns or more, got {ns!r:.40}")
    return int(found), round(ns * TICKS_PER_NS)
