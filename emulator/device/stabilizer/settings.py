"""Defines what the device is loaded with for a circuit: the meaning of each waveform.

A circuit runs as a row of steps. In each, every line plays one waveform, which stands for all that
starts on that line's qubits at that moment, as one frequency-multiplexed pulse would.
"""

import math
import struct
from typing import NamedTuple

from msgspec import Struct

from emulator.circuit.operation import Operation
from emulator.common.bursts import ErrorBurst
from emulator.device.simulator import PulseLabel, PulseLabeller
from protocol.isa.instructions import FULL_SCALE
from protocol.wire.frames import Pulse

_SAMPLE = struct.Struct("<hh")


class Action(Struct, frozen=True, array_like=True):
    """Holds an operation within a step. Those of all lines run in the order of their ranks."""

    rank: int
    operation: Operation
    places: tuple[int, ...]  # of its results in their round


class StepReadout(Struct, frozen=True, array_like=True):
    """Lists the words of a round's results that are ready `delay` ticks after a step's start.

    With no words, it stands for the `round_size` results of a skipped block, which are all 0.
    """

    words: tuple[int, ...]
    delay: int
    round_size: int | None  # the round's count of results, if these are its last


class SharedStep(Struct, frozen=True, array_like=True):
    """Holds what the lines' waveforms of one moment share."""

    quads: int
    readout: StepReadout | None
    wait: int | None  # the number of the `until` block that it lies in
    retries: tuple[int, ...] = ()  # likewise, of `retry` blocks, from the outermost
    ends_attempt: bool = False  # of the innermost
    decays_in_stall: bool = True  # whether qubits decay while their line stalls before this step
    # If it begins a case of a block or ends an attempt: its section, which grows along a program.
    decision: int | None = None
    ends_task: bool = False  # or a pass of an idle block


class Waveform(Struct, frozen=True, array_like=True):
    """Says what one waveform means. Its number is the level of its one held sample."""

    step: int
    actions: tuple[Action, ...]
    kind: str  # as a trace shows it


def shape_of(number: int) -> bytes:
    """Returns a waveform's sample, which is never 0, as a sequencer plays no silence."""
    high, low = divmod(number, FULL_SCALE)
    return _SAMPLE.pack(low + 1, high)


def number_of(shape: bytes) -> int:
    """Undoes `shape_of`. A shape that it cannot have made gets a number below 0."""
    low, high = _SAMPLE.unpack_from(shape)
    is_held = shape == shape[:4] * (len(shape) // 4)
    return high * FULL_SCALE + low - 1 if is_held and 0 < low <= FULL_SCALE else -1


class LineSettings(Struct):
    """Holds one sequencer's qubits, and its waveforms by number."""

    qubits: list[int]
    waveforms: list[Waveform]


class Lifetimes(NamedTuple):
    """Gives a qubit's T1 and T2, and how long it stays leaked."""

    t1_us: float
    t2_us: float
    leakage_t1_us: float = math.inf


class DeviceTask(Struct, frozen=True, array_like=True):
    """Describes a task to its barrier. Its steps count their waits and retries from its own."""

    lines: tuple[str, ...] = ()
    predecessors: tuple[int, ...] = ()
    first_word: int = 0  # of its results
    barrier_word: int = 0  # that tells the processor whether an idle block plays another pass
    first_wait: int = 0
    first_retry: int = 0
    idle: int | None = None  # its number among the idle blocks
    releaser: int | None = None  # the task for which such a block waits


class StabilizerSettings(Struct, kw_only=True, tag="stabilizer"):
    """Configures the stabilizer simulator. Qubits go by their numbers in the circuit."""

    lines: dict[str, LineSettings]
    steps: list[SharedStep]
    lifetimes: list[tuple[int, Lifetimes]]  # by qubit, for its decay while its line stalls
    receivers: list[str]
    words_per_receiver: int
    barriers: list[list[str]]  # the lines, in groups whose qubits interact and so wait together
    tasks: list[DeviceTask] = []  # each of which has a barrier, in place of those
    patches: list[list[int]] = []  # the qubits of each, in a program of tasks
    counted: tuple[int, int, int] = (0, 0, 0)  # how many waits, retries and idle blocks there are
    most_width: int = 0  # how many active qubits its T gates may entangle
    may_leak: bool = False
    observable_words: int = 0  # that hold the observables whose Pauli targets are scored
    bursts: list[ErrorBurst] = []
    keeps_results: bool = False  # whether each shot's results become part of its record
    may_send_arrays: bool = False  # whether a small batch's readouts may leave as a BurstArray
    keeps_holds: bool = False  # whether to report when the barriers held each line, for a trace

    def meaning(self, line: str, shape: bytes) -> Waveform | None:
        number, waveforms = number_of(shape), self.lines[line].waveforms
        return waveforms[number] if 0 <= number < len(waveforms) else None

    def labeller(self) -> PulseLabeller:
        def label(line: str, pulse: Pulse) -> PulseLabel:
            waveform = self.meaning(line, pulse.shape)
            if waveform is None:
                return PulseLabel("pulse", [])
            counts = dict[str, int]()
            for operation in (action.operation for action in waveform.actions):
                counts[operation.name] = counts.get(operation.name, 0) + len(operation.groups)
            return PulseLabel(waveform.kind, [f"{name} x{n}" for name, n in counts.items()])

        return label
