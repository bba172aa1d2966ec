"""Parities of results that arrive 32 to a word, worked out a word at a time."""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import accumulate, pairwise
from typing import Any

from protocol.batches.column import Column, from_words, to_words
from protocol.wire.message import WORD_BITS


class Parities:
    """Computes parities of results.

    `outputs` gives each output bit's index and its results' offsets.

    Offset 0 is the open round's first result. `widths` are those of the words before it, oldest
    first. Detectors mostly lie in the order of their results, so a few shifts serve a whole word.
    """

    def __init__(self, outputs: Iterable[tuple[int, Sequence[int]]], widths: Sequence[int]) -> None:
        starts = [*accumulate(widths, initial=-sum(widths))]
        masks = defaultdict[tuple[int, int, int], int](int)
        for place, offsets in outputs:
            for offset in (candidate for candidate in offsets if candidate >= starts[0]):
                if offset >= 0:
                    source, bit = len(widths) + offset // WORD_BITS, offset % WORD_BITS
                else:
                    source = bisect_right(starts, offset) - 1
                    bit = offset - starts[source]
                masks[place // WORD_BITS, source, place % WORD_BITS - bit] ^= 1 << bit
        self._terms = [(*key, mask) for key, mask in masks.items() if mask]
        self._sources = {term[1] for term in self._terms}

    def of(self, closed: Sequence[Column], opened: dict[int, Column]) -> dict[int, Column]:
        """Returns the output words that have any term, by index."""
        sources = {
            index: to_words(
                closed[index] if index < len(closed) else opened.get(index - len(closed), 0)
            )
            for index in self._sources
        }
        outputs = dict[int, Any]()
        for output, source, shift, mask in self._terms:
            term = sources[source] & mask
            if shift:
                term = term << shift if shift > 0 else term >> -shift
            outputs[output] = outputs[output] ^ term if output in outputs else term
        return {index: from_words(words) for index, words in outputs.items()}


def regrouped(
    words: Sequence[Column], widths: Sequence[int], wanted: Sequence[int]
) -> list[Column]:
    """Returns the same results in words of the `wanted` widths. Both rows end with the same result.

    A result that is older than all of `words` is 0.
    """
    starts, found = [*accumulate(widths, initial=-sum(widths))], list[Column]()
    for start, end in pairwise(accumulate(wanted, initial=-sum(wanted))):
        sources = range(max(bisect_right(starts, start) - 1, 0), bisect_left(starts, end))
        if sources and starts[sources[0] : sources[0] + 2] == [start, end]:
            found.append(words[sources[0]])
            continue
        word: Any = 0
        for source in sources:
            first, last = max(start, starts[source]), min(end, starts[source + 1])
            bits = to_words(words[source]) >> (first - starts[source]) & ((1 << last - first) - 1)
            word = word | bits << (first - start)
        found.append(from_words(word))
    return found


def xor_words(first: Column, second: Column) -> Column:
    if isinstance(second, int) and not second:
        return first
    return from_words(to_words(first) ^ to_words(second))
