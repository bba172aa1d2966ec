"""Lets a signal end a command inside a long call to Stim, during which Python handles none."""

import contextlib
import signal
import threading
from collections.abc import Iterator

stop_signals: list[signal.Signals] = []  # a command lists its own; a library leaves signals alone


@contextlib.contextmanager
def killable(is_long: bool) -> Iterator[None]:
    """Lets a stop signal end the process at once. Use it only where nothing must be saved."""
    is_main = threading.current_thread() is threading.main_thread()
    handlers = {n: signal.signal(n, signal.SIG_DFL) for n in stop_signals if is_long and is_main}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
