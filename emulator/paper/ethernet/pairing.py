"""Tracks whether the processor's program belongs to the sequencers' current experiment.

The driver has no call that clears a program, so the processor's outlives its experiment.
"""

import zlib
from typing import NamedTuple

from emulator.paper.ethernet.module import Module


class Age(NamedTuple):
    """Gives the age of the processor's program relative to the sequencers' programs in a run."""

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
            later = [module for module in running if module.latest_uploads[-1] > upload]
            passed_over = any(module.latest_uploads[-2] > self._played for module in later)
            self._first = Age(upload, False, bool(later), passed_over)
            self._companions = {module.name: _checksum(module) for module in self._sequencers}
        self._played = max(module.latest_uploads[-1] for module in self._sequencers)
        if not with_processor:
            return Age(upload)
        outlived = any(self._companions[module.name] != _checksum(module) for module in running)
        return self._first._replace(outlived=outlived)


def _checksum(module: Module) -> int:
    """Hashes only the instructions, so that a sweep of amplitudes counts as one experiment."""
    return zlib.crc32(module.instruction_memory())
