"""Shows how far long work has come: as a bar in a terminal or a notebook, and else in lines."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator
from html import escape

from emulator.common.text import counted
from emulator.reports.notebook import is_notebook

_LINE_S = 2  # between lines, while the count moves
_QUIET_S = 10  # between lines, while it does not


class Progress:
    """Shows progress when it is called with the count that is done and the total.

    `note` says what goes on between two such calls.
    """

    def __init__(self, label: str) -> None:
        self.label, self.done, self.total, self.activity = label, 0, 0, ""
        self._started = time.monotonic()

    def __call__(self, done: int, total: int) -> None:
        self.done, self.total, self.activity = done, total, ""

    def note(self, activity: str) -> None:
        self.activity = activity

    def note_shots(self, done: int, total: int) -> None:
        self.note(f"{done:,} of {counted(total, 'shot')}")

    def line(self) -> str:
        count = "none finished yet" if self.total or not self.activity else ""
        if self.done:
            count = f"{self.done:,} of {self.total:,}"
        seconds = f"after {time.monotonic() - self._started:,.0f} s"
        return f"{self.label}: " + ", ".join(filter(None, [count, self.activity, seconds]))


@contextlib.contextmanager
def showing_progress(label: str, only_in_a_notebook: bool = False) -> Iterator[Progress]:
    progress, over = Progress(label), threading.Event()
    show = _draw_bar if sys.stderr.isatty() else _print_lines
    if only_in_a_notebook and not is_notebook():
        yield progress
        return
    thread = threading.Thread(
        target=_display_bar if is_notebook() else show, args=(progress, over), daemon=True
    )
    thread.start()
    try:
        yield progress
    finally:
        over.set()
        thread.join()


def _print_lines(progress: Progress, over: threading.Event) -> None:
    shown, shown_at = 0, time.monotonic()
    while not over.wait(_LINE_S):
        moved = shown < progress.done < progress.total
        has_only_stages = progress.activity and not progress.total
        if moved or has_only_stages or time.monotonic() - shown_at > _QUIET_S:
            shown, shown_at = progress.done, time.monotonic()
            print(progress.line(), file=sys.stderr, flush=True)


def _display_bar(progress: Progress, over: threading.Event) -> None:
    from IPython.display import HTML, display

    handle = None
    while not over.wait(0.5):
        value = f' value="{progress.done}" max="{progress.total}"' if progress.done else ""
        bar = HTML(f"<progress{value}></progress> {escape(progress.line())}")
        handle = handle or display(bar, display_id=True)
        handle.update(bar)
    if handle:
        handle.update(HTML(""))


def _draw_bar(progress: Progress, over: threading.Event) -> None:
    if over.wait(0.3):
        return
    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.SpinnerColumn(),
        bars.TextColumn(progress.label),
        bars.BarColumn(24),
        bars.TextColumn("{task.description}", markup=False),
        bars.TimeElapsedColumn(),
        bars.TimeRemainingColumn(),
    )
    console = Console(stderr=True)
    with bars.Progress(
        *columns, console=console, transient=True, auto_refresh=False, redirect_stdout=False
    ) as bar:
        task = bar.add_task("", total=None)
        while not over.wait(0.2):
            count = f"{progress.done:,} of {progress.total:,}" if progress.total else "starting"
            text = ", ".join(filter(None, [count, progress.activity]))
            total = progress.total or None
            bar.update(task, description=text, completed=progress.done, total=total, refresh=True)
