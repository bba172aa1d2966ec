"""What a decoder is told of a circuit: enough to build its error model for any shot's path.

A shot's path is how many passes each of its waits took, and which conditional gates it played.
Detectors are numbered in the order in which the processor sends them.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from emulator.circuit.operation import Operation
from emulator.common.loops import Item, unroll

NO_DECODER = "none"
OUTSIDE_DECODER = "outside"  # a board decodes, so no model is made
DEFAULT_DECODER = "pymatching"


class ModelLine(Struct, frozen=True, omit_defaults=True):
    """One operation of the circuit, as the run's noise leaves it."""

    operation: Operation
    verdict: int | None = None  # it is played only where this verdict is 1
    look_back: int = 0  # it is played only where the result so far back is 1
    component: int | None = None  # of a DETECTOR
    observable: int | None = None  # that an OBSERVABLE_INCLUDE adds to


class ModelLayer(Struct, frozen=True):
    """What lies between two TICKs."""

    lines: tuple[ModelLine, ...]
    is_round: bool
    detectors: int


class ModelSection(Struct):
    """Layers, by their numbers, that run with no request between them."""

    layers: tuple[Item, ...]
    detectors: int
    rounds: int
    wait: int | None  # its number among the waits whose length varies, if it is one
    branches: list[int]  # the verdicts that decide whether a gate other than a Pauli is played

    def passes(self, of_waits: Sequence[int]) -> int:
        return 1 if self.wait is None else of_waits[self.wait]


class PartPlan(Struct, frozen=True):
    """Observables that are decoded together, from the detectors of one connected component.

    In the part's model they are numbered from 0. With no `component`, the model has every
    detector, and the observables keep their numbers.
    """

    component: int | None
    observables: tuple[int, ...]
    first_section: int
    end_section: int


class RequestPlan(Struct):
    """A request, which follows the sections before `end_section`."""

    observable: int  # or EVERY_OBSERVABLE
    end_section: int
    parts: list[PartPlan]  # an observable that none of them has is predicted not to flip


class Window(NamedTuple):
    """A job covers `commit` + `buffer` rounds, and decides the first `commit` of them for good."""

    commit: int
    buffer: int
    parallel: bool = False


class DecodingPlan(Struct, kw_only=True, dict=True):
    """The circuit, its requests, and the decoder that is to answer them."""

    layers: list[ModelLayer]
    sections: list[ModelSection]
    requests: list[RequestPlan]
    qubits: list[int]
    observables: int
    widest_round: int  # in detectors
    look_back: int  # the furthest that a line reaches into the record
    # Further layers with the user's own loops, if the run adds nothing to the circuit. Stim then
    # makes the very model that it would make for sinter, with its faults in the same order.
    as_written: tuple[Item, ...] | None
    decoder: str
    folder: str  # where the decoder's module may lie
    window: Window | None
    seconds: float  # that one call to the decoder may take

    @property
    def waits(self) -> int:
        return sum(each.wait is not None for each in self.sections)

    @cached_property
    def _widths(self) -> list[list[int]]:
        played = ((self.layers[n] for n in unroll(s.layers).tolist()) for s in self.sections)
        return [[each.detectors for each in layers if each.is_round] for layers in played]

    def round_widths(self, request: int, passes: Sequence[int]) -> list[int]:
        """Returns the count of detectors in each round before a request, by the waits' passes."""
        end, widths = self.requests[request].end_section if request >= 0 else 0, list[int]()
        for section, own in zip(self.sections[:end], self._widths, strict=False):
            widths += own * section.passes(passes)
        return widths

    def fit_wait(
        self, request: int, passes: NDArray[np.int64], rounds: NDArray[np.int64]
    ) -> tuple[NDArray[np.bool_], NDArray[np.int64]]:
        """Finds the length of the wait since the last request, from each shot's count of rounds.

        It writes that into `passes`, which has a row for each shot and a column for each wait.
        Returns whether some length gives that count, and the detectors that the shot then has.
        """
        start = self.requests[request - 1].end_section if request else 0
        sections = self.sections[: self.requests[request].end_section]

        def total(size: Callable[[ModelSection], int]) -> NDArray[np.int64]:
            sizes = (size(s) * (1 if s.wait is None else passes[:, s.wait]) for s in sections)
            return np.zeros(len(passes), np.int64) + sum(sizes)

        for wait in (each for each in sections[start:] if each.wait is not None):
            passes[:, wait.wait] = 0
            passes[:, wait.wait] = ((rounds - total(lambda s: s.rounds)) // wait.rounds).clip(1)
        return total(lambda s: s.rounds) == rounds, total(lambda s: s.detectors)

    def histories(
        self, request: int, events: NDArray[np.uint8], passes: Sequence[int]
    ) -> "Histories":
        """Returns shots that come from no run. Their verdicts are 0, and so are their times."""
        rows, table = np.arange(len(events)), np.tile(np.array(passes, np.int64), (len(events), 1))
        rounds = len(self.round_widths(request, passes)) - len(
            self.round_widths(request - 1, passes)
        )
        verdicts = np.zeros((len(events), self.observables), np.uint8)
        return Histories(
            request, rows, rows, events, table, verdicts, np.zeros((len(rows), rounds), int)
        )


class Histories(NamedTuple):
    """The shots that make one request. Each array has a row for each."""

    request: int  # its place in the plan's list
    rows: NDArray[np.intp]  # their places in the batch
    shots: NDArray[np.int64]  # their numbers in the run
    events: NDArray[np.uint8]  # all detection events so far; detector k is bit k % 8 of byte k // 8
    passes: NDArray[np.int64]  # of each wait, or 0 for one that is still to come
    verdicts: NDArray[np.uint8]  # by observable, as far as the processor has told them
    arrivals: NDArray[np.int64]  # in ticks, of each round since the last request

    def only(self, chosen: NDArray[np.intp] | slice) -> "Histories":
        return Histories._make([self.request, *(each[chosen] for each in self[1:])])


class Prediction(NamedTuple):
    """A decoder's answers to one request. Each array has a row for each shot."""

    flips: NDArray[np.uint8]  # 0 or 1, by observable
    unexplained: NDArray[np.bool_]  # no set of faults explains the events
    discarded: NDArray[np.bool_]
    # The ticks that it took for each round of `Histories.arrivals`, and in the last column for the
    # request itself. An entry of -1 leaves that time to the rack file.
    spent: NDArray[np.int64]


class Predictor(Protocol):
    """What the decoder instrument asks. `StreamCaller` is one, for any `StreamDecoder`."""

    def begin(self, shots: int) -> Callable[[Histories], Prediction]:
        """Returns what answers the requests of a new batch. That raises RunError if it cannot."""
