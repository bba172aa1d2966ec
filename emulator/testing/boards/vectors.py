"""Shots as a board gets them, each with the answers of the reference decoder."""

import json
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cache, cached_property
from itertools import groupby
from operator import xor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from emulator.common.errors import RunError
from emulator.common.files import write_file
from emulator.decoding.finding import predictor_for
from emulator.decoding.graph import Edge, edges, hyperedges
from emulator.decoding.plan import NO_DECODER, DecodingPlan, needs_graph
from emulator.programs.circuits.analysis import CircuitAnalysis
from emulator.programs.job import Job
from emulator.runs.options import Options
from emulator.runs.runner import Runner
from emulator.runtime.boards.paths import BarePlan
from emulator.testing.boards.paths import ProgramPaths
from emulator.testing.time_limit import TimeLimit
from protocol.bare import MESSAGE_BYTES, PathMessage, answer_address, pack_requests

FORMAT = 1
_SHOTS_FOR_THE_USUAL_PATH = 64


class ReferenceFailedError(RunError):
    """The reference decoder has failed, which says nothing about the decoder under test."""


class Asking(NamedTuple):
    """Holds one request of a shot. Only the bits of `mask` in its answer mean anything."""

    observable: int  # the request's data, which is 0x80000000 + `number` if the path is told
    rounds: range  # since the last request
    flips: int
    mask: int
    number: int = 0  # among the program's requests
    path: tuple[PathMessage, ...] = ()


class Vector(NamedTuple):
    """Holds one shot.

    `events` has a byte for each detector, and `widths` the detectors of each round.
    """

    events: NDArray[np.uint8]
    widths: list[int]
    requests: list[Asking]
    passes: tuple[int, ...] = ()  # of each wait and block
    truth: list[int] | None = None  # the answers that would be right, if its faults are known
    ones: frozenset[int] = frozenset()  # the variables that are 1

    @property
    def answers(self) -> list[int]:
        """The flips that each request is expected to get."""
        return [asking.flips for asking in self.requests]

    def with_answers(self, answers: list[int]) -> "Vector":
        pairs = zip(self.requests, answers, strict=True)
        return self._replace(requests=[asking._replace(flips=flips) for asking, flips in pairs])

    def messages(
        self, number: int = 0, times: Callable[[int], int] | None = None
    ) -> Iterator[tuple[bytes, Asking]]:
        """Yields each request with its rounds. `times` gives the ns of a round's arrival."""
        for place, asking in enumerate(self.requests):
            rounds, numbers = asking.rounds, None if place else np.array([number])
            events = self.events[sum(self.widths[: rounds.start]) : sum(self.widths[: rounds.stop])]
            ns = np.array([[times(n) if times else 1000 * (n + 1) for n in rounds]], np.int64)
            widths = self.widths[rounds.start : rounds.stop]
            (raw,) = pack_requests(
                numbers, events[None], widths, rounds.start, ns, asking.observable, asking.path
            )
            yield raw, asking


class VectorMaker:
    """Makes vectors for a circuit's job. The decoder that the job names is the reference.

    With the decoder `none` there is no reference, and a vector's answers are its true flips.
    """

    def __init__(self, job: Job) -> None:
        assert job.circuit
        job.refuse_tasks("graph files and test vectors")
        self._job, self._usual_lengths = job, job.circuit.usual_passes
        self.plan: DecodingPlan = job.circuit.plan
        self._limit = TimeLimit()
        self.has_reference = self.plan.decoder != NO_DECODER
        self.is_matching = needs_graph(self.plan.decoder)
        self._predictor = predictor_for(self.plan, None, job.own_decoder)
        self.bare, self.paths = BarePlan(self.plan), ProgramPaths(self.plan)

    @cached_property
    def usual_ones(self) -> frozenset[int]:
        """The variables that are 1 on the path that most shots take."""
        if not self.bare.needs_path:
            return frozenset()
        shots = [vector.ones for vector in self.sampled(_SHOTS_FOR_THE_USUAL_PATH, 0)]
        counts = Counter(map(self.paths.values, shots))
        return max(
            shots,
            key=lambda true_variables: counts[self.paths.values(true_variables)],
            default=frozenset(),
        )

    @property
    def usual_passes(self) -> list[int]:
        """The passes of each wait and block on that path, in a shot with no event."""
        return self.passes_on(self.usual_ones)

    @property
    def waits(self) -> list[int]:
        """The columns of the waits on that path."""
        pairs = enumerate(zip(self.plan.columns, self.usual_passes, strict=True))
        return [number for number, (column, passes) in pairs if column.is_wait and passes]

    def passes_on(self, true_variables: frozenset[int]) -> list[int]:
        return [*self.plan.passes_where(true_variables, self._usual_lengths)]

    def watch(self, limit: TimeLimit) -> None:
        """Makes the reference's work end with the suite's time."""
        self._limit, self._predictor.before_call = limit, limit.check

    def edges(
        self, asking: Asking, passes: Sequence[int], true_variables: frozenset[int]
    ) -> list[Edge]:
        """Returns a request's faults as the reference sees them: split for matching, or whole."""
        asked = [k for k in range(self.plan.observables) if asking.mask >> k & 1]
        path = self.paths.so_far(asking.number, passes, true_variables)
        return (edges if self.is_matching else hyperedges)(self.plan, asking.number, *path, asked)

    def requests(self, passes: Sequence[int], true_variables: frozenset[int]) -> list[Asking]:
        """Returns the requests of a shot on that path, each with an answer of 0."""
        requests, start = list[Asking](), 0
        for number, request in enumerate(self.plan.requests):
            if not self.plan.logic.holds(request.guard, true_variables):
                continue
            decoded = {observable for part in request.parts for observable in part.observables}
            end = len(self.plan.rounds(number, passes))
            told = tuple(
                self.bare.path_messages(number, *self.paths.so_far(number, passes, true_variables))
            )
            for data, observables in self.bare.requests(number):
                mask = sum(1 << observable for observable in decoded.intersection(observables))
                requests.append(Asking(data, range(start, end), 0, mask, number, told))
                start = end
        return requests

    def with_true_answers(
        self,
        events: NDArray[np.uint8],
        passes: Sequence[int],
        flips: Sequence[int],
        true_variables: frozenset[int] | None = None,
    ) -> list[Vector]:
        """Returns vectors for rows of `events`, whose answers are the observables' true `flips`.

        By default, the shots take the usual path.
        """
        true_variables = self.usual_ones if true_variables is None else true_variables
        requests = self.requests(passes, true_variables)
        widths = self.plan.round_widths(len(self.plan.requests) - 1, passes)
        vectors = []
        for row, flipped in zip(events, flips, strict=True):
            truth = [flipped & asking.mask for asking in requests]
            vector = Vector(row, widths, requests, (*passes,), truth, true_variables)
            vectors.append(vector.with_answers(truth))
        return vectors

    def with_reference_answers(self, vectors: list[Vector]) -> list[Vector]:
        """Adds the reference's answers to shots of one path, and drops those that it refuses."""
        if not (self.has_reference and vectors):
            return vectors
        pairs = zip(vectors, self._reference_answers(vectors), strict=True)
        return [vector.with_answers(answers) for vector, answers in pairs if answers]

    def _reference_answers(self, vectors: list[Vector]) -> list[list[int] | None]:
        plan, passes, true_variables = self.plan, vectors[0].passes, vectors[0].ones
        rows = np.packbits([vector.events for vector in vectors], axis=1, bitorder="little")
        answers, is_unanswered = [list[int]() for _ in vectors], np.zeros(len(vectors), bool)
        try:
            predict = self._predictor.begin(len(vectors))
            for number, askings in groupby(vectors[0].requests, lambda asking: asking.number):
                path = self.paths.so_far(number, passes, true_variables)
                prediction = predict(plan.histories(number, rows, *path))
                is_unanswered |= prediction.unexplained | prediction.discarded
                masks = [asking.mask for asking in askings]
                for of_shot, word in zip(answers, _as_bits(prediction.flips), strict=True):
                    of_shot += [word & mask for mask in masks]
        except RunError as error:
            raise ReferenceFailedError(f"the reference has failed: {error}") from error
        return [None if is_unanswered[n] else of_shot for n, of_shot in enumerate(answers)]

    def sampled(self, shots: int, seed: int) -> list[Vector]:
        """Returns the completed shots of a run of the rack."""
        options = Options(shots, seed, records=True, progress=lambda *_: self._limit.check())
        try:
            with Runner("local") as runner:
                records = runner.execute(self._job, options).records
        except RunError as error:
            raise ReferenceFailedError(f"the reference has failed: {error}") from error
        analysis, vectors = self._job.analysis, list[Vector]()
        assert records
        assert isinstance(analysis, CircuitAnalysis)
        is_wrong = np.zeros(records["observables"].shape, bool)
        for observable, value in analysis.values.items():
            is_wrong[:, observable] = records["observables"][:, observable] != value
        for (lengths, true_variables), alike in self._by_path(records, analysis).items():
            places = analysis.layout.sent_places(lengths)
            is_sent = places >= 0  # a skipped block's detectors are not
            declared = np.unpackbits(records["detections"][alike], 1, len(places), "little")
            events = np.zeros((len(alike), int(is_sent.sum())), np.uint8)
            events[:, places[is_sent]] = declared[:, is_sent]
            # A shot's true flips are the answers of the run, with the wrong ones inverted.
            passes = analysis.layout.varying_passes(lengths)
            errors = self.with_true_answers(
                events, passes, _as_bits(is_wrong[alike]), true_variables
            )
            if not self.has_reference:
                vectors += (_only_scored(vector, analysis.values) for vector in errors)
                continue
            for vector, answers in zip(errors, self._reference_answers(errors), strict=True):
                if answers:
                    truth = [*map(xor, answers, vector.answers)]
                    vectors.append(vector.with_answers(answers)._replace(truth=truth))
        return vectors

    def _by_path(
        self, records: Mapping[str, NDArray[Any]], analysis: CircuitAnalysis
    ) -> dict[tuple[tuple[int, ...], frozenset[int]], list[int]]:
        """Groups the completed shots by their row of lengths, and their variables of 1."""
        layout, find_ones = analysis.layout, cache(self.paths.of_record)
        groups = defaultdict[tuple[tuple[int, ...], frozenset[int]], list[int]](list)
        for shot in np.flatnonzero(records["completed"]).tolist():
            lengths, true_variables = (
                tuple(records[layout.path_name][shot].tolist()),
                frozenset[int](),
            )
            if self.bare.tells_path:
                verdicts = tuple(records["observables"][shot].tolist())
                true_variables = find_ones(tuple(layout.varying_passes(lengths)), verdicts)
            if self.bare.tells_path and analysis.bits:
                results = np.unpackbits(records["measurements"][shot], bitorder="little").tolist()
                true_variables = layout.with_named_bits(
                    true_variables, results, lengths, self.plan.logic
                )
            groups[lengths, true_variables].append(shot)
        return dict(sorted(groups.items(), key=lambda group: group[0][0]))


def _as_bits(flips: NDArray[np.uint8] | NDArray[np.bool_]) -> list[int]:
    rows = np.packbits(flips, axis=1, bitorder="little")
    return [int.from_bytes(row.tobytes(), "little") for row in rows]


def _only_scored(vector: Vector, scored: Iterable[int]) -> Vector:
    """Masks out the observables that are random without noise, whose flips a run cannot show."""
    known = sum(1 << observable for observable in scored)
    requests = [asking._replace(mask=asking.mask & known) for asking in vector.requests]
    return vector._replace(requests=requests)


def write_vectors(vectors: list[Vector], stem: Path) -> list[Path]:
    """Writes vectors as JSON, and as two $readmemh files: the messages, and the masked answers."""
    shots, sent, answers = [], list[str](), list[str]()
    for number, vector in enumerate(vectors):
        requests = []
        for raw, asking in vector.messages(number):
            words = raw.hex(" ", MESSAGE_BYTES).split()
            answer = f"{answer_address(asking.observable):08x}{asking.flips:08x}"
            requests.append({"messages": words, "answer": answer, "mask": f"{asking.mask:08x}"})
            sent += words
            answers.append(f"{asking.mask:08x}_{answer}")
        shots.append({"shot": number, "requests": requests})
    files = {
        ".json": [json.dumps({"format": FORMAT, "shots": shots}, indent=1)],
        "-sent.hex": [f"// qecloop vectors, format {FORMAT}: each message to the board", *sent],
        "-answers.hex": [
            f"// qecloop answers, format {FORMAT}: mask (32 bits), message (64)",
            *answers,
        ],
    }
    for ending, lines in files.items():
        write_file(stem.with_name(stem.name + ending), "\n".join([*lines, ""]))
    return [stem.with_name(stem.name + ending) for ending in files]
