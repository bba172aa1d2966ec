"""Finds the faults of a shot's links, and which can have changed a verdict or a gate."""

from bisect import bisect_left
from collections.abc import Collection, Iterator
from typing import NamedTuple

from emulator.explaining.history import ShotHistory, TrueFault
from emulator.explaining.place_kinds import ON_THE_LINKS
from emulator.instruments.addresses import name_of
from emulator.instruments.reports import LINK_FAULTS, LinkReport
from emulator.programs.instruments import RackLink
from emulator.programs.job import Job
from emulator.runtime.nodes.plans import FinishedBatch
from protocol.wire.message import ANSWER_WORDS, INDEX, ORDER_WORD, REQUEST, WORD_BITS, kind_of

TO_SEQUENCER, TO_PROCESSOR, ANSWERING = "link", "receiver_link", "verdict_link"  # links' stages
_EVERY_BIT = (1 << WORD_BITS) - 1


class LinkFault(NamedTuple):
    """Says what happened to one message.

    Attributes:
        changed_bits: The bits of the data that the listener may have got wrong. There are none if
            the message was only late, was sent again, or was a copy that the listener ignores.
    """

    fault: TrueFault
    link: RackLink
    address: int
    changed_bits: int


def link_faults(job: Job, finished: FinishedBatch, history: ShotHistory) -> Iterator[LinkFault]:
    """Yields each fault that struck a message."""
    links = {link.name: link for link in job.instruments.links}
    last_round = max(len(history.round_ends) - 1, 0)
    for node in finished.report.instruments.values():
        for name, report in node.links.items():
            for index, (kind, _, start, _, *message) in enumerate(report.events):
                if kind in LINK_FAULTS:
                    link, address, time = links[name], int(message[0]), max(int(start), 0)
                    round_ = min(bisect_left(history.round_ends, time), last_round)
                    what = f"message {kind}: {_message_name(job, link, address)}"
                    fault = TrueFault(what, f"link {name}", None, (), time, round_, ON_THE_LINKS)
                    yield LinkFault(fault, link, address, _changed_bits(link, report, index))


def changing_answer(faults: list[LinkFault], request: int | None, k: int) -> list[TrueFault]:
    """Returns the faults that changed the bit for observable k in the answer to a request.

    `request` is None for the request at the circuit's end.
    """
    address = REQUEST + ANSWER_WORDS * (0 if request is None else request + 1) + k // WORD_BITS
    return [
        fault
        for fault, link, struck, bits in faults
        if (link.stage, struck) == (ANSWERING, address) and bits >> k % WORD_BITS & 1
    ]


def changing_events(faults: list[LinkFault], rounds: Collection[int]) -> list[TrueFault]:
    """Returns the faults that best explain wrong events in `rounds`.

    A round's messages are sent during the next round, and a wrong result also fires a detector one
    round later. A lost message, or a wait's wrong order, can leave wrong events any time later.
    """
    harmful = [
        fault
        for fault, link, address, bits in faults
        if bits and (link.stage not in (TO_SEQUENCER, ANSWERING) or address == ORDER_WORD)
    ]
    found = list[TrueFault]()
    for round_ in rounds:
        earlier = [fault for fault in harmful if fault.round <= round_ + 1]
        found += [fault for fault in earlier if fault.round >= round_] or earlier[-1:]
    return [*dict.fromkeys(found)]


def _changed_bits(link: RackLink, report: LinkReport, index: int) -> int:
    """Returns the bits that the fault at `index` changed. The message's arrival is next."""
    kind, _, _, _, address, data = report.events[index]
    if kind == "duplicated":
        is_taken_twice = any(report.doubled) and link.stage in (TO_SEQUENCER, TO_PROCESSOR)
        return _EVERY_BIT if is_taken_twice else 0
    if kind == "delayed" or not (any(report.garbled) or any(report.given_up)):
        return 0
    if kind != "corrupted":
        return 0 if link.stage == ANSWERING else _EVERY_BIT  # the processor waits for an answer
    arrivals = (event for event in report.events[index:][:8] if event[0] == link.stage)
    *_, arrived_address, arrived_data = next(arrivals, [-1, -1])
    return int(data) ^ int(arrived_data) if arrived_address == address else _EVERY_BIT


def _message_name(job: Job, link: RackLink, address: int) -> str:
    if kind_of(address) != REQUEST:
        return name_of(address)
    if link.stage != ANSWERING:
        return "request"
    assert job.circuit
    asks = job.circuit.source.played.sections.verdicts.asks
    number = (address & INDEX) // ANSWER_WORDS - 1
    if not 0 <= number < len(asks):
        return "the last answer"
    first, *others = asks[number].observables
    return f"answer on L{first} and {len(others)} more" if others else f"answer on L{first}"
