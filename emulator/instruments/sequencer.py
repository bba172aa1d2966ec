"""Implements a pulse sequencer (APS2), which turns messages into pulses and markers."""

from collections import defaultdict

from msgspec.structs import replace

from emulator.instruments.inbox import Inbox
from emulator.instruments.interpreter import Interpreter
from emulator.instruments.loaded_program import LoadedProgram
from emulator.instruments.playback import Nco, PassEnd, Playback
from emulator.instruments.ram import ALL_BITS, Cell
from emulator.instruments.reports import InstrumentReport
from emulator.instruments.settings import SequencerSettings
from emulator.instruments.shot_groups import ShotGroup
from protocol.batches.batch import Batch
from protocol.batches.column import Column, later, round_up, sooner
from protocol.batches.shots import Shots, select
from protocol.isa.instructions import Instruction, Modulator, Op, Play
from protocol.wire.clock import HORIZON, LONG_AGO, NEVER, QUAD, TICKS_PER_NS
from protocol.wire.frames import Burst, Marker, PulseLoop, Train, Turn
from protocol.wire.message import INPUT, RAM_WORDS, TRIGGER

FEWEST_LOOPED_PULSES = 256
_TOO_LONG = f"a segment may last {HORIZON // TICKS_PER_NS // 10**9} s; shorten it"
_WAVEFORM_QUEUE, _MODULATOR_QUEUE = -1, -2  # beside markers 0 to 3
_STRAIGHT = {(Op.MODULATOR, mode) for mode in Modulator if not mode.name.startswith("WAIT")} | {
    (Op.WAVEFORM, Play.PLAY)
}


class Sequencer(Interpreter[Playback]):
    """Takes the processor's messages, and gives trains of pulses."""

    def __init__(
        self, name: str, settings: SequencerSettings, program: LoadedProgram, batch: Batch
    ) -> None:
        super().__init__(name, program, batch, Playback(program.markers))
        self._branch, self._dac, self._deadline = settings.branch, settings.dac, settings.deadline
        self._broadcasts: defaultdict[int, Inbox] = defaultdict(Inbox)
        self._trains: dict[tuple[int, int], Train] = {}
        self._known: Column = 0  # every message that arrives before this has been delivered
        self._wake: Column = NEVER
        self._late: Shots = 0

    def step(self, turns: list[Turn]) -> Turn:
        (turn,) = turns
        if turn.segment != self.segment:
            self._known = 0
            for inbox in self._broadcasts.values():
                inbox.age(turn.live)
        self.begin(turn)
        if self.program.loads_ram:
            self._known = later(self._known, turn.clock)
        self._wake = turn.wake
        for burst in turn.bursts:
            self._receive(burst)
        out = turn.relay(self.name, [])
        self.run(out)
        waiting = [group for group in self.blocked if not self.is_parked(group)]
        ends = [
            (group.shots, group.unit.end() if group.triggers > self.segment else 0)
            for group in waiting
        ]
        out.clock, out.wake = self.batch.join(ends, NEVER), self._wake
        trains, self._trains = self._trains, {}
        for train in trains.values():
            if shots := train.shots & ~self.failed if self.failed else train.shots:
                out.trains.append(Train(shots, *train[1:]))
        return out

    def report(self, live: Shots) -> InstrumentReport:
        return replace(super().report(live), late=self.batch.pack(self._late))

    def _receive(self, burst: Burst) -> None:
        if burst.address == TRIGGER:
            self.triggers.put(burst)
        elif burst.address == INPUT and self.program.loads_input:
            self.words.put(burst)
        elif burst.address < RAM_WORDS and self.program.loads_ram:
            self._broadcasts[burst.address].put(burst)

    def execute(self, group: ShotGroup[Playback], instruction: Instruction) -> bool:
        op, mode, unit = instruction.op, instruction.mode, group.unit
        if (op, mode) in _STRAIGHT:
            key = group.pc, unit.ncos, unit.modulator - unit.wave
            run, length = self.program.runs.get(key) or self._work_out(*key)
            unit.extend(run)
            group.pc, group.steps = group.pc + length - 1, group.steps + length - 1
            return max(unit.wave, unit.modulator) <= HORIZON or self.fail(group, _TOO_LONG)
        if op == Op.WAVEFORM:
            return self._queue_command(group, _WAVEFORM_QUEUE, mode)
        if op == Op.MARKER:
            if mode != Play.PLAY:
                return self._queue_command(group, instruction.select, mode)
            base, offset = unit.markers[instruction.select]
            if instruction.level and group.triggers:
                marker = Marker(offset, instruction.select, instruction.value + 1)
                self._train(group.shots, base).markers.append(marker)
            offset += (instruction.value + 1) * QUAD
            unit.markers[instruction.select] = base, offset
            return offset <= HORIZON or self.fail(group, _TOO_LONG)
        if op == Op.MODULATOR:
            return self._queue_command(group, _MODULATOR_QUEUE, Play[Modulator(mode).name])
        if not self._line_up(group):
            return False
        if group.triggers:
            group.now, unit.synced = later(group.now, unit.base), True
        return True

    def skip_passes(self, group: ShotGroup[Playback]) -> None:
        """Turns passes that load nothing, and so all play alike, into a loop in the train."""
        unit, left, key = group.unit, group.repeat, (group.pc, group.stack)
        if self.program.has_other_queues or not isinstance(left, int):
            return
        last = unit.pass_ends.get(key)
        in_a_row = last.in_a_row + 1 if last and last.repeat == left + 1 else 0
        end = PassEnd(left, len(unit.pending), len(unit.loops), unit.wave, group.steps, in_a_row)
        unit.pass_ends[key] = end
        # One pass alone may have loaded the counter with what looks like one less.
        if last and in_a_row > 1 and last.loops == end.loops:
            self._repeat_pass(group, last, end)

    def _repeat_pass(self, group: ShotGroup[Playback], start: PassEnd, end: PassEnd) -> None:
        """Repeats a pass as a loop.

        A pass that would break a limit is left to be played and fail.
        """
        unit, period, steps = group.unit, end.wave - start.wave, end.steps - start.steps
        times = min(
            end.repeat - 1,
            (self.program.max_steps - end.steps) // steps,
            (HORIZON - end.wave) // max(period, 1),
        )
        if times * (end.pulses - start.pulses) >= FEWEST_LOOPED_PULSES:
            unit.loops += (PulseLoop(start.pulses, end.pulses, times, period),)
            unit.wave = unit.modulator = unit.wave + times * period
            group.repeat, group.steps = end.repeat - times, group.steps + times * steps

    def _work_out(self, pc: int, ncos: tuple[Nco, ...], lead: int) -> tuple[Playback, int]:
        """Computes a straight run of waveforms and modulator commands once, and caches it."""
        program, run, end = self.program, Playback([]), pc
        run.ncos, run.modulator = ncos, lead
        while end < len(program.code) and (instruction := program.code[end])[:2] in _STRAIGHT:
            end += 1
            if instruction.op == Op.MODULATOR:
                run.modulate(instruction)
                continue
            if shape := self._shape(instruction):
                run.pending.append((run.wave, shape, instruction.value + 1))
            run.wave += (instruction.value + 1) * QUAD
            if not program.modulates:
                run.modulator = run.wave
        if len(program.runs) > len(program.code):  # a frame that keeps turning never repeats
            program.runs.clear()
        program.runs[pc, ncos, lead] = run, end - pc
        return run, end - pc

    def _queue_command(self, group: ShotGroup[Playback], queue: int, mode: int) -> bool:
        if mode == Play.WAIT_SYNC:
            return self._line_up(group)
        if mode == Play.WAIT_TRIGGER:
            waited = group.unit.waited
            if waited is None or queue in waited:
                group.unit.waited = frozenset([queue])
                return self.hold(group)
            group.unit.waited = waited | {queue}
        return True

    def _line_up(self, group: ShotGroup[Playback]) -> bool:
        self.pause(group)
        group.unit.restart(group.unit.last_end())
        return self._in_time(group)

    def _in_time(self, group: ShotGroup[Playback]) -> bool:
        if late := select(group.unit.base > HORIZON, group.shots):
            self.fail(group.fork(late), _TOO_LONG)
        return bool(group.shots)

    def _shape(self, instruction: Instruction) -> bytes:
        """Returns the samples of a waveform, or no bytes if all are zero."""
        shape = self.program.shapes.get(instruction)
        if shape is None:
            assert self.program.sequence
            shape = self.program.sequence.shape(instruction)
            shape = self.program.shapes[instruction] = shape if any(shape) else b""
        return shape

    def _train(self, shots: Shots, base: Column) -> Train:
        # By identity: hashing a set of shots costs more than the pulse. The train keeps both alive.
        key = id(shots), id(base)
        if key not in self._trains:
            self._trains[key] = Train(shots, base, [], [])
        return self._trains[key]

    def pause(self, group: ShotGroup[Playback]) -> None:
        loops, pulses = group.unit.loops, group.unit.resolve()
        if not group.triggers and pulses:
            self.warn(group.shots, "plays pulses before its first WAIT, which no trigger sees")
        elif pulses:
            train = self._train(group.shots, group.unit.base)
            if loops:
                at = len(train.pulses)
                moved = (loop._replace(start=at + loop.start, end=at + loop.end) for loop in loops)
                key = id(train.shots), id(train.time)
                self._trains[key] = train._replace(loops=(*train.loops, *moved))
            train.pulses.extend(pulses)
        if self.program.code[group.pc].op == Op.WAIT:
            group.unit.restart(0)
            group.unit.waited, group.unit.synced, group.now = None, False, LONG_AGO

    def triggered(self, group: ShotGroup[Playback]) -> None:
        group.unit.restart(round_up(group.now, QUAD))
        group.unit.synced = False

    def loaded(self, group: ShotGroup[Playback], message: Burst) -> None:
        arrival, origin = message.time, message.origin
        if not (self.program.loads_ram or self.program.keeps_events):
            group.now = LONG_AGO  # nothing else reads it, so it need not be joined
        branched = arrival + self._branch
        ready = round_up(branched + self._dac, QUAD)
        if fresh := select(origin >= 0, group.shots):
            self.latencies.stage("branch", fresh, arrival, self._branch)
            self.latencies.stage("dac", fresh, branched, ready - branched)
            self.latencies.loop(fresh, ready - origin)
            if self._deadline is not None:
                self._late |= select(ready - origin > self._deadline, fresh)
        for slack, shots in self.batch.partition(group.shots, group.unit.slack(ready)):
            part = group if shots == group.shots else group.fork(shots)
            part.unit.hold_until(ready, slack)
            if self._in_time(part):
                self.ready.append(part)

    def catch_up(self, group: ShotGroup[Playback], address: int, until_valid: int = 0) -> bool:
        group.unit.pass_ends = {}
        if not self.program.loads_ram:
            return True
        # A SYNC puts the decoder ahead of the link, where a broadcast may yet arrive before it.
        if group.unit.synced and (ahead := select(group.now > self._known, group.shots)):
            self.pause(group)
            self._wake = self.batch.where(ahead, sooner(self._wake, group.now), self._wake)
            self.block(group.fork(ahead))
        inbox = self._broadcasts[address]
        self._store(inbox.take_all(group.shots, before=group.now))
        if until_valid:
            invalid = 0
            for cell in self.ram.read(address, group.shots):
                invalid |= select(cell.valid & until_valid != until_valid, cell.shots)
            self._store(inbox.take(invalid))
        return bool(group.shots)

    def _store(self, bursts: list[Burst]) -> None:
        for shots, time, address, data, origin in bursts:
            self.write(address, Cell(shots, data, ALL_BITS, time, origin), time)
