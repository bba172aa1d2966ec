"""Makes a stream of a sinter decoder that reports its real time, for `--measured-time`."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from weakref import WeakKeyDictionary, WeakSet

import numpy as np
import sinter
import stim
from msgspec import structs
from numpy.typing import NDArray

from emulator.common.bits import Packed, pack_bits
from emulator.common.caches import Cache
from emulator.decoding.caller import TimesItself
from emulator.decoding.compiled import CompiledDecoder, Decoded
from emulator.decoding.differential import DifferentialTimer
from emulator.decoding.faults import FaultModel
from emulator.decoding.gap_matcher import GapMatcher
from emulator.decoding.jobs import DecoderCalls
from emulator.decoding.layout import ShotPath
from emulator.decoding.models import ErrorModels
from emulator.decoding.plan import DecodingPlan, Histories, PartPlan
from emulator.decoding.requests import Request, histories_of
from emulator.decoding.sinter_stream import SinterAdapter, SinterStream
from emulator.decoding.stopwatch import Stopwatch
from emulator.decoding.stream import Answer, Rows, Stream
from emulator.decoding.watchdog import allow, timed, unwatched
from emulator.decoding.windows import Windowing

_KEPT_TIMES = 4096  # of distinct syndromes, for each error model of a decoder with only files


class TimedSinterAdapter(SinterAdapter, TimesItself):
    """Decodes each shot by itself, as a real-time decoder must, and reports the real time.

    A window's time, and that of finding gaps in it, goes to the round that completes it.
    Each time is multiplied by `scale`.
    """

    mixes_paths = False

    def __init__(self, decoder: sinter.Decoder, models: ErrorModels, scale: float) -> None:
        super().__init__(decoder, models)
        self.scale = scale
        self.timers = WeakKeyDictionary[CompiledDecoder, _ShotTimer]()
        self.warm_matchers = WeakSet[GapMatcher]()

    def begin(self, shots: int) -> Stream:
        return _TimedStream(self, shots)

    def cut(self, part: PartPlan) -> tuple[list[range], Windowing]:
        """Returns the part as one span, so that only the jobs that the user asked for are timed."""
        return [range(part.first_section, part.end_section)], self.models.plan.window


class _TimedStream(SinterStream):
    """Times a batch's decoding. Each of its calls brings shots of one path."""

    def __init__(self, adapter: TimedSinterAdapter, shots: int) -> None:
        super().__init__(adapter, shots)
        self._timed = adapter
        self._places = np.zeros(shots, np.intp)  # of each row, within the latest request
        # By component and row: the detector that is due for the latest window charged for.
        self._charged = defaultdict[int | None, NDArray[np.int64]](lambda: np.full(shots, -1))
        self._asked: list[PartPlan] = []

    def answer(self, rows: Rows, request: Request) -> Answer:
        models, histories = self._timed.models, histories_of(request)
        self._places[rows], self._asked = (
            np.arange(len(rows)),
            models.plan.requests[request.number].parts,
        )
        self._first_round = int(histories.earlier_rounds[0])
        self._seconds = np.zeros((len(rows), len(request.rounds) + 1))
        answer = super().answer(rows, request)
        for part in _parts_under_way(models.plan, request.number) if models.plan.window else ():
            self._decode(models, part, histories)
        ns = self._seconds * 1e9 * self._timed.scale
        return replace(answer, spent_ns=ns[:, -1], rounds_ns=ns[:, :-1])

    def _calls(self, part: PartPlan, histories: Histories) -> DecoderCalls:
        models = self._timed.models
        played = models.played(part, ShotPath.of(histories, 0))
        first_round = models.plan.rounds_before(part.first_section, histories.passes[0])
        charged = self._charged[part.component]
        charged_before = dict(
            zip(histories.rows.tolist(), charged[histories.rows].tolist(), strict=True)
        )

        def charge(row: int, due: int | None, seconds: float) -> None:
            """Charges each window once, and a request's last job each time."""
            if due is None or not models.plan.window:
                if part in self._asked:
                    self._seconds[self._places[row], -1] += seconds
            elif due > charged_before[row]:
                charged[row] = max(charged[row], due)
                place = max(int(first_round + played.rounds[due]) - self._first_round, 0)
                self._seconds[self._places[row], place] += seconds

        return _TimedCalls(self._timed, charge)


def _parts_under_way(plan: DecodingPlan, request: int) -> Iterator[PartPlan]:
    """Yields what has been played so far of each part that only a later request asks for.

    A decoder works on its windows as their rounds come, so their time belongs to those rounds.
    """
    end, seen = (
        plan.requests[request].end_section,
        {part.component for part in plan.requests[request].parts},
    )
    for later in plan.requests[request + 1 :]:
        for part in later.parts:
            if part.component not in seen and part.first_section < end:
                seen.add(part.component)
                yield structs.replace(part, end_section=min(part.end_section, end))


class _TimedCalls(DecoderCalls):
    """Makes a call for each shot, and has `charge` note its row, its due detector and its time."""

    def __init__(
        self, adapter: TimedSinterAdapter, charge: Callable[[int, int | None, float], None]
    ) -> None:
        self._adapter, self._charge = adapter, charge

    def decode(
        self, compiled: CompiledDecoder, events: Packed, rows: Rows, due: int | None
    ) -> Decoded:
        timers, results = self._adapter.timers, []
        if compiled not in timers:
            timers[compiled] = _ShotTimer(compiled)
        for place, row in enumerate(rows):
            decoded, seconds = timers[compiled].decode(compiled, events[place : place + 1])
            results.append(decoded)
            self._charge(row, due, seconds)
        return Decoded(*map(np.concatenate, zip(*results, strict=True)))

    def gaps_db(
        self,
        matcher: GapMatcher,
        events: Packed,
        flips: NDArray[np.uint8],
        rows: Rows,
        due: int | None,
    ) -> NDArray[np.float64]:
        if matcher not in self._adapter.warm_matchers:  # its first shot builds PyMatching's graph
            self._adapter.warm_matchers.add(matcher)
            matcher.gaps_db(events[:1], flips[:1], by_reference=True)
        gaps = np.zeros(len(rows))
        for place, row in enumerate(rows):
            allow(0)
            shot = slice(place, place + 1)
            call = partial(matcher.gaps_db, events[shot], flips[shot], by_reference=True)
            (gaps[place],), seconds = timed(call)
            self._charge(row, due, seconds)
        return gaps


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
    """Decodes and times a call, which may take `more_seconds` longer than the usual limit."""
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
