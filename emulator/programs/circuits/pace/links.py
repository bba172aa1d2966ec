"""Models the links of a circuit's rack as queues that take a mean time for each message."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from emulator.config.faults import MESSAGE_BITS
from emulator.config.schema import CircuitRack
from emulator.programs.circuits.pace.stretches import Stretch
from emulator.programs.instruments import Instruments
from emulator.programs.job import Counts
from protocol.wire.clock import TICKS_PER_NS, ticks
from protocol.wire.frames import ANSWER_LINK, DECODER

_SAMPLES = 1 << 14  # of the delays of all links that carry one message


class LinkModel(NamedTuple):
    """Says what the rack file says of one link. All times are in ticks."""

    name: str
    delay: int = 0  # the mean that its faults add to every message, and that holds up no other
    message: int = 0  # that it takes to send one
    retry: int | None = None  # until a lost message is sent again, if it is
    jitter: int = 0  # the width of the uniform delay whose mean is part of `delay`
    bits: float = MESSAGE_BITS  # of a message, with any that check it

    @classmethod
    def of(cls, rack: CircuitRack, instruments: Instruments, name: str) -> "LinkModel":
        keys = rack.faults.on(name, sata=name in instruments.sata_links)
        if keys.is_faultless:
            return cls(name, bits=keys.message_bits)
        retry = keys.retry_ticks if keys.recovery == "retry" else None
        delay = round((keys.delay_ns + keys.jitter_ns / 2) * TICKS_PER_NS)
        jitter = round(keys.jitter_ns * TICKS_PER_NS)
        return cls(name, delay, keys.message_ticks, retry, jitter, keys.message_bits)

    @property
    def is_limited(self) -> bool:
        return bool(self.message) or self.retry is not None

    def busy(self, counts: Counts) -> float:
        """Returns the mean time for which a message of the run held up those behind it."""
        return self.message + self.retries(counts) * ((self.retry or 0) + self.message)

    def needed_mbps(self, messages_per_tick: float, counts: Counts) -> float | None:
        """Returns the least rate that carries so many messages, or None if its retries forbid."""
        if not messages_per_tick:
            return 0.0
        retries = self.retries(counts)
        longest = (1 / messages_per_tick - retries * (self.retry or 0)) / (1 + retries)
        if longest <= 0:
            return None
        whole_ticks = math.floor(longest + 1e-6)  # as a message takes no part of a tick
        return self.bits * 1000 * TICKS_PER_NS / (whole_ticks or longest)

    def retries(self, counts: Counts) -> float:
        """Returns how often the run sent a message again, on average."""
        sent, retried = (counts["messages", self.name, what] for what in ("sent", "retried"))
        return retried / max(sent, 1)


def slowest_arrival(links: Sequence[LinkModel], counts: Counts) -> float:
    """Returns the mean time until a message has crossed all of some idle links."""
    slowest_mean = max(link.delay + link.busy(counts) for link in links)
    if len(links) == 1 or not any(link.jitter or link.retries(counts) for link in links):
        return slowest_mean
    random, slowest = np.random.default_rng(0), np.zeros(_SAMPLES)
    for link in links:
        retries = random.geometric(1 / (1 + link.retries(counts)), _SAMPLES) - 1
        delay = link.delay + link.jitter * (random.random(_SAMPLES) - 0.5)
        sending = link.message + retries * float((link.retry or 0) + link.message)
        slowest = np.maximum(slowest, delay + sending)
    return max(float(slowest.mean()), slowest_mean)


class RackLinks(NamedTuple):
    """Holds a rack's links.

    Result word n goes to receiver n // `words_per_receiver`, in rotation.
    """

    receivers: list[LinkModel]
    words_per_receiver: int
    sequencers: list[LinkModel]
    to_decoder: LinkModel
    from_decoder: LinkModel
    loop: int  # the ticks from a readout's end to a pulse that depends on it, with no fault
    store: int  # the ticks in which the processor works out an order or a condition
    detour: int  # the fixed ticks on the way to the decoder and back

    @classmethod
    def of(cls, rack: CircuitRack, instruments: Instruments, words: int) -> "RackLinks":
        model = partial(LinkModel.of, rack, instruments)
        return cls(
            [model(name) for name in instruments.receivers],
            words,
            [model(name) for name in instruments.sequencers],
            model(DECODER),
            model(ANSWER_LINK),
            ticks(rack.latency.loop_ns),
            ticks(rack.latency.store_ns),
            ticks(rack.latency.store_ns + 2 * rack.decoder.link_ns),
        )

    def without_faults(self) -> "RackLinks":
        """Returns the links without those faults that can lengthen a round."""
        return self._replace(
            receivers=[LinkModel(link.name, bits=link.bits) for link in self.receivers],
            sequencers=[LinkModel(link.name, bits=link.bits) for link in self.sequencers],
        )

    def with_unlimited_decoder(self) -> "RackLinks":
        """Returns the links with no limit on the rates to the decoder and back."""
        return self._replace(
            to_decoder=self.to_decoder._replace(message=0, retry=None),
            from_decoder=self.from_decoder._replace(message=0, retry=None),
        )

    def unlimited(self) -> "RackLinks":
        """Returns the links with no limit on any rate."""
        return self.with_unlimited_decoder()._replace(
            receivers=[link._replace(message=0) for link in self.receivers],
            sequencers=[link._replace(message=0) for link in self.sequencers],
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
        return messages | {self.to_decoder: stretch.to_decoder, self.from_decoder: 0}
