"""Lets long work, such as compiling, tell whoever shows its progress what it is doing."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar

_listener = ContextVar[Callable[[str], None] | None]("listener", default=None)


def note_stage(stage: str) -> None:
    if listener := _listener.get():
        listener(stage)


@contextlib.contextmanager
def reporting_stages(listener: Callable[[str], None]) -> Iterator[None]:
    """Has `listener` told of each stage that begins within the block."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
