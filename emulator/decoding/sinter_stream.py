"""Any of sinter's decoders as a stream, which decodes whole histories or windows of them."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import sinter
from numpy.typing import NDArray

from emulator.common.bits import Packed, flip_bits, pack_bits, read_bits
from emulator.common.caches import Cache
from emulator.decoding.compiled import CompiledDecoder, Decoded
from emulator.decoding.gaps import GapMatcher
from emulator.decoding.models import NoModelError, PlayedPart
from emulator.decoding.plan import HERALDED_DECODER, Window, needs_graph
from emulator.decoding.requests import CircuitOutline, Part, Request
from emulator.decoding.stream import Answer, Flags, Rows, Stream, StreamDecoder
from emulator.decoding.watchdog import unwatched
from emulator.decoding.windows import WindowJobs, WindowModel, Windows

NOT_A_GRAPH = "matching cannot decode it, as a fault flips too many detectors"


# Decodes one job. It also gets the shots' places in the request, and any round that starts the job.
DecodeJob: TypeAlias = Callable[[CompiledDecoder, Packed, Rows, NDArray[np.int64] | None], Decoded]
# Finds one observable's gaps, from the events, the predicted flips and the shots' places.
FindGaps: TypeAlias = Callable[[GapMatcher, Packed, NDArray[np.uint8], Rows], NDArray[np.float64]]


class SinterAdapter(StreamDecoder, Stream):
    """A sinter decoder keeps nothing between calls, so this one object is every batch's stream."""

    mixes_paths = True

    def __init__(self, name: str, decoder: sinter.Decoder, window: Window | None) -> None:
        self._name, self._decoder, self._windows = (
            name,
            decoder,
            Windows(window, name == HERALDED_DECODER),
        )
        self._jobs = Cache[tuple[WindowJobs, dict[WindowModel, CompiledDecoder]]]()
        self._compiled, self._gaps = Cache[CompiledDecoder](), Cache[list[GapMatcher]]()
        self._widened = Cache[PlayedPart]()

    def prepare(self, circuit: CircuitOutline) -> None:
        """Compiles the decoders that every shot needs, so that the first batch does not wait."""
        for part in circuit.fixed_parts:
            self._jobs_of(part)

    def begin(self, shots: int) -> Stream:
        return self

    def answer(self, rows: Rows, request: Request) -> Answer:
        return self._decode(
            request,
            lambda compiled, events, *_: compiled.decode(events),
            lambda matcher, events, flips, _: matcher.gaps_db(events, flips),
        )

    def _decode(self, request: Request, decode: DecodeJob, find_gaps: FindGaps) -> Answer:
        """A shot that a part's model cannot explain is decoded again with every possible fault."""
        flips = np.zeros((len(request.shots), request.observables), bool)
        discarded, unexplained = np.zeros((2, len(flips)), bool)
        gaps = np.full(flips.shape, np.inf) if request.needs_gaps else None

        def decode_part(part: Part) -> Flags:
            """Returns which of the part's shots are unexplained."""
            decoded, rows = self._decode_jobs(part, decode), part.rows
            for column, observable in enumerate(part.observables):
                flips[:, observable][rows] = decoded.flips[:, column]
            discarded[rows[decoded.discarded]] = True
            if gaps is not None and (kept := ~decoded.unexplained).any():
                for column, matcher in enumerate(
                    self._matchers_of(part.played, len(part.observables))
                ):
                    found = find_gaps(
                        matcher, part.events[kept], decoded.flips[kept, column], rows[kept]
                    )
                    gaps[rows[kept], part.observables[column]] = found
            return decoded.unexplained

        for part in request.parts():
            if (is_odd := decode_part(part)).any():
                with unwatched():
                    played = self._widened.get(part.played.shape, part.played.with_every_fault)
                rows, events = part.rows[is_odd], part.events[is_odd]
                again = Part(rows, part.observables, events, played, part.first_round[is_odd])
                unexplained[rows[decode_part(again)]] = True
        return Answer(flips, gaps_db=gaps, discard=discarded, unexplained=unexplained)

    def _decode_jobs(self, part: Part, decode: DecodeJob) -> Decoded:
        """Returns what all jobs of a part say together, with a byte for each flip."""
        (jobs, decoders), own = self._jobs_of(part.played), len(part.observables)
        events = part.events.copy() if len(jobs) > 1 else part.events  # windows change the events
        flips = np.zeros((len(part.rows), own), np.uint8)
        discarded, unexplained = np.zeros((2, len(part.rows)), bool)
        for start, end, model, due in jobs:
            seen = events
            if model.order is not None:
                seen = pack_bits(read_bits(events, start, end)[:, model.order])
            elif (start, end) != (0, part.played.detectors) or len(jobs) > 1:
                seen = pack_bits(read_bits(events, start, end))
            due_rounds = None if due is None else part.first_round + due
            decoded = decode(decoders[model], seen, part.rows, due_rounds)
            bits = read_bits(decoded.flips, 0, own + len(model.effects))
            flips ^= bits[:, :own]
            flip_bits(events, start + model.effects, bits[:, own:])
            discarded |= decoded.discarded
            unexplained |= decoded.unexplained
        return Decoded(flips, discarded, unexplained)

    def _matchers_of(self, part: PlayedPart, observables: int) -> list[GapMatcher]:
        with unwatched():
            return self._gaps.get(
                part.shape, lambda: [GapMatcher(part.model, each) for each in range(observables)]
            )

    def _jobs_of(self, part: PlayedPart) -> "tuple[WindowJobs, dict[WindowModel, CompiledDecoder]]":
        def compiled(model: WindowModel) -> CompiledDecoder:
            return self._compiled.get(
                model.key, lambda: CompiledDecoder(self._name, self._decoder, model.dem)
            )

        def make() -> tuple[WindowJobs, dict[WindowModel, CompiledDecoder]]:
            if needs_graph(self._name) and not part.is_split:
                raise NoModelError(NOT_A_GRAPH)
            with unwatched():
                jobs = self._windows.jobs(part)
            return jobs, {each: compiled(each) for each in jobs.models}

        return self._jobs.get(part.shape, make)
