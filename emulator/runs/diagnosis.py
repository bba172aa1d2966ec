"""Finds why shots failed. As one stall causes others, it ranks the likely first."""

from collections.abc import Iterator
from typing import NamedTuple

from emulator.device.records import RecordKey, Records
from emulator.instruments.reports import LinkReport, Stall, shots_of
from emulator.programs.job import Job
from emulator.runtime.nodes.plans import BatchReport
from protocol.batches.shots import Shots, from_flags
from protocol.wire.frames import ANSWER_LINK, DECODER, DEVICE, PROCESSOR
from protocol.wire.message import ORDER_WORD

# A program's own fault; a lost message; a wait that nothing could end; then waits on those.
_FAULT, _LOST, _HOPELESS, _FOR_READOUT, _PROCESSOR_FOR_READOUT, _FOR_PROCESSOR = range(6)
_GAVE_UP = "gave up a message that was lost, damaged or out of turn"


class Expectations(NamedTuple):
    """Says what a job's programs should do, so that stalls and wrong words can be judged."""

    segments: int
    receivers: list[str]
    decoders: list[str]
    answer_links: dict[str, str]  # the decoder that each link leads out of
    processor_has_program: bool
    broadcasts: set[int]  # the addresses that the processor's program writes
    reads_every_word: bool

    @classmethod
    def of(cls, job: Job) -> "Expectations":
        return cls(
            segments=job.size.segments,
            receivers=job.instruments.receivers,
            decoders=job.instruments.decoders,
            answer_links={link.name: link.sender for link in job.instruments.answer_links},
            processor_has_program=PROCESSOR in job.programs,
            broadcasts=job.broadcasts,
            reads_every_word=job.size.reads_every_word,
        )


class Cause(NamedTuple):
    """Says why some shots failed, as one component saw it. A lower rank is nearer the root."""

    rank: int
    place: int  # in the ring
    component: str
    reason: str
    shots: Shots


def diagnose(
    report: BatchReport, records: Records, failed: Shots, expected: Expectations
) -> list[Cause]:
    """Returns the causes of a batch's failed shots, with the root causes first."""
    causes = [*_given_up(report, failed, expected)]
    for place, (name, stalls) in enumerate(report.stalls().items()):
        links = report.instruments[name].links if name != DEVICE else {}
        if name == PROCESSOR:
            for decoder in expected.decoders:  # a request that is lost gets no answer
                links = links | report.instruments[decoder].links
        for stall in stalls:
            if name == PROCESSOR and expected.decoders and stall.kind not in ("ram", "fault"):
                # A sequencer that misses an order plays too few rounds, and does not stall itself.
                every = report.instruments.values()
                links = links | {
                    link: n for instrument in every for link, n in instrument.links.items()
                }
            where = f"in segment {stall.segment}, " if expected.segments > 1 else ""
            left = shots_of(stall.shots) & failed
            for rank, note, shots in _explanations(name, links, stall, records, left, expected):
                if shots := shots & left:
                    causes.append(Cause(rank, place, name, where + stall.reason + note, shots))
                    left ^= shots
    return sorted(causes)


def _named(link: str, expected: Expectations) -> str:
    if link.startswith(("hop", DECODER, ANSWER_LINK)) and len(expected.decoders) > 1:
        return f"the link {link}"
    if link in expected.answer_links:
        return f"the link out of the {expected.answer_links[link]}"
    return f"the link {'out of' if link in expected.receivers else 'into'} {link}"


def _given_up(report: BatchReport, failed: Shots, expected: Expectations) -> Iterator[Cause]:
    """Yields the shots that a link's own check has failed."""
    for name, node in report.instruments.items():
        for link, carried in node.links.items():
            if carried.is_needed and (shots := shots_of(carried.given_up) & failed):
                yield Cause(
                    _FAULT, 0, name, f"hears no more, as {_named(link, expected)} {_GAVE_UP}", shots
                )


def _explanations(
    name: str,
    links: dict[str, LinkReport],
    stall: Stall,
    records: Records,
    shots: Shots,
    expected: Expectations,
) -> Iterator[tuple[int, str, Shots]]:
    """Yields the explanations of a stall. The first that covers a shot holds for it."""
    if stall.kind == "fault":
        yield _FAULT, "", shots
    for link, counts in links.items():
        yield _LOST, f", after {_named(link, expected)} lost a message", shots_of(counts.lost)
        yield _LOST, f", after {_named(link, expected)} {_GAVE_UP}", shots_of(counts.given_up)
    if stall.kind != "ram":
        yield _PROCESSOR_FOR_READOUT if name == PROCESSOR else _FOR_READOUT, "", shots
    elif name == PROCESSOR:
        yield _HOPELESS, ", whose bits no store has made valid", shots
    elif expected.decoders and stall.address == ORDER_WORD:
        yield _FOR_PROCESSOR, ", the order for its next pass", shots
    elif stall.address not in expected.broadcasts:
        yield _HOPELESS, ", which the processor's program never broadcasts", shots
    else:
        word = records.array(RecordKey("word", stall.segment, "", stall.address))
        yield _HOPELESS, ", which was broadcast before it was invalidated", from_flags(word >= 0)
        yield _FOR_PROCESSOR, ", which the processor has yet to broadcast", shots
