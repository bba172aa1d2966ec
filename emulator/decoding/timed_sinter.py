"""A sinter decoder as a stream that reports its real time, for `--measured-time`."""

from dataclasses import replace
from functools import partial
from itertools import islice
from weakref import WeakKeyDictionary, WeakSet

import numpy as np
import sinter
import stim
from numpy.typing import NDArray

from emulator.common.bits import Packed, pack_bits
from emulator.common.caches import Cache
from emulator.decoding.caller import TimesItself
from emulator.decoding.compiled import CompiledDecoder, Decoded
from emulator.decoding.differential import DifferentialTimer
from emulator.decoding.faults import FaultModel
from emulator.decoding.gap_matcher import GapMatcher
from emulator.decoding.plan import Window
from emulator.decoding.requests import Request
from emulator.decoding.sinter_stream import SinterAdapter
from emulator.decoding.stopwatch import Stopwatch
from emulator.decoding.stream import Answer, Rows
from emulator.decoding.watchdog import allow, timed, unwatched

_KEPT_TIMES = 4096  # of distinct syndromes, for each error model of a decoder with only files


class TimedSinterAdapter(SinterAdapter, TimesItself):
    """Decodes each shot by itself, as a real-time decoder must, and reports the real time.

    A window's time, and that of finding gaps in it, goes to the round that completes it.
    Each time is multiplied by `scale`.
    """

    mixes_paths = False

    def __init__(
        self, name: str, decoder: sinter.Decoder, window: Window | None, scale: float
    ) -> None:
        super().__init__(name, decoder, window)
        self._scale = scale
        self._timers = WeakKeyDictionary[CompiledDecoder, _ShotTimer]()
        self._warm_matchers = WeakSet[GapMatcher]()

    def answer(self, rows: Rows, request: Request) -> Answer:
        first = request.rounds[0].number if request.rounds else np.inf
        seconds = np.zeros((len(rows), len(request.rounds) + 1))

        def charge(place: int, due: int | None, spent: float) -> None:
            """A window that was complete at an earlier request has been charged for."""
            if due is None or due >= first:
                seconds[place, -1 if due is None else int(due - first)] += spent

        def decode(
            compiled: CompiledDecoder, events: Packed, places: Rows, due: NDArray[np.int64] | None
        ) -> Decoded:
            if compiled not in self._timers:
                self._timers[compiled] = _ShotTimer(compiled)
            results = []
            for row, place in enumerate(places):
                decoded, spent = self._timers[compiled].decode(compiled, events[row : row + 1])
                results.append(decoded)
                charge(place, None if due is None else due[row], spent)
            return Decoded(*map(np.concatenate, zip(*results, strict=True)))

        def find_gaps(
            matcher: GapMatcher,
            events: NDArray[np.uint8],
            flips: NDArray[np.uint8],
            places: Rows,
            due: NDArray[np.int64] | None,
        ) -> NDArray[np.float64]:
            if matcher not in self._warm_matchers:  # PyMatching builds its graph at its first shot
                self._warm_matchers.add(matcher)
                matcher.gaps_db(events[:1], flips[:1])
            gaps = np.zeros(len(places))
            for row, place in enumerate(places):
                allow(0)
                shot = slice(row, row + 1)
                (gaps[row],), spent = timed(partial(matcher.gaps_db, events[shot], flips[shot]))
                charge(place, None if due is None else due[row], spent)
            return gaps

        answer = self._decode(request, decode, find_gaps)
        ns = seconds * 1e9 * self._scale
        return replace(answer, spent_ns=ns[:, -1], rounds_ns=ns[:, :-1])


class _ShotTimer:
    """Warms one compiled decoder up, and then times its shots. It does not keep it alive."""

    def __init__(self, compiled: CompiledDecoder) -> None:
        self._differential = DifferentialTimer()
        self._known = Cache[tuple[Decoded, float]](_KEPT_TIMES)
        shots = _warm_up_shots(compiled.dem)
        for events in shots[-1:] if compiled.uses_files else shots:  # files make each call slow
            _timed_call(compiled, events[None])

    def decode(self, compiled: CompiledDecoder, events: Packed) -> tuple[Decoded, float]:
        """Returns the answer to one shot, and the seconds of its decoding."""
        if compiled.uses_files:
            return self._known.get(events.tobytes(), partial(self._by_difference, compiled, events))
        return _timed_call(compiled, events)

    def _by_difference(self, compiled: CompiledDecoder, events: Packed) -> tuple[Decoded, float]:
        decoded, single = _timed_call(compiled, events)

        def call_seconds(copies: int) -> float:
            return _timed_call(compiled, events.repeat(copies, axis=0), 2 * single)[1]

        return decoded, self._differential.shot_seconds(single, call_seconds)


def _timed_call(
    compiled: CompiledDecoder, events: Packed, more_seconds: float = 0
) -> tuple[Decoded, float]:
    """The call may take `more_seconds` longer than the decoder's limit."""
    allow(more_seconds)
    stopwatch = compiled.stopwatch = Stopwatch()
    return compiled.decode_all(events), stopwatch.seconds


@unwatched()
def _warm_up_shots(dem: stim.DetectorErrorModel) -> Packed:
    """Returns a shot with no event, one with a single fault, and one that is sampled."""
    events = np.zeros((3, dem.num_detectors), np.uint8)
    faults = FaultModel(dem).touching(0, dem.num_detectors)
    for fault, shift in islice(faults, 1):
        for symptom in fault.symptoms:
            events[1, [detector + shift for detector in symptom.detectors]] ^= 1
    events[2] = dem.compile_sampler(seed=0).sample(1)[0][0]
    return pack_bits(events)
