"""Cuts a run into batches: as large as frames allow, but short enough for a kill to cost little."""

import math
from collections.abc import Iterator

from emulator.programs.job import Job
from emulator.runs.options import Options
from protocol.batches.batch import Batch
from protocol.isa.instructions import Load, Op
from protocol.wire.frames import PROCESSOR

TARGET_S = 8.0  # from a batch's start to its end, in a run that keeps checkpoints or shows progress
_BATCH_READOUTS = 5 << 19  # keeps every frame well under its limit, even with a time per message
_BATCH_BYTES = 48 << 20  # of the histories that a batch builds up
_JITTERED_SHOTS = 1_800_000  # in flight, summed over the sequencers that jitter puts out of step
_FIRST_DOUBLED = 1024
_SHARED_SHOTS = 1 << 15  # below this, a batch costs more in calls than splitting it saves
_OPERATIONS_LIKE_CALLS = 3_000_000  # take as long as the calls of a batch with no feedback
_FIRST_OPERATIONS = 30_000_000  # in the first batch; a slow machine does them in a few seconds
_FIRST_WITH_PEERS = 256  # shots, as an outside component may take any time for each


class Batches:
    """Yields the batches from shot `first` on. No shot's record depends on their sizes.

    From `initial` they adapt to the clock. With `doubles` they grow in a fixed way instead, so that
    a run which may end early ends at the same shot every time.
    """

    def __init__(
        self, first: int, end: int, largest: int, initial: int | None = None, doubles: bool = False
    ) -> None:
        self._next, self._end, self._largest = first, end, largest
        self._adapts = initial is not None
        self._size = largest if initial is None else max(1, min(initial, largest))
        self._doubles = doubles
        self._target_s = TARGET_S
        self._before_shrinking: tuple[int, float] | None = None  # a size, and its seconds

    def __iter__(self) -> Iterator[Batch]:
        return self

    def __next__(self) -> Batch:
        if self._next >= self._end:
            raise StopIteration
        size = min(self._size, max(self._next, _FIRST_DOUBLED)) if self._doubles else self._size
        batch = Batch(self._next, min(size, self._end - self._next))
        self._next += batch.count
        return batch

    def observe(self, count: int, seconds: float) -> None:
        """Adapts the size of later batches to the time that one took."""
        if not self._adapts or count != self._size:
            return
        if self._before_shrinking:
            size, longer = self._before_shrinking
            self._before_shrinking = None
            if seconds / longer > math.sqrt(count / size):
                # Trips round the ring take the time, however few the shots: keep batches large.
                self._target_s = 2 * seconds
        if seconds > 1.5 * self._target_s and count > 1:
            self._before_shrinking = count, seconds
        elif seconds > self._target_s / 2 and self._target_s == TARGET_S:
            return
        growth = min(self._target_s / max(seconds, 1e-3), 16)
        self._size = max(1, min(int(count * growth), self._largest))


def most_in_flight(job: Job) -> int | None:
    """Returns how many shots a rack may hold at once, or None if batches limit it enough.

    Under jitter, each input word that a sequencer waits for gives every shot a time of its own.
    """
    jittered = sum(
        any(
            (instruction.op, instruction.mode) == (Op.LOAD_CMP, Load.INPUT)
            for instruction in program.instructions()
        )
        for line, program in job.programs.items()
        if line != PROCESSOR and job.rack.faults.on(line, sata=True).jitter_ns
    )
    return max(_JITTERED_SHOTS // jittered, 1) if jittered else None


def _faults_spread_times(job: Job) -> bool:
    """Returns whether link faults can give each readout of a circuit a time of its own by shot.

    Otherwise they strike only after the frames that carry results and events.
    """
    faults, tables = job.rack.faults, job.tables
    if not (faults.injected and tables):
        return bool(faults.injected)
    loads_input = any(
        (instruction.op, instruction.mode) == (Op.LOAD_CMP, Load.INPUT)
        for program in job.programs.values()
        for instruction in program.instructions()
    )
    has_feedback = loads_input or job.has_tasks or tables.requests or tables.conditions
    strikes_early = any(
        link.name in job.instruments.receivers or faults.on(link.name, link.is_sata).triggers
        for link in job.instruments.links
        if not faults.on(link.name, link.is_sata).is_faultless
    )
    return bool(has_feedback or tables.bits or tables.attempts or strikes_early)


def plan_batches(
    job: Job, options: Options, first: int, racks: int, peers: tuple[bool, int]
) -> Batches:
    """Chooses the sizes of a run's batches.

    `peers` says whether the ring has outside components, and gives their largest batch.
    """
    rack = job.rack
    shots, weight = options.shots - first, job.size.readouts * (16 if options.capture else 1)
    weight *= 1 + any(name in rack.faults.links for name in job.instruments.receivers)  # duplicates
    share = min(math.ceil(shots / racks), max(_SHARED_SHOTS, shots // (2 * racks)))
    if job.tables and not (job.tables.requests or job.tables.conditions or job.tables.bits):
        # A core idles during the first batch and the last, and each further batch costs calls.
        batches = math.isqrt(shots * job.size.operations // _OPERATIONS_LIKE_CALLS)
        share = min(share, math.ceil(shots / max(batches, 1)))
    has_records = options.keeps_records or job.replay is not None
    held = job.size.held_bytes + job.size.record_bytes * has_records
    # With no peer and no such fault, a circuit's messages share their arrays of times, so a frame
    # holds twice as many.
    is_compact = job.circuit is not None and not (peers[0] or _faults_spread_times(job))
    largest = min(
        peers[1],
        _BATCH_READOUTS * (1 + is_compact) // weight,
        _BATCH_BYTES // held,
    )
    size = max(1, min(options.batch or share, largest, most_in_flight(job) or largest))
    if options.max_errors:
        return Batches(first, options.shots, size, doubles=True)
    if not options.batch and shots:
        size = math.ceil(shots / math.ceil(shots / size))  # no straggler of a few shots
    if not options.keeps_checkpoints:
        return Batches(first, options.shots, size)
    initial = min(_FIRST_OPERATIONS // job.size.operations, _FIRST_WITH_PEERS if peers[0] else size)
    return Batches(first, options.shots, size, initial)
