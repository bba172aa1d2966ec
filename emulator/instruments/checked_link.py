"""Implements a link whose messages have check words and sequence numbers, and any retries."""

from itertools import chain, repeat

from emulator.instruments.link import Link
from emulator.instruments.link_faults import FaultOutcome, FaultSource
from emulator.instruments.reports import LinkReport
from emulator.instruments.settings import LinkSettings
from protocol.batches.batch import Batch
from protocol.batches.column import Column, later, sooner
from protocol.batches.shots import Shots, select
from protocol.wire.clock import NEVER
from protocol.wire.frames import Burst, Turn
from protocol.wire.message import TRIGGER


def make_link(settings: LinkSettings, batch: Batch) -> Link:
    faults = settings.fault_keys()
    return (CheckedLink if faults and faults.is_checked else Link)(settings, batch)


class CheckedLink(Link):
    """Delivers each message once, whole and in order, until it has to give one up.

    A message that is held back misses its place, and is rejected like a damaged one.

    Once it has given one up, the link delivers nothing more in that shot. A sequencer may need none
    of the rest, and otherwise stalls. Any other instrument needs every message, so the shot fails.
    """

    def __init__(self, settings: LinkSettings, batch: Batch) -> None:
        super().__init__(settings, batch)
        faults = settings.fault_keys()
        assert faults
        self._retries, self._retry = faults.most_retries, faults.retry_ticks
        self._given_up: Shots = 0
        self._given_up_at: Column = NEVER  # when the earliest such message was offered
        self.audit = None  # no wrong word can get through

    def carry(self, turn: Turn) -> Turn:
        out = super().carry(turn)
        out.waiting |= self._fatal
        return out

    def report(self) -> LinkReport:
        report = super().report()
        report.given_up = self._batch.pack(self._given_up) if self._given_up else b""
        report.is_needed = bool(self._fatal)
        return report

    @property
    def _fatal(self) -> Shots:
        return 0 if self._stage == "link" else self._given_up

    def _send(
        self, burst: Burst, outcome: FaultOutcome, faults: FaultSource, out: list[Burst]
    ) -> None:
        blocked = burst.shots & self._given_up
        if blocked and self._has_backdated:  # a message from before the failure still gets through
            blocked = select(self._given_up_at < burst.time + 1, blocked)
        self._counts["rejected"] += blocked.bit_count()
        if not (shots := burst.shots ^ blocked):
            return
        time, failed = self._transmit(burst.only(shots), outcome, faults)
        self._given_up |= failed
        if failed and self._has_backdated:
            self._given_up_at = self._batch.where(failed, burst.time, self._given_up_at)
        kept = shots ^ failed
        arrival = time + outcome.delay + self._latency * (burst.address != TRIGGER)
        if faults.uneven:
            arrival = self._in_order(burst.only(kept), arrival, faults)
        for name in ("duplicated", "rejected"):
            self._counts[name] += (kept & outcome.duplicated).bit_count()
        self._struck |= shots if faults.delays_all else select(outcome.delay != 0, shots)
        if kept:
            self._deliver([burst.only(kept).at(arrival)], out)
            self._latencies.stage(self._stage, kept, burst.time, arrival - burst.time, burst)

    def _transmit(
        self, burst: Burst, outcome: FaultOutcome, faults: FaultSource
    ) -> tuple[Column, Shots]:
        """Transmits with retries.

        Returns when the last try left, and the shots where all failed.
        """
        batch, failing = self._batch, burst.shots
        time = later(burst.time, self._transmitter.free_at(failing, burst.time)) + faults.spacing
        occupied = failing if faults.spacing else 0
        first = outcome.dropped, outcome.corrupted | outcome.reordered
        for number, (dropped, spoilt) in enumerate(chain([first], outcome.resent, repeat((0, 0)))):
            dropped = failing & dropped | faults.cut(burst.only(failing).at(time))
            failing &= dropped | spoilt
            held = 0 if number else (failing ^ dropped) & ~outcome.corrupted
            counted = {"dropped": dropped, "reordered": held, "rejected": failing ^ dropped}
            for name, shots in (counted | {"corrupted": failing ^ dropped ^ held}).items():
                self._counts[name] += shots.bit_count()
            self._struck |= failing
            self._latencies.event("lost", failing, time, time, burst)
            if not failing or number == self._retries:
                break
            self._counts["retried"] += failing.bit_count()
            again = time + self._retry + faults.spacing
            self._latencies.event("retry", failing, time, again, burst)
            time, occupied = batch.where(failing, again, time), occupied | failing
        time = sooner(time, NEVER // 2)
        self._transmitter.add(occupied, burst.time, time)
        return time, failing
