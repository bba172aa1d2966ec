"""Decides `keeps_up`: whether the reaction time would settle if the circuit went on.

A circuit can go on with more passes of a loop of rounds, or with more repeats of a cycle that makes
requests. Each way that its own shape suggests is played, and they must agree.
"""

from typing import NamedTuple

from emulator.common.loops import unroll
from emulator.programs.circuits.pace.links import LinkModel
from emulator.programs.circuits.pace.player import Queues, WorkedRound
from emulator.programs.circuits.pace.program import RequestCycle, TimedPath, TimedProgram
from emulator.programs.circuits.pace.request_times import Growth, RequestTime
from emulator.programs.circuits.pace.settling import (
    WorkedCycle,
    WorkedSections,
    cycle_settles,
    loop_settles,
    message_rates,
    sections_settle,
)
from emulator.programs.circuits.pace.timing import TimedSection
from emulator.programs.circuits.pace.work import DecoderWork
from protocol.wire.clock import TICKS_PER_NS

_UNKNOWN_GROWTH = (
    "times its own requests, and this circuit cannot show whether they take longer as it goes on, "
    "so keeps_up is null; run a program that repeats a step with a request four times or more"
)
_DEPENDS_ON_WAY = (
    "keeps up with more requests or with more rounds between them, but not with both, and this "
    "circuit does not show which it repeats, so keeps_up is null; repeat its step, or use --window"
)
_DEPENDS_ON_PATH = "keeps up only on some of the paths that the shots take, so keeps_up is null"
_UNEVEN_ROUNDS = (
    "takes longer over some rounds than over others, and this circuit is too short to show whether "
    "their mean stays below the time of a round, so keeps_up is null; run more rounds"
)
_RISING_ROUNDS = (
    "takes ever longer over its rounds, and this circuit cannot show whether that ends, so "
    "keeps_up is null; run more rounds"
)


class Outlook(NamedTuple):
    """Says what would become of the reaction time."""

    keeps_up: bool | None
    doubt: str = ""  # why it is None, as a warning on the decoder
    request_ticks_per_round: float = 0  # of the reported time of a request, for each new round


class Extrapolation:
    """Extends a circuit in each way that it could go on. A wait may take `longest_wait` rounds.

    `overloaded` has the stretches whose rounds alone give the decoder or a link a load above 1.
    """

    def __init__(
        self,
        program: TimedProgram,
        queues: Queues,
        work: DecoderWork,
        longest_wait: int,
        overloaded: set[int | None],
    ) -> None:
        self._program, self._queues, self._work = program, queues, work
        self._longest_wait, self._overloaded = longest_wait, overloaded

    def outlook(self) -> Outlook:
        """Decides `keeps_up`. If reported round times are uneven, their extremes must agree."""
        most = self._with_work(self._work.at_most())
        if most.keeps_up and self._work.is_rising:
            return most._replace(keeps_up=None, doubt=_RISING_ROUNDS)
        if most.keeps_up or not self._work.is_uneven:
            return most
        least = self._with_work(self._work.at_least())
        if least.keeps_up == most.keeps_up:
            return most
        return most._replace(keeps_up=None, doubt=most.doubt or _UNEVEN_ROUNDS)

    def message_rates(self) -> dict[LinkModel, float]:
        """Returns the most messages for each tick that a repeated cycle brings each link."""
        highest = dict[LinkModel, float]()
        for path in self._program.paths(self._queues.counts):
            if path.repeats_requests and (cycle := path.cycle()):
                worked = self.worked_cycle(path, cycle)
                for link, rate in message_rates(self._queues, worked, self._longest_wait).items():
                    highest[link] = max(highest.get(link, 0), rate)
        return highest

    def _with_work(self, work: DecoderWork) -> Outlook:
        return Extrapolation(
            self._program, self._queues, work, self._longest_wait, self._overloaded
        )._on_paths()

    def _on_paths(self) -> Outlook:
        paths = self._program.paths(self._queues.counts)
        return _agreed([self._on_path(path) for path in paths], _DEPENDS_ON_PATH)

    def _on_path(self, path: TimedPath) -> Outlook:
        by_label = {
            label: self._of_loop(self._loop_body(label), request)
            for label, request in path.extended_loops()
        }
        for label, outlook in by_label.items():
            # A stall for one verdict clears any backlog, so repeating it would prove nothing.
            if (
                label in self._overloaded
                and outlook.keeps_up is False
                and not path.repeats_requests
            ):
                return outlook
        loops, cycle = [*by_label.values()], path.cycle()
        if not (cycle or loops):
            return self._of_interior(path)
        if not cycle:
            return _worst(loops)
        by_cycle = self._of_cycle(path, cycle)
        if not loops or (path.repeats_requests and by_cycle.keeps_up is False):
            return by_cycle
        return _agreed([by_cycle, _worst(loops)], _DEPENDS_ON_WAY)

    def _loop_body(self, label: int) -> list[WorkedRound]:
        numbers, work = unroll(self._program.stretches[label].loop), self._work.of_round(label)
        return [WorkedRound(self._program.rounds[number], work) for number in numbers.tolist()]

    def _worked(self, path: TimedPath, section: TimedSection) -> list[WorkedRound]:
        rounds = [*path.labelled_rounds(section)]
        work = {label: self._work.of_round(label) for label in {label for _, label in rounds}}
        return [WorkedRound(timed, work[label]) for timed, label in rounds]

    def _request_time(self, repeats: list[int]) -> RequestTime | None:
        return self._work.of_request(repeats, self._program.whole.round_ns * TICKS_PER_NS)

    def _of_loop(self, body: list[WorkedRound], request: int) -> Outlook:
        time = self._request_time([request])
        return _with_reported(loop_settles(self._queues, body, time), [time] if time else [])

    def _of_interior(self, path: TimedPath) -> Outlook:
        """Judges a path with no loop, by repeating all between its first round and its last."""
        sections = [(section, self._worked(path, section)) for section in path.sections]
        if sum(len(rounds) for _, rounds in sections) < 3:
            return Outlook(None)
        time = self._request_time([self._program.requests])
        settles = sections_settle(self._queues, interior(sections), time)
        return _with_reported(settles, [time] if time else [])

    def _of_cycle(self, path: TimedPath, cycle: RequestCycle) -> Outlook:
        worked = self.worked_cycle(path, cycle)
        settles = cycle_settles(self._queues, worked, self._longest_wait)
        return _with_reported(settles, [*worked.times.values()])

    def worked_cycle(self, path: TimedPath, cycle: RequestCycle) -> WorkedCycle:
        found = {
            number: self._request_time(repeats) for number, repeats in cycle.repeats_of.items()
        }
        times = {number: time for number, time in found.items() if time}
        sections = [(section, self._worked(path, section)) for section in cycle.sections]
        return WorkedCycle(sections, times)


def interior(sections: WorkedSections) -> WorkedSections:
    """Leaves out the first round and the last, and all that lies before and after them."""
    with_rounds = [place for place, (_, rounds) in enumerate(sections) if rounds]
    inner = sections[with_rounds[0] : with_rounds[-1] + 1]
    first, rounds = inner[0]
    inner[0] = first._replace(announces=False, ends_attempt=False), rounds[1:]
    last, rounds = inner[-1]
    inner[-1] = last._replace(announces=last.announces and len(rounds) > 1, tail=()), rounds[:-1]
    return inner


def _with_reported(settles: bool | None, times: list[RequestTime]) -> Outlook:
    """Adds to a play what it leaves out: that a reported time may grow with the whole history."""
    growths = {time.growth for time in times}
    per_round = max((time.ticks_per_round for time in times), default=0)
    if settles is False or Growth.WITH_HISTORY in growths:
        return Outlook(False, "", per_round)
    if Growth.UNKNOWN in growths:
        return Outlook(None, _UNKNOWN_GROWTH, per_round)
    return Outlook(settles, "", per_round)


def _worst(outlooks: list[Outlook]) -> Outlook:
    """Returns the worst outlook, since a circuit falls behind if any of its loops does."""
    order = [False, None, True]
    return min(outlooks, key=lambda outlook: order.index(outlook.keeps_up), default=Outlook(None))


def _agreed(outlooks: list[Outlook], doubt: str) -> Outlook:
    """Returns what all outlooks say, or `doubt` if they differ."""
    per_round = max(outlook.request_ticks_per_round for outlook in outlooks)
    for outlook in outlooks:
        if outlook.keeps_up is None:
            return Outlook(None, outlook.doubt, per_round)
    if len({outlook.keeps_up for outlook in outlooks}) > 1:
        return Outlook(None, doubt, per_round)
    return Outlook(outlooks[0].keeps_up, "", per_round)
