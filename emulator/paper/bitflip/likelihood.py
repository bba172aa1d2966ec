"""Builds the decoder that keeps the logical bit most often, under the rack's own model.

A readout leaves the ancillas in a basis state and the data never leave one, so the cycles are a
hidden Markov chain. Its state is the five qubits' values and the logical bit that was prepared.
"""

import numpy as np

from emulator.config.schema import RackFile
from emulator.paper.bitflip.exact import Exact
from emulator.paper.bitflip.filters import Filter, with_rare_faults

_TIE_BREAK = 1e-6  # of words that keep the logical bit equally often, prefer more right data bits


def likelihood_filter(rack: RackFile) -> Filter:
    exact = Exact(rack)
    basis = exact.basis()
    # The rare faults let a rack with no noise still explain a flip.
    steps = with_rare_faults(np.stack([exact.populations(branch) for branch in exact.cycle(basis)]))
    start = np.concatenate([exact.populations(exact.prepare(word))[0] for word in (0, 7)]) / 2
    results = exact.results(exact.wait(basis, exact.loop_ticks(through_engine=True)))
    distances = np.bitwise_count(np.arange(8)[:, None] ^ np.arange(8))  # by word and result
    worth = [(right > 1) + _TIE_BREAK * right for right in (3 - distances, distances)]
    scores = np.hstack([utility @ np.maximum(results, 0).T for utility in worth])
    return Filter(start, np.stack([np.kron(np.eye(2), step) for step in steps]), scores)
