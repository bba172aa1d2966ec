"""From the modules' registers and the wall clock to runs, each with the triggers that are due."""

from collections.abc import Callable
from dataclasses import dataclass

from emulator.paper.ethernet.module import Module
from emulator.paper.ethernet.pairing import Age, Pairing
from emulator.paper.ethernet.uploads import Upload

BACKLOG_S = 2.0  # of the timer's triggers may wait to be played; older ones are missed
MAX_BACKLOG = 100_000
_SETTLE_S = 0.05  # an upload or a start takes the host many requests, and is played when whole


@dataclass
class Run:
    """The counts only grow. The timer writes `due` and `missed`, and the player `played`."""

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
    """The rack has one trigger: the TDM's, or else that of the sequencers which make their own."""

    def __init__(
        self, processor: Module, sequencers: list[Module], begin: Callable[[Run], None]
    ) -> None:
        self._processor, self._sequencers, self._begin = processor, sequencers, begin
        self._run: Run | None = None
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
        """Call it before each request, and now and then."""
        settled = self._run or force or now - self._changed_at > _SETTLE_S
        if self._master and settled and now >= self._next:
            count = 1 + int((now - self._next) / self._interval)
            self._next += count * self._interval
            self._fire(count, min(max(1, int(BACKLOG_S / self._interval)), MAX_BACKLOG), True)

    def observe(self, now: float) -> None:
        """Call it after each request."""
        running = [each for each in self._sequencers if each.running]
        timed = (m for m in (self._processor, *running) if m.running and m.source == "internal")
        master = next(timed, None)
        programs = {m.name: m.uploads for m in (*running, self._processor) if m.takes_part}
        stopped = bool(self._programs.keys() - programs.keys())
        if (
            master is not self._master
            or (master and master.interval_s != self._interval)
            or stopped
        ):
            self.tick(now, force=True)
            self._master, self._interval = master, master.interval_s if master else 0
            self._next = now + self._interval
        settings = [m.matrix for m in running if m.name in programs]
        if (programs, settings) != (self._programs, self._settings):
            self._continues = programs == self._programs and bool(self._run or self._continues)
            # The host stops modules one by one, and what is left meanwhile is no experiment.
            self._halted = stopped or (self._halted and programs == self._programs)
            self._programs, self._settings, self._changed_at = programs, settings, now
            self.end_run(now)
        for group in ([self._processor], [m for m in running if m.source == "software"]):
            if group and all(m.toggles > self._toggles[m.name] for m in group):
                self._toggles |= {m.name: m.toggles for m in group}
                self._fire(1, MAX_BACKLOG, False)

    def end_run(self, now: float) -> None:
        if self._run:
            self._run.ended_at, self._run = now, None

    def _fire(self, count: int, most: int, timed: bool) -> None:
        self.triggers += count
        modules = [m for m in self._sequencers if m.name in self._programs]
        if self._halted or not modules:
            return
        if not self._run:
            started = self._processor.name in self._programs
            age = self._pairing.begin_run(modules, started)
            uploads = {m.name: m.upload() for m in modules + [self._processor] * started}
            idle = bool(self._processor.instructions) and not started
            self._run, self._continues = Run(uploads, self._continues, age, idle), False
            self._begin(self._run)
        run = self._run
        taken = max(0, min(count, most - (run.due - run.played)))
        run.due, run.missed, run.timed = run.due + taken, run.missed + count - taken, timed
