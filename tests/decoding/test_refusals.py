"""A shot that no fault explains fails alone, however its decoder refuses it."""

import numpy as np
import pytest
import sinter
import stim

import qecloop
from emulator.decoding.heralded import HeraldedMatching
from tests.programs.circuits.support import generated, run
from tests.support import ROOT

pytestmark = pytest.mark.quick
MATCHING = sinter.BUILT_IN_DECODERS["pymatching"]
CIRCUIT = "R 0 1\nTICK\nX_ERROR(0.1) 0\nM 0 1\nDETECTOR rec[-2]\nDETECTOR rec[-1]\n"
CIRCUIT += "OBSERVABLE_INCLUDE(0) rec[-2]"
# Recorded shots, in the last two of which a detector fires that the circuit's noise never flips.
SHOTS = np.array([[0, 0], [1, 0], [0, 1], [1, 1]], bool)


class PanicException(BaseException):
    """It is named as the class that a Rust extension raises."""


class Refusing(sinter.Decoder):
    """Matching that raises `kind`. It may also refuse wide models, or shots with many events."""

    def __init__(self, kind, most_faults=100, most_events=100, matching=None):
        self.kind, self.most_faults, self.most_events = kind, most_faults, most_events
        self.matching = matching

    def compile_decoder_for_dem(self, *, dem):
        if dem.num_errors > self.most_faults:
            raise self.kind("too many faults")
        matching = MATCHING.compile_decoder_for_dem(dem=dem)
        return Refusing(self.kind, self.most_faults, self.most_events, matching)

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data):
        events = bit_packed_detection_event_data
        if np.unpackbits(events, axis=1).sum(axis=1).max() > self.most_events:
            raise self.kind("too many events")
        try:
            return self.matching.decode_shots_bit_packed(bit_packed_detection_event_data=events)
        except ValueError:
            raise self.kind("no solution") from None


def completed(rack, decoder):
    result = run(rack, CIRCUIT, None, decoder=decoder, replay=SHOTS, records=True)
    return result.records["completed"].tolist()


@pytest.mark.parametrize("kind", [ValueError, KeyError, AssertionError, PanicException])
def test_any_exception_refuses_a_shot_or_the_wider_model(noisy, kind):
    assert completed(noisy, Refusing(kind)) == [True] * 4
    assert completed(noisy, Refusing(kind, most_faults=1)) == [True, True, False, False]
    assert completed(noisy, Refusing(kind, most_events=1)) == [True, True, True, False]


@pytest.mark.parametrize("kind", [KeyError, PanicException])
@pytest.mark.parametrize("limit", ["most_faults", "most_events"])
def test_refusing_the_circuits_own_model_or_shots_ends_the_run(noisy, kind, limit):
    with pytest.raises(qecloop.RunError, match=f"failed with {kind.__name__}: .?too many"):
        completed(noisy, Refusing(kind, **{limit: 0}))


@pytest.mark.parametrize("model", ["error(0.1) D0 L0\ndetector D1", "detector D1"])
def test_heralded_matching_refuses_an_event_that_no_fault_flips(model):
    compiled = HeraldedMatching().compile_decoder_for_dem(dem=stim.DetectorErrorModel(model))
    with pytest.raises(ValueError, match="cannot explain"):
        compiled.decode_shots_bit_packed(bit_packed_detection_event_data=np.array([[2]], np.uint8))


@pytest.mark.parametrize("decoder", ["pymatching", "pymatching-heralded"])
def test_matching_then_blames_the_event_on_a_further_fault(noisy, decoder):
    circuit = "R 0\nTICK\nM 0\nDETECTOR rec[-1]\nOBSERVABLE_INCLUDE(0) rec[-1]"
    result = run(
        noisy, circuit, None, decoder=decoder, replay=np.ones((1, 1), bool), noise="circuit"
    )
    assert (result.completed, result.logical_errors) == (1, 0)


def test_the_union_find_example_reports_such_shots(noisy, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples" / "streams")
    assert completed(noisy, "union_find:UnionFind") == [True, True, False, False]


@pytest.mark.parametrize("workers", [1, 2])
def test_heralded_windows_do_not_refuse_the_events_of_earlier_rounds(noisy, workers):
    circuit = generated("memory", code="repetition", rounds=9, error=0.03)
    options = {"window": (2, 1), "settings": {"decoder.workers": workers}}
    result = run(noisy, circuit, 200, decoder="pymatching-heralded", **options)
    assert result.completed == 200
