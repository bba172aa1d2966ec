"""Explains a traced shot: which verdicts were wrong, and which faults are to blame."""

from collections.abc import Iterator
from functools import cached_property

from emulator.explaining.causes import ErrorCause, Method, misdecoding_cause
from emulator.explaining.feedback import FeedbackTracer
from emulator.explaining.history import TrueFault
from emulator.explaining.link_faults import ANSWERING
from emulator.explaining.redecoding import Correction, PartDecoders
from emulator.explaining.task_redecoding import TaskDecoders
from emulator.explaining.traced import TracedShot
from emulator.explaining.verdicts import ShotVerdicts, Verdict
from emulator.programs.job import Job

_MOST_CAUSES, _MOST_EXAMINED = 4, 12  # of one shot's wrong verdicts


class Explainer:
    """Explains the shots of one job, and keeps the error models that they share."""

    def __init__(self, job: Job) -> None:
        self._decoders = TaskDecoders(job) if job.has_tasks else PartDecoders(job)

    def explain(self, shot: TracedShot) -> "Explanation":
        return Explanation(ShotVerdicts(shot, self._decoders.decoding(shot)))


class Explanation:
    """Explains why one shot went wrong. Each part is worked out when it is first read."""

    def __init__(self, verdicts: ShotVerdicts) -> None:
        self.verdicts, self.shot = verdicts, verdicts.shot
        self._feedback = FeedbackTracer(verdicts)

    @cached_property
    def wrong(self) -> list[Verdict]:
        return [verdict for verdict in self.verdicts.by_observable.values() if verdict.is_wrong]

    @cached_property
    def causes(self) -> dict[ErrorCause, list[int]]:
        """The causes of the first wrong verdicts, each with the observables that it made wrong."""
        firsts, found = dict[object, ErrorCause](), dict[ErrorCause, list[int]]()
        for verdict in self.wrong[:_MOST_EXAMINED]:
            cause = self._cause_of(verdict)
            cause = firsts.setdefault((cause.subject, *cause.faults), cause)
            if cause in found or len(found) < _MOST_CAUSES:
                found.setdefault(cause, []).append(verdict.observable)
        return found

    @cached_property
    def blamed(self) -> dict[TrueFault, None]:
        """The faults of all causes, from the first cause's."""
        return dict.fromkeys(fault for cause in self.causes for fault in cause.faults)

    def corrections(self) -> Iterator[Correction | None]:
        """Yields the corrections of the chains, and then the last one of each group of patches.

        Yields None where decoding again does not give the run's verdict.
        """
        verdicts, seen = self.verdicts, set[object]()
        for cause in self.causes:
            if cause.correction and cause.flipped is not None:
                seen.add(verdicts.decoding.group_of(cause.flipped))
                yield cause.correction
        for k in reversed(verdicts.by_observable):
            if (group := verdicts.decoding.group_of(k)) not in seen and group is not None:
                seen.add(group)
                yield verdicts.correction(k)

    def _cause_of(self, verdict: Verdict) -> ErrorCause:
        shot, k = self.shot, verdict.observable
        if shot.job.replay:
            return ErrorCause(k, Method.NONE)
        if not (shot.is_in_step and shot.history.is_whole):
            harmful = (struck for struck in shot.link_faults if struck.changed_bits)
            faults = [struck.fault for struck in harmful if struck.link.stage != ANSWERING]
            return ErrorCause(k, Method.LINKS if faults else Method.NONE, faults)
        misdecoding = misdecoding_cause(self.verdicts, k, verdict.summed_with)
        is_exact = verdict.true_flip is not None
        if misdecoding and misdecoding.faults and is_exact and not misdecoding.is_open:
            return misdecoding
        return self._feedback.cause_of(k) or misdecoding or ErrorCause(k, Method.NONE)
