"""Lets an object be closed by a `with` block, plain or async."""

import asyncio
from abc import ABC, abstractmethod
from typing import Self


class ClosedOnExit(ABC):
    """Calls `close` at the end of a `with` block, or on a thread at the end of an async one."""

    @abstractmethod
    def close(self) -> None:
        """Frees what the object holds."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await asyncio.to_thread(self.close)
