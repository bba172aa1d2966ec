"""The options of one run, checked before anything starts."""

import secrets
from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass
from pathlib import Path

from emulator.common.errors import InputError, check_path, check_type, whole_number
from emulator.common.files import PathLike, check_distinct, check_writable, is_device
from emulator.device.records import Records
from emulator.programs.job import RowReader

MAX_SHOTS = 10**12
TRACE_LIMITS = {".json": 100, ".vcd": 100, ".png": 4, ".svg": 4, ".pdf": 4}  # in shots


def seed_or_drawn(seed: int | None) -> int:
    return (
        secrets.randbelow(1 << 32)
        if seed is None
        else whole_number(seed, "--seed", 0, (1 << 64) - 1)
    )


@dataclass
class Options:
    """How many shots to run, from which seed, and what to keep of them."""

    shots: int = 3000
    seed: int | None = None
    batch: int | None = None
    _: KW_ONLY
    out: PathLike | None = None
    records: bool = False
    capture: PathLike | None = None
    resume: bool = False
    progress: Callable[[int, int], None] | None = None
    checkpoint: bool = False  # save an unfinished run even without `out`
    trace: PathLike | None = None
    trace_shots: Iterable[int | str] = (0, "failed")
    activity: Callable[[str], None] | None = None  # told what goes on within a long batch
    max_errors: int | None = None  # logical ones, which end a circuit's run after some batch
    export: Callable[[RowReader], None] | None = None  # writes further files from the records
    observe: Callable[[Records], None] | None = None  # is shown each batch, in order
    exported: Iterable[PathLike] = ()  # the further files that `export` or the caller writes

    @property
    def outputs(self) -> list[PathLike]:
        return [
            each
            for each in (self.out, self.capture, self.trace, *self.exported)
            if each is not None
        ]

    @property
    def keeps_records(self) -> bool:
        return bool(self.out or self.records or self.export)

    @property
    def saves_to_file(self) -> bool:
        return self.out is not None and not is_device(Path(self.out))

    @property
    def keeps_checkpoints(self) -> bool:
        return self.checkpoint or self.saves_to_file

    def __post_init__(self) -> None:
        for name in ("out", "capture", "trace"):
            check_path(getattr(self, name), name)
        check_type(self.progress, Callable, "progress", "a function of (done, total)")
        check_type(self.trace_shots, Iterable, "trace_shots", "a list, as in [0, 'failed']")
        self.shots = whole_number(self.shots, "--shots", 1, MAX_SHOTS)
        if self.seed is not None:
            self.seed = seed_or_drawn(self.seed)
        if self.batch is not None:
            self.batch = whole_number(self.batch, "--batch", 1, MAX_SHOTS)
        for path in self.outputs:
            check_writable(path)
        check_distinct(self.outputs)
        if self.resume and not self.keeps_checkpoints:
            raise InputError("resume needs the `out` of the run that was stopped")
        if self.trace is not None:
            self._check_trace(Path(self.trace).suffix.lower())

    def _check_trace(self, kind: str) -> None:
        if kind not in TRACE_LIMITS:
            raise InputError(f"{self.trace}: a trace's name must end in {', '.join(TRACE_LIMITS)}")
        given = (
            self.trace_shots.split(",") if isinstance(self.trace_shots, str) else self.trace_shots
        )
        self.trace_shots = chosen = list[int | str]()
        for word in (str(each).strip() for each in given):
            number = int(word) if word.isdecimal() and len(word) < 20 else word
            name = "each of --trace-shots but `failed`"
            chosen.append(
                word if word == "failed" else whole_number(number, name, 0, self.shots - 1)
            )
        if not 0 < len(chosen) <= TRACE_LIMITS[kind]:
            most, got = TRACE_LIMITS[kind], len(chosen)
            raise InputError(f"--trace-shots must name 1 to {most} shots for {kind}, got {got}")
