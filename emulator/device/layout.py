"""The tables that the kernel reads and writes, named for the code on both sides."""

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
    ]
)

SHOT = np.dtype(
    [
        ("now", np.int64),
        ("done", np.int64),  # operations with a lower key have acted
        ("acquisition_end", np.int64),  # 0 if none is open
        ("draws", np.uint64),
        ("bits", np.uint8),  # the values of the qubits that are in a basis state
        ("live", np.uint8),  # the qubits that are not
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

DECAY_SLOTS = 256
