"""The rack gives the shots that Stim's own sampler gives, and PyMatching's logical errors."""

from random import Random

import numpy as np
import pymatching
import pytest
import stim

from qecloop import Rack
from tests.programs.circuits.support import NO_DECAY, assert_same_shares, bits, run

QUBITS = 4
ANNOTATIONS = {"DETECTOR", "OBSERVABLE_INCLUDE", "QUBIT_COORDS", "SHIFT_COORDS", "TICK", "REPEAT"}
GATES = sorted(stim.gate_data().keys() - ANNOTATIONS)
ARGUMENTS = {"PAULI_CHANNEL_1": 3, "PAULI_CHANNEL_2": 15, "HERALDED_PAULI_CHANNEL_1": 4}


def instruction(random, name):
    gate, inverts = stim.gate_data(name), name.startswith(("M", "SPP")) and name != "MPAD"

    def marked(target):
        return "!" * (inverts and random.random() < 0.3) + str(target)

    def product():
        qubits = random.sample(range(QUBITS), random.randint(1, 3))
        return [marked(random.choice("XYZ") + str(qubit)) for qubit in qubits]

    count = ARGUMENTS.get(name, int(gate.is_noisy_gate or name == "MPAD"))
    chances = [random.uniform(0, 0.6 / max(count, 1.5)) for _ in range(count)]
    if name == "MPAD":
        targets = [random.choice("01") for _ in range(2)]
    elif name in ("E", "ELSE_CORRELATED_ERROR"):
        targets = product()
    elif gate.takes_pauli_targets:
        targets = ["*".join(product()) for _ in range(2)]
    else:
        size = 2 if gate.is_two_qubit_gate else 1
        targets = [marked(q) for _ in range(2) for q in random.sample(range(QUBITS), size)]
    line = f"{name}({', '.join(map(str, chances))}) {' '.join(targets)}".replace("()", "")
    return instruction(random, "E") + "\nTICK\n" + line if name.startswith("ELSE") else line


def scrambled(random):
    return [instruction(random, random.choice(["H", "S", "CX", "SQRT_X", "X"])) for _ in range(6)]


def assert_same_joint_counts(rack, text, shots=6000):
    """Two distributions are equal if every parity of their bits is as often 1 in both."""
    circuit = stim.Circuit(text)
    ours = run(rack, circuit, shots, noise="circuit", settings=NO_DECAY, records=True)
    assert ours.completed == shots
    theirs = circuit.compile_sampler(seed=1).sample(shots).astype(np.uint8)
    size = circuit.num_measurements
    subsets = (np.arange(1 << min(size, 10))[:, None] >> np.arange(size) % 10 & 1).T
    if size > 10:
        few = np.random.default_rng(1).random((size, 1000)) < 3 / size
        subsets = np.hstack([np.eye(size), few])
    assert_same_shares(bits(ours, "measurements") @ subsets % 2, theirs @ subsets % 2)


@pytest.mark.parametrize("name", GATES)
def test_each_instruction_acts_as_in_stim(noisy, name):
    random = Random(name)
    for _ in range(2):
        # Measuring the stabilizers of the state shows any wrong sign or wrong frame at once.
        before = "\n".join(scrambled(random))
        line = instruction(random, name)
        simulator = stim.TableauSimulator(seed=1)
        simulator.set_num_qubits(QUBITS)
        simulator.do(stim.Circuit(f"{before}\n{line}").without_noise())
        stabilizers = (
            "*".join(f"{'_XYZ'[p]}{q}" for q, p in enumerate(each) if p)
            for each in simulator.canonical_stabilizers()
        )
        noise = "DEPOLARIZE1(0.1) 0\nX_ERROR(0.2) 1\nZ_ERROR(0.3) 2"
        assert_same_joint_counts(noisy, f"{before}\n{noise}\n{line}\nMPP {' '.join(stabilizers)}")


@pytest.mark.parametrize("seed", range(12))
def test_a_random_circuit_with_feedback_and_loops_acts_as_in_stim(noisy, seed):
    random = Random(seed)

    def lines(count, depth):
        for _ in range(count):
            qubit, back = random.randrange(QUBITS), f"rec[-{random.randint(1, 3)}]"
            feedback = [f"C{p} {back} {qubit}" for p in "XYZ"] + [
                f"{p}CZ {qubit} {back}" for p in "XY"
            ]
            if depth < 2 and random.random() < 0.12:
                yield from (f"REPEAT {random.randint(1, 4)} {{", *lines(4, depth + 1), "}")
            yield random.choice(
                [instruction(random, random.choice(GATES))] * 3
                + ["TICK", random.choice(feedback), f"CX sweep[0] {qubit}", f"M {qubit}"]
            )

    body = ["H 0 1", "M 0 1 2", *lines(25, 0), "M 0 1 2 3"]
    settings = {"layout.qubits_per_sequencer": 1 + seed % 4}
    with Rack(backend="local", settings=settings) as rack:
        assert_same_joint_counts(rack, "\n".join(body))


def test_a_round_of_many_words_keeps_the_files_order(noisy):
    flipped = [*range(0, 300, 7)]
    targets = " ".join(map(str, range(300)))
    text = f"X {' '.join(map(str, flipped))}\nM {targets}\nCX rec[-293] 1\nM 1 2"
    result = run(noisy, text, 3, noise="circuit", settings=NO_DECAY, records=True)
    assert np.flatnonzero(bits(result, "measurements")[2]).tolist() == [*flipped, 300]
    assert {"X6A", "X6B", "APS5"} <= {each["name"] for each in result.components}


def test_sweep_bits_are_zero_unless_they_are_set(ideal):
    text = "CX sweep[0] 0 sweep[2] 1\nM 0 1"
    for given, wanted in (("", [0, 0]), ("001", [0, 1])):
        result = run(ideal, text, 1, sweep_bits=given, records=True)
        assert bits(result, "measurements").tolist() == [wanted]


def stims(task, distance, rounds, error):
    noise = {
        "after_clifford_depolarization": error,
        "before_measure_flip_probability": error,
        "after_reset_flip_probability": error,
        "before_round_data_depolarization": error,
    }
    return stim.Circuit.generated(task, distance=distance, rounds=rounds, **noise)


@pytest.mark.parametrize(
    "task",
    [
        "repetition_code:memory",
        "surface_code:rotated_memory_x",
        "surface_code:unrotated_memory_z",
        "color_code:memory_xyz",
    ],
)
def test_a_code_has_stims_detector_rates_correlations_and_flips(noisy, tmp_path, task):
    circuit, shots = stims(task, 3, 5, 0.01), 20_000
    files = {
        name: tmp_path / f"{name}.b8" for name in ("measurements", "detections", "observables")
    }
    run(noisy, circuit, shots, decoder="none", **files)
    sizes = circuit.num_measurements, circuit.num_detectors, circuit.num_observables
    measured, events, flips = (
        stim.read_shot_data_file(path=path, format="b8", num_measurements=size)
        for path, size in zip(files.values(), sizes, strict=True)
    )
    ours = np.hstack([events, flips])
    converted = circuit.compile_m2d_converter().convert(
        measurements=measured, append_observables=True
    )
    assert (ours == converted).all()
    theirs = circuit.compile_detector_sampler(seed=1).sample(shots, append_observables=True)
    first, second = np.triu_indices(ours.shape[1])
    assert_same_shares(ours[:, first] & ours[:, second], theirs[:, first] & theirs[:, second])


@pytest.mark.parametrize(("distance", "rounds"), [(3, 200), (7, 7)])
def test_logical_errors_are_pymatchings_on_the_same_events(noisy, distance, rounds):
    circuit = stims("surface_code:rotated_memory_z", distance, rounds, 0.006)
    result = run(noisy, circuit, 1500, records=True)
    converter = circuit.compile_m2d_converter()
    measured = bits(result, "measurements").astype(bool)
    events, flips = converter.convert(measurements=measured, separate_observables=True)
    assert (events == bits(result, "detections")).all()
    matching = pymatching.Matching(circuit.detector_error_model(decompose_errors=True))
    wrong = (matching.decode_batch(events) != flips)[:, 0]
    assert (result.records["logical_error"] == wrong).all()
    assert result.logical_errors == wrong.sum() > 10
    assert result.detection_fraction == pytest.approx(events.mean())
    assert result.round_ns == 1100


LATE = """
X 1
REPEAT 9 {
    X 0
    X_ERROR(0.1) 0 1 2
    M 0 1
    TICK
    M 2
    TICK
    DETECTOR rec[-1]
    DETECTOR rec[-3]
    H 3
    TICK
    DETECTOR rec[-2] rec[-1]
}
OBSERVABLE_INCLUDE(1) rec[-2] rec[-20]
"""


def test_detectors_that_are_declared_late_or_expect_a_one_are_stims(noisy):
    result = run(noisy, LATE, 500, decoder="none", records=True)
    converter = stim.Circuit(LATE).compile_m2d_converter()
    measured = bits(result, "measurements").astype(bool)
    events, flips = converter.convert(measurements=measured, separate_observables=True)
    assert (events == bits(result, "detections")).all()
    assert result.logical_errors == flips[:, 1].sum() > 0
