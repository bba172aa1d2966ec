"""The way of a result from the device to the controller: a receiver, and that receiver's link."""

import re
from collections.abc import Iterator

from emulator.common.text import shortened
from emulator.config.circuit_rack import LINK_NAME, check_links
from emulator.config.schema import CircuitRack
from emulator.instruments.checked_link import make_link
from emulator.instruments.link import Link
from emulator.instruments.receiver import Receiver
from emulator.instruments.settings import LinkSettings, ReceiverSettings
from emulator.programs.circuits.hardware import RECEIVERS, WORDS_PER_RECEIVER
from protocol.batches.batch import Batch
from protocol.batches.column import Column
from protocol.batches.shots import Shots
from protocol.wire.clock import NEVER, ticks
from protocol.wire.frames import DEVICE, Burst, Turn
from protocol.wire.message import RESULTS, WIDE_SIGNAL

_NAMES = [f"X6{letter}" for letter in RECEIVERS]
_REMEMBERED = 256  # messages of a link, among which one that was read out earlier takes its place


def receiver_links(rack: CircuitRack, seed: int) -> list[LinkSettings]:
    """These are a driven device's only links, so the rack's general faults strike them."""
    check_links(rack, [*_NAMES, *_other_links(rack)])
    links = []
    for name in _NAMES:
        faults = rack.faults.on(name, sata=True)
        links.append(
            LinkSettings(
                name=name,
                stage="receiver_link",
                latency=0,
                faults=None if faults.is_faultless else faults.model_dump(),
                seed=seed,
                events=False,
                has_backdated=True,
            )
        )
    return links


def idle_links(rack: CircuitRack) -> Iterator[str]:
    """Yields a warning if the rack has faults for links that a driven device lacks."""
    if keys := [f"faults.links.{name}" for name in _other_links(rack)]:
        yield f"has {shortened(keys)}, with no effect, as a device has only its receivers' links"


def _other_links(rack: CircuitRack) -> list[str]:
    named = (name for name in rack.faults.links if re.fullmatch(LINK_NAME, name))
    return [name for name in named if name not in _NAMES]


class ReadoutPath:
    """The receivers and links of one batch. Each is made when it gets its first word."""

    def __init__(self, rack: CircuitRack, links: list[LinkSettings], batch: Batch) -> None:
        self._links, self._batch = links, batch
        self._receiver = ReceiverSettings(inputs=[], latency=ticks(rack.latency.receiver_ns))
        self._made: dict[int, tuple[Receiver, Link]] = {}

    def carry(self, shots: Shots, time: Column, place: int, word: Column) -> list[Burst]:
        """Returns what arrives of the word at that place in its round, if anything does.

        No later word can overtake it, as the controller is answered before it plays again.
        """
        number = place // WORDS_PER_RECEIVER % len(self._links)
        settings, batch = self._links[number], self._batch
        if number not in self._made:
            receiver = Receiver(settings.name, self._receiver, batch)
            self._made[number] = receiver, make_link(settings, batch)
        receiver, link = self._made[number]
        turn = Turn(DEVICE, 0, batch, 0, 0, batch.all, NEVER)
        turn.bursts.append(Burst(shots, time, WIDE_SIGNAL + place, word, time))
        arrived = link.carry(receiver.step([turn])).bursts
        link.keep_latest(_REMEMBERED)
        return [burst for burst in arrived if burst.address == RESULTS + place]
