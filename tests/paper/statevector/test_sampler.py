"""The sampler on deep noisy programs and long drives, against a density matrix."""

import tomllib
from random import Random

import numpy as np
import pytest
from scipy.linalg import expm

from emulator.config.writing import to_toml
from emulator.paper.bitflip.curves import Curves
from emulator.paper.bitflip.pulses import Pulses, quads
from emulator.paper.rack import load_rack
from emulator.programs.assembler import Step
from protocol.isa.instructions import FULL_SCALE, frequency_word
from protocol.wire.frames import Pulse
from tests.density import ONE, Density, X, Y, Z
from tests.support import assert_near, circuit, pause, turn

RACK = load_rack()
PULSES = Pulses(RACK)
QUBITS = list(RACK.qubits)
SHOTS = 40_000
QUIET = {"gate_error": 0, "readout_error": 0, "back_action": 0}
SLICING = 0.002  # a slice's share of a lifetime, which bounds the error of the trapezoid rule


def joint(result, expected):
    counts = result.segments[0]["counts"]
    return [counts.get("".join(map(str, key)), 0) / result.completed for key in expected]


@pytest.mark.parametrize("seed", range(8))
def test_a_deep_noisy_program_matches_a_density_matrix(noisy, tmp_path, seed):
    """Many likely faults narrow the sampler's interval, and a late wait shows any bias in decay."""
    random, settings = Random(seed), {}
    for qubit in QUBITS:
        t1 = random.choice([10, 20, 40])
        settings[f"qubits.{qubit}"] = {
            "t1_us": t1,
            "t2_us": t1 * random.uniform(0.5, 2),
            "gate_error": random.choice([0.01, 0.3, 0.5]),
            "readout_error": random.uniform(0, 0.1),
        }
    settings |= {f"edges.{edge}.error": random.choice([0.02, 0.5]) for edge in RACK.edges}
    model = Density(tomllib.loads(to_toml(load_rack(None, settings))))
    rho, steps, busy = model.ground(), [], random.sample(QUBITS, 2)
    for count in range(random.randint(200, 300), -1, -1):
        if count == 1:
            step = pause(random.choice([8000, 16_000]))
        elif count > 9 and random.random() < 0.1:
            number, control, target = random.choice([(0, "D2", "At"), (1, "D1", "At")])
            line = PULSES.drive[control]
            step = Step(120, {line: PULSES.cycle()[number].pulses[line]})
            rho = model.cnot(rho, control, target)
        else:
            qubit = random.choice(busy) if count > 9 else QUBITS[count % 5]
            half_turns = random.choice([1, 1, 0.5]) if seed % 2 else 1
            step = turn(qubit, half_turns, random.choice([0, np.pi / 2]))
            i, q = np.frombuffer(next(iter(step.pulses.values())).shape, "<i2") / FULL_SCALE
            rho = model.turn(rho, qubit, np.pi * np.hypot(i, q) * 40 / 17.139, np.arctan2(q, i))
        steps.append(step)
        rho = model.wait(rho, step.quads * 10 / 3)
    program = circuit(tmp_path, [*steps, PULSES.readout(QUBITS)])
    shots = SHOTS if seed % 2 else 6 * SHOTS  # with no superposition, shots are cheap
    result = noisy.play(program, settings=settings, shots=shots, seed=seed)
    expected = model.joint(rho, QUBITS)
    assert_near(joint(result, expected), list(expected.values()), shots)
    means = [sum(p for key, p in expected.items() if key[n]) for n in range(5)]
    assert_near(list(result.segments[0]["last"].values()), means, shots)


@pytest.mark.parametrize("tosses", range(0, 48, 3))
def test_decay_is_unbiased_however_many_even_chances_came_before(noisy, tmp_path, tosses):
    """Each gate that fails half the time uses up one bit of the sampler's random number."""
    settings = {f"qubits.{qubit}": QUIET | {"t1_us": 30, "t2_us": 60} for qubit in QUBITS}
    settings["qubits.D1"] = QUIET | {"t1_us": np.inf, "t2_us": np.inf, "gate_error": 0.5}
    steps = [*[turn("D1", 1)] * tosses, *(turn(qubit, 1) for qubit in QUBITS[1:]), pause(24_000)]
    program = circuit(tmp_path, [*steps, PULSES.readout(QUBITS)])
    means = list(
        noisy.play(program, settings=settings, shots=SHOTS, seed=1).segments[0]["last"].values()
    )
    assert_near(means[1:], np.exp(-(24_000 + 40 * np.arange(4, 0, -1)) / 30_000), SHOTS)


def lindblad(rho, hamiltonian, lifetimes_ns, ns):
    """Two qubits under a constant Hamiltonian, in radians per ns, with each one's T1 and T2."""
    one = np.eye(4)
    generator = -1j * (np.kron(hamiltonian, one) - np.kron(one, hamiltonian.T))
    for place, (t1, t2) in enumerate(lifetimes_ns):
        for matrix, rate in (([[0, 1], [0, 0]], 1 / t1), (Z, (1 / t2 - 0.5 / t1) / 2)):
            jump = np.kron(*[ONE, matrix][:: 1 if place else -1])
            loss = jump.T @ jump
            generator += rate * (
                np.kron(jump, jump) - (np.kron(loss, one) + np.kron(one, loss)) / 2
            )
    return (expm(generator * ns) @ rho.reshape(16)).reshape(4, 4)


@pytest.mark.parametrize("held", [True, False], ids=["held", "shaped"])
@pytest.mark.parametrize("kind", ["qubit", "cross-resonance"])
@pytest.mark.parametrize(
    ("ns", "codes", "detuning_mhz"),
    [(3000, 30, 0), (20_000, 20, 0.15), (2500, 7019, 0), (4000, 300, -1.5), (40_000, 12, 0)],
)
def test_a_long_drive_follows_the_bloch_equations(
    noisy, tmp_path, held, kind, ns, codes, detuning_mhz
):
    """D1 is prepared half way, and then At is driven by its own line or through D1's."""
    settings = {
        "qubits.D1": {"t1_us": 6, "t2_us": 9, "gate_error": 0, "readout_error": 0},
        "qubits.At": {"t1_us": 4, "t2_us": 5, "gate_error": 0, "readout_error": 0},
        "edges.D1-At": {"error": 0, "pulse": "cross-resonance", "zx90_area_ns": 17.139 / 2},
        **{f"zz_khz.{pair}": 0 for pair in RACK.zz_khz},
    }
    line = "APS4" if kind == "qubit" else "APS1"
    mhz = 1000 * (RACK.qubits["At"].frequency_ghz - RACK.sequencers[line].oscillator_ghz)
    shape = np.array([codes, 0], "<i2").tobytes() * (1 if held else 4 * quads(ns))
    drive = Step(
        quads(ns), {line: Pulse(0, shape, quads(ns), frequency_word(mhz + detuning_mhz), 0)}
    )
    readout = Pulses(RACK).readout(["D1", "At"])
    program = circuit(tmp_path, [turn("D1", 0.5), drive, readout])
    result = noisy.play(program, settings=settings, shots=10_000, seed=1)
    rabi, lifetimes = np.pi * codes / FULL_SCALE / 17.139, [(6000, 9000), (4000, 5000)]
    hamiltonian = rabi / 2 * np.kron(ONE if kind == "qubit" else Z, X)
    hamiltonian = hamiltonian + np.pi * detuning_mhz / 1000 * np.kron(ONE, Z)
    start = np.kron(expm(-0.25j * np.pi * X), ONE)[:, 0]
    rho = lindblad(np.outer(start, start.conj()), 0 * np.kron(Y, Y), lifetimes, 40)
    expected = lindblad(rho, hamiltonian, lifetimes, ns).diagonal().real
    assert_near(joint(result, ["00", "01", "10", "11"]), expected, 10_000, SLICING)
    assert result.warnings == []


def test_a_sliced_pulse_fails_as_a_whole(noisy, tmp_path):
    settings = {"qubits.At": {"t1_us": 100, "t2_us": 100, "gate_error": 0.4, "readout_error": 0}}
    pulse = turn("At", 1 / 20).pulses["APS4"]._replace(quads=240)
    program = circuit(tmp_path, [Step(240, {"APS4": pulse}), PULSES.readout(["At"])])
    runs = [noisy.play(program, settings=settings, shots=4000, seed=1, batch=n) for n in (None, 77)]
    assert_near(runs[0].segments[0]["last"]["At"], 0.6, 4000, slack=0.004)  # 800 ns of decay
    assert runs[0].digest == runs[1].digest


def test_a_gate_that_takes_much_of_a_lifetime_earns_a_warning(noisy):
    (warning,) = noisy.run("idle", shots=1, settings={"qubits.D1.t2_us": 0.1}).warnings
    assert "timing.gate_ns" in warning["text"]


def test_the_exact_curves_follow_sliced_cross_resonance(noisy):
    edge = {"pulse": "cross-resonance", "zx90_area_ns": 141.81}
    settings = {f"edges.{name}": edge for name in RACK.edges} | {"qubits.D2.t1_us": 5}
    result = noisy.run("uncorrected", cycles=2, settings=settings, shots=SHOTS, seed=1)
    curves = Curves(load_rack(None, settings))
    syndromes = curves.syndromes(2, "111")
    assert_near(result.ancillas, syndromes @ [[0, 0], [1, 0], [0, 1], [1, 1]], SHOTS)
