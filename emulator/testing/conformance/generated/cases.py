"""Generates the cases of a role, for a seed and an effort."""

import contextlib
import time
from collections.abc import Callable, Iterator
from functools import lru_cache, partial

from emulator.common.randomness import stream_key
from emulator.runtime.peers.channel import Declared, PeerError
from emulator.testing.conformance.bench import (
    Bench,
    Case,
    Mismatch,
    skip_unless_decides,
    skip_unless_names_bits,
    skip_unless_wide,
)
from emulator.testing.conformance.generated.bit_limits import BIT_LIMITS
from emulator.testing.conformance.generated.bits import BitsDrawing
from emulator.testing.conformance.generated.decision_limits import DECISION_LIMITS
from emulator.testing.conformance.generated.decisions import DecisionsDrawing
from emulator.testing.conformance.generated.drawing import draw_script
from emulator.testing.conformance.generated.explaining import explain
from emulator.testing.conformance.generated.limits import LIMITS, Workshop
from emulator.testing.conformance.generated.player import ScriptFailure, play
from emulator.testing.conformance.generated.script import Script
from emulator.testing.conformance.generated.smaller import shrink_scripts
from emulator.testing.conformance.generated.values import Draw
from emulator.testing.conformance.generated.wide import ProcessorDrawing, draw_wide_script
from emulator.testing.conformance.generated.wide_limits import WIDE_LIMITS
from emulator.testing.junit import CaseOutcome
from emulator.testing.time_limit import TimeLimit

GENERATED = "G1"  # stands for the rule in a case's name, as such a case tests them all
LARGE_EFFORT = 10  # from which the limits are tried at larger sizes too
_SETS = {"processor": 20, "sequencer": 20, "receiver": 3, "engine": 6}  # for each unit of effort
_WIDE_SETS = {"processor": 2, "receiver": 1}
_DECISION_SETS = {"processor": 3}
_BIT_SETS = {"processor": 2}
_ALL_LIMITS = [*LIMITS, *WIDE_LIMITS, *DECISION_LIMITS, *BIT_LIMITS]
_SCRIPTS = 25  # in a set, which is one case and one connection


def generated_cases(role: str, seed: int, effort: int) -> Iterator[Case]:
    for number in range(_SETS[role] * effort):
        scripts = partial(_drawn, role, seed, number)
        yield Case(GENERATED, f"generated set {number:05}", (role,), partial(_test, scripts))
    for number in range(_WIDE_SETS.get(role, 0) * effort):
        scripts = partial(_wide, role, seed, number)
        yield Case(GENERATED, f"wide words, set {number:05}", (role,), partial(_test, scripts))
    for number in range(_DECISION_SETS.get(role, 0) * effort):
        scripts = partial(_decisions, seed, number)
        yield Case(GENERATED, f"decisions, set {number:05}", (role,), partial(_test, scripts))
    for number in range(_BIT_SETS.get(role, 0) * effort):
        scripts = partial(_named_bits, seed, number)
        yield Case(GENERATED, f"named bits, set {number:05}", (role,), partial(_test, scripts))
    for index, limit in enumerate(_ALL_LIMITS):
        if effort and role in limit.roles:
            scripts = partial(_at_limit, role, seed, index, effort >= LARGE_EFFORT)
            yield Case(limit.rule, limit.title, (role,), partial(_test, scripts))


@lru_cache(maxsize=64)
def _drawn(role: str, seed: int, number: int, declared: Declared) -> list[Script]:
    draw = Draw(stream_key(role, seed, number))
    return [draw_script(draw, role, declared) for _ in range(_SCRIPTS)]


def _wide(role: str, seed: int, number: int, declared: Declared) -> list[Script]:
    skip_unless_wide(declared)
    draw = Draw(stream_key("wide", role, seed, number))
    batch = declared.max_batch or 40
    return [draw_wide_script(draw, role, batch, ProcessorDrawing) for _ in range(_SCRIPTS // 2)]


def _decisions(seed: int, number: int, declared: Declared) -> list[Script]:
    skip_unless_decides(declared)
    draw, batch = Draw(stream_key("decisions", seed, number)), declared.max_batch or 40
    return [
        draw_wide_script(draw, "processor", batch, DecisionsDrawing) for _ in range(_SCRIPTS // 2)
    ]


def _named_bits(seed: int, number: int, declared: Declared) -> list[Script]:
    skip_unless_names_bits(declared)
    draw, batch = Draw(stream_key("bits", seed, number)), declared.max_batch or 40
    return [draw_wide_script(draw, "processor", batch, BitsDrawing) for _ in range(_SCRIPTS // 2)]


def _at_limit(role: str, seed: int, index: int, is_large: bool, declared: Declared) -> list[Script]:
    return _ALL_LIMITS[index].build(Workshop(role, Draw(seed), declared, is_large))


def _test(make_scripts: Callable[[Declared], list[Script]], bench: Bench) -> None:
    bench.greet()
    scripts = make_scripts(bench.declared)
    if (failure := play(bench, scripts)) is None:
        return
    scripts, failures = scripts[: failure.scripts], [failure]
    shrink_s = min(bench.shrink_s, bench.limit.seconds_left())
    if shrink_s > 0:
        bench.has_shrunk, deadline = True, time.monotonic() + shrink_s
        fails = partial(_fails_again, bench, failures, deadline)
        scripts = shrink_scripts(scripts, fails, deadline)
    text = explain(scripts, failures[-1], bench.has_shrunk)
    raise Mismatch(text, failures[-1].rule, failures[-1].is_silence)


def _fails_again(
    bench: Bench, failures: list[ScriptFailure], deadline: float, scripts: list[Script]
) -> bool:
    """Adds to `failures` if so. A peer that has gone, or newly hangs, proves nothing."""
    bench.limit = TimeLimit(deadline - time.monotonic())
    with bench.limit.timing(CaseOutcome("a smaller case")), contextlib.suppress(PeerError):
        bench.reconnect()
        bench.greet()
        failure = play(bench, scripts)
        if failure and failure.is_silence == failures[0].is_silence:
            failures.append(failure)
            return True
    return False
