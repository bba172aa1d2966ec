"""Reduces a program to its timing: how long each round takes, and what it sends."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from emulator.circuit.tree import Formula
from emulator.common.loops import Item
from emulator.programs.circuits.steps import LayerPulses
from protocol.wire.clock import QUAD


class TimedReadout(NamedTuple):
    """Results that leave the device together, `delay` ticks after their step begins."""

    delay: int
    words: tuple[int, ...]
    results: frozenset[int]  # as offsets from the round's first
    bits: frozenset[str]  # the named bits that they are written into


class TimedStep(NamedTuple):
    """Pulses that the sequencers play back to back, once they have what they branch on."""

    ticks: int
    needs_result: int | None = None  # as an offset from the round's first
    needs_verdict: bool = False  # or a condition on verdicts
    needs_bits: tuple[str, ...] = ()  # a condition on these, and on verdicts if it needs one
    readout: TimedReadout | None = None


class TimedRound(NamedTuple):
    """Holds all steps from the end of one round to the end of the next."""

    steps: tuple[TimedStep, ...]
    results: int
    to_decoder: int  # messages
    detectors: int  # or 0 if they take no time, so that they tell no rounds apart


class TimedRequest(NamedTuple):
    """Holds a request before the circuit's last."""

    number: int
    verdicts: int
    answer_words: int


class TimedSection(NamedTuple):
    """Holds the timing of a `Section`, whose docstring says what happens at its start."""

    rounds: tuple[Item, ...]  # as numbers of `TimedRound`s
    tail: tuple[TimedStep, ...]  # after its last round
    asks: tuple[TimedRequest, ...]
    collects: tuple[TimedRequest, ...]
    conditions: int  # whose values the processor sends
    branch: TimedStep | None  # what the sequencers branch on, as a step of no length
    variables: int  # that the processor defines, and tells the decoder of
    is_wait: bool
    ends_attempt: bool
    is_further_attempt: bool
    is_usual: bool  # whether a shot with no detection event plays it
    announces: bool  # whether the processor tells the decoder that the section begins
    column: int | None  # of a shot's path, unless every shot plays the section
    first_round: int  # its number among all sections' rounds, with one pass of each wait
    round_count: int
    usual_passes: int

    @property
    def is_variable_wait(self) -> bool:
        """Whether it is a wait of any length. One whose verdicts are already in takes one pass."""
        return self.is_wait and bool(self.collects)

    @property
    def likeness(self) -> object:
        """A value that is equal for sections that differ only in which verdicts they name."""
        return self.rounds, self.tail, len(self.asks), len(self.collects), self.is_wait


def needing(formula: Formula) -> TimedStep:
    """Returns a step of no length that stalls for a condition."""
    return TimedStep(0, needs_verdict=bool(formula.verdicts), needs_bits=formula.bits)


def timed_steps(layers: Iterable[LayerPulses]) -> tuple[TimedStep, ...]:
    """Returns the steps of some layers. A step that neither stalls nor reads joins the last."""
    joined = list[TimedStep]()
    for step in (step for layer in layers for step in _steps_of(layer)):
        if joined and step == TimedStep(step.ticks):
            joined[-1] = joined[-1]._replace(ticks=joined[-1].ticks + step.ticks)
        else:
            joined.append(step)
    return tuple(joined)


def _steps_of(layer: LayerPulses) -> Iterator[TimedStep]:
    results = iter(layer.results_of)
    names = [statement.into for statement in layer.statements for _ in range(statement.results)]
    for step in layer.steps:
        timed = TimedStep(step.quads * QUAD)
        if step.condition and step.condition.formula:
            timed = needing(step.condition.formula)._replace(ticks=timed.ticks)
        elif step.condition:
            timed = timed._replace(needs_result=step.condition.result)
        if step.readout:
            read = next(results)
            bits = frozenset(names[offset] for offset in read if names[offset])
            readout = TimedReadout(step.readout.delay, step.readout.words, read, bits)
            timed = timed._replace(readout=readout)
        yield timed
