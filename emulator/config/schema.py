"""Every key of the rack file, with its type and range."""

from typing import Annotated, Literal

from pydantic import Field

from emulator.config.checked import Chance, Delay, Finite, Length, Positive, Table
from emulator.config.faults import Faults

FORMAT = 1
Lifetime = Annotated[float, Field(ge=1e-6)]  # inf turns the decay off


class Latency(Table):
    receiver_ns: Delay
    store_ns: Delay
    engine_ns: Delay
    forward_ns: Delay
    link_ns: Delay
    branch_ns: Delay
    dac_ns: Delay
    deadline_ns: Delay | None = None


class Timing(Table):
    gate_ns: Length
    cnot_ns: Length
    readout_ns: Length
    rec_correction_ns: Length
    dec_correction_ns: Length


class Noise(Table):
    cnot: Literal["flip", "over-rotation"]
    correction: Literal["failure", "zz"]
    projection: Literal["start", "end"]


class Qubit(Table):
    frequency_ghz: Annotated[Positive, Field(le=1000)]
    t1_us: Lifetime = float("inf")
    t2_us: Lifetime
    readout_error: Chance = 0
    gate_error: Chance = 0
    back_action: Chance = 0


Area = Annotated[Finite, Field(ge=1e-3)]


class Edge(Table):
    error: Chance = 0
    pulse: Literal["cnot", "cross-resonance"] = "cnot"
    zx90_area_ns: Area | None = None


class Line(Table):
    drives: str | None = None
    oscillator_ghz: Annotated[Positive, Field(le=1000)] | None = None
    pi_area_ns: Area | None = None
    tones_mhz: dict[str, Annotated[Finite, Field(ge=-600, le=600)]] | None = None


class Receiver(Table):
    inputs: dict[str, Annotated[int, Field(ge=1, le=7)]]


class Limits(Table):
    instructions: Annotated[int, Field(ge=1, le=1 << 62)] = 1_000_000
    call_depth: Annotated[int, Field(ge=1, le=10_000)] = 256
    turns: Annotated[int, Field(ge=1, le=1 << 62)] = 5000
    segments: Annotated[int, Field(ge=1, le=1 << 31)] = 2000
    silence_s: Annotated[Positive, Field(le=86_400)] = 10
    peer_s: Annotated[Positive, Field(le=86_400)] = 5
    restarts: Annotated[int, Field(ge=0, le=1000)] = 5


class RackFile(Table):
    format: int
    latency: Latency
    timing: Timing
    noise: Noise
    qubits: dict[str, Qubit]
    zz_khz: dict[str, Annotated[Finite, Field(ge=-1e9, le=1e9)]]
    edges: dict[str, Edge]
    sequencers: dict[str, Line]
    receivers: dict[str, Receiver]
    ethernet: dict[str, str] = Field(default={})
    faults: Faults = Field(default_factory=Faults)
    limits: Limits = Field(default_factory=Limits)
