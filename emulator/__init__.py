"""Implements qecloop. The package `qecloop` has all public names."""

import importlib.util
import os
import sys


def _import_our_protocol() -> None:
    """Imports our `protocol` first, as Ray puts the working folder first on an actor's path.

    Not on import, as the pytest plugin loads this package into suites that have their own.
    """
    path = os.path.join(os.path.dirname(os.path.dirname(__file__)), "protocol", "__init__.py")
    spec = importlib.util.spec_from_file_location("protocol", path)
    if "protocol" not in sys.modules and spec and spec.loader and os.path.exists(path):
        sys.modules["protocol"] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(sys.modules["protocol"])
