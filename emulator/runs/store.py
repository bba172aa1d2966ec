"""Appends per-shot records batch by batch, and saves them as an .npz with no pickle."""

import io
import json
import math
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from importlib.metadata import version
from platform import python_version
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from emulator.common.deflating import large_member
from emulator.common.errors import InputError
from emulator.common.files import PathLike, replacing
from emulator.common.text import Json
from emulator.device.records import ABSENT, KINDS, RecordKey, Records
from emulator.programs.job import Analysis, Arrays
from protocol.wire.clock import TICKS_PER_NS

FORMAT = 1
_NAMES = {
    "readout": "readouts_{name}",
    "marker_count": "marker_count_{name}_{position}",
    "marker_time": "marker_ns_{name}_{position}",
    "word": "word_{position}",
    "end": "end_ns",
}
_PADDING = {"f": np.nan, "u": 0}  # rows of packed bits are the only unsigned arrays
_NOT_PER_SHOT = ("format", "seed", "rack", "versions", "summary", "causes", "checkpoint")


def versions() -> dict[str, str]:
    packages = ("qecloop", "numpy", "numba", "msgpack", "ray", "pymatching", "stim")
    return {"python": python_version(), **{name: version(name) for name in packages}}


class _Header(NamedTuple):
    """Says where an array starts in the file, and gives its type and shape."""

    start: int
    dtype: np.dtype[Any]
    shape: tuple[int, ...]


class RecordFile:
    """Keeps a run's records in a file, as arrays with a row for each shot.

    Where a shot lacks an entry it is -1, or NaN for a time.
    """

    def __init__(self, file: IO[bytes] | None, name: str) -> None:
        """Takes no rows if there is no `file`. `name` stands for the file in an error."""
        self._file, self._name = file or io.BytesIO(), name
        self.size = 0  # in bytes, of the blocks that are whole
        self._blocks: list[tuple[int, dict[str, int]]] = []  # shots, and where each array starts
        self._layout: dict[str, tuple[np.dtype[Any], tuple[int, ...]]] = {}
        self.causes: list[str] = []

    @property
    def rows(self) -> int:
        return sum(count for count, _ in self._blocks)

    def add(self, records: Records, analysis: Analysis) -> None:
        self.causes += [reason for reason in records.reasons if reason not in self.causes]
        numbers = np.array([*map(self.causes.index, records.reasons), ABSENT], np.int32)
        good = records.cause == ABSENT
        arrays = {"completed": good, "cause": numbers[records.cause], **_gather(records)}
        self.append(arrays | analysis.arrays(records, good))

    def restore(self, saved: Arrays) -> None:
        self.causes = saved["causes"].tolist()
        self.append({name: saved[name] for name in saved if name not in _NOT_PER_SHOT})

    def reopen(self, causes: list[str]) -> None:
        """Takes up the blocks that the file already has: each a line of names, then the arrays."""
        file, self.causes = self._file, list(causes)
        end = file.seek(0, 2)
        try:
            while file.seek(self.size) < end:
                headers = {}
                for name in json.loads(file.readline(1 << 20)):
                    start, _ = file.tell(), np.lib.format.read_magic(file)
                    shape, _, dtype = np.lib.format.read_array_header_1_0(file)
                    headers[name] = _Header(start, dtype, shape)
                    file.seek(math.prod(shape) * dtype.itemsize, 1)
                self._index(headers)
        except (ValueError, TypeError, KeyError):
            text = f"byte {self.size}: the records are damaged; drop --resume to start afresh"
            raise InputError(f"{self._name}: {text}") from None

    def arrays(self, shots: int) -> Arrays:
        whole = {name: np.concatenate(list(self.read(name, shots))) for name in self._layout}
        return {**whole, "causes": np.array(self.causes, str)}

    def save(self, path: PathLike, shots: int, facts: Json) -> None:
        """Writes the .npz. `facts` are stored as they are, and mappings as JSON text."""
        facts = {"format": FORMAT, "versions": versions(), **facts}
        small = {k: np.array(json.dumps(v) if isinstance(v, dict) else v) for k, v in facts.items()}
        with (
            replacing(path, durable=True) as file,
            zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        ):
            for name, array in {**small, "causes": np.array(self.causes, str)}.items():
                with archive.open(f"{name}.npy", "w") as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)
            for name, (dtype, shape) in self._layout.items():
                header = {"descr": dtype.str, "fortran_order": False, "shape": (shots, *shape)}
                with large_member(archive, f"{name}.npy") as member:
                    np.lib.format.write_array_header_1_0(member, header)
                    for rows in self.read(name, shots):
                        member.write(rows.tobytes())

    def append(self, arrays: Arrays) -> None:
        file, headers = self._file, {}
        try:
            file.seek(self.size)
            file.write(json.dumps(list(arrays)).encode() + b"\n")
            for name, array in arrays.items():
                headers[name] = _Header(file.tell(), array.dtype, array.shape)
                described = np.lib.format.header_data_from_array_1_0(array)
                np.lib.format.write_array_header_1_0(file, described)
                file.write(array.tobytes("F" if described["fortran_order"] else "C"))
            file.flush()
        except OSError as error:
            remedy = "free some space there, or write somewhere else"
            raise InputError(f"{self._name}: {error.strerror}; {remedy}") from None
        self._index(headers)

    def _index(self, headers: dict[str, _Header]) -> None:
        """Notes the block that ends at the file's position."""
        for name, (_, dtype, shape) in headers.items():
            known = self._layout.get(name, (None, shape[1:]))[1]
            self._layout[name] = dtype, tuple(map(max, known, shape[1:]))
        starts = {name: header.start for name, header in headers.items()}
        self._blocks.append((headers["completed"].shape[0], starts))
        self.size = self._file.tell()

    def read(self, name: str, shots: int) -> Iterator[NDArray[Any]]:
        """Yields an array's first `shots` rows, as a later batch may be written but uncounted."""
        dtype, shape = self._layout[name]
        for count, starts in self._blocks:
            if (shots := shots - count) < 0:
                return
            rows = np.full((count, *shape), _PADDING.get(dtype.kind, ABSENT), dtype)
            if name in starts:
                self._file.seek(starts[name])
                stored = np.lib.format.read_array(self._file, allow_pickle=False)
                rows[tuple(map(slice, stored.shape))] = stored
            yield rows


def _gather(records: Records) -> Arrays:
    """Returns arrays by shot and segment, and for readouts also by their number in it."""
    groups: defaultdict[str, list[RecordKey]] = defaultdict(list)
    for key in sorted(key for key in records.columns if key.kind in _NAMES):
        groups[_NAMES[key.kind].format(**key._asdict())].append(key)
    segments, arrays = 1 + max(key.segment for key in records.columns), {}
    for name, keys in groups.items():
        kind = keys[0].kind
        depth = 1 + max(key.position for key in keys) if kind == "readout" else 1
        array = np.full((records.count, segments, depth), ABSENT, KINDS[kind])
        for key in keys:
            array[:, key.segment, key.position % depth] = records.columns[key]
        arrays[name] = array if kind == "readout" else array[:, :, 0]
        if kind in ("marker_time", "end"):
            arrays[name] = np.where(arrays[name] < 0, np.nan, arrays[name] / TICKS_PER_NS)
    return arrays


def read_saved(path: PathLike, only: Iterable[str] | None = None) -> Arrays:
    try:
        with np.load(path, allow_pickle=False) as archive:
            arrays = {name: archive[name] for name in (("format", *only) if only else archive)}
        if arrays["format"] != FORMAT:
            raise ValueError(f"format must be {FORMAT}, got {arrays['format']}")
    except (
        OSError,
        ValueError,
        KeyError,
        TypeError,
        EOFError,
        zipfile.BadZipFile,
        zlib.error,
    ) as e:
        raise InputError(f"{path} is no record that this qecloop can read: {e}") from None
    return arrays
