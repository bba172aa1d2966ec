"""Defines the parts of a result: those of every run, and those of each kind of program.

Each field is a key of the command's JSON, and an attribute of the result.
"""

from dataclasses import dataclass, field
from typing import TypeAlias

from emulator.programs import shapes


@dataclass(eq=False)
class ShotFigures:
    """Says how a run's shots ended."""

    shots: int
    completed: int
    discarded: int
    failed: int
    survivors_only: bool
    failures: list[shapes.Failure]
    warnings: list[shapes.ResultWarning]
    digest: str


@dataclass(eq=False)
class RackFigures:
    """Holds the latencies of the rack's stages, and what became of its messages."""

    latency_ns: dict[str, float]
    loop_latency_ns: shapes.Percentiles | None
    deadline_misses: int | None
    acted_on_wrong_word: int
    messages: shapes.Messages


@dataclass(eq=False)
class HostFacts:
    """Says where a run took place, and how long it took on the wall clock."""

    backend: str
    components: list[shapes.Component]
    external: list[str]
    wall_clock: float | None
    round_us: float | None
    restarts: list[shapes.Restart]
    seconds: float
    shots_per_second: float


@dataclass(eq=False)
class ProtocolFacts:
    """Says which of the paper's protocols a job runs."""

    protocol: str
    cycles: int
    state: str
    decoder: str
    flips: list[str]


@dataclass(eq=False)
class ProtocolFigures:
    """Holds the fractions of a protocol's completed shots that read 1, and their duration."""

    logical_error_bounds: list[float] | None
    majority: float | None
    majority_error: float | None
    data: list[float] | None
    data_error: list[float] | None
    ancillas: list[list[float]] | None
    duration_ns: float | None


@dataclass(eq=False)
class PlayFacts:
    """Says which compiled program a job runs."""

    program: str
    axis: list[shapes.Axis]
    decoder: str


@dataclass(eq=False)
class PlayFigures:
    """Says what each segment of a compiled program read."""

    segments: list[shapes.SegmentSummary]


@dataclass(eq=False)
class CircuitFacts:
    """Says which circuit a job runs, with which noise and which decoder."""

    circuit: str
    qubits: int
    noise: str
    decoder: str
    window: list[int] | None
    measured_time: float | None
    prior: str | None
    strong_decoder: str | None


@dataclass(eq=False)
class CircuitFigures:
    """Holds a circuit's logical errors, and the times of its rounds and verdicts."""

    logical_errors: int
    logical_error_rate: float | None
    logical_error_interval: list[float] | None
    logical_error_bounds: list[float] | None
    observables: list[float | None]
    scored: list[int]
    round_ns: float | None
    duration_ns: float | None
    detection_fraction: float | None
    reaction_ns: shapes.Percentiles | None
    backlog_rounds: shapes.Backlog | None
    decoder_load: float | None
    link_loads: dict[str, float]
    bottleneck: str | None
    keeps_up: bool | None
    waits: list[shapes.Wait]
    retries: list[shapes.Retry]
    bursts: list[shapes.BurstSummary]
    bits: list[str]
    counts: dict[str, int]
    link_mbps: dict[str, float | None]
    utilization: dict[str, float | None]
    escalated: float | None
    idles: list[shapes.Idle] = field(default_factory=list)


Facts: TypeAlias = ProtocolFacts | PlayFacts | CircuitFacts
Figures: TypeAlias = ProtocolFigures | PlayFigures | CircuitFigures
