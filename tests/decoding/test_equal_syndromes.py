"""Where faults with the same detectors become one edge, it flips their likeliest observables."""

from pathlib import Path

import pytest

import qecloop
from tests.decoding.test_deq import deq_server
from tests.programs.circuits.support import run
from tests.support import ROOT


def sharing_a_detector(plain, flipping):
    """Each qubit has one fault, of the given probability. Those in `flipping` flip L0 too."""
    probabilities = [*plain, *flipping]
    qubits = " ".join(map(str, range(len(probabilities))))
    records = [f"rec[-{back}]" for back in range(len(probabilities), 0, -1)]
    return "\n".join(
        [
            f"R {qubits}",
            *(f"X_ERROR[q{qubit}]({p}) {qubit}" for qubit, p in enumerate(probabilities)),
            f"M {qubits}",
            f"DETECTOR {' '.join(records)}",
            f"OBSERVABLE_INCLUDE(0) {' '.join(records[len(plain) :])}",
        ]
    )


# Each has the edge's observables, and the rate at which the less likely faults happen.
CASES = [
    (sharing_a_detector([0.01], [0.2]), 1, 0.01),
    (sharing_a_detector([0.2], [0.01]), 0, 0.01),
    (sharing_a_detector([0.08], [0.05] * 5), 1, 0.08),
    (sharing_a_detector([0.05] * 5, [0.08]), 0, 0.08),
]


def check_rates(rack, decoder):
    for circuit, _, rate in CASES:
        low, high = run(rack, circuit, 1500, decoder=decoder).logical_error_interval
        assert low - 0.01 < rate < high + 0.01


@pytest.mark.parametrize("options", ["", ",hyperedges"])
def test_deq_gets_the_likeliest(noisy, options):
    with deq_server() as (_, name):
        check_rates(noisy, name + options)


@pytest.mark.parametrize("decoder", ["pymatching-heralded", "union_find:UnionFind"])
def test_our_own_graphs_keep_the_likeliest(noisy, monkeypatch, decoder):
    monkeypatch.syspath_prepend(ROOT / "examples" / "streams")
    check_rates(noisy, decoder)


@pytest.mark.parametrize(("circuit", "observables", "_"), CASES)
def test_a_boards_graph_keeps_the_likeliest(tmp_path, circuit, observables, _):
    Path(file := tmp_path / "two.stim").write_text(circuit)
    (edge,) = qecloop.graph(file, vectors=1).requests[0].edges
    assert edge.observables == observables
