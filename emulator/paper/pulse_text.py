"""Formats the results of the paper's protocols and of compiled programs for the terminal."""

from collections.abc import Iterator

from emulator.common.statistics import with_error
from emulator.common.text import shortened, table
from emulator.paper.bitflip.pulses import DATA
from emulator.programs.shapes import SegmentSummary
from emulator.reports.result import PlayResult, ProtocolResult


def describe_protocol(result: ProtocolResult) -> Iterator[str]:
    if result.data:
        yield "Fraction of shots that read 1, with its standard error"
        shares = zip((*DATA, "majority"), [*result.data, result.majority], strict=True)
        rows = [[name, with_error(share, result.completed)] for name, share in shares]
        yield from table([*rows, ["duration", f"{result.duration_ns:,.1f} ns"]])


def describe_segments(result: PlayResult) -> Iterator[str]:
    if result.completed:
        yield "Mean of each readout, in order; joint counts of the last ones; markers raised"
        yield from table(
            [
                ["" if index else f"segment {number}", *row]
                for number, segment in enumerate(result.segments)
                for index, row in enumerate([*_rows(segment)] or [["", "no readout"]])
            ]
        )


def _rows(segment: SegmentSummary) -> Iterator[list[str]]:
    for qubit, share in segment["last"].items():
        every = ["-" if mean is None else f"{mean:.3f}" for mean in segment["readouts"][qubit]]
        listed = f"  last of: {shortened(every)}" if len(every) > 1 else ""
        yield [qubit, with_error(share, segment["readout_shots"][qubit][0]) + listed]
    if len(segment["last"]) > 1:
        counts = sorted(segment["counts"].items(), key=lambda item: -item[1])
        yield ["joint", shortened([f"{key}:{count}" for key, count in counts])]
    if markers := segment["markers"]:
        yield [
            "markers",
            " ".join(
                f"{marker['sequencer']}.{marker['marker']}:{marker['raised']:.3f}"
                for marker in markers
            ),
        ]
