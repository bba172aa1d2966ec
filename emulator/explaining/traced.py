"""Puts together all that is known of a shot that was played again by itself."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from emulator.circuit.gates import takes_time
from emulator.common.errors import RunError
from emulator.common.graphs import components
from emulator.device.records import ABSENT, POSTSELECTED_KEY, RecordKey, Records
from emulator.device.stabilizer.settings import StabilizerSettings
from emulator.device.strikes import WatchedSimulator
from emulator.explaining.history import ShotHistory, TrueFault
from emulator.explaining.link_faults import LinkFault, link_faults
from emulator.explaining.walk import HistoryMaker
from emulator.instruments.reports import LINK_FAULTS
from emulator.programs.circuits.analysis import CircuitAnalysis
from emulator.programs.circuits.source import CircuitSource
from emulator.programs.job import Job
from emulator.runtime.nodes.plans import FinishedBatch
from protocol.wire.codec import decode
from protocol.wire.frames import PROCESSOR, Turn
from protocol.wire.message import INDEX, VERDICT, kind_of

_DISCARDED = "was discarded by"


class ConditionInput(NamedTuple):
    """Holds a verdict or a named bit that a condition can test, with its results."""

    subject: int | str  # the observable, or the bit's name
    results: frozenset[int]


@dataclass(eq=False)
class TracedShot:
    """Holds all that is known of one shot of a circuit.

    Attributes:
        failure: As in "was discarded by the decoder", or None if the shot completed.
        results: The device's results.
        events: The detection events that reached the decoder, by their indices in the history.
        true_variables: The variables of the program's logic that were 1, as the decoder was told.
        decoded: Each observable's decoded value, with what any scored Pauli targets add. It is
            empty if the shot did not complete.
        pauli_flips: What those Pauli targets add.
        is_in_step: Whether the processor took the sequencers' path. A link fault can prevent that.
    """

    job: Job
    source: CircuitSource
    seed: int
    finished: FinishedBatch
    failure: str | None
    history: ShotHistory
    link_faults: list[LinkFault]
    results: NDArray[np.uint8]
    events: NDArray[np.uint8]
    true_variables: frozenset[int]
    decoded: list[int]
    pauli_flips: list[int]
    is_in_step: bool

    @property
    def number(self) -> int:
        return self.finished.batch.first

    @property
    def is_discarded(self) -> bool:
        return bool(self.failure and self.failure.startswith(_DISCARDED))

    @property
    def analysis(self) -> CircuitAnalysis:
        assert isinstance(self.job.analysis, CircuitAnalysis)
        return self.job.analysis

    @cached_property
    def faults(self) -> list[TrueFault]:
        """The faults of the qubits and of the links, in the order of their times."""
        faults = [*self.history.faults, *(struck.fault for struck in self.link_faults)]
        return sorted(faults, key=lambda fault: fault.time)

    @cached_property
    def observable_results(self) -> list[frozenset[int]]:
        found: list[set[int]] = [set() for _ in range(self.analysis.observables)]
        for include in self.history.includes:
            for result in () if include.is_forgotten else include.results:
                found[include.observable] ^= {result}
        return [*map(frozenset, found)]

    @cached_property
    def condition_inputs(self) -> list[ConditionInput]:
        """Each value of a named bit, and each verdict that the program can ask for early."""
        bits = self.history.bit_names.items()
        asks = self.source.played.sections.verdicts.asks
        asked = dict.fromkeys(k for ask in asks for k in ask.observables)
        return [
            *(ConditionInput(name, frozenset([result])) for result, name in bits),
            *(ConditionInput(k, self.observable_results[k]) for k in asked),
        ]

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

    def round_of(self, results: frozenset[int]) -> int:
        """Returns the round in which the last of some results was measured."""
        return self.history.result_rounds[max(results)] if results else 0

    def captured_turns(self, name: str) -> Iterator[Turn]:
        """Yields the turns that a node received and sent."""
        return _captured_turns(self.finished, name)

    def caveats(self) -> Iterator[str]:
        """Yields a sentence on each way in which the history is not quite the shot."""
        if self.source.played.circuit.rotations:
            yield (
                "Stim cannot hold T gates or rotations. The nearest Clifford gate stands in for "
                "each, as S for T, so the flips that Stim finds may differ from the shot's."
            )
        if not self.is_in_step:
            yield (
                "The sequencers played other rounds than the processor had ordered, so the later "
                "events do not belong to the detectors that the sequencers played."
            )
        if not self.history.is_whole:
            yield "The trace ends where the sequencers stopped, or left the program."


def traced_nodes(job: Job) -> list[str]:
    """Returns the nodes whose frames an explanation needs."""
    return [*job.instruments.sequencers, *(job.decoders if job.has_tasks else ())]


class ShotTracer:
    """Traces shots of one job and seed."""

    def __init__(self, job: Job, seed: int) -> None:
        assert job.circuit
        assert isinstance(job.simulator, StabilizerSettings)
        self._job, self._seed, self._source = job, seed, job.circuit.source
        self._simulator = WatchedSimulator(job.simulator, seed)
        self._maker = HistoryMaker(self._source, job.simulator)

    def trace(self, finished: FinishedBatch, records: Records) -> TracedShot:
        """Traces a batch of one, which has its rows, events and the frames of `traced_nodes`."""
        job, batch = self._job, finished.batch
        given = job.replay.rows(batch) if job.replay else None
        sequences, digest = self._simulator.replay(batch.first, self._turns(finished), given)
        if digest != records.array(RecordKey("count", 0, "hash", 0))[0]:
            raise RunError(f"shot {batch.first} gave other results when its pulses were replayed")
        is_completed = bool(records.cause[0] < 0)
        arrays = job.analysis.arrays(records, records.cause < 0)
        results, true_variables = _bits(arrays["measurements"]), self._true_variables(finished)
        history = self._maker.history(sequences, results.tolist(), true_variables)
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
            self._failure(records),
            history,
            sorted(link_faults(job, finished, history), key=lambda struck: struck.fault.time),
            results,
            events[: len(history.detectors)],
            true_variables,
            (decoded ^ pauli_flips).tolist() if is_completed else [],
            pauli_flips.tolist(),
            is_in_step,
        )

    def _turns(self, finished: FinishedBatch) -> Iterator[list[Turn]]:
        """Yields what the sequencers sent to the device in each turn."""
        turns = defaultdict[int, list[Turn]](list)
        for name in self._job.instruments.sequencers:
            for turn in _captured_turns(finished, name):
                if turn.sender == name:
                    turns[turn.number].append(turn)
        return (turns[number] for number in sorted(turns))

    def _true_variables(self, finished: FinishedBatch) -> frozenset[int]:
        """Reads the messages to the decoder. The processor of tasks sends none, but logs them."""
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

    def _failure(self, records: Records) -> str | None:
        if records.array(POSTSELECTED_KEY)[0] != ABSENT:
            if all(node.plan.min_gap_db is None for node in self._job.decoders.values()):
                return f"{_DISCARDED} postselection"
            return f"{_DISCARDED} postselection, or for a gap below decoder.min_gap_db"
        if records.discarded()[0]:
            return f"{_DISCARDED} the decoder"
        if records.cause[0] != ABSENT:
            return f"did not complete: {records.reasons[records.cause[0]]}"
        return None


def _captured_turns(finished: FinishedBatch, name: str) -> Iterator[Turn]:
    frames = (decode(raw) for _, raw in finished.captured.get(name, []))
    return (frame for frame in frames if isinstance(frame, Turn))


def _bits(rows: NDArray[np.uint8]) -> NDArray[np.uint8]:
    return np.unpackbits(rows[0], bitorder="little")
