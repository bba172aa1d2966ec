"""Chooses the wrong shots on which a run's attribution rests, and plays them again."""

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING

from emulator.common.errors import InputError
from emulator.programs.job import Job
from emulator.runs.tracing import explained_shots

if TYPE_CHECKING:
    from emulator.explaining.attribution import Attribution
    from emulator.explaining.explanation import Explanation
    from emulator.runs.runner import Runner

_SAMPLED_INSTRUCTIONS, _FEWEST_SAMPLED = 1_000_000, 4


def attribution(
    runner: "Runner", job: Job, seed: int, wrong_shots: list[int], most: int | None
) -> "Attribution":
    """Samples `most` shots, or by default as many as a budget of instructions allows."""
    from emulator.explaining.attribution import attribute

    if job.replay:
        raise InputError("a recording does not say which faults struck, so none can be blamed")
    if job.size.is_long:
        raise InputError("a shot past limits.operations cannot be traced; raise that limit")
    if not wrong_shots:
        return attribute([])
    with runner.for_single_shots() as single:
        explanations = explained_shots(single, job, seed, wrong_shots[:most])
        with contextlib.closing(explanations):
            return attribute(explanations if most else _affordable(explanations))


def _affordable(explanations: "Iterator[Explanation]") -> "Iterator[Explanation]":
    """Stops after a count of instructions. A time limit would give one seed several answers."""
    instructions = 0
    for count, explanation in enumerate(explanations, 1):
        yield explanation
        instructions += len(explanation.shot.history.entries)
        if count >= _FEWEST_SAMPLED and instructions > _SAMPLED_INSTRUCTIONS:
            return
