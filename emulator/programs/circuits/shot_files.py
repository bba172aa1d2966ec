"""Writes a run's shots as Stim's files."""

import contextlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import stim
from numpy.typing import NDArray

from emulator.common.arguments import check_path
from emulator.common.errors import InputError
from emulator.common.files import PathLike, check_writable, replacing
from emulator.common.scratch import scratch_folder
from emulator.programs.circuits.shot_layout import ShotLayout, rows_by_path
from emulator.programs.job import Arrays, RowReader

# Only the first can hold rows of different lengths, which Stim neither writes nor reads.
_ENDINGS = (".01", ".b8", ".r8", ".ptb64", ".hits", ".dets")
_STIMS_COUNTS = {
    "measurements": "num_measurements",
    "detections": "num_detectors",
    "observables": "num_observables",
}
_SHOTS_AT_ONCE = 1 << 14
_PTB64_GROUP = 64  # shots, whose bits are interleaved
# By kind of file, the saved array with the length of each row. Observables have one length.
_LENGTHS = {"measurements": "measurement_count", "detections": "detection_count"}
_SHOT_ARRAYS = ("completed", *_LENGTHS, *_LENGTHS.values())


def format_of(path: PathLike, option: str) -> str:
    check_path(path, option)
    if (ending := Path(path).suffix.lower()) not in _ENDINGS:
        endings = ", ".join(_ENDINGS)
        raise InputError(f"{option} {path}: its name gives its format, and must end in {endings}")
    return ending


class ShotFiles(NamedTuple):
    """Says where the completed shots go, in Stim's formats."""

    measurements: PathLike | None = None
    detections: PathLike | None = None
    observables: PathLike | None = None

    @property
    def given(self) -> dict[str, PathLike]:
        """The files that were asked for, by kind."""
        return {kind: path for kind, path in self._asdict().items() if path is not None}

    @property
    def of_one_length(self) -> dict[str, PathLike]:
        """The files whose rows may differ in length, and whose format cannot show that."""
        return {
            kind: path
            for kind, path in self.given.items()
            if kind in _LENGTHS and format_of(path, f"--{kind}") != ".01"
        }

    def check(self, may_retry: bool) -> None:
        for kind, path in self.given.items():
            format_of(path, f"--{kind}")
            check_writable(path)
        if may_retry:
            for kind, path in self.of_one_length.items():
                raise _unequal_rows(kind, path, "a retry makes the shots differ in length")

    def check_shots(self, shots: int, may_discard: bool) -> None:
        for kind, path in self.given.items():
            if format_of(path, kind) == ".ptb64":
                if may_discard:
                    raise _broken_group(kind, path, "this run may discard some")
                if shots % _PTB64_GROUP:
                    raise _broken_group(kind, path, f"this run has {shots:,}")

    def write(self, layout: ShotLayout, read: RowReader) -> None:
        """Writes the files. None replaces an older one until all have been written."""
        lengths = RowLengths(self)
        with contextlib.ExitStack() as stack:
            files = {kind: stack.enter_context(replacing(p)) for kind, p in self.given.items()}
            writers = {
                kind: _ShotWriter(kind, path, files[kind]) for kind, path in self.given.items()
            }
            for shots in _completed_shots(read, layout):
                lengths.check(shots)
                for kind, writer in writers.items():
                    writer.write(*_rows(kind, shots, layout))
            for writer in writers.values():
                writer.finish()


class _ShotWriter:
    """Writes one file, a batch at a time. For .ptb64, it holds shots back until a group is full."""

    def __init__(self, kind: str, path: PathLike, file: IO[bytes]) -> None:
        self._kind, self._path, self._file = kind, path, file
        self._ending = format_of(path, kind)
        self._held = np.empty((0, 0), np.uint8)

    def write(self, bits: NDArray[np.uint8], counts: NDArray[Any]) -> None:
        if self._ending == ".ptb64":
            bits = np.vstack([self._held, bits]) if len(self._held) else bits
            bits, self._held = np.split(bits, [len(bits) - len(bits) % _PTB64_GROUP])
        if len(bits):
            self._file.write(_encoded(self._kind, bits, counts, self._ending))

    def finish(self) -> None:
        if len(self._held):
            raise _broken_group(self._kind, self._path, "some of this run's did not complete")


def _broken_group(kind: str, path: PathLike, reason: str) -> InputError:
    return InputError(
        f"--{kind} {path} cannot be written: a .ptb64 file holds a multiple of {_PTB64_GROUP} "
        f"shots, and {reason}; name a .b8 file"
    )


class RowLengths:
    """Checks, a batch at a time, that rows have one length where the format needs it."""

    def __init__(self, files: ShotFiles) -> None:
        self._paths = files.of_one_length
        self._seen = {kind: set[int]() for kind in self._paths}

    def check(self, shots: Mapping[str, NDArray[Any]]) -> None:
        """Checks the saved arrays of one batch."""
        for kind, seen in self._seen.items():
            seen.update(np.unique(shots[_LENGTHS[kind]][shots["completed"]]).tolist())
            if len(seen) > 1:
                reason = f"the shots have from {min(seen):,} to {max(seen):,} {kind}"
                raise _unequal_rows(kind, self._paths[kind], reason)


def _unequal_rows(kind: str, path: PathLike, reason: str) -> InputError:
    return InputError(
        f"--{kind} {path} cannot be written: {reason}, and the rows of a {Path(path).suffix} file "
        "have one length; name a .01 file, or save the shots with --out"
    )


def _rows(kind: str, shots: Arrays, layout: ShotLayout) -> tuple[NDArray[np.uint8], NDArray[Any]]:
    """Returns a byte for each bit of a file's rows, and the length of each row."""
    if kind == "observables":
        results, _ = _rows("measurements", shots, layout)
        flips = _flips(layout, results, shots[layout.path_name])
        if layout.scores_pauli_targets:
            flips ^= shots["pauli_flips"].view(np.uint8)
        return flips, np.full(len(flips), flips.shape[1])
    counts = shots[_LENGTHS[kind]]
    return np.unpackbits(shots[kind], axis=1, count=counts.max(), bitorder="little"), counts


def _flips(
    layout: ShotLayout, results: NDArray[np.uint8], paths: NDArray[np.int64]
) -> NDArray[np.uint8]:
    groups = list(rows_by_path(paths))
    flips = np.concatenate([layout.flips(results[rows], path) for path, rows in groups])
    return flips[np.concatenate([rows for _, rows in groups]).argsort()]


def _completed_shots(read: RowReader, layout: ShotLayout) -> Iterator[Arrays]:
    names = [*_SHOT_ARRAYS, layout.path_name]
    if layout.scores_pauli_targets:
        names.append("pauli_flips")
    for arrays in zip(*map(read, names), strict=True):
        batch = dict(zip(names, arrays, strict=True))
        completed = np.flatnonzero(batch["completed"])
        for start in range(0, len(completed), _SHOTS_AT_ONCE):
            chosen = completed[start : start + _SHOTS_AT_ONCE]
            yield {name: array[chosen] for name, array in batch.items()}


def _encoded(kind: str, bits: NDArray[np.uint8], counts: NDArray[Any], ending: str) -> bytes:
    if ending == ".01":
        return _as_lines(bits, counts)
    with scratch_folder() as folder:  # Stim writes only whole files, and this is a part of one
        stim.write_shot_data_file(
            data=np.packbits(bits, axis=1, bitorder="little"),
            path=str(folder / "part"),
            format=ending.removeprefix("."),
            **{_STIMS_COUNTS[kind]: bits.shape[1]},
        )
        return (folder / "part").read_bytes()


def _as_lines(bits: NDArray[np.uint8], counts: NDArray[Any]) -> bytes:
    lines = np.pad(bits + ord("0"), ((0, 0), (0, 1)))
    lines[np.arange(len(lines)), counts] = ord("\n")
    return lines[np.arange(lines.shape[1]) <= counts[:, None]].tobytes()
