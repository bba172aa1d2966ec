"""Counts each batch's outcomes, so that memory does not grow with the shots."""

import json
from collections import Counter, defaultdict
from functools import reduce
from operator import or_

import numpy as np

from emulator.common.randomness import mix
from emulator.device.records import (
    ABSENT,
    DISCARDED_KEY,
    POSTSELECTED_KEY,
    Records,
    unpack_columns,
    unpack_values,
)
from emulator.instruments.decoder import DISCARDED
from emulator.instruments.interpreter import UNREAD_WORDS
from emulator.instruments.reports import StageTotals, shots_of
from emulator.programs.job import Analysis, Counts, Job, RowDecoder, first_wrong_shots
from emulator.runs.diagnosis import Expectations, diagnose
from emulator.runtime.nodes.plans import BatchReport, CountedBatch, FinishedBatch
from protocol.batches.batch import Batch
from protocol.batches.shots import Shots, from_flags, lowest
from protocol.wire.frames import DECODER, DEVICE, PROCESSOR


class Tally:
    """Counts a job's batches. It is small, as Ray sends it to each rack that counts its own."""

    def __init__(self, job: Job, finds_wrong_shots: bool = False) -> None:
        self._finds_wrong_shots = finds_wrong_shots and not job.circuit  # whose counts have them
        self._analysis: Analysis = job.analysis
        self._expected = Expectations.of(job)
        self._decodes_on_host = job.engine.decodes == "on the host"

    def count(
        self, finished: FinishedBatch, decode: RowDecoder | None = None
    ) -> tuple[Counts, Records]:
        """Returns a batch's counts and records. `decode` is for a job that decodes on the host."""
        batch, report, expected = finished.batch, finished.report, self._expected
        records = Records(batch.first, batch.count, unpack_columns(finished.columns, batch.count))
        completed = shots_of(report.device.completed)
        counts: Counts = Counter({("shots",): batch.count, ("completed",): completed.bit_count()})
        discarded = from_flags(records.discarded())
        _count_failures(counts, batch, batch.all ^ completed ^ discarded, records, report, expected)
        if discarded:
            counts["discarded",] = discarded.bit_count()
        for key, name in ((POSTSELECTED_KEY, PROCESSOR), (DISCARDED_KEY, DECODER)):
            if discarded and (is_discarded := records.array(key) != ABSENT).any():
                records.cause[is_discarded] = len(records.reasons)
                records.reasons.append(f"{name} {DISCARDED}")
        _count_reports(counts, report)
        _count_misled(counts, batch, report, completed, expected)
        if self._decodes_on_host and decode:
            self._analysis.decode_on_host(records, decode)
        numbers = np.arange(batch.first, batch.first + batch.count, dtype=np.uint64)
        counts["digest",] = int(mix(mix(numbers) + records.fingerprints()).sum())
        counts.update(self._analysis.count(records, batch.flags(completed)))
        if self._finds_wrong_shots:
            is_wrong = self._analysis.errors(records) & batch.flags(completed)
            counts.update(first_wrong_shots(batch.first, is_wrong))
        return counts, records

    def count_on_rack(self, finished: FinishedBatch) -> CountedBatch:
        counts, records = self.count(finished)
        return CountedBatch(
            first=records.first,
            counts=json.dumps([*counts.items()]),
            first_failure=first_failure(records),
        )


def counts_of(counted: CountedBatch) -> Counts:
    return Counter({tuple(key): count for key, count in json.loads(counted.counts)})


def first_failure(records: Records) -> int | None:
    failed = (records.cause >= 0) & ~records.discarded()
    return records.first + int(failed.argmax()) if failed.any() else None


def _count_failures(
    counts: Counts,
    batch: Batch,
    failed: Shots,
    records: Records,
    report: BatchReport,
    expected: Expectations,
) -> None:
    records.cause = np.full(batch.count, ABSENT, np.int32)
    roots: defaultdict[str, Shots] = defaultdict(int)
    for *key, shots in diagnose(report, records, failed, expected) if failed else []:
        counts[("failure", *key, "shots")] += shots.bit_count()
        counts[("failure", *key, "root")] += (shots & failed).bit_count()
        if shots & failed:
            roots[f"{key[2]} {key[3]}"] |= shots & failed
        failed &= ~shots
    if failed:
        reason = "was told that an instrument waits, and none said for what"
        for field in ("shots", "root"):
            counts["failure", 0, 0, DEVICE, reason, field] += failed.bit_count()
        roots[f"{DEVICE} {reason}"] = failed
    for reason, shots in sorted(roots.items(), key=lambda root: lowest(root[1])):
        records.cause[batch.members(shots)] = len(records.reasons)
        records.reasons.append(reason)


def _count_stages(counts: Counts, stages: StageTotals) -> None:
    for stage, (total, count) in stages.items():
        counts["stage", stage, "ticks"] += int(total)
        counts["stage", stage, "count"] += count


def _count_reports(counts: Counts, report: BatchReport) -> None:
    late = 0
    for text, count, line in report.device.warnings:
        counts["warning", line, text] += count
    for name, node in report.instruments.items():
        _count_stages(counts, node.instrument.stages)
        for link, carried in node.links.items():
            _count_stages(counts, carried.stages)
            for number in carried.scripted:
                counts["scripted", link, number] = 1
            for what, count in carried.counts.items():
                counts["messages", link, what] += count
        for latency, count in node.instrument.loop:
            counts["loop", latency] += count
        for text, count in node.instrument.warnings:
            if text != UNREAD_WORDS or not node.instrument.unread:
                counts["warning", name, text] += count
        for what, number, value in node.work:
            counts["work", what, number] += int(value)
        for what, value, count in node.paced:
            counts["paced", what, value] += count
        for missed, seconds in node.lateness:
            counts["missed triggers",] += missed
            counts["lateness", float(f"{seconds * 1e6:.2g}")] += 1
        late |= shots_of(node.instrument.late)
    counts["late",] = late.bit_count()


def _misled_decoding(report: BatchReport, decoder: str, expected: Expectations) -> Shots:
    """Returns the shots in which a wrong word went to the decoder or came back from it.

    Every word on that way is used, and only the decoder can recognise a second copy.
    """
    inward = report.instruments[PROCESSOR].links
    links = [*inward.values(), *report.instruments[decoder].links.values()]
    doubled = [link.doubled for name, link in inward.items() if name not in expected.answer_links]
    return reduce(or_, map(shots_of, [*(link.garbled for link in links), *doubled]))


def _count_misled(
    counts: Counts, batch: Batch, report: BatchReport, completed: Shots, expected: Expectations
) -> None:
    """Counts the shots that acted on a wrong word, and those whose program leaves words unread."""
    nodes = report.instruments
    links = [link for node in nodes.values() for link in node.links.values()]
    wrong = reduce(or_, (shots_of(link.wrong) for link in links))
    struck = reduce(or_, (shots_of(link.struck) for link in links))
    doubled = reduce(or_, (shots_of(link.doubled) for link in links))
    wrong |= shots_of(report.device.regrouped) & struck
    for decoder in expected.decoders:
        wrong |= _misled_decoding(report, decoder, expected)
    for name, node in nodes.items():
        unread = shots_of(node.instrument.unread)
        if own_fault := unread & ~struck:
            counts["warning", name, UNREAD_WORDS] = own_fault.bit_count()
        if expected.reads_every_word:
            # A late readout pulse made a word of its own, and every later word was shifted by it.
            wrong |= unread & struck & ~doubled
    if (first_wrong := nodes[PROCESSOR].first_wrong_input) is not None:
        first = unpack_values(first_wrong, batch.count)
        for name in [PROCESSOR] if expected.processor_has_program else nodes:
            loads = unpack_values(nodes[name].loads or 0, batch.count)
            wrong |= from_flags(np.broadcast_to(np.less(first, loads), batch.count))
    counts["wrong",] = (wrong & completed).bit_count()
