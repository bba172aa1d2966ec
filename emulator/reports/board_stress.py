"""Describes how a decoder fared by itself under rising noise, as data and as text."""

from collections.abc import Iterator
from typing import TypedDict

from emulator.common.statistics import Percentiles
from emulator.common.text import counted, table


class NoiseLevel(TypedDict):
    """Gives the decoder's load and latency at one level of noise, if it reports its times."""

    level: str
    shots: int
    fault_chance: float
    load: float | None  # of its rounds, without its requests
    keeps_up: bool | None  # whether the latency settles when the shots follow with no pause
    latency_ns: Percentiles | None


class WorstShot(TypedDict):
    """Describes the shot with the slowest answer, and names the file that holds it."""

    level: str
    events: int
    latency_ns: float
    saved: str


class FailedShot(TypedDict):
    """Describes a shot on which the decoder broke a rule, shrunk to `faults` faults."""

    text: str
    faults: int
    saved: str


class DecoderStress(TypedDict):
    """Holds what `stress` found out about a board or a stream."""

    levels: list[NoiseLevel]
    keeps_up_to: float | None
    worst_shot: WorstShot | None
    failure: FailedShot | None
    cut_short: str | None  # why, if the time limit ended the test


def describe_board_stress(report: DecoderStress) -> Iterator[str]:
    if worst := report["worst_shot"]:
        yield "The decoder's latency from a request to its answer, as the noise rises"
        rows = [["noise", "error probability", "load", "p50 ns", "p99 ns", "max ns"]]
        for level in report["levels"]:
            ns = level["latency_ns"]
            times = [f"{n:,.0f}" for n in (ns["p50"], ns["p99"], ns["max"])] if ns else []
            rows.append(
                [
                    level["level"],
                    f"{level['fault_chance']:.2g}",
                    f"{level['load'] or 0:.2f}",
                    *times,
                ]
            )
        yield from table(rows)
        highest = report["keeps_up_to"]
        yield (
            f"It keeps up at the tested error probabilities up to {highest:.2g}."
            if highest
            else "It keeps up at no level."
        )
        events = counted(worst["events"], "detection event")
        yield (
            f"Its worst shot took {worst['latency_ns']:,.0f} ns for {events}, and is in "
            f"{worst['saved']}"
        )
    elif not (report["failure"] or report["cut_short"]):
        yield (
            "The decoder answered at every level of noise. It reports no times, so it has no "
            "latency to show."
        )
    if report["cut_short"]:
        yield f"FAILED under rising noise: {report['cut_short']}"
    if failure := report["failure"]:
        yield f"FAILED: {failure['text']}"
        yield f"The shot, shrunk to {counted(failure['faults'], 'fault')}, is in {failure['saved']}"
