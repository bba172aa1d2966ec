"""Tests what a sequencer alone does: its queues, oscillators and waits."""

import struct
from collections.abc import Sequence
from functools import partial

from emulator.testing.checker.history import played
from emulator.testing.conformance.bench import (
    BRANCH,
    DAC,
    END,
    WAIT,
    Bench,
    Mismatch,
    Sent,
    compare,
)
from emulator.testing.conformance.program_cases import READ, cmp, fetch, goto, invalidate
from emulator.testing.conformance.wire_cases import case as any_case
from protocol.isa.instructions import Instruction, Modulator, Op, Play
from protocol.isa.sequence import Sequence as SequenceFile
from protocol.wire.frames import Body
from protocol.wire.message import INPUT, TRIGGER

case = partial(any_case, roles=("sequencer",))
_SYNC, _REACT = Instruction(Op.SYNC), BRANCH + DAC


def pulse(quads: int, address: int = 1, held: int = 1) -> Instruction:
    return Instruction(Op.WAVEFORM, address=address, value=quads - 1, select=held)


def marker(number: int, quads: int, level: int = 1) -> Instruction:
    return Instruction(Op.MARKER, value=quads - 1, select=number, level=level)


def nco(mode: Modulator, value: int = 0, select: int = 1) -> Instruction:
    return Instruction(
        Op.MODULATOR, mode, value=value - (mode == Modulator.MODULATE), select=select
    )


def run(
    bench: Bench, code: Sequence[Instruction], messages: Sequence[Sent] = (), trigger: int = 0
) -> list[Body]:
    bench.load([WAIT, *code, END])
    return [bench.turn([message]) for message in (Sent(trigger, TRIGGER, 0), *messages)]


def _plays(
    rule: str,
    title: str,
    code: list[Instruction],
    wanted: list[tuple[int, ...]],
    messages: Sequence[Sent] = (),
    trigger: int = 0,
) -> None:
    """Adds a case for what is played. A pulse is its time and quads; a marker adds its number."""

    def test(bench: Bench) -> None:
        events = [e for answer in run(bench, code, messages, trigger) for _, e in played(answer)]
        got = [(e.time, e.quads, *([e.marker] if e.marker >= 0 else [])) for e in sorted(events)]
        compare("the times and lengths played", wanted, got)

    case(rule, title)(test)


_plays("S1", "waveforms play back to back", [pulse(3), pulse(1 << 21)], [(0, 3), (60, 1 << 21)])
_plays("S1", "a silent waveform only takes time", [pulse(5, 0), pulse(2)], [(100, 2)])
_plays(
    "S1", "a prefetch plays nothing", [pulse(5)._replace(mode=Play.PREFETCH), pulse(2)], [(0, 2)]
)
_plays("S1", "a late trigger starts it on a clock edge", [pulse(2)], [(120, 2)], trigger=101)
_code = [pulse(9), marker(0, 2, 0), marker(0, 3), marker(3, 4)]
_plays("S2", "each marker has its own queue", _code, [(0, 4, 3), (0, 9), (40, 3, 0)])
_code = [READ, pulse(2)]
_plays("S4", "a load delays by branch and dac", _code, [(1000 + _REACT, 2)], [Sent(1000, INPUT, 0)])
_plays("S4", "it resumes on a clock edge", _code, [(1020 + _REACT, 2)], [Sent(1001, INPUT, 0)])
_code = [pulse(500), READ, pulse(2), marker(1, 1)]
_wanted: list[tuple[int, ...]] = [(0, 500), (1000 + _REACT, 1, 1), (10_000, 2)]
_plays("S4", "what is queued plays on through a load", _code, _wanted, [Sent(1000, INPUT, 0)])
_code = [marker(2, 7), pulse(2), _SYNC, pulse(3)]
_plays("S5", "SYNC waits for the longest queue", _code, [(0, 2), (0, 7, 2), (140, 3)])
_code = [marker(2, 7), pulse(1)._replace(mode=Play.WAIT_SYNC), pulse(3)]
_plays("S5", "a queue's wait for sync lines the queues up", _code, [(0, 7, 2), (140, 3)])
_code = [fetch(12, 6), cmp(4), goto(5), pulse(1), pulse(2)]
_messages = [Sent(500, 13, 0), Sent(1000, 12, 5)]
_plays("S6", "a broadcast writes its own word of RAM", _code, [(1000 + _REACT, 2)], _messages)
_code = [READ, invalidate(12, 1), fetch(12, 1), pulse(2)]
_messages = [Sent(500, 12, 1), Sent(1000, INPUT, 0), Sent(2000, 12, 1)]
_plays("S6", "invalidating forgets an earlier broadcast", _code, [(2000 + _REACT, 2)], _messages)
_messages = [Sent(500, 1024 + 12, 1), Sent(600, INPUT + 12, 1)]
_plays("S6", "a message to any other address is ignored", [fetch(12, 1), pulse(2)], [], _messages)


@case("S1", "a waveform's samples come as I, Q pairs, and a held one as one pair")
def _samples(bench: Bench) -> None:
    (answer,) = run(bench, [pulse(2, 1, 0), pulse(6, 2)])
    whole = b"".join(struct.pack("<hh", n, -n) for n in range(1, 9))
    compare("the shapes", [whole, whole[16:20]], [e.shape for _, e in sorted(played(answer))])


def _carrier(title: str, code: list[Instruction], wanted: list[tuple[int, int]]) -> None:
    def test(bench: Bench) -> None:
        pulses = sorted(event for _, event in played(run(bench, code)[0]))
        compare("the frequencies and phases", wanted, [(p.frequency, p.phase) for p in pulses])

    case("S3", title)(test)


_F, _P, _U, _M = Modulator.SET_FREQUENCY, Modulator.SET_PHASE, Modulator.UPDATE_FRAME, Modulator(0)
_code = [nco(_F, 77), nco(_M, 2), pulse(2), pulse(2), nco(_M, 2), pulse(2)]
_carrier("MODULATE covers waveforms before or after it", _code, [(77, 0), (77, 0), (0, 0)])
_code = [nco(_F, 5, 2), nco(_F, 9, 12), nco(_M, 2, 2), pulse(2), nco(_M, 2, 8), pulse(2)]
_carrier("there are four oscillators", _code, [(5, 0), (9, 0)])
_code = [nco(_P, 10), nco(_U, (1 << 28) - 1), nco(_U, 4), nco(_M, 2), pulse(2)]
_code += [nco(Modulator.RESET_PHASE), nco(_M, 2), pulse(2)]
_carrier("offset and frame add up, wrap, and are reset", _code, [(0, 13), (0, 0)])


@case("T7", "it plays nothing before the clock that it promised")
def _promise(bench: Bench) -> None:
    first, second = run(bench, [pulse(100), READ, pulse(2)], [Sent(10, INPUT, 0)])
    starts = [event.time for _, event in played(second)]
    if len(starts) != 1:
        raise Mismatch(f"it must play one pulse after the load, got {len(starts)}")
    compare("its promise, or the pulse if earlier,", first["clock"], min(first["clock"], *starts))


def _expect_silent_wait(bench: Bench, answer: Body) -> None:
    bench.expect_keys(answer | {"played": [*played(answer)]}, {"waiting": True, "played": []})


@case("C1", "without its trigger a sequencer waits")
def _no_trigger(bench: Bench) -> None:
    bench.load([WAIT, pulse(2), END])
    _expect_silent_wait(bench, bench.turn())
    compare("the stalls", ["trigger"], [s.get("kind") for s in bench.finish().get("stalls", [])])


@case("S7", "ahead of the link after a SYNC, it asks to be woken")
def _wake(bench: Bench) -> None:
    (answer,) = run(bench, [pulse(100, 0), _SYNC, invalidate(12, 1), fetch(12, 1), pulse(2)])
    bench.expect_keys(answer, {"wake": 2000, "waiting": True})
    answer = bench.turn([Sent(1000, 12, 1)], clock=2000)
    _expect_silent_wait(bench, answer)
    answer = bench.turn([Sent(3000, 12, 1)], clock=2000)
    compare("the times played", [3000 + _REACT], [event.time for _, event in played(answer)])


@case("S8", "queues that each wait for the trigger share one")
def _queue_waits(bench: Bench) -> None:
    waits = [
        instruction._replace(mode=Play.WAIT_TRIGGER) for instruction in (pulse(1), marker(0, 1, 0))
    ]
    bench.load([*waits, pulse(2), *waits, pulse(3), END])
    for segment, quads in enumerate((2, 3)):
        bench.place["segment"] = segment
        answer = bench.turn([Sent(0, TRIGGER, segment)])
        compare("what is played", [(0, quads)], [(e.time, e.quads) for _, e in played(answer)])


def _loading_word(bench: Bench, word: int, sizes: tuple[int, int] = (8, 8)) -> None:
    """Loads `word` as the second of three instructions. `sizes` are the channels' sample counts."""
    words = struct.pack("<3Q", WAIT.pack(), word, END.pack())
    bench.greet()
    bench.send(
        bench.loading(program=SequenceFile(words, tuple(bytes(2 * n) for n in sizes)).pack())
    )


def _refuses_word(word: int, sizes: tuple[int, int], bench: Bench) -> None:
    _loading_word(bench, word, sizes)
    bench.expect_refusal()


def _accepts_word(word: int, bench: Bench) -> None:
    _loading_word(bench, word)
    bench.answer("ready")


_IGNORED_BIT = 1 << 48
for _what, (_word, _sizes) in {
    "MODULATOR operation 6 with an ignored bit set": (
        nco(Modulator.SET_PHASE).pack() ^ 3 << 45 | _IGNORED_BIT,
        (8, 8),
    ),
    "a waveform out of range with an ignored bit set": (pulse(1, 2).pack() | _IGNORED_BIT, (8, 8)),
    "a waveform past the end of channel I alone": (pulse(1).pack(), (4, 8)),
    "a waveform past the end of channel Q alone": (pulse(1).pack(), (8, 4)),
}.items():
    case("L4", f"{_what} is refused")(partial(_refuses_word, _word, _sizes))
for _mode in (Play.WAIT_TRIGGER, Play.WAIT_SYNC, Play.PREFETCH):
    _title = f"a WAVEFORM for {_mode.name.lower().replace('_', ' ')} may have any address"
    case("L4", _title)(partial(_accepts_word, Instruction(Op.WAVEFORM, _mode, 1 << 20).pack()))


@case("C1", "of two triggers in one turn, the first is taken")
def _first_trigger(bench: Bench) -> None:
    bench.load([WAIT, pulse(1), END])
    answer = bench.turn([Sent(100, TRIGGER, 0), Sent(900, TRIGGER, 0)])
    compare("the pulse's start", [100], [event.time for _, event in played(answer)])
