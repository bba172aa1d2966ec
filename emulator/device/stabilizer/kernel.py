"""Runs a list of bit operations on the Pauli frames of a batch, 64 shots to a machine word.

A row has one bit for each shot: a qubit's X or Z flip, whether it has leaked, a result's flip, or
scratch. Each shot draws from a counter of its own, so its outcome does not depend on the shots
beside it.
"""

import math
from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy.typing import NDArray

from emulator.common.compiling import GOLDEN, Kernel, at, compiled, mix
from emulator.device.stabilizer import amplitudes
from emulator.device.stabilizer.amplitudes import Vectors

# The code is a row of entries: one of these, a count of the numbers that follow, and those.
XOR = 0  # pairs of rows; the second is added to the first
CLEAR = 1  # rows
FLIP = 2  # rows
RANDOM = 3  # rows, which get fresh random bits
REFERENCE = 4  # rows, each flipped in the shots whose reference run has 1 as its next result
EXCLUDE = 5  # two rows; the first loses the bits of the second, which then gains the rest
NOISE = 6  # hazard, rows per site, outcomes; each outcome's bound and flips; the sites' rows
DECAY = 7  # 1 / T1 and 1 / T2 in ticks, then X rows, each followed in the frames by its Z row
READ = 8  # the first of 32 rows, which are cleared and become the next word of results
HASH = 9  # no numbers; adds that word to each shot's hash
# An entry on the vectors begins with the number of a set of shots, a vector's offset and its width.
ROTATE = 10  # then a VectorPauli, an X row, the angle, and whether the vector is new
PROJECT = 11  # then a VectorPauli, a row to flip where the result is 1, the pivot, the new offset
WHERE = 12  # as NOISE, but with a probability, and only where a site has its first row set
RELAX = 13  # a rate in ticks, then rows, whose bits it clears over each shot's own stall
DURING = 14  # two rows and two rounds; between those rounds, the first row gets the second's bits
NEXT_ROUND = 15  # no numbers; counts a round
MERGE = 16  # as ROTATE begins, and then the offset and width of another vector, and the new offset
COPY = 17  # as ROTATE begins, and then the new offset
# Only the code of a traced shot has these two. They read the batch's first shot.
WATCH = 18  # rows, whose bits it remembers
NOTE = 19  # a label, and rows; notes 2 x row + bit for each that has changed, or -1 if it has none

TILE_WORDS = 16  # a tile's rows stay in the cache for the whole code
TILE_SHOTS = 64 * TILE_WORDS
_ONE, _ALL = np.uint64(1), ~np.uint64(0)

Words = NDArray[np.uint64]


class Frames(NamedTuple):
    """Holds a batch's state.

    Shot 64w + b of a tile is bit b of its word w. The last tile is padded.
    """

    rows: Words  # of shape (tiles, rows, TILE_WORDS)
    counters: Words  # by shot
    budgets: NDArray[np.float64]  # by shot, the hazard that it survives before its next fault
    hashes: Words  # by shot, of all its results
    rounds: NDArray[np.int64]  # by shot, those that NEXT_ROUND has counted
    vectors: Vectors  # for each offset that a cluster has, its vector in every shot
    watched: NDArray[np.bool_] = np.empty(0, np.bool_)  # by row, its bit at the latest WATCH
    notes: NDArray[np.int64] = np.empty(0, np.int64)  # a count; then labels, each with its note


class Work(NamedTuple):
    """Holds the input and the output of one call of the kernel."""

    code: NDArray[np.int64]
    numbers: NDArray[np.float64]  # the same memory, for the entries that are no integers
    chosen: Words  # the shots that it is for, of shape (tiles, TILE_WORDS)
    subsets: Words  # of those shots, each of that shape. The first is empty.
    reference: NDArray[np.int64]  # by result, the number of the subset in which it is 1
    stalls: NDArray[np.float64]  # by shot, the ticks of a DECAY
    results: NDArray[np.uint32]  # of shape (words, shots)
    members: NDArray[np.int64]  # scratch for a tile's chosen shots
    marked: NDArray[np.int64]  # scratch for some of those
    block: Words  # scratch for 64 rows of a tile
    lanes: NDArray[np.float64]  # scratch for two numbers in each lane of the vectors


@compiled
def _draw(counters: Words, shot: int) -> np.uint64:
    counters[at(shot)] += GOLDEN
    return mix(counters[at(shot)])


@compiled
def _uniform(counters: Words, shot: int) -> float:
    return float(np.int64(_draw(counters, shot) >> np.uint64(11))) * 2.0**-53


@compiled
def _transpose(block: Words, size: int, wanted: int) -> None:
    """Transposes each square of `size` by `size` bits, as far as the first `wanted` rows need it.

    It swaps ever smaller squares across the diagonal. A row of the block has a tile's words, so
    that vector instructions can work on them side by side.
    """
    low = np.uint64(0xFFFF_FFFF if size == 64 else 0xFFFF_0000_FFFF)
    while size > 1:
        size = size // 2
        shift, reach = np.uint64(size), size * TILE_WORDS
        for start in range(0, wanted * TILE_WORDS, 2 * reach):
            upper, lower = block[start : start + reach], block[start + reach : start + 2 * reach]
            for place in range(reach):
                differing = ((upper[at(place)] >> shift) ^ lower[at(place)]) & low
                upper[at(place)] ^= differing << shift
                lower[at(place)] ^= differing
        low ^= low << np.uint64(size >> 1)


@compiled
def _add_bit(frames: Frames, row: int, shot: int, bit: np.uint64) -> None:
    word = at(shot % TILE_SHOTS) >> np.uint64(6)
    frames.rows[at(shot // TILE_SHOTS), at(row), word] ^= bit << (at(shot) & np.uint64(63))


@compiled
def _flip_one(frames: Frames, row: int, shot: int) -> None:
    _add_bit(frames, row, shot, _ONE)


@compiled
def _next_fault(frames: Frames, shot: int, hazard: float, site: int, sites: int) -> int:
    """Returns the first site from `site` on that has a fault in this shot, or else `sites`."""
    budget, rest = frames.budgets[at(shot)], hazard * (sites - site)
    if budget >= rest:
        frames.budgets[at(shot)] = budget - rest
        return sites
    frames.budgets[at(shot)] = -math.log(1 - _uniform(frames.counters, shot))
    return min(site + int(budget / hazard), sites - 1)


@compiled
def _is_set(frames: Frames, row: int, shot: int) -> bool:
    word = frames.rows[at(shot // TILE_SHOTS), at(row), at(shot % TILE_SHOTS) >> np.uint64(6)]
    return bool((word >> (at(shot) & np.uint64(63))) & _ONE)


@compiled
def _strike(frames: Frames, work: Work, shot: int, start: int, site: int) -> None:
    """Draws an outcome of the channel at `start`. The site's rows are listed from `site` on."""
    pick, outcome = _uniform(frames.counters, shot), 0
    # Neither loop branches on what was drawn, as the CPU could not predict that.
    for candidate in range(work.code[at(start + 2)] - 1):
        outcome += pick >= work.numbers[at(start + 3 + 2 * candidate)]
    flips = at(work.code[at(start + 4 + 2 * outcome)])
    for place in range(work.code[at(start + 1)]):
        _add_bit(frames, work.code[at(site + place)], shot, (flips >> at(place)) & _ONE)


@compiled
def _spend_budgets(
    budgets: NDArray[np.float64], first: int, chosen: np.uint64, hazard: float
) -> np.uint64:
    """Charges the chosen of 64 shots, with no branch. Returns those that cannot pay, uncharged."""
    short = np.uint64(0)
    for bit in range(64):
        budget, is_chosen = budgets[at(first + bit)], (chosen >> at(bit)) & _ONE
        pays = np.uint64(budget >= hazard)
        budgets[at(first + bit)] = budget - (hazard if is_chosen & pays else 0.0)
        short |= (is_chosen & ~pays) << at(bit)
    return short


@compiled
def _noise(frames: Frames, work: Work, tile: int, start: int, end: int) -> None:
    hazard, arity, outcomes = work.numbers[start], work.code[start + 1], work.code[start + 2]
    first_row = start + 3 + 2 * outcomes
    sites = (end - first_row) // arity
    for word in range(TILE_WORDS):
        first, struck = tile * TILE_SHOTS + 64 * word, work.chosen[at(tile), at(word)]
        if struck == _ALL:  # as a constant, it spares the compiled loop a test for each shot
            struck = _spend_budgets(frames.budgets, first, _ALL, hazard * sites)
        elif struck:
            struck = _spend_budgets(frames.budgets, first, struck, hazard * sites)
        while struck:
            shot = first + int(np.int64(trailing_zeros(struck)))
            struck &= struck - _ONE
            site = _next_fault(frames, shot, hazard, 0, sites)
            while site < sites:
                _strike(frames, work, shot, start, first_row + site * arity)
                site = _next_fault(frames, shot, hazard, site + 1, sites)


@compiled
def _list_set(frames: Frames, work: Work, tile: int, row: int) -> int:
    """Lists the chosen shots that have the row set as `work.marked`, and returns their count."""
    shots, count = frames.rows[at(tile), at(row)], 0
    for word in range(TILE_WORDS):
        bits = shots[at(word)] & work.chosen[at(tile), at(word)]
        while bits:
            work.marked[at(count)] = tile * TILE_SHOTS + 64 * word + np.int64(trailing_zeros(bits))
            bits &= bits - _ONE
            count += 1
    return count


@compiled
def _where(frames: Frames, work: Work, tile: int, start: int, end: int) -> None:
    first_row = start + 3 + 2 * work.code[start + 2]
    for site in range(first_row, end, work.code[start + 1]):
        for member in range(_list_set(frames, work, tile, work.code[at(site)])):
            shot = work.marked[at(member)]
            if _uniform(frames.counters, shot) < work.numbers[start]:
                _strike(frames, work, shot, start, site)


@compiled
def _relax(frames: Frames, work: Work, tile: int, start: int, end: int) -> None:
    for place in range(start + 1, end):
        for member in range(_list_set(frames, work, tile, work.code[at(place)])):
            shot = work.marked[at(member)]
            chance = -math.expm1(-work.stalls[at(shot)] * work.numbers[start])
            if _uniform(frames.counters, shot) < chance:
                _flip_one(frames, work.code[at(place)], shot)


@compiled
def _during(frames: Frames, work: Work, tile: int, start: int) -> None:
    for member in range(_list_set(frames, work, tile, work.code[start + 1])):
        shot = work.marked[at(member)]
        if work.code[start + 2] <= frames.rounds[at(shot)] < work.code[start + 3]:
            _flip_one(frames, work.code[start], shot)


@compiled
def _span(frames: Frames, first: int, offset: int, width: int) -> slice:
    """Returns the rows of a cluster's vectors, in the lanes that begin with shot `first`.

    A negative offset counts from the end of all vectors, where each tile in turn has the same room.
    """
    lanes = frames.vectors.shape[1]
    if offset < 0:
        place = (offset * TILE_SHOTS + ((first & (TILE_SHOTS - 1)) << width)) // lanes
        start = len(frames.vectors) + 2 * place
    else:
        start = 2 * (offset * -(-len(frames.rounds) // lanes) + (first // lanes << width))
    return slice(start, start + (2 << width))


@compiled
def _rotate(frames: Frames, work: Work, vectors: Vectors, first: int, start: int) -> None:
    x, z, turns, row = work.code[start : start + 4]
    signs, word = work.lanes[0], (first & (TILE_SHOTS - 1)) >> 6
    flipped = frames.rows[at(first // TILE_SHOTS), at(row), at(word)] >> at(first & 63)
    for lane in range(len(signs)):
        signs[at(lane)] *= -1.0 if (flipped >> at(lane)) & _ONE else 1.0
    if work.code[start + 5]:
        amplitudes.clear(vectors, signs)
    amplitudes.rotate(vectors, x, z, turns, work.numbers[start + 4], signs)


@compiled
def _project(frames: Frames, work: Work, vectors: Vectors, first: int, start: int) -> None:
    width, x, z, turns, row, pivot, new_offset = work.code[start - 1 : start + 6]
    results, means = work.lanes[0], work.lanes[1]
    amplitudes.expectation(vectors, x, z, turns, means)
    for lane in range(len(results)):
        if results[at(lane)]:
            draw = _uniform(frames.counters, first + lane)
            is_minus = amplitudes.is_minus(means[at(lane)], draw)
            results[at(lane)] = 1.0 - 2.0 * is_minus
            _add_bit(frames, row, first + lane, np.uint64(is_minus))
    rest = frames.vectors[_span(frames, first, new_offset, width - 1)]
    amplitudes.project(vectors, x, z, turns, pivot, results, rest, means)


@compiled
def _on_vectors(frames: Frames, work: Work, tile: int, op: int, start: int) -> None:
    subset, offset, width = work.code[start : start + 3]
    chosen, lanes = work.lanes[0], frames.vectors.shape[1]
    for place in range(0, TILE_SHOTS, lanes):
        word, first = at(place >> 6), tile * TILE_SHOTS + place
        shots = work.subsets[at(subset), at(tile), word] & work.chosen[at(tile), word]
        shots = (shots >> at(place & 63)) & (_ALL >> at(64 - lanes))
        if not shots:
            continue
        for lane in range(lanes):
            chosen[at(lane)] = 1.0 if (shots >> at(lane)) & _ONE else 0.0
        vectors = frames.vectors[_span(frames, first, offset, width)]
        if op == ROTATE:
            _rotate(frames, work, vectors, first, start + 3)
        elif op == PROJECT:
            _project(frames, work, vectors, first, start + 3)
        elif op == MERGE:
            high_offset, high_width, new_offset = work.code[start + 3 : start + 6]
            high = frames.vectors[_span(frames, first, high_offset, high_width)]
            product = frames.vectors[_span(frames, first, new_offset, width + high_width)]
            amplitudes.merge(vectors, high, product, chosen)
        else:
            copy = frames.vectors[_span(frames, first, work.code[start + 3], width)]
            amplitudes.copy(vectors, copy, chosen)


@compiled
def _decay(frames: Frames, work: Work, members: int, start: int, end: int) -> None:
    """Applies the Pauli twirl of relaxation and dephasing, over each shot's own stall."""
    sites, known, flip, total, hazard = end - start - 2, 0.0, 0.0, 0.0, 0.0
    for member in range(members):
        shot = work.members[at(member)]
        if work.stalls[at(shot)] != known:
            known = work.stalls[at(shot)]
            flip = -math.expm1(-known * work.numbers[start]) / 4
            total = flip - math.expm1(-known * work.numbers[start + 1]) / 2
            hazard = -math.log1p(-total)
        site = _next_fault(frames, shot, hazard, 0, sites)
        while site < sites:
            pick, row = total * _uniform(frames.counters, shot), work.code[at(start + 2 + site)]
            if pick < 2 * flip:
                _flip_one(frames, row, shot)
            if pick >= flip:
                _flip_one(frames, row + 1, shot)
            site = _next_fault(frames, shot, hazard, site + 1, sites)


@compiled
def _random(frames: Frames, work: Work, tile: int, start: int, end: int) -> None:
    """Fills rows with random bits. One draw gives a shot its bits for 64 rows."""
    chosen, block = work.chosen[tile], work.block
    for first in range(start, end, 64):
        for word in range(TILE_WORDS):
            mask, shot = chosen[at(word)], tile * TILE_SHOTS + 64 * word
            # With no branch, this is vectorised. A shot that is not chosen keeps its counter.
            for bit in range(64 if mask else 0):
                counter = frames.counters[at(shot + bit)] + GOLDEN * ((mask >> at(bit)) & _ONE)
                frames.counters[at(shot + bit)] = counter
                block[at(bit * TILE_WORDS + word)] = mix(counter)
        _transpose(block, 64, min(end - first, 64))
        for place in range(first, min(first + 64, end)):
            row = frames.rows[at(tile), at(work.code[at(place)])]
            for word in range(TILE_WORDS):
                fresh = block[at((place - first) * TILE_WORDS + word)]
                row[at(word)] ^= (row[at(word)] ^ fresh) & chosen[at(word)]


@compiled
def _read(frames: Frames, work: Work, tile: int, first_row: int, result: int) -> None:
    chosen, block = work.chosen[tile], work.block
    for place in range(32):
        row = frames.rows[at(tile), at(first_row + place)]
        for word in range(TILE_WORDS):
            block[at(place * TILE_WORDS + word)] = row[at(word)]
            row[at(word)] &= ~chosen[at(word)]
    _transpose(block, 32, 32)
    for word in range(TILE_WORDS):
        first = tile * TILE_SHOTS + 64 * word
        for bit in range(32 if chosen[at(word)] else 0):
            both = block[at(bit * TILE_WORDS + word)]
            work.results[at(result), at(first + bit)] = np.uint32(both)
            work.results[at(result), at(first + 32 + bit)] = np.uint32(both >> np.uint64(32))


@compiled
def _hash(frames: Frames, work: Work, tile: int, result: int) -> None:
    hashes, words = frames.hashes, work.results[result]
    for word in range(TILE_WORDS):
        chosen, first = work.chosen[at(tile), at(word)], at(tile * TILE_SHOTS + 64 * word)
        for bit in range(64 if chosen else 0):
            old = hashes[first + at(bit)]
            new = mix(old + GOLDEN + np.uint64(words[first + at(bit)]))
            hashes[first + at(bit)] = new if (chosen >> at(bit)) & _ONE else old


@compiled
def _on_rows(rows: Words, chosen: Words, work: Work, op: int, start: int, end: int) -> None:
    """Performs an operation that treats all of a tile's shots alike."""
    for place in range(start, end, 2 if op in (XOR, EXCLUDE) else 1):
        row = at(work.code[at(place)])
        if op == XOR:
            other = at(work.code[at(place + 1)])
            for word in range(TILE_WORDS):
                rows[row, at(word)] ^= rows[other, at(word)] & chosen[at(word)]
        elif op == EXCLUDE:
            other = at(work.code[at(place + 1)])
            for word in range(TILE_WORDS):
                rows[row, at(word)] &= ~(rows[other, at(word)] & chosen[at(word)])
                rows[other, at(word)] |= rows[row, at(word)] & chosen[at(word)]
        elif op == CLEAR:
            for word in range(TILE_WORDS):
                rows[row, at(word)] &= ~chosen[at(word)]
        else:
            for word in range(TILE_WORDS):
                rows[row, at(word)] ^= chosen[at(word)]


@compiled
def _add_reference(frames: Frames, work: Work, tile: int, start: int, end: int, first: int) -> None:
    """Adds the reference run's results to rows, from its result number `first` on."""
    for place in range(start, end):
        subset = work.reference[at(first + place - start)]
        if subset:
            shots_with_one = work.subsets[at(subset), at(tile)]
            _on_rows(frames.rows[tile], shots_with_one, work, FLIP, place, place + 1)


@compiled
def _add_note(frames: Frames, label: int, row: int) -> None:
    place = at(2 * frames.notes[0] + 1)
    frames.notes[place], frames.notes[place + _ONE] = label, row
    frames.notes[0] += 1


@compiled
def _watch(frames: Frames, work: Work, op: int, start: int, end: int) -> None:
    if op == NOTE and end == start + 1:
        _add_note(frames, work.code[at(start)], -1)
    for place in range(start + (op == NOTE), end):
        row = work.code[at(place)]
        if op == WATCH:
            frames.watched[at(row)] = _is_set(frames, row, 0)
        elif frames.watched[at(row)] != _is_set(frames, row, 0):
            _add_note(frames, work.code[at(start)], 2 * row + _is_set(frames, row, 0))


@compiled
def _list_members(work: Work, tile: int) -> int:
    members = 0
    for place in range(TILE_SHOTS):
        work.members[at(members)] = tile * TILE_SHOTS + place
        members += int((work.chosen[at(tile), at(place >> 6)] >> at(place & 63)) & _ONE)
    return members


@Kernel
def seed_shots(first: int, key: np.uint64, counters: Words, draws: NDArray[np.float64]) -> None:
    """Gives each shot from number `first` on its counter, and a draw above 0 and up to 1."""
    for shot in range(len(counters)):
        counter = counters[at(shot)] = mix(mix(at(first + shot)) + key)
        draws[at(shot)] = 1 - 2.0**-53 * np.int64(mix(counter) >> np.uint64(11))


@Kernel
def run_code(frames: Frames, work: Work) -> None:
    for tile in range(len(work.chosen)):
        members = _list_members(work, tile)
        end, references, result = 0, 0, 0
        while members and end < len(work.code):
            op, start = work.code[at(end)], end + 2
            end = start + work.code[at(end + 1)]
            if op == NOISE:
                _noise(frames, work, tile, start, end)
            elif op == DECAY:
                _decay(frames, work, members, start, end)
            elif op == WHERE:
                _where(frames, work, tile, start, end)
            elif op == RELAX:
                _relax(frames, work, tile, start, end)
            elif op == DURING:
                _during(frames, work, tile, start)
            elif op == NEXT_ROUND:
                for member in range(members):
                    frames.rounds[at(work.members[at(member)])] += 1
            elif op in (ROTATE, PROJECT, MERGE, COPY):
                _on_vectors(frames, work, tile, op, start)
            elif op == RANDOM:
                _random(frames, work, tile, start, end)
            elif op == READ:
                _read(frames, work, tile, work.code[at(start)], result)
            elif op == HASH:
                _hash(frames, work, tile, result)
                result += 1
            elif op == REFERENCE:
                _add_reference(frames, work, tile, start, end, references)
                references += end - start
            elif op >= WATCH:
                _watch(frames, work, op, start, end)
            else:
                _on_rows(frames.rows[tile], work.chosen[tile], work, op, start, end)
