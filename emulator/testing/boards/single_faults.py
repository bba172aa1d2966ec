"""Tells which single faults any good decoder corrects, where no reference decoder can say."""

from collections import defaultdict

import numpy as np

from emulator.decoding.graph import Edge
from emulator.testing.boards.vectors import Vector

_MARGIN = 10  # how many times likelier than any other answer's explanation the fault must be


class PlainFaults:
    """Holds the faults of one request, by the detectors that they flip."""

    def __init__(self, faults: list[Edge]) -> None:
        self._by_events = defaultdict[frozenset[int], list[Edge]](list)
        self._by_detector = defaultdict[int, list[Edge]](list)
        self._likeliest = max(map(_odds, faults), default=0)
        for fault in faults:
            self._by_events[frozenset(fault.detectors)].append(fault)
            for detector in fault.detectors:
                self._by_detector[detector].append(fault)

    def is_plain(self, vector: Vector, answer: int) -> bool:
        """Returns whether one fault with that answer explains the shot far better than any rival.

        A rival gives another answer. Those of one or two faults are looked up, and a larger one is
        taken to consist of three of the likeliest faults.
        """
        fired = np.flatnonzero(vector.events).tolist()
        events = frozenset(detector for detector in fired if detector in self._by_detector)
        if not events:
            return answer == 0
        alike = self._by_events.get(events, [])
        best = max((_odds(fault) for fault in alike if fault.observables == answer), default=0)
        rivals = [_odds(fault) for fault in alike if fault.observables != answer]
        for first in self._by_detector[min(events)]:
            rest = events.symmetric_difference(first.detectors)
            rivals += (
                _odds(first) * _odds(second)
                for second in self._by_events.get(rest, [])
                if first.observables ^ second.observables != answer
            )
        return best > _MARGIN * max([*rivals, self._likeliest**3])


def _odds(fault: Edge) -> float:
    return fault.probability / (1 - fault.probability)
