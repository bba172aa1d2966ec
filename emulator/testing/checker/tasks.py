"""Checks the processor and the decoder nodes of a program of tasks: rules J1 to J5.

Which flips a node predicts is its own affair. The rules bound what it may send, and when.
"""

import struct
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

from emulator.testing.checker.history import (
    EVENTS,
    NEVER,
    REQUEST,
    ROUND,
    InstrumentHistory,
    SeenMessage,
    Shot,
    Violation,
)
from emulator.testing.checker.model import field

_READ_FROM, _READ_TO, _NEEDS, _COMMITS, _ANSWERS, _, _JOB = range(0xC1 << 24, 0xC8 << 24, 1 << 24)
_FORWARD_SLICE, _FORWARD_BOUNDARY, _BOUNDARY = range(0xC8 << 24, 0xCB << 24, 1 << 24)
_ANSWER_WORDS = 64


class _Item(NamedTuple):
    """Names a slice or a boundary of a task."""

    kind: int  # of the message that closes it
    task: int
    number: int

    def __str__(self) -> str:
        return f"{'slice' if self.kind == ROUND else 'boundary'} {self.number} of task {self.task}"


class _Closed(NamedTuple):
    """Holds one copy of a slice or a boundary on a link."""

    item: _Item
    time: int
    words: dict[int, int]  # but those that are 0
    word_count: int


class _Job(NamedTuple):
    """Holds a job whose messages fit their checksum.

    `words` has their data, by kind and index.
    """

    time: int
    words: defaultdict[int, dict[int, int]]

    def inputs(self) -> Iterator[_Item]:
        for task, first in self.words[_READ_FROM].items():
            numbers = range(field(first, 25, 0), field(self.words[_READ_TO][task], 25, 0))
            yield from (_Item(ROUND, task, number) for number in numbers)
        yield from (_Item(_BOUNDARY, *need) for need in self.words[_NEEDS].items())


class _Traffic:
    """Collects what one link has carried in one shot."""

    def __init__(self, messages: list[SeenMessage]) -> None:
        self.closed: list[_Closed] = []
        self.jobs: list[_Job] = []
        self.damaged_jobs: list[SeenMessage] = []
        self.orders: dict[tuple[_Item, int], int] = {}  # when, by the item and its receiving node
        self._bits: dict[int, int] = {}
        self._draft: dict[int, int] = {}
        for message in messages:
            self._add(message, field(message.address, 23, 0), field(message.data, 25, 0))

    def _add(self, message: SeenMessage, index: int, number: int) -> None:
        if message.kind == EVENTS:
            self._bits[index] = message.data
        elif message.kind in (ROUND, _BOUNDARY):
            item, count = _Item(message.kind, index, number), max(self._bits, default=-1) + 1
            words, self._bits = {n: word for n, word in self._bits.items() if word}, {}
            self.closed.append(_Closed(item, message.time, words, count))
        elif _READ_FROM <= message.kind <= _ANSWERS:
            self._draft[message.address] = message.data
        elif message.address == _JOB and self._draft:
            self._close_job(message)
        elif message.kind in (_FORWARD_SLICE, _FORWARD_BOUNDARY):
            item = _Item(ROUND if message.kind == _FORWARD_SLICE else _BOUNDARY, index, number)
            order = item, field(message.data, 31, 26)
            self.orders[order] = min(self.orders.get(order, NEVER), message.time)

    def _close_job(self, closing: SeenMessage) -> None:
        pairs, self._draft = sorted(self._draft.items()), {}
        if closing.data != zlib.crc32(b"".join(struct.pack(">II", *pair) for pair in pairs)):
            self.damaged_jobs.append(closing)
            return
        words = defaultdict[int, dict[int, int]](dict)
        for address, data in pairs:
            words[address & 0xFF00_0000][field(address, 23, 0)] = data
        self.jobs.append(_Job(closing.time, words))


def check_task_rules(instrument: InstrumentHistory) -> Iterator[Violation]:
    """Yields the first violation of each shot, as that one causes the rest."""
    for number, shot in instrument.shots.items():
        if instrument.role == "processor":
            found = next(_processor_violations(shot, instrument.settings), None)
        else:
            found = next(_NodeShot(shot, instrument.settings).violations(), None)
        if found:
            yield found._replace(text=f"{instrument.name}, shot {number}: {found.text}")


def _processor_violations(shot: Shot, settings: dict[str, Any]) -> Iterator[Violation]:
    threads = settings["circuit"]["threads"]
    links = [_Traffic(shot.routed[node]) for node in threads["decoders"]]
    sent, counts = dict[_Item, int](), Counter[int]()
    for node, traffic in enumerate(links):
        for item, time, _, _ in traffic.closed:
            earlier = sent.get(item._replace(number=item.number - 1), 0)
            if threads["plan"]["tasks"][item.task]["node"] != node:
                yield Violation("J1", f"sends {item} to node {node}, which does not have that task")
            if item.number != counts[item.task] or time < earlier:
                yield Violation("J1", f"sends {item} out of order")
            sent[item], counts[item.task] = time, item.number + 1
    for traffic in links:
        for closing in traffic.damaged_jobs:
            yield Violation("J2", f"closes a job with the wrong checksum, in {closing}")
        for job in traffic.jobs:
            for item in job.inputs():
                if item.kind == ROUND and sent.get(item, NEVER) > job.time:
                    yield Violation("J2", f"gives out a job at tick {job.time}, before its {item}")


class _NodeShot:
    """Checks one shot at a decoder node."""

    def __init__(self, shot: Shot, settings: dict[str, Any]) -> None:
        self._shot, self._node = shot, settings["node"]
        # A board reports its own times, which may be any.
        self._least = 0 if settings["is_outside"] else round(self._node["timing"]["job"])
        senders = dict.fromkeys(message.sender for message in shot.heard)
        self._heard = [_Traffic([m for m in shot.heard if m.sender == name]) for name in senders]
        self._copies = defaultdict[_Item, list[_Closed]](list)
        for closed in (closed for traffic in self._heard for closed in traffic.closed):
            self._copies[closed.item].append(closed)
        self._earliest = {
            item: min(c.time for c in copies) for item, copies in self._copies.items()
        }
        self._ready: dict[int, int] = {}  # by request, when all inputs of its job can be there
        jobs = (job for traffic in self._heard for job in traffic.jobs)
        # A window needs only boundaries that come before its own.
        for job in sorted(jobs, key=lambda job: [*job.words[_COMMITS].items()] or [(NEVER, 0)]):
            ready = max([job.time, *(self._earliest.get(item, NEVER) for item in job.inputs())])
            for item in (_Item(_BOUNDARY, *pair) for pair in job.words[_COMMITS].items()):
                self._earliest[item] = min(self._earliest.get(item, NEVER), ready)
            for request in job.words[_ANSWERS]:
                self._ready[request] = min(self._ready.get(request, NEVER), ready)

    def violations(self) -> Iterator[Violation]:
        for node, link in enumerate(self._node["links"]):
            if node == self._node["node"]:
                yield from self._wrong_answers(self._shot.routed[link])
            else:
                yield from self._wrong_forwardings(_Traffic(self._shot.routed[link]), node)

    def _wrong_answers(self, answers: list[SeenMessage]) -> Iterator[Violation]:
        ends: dict[int, int] = {}  # by request
        for answer in answers:
            if (request := (answer.address - REQUEST) // _ANSWER_WORDS - 1) >= 0:
                ends[request] = answer.time
                if answer.time < self._ready.get(request, NEVER) + self._least:
                    yield Violation("J3", f"sends {answer}, before request {request} can be done")
        times, workers = sorted(ends.values()), self._node["timing"]["workers"]
        pairs = () if self._node.get("strong_timing") else zip(times, times[workers:], strict=False)
        for first, last in pairs:
            if last - first < self._least:
                text = f"answers more requests from tick {first} to {last} than it has workers"
                yield Violation("J4", text)

    def _wrong_forwardings(self, sent: _Traffic, node: int) -> Iterator[Violation]:
        for item, time, words, count in sent.closed:
            orders = [traffic.orders.get((item, node), NEVER) for traffic in self._heard]
            if time < max(min(orders, default=NEVER), self._earliest.get(item, NEVER)):
                yield Violation("J5", f"sends {item} to node {node} before its order or its data")
            if item.kind == ROUND and not any(
                words == {index: copy.words[index] for index in copy.words if index < count}
                for copy in self._copies[item]
            ):
                yield Violation("J5", f"sends {item} to node {node} with other events than it got")
