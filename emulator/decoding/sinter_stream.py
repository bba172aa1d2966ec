"""Any of sinter's decoders as a stream, which decodes whole histories or windows of them."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import sinter
import stim
from numpy.typing import NDArray

from emulator.common.bits import Packed, flip_bits, pack_bits, read_bits
from emulator.common.caches import Cache
from emulator.common.files import scratch_folder
from emulator.decoding.caller import BadReturnError, described
from emulator.decoding.faults import FaultModel, closed_sets, without_certain_faults
from emulator.decoding.gaps import GapMatcher
from emulator.decoding.models import NoModelError, PlayedPart
from emulator.decoding.plan import DEFAULT_DECODER, HERALDED_DECODER, Window, needs_graph
from emulator.decoding.requests import CircuitOutline, Request
from emulator.decoding.stream import Answer, Flags, Rows, Stream, StreamDecoder
from emulator.decoding.watchdog import allow, unwatched
from emulator.decoding.windows import WindowJobs, WindowModel, Windows

NOT_A_GRAPH = "matching cannot decode it, as a fault flips too many detectors"
_COMPILE_S_PER_FAULT = 1e-4


class _Decoded(NamedTuple):
    """What a sinter decoder says of some shots."""

    flips: Packed
    discarded: Flags
    unexplained: Flags


class SinterAdapter(StreamDecoder, Stream):
    """A sinter decoder keeps nothing between calls, so this one object is every batch's stream."""

    mixes_paths = True

    def __init__(self, name: str, decoder: sinter.Decoder, window: Window | None) -> None:
        self._name, self._decoder, self._windows = (
            name,
            decoder,
            Windows(window, name == HERALDED_DECODER),
        )
        self._jobs = Cache[tuple[WindowJobs, dict[WindowModel, _CompiledDecoder]]]()
        self._compiled, self._gaps = Cache[_CompiledDecoder](), Cache[list[GapMatcher]]()

    def prepare(self, circuit: CircuitOutline) -> None:
        """Compiles the decoders that every shot needs, so that the first batch does not wait."""
        for part in circuit.fixed_parts:
            self._jobs_of(part)

    def begin(self, shots: int) -> Stream:
        return self

    def answer(self, rows: Rows, request: Request) -> Answer:
        return self._decode(request, lambda compiled, events, *_: compiled.decode(events))

    def _decode(
        self,
        request: Request,
        decode: "Callable[[_CompiledDecoder, Packed, Rows, NDArray[np.int64] | None], _Decoded]",
    ) -> Answer:
        """`decode` also gets the shots' places, and any round that starts their job."""
        flips = np.zeros((len(request.shots), request.observables), bool)
        discarded, unexplained = np.zeros((2, len(flips)), bool)
        gaps = np.full(flips.shape, np.inf) if request.needs_gaps else None
        for rows, observables, events, played, first_round in request.parts():
            whole = events if gaps is None else events.copy()  # windows change the events
            own = len(observables)
            jobs, decoders = self._jobs_of(played)
            total = np.zeros((len(rows), own), np.uint8)
            for start, end, model, due in jobs:
                is_whole = (start, end) == (0, played.detectors) and len(jobs) == 1
                seen = events if is_whole else pack_bits(read_bits(events, start, end))
                due_rounds = None if due is None else first_round + due
                decoded = decode(decoders[model], seen, rows, due_rounds)
                bits = read_bits(decoded.flips, 0, own + len(model.effects))
                total ^= bits[:, :own]
                flip_bits(events, start + model.effects, bits[:, own:])
                discarded[rows[decoded.discarded]] = unexplained[rows[decoded.unexplained]] = True
            for column, observable in enumerate(observables):
                flips[:, observable][rows] = total[:, column]
            if gaps is not None and (kept := ~unexplained[rows]).any():
                for number, matcher in enumerate(self._matchers_of(played, own)):
                    found = matcher.gaps_db(whole[kept], total[kept, number])
                    gaps[rows[kept], observables[number]] = found
        return Answer(flips, gaps_db=gaps, discard=discarded, unexplained=unexplained)

    def _matchers_of(self, part: PlayedPart, observables: int) -> list[GapMatcher]:
        with unwatched():
            return self._gaps.get(
                part.shape, lambda: [GapMatcher(part.model, each) for each in range(observables)]
            )

    def _jobs_of(
        self, part: PlayedPart
    ) -> "tuple[WindowJobs, dict[WindowModel, _CompiledDecoder]]":
        def compiled(model: WindowModel) -> _CompiledDecoder:
            return self._compiled.get(
                model.key, lambda: _CompiledDecoder(self._name, self._decoder, model.dem)
            )

        def make() -> tuple[WindowJobs, dict[WindowModel, _CompiledDecoder]]:
            if needs_graph(self._name) and not part.is_split:
                raise NoModelError(NOT_A_GRAPH)
            with unwatched():
                jobs = self._windows.jobs(part)
            return jobs, {each: compiled(each) for each in jobs.models}

        return self._jobs.get(part.shape, make)


class TimedSinterAdapter(SinterAdapter):
    """Decodes each shot by itself, as a real-time decoder must, and reports the real time.

    A window's time goes to the round that completes it. That time is multiplied by `scale`.
    """

    mixes_paths = False

    def __init__(
        self, name: str, decoder: sinter.Decoder, window: Window | None, scale: float
    ) -> None:
        super().__init__(name, decoder, window)
        self._scale = scale

    def answer(self, rows: Rows, request: Request) -> Answer:
        first = request.rounds[0].number if request.rounds else np.inf
        ns = np.zeros((len(rows), len(request.rounds) + 1))

        def decode(
            compiled: _CompiledDecoder, events: Packed, places: Rows, due: NDArray[np.int64] | None
        ) -> _Decoded:
            results = []
            for row, place in enumerate(places):
                started = time.perf_counter()
                results.append(compiled.decode(events[row : row + 1], skips_quiet=False))
                # A window that was complete at an earlier request has been charged for.
                if due is None or due[row] >= first:
                    column = -1 if due is None else int(due[row] - first)
                    ns[place, column] += (time.perf_counter() - started) * 1e9 * self._scale
            return _Decoded(*map(np.concatenate, zip(*results, strict=True)))

        return replace(self._decode(request, decode), spent_ns=ns[:, -1], rounds_ns=ns[:, :-1])


class _CompiledDecoder:
    """A sinter decoder for one error model, which is called as `sinter collect` calls it."""

    def __init__(self, name: str, decoder: sinter.Decoder, dem: stim.DetectorErrorModel) -> None:
        self._decoder, self._dem = decoder, dem
        self._detectors, self._observables = dem.num_detectors, dem.num_observables
        self._quiet: _Decoded | None = None
        allow(_COMPILE_S_PER_FAULT * dem.num_errors)
        try:
            self._compile(name)
        except ValueError:
            if not needs_graph(name):
                raise
            self._dem = without_certain_faults(dem)
            self._compile(name)

    def _compile(self, name: str) -> None:
        self._call: Callable[[Packed], Any] = self._via_files
        try:
            if hasattr(self._decoder, "compile_decoder_for_dem"):
                method = self._decoder.compile_decoder_for_dem(
                    dem=self._dem
                ).decode_shots_bit_packed
                self._call = lambda events: method(bit_packed_detection_event_data=events)
        except NotImplementedError:
            pass
        if name in (*sinter.BUILT_IN_DECODERS, HERALDED_DECODER):
            # These always answer alike to a shot with no event. PyMatching also checks its graph
            # only at its first shot, and is as quick as we are to see that one has no event.
            quiet = self._checked(np.zeros((1, -(-self._detectors // 8)), np.uint8))
            self._quiet = None if name == DEFAULT_DECODER else quiet

    def decode(self, events: Packed, skips_quiet: bool = True) -> _Decoded:
        allow(0)
        if not (self._quiet and skips_quiet):
            return self._explained(events)
        return self._with_rows(self._quiet, np.flatnonzero(events.any(axis=1)), events)

    def _with_rows(self, usual: _Decoded, rows: Rows, events: Packed) -> _Decoded:
        """Returns the decoder's answer for those rows of `events`, and `usual` for the others."""
        decoded = _Decoded._make(each.repeat(len(events), 0) for each in usual)
        for whole, own in zip(
            decoded, self._explained(events[rows]) if len(rows) else (), strict=False
        ):
            whole[rows] = own
        return decoded

    def _explained(self, events: Packed) -> _Decoded:
        """A decoder refuses a whole call if one shot is impossible, and does not say which."""
        try:
            return self._checked(events)
        except ValueError:
            if not (is_odd := self._is_odd(events)).any():
                raise
        nothing = np.zeros((1, -(-self._observables // 8)), np.uint8)
        failed = _Decoded(nothing, np.zeros(1, bool), np.ones(1, bool))
        return self._with_rows(failed, np.flatnonzero(~is_odd), events)

    def _is_odd(self, events: Packed) -> Flags:
        """Whether each shot has an odd count of events in a set of detectors with no boundary."""
        sets = self._closed_sets
        rows, detectors = np.nonzero(read_bits(events, 0, len(sets)) & (sets >= 0))
        pairs, counts = np.unique(np.stack([rows, sets[detectors]]), axis=1, return_counts=True)
        return np.isin(np.arange(len(events)), pairs[0, counts % 2 == 1])

    @cached_property
    def _closed_sets(self) -> NDArray[np.int64]:
        with unwatched():
            faults = FaultModel(self._dem).touching(0, self._detectors)
            edges = (
                [d + shift for d in each.detectors]
                for fault, shift in faults
                for each in fault.symptoms
            )
            return closed_sets(edges, self._detectors)

    def _checked(self, events: Packed) -> _Decoded:
        """As in sinter, a further byte that is not 0 discards its shot."""
        rows, (count, width) = self._call(events), (len(events), -(-self._observables // 8))
        shapes = (count, width), (count, width + 1)
        if not (isinstance(rows, np.ndarray) and rows.shape in shapes and rows.dtype == np.uint8):
            raise BadReturnError(
                f"needs decode_shots_bit_packed to return a uint8 array of shape {shapes[0]}, with "
                f"the flips bit-packed, got {described(rows)}"
            )
        return _Decoded(rows[:, :width], np.any(rows[:, width:], axis=1), np.zeros(count, bool))

    def _via_files(self, events: Packed) -> Packed:
        with scratch_folder() as folder:
            self._dem.to_file(folder / "model.dem")
            events.tofile(folder / "events.b8")
            (folder / "work").mkdir()
            self._decoder.decode_via_files(
                num_shots=len(events),
                num_dets=self._detectors,
                num_obs=self._observables,
                dem_path=folder / "model.dem",
                dets_b8_in_path=folder / "events.b8",
                obs_predictions_b8_out_path=folder / "flips.b8",
                tmp_dir=folder / "work",
            )
            size = len(events) * -(-self._observables // 8)
            if len(flips := np.fromfile(folder / "flips.b8", np.uint8, size)) < size:
                raise BadReturnError(
                    f"needs decode_via_files to write {size:,} bytes of flips, got {len(flips):,}"
                )
            return flips.reshape(len(events), -1)
