"""Provides the bench for the conformance cases of a board or a stream, and runs them."""

from collections.abc import Callable, Iterable, Iterator
from itertools import groupby
from random import Random
from typing import Generic, NamedTuple, Protocol, TypeVar

from emulator.common.errors import RunError
from emulator.runtime.boards.simulation import Feeding
from emulator.runtime.peers.channel import PeerError, SilentError, UnreachableError
from emulator.testing.boards.responders import BoardResponder, Responder, StreamResponder
from emulator.testing.boards.subjects import Subject
from emulator.testing.boards.vectors import ReferenceFailedError, Vector
from emulator.testing.conformance.bench import Mismatch, NotApplicable, with_timeout_option
from emulator.testing.junit import CaseOutcome
from emulator.testing.time_limit import NOT_TRIED, TimeLimit
from protocol.bare import Reply, show_messages
from protocol.wire.clock import TICKS_PER_NS

_MAX_SILENT = 2  # cases in a row; the rest are not tried
_ABSURD_NS = 1_000_000_000


class OtherKind(Exception):  # noqa: N818
    """A case is for another kind of decoder or link, and so gets no outcome."""


class CaseBench(Protocol):
    """Defines what a suite needs of the bench on which a case has run."""

    remark: str  # on a case that passes

    def settle(self) -> None:
        """Raises RunError if anything comes that nobody has asked for."""

    def explained(self, error: RunError) -> str:
        """Returns an error's text, with any reason that only the bench knows."""

    def close(self) -> None:
        """Hangs up."""


B = TypeVar("B", bound=CaseBench)


class BoardBench:
    """Holds the decoder under test, newly connected, with the shots that it is to be given."""

    def __init__(
        self,
        connect: Callable[[], Responder],
        subject: Subject,
        error_ratio: float,
        limit: TimeLimit,
    ) -> None:
        self._connect, self.subject, self.error_ratio = connect, subject, error_ratio
        self.random, self.limit = Random(subject.seed), limit
        self.remark = ""  # on a case that passes
        self.responder = connect()

    @property
    def board(self) -> BoardResponder:
        if not isinstance(self.responder, BoardResponder):
            raise OtherKind
        return self.responder

    def settle(self) -> None:
        if isinstance(self.responder, BoardResponder):
            self.responder.link.settle()

    def explained(self, error: RunError) -> str:
        return self.responder.explained(error)

    def close(self) -> None:
        self.responder.close()

    def reconnect(self, feeding: Feeding | None = None) -> None:
        self.responder.close()
        if feeding and (simulation := self.board.board.simulation):
            simulation.feeding = feeding
        self.responder = self._connect()

    def flips(self, vector: Vector, replies: Iterable[Reply]) -> list[int]:
        """Returns the bits of the replies that mean something, once their times are checked."""
        flips = []
        for reply, asking in zip(replies, vector.requests, strict=False):
            ticks = (
                max([reply.request_time or 0, *reply.round_times.values()])
                * self.responder.unit_ticks
            )
            if ticks >= _ABSURD_NS * TICKS_PER_NS:
                raise Mismatch(
                    f"reports {ticks / TICKS_PER_NS:,.0f} ns for one step; a time is its own work, "
                    "in ns and unsigned, and never a reading of a clock",
                    "B2",
                )
            flips.append((reply.flips or 0) & asking.mask)
        return flips

    def answers(
        self, vector: Vector, number: int = 0, times: Callable[[int], int] | None = None
    ) -> list[int]:
        return self.flips(vector, self.responder.replies(vector, number, times))

    def all_answers(self, vectors: Iterable[Vector]) -> Iterator[tuple[Vector, list[int]]]:
        """Yields each shot with its answers. A stream gets shots of one path as a batch."""
        for _, alike in groupby(vectors, lambda vector: (vector.passes, vector.ones)):
            shots = [*alike]
            if isinstance(stream := self.responder, StreamResponder):
                replies = stream.in_one_batch(shots, [[*range(len(shots))]])
                yield from zip(shots, map(self.flips, shots, replies), strict=True)
            else:
                yield from ((vector, self.answers(vector, n)) for n, vector in enumerate(shots))

    def require(
        self, vector: Vector, got: list[int], why: str = "", wanted: list[int] | None = None
    ) -> None:
        """Requires the `wanted` answers, which by default are the reference's."""
        wanted = vector.answers if wanted is None else wanted
        if got != wanted:
            sent = show_messages(b"".join(raw for raw, _ in vector.messages()), 24)
            waits = (
                f", whose waits and blocks take {[*vector.passes]} passes" if vector.passes else ""
            )
            raise Mismatch(f"must answer {wanted}{why}, got {got}\nthe shot{waits}: {sent}")

    def require_right(self, vectors: Iterable[Vector], why: str = "") -> None:
        for vector, got in self.all_answers(vectors):
            self.require(vector, got, why)

    def require_alike(self, ask_again: Callable[[Vector], list[int]], why: str) -> None:
        for vector in [*self.subject.single_faults[:40], *self.subject.busy]:
            usual = self.answers(vector)
            self.require(vector, ask_again(vector), f", as it did before {why}", usual)

    def known_shots(self, count: int) -> list[Vector]:
        """Returns shots whose answers are certain: one with no fault, and then single faults."""
        single = self.subject.single_faults or [self.subject.quiet]
        flipping = [v for v in single if any(v.answers)] or single
        return [
            self.subject.quiet,
            *(self.random.choice((flipping, single)[n % 2]) for n in range(count - 1)),
        ]


class BoardCase(NamedTuple, Generic[B]):
    """Describes one test of one rule. A generated case is left out at `--effort 0`."""

    rule: str
    title: str
    test: Callable[[B], None]
    is_generated: bool

    @property
    def name(self) -> str:
        return f"{self.rule} {self.title}"


class CaseList(list[BoardCase[B]]):
    """Collects a module's cases, in the order of the file."""

    def add(
        self, rule: str, title: str, is_generated: bool = False
    ) -> Callable[[Callable[[B], None]], None]:
        return lambda test: self.append(BoardCase(rule, title, test, is_generated))


class BoardSuite(Generic[B]):
    """Runs cases against one board or stream, each on a connection of its own."""

    def __init__(self, new_bench: Callable[[], B], limit: TimeLimit) -> None:
        self._new_bench, self._limit = new_bench, limit
        self._silent = 0  # cases in a row

    def wait_for_peer(self) -> None:
        """Does not wait, since a board that is absent fails its first cases."""

    def run(self, case: BoardCase[B]) -> CaseOutcome | None:
        """Returns None for a case that is for another kind of decoder, link or circuit."""
        if self._silent >= _MAX_SILENT or self._limit.is_cut_short:
            return CaseOutcome(case.name, "skipped", case.rule, NOT_TRIED)
        outcome = CaseOutcome(case.name, check=case.rule)
        try:
            with self._limit.timing(outcome):
                self._limit.check()
                self._attempt(case, outcome)
        except OtherKind:
            return None
        return outcome

    def _attempt(self, case: BoardCase[B], outcome: CaseOutcome) -> None:
        bench = None
        try:
            bench = self._new_bench()
            case.test(bench)
            bench.settle()
            outcome.text, self._silent = bench.remark, 0
        except (NotApplicable, ReferenceFailedError) as reason:
            outcome.status, outcome.text = "skipped", str(reason)
        except Mismatch as error:
            outcome.status, outcome.text = "failed", str(error)
            outcome.check = error.rule or case.rule
        except RunError as error:
            self._limit.check()  # the suite's end may have shortened the wait for an answer
            outcome.status = "failed"
            outcome.text = bench.explained(error) if bench else str(error)
            outcome.check = (error.rule if isinstance(error, PeerError) else "") or case.rule
            is_explained = outcome.text != str(error)  # by a simulator that has given up
            self._silent += is_explained or isinstance(error, SilentError | UnreachableError)
            outcome.text = with_timeout_option(outcome.text)
        finally:
            if bench:
                bench.close()
