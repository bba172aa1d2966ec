"""Reads and writes QGL's sequence file, which has instructions and then I and Q samples."""

import struct
from dataclasses import dataclass

import numpy as np

from protocol.errors import ProtocolError
from protocol.isa.instructions import Instruction

_HEADER = struct.Struct("<4sffHQ")
_COUNT = struct.Struct("<Q")
_KINDS = {b"APS2": (4.0, 2), b"TDM1": (2.0, 0)}  # version written, channels
_IMPOSTORS = {
    b"\x89HDF": "this is an HDF5 sequence file from an old QGL; compile it again with QGL 2020.1",
    b"version https://git-lfs": "this is a Git LFS pointer, not the file; run `git lfs pull`",
}


@dataclass(frozen=True)
class Sequence:
    """Holds uint64 instructions, and int16 samples for I and Q, all little-endian.

    A processor's sequence has no samples.
    """

    words: bytes
    channels: tuple[bytes, ...] = ()

    @property
    def for_processor(self) -> bool:
        return not self.channels

    def instructions(self) -> list[Instruction]:
        known: dict[int, Instruction] = {}
        words: list[int] = np.frombuffer(self.words, "<u8").tolist()
        for index, word in enumerate(words):
            if word not in known:
                try:
                    known[word] = Instruction.unpack(word)
                except ProtocolError as error:
                    raise ProtocolError(f"instruction {index}: {error}") from None
        return [known[word] for word in words]

    @property
    def samples(self) -> int:
        return min((len(channel) // 2 for channel in self.channels), default=0)

    def plays_channels_apart(self) -> bool:
        """Returns whether a WAVEFORM that plays selects just one channel, in bits 59-58."""
        words = np.frombuffer(self.words, "<u8")
        plays = words[(words >> 60 == 0) & (words >> 46 & 3 == 0)]
        return bool(np.isin(plays >> 58, (1, 2)).any())

    def shape(self, waveform: Instruction) -> bytes:
        """Returns the samples that a WAVEFORM plays as I, Q pairs, or one pair if it is held."""
        count = 1 if waveform.select else 4 * (waveform.value + 1)
        pairs = [np.frombuffer(raw, "<i2", count, 8 * waveform.address) for raw in self.channels]
        return np.stack(pairs, axis=1).tobytes()

    def pack(self) -> bytes:
        tag = b"TDM1" if self.for_processor else b"APS2"
        version, channels = _KINDS[tag]
        parts = [_HEADER.pack(tag, version, version, channels, len(self.words) // 8), self.words]
        for channel in self.channels:
            parts += [_COUNT.pack(len(channel) // 2), channel]
        return b"".join(parts)

    @classmethod
    def unpack(cls, raw: bytes) -> "Sequence":
        for start, reason in _IMPOSTORS.items():
            if raw.startswith(start):
                raise ProtocolError(f"byte 0: {reason}")
        if len(raw) >= 4 and raw[:4] not in _KINDS:
            raise ProtocolError(
                f"byte 0: the tag must be APS2 or TDM1, got {raw[:4]!r}; "
                "give a sequence file that QGL wrote"
            )
        tag, _, _, channels, count = _HEADER.unpack(_take(raw, 0, _HEADER.size, "the header"))
        if channels != _KINDS[tag][1]:
            raise ProtocolError(
                f"byte 12: the channel count of {tag.decode()} must be {_KINDS[tag][1]}, "
                f"got {channels}; compile it again"
            )
        words = _take(raw, _HEADER.size, 8 * count, f"the instruction count of {count}")
        at, samples = _HEADER.size + len(words), []
        for name in "IQ"[:channels]:
            (count,) = _COUNT.unpack(_take(raw, at, 8, f"channel {name}'s sample count"))
            samples.append(_take(raw, at + 8, 2 * count, f"channel {name}'s count of {count}"))
            at += 8 + 2 * count
        if at != len(raw):
            raise ProtocolError(
                f"byte {at}: the counts end the file here, but {len(raw) - at} more bytes follow; "
                "copy or compile it again"
            )
        return cls(words, tuple(samples))


def _take(raw: bytes, at: int, size: int, what: str) -> bytes:
    if at + size > len(raw):
        raise ProtocolError(
            f"byte {at}: {what} needs {size} bytes, and only {len(raw) - at} are left; "
            "the file is truncated or damaged, so copy or compile it again"
        )
    return raw[at : at + size]
