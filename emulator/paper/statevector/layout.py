"""Defines the record types that the kernel and its callers share."""

import numpy as np

# Kinds of operation. At equal times they act in this order, then by target, then by line.
PROJECT = 0  # the end of a readout that projects last
X_WITH_ZZ = 1
ROTATE = 2
EDGE = 3
READ = 4  # a readout that projects first
LISTEN = 5  # the start of a readout that projects last

# An operation's key is its time, then three bits of kind, three of target and six of line.
RANK_BITS = 12
KIND_SHIFT = 9
TARGET_SHIFT = 6

OPERATION = np.dtype(
    [
        ("key", np.int64),
        ("delays", np.int64),  # the row of per-shot times to add, or -1
        ("members", np.int64),  # the row of shots that it acts on
        ("ticks", np.int64),
        ("gate", np.int64),
        ("chance", np.float64),
        ("axis", np.float64),
        ("drift", np.float64),
        ("since", np.int64),  # for a slice of a one-qubit pulse, the ticks since the pulse began
        ("signature", np.uint64),  # a hash of all but its time and its shots
        ("clocked", np.uint64),  # 0, or a large odd number if it depends on the time itself
    ]
)

SHOT = np.dtype(
    [
        ("now", np.int64),
        ("done", np.int64),  # operations with a lower key have acted
        ("acquisition_end", np.int64),  # 0 if none is open
        ("draws", np.uint64),
        ("bits", np.uint8),  # the values of the qubits that are in a basis state
        ("superposed", np.uint8),  # the qubits that are not
        ("acquisition", np.uint16),  # qubits read in bits 15-8, their results in 7-0
    ],
    align=True,
)

QUBIT = np.dtype(
    [
        ("decay", np.float64),
        ("dephasing", np.float64),
        ("readout_error", np.float64),
        ("back_action", np.float64),
    ]
)

# The state in which a turn leaves the shots of one situation.
PLAN = np.dtype(
    [
        ("situation", np.uint64),
        *((key, np.int64) for key in ("now", "done", "acquisition_end", "horizon")),
    ]
)

# One block of a plan. The last has no projection, and is not performed.
STEP = np.dtype(
    [
        ("signature", np.uint64),  # a hash of its operations and their spacing
        ("closes", np.int64),  # the end of an acquisition that is over before it, or 0
        ("now", np.int64),
        ("end", np.int64),  # in the plan's list of operations
        ("projections", np.int64),
    ]
)

# A block's cached effect on a basis state, valid for random numbers from `low` up to `high`.
MEMO = np.dtype(
    [
        ("tag", np.uint64),
        ("low", np.float64),
        ("high", np.float64),
        ("bits", np.uint32),
        ("results", np.uint32),
    ]
)

DECAY_SLOTS = 2048
MEMO_SLOTS = 1 << 18
