"""Plays runs on the emulator, one segment for each trigger.

Qubits are in the ground state at every trigger, and nothing but an upload changes a program. So
shots are worked out ahead in batches, and each segment is given out when its trigger comes.
"""

import threading
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from typing import Any, TypeAlias

import numpy as np

from emulator.common.errors import InputError, RunError
from emulator.common.files import PathLike
from emulator.common.text import Json
from emulator.config.schema import RackFile
from emulator.device.records import unpack_columns
from emulator.instruments.reports import shots_of
from emulator.paper.bitflip.decoders import DEFAULT
from emulator.paper.ethernet.module import Module, Register
from emulator.paper.ethernet.timer import BACKLOG_S, TriggeredRun
from emulator.paper.ethernet.uploads import in_common_passes
from emulator.paper.qgl.compiled import assemble
from emulator.programs.job import Job
from emulator.runs.options import MAX_SHOTS, Options
from emulator.runs.runner import Runner
from emulator.runs.tally import Tally
from emulator.runs.wiring import Wiring
from emulator.runtime.nodes.plans import FinishedBatch
from protocol.isa.instructions import Load, Op
from protocol.isa.sequence import Sequence
from protocol.wire.frames import PROCESSOR

Segment: TypeAlias = Json
FORMAT = 1
_AHEAD = 2048  # shots in a batch: on Ray, enough to outrun a trigger every 250 us
_TRIAL_SHOTS = 16
_MAX_RUNS = 64  # waiting to be played
_PATIENCE_S = 20  # for a stopped run's software triggers, while another run waits
_BEHIND = "The emulator is behind, and misses triggers; lengthen their interval"


class _When(threading.Event):
    """Acts as an event that is set whenever a condition holds."""

    def __init__(self, condition: Callable[[], bool]) -> None:
        super().__init__()
        self._condition = condition

    def is_set(self) -> bool:
        return self._condition()


class Player:
    """Works through the runs that the modules have started, on a thread of its own."""

    def __init__(
        self,
        runner: Runner,
        rack: RackFile,
        decoder: PathLike,
        seed: int,
        processor: Module,
        deliver: Callable[[list[Segment]], None],
        complain: Callable[[str], None],
    ) -> None:
        self._runner, self._rack, self._decoder, self._seed = runner, rack, decoder, seed
        self._processor, self._deliver, self._complain = processor, deliver, complain
        self._runs: deque[TriggeredRun] = deque()
        self._closing, self.cancel = False, threading.Event()
        self._place = 0, 0  # the next shot and segment
        self._totals: Counter[str] = Counter()
        self._refused = -1  # the number of the processor's last upload that could not run
        self.last_stall = ""

    def add(self, run: TriggeredRun) -> None:
        if len(self._runs) >= _MAX_RUNS:
            self._complain("The emulator is behind by too many runs, and drops one")
            self._totals["dropped"] += self._runs[1].due + self._runs[1].missed
            del self._runs[1]
        self._runs.append(run)

    def status(self) -> dict[str, int]:
        runs, totals = self._runs.copy(), self._totals
        return {
            **{key: totals[key] for key in ("runs", "segments", "stalls")},
            "behind": sum(run.due - run.played for run in runs),
            "missed": totals["missed"] + totals["dropped"] + sum(run.missed for run in runs),
        }

    def finish(self) -> None:
        """Makes `work` return once the pending triggers have been played."""
        self._closing = True

    def warm_up(self) -> None:
        self._runner.execute(assemble({}, {}, self._rack, DEFAULT), Options(1, 0), self.cancel)

    def work(self) -> None:
        while (self._runs or not self._closing) and not self.cancel.is_set():
            if not self._runs:
                time.sleep(0.002)
                continue
            run = self._runs[0]
            if not run.continues:
                self._place = 0, 0
                self._totals["runs"] += 1
            overdue = _When(partial(self._is_overdue, run))
            try:
                self._play(run, self._totals["runs"] - 1, overdue)
            except (InputError, RunError) as error:
                if not overdue.is_set():
                    self._complain(f"error: {error}")
                    while run.ended_at is None and not self.cancel.wait(0.002):
                        run.played = run.due
                    run.played = run.due
            if run.due > run.played:
                self._complain(_BEHIND)
            self._runs.popleft()
            self._totals["missed"] += run.missed + run.due - run.played

    def _is_overdue(self, run: TriggeredRun) -> bool:
        """Returns whether a stopped run has delayed the next run for too long."""
        patience = BACKLOG_S if run.timed else _PATIENCE_S
        late = run.ended_at is not None and time.monotonic() > run.ended_at + patience
        return self.cancel.is_set() or (late and (run.timed or len(self._runs) > 1))

    def _job(self, run: TriggeredRun, overdue: threading.Event) -> Job:
        programs = {name: upload.sequence() for name, upload in run.uploads.items()}
        if run.idle_processor:
            self._complain(f"{PROCESSOR} only forwards, as its program was not started")
        if PROCESSOR in programs and (reason := self._set_aside(run, programs, overdue)):
            self._complain(f"{PROCESSOR} only forwards, as {reason}")
            del programs[PROCESSOR]
        elif run.age.outlived or run.age.passed_over:
            self._complain(
                f"Warning: {PROCESSOR} runs a program that is older than the sequencers'; if they "
                "come with a program for it, upload that too"
            )
        return self._assemble(run, programs)

    def _assemble(self, run: TriggeredRun, programs: dict[str, Sequence], loop: bool = True) -> Job:
        sources = {name: upload.source for name, upload in run.uploads.items()}
        job = assemble(programs, sources, self._rack, self._decoder)
        looped = in_common_passes(programs, self._rack.limits.segments) if loop else programs
        return job if looped == programs else assemble(looped, sources, self._rack, self._decoder)

    def _set_aside(
        self, run: TriggeredRun, programs: dict[str, Sequence], overdue: threading.Event
    ) -> str:
        """Returns why the processor's program is left out of this run, or "" if it takes part."""
        if run.age.upload == self._refused:
            return "its program was refused"
        try:
            self._assemble(run, {PROCESSOR: programs[PROCESSOR]})
        except InputError:
            self._refused = run.age.upload  # so that it is an error for this run alone
            raise
        job = self._assemble(run, programs, loop=False)
        code = (
            instruction
            for name in programs.keys() - {PROCESSOR}
            for instruction in programs[name].instructions()
        )
        if (Op.LOAD_CMP, Load.RAM) in (instruction[:2] for instruction in code):
            return ""
        if run.age.outlived:
            return "no sequencer awaits its old program"
        if run.age.preceded:
            # It may be left from an experiment that never ran. A trial shows whether it fits.
            trial = self._runner.execute(job, Options(_TRIAL_SHOTS, 0), overdue)
            if not trial.completed:
                return "its program is older than the sequencers', and stalls every shot of theirs"
        return ""

    def _play(self, run: TriggeredRun, number: int, overdue: threading.Event) -> None:
        job, seed = self._job(run, overdue), (self._seed + number) % (1 << 64)
        ring, (shot, skipped) = Wiring(job, seed).plan(), self._place
        ring.instruments[PROCESSOR].keeps_last_bytes = True
        options = Options(MAX_SHOTS, seed, _AHEAD)
        driver, batches = self._runner.launch(ring, job, options, shot, overdue)
        driver.depth = 1  # more would only delay the first
        said: set[str] = set()

        def say_once(text: str) -> None:
            if text not in said and len(said) < 20:
                said.add(text)
                self._complain(text)

        for text in self._rack.warnings or ():
            say_once(f"Warning: rack {text}")
        for warning in job.warnings:
            say_once(f"Warning: {warning.component} {warning.text}")
        head = {"format": FORMAT, "run": number, "seed": seed}
        segments = (
            segment for batch in batches for segment in self._segments(batch, job, head, say_once)
        )
        segments = (
            entry for entry in segments if entry[0]["shot"] > shot or entry[0]["segment"] >= skipped
        )
        while not overdue.is_set():
            ended_at, waiting = run.ended_at, run.due - run.played
            if ended_at and not waiting:
                break
            if run.missed:
                say_once(_BEHIND)
            if not waiting:
                time.sleep(0.001)
                continue
            chunk = list(islice(segments, min(waiting, 256)))
            for segment, sent in chunk:
                self._note(segment, sent, say_once)
            self._deliver([segment for segment, _ in chunk])
            self._totals["segments"] += len(chunk)
            run.played += len(chunk)

    def _note(self, segment: Segment, sent: int, say_once: Callable[[str], None]) -> None:
        registers = self._processor.registers
        older = registers.get(Register.TRIGGER_WORD, 0) << 8 * (sent >> 32)
        registers[Register.TRIGGER_WORD] = (older | sent) & 0xFFFF_FFFF
        self._place = segment["shot"], segment["segment"] + 1
        if segment["stall"]:
            self._totals["stalls"] += 1
            self.last_stall = segment["stall"]
            say_once(f"Stalled: {segment['stall']}")

    def _segments(
        self, finished: FinishedBatch, job: Job, head: Segment, say_once: Callable[[str], None]
    ) -> Iterator[tuple[Segment, int]]:
        batch, report = finished.batch, finished.report
        counts, records = Tally(job).count(finished)
        for key in (key for key in counts if key[0] == "warning"):
            say_once(f"Warning: {key[1]} {key[2]}")
        columns: defaultdict[int, list[Any]] = defaultdict(list)
        for slot in sorted(slot for slot in records.columns if slot.kind == "readout"):
            columns[slot.segment].append((slot.name, records.array(slot)))
        sent = unpack_columns(report.instruments[PROCESSOR].last_bytes, batch.count)
        words = [np.broadcast_to(sent[slot], batch.count) for slot in sorted(sent)]
        last = np.full(batch.count, len(words) - 1)
        for stall in (stall for stalls in report.stalls().values() for stall in stalls):
            members = batch.members(shots_of(stall.shots))
            last[members] = np.minimum(last[members], stall.segment)
        for shot, (final, cause) in enumerate(
            zip(last.tolist(), records.cause.tolist(), strict=True)
        ):
            for number in range(final + 1):
                readouts: dict[str, list[int]] = {}
                for qubit, column in columns[number]:
                    if (value := column.item(shot)) >= 0:
                        readouts.setdefault(qubit, []).append(value)
                reason = records.reasons[cause] if cause >= 0 and number == final else None
                place = {"shot": batch.first + shot, "segment": number}
                yield (
                    {**head, **place, "readouts": readouts, "stall": reason},
                    words[number].item(shot),
                )
