"""Draws whole scripts: settings, a program and batches, within what a peer has declared."""

import struct
from dataclasses import replace

from emulator.runtime.peers.channel import Declared
from emulator.testing.conformance.generated.histories import HistoryDraw
from emulator.testing.conformance.generated.programs import ProgramDraw
from emulator.testing.conformance.generated.role_programs import (
    DrawnProcessorProgram,
    SequencerProgram,
)
from emulator.testing.conformance.generated.script import (
    BatchScript,
    EngineRequest,
    Script,
    ShotHistory,
)
from emulator.testing.conformance.generated.values import Draw
from protocol.wire.frames import Body

_NUMBER_BITS = 52  # of runs and shots: what a peer that has only floating-point numbers can echo
_PATIENCE = 2000  # instructions in a turn, past which a program is taken to be endless
_SHOTS = 5  # different histories for each program
_LATENCIES = {
    "processor": ("store", "engine", "forward"),
    "sequencer": ("branch", "dac"),
    "receiver": ("latency",),
    "engine": ("engine",),
}


def draw_script(draw: Draw, role: str, declared: Declared) -> Script:
    while True:
        script = _attempt(draw, role, declared)
        if script.batches or script.requests:
            return script


def _attempt(draw: Draw, role: str, declared: Declared) -> Script:
    is_wide = draw.chance(0.35)
    settings: Body = {key: draw.ticks(is_wide) for key in _LATENCIES[role]}
    if role in ("processor", "engine"):
        settings |= _decoder(draw, declared, role == "engine")
    if role in ("processor", "sequencer"):
        depth = draw.choice([0, 1, 2, 3, *[16, 256, 257, 10_000] * 3])
        settings |= {"max_instructions": _PATIENCE, "max_call_depth": depth}
    name = draw.choice(["", "", "A", "rack 2 \N{GREEK SMALL LETTER ALPHA}", "long" * 15])
    script = Script(role, settings, run=draw.field(_NUMBER_BITS), name=name)
    script = replace(script, style=draw.getrandbits(32))
    if role == "engine":
        return replace(script, requests=_requests(draw, settings, declared))
    program: ProgramDraw | None = None
    if role == "receiver":
        settings["inputs"] = draw.sample(range(1, 8), draw.randint(1, 7))
    elif role == "processor":
        names = [f"X6{letter}" for letter in draw.sample("ABCDEFG", draw.choice([1, 2, 2, 3, 7]))]
        settings["sources"], has_tables = names, not declared.own_decoder
        program = DrawnProcessorProgram(draw, settings, has_tables, has_tables and declared.stream)
    else:
        settings["deadline"] = draw.choice([None, draw.ticks(False)])
        program = SequencerProgram(draw, is_wide)
        script = replace(script, channels=program.channels)
    if program and draw.chance(0.94):
        script = replace(script, words=program.words())
    values = (program.addresses, program.bytes) if program else ([3], [0, 255])
    histories = HistoryDraw(draw, script, *values, is_wide)
    shots = [shot for shot in (histories.history() for _ in range(_SHOTS)) if shot]
    if program and draw.chance(0.5):
        limit = draw.choice([1 << 16, 1 << 20, 1 << 24, 1 << 32]) + draw.randrange(3)
        script = replace(script, settings=settings | {"max_instructions": limit})
    at_once = draw.randint(1, min(declared.max_open, 4))
    batches = _batches(draw, shots, declared.max_batch or 40, may_overlap=at_once == 1)
    return replace(script, batches=batches, at_once=at_once, abandons_last=draw.chance(0.15))


def _batches(
    draw: Draw, shots: list[ShotHistory], largest: int, may_overlap: bool
) -> tuple[BatchScript, ...]:
    """Draws batches. Shots recur in them, so that some share their messages and some diverge."""
    batches, first = [], draw.field(_NUMBER_BITS)
    while shots:
        count = min(draw.choice([1, 2, 3, 5, 8, 9, 17]), largest)
        chosen, shots = shots[: min(count, 3)], shots[min(count, 3) :]
        chosen += draw.choices(chosen, k=count - len(chosen))
        batches.append(BatchScript(first, tuple(draw.sample(chosen, count))))
        steps = [count, count, *(1 << bits for bits in (8, 16, 32)), *([0] if may_overlap else [])]
        first += draw.choice(steps)
    return tuple(batches)


def _decoder(draw: Draw, declared: Declared, needs_a_table: bool) -> Body:
    sizes = [1, 1, 2, 2, 3, 3, 4, 4, 5, 6, 7, 8]
    cycles = dict.fromkeys(draw.choices(sizes, k=draw.randint(needs_a_table, 3)))
    tables = [draw.randbytes(4**count) for count in ([8] if declared.own_decoder else cycles)]
    return {
        "tables": tables,
        "stream": _filter(draw) if declared.stream and draw.chance(0.6) else None,
    }


def _filter(draw: Draw) -> Body:
    """Draws a filter that mostly permutes its states, so that it never forgets a cycle."""
    size = draw.choice([1, 2, 3, 5, 7, 12])

    def row(peak: int, scale: float = 1) -> bytes:
        values = [draw.random() * draw.choice([0, 0, 0.2]) for _ in range(size)]
        values[peak] = 0.5 + draw.random()
        return struct.pack(f"<{size}d", *(scale * value for value in values))

    scales = [draw.choice([1, 1, 1, 1, 1e-60, 1e60, 1 - draw.chance(0.3)]) for _ in range(4)]
    steps = [b"".join(row(peak, s) for peak in draw.sample(range(size), size)) for s in scales]
    scores = [row(draw.randrange(size)) for _ in range(draw.choice([1, 4, 8, 8, 20, 256]))]
    return {"start": row(draw.randrange(size)), "steps": steps, "scores": scores}


def _requests(draw: Draw, settings: Body, declared: Declared) -> tuple[EngineRequest, ...]:
    """Draws requests. Words recur, with other cycle counts too, so that a cached answer shows."""
    counts = [len(table).bit_length() // 2 for table in settings["tables"]] * 2
    if settings["stream"]:
        counts += [*draw.sample(range(9, 18), 2), draw.choice([32, 33, 65, 257])]
        counts += [] if declared.own_decoder else [draw.randint(1, 8)]
    known, requests = draw.relatives(34, 4), []
    for _ in range(draw.randint(5, 30)):
        cycles = draw.choice(counts)
        size = min(draw.choice([1, 1, 1, 2, 3, 9, 40]), declared.max_batch or 40)
        words = (draw.choice([*known, *[draw.field(2 * cycles)] * 4]) for _ in range(size))
        requests.append(EngineRequest(cycles, tuple(word % 4**cycles for word in words)))
    return tuple(requests)
