"""Lists the cases that test a server of NVIDIA's three decoder calls against rules N1 to N9."""

from collections.abc import Iterator

import numpy as np

from emulator.decoding.raw_results import Bits
from emulator.runtime.boards.cudaq_link import MOST_BITS
from emulator.testing.boards.bench import CaseList
from emulator.testing.boards.cudaq_bench import CudaqBench
from emulator.testing.boards.shot_cases import NO_REFERENCE, allowed_errors
from emulator.testing.conformance.bench import Mismatch, NotApplicable
from protocol import cudaq
from protocol.cudaq import CallStatus, DecoderCall

CASES = CaseList[CudaqBench]()
_SLOT_BYTES = 256  # to which NVIDIA's transport pads each datagram by default
_SLOTS = 8  # the calls that its client may have under way by default
_SHOTS = 20  # of a case that tries one thing on several


def _shot_calls(bench: CudaqBench, results: Bits) -> list[DecoderCall]:
    enqueuings = bench.link.enqueuings(results, bench.record.round_results)
    return [cudaq.reset_decoder(bench.decoder), *enqueuings]


@CASES.add("N1", "each call gets one reply, with its request id and its time")
def _echo(bench: CudaqBench) -> None:
    refused = cudaq.reset_decoder(-1)
    for bit in range(64):
        reset, *enqueuings = _shot_calls(bench, bench.quiet().results)
        for call in (reset, bench.get_call(0), *enqueuings, bench.get_call(0), refused):
            bench.link.call(call._replace(request_id=1 << bit % 32, time=1 << bit))


@CASES.add("N1", "bytes after the payload are ignored")
def _padding(bench: CudaqBench) -> None:
    shot = bench.known()
    for is_counted in (False, True):
        for call in _shot_calls(bench, shot.results):
            bench.expect(_padded(call, is_counted), CallStatus.OK, "a call with further bytes")
        call = _padded(bench.get_call(0), is_counted)
        if status := bench.link.call_until_ready(call).status:
            got = cudaq.status_name(status)
            raise Mismatch(f"must reply OK to get_corrections with further bytes, got {got}")
        bench.require(shot, ", though the calls had further bytes")


def _padded(call: DecoderCall, is_counted: bool) -> DecoderCall:
    payload = call.payload.ljust(_SLOT_BYTES - cudaq.HEADER.size, b"\xa5")
    return call._replace(payload=payload, length=None if is_counted else len(call.payload))


@CASES.add("N2", "a shot with no event gets no correction")
def _quiet(bench: CudaqBench) -> None:
    for _ in range(_SHOTS):
        bench.start(shot := bench.quiet())
        bench.require(shot, ", as its detectors are quiet")


@CASES.add("N2", "every single fault is corrected")
def _single_faults(bench: CudaqBench) -> None:
    if not bench.subject.single_faults:
        raise NotApplicable("the circuit has no single fault that is sure to be corrected")
    for shot in bench.raw(bench.subject.single_faults):
        bench.start(shot)
        bench.require(shot, ", as the shot has one fault")


@CASES.add("N2", "the counter changes nothing")
def _counter(bench: CudaqBench) -> None:
    for counter in (0, 1 << 40, -1, (1 << 63) - 1):
        bench.reset()
        shot = bench.known()
        for call in bench.link.enqueuings(shot.results, bench.record.round_results):
            decoder, _, mapping, count = cudaq.ENQUEUE.unpack_from(call.payload)
            packed = call.payload[cudaq.ENQUEUE.size :]
            changed = cudaq.enqueue_syndromes(decoder, counter, count, packed, mapping)
            bench.expect(changed, CallStatus.OK, f"enqueue_syndromes with the counter {counter}")
        bench.require(shot, f" with the counter {counter}")


@CASES.add("N2", "a shot's results may be split anywhere")
def _splits(bench: CudaqBench) -> None:
    count = bench.record.results
    for size in (count, 1, 7, 8, 9, 33, 64, 65):
        for _ in range(3):
            bench.reset()
            shot = bench.known()
            bench.enqueue(shot.results, np.diff([*range(0, count, size), count]).tolist())
            bench.require(shot, f" when each call has {min(size, MOST_BITS)} results")


@CASES.add("N2", "its logical errors are near the reference's", is_generated=True)
def _accuracy(bench: CudaqBench) -> None:
    if not bench.subject.maker.has_reference:
        raise NotApplicable(NO_REFERENCE)
    vectors, errors, theirs = bench.subject.sampled, 0, 0
    for vector, shot in zip(vectors, bench.raw(vectors), strict=True):
        bench.start(shot)
        errors += [bench.corrections() & shot.mask] != vector.truth
        theirs += vector.answers != vector.truth
    if errors > (most := allowed_errors(theirs, bench.error_ratio)):
        raise Mismatch(
            f"may make {most:.0f} logical errors in {len(vectors):,} shots, where the reference "
            f"makes {theirs}, got {errors}; if it is meant to be that inexact, raise --error-ratio"
        )


@CASES.add("N3", "get_corrections before a whole shot gets NOT_READY, and loses nothing")
def _not_ready(bench: CudaqBench) -> None:
    shot, first = bench.known(), bench.record.round_results[0] - 1
    for reset in (0, 1):
        bench.reset()
        bench.expect(bench.get_call(reset), CallStatus.NOT_READY, "get_corrections after a reset")
        bench.enqueue(shot.results[:first])
        bench.expect(bench.get_call(reset), CallStatus.NOT_READY, "get_corrections in mid-round")
        bench.enqueue(shot.results[first:], [1, *bench.record.round_results[1:]])
        bench.require(shot, " after a call of get_corrections that came too early")


@CASES.add("N4", "get_corrections without reset leaves the corrections")
def _kept(bench: CudaqBench) -> None:
    bench.start(shot := bench.flipping())
    bench.require(shot, reset=0)
    bench.expect(bench.get_call(0), CallStatus.OK, "a second get_corrections without reset")
    bench.require(shot, " again, as they were not reset")


@CASES.add("N4", "get_corrections with any reset but 0 clears them")
def _cleared(bench: CudaqBench) -> None:
    for reset in (1, 2, 0xFF):
        bench.start(shot := bench.flipping())
        bench.require(shot, reset=reset)
        reply = bench.link.call(bench.get_call(0))
        if reply.status not in (CallStatus.OK, CallStatus.NOT_READY) or any(reply.result):
            raise Mismatch(
                f"must reply NOT_READY or no correction after a reset of {reset}, got "
                f"{cudaq.status_name(reply.status)} and {reply.result.hex(' ') or 'no result'}"
            )


@CASES.add("N4", "the next shot can follow with no reset_decoder")
def _next_shot(bench: CudaqBench) -> None:
    bench.reset()
    for shot in (bench.flipping(), bench.flipping(), bench.quiet(), bench.flipping()):
        bench.enqueue(shot.results)
        bench.require(shot, " for a shot that follows get_corrections with reset")


@CASES.add("N5", "reset_decoder drops the results that have come")
def _reset_queue(bench: CudaqBench) -> None:
    for count in (1, bench.record.results // 2, bench.record.results - 1):
        bench.reset()
        bench.enqueue(bench.random.integers(0, 2, min(count, bench.record.results - 1), np.uint8))
        bench.start(shot := bench.known())
        bench.require(shot, " after a shot that was broken off")


@CASES.add("N5", "reset_decoder drops the corrections")
def _reset_corrections(bench: CudaqBench) -> None:
    bench.start(shot := bench.flipping())
    bench.require(shot, reset=0)
    bench.reset()
    bench.expect(bench.get_call(0), CallStatus.NOT_READY, "get_corrections after a reset")
    bench.enqueue((shot := bench.quiet()).results)
    bench.require(shot, " after a reset")


@CASES.add("N6", "a call to an unknown decoder gets INVALID_DECODER, and changes nothing")
def _invalid_decoder(bench: CudaqBench) -> None:
    def calls() -> Iterator[tuple[DecoderCall, str]]:
        for number in (-1, bench.decoder - (1 << 63), bench.decoder + (1 << 32), 0x7FFF_FFFF):
            yield cudaq.reset_decoder(number), f"reset_decoder of decoder {number}"
            yield cudaq.enqueue_syndromes(number, 0, 1, b"\1"), f"results for decoder {number}"
            get = cudaq.get_corrections(number, bench.observables, 1)
            yield get, f"get_corrections of decoder {number}"

    bench.require_unharmed(calls(), CallStatus.INVALID_DECODER)


@CASES.add("N7", "a wrong magic or an unknown function gets BAD_REQUEST")
def _bad_header(bench: CudaqBench) -> None:
    reset = cudaq.reset_decoder(bench.decoder)
    calls = [
        (reset._replace(magic=0x5251_5543), "a magic with its bytes reversed"),
        (reset._replace(magic=cudaq.RESPONSE_MAGIC), "a call with a reply's magic"),
        (reset._replace(function=0), "the function 0"),
        (reset._replace(function=cudaq.RESET_DECODER ^ 1 << 31), "an unknown function"),
    ]
    bench.require_unharmed(calls, CallStatus.BAD_REQUEST)


@CASES.add("N7", "a short reset_decoder or get_corrections gets BAD_REQUEST")
def _short(bench: CudaqBench) -> None:
    calls = []
    for call in (cudaq.reset_decoder(bench.decoder), bench.get_call()):
        what = f"{cudaq.FUNCTION_NAMES[call.function]} whose length is"
        calls.append((call._replace(payload=b""), f"{what} 0"))
        calls.append((call._replace(payload=call.payload[:-1]), f"{what} one byte short"))
        calls.append(
            (call._replace(length=len(call.payload) - 1), f"{what} one less, with padding")
        )
    bench.require_unharmed(calls, CallStatus.BAD_REQUEST)


@CASES.add("N7", "get_corrections for another count of observables gets BAD_REQUEST")
def _wrong_count(bench: CudaqBench) -> None:
    right = bench.observables
    for count in {0, -1, right - 1, right + 1, right + (1 << 32), 1 << 62}:
        bench.start(shot := bench.known())
        bench.require(shot, reset=0)
        call = cudaq.get_corrections(bench.decoder, count, 1)
        bench.expect(call, CallStatus.BAD_REQUEST, f"get_corrections for {count} observables")
        bench.require(shot, " after a get_corrections that was refused")


def _bad_enqueuings(decoder: int) -> Iterator[tuple[DecoderCall, str]]:
    whole = cudaq.enqueue_syndromes(decoder, 0, 1, b"\0")
    yield whole._replace(payload=whole.payload[:31]), "enqueue_syndromes of 31 bytes"
    yield cudaq.enqueue_syndromes(decoder, 0, 9, b"\0"), "9 results in one byte"
    yield cudaq.enqueue_syndromes(decoder, 0, 0, b""), "enqueue_syndromes of no results"
    for count in (cudaq.MAX_BITS + 1, (1 << 32) + 1, (1 << 64) - 1):
        yield cudaq.enqueue_syndromes(decoder, 0, count, b"\0"), f"a count of {count} results"
    for mapping in (1, 1 << 32):
        yield cudaq.enqueue_syndromes(decoder, 0, 1, b"\0", mapping), f"the mapping {mapping}"


@CASES.add("N7", "a bad enqueue_syndromes gets BAD_REQUEST")
def _bad_enqueue(bench: CudaqBench) -> None:
    for call, what in _bad_enqueuings(bench.decoder):
        bench.reset()
        bench.expect(call, CallStatus.BAD_REQUEST, what)
    bench.reset()


@CASES.add("N8", "after a bad enqueue_syndromes, get_corrections gets INTERNAL_ERROR until a reset")
def _latch(bench: CudaqBench) -> None:
    for call, what in _bad_enqueuings(bench.decoder):
        bench.reset()
        bench.link.call(call)
        after = f"get_corrections after {what}"
        bench.expect(bench.get_call(), CallStatus.INTERNAL_ERROR, after)
        for valid in _shot_calls(bench, bench.quiet().results)[1:]:
            bench.link.call(valid)
        bench.expect(bench.get_call(), CallStatus.INTERNAL_ERROR, f"{after} and a whole shot")
        bench.start(shot := bench.known())
        bench.require(shot, " once reset_decoder has cleared the failure")


@CASES.add("N9", "calls that do not wait are served in order, with no BUSY or SYNDROMES_DROPPED")
def _back_to_back(bench: CudaqBench) -> None:
    for _ in range(_SHOTS):
        calls = _shot_calls(bench, (shot := bench.known()).results)
        for start in range(0, len(calls), _SLOTS):
            for call in [bench.link.send(call) for call in calls[start : start + _SLOTS]]:
                if status := bench.link.receive(call).status:
                    got = cudaq.status_name(status)
                    raise Mismatch(f"must reply OK to each of {_SLOTS} calls in a row, got {got}")
        if (status := bench.link.call(bench.get_call(0)).status) > CallStatus.NOT_READY:
            raise Mismatch(f"must not reply {cudaq.status_name(status)} to get_corrections")
        bench.require(shot, " for calls that did not wait for their replies")
