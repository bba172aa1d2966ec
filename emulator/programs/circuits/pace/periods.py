"""Computes a round's time on links with faults, which lengthen each stall."""

from collections.abc import Sequence

from emulator.common.loops import Item, Loop, counts, unroll
from emulator.programs.circuits.pace.player import Queues, RoundWork, TimingPlayer, WorkedRound
from emulator.programs.circuits.pace.program import TimedProgram
from emulator.programs.circuits.pace.timing import TimedSection
from protocol.wire.clock import TICKS_PER_NS

_SAMPLED_ROUNDS = 240  # that are played to reach a loop's steady pace, and again to measure it
NO_WORK = RoundWork(0, None)


def round_ticks(program: TimedProgram, queues: Queues) -> dict[int | None, float]:
    """Returns the mean time of a round in each stretch, and under None in the whole circuit.

    No verdict holds a round up. The nominal times are exact for faultless links, so the player
    supplies only what the faults add.
    """
    nominal: dict[int | None, float] = {None: program.whole.round_ns * TICKS_PER_NS}
    for label, stretch in program.stretches.items():
        nominal[label] = stretch.round_ns * TICKS_PER_NS
    faultless = queues._replace(links=queues.links.without_faults())
    if faultless.links == queues.links:
        return nominal
    slow, quick = _played_ticks(program, queues), _played_ticks(program, faultless)
    return {label: ticks + slow[label] - quick[label] for label, ticks in nominal.items()}


def _played_ticks(program: TimedProgram, queues: Queues) -> dict[int | None, float]:
    labels = unroll(program.labels)
    waits = {
        int(labels[section.first_round]): section
        for section in program.sections
        if section.is_variable_wait
    }
    played: dict[int | None, float] = {None: _PacePlayer(program, queues).ticks_in_whole()}
    for label, stretch in program.stretches.items():
        player = _PacePlayer(program, queues)
        if stretch.loop:
            played[label] = player.ticks_in_loop(stretch.loop)
        else:
            played[label] = player.ticks_in_wait(waits[label])
    return played


def _count_rounds(items: Sequence[Item]) -> int:
    return sum(counts(items).values())


class _PacePlayer(TimingPlayer):
    """Plays rounds with no request, and skips most of a long loop. Times are for one round."""

    def __init__(self, program: TimedProgram, queues: Queues) -> None:
        super().__init__(queues, {})
        self._program = program
        self._skipped_ticks: float = 0

    @property
    def _elapsed(self) -> float:
        return self._last_readout + self._skipped_ticks

    def ticks_in_whole(self) -> float:
        rounds = 0
        for section in self._program.sections:
            if not section.is_usual:
                continue
            rounds += section.round_count * section.usual_passes
            if section.is_wait:
                for _ in range(min(section.usual_passes, _SAMPLED_ROUNDS)):
                    before = self._elapsed
                    self._play_pass(section, self._unrolled(section))
                skipped = max(section.usual_passes - _SAMPLED_ROUNDS, 0)
                self._skipped_ticks += skipped * (self._elapsed - before)
                continue
            if section.ends_attempt:
                self._stall_for_order()
            self._play_items(section.rounds)
            self._play_steps(section.tail)
        return self._elapsed / max(rounds - 1, 1)

    def ticks_in_loop(self, body: tuple[Item, ...]) -> float:
        return self._ticks_in_pass(body) / _count_rounds(body)

    def ticks_in_wait(self, wait: TimedSection) -> float:
        rounds, ends = self._unrolled(wait), []
        passes = 2 * max(_SAMPLED_ROUNDS // 2 // len(rounds), 1)  # as two are under way at once
        for _ in range(2):
            for _ in range(passes):
                self._play_pass(wait, rounds)
            ends.append(self._elapsed)
        return (ends[1] - ends[0]) / (passes * len(rounds))

    def _unrolled(self, section: TimedSection) -> list[WorkedRound]:
        numbers = unroll(section.rounds).tolist()
        return [WorkedRound(self._program.rounds[number], NO_WORK) for number in numbers]

    def _play_items(self, items: Sequence[Item]) -> None:
        for item in items:
            if isinstance(item, int):
                timed = self._program.rounds[item]
                self._play_steps(timed.steps)
                self._results += timed.results
            elif (skipped := item.count - 2 * _sampled_passes(item.body)) > 0:
                ticks = self._ticks_in_pass(item.body)
                self._skipped_ticks += skipped * ticks
            else:
                self._play_items(item.body * item.count)

    def _ticks_in_pass(self, body: tuple[Item, ...]) -> float:
        """Plays twice `_sampled_passes`, and returns the mean time of the second half."""
        sample = Loop(_sampled_passes(body), body)
        self._play_items([sample])
        start = self._elapsed
        self._play_items([sample])
        return (self._elapsed - start) / sample.count


def _sampled_passes(body: Sequence[Item]) -> int:
    return max(_SAMPLED_ROUNDS // _count_rounds(body), 1)
