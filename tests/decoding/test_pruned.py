"""Matching that is spared some events answers as matching that sees them all."""

import numpy as np
import pymatching
import pytest
import stim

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
    events = circuit.compile_detector_sampler(seed=1).sample(20_000, bit_packed=True)
    compiled, ours = decoded(dem, events)
    packed = {"bit_packed_shots": True, "bit_packed_predictions": True}
    assert np.array_equal(ours, pymatching.Matching(dem).decode_batch(events, **packed))
    assert 0.4 < np.unpackbits(compiled._needed).sum() / dem.num_detectors < 0.7


def test_an_odd_count_in_a_part_with_no_boundary_is_still_refused():
    dem = stim.DetectorErrorModel("error(0.1) D0 L0\nerror(0.1) D1 D2")
    with pytest.raises(ValueError, match="perfect matching"):
        decoded(dem, np.full((1000, 1), 0b010, np.uint8))
