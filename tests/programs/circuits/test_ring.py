"""A circuit really goes round the ring: its links, its programs and its rack all matter."""

import json
import math
import os
import signal

import numpy as np
import pytest
import stim

from emulator.programs.sequence_files import read_sequence
from protocol.isa.instructions import Op
from protocol.isa.sequence import Sequence
from qecloop import Rack
from tests.programs.circuits.plain_loop import RandomBitProgram
from tests.programs.circuits.support import NO_DECAY, bits, generated, run
from tests.programs.circuits.test_decisions import prepared_until_quiet
from tests.support import assert_near, cli, cli_json, serving

FEEDBACK = "X 0\nRX 2\nM 0\nCX rec[-1] 1\nTICK\nM 1\nMX 2"
FAULTS = {f"faults.{key}": 0.002 for key in ("drop", "duplicate", "reorder", "corrupt")}


@pytest.mark.parametrize("link_ns", [210, 5000, 30_000])
def test_a_qubit_decays_while_it_waits_for_feedback(noisy, link_ns):
    settings = {"latency.link_ns": link_ns, "every_qubit.t1_us": 20, "qubits.q2.t2_us": 10}
    settings |= {"qubits.q0.t1_us": math.inf, "qubits.q0.t2_us": math.inf}
    settings |= {"every_qubit.readout_error": 0, "every_qubit.gate_error": 0}
    result = run(noisy, FEEDBACK, 40_000, noise="rack", settings=settings, records=True)
    # The stall comes on top of two gates and a readout. Qubit 2 is reset for the first 160 ns.
    us = (link_ns + 190 + 30 + 880 + 30) / 1000
    wanted = [1, (1 + math.exp(-us / 20)) / 2, (1 - math.exp(-(us - 0.16) / 10)) / 2]
    assert_near(bits(result, "measurements").mean(axis=0), wanted, 40_000)
    assert result.loop_latency_ns["max"] == link_ns + 190


def test_a_dead_link_stalls_feedback(noisy):
    result = run(noisy, FEEDBACK, 5, settings={"faults.links.APS1.drop": 1})
    assert result.failed == 5
    assert "the link into APS1 lost a message" in result.failures[0]["reason"]


def test_the_racks_noise_is_that_of_its_gates_readouts_and_time(noisy):
    quiet = NO_DECAY | {
        "every_qubit.readout_error": 0,
        "every_qubit.gate_error": 0,
        "every_edge.error": 0,
    }
    own = {
        "qubits.q0.gate_error": 0.3,
        "qubits.q1.readout_error": 0.1,
        "edges.q3-q2.error": 0.3,
        "qubits.q4.t1_us": 2,
        "qubits.q5.back_action": 0.25,
    }
    text = "X 0\nCX 2 3\nI 4\nTICK\nM 0 1 2 5\nTICK\nM 4 5"
    result = run(noisy, text, 40_000, settings=quiet | own, records=True)
    decayed = (1 - math.exp(-(40 + 880) / 2000)) / 2
    wanted = [1 - 0.2, 0.1, 0.3 * 8 / 15, 0, decayed, 0.25]
    assert_near(bits(result, "measurements").mean(axis=0), wanted, 40_000)
    assert result.noise == "rack"


def test_the_noise_is_the_files_if_it_has_any_and_none_if_ideal(noisy, ideal):
    circuit = generated("memory", error=0.02)
    own, racks, none = run(noisy, circuit), run(noisy, circuit, noise="rack"), run(ideal, circuit)
    assert [each.noise for each in (own, racks, none)] == ["circuit", "rack", "none"]
    assert own.detection_fraction > 3 * racks.detection_fraction > none.detection_fraction == 0


def test_a_layer_lasts_as_long_as_its_slowest_qubit(ideal):
    text = "REPEAT 3 {\nH 0 0 0 0 0\nCX 0 1\nX 2\nDEPOLARIZE1(0.1) 3\nM 1 2\nMPAD 0\nTICK\n}"
    assert run(ideal, text, 1).round_ns == 5 * 30 + 40 + 880
    assert run(ideal, "M 0", 1).round_ns is None


def test_a_corrupted_result_reaches_the_decoder_and_can_cost_a_logical_error(noisy):
    circuit = generated("memory", code="repetition", rounds=1, error=1e-9)

    script = [{"message": 0, "action": "corrupt", "bit": 2}]
    mended = run(noisy, circuit, 10, settings={"faults.links.X6A.script": script})
    assert (mended.logical_errors, mended.acted_on_wrong_word) == (0, 10)
    assert mended.detection_fraction > 0
    circuit, every_word = generated("memory", error=1e-6), {"faults.links.X6A.corrupt": 1}
    assert run(noisy, circuit, settings=every_word).logical_errors > 0
    assert run(noisy, circuit).logical_errors == 0


@pytest.mark.parametrize("name", ["memory", "feed-forward", "teleport-s"])
@pytest.mark.parametrize(
    "faults", [{}, FAULTS | {"faults.jitter_ns": 300}], ids=["clean", "faults"]
)
def test_the_digest_does_not_depend_on_the_batch(noisy, name, faults):
    circuit = generated(name, steps=2, error=0.004)
    settings = faults | {
        "decoder.event_ns": 400,
        "decoder.job_ns": 900,
        "layout.qubits_per_sequencer": 12,
    }
    results = [run(noisy, circuit, 60, batch=size, settings=settings) for size in (None, 7, 1)]
    results.append(run(noisy, circuit, 60, settings=settings, records=True))
    assert len({each.digest for each in results}) == 1
    assert len({each.completed for each in results}) == 1 < results[0].completed


@pytest.mark.ray
def test_ray_gives_the_same_digest_on_any_number_of_actors(noisy, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "beside.py").write_text(
        "import sinter\nMINE = sinter.BUILT_IN_DECODERS['pymatching']"
    )
    circuit = generated("feed-forward", steps=2, error=0.004)
    options = {
        "settings": FAULTS | {"decoder.event_ns": 100},
        "decoder": "beside:MINE",
        "batch": 30,
    }
    wanted = run(noisy, circuit, 60, **options).digest
    with Rack() as rack, Rack(actors=2, racks=2) as small:
        for each, actors in ((rack, 6), (small, 4)):
            result = run(each, circuit, 60, **options)
            assert result.digest == wanted
            assert len({component["pid"] for component in result.components}) == actors
        deciding = {"settings": FAULTS | {"decoder.min_gap_db": 3}, "batch": 35}
        digests = {
            run(each, prepared_until_quiet(), 60, **deciding).digest for each in (noisy, rack)
        }
        assert len(digests) == 1
        local, ray = (run(own, RandomBitProgram(2).text, 40, batch=25) for own in (noisy, rack))
        assert (ray.digest, ray.counts) == (local.digest, local.counts)

        magic, prior = (generated("teleport-t", rounds=1, steps=1, error=p) for p in (0.001, 0.01))
        worse = {"bursts": [{"error": 0.1, "chance": 0.5}], "every_edge.leakage": 0.01}
        worse |= {"faults.recovery": "retry", "faults.drop": 0.01}
        local, ray = (
            run(each, magic, 20, prior=prior, noise="rack", settings=worse)
            for each in (noisy, rack)
        )
        assert (ray.digest, ray.completed > 0) == (local.digest, True)

        # The decoder's copy is the last component. A lost one is replaced, and no shot is.
        *_, first, copy = run(rack, circuit, 1).components
        assert first["name"] == copy["name"] == "decoder"
        targets = [copy["pid"]]

        def strike(*_):
            if targets:
                os.kill(targets.pop(), signal.SIGKILL)

        # Up to nine batches can start before the first is reported, so three must follow the kill.
        result = run(rack, circuit, 60, **options | {"batch": 5}, progress=strike)
        assert result.digest == wanted
        assert [each["component"] for each in result.restarts] == ["decoder"]


@pytest.mark.parametrize(("gate", "stall_us"), [("CZ 1 2", 10.4), ("I 1 2", 0.4)])
def test_a_late_word_stalls_the_qubits_of_all_sequencers_at_its_barrier(noisy, gate, stall_us):
    """Only qubit 2 decays, and the late word goes to the sequencer of qubit 1."""
    text = f"M 0\nCX rec[-1] 1\nTICK\n{gate}\nTICK\nM 2"
    settings = NO_DECAY | {"qubits.q2.t1_us": 20, "qubits.q2.t2_us": 20}
    settings |= {"every_qubit.readout_error": 0, "every_qubit.gate_error": 0, "every_edge.error": 0}
    settings |= {"layout.qubits_per_sequencer": 1, "faults.links.APS2.delay_ns": 10_000}
    result = run(noisy, text, 40_000, noise="rack", settings=settings, records=True)
    assert result.failed == 0
    us = stall_us + (880 + 30 + 40) / 1000
    assert_near(bits(result, "measurements")[:, 1].mean(), (1 - math.exp(-us / 20)) / 2, 40_000)


def test_a_barrier_adds_up_the_delays_of_different_sequencers(noisy, tmp_path):
    """The first word is late at one sequencer, and the second word at the other."""
    text = "M 0\nCX rec[-1] 1\nTICK\nCX 0 1\nTICK\n" * 2 + "M 0 1"
    settings = {"layout.qubits_per_sequencer": 1}
    punctual = run(noisy, text, 1, settings=settings)
    for message, (line, delay_ns) in enumerate([("APS1", 3000), ("APS2", 700)]):
        late = {"message": message, "action": "delay", "delay_ns": delay_ns}
        settings[f"faults.links.{line}.script"] = [late]
    result = run(noisy, text, 1, settings=settings, trace=tmp_path / "shot.json")
    assert result.duration_ns == punctual.duration_ns + 3700
    events = json.loads((tmp_path / "shot.json").read_text())["traceEvents"]
    tracks = {e["tid"]: e["args"]["name"] for e in events if e["name"] == "thread_name"}
    waits = [(tracks[e["tid"]], e["args"]["ns"]) for e in events if e.get("cat") == "barrier"]
    assert waits == [("APS2 barrier", 3000), ("APS1 barrier", 700)]
    *_, first, second = (e["ts"] for e in events if e.get("cat") == "readout")
    assert first == second == pytest.approx((2 * (880 + 400 + 30 + 40) + 3700) / 1000)


def test_no_shot_of_a_wide_code_fails_on_links_that_retry(noisy):
    circuit = generated("feed-forward", distance=7, steps=1, error=0.003)
    result = run(noisy, circuit, 100, settings={"faults.drop": 0.05, "faults.recovery": "retry"})
    assert result.messages["links"]["APS2"]["retried"] > 0
    assert result.failed == 0


@pytest.mark.parametrize(
    ("name", "role"), [("TDM", "processor"), ("X6A", "receiver"), ("APS1", "sequencer")]
)
def test_an_outside_peer_gives_the_same_digest(noisy, name, role):
    circuit, settings = generated("feed-forward", steps=2, error=0.01), {"decoder.event_ns": 300}
    with serving(role) as address, Rack(backend="local", external={name: str(address)}) as rack:
        assert (
            run(rack, circuit, 50, settings=settings).digest
            == run(noisy, circuit, 50, settings=settings).digest
        )


@pytest.fixture
def emit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def emit(text, *options):
        (tmp_path / "c.stim").write_text(str(text))
        assert cli("circuit", "c.stim", "--emit", "out", *options).exit_code == 0
        return tmp_path / "out"

    return emit


def test_emitted_programs_play_as_the_circuit_does(emit):
    emit(generated("feed-forward", steps=1))
    same = "--backend", "local", "--seed", 1, "--shots", 200
    assert (
        cli_json("play", "out", *same)["digest"] == cli_json("circuit", "c.stim", *same)["digest"]
    )
    assert "MR " in cli("disasm", "out/circuit-APS1.aps2").stdout
    assert "order another pass" in cli("disasm", "out/circuit-TDM.aps2").stdout


@pytest.mark.parametrize("lines", [1, 2])
def test_deleting_a_pulse_changes_the_outcome(emit, lines):
    text = "X 0\nTICK\nM 0 1\nOBSERVABLE_INCLUDE(0) rec[-2]"
    folder = emit(text, "--ideal", "--set", f"layout.qubits_per_sequencer={3 - lines}")
    play = "play", "out", "--backend", "local", "--shots", 9
    assert cli_json(*play)["observables"] == [1]
    path = folder / "circuit-APS1.aps2"
    words, (in_phase, quadrature) = (each := read_sequence(path)).words, each.channels
    path.write_bytes(Sequence(words, (bytes(8) + in_phase[8:], quadrature)).pack())
    result = cli_json(*play)
    assert (result["observables"], result["logical_errors"]) == ([0], 9)


@pytest.mark.parametrize(
    "text",
    [
        generated("memory", rounds=500),
        "REPEAT 70000 {\nX 0\nM 0\nDETECTOR rec[-1]\n}",
        "REPEAT 90 {\nREPEAT 80 {\nH 0\nTICK\n}\nMR 0\nTICK\n}",
    ],
    ids=["memory", "past the counter", "nested"],
)
def test_loops_stay_loops(emit, text):
    for path in emit(text, "--decoder", "none").glob("*.aps2"):
        code = read_sequence(path).instructions()
        assert len(code) < 60
        assert any(each.op == Op.REPEAT for each in code)


def test_loops_past_the_repeat_counter_run_every_pass(ideal):
    text = "REPEAT 3 {\nREPEAT 131073 {\nC_XYZ 0\n}\nM 1\n}\nREPEAT 65538 {\nS 0\n}\nM 0"
    result = run(ideal, text, 2, records=True)
    assert (bits(result, "measurements") == stim.Circuit(text).reference_sample()).all()
    assert result.round_ns == pytest.approx((2 * (131073 * 30 + 880) + 65538 * 30 + 880) / 3)


def test_a_replay_decodes_recorded_shots(noisy, tmp_path):
    circuit = generated("memory", distance=5, error=0.008)
    sampled = run(noisy, circuit, 700, measurements=tmp_path / "m.01", records=True)
    (tmp_path / "m.b8").write_bytes(
        np.packbits(bits(sampled, "measurements"), 1, "little").tobytes()
    )
    (tmp_path / "w.01").write_text((tmp_path / "m.01").read_text(), "utf-16", newline="\r\n")
    for name in ("m.01", "m.b8", "w.01"):
        again = noisy.circuit(circuit, replay=tmp_path / name, batch=300, records=True)
        assert again.shots == 700
        assert (again.records["observables"] == sampled.records["observables"]).all()
        assert again.digest == sampled.digest


def test_shots_are_the_same_whether_or_not_equal_reference_states_are_joined(noisy, monkeypatch):
    circuit, options = generated("teleport-s", error=0.01), {"settings": {"decoder.event_ns": 300}}
    joined = run(noisy, circuit, 40, **options).digest
    monkeypatch.setattr("emulator.device.stabilizer.reference._QUBITS_FOR_EACH_LOOKALIKE", 1e-9)
    assert run(noisy, circuit, 40, **options).digest == joined
