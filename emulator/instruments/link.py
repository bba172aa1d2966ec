"""Implements a one-way link, with its latency, its faults and a count of every message."""

from collections import Counter

from emulator.instruments.audit import LoadAudit
from emulator.instruments.inbox import Inbox, coalesce
from emulator.instruments.latency import LatencyLog
from emulator.instruments.link_faults import FaultOutcome, FaultSource
from emulator.instruments.link_queue import LinkQueue
from emulator.instruments.reports import LinkReport
from emulator.instruments.settings import LinkSettings
from protocol.batches.batch import Batch
from protocol.batches.column import Column, later, sooner
from protocol.batches.shots import Shots, select
from protocol.wire.clock import NEVER
from protocol.wire.frames import Burst, Turn
from protocol.wire.message import TRIGGER

_KEPT_OUTCOMES = 4  # at least; and more of them in a smaller batch, up to this many shots in all
_KEPT_SHOTS = 1 << 24


class Link:
    """Carries one batch's turns. Its receiving end owns it, so it adds no step to the ring."""

    def __init__(self, settings: LinkSettings, batch: Batch) -> None:
        self.name, self._latency, self._stage = settings.name, settings.latency, settings.stage
        self._batch, faults = batch, settings.fault_keys()
        self._faults = FaultSource(self.name, faults, settings.seed, batch) if faults else None
        # The processor merges its links' words, so only a sequencer's loads can be traced to one.
        traced = self._faults and self._faults.misleads and self._stage == "link"
        self.audit = LoadAudit() if traced else None
        self._latencies = LatencyLog(batch, settings.events)
        self._counts: Counter[str] = Counter()
        self._lost: Shots = 0
        self._struck: Shots = 0  # by any fault, a delay too
        self._doubled: Shots = 0
        self._garbled: Shots = 0
        self._releases = settings.releases_each_turn
        self._segment, self._has_backdated = -1, settings.has_backdated

    def carry(self, turn: Turn) -> Turn:
        out, faults = turn.relay(turn.sender, []), self._faults
        out.clock = sooner(turn.clock + self._latency, NEVER)
        if turn.segment != self._segment:
            self._segment = self._latencies.segment = turn.segment
            self._next = {0: self._batch.all}  # the shots, by the number of their next message
            self._outcomes: dict[int, FaultOutcome] = {}  # by number, as some shots come to it late
            spacing = faults.spacing if faults else 0
            self._transmitter = LinkQueue(self._batch, self._has_backdated, spacing)
            self._delayed = LinkQueue(self._batch, self._has_backdated)  # which end as they arrive
            self._held = Inbox()
            if self.audit:
                self.audit.begin()
        for burst in coalesce(self._batch, turn.bursts) if faults else turn.bursts:
            # Time counts from the trigger's arrival, so a trigger has no latency of its own.
            if burst.address == TRIGGER and not (faults and faults.hits_triggers):
                out.bursts.append(burst)
                continue
            self._counts["sent"] += self._batch.size(burst.shots)
            if faults:
                if self.audit:
                    self.audit.sent(burst)
                self._send(burst, self._outcome(burst.shots, faults), faults, out.bursts)
            else:
                arrival = burst.time + self._latency
                self._latencies.stage(self._stage, burst.shots, burst.time, self._latency, burst)
                self._deliver([burst.at(arrival)], out.bursts)
        for place, array in turn.burst_arrays:
            assert not faults, "a ring with link faults has no arrays of bursts"
            out.burst_arrays.append((place, array._replace(times=array.times + self._latency)))
            self._latencies.stage_of_all(self._stage, len(array.times), self._latency)
            self._counts.update(sent=array.data.size, delivered=array.data.size)
        if self._held:
            self._release(self._batch.all, NEVER if self._releases else out.clock, out.bursts)
            heads = ((burst.shots, burst.time) for burst in self._held.oldest())
            out.wake = sooner(out.wake, self._batch.join(heads, NEVER))
        return out

    def keep_latest(self, count: int) -> None:
        """Bounds what the link remembers for backdated messages, in a shot of any length."""
        self._transmitter.keep_latest(count)
        self._delayed.keep_latest(count)

    def report(self) -> LinkReport:
        def pack(shots: Shots) -> bytes:
            return self._batch.pack(shots) if shots else b""

        timing = self._latencies.report()
        return LinkReport(
            counts=dict(self._counts),
            lost=pack(self._lost),
            wrong=pack(self.audit.wrong if self.audit else 0),
            struck=pack(self._struck),
            doubled=pack(self._doubled),
            garbled=pack(self._garbled),
            scripted=sorted(self._faults.scripted) if self._faults else [],
            stages=timing.stages,
            events=timing.events,
        )

    def _outcome(self, senders: Shots, faults: FaultSource) -> FaultOutcome:
        """Returns the faults of each sender's next message, whose number may vary by shot."""
        parts = []
        for number in sorted(self._next, reverse=True):
            if not (shots := self._next[number] & senders):
                continue
            if number not in self._outcomes:
                self._outcomes[number] = faults.decide(self._segment, number)
            parts.append((shots, self._outcomes[number]))
            self._next[number + 1] = self._next.get(number + 1, 0) | shots
            self._next[number] ^= shots
            if not self._next[number]:
                del self._next[number]
        # A shot that has stalled keeps its number for good, so only the latest outcomes are kept.
        while len(self._outcomes) > min(
            max(_KEPT_OUTCOMES, _KEPT_SHOTS // self._batch.count), 1024
        ):
            del self._outcomes[min(self._outcomes)]
        lowest = min(self._next)
        for number in [cached for cached in self._outcomes if cached < lowest]:
            del self._outcomes[number]
        return FaultOutcome.join(self._batch, parts)

    def _send(
        self, burst: Burst, outcome: FaultOutcome, faults: FaultSource, out: list[Burst]
    ) -> None:
        shots, time = burst.shots, burst.time
        if faults.spacing:
            time = later(time, self._transmitter.free_at(shots, time)) + faults.spacing
            self._transmitter.add(shots, burst.time, time)
        dropped = shots & outcome.dropped | faults.cut(burst)
        flight = outcome.delay + self._latency * (burst.address != TRIGGER)
        kept, arrival = shots ^ dropped, time + flight
        if faults.uneven:
            arrival = self._in_order(burst.only(kept), arrival, faults)
        if faults.spacing:
            arrival = sooner(arrival, NEVER // 2)
        flight = arrival - burst.time if faults.uneven or faults.spacing else flight
        for name in ("duplicated", "corrupted", "reordered"):
            self._counts[name] += (struck := getattr(outcome, name) & kept).bit_count()
            self._latencies.event(name, struck, burst.time, burst.time, burst)
        self._counts["dropped"] += dropped.bit_count()
        self._lost |= dropped
        self._doubled |= kept & outcome.duplicated
        garbled = dropped | kept & (outcome.corrupted | outcome.reordered)
        misled = garbled | kept & outcome.duplicated
        self._garbled |= garbled
        delayed = 0 if faults.delays_all else select(outcome.delay != 0, shots)
        self._struck |= shots if faults.delays_all else misled | delayed
        self._latencies.event("delayed", delayed, burst.time, burst.time, burst)
        if self.audit:
            self.audit.struck |= misled
        self._latencies.event("lost", dropped, burst.time, burst.time, burst)
        if self._held:
            self._release(kept, arrival, out)
        for copy in faults.copies(burst.only(kept).at(arrival), outcome):
            if copy.address != burst.address:
                self._lost |= copy.shots
            if late := copy.shots & outcome.reordered:
                self._held.put(copy.only(late).at(arrival + faults.hold))
                self._latencies.stage(self._stage, late, burst.time, flight + faults.hold, copy)
            if prompt := copy.shots ^ late:
                self._deliver([copy.only(prompt)], out)
                self._latencies.stage(self._stage, prompt, burst.time, flight, copy)

    def _in_order(self, burst: Burst, arrival: Column, faults: FaultSource) -> Column:
        """Returns when a message arrives, given that it cannot overtake one that was delayed.

        A punctual message holds up no other, so a shot that no fault hits keeps all its times.
        """
        delayed = burst.shots
        arrival = later(arrival, self._delayed.free_at(delayed, burst.time))
        if not faults.delays_all:
            due = burst.time + self._latency * (burst.address != TRIGGER)
            delayed = select(arrival > due, delayed)
        self._delayed.add(delayed, burst.time, arrival)
        return arrival

    def _release(self, shots: Shots, until: Column, out: list[Burst]) -> None:
        self._deliver(self._held.take_all(shots, before=until + 1), out)

    def _deliver(self, bursts: list[Burst], out: list[Burst]) -> None:
        out += bursts
        self._counts["delivered"] += sum(self._batch.size(burst.shots) for burst in bursts)
