"""Writes traces of single shots, for Perfetto, for a waveform viewer or as pictures."""

from pathlib import Path

from emulator.common.files import PathLike
from emulator.reports.traces.formats import write_perfetto, write_vcd
from emulator.reports.traces.lanes import by_patch_and_worker
from emulator.reports.traces.picture import draw_timelines
from emulator.reports.traces.spans import Timeline, timeline

__all__ = ["by_patch_and_worker", "timeline", "write_trace"]


def write_trace(path: PathLike, timelines: list[Timeline]) -> None:
    writers = {".json": write_perfetto, ".vcd": write_vcd}
    writers.get(Path(path).suffix.lower(), draw_timelines)(path, timelines)
