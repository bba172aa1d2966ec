"""Describes a circuit to a decoder, which can then model any path that a shot takes.

A shot's path is how many passes each of its sections took, and which conditions held in them. Those
are nodes of the plan's logic, whose variables are the verdicts and the orders to retry. Detectors
are numbered in the order in which the processor sends them.
"""

from collections.abc import Callable, Collection, Container, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from emulator.circuit.operation import Operation
from emulator.common.logic import TRUE, Decision, Logic
from emulator.common.loops import Item, unroll

NO_DECODER = "none"
OUTSIDE_DECODER = "outside"  # a board decodes, so no model is made
DEFAULT_DECODER = "pymatching"
HERALDED_DECODER = "pymatching-heralded"
CORRELATED_DECODER = "pymatching-correlated"
PYMATCHING_DECODERS = DEFAULT_DECODER, CORRELATED_DECODER, HERALDED_DECODER
# In the heralded decoder's model: the tags of a herald's detector, and of a leak's faults.
HERALD_TAG, LEAKAGE_TAG = "qecloop-herald", "qecloop-leakage"


def needs_graph(name: str) -> bool:
    return name in (*PYMATCHING_DECODERS, "fusion_blossom")


class ModelLine(Struct, frozen=True, omit_defaults=True):
    """Holds one operation of the circuit, as the run's noise leaves it."""

    operation: Operation
    condition: tuple[int, bool] | None = None  # it is played where this word of RAM has this value
    look_back: int = 0  # it is played only where the result so far back is 1
    component: int | None = None  # of a DETECTOR
    observable: int | None = None  # that an OBSERVABLE_INCLUDE adds to


class ModelLayer(Struct, frozen=True):
    """Holds what lies between two TICKs."""

    lines: tuple[ModelLine, ...]
    is_round: bool
    detectors: int
    heralds: tuple[int, ...] = ()  # the places of those detectors that read just a herald


class ModelSection(Struct):
    """Lists layers, by their numbers, that run with no request between them."""

    layers: tuple[Item, ...]
    detectors: int
    rounds: int
    column: int | None  # its place in a shot's counts of passes, or None if all play it once
    conditions: list[tuple[int, int]]  # the word and the node of each that changes its model
    forgotten_by: list[int]  # the columns of the attempts that undo what it adds to observables
    # The file's number of each detector that is sent, within the section, unless they are equal.
    declared: list[int] = []

    def passes(self, of_columns: Sequence[int]) -> int:
        return 1 if self.column is None else of_columns[self.column]


class IslandSection(Struct, frozen=True):
    """Says what one section of the program does on an island."""

    place: int  # among the plan's sections
    layers: tuple[Item, ...]
    conditions: tuple[tuple[int, int], ...]  # as in `ModelSection`, but just those of these layers


class Island(Struct):
    """Groups qubits that no gate, fault or parity joins to the others, such as a lone patch.

    Its layers are those of a program that has no other qubits, so equal patches share their error
    models, and no patch's model depends on the path that another takes.
    """

    qubits: list[int]
    sections: list[IslandSection]  # those in which it has any operation
    look_back: int  # the furthest that a line reaches into the island's own record


class PathColumn(NamedTuple):
    """Stands for sections that play once where the node `guard` is 1, or for a wait there."""

    guard: int
    is_wait: bool


class PartPlan(Struct, frozen=True):
    """Groups observables that are decoded together, from one component's detectors.

    In the part's model they are numbered from 0. A stream may ask for a part with no
    `component`, whose model has every detector, and whose observables keep their numbers.
    """

    component: int | None
    observables: tuple[int, ...]
    first_section: int
    end_section: int
    island: int | None = None  # that has the component, unless the program is one island


class RequestPlan(Struct):
    """Describes a request, which follows the sections before `end_section`."""

    observables: tuple[int, ...]
    variables: tuple[int, ...] | None  # of their verdicts, or None in the circuit's last request
    guard: int  # the node of the shots that make it
    end_section: int
    parts: list[PartPlan]  # an observable that none of them has is predicted not to flip


class Window(NamedTuple):
    """Sizes a job, which reads `commit` + `buffer` rounds and decides the first `commit`."""

    commit: int
    buffer: int
    parallel: bool = False


class PriorModel(NamedTuple):
    """Holds the user's own error model, which takes the place of the circuit's."""

    text: str
    numbers: list[int]  # the model's number of each detector that is sent, unless they are equal


class DecodingPlan(Struct, kw_only=True, dict=True):
    """Describes the circuit, its requests, and the decoder that is to answer them."""

    layers: list[ModelLayer]
    sections: list[ModelSection]
    requests: list[RequestPlan]
    islands: list[Island]  # none, if all qubits are joined
    qubits: list[int]
    observables: int
    widest_round: int  # in detectors
    look_back: int  # the furthest that a line reaches into the record
    # Further layers with the user's own loops, if the run adds nothing to the circuit. Stim then
    # makes the very model that it would make for sinter, with its faults in the same order.
    as_written: tuple[Item, ...] | None
    decoder: str
    folder: str  # where the decoder's module may lie; percent-encoded, as a path need not be UTF-8
    window: Window | None
    seconds: float  # that one call to the decoder may take
    columns: list[PathColumn]
    decisions: list[Decision]
    variables: int  # how many the logic has
    min_gap_db: float | None
    prior: PriorModel | None = None
    below_db: float | None = None  # a second tier decodes each verdict with a smaller gap again

    @property
    def needs_gaps(self) -> bool:
        return self.min_gap_db is not None or self.below_db is not None

    @property
    def gaps_option(self) -> str:
        """The key or the option that needs the gaps, for an error's text."""
        return "--strong-decoder" if self.min_gap_db is None else "decoder.min_gap_db"

    @cached_property
    def logic(self) -> Logic:
        return Logic(self.decisions)

    @property
    def needs_coordinates(self) -> bool:
        """Whether the decoder may read coordinates, as any but the built-in matching may."""
        return self.decoder != DEFAULT_DECODER

    @property
    def waits(self) -> int:
        return sum(column.is_wait for column in self.columns)

    @property
    def has_blocks(self) -> bool:
        return any(column.guard != TRUE for column in self.columns)

    def fixed_parts(self) -> Iterator[PartPlan]:
        """Yields the parts that every shot asks for, and whose sections it plays once each."""
        varying = np.cumsum([0, *(section.column is not None for section in self.sections)])
        for request in self.requests:
            for part in request.parts if request.guard == TRUE else ():
                if varying[part.first_section] == varying[part.end_section]:
                    yield part

    def passes_where(
        self, true_variables: Container[int], lengths: Sequence[int] = ()
    ) -> tuple[int, ...]:
        """Returns each column's passes where those variables are 1. A wait takes at least one."""
        pairs = zip(self.columns, lengths or [1] * len(self.columns), strict=True)
        return tuple(
            max(n * column.is_wait, 1) * self.logic.holds(column.guard, true_variables)
            for column, n in pairs
        )

    @cached_property
    def _rounds(self) -> list[list[ModelLayer]]:
        played = ((self.layers[n] for n in unroll(s.layers).tolist()) for s in self.sections)
        return [[layer for layer in layers if layer.is_round] for layers in played]

    @cached_property
    def _sizes(self) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """Each section's column, or -1 for none; and its rounds and detectors."""
        columns = [-1 if section.column is None else section.column for section in self.sections]
        return np.array(columns), np.array([(s.rounds, s.detectors) for s in self.sections])

    def detectors_before(self, section: int, passes: NDArray[np.int64]) -> NDArray[np.int64]:
        """Returns how many detectors come before a section. `passes` has a row for each shot."""
        sizes = self._column_sizes(section)[:, 1]
        return np.asarray(passes @ sizes[:-1] + sizes[-1])

    def rounds_before(self, section: int, passes: NDArray[np.int64]) -> NDArray[np.int64]:
        """Returns how many rounds come before a section. `passes` has a row for each shot."""
        sizes = self._column_sizes(section)[:, 0]
        return np.asarray(passes @ sizes[:-1] + sizes[-1])

    def _column_sizes(self, end_section: int) -> NDArray[np.int64]:
        """Returns the rounds and detectors of a pass of each column, and then of all the rest."""
        columns, counts = (table[:end_section] for table in self._sizes)
        sizes = np.zeros((len(self.columns) + 1, 2), np.int64)
        np.add.at(sizes, columns, counts)
        return sizes

    def rounds(self, request: int, passes: Sequence[int]) -> list[ModelLayer]:
        """Returns the last layer of each round before a request, on one path."""
        end, rounds = self.requests[request].end_section if request >= 0 else 0, list[ModelLayer]()
        for section, one_pass in zip(self.sections[:end], self._rounds, strict=False):
            rounds += one_pass * section.passes(passes)
        return rounds

    def round_widths(self, request: int, passes: Sequence[int]) -> list[int]:
        """Returns the count of detectors in each of those rounds."""
        return [layer.detectors for layer in self.rounds(request, passes)]

    def fit(
        self,
        request: int,
        passes: NDArray[np.int64],
        rounds: NDArray[np.int64] | int,
        variables: NDArray[np.uint8],
        answered: int,
    ) -> tuple[NDArray[np.bool_], NDArray[np.int64]]:
        """Fills in `passes` up to a request, in place. Each array has a row for each shot.

        `answered` is the number after that of the shots' previous request, or 0. Returns whether
        the passes give the shots' counts of rounds, and how many detectors they give.
        """
        start = self.requests[answered - 1].end_section if answered else 0
        planned = self.requests[request]
        new_sections = self.sections[start : planned.end_section]
        new_columns = {section.column for section in new_sections if section.column is not None}
        fits = self.logic.in_rows(planned.guard, variables) == TRUE
        for column in new_columns:
            played = self.logic.in_rows(self.columns[column].guard, variables)
            passes[:, column] = passes[:, column].clip(1) * played
        fits &= self.rounds_before(planned.end_section, passes) == rounds
        return fits, self.detectors_before(planned.end_section, passes)

    def histories(
        self,
        request: int,
        events: NDArray[np.uint8],
        passes: Sequence[int],
        true_variables: Collection[int] = (),
    ) -> "Histories":
        """Returns shots that come from no run, on one path. Their times are 0."""
        rows, table = np.arange(len(events)), np.tile(np.array(passes, np.int64), (len(events), 1))
        made = (
            n for n in range(request) if self.logic.holds(self.requests[n].guard, true_variables)
        )
        earlier, every = (len(self.rounds(n, passes)) for n in (max(made, default=-1), request))
        variables = np.zeros((len(rows), self.variables), np.uint8)
        variables[:, [*true_variables]] = 1
        arrivals = np.zeros((len(rows), every - earlier), int)
        return Histories(
            request, rows, rows, events, table, variables, np.full(len(rows), earlier), arrivals
        )


class Histories(NamedTuple):
    """Holds the shots that make one request. Each array has a row for each."""

    request: int  # its place in the plan's list
    rows: NDArray[np.intp]  # their places in the batch
    shots: NDArray[np.int64]  # their numbers in the run
    events: NDArray[np.uint8]  # all detection events so far; detector k is bit k % 8 of byte k // 8
    passes: NDArray[np.int64]  # by column, or 0 for one that is still to come
    variables: NDArray[np.uint8]  # as far as the processor has told them
    earlier_rounds: NDArray[np.int64]  # that came before the last request
    arrivals: NDArray[np.int64]  # in ticks, of each round since the last request

    def only(self, chosen: NDArray[np.intp] | slice) -> "Histories":
        return Histories._make([self.request, *(array[chosen] for array in self[1:])])


class Prediction(NamedTuple):
    """Holds a decoder's answers to one request. Each array has a row for each shot."""

    flips: NDArray[np.uint8]  # 0 or 1, by observable
    unexplained: NDArray[np.bool_]  # no set of faults explains the events
    discarded: NDArray[np.bool_]
    # The ticks that it took for each round of `Histories.arrivals`, and in the last column for the
    # request itself. An entry of -1 leaves that time to the rack file.
    spent: NDArray[np.int64]
    gaps_db: NDArray[np.float64]  # by observable; it has no columns unless the plan needs gaps


class Predictor(Protocol):
    """Answers the decoder instrument. `StreamCaller` does so for any `StreamDecoder`."""

    def begin(self, shots: int) -> Callable[[Histories], Prediction]:
        """Returns what answers the requests of a new batch. That raises RunError if it cannot."""
