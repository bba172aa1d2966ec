"""Whether the processor's program belongs to the experiment that the sequencers now hold.

The driver has no call that clears a program, so the processor's outlives its experiment.
"""

import zlib
from typing import NamedTuple

from emulator.paper.ethernet.module import Module


class Age(NamedTuple):
    """How the processor's program stands to those of the sequencers in a run."""

    upload: int = 0  # tells one upload from another
    outlived: bool = False  # it has run with other programs than these
    preceded: bool = False  # it was uploaded before these, and has run with no others
    passed_over: bool = False  # also, programs that never ran were replaced after its upload


class Pairing:
    """Remembers which programs the sequencers held when the processor's program first ran."""

    def __init__(self, processor: Module, sequencers: list[Module]) -> None:
        self._processor, self._sequencers = processor, sequencers
        self._first = Age(-1)
        self._companions: dict[str, int] = {}
        self._played = 0  # the latest upload that some run has seen

    def begin_run(self, running: list[Module], with_processor: bool) -> Age:
        upload = self._processor.latest_uploads[-1]
        if with_processor and upload != self._first.upload:
            later = [each for each in running if each.latest_uploads[-1] > upload]
            passed_over = any(each.latest_uploads[-2] > self._played for each in later)
            self._first = Age(upload, False, bool(later), passed_over)
            self._companions = {each.name: _checksum(each) for each in self._sequencers}
        self._played = max(each.latest_uploads[-1] for each in self._sequencers)
        if not with_processor:
            return Age(upload)
        outlived = any(self._companions[each.name] != _checksum(each) for each in running)
        return self._first._replace(outlived=outlived)


def _checksum(module: Module) -> int:
    """Of its instructions alone: a sweep that changes only amplitudes is the same experiment."""
    return zlib.crc32(module.instruction_memory())
