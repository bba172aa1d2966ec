"""Lists the cases that find a board whose numbers of shots or of rounds have too few bits."""

from emulator.testing.boards.bench import BoardBench, CaseList, OtherKind
from emulator.testing.boards.link_cases import begin, play, whole
from emulator.testing.boards.long_waits import LongWait
from emulator.testing.boards.subjects import CircuitSubject
from emulator.testing.conformance.bench import Mismatch
from protocol.bare import MESSAGE_BYTES, pack_messages, unpack_messages
from protocol.wire.message import EVENTS, SHOT, kind_of

CASES = CaseList[BoardBench]()
_COUNTER_RANGE = 1 << 16  # of the widest counter that is made to wrap, for each unit of effort
_MOST_ROUNDS = 1 << 23  # which leaves room in the 24 bits of a round's number
_MOST_DETECTORS = 1 << 21  # of a shot that is to be decoded, for each unit of effort
_ALWAYS_ANSWERED, _STRIDE = 260, 128  # shots; so many empty ones fit one datagram


def _power_of_two(most: int) -> int:
    return 1 << (most.bit_length() - 1)


@CASES.add("B6", "shots whose numbers are equal, or differ in any one bit, are told apart")
def _similar_numbers(bench: BoardBench) -> None:
    link = bench.board.link
    for difference in (0, *(1 << bit for bit in range(32))):
        quiet, faulty = bench.known_shots(2)
        number = bench.random.choice([0, bench.random.getrandbits(32)])
        other = number ^ difference
        kinds = [kind_of(address) for address, _ in unpack_messages(whole(faulty))]
        in_a_round = kinds.index(EVENTS) + 1 if EVENTS in kinds else 1
        for sent in (len(kinds), len(kinds) - 1, in_a_round):
            for vector in (quiet, faulty):
                open_rounds = begin(bench, faulty, MESSAGE_BYTES * sent, number)
                how = "broken off" if sent < len(kinds) else "answered"
                why = f" as shot {other:#x}, after shot {number:#x} was {how}"
                play(bench, vector, why, link.send, open_rounds, other)


@CASES.add("B4", "a shot leaves nothing behind for any of the next 65,536", is_generated=True)
def _wrapping_shots(bench: BoardBench) -> None:
    """Catches a board that tags its memory with a count of shots, and never clears it.

    Most of the shots are broken off at once, which costs one message each.
    """
    link, (quiet, faulty) = bench.board.link, bench.known_shots(2)
    last = _power_of_two(_COUNTER_RANGE * bench.subject.effort)
    play(bench, faulty, "", link.send)
    empty = list[tuple[int, int]]()
    for number in range(1, last + 2):
        if number > _ALWAYS_ANSWERED and 1 < number % _STRIDE < _STRIDE - 1:
            empty.append((SHOT, number))
            continue
        link.send(pack_messages(empty))
        empty = []
        why = f" as shot {number:,}, when only shot 0 had events"
        play(bench, quiet, why, link.send, number=number)
    for number, vector in enumerate(bench.known_shots(8), last + 2):
        play(bench, vector, f" as shot {number:,} of one connection", link.send, number=number)


@CASES.add("B5", "round numbers do not wrap in a very long wait", is_generated=True)
def _wrapping_rounds(bench: BoardBench) -> None:
    board, subject = bench.board, bench.subject
    if not (isinstance(subject, CircuitSubject) and subject.maker.waits):
        raise OtherKind
    wait = LongWait(subject)
    longest = _power_of_two(min(_COUNTER_RANGE * subject.effort, _MOST_ROUNDS))
    affordable = _MOST_DETECTORS * subject.effort * wait.pass_rounds // max(wait.pass_detectors, 1)
    rounds = min(longest, _power_of_two(max(affordable, 64)))
    extra, why = wait.passes_for(rounds), f" with round numbers past {rounds:,}"
    bench.require_right(wait.single_faults(extra), why)
    # An inexact decoder may miss a cluster of faults, but hardly all that it has just corrected.
    shots = wait.clusters(extra, lambda shot: bench.answers(shot) == shot.answers)
    if len(shots) > 1 and all(bench.answers(shot) != shot.answers for shot in shots):
        raise Mismatch(
            f"corrects two clusters of faults that are a few rounds apart, and never when they are "
            f"{extra * wait.pass_rounds:,} rounds apart; a round's number has 24 bits"
        )
    if rounds < longest:  # a shot that is broken off costs no decoding, and its times still show
        bench.remark = f"{rounds:,} rounds were decoded, as the code is wide; --effort adds more"
        quiet = wait.quiet(wait.passes_for(longest))
        requests = [raw for raw, _ in quiet.messages()]
        place = max(range(len(requests)), key=lambda n: len(requests[n]))
        board.allow_for(quiet)
        open_rounds = begin(bench, quiet, sum(map(len, requests[: place + 1])) - MESSAGE_BYTES)
        play(bench, subject.quiet, f" after {longest:,} rounds", board.link.send, open_rounds)
