"""Calls a stream on behalf of the rack, so that each of its failures has a clear name."""

import math
import time
import traceback
import weakref
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from emulator.common.errors import RunError
from emulator.common.interrupts import killable
from emulator.common.text import printable
from emulator.decoding.faults import NoModelError
from emulator.decoding.models import ErrorModels
from emulator.decoding.plan import Histories, Prediction
from emulator.decoding.requests import CircuitOutline, Request, by_path
from emulator.decoding.stream import Answer, Stream, StreamDecoder
from emulator.decoding.threads import DecoderThread
from emulator.decoding.warm_up import WarmUp
from emulator.decoding.watchdog import OverdueError, Watchdog, timed
from protocol.wire.clock import HORIZON, TICKS_PER_NS

T = TypeVar("T")
_FIRST_SHOTS = 16  # in a call, and then so many times more, while the calls stay short
_UNPACKED_BYTES = 1 << 26  # of the events of one call
_MANY_DETECTORS = 10_000  # whose error model may take Stim seconds
_SHARE_OF_LIMIT = 0.1  # that a call is meant to take, so that slow is not taken for hung


class BadReturnError(Exception):
    """A decoder's method has returned something else than it must. The text follows its name."""


class TimesItself:
    """Marks a stream that reports its own measured times, so that its calls are not timed."""


def is_decoders_error(error: BaseException) -> bool:
    """Tells a failure of a decoder's code from an interrupt or a deadline, which must pass.

    A panic in a Rust extension is no `Exception`, and its class cannot be imported.
    """
    return isinstance(error, Exception | SystemExit) or type(error).__name__ == "PanicException"


def told(error: BaseException) -> str:
    """Returns an exception of the user's as one line, with the place that raised it."""
    frames = traceback.extract_tb(error.__traceback__)
    is_located = len(frames) > 1 and not frames[-1].filename.startswith("<")
    place = f" ({frames[-1].filename}, line {frames[-1].lineno})" if is_located else ""
    return f"{type(error).__name__}: {printable(' '.join(str(error).split()))}{place}"


def described(value: object) -> str:
    if isinstance(value, np.ndarray):
        return f"an array of shape {value.shape} and type {value.dtype}"
    return f"{printable(repr(value), 60)}, of type {type(value).__name__}"


def watched(
    decoder: str, thread: DecoderThread, watchdog: Watchdog, work: Callable[[Watchdog], T]
) -> T:
    """Does a decoder's work on its thread. Raises RunError, with its name, if that fails."""
    name = f"the decoder {decoder}"
    try:
        return thread.run(partial(work, watchdog), watchdog)
    except OverdueError:
        raise RunError(
            f"{name}: {watchdog.call} has not answered in {watchdog.seconds:.3g} s; if it is "
            "only slow, raise limits.decoder_s"
        ) from None
    except RunError:
        raise
    except NoModelError as error:
        raise RunError(f"{name} cannot follow the circuit as played: {error}") from None
    except BadReturnError as error:
        raise RunError(f"{name}: {watchdog.call} {error}") from None
    except BaseException as error:
        if not is_decoders_error(error):
            raise
        raise RunError(f"{name}: {watchdog.call} failed with {told(error)}") from error


class StreamCaller:
    """Acts as a `Predictor`. It builds its decoder with `make`, and calls it on one thread.

    Each call may take `seconds`, or any time if the stream keeps a limit of its own. With
    `measured_scale`, each call has one shot, and is charged its real time, times that.
    """

    def __init__(
        self,
        make: Callable[[], StreamDecoder],
        choose_thread: Callable[[], DecoderThread],
        models: ErrorModels,
        seconds: float | None,
        measured_scale: float | None = None,
    ) -> None:
        self._make, self._choose_thread, self._models = make, choose_thread, models
        self._seconds, self._scale = seconds or math.inf, measured_scale
        self.before_call: Callable[[], None] = lambda: None  # may raise, to end a long request
        self._build(choose_thread())

    def _build(self, thread: DecoderThread) -> None:
        # The lists here and in `begin` let the decoder's thread drop the last references.
        held = [thread.run(self._make)]
        weakref.finalize(self, thread.release, held).atexit = False
        outline, plan = CircuitOutline(self._models), self._models.plan
        with killable(sum(section.detectors for section in plan.sections) > _MANY_DETECTORS):
            self._watched(thread, "prepare", lambda _: held[0].prepare(outline))
        self._thread, self._held, self._mixes_paths = thread, held, held[0].mixes_paths
        self._scale = None if isinstance(held[0], TimesItself) else self._scale
        self._shots_in_a_call, self._warmed_up = 1 if self._scale else _FIRST_SHOTS, set[Hashable]()

    def begin(self, shots: int) -> Callable[[Histories], Prediction]:
        if (thread := self._choose_thread()) is not self._thread:  # as when the old one hangs
            self._build(thread)
        warm_up = WarmUp(self._models.plan, shots, self._warmed_up) if self._scale else None

        def begin(_: Watchdog) -> list[Stream]:
            stream = self._held[0].begin(2 * shots if warm_up else shots)
            if not isinstance(stream, Stream):
                raise BadReturnError(f"must return a qecloop.Stream, got {described(stream)}")
            return [stream]

        def predict(histories: Histories) -> Prediction:
            return self._watched(
                thread,
                "answer",
                lambda watchdog: self._predict(held[0], histories, warm_up, watchdog),
            )

        held = self._watched(thread, "begin", begin)
        weakref.finalize(predict, thread.release, held).atexit = False
        return predict

    def _watched(self, thread: DecoderThread, method: str, work: Callable[[Watchdog], T]) -> T:
        return watched(self._models.plan.decoder, thread, Watchdog(self._seconds, method), work)

    def _empty_prediction(self, histories: Histories) -> Prediction:
        plan, (count, rounds) = self._models.plan, histories.arrivals.shape
        flips, spent = (
            np.zeros((count, plan.observables), np.uint8),
            np.full((rounds + 1, count), -1).T,
        )
        gaps = np.zeros((count, plan.observables if plan.needs_gaps else 0))
        return Prediction(flips, np.zeros(count, bool), np.zeros(count, bool), spent, gaps)

    def _predict(
        self, stream: Stream, histories: Histories, warm_up: WarmUp | None, watchdog: Watchdog
    ) -> Prediction:
        prediction, rounds = self._empty_prediction(histories), histories.arrivals.shape[1]
        end = 0 if self._mixes_paths else self._models.plan.requests[histories.request].end_section
        most = _UNPACKED_BYTES // (8 * histories.events.shape[1] + 32 * rounds) + 1
        earlier = [] if self._mixes_paths else [histories.earlier_rounds]
        for left in by_path(self._models, histories, 0, end, *earlier):
            while len(left):
                size, started = min(self._shots_in_a_call, most), time.perf_counter()
                rows, left = left[:size], left[size:]
                is_run = rows[-1] - rows[0] == len(rows) - 1  # a slice copies nothing
                chosen = slice(rows[0], rows[-1] + 1) if is_run else rows
                shots = histories.only(chosen)
                for spare in warm_up.calls_before(shots) if warm_up else ():
                    self._deliver(stream, watchdog, spare, self._empty_prediction(spare), slice(1))
                self._deliver(stream, watchdog, shots, prediction, chosen)
                share = (time.perf_counter() - started) / self._seconds / _SHARE_OF_LIMIT
                if not self._scale and (len(rows) == self._shots_in_a_call or share > 1):
                    self._shots_in_a_call = max(1, int(len(rows) / max(share, 1 / _FIRST_SHOTS)))
        return prediction

    def _deliver(
        self,
        stream: Stream,
        watchdog: Watchdog,
        histories: Histories,
        into: Prediction,
        chosen: NDArray[np.intp] | slice,
    ) -> None:
        """Gives the stream the shots' rounds and their request, and notes what it returns."""
        request, count = Request(self._models, histories), len(histories.rows)
        takes_rounds = getattr(stream.add_round, "__func__", None) is not Stream.add_round
        for place, round_ in enumerate(request.rounds if takes_rounds else ()):
            events = round_.events
            ns, measured = self._call(
                stream, watchdog, "add_round", histories.rows.copy(), events, round_
            )
            if (ns := ns if measured is None else measured) is not None:
                into.spent[chosen, place] = _ticks(ns, (count,), "a time")
        answer, measured = self._call(stream, watchdog, "answer", histories.rows.copy(), request)
        answer = answer if isinstance(answer, Answer) else Answer(answer)
        into.flips[chosen] = _flags(answer.flips, (count, request.observables), "flips")
        for marks, name in ((into.discarded, "discard"), (into.unexplained, "unexplained")):
            if (given := getattr(answer, name)) is not None:
                marks[chosen] = _flags(given, (count,), name)
        if answer.gaps_db is not None:
            shape = (count, request.observables)[: np.ndim(answer.gaps_db) or 1]
            gaps = _numbers(answer.gaps_db, shape, "gaps_db", may_be_infinite=True)
            if into.gaps_db.shape[1]:
                into.gaps_db[chosen] = gaps if gaps.ndim == 2 else gaps[..., None]
        elif into.gaps_db.shape[1] and request.asked:
            option = self._models.plan.gaps_option
            raise BadReturnError(f"must return an Answer with gaps_db, as {option} is set")
        if answer.rounds_ns is not None:
            shape = count, len(request.rounds)
            into.spent[chosen, : shape[1]] = _ticks(answer.rounds_ns, shape, "rounds_ns")
        if (ns := answer.spent_ns if measured is None else measured) is not None:
            into.spent[chosen, -1] = _ticks(ns, (count,), "spent_ns")

    def _call(
        self, stream: Stream, watchdog: Watchdog, method: str, *arguments: object
    ) -> tuple[Any, float | None]:
        """Returns what the method does, and its measured ns if they are wanted."""
        self.before_call()
        watchdog.begin(method)
        call = partial(getattr(stream, method), *arguments)
        returned, seconds = timed(call) if self._scale else (call(), 0)
        watchdog.restart()  # as what follows is our own work
        return returned, self._scale and seconds * 1e9 * self._scale


def _flags(value: object, shape: tuple[int, ...], name: str) -> NDArray[Any]:
    if not (isinstance(value, np.ndarray) and value.shape == shape and value.dtype.kind in "biu"):
        raise BadReturnError(
            f"must return {name} as a bool array of shape {shape}, got {described(value)}"
        )
    if value.dtype != bool and (value >> 1).any():
        raise BadReturnError(f"must return {name} of 0 or 1, got {value[value >> 1 != 0][0]}")
    return value


def _numbers(
    value: Any, shape: tuple[int, ...], name: str, may_be_infinite: bool = False
) -> NDArray[np.float64]:
    numbers = np.ma.filled(value, 0) if isinstance(value, np.ma.MaskedArray) else np.asarray(value)
    if numbers.dtype.kind not in "iuf" or numbers.shape not in ((), shape):
        raise BadReturnError(
            f"must return {name} as a number, or an array of shape {shape}, got {described(value)}"
        )
    if (is_wrong := ~(numbers >= 0) | (np.isinf(numbers) & (not may_be_infinite))).any():
        wanted = "0 or more" if may_be_infinite else "finite, and 0 or more"
        raise BadReturnError(f"must return {name} that is {wanted}, got {numbers[is_wrong][0]}")
    return numbers.astype(float)


def _ticks(ns: Any, shape: tuple[int, ...], name: str) -> NDArray[np.int64]:
    ticks = np.rint(np.minimum(_numbers(ns, shape, name), HORIZON / TICKS_PER_NS) * TICKS_PER_NS)
    return np.where(np.ma.getmask(ns), -1, ticks).astype(np.int64)
