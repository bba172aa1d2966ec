"""The rules of the wire specification that a capture alone can show to be broken."""

from collections.abc import Iterator
from itertools import zip_longest

from emulator.testing.checker.history import (
    INPUT,
    SIGNAL,
    TRIGGER,
    Frame,
    History,
    Instrument,
    Message,
    Shot,
    Violation,
    members,
    played,
    times,
)
from emulator.testing.checker.machine import Code
from emulator.testing.checker.processor import Processor
from emulator.testing.checker.sequencer import Sequencer

_ECHOED = ("run", "first", "count", "turn", "segment")


def check_rules(history: History) -> Iterator[Violation]:
    """At most one violation for each instrument and shot, as the first causes the others."""
    for instrument in history.instruments.values():
        yield from _turns(instrument)
        role = instrument.role
        code = None if role == "receiver" else Code(instrument.settings)
        for number, shot in instrument.shots.items():
            if code is None:
                found = _receiver(instrument, shot)
            else:
                found = _processor(code, shot) if role == "processor" else _sequencer(code, shot)
            if violation := next(found, None):
                yield violation._replace(text=f"{instrument.name}, shot {number}: {violation.text}")


def _turns(instrument: Instrument) -> Iterator[Violation]:
    sources = len(instrument.settings.get("sources", [None]))
    before: Frame = {}
    for asked, answer in instrument.exchanges:
        where = f"{instrument.name}, turn {answer['turn']} of the batch from {answer['first']}"
        if len(asked) != sources:
            yield Violation("T2", f"{where}: answers {len(asked)} turns, and has {sources} sources")
            continue
        for key in _ECHOED:
            if answer[key] != asked[0][key]:
                yield Violation("T1", f"{where}: {key} must be {asked[0][key]}, got {answer[key]}")
        if members(answer, answer["live"]) != members(asked[0], asked[0]["live"]):
            yield Violation("T1", f"{where}: live must be as it was received")
        clocks = times(answer["clock"], answer["count"])
        if instrument.role != "sequencer":
            given = zip(*(times(each["clock"], each["count"]) for each in asked), strict=True)
            if any(own > min(theirs) for own, theirs in zip(clocks, given, strict=False)):
                yield Violation("T3", f"{where}: clock promises more than was promised to it")
        elif all(before.get(key) == answer[key] for key in ("first", "segment")):
            promised = times(before["clock"], before["count"])
            for shot, event in played(answer):
                if event.marker < 0 and event.time < promised[shot - answer["first"]]:
                    yield Violation("T7", f"{where}: shot {shot} plays {event}, before its promise")
        before = answer


def _receiver(instrument: Instrument, shot: Shot) -> Iterator[Violation]:
    signals = [each for each in shot.heard if each.address == SIGNAL]
    for signal, said in zip_longest(signals, shot.said):
        if signal is None or said is None:
            yield Violation("X3", f"must send {len(signals)} words, got {len(shot.said)}")
            return
        word = 0
        for channel, line in enumerate(instrument.settings["inputs"]):
            if signal.data >> 8 + channel & 1:
                word |= (0x100 | signal.data >> channel & 1) << line - 1
        time = signal.time + instrument.settings["latency"]
        wanted = signal._replace(address=INPUT, data=word, time=time)
        if (said.address, said.data) != (INPUT, word):
            yield Violation("X1", f"must send {wanted}, got {said}")
        if (said.time, said.origin) != (time, signal.origin):
            yield Violation("X2", f"must send {wanted} with the signal's origin, got {said}")


def _processor(code: Code, shot: Shot) -> Iterator[Violation]:
    triggers = [(each.segment, each.time) for each in shot.said if each.address == TRIGGER]
    if triggers != [(segment, 0) for segment in range(shot.segments)]:
        yield Violation("P1", f"must send one trigger in each segment, at 0, got {triggers}")
    model = Processor(code, shot)
    stall = model.run()
    said = [each for each in shot.said if each.address != TRIGGER]
    for expected, got in zip_longest(model.expected, said):
        if expected is None:
            yield Violation("P10", f"must send nothing more, got {got}")
            return
        rule, segment, time, address, data = expected
        wanted = Message(0, segment, "", 0, time, address, data, 0)
        if got is None or (got.segment, got.address, got.data) != (segment, address, data):
            yield Violation(
                rule, f"must send {wanted} in segment {segment}, got {got or 'nothing'}"
            )
        elif got.time != time:
            yield Violation("P9", f"must send {wanted}, got {got}")
    yield from _stall(stall, shot)


def _sequencer(code: Code, shot: Shot) -> Iterator[Violation]:
    model = Sequencer(code, shot)
    stall = model.run()
    # What a faulty program played in its last turn may be withheld.
    pairs = [] if stall == "fault" else zip_longest(sorted(model.played), sorted(shot.played))
    for wanted, got in pairs:
        if wanted != got:
            moved = wanted and got and wanted._replace(time=0) == got._replace(time=0)
            rule = "S4" if moved else "S2" if (wanted or got).marker >= 0 else "S1"
            segment = (wanted or got).segment
            wish = f"must play {wanted or 'nothing more'} in segment {segment}"
            other = " with other samples" if str(wanted) == str(got) else ""
            yield Violation(rule, f"{wish}, got {got or 'nothing'}{other}")
    yield from _stall(stall, shot)


def _stall(expected: str, shot: Shot) -> Iterator[Violation]:
    if expected != shot.stall:
        wanted, got = (f"a stall of kind {k}" if k else "no stall" for k in (expected, shot.stall))
        yield Violation("T5", f"must report {wanted}, got {got}")
