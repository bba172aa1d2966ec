"""Carries results from the device to the controller, through a receiver and its link."""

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

RECEIVER_NAMES = [f"X6{letter}" for letter in RECEIVERS]
# Plays may be made out of the order of their times. A word then takes its place in its link's queue
# among this many of the latest words.
_REMEMBERED_WORDS = 256


def receiver_links(rack: CircuitRack, seed: int) -> list[LinkSettings]:
    """Returns the settings of the receivers' links.

    A driven device has no other links, so the rack's general faults apply to these.
    """
    links = []
    for name in RECEIVER_NAMES:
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


class ReadoutPath:
    """Holds the receivers and links of one batch. Each is made when it gets its first word."""

    def __init__(self, rack: CircuitRack, links: list[LinkSettings], batch: Batch) -> None:
        self._links, self._batch = links, batch
        self._receiver = ReceiverSettings(inputs=[], latency=ticks(rack.latency.receiver_ns))
        self._made: dict[int, tuple[Receiver, Link]] = {}

    def carry(self, shots: Shots, time: Column, index: int, word: Column) -> list[Burst]:
        """Returns what arrives of the word with that index in its round, if anything does.

        No later word can overtake it, as the controller is answered before it plays again.
        """
        number = index // WORDS_PER_RECEIVER % len(self._links)
        settings, batch = self._links[number], self._batch
        if number not in self._made:
            receiver = Receiver(settings.name, self._receiver, batch)
            self._made[number] = receiver, make_link(settings, batch)
        receiver, link = self._made[number]
        turn = Turn(DEVICE, 0, batch, 0, 0, batch.all, NEVER)
        turn.bursts.append(Burst(shots, time, WIDE_SIGNAL + index, word, time))
        arrived = link.carry(receiver.step([turn])).bursts
        link.keep_latest(_REMEMBERED_WORDS)
        return [burst for burst in arrived if burst.address == RESULTS + index]
