"""Tells a stream of the circuit, of each round and of each request.

All of it is worked out only when it is read. Detectors count from the shot's first, in the order in
which they reach the decoder, and observables have the numbers that the circuit gives them.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import stim
from numpy.typing import NDArray

from emulator.common.bits import read_bits
from emulator.decoding.layout import EventReader, ShotPath, rows_by_path
from emulator.decoding.models import ErrorModels, PlayedPart
from emulator.decoding.plan import DecodingPlan, Histories, ModelLayer, PartPlan, RequestPlan
from emulator.decoding.watchdog import unwatched
from protocol.wire.clock import TICKS_PER_NS


def _with_every_detector(requests: list[RequestPlan]) -> PartPlan:
    """Returns a part that has all detectors before the last request, and what all of them ask."""
    observables = sorted(
        {k for request in requests for part in request.parts for k in part.observables}
    )
    return PartPlan(None, tuple(observables), 0, requests[-1].end_section)


def _coordinates(dem: stim.DetectorErrorModel, detectors: range) -> list[list[float]]:
    return [*dem.get_detector_coordinates(detectors).values()]


class CircuitOutline:
    """The circuit that a run decodes, as it is played with all verdicts 0 and no retry.

    Each wait then takes one pass.

    Attributes:
        observables: How many observables the circuit has.
        waits: How many of its waits can differ in length from shot to shot.

    ```py
    class Decoder(qecloop.StreamDecoder, qecloop.Stream):
        def begin(self, shots):
            return self

        def prepare(self, circuit):
            assert circuit.round_widths == [4, 8, 12]
            self.matching = pymatching.Matching(circuit.faults)  # as the circuit has no wait

        def answer(self, rows, request):
            return self.matching.decode_batch(request.events)

    rack = qecloop.Rack(backend="local")
    result = rack.circuit(qecloop.generate("memory"), decoder=Decoder(), shots=100, seed=1)
    assert result.logical_error_rate < 0.05
    ```
    """

    def __init__(self, models: ErrorModels) -> None:
        plan, self._models = models.plan, models
        self._path = ShotPath(plan.passes_where(()))
        self.observables: int = plan.observables
        self.waits: int = plan.waits

    @cached_property
    def round_widths(self) -> list[int]:
        """The count of detectors in each round."""
        plan = self._models.plan
        return plan.round_widths(len(plan.requests) - 1, self._path.passes)

    @cached_property
    @unwatched()
    def faults(self) -> stim.DetectorErrorModel:
        """The detector error model of the circuit, with all verdicts 0 and one pass of each wait.

        A shot with a wait, a retry or a branch may have other detectors. Decode it with
        `request.faults`.
        """
        part = _with_every_detector(self._models.plan.requests)
        return self._models.played(part, self._path).model.dem.copy()

    @property
    def fixed_parts(self) -> list[PlayedPart]:
        """The parts that every shot plays whole, as they are played with all verdicts 0."""
        return [self._models.played(part, self._path) for part in self._models.plan.fixed_parts()]


class Part(NamedTuple):
    """Some observables of a request, with just the detectors that bear on them, in some shots.

    Attributes:
        rows: The shots, as places in the `rows` of the call.
        observables: The circuit's number of each observable of the model.
        events: A row for each shot, with the model's detector k in bit k % 8 of byte k // 8.
        played: The model as `played.model.dem`, and the round of each of its detectors as
            `played.rounds`.
        first_round: For each shot, the number of the part's first round.

    ```py
    class Decoder(qecloop.StreamDecoder, qecloop.Stream):
        def begin(self, shots):
            return self

        def answer(self, rows, request):
            flips = np.zeros((len(rows), request.observables), bool)
            for part in request.parts():
                matching = pymatching.Matching(part.played.model.dem)
                predicted = matching.decode_batch(part.events, bit_packed_shots=True)
                flips[np.ix_(part.rows, part.observables)] = predicted
            return flips

    rack = qecloop.Rack(backend="local")
    result = rack.circuit(qecloop.generate("memory"), decoder=Decoder(), shots=100, seed=1)
    assert result.logical_error_rate < 0.05
    ```
    """

    rows: NDArray[np.intp]
    observables: tuple[int, ...]
    events: NDArray[np.uint8]
    played: PlayedPart
    first_round: NDArray[np.int64]


class Request:
    """A request for verdicts, which some shots make together.

    Attributes:
        number: Its place among the program's requests, from 0. A shot leaves out the requests of
            blocks that it skips, and of attempts that it does not need.
        is_last: Whether it ends the circuit, and so asks for all observables that are left.
        observables: How many observables the circuit has, which is the width of an answer.
        needs_gaps: Whether the answer must have `gaps_db`, for `min_gap_db` or a second tier.
        shots: Each row's number in the run. A stream that needs chance can draw it from these.

    ```py
    class Decoder(qecloop.StreamDecoder, qecloop.Stream):
        def begin(self, shots):
            return self

        def answer(self, rows, request):
            return pymatching.Matching(request.faults).decode_batch(request.events)

    rack = qecloop.Rack(backend="local")
    result = rack.circuit(qecloop.generate("memory"), decoder=Decoder(), shots=100, seed=1)
    assert result.logical_error_rate < 0.05
    ```
    """

    def __init__(self, models: ErrorModels, histories: Histories) -> None:
        self._models, self._plan, self._histories = models, models.plan, histories
        self.number: int = histories.request
        self.is_last: bool = self._plan.requests[self.number].variables is None
        self.observables: int = self._plan.observables
        self.needs_gaps: bool = self._plan.needs_gaps
        self.shots: NDArray[np.int64] = histories.shots

    @cached_property
    @unwatched()
    def verdicts(self) -> NDArray[np.bool_]:
        """Bool, of shape (len(rows), observables): the decoded value of each observable that the
        program has waited for so far, and False for the others.
        """
        return _latest_verdicts(self._plan, self._histories)

    @property
    def asked(self) -> list[int]:
        """The observables that it asks for."""
        return [*self._plan.requests[self.number].observables]

    @cached_property
    @unwatched()
    def rounds(self) -> "list[Round]":
        """The rounds since the last request."""
        starts = self._starts
        first = int(self._histories.earlier_rounds[0])
        numbers = range(first, len(starts) - 1)
        return [Round(self, n, n - first, range(starts[n], starts[n + 1])) for n in numbers]

    @cached_property
    @unwatched()
    def events(self) -> NDArray[np.bool_]:
        """Bool, of shape (len(rows), all detectors so far): each shot's whole history."""
        return read_bits(self._histories.events, 0, self._starts[-1]).view(bool)

    @cached_property
    @unwatched()
    def faults(self) -> stim.DetectorErrorModel:
        """The error model of all that the shots have played, for the observables in `asked`."""
        part = _with_every_detector([self._plan.requests[self.number]])
        return self._models.played(part, self.path).model.dem.copy()

    @property
    @unwatched()
    def coordinates(self) -> list[list[float]]:
        """The coordinates of each detector so far."""
        return _coordinates(self.faults, range(self._starts[-1]))

    def parts(self) -> Iterator[Part]:
        """Yields what must be decoded, in pieces that do not depend on each other.

        A part leaves out the detectors and the waits that do not bear on its observables. So its
        model is small, and shots of many paths share it.
        """
        parts = self._parts()
        while True:
            with unwatched():
                part = next(parts, None)
            if part is None:
                return
            yield part

    def _parts(self) -> Iterator[Part]:
        models, histories = self._models, self._histories
        reader = EventReader(self._plan, histories)
        for part in self._plan.requests[self.number].parts:
            first_rounds = self._plan.rounds_before(part.first_section, histories.passes)
            for rows in by_path(models, histories, part.first_section, part.end_section):
                played = models.played(part, ShotPath.of(histories, rows[0]))
                events = reader.read(rows, played.span.runs)
                yield Part(rows, part.observables, events, played, first_rounds.take(rows))

    @cached_property
    def path(self) -> ShotPath:
        """The path that the shots have played: its `passes`, and the variables that are 1."""
        end = self._plan.requests[self.number].end_section
        if len(by_path(self._models, self._histories, 0, end)) > 1:
            raise ValueError("these shots took different paths; read parts(), or drop mixes_paths")
        return ShotPath.of(self._histories, 0)

    @cached_property
    def _starts(self) -> list[int]:
        """The first detector of each round so far, and then the count of them all."""
        return [0, *accumulate(layer.detectors for layer in self._layers)]

    @cached_property
    def _layers(self) -> list[ModelLayer]:
        return self._plan.rounds(self.number, self.path.passes)


class Round:
    """One round of some shots.

    Attributes:
        number: How many rounds those shots have had before.
        detectors: The numbers of its detectors, one for each column of its events.
        request: The request that these rounds lead up to. It has the shots' numbers and verdicts.

    ```py
    class Decoder(qecloop.StreamDecoder, qecloop.Stream):
        def begin(self, shots):
            return self

        def add_round(self, rows, events, round):
            assert events.shape == (len(rows), len(round.detectors))
            assert (round.arrival_ns > 1100 * round.number).all()

        def answer(self, rows, request):
            return np.zeros((len(rows), request.observables), bool)

    rack = qecloop.Rack(backend="local")
    result = rack.circuit(qecloop.generate("memory"), decoder=Decoder(), shots=100, seed=1)
    assert result.completed == 100
    ```
    """

    def __init__(self, request: Request, number: int, place: int, detectors: range) -> None:
        self.request: Request = request
        self.number: int = number
        self.detectors: range = detectors
        self._place = place  # among the request's rounds

    @property
    @unwatched()
    def events(self) -> NDArray[np.bool_]:
        """Bool, of shape (len(rows), len(detectors))."""
        detectors, packed = self.detectors, self.request._histories.events
        return np.ascontiguousarray(read_bits(packed, detectors.start, detectors.stop)).view(bool)

    @property
    def heralds(self) -> list[int]:
        """The columns of its events whose detectors read one herald, of leakage or of erasure."""
        return [*self.request._layers[self.number].heralds]

    @property
    def arrival_ns(self) -> NDArray[np.float64]:
        """When it reached the decoder in each shot, counted from the shot's trigger."""
        return np.asarray(self.request._histories.arrivals[:, self._place] / TICKS_PER_NS)

    @property
    @unwatched()
    def coordinates(self) -> list[list[float]]:
        """The coordinates of each of its detectors."""
        return _coordinates(self._whole.model.dem, self.detectors)

    @cached_property
    @unwatched()
    def faults(self) -> stim.DetectorErrorModel:
        """The faults that flip any of its detectors, with all else that they flip.

        Where they reach past the next request, they are as in a shot whose later waits take one
        pass, and whose later verdicts are 0.
        """
        return self.request._models.touching(self._whole.model, self.detectors).copy()

    @property
    def _whole(self) -> PlayedPart:
        request = self.request
        passes, true_variables = request.path
        path = ShotPath(request._plan.passes_where(true_variables, passes), true_variables)
        return request._models.played(_with_every_detector(request._plan.requests), path)


def by_path(
    models: ErrorModels, histories: Histories, first: int, end: int, *more: NDArray[np.int64]
) -> list[NDArray[np.intp]]:
    """Groups the histories' rows by how they played the sections from `first` up to `end`.

    Rows that differ in one of `more` are kept apart too.
    """
    sections, rows = models.layout.every_section(first, end), np.arange(len(histories.rows))
    return rows_by_path(models.plan, histories, sections, rows, *more)


def histories_of(request: Request) -> Histories:
    """Returns a request's shots as the rack keeps them, which a user's stream does not see."""
    return request._histories


def _latest_verdicts(plan: DecodingPlan, histories: Histories) -> NDArray[np.bool_]:
    """Returns each observable's latest verdict, as each attempt's request has its own variable."""
    verdicts = histories.variables[:, : plan.observables].astype(bool)
    for request in plan.requests[: histories.request] if plan.variables > plan.observables else ():
        if request.variables and request.variables != request.observables:
            rows = np.flatnonzero(plan.logic.in_rows(request.guard, histories.variables))[:, None]
            verdicts[rows, request.observables] = histories.variables[rows, request.variables]
    return verdicts
