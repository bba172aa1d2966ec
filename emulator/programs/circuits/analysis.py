"""Interprets a circuit's records: logical errors, and the times of its rounds and verdicts."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np
from numpy.typing import NDArray

from emulator.common.statistics import error_bounds, mean, percentiles, sum_where, wilson
from emulator.common.text import shortened
from emulator.device.records import ABSENT, RecordKey, Records
from emulator.instruments.decisions import FELL_BEHIND
from emulator.instruments.work_meter import STRONG_DECODER
from emulator.programs.circuits.pace.load import LoadModel
from emulator.programs.circuits.pace.program import SHOTS_WITH_PATHS
from emulator.programs.circuits.pace.real_time import PacedBoard
from emulator.programs.circuits.shot_layout import ShotLayout, rows_by_path
from emulator.programs.figures import CircuitFigures
from emulator.programs.job import Analysis, Arrays, Counts, Flags, RunWarning, first_wrong_shots
from emulator.programs.shapes import BurstSummary, Retry, Wait
from protocol.wire.clock import TICKS_PER_NS
from protocol.wire.frames import DECODER
from protocol.wire.message import DECODED_WORDS, WORD_BITS, words_for

_SUMMED = ("events", "detectors", "decoder_rounds", "backlog_sum", "rounds")


def counted_in(records: Records, name: str, position: int = 0) -> NDArray[np.int64]:
    """Returns one of the counts that each shot's record has, or 0 where it lacks it."""
    return np.asarray(records.array(RecordKey("count", 0, name, position)), np.int64).clip(0)


def _total(records: Records, chosen: Flags, name: str, position: int = 0) -> int:
    """Returns the sum of one of those counts over some shots. Most are equal in all shots."""
    column = records.columns.get(RecordKey("count", 0, name, position), 0)
    if isinstance(column, int):
        return max(column, 0) * int(np.count_nonzero(chosen))
    return sum_where(column.clip(0), chosen)


def _count_zeros(records: Records, name: str, position: int, completed: Flags) -> int:
    return int(np.count_nonzero(completed & (counted_in(records, name, position) == 0)))


def _histogram(values: NDArray[np.int64]) -> Iterator[tuple[int, int]]:
    if len(values) and values.min() == values.max():
        return iter([(int(values[0]), len(values))])
    distinct, counts = np.unique(values, return_counts=True)
    return zip(distinct.tolist(), counts.tolist(), strict=True)


@dataclass(frozen=True)
class CircuitAnalysis(Analysis):
    """Analyses a circuit's shots from the processor's broadcasts, so link faults show in them."""

    observables: int
    values: dict[int, int]  # without noise, of the observables that are scored
    pauli_offsets: dict[int, int]  # as `Scoring.offsets`
    verdicts: list[int]  # the address in RAM of each request's broadcast
    waits: list[tuple[int, ...]]  # the observables of each
    retries: int
    may_discard: bool  # by post-selection or by gaps
    stored_bits: list[str]  # the named bits that the circuit writes
    key_words: list[list[str]]  # the bits of each word of a key of the counts
    has_gaps: bool
    bursts: int
    lines: list[str]
    layout: ShotLayout
    load: LoadModel | None  # or None for a single round, which has no pace to keep
    time_keys: list[str]  # with which the rack file gives the decoder another time than the default
    links: list[str]
    has_strong_tier: bool

    @property
    def bits(self) -> list[str]:
        return [name for word in self.key_words for name in word]

    def _key(self, digits: str) -> str:
        ends = [0, *accumulate(map(len, self.key_words))]
        return " ".join(digits[start:end] for start, end in pairwise(ends))

    def _decoded(self, records: Records) -> NDArray[np.int8]:
        decoded = np.empty((self.observables, records.count), np.int8)
        for k in range(self.observables):
            word = records.array(RecordKey("word", 0, "", DECODED_WORDS + k // WORD_BITS))
            decoded[k] = (word.astype(np.int64) >> (k % WORD_BITS)) & 1
        return decoded.T

    def _pauli_flips(self, records: Records) -> NDArray[np.int8]:
        """Returns what the scored Pauli targets add to each shot's observables."""
        flips = np.zeros((records.count, self.observables), np.int8)
        for k, offset in self.pauli_offsets.items():
            word = counted_in(records, "pauli_targets", k // WORD_BITS)
            flips[:, k] = (word >> (k % WORD_BITS)) & 1 ^ offset
        return flips

    def _errors(self, records: Records, decoded: NDArray[np.int8]) -> Flags:
        if self.pauli_offsets:
            decoded = decoded ^ self._pauli_flips(records)
        wrong = decoded[:, [*self.values]] != np.array([*self.values.values()], np.int8)
        return np.asarray(wrong.any(axis=1))

    def errors(self, records: Records) -> Flags:
        return self._errors(records, self._decoded(records))

    def _reaction(self, records: Records, address: int) -> NDArray[np.int64]:
        """Returns the reaction time at the last sequencer that a verdict reached, or ABSENT."""
        keys = (RecordKey("reaction", 0, line, address) for line in self.lines)
        return np.asarray(np.max([records.array(key) for key in keys], axis=0), np.int64)

    def _named_bits(self, records: Records) -> NDArray[np.int8]:
        """Returns each shot's final value of each named bit."""
        numbers = {name: number for number, name in enumerate(self.stored_bits)}
        columns = np.zeros((len(self.bits), records.count), np.int8)
        for column, name in zip(columns, self.bits, strict=True):
            if name in numbers:
                column[:] = counted_in(records, "bit", numbers[name])
        return columns.T

    def _count_bits(self, records: Records, completed: Flags) -> Counts:
        digits = (self._named_bits(records)[completed] + ord("0")).astype(np.uint8, order="C")
        rows = Counter(digits.view(f"S{len(self.bits)}").ravel().tolist())
        return Counter({("bits", self._key(row.decode())): count for row, count in rows.items()})

    def count(self, records: Records, completed: Flags) -> Counts:
        decoded = self._decoded(records)
        is_wrong = self._errors(records, decoded) & completed
        counts: Counts = Counter({("logical errors",): int(np.count_nonzero(is_wrong))})
        counts.update(first_wrong_shots(records.first, is_wrong))
        for k in range(self.observables):
            counts["observable", k] = int(np.count_nonzero(decoded[:, k] & completed))
        for name in _SUMMED:
            counts[name,] = _total(records, completed, name)
        counts["duration ticks",] = ends = _total(records, completed, "last_round_end")
        counts["round ticks",] = ends - _total(records, completed, "first_round_end")
        # A resumed run's earlier shots may not be timed.
        counts["timed shots",] = int(np.count_nonzero(completed))
        for value, count in _histogram(counted_in(records, "backlog_max")[completed]):
            counts["backlog", value] = count
        for address in self.verdicts:
            reaction = self._reaction(records, address)
            for value, count in _histogram(reaction[completed & (reaction != ABSENT)]):
                counts["reaction", value] += count
        for wait in range(len(self.waits)):
            for name in ("wait_rounds", "wait_ticks"):
                counts[name, wait] = _total(records, completed, name, wait)
            counts["skipped wait", wait] = _count_zeros(records, "wait_ticks", wait, completed)
        for retry in range(self.retries):
            for name in ("attempts", "retry_ticks"):
                counts[name, retry] = _total(records, completed, name, retry)
            counts["skipped retry", retry] = _count_zeros(records, "attempts", retry, completed)
        if self.bits:
            counts.update(self._count_bits(records, completed))
        if self.layout.has_blocks:
            counts.update(self._count_paths(records, completed))
        for burst in range(self.bursts):
            counts.update(self._count_burst(records, completed, decoded, burst))
        return counts

    def _count_paths(self, records: Records, completed: Flags) -> Counts:
        """Counts the detectors of skipped blocks, and which blocks the run's first shots played."""
        played = np.zeros((records.count, len(self.layout.columns.all)), bool)
        for column, was_played in enumerate(played.T):
            was_played[:] = counted_in(records, "passes", column) > 0
        counts: Counts = Counter()
        for column, silent in self.layout.silent_detectors():
            counts["detectors",] += silent * int(np.count_nonzero(played[:, column] & completed))
        early = slice(max(SHOTS_WITH_PATHS - records.first, 0))
        for row in played[early][completed[early]].astype(int).tolist():
            counts["path", "".join(map(str, row))] += 1
        return counts

    def _count_burst(
        self, records: Records, completed: Flags, decoded: NDArray[np.int8], burst: int
    ) -> dict[tuple[str, int, str], int]:
        struck = completed & (counted_in(records, "burst", burst) == 1)
        has_ended = struck & (records.array(RecordKey("count", 0, "clear_ticks", burst)) >= 0)
        sums = {
            "shots": int(struck.sum()),
            "errors": int((self._errors(records, decoded) & struck).sum()),
            "backlog": _total(records, struck, "backlog_max"),
            "ended": int(has_ended.sum()),
            "ticks": _total(records, has_ended, "clear_ticks", burst),
            "behind": _total(records, has_ended, "still_behind", burst),
        }
        return {("burst", burst, name): value for name, value in sums.items()}

    def arrays(self, records: Records, completed: Flags) -> Arrays:
        def table(columns: list[NDArray[np.int64]]) -> NDArray[np.int64]:
            rows = np.array(columns, np.int64).reshape(len(columns), records.count).T
            return np.where(completed[:, None], rows, ABSENT)

        def in_ns(ticks: NDArray[np.int64]) -> NDArray[np.float64]:
            return np.where(ticks < 0, np.nan, ticks / TICKS_PER_NS)

        decoded, waits = self._decoded(records), range(len(self.waits))
        wait_rounds = table([counted_in(records, "wait_rounds", n) for n in waits])
        further: Arrays = {"discarded": records.discarded()} if self.may_discard else {}
        paths = wait_rounds
        if self.layout.has_blocks:
            columns = range(len(self.layout.columns.all))
            paths = further["section_passes"] = table(
                [counted_in(records, "passes", n) for n in columns]
            )
        if retries := range(self.retries):
            further["attempts"] = table([counted_in(records, "attempts", n) for n in retries])
            further["retry_ns"] = in_ns(
                table([counted_in(records, "retry_ticks", n) for n in retries])
            )
        if self.bits:
            named = np.where(completed[:, None], self._named_bits(records), ABSENT)
            further["bits"] = named.astype(np.int8)
        if self.pauli_offsets:
            further["pauli_flips"] = self._pauli_flips(records)
        if self.bursts:
            further["bursts"] = (
                table([counted_in(records, "burst", n) for n in range(self.bursts)]) == 1
            )
        if self.has_gaps:
            gaps = [records.array(RecordKey("count", 0, "gap", k)) for k in range(self.observables)]
            bits = np.array(gaps, np.int64).reshape(len(gaps), records.count)
            further["gaps_db"] = np.where(bits < 0, np.nan, bits.view(np.float64)).T
        detections, detectors = self._in_file_order(records, paths, completed)
        return further | {
            "observables": np.where(completed[:, None], decoded, ABSENT).astype(np.int8),
            "logical_error": np.where(completed, self._errors(records, decoded), ABSENT).astype(
                np.int8
            ),
            "measurements": records.bit_rows("measurements"),
            "measurement_count": counted_in(records, "results").astype(np.int64),
            "detections": detections,
            "detection_count": detectors,
            "reaction_ns": in_ns(
                table([self._reaction(records, address) for address in self.verdicts])
            ),
            "backlog_rounds": table([counted_in(records, "backlog_max")])[:, 0],
            "wait_rounds": wait_rounds,
            "wait_ns": in_ns(table([counted_in(records, "wait_ticks", n) for n in waits])),
        }

    def _in_file_order(
        self, records: Records, paths: NDArray[np.int64], completed: Flags
    ) -> tuple[NDArray[np.uint8], NDArray[np.int64]]:
        """Returns each shot's detection events and their count, with a skipped block's as 0."""
        rows, counts = (
            records.bit_rows("detections"),
            counted_in(records, "detectors").astype(np.int64),
        )
        kept = np.flatnonzero(completed)
        for path, rows_on_path in () if self.layout.is_in_order else rows_by_path(paths[kept]):
            places, alike = self.layout.sent_places(path), kept[rows_on_path]
            if (lacking := 4 * words_for(len(places)) - rows.shape[1]) > 0:
                rows = np.pad(rows, ((0, 0), (0, lacking)))
            bits = np.unpackbits(rows[alike], axis=1, bitorder="little")
            bits[:, : len(places)] = bits[:, places] & (places >= 0)
            rows[alike], counts[alike] = np.packbits(bits, axis=1, bitorder="little"), len(places)
        return rows, counts

    def summarise(self, counts: Counts) -> CircuitFigures:
        shots, errors = counts["completed",], counts["logical errors",]
        scored = shots if self.values else 0
        round_ns = mean(counts["round ticks",] / TICKS_PER_NS, max(counts["rounds",] - shots, 0))
        reactions = {key[1]: n for key, n in counts.items() if key[0] == "reaction"}
        backlogs = [key[1] for key in counts if key[0] == "backlog"]
        backlog = mean(counts["backlog_sum",], counts["decoder_rounds",])
        loads = self.load.loads(counts) if self.load else None
        failed = counts["shots",] - shots - counts["discarded",]
        fell_behind = any(key[0] == "failure" and FELL_BEHIND in key[4] for key in counts)
        figures = CircuitFigures(
            logical_errors=errors,
            logical_error_rate=mean(errors, scored),
            logical_error_interval=[end or 0 for end in wilson(errors, scored)] if scored else None,
            logical_error_bounds=error_bounds(errors, shots, failed) if self.values else None,
            observables=[mean(counts["observable", k], shots) for k in range(self.observables)],
            scored=[*self.values],
            round_ns=round_ns,
            duration_ns=mean(counts["duration ticks",] / TICKS_PER_NS, counts["timed shots",]),
            detection_fraction=mean(counts["events",], counts["detectors",]),
            reaction_ns=percentiles(reactions, TICKS_PER_NS),
            backlog_rounds={"mean": backlog or 0, "max": max(backlogs)} if shots else None,
            decoder_load=loads.decoder if loads else None,
            link_loads=loads.links if loads else {},
            bottleneck=loads.bottleneck if loads else None,
            keeps_up=False if fell_behind else loads.keeps_up if loads else None,
            waits=[self._wait(counts, n) for n in range(len(self.waits))],
            retries=[self._retry(counts, n) for n in range(self.retries)],
            bits=self.bits,
            counts=dict(sorted((key[1], n) for key, n in counts.items() if key[0] == "bits")),
            bursts=[self._burst(counts, n) for n in range(self.bursts)],
            link_mbps=loads.link_mbps if loads else dict.fromkeys(self.links),
            utilization=self._utilization(counts),
            escalated=mean(counts["work", "escalated", 0], counts["work", "verdicts", 0]),
        )
        if paced := PacedBoard(counts):
            is_blocked = fell_behind or max(figures.link_loads.values(), default=0) >= 1
            figures.keeps_up = not is_blocked and paced.keeps_up(figures.decoder_load or 0)
            if figures.keeps_up and loads and loads.decoder < 1:
                figures.keeps_up = loads.keeps_up  # which also counts the times of requests
            if not paced.replies_to_rounds:
                figures.backlog_rounds = figures.decoder_load = figures.utilization[DECODER] = None
        return figures

    def _utilization(self, counts: Counts) -> dict[str, float | None]:
        tiers = (DECODER, STRONG_DECODER) if self.has_strong_tier else (DECODER,)
        return {
            tier: mean(counts["work", "busy_ticks", number], counts["work", "worker_ticks", number])
            for number, tier in enumerate(tiers)
        }

    def _burst(self, counts: Counts, number: int) -> BurstSummary:
        def total(name: str) -> int:
            return counts["burst", number, name]

        return BurstSummary(
            shots=total("shots"),
            logical_error_rate=mean(total("errors"), total("shots")) if self.values else None,
            backlog_rounds=mean(total("backlog"), total("shots")),
            clear_ns=mean(total("ticks") / TICKS_PER_NS, total("ended")),
            still_behind=total("behind"),
        )

    def _wait(self, counts: Counts, number: int) -> Wait:
        shots, observables = (
            counts["completed",] - counts["skipped wait", number],
            self.waits[number],
        )
        wait = Wait(
            observable=observables[0],
            rounds=mean(counts["wait_rounds", number], shots),
            ns=mean(counts["wait_ticks", number] / TICKS_PER_NS, shots),
        )
        if observables[1:]:
            wait["observables"] = [*observables]
        return wait

    def _retry(self, counts: Counts, number: int) -> Retry:
        shots = counts["completed",] - counts["skipped retry", number]
        return Retry(
            attempts=mean(counts["attempts", number], shots),
            ns=mean(counts["retry_ticks", number] / TICKS_PER_NS, shots),
        )

    def warnings(self, counts: Counts) -> Iterator[RunWarning]:
        is_measured = self.load and self.load.timing.measured_scale
        has_reported = any(key[:2] == ("work", "requests") for key in counts)
        if self.time_keys and has_reported and not is_measured:
            text = (
                f"has {shortened(self.time_keys)}, with no effect where the decoder reports a time"
            )
            yield RunWarning("rack", text)
        if paced := PacedBoard(counts):
            yield from paced.warnings()
            if not paced.replies_to_rounds:
                return
        if self.load and (doubt := self.load.loads(counts).doubt):
            yield RunWarning(DECODER, doubt)
