"""Finds the readout tones that a digitizer records, which are those that come with its trigger."""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from typing import NamedTuple

from emulator.paper.statevector.layout import LISTEN, READ
from emulator.paper.statevector.operations import PulseTranslator
from emulator.paper.statevector.settings import TriggerSettings
from protocol.batches.batch import Batch
from protocol.batches.column import Column
from protocol.batches.shots import Shots
from protocol.wire.clock import QUAD
from protocol.wire.frames import Train


class Tone(NamedTuple):
    """Holds one qubit's tone in a readout pulse, identified by its train and pulse in the turn."""

    train: int
    pulse: int
    qubit: int


def trigger_spans(tones: list[tuple[int, int]]) -> list[tuple[float, float]]:
    """Returns, for each tone's start and end, the interval in which a trigger belongs to it.

    It runs from the middle of the last tone that was over before this one, to this one's middle.
    So a trigger may be somewhat early or late, as it is for a short tone centred in a long one.
    """
    ended = sorted((end, (start + end) / 2) for start, end in tones)
    spans = []
    for start, end in tones:
        before = bisect_right(ended, (start + 2 * QUAD, end))
        earlier = [middle for _, middle in ended[max(before - 2, 0) : before] if middle < start]
        spans.append((earlier[-1] if earlier else -float("inf"), (start + end) / 2))
    return spans


def recorded(tones: list[tuple[int, int]], edges: list[int]) -> list[bool]:
    """Returns whether each tone has one of the trigger's rising `edges`, which are sorted."""
    return [
        bisect_left(edges, low) < bisect_left(edges, high) for low, high in trigger_spans(tones)
    ]


def unrecorded_tones(
    batch: Batch,
    trains: list[tuple[str, Train]],
    triggers: dict[int, TriggerSettings],
    translator: PulseTranslator,
) -> dict[Tone, Shots]:
    """Returns the shots in which each tone of a turn has no trigger. `triggers` is by qubit."""
    missed: defaultdict[Tone, Shots] = defaultdict(int)
    for trigger in dict.fromkeys(triggers.values()):
        tones: defaultdict[int, list[tuple[Tone, int, int]]] = defaultdict(list)
        edges: defaultdict[int, list[int]] = defaultdict(list)
        for index, (line, train) in enumerate(trains):
            for place, pulse in enumerate(train.pulses):
                for operation in translator.translate(line, pulse).operations:
                    if (
                        operation.kind in (READ, LISTEN)
                        and triggers.get(operation.target) == trigger
                    ):
                        start = pulse.offset + operation.delay
                        tones[index].append(
                            (Tone(index, place, operation.target), start, operation.ticks)
                        )
            for marker in train.markers if line == trigger.line else ():
                if marker.marker == trigger.marker:
                    edges[index].append(marker.offset + trigger.lag)
        involved = {index: trains[index][1] for index in (*tones, *edges)}
        for shots, times in _in_step(batch, involved):
            timed = [(tone, time + at, n) for i, time in times.items() for tone, at, n in tones[i]]
            rising = sorted(time + at for i, time in times.items() for at in edges[i])
            heard = recorded([(start, start + length) for _, start, length in timed], rising)
            for (tone, _, _), is_heard in zip(timed, heard, strict=True):
                missed[tone] |= 0 if is_heard else shots
    return missed


def _in_step(batch: Batch, trains: dict[int, Train]) -> list[tuple[Shots, dict[int, int]]]:
    """Groups the shots that play the same trains at the same relative times."""
    groups: list[tuple[Shots, dict[int, int]]] = [(batch.all, {})]
    for index, train in trains.items():
        split = []
        for shots, times in groups:
            if others := shots & ~train.shots:
                split.append((others, times))
            origin: Column = trains[next(iter(times), index)].time
            parts = batch.partition(shots & train.shots, train.time - origin)
            split += [(part, {**times, index: time}) for time, part in parts]
        groups = split
    return groups
