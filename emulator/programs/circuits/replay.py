"""Gives a run a lab's recorded shots, in Stim's formats, in place of sampled ones."""

import hashlib
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import stim
from numpy.typing import NDArray

from emulator.circuit.for_stim import StimWriter
from emulator.circuit.gates import Kind, kind_of
from emulator.circuit.tree import Block, Circuit, SweepBit
from emulator.common.bits import Packed
from emulator.common.errors import InputError
from emulator.common.files import note_input
from emulator.common.text import counted
from emulator.programs.circuits.noise import without_noise
from emulator.programs.circuits.shot_reading import (
    RecordedShots,
    RowShape,
    read_01_file,
    read_rows,
)
from protocol.batches.batch import Batch

WAITS_ONCE = "has one pass of each wait, so the sequencers play one, and then stall for the verdict"


class Recorded(NamedTuple):
    """Holds shots' results, bit-packed, with each shot's count of them or one count for all."""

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
            rows, counts = _saved(given) if ending == ".npz" else read_01_file(given)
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
    """Replays recorded results, without the sweep bits' flips, as the processor expects none."""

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
