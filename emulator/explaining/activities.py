"""Works out when each sequencer played each place of the program, and when it stalled."""

from typing import NamedTuple

from emulator.device.strikes import StepSequence
from emulator.explaining.history import Activity
from emulator.explaining.place_kinds import IDLE, WAIT, Place


class PlayedStep(NamedTuple):
    """Holds one step of a sequence that the device performed."""

    number: int  # among the program's steps
    sequence: StepSequence
    position: int  # in the sequence
    offset: int  # in ticks from the sequence's start
    ticks: int

    def start(self, sequencer: str) -> int:
        starts = self.sequence.starts
        return self.offset + (starts[sequencer] if sequencer in starts else max(starts.values()))


class ActivityLog:
    """Appends to `activities` as a shot's layers are played."""

    def __init__(self, activities: list[Activity]) -> None:
        self._activities = activities
        self._latest: dict[str, int] = {}  # the index of each sequencer's latest activity
        self._task_of: dict[str, int | None] = {}  # the task of each sequencer's latest layer

    def begin_step(self, place: Place, step: PlayedStep) -> None:
        activities = self._activities
        for sequencer in step.sequence.waveforms:
            start, latest = step.start(sequencer), self._latest.get(sequencer)
            stall = 0 if step.position else step.sequence.stalls[sequencer]
            if latest is not None:
                activities[latest] = activities[latest]._replace(end=start - stall)
            if stall:
                activities.append(Activity(sequencer, place, start - stall, start, True))
            if stall or latest is None or activities[latest].place != place:
                self._latest[sequencer] = len(activities)
                activities.append(Activity(sequencer, place, start, start, False))

    def end_layer(self, sequencer: str, end: int, task: int | None) -> None:
        latest = self._latest[sequencer]
        self._activities[latest] = self._activities[latest]._replace(end=end)
        self._task_of[sequencer] = task

    def loop_just_left(self, sequencer: str, task: int | None) -> Place | None:
        """Returns the wait or idle block that a sequencer has just played, within the same task.

        A stall that follows it is spent waiting for the processor's order to leave that block.
        """
        place = self._activities[self._latest[sequencer]].place
        if place.kind in (WAIT, IDLE) and self._task_of.get(sequencer) == task:
            return place
        return None
