"""Everything that a run needs beside the rack and the seed."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from emulator.records import Records
from protocol.frames import PROCESSOR
from protocol.instructions import BROADCASTING, Op
from protocol.sequence import Sequence


class Outcome(NamedTuple):
    """A protocol's results for each shot of a batch. Those of failed shots mean nothing."""

    data: list[NDArray[np.int8]]
    ancillas: list[NDArray[np.int8]]  # At, then Ab, for each cycle
    majority: NDArray[np.int8]
    duration: NDArray[np.int64]


@dataclass
class Job:
    about: dict[str, Any]  # for results
    programs: dict[str, Sequence]
    tables: list[bytes] = field(default_factory=list)
    stream: dict[str, Any] | None = None  # the streaming decoder's filter
    readouts: int = 1  # about how many acquisitions a shot has, which bounds a batch
    turns: int = 0  # that a segment is known to need
    segments: int = 1
    interpret: Callable[[Records], Outcome] | None = None
    warnings: list[dict[str, Any]] = field(default_factory=list)

    @cached_property
    def broadcasts(self) -> set[int]:
        """The addresses that the processor's engines write."""
        code = self.programs[PROCESSOR].instructions() if PROCESSOR in self.programs else []
        return {each.address for each in code if each.op == Op.CUSTOM and each.mode in BROADCASTING}
