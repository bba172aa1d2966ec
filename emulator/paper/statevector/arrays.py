"""Groups the kernel's arguments. The record types in capitals are in `layout.py`.

Shapes use S for the shots of the batch, Q for the qubits, N for the operations, and A for the most
acquisitions that a shot can close in this turn. Qubit q is bit q of a basis state's number.
"""

from typing import Any, NamedTuple, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


class ChipArrays(NamedTuple):
    """Holds the qubit parameters and gate matrices that the kernel reads."""

    bank: Array  # complex (gates, 2^Q, 2): see `model.Gate`
    qubits: Array  # QUBIT (Q,)
    zz: Array  # float (2^Q,): each basis state's phase per tick


class TurnArrays(NamedTuple):
    """Holds the operations and times of one turn."""

    operations: Array  # OPERATION (N,), nearly in order of time
    members: (
        Array  # uint8 (sets, S / 8): sets of shots, lowest bit first; set 0 is those to advance
    )
    timings: Array  # int32 (S,): each shot's column of `times`; the shots in step share column 0
    times: Array  # int64 (delays + 2, timings): each row of delays, then promises, then wakes


class StateArrays(NamedTuple):
    """Holds the state that each shot keeps from one turn to the next."""

    shots: Array  # SHOT (S,)
    amplitudes: Array  # complex (2^Q, S): of the superposed qubits alone, from row 0 on
    counts: Array  # int32 (Q, S): readouts so far
    readouts: Array  # int8 (Q, readouts, S): each result plus one, or 0 for none


class OutputArrays(NamedTuple):
    """Holds the kernel's results for one turn."""

    acquisitions: Array  # uint16 (A, S): the qubits read in bits 15-8, and their results in 7-0
    ends: Array  # int64 (A, S): when each acquisition ended
    horizons: Array  # int64 (S,): the time before which no pulse may now start
    needed: Array  # bool (N,): whether some shot has yet to perform the operation


class PlanArrays(NamedTuple):
    """Holds one thread's scratch space for planning.

    P plans are cached, by a hash of their situation.
    """

    memberships: Array  # int64 (sets / 8,): the sets that eight neighbouring shots are in
    keys: Array  # int64 (N,): one shot's operations, in its own order
    order: Array  # int64 (N,): their rows
    plans: Array  # PLAN (P,)
    steps: Array  # STEP (P, A)
    listed: Array  # int64 (P, N, 2): each plan's operations, as key and row


class Workspace(NamedTuple):
    """Holds one thread's scratch space for sampling, which it keeps for the whole run."""

    state: Array  # complex (2^Q,): the shot at hand
    axes: Array  # complex (Q,): of the X pulses that play together
    decay_ticks: Array  # int64 (DECAY_SLOTS,): the waits that `decay_table` holds
    decay_table: Array  # float (DECAY_SLOTS, 2^Q, 2)
    memo: Array  # MEMO (MEMO_SLOTS,)
