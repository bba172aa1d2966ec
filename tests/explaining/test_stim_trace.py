"""`--trace shot.stim` has the faults that really struck: Stim gives it the shot's own events."""

import re
from collections import Counter

import numpy as np
import pytest
import stim

from emulator.common.errors import InputError
from emulator.explaining.stim_file import stim_text
from emulator.programs.circuits.experiments import Experiment
from tests.explaining.support import NO_DECAY, row, sampled, traced
from tests.programs.circuits.plain_loop import RandomBitProgram, RandomProgram
from tests.support import cli, refused

NOISY_RACK = {
    "decoder.job_ns": 1500,
    "every_qubit.t1_us": 20,
    "every_qubit.readout_error": 0.05,
    "every_qubit.readout_error_1": 0.1,
    "every_edge.error": 0.05,
}
HOSTILE_RACK = {
    "every_edge.leakage": 0.003,
    "every_qubit.leakage_t1_us": 3,
    "faults.jitter_ns": 300,
    "bursts": [{"from_round": 1, "to_round": 2, "error": 0.1}],
}


def check_shots(text, shots, seen, **options):
    result, every = traced(text, shots, **options)
    records = result.records
    for shot in every:
        number, written = shot.number, stim_text(shot)
        events, flips = sampled(written)
        noisy = (own for own in stim.Circuit(written) if stim.gate_data(own.name).is_noisy_gate)
        assert all(own.gate_args_copy() in ([], [1]) for own in noisy)
        if not records["completed"][number]:
            assert re.search("did not complete|was discarded", written)
            continue
        results, layout = row(records, "measurements", number), shot.analysis.layout
        assert (events == row(records, "detections", number)).all(), written
        recorded = layout.flips(results[None], records[layout.path_name][number].tolist())[0]
        if "pauli_flips" in records:
            recorded ^= records["pauli_flips"][number].astype(np.uint8)
        notes = " ".join(re.findall(r"^# (.*)", written, re.M))
        random = "".join(re.findall(r"sampled afresh by Stim: (.*?)\.", notes)).split()
        compared = [k for k in result.scored if f"L{k}" not in random]
        assert (flips[:, compared] == recorded[compared]).all(), written
        assert "other values" not in notes
        if "no qubit of the shot" in written:  # only feedback may need the spare qubit
            assert shot.history.decisions or shot.link_faults
        assert shot.history.is_whole
        if "no result of the shot" not in written:  # so the faults alone have given those events
            assert stim.Circuit(written).num_measurements == len(results)
        seen.update(compared=len(compared), scored=len(result.scored))
        seen.update(shots=1, events=int(events[0].sum()), flips=int(recorded[compared].sum()))
        seen.update(place.kind.key for place in shot.history.places)
        seen.update(fault.cause.split(" of ")[0] for fault in shot.faults)
        seen.update(skipped="skipped block" in written, padded="no result of the shot" in written)


@pytest.mark.parametrize(
    ("kind", "seeds"), [(RandomProgram, range(30)), (RandomBitProgram, range(17))]
)
def test_stim_gives_random_programs_the_recorded_events_and_flips(kind, seeds):
    seen = Counter()
    for seed in seeds:
        noise = "rack" if seed % 3 else "circuit"
        options = {"decoder": "none", "noise": noise, "settings": NOISY_RACK}
        check_shots(kind(seed).text, 7, seen, seed=seed, **options)
    assert seen["shots"] >= 80  # with the 40 of tasks, 200
    assert seen["compared"] > 0.9 * seen["scored"], seen
    assert seen["padded"] <= (0 if kind is RandomProgram else 2)  # after a misread named bit
    assert min(seen[key] for key in ("events", "flips", "wait", "retry", "skipped")) > 10, seen
    assert min(seen[key] for key in ("decay in a stall", "readout error", "gate error")) > 5, seen


@pytest.mark.parametrize("name", ["memory", "feed-forward", "teleport-s", "lattice-surgery"])
def test_stim_gives_surface_codes_theirs_with_leaks_bursts_and_jitter(name):
    seen, text = Counter(), Experiment(name, steps=1, error=0.005).text()
    check_shots(text, 4, seen)
    check_shots(text, 4, seen, noise="rack", window="2,2", settings=HOSTILE_RACK)
    assert (seen["shots"], seen["padded"]) == (8, 0)
    assert seen["burst"]
    assert name == "memory" or (seen["leakage"] and seen["a leaked qubit in CX"])


def test_events_that_a_link_has_changed_are_flipped_and_named():
    seen, text = Counter(), Experiment("memory", error=0.003).text()
    check_shots(text, 20, seen, settings={"faults.links.X6A.corrupt": 0.2})
    assert seen["padded"] > 3
    assert seen["link X6A"] >= seen["padded"]


def test_detectors_keep_the_files_order_and_results_theirs():
    text = """H 0
        X_ERROR(0.5) 1 2
        M 0 1
        TICK
        M 2
        DETECTOR rec[-1]
        DETECTOR rec[-2]"""
    result, every = traced(text, 12, decoder="none")
    for shot in every:
        written = stim_text(shot)
        assert (sampled(written)[0] == row(result.records, "detections", shot.number)).all()
        results = stim.Circuit(written).compile_sampler().sample(1)[0]
        assert (results[1:] == row(result.records, "measurements", shot.number)[1:]).all()


def test_each_fault_has_its_own_line_qubits_and_time():
    text = "X_ERROR(1) 0\nH 1\nTICK\nX_ERROR(1) 0\nE(1) Z1 Y2\nM(1) 0\nTICK\nX_ERROR(1) 0 0\nM 0"
    (shot,) = traced(text, 1, decoder="none", settings=NO_DECAY)[1]
    assert [(f.what, f.line, f.qubits, f.time // 6) for f in shot.faults] == [
        ("X0", 1, (0,), 0),
        ("X0", 4, (0,), 30),
        ("Z1 Y2", 5, (1, 2), 30),
        ("misread result", 6, (0,), 30),
        ("X0", 8, (0,), 910),
        ("X0", 8, (0,), 910),
    ]


def test_faults_strike_as_often_as_their_channel_says():
    shots = traced("DEPOLARIZE2(0.3) 0 1 1 2\nM 0 1 2", 300, decoder="none")[1]
    counts = Counter(fault.qubits for shot in shots for fault in shot.faults)
    assert counts.keys() == {(0, 1), (1, 2)}
    assert all(abs(count - 90) < 4 * (300 * 0.3 * 0.7) ** 0.5 for count in counts.values())


def test_a_line_of_openqasm_is_that_of_its_file(tmp_path, noisy):
    (file := tmp_path / "a.qasm").write_text(
        'OPENQASM 2.0;\ninclude "qelib1.inc";\nqreg q[1];\ncreg c[1];\n\nx q[0];\nmeasure q -> c;\n'
    )
    settings = NO_DECAY | {"every_qubit.readout_error": 1, "every_qubit.gate_error": 0}
    noisy.circuit(file, shots=1, settings=settings, trace=tmp_path / "s.stim")
    assert re.findall("# fault, line (.)", (tmp_path / "s.stim").read_text()) == ["7"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("H 0\nT 0\nM 0", "cannot hold T gates"),
        ("LEAKAGE(1) 0\nCZ 0 1\nHERALD_LEAKAGE_EVENT 0\nM 1", "cannot hold leakage"),
    ],
)
def test_the_file_says_what_stim_cannot_hold(tmp_path, noisy, text, words):
    (tmp_path / "c.stim").write_text(text)
    noisy.circuit(tmp_path / "c.stim", shots=1, decoder="none", trace=tmp_path / "s.stim")
    assert words in (tmp_path / "s.stim").read_text()
    assert stim.Circuit.from_file(tmp_path / "s.stim").num_measurements


def test_wrong_names_the_first_wrong_shot_at_any_batch_size(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "c.stim").write_text(Experiment("feed-forward", steps=1, error=0.002).text())
    words = "circuit c.stim --backend local --seed 3 --shots 400 --trace-shots wrong --trace"
    cli(*words.split(), "a.stim", "--out", "r.npz", "--observables", "o.01")
    cli(*words.split(), "b.stim", "--batch", 7)
    first = np.load("r.npz")["logical_error"].argmax()
    written = (tmp_path / "a.stim").read_text()
    assert first > 7
    assert written.startswith(f"# Shot {first} of")
    assert written == (tmp_path / "b.stim").read_text()
    flips = (tmp_path / "o.01").read_text().split()[first]
    assert "".join(map(str, sampled(written)[1][0].astype(int))) == flips


def test_wrong_works_for_the_papers_rack_and_warns_if_there_is_none(tmp_path, noisy, ideal):
    result = noisy.run("rec", seed=1, records=True, trace=tmp_path / "t.vcd", trace_shots="wrong")
    first = (result.records["majority"] == 0).argmax()
    assert f"shot_{first} " in (tmp_path / "t.vcd").read_text()
    result = ideal.run("rec", shots=5, trace=tmp_path / "t.vcd", trace_shots=["wrong"])
    assert "no wrong shot" in result.warnings[0]["text"]


def test_a_trace_that_cannot_be_made_is_refused(tmp_path, noisy):
    local = "--backend", "local"
    assert "has pulses" in refused("run", "rec", "--trace", tmp_path / "s.html", *local)
    circuit, trace = stim.Circuit("M 0"), tmp_path / "s.stim"
    with pytest.raises(InputError, match="must name one shot"):
        noisy.circuit(circuit, trace=trace, trace_shots=[0, 1])
    with pytest.raises(InputError, match="recording does not say"):
        noisy.circuit(circuit, trace=trace, replay=np.zeros((2, 1), bool))


@pytest.mark.ray
def test_ray_traces_the_same_shot(tmp_path, noisy):
    from qecloop import Rack

    circuit = stim.Circuit(Experiment("feed-forward", steps=1, error=0.01).text())
    with Rack(actors=2) as rack:
        result = rack.circuit(circuit, shots=50, seed=1, trace=tmp_path / "ray.stim")
    local = noisy.circuit(circuit, shots=50, seed=1, trace=tmp_path / "local.stim")
    assert (tmp_path / "ray.stim").read_text() == (tmp_path / "local.stim").read_text()
    assert result.attribution() == local.attribution()
