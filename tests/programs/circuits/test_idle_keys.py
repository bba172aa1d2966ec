"""A rack's key changes a circuit's shots, or is warned of."""

import pytest

from qecloop import Rack
from tests.programs.circuits.support import run

NOISE_KEYS = {
    "every_qubit.readout_error": 0.2,
    "every_qubit.gate_error": 0.2,
    "every_qubit.back_action": 0.2,
    "every_qubit.t1_us": 1,
    "every_qubit.t2_us": 1,
    "every_edge.error": 0.2,
    "qubits.q0.readout_error": 0.2,
    "qubits.q0.t1_us": 1,
    "edges.q0-q1.error": 0.2,
    "edges.q1-q0.error": 0.2,
    "edges.q0-q2.error": 0.2,
    "noise.projection": "end",
}
TEXT = "X 0 2\nX_ERROR(0.01) 0\nCX 0 1\nH 2\nTICK\nM 0 1\nTICK\nH 2\nM 0 1 2"


@pytest.mark.parametrize("noise", ["circuit", "rack"])
@pytest.mark.parametrize(("key", "value"), NOISE_KEYS.items())
def test_a_key_of_noise_is_warned_of_exactly_when_it_changes_nothing(noisy, noise, key, value):
    usual, changed = (run(noisy, TEXT, noise=noise, settings=own) for own in ({}, {key: value}))
    assert not usual.warnings
    is_warned_of = any(key.removesuffix(".error") in each["text"] for each in changed.warnings)
    assert is_warned_of == (changed.digest == usual.digest)


def test_lifetimes_count_beside_the_circuits_noise_where_it_waits(noisy):
    circuit = "X 0 1\nM(0.01) 0\nOBSERVABLE_INCLUDE(0) rec[-1]\nX[if=L0] 0\nM 0 1"
    usual, changed = (run(noisy, circuit, settings=own) for own in ({}, {"every_qubit.t1_us": 1}))
    assert changed.digest != usual.digest
    assert not changed.warnings


def test_noise_that_is_set_again_after_ideal_needs_the_racks_noise():
    with Rack(backend="local", ideal=True, settings={"every_edge.error": 0.2}) as rack:
        assert "add --noise rack" in run(rack, TEXT, 1).warnings[0]["text"]
        assert not run(rack, TEXT, 1, noise="rack").warnings


def test_a_measured_time_replaces_the_decoders_keys(noisy):
    circuit = "X_ERROR(0.1) 0\nM 0\nDETECTOR rec[-1]\nOBSERVABLE_INCLUDE(0) rec[-1]"
    settings = {"decoder.job_ns": 1e6, "decoder.round_ns": 1e6, "decoder.event_ns": 1e6}
    result = run(noisy, circuit, 100, measured_time=1e-12, settings=settings)
    assert result.reaction_ns["max"] < 1e6
    assert "no effect under --measured-time" in result.warnings[0]["text"]
    assert not run(noisy, circuit, 1, measured_time=1).warnings
