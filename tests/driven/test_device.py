"""`qecloop.Device`: its times, rows, links, seeds and refusals, and its fixtures."""

import pickle
import tracemalloc
from unittest.mock import Mock

import numpy as np
import pytest
import stim

from emulator.device.stabilizer.states import FramedStates
from emulator.driven import limits
from qecloop import Device, InputError, InputWarning
from tests.support import assert_near


def test_times_follow_the_rack_file_and_the_qubits():
    with Device(3, ideal=True, settings={"latency.receiver_ns": 25}) as device:
        first = device.play("X 0\nTICK\nM 0")
        assert (first.bits.tolist(), first.bits.dtype) == ([[True]] * 3, bool)
        assert [*first.start_ns, *first.end_ns, *first.arrived_ns] == [0] * 3 + [910] * 3 + [
            935
        ] * 3
        flip = device.play("X 0", rows=[2, 0], at_ns=[2000.5, 1000])
        assert (flip.bits.shape, flip.rows.tolist()) == ((2, 0), [2, 0])
        assert flip.arrived_ns.tolist() == flip.end_ns.tolist() == [2030.5, 1030]
        assert device.play("X 7").start_ns.tolist() == [0, 0, 0]
        assert device.free_ns([7, 99]).tolist() == [30] * 3
        assert device.free_ns().tolist() == [1030, 910, 2030.5]
        last = device.play("M 0 7", rows=[2, 1])
        assert last.start_ns.tolist() == [2030.5, 910]
        assert last.bits.tolist() == [[False, True], [True, True]]
        assert not last.lost.any()


def test_many_rounds_of_any_width_keep_their_order():
    pattern = np.random.default_rng(1).random(300) < 0.5
    text = f"X {' '.join(map(str, np.flatnonzero(pattern)))}\nTICK\n"
    text += f"REPEAT 200 {{\nM 0 1 2\nTICK\nX 0\nTICK\n}}\nM {' '.join(map(str, range(300)))}"
    rounds = [pattern[:3] ^ [number % 2 == 1, False, False] for number in range(200)]
    with Device(2, ideal=True) as device:
        readout = device.play(text)
    assert (readout.bits == np.concatenate([*rounds, pattern])).all()
    assert readout.arrived_ns[0] == 30 + 200 * 910 + 900


def test_a_play_may_be_empty_or_have_no_rows():
    with Device(4) as device:
        for text in ("", "TICK", "DETECTOR rec[-1]\nOBSERVABLE_INCLUDE(0) X5", "X_ERROR(0) 0"):
            assert device.play(text).end_ns.tolist() == [0] * 4
        for rows in ([], np.zeros(4, bool)):
            nothing = device.play("M 0 1", rows=rows, at_ns=[])
            assert (nothing.bits.shape, nothing.arrived_ns.shape) == ((0, 2), (0,))
        assert not device.free_ns().any()


def test_a_play_gets_its_own_noise_or_the_racks():
    def rate(text, **options):
        with Device(10_000, seed=1, **options) as device:
            return device.play(text).bits.mean()

    misreads = {"settings": {"every_qubit.readout_error": 0.1}}
    with pytest.warns(InputWarning, match="every_qubit.readout_error, with no effect"):
        own = [rate("M(0.3) 0", **misreads), rate("M 0", noise="circuit", **misreads)]
    racks = [rate("M 0", **misreads), rate("M(0.3) 0", noise="rack", **misreads)]
    assert_near([*own, *racks, rate("M(0.3) 0", ideal=True)], [0.3, 0, 0.1, 0.1, 0], 10_000)


@pytest.mark.parametrize(
    "noisy",
    ["X_ERROR(0) 0\nM 0", "HERALD_LEAKAGE_EVENT(0.01) 0\nM 0", "M(0) 0", "CZ(0.1,0,0,0) 0 1"],
)
def test_gates_with_and_without_channels_do_not_mix_by_default(noisy):
    for first, second in ((noisy, "M 0"), ("M 0", noisy)):
        with Device(seed=1) as device:
            with pytest.raises(InputError, match="at_ns"):  # so it decides nothing
                device.play(second, at_ns=-1)
            end = device.play(first).end_ns
            with pytest.raises(InputError, match=r'noise channel.*noise="circuit"'):
                device.play(second)
            assert device.free_ns() == end
        for options in ({"noise": "rack"}, {"noise": "circuit"}, {"ideal": True}):
            with Device(**options) as device:
                device.play(first), device.play(second)


def test_a_channel_that_is_played_alone_adds_to_the_racks_noise():
    with Device(20_000, seed=1, settings={"every_qubit.readout_error": 0.1}) as device:
        device.play("X_ERROR(0.25) 0\nLEAKAGE(1) 1")
        heralds = device.play("HERALD_LEAKAGE_EVENT(0.3) 1").bits
        rates = [heralds.mean(), device.play("M 0").bits.mean()]
    assert_near(rates, [0.7, 0.25 * 0.9 + 0.75 * 0.1], 20_000)


def test_a_burst_without_qubits_strikes_those_that_a_shot_has_played_on():
    settings = {"bursts": [{"error": 0.3}], "every_qubit.t1_us": np.inf}
    is_early = np.arange(20_000) % 2 == 0
    with Device(20_000, seed=1, noise="circuit", settings=settings) as device:
        for _ in range(2):
            device.play("I 1", rows=is_early)
            device.play("M 0"), device.play("M 0")
            ones = device.play("M 1").bits[:, 0]
            assert not ones[~is_early].any()
            assert_near(ones[is_early].mean(), 2 * 0.2 * 0.8, 10_000)
            device.next_shots()


def test_new_shots_may_use_other_qubits_up_to_the_limit():
    with Device(ideal=True, settings={"limits.qubits": 4}) as device:
        device.play("X 0 1 2")
        device.next_shots()
        assert not device.play("M 0 5 6 7").bits.any()
        with pytest.raises(InputError, match="would have 5 qubits") as refusal:
            device.play("X 1")
    assert str(pickle.loads(pickle.dumps(refusal.value))) == str(refusal.value)


def test_changing_one_array_of_a_readout_changes_no_other():
    with Device(2, ideal=True) as device:
        flip, measured = device.play("X 0"), device.play("M 0")
    flip.end_ns[:], measured.lost[:] = 500, True
    assert flip.arrived_ns.tolist() == [30, 30]
    assert (measured.bits.tolist(), measured.arrived_ns.tolist()) == ([[True]] * 2, [930, 930])


def test_a_stim_circuit_is_read_anew_when_it_changes():
    circuit = stim.Circuit("M 0")
    with Device(ideal=True) as device:
        assert device.play(circuit).bits.shape == (1, 1)
        circuit.append("M", [1])
        assert device.play(circuit).bits.shape == (1, 2)


HARSH = {
    "every_qubit.t1_us": 5,
    "every_edge.leakage": 0.1,
    "every_qubit.leakage_t1_us": 3,
    "bursts": [{"qubits": [0, 3], "from_round": 1, "error": 0.3, "chance": 0.5}, {"error": 0.1}],
    "faults.jitter_ns": 100,
    "faults.drop": 0.05,
}


def feedback(device):
    """Shots come to the qubits in different orders, and in different company."""
    seen = []
    for step in range(4):
        readout = device.play("H 0 1\nTICK\nM 0 1")
        a, b = readout.bits.T
        device.play(f"H 2\nTICK\nT 2\nTICK\nCX 2 {5 - step}" if step < 3 else "H 2", rows=a)
        device.play("CX 0 3\nH 9", rows=b, at_ns=device.free_ns([0, 3, 9])[b] + 900)
        seen += readout.bits, readout.arrived_ns[:, None]
    return np.hstack([*seen, device.play("MX 0 1 2 3 4 5 9").bits])


@pytest.mark.quick
def test_a_shot_depends_on_the_seed_and_its_number_alone():
    with Device(2500, seed=5, settings=HARSH) as device:
        whole = feedback(device)
    for shots in (1, 37):
        with Device(shots, seed=5, settings=HARSH) as device:
            for _ in range(4):
                assert (feedback(device) == whole[device.first_shot :][:shots]).all()
                device.next_shots()
    with (
        Device(2500, settings=HARSH) as device,
        Device(2500, seed=device.seed, settings=HARSH) as b,
    ):
        drawn = feedback(device)
        assert (drawn == feedback(b)).all()
        assert (drawn != whole).any()


def readout_under(shots=20_000, text="M !0 !1", **faults):
    settings = {f"faults.{key}": value for key, value in faults.items()}
    with Device(shots, seed=1, ideal=True, settings=settings) as device:
        return device.play(text)


def test_link_faults_lose_change_and_delay_results():
    dropped = readout_under(drop=0.2, duplicate=0.3, text="M !0\nTICK\nM !1")
    assert_near(dropped.lost.mean(), 1 - 0.8**2, 20_000)
    assert (dropped.bits == ~dropped.lost[:, None]).all()
    assert (dropped.arrived_ns == np.where(dropped.lost, np.inf, 1780)).all()
    corrupted = readout_under(corrupt=0.4, corrupt_bits=[1, 40])
    rates = [corrupted.lost.mean(), (corrupted.bits == [True, False]).all(axis=1).mean()]
    assert_near(rates, [0.2, 0.2], 20_000)
    late = readout_under(reorder=0.3, reorder_ns=500, delay_ns=7)
    assert late.bits.all()
    assert_near([np.mean(late.arrived_ns == ns) for ns in (907, 1407)], [0.7, 0.3], 20_000)
    retried = readout_under(drop=0.1, recovery="retry", retry_ns=400)
    assert retried.bits.all()
    assert_near([np.mean(retried.arrived_ns == ns) for ns in (900, 1300)], [0.9, 0.09], 20_000)


def test_each_receiver_has_a_link_with_its_own_queue():
    wide = "M " + " ".join(map(str, range(257)))
    assert readout_under(2, wide, **{"links.X6B.drop": 1}).lost.all()
    assert not readout_under(2, **{"links.X6B.drop": 1}).lost.any()
    assert readout_under(1, wide, rate_mbps=64).arrived_ns[0] == 900 + 8 * 1000
    wider = "M " + " ".join(map(str, range(7 * 256 + 1)))  # the last word is X6A's ninth
    assert readout_under(1, wider, **{"links.X6A.rate_mbps": 64}).arrived_ns[0] == 900 + 9 * 1000
    with Device(settings={"faults.rate_mbps": 64}) as device:
        times = [
            device.play(f"M {n}", at_ns=ns).arrived_ns[0] for n, ns in enumerate([9000, 0, 10])
        ]
    assert times == [10_900, 1900, 2900]
    with pytest.warns(InputWarning, match="faults.links.APS1, with no effect"):
        readout_under(1, **{"links.APS1.drop": 1})


@pytest.mark.parametrize("recovery", ["detect", "retry"])
def test_a_link_that_gives_up_loses_only_what_is_sent_later(recovery):
    outages = [{"from_ns": 50_000, "to_ns": 200_000}]
    settings = {"faults.recovery": recovery, "faults.outages": outages}
    with Device(3, ideal=True, settings=settings) as device:
        assert device.play("M 0", at_ns=[1e5, 1e5, 3e5]).lost.tolist() == [True, True, False]
        arrived = device.play("M 1", at_ns=[0, 3e5, 4e5]).arrived_ns
        assert arrived.tolist() == [900, np.inf, 400_900]
        assert device.play("M 2", at_ns=60_000).lost.all()
        assert device.play("M 3", at_ns=[2e5, 10, 2e5]).lost.tolist() == [True, False, True]


WIDE = "H 4 5 6\nTICK\nT 4 5 6\nTICK\nR_PAULI(0.1) X4*X5*X6"
BAD_CALLS = [
    ({"at_ns": 100}, "at 100 ns in row 0, as qubit 0 is not free until 910 ns"),
    ({"at_ns": [2000, 909.5], "rows": [1, 3]}, "at 909.5 ns in row 3.* until 910 ns"),
    ({"at_ns": -1}, "at_ns must be from 0"),
    ({"at_ns": [np.nan] * 4}, "got nan"),
    ({"at_ns": np.inf}, "results were lost"),
    ({"at_ns": 10**400}, "far too large"),
    ({"at_ns": (1 << 48) // 6}, "as long as a shot may last"),
    ({"at_ns": [1000] * 4, "rows": [0]}, "each of the 1 rows"),
    ({"at_ns": "soon"}, "must be a number"),
    ({"at_ns": True}, "must be a number"),
    ({"rows": [True, False]}, "mask of 2 entries, and the device has 4"),
    ({"rows": [0, 1, 1, 0]}, "rows has 0 twice"),
    ({"rows": [4]}, "from 0 to 3, got 4"),
    ({"rows": [-1]}, "got -1"),
    ({"rows": [0.5]}, "list of rows"),
    ({"rows": [[0], [1, 2]]}, "list of rows"),
    ({"rows": np.ones((4, 1), bool)}, r"shape \(4, 1\)"),
    ({"circuit": "H 0\nHH 1"}, "the play, line 2"),
    ({"circuit": "M 0\nCX rec[-1] 1"}, "line 2: the controller makes the decisions"),
    ({"circuit": "CX sweep[0] 1"}, "the controller makes the decisions"),
    ({"circuit": "REPEAT[until=L0] 1 {\nM 0\n}"}, "the controller makes the decisions"),
    ({"circuit": "REPEAT 999999999 {\nM 0\n}"}, "limits.operations"),
    ({"circuit": "H " + " ".join(map(str, range(30)))}, "limits.qubits"),
    ({"circuit": WIDE}, "limits.active_qubits"),
    ({"circuit": None}, "Stim's text or a stim.Circuit"),
]


@pytest.mark.parametrize(("call", "message"), BAD_CALLS)
def test_a_bad_call_is_explained_and_changes_nothing(call, message):
    settings = {"limits.active_qubits": 2, "limits.qubits": 20, "bursts": [{"error": 0.5}]}
    with Device(4, seed=1, settings=settings) as device, Device(4, seed=1, settings=settings) as b:
        device.play("H 0\nTICK\nM 0"), b.play("H 0\nTICK\nM 0")
        with pytest.raises(InputError, match=message):
            device.play(**{"circuit": "X 0 1", **call})
        later = "T 4\nTICK\nREPEAT 9 {\nH 0 1 4 5\nTICK\nM 0 1 4 5\n}"
        ours, theirs = device.play(later), b.play(later)
        assert (ours.bits == theirs.bits).all()
        assert (ours.end_ns == theirs.end_ns).all()


def rounds(count, qubits=1):
    return f"REPEAT {count} {{\nMX {' '.join(map(str, range(qubits)))}\nTICK\nH 0\nTICK\n}}"


def test_what_would_exhaust_the_memory_is_refused():
    qubits = range(16)
    product = "*".join(f"X{qubit}" for qubit in qubits)
    wide = "".join(f"H {qubit}\nT {qubit}\n" for qubit in qubits) + f"R_PAULI(0.1) {product}"
    for shots, text, message in (
        (100_000, wide, "the amplitudes of"),
        (100_000, rounds(100_000), "100,000 words, each with room for all 100,000 shots"),
        (1, "REPEAT 20000000 {\nM 0\n}", "20,000,000 results need more than 4 GiB"),
    ):
        with Device(shots, ideal=True) as device:
            with pytest.raises(InputError, match=message):
                device.play(text)
            assert not device.play("M 0").bits.any()


@pytest.mark.parametrize(
    ("shots", "text", "faults"),
    [
        (1, rounds(3000), {}),
        (3, rounds(1000), {"corrupt": 0.3, "duplicate": 0.3, "reorder": 0.3, "jitter_ns": 9}),
        (1500, rounds(500, 33), {}),
        (1500, rounds(500, 32), {"corrupt": 0.3, "reorder": 0.3, "jitter_ns": 9}),
    ],
    ids=["one shot", "few shots with faults", "many shots", "many shots with faults"],
)
def test_the_bound_on_a_plays_results_holds(shots, text, faults):
    settings = {f"faults.{key}": value for key, value in faults.items()}
    with Device(shots, seed=1, ideal=True, settings=settings) as device:
        device.play(text)  # which fills the caches
        tracemalloc.start()
        try:
            readout = device.play(text)
            assert len(readout.bits) == shots
            held = tracemalloc.get_traced_memory()[0]
        finally:
            tracemalloc.stop()
        bound = limits.result_bytes(device._compiled(text), shots, shots, bool(faults))
    assert bound / 10 < held < bound


def test_frames_and_clocks_have_their_limits(monkeypatch):
    monkeypatch.setattr(limits, "MOST_BYTES", 1_000_000)
    times = np.arange(10_000) * 1e6  # which take eight bytes each
    with Device(10_000, ideal=True) as device:
        for qubit in range(12):
            device.play(f"X {qubit}", at_ns=times + qubit)
        with pytest.raises(InputError, match="the times at which the qubits are free"):
            device.play("X 12", at_ns=times)
        device.play("I 0", at_ns=times + 100)  # its clock replaces another
        assert device.play(f"M {' '.join(map(str, range(3)))}").bits.all()
        with pytest.raises(InputError, match="10,000 shots of 400 qubits"):
            device.play(f"X {' '.join(map(str, range(400)))}")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shots": 0}, "^shots must be a whole number from 1"),
        ({"shots": 1.5}, "^shots must be a whole number"),
        ({"seed": -1}, "^seed must be a whole number"),
        ({"noise": "loud"}, "^noise must be circuit or rack"),
        ({"rack": "absent.toml"}, "absent.toml"),
        ({"settings": {"every_qubit.t1": 5}}, "^the setting every_qubit.t1: .*t1_us"),
        ({"settings": {"faults.links.X7.drop": 1}}, "X7 names no link"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        Device(**options)


@pytest.mark.parametrize("qubits", [0, np.array(0), "01", [[0]], [-1]])
def test_free_ns_takes_only_a_list_of_qubits(qubits):
    with Device() as device, pytest.raises(InputError, match=r"qubits? must be"):
        device.free_ns(qubits)


def test_shots_whose_play_was_interrupted_are_refused(monkeypatch):
    with Device(ideal=True) as device:
        with monkeypatch.context() as patch:
            patch.setattr(FramedStates, "sample", Mock(side_effect=KeyboardInterrupt))
            with pytest.raises(KeyboardInterrupt):
                device.play("X 0")
        with pytest.raises(InputError, match="interrupted"):
            device.play("M 0")
        device.next_shots()
        assert not device.play("M 0").bits.any()


def test_a_latency_that_is_the_controllers_own_is_warned_of():
    with pytest.warns(InputWarning, match="latency.link_ns has no effect") as caught:
        Device(settings={"latency.link_ns": 400})
    assert caught[0].filename == __file__


def test_a_closed_device_says_so():
    with Device() as device:
        readout = device.play("M 0")
    assert readout.bits.shape == (1, 1)
    with pytest.raises(InputError, match="closed"):
        device.play("M 0")


def test_the_fixtures(qecloop_device, qecloop_make_device, pytestconfig, monkeypatch):
    assert (qecloop_device.shots, qecloop_device.seed) == (1000, pytestconfig.option.qecloop_seed)
    monkeypatch.setattr(pytestconfig.option, "qecloop_seed", 77)
    device = qecloop_make_device(5, ideal=True)
    assert (device.seed, device.play("X 0\nM 0").bits.sum()) == (77, 5)


@pytest.mark.qecloop_device(9, settings={"faults.links.X6A.drop": 1, "timing.gate_ns": 100})
class TestStackedMarkers:
    @pytest.mark.qecloop_device(shots=3, settings={"timing.gate_ns": 200})
    def test_they_add_up(self, qecloop_device, qecloop_make_device):
        for device in (qecloop_device, qecloop_make_device(ideal=True)):
            assert device.play("X 0").end_ns.tolist() == [200] * 3
            assert device.play("M 0").lost.all()


@pytest.mark.qecloop_device(shots=7, ideal=True)
async def test_the_async_fixture(qecloop_async_device):
    await qecloop_async_device.aplay("X 0", rows=[3])
    assert np.flatnonzero((await qecloop_async_device.aplay("M 0")).bits).tolist() == [3]
