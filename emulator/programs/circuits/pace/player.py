"""Plays a program's timing through the decoder's own queue and the links, with no qubits."""

from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from emulator.decoding.plan import Window
from emulator.instruments.decoder_queue import DecoderQueue
from emulator.instruments.latency import LatencyLog
from emulator.instruments.settings import DecoderTiming
from emulator.programs.circuits.pace.escalation import StrongWork
from emulator.programs.circuits.pace.links import LinkModel, RackLinks, slowest_arrival
from emulator.programs.circuits.pace.request_times import RequestTime
from emulator.programs.circuits.pace.timing import TimedRequest, TimedRound, TimedSection, TimedStep
from emulator.programs.job import Counts
from protocol.batches.batch import Batch
from protocol.batches.column import first

_SHOT = Batch(0, 1)
_KEPT_READOUTS = 64  # feedback from an older readout is taken as never late


class RoundWork(NamedTuple):
    """Holds the mean work that a round brought the decoder in a run, in ticks."""

    by_events: int  # that the rack file's `event_ns` charges
    reported: int | None  # if the decoder times its rounds itself


class WorkedRound(NamedTuple):
    """Holds a round to be played, with its work."""

    timed: TimedRound
    work: RoundWork


class Queues(NamedTuple):
    """Holds all that decides how long a rack takes over a program.

    `counts` are those of its run.
    """

    links: RackLinks
    timing: DecoderTiming
    window: Window | None
    counts: Counts
    strong: StrongWork | None = None


def window_period(window: Window | None) -> int:
    """Returns the rounds from one window's job to the next."""
    return window.commit * (2 if window.parallel else 1) if window else 1


class _PlayedLink:
    """Sends one message at a time. It stands for the slowest of some links that carry the same."""

    def __init__(self, models: Sequence[LinkModel], counts: Counts) -> None:
        self.models = models
        self._busy = round(max(model.busy(counts) for model in models))
        self._delay = round(slowest_arrival(models, counts)) - self._busy
        self.free = self.sent = 0

    def send(self, time: int, messages: int = 1) -> int:
        """Returns when the last of the messages arrives."""
        self.free = max(time, self.free) + messages * self._busy
        self.sent += messages
        return self.free + self._delay


class _Readout(NamedTuple):
    """Results that have reached the processor."""

    earlier_results: int  # of the rounds before its own
    results: frozenset[int]
    arrival: int


class TimingPlayer:
    """Plays one shot in which every job and message takes its mean time. Times are in ticks.

    `times` has the time that the decoder reports for a request, by its number.
    """

    def __init__(self, queues: Queues, times: Mapping[int, RequestTime]) -> None:
        links, timing, window, counts, self._strong = queues
        self._strong_free = self._strong_answer = self._strong_rounds = 0
        self._links, self._times = links, times
        self._receivers = [_PlayedLink([model], counts) for model in links.receivers]
        self._to_decoder = _PlayedLink([links.to_decoder], counts)
        self._from_decoder = _PlayedLink([links.from_decoder], counts)
        self._to_sequencers = _PlayedLink(links.sequencers, counts)
        # The same links as a verdict finds them. It is played ahead of words that are offered
        # before it, and must not hold those up, so each word is sent on both.
        self._with_verdicts = _PlayedLink(links.sequencers, counts)
        # A round's mean count of events is no whole number, so each tick of their work is an event.
        by_ticks = DecoderTiming(
            job=timing.job,
            round=timing.round,
            event=1 if timing.event else 0,
            detector=timing.detector,
            workers=timing.workers,
            measured_scale=timing.measured_scale,
        )
        self._queue = DecoderQueue(by_ticks, window, _SHOT, LatencyLog(_SHOT))
        self._sequencers = self._processor = 0  # the clock of each
        self._last_answer = 0  # that the processor has collected
        self._last_readout = self._last_verdict = self._results = self._rounds_asked = 0
        self._readouts = deque[_Readout](maxlen=_KEPT_READOUTS)
        self._last_results = 0  # when they reached the processor
        self._bits: dict[str, int] = {}  # likewise, of each named bit's latest write
        self.answers: dict[int, int] = {}  # by request, when its answer reaches the processor
        self.rounds = 0
        self.reactions: list[int] = []  # of each request so far

    @property
    def now(self) -> int:
        return self._sequencers

    def hold_up_decoder(self, ticks: int) -> None:
        """Lets nothing reach the decoder for so long, which gives it a backlog."""
        self._to_decoder.free = max(self._to_decoder.free, self._processor) + ticks

    def messages_sent(self) -> dict[LinkModel, int]:
        links = (*self._receivers, self._to_decoder, self._from_decoder, self._with_verdicts)
        return {model: link.sent for link in links for model in link.models}

    def play_rounds(self, rounds: Iterable[WorkedRound]) -> None:
        for timed, work in rounds:
            self._play_steps(timed.steps)
            arrival = self._to_decoder.send(self._processor, timed.to_decoder)
            self._queue.add_round(
                _SHOT.all, arrival, timed.detectors, work.by_events, work.reported
            )
            self._results += timed.results
            self.rounds += 1

    def ask(self, request: TimedRequest) -> None:
        time, new_rounds = self._times.get(request.number), self.rounds - self._rounds_asked
        spent = time.after(new_rounds) if time else None
        done = self._queue.add_request(_SHOT.all, self._to_decoder.send(self._processor), spent)
        ready = self._after_strong_tier(request.number, new_rounds, first(done))
        answer = self._from_decoder.send(ready + self._links.detour, request.answer_words)
        self.answers[request.number], self._rounds_asked = answer, self.rounds
        arrival = self._with_verdicts.send(answer, request.verdicts)
        # A long delay of one receiver's link must not hide a growing queue on another's.
        queued = [max(link.free - self._last_readout, 0) for link in self._receivers]
        self.reactions.append(arrival - self._last_readout + (sum(queued) if queued[1:] else 0))

    def _after_strong_tier(self, request: int, new_rounds: int, ready: int) -> int:
        """Returns when an answer leaves. The second tier's workers share each job's mean time."""
        if not self._strong:
            return ready
        self._strong_rounds = new_rounds or self._strong_rounds
        ticks = self._strong.mean_ticks(request, self._strong_rounds)
        start = max(ready, self._strong_free)
        self._strong_free = start + round(ticks / self._strong.timing.workers)
        self._strong_answer = max(self._strong_answer, start + round(ticks))
        return self._strong_answer

    def play_section(self, section: TimedSection, rounds: list[WorkedRound]) -> None:
        """Plays all of a section that follows its requests."""
        due = max((self.answers.get(request.number, 0) for request in section.collects), default=0)
        verdicts = sum(request.verdicts for request in section.collects)
        if section.is_wait:
            while due > self._processor:
                self._play_pass(section, rounds)
            self._send_verdicts(due, verdicts, section.conditions)
            self._play_pass(section, rounds)
            return
        self._processor = max(self._processor, due)
        self._send_verdicts(due, verdicts, section.conditions)
        if section.branch:
            self._play_steps([section.branch])
        if section.ends_attempt:
            self._stall_for_order()
        self._play_body(section, rounds)

    def _stall_for_order(self) -> None:
        self._processor += self._links.store
        self._sequencers = max(self._sequencers, self._send_on(self._processor))

    def _play_pass(self, wait: TimedSection, rounds: list[WorkedRound]) -> None:
        """Plays one pass of a wait. The order for the next is sent before this one is read out."""
        order = self._send_on(self._processor)
        self._play_body(wait, rounds)
        self._sequencers = max(self._sequencers, order)

    def _play_body(self, section: TimedSection, rounds: list[WorkedRound]) -> None:
        if section.announces:
            self._to_decoder.send(self._processor)
        self.play_rounds(rounds)
        self._play_steps(section.tail)
        if section.variables:
            self._to_decoder.send(self._processor, section.variables)

    def _send_verdicts(self, answered: int, verdicts: int, conditions: int) -> None:
        """Sends verdicts and conditions.

        A verdict leaves when its answer comes, not when collected.
        """
        if verdicts:
            self._last_answer = max(self._last_answer, answered)
            self._last_verdict = self._to_sequencers.send(answered, verdicts) + self._links.loop
            self._to_decoder.send(self._processor, verdicts)
        if conditions:
            worked_out = self._last_answer + self._links.store
            self._processor = max(self._processor, worked_out)
            self._last_verdict = self._send_on(worked_out, conditions)

    def _send_on(self, time: int, messages: int = 1) -> int:
        """Returns when messages to the sequencers can show in a pulse."""
        self._with_verdicts.send(time, messages)
        return self._to_sequencers.send(time, messages) + self._links.loop

    def _play_steps(self, steps: Iterable[TimedStep]) -> None:
        for ticks, needs_result, needs_verdict, needs_bits, readout in steps:
            if needs_bits:
                self._stall_for_bits(needs_bits, needs_verdict)
            elif needs_verdict:
                self._sequencers = max(self._sequencers, self._last_verdict)
            elif needs_result is not None:
                self._stall_for(self._results + needs_result)
            if readout:
                self._last_readout = self._sequencers + readout.delay
                for word in readout.words:
                    link = self._receivers[self._links.receiver_of(word)]
                    self._last_results = max(self._last_results, link.send(self._last_readout))
                self._processor = max(self._processor, self._last_results)
                self._readouts.append(_Readout(self._results, readout.results, self._processor))
                self._bits.update(dict.fromkeys(readout.bits, self._last_results))
            self._sequencers += ticks

    def _stall_for_bits(self, names: tuple[str, ...], needs_verdict: bool) -> None:
        times = [self._bits.get(name, 0) for name in names]
        if needs_verdict:
            times.append(self._last_answer + self._links.store)
        self._sequencers = max(self._sequencers, self._send_on(max(times)))

    def _stall_for(self, result: int) -> None:
        holding = (r for r in reversed(self._readouts) if result - r.earlier_results in r.results)
        readout = next(holding, None)
        self._sequencers = max(self._sequencers, self._send_on(readout.arrival if readout else 0))
