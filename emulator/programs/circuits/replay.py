"""A lab's recorded shots, in Stim's formats, which a run takes in place of sampled ones."""

import hashlib
import os
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import stim
from numpy.typing import NDArray

from emulator.circuit.for_stim import StimWriter
from emulator.circuit.gates import Kind, kind_of
from emulator.circuit.tree import Block, Circuit, SweepBit
from emulator.common.bits import Packed, pack_bits
from emulator.common.documents import read_lines
from emulator.common.errors import InputError
from emulator.common.files import PathLike, note_input
from emulator.common.text import counted
from emulator.programs.circuits.noise import without_noise
from emulator.programs.circuits.shot_files import format_of
from protocol.batches.batch import Batch

RecordedShots: TypeAlias = PathLike | NDArray[Any]  # a file or an array, as Stim has them
WAITS_ONCE = "has one pass of each wait, so the sequencers play one, and then stall for the verdict"
_MOST_IN_MEMORY = 1 << 30  # bytes; a larger file is read as it is needed, and must not change


class RowShape(NamedTuple):
    """How many bits of each kind a recorded shot has."""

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


class Recorded(NamedTuple):
    """Shots' results, bit-packed, with each shot's count of them or one count for all."""

    rows: Packed
    counts: NDArray[np.int64] | int
    waits_once: bool = False  # they have one pass of each wait, and the rack would play more
    cautions: tuple[str, ...] = ()

    @classmethod
    def read(
        cls, given: RecordedShots, fewest: int, usual: int, has_waits: bool, has_retries: bool
    ) -> "Recorded":
        """Reads recorded results.

        A shot has `fewest` results with one pass of each wait, and `usual` on this rack. Waits or
        retries may give it any other count.
        """
        varies = has_waits or has_retries
        ending = "" if isinstance(given, np.ndarray) else Path(given).suffix.lower()
        if ending == ".npz" or (varies and ending == ".01"):
            rows, counts = _saved(given) if ending == ".npz" else _read_lines(given)
            if counts.max() < fewest or (not varies and counts.max() > fewest):
                raise InputError(
                    f"{given}: its longest shot has {counts.max():,} results, and the circuit "
                    f"{fewest:,}; check that the two belong together"
                )
            return cls(rows, counts)._at_stims_length(fewest, usual)
        found, errors = list[Recorded](), list[InputError]()
        for count in dict.fromkeys([usual, fewest]):
            try:
                found.append(cls(read_rows(given, "--replay", RowShape(results=count)), count))
            except InputError as error:
                errors.append(error)
        if not found:
            raise errors[0]
        if found[1:]:
            text = (
                f"is read as shots of {usual:,} results, as this rack's waits give; if they have "
                f"{fewest:,}, with one pass of each wait, give them as .01"
            )
            return found[0]._replace(cautions=(text,))
        recorded = found[0]._at_stims_length(fewest, usual)
        if has_retries and ending:
            text = (
                f"is read as shots of {recorded.counts:,} results, with one attempt of each retry"
            )
            return recorded._replace(cautions=(*recorded.cautions, f"{text}; .01 may have more"))
        return recorded

    def _at_stims_length(self, fewest: int, usual: int) -> "Recorded":
        if fewest == usual or np.any(self.counts != fewest):
            return self
        return self._replace(waits_once=True, cautions=(WAITS_ONCE,))


class Replay:
    """A `Recording`. The processor expects the sweep bits to be 0, so their flips are taken out."""

    def __init__(self, circuit: Circuit, recorded: Recorded, sweeps: RecordedShots | None) -> None:
        self._results, self._counts = recorded.rows, recorded.counts
        self.shots, self._sweeps = len(self._results), None
        if sweeps is None:
            return
        shape = RowShape(sweep_bits=circuit.sweep_bits)
        self._sweeps = read_rows(sweeps, "--replay-sweep-bits", shape)
        if len(self._sweeps) != self.shots:
            raise InputError(
                f"--replay-sweep-bits has {counted(len(self._sweeps), 'shot')}, and --replay has "
                f"{self.shots:,}; check that the two belong together"
            )
        blocks = (block for block in circuit.root.blocks() if block.decides)
        tagged = (
            statement
            for statement in circuit.statements
            if statement.formula or statement.into or statement.discards
        )
        for line in (*(block.line for block in blocks), *(statement.line for statement in tagged)):
            text = "--replay-sweep-bits cannot follow what a verdict or a retry decides, or a bit"
            circuit.refuse(line, f"{text}; replay each setting by itself, with --sweep-bits")
        lines = _each_result_a_detector(circuit.root, StimWriter(circuit.qubits))
        self._converter = stim.Circuit("\n".join(lines)).compile_m2d_converter(
            skip_reference_sample=True
        )

    def rows(self, batch: Batch) -> bytes:
        shots = slice(batch.first, batch.first + batch.count)
        rows = self._results[shots]
        if self._sweeps is not None:
            rows = self._converter.convert(
                measurements=np.array(rows),
                sweep_bits=np.array(self._sweeps[shots]),
                append_observables=False,
                bit_packed=True,
            )
        counts = np.broadcast_to(self._counts, self.shots)[shots].astype("<u4")
        return np.hstack([counts.view(np.uint8).reshape(-1, 4), rows]).tobytes()

    def digest(self) -> str:
        counts = self._counts if np.ptp(self._counts) else None
        files = (array for array in (self._results, self._sweeps, counts) if array is not None)
        return "".join(
            hashlib.sha256(np.ascontiguousarray(array).data).hexdigest() for array in files
        )


def _each_result_a_detector(block: Block, writer: StimWriter) -> Iterator[str]:
    """Yields a circuit whose detectors are its results, with the sweep bits' flips removed."""
    for entry in block.body:
        if isinstance(entry, Block):
            yield from (f"REPEAT {entry.count} {{", *_each_result_a_detector(entry, writer), "}")
        elif isinstance(entry.condition, SweepBit):
            qubit = writer.line(entry.operation)[1:]
            yield f"C{entry.name} sweep[{entry.condition.number}]{qubit}"
        elif kind_of(entry.name) != Kind.ANNOTATION:
            yield from (
                writer.line(statement.operation, statement.look_back)
                for statement in without_noise([entry])
            )
            yield from (f"DETECTOR rec[-{look_back}]" for look_back in range(entry.results, 0, -1))


def _saved(path: Any) -> tuple[Packed, NDArray[np.int64]]:
    """Reads the results from what `--out` has saved."""
    note_input(path)
    try:
        with np.load(path, allow_pickle=False) as saved:
            rows, counts = saved["measurements"], saved["measurement_count"]
        fits = rows.ndim == 2 and counts.shape == rows.shape[:1] and counts.dtype.kind == "i"
        if (
            fits
            and rows.dtype == np.uint8
            and 0 <= counts.min() <= counts.max() <= 8 * rows.shape[1]
        ):
            return rows[:, : -(-counts.max() // 8)], counts
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}; check the path") from None
    except (KeyError, ValueError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
        pass
    raise InputError(f"{path} has no circuit's measurements; give a file that --out has written")


def _read_lines(path: Any, shape: RowShape | None = None) -> tuple[Packed, NDArray[Any]]:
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
            return _read_lines(path, shape)[0]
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
