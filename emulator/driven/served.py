"""A device on the bare link: a file's blocks, which a controller plays one shot after another."""

import threading
from collections.abc import Callable, Iterator

from emulator.circuit.parsing import parse_circuit
from emulator.circuit.tree import Block, SourceFile
from emulator.common.errors import InputError
from emulator.common.text import table
from emulator.driven.setup import DeviceSetup
from emulator.driven.shots import (
    BusyError,
    DrivenShots,
    PlayOutcome,
    ShotLimits,
    TooLargeError,
    TooLateError,
    shown_ns,
)
from protocol.bare import MESSAGE_BYTES, pack_messages, unpack_messages
from protocol.batches.batch import Batch
from protocol.batches.column import Column, first
from protocol.controller import (
    ARRIVED,
    DATAGRAM_MESSAGES,
    LAST_NS,
    PLAY_AT,
    PLAY_WHEN_FREE,
    REFUSED,
    ControllerRule,
)
from protocol.wire.clock import TICKS_PER_NS
from protocol.wire.message import INDEX, RESULTS, SHOT, kind_of

SERVED_LIMITS = ShotLimits(last_tick=LAST_NS * TICKS_PER_NS, amplitude_bytes=64 << 20)
MAX_BLOCK_WORDS = 1 << 16
_MOST_LOGGED = 10  # refusals of one client
_CHUNK_BYTES = 1 << 14  # of replies, from which they are sent before more messages are read
_ONLY_SHOT = 1
_BROKEN_BY = {
    BusyError: ControllerRule.FREE_QUBITS,
    TooLateError: ControllerRule.SHOT_LENGTH,
    TooLargeError: ControllerRule.WIDTH,
}
_FORM = "REPEAT[block=NAME] 1 { ... }"


class ServedBlocks:
    """A file's blocks, numbered from 0, and all else that the clients of one server share."""

    def __init__(self, name: str, text: str, setup: DeviceSetup) -> None:
        file, circuit = SourceFile.of(name, text), parse_circuit(name, text)
        blocks = dict[str, Block]()
        for entry in circuit.root.body:
            if not isinstance(entry, Block) and entry.name in ("TICK", "SHIFT_COORDS"):
                continue
            if not isinstance(entry, Block) or entry.name is None:
                file.refuse(entry.line, f"a device plays only named blocks; put this in {_FORM}")
            if entry.name in blocks:
                file.refuse(entry.line, f"an earlier block is named {entry.name}; rename one")
            for inner in entry.blocks():
                if inner.name is not None:
                    file.refuse(inner.line, "a named block cannot lie in another; move it out")
            blocks[entry.name] = entry
        self.names, self.plays = [*blocks], setup.plays(file, circuit, blocks.values())
        for block, play in zip(blocks.values(), self.plays, strict=True):
            if play.words > MAX_BLOCK_WORDS:
                text = f"a block may give {MAX_BLOCK_WORDS:,} words of results; shorten it"
                file.refuse(block.line, text)
        self.parts, self.chip = setup.parts, setup.empty_chip().with_room_for(*self.plays)
        self.lock = threading.Lock()  # as the clients share the reference runs
        for play in self.plays:
            self.chip.code(play)
        self.begin(0)  # so that the kernel is loaded before the first client comes

    def listing(self) -> Iterator[str]:
        """Yields lines that give the seed, and each block's number."""
        yield f"seed {self.parts.seed}"
        rows = [["block", "name", "qubits", "results", "length"]]
        for number, (name, play) in enumerate(zip(self.names, self.plays, strict=True)):
            counts = map(str, (len(play.qubits), play.results))
            rows.append([str(number), name, *counts, shown_ns(play.ticks)])
        yield from table(rows)

    def begin(self, number: int) -> DrivenShots:
        return DrivenShots(self.parts, self.chip, Batch(number, 1))


class ControllerSession:
    """One client: bytes in, bytes out. A message that breaks a rule changes nothing."""

    def __init__(self, blocks: ServedBlocks, log: Callable[[str], None]) -> None:
        self._blocks, self._log = blocks, log
        self._shot: DrivenShots | None = None
        self._unread, self._refusals = b"", 0

    def feed(self, data: bytes) -> Iterator[bytes]:
        raw, replies = self._unread + data, b""
        self._unread = raw[len(raw) - len(raw) % MESSAGE_BYTES :]
        for address, word in unpack_messages(raw):
            replies += self._reply(address, word)
            if len(replies) >= _CHUNK_BYTES:
                yield replies
                replies = b""
        if replies:
            yield replies

    def feed_datagram(self, data: bytes) -> Iterator[bytes]:
        if len(data) % MESSAGE_BYTES or not 0 < len(data) <= MESSAGE_BYTES * DATAGRAM_MESSAGES:
            text = f"a datagram of {len(data)} bytes is not 1 to {DATAGRAM_MESSAGES} whole messages"
            return iter([self._refuse(ControllerRule.WHOLE_MESSAGES, len(data), text)])
        return self.feed(data)

    def drop_part(self) -> bytes:
        part, self._unread = len(self._unread), b""
        if not part:
            return b""
        return self._refuse(ControllerRule.WHOLE_MESSAGES, part, "it stopped within a message")

    def _reply(self, address: int, data: int) -> bytes:
        blocks, kind, number = self._blocks, kind_of(address), address & INDEX
        if address == SHOT:
            with blocks.lock:
                self._shot = blocks.begin(data)
            return pack_messages([(SHOT, data)])
        if kind not in (PLAY_AT, PLAY_WHEN_FREE):
            text = f"{address:08x} is no address of a device"
            return self._refuse(ControllerRule.KNOWN_ADDRESS, address, text)
        if self._shot is None:
            text = f"it played before it began a shot with {SHOT:08x}"
            return self._refuse(ControllerRule.SHOT_FIRST, address, text)
        if number >= len(blocks.plays):
            text = f"it played block {number}, and the last is block {len(blocks.plays) - 1}"
            return self._refuse(ControllerRule.KNOWN_BLOCK, address, text)
        play = blocks.plays[number]
        try:
            with blocks.lock:
                outcome = self._shot.play(
                    play, _ONLY_SHOT, data * TICKS_PER_NS, may_wait=kind == PLAY_WHEN_FREE
                )
        except InputError as error:
            rule, cause = _BROKEN_BY[type(error)], str(error).partition(";")[0]
            is_busy = rule == ControllerRule.FREE_QUBITS
            detail = _ns(self._shot.free(play.qubits)) if is_busy else address
            return self._refuse(rule, detail, f"block {blocks.names[number]}: {cause}")
        return _played(address, outcome)

    def _refuse(self, rule: ControllerRule, detail: int, text: str) -> bytes:
        self._refusals += 1
        if self._refusals <= _MOST_LOGGED:
            self._log(f"A client broke rule C{rule.value}: {text}")
        return pack_messages([(REFUSED + rule, detail)])


def _played(address: int, outcome: PlayOutcome) -> bytes:
    messages = list[tuple[int, int]]()
    for number, word in enumerate(outcome.words):
        for copy in word.copies:
            messages += (RESULTS + number, first(copy.data)), (ARRIVED + number, _ns(copy.time))
    return pack_messages([*messages, (address, _ns(outcome.end))])


def _ns(ticks: Column) -> int:
    """Rounds up, so that a controller can play at any time that it is told."""
    return min(-(-first(ticks) // TICKS_PER_NS), LAST_NS)
