"""Makes the smaller variants of scripts that a peer has failed."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias, TypeVar

from emulator.instruments.checks import JUMPS
from emulator.testing.conformance.bench import default_settings
from emulator.testing.conformance.generated.script import Script, Share
from emulator.testing.shrinking import fewer, shrink, spans
from protocol.isa.instructions import Instruction, Op
from protocol.wire.frames import Body

T = TypeVar("T")
Pass: TypeAlias = Callable[[Script], Iterator[Script]]  # gives smaller variants of a script
_TARGET_BITS = (1 << 26) - 1
_FEW_INSTRUCTIONS = 1000


def shrink_scripts(
    scripts: list[Script], fails: Callable[[list[Script]], bool], deadline: float
) -> list[Script]:
    """Shrinks failing scripts until the `deadline`, which is a time of `time.monotonic`."""

    def legal_variants(step: Pass, script: Script) -> Iterator[Script]:
        # Thousands of variants in a row may be illegal, and each may take the checker seconds.
        for variant in step(script):
            if time.monotonic() > deadline:
                return
            if variant.is_legal(deadline):
                yield variant

    def in_each(step: Pass) -> Callable[[tuple[Script, ...]], Iterator[tuple[Script, ...]]]:
        return lambda whole: _one_changed(whole, partial(legal_variants, step))

    steps = [
        lambda whole: fewer(whole, 1),
        *map(in_each, (_lower_limit, _less_work, _fewer_instructions, _plainer)),
    ]
    return [*shrink(tuple(scripts), steps, lambda smaller: fails([*smaller]), deadline)]


def _lower_limit(script: Script) -> Iterator[Script]:
    """Lowers `max_instructions`, which a program that has lost instructions often loops up to."""
    if script.settings.get("max_instructions", 0) > _FEW_INSTRUCTIONS:
        yield replace(script, settings=script.settings | {"max_instructions": _FEW_INSTRUCTIONS})


def _one_changed(items: tuple[T, ...], step: Callable[[T], Iterator[T]]) -> Iterator[tuple[T, ...]]:
    for index, item in enumerate(items):
        for smaller in step(item):
            yield (*items[:index], smaller, *items[index + 1 :])


def _smaller(items: tuple[Any, ...], depth: int) -> Iterator[tuple[Any, ...]]:
    """Yields shots, segments or turns with fewer entries, or with one entry made smaller."""
    if depth:
        yield from fewer(items, 1)
        yield from _one_changed(items, lambda inner: _smaller(inner, depth - 1))
    else:
        yield from _one_changed(items, _smaller_share)


def _smaller_share(share: Share) -> Iterator[Share]:
    if share != (bare := Share(share.messages)):
        yield bare
    for messages in fewer(share.messages, 0):
        yield share._replace(messages=messages)


def _less_work(script: Script) -> Iterator[Script]:
    for batches in fewer(script.batches, 0):
        yield replace(script, batches=batches)
    for batches in _one_changed(
        script.batches, lambda b: (b._replace(shots=shots) for shots in _smaller(b.shots, 3))
    ):
        yield replace(script, batches=batches)
    for requests in fewer(script.requests, 0):
        yield replace(script, requests=requests)
    for requests in _one_changed(
        script.requests, lambda r: (r._replace(words=words) for words in fewer(r.words, 1))
    ):
        yield replace(script, requests=requests)


def _fewer_instructions(script: Script) -> Iterator[Script]:
    for start, end in spans(len(script.words)):
        words = [*script.words[:start], *script.words[end:]]
        for index, word in enumerate(words):
            if word >> 60 in (*JUMPS, Op.PREFETCH) and (target := word & _TARGET_BITS) > start:
                target = min(max(target - (end - start), start), len(words) - 1)
                words[index] = word & ~_TARGET_BITS | target
        yield replace(script, words=tuple(words))


def _plainer(script: Script) -> Iterator[Script]:
    usual = default_settings(script.role) | {"max_instructions": _FEW_INSTRUCTIONS}
    clean = tuple(Instruction.unpack(word).pack() for word in script.words)
    changes: list[Body] = [{"style": 0}, {"at_once": 1}, {"abandons_last": False}]
    changes += [{"run": 7}, {"name": ""}, {"words": clean}]
    for key, value in script.settings.items():
        if isinstance(value, int) and usual[key] is not None:
            changes.append({"settings": script.settings | {key: usual[key]}})
    if script.role == "processor":
        changes += [
            {"settings": script.settings | {key: usual[key]}} for key in ("tables", "stream")
        ]
    if len(script.batches) == 1:
        changes.append({"batches": (script.batches[0]._replace(first=0),)})
    for change in changes:
        if (candidate := replace(script, **change)) != script:
            yield candidate
