"""Puts together all that is known of a shot that was played again by itself."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from emulator.circuit.gates import takes_time
from emulator.common.errors import RunError
from emulator.common.graphs import components
from emulator.device.records import RecordKey, Records
from emulator.device.stabilizer.settings import StabilizerSettings
from emulator.device.strikes import WatchedSimulator
from emulator.explaining.history import ON_THE_LINKS, ShotHistory, TrueFault
from emulator.explaining.walk import HistoryMaker
from emulator.instruments.addresses import name_of
from emulator.instruments.reports import LINK_FAULTS
from emulator.programs.circuits.analysis import CircuitAnalysis
from emulator.programs.circuits.source import CircuitSource
from emulator.programs.job import Job
from emulator.runtime.nodes.plans import FinishedBatch
from protocol.wire.codec import decode
from protocol.wire.frames import PROCESSOR, Turn
from protocol.wire.message import INDEX, VERDICT, kind_of


@dataclass(eq=False)
class TracedShot:
    """One shot of a circuit.

    Attributes:
        failure: Why it did not complete, or None if it did.
        results: The device's results.
        events: The detection events that reached the decoder, by their place in the history.
        ones: The variables of the program's logic that were 1, as the decoder was told.
        decoded: Each observable's decoded value, with what any scored Pauli targets add. It is
            empty if the shot did not complete.
        pauli_flips: What those Pauli targets add.
        is_in_step: Whether the processor took the sequencers' path. A link fault can prevent that.
        with_channels: Makes the history with the run's noise channels in place of the faults.
    """

    job: Job
    source: CircuitSource
    seed: int
    finished: FinishedBatch
    failure: str | None
    history: ShotHistory
    link_faults: list[TrueFault]
    results: NDArray[np.uint8]
    events: NDArray[np.uint8]
    ones: frozenset[int]
    decoded: list[int]
    pauli_flips: list[int]
    is_in_step: bool
    with_channels: Callable[[], ShotHistory]

    @property
    def number(self) -> int:
        return self.finished.batch.first

    @property
    def analysis(self) -> CircuitAnalysis:
        assert isinstance(self.job.analysis, CircuitAnalysis)
        return self.job.analysis

    @cached_property
    def faults(self) -> list[TrueFault]:
        """Those of the qubits and of the links, in the order of their times."""
        return sorted([*self.history.faults, *self.link_faults], key=lambda fault: fault.time)

    @cached_property
    def observable_results(self) -> list[frozenset[int]]:
        found: list[set[int]] = [set() for _ in range(self.analysis.observables)]
        for include in self.history.includes:
            for result in () if include.is_forgotten else include.results:
                found[include.observable] ^= {result}
        return [*map(frozenset, found)]

    @cached_property
    def asked(self) -> list[int]:
        """The observables whose verdicts the program can ask for before its end."""
        asks = self.source.played.sections.verdicts.asks
        return [*dict.fromkeys(k for ask in asks for k in ask.observables)]

    @property
    def deciding(self) -> list[frozenset[int]]:
        """The results of each value of a named bit, and of each verdict."""
        bits = [frozenset([result]) for result in self.history.bit_results]
        return bits + [self.observable_results[k] for k in self.asked]

    @cached_property
    def compact(self) -> dict[int, int]:
        """Numbers the qubits with no gaps, as Stim's memory goes by the highest."""
        return {qubit: number for number, qubit in enumerate(self.source.played.circuit.qubits)}

    @cached_property
    def islands(self) -> dict[int, int]:
        """A number for each qubit, which two qubits share if a chain of gates joins them."""
        circuit = self.source.played.circuit
        gates = (statement for statement in circuit.statements if takes_time(statement.name))
        return components([*(group for gate in gates for group in gate.qubits), *zip(self.compact)])

    @cached_property
    def sequencer_of(self) -> dict[int, str]:
        assert isinstance(self.job.simulator, StabilizerSettings)
        lines = self.job.simulator.lines
        return {qubit: name for name, line in lines.items() for qubit in line.qubits}

    def parity(self, results: Iterable[int]) -> int:
        return int(self.results[[*results]].sum() % 2)


class ShotTracer:
    """Traces shots of one job and seed."""

    def __init__(self, job: Job, seed: int) -> None:
        assert job.circuit
        assert isinstance(job.simulator, StabilizerSettings)
        self._job, self._seed, self._source = job, seed, job.circuit.source
        self._simulator = WatchedSimulator(job.simulator, seed)
        self._maker = HistoryMaker(self._source, job.simulator)

    def trace(self, finished: FinishedBatch, records: Records) -> TracedShot:
        """`finished` is a batch of one, with its rows, its events and its sequencers' frames."""
        job, batch = self._job, finished.batch
        given = job.replay.rows(batch) if job.replay else None
        runs, digest = self._simulator.replay(batch.first, self._turns(finished), given)
        if digest != records.array(RecordKey("count", 0, "hash", 0))[0]:
            raise RunError(f"shot {batch.first} gave other results when its pulses were replayed")
        is_completed = bool(records.cause[0] < 0)
        arrays = job.analysis.arrays(records, records.cause < 0)
        results, ones = _bits(arrays["measurements"]), self._ones(finished)
        history = self._maker.history(runs, results.tolist(), ones)
        results = np.pad(results, (0, max(len(history.measured) - len(results), 0)))
        events = _bits(arrays["detections"])[: arrays["detection_count"][0]]
        is_in_step = not is_completed or len(events) == history.declared_detectors
        if is_completed and is_in_step:  # the saved events are then in the file's order
            events = events[[detector.number for detector in history.detectors]]
        decoded = arrays["observables"][0]
        pauli_flips = arrays["pauli_flips"][0] if "pauli_flips" in arrays else 0 * decoded
        return TracedShot(
            job,
            self._source,
            self._seed,
            finished,
            None if is_completed else records.reasons[records.cause[0]],
            history,
            [*_link_faults(finished, history)],
            results,
            events[: len(history.detectors)],
            ones,
            (decoded ^ pauli_flips).tolist() if is_completed else [],
            pauli_flips.tolist(),
            is_in_step,
            partial(self._maker.history, runs, results.tolist(), ones, keeps_noise=True),
        )

    def _turns(self, finished: FinishedBatch) -> Iterator[list[Turn]]:
        turns = defaultdict[int, list[Turn]](list)
        for name in self._job.instruments.sequencers:
            for turn in _sent(finished, name):
                turns[turn.number].append(turn)
        return (turns[number] for number in sorted(turns))

    def _ones(self, finished: FinishedBatch) -> frozenset[int]:
        """The processor of tasks tells its nodes no variables, and only notes them."""
        nodes = finished.report.instruments
        links = (link for name in self._job.decoders for link in nodes[name].links.values())
        events = [event for link in links for event in link.events]
        if self._source.has_tasks:
            events = nodes[PROCESSOR].instrument.events
        values = dict[int, int]()
        for kind, *_, address, data in (event for event in events if len(event) > 4):
            if kind not in (*LINK_FAULTS, "retry") and kind_of(int(address)) == VERDICT:
                values[int(address) & INDEX] = int(data) & 1
        return frozenset(variable for variable, value in values.items() if value)


def _sent(finished: FinishedBatch, name: str) -> Iterator[Turn]:
    frames = (decode(raw) for _, raw in finished.captured.get(name, []))
    return (frame for frame in frames if isinstance(frame, Turn) and frame.sender == name)


def _bits(rows: NDArray[np.uint8]) -> NDArray[np.uint8]:
    return np.unpackbits(rows[0], bitorder="little")


def _link_faults(finished: FinishedBatch, history: ShotHistory) -> Iterator[TrueFault]:
    """A link that sends a message again has lost nothing but time."""
    for node in finished.report.instruments.values():
        for name, link in node.links.items():
            is_misled = any(link.garbled) or any(link.doubled) or any(link.given_up)
            for kind, _, start, _, *message in link.events:
                if kind in LINK_FAULTS:
                    time, last = max(int(start), 0), max(len(history.round_ends) - 1, 0)
                    yield TrueFault(
                        f"message {kind}: {name_of(int(message[0]))}",
                        f"link {name}",
                        None,
                        (),
                        time,
                        min(bisect_left(history.round_ends, time), last),
                        ON_THE_LINKS,
                        garbles=is_misled and kind != "delayed",
                    )
