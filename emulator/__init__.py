"""The implementation of qecloop. The package `qecloop` has all public names, and these too."""

import importlib
import importlib.util
import os
import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from emulator.api.rack import Rack
    from emulator.common.errors import InputError, RunError
    from emulator.ethernet.rack import EthernetRack
    from emulator.reports.result import Result

__all__ = ["EthernetRack", "InputError", "Rack", "Result", "RunError"]

_HOMES = {
    "EthernetRack": "ethernet.rack",
    "InputError": "common.errors",
    "Rack": "api.rack",
    "Result": "reports.result",
    "RunError": "common.errors",
}


def __getattr__(name: str) -> Any:
    # On demand, because thirteen actors import this package and need none of these.
    if name not in _HOMES:
        raise AttributeError(f"module 'emulator' has no attribute {name!r}")
    _import_our_protocol()
    return getattr(importlib.import_module(f"emulator.{_HOMES[name]}"), name)


def _import_our_protocol() -> None:
    """Ray puts the working folder first on each actor's path, where a protocol.py may lie.

    Not on import, as the pytest plugin loads this package into suites that have their own.
    """
    path = os.path.join(os.path.dirname(os.path.dirname(__file__)), "protocol", "__init__.py")
    spec = importlib.util.spec_from_file_location("protocol", path)
    if "protocol" not in sys.modules and spec and spec.loader and os.path.exists(path):
        sys.modules["protocol"] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(sys.modules["protocol"])
