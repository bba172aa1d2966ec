"""Models what a sequencer must play in one shot."""

from bisect import bisect_right
from typing import NamedTuple

from emulator.testing.checker.history import INPUT, TRIGGER, Played, SeenMessage, shortest
from emulator.testing.checker.machine import MARKER, MODULATOR, SYNC, WAVEFORM, Held, Machine, Word
from emulator.testing.checker.model import ALL_BITS, HORIZON, LONG_AGO, Code, field

_QUAD = 20
_WAVEFORM_QUEUE, _MODULATOR_QUEUE = 4, 5  # after the four markers' queues
_PLAY, _WAIT_TRIGGER, _WAIT_SYNC = range(3)
_MODULATOR_COMMANDS = {0: _PLAY, 2: _WAIT_TRIGGER, 4: _WAIT_SYNC}
_RESET_PHASE, _SET_FREQUENCY, _SET_PHASE, _UPDATE_FRAME = 1, 3, 5, 7


class _Oscillator(NamedTuple):
    """Holds the settings of one numerically controlled oscillator."""

    frequency: int = 0
    offset: int = 0
    frame: int = 0


class _Modulation(NamedTuple):
    """Holds the frequency and the phase that apply between two times."""

    start: int
    end: int
    frequency: int
    phase: int


def _next_quad(time: int) -> int:
    return -(-time // _QUAD) * _QUAD


class SequencerModel(Machine):
    """Keeps the time at which each of its six queues runs dry."""

    def __init__(self, code: Code) -> None:
        super().__init__(code)
        self._ends = [0] * 6
        self._waited: set[int] = set()  # the queues that have taken this trigger one by one
        self._oscillators = [_Oscillator()] * 4
        self._modulations: list[_Modulation] = []
        self._pending: list[Played] = []  # pulses whose modulation may yet be issued
        self._clock = 0
        self._synced_at: int | None = None

    def receive(self, heard: list[list[SeenMessage]], clock: int, opens_segment: bool) -> None:
        if opens_segment:
            self.queues[TRIGGER].clear()
        self._clock = clock if opens_segment else max(self._clock, clock)
        for message in heard[0]:
            self.queues[message.address].append(message)

    def execute(self, op: int, word: int) -> None:
        queue, command = _WAVEFORM_QUEUE, _WAIT_SYNC if op == SYNC else field(word, 47, 46)
        if op == MARKER:
            queue = field(word, 59, 58)
        elif op == MODULATOR:
            self.rules.add("S3")
            queue, command = _MODULATOR_QUEUE, _MODULATOR_COMMANDS.get(field(word, 47, 45), -1)
            self._tune(field(word, 47, 45), field(word, 43, 40), field(word, 31, 0))
        if command == _WAIT_SYNC:
            self._line_up(holds_the_program=op == SYNC)
        elif command == _WAIT_TRIGGER:
            self.rules.add("S8")
            if not self._waited or queue in self._waited:
                self.wait_for_trigger()
            self.is_unspecified |= bool(self._pending)
            self._waited.add(queue)
        elif command == _PLAY:
            self._play(op, word, queue)

    def _tune(self, operation: int, selected: int, value: int) -> None:
        for number, old in enumerate(self._oscillators):
            changes = {
                _RESET_PHASE: old._replace(offset=0, frame=0),
                _SET_FREQUENCY: old._replace(frequency=value % (1 << 30)),
                _SET_PHASE: old._replace(offset=value),
                _UPDATE_FRAME: old._replace(frame=old.frame + value),
            }
            if field(selected, number, number):
                self._oscillators[number] = changes.get(operation, old)

    def _line_up(self, holds_the_program: bool) -> None:
        self.rules.add("S5")
        self.pause()
        self._ends = [max(self._ends)] * 6
        if holds_the_program and self.triggered_in >= 0:
            self.now, self._synced_at = max(self.now, self._ends[0]), self._ends[0]

    def _play(self, op: int, word: int, queue: int) -> None:
        quads = 1 + (field(word, 44, 24) if op == WAVEFORM else field(word, 31, 0))
        event = Played(self.segment, self._ends[queue], quads)
        self._ends[queue] += quads * _QUAD
        self._check_horizon()
        if self.triggered_in < 0:
            return
        if op == WAVEFORM and (shape := self._shape(word, quads)):
            self._pending.append(event._replace(shape=shape))
        elif op == MARKER and field(word, 32, 32):
            self.plays.append(event._replace(marker=queue))
        elif op == MODULATOR:
            selected = [o for n, o in enumerate(self._oscillators) if field(word, 40 + n, 40 + n)]
            self.is_unspecified |= not selected
            frequency, offset, frame = selected[0] if selected else _Oscillator()
            phase = (offset + frame) % (1 << 28)
            self._modulations.append(_Modulation(event.time, self._ends[queue], frequency, phase))

    def _check_horizon(self) -> None:
        if max(self._ends) > HORIZON:
            self.is_unspecified = True
            raise self.fault()

    def _shape(self, word: int, quads: int) -> bytes:
        if word not in self.code.shapes:
            start, count = 8 * field(word, 23, 0), 1 if field(word, 45, 45) else 4 * quads
            places = range(start, start + 2 * count, 2)
            shape = b"".join(raw[at : at + 2] for at in places for raw in self.code.channels)
            self.code.shapes[word] = shortest(shape) if any(shape) else b""
        return self.code.shapes[word]

    def pause(self) -> None:
        for pulse in self._pending:
            after = bisect_right(
                self._modulations, pulse.time, key=lambda modulation: modulation.start
            )
            if after and pulse.time < (covering := self._modulations[after - 1]).end:
                pulse = pulse._replace(frequency=covering.frequency, phase=covering.phase)
            self.plays.append(pulse)
        self._pending = []

    def take_trigger(self) -> None:
        if not self.queues[TRIGGER]:
            raise Held("trigger")
        self.now = self.queues[TRIGGER][0].time
        self._ends = [_next_quad(self.now)] * 6
        self._waited, self._modulations, self._synced_at = set(), [], None

    def load_input(self) -> int:
        if not self.queues[INPUT]:
            raise Held("input")
        message = self.queues[INPUT].popleft()
        self._react_to(message.time)
        return message.data

    def load_ram(self, address: int, mask: int) -> int:
        self.touch(address)
        if self.ram[address].valid & mask != mask:
            if not self.queues[address]:
                raise Held("ram", address)
            self._apply_next(address)
        self._react_to(self.ram[address].arrival)
        return self.ram[address].data

    def touch(self, address: int) -> None:
        if self.code.loads_ram and self._synced_at is not None and self.now > self._clock:
            self.rules.add("S7")
            self.is_unspecified |= self._synced_at != self.now or bool(self._pending)
            self.pause()
            self.wake = self.now
            raise Held("ram", address)
        while self.queues[address] and self.queues[address][0].time < self.now:
            self._apply_next(address)

    def _apply_next(self, address: int) -> None:
        self.rules.add("S6")
        message = self.queues[address].popleft()
        self.ram[address] = Word(message.data, ALL_BITS, message.time)

    def _react_to(self, arrival: int) -> None:
        self.rules.add("S4")
        delay = self.settings["branch"] + self.settings["dac"]
        self.is_unspecified |= arrival == LONG_AGO and delay > 1 << 24  # how long ago is not said
        self.now = max(self.now, arrival)
        self._ends = [max(end, _next_quad(arrival + delay)) for end in self._ends]
        self._check_horizon()
