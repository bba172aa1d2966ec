"""Loops that stay loops, in the compiler and on the links, change nothing."""

import math
from unittest import mock

import pytest
import stim

from emulator.common.looped import Looped
from emulator.config.load import RackChoice
from emulator.programs.circuits.compiler import CircuitProgram
from emulator.programs.circuits.experiments import Experiment
from protocol import ProtocolError
from protocol.batches.batch import Batch
from protocol.wire.codec import encode
from protocol.wire.frames import Pulse, PulseLoop, Train, Turn
from qecloop import InputError
from tests.programs.circuits.support import run

MEMORY = Experiment("memory", "repetition", 3, 70).text()
ROUND = "X_ERROR(0.01) 0\nCX 0 1\nTICK\nMR(0.01) 1\nDETECTOR rec[-1] rec[-2]\nTICK\n"
START, END = "R 0 1 2\nTICK\nM 1\nTICK\n", "\nM 0\nOBSERVABLE_INCLUDE(0) rec[-1]"
VERDICT = "M(0.1) 2\nOBSERVABLE_INCLUDE(1) rec[-1]\nTICK\n"
LOOPS = {
    "plain": f"REPEAT 50 {{\n{ROUND}}}",
    "nested": f"REPEAT 12 {{\nREPEAT 11 {{\n{ROUND}}}\nH 2\nTICK\n}}",
    "with no tick": "REPEAT 50 {\nM(0.01) 0\nDETECTOR rec[-1] rec[-2]\n}",
    "late detectors": "REPEAT 50 {\nM(0.01) 0\nTICK\nDETECTOR rec[-1]\nH 2\nTICK\n}",
    "detectors out of order": (
        "REPEAT 30 {\nM(0.01) 0\nTICK\nM(0.01) 1\nDETECTOR rec[-1]\nDETECTOR rec[-2]\nTICK\n}"
    ),
    "parities with a period of two": "REPEAT 51 {\nX 1\nTICK\nM(0.01) 1\nDETECTOR rec[-1]\nTICK\n}",
    "and of three": ("X 1\nREPEAT 50 {\nCX 1 2 2 1\nTICK\nM(0.01) 1\nDETECTOR rec[-1]\nTICK\n}"),
    "feedback": f"M 1\nTICK\nREPEAT 50 {{\n{ROUND}CX rec[-2] 2\nTICK\n}}",
    "heralds": f"REPEAT 50 {{\n{ROUND}HERALDED_ERASE(0.01) 2\nH 2\nTICK\n}}",
    "leakage that builds up": f"REPEAT 99 {{\nLEAKAGE(0.1) 0\n{ROUND}HERALD_LEAKAGE_EVENT 1\n}}",
    "before a verdict": f"REPEAT 50 {{\n{ROUND}}}\n{VERDICT}X[if=L1] 2",
    "a gate on a verdict": f"{VERDICT}REPEAT 50 {{\nX[if=L1] 2\nTICK\nM 1\nTICK\n}}",
    "in a wait": f"{VERDICT}REPEAT[until=L1] 1 {{\nREPEAT 20 {{\nM 1\nTICK\n}}\n}}",
    "in a retry": (
        "REPEAT[retry] 3 {\nREPEAT 20 {\nMR(0.01) 1\nDETECTOR[postselect] rec[-1]\nTICK\n}\n}"
    ),
    "a fourth coordinate that moves": (
        "REPEAT 30 {\nM(0.01) 1\nDETECTOR(0, 0, 0, -20) rec[-1]\nSHIFT_COORDS(0, 0, 0, 1)\nTICK\n}"
    ),
}


@pytest.mark.parametrize("name", LOOPS)
def test_a_loop_compiles_as_its_passes_do(name, monkeypatch):
    def compiled():
        postselect = "4th-coord" if "fourth" in name else "tagged"
        text = START + LOOPS[name] + END
        program = CircuitProgram(name, text, "rack", "none", postselect=postselect)
        job = program.compile(RackChoice())
        parts, layout = job.circuit, job.analysis.layout
        places = layout.sent_places([1] * len(layout.columns.all)).tolist()
        return job.programs, job.size, job.tables, job.decoders, parts.round_ns, places

    with mock.patch.object(
        Looped, "repeat_from", autospec=True, side_effect=Looped.repeat_from
    ) as spy:
        as_loops = compiled()
    assert spy.called or "fourth" in name
    monkeypatch.setattr("emulator.common.looped.FEWEST_PASSES", math.inf)
    assert as_loops == compiled()


@pytest.mark.parametrize("name", ["plain", "nested"])
def test_loops_in_a_train_change_no_shot_and_no_captured_frame(noisy, name, tmp_path, monkeypatch):
    def outcome(fewest):
        monkeypatch.setattr("emulator.instruments.sequencer.FEWEST_LOOPED_PULSES", fewest)
        monkeypatch.setattr("emulator.runtime.driver._RUNS", iter([7]))
        result = run(noisy, START + LOOPS[name] + END, 200, capture=tmp_path / "frames")
        return result.digest, result.completed, (tmp_path / "frames").read_bytes()

    assert outcome(1) == outcome(math.inf)


def test_a_train_too_long_for_the_wire_is_refused_before_it_is_written_out():
    train = Train(1, 0, [Pulse(0, bytes(4), 1, 0, 0)], [], (PulseLoop(0, 1, 10**10, 20),))
    turn = Turn("APS1", 1, Batch(0, 1), 0, 0, 1, 0, trains=[train])
    assert len(encode(turn, shared=True)) < 200
    with pytest.raises(ProtocolError, match="capture or trace a shorter shot"):
        encode(turn)


def test_a_shot_in_windows_may_be_longer(noisy, tmp_path):
    limit = {"limits.operations": 200}
    with pytest.raises(InputError, match="decode it with --window"):
        run(noisy, MEMORY, 1, settings=limit)
    assert run(noisy, MEMORY, 1, settings=limit, window=(5, 5)).completed == 1
    with pytest.raises(InputError, match="--trace holds every frame"):
        run(noisy, MEMORY, 1, settings=limit, window=(5, 5), trace=tmp_path / "trace.json")
    with pytest.raises(InputError, match=r"more than 20 times limits\.operations"):
        run(noisy, stim.Circuit(MEMORY) * 9, 1, settings=limit, window=(5, 5))


@pytest.mark.parametrize(("turn", "scored"), [("", [0]), ("H 0\n", [])], ids=["certain", "random"])
def test_a_long_circuits_observable_is_scored_only_if_it_is_certain(noisy, turn, scored):
    text = START + LOOPS["plain"] + f"\n{turn}" + END
    assert run(noisy, text, 100).to_dict()["scored"] == scored


FAULTS = {f"faults.{key}": 0.002 for key in ("duplicate", "reorder")} | {"faults.jitter_ns": 20}


@pytest.mark.parametrize("faults", [{}, FAULTS], ids=["clean", "faulty"])
def test_shots_that_are_kept_together_in_waits_are_as_they_are_apart(noisy, faults, monkeypatch):
    text = Experiment("feed-forward", "repetition", steps=3, error=0.02).text()
    settings = {"decoder.event_ns": 1500, **faults}
    together = run(noisy, text, 300, settings=settings, records=True)
    assert len({*together.records["wait_rounds"][:, 0].tolist()}) > 5
    monkeypatch.setattr("emulator.device.stabilizer.lockstep.Lockstep._early", lambda *_: 0)
    monkeypatch.setattr("protocol.batches.column.SMALL_BATCH", 0)
    assert run(noisy, text, 300, settings=settings).digest == together.digest


def test_remembered_trains_change_no_shot(noisy, monkeypatch):
    text = Experiment("feed-forward", "repetition", steps=3, error=0.02).text()
    options = {"settings": {"decoder.event_ns": 1500}, "batch": 100}
    remembered = run(noisy, text, 200, **options).digest
    monkeypatch.setattr("emulator.device.stabilizer.step_tables._SHORT_TRAIN", 0)
    assert run(noisy, text, 200, **options).digest == remembered
