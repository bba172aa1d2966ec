"""Calls the decoders that a run has chosen, on behalf of a decoder node."""

import os
from collections.abc import Callable
from typing import NamedTuple, Self
from urllib.parse import unquote_to_bytes

from emulator.decoding.blossom.solver import load_kernels
from emulator.decoding.caller import watched
from emulator.decoding.finding import find_decoder, thread_for
from emulator.decoding.plan import NO_DECODER, DecodingPlan
from emulator.decoding.tasks.plan import DecodingJob, JobInputs, Solution, TaskPlan
from emulator.decoding.tasks.solver import JobSolver, ModelDecoder, SinterJobs
from emulator.decoding.threads import DecoderThread
from emulator.decoding.watchdog import Watchdog


class Tier(NamedTuple):
    """Holds a decoder, the thread that calls it, and the seconds that one call may take."""

    name: str
    decoder: ModelDecoder
    thread: Callable[[], DecoderThread]
    seconds: float

    @classmethod
    def of(cls, plan: DecodingPlan, given: object) -> Self:
        """Returns a plan's tier.

        `given` is the user's object, in place of the one that it names.
        """

        def thread() -> DecoderThread:
            return thread_for(plan.decoder if given is None else given)

        found = given
        load_kernels()  # as part of the start, and not within a job's time limit
        if given is None and plan.decoder != NO_DECODER:
            folder = os.fsdecode(unquote_to_bytes(plan.folder))
            found = thread().run(lambda: find_decoder(plan.decoder, folder))
        return cls(plan.decoder, SinterJobs(plan.decoder, found), thread, plan.seconds)


class NodeTiers:
    """Holds the first tier of one node, and any second one."""

    def __init__(self, plan: TaskPlan, tiers: list[Tier]) -> None:
        self._needs_gaps, self._solver, self._tiers = plan.needs_gaps, JobSolver(plan), tiers

    def solve(self, job: DecodingJob, inputs: JobInputs, is_strong: bool) -> Solution:
        """Decodes a job with one of the tiers. Raises RunError if the decoder fails."""
        name, decoder, thread, seconds = self._tiers[is_strong]
        with_gaps = self._needs_gaps and job.request is not None and not is_strong
        return watched(
            name,
            thread(),
            Watchdog(seconds, "a job"),
            lambda _: self._solver.solve(job, inputs, decoder, with_gaps),
        )
