"""qecloop: a closed-loop emulator of a real-time quantum error-correction rack.

This package has every public name. docs/reference/python.md describes them.
"""

import emulator

emulator._import_our_protocol()

from emulator.common.errors import InputError, RunError
from emulator.decoding.requests import CircuitOutline, Part, Request, Round
from emulator.decoding.stream import Answer, Stream, StreamDecoder
from emulator.ethernet.rack import EthernetRack
from emulator.reports.result import Result
from emulator.runs.api import Rack

__all__ = [
    "Answer",
    "CircuitOutline",
    "EthernetRack",
    "InputError",
    "Part",
    "Rack",
    "Request",
    "Result",
    "Round",
    "RunError",
    "Stream",
    "StreamDecoder",
]
