"""What tasks may hold, how they reach each other, and what is refused."""

import pytest
import stim

from qecloop import InputError
from tests.programs.circuits.support import NO_DECAY, assert_same_shares, generated, run


def task(body):
    return f"REPEAT[task] 1 {{\n{body}\n}}\n"


def idle(body):
    return f"REPEAT[idle] 1 {{\n{body}\n}}\n"


def as_one_task(circuit):
    lines = str(circuit).splitlines()
    coordinates = [line for line in lines if line.startswith("QUBIT_COORDS")]
    return "\n".join([*coordinates, task("\n".join(lines[len(coordinates) :]))])


@pytest.mark.parametrize(
    "name", ["memory", "feed-forward", "teleport-s", "teleport-t", "lattice-surgery"]
)
def test_a_circuit_does_as_well_within_a_task(noisy, name):
    circuit = generated(name, steps=2, error=0.002)
    plain, wrapped = (
        run(noisy, own, 3000, records=True) for own in (circuit, as_one_task(circuit))
    )
    assert wrapped.scored == plain.scored
    assert wrapped.waits == plain.waits
    assert_same_shares(*(own.records["logical_error"][:, None] for own in (plain, wrapped)))
    assert wrapped.detection_fraction == pytest.approx(plain.detection_fraction, rel=0.05)


def test_tasks_retry_by_themselves(noisy):
    def coin(qubit):
        attempt = f"RX {qubit}\nM[into=a{qubit}](0) {qubit}"
        return task(
            f"REPEAT[retry=a{qubit}] 14 {{\n{attempt}\nOBSERVABLE_INCLUDE({qubit}) rec[-1]\n}}"
        )

    result = run(noisy, coin(0) + coin(1), settings=NO_DECAY, records=True)
    assert [own["attempts"] for own in result.retries] == pytest.approx([2, 2], abs=0.15)
    assert result.observables == [0, 0]
    longest = result.records["retry_ns"].max(axis=1).mean()
    assert result.duration_ns == pytest.approx(longest, rel=0.3)
    assert result.duration_ns < 0.8 * sum(own["ns"] for own in result.retries)


def test_a_verdict_and_a_named_bit_reach_other_tasks(noisy):
    text = task("RX 0\nREPEAT 5 {\nM(0) 0\n}\nOBSERVABLE_INCLUDE(0) rec[-1]\nM[into=a] 0")
    text += task("X[if=L0] 1\nM[into=b] 1") + task("X[if=a] 2\nM[into=c] 2")
    result = run(noisy, text, 200, settings=NO_DECAY)
    assert {*result.counts} == {"000", "111"}
    assert result.duration_ns > 5 * 880 + 6500


def test_what_lies_outside_any_task_waits_for_all(noisy):
    text = task("REPEAT 3 {\nM(0) 0\n}") + task("X 1\nREPEAT 7 {\nM 1\n}")
    result = run(noisy, text + "M 0\nOBSERVABLE_INCLUDE(0) rec[-1] rec[-2]", 5, settings=NO_DECAY)
    assert result.duration_ns == pytest.approx(8 * 880 + 30, abs=10)
    assert (result.observables, result.logical_errors) == ([1], 0)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            task("M 0") + task("M 1\nDETECTOR rec[-1] rec[-2]"),
            "line 6: .* task of line 1, which may",
        ),
        (task(task("M 0")), "line 2: tasks cannot nest"),
        (idle("H 0"), "line 1: an idle block is a round"),
        (
            idle("M 0\nOBSERVABLE_INCLUDE(0) rec[-1]") + task("X[if=L0] 1") + task("CX 0 1\nM 0"),
            "line 1: the blocks of lines .* could wait for each other without end",
        ),
    ],
)
def test_tasks_that_cannot_run_are_refused_with_their_lines(noisy, tmp_path, text, message):
    (tmp_path / "bad.stim").write_text(text)
    with pytest.raises(InputError, match=message):
        noisy.circuit(tmp_path / "bad.stim", shots=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measured_time": 1}, "tasks cannot run with --measured-time"),
        ({"prior": stim.DetectorErrorModel("error(0.1) D0")}, "give --prior a .stim file"),
        ({"decoder": "pymatching-heralded"}, "need a sinter decoder"),
    ],
)
def test_options_that_tasks_cannot_follow_are_refused(noisy, options, message):
    with pytest.raises(InputError, match=message):
        run(noisy, task("M 0\nDETECTOR rec[-1]"), **options)
