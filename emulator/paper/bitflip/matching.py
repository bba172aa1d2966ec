"""Builds the paper's decoder, which is unweighted matching of detection events, as a table."""

import contextlib
import functools
import zlib
from importlib.metadata import version
from pathlib import Path

import numpy as np

from emulator.common.errors import InputError
from emulator.common.files import write_file
from emulator.common.scratch import cache_folder

_DATA_WEIGHT = 1.01  # a little over an ancilla's fault, so that a tie leaves the data alone


@functools.cache
def matching_table(cycles: int) -> bytes:
    """Returns the lookup table, cached on disk as importing PyMatching outlasts a short run."""
    source = zlib.crc32(Path(__file__).read_bytes())
    if (caches := cache_folder()) is None:
        return _build(cycles)
    folder = caches / "qecloop"
    path = folder / f"matching-{cycles}-{version('pymatching')}-{source:08x}"
    with contextlib.suppress(OSError):
        kept = path.read_bytes()
        if len(kept) == 4**cycles + 4 and zlib.crc32(kept[4:]).to_bytes(4) == kept[:4]:
            return kept[4:]
    table = _build(cycles)
    with contextlib.suppress(OSError, InputError):
        folder.mkdir(parents=True, exist_ok=True)
        write_file(path, zlib.crc32(table).to_bytes(4) + table)
    return table


def _build(cycles: int) -> bytes:
    import pymatching

    graph, nodes = pymatching.Matching(), 2 * cycles
    merge = {"merge_strategy": "smallest-weight"}
    for at in range(0, nodes, 2):
        graph.add_boundary_edge(at, fault_ids=2, weight=_DATA_WEIGHT)
        graph.add_edge(at, at + 1, fault_ids=1, weight=_DATA_WEIGHT)
        graph.add_boundary_edge(at + 1, fault_ids=0, weight=_DATA_WEIGHT)
    for node in range(nodes):
        for partner in (node + 2, node + 4):  # the ancilla flipped; its result was misreported
            if partner < nodes:
                graph.add_edge(node, partner)
            else:
                graph.add_boundary_edge(node, **merge)
    graph.ensure_num_fault_ids(3)
    words = np.arange(4**cycles)
    # Ancillas are not reset, so an event is a result that differs from the one two cycles before.
    events = (words ^ words << 4)[:, None] >> np.arange(nodes) & 1
    flips = graph.decode_batch(events.astype(np.uint8))
    return np.packbits(flips, axis=1, bitorder="little").tobytes()
