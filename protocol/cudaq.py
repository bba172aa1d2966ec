"""Defines the three calls of CUDA-Q QEC's decoding server, each a UDP datagram and a reply.

Numbers are little-endian, and bits are packed lowest first. docs/reference/cudaq.md has the rules.
"""

import struct
from enum import IntEnum
from typing import NamedTuple

from protocol.errors import ProtocolError

CALL_MAGIC, RESPONSE_MAGIC = 0x4355_5152, 0x4355_5153
RESET_DECODER, ENQUEUE_SYNDROMES, GET_CORRECTIONS = 0x977A_59CF, 0x7ED8_BE82, 0x882D_5BA1
FUNCTION_NAMES = {
    RESET_DECODER: "reset_decoder",
    ENQUEUE_SYNDROMES: "enqueue_syndromes",
    GET_CORRECTIONS: "get_corrections",
}
MAX_BITS = 1 << 20  # of one enqueue_syndromes

HEADER = struct.Struct("<IIIIQ")  # magic, function or status, length, request id, time
DECODER_ID = struct.Struct("<q")  # with which every payload begins
ENQUEUE = struct.Struct("<qqqQ")  # decoder, counter, mapping, count of bits
GET = struct.Struct("<qqB")  # decoder, count of bits, whether to clear them


class CallStatus(IntEnum):
    """Says how a call has ended. The last two are reserved."""

    OK = 0
    INVALID_DECODER = 1
    BAD_REQUEST = 2
    INTERNAL_ERROR = 3
    NOT_READY = 4
    BUSY = 5
    SYNDROMES_DROPPED = 6


def status_name(status: int) -> str:
    return CallStatus(status).name if status in [*CallStatus] else f"the unknown status {status}"


class DecoderCall(NamedTuple):
    """Holds a request.

    `length` is what its header says of the payload, if that is not the truth.
    """

    function: int
    payload: bytes
    request_id: int = 0
    time: int = 0
    magic: int = CALL_MAGIC
    length: int | None = None

    @property
    def is_truncated(self) -> bool:
        """Whether the header announces more bytes than the payload has."""
        return self.length is not None and self.length > len(self.payload)

    def pack(self) -> bytes:
        length = len(self.payload) if self.length is None else self.length
        return (
            HEADER.pack(self.magic, self.function, length, self.request_id, self.time)
            + self.payload
        )

    @classmethod
    def unpack(cls, datagram: bytes) -> "DecoderCall":
        """Drops any bytes after the payload, as NVIDIA's transport pads each datagram."""
        magic, function, length, request_id, time = _header(datagram)
        payload = datagram[HEADER.size :][:length]
        return cls(
            function, payload, request_id, time, magic, None if len(payload) == length else length
        )


class CallResponse(NamedTuple):
    """Holds a reply, with the id and the time of its request."""

    status: int
    result: bytes
    request_id: int = 0
    time: int = 0

    def pack(self) -> bytes:
        fields = RESPONSE_MAGIC, self.status, len(self.result), self.request_id, self.time
        return HEADER.pack(*fields) + self.result

    @classmethod
    def unpack(cls, datagram: bytes) -> "CallResponse":
        magic, status, length, request_id, time = _header(datagram)
        if magic != RESPONSE_MAGIC:
            raise ProtocolError(f"the magic must be {RESPONSE_MAGIC:#x}, got {magic:#x}", "N1")
        if len(result := datagram[HEADER.size :][:length]) < length:
            text = f"the header announces {length} bytes of result, and {len(result)} follow"
            raise ProtocolError(text, "N1")
        return cls(status, result, request_id, time)


def _header(datagram: bytes) -> tuple[int, ...]:
    if len(datagram) < HEADER.size:
        raise ProtocolError(f"a header must be {HEADER.size} bytes, got {len(datagram)}", "N1")
    return HEADER.unpack_from(datagram)


def reset_decoder(decoder: int) -> DecoderCall:
    return DecoderCall(RESET_DECODER, DECODER_ID.pack(decoder))


def enqueue_syndromes(
    decoder: int, counter: int, count: int, packed: bytes, mapping: int = 0
) -> DecoderCall:
    return DecoderCall(ENQUEUE_SYNDROMES, ENQUEUE.pack(decoder, counter, mapping, count) + packed)


def get_corrections(decoder: int, count: int, reset: int) -> DecoderCall:
    return DecoderCall(GET_CORRECTIONS, GET.pack(decoder, count, reset))


def bytes_for(bits: int) -> int:
    return -(-bits // 8)
