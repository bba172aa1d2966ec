"""Writes a failing script out for the peer's author to read."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

from emulator.reports.listing import listing
from emulator.testing.conformance.bench import shown
from emulator.testing.conformance.generated.player import ScriptFailure
from emulator.testing.conformance.generated.script import BatchScript, Script, Share, turns_of
from protocol.isa.instructions import Instruction
from protocol.wire.clock import NEVER

_MAX_LINES = 40  # of a program, or of what is sent to it


def explain(scripts: list[Script], failure: ScriptFailure, is_shrunk: bool) -> str:
    lines = [failure.text, f"received bytes: {shown(failure.received)}"]
    if related := [rule for rule in failure.related_rules if rule != failure.rule]:
        lines.append(f"The cause may also lie in what the shot depends on: {', '.join(related)}.")
    if is_shrunk:
        lines.append("The smallest case found, on a new connection (times in ticks):")
        lines += [f"  {line}" for script in scripts[-3:] for line in _script(script)]
    else:
        lines.append("Run this case by itself to have it shrunk.")
    return "\n".join(lines)


def _shortened(lines: Iterator[str]) -> Iterator[str]:
    yield from islice(lines, _MAX_LINES)
    if more := sum(1 for _ in lines):
        yield f"... and {more:,} more lines"


def _setting(value: Any) -> str:
    if isinstance(value, dict):
        return (
            f"a filter of {len(value['start']) // 8} states"
            if "start" in value
            else f"{value!s:.2000}"
        )
    if isinstance(value, list):
        return f"[{', '.join(map(_setting, value))}]"
    if isinstance(value, bytes):
        return f"{len(value)} bytes"
    return "nil" if value is None else str(value)


def _script(script: Script) -> Iterator[str]:
    settings = ", ".join(f"{key} {_setting(value)}" for key, value in script.settings.items())
    yield f"load of run {script.run}: {settings}"
    if script.words:
        yield from _shortened(islice(listing(script.sequence, None), 2, None))
    for index, word in enumerate(script.words[:_MAX_LINES]):
        if Instruction.unpack(word).pack() != word:
            yield f"  instruction {index} is {word:016x}, with bits set that must be ignored"
    if script.style:
        yield "the frames take the less usual encodings that rule M2 allows"
    if script.at_once > 1:
        yield f"{script.at_once} batches are open at once"
    yield from _shortened(line for batch in script.batches for line in _batch(script, batch))
    yield from _shortened(
        f"decode {cycles} cycles: {' '.join(f'{word:#x}' for word in words):.200}"
        for cycles, words in script.requests
    )
    if script.abandons_last:
        yield "the last batch is not finished"


def _batch(script: Script, batch: BatchScript) -> Iterator[str]:
    yield f"batch of {len(batch.shots):,} from shot {batch.first}"
    for number, (segment, live) in enumerate(turns_of(batch)):
        lacking = len(batch.shots) - len(live)
        yield f"  segment {segment}, turn {number}" + (
            f", with {lacking} not live" if lacking else ""
        )
        for place, turn in live.items():
            for source, share in zip(script.sources, turn, strict=True):
                yield from (f"    shot {batch.first + place}, {source}: {t}" for t in _share(share))


def _share(share: Share) -> Iterator[str]:
    for time, address, data, origin in share.messages:
        yield f"{address:08x} {data:08x} at {time} with origin {origin}"
    flags = []
    if share.clock:
        flags.append(f"clock {share.clock}")
    if share.wake != NEVER:
        flags.append(f"wake {share.wake}")
    if share.waiting:
        flags.append("waiting")
    if share.parked:
        flags.append("parked")
    if flags:
        yield ", ".join(flags)
