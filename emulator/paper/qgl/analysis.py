"""Interprets a compiled program's records as readouts and markers, segment by segment."""

from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from emulator.common.statistics import mean, sum_where
from emulator.device.records import ABSENT, RecordKey, Records
from emulator.programs.figures import PlayFigures
from emulator.programs.job import Analysis, Counts, Flags
from emulator.programs.shapes import MarkerSummary, SegmentSummary
from protocol.wire.clock import TICKS_PER_NS


@dataclass(frozen=True)
class SegmentAnalysis(Analysis):
    """Gives the mean of every readout, and the joint counts of each qubit's last one."""

    qubits: list[str]

    def count(self, records: Records, completed: Flags) -> Counts:
        counts: Counts = Counter()
        last: defaultdict[int, dict[str, NDArray[np.int8]]] = defaultdict(dict)
        for key in sorted(records.columns):
            kind, segment, name, _ = key
            if kind == "end":
                last.setdefault(segment, {})
            if kind not in ("readout", "marker_count"):
                continue
            values = records.array(key)
            present = values != ABSENT
            seen = present & completed
            counts[(*key, "shots")] = int(np.count_nonzero(seen))
            counts[(*key, "sum")] = sum_where(values, seen)
            if kind == "readout":
                last[segment][name] = np.where(present, values, last[segment].get(name, values))
            else:
                times = records.array(key._replace(kind="marker_time"))
                counts[(*key, "ticks")] = sum_where(times, seen)
        for segment, results in last.items():
            codes = np.zeros(records.count, np.int16)  # in base 3: not read, 0 or 1
            for name, values in results.items():
                codes += (values + 1).astype(np.int16) * 3 ** self.qubits.index(name)
            joint = np.bincount(codes[completed], minlength=1)
            for code in {0, *np.flatnonzero(joint).tolist()}:
                counts["joint", segment, code] = int(joint[code])
        return counts

    def summarise(self, counts: Counts) -> PlayFigures:
        joints: defaultdict[int, dict[str, int]] = defaultdict(dict)
        for key, count in counts.items():
            if key[0] == "joint":
                digits = ("-01"[key[2] // 3**n % 3] for n in range(len(self.qubits)))
                joints[key[1]]["".join(digits)] = count
        segments = [
            SegmentSummary(last={}, counts={}, readouts={}, readout_shots={}, markers=[])
            for _ in joints
        ]
        events = (
            key for key in counts if key[0] in ("readout", "marker_count") and key[-1] == "shots"
        )
        for event in sorted(RecordKey(*key[:4]) for key in events):
            segment, shots = segments[event.segment], counts[(*event, "shots")]
            if event.kind == "marker_count":
                segment["markers"].append(_marker(counts, event))
                continue
            segment["readouts"].setdefault(event.name, []).append(
                mean(counts[(*event, "sum")], shots)
            )
            segment["readout_shots"].setdefault(event.name, []).append(shots)
        for number, segment in enumerate(segments):
            self._add_last(segment, joints[number])
        return PlayFigures(segments)

    def _add_last(self, segment: SegmentSummary, joint: dict[str, int]) -> None:
        read = {n: qubit for n, qubit in enumerate(self.qubits) if qubit in segment["readouts"]}
        for n, qubit in read.items():
            zeros, ones = (
                sum(count for key, count in joint.items() if key[n] == bit) for bit in "01"
            )
            segment["last"][qubit] = mean(ones, zeros + ones)
        counts = {
            "".join(key[n] for n in read): count for key, count in sorted(joint.items()) if count
        }
        segment["counts"] = counts if read else {}


def _marker(counts: Counts, event: RecordKey) -> MarkerSummary:
    shots, completed = counts[(*event, "shots")], counts["completed",]
    return {
        "sequencer": event.name,
        "marker": event.position,
        "raised": mean(shots, completed),
        "mean_count": mean(counts[(*event, "sum")], completed),
        "first_ns": mean(counts[(*event, "ticks")] / TICKS_PER_NS, shots),
    }
