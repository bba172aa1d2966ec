"""Shots as a board gets them, each with the answers that our own decoder gives."""

import json
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from emulator.common.files import write_file
from emulator.decoding.finding import predictor_for
from emulator.decoding.plan import DecodingPlan
from emulator.programs.circuits.analysis import CircuitAnalysis
from emulator.programs.job import Job
from emulator.runs.options import Options
from emulator.runs.runner import Runner
from protocol.bare import MESSAGE_BYTES, pack_requests
from protocol.wire.message import REQUEST

FORMAT = 1


class Asking(NamedTuple):
    """One request of a shot. Only the bits of `mask` in its answer mean anything."""

    observable: int
    rounds: range  # since the last request
    flips: int
    mask: int


class Vector(NamedTuple):
    """One shot. `events` has a byte for each detector, and `widths` the detectors of each round."""

    events: NDArray[np.uint8]
    widths: list[int]
    requests: list[Asking]
    passes: tuple[int, ...] = ()  # of each wait
    truth: list[int] | None = None  # the answers that would be right, if its faults are known

    def messages(
        self, number: int = 0, times: Callable[[int], int] | None = None
    ) -> Iterator[tuple[bytes, Asking]]:
        """Yields each request with its rounds. `times` gives the ns of a round's arrival."""
        for place, asking in enumerate(self.requests):
            rounds, numbers = asking.rounds, None if place else np.array([number])
            events = self.events[sum(self.widths[: rounds.start]) : sum(self.widths[: rounds.stop])]
            ns = np.array([[times(n) if times else 1000 * (n + 1) for n in rounds]], np.int64)
            widths = self.widths[rounds.start : rounds.stop]
            yield (
                pack_requests(numbers, events[None], widths, rounds.start, ns, asking.observable)[
                    0
                ],
                asking,
            )


class VectorMaker:
    """Makes vectors for a circuit's job, with the decoder that the job names."""

    def __init__(self, job: Job) -> None:
        assert job.circuit
        self._job, self.usual_passes = job, job.circuit.usual_passes
        self.plan: DecodingPlan = job.circuit.decoder.plan
        self._predictor = predictor_for(self.plan)
        self.widths = self.plan.round_widths(len(self.plan.requests) - 1, self.usual_passes)

    def of(
        self, events: NDArray[np.uint8], passes: Sequence[int], flips: Sequence[int] = ()
    ) -> list[Vector]:
        """`events` has a row for each shot. One that our decoder cannot match is left out.

        `flips` has each shot's flipped observables as bits, if they are known.
        """
        plan, count, rows = self.plan, len(events), np.packbits(events, axis=1, bitorder="little")
        predict, unmatched = self._predictor.begin(count), np.zeros(count, bool)
        columns, start, widths = [], 0, list[int]()
        for number, request in enumerate(plan.requests):
            prediction = predict(plan.histories(number, rows, passes))
            words = prediction.flips.astype(np.int64) @ (1 << np.arange(plan.observables))
            mask = sum(1 << each for part in request.parts for each in part.observables)
            widths = plan.round_widths(number, passes)
            rounds, start = range(start, len(widths)), len(widths)
            columns.append(
                [Asking(request.observable, rounds, word, mask) for word in words.tolist()]
            )
            unmatched |= prediction.unexplained
        return [
            Vector(
                events[n],
                widths,
                [*asked],
                (*passes,),
                [flips[n] & a.mask for a in asked] if flips else None,
            )
            for n, asked in enumerate(zip(*columns, strict=True))
            if not unmatched[n]
        ]

    def sampled(self, shots: int, seed: int) -> list[Vector]:
        """From a run of the rack."""
        with Runner("local") as runner:
            records = runner.execute(self._job, Options(shots, seed, records=True)).records or {}
        analysis, vectors = self._job.analysis, list[Vector]()
        assert isinstance(analysis, CircuitAnalysis)
        for lengths in sorted({*map(tuple, records["wait_rounds"][records["completed"]].tolist())}):
            alike = records["completed"] & (records["wait_rounds"] == lengths).all(axis=1)
            places = analysis.layout.sent_places(lengths)
            events = np.zeros((int(alike.sum()), len(places)), np.uint8)
            events[:, places] = np.unpackbits(
                records["detections"][alike], 1, len(places), "little"
            )
            own = self.of(events, analysis.layout.varying_passes(lengths))
            errors = records["logical_error"][alike].tolist()
            for vector, is_error in zip(own, errors, strict=False):
                # After a logical error, it is known only that our answers were wrong.
                truth = [each.flips ^ each.mask * is_error for each in vector.requests]
                vectors.append(vector._replace(truth=truth))
        return vectors


def write_vectors(vectors: list[Vector], stem: Path) -> list[Path]:
    """As JSON, and as two files for $readmemh: all that is sent, and each answer with its mask."""
    shots, sent, answers = [], list[str](), list[str]()
    for number, vector in enumerate(vectors):
        requests = []
        for raw, asking in vector.messages(number):
            words, answer = raw.hex(" ", MESSAGE_BYTES).split(), f"{REQUEST:08x}{asking.flips:08x}"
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
