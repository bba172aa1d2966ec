"""The qecloop command."""

import os
import signal
import sys


def main() -> None:
    # Before numpy loads: its threads would only compete with the actors.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        from emulator.cli.app import app
    except KeyboardInterrupt:
        sys.exit(130)
    app(prog_name="qecloop")
