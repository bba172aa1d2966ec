"""Chooses which rounds each job of a decoder reads, and which of them it commits."""

from collections.abc import Iterator
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from emulator.decoding.modelled_rounds import ModelledRounds
from emulator.decoding.pieces import Piece
from emulator.decoding.plan import Window

_USUAL_SPAN = 2  # in rounds, of a misread result where ancillas are not reset
# These two hold where qecloop chooses the windows.
_SHORTEST_BUFFER = 8  # in edges
_LONGEST_JOB = 6  # in lengths of a buffer
_ROUNDING = 1e-9

_DEPTHS = WeakKeyDictionary[Piece, int]()


class Region(NamedTuple):
    """Says what one job reads and commits, in rounds or in detectors. Ends are exclusive."""

    start: int
    commit_start: int
    commit_end: int
    end: int
    # Whether the faults that reach past each side are still undecided, and so may explain events.
    open_start: bool = False
    open_end: bool = True


def window_regions(
    rounds: ModelledRounds, window: Window, is_last: bool
) -> Iterator[tuple[Region, int | None]]:
    """Yields each region in rounds, after those that it depends on, and the round that starts it.

    Unless the rounds are the last before a request, it leaves out the regions that later rounds
    could change. Parallel windows follow Skoric et al., arXiv:2209.08552: every other commit region
    is decoded with a buffer on both sides, and each region between two of them afterwards, with
    no buffer.
    """
    commit, buffer, is_parallel = window
    done = rounds.committed or 0
    first = done + commit if is_parallel and rounds.committed is not None else done
    for start in range(
        first, rounds.count - commit - buffer, 2 * commit if is_parallel else commit
    ):
        earliest = max(start - buffer, 0) if is_parallel else start
        region = Region(earliest, start, start + commit, start + commit + buffer, is_parallel)
        if not is_last and _reaches_later_rounds(rounds, region):
            return
        due = region.end - 1
        if _has_long_fault(rounds, region):
            region = _lengthened(rounds, region)
            if not is_last and (
                region.end == rounds.count or _reaches_later_rounds(rounds, region)
            ):
                return
        yield region, region.end - 1
        if done < start:
            yield Region(done, done, start, start, open_end=False), due
        done = start + commit
    if is_last:
        yield Region(done, done, rounds.count, rounds.count), None


def old_round_regions(rounds: ModelledRounds, is_last: bool) -> Iterator[tuple[Region, None]]:
    """Yields regions that commit all rounds which later ones are too far away to bear on.

    Any chain of edges that crosses a buffer is a little longer than the code's distance, and at
    least as heavy as a string of that many edges across the code.
    """
    distance = 2 * max(map(_depth, _pieces_of(rounds)), default=0) + 1
    chain = max(_SHORTEST_BUFFER, distance + 2)
    done, reach = rounds.committed or 0, _LONGEST_JOB * chain
    while not is_last or done + reach < rounds.count:
        end = min(done + reach, rounds.count)
        commit_end = _buffer_start(rounds, done, end, chain, distance)
        is_long_enough = commit_end - done >= (
            end - commit_end if end < rounds.count else chain // 2
        )
        if is_long_enough:
            yield Region(done, done, commit_end, end), None
            done = commit_end
        else:
            reach *= 2
        if end == rounds.count:
            break
    if is_last:
        yield Region(done, done, rounds.count, rounds.count), None


def _pieces_of(rounds: ModelledRounds) -> Iterator[Piece]:
    return (piece for piece, _ in rounds.model.pieces)


def _depth(piece: Piece) -> int:
    """Returns the most edges between a detector and the boundary: half of a code's distance.

    In a code with no boundary, it counts from one of the detectors instead.
    """
    if piece not in _DEPTHS:
        _, lows, highs, *_ = piece.edges
        boundary = int(highs.max(initial=0)) + 1
        # Older releases of SciPy's `dijkstra` take only 32-bit indices.
        ends = tuple(np.array([lows, np.where(lows == highs, boundary, highs)], np.int32))
        graph = coo_array((np.ones(len(lows)), ends), (boundary + 1, boundary + 1)).tocsr()
        hops = dijkstra(graph, directed=False, indices=boundary, unweighted=True)
        if len(unreached := lows[np.isinf(hops[lows])]):
            sources = [boundary, int(unreached[0])]
            hops = dijkstra(graph, directed=False, indices=sources, unweighted=True, min_only=True)
        _DEPTHS[piece] = int(hops.max(where=np.isfinite(hops), initial=0))
    return _DEPTHS[piece]


def _buffer_start(rounds: ModelledRounds, start: int, end: int, chain: int, distance: int) -> int:
    """Returns the latest round from which the rounds up to `end` are a buffer, or else `start`.

    To cross a buffer takes `chain` edges, and the weight of `distance` heavy edges within a round.
    """
    detectors, probabilities = rounds.model.edges(
        rounds.starts.item(start), rounds.starts.item(end)
    )
    firsts, lasts = (rounds.starts.searchsorted(detectors, "right") - 1).clip(max=end) - start
    probabilities = probabilities.clip(max=0.5)
    weights, is_timelike = np.log((1 - probabilities) / probabilities), lasts > firsts
    spacelike = np.sort(weights[~is_timelike])
    heavy = spacelike[3 * len(spacelike) // 4] if len(spacelike) else 0
    firsts, lasts, weights = firsts[is_timelike], lasts[is_timelike], weights[is_timelike]
    by_count = _rounds_that_cost(chain, np.ones(len(firsts)), firsts, lasts, end - start, 1)
    by_weight = _rounds_that_cost(distance * heavy, weights, firsts, lasts, end - start, heavy)
    return end - max(by_count, by_weight)


def _rounds_that_cost(
    wanted: float,
    costs: NDArray[np.float64],
    firsts: NDArray[np.int64],
    lasts: NDArray[np.int64],
    count: int,
    uncrossed: float,
) -> int:
    """Returns how many of the last of `count` rounds cost so much to cross, along any edges.

    Each edge runs from one of `firsts` to one of `lasts`, and its cost is shared among the rounds
    that it leaves. A round that no edge leaves costs `uncrossed`.
    """
    cheapest, lengths = np.full(count, np.inf), lasts - firsts
    left = np.repeat(firsts + lengths - lengths.cumsum(), lengths) + np.arange(lengths.sum())
    np.minimum.at(cheapest, left, np.repeat(costs / lengths, lengths))
    totals = np.where(np.isinf(cheapest), uncrossed, cheapest)[::-1].cumsum()
    return min(int(totals.searchsorted(wanted - _ROUNDING)) + 1, count)


def _reaches_later_rounds(rounds: ModelledRounds, region: Region) -> bool:
    """Returns whether a fault of the window flips a detector whose round has not come yet."""
    end = rounds.starts.item(region.end)
    if end + rounds.model.longest_extent < rounds.detectors:
        return False
    start = rounds.starts.item(region.start) - rounds.model.longest_extent
    return bool(rounds.model.fault_extents(start, end).max(initial=-1) >= rounds.detectors)


def _has_long_fault(rounds: ModelledRounds, region: Region) -> bool:
    """Returns whether a fault of the window outlasts its buffer, or spans more than is usual."""
    starts, longest = rounds.starts, min(region.end - region.commit_end, _USUAL_SPAN)
    if not longest:
        return False
    after_commit = starts.item(region.commit_end + longest) - starts.item(region.commit_end)
    if rounds.model.longest_extent <= after_commit:
        return False
    spans = rounds.model.fault_extents(starts.item(region.commit_start), starts.item(region.end))
    firsts, lasts = starts.searchsorted(spans, "right")
    return bool((lasts - firsts > longest).any())


def _lengthened(rounds: ModelledRounds, region: Region) -> Region:
    """Returns the region with a buffer that is long enough for its faults.

    Where faults span one round, a buffer of B rounds holds any chain of B faults that starts in
    the commit region. The longer buffer holds any such chain of the window's own faults.
    """
    starts, start, end = rounds.starts, region.commit_start, region.commit_end
    for _ in range(region.end - region.commit_end):
        reached = rounds.model.fault_extents(starts.item(start), starts.item(end)).max(initial=0)
        start, end = end, max(int(starts.searchsorted(reached, "right")), end + 1)
        end = min(end, rounds.count)
    return region._replace(end=end)
