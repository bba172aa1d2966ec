"""Turns the modules' registers and the wall clock into runs and their due triggers."""

from collections.abc import Callable
from dataclasses import dataclass

from emulator.paper.ethernet.module import Module
from emulator.paper.ethernet.pairing import Age, Pairing
from emulator.paper.ethernet.uploads import Upload

BACKLOG_S = 2.0  # of the timer's triggers may wait to be played; older ones are missed
MAX_BACKLOG = 100_000
_SETTLE_S = 0.05  # an upload or a start takes the host many requests, and is played when whole


@dataclass
class TriggeredRun:
    """Describes one uninterrupted experiment.

    The counts only grow. The timer writes `due` and `missed`, and the player writes `played`.
    """

    uploads: dict[str, Upload]
    continues: bool  # only a correction matrix changed, so the sequencers keep their place
    age: Age  # of the processor's program
    idle_processor: bool  # it holds a program, and was not started
    due: int = 0
    missed: int = 0
    played: int = 0
    timed: bool = False
    ended_at: float | None = None


class Timer:
    """Generates the rack's one trigger: the TDM's, or else the sequencers' internal trigger."""

    def __init__(
        self, processor: Module, sequencers: list[Module], begin: Callable[[TriggeredRun], None]
    ) -> None:
        self._processor, self._sequencers, self._begin = processor, sequencers, begin
        self._run: TriggeredRun | None = None
        self._programs: dict[str, int] = {}  # by module that takes part, its count of uploads
        self._settings: object = None
        self._changed_at = self._next = 0.0
        self._halted = self._continues = False
        self._master: Module | None = None
        self._interval = 0.0
        self._toggles = {module.name: 0 for module in (processor, *sequencers)}
        self._pairing = Pairing(processor, sequencers)
        self.triggers = 0

    def tick(self, now: float, force: bool = False) -> None:
        """Fires the triggers that are due. Call it before each request, and periodically."""
        settled = self._run or force or now - self._changed_at > _SETTLE_S
        if self._master and settled and now >= self._next:
            count = 1 + int((now - self._next) / self._interval)
            self._next += count * self._interval
            self._fire(count, min(max(1, int(BACKLOG_S / self._interval)), MAX_BACKLOG), True)

    def observe(self, now: float) -> None:
        """Follows changes in the modules' state. Call it after each request."""
        running = [module for module in self._sequencers if module.running]
        timed = (
            module
            for module in (self._processor, *running)
            if module.running and module.source == "internal"
        )
        master = next(timed, None)
        programs = {
            module.name: module.uploads
            for module in (*running, self._processor)
            if module.takes_part
        }
        stopped = bool(self._programs.keys() - programs.keys())
        if (
            master is not self._master
            or (master and master.interval_s != self._interval)
            or stopped
        ):
            self.tick(now, force=True)
            self._master, self._interval = master, master.interval_s if master else 0
            self._next = now + self._interval
        settings = [module.matrix for module in running if module.name in programs]
        if (programs, settings) != (self._programs, self._settings):
            self._continues = programs == self._programs and bool(self._run or self._continues)
            # The host stops modules one by one, and what is left meanwhile is no experiment.
            self._halted = stopped or (self._halted and programs == self._programs)
            self._programs, self._settings, self._changed_at = programs, settings, now
            self.end_run(now)
        for group in (
            [self._processor],
            [module for module in running if module.source == "software"],
        ):
            if group and all(module.toggles > self._toggles[module.name] for module in group):
                self._toggles |= {module.name: module.toggles for module in group}
                self._fire(1, MAX_BACKLOG, False)

    def end_run(self, now: float) -> None:
        if self._run:
            self._run.ended_at, self._run = now, None

    def _fire(self, count: int, most: int, timed: bool) -> None:
        self.triggers += count
        modules = [module for module in self._sequencers if module.name in self._programs]
        if self._halted or not modules:
            return
        if not self._run:
            started = self._processor.name in self._programs
            age = self._pairing.begin_run(modules, started)
            if started:
                modules.append(self._processor)
            uploads = {module.name: module.upload() for module in modules}
            idle = bool(self._processor.instructions) and not started
            self._run, self._continues = TriggeredRun(uploads, self._continues, age, idle), False
            self._begin(self._run)
        run = self._run
        taken = max(0, min(count, most - (run.due - run.played)))
        run.due, run.missed, run.timed = run.due + taken, run.missed + count - taken, timed
