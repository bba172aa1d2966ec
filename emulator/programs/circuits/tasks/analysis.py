"""Interprets what the records of a program of tasks have beyond those of any circuit."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from emulator.common.statistics import mean, sum_where
from emulator.device.records import ABSENT, RecordKey, Records
from emulator.instruments.tasks.history import SUMMED_NODE_COUNTS
from emulator.instruments.work_meter import STRONG_DECODER
from emulator.programs.circuits.analysis import CircuitAnalysis, counted_in
from emulator.programs.circuits.pace.links import LinkModel
from emulator.programs.figures import CircuitFigures
from emulator.programs.job import Arrays, Counts, Flags
from emulator.programs.shapes import Idle
from protocol.wire.clock import TICKS_PER_NS
from protocol.wire.frames import DECODER

_OF_NODES = (*SUMMED_NODE_COUNTS, "node_playing_ticks")


@dataclass(frozen=True)
class TaskAnalysis(CircuitAnalysis):
    """Adds the figures of idle blocks and decoder nodes. Its `verdicts` index `listeners`."""

    listeners: list[tuple[tuple[str, ...], int]]  # of each request: sequencers, and the address
    idles: int
    workers: list[int]  # by node
    strong_workers: int
    link_models: list[tuple[LinkModel, int | None]]  # each with its decoder node, if it has one

    def _reaction(self, records: Records, address: int) -> NDArray[np.int64]:
        lines, word = self.listeners[address]
        times = [records.array(RecordKey("reaction", 0, line, word)) for line in lines]
        return np.asarray(np.max(times or [np.full(records.count, ABSENT)], axis=0), np.int64)

    def count(self, records: Records, completed: Flags) -> Counts:
        counts, nodes = super().count(records, completed), range(len(self.workers))
        for name, numbers in (
            *((name, nodes) for name in _OF_NODES),
            *((name, range(self.idles)) for name in ("idle_rounds", "idle_ticks")),
            *((name, range(1)) for name in ("round_gaps", "round_gap_ticks", "playing_ticks")),
        ):
            for number in numbers:
                counts[name, number] = sum_where(counted_in(records, name, number), completed)
        ends = [counted_in(records, "last_job_end", node) for node in nodes]
        end = np.max([counted_in(records, "last_round_end"), *ends], axis=0)
        counts["available ticks",] = sum_where(end, completed)
        return counts

    def arrays(self, records: Records, completed: Flags) -> Arrays:
        def table(name: str) -> NDArray[np.int64]:
            columns = [counted_in(records, name, number) for number in range(self.idles)]
            return np.array(columns, np.int64).reshape(self.idles, records.count).T

        is_kept = completed[:, None]
        return super().arrays(records, completed) | {
            "backlog_rounds": np.full(records.count, ABSENT),
            "idle_rounds": np.where(is_kept, table("idle_rounds"), ABSENT),
            "idle_ns": np.where(is_kept, table("idle_ticks") / TICKS_PER_NS, np.nan),
        }

    def summarise(self, counts: Counts) -> CircuitFigures:
        figures, shots = super().summarise(counts), counts["completed",]

        def total(name: str) -> int:
            return sum(counts[name, node] for node in range(len(self.workers)))

        figures.round_ns = mean(
            counts["round_gap_ticks", 0] / TICKS_PER_NS, counts["round_gaps", 0]
        )
        figures.backlog_rounds = None
        figures.idles = [
            Idle(
                rounds=mean(counts["idle_rounds", number], shots),
                ns=mean(counts["idle_ticks", number] / TICKS_PER_NS, shots),
            )
            for number in range(self.idles)
        ]
        available = counts["available ticks",]
        figures.utilization = {DECODER: mean(total("busy_ticks"), available * sum(self.workers))}
        if self.has_strong_tier:
            busy = total("strong_ticks")
            figures.utilization[STRONG_DECODER] = mean(busy, available * self.strong_workers)
            figures.escalated = mean(total("escalated"), total("verdicts"))
        if counts["playing_ticks", 0]:
            figures.decoder_load = self._decoder_load(counts, figures.round_ns)
            self._add_links(figures, counts)
            loads = {DECODER: figures.decoder_load} | {
                f"link {name}": load for name, load in figures.link_loads.items()
            }
            figures.bottleneck = max(loads, key=loads.__getitem__)
            if loads[figures.bottleneck] >= 1:
                figures.keeps_up = False
        return figures

    def _decoder_load(self, counts: Counts, round_ns: float | None) -> float:
        """Returns the busiest node's load, or else one patch's, whose windows follow each other."""
        loads, for_rounds = list[float](), 0
        for node, workers in enumerate(self.workers):
            work = counts["round_ticks", node] + counts["request_ticks", node]
            played = counts["node_playing_ticks", node] or counts["playing_ticks", 0]
            loads.append(work / workers / played)
            for_rounds += counts["round_ticks", node]
        if round_ns:
            loads.append(for_rounds / (counts["rounds",] * round_ns * TICKS_PER_NS))
        return max(loads)

    def _add_links(self, figures: CircuitFigures, counts: Counts) -> None:
        """Adds the links' figures. A shot that did not complete counts as long as the others."""
        for link, node in self.link_models:
            played = counts["node_playing_ticks", node] or counts["playing_ticks", 0]
            ticks = played / counts["completed",] * counts["shots",]
            rate = counts["messages", link.name, "sent"] / ticks
            figures.link_mbps[link.name] = link.needed_mbps(rate, counts)
            if link.is_limited:
                figures.link_loads[link.name] = rate * link.busy(counts)
