"""PyMatching, spared the detection events that cannot change its answer.

Matching treats each connected part of its graph by itself. A part that has a boundary can explain
any events, and if none of its edges flips an observable, it does not matter how. In a memory
experiment that is half of the graph.
"""

from collections.abc import Callable

import numpy as np
import pymatching
import sinter
import stim

from emulator.common.bits import Packed, pack_bits
from emulator.common.graphs import components
from emulator.decoding.memo import MOST_DETECTORS, SyndromeMemo

_SHOTS_THAT_PAY = 4000  # to find the parts takes about as long as to decode so many


class PrunedMatching(sinter.Decoder):  # type: ignore[misc]
    """Takes the place of sinter's `pymatching`, and gives the same answers sooner."""

    def compile_decoder_for_dem(self, *, dem: stim.DetectorErrorModel) -> "_CompiledPruned":
        return _CompiledPruned(dem)


class _CompiledPruned(sinter.CompiledDecoder):  # type: ignore[misc]
    def __init__(self, dem: stim.DetectorErrorModel) -> None:
        self._matching = pymatching.Matching.from_detector_error_model(dem)
        self._detectors, self._shots = dem.num_detectors, 0
        self._needed: Packed | None = None
        self._decode: Callable[[Packed], Packed] = self._match

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data: Packed) -> Packed:
        events = bit_packed_detection_event_data
        self._shots += len(events)
        if self._needed is None and self._shots >= _SHOTS_THAT_PAY:
            self._needed = self._needed_detectors()
            if self._detectors <= MOST_DETECTORS:
                self._decode = SyndromeMemo(self._match, self._detectors).decode
        return self._decode(events if self._needed is None else events & self._needed)

    def _match(self, events: Packed) -> Packed:
        flips: Packed = self._matching.decode_batch(
            events, bit_packed_shots=True, bit_packed_predictions=True
        )
        return flips

    def _needed_detectors(self) -> Packed:
        edges, every = self._matching.edges(), range(self._detectors)
        inner = ((one, other) for one, other, _ in edges if other is not None)
        part_of = components([*inner, *((each,) for each in every)])
        bounded = {part_of[one] for one, other, _ in edges if other is None}
        idle = bounded - {part_of[one] for one, _, edge in edges if edge["fault_ids"]}
        return pack_bits(np.array([[part_of[each] not in idle for each in every]], np.uint8))
