"""Chooses the calls that warm a stream up, so that its measured times include no set-up.

A stream may compile its code, or build the graph of a path, when it first needs to. So the first
shot of each kind is decoded twice: untimed on a spare row of the stream, and then on its own row.
"""

from collections import defaultdict
from collections.abc import Hashable

import numpy as np

from emulator.decoding.plan import DecodingPlan, Histories


class WarmUp:
    """Serves one batch, whose stream has a spare row for each of its `shots`.

    `known` has the kinds of request that the decoder has had, in this batch or in earlier ones.
    """

    def __init__(self, plan: DecodingPlan, shots: int, known: set[Hashable]) -> None:
        self._plan, self._shots, self._known = plan, shots, known
        self._unsent = defaultdict[int, list[Histories]](list)  # to the spare row of each shot

    def calls_before(self, shot: Histories) -> list[Histories]:
        """Returns the untimed calls to make before one shot's request. Usually there are none."""
        row, kind = int(shot.rows[0]), self._kind(shot)
        self._unsent[row].append(shot._replace(rows=shot.rows + self._shots))
        if kind in self._known:
            return []
        self._known.add(kind)
        return self._unsent.pop(row)

    def _kind(self, shot: Histories) -> Hashable:
        """Tells requests apart by their path, and by whether the shot has a detection event."""
        plan, true_variables = self._plan, frozenset(np.flatnonzero(shot.variables[0]).tolist())
        sections = plan.sections[: plan.requests[shot.request].end_section]
        conditions = bytes(
            plan.logic.holds(node, true_variables)
            for section in sections
            for _, node in section.conditions
        )
        path = shot.passes.tobytes(), conditions, int(shot.earlier_rounds[0])
        return shot.request, hash(path), bool(shot.events.any())
