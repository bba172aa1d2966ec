"""Tests how a board follows the bare link, in each state that a shot can be in."""

import time
from collections.abc import Callable, Iterator
from itertools import accumulate, pairwise

from emulator.common.text import counted
from emulator.runtime.boards.simulation import Feeding
from emulator.testing.boards.bench import BoardBench, CaseList, OtherKind
from emulator.testing.boards.vectors import Vector
from protocol.bare import MESSAGE_BYTES, answer_address, is_numbered, unpack_messages
from protocol.wire.message import EVENTS, REQUEST, ROUND, SHOT, SPENT, kind_of

CASES = CaseList[BoardBench]()
_QUIET_S = 0.1  # for which a board that owes nothing is watched
# A serial line gets only the first two, as silence is all that ends a client there.
_PAUSES_S = (0.06, 0.3, 2.1)
_LONG_SESSION = 70_000, 3  # shots, and the seconds that they may take for each unit of effort


def whole(vector: Vector, number: int = 0) -> bytes:
    return b"".join(raw for raw, _ in vector.messages(number))


def _states(vector: Vector) -> list[int]:
    """Returns a place to cut the shot for each state of the link, as a count of bytes.

    A state is the count of requests so far, whether a round has come since the last, and the kinds
    of the messages before and after. Each has its first place and its last.
    """
    kinds = [kind_of(address) for address, _ in unpack_messages(whole(vector))]
    places, requests, has_round = dict[tuple[int, bool, int, int], list[int]](), 0, False
    for place, (last, following) in enumerate(pairwise(kinds), 1):
        requests, has_round = (
            requests + (last == REQUEST),
            last == ROUND or (has_round and last != REQUEST),
        )
        places.setdefault((requests, has_round, last, following), []).append(MESSAGE_BYTES * place)
    return sorted(
        {place for place_list in places.values() for place in (place_list[0], place_list[-1])}
    )


def begin(bench: BoardBench, vector: Vector, size: int, number: int = 1) -> range:
    """Sends so many bytes of a shot, and takes its answers. Returns the rounds that are open."""
    link, left = bench.board.link, size
    for raw, asking in vector.messages(number):
        if left < len(raw):
            link.send(raw[:left])
            closed = sum(kind_of(address) == ROUND for address, _ in unpack_messages(raw[:left]))
            return asking.rounds[:closed]
        link.ask(raw, asking.rounds)
        left -= len(raw)
    return range(0)


def play(
    bench: BoardBench,
    vector: Vector,
    why: str,
    send: Callable[[bytes], None],
    broken_off: range = range(0),
    number: int = 0,
) -> None:
    """Requires the right answers to a shot whose requests go through `send`."""
    replies = []
    for raw, asking in vector.messages(number):
        send(raw)
        address = answer_address(asking.observable)
        replies.append(bench.board.link.answer(asking.rounds, broken_off, address))
        broken_off = range(0)
    bench.require(vector, bench.flips(vector, replies), why)


def _request_ends(vector: Vector) -> list[int]:
    """Returns the count of the shot's bytes up to and with each request."""
    return [*accumulate(len(raw) for raw, _ in vector.messages())]


def _cuts(bench: BoardBench, shots: int) -> Iterator[tuple[Vector, int]]:
    """Yields busy shots, each with places to cut it. Over all, every state comes."""
    for vector in [*bench.subject.busy[:shots], *bench.subject.flooded[-1:]]:
        yield from ((vector, size) for size in _states(vector))


@CASES.add("B1", "nothing comes after an answer")
def _silence(bench: BoardBench) -> None:
    link = bench.board.link
    bench.answers(bench.subject.quiet)
    link.settle(_QUIET_S)


@CASES.add("B2", "times come before the answer, once, and for rounds that were sent")
def _times(bench: BoardBench) -> None:
    link = bench.board.link
    for vector in bench.subject.busy:
        bench.answers(vector)
    link.settle(_QUIET_S)


@CASES.add("B3", "messages may arrive in pieces")
def _pieces(bench: BoardBench) -> None:
    """Sends messages in pieces, with pauses so that TCP cannot rejoin them. UDP's stay whole."""
    link, is_udp = bench.board.link, bench.board.board.plan.board.is_udp
    sizes = (MESSAGE_BYTES, 3 * MESSAGE_BYTES) if is_udp else (1, 3, 4, 7, 9, 13)
    for size, vector in zip(sizes * 3, bench.subject.single_faults, strict=False):

        def send(raw: bytes, size: int = size) -> None:
            starts = range(0, len(raw), size)
            for count, start in enumerate(starts):
                link.send(raw[start : start + size])
                time.sleep(0.001 * (min(count, len(starts) - count) < 24))

        play(bench, vector, f" in pieces of {size} bytes", send)


@CASES.add("B3", "a client may pause anywhere, even inside a message", is_generated=True)
def _pauses(bench: BoardBench) -> None:
    link, board = bench.board.link, bench.board.board
    if board.simulation:
        raise OtherKind
    pauses = _PAUSES_S[: 2 if board.plan.board.address.serial else 3]
    for seconds, vector in zip(pauses, bench.subject.single_faults, strict=False):
        left = [seconds]

        def send(raw: bytes, left: list[float] = left) -> None:
            """Sends with one pause, inside the message after the shot's last events."""
            words = [n for n, (a, _) in enumerate(unpack_messages(raw)) if kind_of(a) == EVENTS]
            cut = MESSAGE_BYTES * (max(words, default=0) + 1) + 5 * (not board.plan.board.is_udp)
            link.send(raw[:cut])
            time.sleep(left.pop() if left and words else 0)
            link.send(raw[cut:])

        play(bench, vector, f" after a pause of {seconds} s", send)


@CASES.add("B3", "messages may come ahead of the answers that are owed", is_generated=True)
def _ahead(bench: BoardBench) -> None:
    link = bench.board.link
    for count in (2, 2, 3, 5, 8) * 4:
        shots = bench.random.sample(bench.known_shots(count), count)
        link.send(b"".join(whole(vector, number) for number, vector in enumerate(shots)))
        for vector in shots:
            play(bench, vector, " when later messages were sent ahead", lambda _: None)


@CASES.add("B4", "a shot may be broken off in any state, and leaves nothing behind")
def _broken_off(bench: BoardBench) -> None:
    link = bench.board.link
    for vector, size in _cuts(bench, 3):
        for known in bench.known_shots(2):
            why = f" after a shot that was broken off {size // MESSAGE_BYTES} messages in"
            play(bench, known, why, link.send, begin(bench, vector, size))
    for vector in bench.subject.busy[:2]:  # what a board has not said by then, it must forget
        ends = _request_ends(vector)
        for end in sorted({*ends[:2], ends[-1]}):
            begin(bench, vector, end - MESSAGE_BYTES)
            link.forget(3 * _QUIET_S)
            bench.require_right(bench.known_shots(2), " after a shot that was broken off")


@CASES.add("B4", "a shot that is broken off between two requests leaves nothing behind")
def _between_requests(bench: BoardBench) -> None:
    """Catches a leftover answer of a broken-off shot, which may show in only one later request."""
    link, subject = bench.board.link, bench.subject
    if (count := len(subject.quiet.requests)) == 1:
        raise OtherKind
    flipping = [[v for v in subject.single_faults if v.answers[n]] for n in range(count)]
    for number in range(count - 1):
        sensitive = [bench.random.choice(shots) for shots in flipping if shots]
        following = [subject.quiet, *sensitive, *bench.random.choices(subject.busy, k=3)]
        usual = [bench.answers(vector) for vector in following]
        why = f", as it did before a shot was broken off after {counted(number + 1, 'request')}"
        for broken in (subject.quiet, *flipping[number][:2], bench.random.choice(subject.busy)):
            start, end = _request_ends(broken)[number : number + 2]
            later = range(start + MESSAGE_BYTES, end, MESSAGE_BYTES) or [start]
            for size in sorted({start, bench.random.choice(later), later[-1]}):
                for vector, wanted in zip(following, usual, strict=True):
                    open_rounds = begin(bench, broken, size)
                    play(bench, vector.with_answers(wanted), why, link.send, open_rounds)


@CASES.add("B4", "a client may hang up at any byte, and the next starts afresh", is_generated=True)
def _reconnections(bench: BoardBench) -> None:
    board = bench.board.board
    if board.simulation or board.plan.board.is_udp or board.plan.board.address.serial:
        raise OtherKind
    cuts = [*_cuts(bench, 1)]
    for part in (0, *range(1, MESSAGE_BYTES), 0):
        vector, size = bench.random.choice(cuts)
        begin(bench, vector, size + part)
        bench.reconnect()
        bench.require_right(
            bench.known_shots(2), f" after a client hung up {part} bytes into a message"
        )
    bench.board.link.send(whole(bench.subject.quiet) * 3)
    bench.reconnect()
    bench.require_right(bench.known_shots(2), " after a client left without its answers")


@CASES.add("B4", "its thousandth shot is answered like its first", is_generated=True)
def _long_session(bench: BoardBench) -> None:
    link, (most, seconds) = bench.board.link, _LONG_SESSION
    deadline, shots = time.monotonic() + seconds * bench.subject.effort, bench.known_shots(16)
    requests = [[*vector.messages()] for vector in shots]
    for number in range(most):
        vector, messages_of_shot = shots[number % len(shots)], requests[number % len(shots)]
        got = bench.flips(
            vector, [link.ask(raw, asking.rounds) for raw, asking in messages_of_shot]
        )
        if got != vector.answers or time.monotonic() > deadline:
            return bench.require(vector, got, f" as shot {number:,} of one connection")


@CASES.add("B6", "times wrap round at 2^32, and shot numbers take all 32 bits")
def _wrapping(bench: BoardBench) -> None:
    top = 1 << 32
    for number, start in ((top - 1, top - 1500), (top // 2, top // 2 - 500), (0, 0)):
        _require_timeless(bench, number, lambda n, start=start: start + 1000 * n)  # type: ignore[misc]


@CASES.add("B6", "times may stand still, leap, go back, or look like addresses", is_generated=True)
def _absurd_times(bench: BoardBench) -> None:
    like_addresses = SHOT, REQUEST, EVENTS, ROUND, SPENT, 0xFFFF_FFFF
    leaps = [*accumulate(bench.random.choice([0, 1, 1 << 20, 1 << 31]) for _ in range(64))]
    _require_timeless(bench, 1, lambda _: 0)
    _require_timeless(bench, SHOT, lambda n: like_addresses[n % len(like_addresses)])
    _require_timeless(bench, REQUEST, lambda n: leaps[n % len(leaps)])
    _require_timeless(bench, 1 << 16, lambda n: -1 - 1000 * n)


def _require_timeless(bench: BoardBench, number: int, times: Callable[[int], int]) -> None:
    board, first = bench.board, [times(n) % (1 << 32) for n in range(3)]
    why = f"as shot {number}, with rounds at {first} ns and so on"
    bench.require_alike(lambda v: bench.flips(v, board.replies(v, number, times)), why)


@CASES.add("B9", "a request that comes by its number is answered at that number's address")
def _numbered_requests(bench: BoardBench) -> None:
    if not is_numbered(bench.subject.quiet.requests[0].observable):
        raise OtherKind
    play(bench, bench.subject.quiet, "", bench.board.link.send)


@CASES.add(
    "B8", "a module keeps to AXI4-Stream through idle cycles and back-pressure", is_generated=True
)
def _rough(bench: BoardBench) -> None:
    if not bench.board.board.simulation:
        raise OtherKind
    shots = [*bench.known_shots(40), *bench.subject.busy[:20]]
    usual = [bench.answers(vector) for vector in shots]
    try:
        bench.reconnect(Feeding.ROUGHLY)
        for vector, wanted in zip(shots, usual, strict=True):
            bench.require(vector, bench.answers(vector), ", as it did with no idle cycle", wanted)
        for shots in (bench.known_shots(3) for _ in range(8)):
            bench.board.link.send(b"".join(map(whole, shots)))
            for vector in shots:
                play(bench, vector, " with idle cycles and back-pressure", lambda _: None)
    finally:
        bench.board.board.simulation.feeding = Feeding.BACK_TO_BACK
