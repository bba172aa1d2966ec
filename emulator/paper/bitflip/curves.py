"""Computes the exact results of the protocols, assuming fault-free links."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from emulator.config.schema import RackFile
from emulator.paper.bitflip.exact import Chances, Exact, States
from emulator.paper.bitflip.filters import histories
from emulator.paper.bitflip.protocols import REC_CORRECTIONS
from emulator.programs.assembler import Step

_WORDS = np.arange(8)
# For each final readout word, the values of D1, D2, D3 and the majority.
MEANS = np.array([_WORDS >> 2 & 1, _WORDS >> 1 & 1, _WORDS & 1, np.bitwise_count(_WORDS) > 1]).T


class Curves:
    """Computes each protocol's expected results, which the paper's study draws beside its shots."""

    def __init__(self, rack: RackFile) -> None:
        self._exact = Exact(rack)

    def means(self, protocol: str, cycles: int, state: str, table: bytes = b"") -> Chances:
        """Returns the probabilities that D1, D2, D3 and the majority read 1."""
        exact = self._exact
        states = exact.prepare(int(state, 2))
        if protocol.startswith("dec"):
            results = self._decoded(protocol, exact.populations(states)[0], cycles, table)
        else:
            for _ in range(cycles):
                states = np.sum(list(self._branches(protocol, states)), axis=0)
            results = exact.results(states)[0]
        means: Chances = results @ MEANS
        return means

    def syndromes(self, cycles: int, state: str) -> Chances:
        """Returns the probability of each syndrome in each cycle, with no correction applied."""
        weights, rows = self._exact.populations(self._exact.prepare(int(state, 2)))[0], []
        for _ in range(cycles):
            rows.append((weights @ self._steps).sum(axis=1))
            weights = (weights @ self._steps).sum(axis=0)
        return np.array(rows)

    @cached_property
    def _steps(self) -> Chances:
        return np.stack(
            [self._exact.populations(branch) for branch in self._exact.cycle(self._exact.basis())]
        )

    def _branches(self, protocol: str, states: States) -> Iterator[States]:
        exact = self._exact
        if protocol == "idle":
            yield exact.gates(states, [Step(step.quads, {}) for step in exact.pulses.cycle()])
            return
        for syndrome, branch in enumerate(exact.cycle(states)):
            if protocol == "rec":
                qubits = REC_CORRECTIONS.get((syndrome & 1, syndrome >> 1), ())
                step = exact.pulses.x(qubits, "rec_correction_ns")
                branch = exact.gates(exact.wait(branch, exact.loop_ticks(False)), [step])
            yield branch

    def _decoded(self, protocol: str, start: Chances, cycles: int, table: bytes) -> Chances:
        exact, words = self._exact, np.frombuffer(table, np.uint8)
        weights, results = histories(start, self._steps, cycles), np.zeros(8)
        for word in range(8):
            states = np.tensordot((words == word) @ weights, exact.basis(), 1)[None]
            if protocol != "dec-offline":
                states = exact.wait(states, exact.loop_ticks(True))
            if protocol == "dec":
                states = exact.gates(states, [exact.x(word, "dec_correction_ns")])
            results += exact.results(states)[0, _WORDS ^ word * (protocol != "dec")]
        return results
