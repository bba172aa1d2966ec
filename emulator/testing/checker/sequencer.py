"""What a sequencer must play in one shot."""

from emulator.testing.checker.history import INPUT, TRIGGER, Played, Shot
from emulator.testing.checker.machine import ALL_BITS, Code, Machine, Stop, Word, field

_QUAD = 20
_WAVEFORM, _MODULATOR = 4, 5  # queues, after the four markers'


def _edge(time: int) -> int:
    return -(-time // _QUAD) * _QUAD


class Sequencer(Machine):
    def __init__(self, code: Code, shot: Shot) -> None:
        super().__init__(code, shot.heard, shot.segments)
        self.played: list[Played] = []
        self._ends = [0] * 6
        self._waited: set[int] = set()

    def own(self, op: int, word: int) -> None:
        queue = {0x0: _WAVEFORM, 0x1: field(word, 59, 58), 0xA: _MODULATOR}.get(op, 0)
        mode = {0: 0, 2: 1, 4: 2}.get(field(word, 47, 45), 3) if op == 0xA else field(word, 47, 46)
        if op == 0x9 or mode == 2:
            self._ends = [max(self._ends)] * 6
            if op == 0x9 and self.triggers:
                self.now = max(self.now, self._ends[0])
        elif mode == 1:
            if not self._waited or queue in self._waited:
                self.trigger()
            self._waited.add(queue)
        elif mode == 0:
            quads = 1 + (field(word, 44, 24) if op == 0x0 else word & ALL_BITS)
            event = Played(self.segment, self._ends[queue], quads)
            if self.triggers and op == 0x0 and (shape := self._shape(word, quads)):
                self.played.append(event._replace(shape=shape))
            elif self.triggers and op == 0x1 and field(word, 32, 32):
                self.played.append(event._replace(marker=queue))
            self._ends[queue] += quads * _QUAD
        if max(self._ends) > 1 << 48:
            raise Stop("fault")

    def _shape(self, word: int, quads: int) -> bytes:
        if word not in self.code.shapes:
            start, count = 8 * field(word, 23, 0), 1 if field(word, 45, 45) else 4 * quads
            places = range(start, start + 2 * count, 2)
            shape = b"".join(raw[at : at + 2] for at in places for raw in self.code.channels)
            self.code.shapes[word] = shape if any(shape) else b""
        return self.code.shapes[word]

    def trigger(self) -> None:
        self.next_segment()
        times = [each.time for each in self.queues[TRIGGER] if each.segment == self.segment]
        if not times:
            raise Stop("trigger")
        self.now, self._ends, self._waited = times[0], [_edge(times[0])] * 6, set()

    def load_input(self) -> int:
        if (message := self.take(INPUT)) is None:
            raise Stop("input")
        self._arrived(message.time)
        return message.data

    def load_ram(self, address: int, mask: int) -> int:
        self.touch(address)
        if self.ram[address].valid & mask != mask:
            if (message := self.take(address)) is None:
                raise Stop("ram")
            self.ram[address] = Word(message.data, ALL_BITS, message.time)
        self._arrived(self.ram[address].time)
        return self.ram[address].data

    def touch(self, address: int) -> None:
        while message := self.take(address, before=self.now):
            self.ram[address] = Word(message.data, ALL_BITS, message.time)

    def end(self) -> None:
        """Its queues play on by themselves."""

    def _arrived(self, time: int) -> None:
        self.now = max(self.now, time)
        ready = _edge(time + self.settings["branch"] + self.settings["dac"])
        self._ends = [max(end, ready) for end in self._ends]
