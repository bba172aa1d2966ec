"""Framing, the handshake and loading: rules F, H and L."""

import socket
from typing import Any

import msgpack
from engine import Engine
from ring import MAX_OPEN, Ring

READ_BYTES, MAX_FRAME_BYTES = 1 << 16, 64 << 20


class Session:
    """The answering end of one connection."""

    def __init__(self, role: str, token: str, max_batch: int) -> None:
        self.role, self.token, self.max_batch = role, token, max_batch
        self.name, self.run, self.greeted = role, 0, False

    def answer(self, frame: dict[str, Any]) -> dict[str, Any] | None:
        assert frame["v"] == 1
        assert isinstance(frame["run"], int)
        self.run = frame["run"]
        if frame["type"] == "hello":
            return self.hello(frame["body"])
        assert self.greeted
        if frame["type"] == "load":
            self.name = frame["to"]
            self.loaded = (Engine if self.role == "engine" else Ring)(self.role, frame["body"])
            return {"type": "ready", "body": {}}
        return self.loaded.answer(frame)

    def hello(self, body: dict[str, Any]) -> dict[str, Any]:
        assert body["role"] == self.role
        assert not self.token or body["token"] == self.token
        self.greeted = True
        self.loaded = None
        limits = {"max_batch": self.max_batch, "max_open": MAX_OPEN, "stream": True}
        limits["decisions"] = True
        limits["bits"] = True
        return {"type": "hello", "body": {"role": self.role, "wide": True, **limits}}

    def pack(self, answer: dict[str, Any]) -> bytes:
        return msgpack.packb({"v": 1, "from": self.name, "run": self.run, **answer})


def converse(link: socket.socket, role: str, token: str, max_batch: int) -> None:
    session = Session(role, token, max_batch)
    frames = msgpack.Unpacker(max_buffer_size=MAX_FRAME_BYTES)
    try:
        while data := link.recv(READ_BYTES):
            frames.feed(data)
            for frame in frames:
                if answer := session.answer(frame):
                    link.sendall(session.pack(answer))
    except Exception as error:
        link.sendall(session.pack({"type": "error", "body": {"reason": repr(error)}}))
