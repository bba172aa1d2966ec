"""Describes a program of tasks, and each of its jobs, to the decoder nodes."""

from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from emulator.common.loops import Item
from emulator.decoding.plan import ModelLine
from emulator.decoding.stream import Flags

# Pairs of a variable of an earlier task's last boundary, and the variable that it becomes.
Wiring: TypeAlias = tuple[tuple[int, int], ...]
SliceKind: TypeAlias = tuple[int, int]  # a slice's number, and its case
Bits: TypeAlias = NDArray[np.uint8]  # a row for each shot, and a byte for each bit
FINAL = (1 << 26) - 1  # in place of a count of slices: all that the task has


class BoundaryLayout(Struct, frozen=True, array_like=True):
    """Numbers the bits of a task's boundaries, which are called its variables."""

    qubits: int
    sums: int  # each adds up the flips of one observable
    results: int

    @property
    def width(self) -> int:
        return 2 * self.qubits + self.sums + self.results

    def of_qubit(self, qubit: int) -> tuple[int, int]:
        """Returns the variables for an X and for a Z on the qubit."""
        return 2 * qubit, 2 * qubit + 1

    def of_sum(self, number: int) -> int:
        return 2 * self.qubits + number

    def of_result(self, look_back: int) -> int:
        return 2 * self.qubits + self.sums + look_back - 1


class Slice(Struct, frozen=True, cache_hash=True):
    """Holds a slice's operations. Its task numbers qubits and sums, so equal tasks share it.

    A line's condition is a bit of the slice's *case*, and its observable is one of the sums.
    A reset with an observable clears that sum, as a failed attempt of a retry does.
    """

    lines: tuple[ModelLine, ...]
    layout: BoundaryLayout
    is_round: bool
    detectors: int


class SliceUse(Struct, frozen=True, array_like=True):
    """Places a slice, with the node of the program's logic for each bit of its case."""

    slice: int
    conditions: tuple[int, ...]


class TaskModel(Struct, kw_only=True):
    """Describes one task as the decoders see it."""

    node: int  # that does its jobs
    layout: BoundaryLayout
    observables: list[int]  # of its sums
    inputs: list[tuple[int, int]]  # each earlier task whose boundary it takes, with the wiring
    uses: list[SliceUse]
    order: tuple[Item, ...]  # of those uses, with one pass of each section
    sections: list[tuple[int, int, int]]  # each one's number, and its span in `order`
    is_uncut: bool  # its detectors reach so far back that no window may end within it


class TaskRequest(Struct, frozen=True, array_like=True):
    """Describes a request for verdicts."""

    observables: tuple[int, ...]
    node: int
    includers: tuple[int, ...]  # the tasks that add to those observables
    is_final: bool  # it is made once all tasks are over


class TaskPlan(Struct, kw_only=True, dict=True):
    """Lists a program's tasks and requests. Windows commit `commit` rounds of those they read."""

    tasks: list[TaskModel]
    slices: list[Slice]
    wirings: list[Wiring]
    requests: list[TaskRequest]
    commit: int
    buffer: int
    has_timed_windows: bool  # or else they take no time, and each request is charged for them
    needs_gaps: bool
    nodes: int

    @cached_property
    def successors(self) -> list[list[int]]:
        """The tasks that take each task's last boundary."""
        found: list[list[int]] = [[] for _ in self.tasks]
        for number, task in enumerate(self.tasks):
            for source, _ in task.inputs:
                found[source].append(number)
        return found


class Reading(NamedTuple):
    """Names the slices of one task that a job reads."""

    task: int
    first: int
    end: int
    is_closed: bool  # all before `first` is decided, or is read by the same job
    is_to_end: bool  # the task has no further slice


class Boundary(NamedTuple):
    """Names a boundary by its task, and by the count of slices before it or FINAL."""

    task: int
    slices: int


class DecodingJob(NamedTuple):
    """Describes a window that commits up to a boundary, or a request."""

    readings: tuple[Reading, ...]  # in the order of their tasks
    needs: tuple[Boundary, ...]
    commits: Boundary | None
    request: int | None


class JobInputs(NamedTuple):
    """Holds what a job reads in some shots that have played its slices alike."""

    kinds: tuple[tuple[SliceKind, ...], ...]  # by reading
    events: Bits  # of all slices in turn
    boundaries: dict[Boundary, Bits]


class Solution(NamedTuple):
    """Holds what a decoder has made of one job. Each array has a row for each shot."""

    outputs: Bits
    discarded: Flags
    unexplained: Flags
    spent: NDArray[np.int64] | None = None  # in ticks, or -1 where the decoder reports no time
    gaps_db: NDArray[np.float64] | None = None  # by output
