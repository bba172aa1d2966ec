"""Compiles a kernel with numba, and keeps it in numba's cache if it can."""

import contextlib
import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, Generic, ParamSpec, TypeVar, cast

import numba
import numpy as np

P = ParamSpec("P")
R = TypeVar("R")
F = TypeVar("F", bound=Callable[..., Any])

GOLDEN = np.uint64(0x9E3779B97F4A7C15)
# No kernel allocates, so numba's costly reference counting is off.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False}


def compiled(function: F) -> F:
    """Compiles a function that only kernels call."""
    no_wrappers = {"no_cfunc_wrapper": True, "no_cpython_wrapper": True}
    return cast(F, numba.njit(**_OPTIONS, **no_wrappers, forceinline=True)(function))


@compiled
def at(index: int) -> np.uint64:
    """Returns an index as unsigned, so that numba adds no test for a negative one."""
    return np.uint64(index)


@compiled
def mix(z: np.uint64) -> np.uint64:
    """Applies the output function of SplitMix64."""
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


class Kernel(Generic[P, R]):
    """Wraps a compiled function for Python. A missing, full or damaged cache only costs time."""

    def __init__(self, function: Callable[P, R]) -> None:
        # numba keys its cache on one file, so the name carries a hash of all that it may draw on.
        sources = [*sorted(Path(function.__code__.co_filename).parent.glob("*.py")), Path(__file__)]
        function.__qualname__ += f"_{zlib.crc32(b''.join(map(Path.read_bytes, sources))):08x}"
        self._function = function
        self._compiled: Callable[P, R] | None = None

    def __call__(self, *arguments: P.args, **keywords: P.kwargs) -> R:
        if self._compiled is None:
            cached = self._from_cache(tuple(map(numba.typeof, arguments)))
            self._compiled = cached or numba.njit(**_OPTIONS)(self._function)
        return self._compiled(*arguments, **keywords)

    def _from_cache(self, types: tuple[Any, ...]) -> Any:
        try:
            kernel = numba.njit(cache=True, **_OPTIONS)(self._function)
        except RuntimeError:  # there is no folder in which numba can keep it
            return None
        # Before a load, numba imports all that it can compile, which adds a tenth to a short run.
        # Windows needs the guard against busy files that this skips too.
        if sys.platform != "win32" and hasattr(getattr(kernel, "_cache", None), "_load_overload"):
            kernel._cache.load_overload = kernel._cache._load_overload
        for is_second_try in (False, True):
            with contextlib.suppress(Exception):
                if is_second_try and not kernel.signatures:
                    kernel.recompile()  # with nothing compiled yet, this only empties the cache
                kernel.compile(types)
        return kernel if kernel.signatures else None
