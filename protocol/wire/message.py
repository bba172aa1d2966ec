"""Defines the eight-byte address/data message of the SATA link."""

import struct
from typing import NamedTuple

from protocol.errors import ProtocolError

RAM_WORDS = 1024

# Addresses below RAM_WORDS are RAM. These three differ from each other and from every RAM address
# in at least three bits, so one corrupt bit never turns a message into another kind.
SIGNAL = 0x5500_0000  # device to receiver: channels measured in bits 15-8, their levels in 7-0
INPUT = 0xAA00_0000  # an input word in bits 7-0; a receiver adds the inputs measured in 15-8
TRIGGER = 0xFE00_0000

# A circuit's results travel 32 to a message. The low 24 bits of these addresses hold an index.
WORD_BITS = 32
INDEX = 0x00FF_FFFF
WIDE_SIGNAL = 0x3300_0000  # + w, device to receiver: results 32w to 32w + 31 of a round
RESULTS = 0x6600_0000  # + w, receiver to processor: the same word

# Between the processor and the decoder. docs/reference/bare-link.md has each one's data.
SHOT = 0xD000_0000
EVENTS = 0xD100_0000
ROUND = 0xD200_0000
REQUEST = 0xD300_0000
SPENT = 0xD400_0000
VERDICT = 0xD500_0000  # + v: the value of variable v
SECTION = 0xD600_0000  # + s: a pass of section s begins, after so many rounds
GAP = 0xD700_0000  # + k, from a board: the gap of its verdict on observable k
GRAPH = 0xD800_0000  # to a board that does a node's jobs: a graph of so many detectors follows
EDGE = 0xD900_0000  # + a: an edge of that graph, with its weight and its other detector
CORRECTION = 0xDA00_0000  # from that board: the number of an edge in its correction
EVERY_OBSERVABLE = 0xFFFF_FFFF  # the request at the end of a circuit
NUMBERED = 0x8000_0000  # + n, as a request's data: it is request n of the program
ANSWER_WORDS = 64  # the answer to request n starts at REQUEST + ANSWER_WORDS * (n + 1)
DOUBT_WORD = 63  # of an answer, with decoder.min_gap_db: 1 if a verdict's gap is below that

# A circuit's use of RAM. The verdict on observable k, if a tag names it, goes to word k.
# Conditions and the orders of retries take the words below DECODED_WORDS, from the top.
DECODED_WORDS = 960  # from here on, the decoded values of all observables, 32 to a word
ORDER_WORD = 1023  # 1 for another pass of a wait, and 0 to leave it

_LAYOUT = struct.Struct(">II")


def kind_of(address: int) -> int:
    """Returns the address without its index."""
    return address & ~INDEX


def is_for_decoder(address: int) -> bool:
    return address >> 28 == SHOT >> 28


def words_for(bits: int) -> int:
    return -(-bits // WORD_BITS)


class Message(NamedTuple):
    """A big-endian uint32 address, then a big-endian uint32 of data.

    ```py
    raw = protocol.Message(address=11, data=4).pack()
    assert raw.hex() == "0000000b00000004" and protocol.Message.unpack(raw) == (11, 4)
    ```
    """

    address: int
    data: int

    def pack(self) -> bytes:
        """Returns the eight bytes."""
        try:
            return _LAYOUT.pack(self.address, self.data)
        except struct.error:
            raise ProtocolError(f"address and data must each fit in 32 bits, got {self}") from None

    @classmethod
    def unpack(cls, raw: bytes) -> "Message":
        """Reads a message from exactly eight bytes."""
        if len(raw) != _LAYOUT.size:
            raise ProtocolError(f"a message must be 8 bytes, got {len(raw)}")
        return cls(*_LAYOUT.unpack(raw))
