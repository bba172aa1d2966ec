"""The load of the decoder and of each link: the work that a round brings, over the time it gives.

Below a load of 1, the reaction time settles however long the circuit goes on. From 1 up, it grows.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from emulator.decoding.plan import Window
from emulator.instruments.decoder_queue import round_work
from emulator.instruments.settings import DecoderTiming
from emulator.instruments.work_meter import RequestSums, RoundSums
from emulator.programs.circuits.stretches import NO_STRETCH, Stretch
from emulator.programs.job import Counts
from protocol.wire.clock import TICKS_PER_NS
from protocol.wire.frames import DECODER

T = TypeVar("T", RoundSums, RequestSums)
_STANDARD_ERRORS = 4  # by which a slope must differ from 0, to be believed
_LEAST_GROWTH = 0.02  # of a request's time, from the first request to the last, to count as growth


class LimitedLink(NamedTuple):
    """A link with a rate or with retries. A receiver's carries those `words` of results."""

    name: str
    message_ns: float
    retry_ns: float
    words: frozenset[int] | None = None

    def busy_ns(self, counts: Counts) -> float:
        """Returns the mean time for which a message holds up those behind it."""
        retries = counts["messages", self.name, "retried"] / max(
            counts["messages", self.name, "sent"], 1
        )
        return self.message_ns + retries * (self.retry_ns + self.message_ns)

    def messages(self, stretch: Stretch) -> float:
        if self.words is not None:
            return sum(stretch.result_words.get(each, 0) for each in self.words)
        return stretch.to_decoder if self.name == DECODER else stretch.to_sequencers


class RequestTrend(NamedTuple):
    """How the time that a decoder reports for a request depends on the rounds before it."""

    ticks_per_round: float  # for each round since the last request
    grows: bool  # with the shot's whole history, and so without end
    is_unknown: bool = False  # the run cannot show whether it is fixed


class Loads(NamedTuple):
    """Each is that of the stretch in which it is highest."""

    decoder: float
    links: dict[str, float]
    requests: RequestTrend

    @property
    def bottleneck(self) -> str:
        links = {f"{name} link": load for name, load in self.links.items()}
        loads = {DECODER: max(self.decoder, self.requests.grows), **links}
        return max(loads, key=loads.__getitem__)

    @property
    def keep_up(self) -> bool:
        return max([self.decoder, *self.links.values()]) < 1 and not self.requests.grows


@dataclass(frozen=True)
class LoadModel:
    """What is known of a circuit's load before it runs."""

    whole: Stretch
    stretches: dict[int, Stretch]
    links: list[LimitedLink]
    timing: DecoderTiming
    window: Window | None

    def loads(self, counts: Counts) -> Loads:
        """`counts` has the sums of the decoder's `WorkMeter`."""
        sums = {n: _sums(counts, RoundSums, n) for n in (NO_STRETCH, *self.stretches)}
        total = RoundSums(*np.sum([*sums.values()], axis=0).tolist())
        pairs = [(self.whole, total), *((each, sums[n]) for n, each in self.stretches.items())]
        paced = [(stretch, own) for stretch, own in pairs if stretch.round_ns]
        trend = self._trend(counts, total)
        works = ((self._work(own if own.rounds else total), each) for each, own in paced)
        decoder = max((w + trend.ticks_per_round) / TICKS_PER_NS / s.round_ns for w, s in works)
        links = {
            link.name: max(
                link.messages(each) * link.busy_ns(counts) / each.round_ns for each, _ in paced
            )
            for link in self.links
        }
        return Loads(decoder, links, trend)

    def _work(self, sums: RoundSums) -> float:
        """Returns the ticks of one worker's time that each round takes."""
        rounds, left = max(sums.rounds, 1), max(sums.rounds, 1) - sums.reported_rounds
        modelled = round_work(self.timing, self.window, sums.events / left) * left if left else 0
        shares_out = self.window and self.timing.measured_scale
        return (
            modelled + sums.reported_ticks / (self.timing.workers if shares_out else 1)
        ) / rounds

    def _trend(self, counts: Counts, total: RoundSums) -> RequestTrend:
        """Fits each request's mean time to its new rounds, and to all its rounds."""
        numbers = sorted({key[2] for key in counts if key[:2] == ("work", "requests")})
        sums = np.array([_sums(counts, RequestSums, n) for n in numbers], float).reshape(-1, 4)
        new, every, ticks = (sums[:, 1:] / sums[:, :1]).T
        if not new.any():
            return RequestTrend(0, False)
        for slopes in _believed_slopes(ticks, new, every):
            if slopes[1] * np.ptp(every) > _LEAST_GROWTH * ticks.mean():
                return RequestTrend(float(ticks[-1] / max(new[-1], 1)), True)
        for slopes in _believed_slopes(ticks, new):
            return RequestTrend(float(slopes[0]), False)
        if total.reported_ticks or new.max() > 1.5 * new.min():
            return RequestTrend(0, False)
        # All work follows the request. A sinter decoder's is known to go by the rounds.
        share = float(ticks.sum() / new.sum())
        if self.timing.measured_scale:
            return RequestTrend(share * (not self.window), False)
        return RequestTrend(0, False, share >= self.whole.round_ns * TICKS_PER_NS)


def _sums(counts: Counts, kind: type[T], number: int) -> T:
    return kind(*(counts["work", name, number] for name in kind._fields))


def _believed_slopes(
    values: NDArray[np.float64], *causes: NDArray[np.float64]
) -> Iterator[NDArray[np.float64]]:
    """Yields the slopes of a least-squares fit, if the last is clearly above 0."""
    table = np.column_stack([np.ones(len(values)), *causes])
    spare = len(values) - table.shape[1]
    if len(causes) > 1 and not np.ptp(
        causes[0]
    ):  # a cause that never varies is part of the constant
        yield from (np.append(0, each) for each in _believed_slopes(values, *causes[1:]))
    elif spare > 0 and np.linalg.matrix_rank(table) == table.shape[1]:
        inverse = np.linalg.pinv(table)
        fit = inverse @ values
        scatter = max(np.sqrt(((values - table @ fit) ** 2).sum() / spare), 1)  # at least a tick
        if fit[-1] > _STANDARD_ERRORS * scatter * np.linalg.norm(inverse[-1]):
            yield fit[1:]
