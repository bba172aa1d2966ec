"""Defines the bare link, which carries only eight-byte messages, one shot after another."""

import struct
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from protocol.errors import ProtocolError
from protocol.wire.message import (
    ANSWER_WORDS,
    CORRECTION,
    EVENTS,
    EVERY_OBSERVABLE,
    GAP,
    INDEX,
    NUMBERED,
    REQUEST,
    ROUND,
    SECTION,
    SHOT,
    SPENT,
    VERDICT,
    WORD_BITS,
    kind_of,
    words_for,
)

MESSAGE_BYTES = 8
DATAGRAM_BYTES = 1400  # at most
GAP_STEPS = 256  # to a decibel
INFINITE_GAP = 0xFFFF_FFFF
DETECTOR_BITS, EDGE_WEIGHT_BITS = 20, 12  # the low and the high part of an edge's data
EDGE_WEIGHT_STEPS = 128  # to a unit of weight
NO_CORRECTION = 1  # a board's answer to a job whose events no edges explain
_MESSAGE = struct.Struct(">II")
_LOW_BITS = 0xFFFF_FFFF
_MOST_OBSERVABLES = WORD_BITS * ANSWER_WORDS


class PathMessage(NamedTuple):
    """Holds a message that describes a shot's path. It follows `place` of its request's rounds."""

    place: int
    address: int
    data: int


def is_numbered(data: int) -> bool:
    """Returns whether a request with that data is named by its number, and not by an observable."""
    return NUMBERED <= data < EVERY_OBSERVABLE


def answer_address(data: int) -> int:
    """Returns the address at which a board answers the request with that data."""
    return REQUEST + ANSWER_WORDS * (data - NUMBERED + 1) if is_numbered(data) else REQUEST


def last_answer_address(messages: bytes) -> int:
    """Returns the address of the answer to the request with which those messages end."""
    return answer_address(int.from_bytes(messages[-4:]))


def unpack_messages(raw: bytes) -> Iterator[tuple[int, int]]:
    """Returns the address and data of each whole message."""
    return _MESSAGE.iter_unpack(raw[: len(raw) - len(raw) % MESSAGE_BYTES])


class MessageReader:
    """Cuts a stream of bytes into messages, wherever the stream was split."""

    def __init__(self) -> None:
        self._part = b""

    def feed(self, data: bytes) -> Iterator[tuple[int, int]]:
        """Returns the address and the data of each message that these bytes complete."""
        raw = self._part + data
        self._part = raw[len(raw) - len(raw) % MESSAGE_BYTES :]
        return unpack_messages(raw)

    def drop_part(self) -> int:
        """Forgets an incomplete message, and returns its count of bytes."""
        count, self._part = len(self._part), b""
        return count


def pack_messages(messages: Iterable[tuple[int, int]]) -> bytes:
    return b"".join(_MESSAGE.pack(address, data & _LOW_BITS) for address, data in messages)


def show_messages(raw: bytes, most: int = 6) -> str:
    """Formats the last `most` messages in hex, with any incomplete message at the end."""
    start = max(len(raw) // MESSAGE_BYTES - most, 0) * MESSAGE_BYTES
    shown = (
        raw[at : at + MESSAGE_BYTES].hex(" ", -4) for at in range(start, len(raw), MESSAGE_BYTES)
    )
    return ("... " if start else "") + (", ".join(shown) or "nothing")


def pack_requests(
    numbers: NDArray[np.int64] | None,
    events: NDArray[np.uint8],
    widths: Sequence[int],
    first_round: int,
    arrivals_ns: NDArray[np.int64],
    request: int,
    path: Iterable[PathMessage] = (),
) -> list[bytes]:
    """Returns each shot's bytes: its rounds, then a request. With `numbers`, the shots begin here.

    `events` has a row for each shot with a byte for each detector, and `widths` says how many of
    them each round has. `arrivals_ns` has a column for each round. `request` is the data of the
    request, and `path` is the same for all the shots.
    """
    count, sizes = len(events), [words_for(width) for width in widths]
    # Each round's bits are spread out to begin a word.
    firsts = np.cumsum([0, *sizes])
    shifts = WORD_BITS * firsts[:-1] - np.cumsum([0, *widths])[:-1]
    padded = np.zeros((count, WORD_BITS * firsts[-1]), np.uint8)
    padded[:, np.arange(events.shape[1]) + np.repeat(shifts, widths).astype(np.intp)] = events
    words = np.packbits(padded, axis=1, bitorder="little").view("<u4")
    told = defaultdict[int, list[PathMessage]](list)
    for message in path:
        told[message.place].append(message)
    addresses = [SHOT, *(message.address for message in told[0])]
    for place, size in enumerate(sizes):
        addresses += [*range(EVENTS, EVENTS + size), ROUND + first_round + place]
        addresses += [message.address for message in told.get(place + 1, ())]
    messages = np.empty((count, len(addresses) + 1, 2), ">u4")
    messages[:, :, 0] = row = np.array([*addresses, REQUEST])
    is_word, is_round = (row >> 24 == kind >> 24 for kind in (EVENTS, ROUND))
    messages[:, 0, 1] = 0 if numbers is None else numbers & _LOW_BITS
    messages[:, is_word, 1], messages[:, is_round, 1] = words, arrivals_ns & _LOW_BITS
    is_path = (row >= VERDICT) & (row < GAP)
    messages[:, is_path, 1] = [message.data for place in sorted(told) for message in told[place]]
    messages[:, -1, 1] = request
    is_sent = np.ones(messages.shape[:2], bool)
    is_sent[:, 0], is_sent[:, is_word] = numbers is not None, words != 0
    raw, ends = messages[is_sent].tobytes(), (MESSAGE_BYTES * is_sent.sum(axis=1).cumsum()).tolist()
    return [raw[start:end] for start, end in zip([0, *ends], ends, strict=False)]


def split_rounds(request: bytes) -> list[bytes]:
    """Cuts a request's messages after each round. The request itself stays with the last."""
    messages = enumerate(unpack_messages(request), 1)
    ends = [MESSAGE_BYTES * n for n, (address, _) in messages if kind_of(address) == ROUND][:-1]
    return [request[start:end] for start, end in pairwise([0, *ends, len(request)])]


@dataclass
class Reply:
    """Holds a board's messages up to and including its answer.

    It may report the times of `rounds`.
    """

    rounds: range
    broken_off: set[int] = field(default_factory=set)  # rounds whose old times may come first
    round_times: dict[int, int] = field(default_factory=dict)
    request_time: int | None = None
    flips: int | None = None
    address: int = REQUEST  # at which the answer must come
    gaps: dict[int, int] = field(default_factory=dict)  # by observable
    further_words: dict[int, int] = field(default_factory=dict)  # of flips, by their index from 1
    most_edges: int = 0  # that a correction may have, if the request is a decoder node's job
    correction: list[int] = field(default_factory=list)

    @property
    def has_times(self) -> bool:
        return bool(self.round_times) or self.request_time is not None

    def add(self, address: int, data: int) -> None:
        number = address & INDEX
        if self.flips is not None:
            raise ProtocolError("sent more after its answer, which nobody asked for", "B1")
        if address == self.address:
            self.flips = data
        elif address == REQUEST:
            raise ProtocolError(
                f"answered at {REQUEST:08x} and not at {self.address:08x}, so it does not follow a "
                "shot's path, which this circuit needs; have it follow rules B9 and B10",
                "B9",
            )
        elif self.address != REQUEST and 0 < address - self.address < ANSWER_WORDS:
            self.further_words[address - self.address] = data
        elif kind_of(address) == GAP and self.address != REQUEST and number < _MOST_OBSERVABLES:
            self.gaps[number] = data
        elif address == CORRECTION and len(self.correction) < self.most_edges:
            self.correction.append(data)
        elif address == SPENT and self.request_time is None:
            self.request_time = data
        elif kind_of(address) == ROUND and number in self.rounds and number not in self.round_times:
            self.round_times[number] = data
        elif kind_of(address) == ROUND and number in self.broken_off:
            self.broken_off.remove(number)
        elif kind_of(address) == ROUND and number in self.rounds:
            raise ProtocolError(f"gave the time of round {number} twice", "B2")
        else:
            rule = "B2" if kind_of(address) in (ROUND, SPENT) else "B1"
            raise ProtocolError(f"sent {address:08x} {data:08x}, which nobody asked for", rule)


@dataclass
class Question:
    """Holds the messages that a board has received for the current shot.

    `add` takes them one by one.
    """

    most_words: int  # in a round
    rounds: list[int] = field(default_factory=list)  # each one's events, as one number
    ones: set[int] = field(default_factory=set)  # the variables that are 1
    passes: Counter[int] = field(default_factory=Counter)  # by section
    _open: int = 0

    def add(self, address: int, data: int) -> bool:
        """Takes one message, and returns whether it was a request."""
        kind, index = kind_of(address), address & INDEX
        if address == SHOT:
            self.rounds, self.ones, self.passes, self._open = [], set(), Counter(), 0
        elif kind == VERDICT and data & 1:
            self.ones.add(index)
        elif kind == VERDICT:
            self.ones.discard(index)
        elif kind == SECTION and data == len(self.rounds):
            self.passes[index] += 1
        elif kind == EVENTS and index < self.most_words:
            self._open |= data << (WORD_BITS * index)
        elif kind == ROUND and index == len(self.rounds):
            self.rounds.append(self._open)
            self._open = 0
        elif address != REQUEST:
            text = (
                f"{address:08x} {data:08x} does not fit, after {len(self.rounds)} rounds of a shot"
            )
            raise ProtocolError(text, "B1")
        return address == REQUEST
