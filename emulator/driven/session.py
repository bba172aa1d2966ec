"""Answers the messages with which one controller drives a device over the bare link."""

from collections.abc import Callable, Iterator

from emulator.driven.limits import BusyError, PlayError, TooLargeError, TooLateError
from emulator.driven.served_blocks import ServedBlocks
from emulator.driven.shots import DrivenShots, PlayOutcome
from protocol.bare import (
    DATAGRAM_BYTES,
    MESSAGE_BYTES,
    MessageReader,
    pack_messages,
    unpack_messages,
)
from protocol.batches.column import Column, first
from protocol.controller import (
    ARRIVED,
    LAST_NS,
    MOST_WORDS,
    PLAY_AT,
    PLAY_WHEN_FREE,
    REFUSED,
    ControllerRule,
)
from protocol.wire.clock import TICKS_PER_NS
from protocol.wire.message import INDEX, RESULTS, SHOT, kind_of

_CHUNK_BYTES = 1 << 14  # once the replies reach this size, they are sent before any more are made
_ONLY_SHOT = 1
_BROKEN_BY = {
    BusyError: ControllerRule.FREE_QUBITS,
    TooLateError: ControllerRule.SHOT_LENGTH,
    TooLargeError: ControllerRule.AMPLITUDES,
}


class ControllerSession:
    """Turns one client's bytes into replies. A message that breaks a rule changes nothing."""

    def __init__(self, blocks: ServedBlocks, log: Callable[[str], None]) -> None:
        self._blocks, self._log = blocks, log
        self._shot: DrivenShots | None = None
        self._reader = MessageReader()

    def feed(self, data: bytes) -> Iterator[bytes]:
        replies = b""
        for address, word in self._reader.feed(data):
            replies += self._reply(address, word)
            if len(replies) >= _CHUNK_BYTES:
                yield replies
                replies = b""
        if replies:
            yield replies

    def feed_datagram(self, data: bytes) -> Iterator[bytes]:
        if len(data) % MESSAGE_BYTES or not 0 < len(data) <= DATAGRAM_BYTES:
            most = DATAGRAM_BYTES // MESSAGE_BYTES
            text = f"a datagram of {len(data)} bytes is not 1 to {most} whole messages"
        elif (words := self._words_asked(data)) > MOST_WORDS:
            text = f"a datagram asks for {words:,} words of results, more than {MOST_WORDS:,}"
        else:
            return self.feed(data)
        return iter([self._refuse(ControllerRule.WHOLE_MESSAGES, len(data), text)])

    def _words_asked(self, data: bytes) -> int:
        plays, words = self._blocks.plays, 0
        for address, _ in unpack_messages(data):
            if kind_of(address) in (PLAY_AT, PLAY_WHEN_FREE) and address & INDEX < len(plays):
                words += plays[address & INDEX].words
        return words

    def drop_part(self) -> bytes:
        part = self._reader.drop_part()
        if not part:
            return b""
        return self._refuse(ControllerRule.WHOLE_MESSAGES, part, "it stopped within a message")

    def _reply(self, address: int, data: int) -> bytes:
        blocks, kind, number = self._blocks, kind_of(address), address & INDEX
        if address == SHOT:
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
            outcome = self._shot.play(
                play, _ONLY_SHOT, data * TICKS_PER_NS, may_wait=kind == PLAY_WHEN_FREE
            )
        except PlayError as error:
            is_busy = isinstance(error, BusyError)
            detail = _ns(self._shot.free_tick(play.qubits)) if is_busy else address
            text = f"block {blocks.names[number]}: {error.cause}"
            return self._refuse(_BROKEN_BY[type(error)], detail, text)
        return _played(address, outcome)

    def _refuse(self, rule: ControllerRule, detail: int, text: str) -> bytes:
        self._log(f"A client broke rule K{rule.value}: {text}")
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
