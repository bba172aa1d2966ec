"""Defines the options of one run, and checks them before anything starts."""

import secrets
from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass
from pathlib import Path

from emulator.common.arguments import check_path, check_type, whole_number
from emulator.common.endings import require_ending
from emulator.common.errors import InputError
from emulator.common.files import PathLike, check_distinct, check_writable, is_device
from emulator.device.records import Records
from emulator.programs.job import RowReader
from emulator.reports.pages.reportable import check_report

MAX_SHOTS = 10**12
TRACE_LIMITS = {".json": 100, ".vcd": 100, ".png": 4, ".svg": 4, ".pdf": 4}  # in shots
EXPLAINING_TRACES = ".html", ".stim"  # which have the faults of one shot of a circuit
TRACE_LIMITS |= dict.fromkeys(EXPLAINING_TRACES, 1)


def seed_or_drawn(seed: int | None) -> int:
    return (
        secrets.randbelow(1 << 32)
        if seed is None
        else whole_number(seed, "--seed", 0, (1 << 64) - 1)
    )


@dataclass
class Options:
    """Says how many shots to run, from which seed, and what to keep of them."""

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
    trace_shots: Iterable[int | str] | None = None
    activity: Callable[[str], None] | None = None  # told what goes on within a long batch
    max_errors: int | None = None  # logical ones, which end a circuit's run after some batch
    export: Callable[[RowReader], None] | None = None  # writes further files from the records
    observe: Callable[[Records], None] | None = None  # is shown each batch, in order
    report: PathLike | None = None  # which the caller writes
    exported: Iterable[PathLike] = ()  # the further files that `export` or the caller writes

    @property
    def outputs(self) -> list[PathLike]:
        return [
            path
            for path in (self.out, self.capture, self.trace, self.report, *self.exported)
            if path is not None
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
        check_report(self.report)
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
            require_ending(self.trace, "a trace", TRACE_LIMITS)
            self._check_trace(Path(self.trace).suffix.lower())

    def _check_trace(self, kind: str) -> None:
        if (given := self.trace_shots) is None:
            return
        words = [
            str(shot).strip() for shot in (given.split(",") if isinstance(given, str) else given)
        ]
        self.trace_shots = chosen = list[int | str]()
        for word in words:
            number = int(word) if word.isdecimal() and len(word) < 20 else word
            name, last = "each of --trace-shots but `failed` and `wrong`", self.shots - 1
            chosen.append(
                word if word in ("failed", "wrong") else whole_number(number, name, 0, last)
            )
        if not 0 < len(chosen) <= (most := TRACE_LIMITS[kind]):
            wanted = "one shot" if most == 1 else f"1 to {most} shots"
            raise InputError(f"--trace-shots must name {wanted} for {kind}, got {len(chosen)}")
