"""The qecloop command."""

import atexit
import gc
import os
import signal
import sys

import emulator
from emulator.cli.signals import stop_signals
from emulator.cli.streams import protect_streams
from emulator.common import interrupts


def main() -> None:
    # Before numpy loads: its threads would only compete with the actors.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(50_000)  # imports make many objects, and a run makes hardly any cycles
    atexit.register(gc.freeze)
    for number in stop_signals():
        signal.signal(number, signal.default_int_handler)
    interrupts.stop_signals += stop_signals()
    protect_streams()
    try:
        emulator._import_our_protocol()
        from emulator.cli.app import make_app

        app = make_app(sys.argv[1:])
    except KeyboardInterrupt:
        sys.exit(130)
    app(prog_name="qecloop")
