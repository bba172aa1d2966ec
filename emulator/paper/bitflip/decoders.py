"""Resolves --decoder to a built-in decoder or to a lookup table in a file."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Protocol

from emulator.common.documents import check_format, read_json, slip_in_value
from emulator.common.errors import InputError
from emulator.common.files import PathLike
from emulator.config.schema import RackFile
from emulator.instruments.engines import MAX_TABLE_CYCLES
from emulator.instruments.settings import StreamFilter
from emulator.paper.bitflip.filters import matching_filter
from emulator.paper.bitflip.likelihood import likelihood_filter
from emulator.paper.bitflip.matching import matching_table
from emulator.paper.bitflip.pulses import DATA

TABLE_FORMAT = 1
DEFAULT = "matching"


@dataclass
class DecoderData:
    """Holds an engine's lookup tables, and a filter for longer runs than they cover."""

    tables: list[bytes] = field(default_factory=list)
    stream: StreamFilter | None = None


class BuiltInDecoder(Protocol):
    """Defines a decoder that `--decoder` can name.

    To add one, implement and list it in BUILT_IN.
    """

    def table(self, cycles: int) -> bytes:
        """Returns the correction word for each of the 4^cycles syndrome words (rule P8)."""

    def pack(self) -> StreamFilter:
        """Returns the same decoder as a streaming filter, for more than eight cycles."""


class _Matching:
    """Provides the tables and the streaming filter of minimum-weight matching."""

    def table(self, cycles: int) -> bytes:
        return matching_table(cycles)

    def pack(self) -> StreamFilter:
        return matching_filter().pack()


BUILT_IN: dict[str, Callable[[RackFile], BuiltInDecoder]] = {
    DEFAULT: lambda _: _Matching(),
    "likelihood": likelihood_filter,
}


def choose(
    decoder: PathLike, rack: RackFile, cycles: int | None, needed: bool = True
) -> DecoderData:
    """Returns a decoder's data for `cycles`, or for every cycle count if that is None.

    A table file is checked even if it is not `needed`.
    """
    if not isinstance(decoder, str | os.PathLike):
        remedy = ""
        if callable(decoder):
            remedy = '; give a function as Rack(external={"engine": function})'
        wanted = f"{', '.join(BUILT_IN)} or a table file's path"
        raise InputError(f"decoder must be {wanted}, got {decoder!r:.60}{remedy}")
    if decoder not in BUILT_IN:
        table = read_table(decoder)
        if needed and cycles and (cycles > MAX_TABLE_CYCLES or len(table) != 4**cycles):
            raise InputError(
                f"{decoder}: with {len(table)} entries the table holds "
                f"{len(table).bit_length() // 2} cycles, and --cycles is {cycles}; a table for N "
                f"cycles has 4^N entries, and N is at most {MAX_TABLE_CYCLES}"
            )
        return DecoderData([table])
    if not needed:
        return DecoderData()
    counts = [n for n in range(1, MAX_TABLE_CYCLES + 1) if cycles in (None, n)]
    built_in = BUILT_IN[str(decoder)](rack)
    return DecoderData(
        [*map(built_in.table, counts)], None if cycles in counts else built_in.pack()
    )


def table_lines(words: bytes, cycles: int) -> Iterator[str]:
    yield "syndrome word; At and Ab by cycle, first to last; correction word; qubits to flip"
    for syndrome, word in enumerate(words):
        bits = f"{syndrome:0{2 * cycles}b}"[::-1]
        flips = " ".join(qubit for n, qubit in enumerate(DATA) if word & (4 >> n))
        yield f"{syndrome:5}  {bits[0::2]}  {bits[1::2]}  {word}  {flips}".rstrip()


def read_table(path: PathLike) -> bytes:
    if not os.path.exists(path):
        raise InputError(f"--decoder must be {', '.join(BUILT_IN)} or a file; there is no {path}")
    remedy = "`qecloop table --cycles N --json` writes an example"
    value = read_json(path, remedy)
    if isinstance(value, dict):
        check_format(value, TABLE_FORMAT, path)
        value = value.get("table")
    if not isinstance(value, list):
        raise InputError(f'{path}: the key "table" must hold a list of words; {remedy}')
    if len(value) not in [4**cycles for cycles in range(1, MAX_TABLE_CYCLES + 1)]:
        raise InputError(
            f"{path}: a table must have 4^N entries, for N from 1 to {MAX_TABLE_CYCLES}, "
            f"got {len(value)}; {remedy}"
        )
    for index, word in enumerate(value):
        if type(word) is not int or not 0 <= word <= 7:
            cause = slip_in_value(word) or "write it as a whole number"
            text = f"entry {index} must be a word from 0 to 7, got {word!r:.40}; {cause}"
            raise InputError(f"{path}: {text}")
    return bytes(value)
