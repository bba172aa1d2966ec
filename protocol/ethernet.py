"""Defines the datagrams between the vendor's host driver and a module: big-endian 32-bit words."""

import struct
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

TCP_PORT, UDP_PORT = 47950, 47951
ENUMERATE, RESET_TCP = b"\x01", b"\x02"
IDENTITY = b"I am an APS2"  # a TDM says the same

OKAY, DECODE_ERROR, SLAVE_ERROR = 0x80, 0x20, 0x40  # a memory write's status, beside its tag
_ACK, _SEL, _READ = 1 << 31, 1 << 29, 1 << 28
_HEADER = struct.Struct(">II")


class Command(IntEnum):
    """Lists the commands of the configuration path."""

    RESET = 0
    FLASH = 2
    SPI = 3
    SDRAM = 5
    REPROGRAM = 6
    STATUS = 7


class HostCommand(NamedTuple):
    """Holds one command from the driver: its command word, an address, and any data to write."""

    word: int
    address: int
    data: bytes = b""

    @property
    def wants_ack(self) -> bool:
        return bool(self.word & _ACK)

    @property
    def configures(self) -> bool:
        return bool(self.word & _SEL)

    @property
    def reads(self) -> bool:
        return bool(self.word & _READ)

    @property
    def command(self) -> int:
        return self.word >> 24 & 15

    @property
    def mode(self) -> int:
        return self.word >> 16 & 0xFF

    @property
    def words(self) -> int:
        return self.word & 0xFFFF

    def acknowledge(self, status: int = 0) -> bytes:
        if self.configures:  # such replies have no address, and SEL is cleared
            return pack_words([_ACK | self.command << 24 | status << 16])
        return _HEADER.pack(self.word & 0xFF00_FFFF | (status | self.command) << 16, self.address)

    def answer(self, data: bytes) -> bytes:
        if self.configures:
            return pack_words([_ACK | _READ | self.command << 24 | len(data) // 4]) + data
        return _HEADER.pack(self.word, self.address) + data


class RequestParser:
    """Splits the unframed stream into requests. It buffers at most one, of up to 256 KiB."""

    def __init__(self) -> None:
        self._buffer = bytearray()

    @property
    def pending(self) -> int:
        return len(self._buffer)

    def feed(self, data: bytes) -> Iterator[HostCommand]:
        self._buffer += data
        while len(self._buffer) >= _HEADER.size:
            request = HostCommand(*_HEADER.unpack_from(self._buffer))
            end = _HEADER.size + (0 if request.reads else 4 * request.words)
            if len(self._buffer) < end:
                return
            request = request._replace(data=bytes(self._buffer[_HEADER.size : end]))
            del self._buffer[:end]
            yield request


def pack_words(words: list[int]) -> bytes:
    return struct.pack(f">{len(words)}I", *words)


def unpack_words(raw: bytes) -> tuple[int, ...]:
    return struct.unpack(f">{len(raw) // 4}I", raw)


def instructions_from(memory: bytes) -> bytes:
    """Converts instruction memory, with each low half first, to a sequence file's byte order."""
    return np.frombuffer(memory, ">u4", len(memory) // 8 * 2).astype("<u4").tobytes()


def samples_from(memory: bytes) -> NDArray[np.int16]:
    """Returns the samples in waveform memory.

    A word has its earlier sample in bits 15-0. A sample is 14 bits, under two marker bits.
    """
    halves = np.frombuffer(memory, ">u4").astype("<u4").view("<i2")
    samples: NDArray[np.int16] = halves << 2 >> 2
    return samples
