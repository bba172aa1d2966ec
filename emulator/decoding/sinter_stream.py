"""Makes a stream of any sinter decoder, which decodes whole histories or windows."""

from functools import cache, partial

import numpy as np
import sinter

from emulator.common.errors import RunError
from emulator.decoding.compiled import is_refusal
from emulator.decoding.gap_matcher import undetected_gaps_db
from emulator.decoding.gaps import NO_SLAB
from emulator.decoding.jobs import DecoderCalls, JobRunner
from emulator.decoding.layout import ShotPath
from emulator.decoding.models import ErrorModels
from emulator.decoding.plan import PYMATCHING_DECODERS, Histories, PartPlan
from emulator.decoding.progress import BatchProgress, Committed
from emulator.decoding.requests import CircuitOutline, Request, histories_of
from emulator.decoding.spans import Spans
from emulator.decoding.stream import Answer, Rows, Stream, StreamDecoder
from emulator.decoding.windows import OLD_ROUNDS, Windowing

_FEWEST_SPANS = 3  # from which it pays to decide a part's old rounds once


class SinterAdapter(StreamDecoder):
    """Makes a stream of a sinter decoder, for the plan of `models`."""

    mixes_paths = True

    def __init__(self, decoder: sinter.Decoder, models: ErrorModels) -> None:
        self.models, self.spans, self._plan = models, Spans(models), models.plan
        self.runner = JobRunner(decoder, models)

    def prepare(self, circuit: CircuitOutline) -> None:
        """Compiles the decoders that every shot needs, so that the first batch does not wait."""
        plan, models = self._plan, self.models
        for part in plan.fixed_parts():
            spans, windowing = self.cut(part)
            if len(spans) == 1:
                played = models.played(part, ShotPath(plan.passes_where(())))
                self.runner.compile(played.span, windowing)

    def begin(self, shots: int) -> Stream:
        return SinterStream(self, shots)

    def cut(self, part: PartPlan) -> tuple[list[range], Windowing]:
        """Returns the spans in which a part is decoded, and how their rounds are cut into jobs."""
        plan, whole = self._plan, [range(part.first_section, part.end_section)]
        spans = whole if plan.prior else self.spans.of(part)  # a prior is not made of passes
        if plan.window:
            return spans, plan.window
        if plan.decoder in PYMATCHING_DECODERS and len(spans) >= _FEWEST_SPANS:
            return spans, OLD_ROUNDS
        return whole, None


class SinterStream(Stream):
    """Decodes a batch. A shot that a model cannot explain is tried with every possible fault."""

    def __init__(self, adapter: SinterAdapter, shots: int) -> None:
        self._adapter = adapter
        self._progress = cache(lambda models: BatchProgress(models, adapter.spans, shots))

    def answer(self, rows: Rows, request: Request) -> Answer:
        flips = np.zeros((len(rows), request.observables), bool)
        discarded, unexplained = np.zeros((2, len(rows)), bool)
        gaps = np.full(flips.shape, np.inf) if request.needs_gaps else None
        models, histories = self._adapter.models, histories_of(request)
        for part in models.plan.requests[request.number].parts:
            committed = self._decode(models, part, histories)
            if len(places := np.flatnonzero(committed.unexplained)):
                self._decode_again(part, histories, places, committed)
            for column, observable in enumerate(part.observables):
                flips[:, observable] = committed.flips[:, column]
            if gaps is not None:
                gaps[:, part.observables] = np.minimum(
                    committed.gaps_db, undetected_gaps_db(committed.undetected)
                )
            discarded |= committed.discarded
            unexplained |= committed.unexplained
        return Answer(flips, gaps_db=gaps, discard=discarded, unexplained=unexplained)

    def _calls(self, part: PartPlan, histories: Histories) -> DecoderCalls:
        """Returns what calls the decoder for a part of those shots."""
        return DecoderCalls()

    def _decode(self, models: ErrorModels, part: PartPlan, histories: Histories) -> Committed:
        spans, windowing = self._adapter.cut(part)
        decode = partial(self._adapter.runner.run, self._calls(part, histories), windowing)
        progress = self._progress(models)
        committed = progress.decode(part, spans, histories, decode)
        # Where no slab holds a string of faults that flips an observable, the whole part may.
        if len(places := np.flatnonzero((committed.gaps_db == NO_SLAB).any(axis=1))):
            whole = [range(part.first_section, part.end_section)]
            committed.put(places, progress.decode(part, whole, histories.only(places), decode))
        return committed

    def _decode_again(
        self, part: PartPlan, histories: Histories, places: Rows, committed: Committed
    ) -> None:
        """Decodes shots again with every fault. Those that the decoder refuses stay unexplained."""
        models = self._adapter.models.with_every_fault
        try:
            committed.put(places, self._decode(models, part, histories.only(places)))
        except BaseException as error:
            if not is_refusal(error) or isinstance(error, RunError):
                raise
            if len(places) > 1:
                for place in places:
                    self._decode_again(part, histories, place[None], committed)
