"""Reads a lab's detection events and observable flips, from Stim's files or from arrays."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from emulator.common.bits import Packed, pack_bits, read_bits
from emulator.common.errors import InputError
from emulator.common.text import counted
from emulator.programs.circuits.shot_reading import RecordedShots, RowShape, read_rows

_DETECTIONS, _OBSERVABLES = "--replay-detections", "--replay-observables"


class EventFiles(NamedTuple):
    """Holds what `--replay-detections` and `--replay-observables` give."""

    detections: RecordedShots
    observables: RecordedShots | None
    needs_flips: bool = True  # a calibration scores nothing

    @property
    def is_one_file(self) -> bool:
        """Whether both options name one file, whose shots then end with their observables."""
        if isinstance(self.detections, np.ndarray) or isinstance(self.observables, np.ndarray):
            return self.detections is self.observables
        if not isinstance(self.observables, str | os.PathLike):
            return False
        return os.path.realpath(self.detections) == os.path.realpath(self.observables)


class RecordedEvents(NamedTuple):
    """Holds recorded events, in a packed row for each shot. `flips` is None if not recorded."""

    events: Packed
    flips: Packed | None

    @classmethod
    def read(cls, files: EventFiles, detectors: int, observables: int) -> "RecordedEvents":
        if files.is_one_file or _is_dets(files.detections):
            shape = RowShape(detectors=detectors, observables=observables)
            rows = read_rows(files.detections, _DETECTIONS, shape)
            events, flips = _events_of(rows, detectors), _flips_of(rows, shape)
            if files.is_one_file:
                if (
                    observables
                    and _is_sparse(files.detections)
                    and events.any()
                    and not flips.any()
                ):
                    raise InputError(
                        f"{files.detections} has no flip of an observable in any shot, so it may "
                        f"lack them; give {_OBSERVABLES} a file of their own"
                    )
                return cls(events, flips)
            # A .dets file that names no observable may have left them out.
            recorded = cls(events, flips if flips.any() else None)
        else:
            recorded = cls(
                read_rows(files.detections, _DETECTIONS, RowShape(detectors=detectors)), None
            )
        if files.observables is not None:
            return recorded._with_flips(files.observables, detectors, observables)
        if recorded.flips is None and observables and files.needs_flips:
            raise InputError(
                f"{_DETECTIONS} gives no flips of the circuit's observables, so its shots cannot "
                f"be scored; add {_OBSERVABLES}, which may name the same file if that has them "
                "after the detectors"
            )
        return recorded

    def _with_flips(
        self, given: RecordedShots, detectors: int, observables: int
    ) -> "RecordedEvents":
        shape = RowShape(detectors=detectors if _is_dets(given) else 0, observables=observables)
        flips = _flips_of(read_rows(given, _OBSERVABLES, shape), shape)
        if len(flips) != len(self.events):
            raise InputError(
                f"{_OBSERVABLES} has {counted(len(flips), 'shot')}, and {_DETECTIONS} has "
                f"{len(self.events):,} of {counted(detectors, 'detector')} each; check that both "
                "belong to this circuit"
            )
        if self.flips is not None and not np.array_equal(flips, self.flips):
            shot = int((flips != self.flips).any(axis=1).argmax())
            raise InputError(
                f"{_DETECTIONS} has observables too, and in shot {shot:,} they differ from those "
                f"of {_OBSERVABLES}; check that the two belong together"
            )
        return self._replace(flips=flips)

    def bits(self, shots: slice, detectors: int, observables: int) -> NDArray[np.uint8]:
        """Returns a byte for each detector of those shots, and then for each recorded flip."""
        events = read_bits(self.events[shots], 0, detectors)
        if self.flips is None:
            return events
        return np.hstack([events, read_bits(self.flips[shots], 0, observables)])


def _is_dets(given: RecordedShots) -> bool:
    return isinstance(given, str | os.PathLike) and Path(given).suffix.lower() == ".dets"


def _is_sparse(given: RecordedShots) -> bool:
    """Returns whether a file lists only its bits of 1, and so does not show how many it has."""
    is_hits = isinstance(given, str | os.PathLike) and Path(given).suffix.lower() == ".hits"
    return is_hits or _is_dets(given)


def _events_of(rows: Packed, detectors: int) -> Packed:
    events = np.array(rows[:, : -(-detectors // 8)])
    if detectors % 8:
        events[:, -1] &= (1 << detectors % 8) - 1
    return events


def _flips_of(rows: Packed, shape: RowShape) -> Packed:
    return pack_bits(read_bits(rows, shape.detectors, shape.bits))
