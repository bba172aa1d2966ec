"""Plays scripts to a peer, and has the checker judge every answer."""

import struct
from collections.abc import Iterable, Iterator
from random import Random
from typing import NamedTuple

from emulator.common.text import printable
from emulator.runtime.peers.channel import PeerError, SilentError
from emulator.testing.checker.decoding import filtered_word, table_entry
from emulator.testing.checker.history import Frame, Violation, members
from emulator.testing.checker.rules import Judge
from emulator.testing.conformance.bench import Bench, shown
from emulator.testing.conformance.generated.encoding import BatchFrames
from emulator.testing.conformance.generated.script import BatchScript, EngineRequest, Script
from protocol.errors import ProtocolError
from protocol.wire import engine


class ScriptFailure(NamedTuple):
    """Describes the first thing that a peer did wrong."""

    rule: str
    text: str
    scripts: int  # how many were begun
    received: bytes  # the answer that showed it
    related_rules: list[str]  # that the wrong shot depended on
    is_silence: bool = False


class _WrongAnswerError(Exception):
    """Carries a violation, with its related rules, out of the script that is being played."""

    def __init__(self, violation: Violation, related_rules: Iterable[str] = ()) -> None:
        self.violation, self.related_rules = violation, sorted(related_rules)


def play(bench: Bench, scripts: list[Script]) -> ScriptFailure | None:
    """Plays scripts on one connection, so that what one leaves behind may show in the next."""
    begun, usual_name = 0, bench.name
    try:
        bench.greet()
        for begun, script in enumerate(scripts, 1):  # noqa: B007 - the handlers read it
            bench.run, bench.name = script.run, script.name or usual_name
            bench.send(bench.control("load", script.code.settings))
            _answer(bench, "ready")
            (_decode_all if script.role == "engine" else _run_batches)(bench, script)
    except _WrongAnswerError as wrong:
        return ScriptFailure(*wrong.violation, begun, bench.channel.received, wrong.related_rules)
    except PeerError as error:
        is_silence = isinstance(error, SilentError)
        return ScriptFailure(
            error.rule or "F6", str(error), begun, bench.channel.received, [], is_silence
        )
    except (LookupError, TypeError, AttributeError, ValueError, struct.error) as error:
        text = f"its answer has not the form that the rule gives ({printable(repr(error))})"
        return ScriptFailure("T5", text, begun, bench.channel.received, [])
    finally:
        bench.name = usual_name
    return None


def _answer(bench: Bench, kind: str) -> Frame:
    frame = bench.answer(kind)
    if frame["from"] != bench.name:
        text = f"an answer's from must be {bench.name!r}, got {printable(frame['from'], 80)!r}"
        raise _WrongAnswerError(Violation("F2", text))
    return frame


def _run_batches(bench: Bench, script: Script) -> None:
    judge, random = Judge(bench.name, script.code.settings), Random(script.style)
    waiting = [
        _run_batch(bench, script, batch, judge, script.abandons_last and not later)
        for later, batch in enumerate(reversed(script.batches))
    ]
    opened = list[Iterator[Iterator[Violation]]]()
    while waiting or opened:
        while waiting and len(opened) < script.at_once:
            opened.append(waiting.pop())
        for batch in random.sample(opened, len(opened)):
            violations = next(batch, None)
            if violations is None:
                opened.remove(batch)
            for violation in violations or ():
                raise _WrongAnswerError(violation, judge.rules)


def _run_batch(
    bench: Bench, script: Script, batch: BatchScript, judge: Judge, is_abandoned: bool
) -> Iterator[Iterator[Violation]]:
    """Makes one exchange each time that it is advanced."""
    frames = BatchFrames(script, batch, bench.name, bench.declared.max_batch == 1)
    for asked in frames.turns():
        bench.send(*asked)
        answer = _answer(bench, "turn")
        yield judge.exchange(asked, answer)
    if not is_abandoned:
        completed = {*members(answer, answer["live"])} - {*members(answer, answer["waiting"])}
        finish = frames.finish([number - batch.first for number in sorted(completed)])
        bench.send(finish)
        report = {"discarded": False} | _answer(bench, "report")["body"]
        yield judge.report(finish["body"], report)


def required_word(script: Script, cycles: int, word: int) -> tuple[str, int]:
    """Returns the rule that decides an engine's answer, and the word that it gives."""
    if (entry := table_entry(script.settings, cycles, word)) is not None:
        return "E2", entry
    syndromes = ((word >> (2 * cycle)) & 3 for cycle in range(cycles))
    return "E6", filtered_word(script.settings["stream"], syndromes)


def _decode_all(bench: Bench, script: Script) -> None:
    earlier: dict[EngineRequest, tuple[list[int], list[int]]] = {}
    alone: dict[tuple[int, int], int] = {}
    for request in script.requests:
        found, latencies = answer = _decode(bench, request)
        where = f"for {request.cycles} cycles"
        for place, (word, got) in enumerate(zip(request.words, found, strict=True)):
            rule, wanted = "E3", alone.setdefault((request.cycles, word), got)
            if not bench.declared.own_decoder:
                rule, wanted = required_word(script, request.cycles, word)
            if got != wanted:
                text = f"{where}, the word {word:#x} must give {wanted}, got {got}"
                raise _WrongAnswerError(Violation(rule, text), (["E5"] if place else []))
        if (before := earlier.setdefault(request, answer)[1]) != latencies:
            text = f"{where}, the same request had the latency {before}, and now has {latencies}"
            raise _WrongAnswerError(Violation("E3", text))


def _decode(bench: Bench, request: EngineRequest) -> tuple[list[int], list[int]]:
    cycles, words = request
    raw = b"".join(word.to_bytes(engine.width(cycles), "little") for word in words)
    is_single = len(words) == 1 and cycles <= 16
    body = {"cycles": cycles, **({"word": words[0]} if is_single else {"words": raw})}
    bench.send(bench.control("decode", body) | {"from": "TDM"})
    try:
        columns = engine.unpack_reply(body, _answer(bench, "decoded")["body"])
    except ProtocolError as error:
        text = f"{error}; received bytes: {shown(bench.channel.received)}"
        raise _WrongAnswerError(Violation("E1" if is_single else "E5", text)) from None
    found, latencies = ([c] * len(words) if isinstance(c, int) else c.tolist() for c in columns)
    return found, latencies
