"""Matching that is spared some events answers as matching that sees them all."""

import numpy as np
import pymatching
import pytest
import stim

from emulator.decoding.first_pass import UNSETTLED
from emulator.decoding.pruned import PrunedMatching


def decoded(dem, events):
    compiled = PrunedMatching().compile_decoder_for_dem(dem=dem)
    return compiled, compiled.decode_shots_bit_packed(bit_packed_detection_event_data=events)


@pytest.mark.quick
@pytest.mark.parametrize("gate_error", [0, 0.01])
def test_it_breaks_ties_as_pymatching_does(gate_error):
    """With an even distance and equal weights, many shots have two best matchings."""
    circuit = stim.Circuit.generated(
        "surface_code:rotated_memory_x",
        distance=4,
        rounds=6,
        after_clifford_depolarization=gate_error,
        before_round_data_depolarization=0.06,
        before_measure_flip_probability=0.04,
    )
    dem = circuit.detector_error_model(decompose_errors=True)
    events = circuit.compile_detector_sampler(seed=1).sample(40_000, bit_packed=True)
    compiled, ours = decoded(dem, events)
    packed = {"bit_packed_shots": True, "bit_packed_predictions": True}
    assert np.array_equal(ours, pymatching.Matching(dem).decode_batch(events, **packed))
    assert 0.4 < np.unpackbits(compiled._needed).sum() / dem.num_detectors < 0.7


def test_an_odd_count_in_a_part_with_no_boundary_is_still_refused():
    dem = stim.DetectorErrorModel("error(0.1) D0 L0\nerror(0.1) D1 D2")
    with pytest.raises(ValueError, match="perfect matching"):
        decoded(dem, np.full((40_000, 1), 0b010, np.uint8))


def settled_share(dem, events):
    """Fails if the first pass settles any shot otherwise than PyMatching does."""
    compiled, _ = decoded(dem, np.zeros((40_000, events.shape[1]), np.uint8))
    flips = compiled._first_pass.flips(events)
    is_settled = flips != UNSETTLED
    theirs = pymatching.Matching(dem).decode_batch(events[is_settled], bit_packed_shots=True)
    assert np.array_equal(flips[is_settled], theirs[:, 0])
    return is_settled.mean()


@pytest.mark.quick
@pytest.mark.parametrize(("distance", "error", "least"), [(5, 0.001, 0.9), (4, 0.01, 0.1)])
def test_the_first_pass_settles_plain_shots_of_a_surface_code(distance, error, least):
    circuit = stim.Circuit.generated(
        "surface_code:rotated_memory_z",
        distance=distance,
        rounds=10,
        after_clifford_depolarization=error,
        before_measure_flip_probability=error,
    )
    events = circuit.compile_detector_sampler(seed=1).sample(20_000, bit_packed=True)
    assert least < settled_share(circuit.detector_error_model(decompose_errors=True), events) < 1


@pytest.mark.parametrize("chances", [[0.1], [0.1, 0.01, 1 / 82], [0.4, 0.2, 0.03, 1e-4]])
def test_the_first_pass_is_right_for_every_syndrome_of_small_graphs(chances):
    """Equal weights, and a weight of twice another, make ties. Some graphs have no boundary."""
    random, shares = np.random.default_rng(1), []
    syndromes = np.arange(1 << 10, dtype="<u2").view(np.uint8).reshape(-1, 2)
    for _ in range(25):
        edges = [f"D{n} D{random.integers(n)}" for n in range(1, 10)]
        edges += ["D{} D{}".format(*random.choice(10, 2, replace=False)) for _ in range(6)]
        edges += [f"D{n}" for n in random.choice(10, random.integers(4))]
        faults = (f"error({random.choice(chances)}) {e}{' L0' * random.integers(2)}" for e in edges)
        dem = stim.DetectorErrorModel("\n".join([*faults, "error(0.1) D10 L0"]))
        shares.append(settled_share(dem, syndromes))
    assert np.mean(shares) > 0.03
