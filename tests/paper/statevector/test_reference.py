"""The sampler against exact results: the reference file's, and a density matrix's."""

import tomllib
from itertools import product

import numpy as np
import pytest

from emulator.config.writing import to_toml
from emulator.paper.bitflip.matching import matching_table
from emulator.paper.bitflip.pulses import Pulses
from emulator.paper.rack import load_rack
from emulator.programs.assembler import Step
from tests.density import Density
from tests.support import REFERENCE, assert_near, circuit, pause, turn

SHOTS = 100_000
ROUNDING = 5e-5  # the reference has four decimals
TIES = 0.015  # its tables break some ties in another way


def exact(settings):
    return Density(tomllib.loads(to_toml(load_rack(None, settings))))


def means(result):
    return [*result.data, result.majority]


@pytest.mark.parametrize("protocol", ["idle", "uncorrected", "rec", "dec", "dec-pfu"])
def test_protocol_matches_the_reference(noisy, protocol):
    for cycles, row in REFERENCE[protocol].items():
        result = noisy.run(protocol, cycles=int(cycles), shots=SHOTS, seed=int(cycles))
        slack = TIES if protocol.startswith("dec") else ROUNDING
        assert_near(means(result), [*row["data"], row["majority"]], SHOTS, slack)


def test_ancillas_match_the_reference(noisy):
    result = noisy.run("uncorrected", shots=SHOTS, seed=1)
    assert_near(result.ancillas, REFERENCE["ancillas_uncorrected"], SHOTS, ROUNDING)


@pytest.mark.parametrize("case", ["default", "slow_link", "over_rotation"])
def test_variants_match_the_reference(noisy, case):
    row = REFERENCE.get(case, REFERENCE)
    options = {"settings": row.get("settings", {}), "shots": SHOTS}
    result = noisy.run("rec", cycles=4, seed=2, **options)
    assert_near(
        means(result), [*row["rec"]["4"]["data"], row["rec"]["4"]["majority"]], SHOTS, ROUNDING
    )
    right = []
    for seed, (d1, d2, d3) in enumerate(product((0, 1), repeat=3)):
        state = f"{d1}{d2}{d3}"
        run = noisy.run("uncorrected", cycles=1, state=state, seed=seed, records=True, **options)
        right.append((run.records["ancillas"][:, 0] == [d1 ^ d2, d2 ^ d3]).all(axis=1).mean())
    assert_near(np.mean(right), row["joint_stabilizer_fidelity"], 8 * SHOTS, ROUNDING)


def test_the_density_matrix_itself_matches_the_reference():
    row = REFERENCE["rec"]["3"]
    computed = exact({}).protocol("rec", 3, "111", None)
    assert computed == pytest.approx([*row["data"], row["majority"]], abs=ROUNDING)


HARSH = {
    "zz_khz.D1-At": 300,
    "zz_khz.D3-Ab": -450,
    "zz_khz.At-Ab": 120,
    "qubits.At.t1_us": 9,
    "qubits.At.t2_us": 2,
    "qubits.Ab.back_action": 0.15,
    "qubits.D1.gate_error": 0.1,
    "qubits.D1.readout_error": 0.02,
    "qubits.D3.readout_error": 0.01,
    "timing.readout_ns": 900,
    "latency.link_ns": 500,
    "receivers.X6A.inputs": {"At": 7, "Ab": 1},
}
RACKS = [
    HARSH,
    {**HARSH, "noise.cnot": "over-rotation", "noise.projection": "end"},
    {**HARSH, "noise.correction": "zz", "timing.gate_ns": 120, "zz_khz.D1-D2": 900},
]


@pytest.mark.parametrize("settings", RACKS, ids=["flip", "over-rotation", "zz"])
@pytest.mark.parametrize(
    ("protocol", "cycles", "state"),
    [
        ("idle", 2, "110"),
        ("uncorrected", 2, "011"),
        ("rec", 3, "101"),
        ("rec", 2, "000"),
        ("dec", 3, "100"),
        ("dec-pfu", 2, "111"),
        ("dec-offline", 2, "010"),
    ],
)
def test_other_racks_match_a_density_matrix(noisy, settings, protocol, cycles, state):
    result = noisy.run(protocol, cycles=cycles, state=state, settings=settings, shots=SHOTS, seed=3)
    expected = exact(settings).protocol(protocol, cycles, state, matching_table(cycles))
    assert_near(means(result), expected, SHOTS)


def assert_joint(rack, folder, settings, steps, rho, qubits):
    program = circuit(folder, [*steps, Pulses(load_rack()).readout(qubits)])
    counts = rack.play(program, settings=settings, shots=SHOTS, seed=4).segments[0]["counts"]
    expected = exact(settings).joint(rho, qubits)
    measured = [counts.get("".join(map(str, key)), 0) / SHOTS for key in expected]
    assert_near(measured, list(expected.values()), SHOTS, slack=3e-4)  # the DAC's resolution
    return expected


def test_a_superposition_dephases_with_t2(noisy, tmp_path):
    model = exact({})
    rho = model.wait(model.turn(model.ground(), "D1", np.pi / 2), 9040)
    rho = model.wait(model.turn(rho, "D1", np.pi / 2), 40)
    steps = [turn("D1", 0.5), pause(9000), turn("D1", 0.5)]
    assert_joint(noisy, tmp_path, {}, steps, rho, ["D1"])


@pytest.mark.parametrize("basis", [0, 0.5], ids=["Z", "X"])
@pytest.mark.parametrize("settings", RACKS[:2], ids=["flip", "over-rotation"])
def test_a_bell_pair_and_a_spectator_under_zz(noisy, tmp_path, settings, basis):
    settings = {key: value for key, value in settings.items() if not key.startswith("timing")}
    settings |= {"zz_khz.D2-D3": 200}
    model, cnots = exact(settings), Pulses(load_rack()).cycle()[1]
    rho, steps = model.ground(), []
    for qubit, half_turns, axis in [("D1", 0.5, np.pi / 2), ("D3", 0.5, 0), ("D2", 0.3, 1)]:
        rho = model.wait(model.turn(rho, qubit, np.pi * half_turns, axis), 40)
        steps.append(turn(qubit, half_turns, axis))
    rho = model.wait(model.cnot(rho, "D1", "At"), 400)
    steps.append(Step(cnots.quads, {"APS1": cnots.pulses["APS1"]}))
    for qubit in ["D1", "At", "D3"] if basis else []:
        rho = model.wait(model.turn(rho, qubit, np.pi * basis, np.pi / 2), 40)
        steps.append(turn(qubit, basis, np.pi / 2))
    assert_joint(noisy, tmp_path, settings, steps, rho, ["D1", "D3", "At"])


def test_an_ideal_bell_pair_agrees_in_two_bases(ideal, tmp_path):
    pulses = Pulses(load_rack())
    bell = [turn("D1", 0.5, np.pi / 2), Step(120, {"APS1": pulses.cycle()[1].pulses["APS1"]})]
    for turns in ([], [turn(qubit, 0.5, np.pi / 2) for qubit in ("D1", "At")]):
        program = circuit(tmp_path, [*bell, *turns, pulses.readout(["D1", "At"])])
        counts = ideal.play(program, shots=4000, seed=1).segments[0]["counts"]
        assert set(counts) == {"00", "11"}
        assert_near(counts["11"] / 4000, 0.5, 4000)


NOISE_KEYS = {
    **{
        f"noise.{k}": v
        for k, v in [("cnot", "over-rotation"), ("correction", "zz"), ("projection", "end")]
    },
    **{f"edges.{edge}.error": 0.3 for edge in load_rack().edges},
    **{f"zz_khz.{pair}": 500 for pair in load_rack().zz_khz},
    **{
        f"qubits.{qubit}.{key}": value
        for qubit in load_rack().qubits
        for key, value in [
            ("t1_us", 100),
            ("t2_us", 1),
            ("readout_error", 0.4),
            ("gate_error", 0.4),
            ("back_action", 0.4),
        ]
    },
}


def test_every_noise_key_moves_some_output(noisy, tmp_path):
    pulses, qubits = Pulses(load_rack()), list(load_rack().qubits)
    spread = [turn(qubit, 0.4, 1.0) for qubit in qubits]
    steps = [*spread, *pulses.cycle()[:2], *spread, pulses.readout(qubits), pulses.readout(qubits)]
    program = circuit(tmp_path, steps)
    digests = {noisy.play(program, seed=1, shots=4000).digest: "the default"}
    for key, value in NOISE_KEYS.items():
        digest = noisy.play(program, seed=1, shots=4000, settings={key: value}).digest
        assert digests.setdefault(digest, key) == key
