"""The qecloop command."""

import atexit
import gc
import os
import signal
import sys

import emulator


def main() -> None:
    # Before numpy loads: its threads would only compete with the actors.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(50_000)  # imports make many objects, and a run makes hardly any cycles
    atexit.register(gc.freeze)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        emulator._import_our_protocol()
        from emulator.cli.app import make_app

        app = make_app(sys.argv[1:])
    except KeyboardInterrupt:
        sys.exit(130)
    app(prog_name="qecloop")
