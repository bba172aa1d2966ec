"""Decodes many windows of a long shot in a few calls, each window as if it were a shot.

A window reads the events that earlier windows have changed, which are not known at first. So a
window is decoded again whenever those change. This converges to exactly the predictions of
sequential decoding.
"""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from emulator.common.bits import Packed, pack_bits, read_bits
from emulator.decoding.compiled import CompiledDecoder
from emulator.decoding.stream import Flags, Rows

# In a code with no boundary, a wrong guess spoils every later window. After this many sweeps, the
# remaining windows are decoded in order.
_MOST_SWEEPS = 12


class WindowSeries:
    """Windows of `width` detectors and of a few kinds, each `step` detectors after the last.

    Windows of one kind share a decoder and *effects*: the detectors that a committed correction can
    flip, counted from the window's start. The decoder predicts the `observables`, and then those.
    """

    def __init__(
        self,
        kinds: Sequence[tuple[CompiledDecoder, NDArray[np.int64]]],
        step: int,
        width: int,
        observables: int,
    ) -> None:
        self._kinds, self._step, self._width, self._observables = kinds, step, width, observables
        self._effects = np.zeros((len(kinds), max(len(effects) for _, effects in kinds)), np.int64)
        for row, (_, effects) in zip(self._effects, kinds, strict=True):
            row[: len(effects)] = effects

    def decode(self, events: Packed, start: int, kinds: Rows) -> tuple[NDArray[np.uint8], Flags]:
        """Decodes windows of those kinds from detector `start` on, and applies their effects.

        Returns the predictions, of shape (shots, windows, bits), and the unexplained shots.
        """
        count, observables = len(kinds), self._observables
        history = read_bits(events, start, start + (count - 1) * self._step + self._width)
        seen = sliding_window_view(history, self._width, axis=1)[:, :: self._step]
        seen, kind_of = seen.reshape(-1, self._width).copy(), np.tile(kinds, len(events))
        bits = np.zeros((len(seen), observables + self._effects.shape[1]), np.uint8)
        unexplained, is_stale, sweeps = np.zeros(len(seen), bool), np.ones(len(seen), bool), 0
        while len(due := np.flatnonzero(is_stale)):
            if (sweeps := sweeps + 1) > _MOST_SWEEPS:
                firsts = is_stale.reshape(-1, count).argmax(axis=1) + count * np.arange(len(events))
                due = firsts[is_stale[firsts]]
            before, is_stale[due] = bits[due], False
            for kind, (decoder, effects) in enumerate(self._kinds):
                if len(rows := due[kind_of[due] == kind]):
                    decoded, size = (
                        decoder.decode(pack_bits(seen[rows])),
                        observables + len(effects),
                    )
                    bits[rows, :size] = read_bits(decoded.flips, 0, size)
                    unexplained[rows] = decoded.unexplained
            places, columns = np.nonzero((before ^ bits[due])[:, observables:])
            changed = self._effects[kind_of[due[places]], columns]
            is_stale[self._pass_on(seen, due[places], changed, count)] = True
        rows, columns = np.nonzero(bits[:, observables:])
        detectors = start + rows % count * self._step + self._effects[kind_of[rows], columns]
        masks = (1 << (detectors & 7)).astype(np.uint8)
        np.bitwise_xor.at(events, (rows // count, detectors >> 3), masks)
        return bits.reshape(len(events), count, -1), np.any(unexplained.reshape(-1, count), axis=1)

    def _pass_on(
        self, seen: NDArray[np.uint8], rows: Rows, detectors: NDArray[np.int64], count: int
    ) -> Rows:
        """Flips one detector for each of `rows` in the later windows. Returns those windows."""
        changed = [rows[:0]]
        for later in range(1, int(detectors.max(initial=0)) // self._step + 1):
            places = detectors - later * self._step
            is_read = (places >= 0) & (places < self._width) & (rows % count + later < count)
            changed.append(rows[is_read] + later)
            seen[changed[-1], places[is_read]] ^= 1
        return np.concatenate(changed)
