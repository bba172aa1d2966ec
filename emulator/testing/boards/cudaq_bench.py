"""Provides the bench for the conformance cases of NVIDIA's three decoder calls."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from emulator.common.errors import RunError
from emulator.decoding.raw_results import Bits
from emulator.runtime.boards.address import BoardPlan
from emulator.runtime.boards.cudaq_link import CudaqLink
from emulator.testing.boards.subjects import CircuitSubject
from emulator.testing.boards.vectors import Vector
from emulator.testing.conformance.bench import Mismatch, NotApplicable
from emulator.testing.time_limit import TimeLimit
from protocol import cudaq
from protocol.cudaq import CallStatus, DecoderCall

_SETTLE_S = 0.01
_SHOWN_RESULTS = 400


class RawShot(NamedTuple):
    """Holds a shot's raw results, the reference's corrections, and which of those matter."""

    results: Bits
    corrections: int
    mask: int


class CudaqBench:
    """Holds the server under test, on a new socket, with the shots that it is to be given."""

    def __init__(
        self, plan: BoardPlan, subject: CircuitSubject, error_ratio: float, limit: TimeLimit
    ) -> None:
        assert plan.record
        self.record, self.subject, self.error_ratio = plan.record, subject, error_ratio
        self.random, self._limit = np.random.default_rng(subject.seed), limit
        self.observables = subject.maker.plan.observables
        self.remark = ""  # on a case that passes
        self.link = CudaqLink(plan)
        self.decoder = self.link.decoder

    def settle(self) -> None:
        if self.link.hears(_SETTLE_S):
            raise self.link.error("sent a datagram that nobody asked for", "N1")

    def explained(self, error: RunError) -> str:
        return str(error)

    def close(self) -> None:
        self.link.close()

    def raw(self, vectors: Sequence[Vector]) -> list[RawShot]:
        """Returns shots with those events, whose results are random wherever that leaves room."""
        if not vectors:
            return []
        drawn = self.random.integers(0, 2, (len(vectors), self.record.results), np.uint8)
        records = self.record.with_events(drawn, np.array([vector.events for vector in vectors]))
        pairs = zip(records, (vector.requests[0] for vector in vectors), strict=True)
        return [RawShot(results, asking.flips, asking.mask) for results, asking in pairs]

    def quiet(self) -> RawShot:
        """Returns a shot with no event."""
        return self.raw([self.subject.quiet])[0]

    def flipping(self) -> RawShot:
        """Returns a shot with one fault that flips an observable."""
        if not (vectors := [vector for vector in self.subject.single_faults if vector.answers[0]]):
            raise NotApplicable("the circuit has no single fault that flips an observable")
        return self.raw([vectors[self.random.integers(len(vectors))]])[0]

    def known(self) -> RawShot:
        """Returns a shot whose corrections are certain, and not 0 if there is such a shot."""
        try:
            return self.flipping()
        except NotApplicable:
            return self.quiet()

    def get_call(self, reset: int = 1) -> DecoderCall:
        return cudaq.get_corrections(self.decoder, self.observables, reset)

    def enqueue_call(self, bits: Bits, counter: int = 0) -> DecoderCall:
        packed = np.packbits(bits, bitorder="little").tobytes()
        return cudaq.enqueue_syndromes(self.decoder, counter, len(bits), packed)

    def expect(self, call: DecoderCall, status: CallStatus, what: str) -> None:
        """Requires a call's status. `what` completes the sentence "must reply STATUS to"."""
        self._limit.check()
        if (got := self.link.call(call).status) != status:
            raise Mismatch(
                f"must reply {status.name} to {what}, got {cudaq.status_name(got)}\n"
                f"the call: {call.pack()[:80].hex(' ', -4)}"
            )

    def reset(self) -> None:
        self.expect(cudaq.reset_decoder(self.decoder), CallStatus.OK, "reset_decoder")

    def enqueue(self, results: Bits, sizes: Iterable[int] | None = None) -> None:
        """Sends results: by default a whole shot's round by round, and any others all at once."""
        if sizes is None:
            is_whole = len(results) == self.record.results
            sizes = self.record.round_results if is_whole else [len(results)]
        for call in self.link.enqueuings(results, [*sizes]):
            self.expect(call, CallStatus.OK, "a valid enqueue_syndromes")

    def corrections(self, reset: int = 1) -> int:
        reply = self.link.call_until_ready(call := self.get_call(reset))
        if reply.status != CallStatus.OK:
            got = cudaq.status_name(reply.status)
            raise Mismatch(f"must reply OK to get_corrections after a whole shot, got {got}")
        return self.link.corrections(call, reply, self.observables)

    def require(self, shot: RawShot, why: str = "", reset: int = 1) -> None:
        """Requires the corrections of a shot whose results have been sent."""
        if (got := self.corrections(reset) & shot.mask) != shot.corrections:
            shown = "".join(map(str, shot.results[:_SHOWN_RESULTS].tolist()))
            more = "..." if len(shot.results) > _SHOWN_RESULTS else ""
            raise Mismatch(
                f"must give the corrections {shot.corrections:#b}{why}, got {got:#b}\n"
                f"the shot's results: {shown}{more}"
            )

    def start(self, shot: RawShot) -> None:
        """Resets the decoder, and sends a whole shot."""
        self.reset()
        self.enqueue(shot.results)

    def require_unharmed(
        self, misuse: Iterable[tuple[DecoderCall, str]], status: CallStatus
    ) -> None:
        """Requires that status for each call, in mid-shot and after it, and the right answer."""
        for call, what in misuse:
            shot = self.known()
            self.reset()
            *earlier, last = self.link.enqueuings(shot.results, self.record.round_results)
            for part in earlier:
                self.expect(part, CallStatus.OK, "a valid enqueue_syndromes")
            self.expect(call, status, what)
            self.expect(last, CallStatus.OK, f"a valid enqueue_syndromes after {what}")
            self.require(shot, f" after {what}", reset=0)
            self.expect(call, status, what)
            self.require(shot, f" after {what}")
