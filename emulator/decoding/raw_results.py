"""Goes between a shot's raw results and its detection events, in a circuit with one path."""

from functools import cached_property

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from emulator.common.parity_equations import ParityEquations

Bits = NDArray[np.uint8]  # a row for each shot, and a byte for each bit


class RecordMap(Struct, dict=True):
    """Locates a circuit's rounds, words and detectors in a shot's record of results.

    Attributes:
        round_results: The count of results in each round that has any.
        words: For each word that the receivers send, in order, its index in its round and the
            place of its lowest bit in the record.
        detectors: The places of each detector's results, in the order in which they are sent.
        noiseless: Each detector's parity without noise.
    """

    round_results: list[int] = []
    words: list[tuple[int, int]] = []
    detectors: list[list[int]] = []
    noiseless: list[int] = []

    @cached_property
    def results(self) -> int:
        return sum(self.round_results)

    @cached_property
    def _terms(self) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """All detectors' places in a row, and where each detector ends in that row."""
        places = [place for detector in self.detectors for place in detector]
        return np.array(places, np.intp), np.cumsum([0, *map(len, self.detectors)])

    @cached_property
    def _equations(self) -> ParityEquations:
        return ParityEquations(self.detectors, self.results)

    def events(self, results: Bits) -> Bits:
        """Returns the detection events of those records."""
        places, ends = self._terms
        sums = np.zeros((len(results), len(places) + 1), np.uint8)
        np.bitwise_xor.accumulate(results[:, places], axis=1, out=sums[:, 1:])
        parities: Bits = sums[:, ends[1:]] ^ sums[:, ends[:-1]]
        return parities ^ np.array(self.noiseless, np.uint8)

    def with_events(self, results: Bits, events: Bits) -> Bits:
        """Returns the records, changed where they must be to give those events.

        A detector that is the sum of others follows those others.
        """
        differences = self.events(results) ^ events
        return results ^ self._equations.solve(differences) if differences.any() else results
