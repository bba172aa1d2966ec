"""Defines the dictionaries within a result, with the type of each key."""

from typing import Any, NotRequired, TypedDict

import numpy as np
from numpy.typing import NDArray

from emulator.common.statistics import Percentiles as Percentiles


class Failure(TypedDict):
    """Shots in which one component could not go on, and in how many of them that came first."""

    component: str
    reason: str
    shots: int
    root_cause_of: int


class ResultWarning(TypedDict):
    """Something that may make the result misleading. The text follows the component's name."""

    component: str
    text: str
    shots: int


class Component(TypedDict):
    """Describes a node of a ring, and the process that ran it."""

    name: str
    pid: int
    rack: int


class Restart(TypedDict):
    """Describes an actor that was lost and replaced."""

    component: str
    rack: int
    reason: str
    shots_rerun: int


class LinkMessages(TypedDict):
    """Says what became of the messages on a link."""

    sent: int
    delivered: int
    dropped: int
    duplicated: int
    corrupted: int
    reordered: int
    retried: int
    rejected: int


class Messages(LinkMessages):
    """Says what became of the messages on all links, and on each."""

    links: dict[str, LinkMessages]


class Pacing(TypedDict):
    """Says how well triggers, or a board's rounds, kept to the wall clock."""

    triggers: NotRequired[int]
    rounds: NotRequired[int]
    interval_us: NotRequired[Percentiles]  # from one round to the next
    late: int
    lateness_us: Percentiles


class Backlog(TypedDict):
    """Holds the rounds that the decoder had received and not yet decoded, as each round arrived."""

    mean: float
    max: int


class Wait(TypedDict):
    """Gives one wait's mean length over the completed shots that played it, or else None."""

    observable: int  # the first that it waits for
    observables: NotRequired[list[int]]  # all of them, if there are several
    rounds: float | None
    ns: float | None


class Idle(TypedDict):
    """Gives one idle block's mean length over the completed shots, or None with no shots."""

    rounds: float | None
    ns: float | None


class Retry(TypedDict):
    """Holds the means of one retry over the completed shots that played it, or None if none did."""

    attempts: float | None
    ns: float | None


class BurstSummary(TypedDict):
    """Says what one burst did to the completed shots that had it."""

    shots: int
    logical_error_rate: float | None
    backlog_rounds: float | None  # the mean of each shot's highest
    clear_ns: float | None  # the mean time from its last round until the decoder has caught up
    still_behind: int  # the shots that ended before that, whose time runs to their last answer


class MarkerSummary(TypedDict):
    """Describes a sequencer's marker output in one segment."""

    sequencer: str
    marker: int
    raised: float | None  # the fraction of shots
    mean_count: float | None
    first_ns: float | None


class SegmentSummary(TypedDict):
    """Says what one segment of a compiled program read. Each map but `counts` is by qubit."""

    last: dict[str, float | None]
    counts: dict[str, int]  # of each combination of the last readouts
    readouts: dict[str, list[float | None]]
    readout_shots: dict[str, list[int]]
    markers: list[MarkerSummary]


class Axis(TypedDict):
    """Says what a compiled program varies from segment to segment."""

    name: str
    unit: str | None
    points: list[Any]


class CircuitRecords(TypedDict):
    """Holds a circuit's arrays.

    Each but `causes` has a row for each shot, with -1 or NaN for nothing.
    """

    completed: NDArray[np.bool_]
    cause: NDArray[np.int32]
    causes: NDArray[np.str_]
    observables: NDArray[np.int8]
    logical_error: NDArray[np.int8]
    measurements: NDArray[np.uint8]
    measurement_count: NDArray[np.int64]
    detections: NDArray[np.uint8]
    detection_count: NDArray[np.int64]
    reaction_ns: NDArray[np.float64]
    backlog_rounds: NDArray[np.int64]
    wait_rounds: NDArray[np.int64]
    wait_ns: NDArray[np.float64]
    discarded: NotRequired[NDArray[np.bool_]]  # with post-selection or gaps
    gaps_db: NotRequired[NDArray[np.float64]]  # with decoder.min_gap_db
    attempts: NotRequired[NDArray[np.int64]]  # with retries, as is the next
    retry_ns: NotRequired[NDArray[np.float64]]
    idle_rounds: NotRequired[NDArray[np.int64]]  # with tasks, for each idle block, as is the next
    idle_ns: NotRequired[NDArray[np.float64]]
    bits: NotRequired[NDArray[np.int8]]  # with named bits: the final value of each
    pauli_flips: NotRequired[NDArray[np.int8]]  # with scored Pauli targets: whether they flipped
    bursts: NotRequired[NDArray[np.bool_]]  # with bursts: whether the shot had each
    section_passes: NotRequired[NDArray[np.int64]]  # with blocks that are skipped or tried again
