"""Interprets the records of the paper's protocols: data, ancillas and the majority vote."""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from emulator.common.statistics import error_bounds, mean, standard_error, sum_where
from emulator.device.records import ABSENT, RecordKey, Records
from emulator.paper.bitflip.pulses import ANCILLAS, DATA
from emulator.programs.figures import ProtocolFigures
from emulator.programs.job import Analysis, Arrays, Counts, Flags, RowDecoder
from protocol.wire.clock import TICKS_PER_NS
from protocol.wire.engine import width

CORRECTION = 11  # the word of RAM to which the processor broadcasts its correction
VOTE_MARKER, STROBE_MARKER = 0, 1  # on the first sequencer; the strobe says that the vote is due
IN_REAL_TIME = ("dec", "dec-pfu")  # the protocols in which the processor decodes and votes


class _Outcome(NamedTuple):
    """Holds the results of a batch, with one array entry per shot.

    Entries of failed shots are undefined.
    """

    data: list[NDArray[np.int8]]
    ancillas: list[NDArray[np.int8]]  # At, then Ab, for each cycle
    majority: NDArray[np.int8]
    duration: NDArray[np.int64]


def _readout(records: Records, qubit: str, position: int) -> NDArray[np.int8]:
    return records.array(RecordKey("readout", 0, qubit, position))


@dataclass(frozen=True)
class BitFlipAnalysis(Analysis):
    """Analyses a protocol's records. The markers of the sequencer `reporter` give the vote."""

    protocol: str
    cycles: int
    reporter: str
    state: str

    def decode_on_host(self, records: Records, decode: RowDecoder) -> None:
        """Decodes offline, and records the correction for the digest, as dec-pfu does."""
        rows = np.zeros((width(self.cycles), records.count), np.uint8)
        for n in range(2 * self.cycles):
            results = _readout(records, ANCILLAS[n % 2], n // 2)
            rows[n // 8] |= (results.view(np.uint8) & 1) << (n % 8)
        completed = records.cause == ABSENT
        words = np.full(records.count, ABSENT, np.int16)
        if completed.any():
            words[completed] = decode(self.cycles, rows.T[completed])
        records.columns[RecordKey("word", 0, "", CORRECTION)] = words

    def _outcome(self, records: Records) -> _Outcome:
        data = [_readout(records, qubit, 0) for qubit in DATA]
        cycles = range(0 if self.protocol == "idle" else self.cycles)
        ancillas = [_readout(records, qubit, n) for n in cycles for qubit in ANCILLAS]
        if self.protocol in ("dec-pfu", "dec-offline"):
            flips = records.array(RecordKey("word", 0, "", CORRECTION)).astype(np.int8)
            data = [bit ^ ((flips >> (2 - n)) & 1) for n, bit in enumerate(data)]
        if self.protocol in IN_REAL_TIME:
            votes = records.array(RecordKey("marker_count", 0, self.reporter, VOTE_MARKER))
            majority = votes != ABSENT
            duration = records.array(RecordKey("marker_time", 0, self.reporter, STROBE_MARKER))
        else:
            majority = data[0] + data[1] + data[2] > 1
            duration = records.array(RecordKey("end", 0, "", 0))
        return _Outcome(data, ancillas, majority.view(np.int8), duration)

    def errors(self, records: Records) -> Flags:
        return np.asarray(self._outcome(records).majority != (self.state.count("1") > 1))

    def count(self, records: Records, completed: Flags) -> Counts:
        outcome = self._outcome(records)
        counts: Counts = Counter({("duration",): sum_where(outcome.duration, completed)})
        groups = {"data": outcome.data, "ancilla": outcome.ancillas, "majority": [outcome.majority]}
        for name, rows in groups.items():
            for index, row in enumerate(rows):
                counts[name, index] = int(np.count_nonzero((row == 1) & completed))
        return counts

    def arrays(self, records: Records, completed: Flags) -> Arrays:
        outcome = self._outcome(records)
        rows = np.array([*outcome.data, outcome.majority, *outcome.ancillas], np.int8).T
        rows[~completed] = ABSENT
        return {
            "data": rows[:, :3],
            "majority": rows[:, 3],
            "ancillas": rows[:, 4:].reshape(len(rows), len(outcome.ancillas) // 2, 2),
            "duration_ns": np.where(completed, outcome.duration / TICKS_PER_NS, np.nan),
        }

    def summarise(self, counts: Counts) -> ProtocolFigures:
        shots = counts["completed",]
        majority = mean(counts["majority", 0], shots)
        data = [mean(counts["data", n], shots) or 0.0 for n in range(len(DATA))]
        cycles = range(0 if self.protocol == "idle" else self.cycles)
        ancillas = [
            [mean(counts["ancilla", 2 * n + k], shots) or 0.0 for k in (0, 1)] for n in cycles
        ]
        votes_for_one = counts["majority", 0]
        errors = shots - votes_for_one if self.state.count("1") > 1 else votes_for_one
        return ProtocolFigures(
            logical_error_bounds=error_bounds(errors, shots, counts["shots",] - shots),
            majority=majority,
            majority_error=standard_error(majority, shots),
            data=data if shots else None,
            data_error=[standard_error(probability, shots) or 0.0 for probability in data]
            if shots
            else None,
            ancillas=ancillas if shots else None,
            duration_ns=mean(counts["duration",] / TICKS_PER_NS, shots),
        )
