"""The exact model, the likelihood decoder, and decoding past eight cycles."""

import tomllib

import numpy as np
import pytest

from emulator.config.writing import to_toml
from emulator.instruments.engines import TableEngine
from emulator.instruments.settings import EngineSettings
from emulator.paper.bitflip.curves import Curves
from emulator.paper.bitflip.decoders import choose
from emulator.paper.bitflip.matching import matching_table
from emulator.paper.bitflip.protocols import PROTOCOLS
from emulator.paper.rack import load_rack
from protocol.wire.engine import to_rows
from qecloop import Rack
from tests.density import Density
from tests.support import REFERENCE, assert_near, cli_json, serving

ODD = {
    "noise.cnot": "over-rotation",
    "noise.projection": "end",
    "qubits.D1.t1_us": 9,
    "qubits.Ab.back_action": 0.1,
    "qubits.D3.readout_error": 0.02,
    "latency.link_ns": 1500,
}


def fidelity(curves, cycles, table):
    zero, one = (curves.means("dec-pfu", cycles, state, table)[3] for state in ("000", "111"))
    return (1 - zero + one) / 2


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize(
    "settings", [{}, ODD, {"noise.correction": "zz"}], ids=["paper", "odd", "zz"]
)
def test_the_exact_curves_match_an_independent_density_matrix(protocol, settings):
    rack, table = load_rack(None, settings), matching_table(2)
    expected = Density(tomllib.loads(to_toml(rack))).protocol(protocol, 2, "110", table)
    # Only the decoded protocols drop a coherence: the one that X pulses under ZZ leave in the data.
    dropped = protocol == "dec" and "noise.correction" in settings
    assert Curves(rack).means(protocol, 2, "110", table) == pytest.approx(
        expected, abs=1e-4 if dropped else 1e-9
    )


def test_the_likelihood_table_is_the_references_best(noisy):
    best, rack = REFERENCE["logical_fidelity_dec_pfu"]["best_table"], load_rack()
    curves, tables = Curves(rack), choose("likelihood", rack, None).tables
    found = {str(n): fidelity(curves, n, table) for n, table in enumerate(tables, 1)}
    assert found == pytest.approx(best, abs=1e-4)
    options = {"decoder": "likelihood", "shots": 100_000}
    zero, one = (
        noisy.run("dec-pfu", state=s, seed=int(s), **options).majority for s in ("000", "111")
    )
    assert_near((1 - zero + one) / 2, best["8"], 200_000, slack=1e-4)


def test_no_change_to_the_table_does_better_on_another_rack():
    rack = load_rack(None, ODD)
    curves, (table,) = Curves(rack), choose("likelihood", rack, 1).tables
    rivals = [table[:n] + bytes([word]) + table[n + 1 :] for n in range(4) for word in range(8)]
    assert max(fidelity(curves, 1, each) for each in rivals) <= fidelity(curves, 1, table) + 1e-6
    (own,), (default,) = (choose("likelihood", each, 6).tables for each in (rack, load_rack()))
    assert fidelity(curves, 6, own) > max(
        fidelity(curves, 6, t) for t in (default, matching_table(6))
    )


@pytest.mark.parametrize("decoder", ["matching", "likelihood"])
def test_up_to_eight_cycles_the_stream_does_as_well_as_the_table(decoder):
    rack = load_rack()
    curves, choice = Curves(rack), choose(decoder, rack, None)
    engine = TableEngine(EngineSettings(tables=[], stream=choice.stream, engine=0))
    for cycles, table in enumerate(choice.tables, 1):
        words = engine.decode_rows(cycles, to_rows(cycles, np.arange(4**cycles), 4**cycles))
        streamed = fidelity(curves, cycles, words.astype(np.uint8).tobytes())
        assert streamed >= fidelity(curves, cycles, table) - 1e-9


@pytest.mark.parametrize("decoder", ["matching", "likelihood"])
def test_a_single_flip_in_a_long_run_is_corrected(ideal, decoder):
    flips = [(12, f"{q}@{n}") for q in ("D1", "D2", "D3", "At", "Ab") for n in (1, 2, 9, 10)]
    for cycles, flip in [*flips, (1000, "D3@501")]:
        result = ideal.run("dec", cycles=cycles, flips=[flip], decoder=decoder, shots=1)
        assert result.data == [1, 1, 1], flip
    assert result.duration_ns == 80 + 1000 * 2400 + 1600 + 1300
    assert ideal.run("dec", cycles=12, flips=["D1@12"], decoder=decoder, shots=1).majority == 1


@pytest.mark.parametrize("decoder", ["matching", "likelihood"])
def test_a_long_run_is_the_same_in_any_batch_on_the_host_and_outside(noisy, decoder):
    options = {"cycles": 21, "shots": 300, "seed": 1, "decoder": decoder, "records": True}
    ours = noisy.run("dec-pfu", **options)
    assert ours.digest == noisy.run("dec-pfu", batch=7, **options).digest
    on_the_host = noisy.run("dec-offline", **options).records
    assert (on_the_host["ancillas"] == ours.records["ancillas"]).all()
    assert (on_the_host["word_11"] == ours.records["word_11"]).all()
    with serving("engine") as at, Rack(backend="local", external={"engine": str(at)}) as rack:
        assert rack.run("dec-pfu", **options).digest == ours.digest


def test_the_likelihood_table_is_printed():
    table = cli_json("table", "--cycles", 3, "--decoder", "likelihood")["table"]
    assert len(table) == 64
    assert bytes(table) != matching_table(3)
