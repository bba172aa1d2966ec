"""Runs a sinter decoder's jobs on some rounds: a whole history, or windows one after another."""

from functools import partial

import numpy as np
import sinter
from numpy.typing import NDArray

from emulator.common.bits import Packed, flip_bits, pack_bits, read_bits, slice_bits
from emulator.common.caches import Cache
from emulator.decoding.compiled import CompiledDecoder, Decoded
from emulator.decoding.gap_matcher import GapMatcher, deciding_detectors, undetected_probability
from emulator.decoding.gaps import Corrections, GapFinder, slab_overlap, window_for_gaps
from emulator.decoding.modelled_rounds import ModelledRounds
from emulator.decoding.models import ErrorModels, PlayedSpan
from emulator.decoding.plan import Window
from emulator.decoding.progress import Committed, Remainder, Undecided
from emulator.decoding.stream import Rows
from emulator.decoding.watchdog import allow, unwatched
from emulator.decoding.window_models import ModelSlice, WindowModel
from emulator.decoding.window_series import WindowSeries
from emulator.decoding.windows import Windowing, WindowJobs, Windows

_KEPT_JOBS, _KEPT_DECODERS = 2048, 512
_MOST_MASKED = 100_000  # detectors times observables, in a history whose whole graph is read
# Windows are decoded side by side if a model has so many, in a batch of up to so many shots.
_FEWEST_AT_ONCE, _MOST_SHOTS, _BITS_AT_ONCE = 12, 64, 1 << 21


class DecoderCalls:
    """Makes each call to a decoder, or to a matcher of gaps.

    Its methods also get the shots' rows, and any detector whose round starts the job.
    """

    def decode(
        self, compiled: CompiledDecoder, events: Packed, rows: Rows, due: int | None
    ) -> Decoded:
        return compiled.decode(events)

    def gaps_db(
        self,
        matcher: GapMatcher,
        events: Packed,
        flips: NDArray[np.uint8],
        rows: Rows,
        due: int | None,
    ) -> NDArray[np.float64]:
        allow(0)
        return matcher.gaps_db(events, flips)


class JobRunner:
    """Keeps a compiled decoder for each distinct model of a job."""

    def __init__(self, decoder: sinter.Decoder, models: ErrorModels) -> None:
        self._decoder, self._name = decoder, models.plan.decoder
        self._has_gaps = models.plan.needs_gaps
        # Our own matching is never timed, and its answer depends on nothing but the shot.
        self._is_ours = hasattr(decoder, "is_plain_matching")
        self._is_plain_matching = getattr(decoder, "is_plain_matching", False)
        self._windows, self._masks = Windows(self._name), Cache[Packed](_KEPT_JOBS)
        self._jobs, self._compiled = (
            Cache[WindowJobs](_KEPT_JOBS),
            Cache[CompiledDecoder](_KEPT_DECODERS),
        )
        self._finders, self._matchers = (
            Cache[GapFinder](_KEPT_JOBS),
            Cache[GapMatcher](_KEPT_DECODERS),
        )

    def compile(self, span: PlayedSpan, windowing: Windowing) -> None:
        """Compiles the decoders for a span that is a whole part."""
        for model in self._jobs_of(span.rounds, span, windowing, is_last=True).models:
            for model_slice in model.slices:
                self._compiled_for(model_slice)

    def run(
        self, calls: DecoderCalls, windowing: Windowing, undecided: Undecided
    ) -> tuple[Committed, Remainder]:
        """Returns what the jobs commit, and what they leave. It changes the events."""
        if self._is_plain_matching and isinstance(windowing, Window):
            self._drop_undeciding(undecided)
        if self._has_gaps:
            return self._with_gaps(calls, windowing, undecided)
        jobs = self._jobs_of(undecided.rounds, undecided.span, windowing, undecided.is_last)
        return self._run(calls, jobs, undecided), Remainder(jobs.left, undecided.earlier_run)

    def _drop_undeciding(self, undecided: Undecided) -> None:
        """Clears the events that cannot change a verdict, which no single window can tell."""
        rounds = undecided.rounds
        is_whole = undecided.is_last and rounds is undecided.span.rounds and rounds.is_split
        if is_whole and rounds.detectors * undecided.observables <= _MOST_MASKED:
            with unwatched():
                make = partial(deciding_detectors, rounds.model, rounds.detectors)
                mask = self._masks.get(rounds, make)
            for events in (undecided.events, undecided.original_events):
                events &= mask[:, : events.shape[1]]

    def _run(
        self,
        calls: DecoderCalls,
        jobs: WindowJobs,
        undecided: Undecided,
        predictions: list[Packed] | None = None,
    ) -> Committed:
        """Adds each job's answer to any `predictions`."""
        rows, events, observables = undecided.rows, undecided.events, undecided.observables
        committed = Committed.blank(len(rows), observables, self._has_gaps)
        is_long = self._is_ours and len(jobs) >= _FEWEST_AT_ONCE and len(rows) <= _MOST_SHOTS
        for numbers in jobs.series() if is_long else [range(len(jobs))]:
            if is_long and _are_alike(jobs, numbers):
                self._run_at_once(jobs, numbers, undecided, committed, predictions)
                continue
            for start, end, model, due in map(jobs.__getitem__, numbers):
                seen = _events_read(undecided, start, end, model)
                first, *others = model.slices
                decoded = calls.decode(self._compiled_for(first), seen, rows, due)
                bits = read_bits(decoded.flips, 0, first.observables)
                # Further slices only read more of the same correction, so they take no time.
                for model_slice in others:
                    more = self._compiled_for(model_slice).decode(seen).flips
                    bits = np.hstack([bits, read_bits(more, 0, model_slice.observables)])
                flip_bits(events, start + model.effects, bits[:, observables:])
                committed.flips[:] ^= bits[:, :observables]
                committed.discarded[:] |= decoded.discarded
                committed.unexplained[:] |= decoded.unexplained
                if predictions is not None:
                    predictions.append(pack_bits(bits))
        return committed

    def _run_at_once(
        self,
        jobs: WindowJobs,
        numbers: range,
        undecided: Undecided,
        committed: Committed,
        predictions: list[Packed] | None,
    ) -> None:
        """Gives what `_run` gives for a series of jobs, with far fewer calls to the decoder."""
        first, observables = jobs[numbers[0]], undecided.observables
        step, width = jobs[numbers[1]].start - first.start, first.end - first.start
        models, kinds = jobs.models_of(numbers)
        decoders = [(self._compiled_for(model.slices[0]), model.effects) for model in models]
        series = WindowSeries(decoders, step, width, observables)
        size = _BITS_AT_ONCE // (len(undecided.rows) * width) + 1
        for done in range(0, len(numbers), size):
            start = first.start + done * step
            bits, unexplained = series.decode(undecided.events, start, kinds[done : done + size])
            committed.flips[:] ^= np.bitwise_xor.reduce(bits[:, :, :observables], axis=1)
            committed.unexplained[:] |= unexplained
            if predictions is not None:
                predictions += list(np.packbits(bits, 2, "little").swapaxes(0, 1))

    def _with_gaps(
        self, calls: DecoderCalls, windowing: Windowing, undecided: Undecided
    ) -> tuple[Committed, Remainder]:
        """Decodes with gaps.

        With no windowing, a long history is decoded whole, and again in windows for its gaps.
        """
        rounds, span, is_last = undecided.rounds, undecided.span, undecided.is_last
        jobs = self._jobs_of(rounds, span, windowing or window_for_gaps(rounds), is_last)
        changed = undecided if windowing else undecided._replace(events=undecided.events.copy())
        corrections = Corrections(changed.events, [], undecided.earlier_run)
        committed = windowed = self._run(calls, jobs, changed, corrections.predictions)
        if not windowing and len(jobs) > 1:
            committed = self._run(calls, self._jobs_of(rounds, span, None, is_last), undecided)
        is_whole, observables = is_last and rounds is span.rounds, undecided.observables
        with unwatched():
            make = partial(GapFinder, rounds, jobs, observables, self._matchers, is_whole)
            finder = self._finders.get(jobs, make)
            committed.undetected[:] = [
                undetected_probability(span.rounds.model, k) for k in range(observables)
            ]
        kept = ~windowed.unexplained
        committed.gaps_db[~kept] = 0
        if kept.any():
            committed.gaps_db[kept] = finder.gaps_db(
                corrections.only(kept),
                lambda matcher, events, flips, due: calls.gaps_db(
                    matcher, events, flips, undecided.rows[kept], due
                ),
            )
        committed.gaps_db[windowed.flips != committed.flips] = 0
        earlier_run = undecided.earlier_run if is_last else finder.latest_run(corrections)
        return committed, Remainder(jobs.left, earlier_run)

    def _jobs_of(
        self, rounds: ModelledRounds, span: PlayedSpan, windowing: Windowing, is_last: bool
    ) -> WindowJobs:
        """Returns the jobs of `rounds`, which end with the span."""
        as_declared = span.as_declared if rounds is span.rounds else None

        def make() -> WindowJobs:
            shortest_run = slab_overlap(rounds) if self._has_gaps else 0
            with unwatched():
                return self._windows.jobs(rounds, windowing, is_last, as_declared, shortest_run)

        return self._jobs.get((rounds, windowing, is_last, as_declared), make)

    def _compiled_for(self, model: ModelSlice) -> CompiledDecoder:
        return self._compiled.get(
            model.key, lambda: CompiledDecoder(self._name, self._decoder, model.dem)
        )


def _events_read(undecided: Undecided, start: int, end: int, model: WindowModel) -> Packed:
    """Returns the events that a job on those detectors gives its decoder."""
    # Over a committed region, the changed events would show one end of an edge without the other.
    reads_originals = model.is_two_sided and undecided.original_events.shape[1]
    events = undecided.original_events if reads_originals else undecided.events
    is_whole = (start, end) == (0, undecided.rounds.detectors) and not len(model.effects)
    if is_whole and model.order is None and not model.unread:
        return events
    if model.order is None and not model.unread:
        return slice_bits(events, start, end)
    bits = read_bits(events, start, end)
    bits[:, model.unread] = 0
    return pack_bits(bits if model.order is None else bits.take(model.order, axis=1))


def _are_alike(jobs: WindowJobs, numbers: range) -> bool:
    """Returns whether many jobs have few models, and are each one call on just their own events."""
    models, _ = jobs.models_of(numbers)
    return len(numbers) >= _FEWEST_AT_ONCE * len(models) and all(
        len(model.slices) == 1 and model.order is None and not (model.unread or model.is_two_sided)
        for model in models
    )
