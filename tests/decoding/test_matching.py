"""Our solver finds matchings that explain the events, and that weigh what PyMatching's do."""

import numpy as np
import pymatching
import pytest
import stim

from emulator.common.bits import pack_bits, read_bits, slice_bits
from emulator.decoding import matching
from emulator.decoding.blossom import solver
from emulator.decoding.heralded import HeraldedMatching
from emulator.decoding.matching import FastMatching
from emulator.decoding.plan import HERALD_TAG

PACKED = {"bit_packed_shots": True, "bit_packed_predictions": True}


def compiled(dem, is_correlated=False):
    return FastMatching(is_correlated).compile_decoder_for_dem(
        dem=stim.DetectorErrorModel(str(dem))
    )


def flips(decoder, events):
    return decoder.decode_shots_bit_packed(bit_packed_detection_event_data=events)


def sampled(distance, error, shots, code="surface_code:rotated_memory_x"):
    circuit = stim.Circuit.generated(
        code,
        distance=distance,
        rounds=6,
        after_clifford_depolarization=error,
        before_measure_flip_probability=error,
    )
    events = circuit.compile_detector_sampler(seed=1).sample(shots, bit_packed=True)
    return circuit.detector_error_model(decompose_errors=True), events


def without_fallback(decoder):
    """Any shot that reaches PyMatching then fails the test."""
    decoder.reference.decode_batch = decoder.reference.decode_to_edges_array = None
    return decoder


def drawn_edges(random, nodes, boundaries):
    edges = {(int(random.integers(n)), n) for n in range(1, nodes)}
    edges |= {tuple(sorted(random.choice(nodes, 2, replace=False).tolist())) for _ in range(nodes)}
    return sorted(edges | {(int(n),) for n in random.choice(nodes, boundaries)})


def targets(edge):
    return " ".join(f"D{node}" for node in edge)


@pytest.mark.quick
@pytest.mark.parametrize("code", ["surface_code:rotated_memory_x", "repetition_code:memory"])
@pytest.mark.parametrize(("distance", "error"), [(4, 0.002), (7, 0.01), (5, 0.05)])
def test_the_weight_is_pymatchings_on_either_side_of_the_threshold(code, distance, error):
    dem, events = sampled(distance, error, 1000, code)
    _, wanted = pymatching.Matching(dem).decode_batch(events, return_weights=True, **PACKED)
    assert without_fallback(compiled(dem)).weights(events) == pytest.approx(wanted, abs=1e-4)


@pytest.mark.parametrize("probabilities", [[0.1], [0.1, 0.5, 1 / 82], [0.4, 0.2, 0.03, 1e-4]])
def test_the_edges_of_any_graph_explain_the_events_at_the_least_weight(probabilities):
    """Equal weights and weights of 0 make ties. Some graphs have no boundary."""
    random = np.random.default_rng(1)
    for nodes in (6, 12, 25, 60) * 6:
        edges = drawn_edges(random, nodes, random.integers(3))
        lines = (
            f"error({random.choice(probabilities)}) {targets(e)} L{k}" for k, e in enumerate(edges)
        )
        dem = stim.DetectorErrorModel("\n".join(lines))
        checks = np.array([np.isin(range(nodes), edge) for edge in edges], np.uint8)
        events = (random.random((300, len(edges))) < random.random((300, 1)) / 2) @ checks % 2
        reference, decoder = pymatching.Matching(dem), without_fallback(compiled(dem))
        chosen = read_bits(flips(decoder, pack_bits(events)), 0, len(edges))
        assert np.array_equal(chosen @ checks % 2, events)
        weights = np.array([edge["weight"] for *_, edge in reference.edges()])
        least = reference.decode_batch(events) @ weights
        assert chosen @ weights == pytest.approx(least, abs=1e-4)
        by_rows = decoder.weights(pack_bits(events))
        for _ in range(2):  # after which it has a table of distances
            assert np.array_equal(decoder.weights(pack_bits(events), is_far=True), by_rows)
        assert len(decoder._first._distances.table)
        listed = {tuple(sorted(edge)) for edge in decoder.edges(events[0])}
        assert {edges[k] for k in np.flatnonzero(chosen[0])} <= listed


def test_correlated_matching_has_pymatchings_weight_where_the_first_pass_has_no_tie():
    dem, events = sampled(5, 0.006, 1000)
    random, uneven = np.random.default_rng(1), stim.DetectorErrorModel()
    for line in dem.flattened():
        if line.type == "error":
            uneven.append(
                "error", line.args_copy()[0] * random.uniform(0.5, 2), line.targets_copy()
            )
    reference = pymatching.Matching(uneven, enable_correlations=True)
    _, wanted = reference.decode_batch(
        events, return_weights=True, enable_correlations=True, **PACKED
    )
    ours = without_fallback(compiled(uneven, is_correlated=True)).weights(events)
    assert ours == pytest.approx(wanted, abs=1e-4)
    assert (ours < compiled(uneven).weights(events) - 1).mean() > 0.5


def test_correlated_matching_reads_a_loop_as_its_passes():
    circuit = stim.Circuit.generated(
        "surface_code:rotated_memory_z", distance=3, rounds=30, after_clifford_depolarization=0.01
    )
    dem = circuit.detector_error_model(decompose_errors=True)
    events = circuit.compile_detector_sampler(seed=1).sample(200, bit_packed=True)
    assert "repeat" in str(dem)
    looped, flat = (compiled(own, True).weights(events) for own in (dem, dem.flattened()))
    assert looped == pytest.approx(flat, abs=1e-4)


def test_heralds_give_the_flips_of_a_graph_that_is_built_for_the_shot():
    """Each herald has an edge that flips half of the time. One edge is likelier than not."""
    random, nodes = np.random.default_rng(2), 20
    edges = drawn_edges(random, nodes, 3)
    usual = np.append(random.uniform(0.01, 0.2, len(edges) - 1), 0.8)
    lines = [f"error({usual[k]}) {targets(edge)} L{k}" for k, edge in enumerate(edges)]
    given = random.uniform(0.25, 0.45, 8)
    for k, probability in enumerate(given):
        lines.append(f"error({1e-9 * probability}) D{nodes + k} ^ {targets(edges[k])} L{k}")
        lines += [
            f"error({1e-9 * (1 - probability)}) D{nodes + k}",
            f"detector[{HERALD_TAG}] D{nodes + k}",
        ]
    decoder = HeraldedMatching().compile_decoder_for_dem(
        dem=stim.DetectorErrorModel("\n".join(lines))
    )
    events = random.integers(2, size=(100, nodes + 8), dtype=np.uint8)
    checks = np.array([np.isin(range(nodes), edge) for edge in edges], np.uint8).T
    for shot, ours in zip(events, flips(decoder, pack_bits(events)), strict=True):
        own = np.append(np.where(shot[nodes:], given, usual[:8]), usual[8:])
        wanted = pymatching.Matching(checks, weights=np.log((1 - own) / own)).decode(shot[:nodes])
        assert np.array_equal(ours, pack_bits(wanted[None])[0])


@pytest.mark.parametrize("is_correlated", [False, True])
def test_a_shots_answer_depends_on_no_other_shot(monkeypatch, is_correlated):
    """An even distance makes ties. Rows are forgotten, and some shots go to PyMatching."""
    monkeypatch.setattr(matching, "_EFFORT", 3)
    dem, events = sampled(4, 0.02, 1500)
    decoder = compiled(dem, is_correlated)
    assert 0.05 < len(decoder._match(events, decoder._needed).unsolved) / len(events) < 0.95
    wanted = flips(decoder, events)
    monkeypatch.setattr(solver, "_KEPT_ENTRIES", 1)
    monkeypatch.setattr(solver, "_BYTES_AT_ONCE", 100)
    assert np.array_equal(flips(compiled(dem, is_correlated), events[::-1])[::-1], wanted)
    theirs = decoder.reference.decode_batch(events, enable_correlations=is_correlated, **PACKED)
    assert (theirs == wanted).mean() > 0.95


def test_a_graph_with_a_negative_weight_is_still_matched():
    events = np.array([[0], [1]], np.uint8)
    assert flips(compiled("error(0.9) D0 L0\nerror(0.9) D0 D1\nerror(0.9) D1"), events)[0] == 1


def test_a_very_large_graph_goes_to_pymatching_unread(monkeypatch):
    dem, events = sampled(3, 0.01, 200)
    monkeypatch.setattr(matching, "_MOST_DETECTORS", dem.num_detectors - 1)
    monkeypatch.setattr(matching, "_read_graph", None)
    wanted = pymatching.Matching(dem).decode_batch(events, **PACKED)
    assert np.array_equal(flips(compiled(dem), events), wanted)


def test_an_odd_count_in_a_part_with_no_boundary_is_refused():
    with pytest.raises(ValueError, match="perfect matching"):
        flips(compiled("error(0.1) D0 L0\nerror(0.1) D1 D2"), np.full((1, 1), 0b010, np.uint8))


def test_no_odd_count_of_events_is_matched_in_a_graph_with_no_boundary():
    draw = np.random.default_rng(1)
    for _ in range(40):
        size = int(draw.integers(3, 14))
        pairs = {(int(draw.integers(node)), node) for node in range(1, size)}
        pairs |= {tuple(sorted(draw.choice(size, 2, replace=False).tolist())) for _ in range(size)}
        lines = (f"error({draw.uniform(0.01, 0.4)}) D{low} D{high} L0" for low, high in pairs)
        decoder = compiled("\n".join(lines))
        for events in draw.integers(2, size=(10, 1, size), dtype=np.uint8):
            events[0, 0] ^= 1 - events.sum() % 2
            with pytest.raises(ValueError, match="perfect matching"):
                flips(decoder, pack_bits(events))


def test_correlated_matching_names_the_remedy_for_a_likely_error():
    with pytest.raises(ValueError, match=r"above 0\.5; lower that channel's, or use pymatching"):
        compiled("error(0.7) D0 L0", is_correlated=True)


def test_a_slice_of_packed_bits_has_those_columns():
    bits = np.random.default_rng(1).integers(2, size=(5, 27), dtype=np.uint8)
    for start, end in zip(*np.triu_indices(28), strict=True):
        found = slice_bits(pack_bits(bits), int(start), int(end))
        assert np.array_equal(found, pack_bits(bits[:, start:end]))
