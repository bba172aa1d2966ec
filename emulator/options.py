"""The options of one run, checked before anything starts."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from emulator.errors import InputError, whole_number
from emulator.files import PathLike, check_writable

MAX_SHOTS = 10**12


@dataclass
class Options:
    shots: int = 3000
    seed: int | None = None
    batch: int | None = None
    out: PathLike | None = None
    records: bool = False
    capture: PathLike | None = None
    resume: bool = False
    progress: Callable[[int, int], None] | None = None
    checkpoint: bool = False  # save an unfinished run even without `out`

    def __post_init__(self) -> None:
        self.shots = whole_number(self.shots, "--shots", 1, MAX_SHOTS)
        if self.seed is not None:
            self.seed = whole_number(self.seed, "--seed", 0, (1 << 64) - 1)
        if self.batch is not None:
            self.batch = whole_number(self.batch, "--batch", 1, MAX_SHOTS)
        files = [path for path in (self.out, self.capture) if path is not None]
        for path in files:
            check_writable(path)
        if len({Path(path).resolve() for path in files}) < len(files):
            raise InputError(f"two options name the same output file, {files[0]}; change one")
        if self.resume and not (self.out or self.checkpoint):
            raise InputError("resume needs the `out` of the run that was stopped")
