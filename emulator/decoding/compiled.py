"""Calls a sinter decoder for one error model, and checks what it returns."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import sinter
import stim
from numpy.typing import NDArray

from emulator.common.bits import Packed, read_bits
from emulator.common.scratch import scratch_folder
from emulator.decoding.caller import BadReturnError, described, is_decoders_error
from emulator.decoding.faults import (
    FaultModel,
    ReachableSyndromes,
    closed_sets,
    without_certain_faults,
)
from emulator.decoding.plan import DEFAULT_DECODER, HERALDED_DECODER, needs_graph
from emulator.decoding.stopwatch import Stopwatch
from emulator.decoding.stream import Flags, Rows
from emulator.decoding.watchdog import allow, unwatched

_COMPILE_S_PER_FAULT = 1e-4


def is_refusal(error: BaseException) -> bool:
    """Returns whether a decoder may have raised an error to refuse a shot or an error model.

    sinter prescribes no class for that, so any that the decoder's own code raises counts.
    """
    return is_decoders_error(error) and not isinstance(error, BadReturnError | SystemExit)


class Decoded(NamedTuple):
    """Holds what a sinter decoder says of some shots."""

    flips: Packed
    discarded: Flags
    unexplained: Flags


class CompiledDecoder:
    """Calls a sinter decoder for one error model, as `sinter collect` calls it.

    A `stopwatch`, if it is given one, runs only within the decoder's own decoding method.
    """

    def __init__(self, name: str, decoder: sinter.Decoder, dem: stim.DetectorErrorModel) -> None:
        self._decoder, self.dem = decoder, dem
        self._detectors, self._observables = dem.num_detectors, dem.num_observables
        self._quiet: Decoded | None = None
        self._method: Callable[..., Any] | None = None  # its `decode_shots_bit_packed`
        self.stopwatch: Stopwatch | None = None
        allow(_COMPILE_S_PER_FAULT * dem.num_errors)
        try:
            self._compile(name)
        except BaseException as error:
            if not (is_refusal(error) and needs_graph(name)):
                raise
            self.dem = without_certain_faults(dem)
            self._compile(name)

    @property
    def uses_files(self) -> bool:
        return self._method is None

    def _compile(self, name: str) -> None:
        try:
            if hasattr(self._decoder, "compile_decoder_for_dem"):
                compiled = self._decoder.compile_decoder_for_dem(dem=self.dem)
                self._method = compiled.decode_shots_bit_packed
        except NotImplementedError:
            pass
        if name in (*sinter.BUILT_IN_DECODERS, HERALDED_DECODER):
            # These always answer alike to a shot with no event. PyMatching also checks its graph
            # only at its first shot, and is as quick as we are to see that one has no event.
            quiet = self._checked(np.zeros((1, -(-self._detectors // 8)), np.uint8))
            self._quiet = None if name == DEFAULT_DECODER else quiet

    def _timed(self, method: Callable[..., Any], **arguments: object) -> Any:
        if not self.stopwatch:
            return method(**arguments)
        with self.stopwatch:
            return method(**arguments)

    def decode(self, events: Packed) -> Decoded:
        """Spares a built-in decoder the shots that have no event."""
        allow(0)
        if not self._quiet:
            return self.decode_all(events)
        return self._with_rows(self._quiet, np.flatnonzero(events.any(axis=1)), events)

    def _with_rows(self, usual: Decoded, rows: Rows, events: Packed) -> Decoded:
        """Returns the decoder's answer for those rows of `events`, and `usual` for the others."""
        decoded = Decoded._make(field.repeat(len(events), 0) for field in usual)
        for whole, part in zip(
            decoded, self.decode_all(events[rows]) if len(rows) else (), strict=False
        ):
            whole[rows] = part
        return decoded

    def decode_all(self, events: Packed) -> Decoded:
        """Gives the decoder every shot, and marks those that no faults explain.

        A decoder refuses a whole call if one shot is impossible, and does not say which.
        """
        try:
            return self._checked(events)
        except BaseException as error:
            if not (is_refusal(error) and (is_impossible := self._is_impossible(events)).any()):
                raise
        allow(0)
        nothing = np.zeros((1, -(-self._observables // 8)), np.uint8)
        failed = Decoded(nothing, np.zeros(1, bool), np.ones(1, bool))
        return self._with_rows(failed, np.flatnonzero(~is_impossible), events)

    @unwatched()
    def _is_impossible(self, events: Packed) -> Flags:
        """Returns whether no set of the model's faults explains each shot's events."""
        if self._model.is_split:
            return self._is_odd(events)
        span = self._span
        return np.array([int.from_bytes(row.tobytes(), "little") not in span for row in events])

    @cached_property
    def _model(self) -> FaultModel:
        return FaultModel(self.dem)

    @cached_property
    def _span(self) -> ReachableSyndromes:
        return ReachableSyndromes(self._model)

    def _is_odd(self, events: Packed) -> Flags:
        """Returns whether each shot has an odd count of events in a set with no boundary."""
        sets = self._closed_sets
        rows, detectors = np.nonzero(read_bits(events, 0, len(sets)) & (sets >= 0))
        pairs, counts = np.unique(np.stack([rows, sets[detectors]]), axis=1, return_counts=True)
        return np.isin(np.arange(len(events)), pairs[0, counts % 2 == 1])

    @cached_property
    def _closed_sets(self) -> NDArray[np.int64]:
        edges = (
            [detector + shift for detector in symptom.detectors]
            for fault, shift in self._model.touching(0, self._detectors)
            for symptom in fault.symptoms
        )
        return closed_sets(edges, self._detectors)

    def _checked(self, events: Packed) -> Decoded:
        """Decodes and checks the answer. As in sinter, a further nonzero byte discards a shot."""
        if self._method is None:
            rows = self._via_files(events)
        else:
            rows = self._timed(self._method, bit_packed_detection_event_data=events)
        count, width = len(events), -(-self._observables // 8)
        shapes = (count, width), (count, width + 1)
        if not (isinstance(rows, np.ndarray) and rows.shape in shapes and rows.dtype == np.uint8):
            raise BadReturnError(
                f"needs decode_shots_bit_packed to return a uint8 array of shape {shapes[0]}, with "
                f"the flips bit-packed, got {described(rows)}"
            )
        return Decoded(rows[:, :width], np.any(rows[:, width:], axis=1), np.zeros(count, bool))

    def _via_files(self, events: Packed) -> Packed:
        with scratch_folder() as folder:
            self.dem.to_file(folder / "model.dem")
            events.tofile(folder / "events.b8")
            (folder / "work").mkdir()
            self._timed(
                self._decoder.decode_via_files,
                num_shots=len(events),
                num_dets=self._detectors,
                num_obs=self._observables,
                dem_path=folder / "model.dem",
                dets_b8_in_path=folder / "events.b8",
                obs_predictions_b8_out_path=folder / "flips.b8",
                tmp_dir=folder / "work",
            )
            size = len(events) * -(-self._observables // 8)
            if len(flips := np.fromfile(folder / "flips.b8", np.uint8, size)) < size:
                raise BadReturnError(
                    f"needs decode_via_files to write {size:,} bytes of flips, got {len(flips):,}"
                )
            return flips.reshape(len(events), -1)
