"""Draws what reaches one shot. It steps the model meanwhile, to send what the program awaits."""

from emulator.testing.checker.machine import Machine
from emulator.testing.conformance.bench import Sent
from emulator.testing.conformance.generated.script import (
    Script,
    Segment,
    Share,
    ShotHistory,
    ShotTurn,
    quiet,
    step,
)
from emulator.testing.conformance.generated.values import Draw
from protocol.wire.clock import HORIZON, NEVER
from protocol.wire.message import INPUT, RAM_WORDS, SIGNAL, TRIGGER

_MAX_SEGMENTS, _MAX_TURNS = 5, 12


class HistoryDraw:
    """Draws shots' histories. `addresses` and `low_bytes` are those that the program uses."""

    def __init__(
        self, draw: Draw, script: Script, addresses: list[int], low_bytes: list[int], is_wide: bool
    ) -> None:
        self._draw, self._script, self._is_wide = draw, script, is_wide
        self._addresses, self._low_bytes = addresses, low_bytes

    def history(self) -> ShotHistory:
        """Draws a history. It is cut short where the specification would allow several answers."""
        self._model, segments = self._script.new_model(), list[Segment]()
        self._eagerness = self._draw.choice([0.1, 0.5, 1.5])  # messages that nobody awaits, a turn
        while len(segments) < _MAX_SEGMENTS:
            segment = self._segment(len(segments))
            if self._model.is_unspecified or self._model.wake != NEVER:
                break
            segments.append(segment)
            if self._model.stall or not self._draw.chance(0.92 if self._model.parked else 0.25):
                break
        return tuple(segments)

    def _segment(self, number: int) -> Segment:
        draw, model, sources = self._draw, self._model, range(len(self._script.sources))
        self._earliest = [0 for _ in sources]  # at which each source's next message may arrive
        self._clocks, self._number = [0 for _ in sources], number
        turns = list[ShotTurn]()
        while len(turns) < _MAX_TURNS:
            is_waiting = model.stall in ("input", "trigger") or (
                model.stall == "ram" and self._script.role == "sequencer"
            )
            if turns and not draw.chance(0.95 if is_waiting else 0.4):
                break
            messages = self._messages(opens_segment=not turns)
            turns.append(tuple(self._share(source, messages[source]) for source in sources))
            step(model, number, turns[-1])
        if any(share.waiting for share in turns[-1]):  # the shot would have failed elsewhere
            turns.append(quiet(turns[-1]))
        return tuple(turns)

    def _share(self, source: int, messages: list[Sent]) -> Share:
        draw, wake = self._draw, self._model.wake
        clocks = [0, 0, self._earliest[source], self._time(source, moves_on=False)]
        if wake != NEVER:
            clocks = [0, wake - 1, wake, wake, wake + 1, wake + draw.ticks(self._is_wide)]
        self._clocks[source] = clock = max(self._clocks[source], draw.choice(clocks))
        self._earliest[source] = max(self._earliest[source], clock)
        if not draw.chance(0.15):
            return Share(tuple(messages), clock)
        wake = draw.choice([NEVER, clock + draw.ticks(True)])
        return Share(tuple(messages), clock, wake, draw.chance(0.3), draw.chance(0.3))

    def _time(self, source: int, moves_on: bool = True) -> int:
        draw, earliest = self._draw, self._earliest[source]
        time = earliest + draw.ticks(self._is_wide)
        if isinstance(self._model, Machine) and draw.chance(0.3):  # a tie, or nearly one
            time = max(earliest, self._model.now + draw.choice([-1, 0, 0, 1]))
        time = max(min(time, HORIZON // 2), earliest)
        if moves_on:
            self._earliest[source] = time
        return time

    def _sent(self, source: int, address: int, data: int) -> Sent:
        time = self._time(source)
        return Sent(time, address, data, max(time - self._draw.ticks(self._is_wide), 0))

    def _data(self) -> int:
        draw = self._draw
        low = draw.choice([*self._low_bytes, *self._low_bytes, draw.field(8)])
        return low | draw.choice([0x7F00, draw.field(7) << 8, draw.field(24) << 8])

    def _stray(self, source: int, meant: list[int]) -> Sent:
        """Draws a message to an address that means nothing here, though it nearly does."""
        draw = self._draw
        near = draw.choice(meant) ^ (1 << draw.randrange(32))
        address = draw.choice([near, near, SIGNAL, INPUT, RAM_WORDS, *self._addresses])
        is_meant = address in meant or (self._script.role == "sequencer" and address < RAM_WORDS)
        return self._sent(source, RAM_WORDS + 1 if is_meant else address, self._data())

    def _messages(self, opens_segment: bool) -> list[list[Sent]]:
        draw, role = self._draw, self._script.role
        count = int(draw.expovariate(1) * self._eagerness) + draw.chance(0.2)
        if role == "receiver":
            return [[self._for_receiver() for _ in range(count + 1)]]
        if role == "sequencer":
            return [self._for_sequencer(count, opens_segment)]
        messages = [list[Sent]() for _ in self._earliest]
        for _ in range(count + (self._model.stall == "input" or not self._script.words)):
            self._add_acquisition(messages)
        return messages

    def _for_receiver(self) -> Sent:
        draw = self._draw
        if draw.chance(0.2):
            return self._stray(0, [SIGNAL])
        measured = draw.field(7) & ((1 << len(self._script.settings["inputs"])) - 1)
        return self._sent(0, SIGNAL, draw.field(32) & ~0xFF00 | measured << 8)

    def _add_acquisition(self, messages: list[list[Sent]]) -> None:
        """Adds the parts of one input word from some of the sources, with one origin."""
        draw, sources = self._draw, range(len(messages))
        chosen = draw.sample(sources, draw.choice([1, draw.randint(1, len(sources))]))
        shares = {source: self._sent(source, INPUT, self._data()) for source in chosen}
        origin = min(share.origin for share in shares.values())
        for source, share in shares.items():
            share = share._replace(origin=max(origin - draw.chance(0.1), 0))
            if source != chosen[0]:
                share = share._replace(data=share.data & (0x101 << draw.randrange(7)))
            messages[source] += [share, share] if draw.chance(0.1) else [share]
            if draw.chance(0.1):
                messages[source].append(self._stray(source, [INPUT]))

    def _for_sequencer(self, count: int, opens_segment: bool) -> list[Sent]:
        draw, model, messages = self._draw, self._model, []
        if (opens_segment and draw.chance(0.9)) or (model.stall == "trigger" and draw.chance(0.7)):
            time = self._earliest[0] if draw.chance(0.6) else self._time(0)
            trigger = Sent(time, TRIGGER, self._number)
            messages += [trigger, trigger] if draw.chance(0.1) else [trigger]
        awaited = {"input": INPUT, "ram": model.stall_address}.get(model.stall)
        addresses = [draw.choice([INPUT, *self._addresses, None]) for _ in range(count)]
        if awaited is not None and draw.chance(0.9):
            addresses.append(awaited)
        draw.shuffle(addresses)
        for address in addresses:
            if address is None:
                messages.append(self._stray(0, [INPUT, TRIGGER, *self._addresses]))
            else:
                messages.append(self._sent(0, address, self._data()))
        return messages
