"""A driven device agrees with `circuit`, with a loop over Stim, and with calculation."""

import math
import random
from collections import Counter

import numpy as np
import pytest
from scipy.stats import chi2_contingency

import qecloop
from qecloop import Device
from tests.driven.stim_loop import StimShot, text_of
from tests.support import assert_near

PREPARE = "R 0 1 2 3 4\nTICK\nX 0 2 4\n"
CYCLE = "CX 0 1 2 3\nTICK\nCX 2 1 4 3\nTICK\nMR[into=a,b] 1 3\n"
CORRECTIONS = "X[if=a&!b] 0\nTICK\nX[if=a&b] 2\nTICK\nX[if=b&!a] 4\n"
POOR = {"every_qubit.t1_us": 15, "every_qubit.readout_error": 0.03, "every_edge.error": 0.02}


def assert_one_distribution(first, second):
    """Each has a row for each shot. Rare rows are pooled."""
    counts = [Counter(map(bytes, np.array(rows, np.uint8))) for rows in (first, second)]
    sizes = len(first), len(second)
    common = [row for row, n in (counts[0] + counts[1]).items() if n * min(sizes) > 8 * sum(sizes)]
    table = np.array([[count[row] for row in common] for count in counts])
    table = np.column_stack([table, sizes - table.sum(axis=1)])
    assert len(common) > 1
    assert chi2_contingency(table[:, table.any(axis=0)]).pvalue > 1e-5


def measurements(rack, text, count, tmp_path, **options):
    (tmp_path / "c.stim").write_text(text)
    result = rack.circuit(tmp_path / "c.stim", seed=2, records=True, decoder="none", **options)
    return np.unpackbits(result.records["measurements"], 1, count, "little"), result


def active_correction(shots, loop_ns, settings):
    """The paper's REC: each cycle's result decides a flip, `loop_ns` after its readout."""
    with Device(shots, seed=1, settings=settings) as device:
        now, results = device.play(PREPARE).end_ns, []
        for _ in range(3):
            readout = device.play(CYCLE, at_ns=now)
            a, b = readout.bits.T
            now = readout.end_ns + loop_ns
            for qubit, rows in ((0, a & ~b), (2, a & b), (4, b & ~a)):
                device.play(f"X {qubit}", rows=rows, at_ns=now[rows])
                now = now + 30
            results.append(readout.bits)
        last = device.play("M 0 2 4", at_ns=now)
        return np.hstack([*results, last.bits]), last.end_ns


@pytest.mark.parametrize("link_ns", [210, 3000])
def test_the_papers_cycle_agrees_with_the_same_program_on_the_rack(noisy, tmp_path, link_ns):
    text = f"{PREPARE}TICK\n" + f"{CYCLE}TICK\n{CORRECTIONS}TICK\n" * 3 + "M 0 2 4"
    settings, shots = POOR | {"latency.link_ns": link_ns}, 100_000
    theirs, result = measurements(noisy, text, 9, tmp_path, shots=shots, settings=settings)
    loop_ns = result.to_dict()["loop_latency_ns"]["max"]
    ours, end_ns = active_correction(shots, loop_ns, POOR)
    assert (end_ns == result.duration_ns).all()
    assert_one_distribution(ours, theirs)
    with pytest.raises(AssertionError):
        assert_one_distribution(active_correction(shots, 1.5 * loop_ns, POOR)[0], theirs)


LEAKY = {"every_edge.leakage": 0.05, "every_qubit.leakage_t1_us": 2}
BURST = {"bursts": [{"from_round": 1, "to_round": 2, "error": 0.4, "chance": 0.5}]}
UNEVEN = {"every_qubit.readout_error_1": 0.2, "noise.projection": "end", "qubits.q2.t1_us": 3}


@pytest.mark.parametrize("settings", [LEAKY, BURST, UNEVEN], ids=["leakage", "burst", "uneven"])
def test_plays_back_to_back_have_the_racks_other_noise(noisy, tmp_path, settings):
    cycle = "CX 0 1\nTICK\nCX 2 1\nTICK\nMR 1\nHERALD_LEAKAGE_EVENT 0\n"
    plays = ["R 0 1 2\nTICK\nH 0\nTICK\nCX 0 2\nTICK\nT 0 2\n", cycle, cycle, "MX 0 2\n"]
    options = {"shots": 50_000, "settings": settings}
    theirs, _ = measurements(noisy, "TICK\n".join(plays), 6, tmp_path, **options)
    with Device(seed=1, **options) as device:
        assert_one_distribution(np.hstack([device.play(play).bits for play in plays]), theirs)


def test_a_whole_circuit_with_its_own_noise_has_stims_statistics():
    circuit = qecloop.generate("memory", distance=3, rounds=12, error=0.01)
    with Device(20_000, seed=1) as device:
        bits = device.play(circuit).bits
    events = circuit.compile_m2d_converter().convert(measurements=bits, append_observables=True)
    expected = circuit.compile_detector_sampler(seed=1).sample(400_000, append_observables=True)
    assert_near(events.mean(axis=0), expected.mean(axis=0), 19_000)


def random_play(rng, must_measure):
    play = []
    for _ in range(rng.randint(1, 2)):
        left, layer = rng.sample(range(3), rng.randint(1, 3)), []
        while left:
            gate = rng.choice(["H", "H", "S", "X", "SQRT_X", "R", "CX", "CZ", "CX", "ISWAP"])
            width = 2 if gate in ("CX", "CZ", "ISWAP") else 1
            layer.append((gate if width <= len(left) else "H", left[:width]))
            left = left[width:]
        play.append(layer)
    return [*play, [(rng.choice(["M", "MX", "MR"]), [rng.randrange(3)])]] if must_measure else play


@pytest.mark.parametrize("seed", range(6))
def test_shots_that_branch_and_wait_agree_with_a_loop_over_stim(seed):
    """After each result, a shot plays one of two plays, after one of two waits or at once."""
    rng = random.Random(seed)
    noise = {"t1_us": 12, "t2_us": 7, "gate_error": 0.02, "readout_error": 0.03}
    steps = [
        (random_play(rng, True), [(random_play(rng, False), rng.choice(waits)) for _ in range(2)])
        for waits in [[None, 0, 700, 6000]] * 3
    ]
    last = [[("M", [qubit]) for qubit in range(3)]]
    theirs, their_ends = [], {}
    for number in range(1500):
        shot, results = StimShot(number, pair_error=0.05, **noise), []
        for measuring, branches in steps:
            (bit,), arrived = shot.play(measuring)
            play, wait = branches[bit]
            at_ns = None if wait is None else max(arrived, *shot.free.values()) + wait
            shot.play(play, at_ns)
            results.append(bit)
        bits, their_ends[tuple(results)] = shot.play(last)
        theirs.append(results + bits)
    settings = {f"every_qubit.{key}": value for key, value in noise.items()}
    with Device(30_000, seed=seed, settings=settings | {"every_edge.error": 0.05}) as device:
        results = []
        for measuring, branches in steps:
            readout = device.play(text_of(measuring))
            ready = np.maximum(readout.arrived_ns, device.free_ns())
            for value, (play, wait) in enumerate(branches):
                rows = readout.bits[:, 0] == value
                at_ns = None if wait is None else ready[rows] + wait
                device.play(text_of(play), rows=rows, at_ns=at_ns)
            results.append(readout.bits)
        final = device.play(text_of(last))
    paths = np.hstack(results)
    assert_one_distribution(np.hstack([paths, final.bits]), theirs)
    for path, end in their_ends.items():
        assert set(final.arrived_ns[(paths == path).all(axis=1)]) == {end}


def test_each_row_decays_for_its_own_wait():
    waits = np.repeat([0, 5000, 20_000, 90_000], 20_000)
    settings = {"every_qubit.t1_us": 30, "every_qubit.t2_us": 12}
    with Device(len(waits), seed=1, noise="circuit", settings=settings) as device:
        start = device.play("X 0\nH 1", at_ns=1e6).end_ns
        flipped = device.play("M !0\nMX 1", at_ns=start + waits).bits.reshape(4, -1, 2)
    expected = [[(1 - math.exp(-ns / 1000 / us)) / 2 for us in (30, 12)] for ns in waits[::20_000]]
    assert_near(flipped.mean(axis=1), expected, 20_000)


def test_leakage_ends_while_a_qubit_waits():
    with Device(20_000, seed=1, settings={"every_qubit.leakage_t1_us": 10}) as device:
        device.play("H 0 1")
        end = device.play("LEAKAGE(1) 1").end_ns
        leaked = device.play("HERALD_LEAKAGE_EVENT 0 1", at_ns=end + 7000).bits
    assert_near(leaked.mean(axis=0), [0, math.exp(-0.7)], 20_000)


def test_a_teleported_t_gate_needs_its_correction():
    with Device(20_000, seed=1, ideal=True) as device:
        needs_s = device.play("H 0 1\nTICK\nT 1\nTICK\nCX 0 1\nTICK\nM 1").bits[:, 0]
        is_corrected = np.arange(20_000) % 2 == 0
        device.play("S 0", rows=needs_s & is_corrected)
        wrong = device.play("T_DAG 0\nTICK\nMX 0").bits[:, 0]
    assert not wrong[is_corrected | ~needs_s].any()
    assert_near([needs_s.mean(), wrong[needs_s & ~is_corrected].mean()], [0.5, 0.5], 4500)
