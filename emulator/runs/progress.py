"""Stores how far a run, a sweep or a budget has come, so that `--resume` can go on."""

import json
from collections import Counter
from importlib.metadata import version
from pathlib import Path
from typing import Any, Self

import msgspec

from emulator.common.errors import InputError
from emulator.common.files import read_bytes, write_file
from emulator.common.text import Json

FORMAT = 1
FIRST_RELEASE = "0.1.0"  # whose files do not name their release
START_AFRESH = "drop --resume to start afresh"
_MAX_BYTES = 1 << 30


def this_release() -> str:
    return version("qecloop")


class SavedProgress(msgspec.Struct, kw_only=True):
    """Holds what all unfinished work notes. A subclass adds what the work has finished."""

    seed: int
    release: str = FIRST_RELEASE  # of the qecloop that began the work
    format: int = FORMAT

    @property
    def is_of_this_release(self) -> bool:
        return self.release == this_release()

    def pack(self) -> Json:
        # JSON has no tuples as keys, so a Counter is stored as its pairs.
        fields = msgspec.structs.asdict(self).items()
        return {
            name: [*value.items()] if isinstance(value, Counter) else msgspec.to_builtins(value)
            for name, value in fields
        }

    def write(self, path: Path) -> None:
        # Unlike msgspec's encoder, this one can escape a file's name that is not UTF-8.
        write_file(path, json.dumps(self.pack()), durable=True)

    @classmethod
    def read(cls, path: Path) -> Self:
        return cls.parse(read_bytes(path, _MAX_BYTES), path)

    @classmethod
    def parse(cls, text: str | bytes, path: Path, **further_fields: object) -> Self:
        """Parses saved progress. `path` is where the text comes from, for errors."""
        try:
            packed = json.loads(text) | further_fields
            if (stored_format := packed.get("format", FORMAT)) == FORMAT:
                return msgspec.convert(packed, cls, dec_hook=_counter)
        except (ValueError, TypeError, RecursionError, msgspec.ValidationError) as error:
            raise InputError(f"{path} is damaged: {error}; {START_AFRESH}") from None
        raise InputError(
            f"{path}: format must be {FORMAT}, got {stored_format!r:.40}; upgrade qecloop"
        )


def _counter(_: type, pairs: Any) -> Counter[tuple[Any, ...]]:
    return Counter({tuple(key): int(count) for key, count in pairs})
