"""Reads a decoder node's messages, and keeps the slices and the boundaries that they bring."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

from emulator.decoding.tasks.plan import FINAL, Boundary, DecodingJob, TaskPlan
from emulator.instruments.tasks import messages
from emulator.instruments.tasks.history import JobSize
from protocol.batches.batch import Batch
from protocol.batches.column import Column, sooner
from protocol.batches.shots import Shots, select
from protocol.wire.clock import NEVER
from protocol.wire.frames import Burst
from protocol.wire.message import EVENTS, INDEX, ROUND, SECTION, kind_of

_DAMAGED_JOB = "got a job whose messages do not fit its checksum, so one was lost or damaged"
_ODD_SLICE = "got a round that does not fit its task, so a message was lost, overtaken or damaged"


@dataclass(slots=True)
class HeldWords:
    """Holds a slice or a boundary, in the shots that have it."""

    shots: Shots = 0
    time: Column = NEVER  # of its arrival
    words: dict[int, Column] = field(default_factory=dict)
    slice: Column = 0
    case: Column = 0

    def put(self, batch: Batch, new: "HeldWords") -> None:
        """Stores a copy. A second copy changes nothing, unless it comes earlier."""
        fresh = new.shots & ~self.shots
        self.time = sooner(self.time, batch.where(new.shots, new.time, NEVER))
        if not self.shots:
            self.words, self.slice, self.case = new.words, new.slice, new.case
        elif fresh:
            self.slice = batch.where(fresh, new.slice, self.slice)
            self.case = batch.where(fresh, new.case, self.case)
            self.words = {
                index: batch.where(fresh, new.words.get(index, 0), self.words.get(index, 0))
                for index in {*self.words, *new.words}
            }
        self.shots |= fresh


class ArrivedJob(NamedTuple):
    """Holds a job that the processor has given out in some shots."""

    job: DecodingJob
    shots: Shots
    time: Column
    origin: Column
    charge: JobSize


class Forwarding(NamedTuple):
    """Orders a slice or a boundary to be sent to another node."""

    is_boundary: bool
    place: Boundary  # for a slice, its task and its index
    node: int
    shots: Shots
    time: Column
    origin: Column


@dataclass
class _OpenMessages:
    """Holds what has come over one link since the last message that closed anything."""

    drafts: list[tuple[Shots, dict[int, int]]]  # the messages that describe a job
    words: dict[int, Column] = field(default_factory=dict)
    slice: Column = -1
    case: Column = 0
    charge: list[Column] = field(default_factory=lambda: [0, 0, 0])


class NodeInputs:
    """Holds all that a node has been sent in a batch. The node empties the lists each turn."""

    def __init__(self, plan: TaskPlan, batch: Batch) -> None:
        self._plan, self._batch = plan, batch
        self._open = defaultdict[str, _OpenMessages](lambda: _OpenMessages([(batch.all, {})]))
        self.slices = defaultdict[Boundary, HeldWords](HeldWords)  # by task and index
        self.boundaries = defaultdict[Boundary, HeldWords](HeldWords)
        self.new_boundaries: list[Boundary] = []
        self.jobs: list[ArrivedJob] = []
        self.forwardings: list[Forwarding] = []
        self.notices: list[Burst] = []  # of what tasks wait for
        self.failures: list[tuple[Shots, str]] = []

    def receive(self, link: str, burst: Burst) -> None:
        """Takes a message, and ignores one to an address with no meaning."""
        batch, opened = self._batch, self._open[link]
        kind, index, shots = kind_of(burst.address), burst.address & INDEX, burst.shots
        if kind == EVENTS:
            old = opened.words.get(index, 0)
            opened.words = opened.words | {index: batch.where(shots, burst.data, old)}
        elif kind == SECTION:
            opened.slice = batch.where(shots, index, opened.slice)
            opened.case = batch.where(shots, burst.data, opened.case)
        elif kind in messages.DESCRIBING:
            self._describe(opened, burst)
        elif kind == messages.CHARGE and index < len(opened.charge):
            opened.charge[index] = batch.where(shots, burst.data, opened.charge[index])
        elif burst.address == messages.JOB:
            self._close_job(opened, burst)
        elif kind in (messages.URGENT, messages.AWAITED):
            self.notices.append(burst)
        elif index < len(self._plan.tasks):
            self._receive_for_task(opened, kind, index, burst)

    def _receive_for_task(self, opened: _OpenMessages, kind: int, task: int, burst: Burst) -> None:
        batch = self._batch
        for data, shots in batch.partition(burst.shots, burst.data):
            place = Boundary(task, data & FINAL)
            if kind == ROUND:
                self._close_slice(opened, place, burst.only(shots))
            elif kind == messages.BOUNDARY:
                self.boundaries[place].put(batch, HeldWords(shots, burst.time, opened.words))
                self.new_boundaries.append(place)
            elif kind in (messages.FORWARD_SLICE, messages.FORWARD_BOUNDARY):
                is_boundary, node = kind == messages.FORWARD_BOUNDARY, data >> messages.NODE_SHIFT
                order = Forwarding(is_boundary, place, node, shots, burst.time, burst.origin)
                self.forwardings.append(order)
        if kind in (ROUND, messages.BOUNDARY):
            cleared = {n: batch.where(burst.shots, 0, word) for n, word in opened.words.items()}
            opened.words = {n: w for n, w in cleared.items() if not isinstance(w, int) or w}
            opened.slice = batch.where(burst.shots, -1, opened.slice)

    def _close_slice(self, opened: _OpenMessages, place: Boundary, closing: Burst) -> None:
        slices, layout, fitting = self._plan.slices, self._plan.tasks[place.task].layout, 0
        for number, shots in self._batch.partition(closing.shots, opened.slice):
            if 0 <= number < len(slices) and slices[number].layout == layout:
                fitting |= shots
        held = self.slices[place]
        if odd := closing.shots & ~fitting & ~held.shots:
            self.failures.append((odd, _ODD_SLICE))
        if fitting:
            held.put(
                self._batch,
                HeldWords(fitting, closing.time, opened.words, opened.slice, opened.case),
            )

    def _describe(self, opened: _OpenMessages, burst: Burst) -> None:
        drafts = []
        for shots, words in opened.drafts:
            for data, alike in self._batch.partition(shots & burst.shots, burst.data):
                drafts.append((alike, words | {burst.address: data}))
            if others := shots & ~burst.shots:
                drafts.append((others, words))
        opened.drafts = drafts

    def _close_job(self, opened: _OpenMessages, closing: Burst) -> None:
        drafts, empty = [], closing.shots
        for shots, words in opened.drafts:
            if not words:
                empty |= shots
                continue
            if others := shots & ~closing.shots:
                drafts.append((others, words))
            if closed := shots & closing.shots:
                if whole := select(closing.data == messages.checksum(words), closed):
                    job, charge = messages.job_of(words), JobSize(*opened.charge)
                    self.jobs.append(ArrivedJob(job, whole, closing.time, closing.origin, charge))
                if closed != whole:
                    self.failures.append((closed ^ whole, _DAMAGED_JOB))
        opened.drafts = [*drafts, (empty, {})]
