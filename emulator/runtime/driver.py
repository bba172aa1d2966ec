"""Drives the rings: loads them, keeps batches in flight, and reruns what a crash lost."""

import heapq
import itertools
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from emulator.common.errors import RunError
from emulator.common.maps import from_map, to_map
from emulator.common.text import counted
from emulator.config.schema import Limits
from emulator.device.records import PackedColumn
from emulator.runtime.backend import Backend, LostError
from emulator.runtime.nodes.plans import (
    BatchCounter,
    BatchReport,
    CountedBatch,
    FinishedBatch,
    RingPlan,
)
from emulator.runtime.peers.address import Ready
from protocol.batches.batch import Batch
from protocol.wire.codec import decode, encode
from protocol.wire.frames import DEVICE, HOST, PROCESSOR, Body, Control

_RUNS = itertools.count(1)  # never reused, so that a late frame cannot pass for a current one
_COMPILE_S_PER_DETECTOR = 1e-3


class ReplacedActor(NamedTuple):
    """Describes a node that was lost and replaced, and how many shots had to run again."""

    component: str
    rack: int
    reason: str
    shots_rerun: int


@dataclass
class _InFlight:
    """Collects what the host receives of a batch that is running."""

    batch: Batch
    columns: list[PackedColumn] = field(default_factory=list)
    captured: dict[str, list[tuple[int, bytes]]] = field(default_factory=dict)
    started: float = field(default_factory=time.monotonic)


class _Done(NamedTuple):
    """Holds a finished batch until those before it have finished too."""

    shots: int
    seconds: float
    outcome: FinishedBatch | CountedBatch


@dataclass
class _Ring:
    """Holds the host's view of one ring."""

    run: int = 0
    ready: list[tuple[str, Ready]] = field(default_factory=list)  # a copied node comes twice
    flying: dict[int, _InFlight] = field(default_factory=dict)


class Driver:
    """Yields batches in the order of shots, and starts no more while some wait to be taken."""

    def __init__(
        self,
        backend: Backend,
        plan: RingPlan,
        limits: Limits,
        cancel: threading.Event | None = None,
        counter: BatchCounter | None = None,
    ) -> None:
        """With `counter`, each rack counts its own shots, and their records stay there."""
        self._counter = counter
        for instrument in plan.instruments.values():
            instrument.records_to = DEVICE if counter else HOST
        plan.allow_burst_arrays()
        self._backend, self._plans, self._limits = backend, plan.nodes, limits
        self._ring_plan = plan
        self._cancel = cancel or threading.Event()
        self._rings = [_Ring() for _ in range(backend.rings)]
        self._again: list[tuple[int, int]] = []
        self._done: dict[int, _Done] = {}
        self._failures = [0] * backend.rings  # of each rack, since it last finished a batch
        self.activity: Callable[[str], None] | None = None  # told how far a long batch has come
        self.given: Callable[[Batch], bytes] | None = None  # goes to the device with each batch
        self.most_in_flight: int | None = None  # the shots at which a rack takes no further batch
        self.restarts: list[ReplacedActor] = []
        self.depth = backend.depth
        self._node_count = 0  # of each ring

    def start(self, actors: int | None = None) -> int | None:
        """Loads every node, and returns the largest batch that they take, if there is a limit."""
        hosted, decoders = self._ring_plan.actors(actors), [*self._ring_plan.decoders]
        self._node_count = self._backend.start(hosted, decoders, self._silence_s())
        for ring in range(len(self._rings)):
            self._load(ring)
        while not all(map(self._is_ready, self._rings)):
            self._pump()
        readies = [ready for _, ready in self._rings[0].ready]
        self.depth = min([self.depth, *(ready.max_open for ready in readies if ready.max_open)])
        return min((ready.max_batch for ready in readies if ready.max_batch), default=None)

    def _silence_s(self) -> float:
        """Returns how long an actor may be silent, as it is while it sets up a large model."""
        plans = (decoder.plan for decoder in self._ring_plan.decoders.values())
        detectors = sum(section.detectors for plan in plans for section in plan.sections)
        return self._limits.silence_s + _COMPILE_S_PER_DETECTOR * detectors

    def has_own_decoder(self) -> bool:
        """Returns whether an outside processor or engine has said that it ignores our tables."""
        return dict(self._rings[0].ready)[PROCESSOR].own_decoder

    def components(self) -> list[tuple[str, int, int]]:
        """Returns each node's name, process and rack."""
        return [
            (name, ready.pid, index)
            for index, ring in enumerate(self._rings)
            for name in self._plans
            for sender, ready in ring.ready
            if sender == name
        ]

    def run(
        self, batches: Iterator[Batch], first: int, observe: Callable[[int, float], None]
    ) -> Iterator[FinishedBatch | CountedBatch]:
        """Runs the batches, and yields each outcome.

        `observe` gets each batch's count and seconds, and may resize those still to come.
        """
        window = 2 * self.depth * len(self._rings)
        more = True
        while True:
            for _, (index, ring) in itertools.product(range(self.depth), enumerate(self._rings)):
                if not self._is_ready(ring) or self._is_full(ring):
                    continue
                if self._again:
                    self._launch(index, Batch(*heapq.heappop(self._again)))
                elif more and len(self._done) < window:
                    batch = next(batches, None)
                    more = batch is not None
                    if batch:
                        self._launch(index, batch)
            if first in self._done:
                done = self._done.pop(first)
                first += done.shots
                observe(done.shots, done.seconds)
                yield done.outcome
            elif more or self._again or any(ring.flying for ring in self._rings):
                self._pump()
            else:
                return

    def _is_ready(self, ring: _Ring) -> bool:
        return len(ring.ready) == self._node_count

    def _is_full(self, ring: _Ring) -> bool:
        """Returns whether a ring has no room for a batch as large as its largest in flight."""
        counts = [running.batch.count for running in ring.flying.values()]
        most = self.most_in_flight
        return len(counts) >= self.depth or bool(
            counts and most and sum(counts) + max(counts) > most
        )

    def _load(self, index: int) -> None:
        ring = self._rings[index] = _Ring(next(_RUNS))
        self._backend.count_with(index, self._counter)
        for decoder in self._ring_plan.decoders:
            self._backend.decode_with(index, decoder, self._ring_plan.own_decoder)
        for name, plan in self._plans.items():
            self._backend.send(index, name, encode(Control("load", HOST, ring.run, to_map(plan))))

    def _launch(self, index: int, batch: Batch) -> None:
        ring = self._rings[index]
        ring.flying[batch.first] = _InFlight(batch)
        body = {
            "first": batch.first,
            "count": batch.count,
            "given": self.given and self.given(batch),
        }
        self._backend.send(index, DEVICE, encode(Control("start", HOST, ring.run, body)))

    def _pump(self) -> None:
        if self._cancel.is_set():
            raise RunError("the run was cancelled")
        working = [bool(ring.flying) or not self._is_ready(ring) for ring in self._rings]
        try:
            frames = self._backend.receive(working)
        except LostError as lost:
            self._recover(lost)
            return
        for index, raw in frames:
            frame = decode(raw)
            assert isinstance(frame, Control)
            if frame.run == self._rings[index].run:
                self._handle(index, frame)

    def _handle(self, index: int, frame: Control) -> None:
        ring, body = self._rings[index], frame.body
        if frame.kind == "error":
            raise RunError(body["reason"])
        if frame.kind == "ready":
            ring.ready.append((frame.sender, from_map(Ready, body)))
            return
        flying = ring.flying[body["first"]]
        if frame.kind == "progress":
            if self.activity and body["first"] == min(ring.flying):
                self.activity(f"segment {body['segment']:,}, trip {body['turn']:,} round the ring")
        elif frame.kind == "columns":
            flying.columns += body["rows"]
        elif frame.kind == "captured":
            flying.captured.setdefault(frame.sender, []).extend(body["rows"])
        else:
            outcome = (
                self._outcome(flying, body)
                if frame.kind == "report"
                else from_map(CountedBatch, body)
            )
            seconds = time.monotonic() - flying.started
            self._done[body["first"]] = _Done(flying.batch.count, seconds, outcome)
            self._failures[index] = 0
            del ring.flying[body["first"]]

    def _outcome(self, flying: _InFlight, body: Body) -> FinishedBatch:
        report = from_map(BatchReport, body)
        return FinishedBatch(flying.batch, flying.columns, flying.captured, report)

    def _recover(self, lost: LostError) -> None:
        self._failures[lost.ring] += 1
        if self._failures[lost.ring] > self._limits.restarts:
            raise RunError(
                f"{', '.join(lost.names) or 'the ring'} of rack {lost.ring} {lost.reason}, after "
                f"{counted(self._limits.restarts, 'restart')} in which it finished no batch; "
                f"check the machine's memory, or raise limits.restarts\n{lost.detail}".strip()
            )
        flying = self._rings[lost.ring].flying.values()
        for finished in flying:
            heapq.heappush(self._again, (finished.batch.first, finished.batch.count))
        rerun = sum(finished.batch.count for finished in flying)
        self.restarts += [
            ReplacedActor(name, lost.ring, lost.reason, rerun) for name in lost.names or ["ring"]
        ]
        self._backend.replace(lost.ring, lost.names)
        self._load(lost.ring)
