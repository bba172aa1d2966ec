"""Holds consecutive rounds of one part, with the faults that can flip their detectors."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from emulator.common.loops import Item, unroll
from emulator.decoding.faults import FaultModel


@dataclass(frozen=True, eq=False)
class ModelledRounds:
    """Models some rounds. Rounds and detectors count from the first here, not the shot's.

    Attributes:
        model: Its faults may also flip detectors before and after these rounds.
        widths: The count of detectors in each round, in loops.
        is_split: Whether each fault is split into edges, as matching needs.
        committed: How many of the first rounds windows have committed already, or None if no
            window has committed any round of the shot.
        is_joined: Whether the model is joined from passes, and so is not the one that sinter has.
    """

    model: FaultModel
    widths: tuple[Item, ...]
    is_split: bool
    committed: int | None = None
    is_joined: bool = False

    @cached_property
    def starts(self) -> NDArray[np.int64]:
        """The first detector of each round, and then the count of detectors."""
        widths = unroll(self.widths)
        starts = np.zeros(len(widths) + 1, np.int64)
        starts[1:] = widths
        return starts.cumsum(out=starts)

    @property
    def count(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def detectors(self) -> int:
        return int(self.starts[-1])

    @cached_property
    def key(self) -> Hashable:
        """A key that is equal for rounds which are decoded alike."""
        return self.model.pieces, self.model.origin, self.starts.tobytes(), self.committed

    def from_round(self, first: int, committed: int) -> "ModelledRounds":
        """Returns the rounds from `first` on, once all before `committed` are committed."""
        model = self.model.from_detector(self.starts.item(first))
        widths = tuple(np.diff(self.starts[first:]).tolist())
        return ModelledRounds(model, widths, model.is_split, committed - first, is_joined=True)
