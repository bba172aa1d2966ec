"""Lists the cases that test a decoder's answers, whether it is a board or a stream."""

import math
import time
from itertools import pairwise

from emulator.testing.boards.bench import BoardBench, CaseList, OtherKind
from emulator.testing.boards.responders import StreamResponder
from emulator.testing.boards.subjects import CircuitSubject
from emulator.testing.boards.vectors import Vector
from emulator.testing.conformance.bench import Mismatch, NotApplicable

CASES = CaseList[BoardBench]()
DEFAULT_ERROR_RATIO = 2
NO_REFERENCE = (
    "there is no reference decoder, as for a code that matching cannot decode; name one with "
    "--reference"
)
_EXACT, _STILL_MATCHING = 0.99, 0.66  # fractions of shots; a guess agrees in half
_NEAR_TIMEOUT = 0.05  # of the timeout; half as many faults again may then exceed it
_FOR_THE_REFERENCE = 0.25  # of the suite's remaining time, to decode the shots in strong noise
_REPEATS = 24  # of one shot, whose times rise at each by chance once in 24! runs


def _circuit(bench: BoardBench) -> CircuitSubject:
    if not isinstance(bench.subject, CircuitSubject):
        raise OtherKind
    return bench.subject


def _with_reference(bench: BoardBench) -> CircuitSubject:
    subject = _circuit(bench)
    if not subject.maker.has_reference:
        raise NotApplicable(NO_REFERENCE)
    return subject


@CASES.add("B1", "a shot with no event gets one answer, of no flip")
def _quiet(bench: BoardBench) -> None:
    bench.require_right([bench.subject.quiet])


@CASES.add("B1", "a shot is answered however many events it has", is_generated=True)
def _flooded(bench: BoardBench) -> None:
    """Floods the decoder with events, and stops early if it slows down, as a search may."""
    bench.answers(bench.subject.busy[0])  # which may include the decoder's set-up
    started = time.monotonic()
    bench.answers(bench.subject.quiet)
    quiet_seconds = time.monotonic() - started
    for vector in bench.subject.flooded:
        started = time.monotonic()
        usual = bench.answers(vector)
        seconds = time.monotonic() - started
        bench.require_right(bench.known_shots(3), " after a shot that was full of events")
        bench.require(vector, bench.answers(vector), ", as it did before", usual)
        is_slowing = seconds > max(_NEAR_TIMEOUT * bench.responder.seconds, 10 * quiet_seconds)
        if is_slowing and vector is not bench.subject.flooded[-1]:
            raise NotApplicable(
                f"takes {seconds:.2g} s for {int(vector.events.sum()):,} events, so shots with "
                "more are not tried; for those, raise --timeout"
            )


@CASES.add("B2", "a time is that of one step, and does not add up over shots", is_generated=True)
def _own_times(bench: BoardBench) -> None:
    shots = (bench.responder.replies(bench.subject.quiet, n) for n in range(_REPEATS))
    totals = [
        sum(sum(reply.round_times.values(), reply.request_time or 0) for reply in replies)
        for replies in shots
    ]
    if all(later > earlier for earlier, later in pairwise(totals)):
        raise Mismatch(f"reports ever longer times for the same shot: {totals[:4]} and so on")


@CASES.add("B4", "a shot's answer does not depend on the shot before it")
def _state(bench: BoardBench) -> None:
    others = iter(bench.subject.busy * 3)

    def after_another(vector: Vector) -> list[int]:
        bench.answers(next(others, vector))
        return bench.answers(vector)

    bench.require_alike(after_another, "after another shot")
    for vector in bench.subject.busy:
        bench.answers(vector)
        bench.require_right([bench.subject.quiet], " after a busy shot")


@CASES.add("B4", "a stream's answer does not depend on the other shots of its batch")
def _batches(bench: BoardBench) -> None:
    if not isinstance(stream := bench.responder, StreamResponder):
        raise OtherKind
    shots = [*bench.subject.single_faults[:40], *bench.subject.busy]
    alone, rows = [bench.answers(vector, n) for n, vector in enumerate(shots)], [*range(len(shots))]
    for calls in ([rows], [rows[1::3], rows[2::3], rows[::3]]):
        for vector, replies, usual in zip(
            shots, stream.in_one_batch(shots, calls), alone, strict=True
        ):
            why = ", as it did alone; keep each shot's state by its entry of `rows`"
            bench.require(vector, bench.flips(vector, replies), why, usual)


@CASES.add(
    "B5", "every single fault is corrected, in any word of any round, with zero words left out"
)
def _single_faults(bench: BoardBench) -> None:
    if not bench.subject.single_faults:
        raise NotApplicable("the circuit has no single fault that is sure to be corrected")
    bench.require_right(bench.subject.single_faults)


@CASES.add("B5", "single faults are corrected whatever the length of each wait", is_generated=True)
def _waits(bench: BoardBench) -> None:
    if not _circuit(bench).maker.waits:
        raise OtherKind
    bench.require_right(_circuit(bench).with_other_waits())


@CASES.add("B7", "it makes few more logical errors than the reference on the same shots")
def _accuracy(bench: BoardBench) -> None:
    _compare(bench, _with_reference(bench).sampled)


@CASES.add("B7", "the same holds in noise that is too strong for the code", is_generated=True)
def _noisy_accuracy(bench: BoardBench) -> None:
    subject = _with_reference(bench)
    shots = subject.noisy(_FOR_THE_REFERENCE * bench.limit.seconds_left())
    is_exact = _compare(bench, shots) >= _EXACT
    if not (is_exact and subject.maker.is_matching) or bench.error_ratio > DEFAULT_ERROR_RATIO:
        return
    # No answer is likely right in yet more noise. But a decoder that is matching must stay so.
    for chance in (0.1, 0.5):
        shots = subject.drawn([chance] * 100 * subject.effort)
        if (share := _agreement([*bench.all_answers(shots)])) < _STILL_MATCHING:
            events = sum(int(vector.events.sum()) for vector in shots) // len(shots)
            raise Mismatch(
                f"answers as matching does, but with about {events:,} events in only {share:.0%} "
                "of shots, so it may drop events; if it is meant to, raise --error-ratio"
            )


@CASES.add(
    "B7", "one fault that matters is mostly corrected among many that do not", is_generated=True
)
def _among_many(bench: BoardBench) -> None:
    """Catches a decoder that drops events once it has many, which gets all of these wrong."""
    for shots in _with_reference(bench).among_harmless_faults():
        wrong = sum(got != vector.truth for vector, got in bench.all_answers(shots))
        if wrong > len(shots) * bench.error_ratio / 4:
            events = sum(int(vector.events.sum()) for vector in shots) // len(shots)
            raise Mismatch(
                f"is wrong in {wrong} of {len(shots)} shots of about {events:,} events, which "
                "the reference gets right; if it is meant to be that inexact, raise --error-ratio"
            )


@CASES.add("B10", "single faults are corrected on each path, which the next shot forgets")
def _other_paths(bench: BoardBench) -> None:
    subject = _circuit(bench)
    if not subject.maker.bare.needs_path:
        raise OtherKind
    for shots in subject.on_other_paths():
        bench.require_right(shots, " on a path other than the usual one")
        bench.require_right(bench.known_shots(8), " after a shot on another path")


def _agreement(answered: list[tuple[Vector, list[int]]]) -> float:
    return sum(got == v.answers for v, got in answered) / len(answered)


def allowed_errors(reference_errors: int, ratio: float) -> float:
    """Returns `ratio` times the reference's logical errors, plus four standard deviations."""
    return ratio * reference_errors + 4 * math.sqrt(ratio * reference_errors + 1)


def _compare(bench: BoardBench, shots: list[Vector]) -> float:
    """Returns the fraction of the shots in which the decoder answers as the reference does."""
    if not shots:
        raise NotApplicable("the circuit has no such shots")
    answered = [*bench.all_answers(shots)]
    theirs = sum(got != vector.truth for vector, got in answered)
    ours = sum(v.answers != v.truth for v in shots)
    if theirs > (most := allowed_errors(ours, bench.error_ratio)):
        raise Mismatch(
            f"may make {most:.0f} logical errors in {len(shots):,} shots, where the reference "
            f"makes {ours}, got {theirs}; if it is meant to be that inexact, raise --error-ratio"
        )
    return _agreement(answered)
