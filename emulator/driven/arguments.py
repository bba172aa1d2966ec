"""Checks the rows, times and qubits that a controller in Python gives."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from emulator.common.arguments import whole_number
from emulator.common.errors import InputError
from emulator.driven.readout import Places
from protocol.batches.batch import Batch
from protocol.batches.column import Column, spread
from protocol.batches.shots import Shots, from_flags
from protocol.wire.clock import HORIZON, TICKS_PER_NS

_LATEST_NS = HORIZON // TICKS_PER_NS


def _as_array(value: Any) -> NDArray[Any]:
    """Converts a value to an array. A ragged or odd value becomes an array of objects."""
    try:
        return np.asarray(value)
    except (ValueError, TypeError, OverflowError):
        return np.array(None)


def chosen_rows(rows: Any, batch: Batch) -> tuple[Shots, Places]:
    """Returns the shots that a mask or a list names, and their places in the order given."""
    if rows is None:
        return batch.all, None
    given, count = _as_array(rows), batch.count
    if given.dtype == bool and given.ndim == 1:
        if len(given) != count:
            raise InputError(
                f"rows is a mask of {len(given):,} entries, and the device has {count:,} shots; "
                "to choose among the rows of an earlier play, give its readout.rows[mask]"
            )
        return from_flags(given), np.flatnonzero(given)
    if given.ndim != 1 or (len(given) and given.dtype.kind not in "iu"):
        raise InputError(
            f"rows must be a bool mask of shape ({count},) or a list of rows, got {_shown(rows)}"
        )
    if len(outside := given[(given < 0) | (given >= count)] if len(given) else given):
        raise InputError(f"rows must be from 0 to {count - 1:,}, got {outside[0]}")
    places, flags = given.astype(np.intp), np.zeros(count, bool)
    flags[places] = True
    if np.count_nonzero(flags) < len(places):
        raise InputError(
            f"rows has {np.bincount(places).argmax()} twice; name each once, or if this is a "
            "mask, make it bool"
        )
    return from_flags(flags), places


def chosen_times(at_ns: Any, rows: Places, batch: Batch) -> Column:
    """Returns the nearest tick to each row's time."""
    given, count = _as_array(at_ns), batch.count if rows is None else len(rows)
    if given.dtype.kind not in "iuf" or given.shape not in ((), (count,)):
        raise InputError(
            f"at_ns must be a number, or one for each of the {count:,} rows, got {_shown(at_ns)}"
        )
    if not given.size:
        return 0
    earliest, latest = float(given.min()), float(given.max())
    if not 0 <= earliest <= latest <= _LATEST_NS:
        wrong = latest if earliest >= 0 else earliest
        hint = "; leave out the rows whose results were lost" if wrong == np.inf else ""
        raise InputError(f"at_ns must be from 0 to {_LATEST_NS:,}, got {wrong:g}{hint}")
    if earliest == latest:
        return round(earliest * TICKS_PER_NS)
    ticks = np.rint(given.astype(np.float64, copy=False) * TICKS_PER_NS).astype(np.int64)
    if rows is None:
        return spread(ticks)
    whole = np.full(batch.count, ticks[0])
    whole[rows] = ticks
    return spread(whole)


def chosen_qubits(qubits: Any) -> list[int]:
    try:
        listed = [*qubits]
    except TypeError:
        raise InputError(
            f"qubits must be a list of numbers, as in [0, 1], got {_shown(qubits)}"
        ) from None
    return [whole_number(qubit, "a qubit", 0, 1 << 24) for qubit in listed]


def _shown(value: object) -> str:
    if isinstance(value, np.ndarray):
        return f"an array of shape {value.shape} and type {value.dtype}"
    if isinstance(value, int) and value.bit_length() > 200:
        return "a number far too large"
    return f"{value!r:.60}"
