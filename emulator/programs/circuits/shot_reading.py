"""Reads recorded shots from Stim's files or from arrays, as a packed row for each shot."""

import os
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import stim
from numpy.typing import NDArray

from emulator.common.bits import Packed, pack_bits
from emulator.common.documents import read_lines
from emulator.common.errors import InputError
from emulator.common.files import PathLike, note_input
from emulator.common.text import counted
from emulator.programs.circuits.shot_files import format_of

RecordedShots: TypeAlias = PathLike | NDArray[Any]  # a file or an array, as Stim has them
_MOST_IN_MEMORY = 1 << 30  # bytes; a larger file is read as it is needed, and must not change


class RowShape(NamedTuple):
    """Says how many bits of each kind a recorded shot has."""

    results: int = 0
    sweep_bits: int = 0
    detectors: int = 0
    observables: int = 0

    @property
    def bits(self) -> int:
        return sum(self)

    def __str__(self) -> str:
        kinds = zip(self, ("result", "sweep bit", "detector", "observable"), strict=True)
        return " and ".join(counted(count, noun) for count, noun in kinds if count) or "0 bits"


def read_01_file(path: Any, shape: RowShape | None = None) -> tuple[Packed, NDArray[Any]]:
    """Reads a .01 file, and returns its shots with their lengths, which `shape` may fix."""
    shots, lengths = list[bytes](), list[int]()
    for number, line in enumerate(map(str.strip, read_lines(path)), 1):
        if not line:
            continue
        if line.strip("01"):
            raise InputError(f"{path}, line {number}: a shot must be digits 0 or 1; check the file")
        if shape is not None and len(line) != shape.bits:
            raise InputError(
                f"{path}, line {number}: a shot must be {shape.bits:,} digits 0 or 1, for the "
                f"circuit's {shape}, got {len(line):,}; check that the two belong together"
            )
        shots.append(int(line[::-1], 2).to_bytes(-(-len(line) // 8), "little"))
        lengths.append(len(line))
    if not shots:
        raise InputError(f"{path}: it has no shots; check the path")
    width = max(map(len, shots))
    packed = b"".join(shot.ljust(width, b"\0") for shot in shots)
    return np.frombuffer(packed, np.uint8).reshape(-1, width), np.array(lengths)


def read_rows(given: RecordedShots, option: str, shape: RowShape) -> Packed:
    """Reads the file or the array that `option` gives, and returns a packed row for each shot."""
    if not isinstance(given, np.ndarray):
        return _read_file(given, option, shape)
    count = shape.bits
    if given.ndim == 1 and count == 1:
        given = given[:, None]
    if given.ndim == 2 and given.size and given.dtype.kind in "biu":
        if given.shape[1] == count and 0 <= given.min() <= given.max() < 2:
            return pack_bits(given.astype(bool))
        is_packed = given.dtype == np.uint8 and given.shape[1] == -(-count // 8)
        if is_packed and not (given[:, -1] >> 1 >> (count - 1) % 8).any():
            return given.copy()
    raise InputError(
        f"{option} must have a row for each shot, with a 0 or 1 for each of the circuit's "
        f"{shape}, or with those bit-packed, got shape {given.shape} and type {given.dtype}"
    )


def _read_file(path: PathLike, option: str, shape: RowShape) -> Packed:
    ending = format_of(path, option)
    note_input(path)
    mismatch = f"the circuit has {shape}; check that the two belong together"
    try:
        if not (os.path.getsize(path) and shape.bits):
            raise InputError(
                f"{path}: it has no shots, or the circuit nothing for {option} to give; check both"
            )
        if ending == ".01":
            return read_01_file(path, shape)[0]
        if ending == ".b8":
            return _read_packed(path, shape.bits, mismatch)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path") from None
    try:
        rows: Packed = stim.read_shot_data_file(
            path=os.fspath(path),
            format=ending[1:],
            num_measurements=shape.results + shape.sweep_bits,
            num_detectors=shape.detectors,
            num_observables=shape.observables,
            bit_packed=True,
        )
    except (ValueError, RuntimeError) as error:
        reason = " ".join(str(error).split())
        raise InputError(f"{path}: Stim cannot read it ({reason:.200}), and {mismatch}") from None
    if not len(rows):
        raise InputError(f"{path}: it has no shots; check the path")
    return rows


def _read_packed(path: PathLike, count: int, mismatch: str) -> Packed:
    """Reads a .b8 file. Unlike Stim, it maps a large one, and refuses bits past a shot's end."""
    size, width = os.path.getsize(path), -(-count // 8)
    if size % width:
        raise InputError(f"{path}: its {size:,} bytes are no whole shots of {width}, as {mismatch}")
    octets = (
        np.memmap(path, np.uint8, "r") if size > _MOST_IN_MEMORY else np.fromfile(path, np.uint8)
    )
    rows = octets.reshape(-1, width)
    if len(padded := np.flatnonzero(rows[:, -1] >> 1 >> (count - 1) % 8)):
        byte = (int(padded[0]) + 1) * width - 1
        raise InputError(f"{path}, byte {byte}: a shot has bits past its end, and {mismatch}")
    return rows
