"""Any of sinter's decoders as a stream, which decodes whole histories or windows of them."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import sinter
from numpy.typing import NDArray

from emulator.common.bits import Packed, flip_bits, pack_bits, read_bits
from emulator.common.caches import Cache
from emulator.common.errors import RunError
from emulator.decoding.compiled import CompiledDecoder, Decoded, is_refusal
from emulator.decoding.gap_matcher import GapMatcher
from emulator.decoding.gaps import Corrections, GapFinder, gap_window
from emulator.decoding.models import NoModelError, PlayedPart
from emulator.decoding.plan import Window, needs_graph
from emulator.decoding.requests import CircuitOutline, Part, Request
from emulator.decoding.stream import Answer, Flags, Rows, Stream, StreamDecoder
from emulator.decoding.watchdog import allow, unwatched
from emulator.decoding.window_models import DecoderModel, WindowModel
from emulator.decoding.windows import WindowJobs, Windows

NOT_A_GRAPH = "matching cannot decode it, as a fault flips too many detectors"


# Decodes one job. It also gets the shots' places in the request, and any round that starts the job.
DecodeJob: TypeAlias = Callable[[CompiledDecoder, Packed, Rows, NDArray[np.int64] | None], Decoded]
# Finds one slab's gaps from its events and its predicted flips. The other arguments are as above.
FindGaps: TypeAlias = Callable[
    [GapMatcher, NDArray[np.uint8], NDArray[np.uint8], Rows, NDArray[np.int64] | None],
    NDArray[np.float64],
]
# A part's jobs, with a decoder for each slice of each of their models.
_CompiledJobs: TypeAlias = tuple[WindowJobs, dict[WindowModel, list[CompiledDecoder]]]


class SinterAdapter(StreamDecoder, Stream):
    """A sinter decoder keeps nothing between calls, so this one object is every batch's stream."""

    mixes_paths = True

    def __init__(self, name: str, decoder: sinter.Decoder, window: Window | None) -> None:
        self._name, self._decoder, self._window = name, decoder, window
        self._windows = Windows(name)
        self._jobs, self._compiled = Cache[_CompiledJobs](), Cache[CompiledDecoder]()
        self._finders, self._matchers = Cache[GapFinder](), Cache[GapMatcher]()
        self._widened = Cache[PlayedPart]()

    def prepare(self, circuit: CircuitOutline) -> None:
        """Compiles the decoders that every shot needs, so that the first batch does not wait."""
        for part in circuit.fixed_parts:
            self._jobs_of(part, self._window)

    def begin(self, shots: int) -> Stream:
        return self

    def answer(self, rows: Rows, request: Request) -> Answer:
        return self._decode(
            request,
            lambda compiled, events, *_: compiled.decode(events),
            lambda matcher, events, flips, *_: matcher.gaps_db(events, flips),
        )

    def _decode(self, request: Request, decode: DecodeJob, find_gaps: FindGaps) -> Answer:
        """A shot that a part's model cannot explain is decoded again with every possible fault."""
        flips = np.zeros((len(request.shots), request.observables), bool)
        discarded, unexplained = np.zeros((2, len(flips)), bool)
        gaps = np.full(flips.shape, np.inf) if request.needs_gaps else None

        def decode_part(part: Part) -> Flags:
            """Returns which of the part's shots are unexplained."""
            rows = part.rows
            if gaps is None:
                decoded, _ = self._decode_jobs(part, self._window, decode)
            else:
                decoded, found = self._decode_with_gaps(part, decode, find_gaps)
                gaps[rows[:, None], part.observables] = found
            for column, observable in enumerate(part.observables):
                flips[:, observable][rows] = decoded.flips[:, column]
            discarded[rows[decoded.discarded]] = True
            return decoded.unexplained

        def decode_again(part: Part, places: Rows) -> None:
            """A shot stays unexplained if the decoder refuses the wider model, or the shot."""
            rows, played = part.rows[places], None
            unexplained[rows] = True
            try:
                played = self._widened_and_compiled(part.played)
                events, first_round = part.events[places], part.first_round[places]
                unexplained[rows] = decode_part(
                    Part(rows, part.observables, events, played, first_round)
                )
            except BaseException as error:
                if not is_refusal(error) or isinstance(error, RunError):
                    raise
                if played and len(places) > 1:
                    for place in places:
                        decode_again(part, place[None])

        for part in request.parts():
            if len(places := np.flatnonzero(decode_part(part))):
                decode_again(part, places)
        return Answer(flips, gaps_db=gaps, discard=discarded, unexplained=unexplained)

    def _widened_and_compiled(self, played: PlayedPart) -> PlayedPart:
        with unwatched():
            widened = self._widened.get(played.shape, played.with_every_fault)
        self._jobs_of(widened, self._window)
        return widened

    def _decode_jobs(
        self,
        part: Part,
        window: Window | None,
        decode: DecodeJob,
        predictions: list[Packed] | None = None,
    ) -> tuple[Decoded, Packed]:
        """Returns what all jobs of a part say together, with a byte for each flip.

        It also returns the events as the windows leave them, and adds each job's answer to any
        `predictions`.
        """
        (jobs, decoders), own = self._jobs_of(part.played, window), len(part.observables)
        events = part.events.copy() if len(jobs) > 1 else part.events  # windows change the events
        flips = np.zeros((len(part.rows), own), np.uint8)
        discarded, unexplained = np.zeros((2, len(part.rows)), bool)
        for start, end, model, due in jobs:
            seen = events
            if model.order is not None:
                seen = pack_bits(read_bits(events, start, end)[:, model.order])
            elif (start, end) != (0, part.played.detectors) or len(jobs) > 1:
                seen = pack_bits(read_bits(events, start, end))
            first, *others = decoders[model]
            due_rounds = None if due is None or not self._window else part.first_round + due
            decoded = decode(first, seen, part.rows, due_rounds)
            bits = read_bits(decoded.flips, 0, model.slices[0].observables)
            # Further slices only read more of the same correction, so they are charged no time.
            for compiled, piece in zip(others, model.slices[1:], strict=True):
                more = read_bits(compiled.decode(seen).flips, 0, piece.observables)
                bits = np.hstack([bits, more])
            flips ^= bits[:, :own]
            flip_bits(events, start + model.effects, bits[:, own:])
            discarded |= decoded.discarded
            unexplained |= decoded.unexplained
            if predictions is not None:
                predictions.append(pack_bits(bits))
        return Decoded(flips, discarded, unexplained), events

    def _decode_with_gaps(
        self, part: Part, decode: DecodeJob, find_gaps: FindGaps
    ) -> tuple[Decoded, NDArray[np.float64]]:
        """With no window, a long history is decoded whole, and again in windows for its gaps."""
        played, window = part.played, self._window or gap_window(part.played)
        jobs, predictions = self._jobs_of(played, window)[0], list[Packed]()
        windowed, events = self._decode_jobs(part, window, decode, predictions)
        decoded = windowed
        if not self._window and len(jobs) > 1:
            decoded, _ = self._decode_jobs(part, None, decode)
        with unwatched():
            finder = self._finders.get(
                played.shape, lambda: GapFinder(played, jobs, len(part.observables), self._matchers)
            )
        kept = ~windowed.unexplained

        def match(
            matcher: GapMatcher, bits: NDArray[np.uint8], flips: NDArray[np.uint8], due: int | None
        ) -> NDArray[np.float64]:
            allow(0)
            due_rounds = None if due is None or not self._window else part.first_round[kept] + due
            return find_gaps(matcher, bits, flips, part.rows[kept], due_rounds)

        gaps = np.zeros(decoded.flips.shape)
        if kept.any():
            gaps[kept] = finder.gaps_db(Corrections(events, predictions).only(kept), match)
        gaps[windowed.flips != decoded.flips] = 0
        return decoded, gaps

    def _jobs_of(self, part: PlayedPart, window: Window | None) -> _CompiledJobs:
        def compiled(model: DecoderModel) -> CompiledDecoder:
            return self._compiled.get(
                model.key, lambda: CompiledDecoder(self._name, self._decoder, model.dem)
            )

        def make() -> _CompiledJobs:
            if needs_graph(self._name) and not part.is_split:
                raise NoModelError(NOT_A_GRAPH)
            with unwatched():
                jobs = self._windows.jobs(part, window)
            return jobs, {model: [*map(compiled, model.slices)] for model in jobs.models}

        return self._jobs.get((part.shape, window), make)
