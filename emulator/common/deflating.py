"""Compresses a member of a zip file on several cores."""

import contextlib
import os
import zipfile
import zlib
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import IO

PIECE_BYTES = 1 << 20
_THREADS = min(os.cpu_count() or 1, 8)


@contextlib.contextmanager
def large_member(archive: zipfile.ZipFile, name: str) -> Iterator[IO[bytes]]:
    """Opens a member for writing. The archive must use ZIP_DEFLATED."""
    with ThreadPoolExecutor(_THREADS) as pool, archive.open(name, "w", force_zip64=True) as member:
        # zipfile has no public way to take a compressor. Without this name, it uses its own.
        vars(member)["_compressor"] = _Deflater(pool)
        yield member


class _Deflater:
    """Deflates pieces in parallel. Each ends on a byte boundary, so they join into one stream."""

    def __init__(self, pool: ThreadPoolExecutor) -> None:
        self._pool, self._pieces = pool, deque[Future[bytes]]()

    def compress(self, data: bytes) -> bytes:
        for at in range(0, len(data), PIECE_BYTES):
            self._pieces.append(self._pool.submit(_deflated, data[at : at + PIECE_BYTES]))
        return self._finish_all_but(4 * _THREADS)

    def flush(self) -> bytes:
        return self._finish_all_but(0) + _deflated(b"", zlib.Z_FINISH)

    def _finish_all_but(self, count: int) -> bytes:
        return b"".join([self._pieces.popleft().result() for _ in range(len(self._pieces) - count)])


def _deflated(piece: bytes, ending: int = zlib.Z_SYNC_FLUSH) -> bytes:
    deflater = zlib.compressobj(level=1, wbits=-zlib.MAX_WBITS)
    return deflater.compress(piece) + deflater.flush(ending)
