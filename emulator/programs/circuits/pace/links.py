"""The links of a circuit's rack, as queues that take a mean time for each message."""

from typing import NamedTuple

from emulator.config.schema import CircuitRack
from emulator.programs.circuits.pace.stretches import Stretch
from emulator.programs.instruments import Instruments
from emulator.programs.job import Counts
from protocol.wire.clock import TICKS_PER_NS, ticks
from protocol.wire.frames import ANSWER_LINK, DECODER


class LinkModel(NamedTuple):
    """What the rack file says of one link. All times are in ticks."""

    name: str
    delay: int = 0  # the mean that its faults add to every message, and that holds up no other
    message: int = 0  # that it takes to send one
    retry: int | None = None  # until a lost message is sent again, if it is

    @property
    def is_limited(self) -> bool:
        return bool(self.message) or self.retry is not None

    def busy(self, counts: Counts) -> float:
        """Returns the mean time for which a message of the run held up those behind it."""
        sent, retried = (counts["messages", self.name, what] for what in ("sent", "retried"))
        return self.message + retried / max(sent, 1) * ((self.retry or 0) + self.message)


class RackLinks(NamedTuple):
    """Word n of a round's results goes to receiver n // `words_per_receiver`, in rotation."""

    receivers: list[LinkModel]
    words_per_receiver: int
    sequencers: list[LinkModel]
    to_decoder: LinkModel
    from_decoder: LinkModel
    loop: int  # the ticks from a readout's end to a pulse that depends on it, with no fault

    @classmethod
    def of(cls, rack: CircuitRack, instruments: Instruments, words: int) -> "RackLinks":
        def model(name: str) -> LinkModel:
            keys = rack.faults.on(name, sata=name in instruments.sata_links)
            if keys.is_faultless:
                return LinkModel(name)
            retry = keys.retry_ticks if keys.recovery == "retry" else None
            delay = round((keys.delay_ns + keys.jitter_ns / 2) * TICKS_PER_NS)
            return LinkModel(name, delay, keys.message_ticks, retry)

        return cls(
            [model(name) for name in instruments.receivers],
            words,
            [model(name) for name in instruments.sequencers],
            model(DECODER),
            model(ANSWER_LINK),
            ticks(rack.latency.loop_ns),
        )

    @property
    def all(self) -> list[LinkModel]:
        return [*self.receivers, *self.sequencers, self.to_decoder, self.from_decoder]

    def receiver_of(self, word: int) -> int:
        return word // self.words_per_receiver % len(self.receivers)

    def messages(self, stretch: Stretch) -> dict[LinkModel, float]:
        """Returns how many messages a round brings each link. A round brings no answer."""
        messages = dict.fromkeys(self.receivers, 0.0)
        for word, count in stretch.result_words.items():
            messages[self.receivers[self.receiver_of(word)]] += count
        messages |= dict.fromkeys(self.sequencers, stretch.to_sequencers)
        return messages | {self.to_decoder: stretch.to_decoder}
