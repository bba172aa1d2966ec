"""Computes the loads of the decoder and the links, and whether the reaction time settles.

A load is the work that a round brings, over the time that the round takes.
"""

from collections import Counter
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

from emulator.decoding.plan import Window
from emulator.instruments.settings import DecoderTiming
from emulator.instruments.work_meter import STRONG_DECODER
from emulator.programs.circuits.pace.bandwidth import Bandwidth
from emulator.programs.circuits.pace.escalation import StrongWork
from emulator.programs.circuits.pace.extrapolation import Extrapolation
from emulator.programs.circuits.pace.links import RackLinks
from emulator.programs.circuits.pace.periods import round_ticks
from emulator.programs.circuits.pace.player import Queues
from emulator.programs.circuits.pace.program import TimedProgram
from emulator.programs.circuits.pace.work import DecoderWork
from emulator.programs.job import Counts
from protocol.wire.frames import DECODER

_STRONG_GROWTH = (
    "has a second tier that times its own jobs, and a run cannot show whether they take longer as "
    "the circuit goes on, so keeps_up is null"
)


class Loads(NamedTuple):
    """Holds the loads of the decoder and the links, each in the stretch where it is highest."""

    decoder: float
    links: dict[str, float]
    keeps_up: bool | None
    doubt: str  # why `keeps_up` is None, if the user can do something about it
    link_mbps: dict[str, float | None]
    is_strong_tier_behind: bool  # and without it, the rack would not be

    @property
    def bottleneck(self) -> str:
        if self.is_strong_tier_behind:
            return STRONG_DECODER
        loads = {DECODER: self.decoder} | {
            f"{name} link": load for name, load in self.links.items()
        }
        if self.keeps_up is False and max(loads.values()) < 1:
            return DECODER  # by the time of its requests
        return max(loads, key=loads.__getitem__)


@dataclass(frozen=True, eq=False)
class LoadModel:
    """Holds what is known of a circuit's timing before it runs."""

    program: TimedProgram
    links: RackLinks
    timing: DecoderTiming
    window: Window | None
    first_sections: list[int] | None  # as `DecoderWork` takes them
    longest_wait: int  # in rounds
    strong: DecoderTiming | None = None

    @property
    def is_exact(self) -> bool:
        """Whether every run has the same loads, whatever its seed."""
        has_retries = any(link.retry is not None for link in self.links.all)
        is_metered = self.timing.event or self.timing.measured_scale or self.first_sections is None
        return not (has_retries or is_metered or self.strong)

    def loads(self, counts: Counts) -> Loads:
        """Returns the loads, from a run's counts with the sums of the decoder's `WorkMeter`."""
        return _remembered(self, frozenset(counts.items()))

    def _work_out(self, counts: Counts) -> Loads:
        stretches = [(None, self.program.whole), *self.program.stretches.items()]
        detectors = {label: stretch.detectors for label, stretch in stretches}
        work = DecoderWork(counts, self.timing, self.window, self.first_sections, detectors)
        strong = StrongWork.of(self.strong, counts) if self.strong else None
        queues = Queues(self.links, self.timing, self.window, counts, strong)
        periods = {
            label: period for label, period in round_ticks(self.program, queues).items() if period
        }
        limited = [link for link in self.links.all if link.is_limited]
        links, overloaded = {link.name: 0.0 for link in limited}, set[int | None]()
        for label, stretch in stretches:
            if label not in periods:
                continue
            messages = self.links.messages(stretch)
            busy = {link.name: messages[link] * link.busy(counts) for link in limited}
            links = {name: max(load, busy[name] / periods[label]) for name, load in links.items()}
            if max([work.ticks_per_round(label), *busy.values()]) > periods[label]:
                overloaded.add(label)
        extrapolation = Extrapolation(self.program, queues, work, self.longest_wait, overloaded)
        outlook = extrapolation.outlook()
        is_strong_tier_behind = False
        if strong and outlook.keeps_up is False:
            first_tier = queues._replace(strong=None)
            alone = Extrapolation(self.program, first_tier, work, self.longest_wait, overloaded)
            is_strong_tier_behind = alone.outlook().keeps_up is not False
        elif strong and strong.total.timed_jobs and outlook.keeps_up:
            outlook = outlook._replace(keeps_up=None, doubt=_STRONG_GROWTH)
        rates = extrapolation.message_rates() if limited else {}
        for link in limited:
            links[link.name] = max(links[link.name], rates.get(link, 0) * link.busy(counts))
        decoder = [
            (work.ticks_per_round(label) + outlook.request_ticks_per_round) / period
            for label, period in periods.items()
        ]
        return Loads(
            max(decoder, default=0.0),
            links,
            outlook.keeps_up,
            outlook.doubt,
            Bandwidth(self.program, queues, extrapolation, self.longest_wait).needed_mbps(periods),
            is_strong_tier_behind,
        )


@lru_cache(maxsize=1)
def _remembered(model: LoadModel, counts: frozenset[tuple[tuple[Any, ...], int]]) -> Loads:
    """Caches the loads, which both the figures and the warnings need and which take a second."""
    return model._work_out(Counter(dict(counts)))
