"""qecloop: a closed-loop emulator of a real-time quantum error-correction rack.

This package has every public name. docs/reference/python.md describes them.
"""

import importlib
from typing import TYPE_CHECKING

import emulator

if TYPE_CHECKING:
    from emulator.api.boards import DecodingGraph, RequestGraph, graph
    from emulator.api.conforming import Capture, ConformanceReport, capture, conform
    from emulator.api.device import Device
    from emulator.api.inspecting import config, disasm, from_qasm, generate, table
    from emulator.api.rack import Rack
    from emulator.api.serving import serve
    from emulator.common.errors import InputError, InputWarning, RunError
    from emulator.decoding.requests import CircuitOutline, Part, Request, Round
    from emulator.decoding.stream import Answer, Stream, StreamDecoder
    from emulator.driven.readout import Readout
    from emulator.explaining.attribution import Attribution, ErrorShare
    from emulator.paper.ethernet.rack import EthernetRack
    from emulator.paper.study.page import PaperReport
    from emulator.paper.study.stim_export import Export
    from emulator.reports.result import CircuitResult, PlayResult, ProtocolResult, Result
    from emulator.studies.budgets.report import Budget, KeyBudget
    from emulator.studies.calibration import Calibration
    from emulator.studies.sweeps.sweep import Sweep
    from emulator.testing.junit import CaseOutcome
    from emulator.testing.stress.session import StressReport

# In the order of the reference.
_HOMES = {
    "api.rack": ["Rack"],
    "api.device": ["Device"],
    "driven.readout": ["Readout"],
    "api.inspecting": ["generate", "from_qasm", "config", "table", "disasm"],
    "reports.result": ["Result", "CircuitResult", "ProtocolResult", "PlayResult"],
    "explaining.attribution": ["Attribution", "ErrorShare"],
    "studies.sweeps.sweep": ["Sweep"],
    "studies.budgets.report": ["Budget", "KeyBudget"],
    "studies.calibration": ["Calibration"],
    "paper.study.page": ["PaperReport"],
    "paper.study.stim_export": ["Export"],
    "decoding.stream": ["StreamDecoder", "Stream", "Answer"],
    "decoding.requests": ["Round", "Request", "Part", "CircuitOutline"],
    "api.boards": ["graph", "DecodingGraph", "RequestGraph"],
    "api.serving": ["serve"],
    "api.conforming": ["conform", "ConformanceReport", "capture", "Capture"],
    "testing.stress.session": ["StressReport"],
    "testing.junit": ["CaseOutcome"],
    "paper.ethernet.rack": ["EthernetRack"],
    "common.errors": ["InputError", "RunError", "InputWarning"],
}
__all__ = [
    "Answer",
    "Attribution",
    "Budget",
    "Calibration",
    "Capture",
    "CaseOutcome",
    "CircuitOutline",
    "CircuitResult",
    "ConformanceReport",
    "DecodingGraph",
    "Device",
    "ErrorShare",
    "EthernetRack",
    "Export",
    "InputError",
    "InputWarning",
    "KeyBudget",
    "PaperReport",
    "Part",
    "PlayResult",
    "ProtocolResult",
    "Rack",
    "Readout",
    "Request",
    "RequestGraph",
    "Result",
    "Round",
    "RunError",
    "Stream",
    "StreamDecoder",
    "StressReport",
    "Sweep",
    "capture",
    "config",
    "conform",
    "disasm",
    "from_qasm",
    "generate",
    "graph",
    "serve",
    "table",
]


def __dir__() -> list[str]:
    return __all__


if not TYPE_CHECKING:  # so that a type checker finds a misspelt name too

    def __getattr__(name):
        # Each name is imported at its first use, as all of them together take a second.
        for module in (module for module, names in _HOMES.items() if name in names):
            emulator._import_our_protocol()
            return getattr(importlib.import_module(f"emulator.{module}"), name)
        raise AttributeError(f"module 'qecloop' has no attribute {name!r}")
